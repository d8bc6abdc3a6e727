"""Array operations that are NumPy's when called from Python, and JAX's under a trace.

Code that is written with these and with `lcjax.control` compiles nothing when Python runs it,
whatever the shapes of its arrays. Under `jit` the same code is traced.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace

from lcjax.custom_types import AnyArray

Tree = TypeVar("Tree")

with jax.core.eval_context():
    _NO_TRACE = type(find_top_trace(()))
# So small that its square is lost in rounding, which makes a complex-step derivative exact.
_COMPLEX_STEP = 1e-100


def tracing() -> bool:
    """Whether the caller is inside a JAX transformation."""
    return type(find_top_trace(())) is not _NO_TRACE


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(jnp if tracing() else np, name)


#: `jax.numpy` under a trace, and otherwise `numpy`.
xp: Any = _Namespace()


def static_field(**options: Any) -> Any:
    """A field of a `tree_class` that is no leaf, and on which compiled code is keyed."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static_field, dataclasses.field))
def tree_class(cls: type[Tree]) -> type[Tree]:
    """Make a frozen dataclass that is a pytree.

    Calling a method of an Equinox module takes as long as ten NumPy operations, which is too slow
    for the solver's loops.
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def to_numpy(tree: Tree) -> Tree:
    """`tree` with NumPy arrays and scalars for leaves. On a CPU nothing is copied."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [np.asarray(leaf)[()] for leaf in leaves])


# This takes an eighth of the time of `jax.device_put` a leaf, but compiles for the leaves' shapes.
_placed = jax.jit(lambda leaves: leaves)


def to_jax(tree: Tree) -> Tree:
    """`tree` with JAX arrays for leaves, as users are given them."""
    if tracing():
        return tree
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, (_placed if len(leaves) > 1 else jax.device_put)(leaves))


def constant(tree: Tree) -> Tree:
    """`tree` with no derivative."""
    return jax.lax.stop_gradient(tree) if tracing() else tree


def barrier(tree: Tree) -> Tree:
    """`tree`, which XLA will not fuse into its consumers, nor hoist with them out of a loop."""
    return jax.lax.optimization_barrier(tree) if tracing() else tree


def zeros(shape: tuple[int, ...]) -> AnyArray:
    """Zeros that only hold a place. Outside a trace they take no memory."""
    return xp.broadcast_to(xp.zeros(()), shape)


def take(array: AnyArray, index: AnyArray) -> AnyArray:
    """`array[index]`, where an index past either end gives the row at that end."""
    return xp.take(array, index, axis=0, mode="clip")


def replaced(array: AnyArray, index: Any, values: Any, unique: bool = True) -> AnyArray:
    """A copy of `array` with `values` at `index`. Only a `unique` index can be transposed."""
    if tracing():
        return jnp.asarray(array).at[index].set(values, unique_indices=unique)
    copy = np.array(array)
    copy[index] = values
    return copy


def prepended(first: float, values: AnyArray) -> AnyArray:
    return xp.concatenate([xp.full(1, first, values.dtype), values])


def appended(values: AnyArray, last: Any) -> AnyArray:
    return xp.concatenate([values, xp.asarray(last)[None]])


def running_max(values: AnyArray) -> AnyArray:
    return jax.lax.cummax(values, 0) if tracing() else np.maximum.accumulate(values)


def running_min(values: AnyArray) -> AnyArray:
    return -running_max(-values)


def sums_by_index(index: AnyArray, values: AnyArray, count: int) -> AnyArray:
    """For each whole number below `count`, the sum of the `values` that have that `index`."""
    if tracing():
        return jax.ops.segment_sum(values, index, count)
    return np.bincount(index, values, count)[:count]


def first_true(mask: AnyArray, count: int) -> AnyArray:
    """The flat indices of the first `count` true entries, filled up with zeros."""
    if tracing():
        return jnp.flatnonzero(mask, size=count)
    return np.concatenate([np.flatnonzero(mask), np.zeros(count, int)])[:count]


def directional_derivative(
    function: Callable[[AnyArray], AnyArray], x: AnyArray, direction: AnyArray
) -> AnyArray:
    """Of an analytic function: by forward mode under a trace, and otherwise by a complex step."""
    if tracing():
        return jax.jvp(function, (x,), (direction,))[1]
    return function(x + _COMPLEX_STEP * 1j * direction).imag / _COMPLEX_STEP


def solve(matrix: AnyArray, right: AnyArray) -> AnyArray:
    """A linear solve. Like JAX's, it gives NaN for a singular matrix, and does not raise."""
    try:
        return xp.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)


def solve_tridiagonal(diagonal: AnyArray, beside: AnyArray, right: AnyArray) -> AnyArray:
    """The same for a symmetric matrix, given its diagonal and the entries next to that."""
    if tracing():
        bands = prepended(0.0, beside), diagonal, appended(beside, 0.0)
        # Inline, JAX 0.10 loses the routine's calling convention when it exports the program.
        return jax.jit(jax.lax.linalg.tridiagonal_solve)(*bands, right[:, None])[:, 0]
    from scipy.linalg.lapack import dgtsv

    *_, solution, singular = dgtsv(beside, diagonal, beside, right)
    return np.full(right.shape, np.nan) if singular else solution
