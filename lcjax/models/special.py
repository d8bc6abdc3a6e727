"""Functions whose values and derivatives stay finite where their formulas do not.

Each comparison here only guards a smooth function. The solvers look for switches everywhere but
inside custom derivative rules and compiled functions named `smooth_...`, so that is where they go.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

# Below this the series is exact to rounding; above it exp(x) - 1 keeps 15 digits.
_SERIES_RADIUS = 0.1


def _smooth(function: Any) -> Callable[..., Array]:
    """`function`, traced once however often a model uses it."""

    def smooth_function(*operands: Any) -> Array:
        return function(*(jnp.asarray(operand, dtype=float) for operand in operands))

    smooth_function.__name__ = f"smooth{function.__name__}"
    smooth_function.__doc__ = function.__doc__
    return jax.jit(smooth_function)


@jax.custom_jvp
def _x_over_expm1(x: Array) -> Array:
    """x / (exp(x) - 1), with its limit and derivatives at zero."""
    near = jnp.abs(x) < _SERIES_RADIUS
    square = x * x
    even = 1 / 12 + square * (-1 / 720 + square * (1 / 30_240 - square / 1_209_600))
    return jnp.where(near, 1 - x / 2 + square * even, x / jnp.where(near, 1.0, jnp.exp(x) - 1))


@_x_over_expm1.defjvp
def _x_over_expm1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    value = _x_over_expm1(x)
    near = jnp.abs(x) < _SERIES_RADIUS
    square = x * x
    odd = 1 / 6 + square * (-1 / 180 + square * (1 / 5040 - square / 151_200))
    # Written without exp(x), which may have overflowed.
    far = value * (1 - value - x) / jnp.where(near, 1.0, x)
    return value, jnp.where(near, x * odd - 0.5, far) * dx


@jax.custom_jvp
def _square_root(x: Array) -> Array:
    """sqrt(x), with a slope of zero in place of the infinite one at zero."""
    return jnp.sqrt(x)


@_square_root.defjvp
def _square_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _square_root(*primals)
    return value, 0.5 / jnp.where(value == 0, jnp.inf, value) * tangents[0]


@jax.custom_jvp
def _fractional_power(base: Array, exponent: Array) -> Array:
    """base ** exponent for an exponent that is no whole number. Faster than `power`."""
    return jnp.exp(exponent * jnp.log(base))


@jax.custom_jvp
def _power(base: Array, exponent: Array) -> Array:
    """base ** exponent, with finite slopes where the base is zero or negative."""
    return base**exponent


def _define_power_jvp(function: jax.custom_jvp) -> None:
    def rule(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        (base, exponent), (d_base, d_exponent) = primals, tangents
        value = function(base, exponent)
        zero = base == 0
        nonzero = jnp.where(zero, 1.0, base)
        terms = []
        if not isinstance(d_base, SymbolicZero):
            at_zero = jnp.where(exponent == 1, 1.0, 0.0)
            terms.append(jnp.where(zero, at_zero, exponent * value / nonzero) * d_base)
        if not isinstance(d_exponent, SymbolicZero):
            terms.append(value * jnp.log(jnp.abs(nonzero)) * d_exponent)
        return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)

    function.defjvp(rule, symbolic_zeros=True)


_define_power_jvp(_power)
_define_power_jvp(_fractional_power)

x_over_expm1 = _smooth(_x_over_expm1)
square_root = _smooth(_square_root)
fractional_power = _smooth(_fractional_power)
power = _smooth(_power)


def with_finite_slopes(function: Callable[..., Array]) -> Callable[..., Array]:
    """The scalar `function`, with every partial derivative that is not finite set to zero.

    This lets an infinity pass through a formula, as in 1 / (1 + k / dose) at a dose of zero.
    """

    @jax.custom_jvp
    def tamed(*operands: Array) -> Array:
        return function(*operands)

    @tamed.defjvp
    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Any]:
        slopes = jax.grad(function, range(len(primals)))(*primals)
        finite = [jnp.where(jnp.isfinite(slope), slope, 0.0) for slope in slopes]
        return tamed(*primals), sum(map(jnp.multiply, finite, tangents))

    return lambda *operands: tamed(*(jnp.asarray(operand, dtype=float) for operand in operands))
