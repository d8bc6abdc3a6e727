"""`solve_population`: the cycles of many parameter sets."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lcjax.cycles.find import find_cycle
from lcjax.cycles.interface import Solution, solution_of
from lcjax.cycles.methods import AbstractSimulation, Method
from lcjax.cycles.rhythms import (
    normal_beat,
)
from lcjax.devices import on_accelerator, row_at, spread, spread_compiled
from lcjax.errors import InputError, NoCycleError
from lcjax.measures.biomarkers import checked_levels
from lcjax.models.model import Model
from lcjax.models.parameters import theta_of, value_of
from lcjax.nearest import NearestStore
from lcjax.populations.members import (
    Family,
    Job,
    Member,
    continue_run,
    solve_run,
    solved_again,
)
from lcjax.populations.parameter_sets import split_table
from lcjax.populations.resuming import resumed
from lcjax.populations.solved import NOT_SOLVED, Population, has_cycle
from lcjax.progress import progress_bar

# Members solved together. Each starts from a member of an earlier chunk, so this, and not the
# number of cores or devices, decides the results.
_CHUNK = 32
# Solutions kept for later members to start from.
_MOST_STARTS = 4096


class Plan(NamedTuple):
    """How members are ordered.

    Attributes:
        places: a row for each, in which near members have near cycles, and the base is at zero.
        run: how many to solve in a row, each with the last one's factors.
    """

    places: np.ndarray | None = None
    run: int = 1


def _blank(
    family: Family, parameters: dict[str, np.ndarray], labels: dict[str, np.ndarray]
) -> Population:
    model, size = family.base.model, len(next(iter(parameters.values())))
    periods, beats, y0, multipliers, measures = jax.tree.map(
        lambda leaf: np.zeros((size, *leaf.shape), leaf.dtype), family.row_of(family.base)[1:-1]
    )
    results = np.full(size, NOT_SOLVED, dtype=object)
    base = np.concatenate([theta_of(model.values), model.initial_vector])
    names = model.equations.name, model.state_names, tuple(base.tolist())
    columns = results, periods, beats, y0, multipliers, measures, results.copy()
    return Population(*names, parameters, labels, *columns, family.fingerprint())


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


class _Stored(NamedTuple):
    member: int
    y0: np.ndarray


class _Starts:
    """Solutions for members to start from, by place. They are those that an unbroken run has."""

    def __init__(self, family: Family, values: np.ndarray, places: np.ndarray) -> None:
        self._family, self._values, self._places = family, values, places
        # A member that an earlier run solved has only its state, until it is needed as a start.
        self._store: NearestStore[Solution | _Stored] = NearestStore(_MOST_STARTS)
        self._store.add(np.zeros(places.shape[1]), solution_of(family.base))

    def add(self, member: int, solution: Solution | _Stored) -> None:
        self._store.add(self._places[member], solution)

    def nearest(self, members: list[int]) -> list[Solution]:
        found = [self._store.nearest(self._places[member])[0] for member in members]
        states = dict(each for each in found if isinstance(each, _Stored))

        def solve(member: int) -> Solution:
            return solved_again(self._family, self._values[member], states[member])

        restored = dict(zip(states, spread(solve, list(states)), strict=True))
        for member, solution in restored.items():
            self.add(member, solution)
        return [restored[each.member] if isinstance(each, _Stored) else each for each in found]


def _run(family: Family, population: Population, plan: Plan, report: Callable[[int], None]) -> None:
    known = family.base.model.parameters
    values = np.column_stack([population.parameters[name] for name in family.names])
    own = np.array([value_of(known, name) for name in family.names])
    places = _places(values, own) if plan.places is None else plan.places
    starts, left = _Starts(family, values, places), population.results == NOT_SOLVED
    groups = _runs(places, np.arange(len(population)), plan.run)
    kept = has_cycle(population.results) & (population.results != "not_excited")
    size = max(min(_CHUNK // plan.run, len(groups)), 1)
    for begin in range(0, len(groups), size):
        planned = groups[begin : begin + size]
        chunk = [group[left[group]] for group in planned if left[group].any()]
        nearest = starts.nearest([group[0] for group in chunk])
        for member in filter(kept.__getitem__, np.concatenate(planned)):
            starts.add(member, _Stored(member, population.y0[member]))
        if not chunk:
            continue
        runs = [Job(values[group], start) for group, start in zip(chunk, nearest, strict=True)]
        if on_accelerator() or jax.process_count() > 1:
            # Stacked runs have one shape, so a short run repeats its end, and a chunk its last run.
            runs = [run._replace(values=_filled(run.values, plan.run)) for run in runs]
            runs += runs[-1:] * (size - len(runs)) * on_accelerator()
        for group, members in zip(chunk, _solved(family, runs), strict=False):
            population._put(group, row_at(members.row, slice(len(group))))
            for row in np.flatnonzero(members.is_start[: len(group)]):
                starts.add(group[row], row_at(members.solution, row))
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
        resume: an unfinished population of the same members, whose solved ones are kept. One of
            another model, method or observed variable is refused.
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
    family = Family(base, tuple(parameters), levels, normal_beat(base))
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
    population = _blank(family, parameters, labels)
    if resume is not None:
        population = resumed(population, resume, family.normal)
    solved = int((population.results != NOT_SOLVED).sum())
    with progress_bar(progress, "Solving", len(population), initial=solved) as bar:

        def report(count: int) -> None:
            bar.update(count)
            if after_chunk is not None:
                after_chunk(population)

        _run(family, population, plan, report)
    return population
