"""Numbers that summarise a beat, each with exact derivatives."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from lcjax.arrays import constant, to_jax, xp
from lcjax.compiling.host import numpy_or_jit
from lcjax.control import for_each, select
from lcjax.custom_types import AnyArray, Real
from lcjax.cycles.cycle import Cycle, View
from lcjax.cycles.interface import view_of
from lcjax.errors import InputError
from lcjax.flow import field
from lcjax.models.membrane import spike_direction
from lcjax.models.model import Model
from lcjax.periodic.crossing import polynomial_at, root_in_gap, taylor

# How models spell free calcium in the cytosol, once case and underscores are dropped.
_CALCIUM = re.compile(r"(ca|calcium)(i|in|cyt|cyto|myo|ic)(conc)?")


def calcium_name(model: Model) -> str | None:
    """The state or variable that looks like cytosolic calcium, if there is one."""
    for name in model.state_names + model.equations.variable_names:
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
    names += [f"apd{level:g}" for level in levels]
    if calcium_name(model):
        names += ["calcium_peak", "calcium_rest", "calcium_amplitude"]
        names += [f"ctd{level:g}" for level in levels]
    return names


class _Signal:
    """One variable over a cycle, as polynomials through runs of six samples."""

    def __init__(self, knots: np.ndarray, times: AnyArray, values: AnyArray) -> None:
        self.knots, self.times, self.values = knots, times, values
        self.period = times[-1]

    def since(self, start: Real) -> AnyArray:
        """The time from `start` to each sample, going round the cycle."""
        return constant((self.times - start) % self.period)

    def extreme(self, sign: Real, within: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The time and value of the highest (+1) or lowest (-1) point among samples `within`."""
        heights = constant(xp.where(within, sign * self.values, -xp.inf))
        best = xp.argmax(heights)

        def in_gap(gap: AnyArray) -> tuple[AnyArray, AnyArray]:
            powers, low, high, start, length = polynomial_at(
                self.knots, self.times, self.values, gap
            )
            fixed = constant(sign * powers)
            grid = low + (high - low) * np.linspace(0, 1, 9)
            position = grid[xp.argmax(taylor(fixed, grid)[0])]

            def newton_step(powers: AnyArray, position: AnyArray) -> AnyArray:
                """On the slope. At an end of the gap, as at a stimulus edge, it stays there."""
                _, slope, curvature = taylor(powers, position)
                moved = position - slope / select(curvature < 0, curvature, -1.0)
                return select((curvature < 0) & (low < moved) & (moved < high), moved, position)

            position = newton_step(sign * powers, newton_step(fixed, newton_step(fixed, position)))
            return start + (position + 0.5) * length, taylor(powers, position)[0]

        gaps = (best + xp.array([-1, 0])) % (len(self.times) - 1)
        times, values = for_each(in_gap, gaps)
        usable = within[gaps] & within[gaps + 1]
        times, values = xp.append(times, self.times[best]), xp.append(values, self.values[best])
        winner = xp.argmax(xp.where(xp.append(usable, ~usable.any()), sign * values, -xp.inf))
        return times[winner], values[winner]

    def passes(self, level: AnyArray, sign: AnyArray, start: AnyArray) -> AnyArray:
        """The time from `start` to its last rise (+1) or its first fall (-1) through `level`."""
        beyond = sign * constant(self.values - level) > 0
        crossed = ~beyond[:-1] & xp.roll(beyond[:-1], -1)
        waits = self.since(start)[1:]
        gap = xp.argmin(xp.where(crossed, -sign * waits, xp.inf))
        time = root_in_gap(self.knots, self.times, self.values, gap, level)
        return xp.where(crossed.any(), (time - start) % self.period, 0.0)

    def durations(
        self, rest: AnyArray, top_time: AnyArray, top: AnyArray, levels: Sequence[float]
    ) -> AnyArray:
        """For each level, the time from half-way up to that percentage of the way back down."""
        thresholds = top - np.array([50, *levels]) / 100 * (top - rest)
        signs = xp.array([1] + [-1] * len(levels))
        waits = for_each(lambda level, sign: self.passes(level, sign, top_time), thresholds, signs)
        return (self.period - waits[0]) % self.period + waits[1:]


def _steepest(
    view: View, name: str, sign: Real, signal: _Signal, states: AnyArray, within: AnyArray
) -> AnyArray:
    """The largest rate of rise of `signal`, which is `sign` times the variable `name`."""
    equations, theta = view.equations, view.theta
    times = signal.times

    # The rate jumps with the stimulus, so each run of samples is read on its own side of an edge.
    degree = len(signal.knots) - 1
    secants = xp.diff(signal.values) / xp.where(xp.diff(times) > 0, xp.diff(times), xp.inf)
    best = xp.argmax(constant(xp.where(within[1:], secants, -xp.inf))) // degree

    runs = (best + xp.array([-1, 0, 1])) % (len(secants) // degree)
    rows = runs[:, None] * degree + xp.arange(degree + 1)
    inside = times[rows] + 1e-9 * (times[rows].mean(axis=1, keepdims=True) - times[rows])
    slopes = sign * field.variable_rates(
        equations, name, theta, inside.ravel(), states[rows.ravel()].T
    )

    def in_run(times: AnyArray, slopes: AnyArray) -> AnyArray:
        return _Signal(signal.knots, times, slopes).extreme(1, xp.ones(degree + 1, bool))[1]

    return for_each(in_run, times[rows], slopes.reshape(rows.shape)).max()


@numpy_or_jit("levels", "voltage", "calcium")
def measure(
    view: View,
    beats: AnyArray,
    beat: AnyArray,
    levels: tuple[float, ...],
    voltage: str,
    calcium: str | None,
) -> dict[str, AnyArray]:
    times, _, states = view.profile(fine=True)
    length = view.span / beats
    onset = beat % beats * length
    within = (times >= onset - 1e-9 * length) & (times <= onset + (1 + 1e-9) * length)

    def of_signal(values: AnyArray, from_onset: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        signal = _Signal(view.knots, times, values)
        when, (peak, least) = for_each(lambda sign: signal.extreme(sign, within), np.array([1, -1]))
        rest = xp.where(from_onset, values[xp.argmax(within)], least)
        return peak, rest, signal.durations(rest, when[0], peak, levels)

    first, *others = (view.read(name, times, states) for name in (voltage, calcium) if name)
    sign = spike_direction(view.equations, voltage, times, first)
    signals = xp.stack([sign * first, *others])
    from_onset = xp.array([view.equations.paced, False][: len(signals)])
    measured = zip(*for_each(of_signal, signals, from_onset), strict=True)
    upstroke = _Signal(view.knots, times, signals[0])
    found = {"period": view.period}
    found["max_upstroke_velocity"] = _steepest(view, voltage, sign, upstroke, states, within)
    for (peak, rest, durations), prefix, short in zip(measured, ("", "calcium_"), ("apd", "ctd")):  # noqa: B905
        found |= {f"{prefix}peak": peak, f"{prefix}rest": rest, f"{prefix}amplitude": peak - rest}
        found |= {f"{short}{level:g}": time for level, time in zip(levels, durations, strict=True)}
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
    calcium = calcium_name(model) if calcium is None else model.variable_name(calcium)
    return to_jax(measure(view_of(cycle), cycle.beats, np.int64(beat), levels, voltage, calcium))
