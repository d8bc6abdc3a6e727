"""Numbers that summarise a beat, each with exact derivatives."""

import functools
import re
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import Array

from lcjax.arrays import constant, to_jax, xp
from lcjax.compiling.host import numpy_or_jit
from lcjax.control import for_each, select
from lcjax.custom_types import AnyArray, Flag, Real
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.interface import view_of
from lcjax.errors import InputError
from lcjax.flow import field
from lcjax.measures.signals import (
    Signal,
    has_length,
    in_runs,
    largest_slopes,
    read_in_runs,
    times_with_jumps,
    with_jumps,
)
from lcjax.models.equations import Equations, Theta
from lcjax.models.membrane import spike_direction
from lcjax.models.model import Model

# How models spell free calcium in the cytosol, once case and underscores are dropped.
_CALCIUM = re.compile(r"(ca|calcium)(i|in|cyt|cyto|myo|ic)(conc)?")
#: Triangulation is the time between these percentages of recovery, as in Passini et al. (2017).
TRIANGULATION = 40.0, 90.0
#: The biomarkers that are differences of durations.
DERIVED = "triangulation", "electromechanical_window"


class Beats(Protocol):
    """What can be measured: the `View` of a cycle, which explains these, or a simulated beat."""

    @property
    def equations(self) -> Equations: ...
    @property
    def theta(self) -> Theta: ...
    @property
    def knots(self) -> np.ndarray: ...
    @property
    def repeats(self) -> bool: ...
    @property
    def solved(self) -> Flag: ...
    @property
    def period(self) -> Real: ...
    @property
    def span(self) -> Real: ...
    def read(self, name: str, times: AnyArray, states: AnyArray) -> AnyArray: ...
    def profile(self, fine: bool = False) -> tuple[Any, Any, Any]: ...


def needs_apd(name: str) -> bool:
    """Whether a biomarker has no meaning without an action potential that repolarises."""
    return name.startswith("apd") or name in DERIVED


def unit_of(equations: Equations, name: str) -> str:
    """The unit of a biomarker; empty if the model states none."""
    units, time = dict(equations.units), equations.time_unit
    signal = units.get(equations.observed, "")
    if name.startswith("calcium_"):
        return units.get(calcium_name(equations) or "", "")
    if name == "max_upstroke_velocity":
        return f"{signal}/{time}" if signal and time else ""
    return signal if name in ("peak", "rest", "amplitude", "hump") else time


@functools.lru_cache(maxsize=16)
def calcium_name(equations: Equations) -> str | None:
    """The state or variable that looks like cytosolic calcium, if there is one."""
    for name in equations.state_names + equations.variable_names:
        if _CALCIUM.fullmatch(name.rpartition(".")[2].replace("_", "").lower()):
            return name
    return None


def checked_levels(levels: Any) -> tuple[float, ...]:
    levels = tuple(float(level) for level in np.atleast_1d(levels))
    if not levels or not all(0 < level < 100 for level in levels):
        raise InputError(
            f"`levels` are percentages between 0 and 100, such as (50, 90), not {levels}."
        )
    return levels


def biomarker_names(model: Model, levels: Sequence[float]) -> list[str]:
    """The keys that `biomarkers` gives for this model."""
    names = ["period", "peak", "rest", "amplitude", "max_upstroke_velocity"]
    names += [*(f"apd{level:g}" for level in levels), "triangulation"]
    if calcium_name(model.equations):
        names += ["calcium_peak", "calcium_rest", "calcium_amplitude"]
        names += [*(f"ctd{level:g}" for level in levels), "electromechanical_window"]
    return names


def _steepest(
    view: Beats, name: str, sign: Real, times: AnyArray, states: AnyArray, slopes: AnyArray
) -> AnyArray:
    """The largest rate of rise of `sign` times the variable `name`.

    `times` and `states` are in runs. `slopes` estimates it in each, or is -inf to leave one out.
    """
    knots = view.knots
    runs = (xp.argmax(slopes) + xp.array([-1, 0, 1])) % len(slopes)

    def rate(times: AnyArray, states: AnyArray) -> AnyArray:
        return sign * field.variable_rates(view.equations, name, view.theta, times, states.T)

    def in_run(times: AnyArray, rates: AnyArray) -> AnyArray:
        return Signal(knots, times, rates).extreme(1, xp.ones(len(knots), bool))[1]

    largest = for_each(in_run, times[runs], read_in_runs(knots, rate, times[runs], states[runs]))
    return xp.where(slopes[runs] > -xp.inf, largest, -xp.inf).max()


