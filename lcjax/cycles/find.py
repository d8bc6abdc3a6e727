"""`find_cycle`."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from lcjax.arrays import to_jax, to_numpy, tracing, xp
from lcjax.compiling.host import numpy_or_jit, on_host
from lcjax.control import has_tracers, is_traced, one_at_a_time, select
from lcjax.custom_types import AnyArray
from lcjax.cycles.advice import warn_if_remote
from lcjax.cycles.cycle import Carried, Cycle, View
from lcjax.cycles.derivative import attach
from lcjax.cycles.discretisation import Task, conserved_of, first_task, remeshed
from lcjax.cycles.extrapolation import can_extrapolate, extrapolated
from lcjax.cycles.footprint import check_memory, check_memory_to_start
from lcjax.cycles.guesses import checked_guess, search_from
from lcjax.cycles.jumps import largest_jump, warn_of
from lcjax.cycles.long_rhythms import may_be_longer, with_long_rhythm
from lcjax.cycles.methods import (
    AbstractMethod,
    AbstractSimulation,
    Collocation,
    Equilibrium,
    Method,
    Shooting,
    Tracking,
    fixed_beats,
)
from lcjax.cycles.policy import FULL, GUESSED, Policy
from lcjax.cycles.rhythms import escapes_pacing, warn_if_escaping, warn_if_without_apd
from lcjax.cycles.search import (
    DONE,
    FROM_START,
    SIMULATE,
    Search,
    cycle_of,
    finished,
    new_search,
    with_guess,
)
from lcjax.cycles.settle import settle
from lcjax.cycles.shortcuts import has_shortcuts, shortened
from lcjax.cycles.tracking import guess_integrator, rule_for, track
from lcjax.errors import InputError, NoCycleError, require_float64
from lcjax.flow.section import Section, model_section
from lcjax.flow.simulation import begin, simulate_and_record
from lcjax.memory_limits import exhaustion_as_input_error
from lcjax.models.model import Model, theta_of
from lcjax.models.structure import structure_of
from lcjax.periodic.collocation import kernels
from lcjax.periodic.collocation.equations import CollocationProblem
from lcjax.periodic.conserved.region import prepare_trials
from lcjax.periodic.problem import AbstractProblem, Point
from lcjax.periodic.shooting import ShootingProblem
from lcjax.results import RESULTS, is_result, result_name


def _cycle_at_end(policy: Policy, search: Search) -> Cycle:
    search = finished(policy, search)
    if policy.reshapes and may_be_longer(policy, search):
        search = with_long_rhythm(policy, search)
    return cycle_of(search, search.kind.result)


def _cold(model: Model, y0: AnyArray, method: Method, policy: Policy) -> Cycle:
    """Search from the state `y0`, on the conserved level of the model's initial state."""
    check_memory_to_start(model, method)
    equations, theta = model.equations, theta_of(model.values)
    integrator, section = guess_integrator(equations, method), model_section(equations)
    run = begin(equations, np.asarray(y0), section)
    simulation = integrator, theta, run, rule_for(policy.attempts.start)
    # Each kernel compiles while the next is traced.
    simulate_and_record.prepare(*simulation)
    if isinstance(method, Collocation):
        kernels.prepare(equations, theta)
    prepare_trials(equations)
    run, recording = track(*simulation)
    if policy.attempts.start == 0 and not fixed_beats(method):
        warn_if_escaping(model, *recording.trajectory[:2])
    conserved, inherited = conserved_of(model, recording)
    task = first_task(model, method, conserved, recording, policy.continued)
    check_memory(model, method, getattr(task.problem, "intervals", 0), task.sizes.stiff)
    if isinstance(task.problem, CollocationProblem):
        # A small problem's mesh may be a block of its own size.
        kernels.prepare(equations, theta, task.problem.intervals)
    if isinstance(method, AbstractSimulation):
        return settle(task, y0, run.section if fixed_beats(method) else section)
    search = new_search(policy, task, None, run)._replace(inherited=np.bool_(inherited))
    if can_extrapolate(policy, task):
        search = extrapolated(policy, search, recording)
    return _cycle_at_end(
        policy, search if search.stage == DONE else with_guess(policy, search, recording)
    )


def _converted(problem: AbstractProblem, start: Carried, y0: AnyArray) -> Point | None:
    """The solution of `start` in the form of `problem`, if it has one."""
    old, point, section, *_ = start
    if old is problem or jax.tree.structure(old) == jax.tree.structure(problem):  # type: ignore[operator]
        return point
    if old.periodic and isinstance(problem, ShootingProblem):
        shot = problem.shot(section, start.returns, point.linearisation.scale)
        x = problem.at(y0, old.period(point.x, point.mesh))
        return problem.unlinearised(x, shot, problem.target(point.homotopy.theta), shot.scale)
    if isinstance(old, CollocationProblem) and isinstance(problem, CollocationProblem):
        return remeshed(old, problem, point)
    return None


