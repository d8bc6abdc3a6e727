"""What to integrate and how exactly, over a stretch of time in which the forcing has no jump."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lcjax.arrays import xp
from lcjax.control import single_kernel
from lcjax.custom_types import AnyArray, Real
from lcjax.flow import field
from lcjax.models.equations import Equations, Theta
from lcjax.models.expressions.program import Program
from lcjax.models.structure import structure_of
from lcjax.models.structure.base import UNDERSHOOT

Output = TypeVar("Output")

# Times are kept this far, relative to their size, inside a piece of the forcing: far enough to
# survive rounding in the model's own test, near enough to change nothing else.
_EDGE_MARGIN = 1e-13
# A protocol's edges come from longer sums, so times keep this share of a piece from them as well.
_PROTOCOL_MARGIN = 1e-9
# A time that is less than zero in any unit, and whose quotients do not underflow.
_JUST_BEFORE = 1e-100
# With more states, a Jacobian's sums are long enough for XLA to hand them to a library.
_KERNEL_STATES = 12


def inside(equations: Equations, t: Real, start: Real, end: Real) -> AnyArray:
    """`t`, held strictly between two jumps so that an edge belongs to the right side."""
    margin: Real = _EDGE_MARGIN * end
    if equations.pieces > 2:
        margin = margin + _PROTOCOL_MARGIN * (end - start)
        # A delay of zero leaves an empty piece, which grows into what comes before time zero.
        margin = xp.where(end == 0, -_JUST_BEFORE, margin)
        t = xp.where(end == 0, -1.0, t)
    return xp.where(t < start + margin, start + margin, xp.where(t > end - margin, end - margin, t))


def gap_clocks(equations: Equations, theta: Theta, times: AnyArray) -> Float[AnyArray, "2 gaps"]:
    """The model's time at both ends of each gap between `times`, within the piece of its middle."""
    if not equations.paced:
        return xp.zeros((2, len(times) - 1))
    edges, ends = field.edges(equations, theta), xp.stack([times[:-1], times[1:]])
    beat, middle = xp.divmod(ends.mean(axis=0), edges[-1])
    piece = xp.searchsorted(edges[1:-1], middle, side="right")
    return inside(equations, ends - beat * edges[-1], edges[piece], edges[piece + 1])


class Piece(NamedTuple):
    """What the vector field needs besides the state. Solver time counts from `offset`."""

    theta: Theta
    offset: Float[Array, ""]
    start: Float[Array, ""]
    end: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class Integrator:
    """A model's equations with a solver, its tolerances, and its budget of steps for one orbit.

    Unless Diffrax's `solver` and `controller` are given, they are Tsit5, or Rosenbrock if `stiff`,
    and a PID controller at these tolerances.
    """

    equations: Equations
    stiff: bool
    rtol: float
    atol: float
    max_steps: int
    solver: Any = None
    controller: Any = None

    def using(self, solver: Any, controller: Any) -> "Integrator":
        """A copy with these. One of lcjax's two solvers keeps the quick forms that it has."""
        if solver is None:
            return dataclasses.replace(self, controller=controller)
        import diffrax

        from lcjax.flow.rosenbrock import Rosenbrock

        if type(solver) in (diffrax.Tsit5, Rosenbrock):
            stiff = type(solver) is Rosenbrock
            return dataclasses.replace(self, stiff=stiff, controller=controller)
        return dataclasses.replace(self, solver=solver, controller=controller)

    @property
    def known(self) -> bool:
        """Whether the solver and the controller are known to hold no library call of their own."""
        if self.solver is not None or self.controller is None:
            return self.solver is None
        import diffrax
        import optimistix as optx

        plain = type(self.controller) is diffrax.PIDController
        return plain and self.controller.norm is optx.rms_norm

    @property
    def symbolic(self) -> bool:
        whole = isinstance(self.equations.field, Program) and not self.equations.terms
        return self.stiff and self.known and whole

    def clock(self, t: Real, piece: Piece) -> Array:
        """The time that the model sees at solver time `t`."""
        if not self.equations.paced:
            return jnp.zeros(())
        t = piece.offset + t
        held = inside(self.equations, t, piece.start, piece.end)
        if self.equations.pieces <= 2:
            return held
        # Without the slope in time at an edge, Rosenbrock starts each piece with tiny steps.
        return jax.lax.stop_gradient(held) + (t - jax.lax.stop_gradient(t))

    def rate(self, t: Real, y: Array, piece: Piece, plain: bool = False) -> Array:
        """The field. Unless `plain`, one kernel for Rosenbrock; Tsit5 is one kernel as a whole."""
        structure = structure_of(self.equations)
        plain = plain or not self.stiff or self.solver is not None
        rate = structure.rate if plain else structure.kernel_rate
        if structure.rooted.any():
            y -= jax.lax.stop_gradient(
                jnp.where(structure.rooted & (y < 0) & (y > UNDERSHOOT), y, 0)
            )
        return rate(self.clock(t, piece), y, piece.theta, jnp.zeros(structure.switches, int))

    def fused(self, function: Callable[..., Output], *arguments: Any) -> Output:
        """Call a function that integrates, as one CPU kernel where that is possible."""
        large = len(self.equations.state_names) > _KERNEL_STATES
        if self.stiff or large or not self.known or not structure_of(self.equations).plain:
            return function(*arguments)
        return single_kernel(function, *arguments)
