"""Pacing a cell from a state, with its slow states extrapolated between simulated beats.

Newton's method on the whole orbit fails when fronts have far to move, and a simulated beat puts
them in place for the price of a Jacobian. So each round simulates a pattern of beats, and its
Jacobian shows where the next hundreds would lead. Once that is near, Newton's method finishes.

A rhythm that does not repeat is watched for longer, and only its slowest modes are extrapolated,
from their mean drift. A jump that changes the action potential abruptly is taken back and made
shorter, so that the run passes each change of rhythm much as plain pacing does.

It runs from Python alone, and leaves every diagnosis of a failure to `search.py`.
"""

from typing import NamedTuple

import numpy as np

from lcjax.continuation.follow import correct_after
from lcjax.continuation.step import relative_size
from lcjax.cycles.classification import MARGIN, unclassified
from lcjax.cycles.discretisation import Task, sized
from lcjax.cycles.methods import Collocation
from lcjax.cycles.patterns import is_no_nearer, pattern_of
from lcjax.cycles.policy import Policy
from lcjax.cycles.rhythms import is_paced_cell, voltage_name
from lcjax.cycles.search import DONE, SIMULATE, Search, with_guess, without_simulation
from lcjax.cycles.tracking import guess_integrator, recorded, rule_for
from lcjax.flow import field
from lcjax.flow.simulation import MAX_RETURNS, RecordedPattern, Simulation
from lcjax.periodic.modes import Modes
from lcjax.periodic.newton import Work
from lcjax.results import RESULTS, is_result

# Sizes are the largest change of any state, as a share of its size. Newton's method is tried from a
# correction below the first, and after each failure only from one that is smaller by the second.
_WITHIN_NEWTON, _STRICTER = 0.25, 0.5
# No jump is longer than the first while the rhythm is irregular. One of the second is kept even if
# the rhythm then changes.
_SHORT_JUMP, _SHORTEST_JUMP = 0.05, 0.015
# The modes of a start say nothing of a beat whose drift they would carry further than this.
_FURTHEST_LEAD = 1.0
# Jumps that shrink more slowly than this are not leading to a cycle of that pattern.
_STALLED = 0.7
# A change of the action potential's area by more than this factor is a change of rhythm.
_ABRUPT = 1.3
# A multiplier above this shows a beat at a threshold, such as that of an afterdepolarisation.
_THRESHOLD = 1.5
# Plain beats have reached a cycle within this size, and left it if their distance grows so much.
_ARRIVED, _TURNED_AWAY = 1e-3, 2.0
# After a watch that showed a pattern, a jump may be as long as the change in so many more.
_FEWEST_SKIPPED = 6
# The push off a cycle with a multiplier below -1. From too small a one, Newton's method returns.
_PUSH = 0.05
# The tolerance of a beat that only shows where the slow states are going.
_ROUGH_RTOL = 1e-3
# A jump keeps conserved quantities to first order, so these steps of Newton's method restore them.
_STEPS_ONTO_LEVEL = 2
# Budgets, in simulated beats: for an ordinary cell, and before `search.py` takes over.
_FEW_ROUNDS, _BEFORE_PLAIN_PACING = 20, 300
# In an irregular rhythm, only a mode that lasts for so many beats is extrapolated.
_SLOW = 50
# Beats for which an irregular rhythm is watched: at first, and at most.
_FIRST_WATCH, _LONGEST_WATCH = 8, 3 * MAX_RETURNS


class _Jump(NamedTuple):
    """The last extrapolation, from which a shorter one can be made."""

    run: Simulation  # before it
    modes: Modes
    drift: np.ndarray  # of the state over so many beats
    beats: int
    area: float
    size: float = 0.0
    whole: bool = False  # whether it went all the way


def can_extrapolate(policy: Policy, task: Task) -> bool:
    """Whether the search is from Python, by collocation, and of a paced cell."""
    free = policy.reshapes and policy.attempts.start == 0 and isinstance(task.method, Collocation)
    return free and is_paced_cell(task.problem.equations) and not task.problem.equations.hybrid


def _with_counts_of(other: Simulation, run: Simulation) -> Simulation:
    return run._replace(returns=other.returns, steps=other.steps, time=other.time)


def _swings(multipliers: np.ndarray) -> np.ndarray:
    """Which are of modes that grow while they alternate or turn."""
    return (np.abs(multipliers) > 1) & ((multipliers.imag != 0) | (multipliers.real < 0))


def _area(task: Task, recording: RecordedPattern) -> float:
    """The integral of the voltage above its lowest value, for each beat."""
    (times, states, *_), equations = recording.trajectory, task.problem.equations
    names = (str(voltage_name(equations)),)
    (voltage,) = field.variables(equations, names, task.theta, times, states.T)
    return float(np.diff(times) @ (voltage[1:] - voltage.min()) / recording.returns)


