"""The way from a branch point onto the branch that crosses there.

Newton's method is held to a plane that lies a little way along the neutral mode, and that the known
branch does not meet (Keller, Lectures on Numerical Methods in Bifurcation Problems, 1987).
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from lcjax.cycles.branching.starts import Orbit, guessed
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.guesses import recording_of
from lcjax.cycles.methods import Method
from lcjax.flow import field
from lcjax.models.model import Model, theta_of
from lcjax.periodic.problem import AbstractProblem, Point

# How far off the known branch to try, as shares of the states' sizes and the parameter's range.
_DISTANCES = 0.01, 0.03, 0.002
# The Jacobian is taken this share of the range away, where it is nearly but not quite singular.
_BESIDE = 1e-7
# A known branch with less than this of the mode across it is an arm, whose tip the point is.
_ALONG_MODE = 0.3
_ITERATIONS, _CONVERGED = 12, 1e-7
# A solution this many times as far from the point as was asked for is on some other branch.
_ASTRAY = 20.0


def _linearised(problem: AbstractProblem, point: Point, theta: np.ndarray) -> Point:
    point = point._replace(homotopy=problem.target(theta))
    return point._replace(linearisation=problem.linearise(point))


def _neutral_mode(problem: AbstractProblem, point: Point, scale: np.ndarray) -> np.ndarray:
    """By inverse iteration. It moves no state by more than its size."""
    seed = np.random.default_rng(0).normal(size=len(scale)) * scale
    for _ in range(2):
        right = np.append(seed, np.zeros(problem.conserved.count))
        if problem.periodic:
            right = problem.slope(
                point, problem.target(0 * point.homotopy.theta)._replace(gap=seed)
            )
        mode = problem.solve(point, right)
        mode /= np.abs(problem.profile(mode, point.mesh, point.homotopy.theta).states / scale).max()
        seed = problem.start(mode)
    return mode


def _across(direction: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The part of a unit vector in this `direction` that is perpendicular to the `others`."""
    unit = direction / np.linalg.norm(direction)
    return unit - others.T @ np.linalg.lstsq(others.T, unit)[0]


def crossing_solutions(
    at: Callable[[float], Model],
    method: Method,
    origin: tuple[float, float],
    orbit: Orbit | tuple[np.ndarray, float],
    chord: np.ndarray,
    side: int,
) -> Iterator[tuple[float, Cycle, np.ndarray]]:
    """Solutions on the other branch, each with its parameter and a tangent to hold it by.

    Args:
        at: gives the model at a value of the parameter.
        method: that of the new branch.
        origin: the parameter at the branch point, and its range.
        orbit: the solution there, or its state at time zero and its period.
        chord: a change of that state, and then of the parameter, along the known branch.
        side: 1 or -1, for the two ways along the other.
    """
    value, span = origin
    model = at(value)
    if isinstance(orbit, Orbit):
        cycle, _ = guessed(model, method, orbit)
    else:
        recording = recording_of(model, method, np.array([0.0, orbit[1]]), orbit[0][None])[1]
        if not recording.valid:
            return
        cycle, _ = guessed(model, method, recording)
    problem, base, *_ = carried = cycle._carried
    problem, theta = problem.following(model), theta_of(model.values)
    along = (theta_of(at(value + _BESIDE * span).values) - theta) / _BESIDE
    y0, scale = problem.start(base.x), base.linearisation.scale
    # A state that is zero here need not be on the other branch.
    sizes = np.where(scale > 100 * problem.atol / problem.rtol, scale, max(scale.max(), 1.0))
    mode = _neutral_mode(problem, _linearised(problem, base, theta + _BESIDE * along), sizes)

    def place(x: np.ndarray, position: float) -> np.ndarray:
        return np.append(problem.start(x) / sizes, position)

    known = [chord / np.append(sizes, span)]
    if problem.has_phase:
        rate = field.rates(problem.equations, theta, np.zeros(1), y0[:, None])[:, 0]
        known.append(np.append(rate / sizes, 0.0))
    others = np.array([each / np.linalg.norm(each) for each in known])
    normal, lead = _across(place(mode, 0.0), others), (mode, 0.0)
    if np.linalg.norm(normal) < _ALONG_MODE * np.linalg.norm(_across(place(mode, 0.0), others[1:])):
        normal, lead = _across(place(0 * mode, 1.0), others), (0 * mode, 1.0)
    for distance in side * np.array(_DISTANCES):
        point, position = base._replace(x=base.x + distance * lead[0]), distance * lead[1]
        for _ in range(_ITERATIONS):
            point = _linearised(problem, point, theta + position * along)
            change = problem.newton_step(point)
            slope = -problem.solve(point, problem.slope(point, problem.target(along)))
            shift = -(normal @ place(change, 0.0)) / (normal @ place(slope, 1.0))
            change += shift * slope
            point, position = point._replace(x=point.x + change), position + shift
            size = max(
                np.abs(change * point.linearisation.weights).max() * problem.rtol, abs(shift)
            )
            if not size > _CONVERGED:
                break
        moved = np.linalg.norm(place(point.x - base.x, position))
        if not (size <= _CONVERGED and moved < _ASTRAY * abs(distance)):
            continue
        there = value + float(position) * span
        point = point._replace(linearisation=point.linearisation._replace(scale=sizes))
        solved = dataclasses.replace(cycle, model=at(there), _carried=carried._replace(point=point))
        tangent = np.append(problem.feature_slope(point, sizes, slope), 1.0)
        tangent *= np.sign(distance * normal @ place(slope, 1.0))
        yield there, solved, tangent / np.linalg.norm(tangent)
