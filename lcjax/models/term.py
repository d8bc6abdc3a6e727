"""A term written in JAX, added to some of a model's rates."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from lcjax.custom_types import AnyArray, Real
from lcjax.errors import InputError, resolve_name
from lcjax.models.equations import Equations, Parameters
from lcjax.models.user_functions import Arguments, UserFunction


@dataclasses.dataclass(frozen=True)
class Term:
    """`function` gets the states that it `reads`, and gives a rate for each state in `to`."""

    function: UserFunction
    reads: tuple[int, ...]
    to: tuple[int, ...]

    def __call__(self, t: Real, y: AnyArray, parameters: Parameters) -> Array:
        # Entry by entry, so that a trace shows which states are coupled.
        added = self.function(t, jnp.stack([y[index] for index in self.reads]), parameters).ravel()
        rates = dict(zip(self.to, added, strict=True))
        return jnp.stack([rates.get(index, 0.0) for index in range(len(y))])


def _indices(names: str | Sequence[str], equations: Equations, what: str) -> tuple[int, ...]:
    known = equations.state_names
    names = [names] if isinstance(names, str) else names
    indices = tuple(known.index(resolve_name("state", name, known)) for name in names)
    if not 0 < len(indices) == len(set(indices)):
        raise InputError(f"`{what}` must name at least one state, and none of them twice.")
    return indices


def with_term(
    equations: Equations,
    function: Callable[..., Any],
    to: str | Sequence[str],
    reads: str | Sequence[str] | None,
    parameters: PyTree,
    name: str,
) -> tuple[Equations, dict[str, Any]]:
    """`equations` with this term, and the values of the parameters that it brings."""
    if any(name in (each, each.partition(".")[0]) for each in equations.parameter_names):
        raise InputError(f"The model has parameters called {name!r} already. Give another `name`.")
    arguments, values = Arguments.of(function, parameters, prefix=name)
    read = _indices(equations.state_names if reads is None else reads, equations, "reads")
    signature, arguments = "term(t, y, parameters)", arguments.for_values(values)
    wrapped = UserFunction.of(
        function, signature, (), (len(read),), arguments=arguments, rates=True
    )
    term = Term(wrapped, read, _indices(to, equations, "to"))
    arrays = ((key, jnp.shape(value)) for key, value in values.items() if jnp.ndim(value))
    summed = dataclasses.replace(
        equations,
        parameter_names=(*equations.parameter_names, *values),
        arrays=(*equations.arrays, *arrays),
        terms=(*equations.terms, term),
        conserved=None,
    )
    if (shape := wrapped.snapshot.shape) != (len(term.to),) and (shape or len(term.to) > 1):
        raise InputError(
            f"The term returns shape {shape}, but is added to {len(term.to)} of the states. "
            "Return one rate for each name in `to`."
        )
    if wrapped.snapshot.reads[0]:
        raise InputError(
            "The term depends on t, and its timing would not be followed. Write a forced model "
            "whole, with `lcjax.ode`."
        )
    return summed, values
