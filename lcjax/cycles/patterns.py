"""Recognising the pattern of a run of beats while its slow states still drift."""

import numpy as np
from jaxtyping import Float

from lcjax.flow.simulation import MAX_RETURNS

# A pattern leaves less than this share of the unevenness from beat to beat.
_CONTRAST = 0.2
# A shorter pattern is preferred unless a longer one is better by this factor.
_BETTER = 3.0
# Unevenness below this share of a state's size is the error of a loose simulation.
_NOISE = 2e-4
# A run that keeps this share of its unevenness is not closing in on its pattern.
_NO_NEARER = 0.7


def _unevenness(states: np.ndarray, beats: int) -> float:
    """How far the latest changes over so many beats differ from their mean, which is the drift."""
    changes = (states[beats:] - states[:-beats])[-max(beats + 1, len(states) // 2) :]
    return float(np.abs(changes - changes.mean(axis=0)).max())


def is_no_nearer(states: np.ndarray, earlier: np.ndarray, beats: int) -> bool:
    """Whether a run repeats after so many beats only roughly, and no better than an `earlier` one.

    A rhythm that turns by an irrational share of a circle comes near to many patterns.
    """
    return _unevenness(states, beats) > max(_NO_NEARER * _unevenness(earlier, beats), _NOISE)


def pattern_of(states: Float[np.ndarray, "beats n"]) -> int | None:
    """The beats after which the rhythm repeats, or None if it does not.

    Args:
        states: at the start of each of five beats or more, oldest first, divided by their sizes.
    """
    lengths = range(1, min(MAX_RETURNS, (len(states) - 1) // 2) + 1)
    uneven = np.array([_unevenness(states, beats) for beats in lengths])
    bends = np.diff(states, 2, axis=0)[-max(len(states) // 2, 3) :]
    liveliest = bends[:, np.ptp(bends, axis=0).argmax()]
    if uneven[0] < _NOISE or (np.diff(liveliest > 0).sum() <= 1 and uneven.argmin() == 0):
        return 1
    if uneven.min() > _CONTRAST * uneven[0]:
        return None
    return 1 + int(np.argmax(uneven < min(_BETTER * uneven.min() + _NOISE, _CONTRAST * uneven[0])))
