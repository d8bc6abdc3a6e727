"""`jax.jit` for the kernels that Python calls: they can compile ahead, and outlive the process."""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jaxlib.xla_client
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.tree_util import PyTreeDef

from lcjax.arrays import to_numpy, tracing
from lcjax.compiling import cache, memory
from lcjax.compiling.description import UndescribableError, describe, from_outline, outline

Result = TypeVar("Result")

# Compiling holds no lock of Python's, so it goes on while the next step is traced.
_compilers = ThreadPoolExecutor(3, "lcjax-compile")
_MOST_KEPT = 64


@functools.cache
def _accepts(option: str, value: Any) -> bool:
    """Whether this release of XLA has a compiler option. None of them is promised."""
    try:
        jax.jit(lambda: (), compiler_options={option: value}).lower().compile()
    except (TypeError, ValueError, RuntimeError):
        return False
    return True


@functools.cache
def _inline_device() -> Any:
    """A CPU that computes on the calling thread, whatever the user's settings. None if none can.

    By default JAX hands each call to another thread, which costs a brief one up to a half more.
    """
    if jax.default_backend() != "cpu" or jax.process_count() > 1:
        return None
    try:
        client: Any = jaxlib.xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    except (AttributeError, TypeError):
        return None
    return client.devices()[0]


def _compiler_options(hot: bool, brief: bool) -> dict[str, Any] | None:
    memory.watch_compiles()
    if jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = {} if hot else {"xla_backend_optimization_level": 0}
    if brief:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if jaxlib.__version__.startswith("0.10."):
        # This version's older emitters compile in half the time and half the memory.
        options["xla_cpu_use_fusion_emitters"] = False
    return {option: value for option, value in options.items() if _accepts(option, value)} or None


class _Signature(NamedTuple):
    """What compiled code depends on: the static arguments, and the others' structure and types."""

    static: tuple[Any, ...]
    tree: PyTreeDef
    types: tuple[tuple[Any, Any, bool], ...]  # the shape, the dtype, and whether that is weak

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*own, weak_type=weak) for *own, weak in self.types]


class _Stored(NamedTuple):
    """A traced program, as a compiled function of leaves."""

    call: Any
    result: PyTreeDef


