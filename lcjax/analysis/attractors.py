"""Rival attractors: what different initial states lead to at the same parameters."""

import warnings
from typing import Any

import numpy as np

from lcjax.cycles.cycle import Cycle
from lcjax.cycles.find import find_cycle, reached_from
from lcjax.cycles.methods import Collocation, Equilibrium, Shooting
from lcjax.errors import InputError, LcjaxWarning
from lcjax.models.model import Model, as_state
from lcjax.results import result_name

# Two solutions this close, relative to the period and to each state's size, are the same one.
_SAME = 1e-3


def same_attractor(first: Cycle, second: Cycle) -> bool:
    """Whether two solutions are one orbit, whatever their phase."""
    if first.beats != second.beats or abs(first.period - second.period) > _SAME * first.period:
        return False
    times = np.arange(int(first.beats)) * float(second.period / second.beats)
    if first._carried.problem.has_phase:
        state, level = first._carried.section
        times = np.append(times, second.crossing(level, first.model.state_names[int(state)]))
    scale = np.asarray(first._carried.point.linearisation.scale)
    distances = np.abs(np.asarray(second.evaluate(times)) - np.asarray(first.y0)) / scale
    return bool(distances.max(axis=1).min() < _SAME)


def attractor_from(model: Model, y0: Any, like: Cycle) -> Cycle:
    """The cycle or equilibrium that simulation from `y0` reaches, or a named failure."""
    method = like.method if isinstance(like.method, Collocation | Shooting) else Collocation()
    cycle = reached_from(model, y0, like, method)
    if result_name(cycle.result) == "at_rest" and not model.equations.paced:
        return reached_from(model, cycle.y0, like, Equilibrium())
    return cycle


def _scattered(model: Model, first: Cycle, count: int, seed: int) -> np.ndarray:
    """The initial state, the middle of the first attractor, and blends of those with its orbit.

    Blends of valid states are valid: gates stay between 0 and 1, and concentrations positive.
    """
    initial = np.asarray(model.initial_state)
    orbit = np.asarray(first.evaluate(np.linspace(0, float(first.period), 256, endpoint=False)))
    middle = orbit.mean(axis=0)
    random = np.random.default_rng(seed)
    corners = np.concatenate([orbit, np.tile(initial, (32, 1))])[random.integers(288, size=count)]
    shares = random.uniform(size=(count, len(initial)))
    return np.concatenate([[initial, middle], middle + shares * (corners - middle)])[:count]


def find_attractors(model: Model, initial_states: Any = 12, *, seed: int = 0) -> list[Cycle]:
    """The distinct stable cycles and equilibria that several initial states lead to.

    Each can be the `start` of `find_cycle`, `trace_branch` or a `Posterior`. An equilibrium has
    period zero. All keep the conserved quantities of the model's own initial state. A warning
    counts the states that lead to neither.

    Args:
        model: the model, at the parameters of interest.
        initial_states: one state a row, or how many to scatter round the model's own attractor.
        seed: for the scattered states.
    """
    counted = isinstance(initial_states, int | np.integer)
    if not counted:
        states = np.array([as_state(state, model.state_names) for state in initial_states])
    if (initial_states if counted else len(states)) < 1:
        raise InputError("Give at least one initial state, or a positive number of them.")
    first = find_cycle(model, throw=False)
    if counted:
        states = _scattered(model, first, int(initial_states), seed)
    attractors: list[Cycle] = []
    failures = []
    for state in states:
        cycle = attractor_from(model, state, first)
        if result_name(cycle.result) != "successful":
            failures.append(result_name(cycle.result))
        elif not any(same_attractor(known, cycle) for known in attractors):
            attractors.append(cycle)
    if failures:
        warnings.warn(
            f"{len(failures)} of {len(states)} initial states led to no stable cycle or "
            f"equilibrium: {', '.join(sorted(set(failures)))}.",
            LcjaxWarning,
            stacklevel=2,
        )
    return attractors
