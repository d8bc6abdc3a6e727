"""`simulate`: the beats that follow a cycle, under any stimuli and perhaps a changed model."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from lcjax.arrays import static_field, tree_class
from lcjax.compiling.host import on_host
from lcjax.compiling.kernel import kernel
from lcjax.control import has_tracers
from lcjax.custom_types import AnyArray, Real, Reals
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.interface import section_of, state_sizes
from lcjax.cycles.rhythms import NormalBeat, beat_rhythm, is_paced_cell, normal_beat
from lcjax.errors import InputError, LcjaxWarning, number
from lcjax.flow import field
from lcjax.flow.hybrid_stretches import Position, hybrid_steps
from lcjax.flow.integrator import Integrator
from lcjax.flow.records import TriggerDepths
from lcjax.flow.section import Section, nearest_level
from lcjax.flow.stretches import KNOTS, Steps, Stop, Stretches, integrate
from lcjax.measures.biomarkers import (
    biomarker_names,
    calcium_name,
    checked_levels,
    measure,
    needs_apd,
)
from lcjax.models.equations import Equations
from lcjax.models.membrane import is_voltage
from lcjax.models.model import Model, theta_of
from lcjax.periodic.crossing import root_in_gap
from lcjax.protocols.responses import (
    Reference,
    checked_times,
    integrator_for,
    require_cycle,
    require_whole_stimuli,
)
from lcjax.results import result_name

_DEGREE = len(KNOTS) - 1
# Steps in one call of the kernel.
_STEPS = 2048
# A share of the period at which a forcing has its last value.
_LAST_MOMENT = 1 - 1e-12
_WITH_APD = "successful", "afterdepolarisation"


@kernel("integrator", brief=True)
def _steps(integrator: Integrator, theta: Array, sizes: Array, given: Stretches) -> Steps:
    return integrate(integrator, True, theta, sizes, given, Stop())


def _clock(equations: Equations, theta: np.ndarray, times: AnyArray) -> AnyArray:
    """The model's time at these times since a stimulus."""
    if not equations.paced:
        return times
    return np.minimum(times, _LAST_MOMENT * field.edges(equations, theta)[-1])


@tree_class
class _Beat:
    """Runs of `KNOTS` from time zero, in the form that biomarkers are measured on."""

    equations: Equations = static_field()
    theta: np.ndarray
    times: np.ndarray
    states: np.ndarray
    period: Real

    knots, repeats, solved = KNOTS, False, np.True_

    @property
    def span(self) -> Any:
        return self.times[-1]

    def profile(self, fine: bool = False) -> tuple[Any, Any, Any]:
        return self.times, None, self.states

    def read(self, name: str, times: AnyArray, states: AnyArray) -> AnyArray:
        clock = _clock(self.equations, self.theta, times)
        return field.variables(self.equations, (name,), self.theta, clock, states.T)[0]


#: The times and states of some steps; and at the end of a stretch, the name of any failure.
_Part = tuple[np.ndarray, np.ndarray, str | None]


class _Stretch(NamedTuple):
    """Runs of `KNOTS`, on the clock of the last stimulus, and the name of any failure."""

    times: np.ndarray
    states: np.ndarray
    failure: str


@dataclasses.dataclass(frozen=True, eq=False)
class SimulatedBeats:
    """What followed a cycle, in the model's units. Time zero is the cycle's.

    Attributes:
        model: the one that was simulated.
        times: of the solver's steps.
        states: at those times, in the order of `model.state_names`.
        onsets: when each beat began: its stimulus, or else its crossing of the cycle's section.
        results: for each beat, "successful", "afterdepolarisation", "not_captured",
            "not_repolarised" or "escape_beat"; or how the solver failed, which ends the run.
        biomarkers: by name, with an entry for each beat. A duration that a beat lacks is zero.
    """

    model: Model = dataclasses.field(repr=False)
    times: Float[np.ndarray, " k"] = dataclasses.field(repr=False)
    states: Float[np.ndarray, "k n"] = dataclasses.field(repr=False)
    onsets: np.ndarray
    results: np.ndarray
    biomarkers: dict[str, np.ndarray] = dataclasses.field(repr=False)
    _since_stimulus: np.ndarray = dataclasses.field(repr=False)

    @on_host()
    def observe(self, name: str | None = None) -> np.ndarray:
        """A state or intermediate variable at `times`; by default the model's observed one."""
        equations, theta = self.model.equations, theta_of(self.model.values)
        name = equations.observed if name is None else self.model.variable_name(name)
        clock = _clock(equations, theta, self._since_stimulus)
        return np.asarray(field.variables(equations, (name,), theta, clock, self.states.T)[0])


