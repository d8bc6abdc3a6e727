"""A user's functions as hashable objects that return arrays, and what can be wrong with them."""

import dataclasses
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from lcjax.compiling.snapshot import Snapshot
from lcjax.custom_types import AnyArray, Real
from lcjax.errors import InputError, unknown_name
from lcjax.models.equations import Equations, Parameters
from lcjax.models.parameters import Shape
from lcjax.models.trees import ParameterTree, StateTree, key_of

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


def _takes_two(function: Any) -> bool:
    """Whether this is a module that is called with the time and the state alone."""
    if not isinstance(function, eqx.Module):
        return False
    try:
        inspect.signature(function).bind(0, 0, 0)  # type: ignore[arg-type]
    except (TypeError, ValueError) as error:
        return isinstance(error, TypeError)
    return False


@dataclasses.dataclass(frozen=True)
class Arguments:
    """How to hand a user's functions what they were written for.

    Attributes:
        module: the field, if it is an Equinox module.
        parameters: what was given under that name.
        state: the structure of the state, if it is not a vector.
        hidden: parameters that lcjax added. A function sees them only if it asks for one, so
            that `g(**parameters)` works.
        shapes: the name and the shape of each parameter, the hidden ones included.
    """

    module: ParameterTree | None
    parameters: ParameterTree | None
    state: StateTree | None = None
    hidden: tuple[str, ...] = ()
    shapes: tuple[tuple[str, Shape], ...] = ()

    def for_values(self, values: Parameters) -> "Arguments":
        shapes = tuple((name, jnp.shape(value)) for name, value in values.items())
        return dataclasses.replace(self, shapes=shapes)

    @classmethod
    def of(cls, field: Any, given: PyTree, prefix: str = "") -> tuple["Arguments", dict[str, Any]]:
        """These, and the value of each parameter by name."""
        module = parameters = None
        own: dict[str, Any] = {}
        values: dict[str, Any] = {}
        if isinstance(field, eqx.Module):
            module, own = ParameterTree.of(field, prefix, fixed_integers=given is not None)
        if given is not None:
            parameters, values = ParameterTree.of(given, prefix)
        # A name in `parameters` that the module has too leaves the module's own value fixed.
        if own.keys() & values.keys():
            module, own = None, {}
        return cls(module, parameters), own | values


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """A function whose last argument is the parameters, as it was when the model was built.

    Two wrappers are equal if they are of one function, and it computed the same both times.

    Attributes:
        function: None if it is the module of the `arguments`.
        key: the function if it is hashable, and otherwise its identity. It stands for what a
            trace does not show, such as a derivative rule.
        is_field: whether it returns rates.
        is_state: whether it returns those or a state.
    """

    function: Callable[..., Any] | None = dataclasses.field(compare=False)
    key: Hashable
    signature: str
    arguments: Arguments
    is_field: bool
    is_state: bool
    snapshot: Snapshot = dataclasses.field(init=False)
    #: The shapes of the arguments that come before the parameters.
    leading: dataclasses.InitVar[tuple[Shape, ...]]

    @classmethod
    def of(
        cls,
        function: Any,
        signature: str,
        *leading: Shape,
        arguments: Arguments,
        rates: bool = False,
        is_state: bool = False,
    ) -> "UserFunction":
        if not callable(function):
            raise InputError(f"Expected a function {signature}, not {function!r}.")
        function = None if rates and arguments.module else function
        return cls(
            function, key_of(function), signature, arguments, rates, rates or is_state, leading
        )

    def __post_init__(self, leading: tuple[Shape, ...]) -> None:
        object.__setattr__(self, "snapshot", self._traced(leading))

    def __call__(self, *arguments: Any) -> Array:
        *first, parameters = arguments
        named = zip(self.arguments.shapes, self.snapshot.reads[len(first) :], strict=True)
        return self.snapshot(
            *first, *(parameters[name] if read else 0 for (name, _), read in named)
        )

    def _result(self, first: list[Any], parameters: Parameters) -> Any:
        given, hidden = self.arguments.parameters, self.arguments.hidden
        module: Any = self.arguments.module and self.arguments.module.filled(parameters)
        function = module if self.function is None else self.function
        if given is not None:
            own = given.filled(parameters)
        else:
            own = {} if self.is_field or module is None else module
        if self.is_field and _takes_two(function):
            return function(*first)
        try:
            return function(*first, own)
        except KeyError as error:
            if not error.args or error.args[0] not in hidden:
                raise
            return function(*first, own | {name: parameters[name] for name in hidden})

    def call_afresh(self, *arguments: Any) -> Array:
        """Run the function itself, and check what it returns."""
        *first, parameters = arguments
        if (state := self.arguments.state) and first:
            first[-1] = state.tree(first[-1])
        result = self._result(first, parameters)
        if result is None:
            raise InputError(f"{self.signature} returned None. End it with a return statement.")
        if self.is_state and state:
            result = state.vector(result, f"What {self.signature} returns")
        elif self.is_state and isinstance(result, Mapping | eqx.Module):
            raise InputError(
                f"{self.signature} returns a {type(result).__name__}, but the state is a vector. "
                "Return values with the structure of the state."
            )
        result = jnp.asarray(result)
        if jnp.iscomplexobj(result):
            raise InputError(
                f"{self.signature} is complex. Split it into real and imaginary parts."
            )
        return jnp.asarray(result, dtype=float)

    def _traced(self, leading: tuple[Shape, ...]) -> Snapshot:
        """The trace, or an `InputError` that says why there is none."""
        shapes = dict(self.arguments.shapes)

        def flat(*values: Any) -> Array:
            parameters = dict(zip(shapes, values[len(leading) :], strict=True))
            return self.call_afresh(*values[: len(leading)], parameters)

        try:
            return Snapshot.of(flat, *leading, *shapes.values())
        except InputError:
            raise
        except _UNTRACEABLE as error:
            raise self._untraceable() from error
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
            if isinstance(error.__cause__, _UNTRACEABLE):
                raise self._untraceable() from error
            if isinstance(error, KeyError) and error.args and isinstance(error.args[0], str):
                raise unknown_name("parameter", error.args[0], shapes) from error
            reason = str(error).partition("\n")[0].rstrip(".")
            raise InputError(
                f"{self.signature} failed with {type(error).__name__}: {reason}. It must take "
                "these arguments, with the parameters as they were given, and return numbers."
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


def _reads_past_end(function: UserFunction, size: int) -> bool:
    """JAX reads the last entry for an index past the end, so try a NumPy state, which refuses."""
    parameters = {name: np.ones(shape) for name, shape in function.arguments.shapes}
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda t, p: function.call_afresh(t, np.ones(size), p), 0.0, parameters)
    except Exception as error:  # A field need not work on NumPy arrays at all.
        return isinstance(error, IndexError) and "out of bounds" in str(error)
    return False


def check_reads(function: UserFunction, what: str, size: int) -> None:
    """Refuse a function of the time and the state that reads what it cannot have."""
    if any(isinstance(each, jax.core.Tracer) for each in function.snapshot.closed.consts):
        raise InputError(
            f"{what} uses a traced value from the function around it. Pass that value in "
            "`parameters`."
        )
    if _reads_past_end(function, size):
        raise InputError(f"{what} reads past the end of y, which has {size} values. Lengthen y0.")


def check_functions(equations: Equations) -> bool:
    """Check that the user's functions give the right shapes, and say whether f reads `t`."""
    assert isinstance(equations.field, Field)
    size, snapshot = len(equations.state_names), equations.field.function.snapshot
    if (shape := snapshot.shape) != (size,) and not size == 1 == np.prod(shape):
        raise InputError(
            f"f returns shape {shape}, but y0 has shape ({size},). Return one rate for each state."
        )
    check_reads(equations.field.function, "f", size)
    observed = equations.variable
    if isinstance(observed, Observed) and np.prod(observed.function.snapshot.shape) != 1:
        raise InputError("observe(t, y, parameters) must return one number, not an array.")
    return snapshot.reads[0]
