"""The search for a cycle by Newton's method, as stages that lead to one another.

    FROM_START  Continue the solution in hand to the new parameters.
    SIMULATE    Simulate until the rhythm roughly repeats, and for longer at each attempt.
    FROM_GUESS  After the first simulation: Newton from its last orbit.
    OPEN_ORBIT  After a later one: solve for that orbit as it is, with the gap between its ends.
    CLOSE_GAP   Then continue that gap to zero.

`classify` says what a solution is, and `_assessed` whether that settles the matter. If it does not,
the search goes back to SIMULATE. When the attempts are spent, `conclusion.py` names the failure.

From Python this is a plain loop over compiled kernels. Under a trace it is one program.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from lcjax.arrays import to_jax, tracing, xp
from lcjax.continuation.follow import Arrival, Limits, correct, follow
from lcjax.control import finite, first_that_holds, select, strongly_typed, when, while_loop
from lcjax.custom_types import AnyArray, Flag, Integer, Real, Result
from lcjax.cycles.classification import Classification, classify, unclassified
from lcjax.cycles.conclusion import (
    is_false_rest,
    out_of_budget,
    with_irregularity,
    with_neutral_rest,
    with_runaways,
)
from lcjax.cycles.cycle import Carried, Cycle
from lcjax.cycles.derivative import timing
from lcjax.cycles.discretisation import Task, conserved_along, enlarged, remeshed, sized
from lcjax.cycles.policy import (
    ATTEMPTS,
    ITERATION_COST,
    JACOBIAN_COST,
    LONG_ATTEMPT,
    PATH_STEPS,
    Policy,
)
from lcjax.cycles.tracking import guess_integrator, rule_for, track
from lcjax.flow.section import model_section
from lcjax.flow.simulation import MAX_RETURNS, RecordedPattern, Simulation, begin
from lcjax.models.angles import shortest
from lcjax.periodic.conserved.quantities import Conserved
from lcjax.periodic.conserved.review import with_restored, without_leaking
from lcjax.periodic.newton import Work
from lcjax.periodic.problem import Homotopy, Point
from lcjax.periodic.reset_faults import has_skipped_reset
from lcjax.results import AT_RESETS, FALLBACKS, RESULTS, is_result

FROM_START, SIMULATE, FROM_GUESS, OPEN_ORBIT, CLOSE_GAP, DONE = np.arange(6)
TRACKING = np.int64(FALLBACKS.index("tracking"))

# Small beside 1 - multiplier for most modes, and large beside the error of a multiplier.
_SHIFT = np.float64(1e-4)
# How often the mesh may grow, and the range on which conserved quantities are fitted.
_MOST_GROWTHS, _MOST_REFITS = 4, 3
_LARGEST_ERROR = 1e30
# On a slow section: the most continuation steps, and the returns that one burst counts as.
_BURST_STEPS, _RETURNS_A_BURST = 3, 16
# What a step of continuation usually costs a budget, for each beat of the orbit.
_STEP_COST = 2 * JACOBIAN_COST + 6 * ITERATION_COST


class Search(NamedTuple):
    """The state of a search."""

    task: Task
    point: Point  # the last solution or guess; from Python, None before the first
    run: Simulation
    kind: Classification
    stage: Integer = SIMULATE
    attempt: Integer = np.int64(0)  # the next row of `ATTEMPTS`
    linearised: Flag = np.False_  # whether the point's factors are of any use
    solved: Flag = np.False_  # whether the point solves the equations at the target
    inherited: Flag = np.False_  # whether the conserved quantities were found at other parameters
    reviewed: Flag = np.False_  # whether they have been sought again
    error: Real = np.float64(0)
    max_pattern: Integer = np.int64(MAX_RETURNS)
    growths: Integer = np.int64(0)
    refits: Integer = np.int64(0)
    fallback: Integer = np.int64(0)
    work: Work = Work()
    solving: Real = np.float64(0)  # what that work cost, in simulated returns

    @property
    def spent(self) -> Real:
        return self.run.returns + self.solving

    def charged(self, work: Work, beats: Integer) -> "Search":
        """The search after so much more work on an orbit of so many beats."""
        cost = beats * (JACOBIAN_COST * work.jacobians + ITERATION_COST * work.newton_steps)
        return self._replace(work=self.work.plus(work), solving=self.solving + cost)


def new_search(policy: Policy, task: Task, point: Point | None, run: Simulation) -> Search:
    """A search that is about to continue `run`."""
    kind = unclassified(task.problem, run.section, RESULTS.not_converged)
    return Search(task, point, run, kind, attempt=np.int64(policy.attempts.start))  # type: ignore[arg-type]


def _simulate(policy: Policy, search: Search) -> Search:
    task, run = search.task, search.run
    problem, theta = task.problem, task.theta
    if problem.conserved.count:
        run = run._replace(y=when(run.returns == 0, lambda y: problem.onto_level(y, theta), run.y))
    rule = rule_for(search.attempt, search.max_pattern)
    bursts = (-(-count // _RETURNS_A_BURST) for count in (rule.min_returns, rule.max_returns))
    least, most = select(run.section.slow, tuple(bursts), (rule.min_returns, rule.max_returns))
    rule = rule._replace(min_returns=least, max_returns=most)
    if policy.budget < np.inf:
        left = np.int64(max(policy.budget - search.spent, 0))
        least, most = min(rule.min_returns, left), min(rule.max_returns, left)
        rule = rule._replace(min_returns=least, max_returns=most)
    run, recording = track(guess_integrator(problem.equations, task.method), theta, run, rule)
    if policy.reshapes:
        task = task.resized(sized(task.sizes, problem.equations, theta, recording))
    return with_guess(policy, search._replace(task=task, run=run), recording)


def with_guess(policy: Policy, search: Search, recording: RecordedPattern) -> Search:
    """Take a new guess from the search's run, unless how that ended settles the matter."""
    problem, theta, run = search.task.problem, search.task.theta, search.run
    states, usable = recording.trajectory.states, problem.usable(run, recording)
    direct = (search.attempt == 0) | (not problem.periodic)
    y0 = states[0]
    gap = shortest(problem.equations.angles, states[-1] - y0) - _SHIFT * y0
    as_simulated = Homotopy(theta, gap, _SHIFT, problem.excess(y0, theta))
    homotopy = select(direct, problem.target(theta), as_simulated)
    x, mesh = problem.guess(recording, theta)
    ended = ~usable & ~is_result(run.result, RESULTS.successful)
    stage = first_that_holds(
        (usable, select(direct, FROM_GUESS, OPEN_ORBIT)),
        (ended | (search.attempt + 1 >= policy.attempts.stop), DONE),
        otherwise=SIMULATE,
    )
    result = select(ended, run.result, RESULTS.not_converged)
    return search._replace(
        point=problem.unlinearised(finite(x), mesh, homotopy, problem.scale_of(states)),
        kind=unclassified(problem, recording.section, result),
        stage=stage,
        attempt=search.attempt + 1,
        linearised=np.False_,
        solved=np.False_,
        max_pattern=np.int64(MAX_RETURNS),
        fallback=TRACKING,
    )


