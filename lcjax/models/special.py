"""A function whose value and derivatives stay finite where its formula does not.

Its comparison only guards a smooth function. The solvers look for switches everywhere but inside
custom derivative rules and compiled functions, so that is where it goes.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

#: Below this the series is exact to rounding; above it exp(x) - 1 keeps 15 digits.
SERIES_RADIUS = 0.1
#: The coefficients of x, x^3 and so on in the slope of x / (exp(x) - 1).
SLOPE_SERIES = (1 / 6, -1 / 180, 1 / 5040, -1 / 151_200)


@jax.custom_jvp
def _x_over_expm1(x: Array) -> Array:
    near = jnp.abs(x) < SERIES_RADIUS
    square = x * x
    even = 1 / 12 + square * (-1 / 720 + square * (1 / 30_240 - square / 1_209_600))
    return jnp.where(near, 1 - x / 2 + square * even, x / jnp.where(near, 1.0, jnp.exp(x) - 1))


@_x_over_expm1.defjvp
def _x_over_expm1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    value = _x_over_expm1(x)
    near = jnp.abs(x) < SERIES_RADIUS
    square, (a, b, c, d) = x * x, SLOPE_SERIES
    odd = a + square * (b + square * (c + square * d))
    # Written without exp(x), which may have overflowed.
    far = value * (1 - value - x) / jnp.where(near, 1.0, x)
    return value, jnp.where(near, x * odd - 0.5, far) * dx


@jax.jit
def x_over_expm1(x: ArrayLike) -> Array:
    """x / (exp(x) - 1), with its limit and derivatives at zero."""
    return _x_over_expm1(jnp.asarray(x, dtype=float))
