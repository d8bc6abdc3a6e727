"""Two ways in which a switch in the vector field leaves no cycle to solve for.

An orbit slides along a switch if the field points into it from both sides (Filippov, Differential
Equations with Discontinuous Righthand Sides, 1988). Or a state passes a switch and never returns.
A field that imitates a reset does one or the other.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lcjax.compiling.host import on_host
from lcjax.cycles.tracking import Rhythm
from lcjax.flow import field
from lcjax.models.model import Model, theta_of
from lcjax.models.structure import structure_of

# A solver that slides keeps within this share of each state's size of the switch. A state that is
# zero has the size below, for which that is a hundred times the usual absolute tolerance.
_ON_SWITCH, _LEAST_SIZE = 1e-3, 1e-5
# The field is read at these shares of each state's size from a switch. A jump is alike at both.
_NEAR, _FAR = 1e-9, 1e-7
# Newton steps that take a point onto a curved switch, to well within the nearer of those.
_PROJECTIONS = 3
_MOST_CROSSINGS = 64
# A state that is to run away is moved on by this many times as far as it has just gone.
_FURTHER = 1e3


class Slide(NamedTuple):
    """A point at which the orbit slides, and the states that the switch depends on."""

    y: Float[np.ndarray, " n"]
    states: list[int]


def _slide(model: Model, times: np.ndarray, points: np.ndarray, which: np.ndarray) -> Slide | None:
    """The first column of `points` that slides along the switch that `which` names for it."""
    equations, theta = model.equations, theta_of(model.values)
    sizes, each = np.abs(points) + _LEAST_SIZE, np.arange(len(which))
    onto = points
    for _ in range(_PROJECTIONS):
        gradient = field.distance_gradients(equations, theta, times, onto, which)
        normal = gradient[1:] * sizes
        length = np.linalg.norm(normal, axis=0)
        across = sizes * normal / length
        onto = onto - field.distances(equations, theta, times, onto)[which, each] / length * across

    def speed(offset: float) -> np.ndarray:
        rates = field.rates(equations, theta, times, onto + offset * across)
        return np.asarray(equations.paced * gradient[0] + (gradient[1:] * rates).sum(axis=0))

    above, below = speed(_NEAR), speed(-_NEAR)
    slides = (above < 0) & (below > 0) & (2 * (below - above) > speed(-_FAR) - speed(_FAR))
    slides &= (np.abs(onto - points) <= _ON_SWITCH * sizes).all(axis=0)
    if not slides.any():
        return None
    first = slides.argmax()
    return Slide(onto[:, first], np.flatnonzero(normal[:, first]).tolist())


def _clock(model: Model, times: np.ndarray) -> np.ndarray:
    return field.clock_of(model.equations, theta_of(model.values), times) * model.equations.paced


@on_host()
def slide_at(model: Model, time: float, y: np.ndarray) -> Slide | None:
    """Whether the orbit slides along any switch at this point."""
    count = structure_of(model.equations).switches
    times = _clock(model, np.full(count, time))
    return _slide(model, times, np.tile(y[:, None], count), np.arange(count))


@on_host()
def slide_in(model: Model, rhythm: Rhythm) -> Slide | None:
    """Whether it slides where a simulation crossed a switch, which sliding does again and again."""
    times, states = _clock(model, rhythm.times), rhythm.states.T
    above = field.distances(model.equations, theta_of(model.values), times, states) > 0
    which, steps = np.nonzero(np.diff(above, axis=1))
    if not len(steps):
        return None
    picked = slice(None, None, -(-len(steps) // _MOST_CROSSINGS))
    return _slide(model, times[steps[picked]], states[:, steps[picked]], which[picked])


@on_host()
def runaway_in(model: Model, rhythm: Rhythm) -> int | None:
    """A state that moves away from a switch on it, while no rate depends on it any more."""
    equations, theta = model.equations, theta_of(model.values)
    times, states = _clock(model, rhythm.times), rhythm.states.T
    rates = field.rates(equations, theta, times, states)
    above = field.distances(equations, theta, times, states) > 0
    for index, movement in enumerate(states[:, -1] - states[:, 0]):
        own = np.arange(len(states))[:, None] == index
        further = states + own * _FURTHER * movement
        if not movement or (field.rates(equations, theta, times, further) != rates).any():
            continue
        before = np.where(own, np.asarray(model.initial_vector)[index], states)
        if ((field.distances(equations, theta, times, before) > 0) != above).any():
            return index
    return None
