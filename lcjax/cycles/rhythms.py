"""The name of a cycle's rhythm: alternans, afterdepolarisations, and beats that fail.

A rhythm is judged against a normal beat: that of a control, or else the cycle's own.
"""

import warnings
from typing import NamedTuple

import numpy as np

from lcjax.arrays import running_max, running_min, to_numpy, xp
from lcjax.compiling.host import numpy_or_jit, on_host
from lcjax.control import first_that_holds, has_tracers, repeat
from lcjax.custom_types import AnyArray, Flag, Integer, Real
from lcjax.cycles.cycle import Cycle, View
from lcjax.cycles.tracking import simulated_beats
from lcjax.errors import LcjaxWarning
from lcjax.flow import field
from lcjax.models.equations import Equations, Theta, pacing_jumps
from lcjax.models.membrane import spike_direction
from lcjax.models.model import Model, theta_of
from lcjax.results import RESULT_NAMES, RESULTS, is_result, result_code

#: What each abnormal rhythm of a cycle is. Of those that apply, the first gives the name.
ABNORMAL = {
    "not_captured": "The pacing does not capture the cell, which fires on its own between stimuli.",
    "not_repolarised": "A beat has not repolarised when the next begins.",
    "afterdepolarisation": "The voltage rises again after the action potential's plateau.",
    "skipped_beats": "Some stimuli excite no action potential.",
    "longer_pattern": "The rhythm repeats only after more than two beats.",
    "alternans": "The beats alternate.",
}
#: What a rhythm's code indexes. A normal rhythm is "successful", and no cycle has its result.
RHYTHMS = (*RESULT_NAMES, *ABNORMAL)
#: Cycles without an action potential whose duration could be measured.
WITHOUT_APD = ("not_excited", "not_repolarised", "not_captured")
NOT_CAPTURED = (
    f"{ABNORMAL['not_captured']} Pace it faster than it beats, or leave it unpaced "
    "(`paced=False`, `--unpaced`)."
)

# Heights above rest, as shares of the normal amplitude. A beat has repolarised if it ends below
# the second or has been below the first. It has not fired if it stays below the second, and its
# upstroke passes the third.
_RECOVERED, _RESTING, _FIRING = 0.1, 0.2, 0.5
# A hump counts if it is this much higher than the normal beat's: about 1 mV, far above the error.
_HUMP = 0.008
# A cycle's own hump is part of its normal shape up to this height.
_SMALL_HUMP = 0.02
# A notch and its dome are over by this share of the normal APD90.
_DOME = 0.5
# A stimulus near threshold fires late, but within this share of the pacing period.
_LATEST = 1 / 3
# A sample this near an onset, as a share of a beat, ends the beat before it.
_AT_ONSET = 1e-9
# Beats that are simulated to see whether the pacing captures a model that has no cycle.
_WATCHED = 6
_IRREGULAR = RESULTS.drifting, RESULTS.not_periodic, RESULTS.not_converged, RESULTS.unstable


class NormalBeat(NamedTuple):
    """What a rhythm is judged against, in the model's units."""

    rest: Real
    amplitude: Real
    late: Real  # the time after the upstroke from which a hump is not the dome
    hump: Real


class Shape(NamedTuple):
    """The worst of each feature over the beats of a cycle."""

    hump: Real  # the highest late rise that falls again
    depolarised: Flag  # whether a beat fails to repolarise
    lowest_peak: Real
    escapes: Flag  # whether an upstroke follows no stimulus


class _Beats(NamedTuple):
    """A voltage from the first onset, or from an upstroke, to the end of the last beat."""

    times: AnyArray
    voltage: AnyArray
    number: Integer
    paced: bool
    pulse: Real | None  # its duration, unless the model is unpaced or follows a protocol


def voltage_name(equations: Equations) -> str | None:
    """The membrane voltage, if the model has one that is free to move."""
    states = [equations.state_names[i] for i in (equations.section_state,) if i is not None]
    name = next(filter(equations.millivolts, (equations.observed, *states)), None)
    return None if name is None or equations.is_imposed(name) else name


def beat_of(times: AnyArray, length: Real) -> AnyArray:
    """The beat of each sample, from zero, for beats of this length."""
    return xp.ceil(times / length - _AT_ONSET) - 1


def _pulse(equations: Equations, theta: Theta) -> Real | None:
    return field.edges(equations, theta)[1] if equations.jumps is pacing_jumps else None


def _beats_of(view: View, count: Integer) -> _Beats:
    equations = view.equations
    times, _, states = view.profile()
    voltage = view.read(voltage_name(equations) or equations.observed, times, states)[1:]
    times = times[1:]
    if not equations.paced:
        times = (times - view.origin) % view.span
        order = xp.argsort(times)
        times, voltage = times[order], voltage[order]
    return _Beats(times, voltage, count, equations.paced, _pulse(equations, view.theta))


