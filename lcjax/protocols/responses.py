"""What a stimulus excites, judged against the beat of the cycle that a protocol starts from."""

from typing import Any, NamedTuple

import numpy as np

from lcjax.arrays import constant, xp
from lcjax.control import has_tracers
from lcjax.custom_types import AnyArray, Flag, Real
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.interface import is_solved, view_of
from lcjax.errors import InputError, number
from lcjax.flow import field
from lcjax.flow.integrator import Integrator
from lcjax.measures.biomarkers import measure
from lcjax.models.equations import Equations, Theta

#: A stimulus captures if the cell had recovered by the first share of the cycle's amplitude, and
#: then rises by the second. The stimulus alone raises a refractory cell by about a half.
RECOVERED, CAPTURE = 1 / 2, 2 / 3
# The absolute tolerance of a model with resets or angles, as a share of the relative one.
_HYBRID_ATOL = 1e-4


class Reference(NamedTuple):
    """The first beat of the cycle."""

    rest: Real
    amplitude: Real
    sign: Real  # of its spike
    apd90: Real

    @staticmethod
    def of(cycle: Cycle) -> "Reference":
        name = cycle.model.equations.observed
        found = measure(view_of(cycle), cycle.beats, np.int64(0), (90.0,), name, None)
        rest, peak, amplitude = constant((found["rest"], found["peak"], found["amplitude"]))
        return Reference(rest, amplitude, xp.where(peak < rest, -1.0, 1.0), found["apd90"])

    def has_recovered(self, value: AnyArray) -> Flag:
        return self.sign * (value - self.rest) < (1 - RECOVERED) * self.amplitude

    def is_captured(self, onset: AnyArray, rise: AnyArray) -> Flag:
        """From the observed variable at a stimulus, and its largest rise after that."""
        return self.has_recovered(onset) & (rise > CAPTURE * self.amplitude)


def require_cycle(cycle: Any) -> None:
    """Refuse what a protocol cannot start from. Under a trace, a failure is let through."""
    if not isinstance(cycle, Cycle):
        raise InputError(f"Expected a cycle, not {type(cycle).__name__}. Use `lcjax.find_cycle`.")
    view_of(cycle)
    if not has_tracers(is_solved(cycle)) and not is_solved(cycle):
        raise InputError(f"There is no cycle to start from. {cycle.message}")


def integrator_for(equations: Equations, rtol: Any, steps: int) -> Integrator:
    tolerance = float(number(rtol, "`rtol`", positive=True))
    if tolerance >= 0.1:
        raise InputError(f"`rtol` must be below 0.1, not {rtol!r}.")
    atol = _HYBRID_ATOL * tolerance if equations.hybrid else 0.0
    return Integrator(equations, True, tolerance, atol, steps)


def checked_times(given: Any, what: str) -> np.ndarray:
    try:
        times = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        times = np.full(1, np.nan)
    if times.ndim > 1 or not np.isfinite(times).all():
        raise InputError(f"{what} must be finite numbers, in the model's unit of time: {given!r}.")
    return times


def require_whole_stimuli(equations: Equations, theta: Theta, intervals: np.ndarray) -> None:
    """Refuse stimuli that would overlap."""
    duration = constant(field.edges(equations, theta))[-2]
    if not has_tracers(duration) and (intervals <= float(duration)).any():
        unit = f" {equations.time_unit}".rstrip()
        raise InputError(
            f"An interval of {intervals.min():g}{unit} is no longer than the stimulus, which lasts "
            f"{float(duration):g}{unit}. Give longer ones, in the model's unit of time."
        )