class _Run:
    """The stretches of one simulation, and the measures of their beats."""

    def __init__(self, cycle: Cycle, model: Model, levels: tuple[float, ...], rtol: float) -> None:
        self.cycle, self.equations, self.levels = cycle, model.equations, levels
        self.theta, self.names = theta_of(model.values), biomarker_names(model, levels)
        self.integrator = integrator_for(self.equations, rtol, _STEPS)
        own = cycle.model.equations
        same = own.observed == self.equations.observed and float(cycle.period) > 0
        self.reference = Reference.of(cycle) if same and is_voltage(own, own.observed) else None
        self.normal: NormalBeat | None = normal_beat(cycle) if same else None

    def stretch(self, y: np.ndarray, start: float, end: float) -> _Stretch:
        """The method's budget of steps holds for each period of the cycle."""
        times, states, failure = [np.array([start])], [y[None]], "max_steps_reached"
        periods = max((end - start) / (float(self.cycle.period) or end), 1.0)
        parts = (self._hybrid_parts if self.equations.hybrid else self._parts)(y, start, end)
        for own_times, own_states, ending in parts:
            times.append(own_times)
            states.append(own_states)
            if ending is not None:
                failure = ending
                break
            if sum(map(len, times)) > _DEGREE * periods * self.cycle.method.max_steps:
                break
        return _Stretch(np.concatenate(times), np.concatenate(states), failure)

    def _parts(self, y: np.ndarray, start: float, end: float) -> Iterator[_Part]:
        while True:
            given = Stretches(y[None, None], np.array([start]), np.array([end]))
            steps = _steps(self.integrator, self.theta, state_sizes(self.cycle), given)
            rows = slice(1, 1 + _DEGREE * int(steps.count[0]))
            ending = "" if steps.finished[0] else "nonfinite" if steps.broken[0] else None
            yield steps.times[0, rows], steps.values[0, rows, 0], ending
            y, start = steps.values[0, -1, 0], steps.times[0, -1]

    def _hybrid_parts(self, y: np.ndarray, start: float, end: float) -> Iterator[_Part]:
        equations, piece, since = self.equations, 0, start
        if equations.paced and start:
            piece, since = equations.pieces - 1, start - field.edges(equations, self.theta)[-2]
        none = np.zeros(equations.triggered)
        position = Position(
            np.int64(piece), np.float64(since), y, none + np.nan, TriggerDepths(none, none + np.inf)
        )
        while True:
            steps = hybrid_steps(self.integrator, self.theta, position, np.float64(end))
            failure, position = result_name(steps.result), steps.position
            ending = failure if failure != "successful" else "" if steps.finished else None
            yield (
                steps.times[: steps.count].ravel(),
                steps.states[: steps.count].reshape(-1, len(y)),
                ending,
            )

    def measured(self, times: np.ndarray, states: np.ndarray, period: float) -> dict[str, Any]:
        """The biomarkers of a beat, and its `result`."""
        beat = _Beat(self.equations, self.theta, times - times[0], states, np.float64(period))
        names = self.equations.observed, calcium_name(self.equations)
        found: dict[str, Any] = measure(beat, np.int64(1), np.int64(0), self.levels, *names)
        result = self._result(beat, found)
        untimed = dict.fromkeys(filter(needs_apd, found), 0.0) if result not in _WITH_APD else {}
        return found | untimed | {"result": result}

    def _result(self, beat: _Beat, found: dict[str, Any]) -> str:
        if self.reference is None or not self.equations.paced:
            return "successful"
        if not self.reference.is_captured(found["rest"], found["amplitude"]):
            return "not_captured"
        # Triangulation ends at APD90, whichever levels were asked for.
        if not found["triangulation"]:
            return "not_repolarised"
        if self.normal is None or not is_paced_cell(self.equations):
            return "successful"
        return beat_rhythm(self.equations, self.theta, beat.times, beat.states, self.normal)

    def own_beats(self, stretch: _Stretch) -> list[tuple[float, dict[str, Any]]]:
        """Those of an unpaced model that are whole, from one minimum to the next."""
        if (section := section_of(self.cycle)) is None:
            own = np.int64(self.equations.section_state or 0)
            section = Section(
                own, (stretch.states[:, own].min() + stretch.states[:, own].max()) / 2
            )
        times, states, _ = stretch
        values = states[:, section.state]
        levels = np.broadcast_to(nearest_level(self.equations, section, values), values.shape)
        before, after = (section.sign * (each - levels[:-1]) for each in (values[:-1], values[1:]))
        gaps = np.flatnonzero((before <= 0) & (after > 0) & (np.diff(times) > 0))
        crossings = [float(root_in_gap(KNOTS, times, values, gap, levels[gap])) for gap in gaps]
        minima = (first + before[first:last].argmin() for first, last in itertools.pairwise(gaps))
        # Each takes in the whole of the steps in which it begins and ends.
        rows = (slice(a - a % _DEGREE, b + -b % _DEGREE + 1) for a, b in itertools.pairwise(minima))
        return [
            (onset, self.measured(times[own], states[own], following - onset))
            for own, (onset, following) in zip(rows, itertools.pairwise(crossings[1:]), strict=True)
        ]


