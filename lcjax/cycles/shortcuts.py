"""From Python, the ways from a paced cell's start to its cycle that beat continuation."""

import numpy as np

from lcjax.continuation.follow import correct_after
from lcjax.continuation.step import relative_size
from lcjax.cycles.cycle import Cycle, View
from lcjax.cycles.discretisation import Task
from lcjax.cycles.extrapolation import can_extrapolate, extrapolated, paced_plainly, with_work_of
from lcjax.cycles.policy import Policy
from lcjax.cycles.rhythms import are_normal
from lcjax.cycles.search import FROM_START, SIMULATE, Search, without_simulation
from lcjax.periodic.newton import Work

# From a first correction of up to this share of a state's size, Newton's method usually arrives.
_ONE_STEP = 1.0
# With no multiplier above this for a beat, plain pacing settles within a few dozen.
_SLOW = 0.8


def has_shortcuts(policy: Policy, task: Task, start: Cycle) -> bool:
    """Whether they are worth trying. Without a slow mode, they only are to keep within a budget."""
    if not can_extrapolate(policy, task):
        return False
    slowest = np.abs(np.asarray(start.multipliers)).max(initial=0.0)
    return bool(policy.budget < np.inf or slowest > _SLOW ** int(start.beats))


def _view(search: Search) -> View:
    problem, (x, mesh, homotopy, _) = search.task.problem, search.point
    return View(problem, x, mesh, homotopy.theta, np.zeros(()), np.ones((), bool), problem.start(x))


def _from_start(policy: Policy, search: Search) -> Search:
    """Newton's first correction shows how far the start is.

    A near one needs no path. From a far one, a few rounds of pacing are quicker, and their cycle is
    taken if its beat and the start's are both normal.
    """
    task, point = search.task, search.point
    if not search.linearised:
        point = point._replace(linearisation=task.problem.linearise(point))
        search = search._replace(point=point, linearised=np.True_)
        search = search.charged(Work(jacobians=np.int64(1)), point.mesh.beats)
    point = point._replace(homotopy=task.problem.target(task.theta))
    change = task.problem.newton_step(point)
    size = relative_size(task.problem, point, change)
    if size <= _ONE_STEP:
        arrival = correct_after(task.problem, point, change, np.float64(policy.near), True)
        if arrival.arrived:
            return without_simulation(policy, search, arrival)
        search = search.charged(arrival.work, point.mesh.beats)
    elif point.mesh.beats == 1:
        paced = paced_plainly(policy, search)
        if paced.solved and paced.point.mesh.beats == 1 and are_normal(_view(search), _view(paced)):
            return paced
        search = with_work_of(paced, search)
    return without_simulation(policy, search)


def shortened(policy: Policy, search: Search) -> Search:
    """A new search that `has_shortcuts`, taken as far as these ways lead."""
    if search.stage == FROM_START:
        search = _from_start(policy, search)
    if search.stage == SIMULATE and len(policy.attempts) > 1:
        search = extrapolated(policy, search)
    return search
