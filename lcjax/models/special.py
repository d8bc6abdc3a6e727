"""Functions that stay smooth where their formula is 0/0."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

# Below this the series is exact to rounding; above it exp(x) - 1 keeps 15 digits.
_SERIES_RADIUS = 0.1


def x_over_expm1(x: Any) -> Array:
    """x / (exp(x) - 1), with its limit and derivatives at zero."""
    near = jnp.abs(x) < _SERIES_RADIUS
    far = jnp.where(near, 1.0, x)
    square = x * x
    even = 1 / 12 + square * (-1 / 720 + square * (1 / 30_240 - square / 1_209_600))
    return jnp.where(near, 1 - x / 2 + square * even, far / (jnp.exp(far) - 1))
