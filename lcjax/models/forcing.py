"""When a user's forcing jumps and repeats, as functions of the parameters."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from lcjax.models.equations import Parameters

PERIOD = "pacing.period"


@dataclasses.dataclass(frozen=True)
class Named:
    """A time that is the value of one parameter."""

    name: str

    def __call__(self, parameters: Parameters) -> Any:
        return parameters[self.name]


@dataclasses.dataclass(frozen=True)
class Times:
    """Several times, each a number or a function of the parameters."""

    entries: tuple[Any, ...]

    def __call__(self, parameters: Parameters) -> Array:
        times = [entry(parameters) if callable(entry) else entry for entry in self.entries]
        return jnp.concatenate([jnp.asarray(time, dtype=float).ravel() for time in times])
