"""What the simulation behind a search says of a failure that Newton's method left vague."""

from typing import Any

import numpy as np

from lcjax.arrays import xp
from lcjax.control import finite, select, when
from lcjax.custom_types import AnyArray, Flag, Real
from lcjax.cycles.classification import Classification, classify
from lcjax.cycles.discretisation import Task
from lcjax.cycles.rest import growth_at
from lcjax.flow.simulation import FOREVER, MAX_RETURNS, Simulation
from lcjax.periodic.problem import Point
from lcjax.results import RESULTS, is_result

# A rhythm that still changes by this much per pattern after all attempts is not periodic.
_IRREGULAR = 2e-3
# A state that rises steadily grows by more than this factor in the last quarter of a run.
_GROWN = 1.1


def with_runaways(kind: Classification, run: Simulation) -> Classification:
    """States drift if they still grow when a spontaneous run has used all its time."""
    growing = (run.time >= FOREVER) & (xp.abs(run.y) > _GROWN * xp.abs(run.history.starts[0]))
    drifts = growing.any() & is_result(kind.result, RESULTS.not_converged)
    result, drift = select(drifts, (RESULTS.drifting, 1.0 * growing), (kind.result, kind.drift))
    return kind._replace(result=result, drift=drift)


def with_neutral_rest(
    task: Task, point: Point, kind: Classification, run: Simulation
) -> tuple[Point, Classification]:
    """Newton's method fails on a line of equilibria, though simulation comes to rest on one."""
    problem = task.problem

    def at_rest(_: Any) -> tuple[Point, Classification]:
        x = xp.concatenate([run.y, xp.zeros(problem.conserved.count)])
        there = point._replace(x=x, homotopy=problem.target(task.theta))
        there = finite(there._replace(linearisation=problem.linearise(there)))
        return there, classify(problem, there, run.section, xp.zeros_like(run.y))

    failed = is_result(kind.result, RESULTS.not_converged) & is_result(run.result, RESULTS.at_rest)
    found = when(failed, at_rest, (point, kind))
    return select(is_result(found[1].result, RESULTS.neutral), found, (point, kind))


def is_false_rest(task: Task, point: Point, kind: Classification, run: Simulation) -> Flag:
    """Whether Newton's method shrank a run that still moves onto an equilibrium that repels."""

    def repels(_: Any) -> Flag:
        y, scale = task.problem.start(point.x), point.linearisation.scale
        return growth_at(task.problem.equations, task.theta, y, scale)[0]

    shrunk = is_result(kind.result, RESULTS.at_rest) & is_result(run.result, RESULTS.successful)
    return when(shrunk, repels, np.False_)


def _wanders(run: Simulation, change: Real) -> AnyArray:
    going = is_result(run.result, RESULTS.successful) & (run.time < FOREVER)
    return going & (change > _IRREGULAR) & ~run.is_one_way()


def with_irregularity(kind: Classification, run: Simulation, spent: Flag) -> Classification:
    """If every attempt is `spent`, a run that still wanders is not periodic."""
    vague = is_result(kind.result, RESULTS.unstable, RESULTS.not_converged)
    vague |= is_result(kind.result, RESULTS.drifting) & ~kind.singular
    irregular = when(vague & spent, lambda _: _wanders(run, run.largest_change()), np.False_)
    return kind._replace(result=select(irregular, RESULTS.not_periodic, kind.result))


def out_of_budget(kind: Classification, run: Simulation) -> Classification:
    """A search that was cut short has not settled, unless its last returns show no pattern."""
    irregular = run.known == MAX_RETURNS and _wanders(run, run.change)
    result = RESULTS.not_periodic if irregular else RESULTS.not_settled
    return kind._replace(result=result, multipliers=0 * kind.multipliers)
