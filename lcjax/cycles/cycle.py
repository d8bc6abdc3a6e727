"""A cycle, as `find_cycle` returns it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from lcjax.arrays import to_jax, tracing, xp
from lcjax.compiling.host import numpy_or_jit
from lcjax.control import has_tracers, select
from lcjax.custom_types import AnyArray, AnyMesh, Flag, Integer, Real, Reals
from lcjax.cycles.drift import Outlook, drifting_states
from lcjax.cycles.methods import Method
from lcjax.cycles.totals import running_totals
from lcjax.errors import InputError
from lcjax.flow import field
from lcjax.flow.section import Section
from lcjax.models.angles import TURN, turns_in
from lcjax.models.equations import Equations, Theta
from lcjax.models.model import Model, theta_of
from lcjax.periodic.crossing import main_crossing
from lcjax.periodic.problem import AbstractProblem, Point, Profile
from lcjax.results import RESULTS, is_result, result_name

#: Only the mesh of a long rhythm grows past this, which bounds memory.
MOST_INTERVALS = 2048


class Discretisation(NamedTuple):
    """What a cold start learns that fixes the shape of compiled code."""

    stiff: bool
    intervals: int  # at the default tolerance
    segments: int
    whole_steps: bool = False  # whether a small problem has its continuation step as one kernel
    most_intervals: int = MOST_INTERVALS

    @property
    def long(self) -> bool:
        """Whether the rhythm is a burst, or a pattern of more returns than a simulation keeps."""
        return self.most_intervals > MOST_INTERVALS


class Carried(NamedTuple):
    """What a cycle is evaluated from, and what it hands to the next solve."""

    problem: AbstractProblem
    point: Point
    section: Section
    origin: Real  # time zero, on the clock of the mesh
    solved: Flag  # whether `point` solves the equations
    linearised: Flag  # whether its factors are of any use
    drift: Float[AnyArray, " n"]
    returns: Integer  # beats, or crossings of the section
    turns: Float[AnyArray, " n"] | None  # of any angles in a period


class View(NamedTuple):
    """The part of a cycle that reading it needs. It leaves out the factors."""

    problem: AbstractProblem
    x: AnyArray
    mesh: AnyMesh
    values: Theta  # a tuple, if they may be differentiated
    origin: AnyArray
    solved: AnyArray
    y0: AnyArray
    turns: AnyArray | None = None

    @property
    def equations(self) -> Equations:
        return self.problem.equations

    @property
    def knots(self) -> np.ndarray:
        """Where each run of six samples of the `profile` lies, between zero and one."""
        return self.problem.knots

    @property
    def repeats(self) -> bool:
        """Unlike a simulated beat, the `profile` ends where it begins."""
        return True

    @property
    def theta(self) -> Theta:
        """Parameters through which a failed solve passes no derivative, not even a NaN."""
        if not isinstance(self.values, tuple):
            return self.values
        return tuple(jnp.where(self.solved, v, jax.lax.stop_gradient(v)) for v in self.values)

    @property
    def period(self) -> AnyArray:
        return self.problem.period(self.x, self.mesh)

    @property
    def span(self) -> AnyArray:
        """The period, or one where there is none to wrap round."""
        return select(self.solved & (self.period > 0), self.period, 1.0)

    def read(self, name: str, times: AnyArray, states: AnyArray) -> AnyArray:
        return field.variables(self.equations, (name,), self.theta, times, states.T)[0]

    def profile(self, fine: bool = False) -> Profile:
        """Samples over a period. If `fine`, they resolve the steepest fronts, at some cost."""
        sampled = self.problem.fine_profile if fine else self.problem.profile
        times, weights, states = sampled(self.x, self.mesh, self.theta)
        return Profile(times, weights, xp.where(self.solved, states, self.y0))


@numpy_or_jit("name")
def _evaluate(view: View, times: AnyArray, name: str | None) -> AnyArray:
    # The same as a remainder, which does not vectorise.
    shifted = times + view.origin
    laps = xp.floor(shifted / view.span)
    wrapped = shifted - view.span * laps
    arguments, names = (view.x, view.mesh, view.theta, wrapped), view.equations.state_names
    if name in names and view.turns is None:
        index = names.index(name)
        return xp.where(view.solved, view.problem.evaluate_state(*arguments, index), view.y0[index])
    if view.turns is None:
        states = view.problem.evaluate(*arguments)
    else:
        # Angles go on from their values in `y0`, through any number of periods.
        states = view.problem.evaluate(*arguments[:3], xp.append(wrapped, view.origin))
        turns = laps[:, None] * view.turns + turns_in(view.equations.angles, view.y0 - states[-1])
        states = states[:-1] + TURN * turns
    states = xp.where(view.solved, states, view.y0)
    return states if name is None else view.read(name, times, states)


@numpy_or_jit("name")
def _crossing(view: View, level: AnyArray, beats: AnyArray, name: str) -> AnyArray:
    times, _, states = view.profile(fine=True)
    values = view.read(name, times, states)
    time = main_crossing(view.problem.knots, times, values, level, view.span / beats)
    return xp.where(view.solved, (time - view.origin) % view.span, 0.0)


class Cycle(eqx.Module):
    """The outcome of a search for a cycle. Check `result` unless you let it `throw`.

    Times are in the model's unit. `period`, `y0`, `evaluate`, `observe` and `crossing` have exact
    derivatives; `multipliers` have none. After a failure everything is finite, derivatives are
    zero, and `y0` is the last state reached.

    Attributes:
        model: the model that was solved.
        result: a member of `RESULTS`.
        period: the shortest period. For a paced model, `beats` times the pacing period.
        y0_vector: `y0` in the order of the model's `state_names`.
        beats: stimuli in one cycle; 1 for a spontaneous model.
        multipliers: Floquet multipliers, without the trivial and the conserved ones, largest first.
        stats: counts of the work done; `stats["fallback"]` indexes `FALLBACKS`.
        method: the method that was used.
    """

    model: Model
    result: RESULTS
    period: Float[Array, ""]
    y0_vector: Float[Array, " n"]
    beats: Int[Array, ""]
    multipliers: Complex[Array, " multipliers"]
    stats: dict[str, Array]
    method: Method = eqx.field(static=True)
    _discretisation: Discretisation = eqx.field(static=True)
    _carried: Carried
    # Whether it came from a guess and does not attract. A search from it then simulates nothing.
    _guessed: bool = eqx.field(static=True, default=False)

    @property
    def y0(self) -> PyTree:
        """The state at time zero: the crossing of the section, or stimulus onset."""
        return self.model.equations.as_given(self.y0_vector)

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether this is a solution that attracts its neighbours."""
        inside = xp.abs(xp.asarray(self.multipliers)).max(axis=-1, initial=0.0) < 1
        # An equilibrium's slowest multiplier can round to one.
        inside |= is_result(self.result, RESULTS.successful)
        isolated = ~is_result(self.result, RESULTS.neutral, RESULTS.not_settled)
        return to_jax(xp.asarray(self._carried.solved) & inside & isolated)

    @property
    def message(self) -> str:
        """What `result` means here, and what to do about it. Empty for a success."""
        from lcjax.cycles.advice import explained

        return explained(self)

    @property
    def rhythm(self) -> str:
        """The name of an abnormal rhythm, such as "alternans", or else that of `result`."""
        from lcjax.cycles.rhythms import rhythm_name

        return rhythm_name(self)

    @property
    def drifting(self) -> tuple[str, ...]:
        """If the result is `drifting`, the states to hold so that it ends, the chief one first."""
        if result_name(self.result) != "drifting":
            return ()
        problem, point = self._carried[:2]
        blame, totals = np.asarray(self._carried.drift), running_totals(self.model, self.y0_vector)
        indices = drifting_states(Outlook.of(problem, point), blame, totals)
        return tuple(self.model.state_names[index] for index in indices)

    @property
    def turns(self) -> dict[str, Int[Array, ""]]:
        """By the name of each angle, the whole turns that it gains in one period."""
        names, turns = self.model.state_names, self._carried.turns
        angles = self.model.equations.angles
        return {names[i]: to_jax(xp.asarray(turns)[..., i].astype(int)) for i in angles}

    @property
    def spikes(self) -> tuple[int, ...]:
        """How many spikes of the observed variable each burst has. It needs concrete values.

        A rhythm without pauses is one burst, and a failed search has none.
        """
        from lcjax.cycles.spikes import spikes_by_burst

        return spikes_by_burst(self)

    @property
    def conserved(self) -> tuple[tuple[str, ...], ...]:
        """The states in each quantity that is held at its initial value."""
        return self._carried.problem.conserved.involved(self.y0_vector, theta_of(self.model.values))

    def evaluate(self, ts: Reals) -> PyTree:
        """The states at times `ts`, in any order and wrapped round the period. Time comes first."""
        return self.model.equations.as_given(to_jax(self._at(ts, None)))

    def observe(self, ts: Reals, name: str | None = None) -> Float[Array, "*times"]:
        """A state or intermediate variable at times `ts`; by default the model's observed one."""
        return to_jax(self._at(ts, self._full_name(name)))

    def crossing(self, level: Real, name: str | None = None) -> Float[Array, ""]:
        """When a variable rises through `level` in the first beat, or else comes nearest to it."""
        return to_jax(
            _crossing(self._view, xp.asarray(level, float), self.beats, self._full_name(name))
        )

    def __repr__(self) -> str:
        if not isinstance(self.period, jax.Array) or isinstance(self.period, jax.core.Tracer):
            return f"Cycle({self.model.equations.name}, traced)"
        return (
            f"Cycle({self.model.equations.name}, result={result_name(self.result)}, "
            f"period={self.period}, beats={self.beats})"
        )

    def _at(self, ts: Reals, name: str | None) -> AnyArray:
        ts = xp.asarray(ts, float)
        values = _evaluate(self._view, ts.ravel(), name)
        return values.reshape(ts.shape + values.shape[1:])

    def _full_name(self, name: str | None) -> str:
        return self.model.equations.observed if name is None else self.model.variable_name(name)

    @property
    def _view(self) -> View:
        if self.period.ndim:
            raise InputError("This is a batch of cycles. Read it under `jax.vmap`.")
        problem, point, _, origin, solved, *_, turns = self._carried
        values = self.model.values
        theta = values if tracing() and has_tracers(values) else theta_of(values)
        return View(problem, point.x, point.mesh, theta, origin, solved, self.y0_vector, turns)
