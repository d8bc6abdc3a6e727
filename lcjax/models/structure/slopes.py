"""Zero in place of the slopes of a traced field that are infinite where its value is not.

A root has one at zero, and so has the power in 1 / (1 + (k / x) ** n). Differentiation multiplies
that by the zeros of every other direction, so the whole row of the Jacobian would be NaN.
"""

from typing import Any

import jax
import jax.extend.core as jax_core
import jax.numpy as jnp
import numpy as np

from lcjax.models.structure.entries import FIRST_STATE, Entries
from lcjax.models.structure.flatten import Operation, applied

_ROOTS, _POWERS = ("sqrt", "cbrt"), ("pow", "integer_pow", "square")


def find_powers(closed: Any, entries: Entries) -> tuple[set[int], int]:
    """The `id` of each power whose slope may not be finite, and the mask of what roots read."""
    quotients, found, rooted = set(), set(), 0
    for operation in closed.eqns:
        name, operands = operation.primitive.name, operation.invars
        if name not in ("div", *_ROOTS, *_POWERS):
            continue
        base = operands[name == "div"]
        real = jnp.issubdtype(base.aval.dtype, jnp.floating)
        if not real or (mask := entries.mask_of(entries.of(base))) < FIRST_STATE:
            continue
        rooted |= mask if name in ("sqrt", "pow") else 0
        if name == "div":
            quotients.add(operation.outvars[0])
        elif name in _ROOTS or base in quotients or (name == "pow" and _may_be_small(operands[1])):
            found.add(id(operation))
    return found, rooted


def _may_be_small(exponent: Any) -> bool:
    return not (isinstance(exponent, jax_core.Literal) and np.all(np.asarray(exponent.val) >= 1))


def with_finite_slope(operation: Operation, operands: list[Any]) -> Any:
    """The value of such a power, which passes no derivative where its slope is not finite."""
    name, base = operation.primitive.name, operands[0]
    singular = ~jnp.isfinite(base)
    if name in _ROOTS or name == "pow":
        singular |= (base == 0) & (name in _ROOTS or operands[1] < 1)

    def held(value: Any) -> Any:
        return jnp.where(singular, jax.lax.stop_gradient(value), value)

    # Forward mode needs the outer guard, and reverse mode the inner.
    (value,) = applied(operation, [held(base), *operands[1:]])
    return held(value)
