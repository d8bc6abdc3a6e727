"""A model's functions at any number of points, which lie along the last axis of every array.

From Python each is a kernel for a fixed number of points, and so is compiled once for a model.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lcjax.arrays import tracing, xp
from lcjax.compiling.blocks import block, joined_columns
from lcjax.compiling.program import Kernel, kernel
from lcjax.custom_types import AnyArray
from lcjax.models.equations import Equations, Theta
from lcjax.models.structure import structure_of

Times = Float[AnyArray, " points"]
States = Float[AnyArray, "n points"]
Sides = Int[AnyArray, "switches points"]

# Points in one call: for a whole mesh, and for the few at which a Jacobian is wanted.
_MANY, _FEW = 320, 16


def in_blocks(function: Kernel, size: int, shared: tuple[Any, ...], *arrays: AnyArray) -> AnyArray:
    """`function(*shared, *arrays)`. From Python it is called on `size` points at a time."""
    if tracing():
        return function(*shared, *arrays)
    count = len(arrays[0])
    begins = range(0, count or 1, size)
    blocks = [function.launch(*shared, *(block(x, at, size) for x in arrays)) for at in begins]
    return joined_columns(blocks, count)


@kernel("equations", hot=False)
def _edges(equations: Equations, theta: Theta) -> AnyArray:
    return equations.edges(theta)


@functools.lru_cache(maxsize=64)
def _known_edges(equations: Equations, theta: bytes) -> np.ndarray:
    return _edges(equations, np.frombuffer(theta))


def edges(equations: Equations, theta: Theta) -> Float[AnyArray, " edges"]:
    """`Equations.edges`."""
    if tracing():
        return equations.edges(theta)
    return _known_edges(equations, np.asarray(theta).tobytes())


def clock_of(equations: Equations, theta: Theta, times: Times) -> Times:
    """The time within the forcing's period, which is what a paced model is given."""
    return times % edges(equations, theta)[-1] if equations.paced else times


@kernel("equations")
def _rates(
    equations: Equations, theta: Theta, times: Times, states: States, sides: Sides
) -> States:
    rate = structure_of(equations).kernel_rate
    return jax.vmap(rate, (0, 1, None, 1), 1)(times, states, theta, sides)


def rates(
    equations: Equations, theta: Theta, times: Times, states: States, sides: Sides | None = None
) -> States:
    """The vector field, with each switch held on these `sides` or else on its true side."""
    if sides is None:
        sides = xp.zeros((structure_of(equations).switches, len(times)), int)
    return in_blocks(_rates, _MANY, (equations, theta), times, states, sides)


@kernel("equations", hot=False)
def _jacobians(equations: Equations, theta: Theta, times: Times, states: States) -> AnyArray:
    return jax.vmap(jax.jacfwd(equations.rate, 1), (0, 1, None), 2)(times, states, theta)


def jacobians(
    equations: Equations, theta: Theta, times: Times, states: States
) -> Float[AnyArray, "n n points"]:
    """The dense Jacobian of the vector field."""
    return in_blocks(_jacobians, _FEW, (equations, theta), times, states)


@kernel("equations", hot=False)
def _distances(equations: Equations, theta: Theta, times: Times, states: States) -> AnyArray:
    return jax.vmap(structure_of(equations).distances, (0, 1, None), 1)(times, states, theta)


def distances(
    equations: Equations, theta: Theta, times: Times, states: States
) -> Float[AnyArray, "switches points"]:
    """How far each point is above each switch."""
    if not structure_of(equations).switches:
        return xp.zeros((0, len(times)))
    return in_blocks(_distances, _MANY, (equations, theta), times, states)


@kernel("equations", hot=False)
def _distance_gradients(
    equations: Equations, theta: Theta, times: Times, states: States, switches: AnyArray
) -> AnyArray:
    structure = structure_of(equations)

    def distance(t: AnyArray, y: AnyArray, switch: AnyArray) -> AnyArray:
        own = switch == jnp.arange(structure.switches)
        return jnp.where(own, structure.distances(t, y, theta), 0).sum()

    by_time, by_state = jax.vmap(jax.grad(distance, (0, 1)), (0, 1, 0))(times, states, switches)
    return jnp.concatenate([by_time[None], by_state.T])


def distance_gradients(
    equations: Equations, theta: Theta, times: Times, states: States, switches: AnyArray
) -> tuple[Times, States]:
    """The derivatives, by time and by the state, of each point's distance from its own switch."""
    both = in_blocks(_distance_gradients, _FEW, (equations, theta), times, states, switches)
    return both[0], both[1:]


@kernel("equations", "names", hot=False)
def _variables(
    equations: Equations, names: tuple[str, ...], theta: Theta, times: Times, states: States
) -> AnyArray:
    def read(t: AnyArray, y: AnyArray) -> AnyArray:
        return jnp.stack([equations.read(name, t, y, theta) for name in names])

    return jax.vmap(read, (0, 1), 1)(times, states)


def variables(
    equations: Equations, names: tuple[str, ...], theta: Theta, times: Times, states: States
) -> Float[AnyArray, "names points"]:
    """The states or variables with these full names."""
    if set(names) <= set(equations.state_names):
        return xp.stack([states[equations.state_names.index(name)] for name in names])
    return in_blocks(_variables, _MANY, (equations, names, theta), times, states)


@kernel("equations", "name", hot=False)
def _variable_rates(
    equations: Equations, name: str, theta: Theta, times: Times, states: States, rates: States
) -> Times:
    read = jax.vmap(lambda t, y: equations.read(name, t, y, theta), (0, 1))
    return jax.jvp(read, (times, states), (jnp.ones_like(times), rates))[1]


def variable_rates(
    equations: Equations, name: str, theta: Theta, times: Times, states: States
) -> Times:
    """How fast a state or variable changes along the flow."""
    field = rates(equations, theta, times, states)
    if name in equations.state_names:
        return field[equations.state_names.index(name)]
    return in_blocks(_variable_rates, _FEW, (equations, name, theta), times, states, field)


def prepare(equations: Equations, theta: np.ndarray) -> None:
    """Start compiling the vector field."""
    states = np.zeros((len(equations.state_names), _MANY))
    sides = np.zeros((structure_of(equations).switches, _MANY), int)
    _rates.prepare(equations, theta, states[0], states, sides)
