"""Levenberg-Marquardt for an objective that has kinks, solver noise, and an edge.

A paced signal has a corner where the stimulus begins and ends, so the likelihood has a kink
wherever a sample meets one, and its maximum often lies on such a ridge. Gradients from both sides
describe the ridge, as in a bundle method. The edge is where the cycle ends or jumps to another.
"""

import collections
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from lcjax.inference.estimating import edge
from lcjax.inference.estimating.objective import SOLVER_NOISE, Objective, Optimum, Trial

#: Lengths of a step in free coordinates, where 0.7 doubles a parameter.
FIRST_RADIUS, MAX_RADIUS, MIN_RADIUS = 0.3, 1.5, 1e-9
#: A search stays about this far from the edge, clear of the neutral cycles on it.
EDGE_RADIUS = 2e-3
#: A step along the edge that leaves the region is turned inwards by these shares of its length.
INWARD_SHARES = (0.03, 0.15)
#: Gradients are of use within this many lengths of the last step.
BUNDLE_REACH = 4.0
#: A kink is placed at least this share of the way to the point beyond it, so steps never vanish.
NEAREST_KINK = 0.1


class _Climb(NamedTuple):
    """`obstacle` is a trial just over the edge, if that is what ended the climb."""

    best: Trial
    converged: bool
    obstacle: Trial | None = None


class _Neighbour(NamedTuple):
    free: np.ndarray
    value: float
    gradient: np.ndarray


def levenberg_marquardt(objective: Objective, start: np.ndarray, budget: int) -> Optimum:
    """Gauss-Newton steps within a trust region, reweighted where the noise is not Gaussian.

    The region is a ball in free coordinates. Scaling it by the curvature, as Marquardt does, would
    let a parameter that hardly matters run off to zero or infinity.
    """
    limit = objective.calls + budget
    first = objective.first(start, slopes=True)
    if first.point is None:
        return Optimum(first, False)
    reached, normal = _climb(objective, first, FIRST_RADIUS, limit), None
    while reached.obstacle is not None:
        before = reached.best
        if objective.calls + edge.probes(objective) >= limit:
            return Optimum(before, False, at_edge=True)
        normal = edge.normal(objective, before, reached.obstacle, normal)
        slid = _climb(objective, before, FIRST_RADIUS, limit, normal)
        if slid.best is before:
            return Optimum(before, objective.calls < limit, at_edge=True)
        reached = _climb(objective, slid.best, edge.PROBE_REACH, limit)
        assert before.point is not None
        # A smaller gain is within the doubt about where the edge lies.
        least = EDGE_RADIUS * abs(objective.derivatives(before.point)[0] @ normal)
        if reached.obstacle is not None and reached.best.value < before.value + least:
            return Optimum(reached.best, True, at_edge=True)
    return Optimum(reached.best, reached.converged)


def _climb(
    objective: Objective, best: Trial, radius: float, limit: int, normal: np.ndarray | None = None
) -> _Climb:
    """Climb to a maximum or to the edge: freely, or in the plane that has this `normal`."""
    size = best.free.size
    axes = np.eye(size) if normal is None else np.linalg.svd(normal[None])[2][1:].T
    neighbours: collections.deque[_Neighbour] = collections.deque(maxlen=size + 1)
    length, least_predicted = 0.0, math.inf
    while objective.calls < limit:
        assert best.point is not None
        gradient, curvature = objective.derivatives(best.point)
        here = _Neighbour(best.free, best.value, gradient)
        heights, slopes = _planes(here, curvature, neighbours, BUNDLE_REACH * length)
        step = axes @ bundle_step(heights, slopes @ axes, axes.T @ curvature @ axes, radius)
        length = float(np.linalg.norm(step))
        predicted = (heights + slopes @ step).min() - 0.5 * step @ curvature @ step
        if predicted < objective.tolerance or radius < MIN_RADIUS:
            return _Climb(best, True)

        trial = objective(best.free + step, slopes=True)
        if normal is not None:
            for turned in (step - share * length * normal for share in INWARD_SHARES):
                if trial.point is None and gradient @ turned > 0:
                    trial = objective(best.free + turned, slopes=True)
            if trial.value <= best.value and length < edge.PROBE_REACH / 3:
                return _Climb(best, True)
        elif length < EDGE_RADIUS:
            trial = objective.confirmed(trial, lambda own: not edge.is_beyond(best, own))  # noqa: B023
            if trial.value < best.value and edge.is_beyond(best, trial):
                return _Climb(best, False, trial)

        gain = trial.value - best.value
        accepted, mispredicted = gain > 0, gain < 0.25 * predicted
        if mispredicted and max(predicted, -gain) < SOLVER_NOISE:
            # Values tell nothing more. Slopes are trusted for as long as they keep closing in.
            if predicted > least_predicted / 2:
                return _Climb(trial if accepted else best, True)
            accepted, least_predicted = True, predicted
        elif mispredicted:
            radius = length / 3
        elif gain > 0.6 * predicted:
            radius = min(max(radius, 2 * length), MAX_RADIUS)
        if accepted:
            neighbours.append(here)
            best = trial
        elif trial.point is not None:
            beyond = objective.derivatives(trial.point)[0]
            neighbours.append(_Neighbour(trial.free, trial.value, beyond))
    return _Climb(best, False)


def _planes(
    here: _Neighbour, curvature: np.ndarray, neighbours: Iterable[_Neighbour], reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Heights here, and slopes, of planes that lie above the objective less its curvature."""
    heights, slopes = [0.0], [here.gradient]
    for other in neighbours:
        offset = other.free - here.free
        slope = other.gradient + curvature @ offset
        bend = (here.gradient - slope) @ offset
        if bend > 0 and np.linalg.norm(offset) <= reach:
            height = other.value - here.value - slope @ offset + 0.5 * offset @ curvature @ offset
            heights.append(max(abs(height), NEAREST_KINK * bend))
            slopes.append(slope)
    return np.array(heights), np.array(slopes)


def bundle_step(
    heights: np.ndarray, slopes: np.ndarray, curvature: np.ndarray, radius: float
) -> np.ndarray:
    """The step within `radius` that most raises min(heights + slopes step), less the curvature."""
    if not slopes[0].any():
        return np.zeros_like(slopes[0])
    bends, axes = np.linalg.eigh(curvature)
    slopes = slopes @ axes

    def damped(log_damping: float) -> np.ndarray:
        inverse = 1 / (np.maximum(bends, 0) + math.exp(log_damping))
        return inverse * (_mixture(heights, (slopes * inverse) @ slopes.T) @ slopes)

    enough = math.log(np.linalg.norm(slopes, axis=1).max() / radius)
    least = enough - 28  # a factor of 1e-12
    for _ in range(12):
        middle = (least + enough) / 2
        fits = np.linalg.norm(damped(middle)) <= radius
        least, enough = (least, middle) if fits else (middle, enough)
    return axes @ damped(enough)


def _mixture(heights: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The weights w, positive and of sum one, with the least `w heights + w products w / 2`."""
    if heights.size == 1:
        return np.ones(1)
    # The sum is held by a penalty far above the cost of the first plane, whose height is zero.
    penalty = 1e4 * products[0, 0]
    matrix = products + penalty
    root = np.linalg.cholesky(matrix + 1e-13 * np.diag(matrix.diagonal()))
    weights = nnls(root.T, np.linalg.solve(root, penalty - heights), maxiter=100 * heights.size)[0]
    return weights / weights.sum()