def _on_own_level(search: Search) -> Point:
    """A start may have been solved for another initial state, or other conserved quantities."""
    problem, point = search.task.problem, search.point
    if not problem.conserved.count:
        return point
    y0, homotopy = problem.start(point.x), point.homotopy
    mismatch = problem.excess(y0, homotopy.theta)
    sizes = xp.abs(problem.conserved.normals(y0, search.task.theta)) @ point.linearisation.scale
    shifted = (search.stage == FROM_START) & (xp.abs(mismatch) > problem.rtol * sizes)
    offset = xp.where(shifted, mismatch, homotopy.offset)
    return point._replace(homotopy=homotopy._replace(offset=offset))


def _solve(policy: Policy, search: Search) -> Search:
    """Solve what the stage asks for, and choose the next."""
    task, stage = search.task, search.stage
    target = task.problem.target(task.theta)
    if not policy.path_steps:
        return _assessed(policy, search, correct(task.problem, search.point, target))
    task = task.refitted(task.problem.start(search.point.x))
    search = search._replace(task=task)
    point = _on_own_level(search)
    target = select(stage == OPEN_ORBIT, point.homotopy, target)
    steps = select(stage == FROM_START, policy.path_steps, PATH_STEPS)
    # Each spike that a burst gains or loses is a canard, which simulation passes sooner.
    steps = select(search.kind.section.slow, xp.minimum(steps, _BURST_STEPS), steps)
    if policy.budget < np.inf:
        left = (policy.budget - search.spent) / (_STEP_COST * point.mesh.beats)
        steps = min(steps, max(int(left), 1))
    limits = Limits(steps, task.method.max_steps, np.float64(policy.near))
    return _after(policy, search, follow(task.problem, point, target, search.linearised, limits))


def _after(policy: Policy, search: Search, arrival: Arrival) -> Search:
    search = _assessed(policy, search, arrival)
    return _reshaped(policy, search) if policy.reshapes else search


def without_simulation(policy: Policy, search: Search, arrival: Arrival | None = None) -> Search:
    """From Python, go on from an `arrival` or a stage until the search ends or must simulate."""
    search = search if arrival is None else _after(policy, search, arrival)
    while search.stage not in (SIMULATE, DONE):
        search = _solve(policy, search)
    return search