class _Pacing:
    """The state of the rounds. Each leaves `search.run` where the next one begins."""

    def __init__(self, policy: Policy, search: Search, budget: float) -> None:
        self.policy, self.search, self.budget = policy, search, budget
        self.sizes = search.task.sizes
        self.beats = 0  # of the pattern to record next; zero to watch the rhythm first
        self.watched = 0  # beats in the last watch
        self.reach = np.inf  # of a jump
        # The run before a jump landed on a threshold, since the last watch. Jumps then stay short.
        self.before_threshold: Simulation | None = None
        self.tolerance = _WITHIN_NEWTON
        self.jump: _Jump | None = None  # unless beats have been watched since
        self.modes: Modes | None = None  # the last that were stable
        self.pushed: set[int] = set()  # the beats of the cycles that the run was pushed off
        self.failures = 0  # of Newton's method
        self.longest: np.ndarray | None = None  # the scaled states of the last longest watch
        self.irregular = False  # whether no watch since it began has closed in on a pattern
        if not search.run.returns:
            task = search.task
            y = task.problem.onto_level(search.run.y, task.theta, _STEPS_ONTO_LEVEL)
            self.search = search._replace(run=search.run._replace(y=y))

    def _go_on_from(self, run: Simulation, change: np.ndarray) -> None:
        """Change the run's state. One that shrinks does so by a factor, and so keeps its sign."""
        task, y = self.search.task, run.y
        y = np.where(y * change < 0, y * np.exp(change / np.where(y, y, 1.0)), y + change)
        y = task.refitted(y).problem.onto_level(y, task.theta, _STEPS_ONTO_LEVEL)
        run = _with_counts_of(self.search.run, run._replace(y=y, known=0 * run.known))
        self.search = self.search._replace(run=run)

    def simulate(self, before: int, beats: int, rough: bool = False) -> RecordedPattern:
        """Simulate so many beats, and record so many more. It is loose until Newton has failed."""
        task, run = self.search.task, self.search.run._replace(pattern=np.int64(beats))
        closely = self.failures > 0 or self.watched >= _LONGEST_WATCH
        run = run if closely else run._replace(change=np.float64(np.inf))
        rule = rule_for(0, int(closely))
        rule = rule._replace(min_returns=np.int64(before), max_returns=np.int64(before))
        rule = rule._replace(loosest=_ROUGH_RTOL) if rough else rule
        integrator = guess_integrator(task.problem.equations, task.method)
        run, recording = recorded(integrator, task.theta, run, rule)
        self.search = self.search._replace(run=run)
        return recording

    def _extrapolate(self, jump: _Jump) -> _Jump:
        change, whole = jump.modes.ahead(jump.drift, jump.beats, self.reach)
        self._go_on_from(jump.run, change)
        self.jump = jump._replace(size=float(jump.modes.size(change)), whole=whole)
        return self.jump

    def lead_off(self) -> None:
        """If the search has the Jacobian of a start, make the first jump by its modes.

        They are nearly as good as those of the first beat, which is far from the cycle too.
        """
        search = self.search
        if not (search.linearised and search.point.mesh.beats == 1):
            return
        modes = Modes.of(search.task.problem, search.point)
        decays = (np.abs(modes.multipliers) < 1 - MARGIN).all()
        if not (decays and np.isfinite(modes.covectors).all()):
            return
        recording = self.simulate(0, 1, rough=True)
        drift = self.search.run.y - search.run.y
        if recording.valid and modes.size(modes.ahead(drift, 1, np.inf)[0]) < _FURTHEST_LEAD:
            area = _area(search.task, recording)
            jump = self._extrapolate(_Jump(self.search.run, modes, drift, 1, area))
            self.jump = jump._replace(whole=False)

    def _takes_back(self, recording: RecordedPattern, at_threshold: bool = False) -> bool:
        """If the last jump changed the rhythm or broke the run, make a shorter one."""
        jump = self.jump
        if jump is None or jump.size <= _SHORTEST_JUMP:
            return False
        ratio = _area(self.search.task, recording) / jump.area if recording.valid else 0.0
        if 1 / _ABRUPT < ratio < _ABRUPT and not at_threshold:
            return False
        self.reach, self.beats = jump.size / 3, jump.beats
        self._extrapolate(jump)
        return True

    def _judge_rhythm(self, scaled: np.ndarray) -> None:
        self.beats, is_longest = pattern_of(scaled) or 0, len(scaled) > _LONGEST_WATCH
        aimless = not self.beats or (
            self.longest is not None and is_no_nearer(scaled, self.longest, self.beats)
        )
        self.irregular = aimless and (self.irregular or is_longest)
        self.longest = scaled if is_longest else self.longest

    def watch(self) -> bool:
        """Simulate until a pattern shows, or else extrapolate the slowest modes."""
        self.watched = min(max(_FIRST_WATCH, self.watched * 3 // 2), _LONGEST_WATCH)
        self.jump = self.before_threshold = None
        count = max(min(self.watched, int(self.budget - self.search.spent)), _FIRST_WATCH)
        states, scores = [], []
        for beats in map(len, np.array_split(range(count), -(-count // MAX_RETURNS))):
            self.simulate(beats - 1, 1)
            run = self.search.run
            if not is_result(run.result, RESULTS.successful):
                return False
            states += list(run.history.starts[:beats][::-1])
            scores += list(run.history.scores[:beats][::-1])
        scale = self.search.task.problem.scale_of(np.vstack(run.extremes()))
        self._judge_rhythm(np.array([*states, run.y]) / scale)
        self.reach = _SHORT_JUMP
        if self.beats > 1:
            # A cycle starts on its beat with the highest score.
            first = states[np.argmax(scores[-self.beats :]) - self.beats]
            self.search = self.search._replace(run=run._replace(y=first, known=0 * run.known))
        elif not self.beats and self.modes is not None and count < _LONGEST_WATCH:
            beats = count * 3 // 4
            modes = self.modes.slower_than(max(2 * beats, _SLOW))
            change, _ = modes.ahead(run.y - states[-beats], beats, self.reach)
            # Other states follow the slow ones only within the range that they have kept to. Past
            # it there may be a threshold, of which the modes of another rhythm know nothing.
            seen = np.where(modes.own_states, np.inf, np.ptp(states[-beats:], axis=0) / 2)
            self._go_on_from(run, change.clip(-seen, seen))
        return True

    def _linearised(self, recording: RecordedPattern) -> tuple[Search, np.ndarray]:
        """The search with the recorded pattern and its Jacobian, and Newton's correction."""
        task = self.search.task.refitted(recording.trajectory.states[0])
        sizes = sized(self.sizes, task.problem.equations, task.theta, recording)
        # The first beats after a change take more steps than those of the cycle will.
        alike = recording.returns == 1 and sizes.intervals < 2 * self.sizes.intervals
        task = task.resized(sizes._replace(intervals=self.sizes.intervals) if alike else sizes)
        search = self.search._replace(task=task, attempt=np.int64(0))
        search = with_guess(self.policy, search, recording)
        point = search.point._replace(linearisation=task.problem.linearise(search.point))
        work = Work(jacobians=np.int64(1))
        search = search._replace(point=point).charged(work, recording.returns)
        self.search = search._replace(stage=SIMULATE)
        return search, task.problem.newton_step(point)

    def _push_off(self, modes: Modes, y: np.ndarray) -> None:
        """Push the run off a cycle through `y`, along a mode that `_swings`."""
        push, run = modes.vectors[:, _swings(modes.multipliers).argmax()].real, self.search.run
        self._go_on_from(run, y - run.y + push * _PUSH / modes.size(push))
        self.pushed.add(modes.returns)
        self.watched = 4 * modes.returns  # so that the next watch holds three doubled patterns

    def _solve(self, search: Search, correction: np.ndarray, size: float) -> bool:
        arguments = search.task.problem, search.point, correction, np.float64(self.policy.near)
        arrival = correct_after(*arguments, trusts_mesh=False)
        self.search = without_simulation(self.policy, search, arrival)
        problem, point, kind = self.search.task.problem, self.search.point, self.search.kind
        self.failures += self.search.stage != DONE
        swings = arrival.arrived and _swings(kind.multipliers).any()
        if swings and int(point.mesh.beats) not in self.pushed:
            self._push_off(Modes.of(problem, point), problem.start(point.x))
        elif kind.misplaced:
            # The run has been moved to the solution, where a short watch shows its first beat.
            self.watched = 2 * int(kind.returns)
        else:
            self.tolerance = max(_STRICTER * size, _STRICTER**3 * _WITHIN_NEWTON)
        if self.search.stage == DONE and self.search.solved and self.before_threshold:
            self._retrace(self.before_threshold)
        return not (self.search.kind.singular or self.search.stage == DONE)

    def _retrace(self, run: Simulation) -> None:
        """Keep the cycle unless plain beats from `run` fail or turn away, within the budget.

        Jumps can pass over a narrow range of states in which the rhythm changes for good.
        """
        solved, nearest = self.search, np.inf
        y0, scale = solved.task.problem.start(solved.point.x), solved.point.linearisation.scale
        self._go_on_from(run, 0 * y0)
        while nearest > _ARRIVED and self.search.spent + MAX_RETURNS < self.budget:
            self.simulate(MAX_RETURNS - 1, 1)
            distance = np.abs((self.search.run.y - y0) / scale).max()
            broken = not is_result(self.search.run.result, RESULTS.successful)
            if broken or distance > _TURNED_AWAY * nearest:
                self.search = self.search._replace(stage=SIMULATE, solved=np.False_)
                self.before_threshold = self.jump = None
                return
            nearest = min(nearest, distance)
        self.search = with_work_of(self.search, solved)

    def round(self, recording: RecordedPattern) -> bool:
        """Learn from a recorded pattern. Gives whether another round can help."""
        if self._takes_back(recording):
            return True
        run, beats = self.search.run, int(recording.returns)
        self.beats = 0
        if not recording.valid:
            return bool(is_result(run.result, RESULTS.successful))
        search, correction = self._linearised(recording)
        problem, point = search.task.problem, search.point
        modes, size = Modes.of(problem, point), relative_size(problem, point, correction)
        values, start = modes.multipliers, problem.start(correction)
        first = recording.trajectory.states[0]
        if (np.abs(values - 1) < MARGIN).any():
            return False
        if not (np.isfinite(size) and np.isfinite(modes.covectors).all()):
            return True
        stable = (np.abs(values) < 1).all()
        self.modes = modes if stable else self.modes
        if size < self.tolerance and stable:
            return self._solve(search, correction, size)
        if size < self.tolerance and _swings(values).any() and beats not in self.pushed:
            self._push_off(modes, first + start)
            return True

        if (np.abs(values) > _THRESHOLD).any():
            # This beat is at a threshold, and says nothing of those to come.
            self.before_threshold = self.before_threshold or (self.jump.run if self.jump else run)
            self._takes_back(recording, at_threshold=True)
        else:
            drift = start - point.linearisation.monodromy @ start
            self._jump_on(_Jump(run, modes, drift, beats, _area(search.task, recording)), size)
        return True

    def _jump_on(self, jump: _Jump, correction: float) -> None:
        """Extrapolate, and keep to this pattern unless the jumps are not leading to its cycle."""
        previous, erupting = self.jump, jump.modes.erupting.any()
        if erupting:
            self.reach = min(self.reach, _SHORT_JUMP)
        elif previous is None:
            self.reach = max(self.reach, _FEWEST_SKIPPED * float(jump.modes.size(jump.drift)))
        jump = self._extrapolate(jump)
        self.reach *= 1 if self.before_threshold else 2
        stalls = previous is not None and previous.whole and jump.size > _STALLED * previous.size
        if stalls or not jump.size:
            self._go_on_from(jump.run, 0 * jump.drift)
        elif jump.size >= _SHORT_JUMP or not (
            erupting or (self.watched and jump.whole and correction > 1)
        ):
            self.beats = jump.beats


def _after_rounds(pacing: _Pacing, recording: RecordedPattern | None, watches: bool) -> Search:
    """The search, which is `solved` only if it has found a cycle that attracts."""
    if recording is None:
        pacing.lead_off()
        recording = pacing.simulate(0, 1)
    going = pacing.round(recording)
    while going and pacing.search.spent < pacing.budget and (pacing.beats or watches):
        going = pacing.round(pacing.simulate(0, pacing.beats)) if pacing.beats else pacing.watch()
    search = pacing.search
    attracts = is_result(search.kind.result, RESULTS.successful, RESULTS.not_excited)
    return search._replace(solved=search.solved & attracts & (search.stage == DONE))


def with_work_of(other: Search, search: Search) -> Search:
    """`search`, which has spent as much as the `other`."""
    return search._replace(
        run=_with_counts_of(other.run, search.run), work=other.work, solving=other.solving
    )


def extrapolated(policy: Policy, search: Search, first: RecordedPattern | None = None) -> Search:
    """A search that is about to simulate: done, or else as it was but for the work spent.

    Args:
        policy: its budget is for these rounds first, if it has one.
        search: at its first attempt.
        first: the last pattern of its run, if that has begun.
    """
    budget = policy.budget if policy.budget < np.inf else search.spent + _BEFORE_PLAIN_PACING
    pacing = _Pacing(policy, search, budget)
    paced = _after_rounds(pacing, first, watches=True)
    if paced.solved:
        return paced
    if paced.spent < policy.budget:
        return with_work_of(paced, search)
    result = RESULTS.not_periodic if pacing.irregular else RESULTS.not_settled
    kind = unclassified(paced.task.problem, paced.run.section, result)
    return paced._replace(kind=kind, stage=DONE)


def paced_plainly(policy: Policy, search: Search) -> Search:
    """A search after a few rounds, which is `solved` only if they met no change of rhythm."""
    return _after_rounds(_Pacing(policy, search, search.spent + _FEW_ROUNDS), None, watches=False)
