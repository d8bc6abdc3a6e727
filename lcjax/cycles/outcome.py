"""The `Cycle` that a search ends with."""

from typing import Any, NamedTuple

from lcjax.arrays import to_jax
from lcjax.control import finite, select, strongly_typed
from lcjax.custom_types import AnyArray, Result
from lcjax.cycles.cycle import Carried, Cycle
from lcjax.cycles.derivative import timing
from lcjax.cycles.discretisation import Task
from lcjax.cycles.search import Search
from lcjax.models.model import Model
from lcjax.results import RESULTS, is_result


class Outcome(NamedTuple):
    """A `Cycle` without its model, whose many arrays would slow each call."""

    task: Task
    public: tuple[Any, AnyArray, AnyArray, AnyArray, AnyArray, dict[str, AnyArray]]
    carried: Carried

    def as_cycle(self, model: Model) -> Cycle:
        return Cycle(model, *to_jax(self.public), self.task.method, self.task.sizes, self.carried)


def outcome_of(search: Search, result: Result) -> Outcome:
    """Where there is no solution, the period and the state are those that simulation reached."""
    task, point, run, kind, *_ = search
    stats = {"orbits": run.laps, "steps": run.steps, "simulated_time": run.time}
    stats |= search.work._asdict() | {"fallback": search.fallback, "error": search.error}
    solved = search.solved & ~is_result(result, RESULTS.not_periodic)
    simulated = select((run.known > 0) & ~is_result(result, RESULTS.at_rest), run.period(), 0.0)
    timed = timing(task.problem, point.x, point.mesh, kind.section)
    period, origin, y0 = finite(select(solved, timed, (simulated, 0.0, run.y)))
    public = result, period, y0, point.mesh.beats, kind.multipliers, stats
    flags = solved, search.linearised
    carried = Carried(task.problem, point, kind.section, origin, *flags, kind.drift, kind.laps)
    return strongly_typed(Outcome(task, public, carried))
