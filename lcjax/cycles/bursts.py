"""From Python, a section on a slow state, which a bursting rhythm crosses once in each burst."""

from typing import NamedTuple

import numpy as np

from lcjax.cycles.legs import joined, legs
from lcjax.flow.integrator import Integrator
from lcjax.flow.records import Trajectory
from lcjax.flow.section import Section, round_level
from lcjax.flow.simulation import Simulation
from lcjax.models.angles import is_angle
from lcjax.models.equations import Equations, Theta
from lcjax.models.structure import structure_of

# A survey takes up to so many times the steps that one orbit may, or the second number over the
# number of states if that is more.
_ORBITS, _SMALL_ORBITS = 6, 64
# A slow state crosses its level at most once for so many peaks of the fastest.
_PEAKS = 8
# A state that moves by less than this share of its size is constant.
_LIVELY = 1e-4
# A state has turned back once it has undone this share of its range.
_TURNED = 0.25
# The share of a survey that is left out as a transient.
_TRANSIENT = 0.2


class Survey(NamedTuple):
    """What a long simulation showed.

    Attributes:
        section: a slow one, if there is one.
        unfinished: whether some state had yet to go through its range twice.
        turned: whether such a state had turned back.
    """

    run: Simulation
    section: Section | None
    unfinished: bool
    turned: bool


def _passages(values: np.ndarray) -> int:
    """How often a state goes from the lowest quarter of its range to the highest, or back."""
    shares = (values - values.min()) / np.ptp(values)
    return int(np.count_nonzero(np.diff(shares[np.abs(shares - 0.5) > 0.25] > 0.5)))


def _has_turned(values: np.ndarray) -> bool:
    rise = (values - np.minimum.accumulate(values)).max()
    fall = (np.maximum.accumulate(values) - values).max()
    return bool(min(rise, fall) > _TURNED * np.ptp(values))


def _sections(steps: Trajectory, state: int) -> list[tuple[int, float, Section]]:
    """Some sections on a state, each with its crossings and minus the step that makes them.

    The longest steps are those between bursts, where no spike's phase blurs the crossing.
    """
    values, lengths = steps.states[:, state], np.diff(steps.times)
    low, span, found = values.min(), np.ptp(values), []
    for first, last in ((0, 1), (0, 0.6), (0.4, 1)):
        level = round_level(low + first * span, low + last * span)
        changes = np.diff(1 * (values > level)) * (lengths > 0)
        for sign in (sign for sign in (1.0, -1.0) if (changes == sign).any()):
            section = Section(np.int64(state), level, np.float64(sign), np.True_)
            found.append(((changes == sign).sum(), -lengths[changes == sign].min(), section))
    return found


def _candidates(equations: Equations, states: np.ndarray) -> np.ndarray:
    """The states that move, and may be what ends a burst."""
    read = structure_of(equations).coupling.any(axis=0) | bool(equations.resets)
    moving = np.ptp(states, axis=0) > _LIVELY * np.abs(states).max(axis=0)
    return np.flatnonzero(read & moving & ~is_angle(equations.angles, len(moving)))


def _surveyed(equations: Equations, run: Simulation, steps: Trajectory) -> Survey:
    steps = steps.rows(slice(int(_TRANSIENT * len(steps.times)), None))
    peaks = (np.diff(np.sign(np.diff(steps.states, axis=0)), axis=0) < 0).sum(axis=0).max()
    if equations.angles:
        peaks += np.ptp(steps.states[:, equations.angles], axis=0).max() / np.pi
    passages = {i: _passages(steps.states[:, i]) for i in _candidates(equations, steps.states)}
    slowest = [index for index, count in passages.items() if count < 3]
    found = [x for index in passages if index not in slowest for x in _sections(steps, index)]
    crossings, _, section = min(found, key=lambda each: each[:2], default=(np.inf, 0, None))
    turned = any(_has_turned(steps.states[:, index]) for index in slowest)
    return Survey(run, section if _PEAKS * crossings <= peaks else None, bool(slowest), turned)


def survey(integrator: Integrator, theta: Theta, run: Simulation) -> Survey:
    """Simulate until a slow state has gone through its range twice, or every state has."""
    equations, parts, looked = integrator.equations, [], 1
    budget = run.steps + integrator.max_steps * max(_ORBITS, _SMALL_ORBITS // len(run.y))
    for run, steps in legs(integrator, theta, run):  # noqa: B020
        parts.append(steps)
        if len(parts) < 1.5 * looked and run.steps < budget:
            continue
        looked, found = len(parts), _surveyed(equations, run, joined(equations, parts))
        if found.section or not found.unfinished or run.steps >= budget:
            return found
    return Survey(run, None, False, False)