def _from_start(
    policy: Policy, task: Task, start: Carried, y0: AnyArray, shortcuts: bool = False
) -> Cycle:
    point = _converted(task.problem, start, y0)
    run = begin(task.problem.equations, y0, start.section)
    search = new_search(policy, task, point, run)._replace(
        stage=select(start.solved & (point is not None), FROM_START, SIMULATE),
        linearised=start.linearised & (point is start.point),
        inherited=(task.theta != start.point.homotopy.theta).any(),
        reviewed=np.bool_(policy.keeps_orbit),
    )
    return _cycle_at_end(policy, shortened(policy, search) if shortcuts else search)


@functools.partial(jax.jit, static_argnums=0)
def _traced_from_start(policy: Policy, task: Task, start: Carried, y0: AnyArray) -> Cycle:
    return one_at_a_time(functools.partial(_from_start, policy))(task, start, y0)


@numpy_or_jit()
def _trough(view: View, section: Section) -> AnyArray:
    """The state between upstrokes, from which Owen and Mirams start Tracking."""
    states = view.profile().states
    return states[xp.argmin(section.sign * states[:, section.state])]


def _warm(model: Model, start: Cycle, method: Method, policy: Policy) -> Cycle:
    given = start._carried, start.y0_vector, model.initial_vector
    carried, y0, initial = given if tracing() else to_numpy(given)
    if fixed_beats(start.method):
        carried = carried._replace(solved=np.False_)
    sizes = start._discretisation
    sizes = sizes._replace(whole_steps=sizes.whole_steps and bool(method == start.method))
    task = Task.of(method, sizes, carried.problem.conserved, initial, theta_of(model.values))
    if policy.reshapes:
        task = task.refitted(y0)
        if task.is_stale(y0):
            # The start's quantities are not conserved here, so there is no solution to continue.
            return _cold(model, initial, method, policy)
    if isinstance(method, AbstractSimulation):
        resting = isinstance(method, Tracking) and not (
            model.equations.paced or model.equations.resets
        )
        y = _trough(start._view, carried.section) if resting else y0
        return settle(task.refitted(y0), y, carried.section)
    if tracing():
        return _traced_from_start(policy, task, carried, y0)
    return _from_start(policy, task, carried, y0, has_shortcuts(policy, task, start))


def solve(model: Model, start: Cycle | None, method: Method | None, policy: Policy) -> Cycle:
    """The search that every job makes. Failure is a result, and the cycle has no derivatives."""
    if method is None:
        inherit = start is not None and not isinstance(start.method, AbstractSimulation)
        method = start.method if start is not None and inherit else Collocation()
    _check_equilibrium(model, method)
    warm = start if start is not None and start.model.equations == model.equations else None
    if warm and warm._guessed and method.periodic == warm.method.periodic:
        follows = has_tracers(warm._carried.solved) or bool(np.all(warm._carried.solved))
        if follows and not isinstance(method, AbstractSimulation):
            policy = policy._replace(attempts=GUESSED.attempts, keeps_orbit=True)
    if is_traced((model, start)):
        if warm is None:
            raise InputError(
                "Under jit, vmap or scan, `find_cycle` needs a `start` of the same model. Find one "
                "cycle outside them first, and pass it as `start`."
            )
        cycle = _warm(model, warm, method, policy._replace(reshapes=False))
    else:
        y0 = model.initial_vector if start is None else start.y0_vector
        with on_host(), exhaustion_as_input_error():
            cycle = _warm(model, warm, method, policy) if warm else _cold(model, y0, method, policy)
    # Making the module again would take a twentieth of a small solve.
    object.__setattr__(cycle, "model", model)
    object.__setattr__(cycle, "_guessed", policy.keeps_orbit)
    drifts = not has_tracers(cycle.result) and is_result(cycle.result, RESULTS.drifting)
    if drifts and escapes_pacing(cycle):
        # The states move because the cell's own beats slip against the stimuli.
        object.__setattr__(cycle, "result", to_jax(RESULTS.not_periodic))
    return cycle


def solve_guessed(model: Model, guess: Any, method: Method | None) -> Cycle:
    """`solve`, from a guess at the orbit. Nothing is simulated beyond that."""
    method = method or Collocation()
    if isinstance(method, AbstractSimulation):
        raise InputError(
            f"{type(method).__name__} simulates, and so leaves a guess that does not attract. Use "
            "Collocation or Shooting, or `model.with_initial_state(y0)`."
        )
    if is_traced(model):
        raise InputError(
            "Under jit, vmap or scan, `find_cycle` takes no `guess`. Solve from the guess outside "
            "them first, and pass that cycle as `start`."
        )
    _check_equilibrium(model, method)
    # A flow map is of little use far from an orbit that repels.
    first = Collocation(max_steps=method.max_steps) if isinstance(method, Shooting) else method
    with on_host(), exhaustion_as_input_error():
        times, states = checked_guess(model, guess)
        check_memory_to_start(model, first)
        search = search_from(model, first, times, states)
        cycle = cycle_of(search, search.kind.result)
        if first is not method and search.solved:
            cycle = _warm(model, dataclasses.replace(cycle, model=model), method, GUESSED)
    attracts = is_result(cycle.result, RESULTS.successful, RESULTS.not_excited)
    return dataclasses.replace(cycle, model=model, _guessed=not attracts)


