"""How many spikes each burst of a cycle has."""

import numpy as np

from lcjax.compiling.host import on_host
from lcjax.control import has_tracers
from lcjax.cycles.cycle import Cycle
from lcjax.errors import InputError
from lcjax.models.angles import TURN

# A spike rises and falls by more than this share of the variable's range.
_PROMINENCE = 0.1
# A smaller share of that range is no jump.
_ROUNDING = 1e-6
# A pause is this many times as long as the usual interval between spikes.
_PAUSE = 3.0


def _spike_times(cycle: Cycle) -> np.ndarray:
    """Those of the peaks of the observed variable; or, if that is an angle, of its turns."""
    from scipy.signal import find_peaks

    view, name = cycle._view, cycle.model.equations.observed
    times, _, states = view.profile(fine=True)
    values = np.asarray(view.read(name, times, states))
    if int(cycle.turns.get(name, 0)):
        values = -np.cos(values % TURN)
    # Starting from the lowest point, no peak lies at an end.
    rows = np.roll(np.arange(len(times) - 1), -int(values[:-1].argmin()))
    rows = np.append(rows, rows[0])
    peaks = rows[find_peaks(values[rows], prominence=_PROMINENCE * np.ptp(values) or np.inf)[0]]
    # Where a reset cuts off the highest peak, the others are humps below the threshold.
    jumps = (np.diff(times) == 0) & (np.abs(np.diff(values)) > _ROUNDING * np.ptp(values))
    is_reset = np.isin(times[peaks], times[1:][jumps])
    if len(peaks) and is_reset[values[peaks].argmax()]:
        peaks = peaks[is_reset]
    return np.sort((times[peaks] - view.origin) % view.period)


def spikes_by_burst(cycle: Cycle) -> tuple[int, ...]:
    """`Cycle.spikes`, from the burst that follows the longest pause."""
    if has_tracers((cycle.period, cycle.model.values)):
        raise InputError("`spikes` needs concrete values. Read it outside `jit` and `grad`.")
    if not (cycle._view.solved and float(cycle.period) > 0):
        return ()
    with on_host():
        times = _spike_times(cycle)
    if not len(times):
        return ()
    intervals = np.diff(times, append=times[0] + float(cycle.period))
    intervals = np.roll(intervals, -1 - int(intervals.argmax()))
    # Spikes slow down towards the end of a burst, so a pause is also near the longest interval.
    usual = np.sort(intervals)[(len(intervals) - 1) // 2]
    ends = intervals > max(_PAUSE * usual, intervals[-1] / _PAUSE)
    ends[-1] = True
    return tuple(np.diff(np.flatnonzero(ends), prepend=-1).tolist())
