"""Rival attractors: what different initial states lead to at the same parameters."""

import warnings
from typing import Any

import numpy as np

from lcjax.custom_types import AnyArray
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.find import find_cycle, solve
from lcjax.cycles.interface import section_of, state_sizes, states_at, time_on, without_solution
from lcjax.cycles.methods import Collocation, Equilibrium, Shooting
from lcjax.cycles.policy import FULL, LONG_SIMULATION
from lcjax.errors import InputError, LcjaxWarning, plain
from lcjax.flow import field
from lcjax.models.angles import shortest
from lcjax.models.model import Model, theta_of
from lcjax.results import result_name

# Two solutions this close, relative to the period and to each state's size, are the same one.
_SAME = 1e-3
# A solve that moves no further than this, by the same measure, has not jumped to a rival.
_NEAR = 0.05
# The search for a centre doubles its step this often, and moves no state by more than this share.
_IMPLICIT_STEPS, _LARGEST_CHANGE = 40, 0.2


def same_attractor(first: Cycle, second: Cycle) -> bool:
    """Whether two solutions are one orbit, whatever their phase."""
    beats, period = int(first.beats), float(first.period)
    if int(second.beats) != beats or abs(float(second.period) - period) > _SAME * period:
        return False
    times = np.arange(beats) * float(second.period) / beats
    if (section := section_of(first)) is not None:
        times = np.append(times, time_on(second, section))
    gaps = states_at(second, times) - np.asarray(first.y0_vector)
    distances = np.abs(shortest(first.model.equations.angles, gaps)) / state_sizes(first)
    return bool(distances.max(axis=1).min() < _SAME)


def _within(first: Cycle, second: Cycle, share: float) -> bool:
    """Whether two cycles are this close at time zero."""
    ours, theirs = (np.append(each.y0_vector, np.asarray(each.period)) for each in (first, second))
    return bool((np.abs(ours - theirs) <= share * np.append(state_sizes(first), ours[-1])).all())


def leads_back(cycle: Cycle, start: Cycle) -> bool:
    """Whether `cycle`, found from `start`, is on the same branch: a rival would not lead back."""
    if _within(start, cycle, _NEAR):
        return True
    back = solve(start.model, cycle, cycle.method, FULL)
    if (result := result_name(back.result)) != "successful":
        # These two are rivals as well. A solve that failed shows nothing.
        return result not in ("at_rest", "not_excited")
    return _within(start, back, _NEAR) or same_attractor(start, back)


def attractor_from(model: Model, y0: AnyArray, like: Cycle) -> Cycle:
    """The cycle or equilibrium that simulation from `y0` reaches, or a named failure."""
    method = like.method if isinstance(like.method, Collocation | Shooting) else Collocation()
    cycle = solve(model, without_solution(like, y0), method, LONG_SIMULATION)
    if result_name(cycle.result) == "at_rest" and not model.equations.paced:
        return solve(model, without_solution(like, cycle.y0_vector), Equilibrium(), FULL)
    return cycle


def _equilibrium_near(model: Model, state: np.ndarray, like: Cycle) -> np.ndarray:
    """An equilibrium, stable or not, by following the flow with long implicit steps.

    Gives `state` back if that does not settle.
    """
    theta, least = theta_of(model.values), like.method.atol / like.method.rtol
    y, step = state, float(like.period or 1.0) / 100
    for _ in range(_IMPLICIT_STEPS):
        at = model.equations, theta, np.zeros(1), y[:, None]
        rate, jacobian = field.rates(*at)[:, 0], field.jacobians(*at)[..., 0]
        if not np.isfinite(jacobian).all():
            break
        change = np.linalg.lstsq(np.eye(len(y)) / step - jacobian, rate)[0]
        size = np.abs(change / (np.maximum(np.abs(y), np.abs(state)) + least)).max()
        y = y + change * min(1.0, _LARGEST_CHANGE / max(size, 1e-300))
        step *= 2
    return y if np.isfinite(jacobian).all() and size < _SAME else state


def _scattered(model: Model, first: Cycle, count: int, seed: int) -> np.ndarray:
    """The initial state, and blends of the first attractor's centre with its orbit.

    Blends of valid states are valid: gates stay between 0 and 1, and concentrations positive. The
    centre is an equilibrium if one is near, since small cycles and rest lie round those.
    """
    initial = np.asarray(model.initial_vector)
    orbit = states_at(first, np.linspace(0, float(first.period), 256, endpoint=False))
    centre = orbit.mean(axis=0)
    if not model.equations.paced:
        centre = _equilibrium_near(model, centre, first)
    random = np.random.default_rng(seed)
    corners = np.concatenate([orbit, np.tile(initial, (32, 1))])
    corners = corners[random.integers(len(corners), size=count - 1)]
    shares = np.geomspace(0.01, 1, count - 1)[:, None] * random.uniform(0.5, 1, corners.shape)
    return np.concatenate([[initial], centre + shares * (corners - centre)])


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
    initial_states, seed = plain(initial_states), plain(seed)
    counted = isinstance(initial_states, int)
    if not counted:
        states = np.array(
            [model.with_initial_state(state).initial_vector for state in initial_states]
        )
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