def _check_equilibrium(model: Model, method: Method) -> None:
    if isinstance(method, Equilibrium) and model.equations.paced:
        raise InputError("A paced model has no equilibrium. Build it without its stimulus.")


def _is_periodic(cycle: Cycle) -> bool:
    return cycle.method.periodic and not fixed_beats(cycle.method)


def warn_about(cycle: Cycle, cold: bool) -> None:
    """Warn of a jump that derivatives would miss, and after a `cold` start of an odd cycle."""
    if not (_is_periodic(cycle) and cycle._carried.solved):
        return
    with on_host():
        jump = largest_jump(cycle._view, cycle._carried.point.linearisation.scale)
        warn_of(cycle.model.equations, jump)
        if cold and is_result(cycle.result, RESULTS.successful, RESULTS.not_excited):
            warn_if_remote(cycle)
            warn_if_without_apd(cycle)


def _check(model: object, start: object, method: object) -> None:
    require_float64()
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model, not {type(model).__name__}. Make one with `lcjax.ode`, "
            "`lcjax.load_model` or `lcjax.models`."
        )
    if start is not None and not isinstance(start, Cycle):
        raise InputError(
            f"`start` must be a cycle from `find_cycle`, not {type(start).__name__}. To start "
            "from a state, use `model.with_initial_state(state)`."
        )
    if start is not None and (start.model.state_names != model.state_names):
        raise InputError(
            "`start` is a cycle of a model with other states, or a state of another structure. "
            "Leave `start` out."
        )
    if method is not None and not isinstance(method, AbstractMethod):
        raise InputError(
            f"`method` must be an instance such as `lcjax.Shooting()`, not {method!r}."
        )


def find_cycle(
    model: Model,
    start: Cycle | None = None,
    method: Method | None = None,
    throw: bool = True,
    *,
    guess: tuple[Any, Any] | None = None,
) -> Cycle:
    """Find the attracting cycle of `model`, or the cycle near a `guess`.

    With a `start` this works under `jit`, `vmap`, `scan`, `grad` and `jacfwd`. Without one it
    needs concrete values, because it chooses the mesh size and finds conserved quantities.

    Args:
        model: the model, at the parameters of interest.
        start: a cycle of the same model at other parameters, to continue from. Without one, the
            search begins at the model's initial state.
        method: by default that of a `start` found by Newton's method, otherwise `Collocation()`.
        throw: whether anything but success raises. Otherwise read `cycle.result`.
        guess: `(y0, period)`, or `(ts, ys)` over one period, in the model's units. The cycle near
            it is found even if it repels. Its result is then `unstable`, which does not raise, and
            as a `start` it is followed to other parameters.

    Returns:
        A `Cycle`.

    Example:
        >>> cycle = lcjax.find_cycle(lorenz, guess=((-13.76, -19.58, 27.0), 1.56))
        >>> cycle.period, cycle.stable, cycle.multipliers

    Raises:
        NoCycleError: if `throw` and no attracting cycle is found. Under `jit`, JAX reports it
            as a runtime error with the same message.
    """
    _check(model, start, method)
    differentiated = tracing() and has_tracers((model, start))
    fixed, start = jax.lax.stop_gradient((model, start)) if differentiated else (model, start)
    if guess is not None and start is not None:
        raise InputError("Give `start` or `guess`, and not both.")
    cycle = (
        solve(fixed, start, method, FULL) if guess is None else solve_guessed(fixed, guess, method)
    )
    accepted = RESULTS.successful, RESULTS.not_settled, *[RESULTS.unstable] * cycle._guessed
    if has_tracers(cycle.result):
        if throw:
            failed = ~is_result(cycle.result, *accepted)
            carried = cycle._carried
            solved, result = cycle.result.error_if((carried.solved, cycle.result), failed)
            cycle = dataclasses.replace(
                cycle, result=result, _carried=carried._replace(solved=solved)
            )
        # A warning takes a host callback, which a hot loop is spared unless its field is suspect.
        return attach(
            cycle, model, _is_periodic(cycle) and (throw or structure_of(model.equations).opaque)
        )
    if start is None or differentiated:
        warn_about(cycle, cold=start is None and guess is None)
    if throw and not is_result(cycle.result, *accepted):
        raise NoCycleError(f"{result_name(cycle.result)}: {cycle.message}", cycle.drifting)
    return attach(cycle, model) if differentiated else cycle
