"""Wrap a user's vector field as a model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from lcjax.errors import resolve_name
from lcjax.models.equations import Equations
from lcjax.models.forcing import PERIOD, Named, Times
from lcjax.models.model import Model, as_array, as_scalar


@dataclasses.dataclass(frozen=True)
class _Vector:
    function: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return jnp.atleast_1d(jnp.asarray(self.function(*args), dtype=float))


@dataclasses.dataclass(frozen=True)
class _Observed:
    function: Callable[..., Any]

    def __call__(self, name: str, *args: Any) -> Any:
        return self.function(*args)


def ode(
    f: Callable[..., Any],
    y0: Any,
    parameters: Any = None,
    *,
    period: Any = None,
    jumps: Any = None,
    section: Any = None,
    state_names: Any = None,
    observe: Any = None,
    conserved: Any = None,
    stiff: bool | None = None,
    name: str = "ode",
) -> Model:
    """A model with the vector field `f(t, y, parameters)`."""
    state = jnp.atleast_1d(as_array(y0, "y0"))
    names = tuple(state_names or (f"y{i}" for i in range(state.size)))
    values = {key: as_scalar(value, key) for key, value in (parameters or {}).items()}

    def index(which: Any) -> int:
        return names.index(resolve_name("state", which, names)) if isinstance(which, str) else which

    def time(value: Any) -> Any:
        return Named(value) if isinstance(value, str) else value

    if period is not None and not callable(period) and not isinstance(period, str):
        values[PERIOD], period = as_scalar(period, PERIOD), PERIOD
    crossing, level = section if isinstance(section, tuple) else (section, None)
    equations = Equations(
        name=name,
        state_names=names,
        parameter_names=tuple(values),
        field=_Vector(f),
        observed="observed" if callable(observe) else names[index(observe or 0)],
        period=time(period),
        jumps=Times(tuple(map(time, jumps))) if jumps else None,
        section_state=None if crossing is None else index(crossing),
        section_level=level,
        variable_names=("observed",) if callable(observe) else (),
        variable=_Observed(observe) if callable(observe) else None,
        conserved=None if conserved is None else _Vector(conserved),
        stiff=stiff,
    )
    return Model(equations, tuple(values.values()), state)
