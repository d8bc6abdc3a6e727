"""What the pattern of a Jacobian allows: an order of elimination, and columns formed together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int


class Pivot(NamedTuple):
    """One step of Gaussian elimination, with the entries that it meets, fill included."""

    state: int
    below: list[int]  # later rows with an entry in its column
    beside: list[int]  # later columns with an entry in its row


def elimination_order(pattern: Bool[np.ndarray, "n n"]) -> list[Pivot]:
    """Diagonal pivots, each with the fewest products to form (Markowitz, 1957).

    In a cell model that takes the gates first and the voltage last, with almost no fill.
    """
    left = pattern & ~np.eye(len(pattern), dtype=bool)
    done = np.zeros(len(pattern), bool)
    pivots = []
    for _ in range(len(pattern)):
        state = int(np.argmin(np.where(done, np.inf, left.sum(axis=0) * left.sum(axis=1))))
        below, beside = np.flatnonzero(left[:, state]), np.flatnonzero(left[state])
        pivots.append(Pivot(state, below.tolist(), beside.tolist()))
        left[np.ix_(below, beside)] = True
        left[below, below] = left[state] = left[:, state] = False
        done[state] = True
    return pivots


def column_colours(pattern: Bool[np.ndarray, "n n"]) -> Int[np.ndarray, " n"]:
    """A colour for each column, such that one directional derivative gives all of a colour.

    See Curtis, Powell and Reid, On the estimation of sparse Jacobian matrices (1974).
    """
    taken = np.zeros_like(pattern)
    colours = np.zeros(len(pattern), int)
    for index, column in enumerate(pattern.T):
        colours[index] = np.argmin(taken[:, column].any(axis=1))
        taken[colours[index]] |= column
    return colours