def _moved(run: Simulation, y: AnyArray, wanted: Flag) -> Simulation:
    """If `wanted`, the run goes on from `y` and forgets its earlier returns."""
    y, known = select(wanted, (y, 0 * run.known), (run.y, run.known))
    return run._replace(y=y, known=known, aligned=run.aligned & ~wanted)


def _assessed(policy: Policy, search: Search, arrival: Arrival) -> Search:
    """Classify what a stage arrived at, and decide whether that ends the search."""
    task, stage, point, converged = search.task, search.stage, arrival.point, arrival.arrived
    problem, is_open, no = task.problem, stage == OPEN_ORBIT, np.False_
    if problem.equations.triggered:
        skipped = when(converged, lambda _: has_skipped_reset(problem, search.point, point), no)
        converged &= ~skipped
    # If a gap cannot be closed, then no cycle lies where the simulation is heading.
    failure = select(stage == CLOSE_GAP, RESULTS.drifting, RESULTS.not_converged)
    unknown = search.kind._replace(result=failure, singular=no, remote=no, misplaced=no)
    change = problem.change(point)
    kind = when(converged, lambda _: classify(problem, point, unknown.section, change), unknown)
    if policy.keeps_orbit:
        kind = kind._replace(misplaced=kind.misplaced & (kind.repeats > 1))
    # Nor does one if the gap closes only where a multiplier reaches one.
    closes_singularly = (stage == CLOSE_GAP) & kind.singular
    result = select(closes_singularly, RESULTS.drifting, kind.result)

    # Simulation may still find an attractor behind a repelling, shrunken or misplaced solution.
    doubtful = is_result(result, RESULTS.nonfinite, RESULTS.not_converged)
    doubtful |= is_result(result, RESULTS.unstable) & (not policy.keeps_orbit)
    doubtful |= kind.misplaced | kind.singular
    doubtful |= is_result(result, RESULTS.at_rest) & problem.has_phase
    # With a multiplier of one, only the open orbit tells a neutral family from a drift: its gap
    # either lies along that mode or does not.
    final = converged & select(is_open, kind.singular, ~doubtful)
    # A family that is still far off may yet be reached, or turn out not to be there.
    final &= ~(is_open & kind.remote & (search.attempt <= LONG_ATTEMPT + 1))
    final |= closes_singularly & (search.attempt > LONG_ATTEMPT)
    final |= converged & is_result(result, *AT_RESETS)
    out_of_steps = ~converged & (arrival.work.newton_steps >= task.method.max_steps)
    # Curved conserved quantities are fitted on a range, which a solution may have left.
    out_of_range = final & task.is_stale(problem.start(point.x))
    result = first_that_holds(
        (out_of_steps, RESULTS.max_steps_reached),
        (final & ~is_open & (arrival.error > 1), RESULTS.inaccurate),
        (kind.misplaced & is_result(result, RESULTS.successful), RESULTS.not_converged),
        (out_of_range, RESULTS.not_converged),
        otherwise=result,
    )
    solved = converged & ~is_open & ~kind.misplaced & ~kind.singular
    solved &= ~is_result(result, RESULTS.nonfinite, RESULTS.drifting)
    if problem.equations.resets:
        solved &= ~is_result(kind.result, RESULTS.not_converged, *AT_RESETS)
    refit = solved & out_of_range & (search.refits < _MOST_REFITS)
    stage = first_that_holds(
        (refit, FROM_START),
        (final | out_of_steps, DONE),
        (is_open & converged & ~kind.singular, CLOSE_GAP),
        (search.attempt >= policy.attempts.stop, DONE),
        otherwise=SIMULATE,
    )
    # A misplaced solution that attracts is the answer, but for its start or its number of returns.
    # A simulation from it shows those at once, where a slow transient could hide them for long.
    misplaced = kind.misplaced & ~is_open & ~is_result(kind.result, RESULTS.unstable)
    attracts = misplaced & ~kind.singular & ~is_result(result, RESULTS.nonfinite, RESULTS.drifting)
    return search.charged(arrival.work, point.mesh.beats)._replace(
        run=_moved(search.run, problem.start(point.x), attracts) if policy.attempts else search.run,
        point=when(~solved, finite, point),
        kind=kind._replace(result=result),
        stage=stage,
        linearised=converged,
        solved=solved,
        error=select(xp.isfinite(arrival.error), arrival.error, _LARGEST_ERROR),
        max_pattern=select(misplaced, kind.returns, search.max_pattern),
        refits=search.refits + refit,
        fallback=xp.maximum(search.fallback, arrival.fallback),
    )


