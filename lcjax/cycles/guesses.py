"""From Python, the solution that is near a given orbit, whether or not it attracts."""

from typing import Any

import jax
import numpy as np

from lcjax.continuation.step import relative_size
from lcjax.control import has_tracers
from lcjax.cycles.discretisation import Task, conserved_of, first_task, sized
from lcjax.cycles.legs import joined, legs, until
from lcjax.cycles.methods import Method
from lcjax.cycles.policy import GUESSED, Policy
from lcjax.cycles.rest import has_zero_rates
from lcjax.cycles.search import Search, new_search, with_guess, without_simulation
from lcjax.cycles.tracking import guess_integrator
from lcjax.errors import InputError
from lcjax.flow import field
from lcjax.flow.records import Trajectory
from lcjax.flow.section import model_section
from lcjax.flow.simulation import RecordedPattern, Simulation, begin
from lcjax.models.angles import TURN, shortest, turns_in, unwrapped
from lcjax.models.model import Model, theta_of
from lcjax.periodic.newton import Work
from lcjax.results import AT_RESETS, RESULTS, is_result

# The orbit through a point is closed where it comes nearest, within this share of the period given.
_LEEWAY = 0.25
# The period of a forced guess must be this near a whole number of the forcing's.
_WHOLE = 0.1
# A sampled orbit is read at so many times for each swing of its liveliest state. They count as the
# steps of a simulation at this tolerance.
_SAMPLES_A_SWING, _SAMPLED_RTOL = 60, 1e-6
_FEWEST_SAMPLES = 4
# Newton's method has collapsed an orbit if it leaves less than this share of its swing.
_COLLAPSED = 1e-2
# Rows of `ATTEMPTS`, and whether to damp: Newton's method as it is, which suits a close guess; with
# short steps, for a rough one; and on the orbit with its gap, which is then closed by continuation.
_WAYS = (0, False), (0, True), (1, False)
_DAMPED_STEPS, _LONGEST_STEP = 80, 0.05
_FORMS = "Give `(y0, period)`, or `(ts, ys)` with a state for each time."


def _numbers(value: Any, what: str) -> np.ndarray:
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"The {what} of `guess` must be numeric. {_FORMS}") from None
    if not np.isfinite(array).all():
        raise InputError(f"The {what} of `guess` must be finite.")
    return array


def _sampled_states(model: Model, ys: Any, count: int) -> np.ndarray:
    """Rows of states, from an array or from a pytree whose leaves have time first."""
    size, tree = len(model.state_names), model.equations.state_tree
    if tree is not None and jax.tree.structure(ys) == tree.structure:  # type: ignore[operator]
        ys = jax.vmap(lambda y: tree.vector(y, "A state of `guess`"))(ys)
    states = _numbers(ys, "states")
    if states.shape != (count, size) and (states.shape, size) != ((count,), 1):
        raise InputError(
            f"`guess` has {count} times, so its states must have shape ({count}, {size}), not "
            f"{states.shape}. {_FORMS}"
        )
    return states.reshape(count, size)


def checked_guess(model: Model, guess: Any) -> tuple[np.ndarray, np.ndarray]:
    """The times and the states of a guess. A point and a period are two times and one state."""
    if not isinstance(guess, tuple | list) or len(guess) != 2:
        raise InputError(f"`guess` must be a pair. {_FORMS}")
    if has_tracers(guess):
        raise InputError("`guess` must hold plain numbers. The cycle has no derivative by it.")
    first, second = guess
    if np.isscalar(second) or getattr(second, "shape", None) == ():
        if (period := float(_numbers(second, "period"))) < 0:
            raise InputError(f"The period of `guess` must be positive, not {period:g}.")
        single = np.isscalar(first) and model.equations.state_tree is None
        state = model.with_initial_state([first] if single else first).initial_vector
        return np.array([0.0, period]), np.asarray(state)[None]
    times = _numbers(first, "times")
    if times.ndim != 1 or len(times) < _FEWEST_SAMPLES or (np.diff(times) < 0).any():
        raise InputError(
            f"The times of `guess` must be at least {_FEWEST_SAMPLES} in rising order, over one "
            f"period. {_FORMS}"
        )
    return times, _sampled_states(model, second, len(times))


