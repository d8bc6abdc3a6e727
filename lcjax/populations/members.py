"""Solving members of a population, each from a neighbour."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from lcjax.arrays import to_numpy, xp
from lcjax.control import select
from lcjax.custom_types import AnyArray, Integer, Real, Result
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.find import solve
from lcjax.cycles.fingerprint import Fingerprint, fingerprint
from lcjax.cycles.interface import (
    Solution,
    has_same_shapes,
    solution_of,
    with_solution,
    without_solution,
)
from lcjax.cycles.policy import NO_SIMULATION, SHORT_PATH
from lcjax.cycles.rhythms import NormalBeat, rhythm_code
from lcjax.devices import stacked
from lcjax.measures.biomarkers import biomarkers
from lcjax.models.model import Model
from lcjax.results import RESULTS, is_result


class Row(NamedTuple):
    """What is kept of one member."""

    result: Result
    period: Real
    beats: Integer
    y0: Float[AnyArray, " n"]
    multiplier: Real
    biomarkers: dict[str, AnyArray]
    rhythm: Integer  # an index into `RHYTHMS`


class Job(NamedTuple):
    """Members to solve in a row, each from the last, and the start of the first."""

    values: Float[AnyArray, "members varied"]
    start: Solution


class Member(NamedTuple):
    """A solved member, or with a leading axis those of a run."""

    row: Row
    solution: Solution  # in the array shapes of the family's base
    is_start: AnyArray  # whether that solution is the member's own, and others can start from it


class Family(eqx.Module):
    """What all members share: the model's own cycle, what varies, and what is measured."""

    base: Cycle
    names: tuple[str, ...] = eqx.field(static=True)
    levels: tuple[float, ...] = eqx.field(static=True)
    normal: NormalBeat | None

    def fingerprint(self) -> Fingerprint:
        return fingerprint(self.base.model, self.base.method)

    def model_at(self, values: Array | np.ndarray) -> Model:
        return self.base.model.with_parameters(dict(zip(self.names, values, strict=True)))

    def measure(self, cycle: Cycle) -> dict[str, Array]:
        return biomarkers(cycle, self.levels)

    def row_of(self, cycle: Cycle) -> Row:
        leading = xp.abs(xp.asarray(cycle.multipliers)).max(initial=0.0)
        measures = self.measure(cycle), rhythm_code(cycle, self.normal)
        return Row(cycle.result, cycle.period, cycle.beats, cycle.y0_vector, leading, *measures)


def solved_again(family: Family, values: np.ndarray, y0: np.ndarray) -> Solution:
    """The solution of a member of which only the state was stored, or else that of the base."""
    base = family.base
    cycle = solve(family.model_at(values), without_solution(base, y0), base.method, SHORT_PATH)
    usable = is_result(cycle.result, RESULTS.successful) and has_same_shapes(cycle, base)
    return solution_of(cycle if usable else base)


def solve_run(family: Family, run: Job) -> Member:
    """Solve from Python. Each member but the first starts with its neighbour's factors."""
    base, members = family.base, []
    start = with_solution(base, run.start)
    for values in run.values:
        cycle = solve(family.model_at(values), start, base.method, SHORT_PATH)
        successful = is_result(cycle.result, RESULTS.successful)
        is_start = successful & has_same_shapes(cycle, base)
        solution = solution_of(cycle) if is_start else run.start
        members.append(Member(to_numpy(family.row_of(cycle)), solution, is_start))
        start = cycle if successful else start
    return stacked(members)


def continue_run(family: Family, run: Job) -> Member:
    """Solve under a trace, by continuation alone. Any but a successful result may be wrong."""

    def continued(solution: Solution, values: Array) -> tuple[Solution, Member]:
        start = with_solution(family.base, solution)
        cycle = solve(family.model_at(values), start, start.method, NO_SIMULATION)
        successful = is_result(cycle.result, RESULTS.successful)
        solution = select(successful, solution_of(cycle), solution)
        return solution, Member(family.row_of(cycle), solution, successful)

    return jax.lax.scan(continued, run.start, run.values)[1]
