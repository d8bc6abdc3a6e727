"""The structure of a field that is a sum, each part of which keeps its own."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.custom_types import Real
from lcjax.models.equations import Theta
from lcjax.models.structure.base import AbstractStructure, Tangents


class SummedStructure(AbstractStructure):
    """A file's equations stay symbolic, while a term that is added to them is traced."""

    plain = False

    def __init__(self, *parts: AbstractStructure) -> None:
        self._parts = parts
        self.coupling = np.any([part.coupling for part in parts], axis=0)
        self.rooted = np.any([part.rooted for part in parts], axis=0)
        self.switches = sum(part.switches for part in parts)
        self.timed = any(part.timed for part in parts)
        self.opaque = any(part.opaque for part in parts)
        self.nested = np.concatenate([part.nested for part in parts])

    def _with_sides(self, sides: Array) -> list[tuple[AbstractStructure, Array]]:
        ends = np.cumsum([part.switches for part in self._parts])
        return list(zip(self._parts, jnp.split(sides, ends[:-1]), strict=True))

    def distances(self, t: Real, y: Array, theta: Theta) -> Array:
        return jnp.concatenate([part.distances(t, y, theta) for part in self._parts])

    def rate(self, t: Real, y: Array, theta: Theta, sides: Array) -> Array:
        first, *others = (part.rate(t, y, theta, own) for part, own in self._with_sides(sides))
        return sum(others, first)

    def tangents(self, times: Array, states: Array, theta: Theta, sides: Array) -> Tangents:
        rates = by_time = jnp.zeros_like(states)
        by_state = jnp.zeros((self.coupling.sum(), len(times)))
        for part, own in self._with_sides(sides):
            tangents = part.tangents(times, states, theta, own)
            rates, by_time = rates + tangents.rates, by_time + tangents.by_time
            by_state = by_state.at[np.flatnonzero(part.coupling[self.coupling])].add(
                tangents.by_state
            )
        return Tangents(rates, by_time, by_state)
