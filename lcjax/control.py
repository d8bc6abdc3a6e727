"""Control flow that is compiled under a trace, and plain Python outside one."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from lcjax.arrays import tracing, xp
from lcjax.custom_types import Flag, Integer
from lcjax.imports import optional

State = TypeVar("State")

# Python's own numbers raise on a division by zero, and `~` does not negate its flags.
_AS_NUMPY: dict[type, Any] = {bool: np.bool_, int: np.int64, float: np.float64}

_sequential_vmap = optional("jax.custom_batching", "sequential_vmap")
# A marked call cannot be batched, so it needs that too.
_set_xla_metadata = _sequential_vmap and optional(
    "jax.experimental.xla_metadata", "set_xla_metadata"
)


def has_tracers(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_traced(tree: PyTree) -> bool:
    """Whether a computation on `tree` would give tracers rather than numbers."""
    return tracing() and has_tracers((tree, jnp.zeros(()) + 0))


def when(predicate: Flag, function: Callable[[Any], Any], state: State) -> State:
    """`function(state)` if `predicate`, otherwise `state`.

    Under `vmap`, `lax.cond` would run the function even if no member needs it. A loop of at most
    one pass does not, and it updates large states in place.
    """
    if not isinstance(predicate, jax.core.Tracer):
        return function(state) if predicate else state
    _, state = jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros((), bool), function(carry[1])),
        (jnp.asarray(predicate), state),
    )
    return state


def while_loop(
    condition: Callable[[State], Flag], body: Callable[[State], State], state: State
) -> State:
    if tracing():
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def repeat(count: Integer, body: Callable[[Any, State], State], state: State) -> State:
    """`state = body(index, state)` for each index below `count`."""
    if tracing():
        return jax.lax.fori_loop(0, count, body, state)
    for index in np.arange(count):
        state = body(index, state)
    return state


def for_each(function: Callable[..., State], *arrays: Any) -> State:
    """`vmap` of `function` over a few rows, which Python takes one at a time."""
    if tracing():
        return jax.vmap(function)(*arrays)
    return jax.tree.map(lambda *leaves: np.array(leaves), *map(function, *arrays))


def entry(array: ArrayLike, index: ArrayLike) -> Array:
    """`array[index]` for an index that is known not to be negative, which saves a test."""
    return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def with_entry(array: Array, value: Array, index: ArrayLike, axis: int = 0) -> Array:
    """`array` with `value`, one entry or several, put in from such an index on."""
    return jax.lax.dynamic_update_index_in_dim(
        array, value, index, axis, allow_negative_indices=False
    )


def select(predicate: Flag, chosen: State, otherwise: State) -> State:
    """One of two pytrees, by a single flag."""
    if tracing():
        return jax.tree.map(lambda a, b: jnp.where(predicate, a, b), chosen, otherwise)
    value = chosen if predicate else otherwise
    return _AS_NUMPY[type(value)](value) if type(value) in _AS_NUMPY else value


def first_that_holds(*cases: tuple[Flag, State], otherwise: State) -> State:
    """The value of the first `(condition, value)` pair whose condition is true."""
    for condition, value in reversed(cases):
        otherwise = select(condition, value, otherwise)
    return otherwise


def finite(tree: State) -> State:
    """`tree` with zeros in place of NaN and infinity."""
    return jax.tree.map(lambda leaf: xp.where(xp.isfinite(leaf), leaf, xp.zeros_like(leaf)), tree)


def strongly_typed(tree: State) -> State:
    """`tree` without weak types, each mix of which would compile its consumers again."""
    if not tracing():
        return tree
    return jax.tree.map(
        lambda leaf: jax.lax.convert_element_type(leaf, jnp.result_type(leaf)), tree
    )


def one_at_a_time(function: Callable[..., State]) -> Callable[..., State]:
    """On a CPU, make `vmap` of `function` a loop, in which no member waits for the slowest."""
    looped = tracing() and _sequential_vmap and jax.default_backend() == "cpu"
    return _sequential_vmap(function) if looped else function


def marked_call(function: Callable[..., Sequence[Any]], *arguments: Any) -> list[Any]:
    """Call `function`, and have XLA's CPU backend compile the whole call as one kernel.

    XLA does this itself for loops below a size threshold, and above it dispatches each operation
    of each pass alone, which is up to 20 times slower. Marking the call, unlike raising the
    threshold, changes no global setting and holds inside a user's own `jit`. Other backends
    ignore the mark.

    XLA's emitter sets conditions: the function uses every argument, all the arrays that it gives
    are used, and it has no library call in it: no LAPACK routine, product of two matrices, large
    reduction, sort, scatter or callback.
    """
    # XLA would move a constant inside, as that of a closed-over cycle is, and leave it unused.
    first, *others = jax.jit(function)(*map(jax.lax.optimization_barrier, arguments))
    if _set_xla_metadata:
        first = _set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return [first, *others]


def as_kernel(function: Callable[..., Array], *arguments: Array) -> Array:
    """`marked_call` for a function that gives one array."""
    return marked_call(lambda *arguments: [function(*arguments)], *arguments)[0]


_unmarked = contextvars.ContextVar("unmarked", default=False)


@contextlib.contextmanager
def without_single_kernels(active: bool) -> Iterator[None]:
    """Trace `single_kernel` as a plain call, as it must be under a wide derivative."""
    token = _unmarked.set(active or _unmarked.get())
    try:
        yield
    finally:
        _unmarked.reset(token)


def single_kernel(function: Callable[..., State], *arguments: Any) -> State:
    """`marked_call` for any pytrees, which it packs so that every operand is used.

    `vmap` turns an adaptive loop's updates into scatters, so call this inside `one_at_a_time`.
    """
    if _unmarked.get():
        return function(*arguments)
    packed, unpack = ravel_pytree(arguments)
    restorers = []

    def kernel(packed: Any) -> tuple[Any, Any]:
        result, restore = ravel_pytree(function(*unpack(packed)))
        restorers.append(restore)
        return result, result[:1]

    result, first = marked_call(kernel, packed)
    return restorers[0](jnp.concatenate([first, result[1:]]))
