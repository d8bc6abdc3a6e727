"""A user's functions as hashable objects that return arrays, and what can be wrong with them."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.custom_types import AnyArray, Real
from lcjax.errors import InputError, unknown_name
from lcjax.models.equations import Equations, Parameters

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """A function whose last argument is the parameters. Two wrappers of one function are equal.

    Attributes:
        key: the function if it is hashable, and otherwise its identity.
        hidden: parameters that lcjax added. The function sees them only if it asks for one, so
            that `g(**parameters)` works.
    """

    function: Callable[..., Any] = dataclasses.field(compare=False)
    key: Hashable
    signature: str
    hidden: tuple[str, ...]

    @classmethod
    def of(cls, function: Any, signature: str, hidden: tuple[str, ...]) -> "UserFunction":
        if not callable(function):
            raise InputError(f"Expected a function {signature}, not {function!r}.")
        try:
            hash(function)
        except TypeError:
            return cls(function, id(function), signature, hidden)
        return cls(function, function, signature, hidden)

    def __call__(self, *arguments: Any) -> Array:
        *first, parameters = arguments
        own = {name: value for name, value in parameters.items() if name not in self.hidden}
        try:
            result = self.function(*first, own)
        except KeyError as error:
            if not error.args or error.args[0] not in self.hidden:
                raise
            result = self.function(*first, dict(parameters))
        if result is None:
            raise InputError(f"{self.signature} returned None. End it with a return statement.")
        result = jnp.asarray(result)
        if jnp.iscomplexobj(result):
            raise InputError(
                f"{self.signature} is complex. Split it into real and imaginary parts."
            )
        return jnp.asarray(result, dtype=float)

    def shape(self, *arguments: Any) -> tuple[int, ...]:
        return self.trace(*arguments).out_avals[0].shape

    def trace(self, *arguments: Any) -> Any:
        """The jaxpr, or an `InputError` that says why there is none."""
        try:
            return jax.make_jaxpr(lambda *values: self(*values))(*arguments)
        except InputError:
            raise
        except _UNTRACEABLE as error:
            raise self._untraceable() from error
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
            if isinstance(error.__cause__, _UNTRACEABLE):
                raise self._untraceable() from error
            if isinstance(error, KeyError) and error.args and isinstance(error.args[0], str):
                raise unknown_name("parameter", error.args[0], arguments[-1]) from error
            reason = str(error).partition("\n")[0].rstrip(".")
            raise InputError(
                f"{self.signature} failed with {type(error).__name__}: {reason}. It must take "
                "these arguments, with the parameters as a dict, and return numbers."
            ) from error

    def _untraceable(self) -> InputError:
        return InputError(
            f"JAX cannot trace {self.signature}. Write it with jax.numpy in place of numpy and "
            "math, and with jnp.where in place of `if`."
        )


@dataclasses.dataclass(frozen=True)
class Field:
    """A vector field. If `last` is set, the forcing keeps its value from that time on."""

    function: UserFunction
    last: float | None = None

    def __call__(self, t: Real, y: AnyArray, parameters: Parameters) -> Array:
        if self.last is not None:
            t = jnp.where(t < self.last, t, self.last)
        return self.function(t, y, parameters).reshape(jnp.shape(y))


@dataclasses.dataclass(frozen=True)
class Observed:
    """The one variable of a model that observes a function of its state."""

    function: UserFunction

    def __call__(self, name: str, t: Real, y: AnyArray, parameters: Parameters) -> Array:
        return self.function(t, y, parameters).reshape(())


@dataclasses.dataclass(frozen=True)
class Quantities:
    """Declared conserved quantities, as one vector."""

    functions: tuple[UserFunction, ...]

    def __call__(self, y: AnyArray, parameters: Parameters) -> Array:
        parts = [each(y, parameters).ravel() for each in self.functions]
        return jnp.concatenate(parts) if parts else jnp.zeros(0)


def _reads_past_end(function: UserFunction, size: int, parameters: Parameters) -> bool:
    """JAX reads the last entry for an index past the end, so try a NumPy state, which refuses."""
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda t, p: function(t, np.ones(size), p), 0.0, parameters)
    except Exception as error:  # A field need not work on NumPy arrays at all.
        return isinstance(error, IndexError) and "out of bounds" in str(error)
    return False


def check_functions(equations: Equations) -> bool:
    """Check that the user's functions trace to the right shapes, and say whether f reads `t`."""
    assert isinstance(equations.field, Field)
    size = len(equations.state_names)
    t, y, parameters = np.float64(0), np.zeros(size), dict.fromkeys(equations.parameter_names, 1.0)
    closed = equations.field.function.trace(t, y, parameters)
    if any(isinstance(each, jax.core.Tracer) for each in closed.consts):
        raise InputError(
            "f uses a traced value from the function around it. Pass that value in `parameters`."
        )
    shape = closed.out_avals[0].shape
    if shape != (size,) and not size == 1 == np.prod(shape):
        raise InputError(
            f"f returns shape {shape}, but y0 has shape ({size},). Return one rate for each state."
        )
    if _reads_past_end(equations.field.function, size, parameters):
        raise InputError(f"f reads past the end of y, which has {size} values. Lengthen y0.")
    observed = equations.variable
    if isinstance(observed, Observed) and np.prod(observed.function.shape(t, y, parameters)) != 1:
        raise InputError("observe(t, y, parameters) must return one number, not an array.")
    if isinstance(equations.conserved, Quantities):
        for each in equations.conserved.functions:
            each.trace(y, parameters)
    jaxpr = closed.jaxpr
    read = [*jaxpr.outvars, *(variable for step in jaxpr.eqns for variable in step.invars)]
    return any(variable is jaxpr.invars[0] for variable in read)