def _checked_model(cycle: Cycle, model: Model | None) -> Model:
    require_cycle(cycle)
    model = cycle.model if model is None else model
    if not isinstance(model, Model) or model.state_names != cycle.model.state_names:
        raise InputError(
            "`model` must have the states of the cycle's own. Make it from that, as with "
            "`cycle.model.with_parameters` or `lcjax.with_drug`."
        )
    if has_tracers((cycle, model)):
        raise InputError(
            "`simulate` has no derivatives, and needs concrete values. Use `lcjax.restitution`, "
            "or Diffrax with `model.vector_field`."
        )
    return model


def _schedule(model: Model, stimuli: Any, until: Any) -> tuple[np.ndarray, float]:
    """The times of the stimuli, and the end."""
    equations, theta = model.equations, theta_of(model.values)
    if stimuli is None and until is None:
        raise InputError("Give `stimuli`, or the time `until` which to simulate.")
    times = checked_times(() if stimuli is None else stimuli, "The stimuli")
    end = None if until is None else float(number(until, "`until`", positive=True))
    if len(times) and not equations.paced:
        raise InputError(
            f"{equations.name} has no stimulus. Load it with a `period`, and give that as `model`."
        )
    period = float(field.edges(equations, theta)[-1]) if equations.paced else np.inf
    if end is None and not len(times):
        raise InputError("With no stimuli, give the time `until` which to simulate.")
    end = times[-1] + period if end is None else end
    if stimuli is None and equations.paced:
        return period * np.arange(np.ceil(_LAST_MOMENT * end / period)), end
    if (times < 0).any() or (np.diff(times) < 0).any():
        raise InputError("The stimuli are times from zero, and not intervals. Give them in order.")
    if (times >= end).any():
        raise InputError(f"The stimulus at {times[-1]:g} is not before `until`. Simulate longer.")
    if len(times) > 1:
        require_whole_stimuli(equations, theta, np.diff(times))
    return times, end


def simulate(
    cycle: Cycle,
    stimuli: Sequence[float] | Reals | None = None,
    until: float | None = None,
    *,
    model: Model | None = None,
    levels: Sequence[float] = (50, 90),
    rtol: float = 1e-6,
) -> SimulatedBeats:
    """Go on from time zero of a cycle, with any stimuli and perhaps with a changed model.

    That covers a premature beat, a pause, a change of rate and a drug's wash-in.

    Args:
        cycle: the steady state to start from. A paced one is about to get its next stimulus.
        stimuli: the times of their onsets, in the model's unit. By default the model keeps its own
            pacing, if it has any.
        until: the time at which to end; by default one pacing period after the last stimulus.
        model: what to simulate, if not the cycle's own. It must have the same states.
        levels: percentages of recovery for the biomarkers.
        rtol: the relative tolerance of each step.

    Returns:
        A `SimulatedBeats`, with the trace, and each beat's result and biomarkers.

    Example:
        >>> beats = lcjax.simulate(cycle, stimuli=(0, 300, 1300), until=2300)
        >>> beats.biomarkers["apd90"], beats.results, beats.observe()
    """
    model = _checked_model(cycle, model)
    with on_host():
        onsets, end = _schedule(model, stimuli, until)
        return _simulated(_Run(cycle, model, checked_levels(levels), rtol), model, onsets, end)


def _simulated(run: _Run, model: Model, onsets: np.ndarray, end: float) -> SimulatedBeats:
    paced, y = run.equations.paced, np.asarray(run.cycle.y0_vector)
    # Before the first stimulus, the last one is a period old.
    waiting = float(field.edges(run.equations, run.theta)[-1]) if paced else 0.0
    beats: list[tuple[float, dict[str, Any]]] = []
    parts = [(np.zeros(1), y[None], np.array([0.0 if 0 in onsets else waiting]))]
    for begin, finish in itertools.pairwise(np.unique([0.0, *onsets, end])):
        start = 0.0 if begin in onsets else waiting
        times, states, failure = stretch = run.stretch(y, start, start + (finish - begin))
        # The steps of a model with resets can be too long to show its path.
        kept = slice(1, None) if run.equations.hybrid else slice(_DEGREE, None, _DEGREE)
        parts.append((begin + (times[kept] - start), states[kept].copy(), times[kept]))
        if not paced:
            beats += run.own_beats(stretch)
        if failure:
            message = f"The simulation ended at time {begin + times[-1] - start:g}: {failure}."
            warnings.warn(message, LcjaxWarning, stacklevel=3)
            beats.append((begin, dict.fromkeys(run.names, 0.0) | {"result": failure}))
            break
        if begin in onsets:
            beats.append((begin, run.measured(times, states, finish - begin)))
        y = states[-1]
    times, states, clock = map(np.concatenate, zip(*parts, strict=True))
    results = np.array([found["result"] for _, found in beats], object)
    measures = {name: np.array([found[name] for _, found in beats], float) for name in run.names}
    began = np.array([onset for onset, _ in beats])
    return SimulatedBeats(model, times, states, began, results, measures, clock)
