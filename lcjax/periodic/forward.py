"""Reverse-mode derivatives for a function that only has forward-mode ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from lcjax.control import one_at_a_time, without_single_kernels

# With more columns, XLA hands products of tangents to a library, which no single kernel can call.
_KERNEL_COLUMNS = 12


def by_forward_jacobian(function: Callable[..., Array], *arguments: Any, order: int = 1) -> Array:
    """`function(*arguments)`, differentiable in any mode and to any order.

    The Jacobian is formed in forward mode, for the perturbed arguments only, and applied to the
    tangents. That is linear in them, so it can be transposed; an adaptive solver's loop cannot.
    """
    leaves, structure = jax.tree.flatten(arguments)

    @jax.custom_jvp
    @one_at_a_time
    def flat(*leaves: Array) -> Array:
        return function(*jax.tree.unflatten(structure, leaves))

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        moved = [
            index
            for index, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        ]

        def value_and_jacobian(*primals: Array) -> Array:
            def shifted(shift: Array) -> tuple[Array, Array]:
                values, used = list(primals), 0
                for index in moved:
                    size = values[index].size
                    values[index] += shift[used : used + size].reshape(values[index].shape)
                    used += size
                value = function(*jax.tree.unflatten(structure, values))
                return value, value

            shift = jnp.zeros(sum(primals[index].size for index in moved))
            with without_single_kernels(order > 1 or len(shift) > _KERNEL_COLUMNS):
                jacobian, value = jax.jacfwd(shifted, has_aux=True)(shift)
            return jnp.concatenate([value[..., None], jacobian], axis=-1)

        both = by_forward_jacobian(value_and_jacobian, *primals, order=order + 1)
        tangent = jnp.concatenate([jnp.zeros(0), *(tangents[index].ravel() for index in moved)])
        return both[..., 0], both[..., 1:] @ tangent

    flat.defjvp(rule, symbolic_zeros=True)
    return flat(*map(jnp.asarray, leaves))
