"""A parameter that a branch or a locus varies, and its bounds."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array

from lcjax.errors import InputError
from lcjax.models.model import Model
from lcjax.models.parameters import theta_of, value_of


@dataclasses.dataclass(frozen=True)
class Axis:
    """A parameter, an entry of an array, or a factor on a whole array."""

    model: Model
    name: str

    @property
    def own(self) -> Array:
        return value_of(self.model.parameters, self.name)

    @property
    def value(self) -> float:
        return 1.0 if self.own.ndim else float(self.own)

    def at(self, value: float) -> Model:
        own = value * self.own if self.own.ndim else value
        model = self.model.with_parameters({self.name: own})
        if model.equations != self.model.equations:
            raise InputError(
                f"At {self.name} = {value:g} the file's equations are forced in another way than "
                f"at {self.value:g}, so no branch joins the two. Narrow the bounds."
            )
        return model

    def across(self, bounds: tuple[float, float]) -> np.ndarray:
        """The change in the vector of all parameters, from one bound to the other."""
        first, last = (theta_of(self.at(bound).values) for bound in bounds)
        return last - first

    def checked(self, bounds: Any, value: float, slack: float = 0.0) -> tuple[float, float]:
        """`bounds`, which must hold `value`, or miss it by no more than a `slack` of their span."""
        try:
            low, high = map(float, bounds)
        except (TypeError, ValueError):
            raise InputError(
                f"`bounds` must be two numbers, lowest first, not {bounds!r}."
            ) from None
        if not low < high:
            raise InputError(
                f"The bounds ({low:g}, {high:g}) are reversed or empty. Give the lower one first."
            )
        room = slack and slack * (high - low)
        if not low - room <= value <= high + room:
            raise InputError(
                f"The bounds ({low:g}, {high:g}) leave out the start, {self.name} = {value:g}. "
                f"Widen them, or set {self.name} inside them."
            )
        return low, high
