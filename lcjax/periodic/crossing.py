"""Where a sampled orbit crosses a level upwards."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lcjax.control import when
from lcjax.custom_types import Real


def upward(values: Float[Array, " k"], level: Real) -> Bool[Array, " k-1"]:
    """Which gaps between samples hold a crossing. The last sample repeats the first."""
    above = values[:-1] > level
    return ~above & jnp.roll(above, -1)


def lap_lengths(times: Array, crossed: Array) -> Float[Array, " k"]:
    """For each gap that is `crossed`, the time to the next one; minus one for the others."""
    starts = jnp.where(crossed, times[:-1], jnp.inf)
    later = jnp.append(jax.lax.cummin(starts, reverse=True)[1:], jnp.inf)
    return jnp.where(crossed, jnp.minimum(later, starts.min() + times[-1]) - times[:-1], -1.0)


def polynomial_at(knots: np.ndarray, times: Array, values: Array, gap: Array) -> tuple[Any, ...]:
    """The polynomial through the run of samples that holds `gap`.

    Gives its coefficients, highest first, in a position that goes from -1/2 to 1/2 over the run;
    the positions of the gap's ends; and the run's start time and length.
    """
    degree = len(knots) - 1
    first = gap // degree * degree
    samples = jax.lax.dynamic_slice_in_dim(values, first, degree + 1)
    powers = np.linalg.inv(np.vander(knots - 0.5)) @ samples
    low, high = (jnp.asarray(knots - 0.5)[gap - first + offset] for offset in (0, 1))
    return powers, low, high, times[first], times[first + degree] - times[first]


@jax.jit
def taylor(powers: Array, position: Array) -> tuple[Array, Array, Array]:
    """A polynomial's value and its first two derivatives, by Horner's rule."""
    value = slope = bend = jnp.zeros_like(position)
    for power in powers:
        value, slope, bend = (
            value * position + power,
            slope * position + value,
            bend * position + 2 * slope,
        )
    return value, slope, bend


def root_in_gap(knots: np.ndarray, times: Array, values: Array, gap: Array, level: Real) -> Array:
    """When the polynomial through the samples round `gap` meets `level`. Twice differentiable."""
    powers, low, high, start, length = polynomial_at(knots, times, values - level, gap)

    def newton_step(powers: Array, position: Array) -> Array:
        value, slope, _ = taylor(powers, position)
        return position - value / jnp.where(slope == 0, jnp.inf, slope)

    # Iterate without derivatives. Two more steps from the root then give the first two.
    fixed = jax.lax.stop_gradient(powers)
    position = jax.lax.fori_loop(
        0, 6, lambda _, position: newton_step(fixed, position).clip(low, high), (low + high) / 2
    )
    polished = newton_step(powers, newton_step(powers, position))
    position = jnp.where(jnp.abs(polished - position) < high - low, polished, position)
    return start + (position + 0.5) * length


def main_crossing(
    knots: np.ndarray, times: Array, values: Array, level: Real, until: Real
) -> Array:
    """The time, before `until`, of the upward crossing that begins the longest lap.

    If there is none, the time of the sample that comes nearest.
    """
    clock, heights, fixed_level, until = jax.lax.stop_gradient((times, values, level, until))
    within = clock[:-1] < until
    crossed = upward(heights, fixed_level) & within
    gap = when(
        crossed.sum() > 1, lambda _: jnp.argmax(lap_lengths(clock, crossed)), jnp.argmax(crossed)
    )
    nearest = jnp.argmin(jnp.where(within, jnp.abs(heights[:-1] - fixed_level), jnp.inf))
    return jnp.where(crossed.any(), root_in_gap(knots, times, values, gap, level), times[nearest])
