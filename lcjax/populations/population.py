"""`solve_population`: the cycles of many parameter sets."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lcjax.cycles.find import find_cycle
from lcjax.cycles.interface import Solution, solution_of
from lcjax.cycles.methods import AbstractSimulation, Method
from lcjax.devices import on_accelerator, row_at, spread, spread_compiled
from lcjax.errors import InputError, NoCycleError, unknown_name
from lcjax.measures.biomarkers import checked_levels
from lcjax.models.model import Model
from lcjax.models.parameters import theta_of, value_of
from lcjax.nearest import NearestStore
from lcjax.populations.members import Family, Job, Member, Row, continue_run, solve_run
from lcjax.populations.parameter_sets import split_table
from lcjax.progress import progress_bar
from lcjax.results import result_name

#: The result of a member that a stopped run did not reach.
NOT_SOLVED = "not_solved"
# Members solved together. Each starts from a member of an earlier chunk, so this, and not the
# number of cores or devices, decides the results.
_CHUNK = 32
# Solutions kept for later members to start from.
_MOST_STARTS = 4096


@dataclasses.dataclass(frozen=True, eq=False)
class Population:
    """Solved members, one a row, in the order in which they were given.

    Attributes:
        model_name: the name of the model.
        state_names: the columns of `y0`.
        base: the model's own parameter values, then its initial state.
        parameters: the values that vary, by full name.
        labels: the table's columns of text.
        results: the name of each member's result, or "not_solved" if the run was stopped first.
        periods: as in `Cycle`.
        beats: as in `Cycle`.
        y0: the state at time zero; after a failure, the last state reached.
        multipliers: the modulus of the leading multiplier.
        biomarkers: those of the first beat, by name; zero where there is no solution.
    """

    model_name: str
    state_names: tuple[str, ...] = dataclasses.field(repr=False)
    base: tuple[float, ...] = dataclasses.field(repr=False)
    parameters: dict[str, np.ndarray] = dataclasses.field(repr=False)
    labels: dict[str, np.ndarray] = dataclasses.field(repr=False)
    results: np.ndarray
    periods: np.ndarray = dataclasses.field(repr=False)
    beats: np.ndarray = dataclasses.field(repr=False)
    y0: np.ndarray = dataclasses.field(repr=False)
    multipliers: np.ndarray = dataclasses.field(repr=False)
    biomarkers: dict[str, np.ndarray] = dataclasses.field(repr=False)

    def __len__(self) -> int:
        return len(self.results)

    def within(self, ranges: Mapping[str, tuple[float, float]]) -> np.ndarray:
        """Which members have a cycle whose biomarkers lie in all of these `(low, high)` ranges."""
        kept = self.results == "successful"
        for name, (low, high) in ranges.items():
            if name not in self.biomarkers:
                raise unknown_name("biomarker", name, self.biomarkers)
            if not low <= high:
                raise InputError(f"The range of {name} is reversed. Give its lower end first.")
            kept &= (low <= self.biomarkers[name]) & (self.biomarkers[name] <= high)
        return kept

    def select(self, rows: Any) -> "Population":
        """The members at these indices, or where this mask is true."""
        names = [field.name for field in dataclasses.fields(self)][3:]
        columns = {name: getattr(self, name) for name in names}
        return dataclasses.replace(self, **row_at(columns, rows))

    def _put(self, members: np.ndarray, rows: Row) -> None:
        self.periods[members], self.beats[members], self.y0[members] = rows[1:4]
        self.multipliers[members] = rows.multiplier
        for name, values in rows.biomarkers.items():
            self.biomarkers[name][members] = values
        # Last, so that Ctrl-C cannot leave a member marked as solved but half written.
        self.results[members] = result_name(rows.result)


class Plan(NamedTuple):
    """How members are ordered.

    Attributes:
        places: a row for each, in which near members have near cycles, and the base is at zero.
        run: how many to solve in a row, each with the last one's factors.
    """

    places: np.ndarray | None = None
    run: int = 1


def _blank(
    model: Model, parameters: dict[str, np.ndarray], labels: dict[str, np.ndarray], like: Row
) -> Population:
    size = len(next(iter(parameters.values())))
    period, beats, y0, multiplier, measures = jax.tree.map(
        lambda leaf: np.zeros((size, *leaf.shape), leaf.dtype), tuple(like[1:])
    )
    results = np.full(size, NOT_SOLVED, dtype=object)
    base = np.concatenate([theta_of(model.values), model.initial_vector])
    names = model.equations.name, model.state_names, tuple(base.tolist())
    return Population(*names, parameters, labels, results, period, beats, y0, multiplier, measures)


def _resumed(blank: Population, earlier: Population) -> Population:
    def same(a: Mapping[str, np.ndarray], b: Mapping[str, np.ndarray]) -> bool:
        return a.keys() == b.keys() and all(np.array_equal(a[name], b[name]) for name in a)

    if earlier.state_names != blank.state_names or not same(earlier.parameters, blank.parameters):
        raise InputError(
            "The population to resume has another model or other members. Start afresh."
        )
    if earlier.base != blank.base:
        raise InputError("The population to resume has other parameter values. Start afresh.")
    if earlier.biomarkers.keys() != blank.biomarkers.keys():
        raise InputError("The population to resume has other biomarkers. Give the same `levels`.")
    return earlier.select(np.arange(len(earlier)))


def _places(values: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Coordinates from `base` in which each parameter's spread is one, logarithmic if positive."""
    positive = (values > 0).all(axis=0) & (base > 0)
    both = np.vstack([base, values])
    both = np.where(positive, np.log(np.where(positive, both, 1.0)), both)
    spreads = both[1:].std(axis=0)
    return (both[1:] - both[0]) / np.where(spreads > 0, spreads, 1.0)


