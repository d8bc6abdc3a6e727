"""A model's functions at any number of points, which lie along the last axis of every array.

From Python each is a kernel for a fixed number of points, and so is compiled once for a model.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lcjax.arrays import tracing, xp
from lcjax.compiling.blocks import InBlocks
from lcjax.compiling.kernel import kernel
from lcjax.custom_types import AnyArray
from lcjax.models.equations import Equations, Theta
from lcjax.models.expressions.program import Program
from lcjax.models.structure import structure_of

#: Points in one call: for a whole mesh, and for the few at which a Jacobian is wanted.
MANY, FEW = 320, 16


def pointwise(size: int, *static: str, hot: bool = False) -> Callable[[Any], InBlocks]:
    """Map a function of the equations, any `static` arguments, the parameters and one point."""
    shared = len(static) + 2

    def decorate(function: Any) -> InBlocks:
        @functools.wraps(function)
        def mapped(*arguments: Any) -> Array:
            at_point = functools.partial(function, *arguments[:shared])
            return jax.vmap(at_point, -1, -1)(*arguments[shared:])

        return InBlocks(kernel("equations", *static, hot=hot, brief=True)(mapped), size, shared)

    return decorate


_edges = kernel("self", hot=False)(Equations.edges)


@functools.lru_cache(maxsize=64)
def _known_edges(equations: Equations, theta: bytes) -> AnyArray:
    return _edges(equations, np.frombuffer(theta))


def edges(equations: Equations, theta: Theta) -> Float[AnyArray, " edges"]:
    """`Equations.edges`."""
    if tracing():
        return equations.edges(theta)
    return _known_edges(equations, np.asarray(theta).tobytes())


_edge_resets = kernel("self", hot=False)(Equations.edge_resets)


@functools.lru_cache(maxsize=64)
def _known_edge_resets(equations: Equations, theta: bytes) -> AnyArray:
    return _edge_resets(equations, np.frombuffer(theta))


def edge_resets(equations: Equations, theta: Theta) -> AnyArray:
    """`Equations.edge_resets`."""
    if tracing():
        return equations.edge_resets(theta)
    return _known_edge_resets(equations, np.asarray(theta).tobytes())


def clock_of(equations: Equations, theta: Theta, times: AnyArray) -> AnyArray:
    """The time within the forcing's period, which is what a paced model is given."""
    return times % edges(equations, theta)[-1] if equations.paced else times


@pointwise(MANY, hot=True)
def rates_on_sides(equations: Equations, theta: Theta, t: Array, y: Array, sides: Array) -> Array:
    """The vector field, with each switch held on one side."""
    return structure_of(equations).kernel_rate(t, y, theta, sides)


def rates(equations: Equations, theta: Theta, times: AnyArray, states: AnyArray) -> AnyArray:
    true_sides = xp.zeros((structure_of(equations).switches, len(times)), int)
    return rates_on_sides(equations, theta, times, states, true_sides)


@pointwise(FEW)
def jacobians(equations: Equations, theta: Theta, t: Array, y: Array) -> Float[Array, "n n"]:
    if isinstance(equations.field, Program) and not equations.terms:
        return jax.jacfwd(equations.rate, 1)(t, y, theta)
    structure = structure_of(equations)
    return jax.jacfwd(structure.rate, 1)(t, y, theta, jnp.zeros(structure.switches, int))


@pointwise(MANY)
def distances(equations: Equations, theta: Theta, t: Array, y: Array) -> Float[Array, " switches"]:
    """How far the state is above each switch."""
    return structure_of(equations).distances(t, y, theta)


@pointwise(FEW)
def distance_gradients(
    equations: Equations, theta: Theta, t: Array, y: Array, switch: Array
) -> Array:
    """The derivatives of the distance from one switch: by time, and then by the state."""
    structure = structure_of(equations)
    own = switch == jnp.arange(structure.switches)
    gradients = jax.grad(
        lambda t, y: jnp.where(own, structure.distances(t, y, theta), 0).sum(), (0, 1)
    )
    return jnp.append(*gradients(t, y))


@pointwise(MANY)
def triggers(equations: Equations, theta: Theta, t: Array, y: Array) -> Float[Array, " triggered"]:
    return equations.triggers(t, y, theta)


def _reset_terms(equations: Equations, theta: Theta, t: Array, y: Array, which: Array) -> Array:
    own = jnp.where(which == jnp.arange(equations.triggered), equations.triggers(t, y, theta), 0.0)
    return jnp.append(equations.jump(which, t, y, theta), own.sum())


#: What one reset adds to the state, and then its trigger.
reset_terms = pointwise(FEW)(_reset_terms)


@pointwise(FEW)
def reset_gradients(
    equations: Equations, theta: Theta, t: Array, y: Array, which: Array
) -> Float[Array, "terms terms"]:
    """The derivatives of `reset_terms`: by time, and then by the state."""
    return jnp.column_stack(jax.jacfwd(_reset_terms, (2, 3))(equations, theta, t, y, which))


@pointwise(MANY, "names")
def _variables(
    equations: Equations, names: tuple[str, ...], theta: Theta, t: Array, y: Array
) -> Array:
    if isinstance(program := equations.field, Program) and set(names) <= program.variables.keys():
        return program.evaluate(tuple(map(program.variables.__getitem__, names)), t, y, theta)
    return jnp.stack([equations.read(name, t, y, theta) for name in names])


def variables(
    equations: Equations, names: tuple[str, ...], theta: Theta, times: AnyArray, states: AnyArray
) -> Float[AnyArray, "names points"]:
    """The states or variables with these full names, at times that may span several beats."""
    if set(names) <= set(equations.state_names):
        return xp.stack([states[equations.state_names.index(name)] for name in names])
    return _variables(equations, names, theta, clock_of(equations, theta, times), states)


@pointwise(FEW, "name")
def _slopes(
    equations: Equations, name: str, theta: Theta, t: Array, y: Array, rate: Array
) -> Array:
    return jax.jvp(lambda t, y: equations.read(name, t, y, theta), (t, y), (jnp.ones(()), rate))[1]


def variable_rates(
    equations: Equations, name: str, theta: Theta, times: AnyArray, states: AnyArray
) -> AnyArray:
    """How fast a state or variable changes along the flow."""
    clock = clock_of(equations, theta, times)
    field = rates(equations, theta, clock, states)
    if name in equations.state_names:
        return field[equations.state_names.index(name)]
    return _slopes(equations, name, theta, clock, states, field)