def _beats(model: Model, period: float) -> tuple[int, float]:
    """How many periods of any forcing a guess spans, and their length."""
    if not model.equations.paced:
        return 1, period
    own = float(field.edges(model.equations, theta_of(model.values))[-1])
    if (beats := round(period / own)) < 1 or abs(period / own - beats) > _WHOLE * beats**0.5:
        raise InputError(
            f"`guess` lasts {period:g}, but a cycle of this model lasts a whole number of its "
            f"forcing's periods of {own:g}."
        )
    return beats, beats * own


def _nearest_return(model: Model, steps: Trajectory, period: float) -> float:
    """The time, near `period`, at which an orbit is nearest to where it began."""
    times = np.linspace(1 - _LEEWAY, min(1 + _LEEWAY, steps.times[-1] / period), 2001) * period
    states = np.array([np.interp(times, steps.times, column) for column in steps.states.T]).T
    swing = np.ptp(steps.states, axis=0) + _SAMPLED_RTOL * np.abs(steps.states[0]) + 1e-300
    gaps = shortest(model.equations.angles, states - steps.states[0]) / swing
    return float(times[((gaps**2).sum(axis=1) + (times / period - 1) ** 2).argmin()])


def _simulated(
    model: Model, method: Method, run: Simulation, period: float
) -> tuple[Simulation, Trajectory]:
    equations, theta = model.equations, theta_of(model.values)
    longest = period if equations.paced else (1 + _LEEWAY) * period
    parts = []
    for run, steps in legs(guess_integrator(equations, method), theta, run, longest):  # noqa: B020
        parts.append(steps)
        if run.steps > method.max_steps * (1 + len(parts) * equations.paced):
            run = run._replace(result=RESULTS.max_steps_reached)
            break
    steps = joined(equations, parts)
    if equations.paced or not is_result(run.result, RESULTS.successful):
        return run, steps
    return run, until(steps, _nearest_return(model, steps, period))


def _interpolated(model: Model, times: np.ndarray, states: np.ndarray, period: float) -> Trajectory:
    """A periodic spline through the samples, read more often where it moves faster."""
    from scipy.interpolate import CubicSpline

    angles = model.equations.angles
    distinct = np.append(True, np.diff(times) > 0) & (times < times[0] + period * (1 - 1e-9))
    states = unwrapped(angles, states)
    gain = TURN * turns_in(angles, states[-1] - states[0])
    times, states = np.append(times[distinct], times[0] + period), states[distinct]
    closed = np.vstack([states, states[0] + gain]) - np.outer(times / period, gain)
    spline = CubicSpline(times, np.vstack([closed[:-1], closed[0]]), bc_type="periodic")
    # A forced cycle starts at the start of a period of its forcing.
    start = 0.0 if model.equations.paced else times[0]
    fine = np.union1d(np.linspace(0, period, 20 * _SAMPLES_A_SWING), (times - start) % period)
    path = spline(start + fine) + np.outer((start + fine) / period, gain)
    swing = np.where(gain != 0, np.pi, np.ptp(path, axis=0) + 1e-300)
    moves = np.abs(np.diff(path, axis=0) / swing).max(axis=1)
    lengths = np.append(0.0, np.cumsum(moves + np.diff(fine) / period * max(moves.sum(), 1) / 2))
    read = np.interp(
        np.linspace(0, lengths[-1], int(_SAMPLES_A_SWING * lengths[-1])), lengths, fine
    )
    states = spline(start + read) + np.outer((start + read) / period, gain)
    return Trajectory(read, states, np.int64(len(read)))


def _period_of_samples(model: Model, times: np.ndarray, states: np.ndarray) -> float:
    """Their span; or one step more, if the last sample is a step short of the first."""
    swing = np.ptp(states, axis=0) + 1e-300
    gap, step = (shortest(model.equations.angles, states[k] - states[-1]) / swing for k in (0, -2))
    is_short = np.linalg.norm(gap) > np.linalg.norm(step) / 2 > 0 and gap @ step < 0
    return float(times[-1] - times[0] + is_short * (times[-1] - times[-2]))