def _shape(beats: _Beats, normal: NormalBeat) -> Shape:
    times, voltage, length = beats.times, beats.voltage, beats.times[-1] / beats.number
    heights, samples = (voltage - normal.rest) / normal.amplitude, xp.arange(len(times))
    rested, fired = (
        running_max(xp.where(is_so, samples, -1))
        for is_so in (heights < _RESTING, heights > _FIRING)
    )
    upstrokes = (heights > _FIRING) & (rested > xp.append(-1, fired[:-1]))
    beat_at = xp.maximum(beat_of(times, length), 0)

    def extend(beat: AnyArray, worst: AnyArray) -> AnyArray:
        inside, since = beat_at == beat, times - beat * length
        start, escapes = 0.0, np.False_
        if beats.pulse is not None:
            driven = inside & upstrokes & (since < beats.pulse + _LATEST * length)
            first = xp.where(driven, since, xp.inf).min()
            start = xp.maximum(beats.pulse, xp.where(driven.any(), first, 0.0))
            escapes = (inside & upstrokes & (since > start + normal.late)).any()
        tail = inside & (since > start + normal.late)
        masked = xp.where(tail, voltage, xp.inf)
        # A rise that lasts until the next beat is a pacemaker's, so a hump must fall again.
        floor = xp.maximum(running_min(masked), running_min(masked[::-1])[::-1])
        hump = xp.where(tail, voltage - floor, 0.0).max()
        top = xp.argmax(xp.where(inside, voltage, -xp.inf))
        trough = xp.where(inside & (samples >= top), heights, xp.inf).min()
        end = heights[xp.where(inside, samples, 0).max()] if beats.paced else trough
        depolarised = (end > _RESTING) & (trough > _RECOVERED)
        return xp.maximum(worst, xp.stack([hump, 1.0 * depolarised, -voltage[top], 1.0 * escapes]))

    hump, depolarised, peak, escapes = repeat(beats.number, extend, xp.full(4, -xp.inf))
    return Shape(hump, depolarised > 0, -peak, escapes > 0)


def _normal_beat(equations: Equations, initial: AnyArray, beats: _Beats) -> NormalBeat | None:
    times, voltage, *_ = beats
    name = voltage_name(equations) or equations.observed
    rest, peak = voltage.min(), voltage.max()
    if not rest < peak or spike_direction(equations, name, times, voltage) < 0:
        return None
    if beats.pulse is not None and name in equations.state_names:
        # Only the initial state shows where a cell that never repolarises ought to rest.
        first = np.asarray(initial)[equations.state_names.index(name)]
        rest = first if rest > first + _RESTING * (peak - first) else rest
    heights = (voltage - rest) / (peak - rest)
    upstroke = np.argmax(heights > _FIRING)
    recovered = np.append(heights[upstroke:-1] < _RECOVERED, True)
    late = _DOME * (times[upstroke + np.argmax(recovered)] - times[upstroke])
    normal = NormalBeat(rest, peak - rest, late, np.float64(0))
    hump = _shape(beats, normal).hump
    # The later pulses of a protocol are no afterdepolarisations.
    usual = hump < _SMALL_HUMP * normal.amplitude or (beats.paced and beats.pulse is None)
    return normal._replace(hump=hump) if usual else normal


@on_host()
def normal_beat(control: Cycle, is_cell: bool = False) -> NormalBeat | None:
    """None unless `control` has a voltage that spikes upwards.

    With `is_cell`, the observed variable is that voltage even if its unit is unknown.
    """
    known = is_cell or voltage_name(control.model.equations)
    if not (known and control.method.periodic and control._carried.solved):
        return None
    beats = _beats_of(to_numpy(control._view), int(control.beats))
    return _normal_beat(control.model.equations, control.model.initial_vector, beats)


def _has_hump(shape: Shape, normal: NormalBeat) -> Flag:
    return shape.hump > normal.hump + _HUMP * normal.amplitude


def code_of(
    result: Integer, beats: Integer, shape: Shape | None, normal: NormalBeat | None
) -> Integer:
    """An index into `RHYTHMS`, from one into `RESULT_NAMES`. Arrays give an array."""
    applies = {"longer_pattern": beats > 2, "alternans": beats == 2}
    if shape is not None and normal is not None:
        applies |= {
            "not_captured": shape.escapes,
            "not_repolarised": shape.depolarised,
            "afterdepolarisation": _has_hump(shape, normal),
            "skipped_beats": shape.lowest_peak < normal.rest + _RESTING * normal.amplitude,
        }
    code = result
    for name in reversed([name for name in ABNORMAL if name in applies]):
        code = xp.where((result == 0) & applies[name], RHYTHMS.index(name), code)
    return code


def is_depolarised(voltage: Real, normal: NormalBeat) -> Flag:
    """Whether a cell that stays at this voltage has failed to repolarise."""
    return voltage > normal.rest + _RESTING * normal.amplitude