def _reshaped(policy: Policy, search: Search) -> Search:
    """Go on with a larger mesh or with other conserved quantities, if the solution needs them."""
    task, point, kind = search.task, search.point, search.kind
    problem = task.problem
    too_coarse = is_result(kind.result, RESULTS.inaccurate) and problem.has_mesh
    if too_coarse and search.growths < _MOST_GROWTHS:
        larger = task.resized(enlarged(task, point, search.error))
        if larger is not task:
            return search._replace(
                task=larger,
                point=remeshed(problem, larger.problem, point),
                stage=FROM_GUESS,
                linearised=np.False_,
                growths=search.growths + 1,
            )
    if not problem.periodic and search.run.returns:
        kept = without_leaking(problem.conserved, task.theta, problem.initial_state, search.run.y)
        if kept is not problem.conserved:
            return _restarted(policy, task, kept)
    # New parameters can make a quantity conserved, or make one leak.
    changed = search.inherited and is_result(kind.result, RESULTS.drifting, RESULTS.neutral)
    if (changed or kind.singular) and not search.reviewed:
        return _reviewed(policy, search)
    return search


def _restarted(policy: Policy, task: Task, conserved: Conserved) -> Search:
    equations = task.problem.equations
    run = begin(equations, task.problem.initial_state, model_section(equations))
    return new_search(policy, task.conserving(conserved), None, run)


def _reviewed(policy: Policy, search: Search) -> Search:
    """Start again if the solution in hand shows other conserved quantities."""
    task, point = search.task, search.point
    problem, conserved = task.problem, task.problem.conserved
    if not (search.inherited or problem.equations.paced):
        return search
    times, _, states = problem.profile(point.x, point.mesh, task.theta)
    orbit = task.theta, problem.initial_state, times, states
    if search.inherited:
        conserved = conserved_along(problem.equations, *orbit)
    conserved = with_restored(conserved, *orbit)
    if conserved.count != problem.conserved.count:
        search = _restarted(policy, task, conserved)
    return search._replace(reviewed=np.True_)


def _turn(policy: Policy, search: Search) -> Search:
    simulates = bool(policy.attempts) and search.stage == SIMULATE
    search = when(simulates, functools.partial(_simulate, policy), search)
    solves = (search.stage != SIMULATE) & (search.stage != DONE)
    return when(solves, functools.partial(_solve, policy), search)


def _goes_on(policy: Policy, search: Search) -> Flag:
    """A budget ends a search only where that would simulate again."""
    if policy.budget < np.inf and search.stage == SIMULATE and search.spent >= policy.budget:
        return np.False_
    return search.stage != DONE


def finished(policy: Policy, search: Search) -> Search:
    """Take the search through its stages."""
    if tracing() and search.point is None:
        shapes = jax.eval_shape(functools.partial(_simulate, policy), search).point
        search = search._replace(point=jax.tree.map(xp.zeros_like, shapes))
    if not policy.attempts:
        return (without_simulation if policy.reshapes else _turn)(policy, search)
    turn, going = functools.partial(_turn, policy), functools.partial(_goes_on, policy)
    return _concluded(policy, while_loop(going, turn, search))


def _concluded(policy: Policy, search: Search) -> Search:
    task, point, run, kind, *_ = search
    if policy.budget < np.inf and search.stage != DONE:
        return search._replace(kind=out_of_budget(kind, run), solved=np.False_)
    if task.problem.has_phase:
        false_rest = is_false_rest(task, point, kind, run)
        kind = kind._replace(result=select(false_rest, RESULTS.not_converged, kind.result))
        search = search._replace(solved=search.solved & ~false_rest)
    if not task.problem.equations.paced:
        kind = with_runaways(kind, run)
    if not task.problem.periodic:
        point, kind = with_neutral_rest(task, point, kind, run)
    kind = with_irregularity(kind, run, search.attempt >= len(ATTEMPTS))
    return search._replace(point=point, kind=kind)


def cycle_of(search: Search, result: Result) -> Cycle:
    """The cycle, as yet without its model, whose many arrays would slow each traced call.

    Where there is no solution, the period and the state are those that simulation reached.
    """
    task, point, run, kind, *_ = search
    stats = {"orbits": run.returns, "steps": run.steps, "simulated_time": run.time}
    stats |= search.work._asdict() | {"fallback": search.fallback, "error": search.error}
    solved = search.solved & ~is_result(result, RESULTS.not_periodic)
    simulated = select((run.known > 0) & ~is_result(result, RESULTS.at_rest), run.period(), 0.0)
    timed = timing(task.problem, point.x, point.mesh, kind.section)
    period, origin, y0 = finite(select(solved, timed, (simulated, 0.0, run.y)))
    public = result, period, y0, point.mesh.beats, kind.multipliers, stats
    flags = solved, search.linearised
    counts = kind.returns, kind.turns
    carried = Carried(task.problem, point, kind.section, origin, *flags, kind.drift, *counts)
    return strongly_typed(Cycle(None, *to_jax(public), task.method, task.sizes, carried))  # type: ignore[arg-type]
