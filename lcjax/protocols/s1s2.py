"""`restitution`: the beat that one premature or late stimulus excites, after steady pacing."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lcjax.arrays import constant, to_jax, tracing, xp
from lcjax.compiling.host import on_host
from lcjax.compiling.kernel import kernel
from lcjax.control import first_that_holds, has_tracers
from lcjax.custom_types import AnyArray, Flag, Real, Reals
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.interface import state_sizes, states_at, view_of
from lcjax.cycles.rhythms import WITHOUT_APD
from lcjax.errors import InputError
from lcjax.flow import field
from lcjax.flow.integrator import Integrator
from lcjax.flow.stretches import KNOTS, Stop, Stretches, integrate
from lcjax.measures.signals import Signal
from lcjax.models.equations import Equations, Theta
from lcjax.models.model import Model
from lcjax.protocols.responses import (
    CAPTURE,
    Reference,
    checked_times,
    integrator_for,
    require_cycle,
    require_whole_stimuli,
)

#: How an S2 can end. Only the first has an APD.
OUTCOMES = (
    "successful",
    "not_captured",
    "not_repolarised",
    "escape_beat",
    "max_steps_reached",
    "nonfinite",
)
RTOL = 1e-4
# Pairs of intervals in one call of the kernel from Python, and the steps that it holds at `RTOL`.
_PAIRS, _STEPS = 32, 1024
_CHOSEN_INTERVALS = 30
# Shares of the cycle's APD90: the distance between the twins that give a slope, how closely the
# refractory period is found, and the first chosen interval's distance from it.
_TWIN, _RESOLUTION, _CLEARANCE = 5e-4, 1e-3, 1e-2
# An S2 beat has not repolarised if it outlasts both the pacing period and so many of those APDs.
_LONGEST = 5
# The refractory period is first looked for up to so many of them.
_USUAL_RECOVERY = 1.5


class _Responses(NamedTuple):
    """To each twin of each pair of intervals."""

    apd90: Float[AnyArray, "pairs 2"]
    outcome: AnyArray  # an index into `OUTCOMES`
    y: Float[AnyArray, "pairs 2 n"]  # at the end
    fired: AnyArray  # whether it left the recovered range


@kernel("integrator", brief=True)
def _responses(
    integrator: Integrator,
    theta: Theta,
    sizes: Array,
    reference: Reference,
    given: Stretches,
    stop: Stop,
) -> _Responses:
    steps = integrate(integrator, False, theta, sizes, given, stop)

    def of_twin(times: Array, values: Array) -> tuple[Real, Flag, Flag]:
        signal = Signal(KNOTS, times, reference.sign * values, repeats=False)
        top_time, top = signal.extreme(1, jnp.ones(len(times), bool))
        (apd,) = signal.durations(signal.values[0], top_time, top, (90.0,))
        captured = reference.is_captured(values[0], top - signal.values[0])
        return apd, captured, ~reference.has_recovered(reference.sign * top)

    measured = jax.vmap(jax.vmap(of_twin, (None, 1)))
    apd, captured, fired = measured(steps.times, steps.values[..., 0])
    outcome = first_that_holds(
        (steps.broken[:, None], OUTCOMES.index("nonfinite")),
        (~steps.finished[:, None], OUTCOMES.index("max_steps_reached")),
        (~captured, OUTCOMES.index("not_captured")),
        (apd == 0, OUTCOMES.index("not_repolarised")),
        otherwise=0,
    )
    return _Responses(apd, outcome, steps.y, fired)


# Without this, each call of a gradient would compile its loops again.
_traced_responses = jax.jit(_responses, static_argnums=0)


@dataclasses.dataclass(frozen=True, eq=False)
class _Protocol:
    """S2 stimuli after the first beat of a cycle."""

    cycle: Cycle
    integrator: Integrator
    reference: Reference

    @property
    def edges(self) -> AnyArray:
        return field.edges(self.integrator.equations, view_of(self.cycle).theta)

    def _integrated(self, given: Stretches, stop: Stop) -> _Responses:
        view, sizes = view_of(self.cycle), state_sizes(self.cycle)
        shared = self.integrator, view.theta, sizes, self.reference
        if tracing():
            return _traced_responses(*shared, given, stop)
        # Stretches of no length fill up the last call.
        count, stop = len(given.y), Stop(*map(np.float64, stop))
        rows = np.arange(-(-count // _PAIRS) * _PAIRS).reshape(-1, _PAIRS)
        y, start, end = (each[rows.clip(max=count - 1)] for each in given)
        blocks = map(Stretches, y, start, np.where(rows < count, end, start))
        found = zip(*(_responses(*shared, block, stop) for block in blocks), strict=True)
        return _Responses(*(np.concatenate(each)[:count] for each in found))

    def responses(self, intervals: Float[AnyArray, "pairs 2"], decide: bool = False) -> _Responses:
        """To S2 at these intervals. Beats that only `decide` if it captures are cut short."""
        period, reference = self.edges[-1], self.reference
        is_late = intervals > period
        y = states_at(self.cycle, xp.where(is_late, 0.0, intervals))
        before = xp.zeros(intervals.shape, int)
        if has_tracers(is_late) or is_late.any():
            paused = self._paused(xp.where(is_late, intervals, period).ravel())
            y = xp.where(is_late[..., None], paused.y[:, 0].reshape(y.shape), y)
            failed = paused.outcome * (paused.outcome >= OUTCOMES.index("max_steps_reached"))
            before = xp.where(paused.fired, OUTCOMES.index("escape_beat"), failed)
            before = is_late * before[:, 0].reshape(is_late.shape)
        longest = constant(xp.maximum(period, _LONGEST * reference.apd90))
        start = xp.zeros(len(intervals))
        stop = Stop(reference.sign, 0.1, CAPTURE * reference.amplitude if decide else np.inf)
        found = self._integrated(Stretches(y, start, start + longest), stop)
        return found._replace(outcome=xp.where(before > 0, before, found.outcome))

    def _paused(self, ends: AnyArray) -> _Responses:
        """From when the next stimulus of the cycle is due, without it."""
        period = self.edges[-1]
        y = xp.tile(states_at(self.cycle, period), (len(ends), 1 if tracing() else 2, 1))
        return self._integrated(Stretches(y, xp.full(len(ends), period), ends), Stop())

    @on_host()
    def refractory_period(self) -> float | None:
        """The end of the last range of intervals that fail, each time among 64 of them."""
        *_, duration, period = self.edges
        apd = float(self.reference.apd90)
        low, high = duration, min(_USUAL_RECOVERY * apd, period)
        while high - low > _RESOLUTION * apd:
            tried = np.linspace(low, high, 2 * _PAIRS + 1)
            outcomes = self.responses(tried[1:].reshape(-1, 2), decide=True).outcome.ravel()
            if (outcomes >= OUTCOMES.index("max_steps_reached")).any():
                return None
            last = np.flatnonzero(np.append(True, outcomes == OUTCOMES.index("not_captured")))[-1]
            if last == 2 * _PAIRS and high == period:
                return None
            low, high = tried[last : last + 2] if last < 2 * _PAIRS else (high, period)
        return float(high)


@dataclasses.dataclass(frozen=True, eq=False)
class Restitution:
    """An S1-S2 curve, in the model's units. Arrays have an entry for each interval.

    Attributes:
        intervals: from the onset of S1 to that of S2.
        diastolic_intervals: those, less the APD90 of S1.
        apd90: of the S2 beat, as `biomarkers` defines it. Zero unless its result is `successful`.
        slope: the derivative of that by the interval, and likewise zero.
    """

    intervals: Float[Array, " intervals"]
    diastolic_intervals: Float[Array, " intervals"]
    apd90: Float[Array, " intervals"]
    slope: Float[Array, " intervals"]
    _outcomes: AnyArray = dataclasses.field(repr=False)
    _protocol: _Protocol = dataclasses.field(repr=False)

    @property
    def model(self) -> Model:
        return self._protocol.cycle.model

    @property
    def results(self) -> np.ndarray:
        """The name of how each S2 ended, such as "successful" or "not_captured"."""
        return np.array(OUTCOMES, object)[np.asarray(self._outcomes)]

    @functools.cached_property
    def refractory_period(self) -> float | None:
        """The shortest interval from which S2 captures, or None. It is found when first read."""
        if has_tracers(self._protocol.cycle):
            raise InputError(
                "The refractory period has no derivative. Read it outside jit or grad."
            )
        return self._protocol.refractory_period()


def require_pulse(equations: Equations) -> None:
    if equations.hybrid:
        raise InputError(
            "Restitution takes no model with resets or angles. Give each premature stimulus to "
            "`lcjax.simulate`."
        )
    if not equations.paced or equations.pieces < 2:
        raise InputError(
            f"{equations.name} is not paced by a pulse, so it has no S1. Load it with a `period` "
            "(`--period`)."
        )


def _protocol_of(cycle: Cycle, rtol: float) -> _Protocol:
    require_cycle(cycle)
    require_pulse(equations := cycle.model.equations)
    if not has_tracers(cycle) and (rhythm := cycle.rhythm) in WITHOUT_APD:
        raise InputError(
            f"The cycle's rhythm is {rhythm}, so S1 has no APD. Pace it with another period or a "
            "stronger stimulus."
        )
    integrator = integrator_for(equations, rtol, _STEPS)
    # The error estimate is of the fourth order.
    doublings = max(math.ceil(math.log2(RTOL / integrator.rtol) / 4), 0)
    integrator = dataclasses.replace(integrator, max_steps=_STEPS << doublings)
    return _Protocol(cycle, integrator, Reference.of(cycle))


def _chosen_intervals(protocol: _Protocol, refractory: float | None) -> np.ndarray:
    """Up to the pacing period, and closest where the curve is steepest."""
    apd, period = float(protocol.reference.apd90), float(protocol.edges[-1])
    if refractory is None:
        raise InputError("No S2 captures within the pacing period. Give longer `intervals`.")
    longest = max(period - refractory, apd / 2)
    return refractory + np.geomspace(_CLEARANCE * apd, longest, _CHOSEN_INTERVALS)


def _curve(protocol: _Protocol, intervals: Any) -> Restitution:
    apd: Real = protocol.reference.apd90
    gap = constant(_TWIN * apd)
    found = protocol.responses(intervals[:, None] + gap * np.arange(2))
    solved = view_of(protocol.cycle).solved
    outcomes = xp.where(solved, found.outcome[:, 0], OUTCOMES.index("not_captured"))
    slope = (found.apd90[:, 1] - found.apd90[:, 0]) / xp.where(solved, gap, 1.0)
    timed = (outcomes == 0)[:, None] & (found.apd90 > 0)
    measured = xp.where(timed[:, 0], found.apd90[:, 0], 0.0), xp.where(timed[:, 1], slope, 0.0)
    return Restitution(*to_jax((intervals, intervals - apd, *measured)), outcomes, protocol)


def restitution(
    cycle: Cycle, intervals: Sequence[float] | Reals | None = None, *, rtol: float = RTOL
) -> Restitution:
    """The S1-S2 restitution curve: APD90 of one more beat, at each interval after the cycle's.

    S2 captures if the cell has recovered by half of the cycle's amplitude, and then rises by two
    thirds of it. With `intervals`, the APDs are differentiable through the cycle and the S2 beat.

    Args:
        cycle: of a model that is paced by a pulse. Its first beat is the last S1.
        intervals: from the onset of S1 to that of S2, in the model's unit of time. By default
            there are 30, from just above the refractory period to the pacing period.
        rtol: the relative tolerance of each step of the S2 beats.

    Returns:
        A `Restitution`, with the `results` and the `refractory_period`.

    Example:
        >>> curve = lcjax.restitution(cycle, [300, 400, 600])
        >>> curve.apd90, curve.slope.max(), curve.refractory_period
    """
    if intervals is None and has_tracers(cycle):
        raise InputError("Under jit or grad, give the `intervals`.")
    if tracing() and not has_tracers((cycle, intervals)):
        with on_host():
            return restitution(cycle, intervals, rtol=rtol)
    protocol = _protocol_of(cycle, rtol)
    if intervals is None:
        refractory = protocol.refractory_period()
        curve = _curve(protocol, _chosen_intervals(protocol, refractory))
        vars(curve)["refractory_period"] = refractory
        return curve
    if has_tracers(intervals):
        return _curve(protocol, jnp.atleast_1d(jnp.asarray(intervals, float)))
    if not len(times := checked_times(intervals, "The intervals")):
        raise InputError("Give at least one interval, or leave them out to have them chosen.")
    require_whole_stimuli(cycle.model.equations, view_of(cycle).theta, times)
    return _curve(protocol, times)