@numpy_or_jit()
def _code(view: View, result: Integer, count: Integer, normal: NormalBeat) -> Integer:
    beats = _beats_of(view, count)
    resting = result == RESULT_NAMES.index("at_rest")
    return first_that_holds(
        (resting & is_depolarised(beats.voltage[0], normal), RHYTHMS.index("not_repolarised")),
        otherwise=code_of(result, count, _shape(beats, normal), normal),
    )


def are_normal(control: View, other: View) -> bool:
    """From Python, whether two cycles of one beat have no abnormal rhythm, judged by the first."""
    normal = _normal_beat(control.equations, control.problem.initial_state, _beats_of(control, 1))
    one, successful = np.int64(1), np.int64(0)
    return normal is not None and not any(
        _code(view, successful, one, normal) for view in (control, other)
    )


def is_paced_cell(equations: Equations) -> bool:
    """Whether the model has a free membrane voltage, and one pulse in each period."""
    return equations.jumps is pacing_jumps and voltage_name(equations) is not None


def _escapes(model: Model, times: np.ndarray, states: np.ndarray) -> bool:
    """Whether a paced cell fires on its own in these simulated beats."""
    equations, theta = model.equations, theta_of(model.values)
    name, (_, pulse, period) = voltage_name(equations), field.edges(equations, theta)
    if not (np.isfinite(states).all() and (count := round(times[-1] / period))):
        return False
    voltage = field.variables(equations, (str(name),), theta, times, states.T)[0]
    beats = _Beats(times, voltage, count, True, pulse)
    normal = _normal_beat(equations, model.initial_vector, beats)
    return normal is not None and bool(_shape(beats, normal).escapes)


@numpy_or_jit()
def hump_of(view: View, count: Integer, normal: NormalBeat) -> Real:
    """The height of a cycle's largest afterdepolarisation, whatever its rhythm; or else zero."""
    shape = _shape(_beats_of(view, count), normal)
    return xp.where(view.solved & _has_hump(shape, normal), shape.hump, 0.0)


def beat_rhythm(
    equations: Equations, theta: Theta, times: np.ndarray, states: np.ndarray, normal: NormalBeat
) -> str:
    """The name for one simulated beat of a paced cell, which was captured and has repolarised."""
    voltage = field.variables(equations, (str(voltage_name(equations)),), theta, times, states.T)
    shape = _shape(_Beats(times, voltage[0], 1, True, _pulse(equations, theta)), normal)
    if shape.escapes:
        return "escape_beat"
    return "afterdepolarisation" if _has_hump(shape, normal) else "successful"


@on_host()
def escapes_pacing(cycle: Cycle) -> bool:
    """Whether a search found no cycle because the pacing does not capture. It simulates."""
    if not (is_paced_cell(cycle.model.equations) and is_result(cycle.result, *_IRREGULAR)):
        return False
    return _escapes(cycle.model, *simulated_beats(cycle.model, cycle.y0_vector, _WATCHED))


def warn_if_escaping(model: Model, times: np.ndarray, states: np.ndarray) -> None:
    """Warn after a search's first beats, since the rest of it can then take minutes."""
    if is_paced_cell(model.equations) and _escapes(model, times, states):
        message = f"{NOT_CAPTURED} The search goes on for a rhythm that repeats, and may be long."
        warnings.warn(message, LcjaxWarning, stacklevel=5)


def rhythm_code(cycle: Cycle, view: View, normal: NormalBeat | None) -> Integer:
    """An index into `RHYTHMS`. Under a trace, a search that failed keeps its result."""
    result, beats = xp.asarray(result_code(cycle.result)), xp.asarray(cycle.beats)
    if not has_tracers(result) and escapes_pacing(cycle):
        return np.int64(RHYTHMS.index("not_captured"))
    if normal is None:
        return xp.asarray(code_of(result, beats, None, None), np.int64)
    return xp.asarray(_code(view, result, beats, normal), np.int64)


def rhythm_name(cycle: Cycle) -> str:
    """`Cycle.rhythm`."""
    with on_host():
        return RHYTHMS[int(rhythm_code(cycle, cycle._view, normal_beat(cycle)))]


def never_repolarises(rhythm: str, cycle: Cycle) -> bool:
    """In a pattern of several beats, an action potential may only outlast the pacing period."""
    return rhythm == "not_repolarised" and int(cycle.beats) == 1


def warn_if_without_apd(cycle: Cycle) -> None:
    """Warn of a paced cycle that is `successful`, but has no stimulated beat to measure."""
    rhythm = cycle.rhythm if cycle.model.equations.paced else ""
    if rhythm == "not_captured" or never_repolarises(rhythm, cycle):
        cause = NOT_CAPTURED if rhythm == "not_captured" else ABNORMAL[rhythm]
        message = f"This cycle's rhythm is {rhythm}, so its APD has no meaning. {cause}"
        warnings.warn(message, LcjaxWarning, stacklevel=4)
