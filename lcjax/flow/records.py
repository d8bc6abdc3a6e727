"""What a return of a simulation, or one orbit, leaves behind."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from lcjax.control import entry, with_entry
from lcjax.custom_types import AnyArray, Flag, Integer, Result
from lcjax.results import RESULTS

#: Steps in one Diffrax solve. A longer return takes several, so that buffers stay small.
LEG_STEPS = 4096
#: The same where the forcing has many pieces, as each is a solve that fills a buffer of its own.
SHORT_LEG_STEPS = 32


class Sweeps(NamedTuple):
    """For each state, the ends of its widest rise and its widest fall between two resets."""

    rise: Float[AnyArray, "2 n"]  # the lower end first
    fall: Float[AnyArray, "2 n"]


class TriggerDepths(NamedTuple):
    """How far below zero each trigger has been."""

    deepest: Float[AnyArray, " triggered"]
    since_firing: Float[AnyArray, " triggered"]  # infinite before it first fires


class Extent(NamedTuple):
    """What the accepted steps of a return add up to."""

    low: Float[Array, " n"]
    high: Float[Array, " n"]
    area: Float[Array, ""]  # the integral of the observed variable, for a paced model
    step: AnyArray  # the last step size


class Trajectory(NamedTuple):
    """Solver steps. Only the first `count` rows count; more than fit means they overflowed.

    A reset has two rows at one time. `fired` has its number in the second, and is -1 elsewhere.
    """

    times: Float[AnyArray, " k"]
    states: Float[AnyArray, "k n"]
    count: Integer  # type: ignore[assignment]
    fired: Int[AnyArray, " k"] | None = None

    def restarted(self, y: Array) -> "Trajectory":
        times, states = self.times.at[0].set(0.0), self.states.at[0].set(y)
        return Trajectory(times, states, jnp.ones((), int), self.fired)

    def rows(self, index: Any) -> "Trajectory":
        fired = None if self.fired is None else self.fired[index]
        return Trajectory(self.times[index], self.states[index], self.count, fired)


class Return(NamedTuple):
    y: Float[Array, " n"]
    duration: Float[Array, ""]
    extent: Extent
    steps: Int[Array, ""]
    piece: Int[Array, ""]  # how many pieces of the forcing are done
    complete: Bool[Array, ""]
    broken: Bool[Array, ""]
    trajectory: Trajectory | None
    # The rest is for a hybrid model.
    result: Result = RESULTS.successful  # or what went wrong at a reset
    sweeps: Sweeps | None = None
    depths: TriggerDepths | None = None


class LoggedStep(NamedTuple):
    """What it takes to repeat a step."""

    piece: Int[Array, ""]  # counted on from beat to beat
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    ends_piece: Bool[Array, ""]
    samples: Int[Array, " 2"]  # the range of those that lie in it
    y: Float[Array, " n"]


class StepLog(NamedTuple):
    """The accepted steps of an orbit, in a ring that holds the latest of those before `limit`."""

    steps: PyTree  # a `LoggedStep` of columns, whose last row takes what is not to be kept
    count: Int[Array, ""]  # type: ignore[assignment]
    limit: Int[Array, ""]

    @staticmethod
    def empty(capacity: int, states: int, limit: Array) -> "StepLog":
        zero, none = jnp.zeros(()), jnp.zeros((), int)
        blank = LoggedStep(none, zero, zero, none > 0, jnp.zeros(2, int), jnp.zeros(states))
        steps = jax.tree.map(lambda x: jnp.broadcast_to(x, (capacity + 1, *x.shape)), blank)
        return StepLog(steps, none, limit)

    @property
    def capacity(self) -> int:
        return len(self.steps.y) - 1

    def after(self, step: LoggedStep, accepted: Flag) -> "StepLog":
        kept = accepted & (self.count < self.limit)
        row = jnp.where(kept, self.count % self.capacity, self.capacity)
        steps = jax.tree.map(lambda column, x: with_entry(column, x, row), self.steps, step)
        return StepLog(steps, self.count + accepted, self.limit)

    def step(self, number: Array) -> LoggedStep:
        return jax.tree.map(lambda column: entry(column, number % self.capacity), self.steps)
