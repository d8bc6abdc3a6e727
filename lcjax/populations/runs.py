"""Solving members in runs of near neighbours. No run depends on another, or on the cores."""

import collections
import dataclasses
import threading
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from lcjax.arrays import to_numpy
from lcjax.control import select
from lcjax.custom_types import AnyArray
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.find import solve
from lcjax.cycles.interface import (
    Neighbours,
    Solution,
    solution_of,
    state_sizes,
    with_solution,
    without_solution,
)
from lcjax.cycles.policy import NO_SIMULATION, Policy
from lcjax.cycles.rhythms import RHYTHMS, normal_beat
from lcjax.devices import row_at, spread, spread_compiled, stacked, threads
from lcjax.populations.members import Family, Row
from lcjax.results import RESULTS, is_result

# Runs that an accelerator solves side by side.
_BATCH = 64
# After so many predictions in a row have failed, another is tried only from a nearer neighbour.
_FAILURES, _NEARER = 3, 0.6
# Pacing that takes more simulated beats than this has met a change of rhythm on its way.
_MOST_PLAIN_BEATS = 11
# Two solves of a member agree if no state differs by more than this share of its size.
_AGREEMENT = 1e-3


class Job(NamedTuple):
    """The members of a run, in order.

    With `starts`, the first is paced from its own, and is then the control of the others.
    """

    values: Float[AnyArray, "members varied"]
    places: Float[AnyArray, "members coordinates"]
    starts: Float[AnyArray, "members n"] | None = None


def _is_like(control: Row, row: Row) -> Any:
    """Whether a member has a stable cycle with the control's rhythm."""
    alike = (row.rhythm == control.rhythm) & (row.beats == control.beats)
    return alike & is_result(row.result, RESULTS.successful)


class _Run:
    """Solves from Python. A member is predicted from earlier ones if they are near enough.

    Otherwise a paced member is paced from the control, which decides between rhythms that are both
    stable. So that predictions agree with that, the furthest of them is paced too. If it differs,
    or if any member meets another rhythm, they all are.
    """

    def __init__(self, family: Family, policy: Policy, stopped: threading.Event, job: Job) -> None:
        self.family, self.policy, self.stopped, self.job = family, policy, stopped, job
        self.control = to_numpy(family.row_of(family.control))
        self.neighbours = Neighbours.of(family.control, np.zeros(job.places.shape[1]))
        self.paced = family.control.model.equations.paced
        self.failed_at = collections.deque([np.inf], _FAILURES)  # the last predictions' distances
        self.in_doubt = not is_result(family.control.result, RESULTS.successful)

    def _model(self, member: int) -> Any:
        if self.stopped.is_set():
            raise InterruptedError
        return self.family.model_at(self.job.values[member])

    def _searched(self, model: Any) -> tuple[Cycle, Row]:
        control = self.family.control
        start = (
            without_solution(control, control.y0_vector) if self.paced else self.neighbours.latest
        )
        cycle = solve(model, start, control.method, self.policy)
        row = to_numpy(self.family.row_of(cycle))
        if self.paced:
            self.in_doubt |= not _is_like(self.control, row)
            self.in_doubt |= int(cycle.stats["orbits"]) > _MOST_PLAIN_BEATS
        return cycle, row

    def _predicted(self, model: Any, place: np.ndarray) -> tuple[Cycle, Row] | None:
        distance = np.linalg.norm(self.neighbours.places - place, axis=1).min()
        if self.in_doubt or distance > max(self.failed_at) * _NEARER:
            return None
        if (cycle := self.neighbours.solve(model, place, self.policy)) is None:
            self.failed_at.append(distance)
            return None
        self.failed_at.append(np.inf)
        row = to_numpy(self.family.row_of(cycle))
        return (cycle, row) if _is_like(self.control, row) else None

    def paired_rows(self) -> list[Row]:
        assert self.job.starts is not None
        family = self.family
        start = without_solution(family.control, self.job.starts[0])
        control = solve(self._model(0), start, start.method, self.policy)
        row = to_numpy(family.row_of(control))
        # A beat that is abnormal already cannot show what is normal.
        is_normal = RHYTHMS[row.rhythm] == "successful"
        normal = normal_beat(control, is_cell=True) if is_normal else family.normal
        own = dataclasses.replace(family, control=control, normal=normal)
        others = Job(self.job.values[1:], self.job.places[1:])
        return [row, *_Run(own, self.policy, self.stopped, others).rows()]

    def rows(self) -> list[Row]:
        rows, predicted = [], []
        for member, place in enumerate(self.job.places):
            model = self._model(member)
            near = self._predicted(model, place)
            cycle, row = near or self._searched(model)
            rows.append(row)
            predicted += [member] * bool(near)
            if _is_like(self.control, row) and not self.in_doubt:
                self.neighbours = (self.neighbours.joined if near else Neighbours.of)(cycle, place)
        if not (self.paced and predicted):
            return rows
        predicted.sort(key=lambda member: -np.linalg.norm(self.job.places[member]))
        for member in predicted:
            cycle, row = self._searched(self._model(member))
            self.in_doubt |= (
                np.abs((row.y0 - rows[member].y0) / state_sizes(cycle)).max() > _AGREEMENT
            )
            if not self.in_doubt:
                break
            rows[member] = row
        return rows


