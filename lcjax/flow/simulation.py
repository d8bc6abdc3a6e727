"""The Poincaré map, iterated until the rhythm repeats, dies away or runs out of budget."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lcjax.arrays import xp
from lcjax.compiling.kernel import kernel
from lcjax.control import first_that_holds, select, strongly_typed
from lcjax.custom_types import AnyArray, Flag, Integer, Real, Result
from lcjax.flow.integrator import Integrator
from lcjax.flow.records import LEG_STEPS, Return, Trajectory, TriggerDepths
from lcjax.flow.section import Section, Start, choose_section, swept_section
from lcjax.models.angles import shortest, unwrapped
from lcjax.models.equations import Equations
from lcjax.models.structure import structure_of
from lcjax.results import RESULTS, is_result

#: The longest pattern that is recognised, in beats or section crossings.
MAX_RETURNS = 32
#: No model's time scale is known, so this only stands for "no limit".
FOREVER = 1e13
#: A return to a slow section may take so many times the steps of another.
BURST_ORBITS = 10
_BURST_RTOL = 1e-8
# Solver steps that a recording holds, and how many more for each of many pieces of a forcing.
_RECORDED_STEPS, _STEPS_A_PIECE = 3 * LEG_STEPS, 32
# Motion within this many tolerances is the solver's own noise.
_REST = 30.0
# A spiral into rest also changes little from return to return, but not relative to its own size.
_SPIRAL = 1e-4
# States that stay below this are rounding, whatever their unit.
_TINY = 1e-12
# Fewer moves in one direction than this could be chance.
_ONE_WAY = 8
# The change from beat to beat spans this many tolerances, unless that would be looser than this.
_RESOLUTION, _LOOSEST_RTOL = 100.0, 1e-4


class Rule(NamedTuple):
    """When to stop.

    The change over a pattern is the L1 norm of the difference in state, or if `relative` the
    largest difference relative to a state's size. A longer pattern is preferred to a shorter one
    only if it changes less by the factor `contrast`.
    """

    change: Real
    contrast: Real
    relative: Flag
    min_returns: Integer
    max_returns: Integer
    max_pattern: Integer
    max_time: Real
    loosest: Real = _LOOSEST_RTOL  # the tolerance of a paced beat, if the change is `relative`
    rtol: Real = 1.0  # a tolerance to use if it is tighter than the integrator's


class History(NamedTuple):
    """The last complete returns, newest first."""

    starts: Float[AnyArray, "returns n"]
    durations: Float[AnyArray, " returns"]
    scores: Float[AnyArray, " returns"]  # a cycle starts on its return with the highest score
    changes: Float[AnyArray, " returns"]  # the run's change as each began, if its history was full
    low: Float[AnyArray, "returns n"]
    high: Float[AnyArray, "returns n"]


class Simulation(NamedTuple):
    """A run that can be continued. Its `result` stays `successful` while it can."""

    y: Float[AnyArray, " n"]
    section: Section
    history: History
    known: Int[AnyArray, ""]  # rows of the history that ran from this section to it
    aligned: Bool[AnyArray, ""]  # whether `y` is at the start of a return
    pattern: Int[AnyArray, ""]  # returns after which the rhythm best repeats
    change: Float[AnyArray, ""]
    settled: Bool[AnyArray, ""]
    result: Result
    patience: Int[AnyArray, ""]  # steps to wait for a crossing before choosing another section
    step: Float[AnyArray, ""]
    rtol: Float[AnyArray, ""]  # of the last return
    returns: Int[AnyArray, ""]
    steps: Int[AnyArray, ""]
    time: Float[AnyArray, ""]
    depths: TriggerDepths | None

    def extremes(self) -> tuple[Array, Array]:
        """The lowest and highest value of each state over the last pattern."""
        within = (xp.arange(MAX_RETURNS) < self.pattern)[:, None]
        low = xp.where(within, self.history.low, xp.inf).min(axis=0)
        return low, xp.where(within, self.history.high, -xp.inf).max(axis=0)

    def is_one_way(self) -> Array:
        """Whether the liveliest state has moved the same way in every return that is known."""
        known = xp.arange(1, MAX_RETURNS) < self.known
        moves = xp.where(known[:, None], xp.diff(self.history.starts, axis=0), 0.0)
        sizes = xp.maximum(xp.abs(self.history.low), xp.abs(self.history.high)).max(axis=0)
        own = moves[:, xp.argmax(xp.abs(moves).sum(axis=0) / (sizes + _TINY))]
        return (known.sum() >= _ONE_WAY) & (xp.abs(xp.sign(own).sum()) == known.sum())

    def largest_change(self) -> Array:
        """Over the returns that are known. Chaos often repeats by chance, but not for long."""
        known = xp.arange(MAX_RETURNS) < self.known
        return xp.maximum(self.change, xp.where(known, self.history.changes, 0.0).max())

    def period(self) -> Array:
        return xp.where(xp.arange(MAX_RETURNS) < self.pattern, self.history.durations, 0).sum()


class RecordedPattern(NamedTuple):
    """The solver steps of one pattern. They are of no use unless `valid`."""

    trajectory: Trajectory
    returns: Integer
    section: Section
    valid: Flag
    rtol: Real


def begin(equations: Equations, y0: AnyArray, section: Section) -> Simulation:
    depths = TriggerDepths(
        xp.zeros(equations.triggered), xp.full(equations.triggered, np.inf, float)
    )
    rows, column = xp.tile(y0, (MAX_RETURNS, 1)), xp.zeros(MAX_RETURNS)
    none, no = xp.zeros((), int), xp.zeros((), bool)
    return Simulation(
        y=y0,
        section=section,
        history=History(rows, column, column, column, rows, rows),
        known=none,
        aligned=y0[section.state] == section.level,
        pattern=none + 1,
        change=xp.full((), np.inf, float),
        settled=no,
        result=RESULTS.successful,
        patience=none + LEG_STEPS,
        step=xp.full((), 1e-7, float),
        rtol=xp.zeros(()),
        returns=none,
        steps=none,
        time=xp.zeros(()),
        depths=depths if equations.hybrid else None,
    )


def _tolerance(integrator: Integrator, run: Simulation, rule: Rule) -> Array:
    """A paced beat need be no more exact than shows how well the rhythm repeats.

    A spontaneous return keeps the full tolerance, which tells a small cycle from rest.
    """
    loose = jnp.clip(run.change / _RESOLUTION, integrator.rtol, rule.loosest)
    own = jnp.where(rule.relative & integrator.equations.paced, loose, integrator.rtol)
    return jnp.minimum(own, burst_rtol(run.section, rule.rtol))


def burst_rtol(section: Section, otherwise: Real = 1.0) -> Real:
    """The loosest tolerance on this section. An error in a slow state shifts every later spike."""
    return xp.where(section.slow, _BURST_RTOL, otherwise)


def _best_pattern(integrator: Integrator, run: Simulation, rule: Rule) -> tuple[Array, Array]:
    """The number of returns after which the state has changed least, and that change."""
    difference = jnp.abs(shortest(integrator.equations.angles, run.history.starts - run.y))
    size = jnp.maximum(jnp.abs(run.history.low[0]), jnp.abs(run.history.high[0]))
    relative = (difference / (size + integrator.atol / integrator.rtol)).max(axis=1)
    changes = jnp.where(rule.relative, relative, difference.sum(axis=1))
    lengths = jnp.arange(1, MAX_RETURNS + 1)
    changes = jnp.where(lengths <= jnp.minimum(run.known, rule.max_pattern), changes, jnp.inf)
    shorter = jnp.where(lengths[:, None] > lengths, changes, jnp.inf).min(axis=1)
    # Once a short pattern repeats to within the solver's noise, a longer one shows nothing more.
    noise = jnp.where(rule.relative, _REST * run.rtol, rule.change)
    better = (changes < rule.contrast * shorter) & (shorter > noise)
    pattern = jnp.where(better, lengths, 1).max()
    return pattern, changes[pattern - 1]


def _after_return(integrator: Integrator, rule: Rule, run: Simulation, last: Return) -> Simulation:
    paced = integrator.equations.paced
    low, high = last.extent.low, last.extent.high
    score = last.extent.area if paced else last.duration
    earlier = jnp.where(run.known == MAX_RETURNS, run.change, 0.0)
    newest = History(run.y, last.duration, score, earlier, low, high)
    history = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), newest, run.history)
    noise = _REST * (integrator.atol + integrator.rtol * jnp.abs(last.y))
    whole = last.complete & (run.aligned | paced)
    # A return that was cut short by its first crossing says nothing about rest.
    still = (high - low < noise).all() & (whole | ~last.complete) & (not paced)
    # A slow section that is no longer crossed gives way to another.
    spent = ~last.complete & (last.steps >= integrator.max_steps) & ~run.section.slow
    run = run._replace(
        y=jnp.where(last.broken, run.y, last.y),
        history=select(last.broken, run.history, history),
        known=jnp.where(whole, jnp.minimum(run.known + 1, MAX_RETURNS), 0),
        aligned=last.complete,
        result=first_that_holds(
            (~is_result(last.result, RESULTS.successful), last.result),
            (last.broken, RESULTS.nonfinite),
            (spent, RESULTS.max_steps_reached),
            (still, RESULTS.at_rest),
            otherwise=RESULTS.successful,
        ),
        patience=jnp.where(last.complete | (last.steps < run.patience), 1, 2) * run.patience,
        step=last.extent.step,
        returns=run.returns + 1,
        steps=run.steps + last.steps,
        time=run.time + jnp.where(last.broken, 0.0, last.duration),
        depths=last.depths,
    )
    pattern, change = _best_pattern(integrator, run, rule)
    run = run._replace(pattern=pattern, change=change)
    settled = change < rule.change
    if paced:
        return run._replace(settled=settled)
    low, high = run.extremes()
    settled &= rule.relative | (change < _SPIRAL * (high - low).sum())
    # A running total passes each level once, so it cannot carry a section.
    if (unread := ~structure_of(integrator.equations).coupling.any(axis=0)).any():
        net = jnp.abs(run.y - run.history.starts[run.pattern - 1])
        high = jnp.where(unread & (net > (high - low) / 2), low, high)
    current = select(run.section.slow, run.section.uncrossed(), run.section)
    if last.sweeps is None:
        section = choose_section(integrator.equations, current, low, high)
    else:
        section = swept_section(integrator.equations, current, last.sweeps)
    differs = jnp.array([a != b for a, b in zip(section, run.section, strict=True)]).any()
    # The sweeps of a whole return are cut short by its section, and so cannot judge that.
    movable = ~run.section.slow & (last.sweeps is None)
    moved = differs & ((settled & movable) | ~last.complete)
    return run._replace(
        section=select(moved, section, run.section),
        known=jnp.where(moved, 0, run.known),
        aligned=run.aligned & ~moved,
        settled=settled & ~moved,
    )


def _on_first_return(run: Simulation) -> Array:
    """Whether the pattern that has just ended began with its highest-scoring return."""
    scores = jnp.where(jnp.arange(MAX_RETURNS) < run.pattern, run.history.scores, -jnp.inf)
    return scores[run.pattern - 1] >= scores.max()


def _continue(
    integrator: Integrator, theta: Array, run: Simulation, rule: Rule, steps: Trajectory | None
) -> tuple[Simulation, Any]:
    from lcjax.flow import hybrid_maps, poincare

    next_return = (hybrid_maps if integrator.equations.hybrid else poincare).next_return

    first, tried = run.returns, run.pattern

    def unfinished(carry: tuple[Simulation, Any]) -> Array:
        run, _ = carry
        returns = run.returns - first
        # Waiting serves to get away from a rhythm that led nowhere, which a new pattern has done.
        renewed = integrator.equations.paced & (first > 0) & (run.pattern != tried)
        enough = ((returns >= rule.min_returns) | renewed) & (
            run.settled | (returns >= rule.max_returns)
        )
        placed = (run.known > 0) & _on_first_return(run)
        overdue = (returns >= rule.max_returns + MAX_RETURNS) | (
            rule.min_returns == rule.max_returns
        )
        going = (run.result == RESULTS.successful) & (run.time < rule.max_time)
        return going & ~(enough & (placed | overdue))

    def advance(carry: tuple[Simulation, Any]) -> tuple[Simulation, Any]:
        run, steps = carry
        patience = integrator.max_steps if integrator.equations.paced else run.patience
        patience = jnp.minimum(patience, integrator.max_steps)
        patience = jnp.where(run.section.slow, BURST_ORBITS * integrator.max_steps, patience)
        # Rest shows only in a return that starts at rest, so one return must not use all the time.
        budget = patience, rule.max_time / 4
        run = run._replace(rtol=_tolerance(integrator, run, rule))
        start = Start(run.y, run.step, run.rtol, run.section, run.depths)
        last = next_return(integrator, theta, start, budget, steps)
        return _after_return(integrator, rule, run, last), last.trajectory

    return jax.lax.while_loop(unfinished, advance, (run, steps))


@kernel("integrator")
def simulate(integrator: Integrator, theta: Array, run: Simulation, rule: Rule) -> Simulation:
    """Continue `run` until `rule` stops it, at the start of its pattern if that can be had."""
    return strongly_typed(_continue(integrator, theta, run, rule, None)[0])


@kernel("integrator")
def simulate_and_record(
    integrator: Integrator, theta: Array, run: Simulation, rule: Rule
) -> tuple[Simulation, RecordedPattern]:
    """`simulate`, and then go through the pattern once more and keep the steps."""
    equations = integrator.equations
    kept = _RECORDED_STEPS + (_STEPS_A_PIECE * equations.pieces if equations.many_pieces else 0)

    # Two passes of one loop compile the solver once.
    def one_pass(
        index: Integer, carry: tuple[Simulation, RecordedPattern]
    ) -> tuple[Simulation, RecordedPattern]:
        before, recording = carry
        returns = before.pattern
        once = rule._replace(change=0.0, min_returns=returns, max_returns=returns)
        steps = recording.trajectory.restarted(before.y)
        run, steps = _continue(integrator, theta, before, select(index == 0, rule, once), steps)
        whole = (run.known >= returns) & (run.returns == before.returns + returns)
        valid = whole & (run.result == RESULTS.successful) & (steps.count <= kept)
        return run, RecordedPattern(steps, returns, before.section, valid, run.rtol)

    capacity = kept + LEG_STEPS + 1
    fired = jnp.full(capacity, -1, int) if equations.resets else None
    blank = Trajectory(jnp.zeros(capacity), jnp.zeros((capacity, len(run.y))), run.returns, fired)
    recording = RecordedPattern(blank, run.pattern, run.section, run.settled, run.rtol)
    run, recording = jax.lax.fori_loop(0, 2, one_pass, (run, recording))
    # Repeating the last step fills the buffer with rows that do no harm.
    count = recording.trajectory.count
    steps = recording.trajectory.rows(jnp.minimum(jnp.arange(kept), count - 1))
    if steps.fired is not None:
        steps = steps._replace(fired=jnp.where(jnp.arange(kept) < count, steps.fired, -1))
    steps = steps._replace(states=unwrapped(equations.angles, steps.states))
    return strongly_typed((run, recording._replace(trajectory=steps)))
