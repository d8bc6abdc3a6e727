"""Running code that is written with `lcjax.arrays` from Python, or as one program under a trace."""

import contextlib
import functools
import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from lcjax.arrays import to_numpy, tracing
from lcjax.compiling.kernel import kernel

Function = TypeVar("Function", bound=Callable[..., Any])

_limiting = threading.Lock()


@functools.cache
def _blas(scipy_is_loaded: bool) -> ThreadpoolController:
    """SciPy brings its own, which JAX's LAPACK calls use too. So look again once it is loaded."""
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, unless another caller does, and then restore the user's setting.

    After each small product or factorisation, OpenBLAS's other threads spin for a tenth of a
    second. That doubles a solve's CPU time, and takes the cores from other solves.
    """
    with contextlib.ExitStack() as stack:
        # The setting is the whole process's, and only the thread that changed it can restore it.
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_blas("scipy.linalg" in sys.modules).limit(limits=1))
        yield


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute with NumPy, even inside a transformation. As in JAX, NaN arises with no warning."""
    with jax.core.eval_context(), np.errstate(all="ignore"), one_blas_thread():
        yield


def numpy_or_jit(*static: str) -> Callable[[Function], Function]:
    """Make a function run `on_host` when Python calls it, and as `jax.jit` under a trace.

    Pass its arguments by position. From Python it is given NumPy arrays, and so gives them.
    """

    def decorate(function: Any) -> Any:
        names = list(inspect.signature(function).parameters)
        positions = tuple(map(names.index, static))
        compiled = jax.jit(function, static_argnums=positions)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if tracing():
                return compiled(*arguments)
            given = (x if i in positions else to_numpy(x) for i, x in enumerate(arguments))
            with on_host():
                return function(*given)

        return call

    return decorate


def whole_if_small(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function of a periodic problem one kernel, for a problem that is marked `small`.

    On a few thousand unknowns, Python's own work takes four times as long as the arithmetic.
    Without `wait`, the results may be JAX arrays that are still being computed.
    """
    compiled = kernel()(function)

    @functools.wraps(function)
    def call(problem: Any, *arguments: Any, wait: bool = True) -> Any:
        if tracing() or not problem.small:
            return function(problem, *arguments)
        return (compiled if wait else compiled.launch)(problem, *arguments)

    return call
