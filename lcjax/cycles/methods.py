"""The ways to find a cycle. A method holds settings only."""

import math
import warnings
from typing import Any, ClassVar

import equinox as eqx

from lcjax.cycles.user_solvers import checked_controller, checked_root_finder, checked_solver
from lcjax.errors import InputError, LcjaxWarning, count, plain

#: The settings that are not numbers, each with its check.
_CHECKS = {
    "solver": checked_solver,
    "stepsize_controller": checked_controller,
    "root_finder": checked_root_finder,
}


class AbstractMethod(eqx.Module):
    """Settings are static: changing one compiles again."""

    periodic: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            number = isinstance(value, int | float) and not isinstance(value, bool)
            if value is not None and name not in _CHECKS and not (number and 0 < value < math.inf):
                raise InputError(f"`{name}` must be a positive number, not {value!r}.")
        if (factor := looseness(self)) > 1:
            warnings.warn(
                f"The tolerances of `stepsize_controller` are {factor:.3g} times looser than the "
                "method's, and the cycle will be less accurate by about as much. Tighten them, or "
                "accept that by giving the method the same `rtol` and `atol`.",
                LcjaxWarning,
                stacklevel=3,
            )


def _setting(default: Any) -> Any:
    return eqx.field(static=True, default=default, converter=plain)


def _checked(name: str) -> Any:
    return eqx.field(static=True, default=None, converter=_CHECKS[name])


def looseness(method: Any) -> float:
    """How many times looser the method's controller is than its own tolerances; at least one."""
    controller = getattr(method, "stepsize_controller", None)
    if controller is None:
        return 1.0
    # For states of size one or more, an absolute tolerance is as good as a relative one.
    return max(1.0, controller.rtol / method.rtol, controller.atol / max(method.atol, method.rtol))


class AbstractSimulation(AbstractMethod):
    """Simulates until the state at time zero stops changing.

    Attributes:
        rtol: relative tolerance of the ODE solver.
        atol: absolute tolerance of the ODE solver.
        change: the L1 change over one cycle below which the run stops. The state can be further
            than this from the true cycle, by a factor 1 / (1 - leading multiplier).
        max_time: the most simulated time, in the model's unit. None means 10,000 seconds, or as
            many units if they are longer.
        max_steps: the most solver steps in one orbit.
    """

    rtol: float = _setting(1e-8)
    atol: float = _setting(1e-10)
    change: float = _setting(1e-6)
    max_time: float | None = _setting(None)
    max_steps: int = _setting(1_000_000)


class Standard(AbstractSimulation):
    """Simulate from the model's initial state, whatever the `start`.

    Attributes:
        beats: simulate exactly so many, settled or not. The result is then `not_settled`, which
            does not raise, and it has biomarkers but no multipliers or derivatives.
        solver, stepsize_controller: as for `Shooting`.
    """

    beats: int | None = _setting(None)
    solver: Any = _checked("solver")
    stepsize_controller: Any = _checked("stepsize_controller")

    def __check_init__(self) -> None:
        if self.beats is not None:
            count(self.beats, "`beats`")


class Tracking(AbstractSimulation):
    """Simulate from the `start` cycle.

    Attributes:
        solver, stepsize_controller: as for `Shooting`.
    """

    solver: Any = _checked("solver")
    stepsize_controller: Any = _checked("stepsize_controller")


class Shooting(AbstractMethod):
    """Newton's method on the flow map, with continuation from the `start` cycle.

    Attributes:
        rtol: relative tolerance of the ODE solver.
        atol: absolute tolerance of the ODE solver.
        max_steps: the most solver steps in one orbit, and the most Newton steps on one path.
        solver: a Diffrax solver with an error estimate. By default `diffrax.Tsit5()`, or
            `lcjax.Rosenbrock()` for a stiff model.
        stepsize_controller: an adaptive Diffrax controller. By default a `PIDController` at `rtol`
            and `atol`. One with looser tolerances than those gives a warning.
        root_finder: an Optimistix root finder, which then makes every correction. It sees unknowns
            and equations divided by their sizes. By default, chord iterations that reuse Jacobians.
    """

    rtol: float = _setting(1e-8)
    atol: float = _setting(1e-10)
    max_steps: int = _setting(100_000)
    solver: Any = _checked("solver")
    stepsize_controller: Any = _checked("stepsize_controller")
    root_finder: Any = _checked("root_finder")


class Collocation(AbstractMethod):
    """Newton's method on the whole orbit at once. This is the fastest method, and the default.

    The estimated error of each state, anywhere on the cycle, is at most `atol` plus `rtol` times
    the largest size of that state. The mesh adapts to meet that.

    Attributes:
        rtol: relative tolerance on the cycle.
        atol: absolute tolerance on the cycle.
        max_steps: the most solver steps in one simulated orbit, and Newton steps on one path.
    """

    rtol: float = _setting(1e-6)
    atol: float = _setting(1e-10)
    max_steps: int = _setting(100_000)


class Equilibrium(AbstractMethod):
    """Find a stable resting state instead of a cycle. It comes as a `Cycle` of period zero.

    Attributes:
        rtol: relative tolerance on the state.
        atol: absolute tolerance on the state.
        max_steps: the most solver steps in one stretch of simulation, and Newton steps on one path.
    """

    periodic: ClassVar[bool] = False
    rtol: float = _setting(1e-8)
    atol: float = _setting(1e-12)
    max_steps: int = _setting(100_000)


def fixed_beats(method: AbstractMethod | None) -> int | None:
    """How many beats the method simulates, if it seeks no cycle."""
    return method.beats if isinstance(method, Standard) else None


#: By the names that the command line and stored files use.
METHODS: dict[str, Any] = {
    kind.__name__.lower(): kind for kind in (Collocation, Shooting, Tracking, Standard, Equilibrium)
}
Method = Standard | Tracking | Shooting | Collocation | Equilibrium
