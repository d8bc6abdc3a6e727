"""The Diffrax solver and step-size controller that an `Integrator` stands for."""

from typing import Any

import diffrax
import jax

from lcjax.custom_types import Real
from lcjax.flow.integrator import Integrator
from lcjax.flow.rosenbrock import Rosenbrock
from lcjax.flow.sparse_step import SparseRosenbrock

# A step this short, relative to the time elapsed, no longer moves the clock.
_SHORTEST_STEP = 1e-15


class Controller(diffrax.PIDController):
    """Gives up once steps stop moving the clock, as at a blow-up, instead of using its budget.

    It also holds the first step: given to `diffeqsolve`, that is checked by a host callback.
    """

    first_step: Real | None = None

    def init(
        self, terms: diffrax.AbstractTerm, t0: Real, t1: Real, y0: Any, dt0: Any, *rest: Any
    ) -> Any:  # type: ignore[override]
        return super().init(terms, t0, t1, y0, jax.lax.stop_gradient(self.first_step), *rest)

    def adapt_step_size(self, *arguments: Any) -> Any:  # type: ignore[override]
        keep, t0, t1, jumped, state, result = super().adapt_step_size(*arguments)
        stuck = ~(t1 - t0 > _SHORTEST_STEP * t0 + 1e-40)
        result = diffrax.RESULTS.where(stuck & ~keep, diffrax.RESULTS.dt_min_reached, result)
        return keep, t0, t1, jumped, state, result


def solver_of(integrator: Integrator) -> diffrax.AbstractSolver:
    return Rosenbrock() if integrator.stiff else diffrax.Tsit5(scan_kind="lax")


def simulator_of(integrator: Integrator) -> diffrax.AbstractSolver:
    """`solver_of`, or a quicker form of it through which no derivative passes."""
    if integrator.symbolic:
        return SparseRosenbrock(integrator.equations, integrator.clock)
    return solver_of(integrator)
