"""The fixed part of a model: everything that stays the same when parameters change."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from lcjax.custom_types import Integer, Real
from lcjax.models.angles import shortest
from lcjax.models.expressions.graph import STATE
from lcjax.models.expressions.program import Program
from lcjax.models.expressions.program import Theta as Theta
from lcjax.models.parameters import Shape, split
from lcjax.models.resets import AbstractResets
from lcjax.models.trees import StateTree

Parameters = Mapping[str, Any]
Field = Callable[[Any, Any, Parameters], Any]
#: The size of each unit of voltage.
MILLIVOLTS = {"mV": 1.0, "millivolt": 1.0, "V": 1e3, "volt": 1e3, "uV": 1e-3, "microvolt": 1e-3}
_TIME_UNITS = {1e-3: "ms", 1.0: "s", 60.0: "min", 3600.0: "h", 86400.0: "d"}
#: A forcing with more pieces in a period than the first is solved in a sparse form. One with more
#: than the second is refused, as it would need an impractical mesh.
FEW_PIECES, MAX_PIECES = 16, 20_000
#: What the name of a `Factor` begins with.
FACTOR = "factor."


class Factor(NamedTuple):
    """A parameter that scales a current.

    Attributes:
        conductances: the parameters that it multiplies.
        nodes: or, if the current has none, the nodes of a file's program that it multiplies.
        parts: the file's variables for those nodes.
    """

    name: str
    conductances: tuple[str, ...]
    nodes: tuple[int, ...] = ()
    parts: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Equations:
    """A vector field and what the solvers must know about it.

    Compiled code is keyed on this object, so it is hashable and holds no arrays.

    Attributes:
        name: what to call the model in messages and figures.
        field: `field(t, y, parameters)` or a file's program. If forced, `t` is within one period.
        period: `period(parameters)` of the forcing, or None for a spontaneous model.
        jumps: `jumps(parameters)`, the times inside a period at which `field` jumps.
        section_state: index of the state whose upward crossing is time zero, or None to choose.
        section_level: the value that it crosses, or None to choose.
        observed: name of the state or variable that recordings are compared with.
        variable_names: quantities other than states that `variable`, or the program, computes.
        variable: `variable(name, t, y, parameters)`.
        conserved: `conserved(y, parameters)`, a vector; None means "find them".
        seconds: the length of one unit of model time, in seconds.
        units: states, variables or parameters, each with its unit, such as `("V", "mV")`.
        stiff: whether to integrate with the stiff solver; None means "measure it".
        held: indices of states whose rate is taken to be zero.
        carrier: the index of a state that was made to carry the stimulus.
        arrays: the name and shape of each parameter that is not one number.
        terms: `term(t, y, parameters)`, each added to `field`.
        factors: the parameters that were added to scale currents.
        state_tree: the structure in which the user sees a state, if that is not a vector.
        notes: sentences that say what was assumed when the model was built.
        resets: the jumps of the state, if it has any.
        angles: indices of states that are the same after a whole turn.
    """

    name: str
    state_names: tuple[str, ...]
    parameter_names: tuple[str, ...]
    field: Field | Program
    observed: str
    period: Callable[[Parameters], Any] | None = None
    jumps: Callable[[Parameters], Any] | None = None
    section_state: int | None = None
    section_level: float | None = None
    variable_names: tuple[str, ...] = ()
    variable: Callable[[str, Any, Any, Parameters], Any] | None = None
    conserved: Callable[[Any, Parameters], Any] | None = None
    seconds: float = 1.0
    units: tuple[tuple[str, str], ...] = ()
    stiff: bool | None = None
    held: tuple[int, ...] = ()
    carrier: int | None = None
    arrays: tuple[tuple[str, Shape], ...] = ()
    terms: tuple[Field, ...] = ()
    factors: tuple[Factor, ...] = ()
    state_tree: StateTree | None = None
    notes: tuple[str, ...] = ()
    resets: AbstractResets | None = None
    angles: tuple[int, ...] = ()

    def __hash__(self) -> int:
        # Every call of a kernel asks for this, and a model can have thousands of names.
        return hash((self.name, self.field, self.held, self.observed))

    @property
    def paced(self) -> bool:
        return self.period is not None

    @property
    def hybrid(self) -> bool:
        """Whether a cycle may close by jumps of its state: resets, or whole turns."""
        return bool(self.resets or self.angles)

    @property
    def triggered(self) -> int:
        """How many resets have a trigger."""
        return self.resets.triggered if self.resets else 0

    @property
    def time_unit(self) -> str:
        """The symbol for the unit of time, if the model states its units; else empty."""
        return _TIME_UNITS.get(self.seconds, "") if self.units or self.seconds != 1 else ""

    @functools.cached_property
    def pieces(self) -> int:
        """How many smooth pieces one period of the forcing has."""
        theta = jax.ShapeDtypeStruct((self.theta_size,), float)
        return jax.eval_shape(self.edges, theta).size - 1

    @property
    def many_pieces(self) -> bool:
        """Whether the forcing is a long protocol or a sampled waveform."""
        return self.paced and self.pieces > FEW_PIECES

    @functools.cached_property
    def shapes(self) -> dict[str, Shape]:
        """The shape of each parameter, by name and in order."""
        return dict.fromkeys(self.parameter_names, ()) | dict(self.arrays)

    @property
    def theta_size(self) -> int:
        """The length of the vector that holds all the parameters."""
        return sum(map(math.prod, self.shapes.values()))

    def places(self, parameters: Sequence[int]) -> np.ndarray:
        """Where in that vector the parameters with these numbers lie."""
        if not self.arrays:
            return np.unique(np.array(parameters, int))
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        return np.flatnonzero(np.isin(np.repeat(np.arange(len(sizes)), sizes), parameters))

    def named(self, theta: Theta) -> dict[str, Any]:
        """Parameter values by name, from one vector or from a sequence with an item for each."""
        if self.arrays and not isinstance(theta, Sequence):
            theta = split(theta, self.shapes.values())
        return dict(zip(self.parameter_names, theta, strict=True))

    def as_given(self, states: Array) -> PyTree:
        """State vectors in the structure of the user's initial state."""
        if self.state_tree is None or states is None:
            return states
        return self.state_tree.tree(states)

    def rate(self, t: Real, y: Float[Array, " n"], theta: Theta) -> Float[Array, " n"]:
        """The vector field."""
        if isinstance(self.field, Program):
            rates = self.field.evaluate(self.field.rates_holding(self.held), t, y, theta)
            return rates + self.traced_rate(t, y, theta) if self.terms else rates
        return self.traced_rate(t, y, theta)

    def traced_rate(self, t: Real, y: Float[Array, " n"], theta: Theta) -> Float[Array, " n"]:
        """The part of the vector field that is written in Python."""
        parts = self.terms if isinstance(self.field, Program) else (self.field, *self.terms)
        first, *others = (jnp.asarray(part(t, y, self.named(theta)), dtype=float) for part in parts)
        rates = sum(others, first)
        if not self.held:
            return rates
        return jnp.stack([0.0 if index in self.held else rates[index] for index in range(len(y))])

    def is_imposed(self, name: str) -> bool:
        """Whether this is a variable of a file that no state affects, as a clamped voltage is."""
        program = self.field
        if not isinstance(program, Program) or name not in program.variables:
            return False
        return not program.graph.inputs[program.variables[name]] & STATE

    def unit_of(self, name: str) -> str:
        """That of a state, a variable or a parameter; empty if it has none, or none is known."""
        is_time = name in ("pacing.period", "pacing.duration")
        return self.time_unit if is_time else dict(self.units).get(name, "")

    def millivolts(self, name: str) -> float | None:
        """How many millivolts one unit of this state or variable is, if it is a voltage."""
        return MILLIVOLTS.get(dict(self.units).get(name, ""))

    def edges(self, theta: Theta) -> Float[Array, " edges"]:
        """Zero, the jumps and timed resets in order, and the period: all is smooth between them."""
        inside, period = self._inner_edges(theta)
        inside = jnp.sort(inside) if inside.size > 1 else inside
        return jnp.concatenate([jnp.zeros(1), inside, period[None]])

    def edge_resets(self, theta: Theta) -> Int[Array, " pieces"]:
        """The number of the reset at the end of each piece of the forcing, or -1."""
        timed, inside = self.resets.timed if self.resets else (), self._inner_edges(theta)[0]
        numbers = jnp.array([-1] * (inside.size - len(timed)) + [*timed], int)
        return jnp.append(numbers[jnp.argsort(inside, stable=True)], -1)

    def _inner_edges(self, theta: Theta) -> tuple[Array, Array]:
        """The times of the field's jumps and then of the resets, and the period."""
        assert self.period is not None
        parameters = self.named(theta)
        period = jnp.asarray(self.period(parameters), dtype=float)
        jumps = jnp.asarray(self.jumps(parameters) if self.jumps else (), dtype=float).ravel()
        inside = jnp.where(jumps < 0, 0.0, jnp.where(jumps > period, period, jumps))
        if self.resets and self.resets.timed:
            times = self.resets.times(self._for_resets(theta))
            times = jnp.where((times < 0) | (times > period), times % period, times)
            inside = jnp.concatenate([inside, times])
        return inside, period

    def _for_resets(self, theta: Theta) -> Any:
        return theta if isinstance(self.field, Program) else self.named(theta)

    def triggers(self, t: Real, y: Float[Array, " n"], theta: Theta) -> Float[Array, " triggered"]:
        """The functions whose rise through zero fires a reset."""
        return self.resets.triggers(t, y, self._for_resets(theta)) if self.resets else jnp.zeros(0)

    def jump(self, which: Integer, t: Real, y: Array, theta: Theta) -> Float[Array, " n"]:
        """What the reset with this number adds to the state. A number of -1 adds nothing."""
        if self.resets is None:
            return jnp.zeros_like(y)
        change = self.resets.mapped(which, t, y, self._for_resets(theta)) - y
        moves = (which >= 0) & ~np.isin(np.arange(len(y)), self.held)
        return jnp.where(moves, shortest(self.angles, change), 0.0)

    def read(self, name: str, t: Real, y: Float[Array, " n"], theta: Theta) -> Float[Array, ""]:
        """The state or variable with this full name."""
        if name in self.state_names:
            return y[self.state_names.index(name)]
        if isinstance(self.field, Program):
            return self.field.evaluate((self.field.variables[name],), t, y, theta)[0]
        assert self.variable is not None
        return jnp.asarray(self.variable(name, t, y, self.named(theta)), dtype=float)


def pacing_period(parameters: Parameters) -> Real:
    """`Equations.period` of a model that is paced by one pulse at time zero."""
    return parameters["pacing.period"]


def pacing_jumps(parameters: Parameters) -> tuple[Any]:
    """`Equations.jumps` of such a model."""
    return (parameters["pacing.duration"],)
