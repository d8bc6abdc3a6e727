"""`solve_population`: the cycles of many parameter sets."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from lcjax.cycles.find import find_cycle
from lcjax.cycles.methods import AbstractSimulation, Method
from lcjax.cycles.policy import MEMBER
from lcjax.cycles.rhythms import normal_beat
from lcjax.devices import on_accelerator, row_at, stacked
from lcjax.errors import InputError, NoCycleError, number
from lcjax.measures.biomarkers import checked_levels
from lcjax.models.model import Model
from lcjax.models.parameters import theta_of, value_of
from lcjax.populations.members import Family, Row
from lcjax.populations.parameter_sets import split_table
from lcjax.populations.resuming import resumed
from lcjax.populations.runs import Job, solved_runs
from lcjax.populations.solved import NOT_SOLVED, Population
from lcjax.progress import progress_bar

# Members between two calls of `after_chunk`.
_CHUNK = 32
# An ordinary member takes about this much work, in simulated beats.
_LEAST_BUDGET = 10
# There are this many runs, for as many cores, unless their length would pass these limits. A run
# learns as it goes, so a short one is slower; and the work of one that is stopped is lost.
_RUNS, _SHORTEST, _LONGEST = 32, 16, 256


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
    """The members as runs, outwards from zero. They are the leaves of a k-d tree."""
    # The order in which members are given decides nothing, even between equal values.
    leaves, pending = [], [members[np.lexsort(places[members].T)]] if len(members) else []
    while pending:
        group = pending.pop()
        if len(group) <= length:
            leaves.append(group)
            continue
        widest = places[group, places[group].std(axis=0).argmax()]
        ordered = group[np.argsort(widest, kind="stable")]
        pending += np.split(ordered, [length * -(-len(group) // (2 * length))])
    runs = []
    for leaf in leaves:
        run, left, here = [], list(leaf), np.zeros(places.shape[1])
        while left:
            run.append(left.pop(np.linalg.norm(places[left] - here, axis=1).argmin()))
            here = places[run[-1]]
        runs.append(np.array(run))
    return sorted(runs, key=lambda run: np.linalg.norm(places[run], axis=1).max())


def _paired_runs(places: np.ndarray, left: np.ndarray, length: int) -> list[np.ndarray]:
    """Runs of the members that are `left`, for groups with these `places`. Controls go first."""
    planned, runs = _runs(places, np.arange(1, len(places)), length), []
    for control in range(0, len(left), len(places)):
        own = (control + run for run in planned)
        runs += [np.append(control, run[left[run]]) for run in own if left[run].any()]
    return runs


def _chunks(solved: Iterator[tuple[np.ndarray, Row]]) -> Iterator[tuple[np.ndarray, Row]]:
    """The members of runs and their rows, in the same order but `_CHUNK` at a time."""
    each = ((member, row_at(rows, i)) for run, rows in solved for i, member in enumerate(run))
    while chunk := list(itertools.islice(each, _CHUNK)):
        members, rows = zip(*chunk, strict=True)
        yield np.array(members), stacked(rows)


def checked_budget(budget: Any) -> float:
    if not (value := float(number(budget, "The budget", finite=False))) >= _LEAST_BUDGET:
        raise InputError(f"The budget must be {_LEAST_BUDGET} beats or more, not {budget!r}.")
    return value


def solve_population(
    model: Model,
    members: Mapping[str, Any],
    *,
    method: Method | None = None,
    levels: Sequence[float] = (50, 90),
    budget: float = MEMBER.budget,
    resume: Population | None = None,
    after_chunk: Callable[[Population], None] | None = None,
    progress: bool = True,
) -> Population:
    """Solve many variants of a model, on every core, each with the help of its neighbours.

    Args:
        model: it must have a cycle at its own parameters, from which the first members start.
        members: columns of parameter values by name, as from `sample_parameters` or `read_table`.
            Columns of text are kept as labels.
        method: `Collocation` by default.
        levels: percentages of recovery for the biomarkers.
        budget: the most work for one member, in simulated beats or returns. A member that spends it
            is `not_settled` or `not_periodic`, and has the state that it reached.
        resume: an unfinished population of the same members, whose solved ones are kept. One of
            another model, method or observed variable is refused.
        after_chunk: called with the population so far after each chunk, to save it.
        progress: show progress and the time left on stderr.
    """
    if isinstance(method, AbstractSimulation):
        raise InputError("A population is solved by continuation. Use Collocation or Shooting.")
    levels, budget = checked_levels(levels), checked_budget(budget)
    parameters, labels = split_table(model, members)
    try:
        base = find_cycle(model, method=method)
    except NoCycleError as error:
        raise NoCycleError(
            f"The model itself has no cycle for members to start from. {error}"
        ) from None
    family = Family(base, base, tuple(parameters), levels, normal_beat(base))
    return solve_family(family, parameters, labels, None, budget, resume, after_chunk, progress)


def solve_family(
    family: Family,
    parameters: dict[str, np.ndarray],
    labels: dict[str, np.ndarray],
    places: np.ndarray | None,
    budget: float,
    resume: Population | None,
    after_chunk: Callable[[Population], None] | None,
    progress: bool,
    starts: np.ndarray | None = None,
) -> Population:
    """`solve_population`, for columns that have been checked and a base that has been solved.

    In `places`, if they are given, near members have near cycles and the control is at zero. With
    `starts`, the members are groups of one size, each led by its own control, which is paced from
    its row of those.
    """
    population = _blank(family, parameters, labels)
    if resume is not None:
        population = resumed(population, resume, family.normal)
    values = np.column_stack([parameters[name] for name in family.names])
    if places is None:
        known = family.base.model.parameters
        places = _places(values, np.array([value_of(known, name) for name in family.names]))
    left = population.results == NOT_SOLVED
    length = int(np.clip(-(-len(left) // _RUNS), _SHORTEST, _LONGEST))
    if starts is None:
        runs = [run[left[run]] for run in _runs(places, np.arange(len(left)), length)]
        runs = [run for run in runs if len(run)]
        jobs = [Job(values[run], places[run]) for run in runs]
    else:
        size = len(left) // len(starts)
        runs = _paired_runs(places[:size], left, length)
        jobs = [Job(values[run], places[run], starts[run // size]) for run in runs]
    policy = MEMBER._replace(budget=budget)
    with (
        progress_bar(progress, "Solving", len(left), initial=int((~left).sum())) as bar,
        contextlib.closing(solved_runs(family, policy, jobs, on_accelerator())) as solved,
    ):
        for members, rows in _chunks(zip(runs, solved, strict=True)):
            # A control is solved in each run of its group.
            new = np.unique(members[population.results[members] == NOT_SOLVED])
            population._put(members, rows)
            bar.update(len(new))
            if after_chunk is not None:
                after_chunk(population)
    return population
