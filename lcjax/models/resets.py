"""Resets: jumps of the state, when a trigger rises through zero or at set times."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lcjax.custom_types import AnyArray, Integer, Real
from lcjax.errors import InputError
from lcjax.models.expressions.program import Program


@dataclasses.dataclass(frozen=True)
class Reset:
    """A jump of the state, for the `resets` of `lcjax.ode`. Give either `when` or `at`.

    Args:
        map: `map(t, y, parameters)`, the whole new state, in the structure of `y`.
        when: `when(t, y, parameters)`, one number. The reset fires as that rises through zero.
        at: a time, or several, in each period of a forced model, in the model's unit. Each is a
            number, a parameter's name or a function of the parameters.

    Example:
        >>> spike = lcjax.Reset(lambda t, y, p: y.at[0].set(-65.0), when=lambda t, y, p: y[0] - 30)
        >>> dose = lcjax.Reset(lambda t, y, p: y + p["dose"], at=8.0)
    """

    map: Callable[..., Any]
    when: Callable[..., Any] | None = None
    at: Any = None

    def __post_init__(self) -> None:
        if (self.when is None) == (self.at is None):
            raise InputError(
                "A reset needs either `when`, a function that rises through zero, or `at`, a time "
                "in the period. For both, make two resets."
            )
        for name, function in (("map", self.map), ("when", self.when or self.map)):
            if not callable(function):
                raise InputError(
                    f"A reset's `{name}` must be a function of (t, y, parameters), not "
                    f"{function!r}."
                )


class AbstractResets(abc.ABC):
    """A model's resets, numbered with those that have a trigger first.

    Their last argument is the parameters, in the form that the model's field takes.

    Attributes:
        names: what to call each in messages.
        triggered: how many have a trigger.
        timed: for each of the `times`, the number of its reset.
    """

    names: tuple[str, ...]
    triggered: int
    timed: tuple[int, ...]

    @abc.abstractmethod
    def triggers(self, t: Real, y: AnyArray, parameters: Any) -> Float[Array, " triggered"]:
        """The functions that rise through zero."""

    @abc.abstractmethod
    def mapped(self, which: Integer, t: Real, y: AnyArray, parameters: Any) -> Float[Array, " n"]:
        """The state after the reset with this number."""

    @abc.abstractmethod
    def times(self, parameters: Any) -> Float[Array, " timed"]:
        """When the resets without a trigger fire."""


@dataclasses.dataclass(frozen=True)
class PythonResets(AbstractResets):
    """Resets whose functions are a user's."""

    names: tuple[str, ...]
    timed: tuple[int, ...]
    maps: tuple[Any, ...]
    whens: tuple[Any, ...]
    at: Any

    @property
    def triggered(self) -> int:  # type: ignore[override]
        return len(self.whens)

    def triggers(self, t: Real, y: AnyArray, parameters: Any) -> Array:
        return jnp.array([when(t, y, parameters).reshape(()) for when in self.whens], float)

    def mapped(self, which: Integer, t: Real, y: AnyArray, parameters: Any) -> Array:
        def by(function: Any, t: Real, y: AnyArray, parameters: Any) -> Array:
            return function(t, y, parameters).reshape(y.shape)

        cases = [functools.partial(by, function) for function in self.maps]
        return jax.lax.switch(which, cases, t, y, dict(parameters))

    def times(self, parameters: Any) -> Array:
        return self.at(parameters)


@dataclasses.dataclass(frozen=True)
class FileResets(AbstractResets):
    """Resets whose functions are nodes of a file's program. Its key stands for them.

    Attributes:
        assignments: for each reset, pairs of a state's index and the node of its new value.
    """

    names: tuple[str, ...]
    timed: tuple[int, ...]
    program: Program
    assignments: tuple[tuple[tuple[int, int], ...], ...] = dataclasses.field(compare=False)
    whens: tuple[int, ...] = dataclasses.field(compare=False)
    at: tuple[int, ...] = dataclasses.field(compare=False)

    @property
    def triggered(self) -> int:  # type: ignore[override]
        return len(self.whens)

    def triggers(self, t: Real, y: AnyArray, parameters: Any) -> Array:
        return self.program.evaluate(self.whens, t, y, parameters) if self.whens else jnp.zeros(0)

    def mapped(self, which: Integer, t: Real, y: AnyArray, parameters: Any) -> Array:
        rows = [(k, *pair) for k, pairs in enumerate(self.assignments) for pair in pairs]
        resets, states, nodes = np.array(rows).T
        values = self.program.evaluate(tuple(nodes.tolist()), t, y, parameters)
        assigned = (resets == which) & (states == np.arange(len(y))[:, None])
        return jnp.where(assigned.any(axis=1), jnp.where(assigned, values, 0.0).sum(axis=1), y)

    def times(self, parameters: Any) -> Array:
        return self.program.evaluate(self.at, 0.0, np.zeros(len(self.program.states)), parameters)
