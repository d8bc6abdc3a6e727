"""The first stage of delayed acceptance: a cycle that is nearly solved, and not checked."""

import dataclasses

import numpy as np

from lcjax.arrays import constant, xp
from lcjax.control import one_at_a_time, select
from lcjax.custom_types import AnyArray, Flag, Result
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.derivative import timing
from lcjax.cycles.discretisation import Task
from lcjax.cycles.methods import AbstractSimulation
from lcjax.models.model import Model, theta_of
from lcjax.periodic.chord import Stopping, chord
from lcjax.periodic.problem import AbstractProblem, Point
from lcjax.results import RESULTS

# The error that is left, as a share of the distance from the start. A proposal changes the
# log-likelihood by a few units, whatever the data, so that is out by a few thousandths.
_LEFT = 2e-3
# In tolerances, an error that does not matter however short that distance is.
_NEGLIGIBLE = 1e-3


def _iterated(problem: AbstractProblem, point: Point) -> tuple[AnyArray, Flag]:
    def correction(x: AnyArray) -> tuple[AnyArray, Flag]:
        return problem.solve(point, problem.residual(point._replace(x=x))), np.True_

    stopping = Stopping(_NEGLIGIBLE, _LEFT, problem.slowest_contraction, np.False_)
    return chord(correction, point.x, point.linearisation.weights, stopping)[:2]


def quick_cycle(model: Model, start: Cycle) -> tuple[Cycle, Flag]:
    """Chord iterations from `start` with its factors, and whether they converged.

    Neither stability nor the discretisation error is checked, so the result is `not_converged`,
    and `y0` is still that of `start`. A search that is given it as its start checks it, and
    carries on where the iterations failed.
    """
    if isinstance(start.method, AbstractSimulation):
        return start, xp.zeros((), bool)
    old, point, section, *_ = carried = start._carried
    initial, theta = constant((model.initial_vector, theta_of(model.values)))
    task = Task.of(start.method, start._discretisation, old.conserved, initial, theta)
    problem = task.problem
    x, converged = one_at_a_time(_iterated)(problem, point._replace(homotopy=problem.target(theta)))
    converged &= carried.solved & ~task.is_stale(problem.start(x))
    x, theta = select(converged, (x, theta), (point.x, point.homotopy.theta))
    period, origin, _ = timing(problem, x, point.mesh, section)
    point = point._replace(x=x, homotopy=point.homotopy._replace(theta=theta))
    result: Result = select(converged, RESULTS.not_converged, start.result)
    carried = carried._replace(problem=problem, point=point, origin=origin)
    quick = dataclasses.replace(start, model=model, result=result, period=period, _carried=carried)
    return quick, converged