def _continued(family: Family, job: Job) -> Row:
    """Solve under a trace, by continuation alone. Any but a successful result may be wrong."""

    def continued(solution: Solution, values: Array) -> tuple[Solution, Row]:
        start = with_solution(family.control, solution)
        cycle = solve(family.model_at(values), start, start.method, NO_SIMULATION)
        successful = is_result(cycle.result, RESULTS.successful)
        return select(successful, solution_of(cycle), solution), family.row_of(cycle)

    return jax.lax.scan(continued, solution_of(family.control), job.values)[1]


def _filled(rows: Any, count: int) -> Any:
    """Stacked runs have one shape, so a short one repeats its last member."""
    return row_at(rows, np.arange(count).clip(max=len(jax.tree.leaves(rows)[0]) - 1))


def _in_step(family: Family, solve_run: Any, jobs: list[Job], mapped: bool) -> Iterator[Row]:
    """Batches of runs, on accelerators or several hosts. Python solves those in doubt."""
    length, control = max(len(job.values) for job in jobs), family.row_of(family.control)
    size = min(_BATCH if mapped else 4 * jax.process_count(), len(jobs))
    for begin in range(0, len(jobs), size):
        batch = jobs[begin : begin + size]
        rows: list[Any] = [None] * len(batch)
        if mapped:
            filled = [_filled(job, length) for job in batch + batch[-1:] * (size - len(batch))]
            rows = spread_compiled(_continued, family, filled)[: len(batch)]
        left = [i for i, own in enumerate(rows) if own is None or not _is_like(control, own).all()]
        solved = spread(lambda job: _filled(solve_run(job), length), [batch[i] for i in left])
        for index, own in zip(left, solved, strict=True):
            rows[index] = own
        yield from rows


def solved_runs(
    family: Family, policy: Policy, jobs: list[Job], mapped: bool
) -> Generator[Row, None, None]:
    """The rows of each run in turn. Once it is closed, no thread begins another member.

    If `mapped`, runs are first continued side by side under `vmap`.
    """
    stopped = threading.Event()

    def solve_run(job: Job) -> Row:
        run = _Run(family, policy, stopped, job)
        return stacked(run.rows() if job.starts is None else run.paired_rows())

    try:
        if jobs and (mapped or jax.process_count() > 1):
            yield from _in_step(family, solve_run, jobs, mapped)
        else:
            with threads() as on_threads:
                yield from on_threads(solve_run, jobs)
    finally:
        stopped.set()
