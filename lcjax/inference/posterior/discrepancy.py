"""A Gaussian process over the beat for the model's own error, factorised once for a recording.

Data and model are both reduced to their least-squares fit by straight lines between some knots.
Detail finer than that is noise: a model that is wrong is not to be trusted on it.
"""

import heapq
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from lcjax.custom_types import AnyArray
from lcjax.data.beats.detection import spread

#: Enough for lines to follow an action potential to well within a recording's noise.
KNOTS = 96
#: At most one knot for this many samples, so that the rest can measure the noise.
SAMPLES_A_KNOT = 3
#: The most levels in the staircase whose steps measure how far the signal moves.
LEVELS = 48
#: Correlation lengths, as shares of the way along the beat. The smooth one is about that of the
#: change that a conductance makes in an action potential.
ROUGH_LENGTH, SMOOTH_LENGTH = 0.25, 0.04
#: The smooth part's sd as a share of the signal's range: 1.5 mV for a ventricular cell.
SMOOTH_SHARE = 0.012
#: The speed along the beat of an upstroke that takes about a millisecond in a second. Faster ones
#: are an accident of where samples fall.
FASTEST = 200.0
#: Noise is taken to be at least this share of the range, so that exact data can be factorised.
LEAST_NOISE = 1e-5


class Modes(NamedTuple):
    """Independent combinations of the residuals, each of variance `1 + size**2 * variances`.

    Attributes:
        transform: from residuals to the modes.
        variances: what a rough part of unit size adds to each.
        log_determinant: that of `transform`.
        knots: their times.
        weights: the sd of a rough part of unit size at each knot.
        smooth: the sd of the smooth part.
    """

    transform: AnyArray
    variances: AnyArray
    log_determinant: AnyArray
    knots: AnyArray
    weights: AnyArray
    smooth: AnyArray


class Reduction(NamedTuple):
    """The data and the model's values at the nodes in an orthonormal basis, and what is left."""

    target: np.ndarray
    projection: np.ndarray
    floor: float
    modes: Modes


def reduce_to_knots(
    nodes: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
    sigma: np.ndarray | None,
    smooth: np.ndarray | None,
) -> Reduction:
    """`sigma` and `smooth` are the sds of the noise and of the smooth part, if they are known."""
    order = np.argsort(times, kind="stable")
    distance, height = _distance_along(times[order], values[order])
    count = max(min(KNOTS, times.size // SAMPLES_A_KNOT), 2)
    # Each knot is at a sample, so that the data determine its value whatever gaps they have.
    chosen = np.searchsorted(distance, np.linspace(0, distance[-1], count))
    chosen[-1] = times.size - 1
    knots, first = np.unique(times[order][chosen], return_index=True)
    places = distance[chosen[first]]

    hats = interpolation(knots, times)
    root = np.linalg.cholesky((hats.T @ hats).toarray())
    target = np.linalg.solve(root, hats.T @ values)
    projection = np.linalg.solve(root, (hats.T @ interpolation(nodes, times)).toarray())
    floor = float(np.sum((values - hats @ np.linalg.solve(root.T, target)) ** 2))

    # A small error in timing is a large one in value where the signal is steep.
    speeds = np.minimum(np.diff(places) / np.diff(knots) * np.ptp(knots), FASTEST)
    weights = np.sqrt(np.maximum(np.append(speeds[0], speeds), np.append(speeds, speeds[-1])))
    weights /= np.sqrt(np.mean((hats @ weights) ** 2))
    gaps = np.abs(places[:, None] - places)
    rough = np.outer(weights, weights) * np.exp(-gaps / ROUGH_LENGTH)
    smooth = np.asarray(SMOOTH_SHARE * height if smooth is None else smooth)
    steady = root.T @ (smooth**2 * np.exp(-0.5 * (gaps / SMOOTH_LENGTH) ** 2)) @ root
    # The noise at the knots is fixed at its estimate, so one factorisation serves every position.
    noise = math.sqrt(floor / max(times.size - knots.size, 1)) if sigma is None else float(sigma)
    steady += max(noise, LEAST_NOISE * height) ** 2 * np.eye(knots.size)
    variances, axes = eigh(root.T @ rough @ root, steady)
    log_determinant = np.asarray(np.linalg.slogdet(axes)[1])
    modes = Modes(axes.T.copy(), np.maximum(variances, 0), log_determinant, knots, weights, smooth)
    return Reduction(target, projection, floor, modes)


def interpolation(knots: np.ndarray, times: np.ndarray) -> Any:
    """The sparse matrix that takes values at `knots` to straight lines through them at `times`."""
    left = np.clip(np.searchsorted(knots, times, side="right") - 1, 0, knots.size - 2)
    share = (times - knots[left]) / np.diff(knots)[left]
    where = np.tile(np.arange(times.size), 2), np.append(left, left + 1)
    return csr_array((np.append(1 - share, share), where), shape=(times.size, knots.size))


def _distance_along(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Each ordered sample's share of the way along the beat, and the signal's range.

    Half of the way is time and half is change in value, so an upstroke is as long as a plateau.
    """
    elapsed = (times - times[0]) / np.ptp(times)
    edges = _staircase(values)
    if edges.size < 3:
        return elapsed, float(np.ptp(values)) or 1.0
    widths = np.diff(edges)
    levels = np.add.reduceat(values, edges[:-1]) / widths
    climbed = np.append(0, np.abs(np.diff(levels)).cumsum())
    # Each step is spread over half of the narrower level beside it.
    middles, reach = edges[1:-1] - 0.5, np.minimum(widths[1:], widths[:-1]) / 2
    ramps = np.column_stack([middles - reach, middles + reach]).ravel()
    moved = np.interp(np.arange(times.size), ramps, np.repeat(climbed, 2)[1:-1])
    return (elapsed + moved / climbed[-1]) / 2, float(np.ptp(levels))


def _staircase(values: np.ndarray) -> np.ndarray:
    """The edges of constant levels that fit `values` but not their noise: binary segmentation."""
    sums = np.append(0, np.cumsum(values - values.mean()))
    # Schwarz's criterion, with a margin for having chosen the best of all cuts.
    least_gain = 3 * math.log(values.size) * spread(np.diff(values)) ** 2 / 2

    def best_cut(start: int, end: int) -> tuple[float, int, int, int]:
        cuts = np.arange(start + 1, end)
        if not cuts.size:
            return 0.0, start, start, end
        before, after = cuts - start, end - cuts
        step = (sums[cuts] - sums[start]) / before - (sums[end] - sums[cuts]) / after
        gains = before * after / (end - start) * step**2
        return -gains.max(), int(cuts[gains.argmax()]), start, end

    edges, queue = [0, values.size], [best_cut(0, values.size)]
    while len(edges) < LEVELS and -queue[0][0] > least_gain:
        _, cut, start, end = heapq.heappop(queue)
        edges.append(cut)
        heapq.heappush(queue, best_cut(start, cut))
        heapq.heappush(queue, best_cut(cut, end))
    return np.sort(edges)
