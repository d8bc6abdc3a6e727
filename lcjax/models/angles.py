"""States that are angles, and so are the same after a whole turn."""

from collections.abc import Sequence

import numpy as np

from lcjax.arrays import constant, xp
from lcjax.custom_types import AnyArray

TURN = 2 * np.pi


def is_angle(angles: Sequence[int], size: int) -> np.ndarray:
    return np.isin(np.arange(size), angles)


def turns_in(angles: Sequence[int], change: AnyArray) -> AnyArray:
    """The nearest whole number of turns in a change of state; zero where that is no angle."""
    return xp.where(is_angle(angles, change.shape[-1]), xp.round(constant(change) / TURN), 0.0)


def shortest(angles: Sequence[int], change: AnyArray) -> AnyArray:
    """A change of state, with each angle going the short way round."""
    return change - TURN * turns_in(angles, change) if angles else change


def within_a_turn(angles: Sequence[int], y: AnyArray) -> AnyArray:
    """The same state, with each angle less than a turn from zero."""
    if not angles:
        return y
    return y - TURN * xp.where(is_angle(angles, y.shape[-1]), xp.trunc(constant(y) / TURN), 0.0)


def unwrapped(angles: Sequence[int], states: AnyArray) -> AnyArray:
    """Rows of states that are less than half a turn apart, without their jumps of whole turns."""
    if not angles:
        return states
    turns = turns_in(angles, xp.diff(states, axis=0, prepend=states[:1]))
    return states - TURN * xp.cumsum(turns, axis=0)
