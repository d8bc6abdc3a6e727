"""Simulation to a loose tolerance, which gives a search its guesses and shows how a model moves."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lcjax.arrays import tracing, xp
from lcjax.compiling.host import on_host
from lcjax.control import select, when
from lcjax.custom_types import AnyArray, Flag, Integer
from lcjax.cycles.legs import joined, legs, one_return, trimmed
from lcjax.cycles.methods import Collocation, Method
from lcjax.cycles.policy import ATTEMPTS
from lcjax.cycles.rest import growth_at, has_zero_rates
from lcjax.flow.integrator import Integrator
from lcjax.flow.section import Section, model_section
from lcjax.flow.simulation import (
    FOREVER,
    MAX_RETURNS,
    RecordedPattern,
    Rule,
    Simulation,
    begin,
    simulate_and_record,
)
from lcjax.models.equations import Equations, Theta
from lcjax.models.model import Model, theta_of
from lcjax.results import RESULTS, is_result

_CONTRAST = 0.1
# A push off an unstable equilibrium, relative to the state: well above the solver's noise.
_KICK = 1e-3


def guess_integrator(equations: Equations, method: Method) -> Integrator:
    """The integrator for guesses: stiff and loose, since Newton supplies the accuracy."""
    return Integrator(equations, True, 1e-6, min(method.atol, 1e-10), method.max_steps)


def rule_for(attempt: Integer, max_pattern: Integer = MAX_RETURNS) -> Rule:
    """How long to simulate in this attempt."""
    least, most, change = xp.asarray(ATTEMPTS)[attempt]
    returns = least.astype(int), most.astype(int), xp.asarray(max_pattern, int)
    return Rule(change, _CONTRAST, True, *returns, FOREVER)


def recorded(
    integrator: Integrator, theta: Theta, run: Simulation, rule: Rule
) -> tuple[Simulation, RecordedPattern]:
    """`simulate_and_record`. From Python the recording has no spare rows, and may be any length."""
    run, recording = simulate_and_record(integrator, theta, run, rule)
    if tracing():
        return run, recording
    return run, _in_full(integrator, theta, run, recording)


def _in_full(
    integrator: Integrator, theta: Theta, run: Simulation, recording: RecordedPattern
) -> RecordedPattern:
    """The recording that led to `run`. If it overflowed, it is made again in legs."""
    steps, returns = recording.trajectory, recording.returns
    whole = run.known >= returns and is_result(run.result, RESULTS.successful)
    if steps.count <= len(steps.times) or not whole or returns < 1 + integrator.equations.paced:
        return recording._replace(trajectory=trimmed(steps))
    again, duration = run._replace(y=steps.states[0]), run.history.durations[:returns].sum()
    runs, parts = zip(*legs(integrator, theta, again, float(duration)), strict=True)
    valid = is_result(runs[-1].result, RESULTS.successful)
    return recording._replace(trajectory=joined(integrator.equations, parts), valid=valid)


def recorded_returns(
    integrator: Integrator, theta: Theta, run: Simulation, count: int
) -> RecordedPattern | None:
    """From Python, the next so many returns of `run`, unless one of them fails."""
    parts = []
    for _ in range(count):
        run, recording = one_return(integrator, theta, run)
        if not (recording := _in_full(integrator, theta, run, recording)).valid:
            return None
        parts.append(recording.trajectory)
    steps = joined(integrator.equations, parts)
    return recording._replace(trajectory=steps, returns=np.int64(count))


def _kicked(integrator: Integrator, theta: Theta, run: Simulation) -> Simulation:
    """Long implicit steps can settle on an equilibrium that repels. Push the run off one."""
    scale = xp.abs(run.y) + integrator.atol / integrator.rtol
    repels, mode, fastest = growth_at(integrator.equations, theta, run.y, scale)
    kicked = run._replace(
        y=run.y + _KICK * scale * mode,
        known=0 * run.known,
        aligned=np.False_,
        result=RESULTS.successful,
        step=xp.minimum(run.step, 1e-2 / fastest),
    )
    return select(repels, kicked, run)


def is_at_equilibrium(integrator: Integrator, theta: Theta, run: Simulation) -> Flag:
    """Whether a run that has stopped moving is where the rates are zero."""
    return has_zero_rates(integrator.equations, theta, run.y, (integrator.rtol, integrator.atol))


def _after_standstill(integrator: Integrator, theta: Theta, run: Simulation) -> Simulation:
    """A run that has stopped moving is at rest only at an equilibrium that does not repel."""
    # If a crossing ended the return, it may only have been too short to show a slow state moving.
    going = run._replace(section=run.section.uncrossed(), known=0 * run.known, aligned=np.False_)
    moving = going._replace(result=select(run.aligned, RESULTS.successful, RESULTS.not_converged))
    resting = is_at_equilibrium(integrator, theta, run)
    return select(resting, _kicked(integrator, theta, run), moving)


def track(
    integrator: Integrator, theta: Theta, run: Simulation, rule: Rule
) -> tuple[Simulation, RecordedPattern]:
    """Continue `run` for as long as `rule` allows, and record its last pattern."""
    run, recording = recorded(integrator, theta, run, rule)
    resting = not integrator.equations.paced and is_result(run.result, RESULTS.at_rest)
    return when(resting, lambda run: _after_standstill(integrator, theta, run), run), recording


class Rhythm(NamedTuple):
    starts: Float[np.ndarray, "returns n"]  # of each whole return, and the end of the last
    states: Float[np.ndarray, "k n"]  # along the last pattern of returns
    times: Float[np.ndarray, " k"]


@on_host()
def rhythm_from(
    model: Model, y0: AnyArray, returns: int, section: Section | None = None, rough: bool = False
) -> Rhythm:
    """Simulate so many returns and one pattern more. If `rough`, paced ones only suit the eye."""
    rule = rule_for(0)._replace(
        relative=rough, min_returns=np.int64(returns), max_returns=np.int64(returns)
    )
    run = begin(model.equations, np.asarray(y0), section or model_section(model.equations))
    integrator = guess_integrator(model.equations, Collocation())
    run, recording = recorded(integrator, theta_of(model.values), run, rule)
    starts = np.vstack([run.y, run.history.starts[: run.known]])[::-1]
    times, states, *_ = recording.trajectory
    usable = np.isfinite(states).all(axis=1)
    return Rhythm(starts, states[usable], times[usable])


def simulated_beats(
    model: Model, y0: AnyArray, beats: int, rough: bool = False, enough: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The times and states of so many beats from `y0`, or as many as last `enough` time.

    It serves a figure. A free rhythm has legs of a fixed number of steps in place of beats.
    """
    times: list[np.ndarray] = []
    states, elapsed = [], 0.0
    uncrossed = model_section(model.equations).uncrossed()
    while len(times) < beats and elapsed < enough:
        last = rhythm_from(model, y0, 0, uncrossed, rough)
        times.append(elapsed + last.times)
        states.append(last.states)
        elapsed, y0 = times[-1][-1], last.states[-1]
    return np.concatenate(times), np.concatenate(states)
