"""What a user's function computes at one moment, whatever later happens to the globals it reads."""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jax_core
import jax.numpy as jnp
import numpy as np


def number_bytes(value: Any, rounded: bool) -> bytes:
    """An array as bytes. If `rounded`, arrays that differ in their last digits alone are equal."""
    if isinstance(value, jax.core.Tracer):
        return b"traced"
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    label = f"{array.dtype}{array.shape}".encode()
    if not rounded or array.dtype.kind != "f":
        return label + array.tobytes()
    mantissas, exponents = np.frexp(array)
    return label + mantissas.astype(np.float32).tobytes() + exponents.tobytes()


class _Digests:
    """Digests of the parts of a jaxpr. A jaxpr that is called from many places is read once."""

    def __init__(self, rounded: bool) -> None:
        self._rounded = rounded
        self._known: dict[int, bytes] = {}

    def of(self, value: Any) -> bytes:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return number_bytes(value, self._rounded)
        if isinstance(value, tuple | list):
            return b"(" + b",".join(map(self.of, value)) + b")"
        if hasattr(value, "eqns"):
            if id(value) not in self._known:
                self._known[id(value)] = self._of_jaxpr(value)
            return self._known[id(value)]
        if hasattr(value, "digest"):  # the equations of a file, as one operation
            return str(value.digest).encode()
        # A derivative rule or a callback has no text that is the same in every process.
        if callable(value) or hasattr(value, "call_wrapped"):
            return type(value).__name__.encode()
        return re.sub(r"0x[0-9a-f]+", "", repr(value)).encode()

    def _of_jaxpr(self, closed: Any) -> bytes:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers: dict[Any, int] = {}

        def operand(variable: Any) -> bytes:
            if isinstance(variable, jax_core.Literal):
                return number_bytes(variable.val, self._rounded)
            return f"{numbers.setdefault(variable, len(numbers))}{variable.aval.shape}".encode()

        parts = [number_bytes(each, self._rounded) for each in getattr(closed, "consts", ())]
        parts += map(operand, (*jaxpr.constvars, *jaxpr.invars))
        for operation in jaxpr.eqns:
            settings = sorted(item for item in operation.params.items() if item[0] != "name")
            parts += operation.primitive.name.encode(), self.of(settings)
            parts += map(operand, (*operation.invars, *operation.outvars))
        return hashlib.sha256(b"|".join([*parts, *map(operand, jaxpr.outvars)])).digest()


def trace_digest(closed: Any, rounded: bool = False) -> str:
    """A digest of the operations and the constants of a jaxpr, for this version of JAX."""
    return _Digests(rounded).of(closed).hex()


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """The trace of a function of real arrays that gives one array. It is called in its place.

    Compiled code is keyed on the `digest`. Calling the function itself would let a global that
    changed afterwards into code that was compiled for the earlier value.
    """

    digest: str
    closed: Any = dataclasses.field(compare=False, repr=False)
    #: Whether each argument is read.
    reads: tuple[bool, ...] = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, function: Callable[..., Any], *shapes: tuple[int, ...]) -> "Snapshot":
        # JAX keeps the trace of each function that it has seen, so it is given a new one.
        arguments = (jax.ShapeDtypeStruct(shape, np.dtype(float)) for shape in shapes)
        closed = jax.make_jaxpr(lambda *values: function(*values))(*arguments)
        # An array can be changed in place.
        consts = [each.copy() if isinstance(each, np.ndarray) else each for each in closed.consts]
        closed, jaxpr = closed.replace(consts=consts), closed.jaxpr
        read = {*map(id, jaxpr.outvars), *(id(x) for each in jaxpr.eqns for x in each.invars)}
        return cls(trace_digest(closed), closed, tuple(id(x) in read for x in jaxpr.invars))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.closed.out_avals[0].shape)

    def __call__(self, *arguments: Any) -> jax.Array:
        """An argument that is not read may be anything."""
        values = (
            jnp.asarray(value, float) if read else np.zeros(aval.shape)
            for value, read, aval in zip(arguments, self.reads, self.closed.in_avals, strict=True)
        )
        return jnp.asarray(jax_core.jaxpr_as_fun(self.closed)(*values)[0])
