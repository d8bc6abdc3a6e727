"""Whether the resets of a solution are those that its triggers call for, and are well apart.

Collocation keeps the resets that it was given. A new one, or one that should no longer fire, would
leave its equations solved and its cycle wrong.
"""

import numpy as np

from lcjax.arrays import prepended, running_max, xp
from lcjax.control import first_that_holds
from lcjax.custom_types import AnyArray, Flag, Result
from lcjax.flow import field
from lcjax.flow.integrator import gap_clocks
from lcjax.periodic.problem import AbstractProblem, Point, Profile
from lcjax.results import RESULTS

# A trigger within this many tolerances of zero touches it, and resets coincide if that near for
# their mean interval.
_TOUCHING = 10.0
# Set times are exact to this share of the period.
_ROUNDING = 1e-12
# A run shorter than this share of the period shows no curvature.
_BRIEF = 1e-6
_GRID = np.linspace(0, 1, 21)


def _coincide(
    problem: AbstractProblem, starts: AnyArray, period: AnyArray, fired: AnyArray
) -> Flag:
    """Whether two resets in a row fire at the same time."""
    rows = running_max(xp.where(fired >= 0, xp.arange(len(fired)), -1))
    is_first = prepended(True, rows[:-1] < 0)
    latest = xp.where(is_first, rows[-1], xp.roll(rows, 1))
    timed = xp.minimum(fired, fired[latest]) >= problem.equations.triggered
    least = (
        xp.where(timed, _ROUNDING, _TOUCHING * problem.rtol / (fired >= 0).sum().clip(1)) * period
    )
    # One that is set for the end of the period comes before one that is set for its start.
    in_order = timed & is_first
    return ((fired >= 0) & ~in_order & (starts - starts[latest] + is_first * period <= least)).any()


def _triggers(problem: AbstractProblem, point: Point, profile: Profile) -> AnyArray:
    """Each trigger on the `_GRID` of each run of the profile."""
    equations, theta, knots = problem.equations, point.homotopy.theta, problem.knots
    degree = len(knots) - 1
    first, last = gap_clocks(equations, theta, profile.times[::degree])[..., None]
    rows = degree * np.arange(len(first))[:, None] + np.arange(degree + 1)
    clocks, states = first + (last - first) * knots, profile.states[rows.ravel()]
    values = field.triggers(equations, theta, clocks.ravel(), states.T).reshape(-1, *rows.shape)
    onto_grid = np.vander(_GRID, degree + 1) @ np.linalg.inv(np.vander(knots))
    return values[..., :1] + (values - values[..., :1]) @ onto_grid.T


def _touches(values: AnyArray, band: AnyArray) -> AnyArray:
    """For each trigger and run, whether it is near zero on a parabola whose top is there too."""
    middle = xp.argmax(values, axis=-1, keepdims=True).clip(1, len(_GRID) - 2)
    left, centre, right = (xp.take_along_axis(values, middle + k, -1)[..., 0] for k in (-1, 0, 1))
    slope, curvature = (right - left) / 2, left - 2 * centre + right
    top = centre - slope**2 / (2 * xp.where(curvature < 0, curvature, -1.0))
    return (curvature < 0) & (xp.abs(top) < band) & (values.max(axis=-1) > -band)


def reset_fault(problem: AbstractProblem, point: Point, profile: Profile) -> Result:
    """`grazing` or `simultaneous_resets`; `not_converged` for the wrong resets; or `successful`."""
    equations, times = problem.equations, profile.times[:: len(problem.knots) - 1]
    if equations.resets is None or not problem.periodic:
        return RESULTS.successful
    fired = problem.fired(point.x, point.mesh, point.homotopy.theta)
    together, grazes, wrong = _coincide(problem, times[:-1], times[-1], fired), np.False_, np.False_
    if equations.triggered:
        values, lengths = _triggers(problem, point, profile), xp.diff(times)
        band = _TOUCHING * problem.rtol * xp.abs(values.min(axis=(1, 2)))[:, None]
        grazes = (_touches(values, band) & (lengths > _BRIEF * times[-1])).any()
    # Shooting finds its resets as it goes.
    if equations.triggered and problem.has_mesh:
        values = xp.where(xp.abs(values) < band[..., None] / _TOUCHING, 0.0, values)
        flowing = (lengths > _ROUNDING * times[-1])[:, None]
        below, reached = (values[..., :-1] < 0) & flowing, values[..., 1:]
        firings = (fired == np.arange(equations.triggered)[:, None]).sum(axis=1)
        wrong = (below & (reached > 0)).any()
        wrong |= ((below & (reached == 0)).sum(axis=(1, 2)) != firings).any()
        # What is left is a jump, in a reset or between two pieces of the forcing.
        before, after = values[..., -1], xp.roll(values[..., 0], -1, axis=1)
        together |= ((before < 0) & (after > band)).any()
        together |= ((values[..., 0] < 0) & (before > band) & (fired >= 0)).any()
    return first_that_holds(
        (wrong & ~grazes, RESULTS.not_converged),
        (together, RESULTS.simultaneous_resets),
        (grazes, RESULTS.grazing),
        otherwise=RESULTS.successful,
    )


def has_skipped_reset(problem: AbstractProblem, guess: Point, solution: Point) -> Flag:
    """Whether a solution lies wholly beyond a threshold that its guess started below.

    That solves the equations, but no motion leads there without a reset.
    """
    equations, theta = problem.equations, solution.homotopy.theta
    first = field.triggers(
        equations, guess.homotopy.theta, xp.zeros(1), problem.start(guess.x)[:, None]
    )
    times, _, states = problem.profile(solution.x, solution.mesh, theta)
    clocks = field.clock_of(equations, theta, times) * equations.paced
    return (
        ((first <= 0) & (field.triggers(equations, theta, clocks, states.T) > 0)).all(axis=1).any()
    )
