"""What the solvers know about a vector field: which states it couples, and where it switches."""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lcjax.custom_types import Real
from lcjax.models.equations import Theta

#: For each comparison, the sign of `left - right` that makes it true.
COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
#: A step from zero undershoots it however short it is, and a root of that is NaN. So a solver reads
#: a `rooted` state as zero down to this, which is far below any absolute tolerance.
UNDERSHOOT = -1e-20


class Tangents(NamedTuple):
    """The field at many points, with its derivatives by time and by the state."""

    rates: Float[Array, "n points"]
    by_time: Float[Array, "n points"]
    by_state: Float[Array, "entries points"]  # in the order of `np.nonzero(coupling)`


class AbstractStructure(abc.ABC):
    """Facts about a vector field that hold for all parameter values.

    A switch is a threshold on the state, such as V < -40, at which the field may jump. `sides`
    has the field act as if the state were above (+1), below (-1) or on its true side (0) of each.

    Attributes:
        coupling: entry (i, j) is false only if rate i never depends on state j.
        switches: how many distinct switches there are.
        timed: whether any of them moves with time.
        nested: for each, whether its distance can itself jump, at an earlier switch or in time.
        rooted: for each state, whether a root or a power that may be fractional reads it.
        plain: whether the field is plain arithmetic, fit for `single_kernel`.
        opaque: whether it may jump where no switch can be read.
    """

    coupling: Bool[np.ndarray, "n n"]
    switches: int
    timed: bool
    nested: Bool[np.ndarray, " switches"]
    rooted: Bool[np.ndarray, " n"]
    plain: bool
    opaque: bool = False

    @abc.abstractmethod
    def distances(self, t: Real, y: Array, theta: Theta) -> Float[Array, " switches"]:
        """How far the state is above each switch."""

    @abc.abstractmethod
    def rate(self, t: Real, y: Array, theta: Theta, sides: Int[Array, " switches"]) -> Array:
        """The field."""

    def kernel_rate(self, t: Real, y: Array, theta: Theta, sides: Array) -> Array:
        """`rate`, for a caller that is not itself one CPU kernel."""
        return self.rate(t, y, theta, sides)

    @abc.abstractmethod
    def tangents(self, times: Array, states: Array, theta: Theta, sides: Array) -> Tangents:
        """The field and its sparse Jacobian. The points lie along the last axis of each array."""