def recording_of(
    model: Model, method: Method, times: np.ndarray, states: np.ndarray
) -> tuple[Simulation, RecordedPattern]:
    """One period of a `checked_guess`, as if it had been simulated, and any run that gave it."""
    equations, sampled = model.equations, len(states) > 1
    section = model_section(equations)
    run = begin(equations, states[0], section)
    if not method.periodic:
        steps = Trajectory(np.arange(2.0), np.tile(states.mean(axis=0), (2, 1)), np.int64(2))
        return run, RecordedPattern(steps, np.int64(1), section, np.True_, _SAMPLED_RTOL)
    if not times[-1] > times[0]:
        raise InputError("The period of `guess` must be positive. For rest, use `Equilibrium()`.")
    beats, period = _beats(model, _period_of_samples(model, times, states) if sampled else times[1])
    if sampled and not equations.resets:
        steps = _interpolated(model, times, states, period)
    else:
        # Samples do not say which resets fire, so the orbit through one of them is taken.
        if sampled and equations.paced:
            first = times[0] + -times[0] % (period / beats)
            run = run._replace(y=np.array([np.interp(first, times, own) for own in states.T]))
        run, steps = _simulated(model, method, run, period)
    valid = is_result(run.result, RESULTS.successful)
    return run, RecordedPattern(steps, np.int64(beats), section, valid, _SAMPLED_RTOL)


def _damped(search: Search) -> Search:
    """The search after short steps of Newton's method, each with its own Jacobian."""
    problem, point = search.task.problem, search.point
    for steps in np.arange(1, _DAMPED_STEPS + 1):  # noqa: B007
        point = point._replace(linearisation=problem.linearise(point))
        change = problem.newton_step(point)
        if not _LONGEST_STEP < (size := relative_size(problem, point, change)) < np.inf:
            break
        point = point._replace(x=point.x + _LONGEST_STEP / size * change)
    return search.charged(Work(steps, steps), point.mesh.beats)._replace(point=point)


def solved_from(policy: Policy, search: Search, recording: RecordedPattern) -> Search:
    """Newton's method from a recording, in each of the `_WAYS` until one succeeds."""
    task, policy = search.task, policy._replace(attempts=range(0), keeps_orbit=True)
    task = task.resized(sized(task.sizes, task.problem.equations, task.theta, recording))
    search = search._replace(reviewed=np.True_)
    for attempt, damped in _WAYS if recording.valid and not task.sizes.long else _WAYS[:1]:
        fresh = search._replace(task=task, attempt=np.int64(attempt), growths=np.int64(0))
        fresh = with_guess(policy, fresh, recording)
        search = without_simulation(policy, _damped(fresh) if damped else fresh)
        if search.solved or search.kind.misplaced or is_result(search.kind.result, *AT_RESETS):
            break
    if (repeats := int(search.kind.repeats)) == 1 or not search.kind.misplaced:
        return search
    steps = until(recording.trajectory, recording.trajectory.times[-1] / repeats)
    once = recording._replace(trajectory=steps, returns=np.maximum(recording.returns // repeats, 1))
    return solved_from(policy, search._replace(task=task), once)


def _has_collapsed(task: Task, search: Search, recording: RecordedPattern) -> bool:
    """Whether the orbit has shrunk onto an equilibrium, or was one from the start."""
    problem, (x, mesh, *_) = search.task.problem, search.point
    states, given = problem.profile(x, mesh, task.theta).states, recording.trajectory.states
    swing, tolerances = np.ptp(states, axis=0), (problem.rtol, problem.atol)
    noise = problem.rtol * problem.scale_of(given)
    small = (swing <= _COLLAPSED * np.ptp(given, axis=0) + noise).all()
    return small and bool(
        has_zero_rates(problem.equations, task.theta, states[0], tolerances, swing)
    )


def search_from(model: Model, method: Method, times: np.ndarray, states: np.ndarray) -> Search:
    """The finished search from a `checked_guess`."""
    run, recording = recording_of(model, method, times, states)
    task = first_task(model, method, conserved_of(model, recording)[0], recording, True)
    search = solved_from(GUESSED, new_search(GUESSED, task, None, run), recording)
    kind = search.kind
    resting = task.problem.has_phase and is_result(kind.result, RESULTS.at_rest)
    if not resting and (search.solved or not recording.valid):
        return search
    if resting or (task.problem.has_phase and _has_collapsed(task, search, recording)):
        run = run._replace(y=search.task.problem.start(search.point.x)) if recording.valid else run
        return search._replace(
            run=run, kind=kind._replace(result=RESULTS.at_rest), solved=np.False_
        )
    # A gap that does not close says nothing of drift, as no simulation led to it.
    vague = is_result(kind.result, RESULTS.drifting) and not kind.singular
    return search._replace(kind=kind._replace(result=RESULTS.not_converged)) if vague else search