def _runs(places: np.ndarray, members: np.ndarray, length: int) -> list[np.ndarray]:
    """The members as runs of near neighbours, outwards. They are the leaves of a k-d tree."""
    leaves, pending = [], [members] if len(members) else []
    while pending:
        group = pending.pop()
        if len(group) <= length:
            leaves.append(group)
            continue
        ordered = group[
            np.argsort(places[group, places[group].std(axis=0).argmax()], kind="stable")
        ]
        pending += np.split(ordered, [length * -(-len(group) // (2 * length))])
    runs = []
    for leaf in leaves:
        run, left, here = [], list(leaf), np.zeros(places.shape[1])
        while left:
            run.append(left.pop(np.linalg.norm(places[left] - here, axis=1).argmin()))
            here = places[run[-1]]
        runs.append(np.array(run))
    return sorted(runs, key=lambda run: (np.linalg.norm(places[run[0]]), run[0]))


def _solved(family: Family, runs: list[Job]) -> list[Member]:
    """The members of each run. An accelerator leaves only its failures to Python."""
    results: list[Any] = [None] * len(runs)
    if on_accelerator():
        results = spread_compiled(continue_run, family, runs)
    left = [index for index, each in enumerate(results) if each is None or not each.is_start.all()]
    solved = spread(lambda index: solve_run(family, runs[index]), left)
    for index, members in zip(left, solved, strict=True):
        results[index] = members
    return results


def _run(family: Family, population: Population, plan: Plan, report: Callable[[int], None]) -> None:
    known = family.base.model.parameters
    values = np.column_stack([population.parameters[name] for name in family.names])
    own = np.array([value_of(known, name) for name in family.names])
    places = _places(values, own) if plan.places is None else plan.places
    starts: NearestStore[Solution] = NearestStore(_MOST_STARTS)
    starts.add(np.zeros(places.shape[1]), solution_of(family.base))
    groups = _runs(places, np.flatnonzero(population.results == NOT_SOLVED), plan.run)
    size = max(min(_CHUNK // plan.run, len(groups)), 1)
    for begin in range(0, len(groups), size):
        chunk = groups[begin : begin + size]
        runs = [Job(values[group], starts.nearest(places[group[0]])[0]) for group in chunk]
        if on_accelerator() or jax.process_count() > 1:
            # Stacked runs have one shape, so a short run repeats its end, and a chunk its last run.
            runs = [run._replace(values=_filled(run.values, plan.run)) for run in runs]
            runs += runs[-1:] * (size - len(runs)) * on_accelerator()
        for group, members in zip(chunk, _solved(family, runs), strict=False):
            population._put(group, row_at(members.row, slice(len(group))))
            for row in np.flatnonzero(members.is_start[: len(group)]):
                starts.add(places[group[row]], row_at(members.solution, row))
        report(sum(map(len, chunk)))


def _filled(rows: np.ndarray, count: int) -> np.ndarray:
    return np.pad(rows, ((0, count - len(rows)), (0, 0)), "edge")


def solve_population(
    model: Model,
    members: Mapping[str, Any],
    *,
    method: Method | None = None,
    levels: Sequence[float] = (50, 90),
    resume: Population | None = None,
    after_chunk: Callable[[Population], None] | None = None,
    progress: bool = True,
) -> Population:
    """Solve many variants of a model, each from its nearest solved neighbour, on every core.

    Args:
        model: it must have a cycle at its own parameters, from which the first members start.
        members: columns of parameter values by name, as from `sample_parameters` or `read_table`.
            Columns of text are kept as labels.
        method: `Collocation` by default.
        levels: percentages of recovery for the biomarkers.
        resume: an unfinished population of the same members, whose solved ones are kept.
        after_chunk: called with the population so far after each chunk, to save it.
        progress: show progress and the time left on stderr.
    """
    if isinstance(method, AbstractSimulation):
        raise InputError("A population is solved by continuation. Use Collocation or Shooting.")
    levels = checked_levels(levels)
    parameters, labels = split_table(model, members)
    try:
        base = find_cycle(model, method=method)
    except NoCycleError as error:
        raise NoCycleError(
            f"The model itself has no cycle for members to start from. {error}"
        ) from None
    family = Family(base, tuple(parameters), levels)
    return solve_family(family, parameters, labels, Plan(), resume, after_chunk, progress)


def solve_family(
    family: Family,
    parameters: dict[str, np.ndarray],
    labels: dict[str, np.ndarray],
    plan: Plan,
    resume: Population | None,
    after_chunk: Callable[[Population], None] | None,
    progress: bool,
) -> Population:
    """`solve_population`, for columns that have been checked and a base that has been solved."""
    population = _blank(family.base.model, parameters, labels, family.row_of(family.base))
    if resume is not None:
        population = _resumed(population, resume)
    solved = int((population.results != NOT_SOLVED).sum())
    with progress_bar(progress, "Solving", len(population), initial=solved) as bar:

        def report(count: int) -> None:
            bar.update(count)
            if after_chunk is not None:
                after_chunk(population)

        _run(family, population, plan, report)
    return population
