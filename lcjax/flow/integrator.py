"""What to integrate and how exactly, over a stretch of time in which the forcing has no jump."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from lcjax.control import single_kernel
from lcjax.custom_types import Real
from lcjax.models.equations import Equations, Theta
from lcjax.models.expressions.program import Program
from lcjax.models.structure import structure_of

Output = TypeVar("Output")

# Times are kept this far, relative to their size, inside a piece of the forcing: far enough to
# survive rounding in the model's own test, near enough to change nothing else.
_EDGE_MARGIN = 1e-13
# With more states, a Jacobian's sums are long enough for XLA to hand them to a library.
_KERNEL_STATES = 12


def inside(t: Real, start: Real, end: Real) -> Array:
    """`t`, held strictly between two jumps so that an edge belongs to the right side."""
    margin = _EDGE_MARGIN * end
    return jnp.where(
        t < start + margin, start + margin, jnp.where(t > end - margin, end - margin, t)
    )


class Piece(NamedTuple):
    """What the vector field needs besides the state. Solver time counts from `offset`."""

    theta: Theta
    offset: Float[Array, ""]
    start: Float[Array, ""]
    end: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class Integrator:
    """A model's equations with a solver, its tolerances, and its budget of steps for one orbit."""

    equations: Equations
    stiff: bool
    rtol: float
    atol: float
    max_steps: int

    @property
    def symbolic(self) -> bool:
        return self.stiff and isinstance(self.equations.field, Program)

    def clock(self, t: Real, piece: Piece) -> Array:
        """The time that the model sees at solver time `t`."""
        if not self.equations.paced:
            return jnp.zeros(())
        return inside(piece.offset + t, piece.start, piece.end)

    def rate(self, t: Real, y: Array, piece: Piece) -> Array:
        structure = structure_of(self.equations)
        true_sides = jnp.zeros(structure.switches, int)
        # An explicit solver is one kernel as a whole.
        rate = structure.kernel_rate if self.stiff else structure.rate
        return rate(self.clock(t, piece), y, piece.theta, true_sides)

    def fused(self, function: Callable[..., Output], *arguments: Any) -> Output:
        """Call a function that integrates, as one CPU kernel where that is possible."""
        large = len(self.equations.state_names) > _KERNEL_STATES
        if self.stiff or large or not structure_of(self.equations).plain:
            return function(*arguments)
        return single_kernel(function, *arguments)