class Kernel(Generic[Result]):
    """A function that is compiled once for each kind of argument. Pass arguments by position.

    Python gets NumPy arrays from it, and a trace the plain function. After `use_cache`, what it
    traces is stored if all of its static arguments can be described.
    """

    def __init__(
        self, function: Callable[..., Result], static: tuple[str, ...], hot: bool, brief: bool
    ) -> None:
        functools.update_wrapper(self, function)
        names = list(inspect.signature(function).parameters)
        self._function, self._hot, self._brief = function, hot, brief
        self._static = tuple(map(names.index, static))
        self._stored = functools.lru_cache(_MOST_KEPT)(self._store)
        self._prepared = functools.lru_cache(_MOST_KEPT)(self._prepare)
        self._compiling: set[Future[Any]] = set()
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Result:
        return self._function(*arguments) if tracing() else to_numpy(self.launch(*arguments))

    def __get__(self, instance: Any, _: Any) -> Any:
        return self if instance is None else functools.partial(self, instance)

    def launch(self, *arguments: Any) -> Result:
        """Start it from Python. Its results are JAX arrays, which are waited for when read."""
        if self._compiling:
            wait(self._compiling.copy())
        memory.make_room()
        with self._placed():
            if (folder := cache.folder()) is not None:
                leaves, signature = self._flatten(arguments)
                with self._lock:
                    stored = self._stored(signature, folder)
                if stored is not None:
                    return stored.result.unflatten(stored.call(*leaves))
            return self._outermost(*arguments)

    def prepare(self, *arguments: Any) -> Result:
        """Start compiling for such arguments, which may be shapes. Gives the result's shapes."""
        with self._placed():
            return self._prepared(self._flatten(arguments)[1], cache.folder())

    def _placed(self) -> contextlib.AbstractContextManager[Any]:
        device = _inline_device() if self._brief else None
        return jax.default_device(device) if device else contextlib.nullcontext()

    @functools.cached_property
    def _outermost(self) -> Any:
        """Only a call that is inside no other can set the compiler's options."""
        options = _compiler_options(self._hot, self._brief)
        return jax.jit(self._function, static_argnums=self._static, compiler_options=options)

    def _flatten(self, arguments: tuple[Any, ...]) -> tuple[list[Any], _Signature]:
        others = [None if i in self._static else x for i, x in enumerate(arguments)]
        leaves, tree = jax.tree.flatten(others)
        typed = (x if isinstance(x, np.ndarray | np.generic) else jax.typeof(x) for x in leaves)
        types = tuple((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in typed)
        return leaves, _Signature(tuple(arguments[i] for i in self._static), tree, types)

    def _arguments(self, signature: _Signature, leaves: Sequence[Any]) -> list[Any]:
        arguments = signature.tree.unflatten(leaves)
        for index, value in zip(self._static, signature.static, strict=True):
            arguments[index] = value
        return arguments

    def _prepare(self, signature: _Signature, folder: Path | None) -> Any:
        stored, shapes = self._stored(signature, folder), signature.shapes()
        if stored is None:
            traced = self._outermost.trace(*self._arguments(signature, shapes))
        else:
            traced = stored.call.trace(*shapes)
        future = _compilers.submit(_compile, traced.lower())
        self._compiling.add(future)
        future.add_done_callback(self._compiling.discard)
        return traced.out_info if stored is None else stored.result.unflatten(traced.out_info)

    def _store(self, signature: _Signature, folder: Path | None) -> _Stored | None:
        if folder is None:
            return None
        static, tree, types = signature
        name = f"{self._function.__module__}.{self._function.__name__}"
        try:
            path = cache.path_for(folder, name, describe((static, tree, list(map(str, types)))))
            if (found := cache.read_program(path)) is None:
                found = self._export(signature)
                cache.write_program(path, *found)
        except (UndescribableError, AttributeError, ImportError):
            # Those two come from a JAX that cannot export. If the error is the function's own,
            # the plain call that follows raises it again.
            return None
        program, outlined = found

        def call(*leaves: Any) -> Any:
            return _stored_p.bind(*leaves, program=program)

        call.__name__ = self._function.__name__
        options = _compiler_options(self._hot, self._brief)
        return _Stored(jax.jit(call, compiler_options=options), from_outline(outlined, tree))

    def _export(self, signature: _Signature) -> "tuple[jax.export.Exported, Any]":
        outlines = []

        def flat(*leaves: Any) -> list[Any]:
            results, structure = jax.tree.flatten(
                self._function(*self._arguments(signature, leaves))
            )
            outlines.append(outline(structure, signature.tree))
            return results

        try:
            return jax.export.export(jax.jit(flat))(*signature.shapes()), outlines[0]
        except (NotImplementedError, ValueError) as error:
            # A callback, or a library call that JAX does not promise to keep. If the error is
            # the function's own, the plain call that follows raises it again.
            raise UndescribableError(str(error)) from None


# A direct call of an exported function commits its results to a device. They would then compile
# every consumer again, and could not be spread over other devices.
_stored_p = Primitive("stored")
_stored_p.multiple_results = True
_stored_p.def_abstract_eval(lambda *_, program: program.out_avals)
mlir.register_lowering(_stored_p, mlir.lower_fun(lambda *leaves, program: program.call(*leaves)))


def _compile(lowered: Any) -> None:
    # A thread does not inherit precision that its caller set for a `with` block.
    with jax.enable_x64(True):
        lowered.compile()


def kernel(
    *static: str, hot: bool = True, brief: bool = False
) -> Callable[[Callable[..., Result]], Kernel[Result]]:
    """Make a `Kernel` with these static arguments.

    One that is not `hot` does too little work to repay optimising, which doubles its compile time.
    One that is `brief` takes about a millisecond, and stays on the thread that calls it.
    """
    return lambda function: Kernel(function, static, hot, brief)
