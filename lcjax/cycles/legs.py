"""From Python, a simulation of any length, recorded a leg at a time."""

from collections.abc import Iterable, Iterator

import numpy as np

from lcjax.flow.integrator import Integrator
from lcjax.flow.records import LEG_STEPS, Trajectory
from lcjax.flow.simulation import (
    FOREVER,
    RecordedPattern,
    Rule,
    Simulation,
    burst_rtol,
    simulate_and_record,
)
from lcjax.models.angles import unwrapped
from lcjax.models.equations import Equations, Theta
from lcjax.results import RESULTS, is_result

# A duration has passed once less than this share of it is left.
_ROUNDING = 1e-12


def one_return(
    integrator: Integrator,
    theta: Theta,
    run: Simulation,
    max_time: float = FOREVER,
    rtol: float = 1.0,
) -> tuple[Simulation, RecordedPattern]:
    """The next return of `run`, which is no looser than the integrator's tolerance and `rtol`."""
    none = np.int64(0)
    rule = Rule(np.float64(0), 0.1, False, none, none, np.asarray(1), float(max_time), rtol=rtol)
    return simulate_and_record(integrator, theta, run._replace(pattern=np.int64(1)), rule)


def trimmed(steps: Trajectory) -> Trajectory:
    """`steps` without spare rows. A run that took no step still has a first and a last state."""
    return steps.rows(slice(max(steps.count, 2)))


def legs(
    integrator: Integrator, theta: Theta, run: Simulation, duration: float = FOREVER / 4
) -> Iterator[tuple[Simulation, Trajectory]]:
    """The run after each leg, and that leg's steps, until `duration` has passed or the run fails.

    A leg of a forced model is one beat. The section of any other is not looked for.
    """
    section, began, left = run.section, run.time, duration
    while left > _ROUNDING * duration and is_result(run.result, RESULTS.successful):
        free = run._replace(
            section=section.uncrossed(), patience=np.int64(LEG_STEPS), time=0 * began
        )
        most = FOREVER if integrator.equations.paced else 4 * left
        run, recording = one_return(integrator, theta, free, most, float(burst_rtol(section)))
        if recording.trajectory.count > len(recording.trajectory.times):
            run = run._replace(result=RESULTS.max_steps_reached)
        left -= run.time
        began += run.time
        steps = trimmed(recording.trajectory)
        run = run._replace(time=began, section=section, known=0 * run.known, aligned=np.False_)
        # A view would keep the whole buffer alive.
        yield run, steps.rows(np.arange(len(steps.times)))


def joined(equations: Equations, parts: Iterable[Trajectory]) -> Trajectory:
    """Legs as one trajectory."""
    first, *others = parts
    rows = [first]
    for part in others:
        rows.append(part._replace(times=rows[-1].times[-1] + part.times).rows(slice(1, None)))
    times, states, _, fired = zip(*rows, strict=True)
    whole, numbers = np.concatenate(times), None if first.fired is None else np.concatenate(fired)
    states = unwrapped(equations.angles, np.concatenate(states))
    return Trajectory(whole, states, np.int64(len(whole)), numbers)


def until(steps: Trajectory, end: float) -> Trajectory:
    """The steps up to the time `end`, the last of which is cut short along a straight line."""
    row = int(
        np.searchsorted(steps.times, end * (1 + _ROUNDING), "right").clip(1, len(steps.times))
    )
    kept = steps.rows(
        np.arange(min(row + (steps.times[row - 1] < end * (1 - _ROUNDING)), len(steps.times)))
    )
    (t0, t1), (y0, y1) = kept.times[-2:], kept.states[-2:]
    if t1 > end * (1 + _ROUNDING):
        kept.times[-1], kept.states[-1] = end, y0 + (end - t0) / (t1 - t0) * (y1 - y0)
    return kept._replace(count=np.int64(len(kept.times)))