def _sampled(
    view: Beats, names: Sequence[str], times: AnyArray, states: AnyArray, in_beat: AnyArray
) -> tuple[AnyArray, list[AnyArray], AnyArray, AnyArray]:
    """Times, each variable then, which of those are in the beat, and the first variable in runs.

    `in_beat` says which runs are. States are continuous, but other variables may jump.
    """
    knots, degree = view.knots, len(view.knots) - 1
    if set(names) <= set(view.equations.state_names):
        values = [view.read(name, times, states) for name in names]
        gaps = xp.repeat(in_beat, degree)
        within = xp.append(gaps, False) | xp.append(False, gaps)
        return times, values, within, in_runs(knots, values[0])
    times, states = in_runs(knots, times), in_runs(knots, states)
    lasting = has_length(times, view.span)[:, None]
    runs = [read_in_runs(knots, functools.partial(view.read, n), times, states) for n in names]
    runs = [xp.where(lasting, each, each[:, :1]) for each in runs]
    within = with_jumps(knots, xp.where(in_beat[:, None] & lasting, np.ones(degree + 1), 0.0), 0.0)
    values = [with_jumps(knots, each, each[0, 0]) for each in runs]
    return times_with_jumps(knots, times), values, within == 1, runs[0]


@numpy_or_jit("levels", "voltage", "calcium")
def measure(
    view: Beats,
    beats: AnyArray,
    beat: AnyArray,
    levels: tuple[float, ...],
    voltage: str,
    calcium: str | None,
) -> dict[str, AnyArray]:
    profile, _, states = view.profile(fine=True)
    length = view.span / beats
    onset = beat % beats * length
    runs = in_runs(view.knots, profile)
    middles = constant(runs.mean(axis=1) - onset)
    in_beat = (middles >= 0) & (middles <= constant(length))
    names = [name for name in (voltage, calcium) if name]
    every_level = tuple(dict.fromkeys((*levels, *TRIANGULATION)))
    times, (first, *others), within, in_own_runs = _sampled(view, names, profile, states, in_beat)

    def of_signal(values: AnyArray, from_onset: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        signal = Signal(view.knots, times, values, view.repeats)
        when, (peak, least) = for_each(lambda sign: signal.extreme(sign, within), np.array([1, -1]))
        rest = xp.where(from_onset, values[xp.argmax(within)], least)
        return peak, rest, signal.durations(rest, when[0], peak, every_level)

    sign = spike_direction(view.equations, voltage, times, first)
    signals = xp.stack([sign * first, *others])
    from_onset = xp.array([view.equations.paced, False][: len(signals)])
    measured = list(zip(*for_each(of_signal, signals, from_onset), strict=True))
    early, late = (measured[0][2][every_level.index(level)] for level in TRIANGULATION)
    slopes = constant(largest_slopes(view.knots, runs, sign * in_own_runs))
    slopes = xp.where(in_beat & has_length(runs, view.span), slopes, -xp.inf)
    steepest = _steepest(view, voltage, sign, runs, in_runs(view.knots, states), slopes)
    found = {"period": view.period, "max_upstroke_velocity": steepest}
    for (peak, rest, durations), prefix, short in zip(measured, ("", "calcium_"), ("apd", "ctd")):  # noqa: B905
        found |= {f"{prefix}peak": peak, f"{prefix}rest": rest, f"{prefix}amplitude": peak - rest}
        found |= {f"{short}{level:g}": time for level, time in zip(levels, durations, strict=False)}
        if prefix:
            ctd90 = durations[every_level.index(TRIANGULATION[1])]
            found["electromechanical_window"] = xp.where(late * ctd90 > 0, ctd90 - late, 0.0)
        else:
            found["triangulation"] = xp.where(late > 0, late - early, 0.0)
    found |= {name: found[name] * sign for name in ("peak", "rest")}
    return {
        name: select(view.solved & xp.isfinite(value), value, 0.0) for name, value in found.items()
    }


def biomarkers(
    cycle: Cycle,
    levels: Sequence[float] = (50, 90),
    *,
    beat: int = 0,
    voltage: str | None = None,
    calcium: str | None = None,
) -> dict[str, Array]:
    """`lcjax.biomarkers` of a cycle."""
    levels = checked_levels(levels)
    model = cycle.model
    voltage = model.equations.observed if voltage is None else model.variable_name(voltage)
    calcium = calcium_name(model.equations) if calcium is None else model.variable_name(calcium)
    return to_jax(measure(view_of(cycle), cycle.beats, np.int64(beat), levels, voltage, calcium))
