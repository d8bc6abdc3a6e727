"""Where a sampled orbit crosses a level upwards."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from lcjax.arrays import appended, constant, first_true, running_min, xp
from lcjax.control import repeat, select, when
from lcjax.custom_types import AnyArray, Real


def upward(values: Float[AnyArray, " k"], level: Real) -> Bool[AnyArray, " gaps"]:
    """Which gaps between samples hold a crossing. The last sample repeats the first."""
    above = values[:-1] > level
    return ~above & xp.concatenate([above[1:], above[:1]])


def return_times(times: AnyArray, crossed: AnyArray) -> Float[AnyArray, " k"]:
    """For each gap that is `crossed`, the time to the next one; minus one for the others."""
    starts = xp.where(crossed, times[:-1], xp.inf)
    later = appended(running_min(starts[::-1])[-2::-1], xp.inf)
    return xp.where(crossed, xp.minimum(later, starts.min() + times[-1]) - times[:-1], -1.0)


@functools.cache
def _to_powers(knots: tuple[float, ...]) -> np.ndarray:
    return np.linalg.inv(np.vander(np.array(knots) - 0.5))


def polynomial_at(
    knots: np.ndarray, times: AnyArray, values: AnyArray, gap: AnyArray
) -> tuple[Any, ...]:
    """The polynomial through the run of samples that holds `gap`.

    Gives its coefficients, highest first, in a position that goes from -1/2 to 1/2 over the run;
    the positions of the gap's ends; and the run's start time and length.
    """
    degree = len(knots) - 1
    first = gap // degree * degree
    powers = _to_powers(tuple(knots)) @ values[first + np.arange(degree + 1)]
    low, high = (xp.asarray(knots - 0.5)[gap - first + offset] for offset in (0, 1))
    return powers, low, high, times[first], times[first + degree] - times[first]


def taylor(powers: AnyArray, position: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """A polynomial's value and its first two derivatives, by Horner's rule."""
    value = slope = curvature = 0 * position
    for power in powers:
        value, slope, curvature = (
            value * position + power,
            slope * position + value,
            curvature * position + 2 * slope,
        )
    return value, slope, curvature


def root_in_gap(
    knots: np.ndarray, times: AnyArray, values: AnyArray, gap: AnyArray, level: Real
) -> AnyArray:
    """When the polynomial through the samples round `gap` meets `level`. Twice differentiable."""
    powers, low, high, start, length = polynomial_at(knots, times, values - level, gap)

    def newton_step(powers: AnyArray, position: AnyArray) -> AnyArray:
        value, slope, _ = taylor(powers, position)
        return position - value / select(slope == 0, np.inf, slope)

    # Iterate without derivatives. Two more steps from the root then give the first two.
    fixed = constant(powers)

    def within_gap(_: Any, position: AnyArray) -> AnyArray:
        return xp.minimum(xp.maximum(newton_step(fixed, position), low), high)

    position = repeat(6, within_gap, (low + high) / 2)
    polished = newton_step(powers, newton_step(powers, position))
    position = select(xp.abs(polished - position) < high - low, polished, position)
    return start + (position + 0.5) * length


def sign_changes(values: Float[AnyArray, "rows k"], count: int) -> Float[AnyArray, " count"]:
    """Where rows of even samples over a period first change sign, as shares of the period.

    A row may have a corner there, so the cubic through the four samples before is extrapolated.
    Any shares that are left over are spread evenly.
    """
    gaps, above = values.shape[1] - 1, constant(values) > 0
    crossed = above[:, 1:] != above[:, :-1]
    row, gap = xp.divmod(first_true(crossed, count), gaps)
    before = np.arange(-3, 1)
    powers = np.linalg.inv(np.vander(before)) @ values[row, (gap + before[:, None]) % gaps]
    position = xp.full(count, 0.5)
    for _ in range(len(before)):
        value, slope, _ = taylor(powers, position)
        position = xp.clip(position - value / xp.where(slope == 0, 1.0, slope), 0, 1)
    found = (xp.arange(count) < crossed.sum()) & xp.isfinite(position)
    return xp.where(found, (gap + position) / gaps, (np.arange(count) + 0.5) / count)


def main_crossing(
    knots: np.ndarray, times: AnyArray, values: AnyArray, level: Real, until: Real
) -> AnyArray:
    """The time, before `until`, of the upward crossing that begins the longest return.

    If there is none, the time of the sample that comes nearest.
    """
    clock, heights, fixed_level, until = constant((times, values, level, until))
    within = clock[:-1] < until
    crossed = upward(heights, fixed_level) & within
    gap = when(
        crossed.sum() > 1, lambda _: xp.argmax(return_times(clock, crossed)), xp.argmax(crossed)
    )
    nearest = xp.argmin(xp.where(within, xp.abs(heights[:-1] - fixed_level), xp.inf))
    return select(crossed.any(), root_in_gap(knots, times, values, gap, level), times[nearest])
