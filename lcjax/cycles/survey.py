"""What a cold start learns from the first beats, and the problem that a method makes of it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from lcjax.compiling.program import program
from lcjax.cycles.cycle import Survey
from lcjax.cycles.methods import Collocation, Equilibrium, Method
from lcjax.flow.integrator import Integrator
from lcjax.flow.simulation import Recording, Simulation
from lcjax.models.equations import Equations
from lcjax.models.model import Model
from lcjax.models.structure import structure_of
from lcjax.periodic.collocation import CollocationProblem
from lcjax.periodic.conserved import Conserved, find_conserved
from lcjax.periodic.equilibrium import EquilibriumProblem
from lcjax.periodic.mesh import Sketch, crossings
from lcjax.periodic.problem import AbstractProblem
from lcjax.periodic.radau import STAGES
from lcjax.periodic.shooting import ShootingProblem

# Measured on cardiac models: intervals that meet the default tolerance with room to move, for
# each step that the scout takes at that tolerance; and how its steps grow as it is tightened.
_INTERVALS_A_STEP, _STEPS_POWER = 0.16, 0.25
_DEFAULT_RTOL = Collocation().rtol
_FEWEST_INTERVALS = 32
# No mesh grows past this, which bounds memory.
_MOST_INTERVALS = 2048
# A grown mesh aims at this share of the tolerance, so that the next solves fit it too.
_HEADROOM, _LARGEST_GROWTH = 0.1, 2.5
# Tsit5 is stable up to this product of step and rate. An orbit that would force more than
# _STIFF_STEPS on it is left to the stiff solver.
_STABILITY_LIMIT, _STIFF_STEPS = 3.5, 4000
# Newton's steps in shooting are measured against this many solver tolerances: the global error
# of an orbit, magnified by slow modes.
_SHOOTING_SLACK = 100


def rung(intervals: float) -> int:
    """The next of a few sizes an octave, so that similar problems share compiled code."""
    intervals = max(intervals, _FEWEST_INTERVALS)
    spacing = 2 ** (math.floor(math.log2(intervals)) - 2)
    return min(math.ceil(intervals / spacing) * spacing, _MOST_INTERVALS)


@program("equations", hot=False)
def _event_count(equations: Equations, theta: Array, recording: Recording) -> Array:
    times, states, _ = recording.trajectory
    return crossings(equations, theta, Sketch(times, states, times), recording.laps)[1].sum()


@program("equations", hot=False)
def _jacobians(equations: Equations, theta: Array, times: Array, states: Array) -> Array:
    return jax.vmap(jax.jacfwd(equations.rate, 1), (0, 0, None))(times, states, theta)


def _steps(
    equations: Equations, theta: Array, recording: Recording
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The recorded times, the same on the model's clock, and the states."""
    count = int(recording.trajectory.count)
    times, states = (np.asarray(rows)[:count] for rows in recording.trajectory[:2])
    if not equations.paced:
        return times, np.zeros_like(times), states
    assert equations.period is not None
    return times, times % float(equations.period(equations.named(np.asarray(theta)))), states


def _is_stiff(equations: Equations, theta: Array, recording: Recording) -> bool:
    if equations.stiff is not None:
        return equations.stiff
    times, clock, states = _steps(equations, theta, recording)
    rows = np.searchsorted(times, np.linspace(0, times[-1], 32)).clip(max=len(times) - 1)
    jacobians = np.nan_to_num(
        _jacobians(equations, theta, clock[rows], states[rows]), posinf=0, neginf=0
    )
    fastest = np.abs(np.linalg.eigvals(jacobians)).max(axis=1).mean()
    lap = times[-1] / int(recording.laps) if recording.valid else 0.0
    return bool(fastest * lap / _STABILITY_LIMIT > _STIFF_STEPS)


def sized(survey: Survey, equations: Equations, theta: Array, recording: Recording) -> Survey:
    """`survey`, grown if the recorded pattern needs it, with room for one more beat."""
    if not recording.valid:
        return survey
    laps = int(recording.laps)
    switches = structure_of(equations).switches
    needed = int(_event_count(equations, theta, recording)) if switches else 0
    if equations.paced:
        needed += laps * equations.pieces
    segments = survey.segments
    if needed + (not equations.paced) > segments or (switches and segments < 3):
        spare = math.ceil(needed / laps) if equations.paced else 1
        segments = needed + spare + (2 if switches else 0)
    steps = (
        int(recording.trajectory.count) * (float(recording.rtol) / _DEFAULT_RTOL) ** _STEPS_POWER
    )
    wanted = max(_INTERVALS_A_STEP * steps, 2 * segments)
    # A mesh that is nearly large enough is tried before compiling for another.
    intervals = survey.intervals if wanted < 1.2 * survey.intervals else rung(wanted)
    return Survey(survey.stiff, intervals, segments)


def enlarged(survey: Survey, error: float) -> Survey:
    """`survey` with a mesh that should bring an error of so many tolerances well within one."""
    factor = min((error / _HEADROOM) ** (1 / (STAGES + 1)), _LARGEST_GROWTH)
    return survey._replace(intervals=rung(survey.intervals * factor))


#: Chooses a survey from the present one and the one that is wanted.
Growth = Callable[[Survey, Survey], Survey]


def as_wanted(present: Survey, wanted: Survey) -> Survey:
    return wanted


def no_growth(present: Survey, wanted: Survey) -> Survey:
    return present


def by_doubling(present: Survey, wanted: Survey) -> Survey:
    """Few sizes, for many searches from one start: each new size is compiled."""
    need = max(wanted.intervals / present.intervals, wanted.segments / present.segments, 1)
    factor = 2 ** math.ceil(math.log2(need))
    segments = factor * present.segments if wanted.segments > 1 else 1
    return Survey(present.stiff, rung(factor * present.intervals), segments)


def first_survey(
    model: Model, theta: Array, run: Simulation, recording: Recording
) -> tuple[Survey, Conserved]:
    """Stiffness, mesh sizes and conserved quantities, from the first simulated beats."""
    equations = model.equations
    _, clock, states = _steps(equations, theta, recording)
    states = np.concatenate([np.asarray(model.initial_state)[None], states])
    conserved = find_conserved(equations, theta, states, np.append(0.0, clock))
    survey = sized(
        Survey(_is_stiff(equations, theta, recording), 0, 1), equations, theta, recording
    )
    return survey._replace(intervals=rung(survey.intervals)), conserved


def integrator_of(equations: Equations, method: Any, survey: Survey) -> Integrator:
    return Integrator(equations, survey.stiff, method.rtol, method.atol, method.max_steps)


def problem_of(
    model: Model, method: Method, survey: Survey, conserved: Conserved
) -> AbstractProblem:
    """The equations that `method` solves, or by which its simulation is judged."""
    equations = model.equations
    common = conserved, model.initial_state
    if isinstance(method, Collocation):
        finer = (_DEFAULT_RTOL / method.rtol) ** (1 / (STAGES + 1))
        intervals = rung(max(survey.intervals * finer, 2 * survey.segments))
        return CollocationProblem(
            equations, method.rtol, method.atol, *common, intervals, survey.segments
        )
    if isinstance(method, Equilibrium):
        return EquilibriumProblem(equations, method.rtol, method.atol, *common)
    rtol, atol = _SHOOTING_SLACK * method.rtol, method.atol
    return ShootingProblem(equations, rtol, atol, *common, integrator_of(equations, method, survey))
