"""A variable over a cycle as piecewise polynomials, with its extremes and its crossings.

Runs of samples end where the forcing or the rates jump. What is read there has two values, so each
run takes the one on its own side.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from lcjax.arrays import constant, xp
from lcjax.control import for_each, select
from lcjax.custom_types import AnyArray, Real
from lcjax.periodic.crossing import polynomial_at, root_in_gap, taylor

# The ends of a run are read this share of its length inside it, which is far more than the error
# in the time of a jump, and then extrapolated.
_INSET = 1e-4
# A run that lasts less than this share of the period is empty, but for rounding.
_EMPTY = 1e-12
# A jump is drawn over this share of each run beside it.
_JUMP = 1e-9


def in_runs(knots: np.ndarray, samples: AnyArray) -> AnyArray:
    """`samples` with a row for each run. Each repeats the last sample of the one before."""
    degree = len(knots) - 1
    return samples[degree * np.arange(len(samples) // degree)[:, None] + np.arange(degree + 1)]


def has_length(times: AnyArray, period: Real) -> AnyArray:
    """Which of these runs are not empty, as those of a pulse with no delay before it are."""
    return constant(times[:, -1] - times[:, 0] > _EMPTY * period)


@functools.cache
def _matrices(knots: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From values at the knots: to those with the ends inset, back again, and to the slopes."""
    places, powers = np.array(knots) - 0.5, np.arange(len(knots))
    to_powers = np.linalg.inv(places[:, None] ** powers)
    inward = places.clip(_INSET - 0.5, 0.5 - _INSET)[:, None] ** powers @ to_powers
    slopes = powers * places[:, None] ** (powers - 1).clip(0) @ to_powers
    return inward, np.linalg.inv(inward), slopes


def largest_slopes(knots: np.ndarray, times: AnyArray, values: AnyArray) -> AnyArray:
    """For each run, the largest slope of its polynomial at a knot."""
    rises = (values - values[:, :1]) @ _matrices(tuple(knots))[2].T
    lengths = times[:, -1] - times[:, 0]
    return rises.max(axis=1) / xp.where(lengths > 0, lengths, xp.inf)


def read_in_runs(
    knots: np.ndarray,
    read: Callable[[AnyArray, AnyArray], AnyArray],
    times: AnyArray,
    states: AnyArray,
) -> AnyArray:
    """`read(times, states)` at the samples of these runs, with one-sided limits at their ends."""
    inward, outward, _ = _matrices(tuple(knots))
    # Only changes are interpolated, so that what is constant over a run stays exactly so.
    inner_times = times[:, :1] + (times - times[:, :1]) @ inward.T
    inner_states = states[:, :1] + inward @ (states - states[:, :1])
    values = read(inner_times.ravel(), inner_states.reshape(times.size, -1)).reshape(times.shape)
    return values[:, :1] + (values - values[:, :1]) @ outward.T


def with_jumps(knots: np.ndarray, runs: AnyArray, after: Real) -> AnyArray:
    """Runs as one row of samples, with a straight run from each to the next, and to `after`."""
    ends, starts = runs[:, -1:], xp.append(runs[1:, 0], after)[:, None]
    jumps = ends + (starts - ends) * knots[:-1]
    return xp.append(xp.concatenate([runs[:, :-1], jumps], axis=1).ravel(), after)


def times_with_jumps(knots: np.ndarray, times: AnyArray) -> AnyArray:
    """The times of `with_jumps`, at which each jump is brief but in order."""
    shrunk = times + _JUMP * (times.mean(axis=1, keepdims=True) - times)
    return with_jumps(knots, shrunk, times[-1, -1])


class Signal:
    """One variable over a cycle, or over a beat that never `repeats`, as polynomials in runs."""

    def __init__(
        self, knots: np.ndarray, times: AnyArray, values: AnyArray, repeats: bool = True
    ) -> None:
        self.knots, self.times, self.values, self.repeats = knots, times, values, repeats
        self.period = times[-1]

    def _wait(self, time: AnyArray, sign: Real) -> AnyArray:
        """`time` round the cycle. At a jump, a fall (-1) is just after, and a rise just before."""
        return time - self.period * constant(xp.floor(time / self.period - sign * _EMPTY))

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

        gaps, count = best + xp.array([-1, 0]), len(self.times) - 1
        gaps = gaps % count if self.repeats else gaps.clip(0, count - 1)
        times, values = for_each(in_gap, gaps)
        usable = within[gaps] & within[gaps + 1]
        times, values = xp.append(times, self.times[best]), xp.append(values, self.values[best])
        winner = xp.argmax(xp.where(xp.append(usable, ~usable.any()), sign * values, -xp.inf))
        return times[winner], values[winner]

    def passes(self, level: AnyArray, sign: AnyArray, start: AnyArray) -> AnyArray:
        """The time from `start` to its last rise (+1) or its first fall (-1) through `level`."""
        beyond = sign * constant(self.values - level) > 0
        crossed = ~beyond[:-1] & xp.roll(beyond[:-1], -1)
        waits = constant(self._wait(self.times - start, sign))[1:]
        gap = xp.argmin(xp.where(crossed, -sign * waits, xp.inf))
        time = root_in_gap(self.knots, self.times, self.values, gap, level)
        return xp.where(crossed.any(), self._wait(time - start, sign), 0.0)

    def _passes_once(self, level: AnyArray, sign: AnyArray, start: AnyArray) -> AnyArray:
        """When it last rose (+1) before `start`, or first falls (-1) after it; or else -1."""
        beyond, times = constant((sign * (self.values - level) > 0, self.times))
        crossed = (
            ~beyond[:-1] & beyond[1:] & xp.where(sign > 0, times[:-1] <= start, times[1:] > start)
        )
        gap = xp.argmin(xp.where(crossed, -sign * times[1:], xp.inf))
        time = root_in_gap(self.knots, self.times, self.values, gap, level)
        return xp.where(crossed.any(), time, -1.0)

    def durations(
        self, rest: AnyArray, top_time: AnyArray, top: AnyArray, levels: Sequence[float]
    ) -> AnyArray:
        """For each level, the time from half-way up to that percentage of the way back down.

        It is zero if a beat that does not repeat ends before that.
        """
        thresholds = top - np.array([50, *levels]) / 100 * (top - rest)
        signs = xp.array([1] + [-1] * len(levels))
        if not self.repeats:
            times = for_each(
                functools.partial(self._passes_once, start=top_time), thresholds, signs
            )
            return xp.where((times[0] >= 0) & (times[1:] >= 0), times[1:] - times[0], 0.0)
        waits = for_each(lambda level, sign: self.passes(level, sign, top_time), thresholds, signs)
        return xp.where(waits[0] > 0, self.period - waits[0], 0.0) + waits[1:]
