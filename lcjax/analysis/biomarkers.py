"""Numbers that summarise a beat, each with exact derivatives."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.cycles.cycle import Cycle, View
from lcjax.errors import InputError
from lcjax.models.model import Model
from lcjax.periodic.crossing import polynomial_at, root_in_gap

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

    def __init__(self, knots: np.ndarray, times: Array, values: Array) -> None:
        self.knots, self.times, self.values = knots, times, values
        self.period = times[-1]

    def since(self, start: Any) -> Array:
        """The time from `start` to each sample, going round the cycle."""
        return jax.lax.stop_gradient((self.times - start) % self.period)

    def extreme(self, sign: int, within: Array) -> tuple[Array, Array]:
        """The time and value of the highest (+1) or lowest (-1) point among samples `within`."""
        heights = jax.lax.stop_gradient(jnp.where(within, sign * self.values, -jnp.inf))
        best = jnp.argmax(heights)

        def in_gap(gap: Array) -> tuple[Array, Array]:
            powers, low, high, start, length = polynomial_at(
                self.knots, self.times, self.values, gap
            )
            fixed = jax.lax.stop_gradient(sign * powers)
            grid = low + (high - low) * np.linspace(0, 1, 9)
            position = grid[jnp.argmax(jnp.polyval(fixed, grid))]
            # Newton on the slope. At an end of the gap, as at a stimulus edge, it stays there.
            for coefficients in (fixed, fixed, sign * powers):
                slope = jnp.polyval(jnp.polyder(coefficients), position)
                bend = jnp.polyval(jnp.polyder(coefficients, 2), position)
                moved = position - slope / jnp.where(bend < 0, bend, -1.0)
                position = jnp.where((bend < 0) & (low < moved) & (moved < high), moved, position)
            return start + (position + 0.5) * length, jnp.polyval(powers, position)

        gaps = (best + jnp.array([-1, 0])) % (len(self.times) - 1)
        times, values = jax.vmap(in_gap)(gaps)
        usable = within[gaps] & within[gaps + 1]
        times, values = jnp.append(times, self.times[best]), jnp.append(values, self.values[best])
        winner = jnp.argmax(jnp.where(jnp.append(usable, ~usable.any()), sign * values, -jnp.inf))
        return times[winner], values[winner]

    def passes(self, level: Array, sign: int, start: Array, last: bool) -> Array:
        """The time from `start` to its first or `last` passage through `level`, up or down."""
        beyond = sign * jax.lax.stop_gradient(self.values - level) > 0
        crossed = ~beyond[:-1] & jnp.roll(beyond[:-1], -1)
        waits = self.since(start)[1:]
        gap = jnp.argmin(jnp.where(crossed, -waits if last else waits, jnp.inf))
        time = root_in_gap(self.knots, self.times, self.values, gap, level)
        return jnp.where(crossed.any(), (time - start) % self.period, 0.0)

    def durations(
        self, rest: Array, peak: tuple[Array, Array], levels: Sequence[float]
    ) -> list[Array]:
        """For each level, the time from half-way up to that percentage of the way back down."""
        top_time, top = peak
        rise = self.period - self.passes((rest + top) / 2, 1, top_time, last=True)
        thresholds = top - jnp.array(levels) / 100 * (top - rest)
        falls = jax.vmap(lambda level: self.passes(level, -1, top_time, last=False))(thresholds)
        return list(rise % self.period + falls)


def _steepest(view: View, name: str, signal: _Signal, states: Array, within: Array) -> Array:
    """The largest rate of rise."""
    equations, theta = view.problem.equations, view.theta
    times = signal.times

    def slope(t: Array, y: Array) -> Array:
        read = lambda t, y: equations.read(name, t, y, theta)  # noqa: E731
        return jax.jvp(read, (t, y), (jnp.ones(()), equations.rate(t, y, theta)))[1]

    # The rate jumps with the stimulus, so each run of samples is read on its own side of an edge.
    degree = len(signal.knots) - 1
    secants = jnp.diff(signal.values) / jnp.where(jnp.diff(times) > 0, jnp.diff(times), jnp.inf)
    best = jnp.argmax(jax.lax.stop_gradient(jnp.where(within[1:], secants, -jnp.inf))) // degree

    def in_run(run: Array) -> Array:
        rows = run * degree + jnp.arange(degree + 1)
        clock = times[rows] + 1e-9 * (times[rows].mean() - times[rows])
        clock = clock % equations.edges(theta)[-1] if equations.paced else clock
        slopes = _Signal(signal.knots, times[rows], jax.vmap(slope)(clock, states[rows]))
        return slopes.extreme(1, jnp.ones(degree + 1, bool))[1]

    return jax.vmap(in_run)((best + jnp.array([-1, 0, 1])) % (len(secants) // degree)).max()


@functools.partial(jax.jit, static_argnames=("levels", "voltage", "calcium"))
def measure(
    view: View,
    beats: Array,
    beat: Array,
    levels: tuple[float, ...],
    voltage: str,
    calcium: str | None,
) -> dict[str, Array]:
    times, _, states = view.profile()
    length = view.span / beats
    onset = beat % beats * length
    within = (times >= onset - 1e-9 * length) & (times <= onset + (1 + 1e-9) * length)

    signal = _Signal(view.problem.knots, times, view.read(voltage, times, states))
    peak = signal.extreme(1, within)
    if view.problem.equations.paced:
        rest = signal.values[jnp.argmax(within)]
    else:
        rest = signal.extreme(-1, within)[1]
    found = {"period": view.span * view.problem.periodic, "peak": peak[1], "rest": rest}
    found["amplitude"] = peak[1] - rest
    found["max_upstroke_velocity"] = _steepest(view, voltage, signal, states, within)
    durations = signal.durations(rest, peak, levels)
    found |= {f"apd{level:g}": time for level, time in zip(levels, durations, strict=True)}
    if calcium is not None:
        signal = _Signal(view.problem.knots, times, view.read(calcium, times, states))
        peak, rest = signal.extreme(1, within), signal.extreme(-1, within)[1]
        found |= {
            "calcium_peak": peak[1],
            "calcium_rest": rest,
            "calcium_amplitude": peak[1] - rest,
        }
        durations = signal.durations(rest, peak, levels)
        found |= {f"ctd{level:g}": time for level, time in zip(levels, durations, strict=True)}
    return {
        name: jnp.where(view.solved & jnp.isfinite(value), value, 0.0)
        for name, value in found.items()
    }


def biomarkers(
    cycle: Cycle,
    levels: Sequence[float] = (50, 90),
    *,
    beat: int = 0,
    voltage: str | None = None,
    calcium: str | None = None,
) -> dict[str, Array]:
    """Measures of one beat, in the model's units. All are zero if the solve failed.

    Args:
        cycle: what to measure.
        levels: percentages of recovery at which to measure durations.
        beat: which beat of a cycle of several.
        voltage: the variable to measure; by default the model's observed one.
        calcium: the calcium variable; by default one named like `Ca_i`, if there is one.

    Returns:
        `period`; `peak`; `rest` (at stimulus onset, or the minimum if spontaneous); `amplitude`;
        `max_upstroke_velocity`; and `apd50`, `apd90` and so on, from half-way up the upstroke to
        that recovery, or zero if it never recovers so far. With calcium, also `calcium_peak`,
        `calcium_rest` (its minimum), `calcium_amplitude`, and the durations `ctd50` and so on.
    """
    levels = checked_levels(levels)
    model = cycle.model
    voltage = model.equations.observed if voltage is None else model.variable_name(voltage)
    calcium = calcium_name(model) if calcium is None else model.variable_name(calcium)
    return measure(cycle._view, cycle.beats, np.int64(beat), levels, voltage, calcium)
