"""An equilibrium as a periodic problem, so that it shares Newton and continuation."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from lcjax.custom_types import AnyMesh
from lcjax.flow.simulation import RecordedLaps, Simulation
from lcjax.models.equations import Theta
from lcjax.periodic.problem import (
    AbstractProblem,
    Gauge,
    Linearisation,
    Profile,
    Setting,
    scaled_inverse,
)
from lcjax.results import RESULTS


class NoMesh(NamedTuple):
    beats: Int[Array, ""]


class EquilibriumProblem(AbstractProblem):
    """Unknowns are the state and the unfolding. `monodromy` holds the field's Jacobian."""

    periodic: ClassVar[bool] = False

    def usable(self, run: Simulation, recording: RecordedLaps) -> Array:
        return (run.result == RESULTS.successful) | (run.result == RESULTS.at_rest)

    def guess(self, recording: RecordedLaps, theta: Theta) -> tuple[Array, NoMesh]:
        states = recording.trajectory.states
        middle = (states.min(axis=0) + states.max(axis=0)) / 2
        return jnp.concatenate([middle, jnp.zeros(self.conserved.count)]), NoMesh(jnp.ones((), int))

    def residual(self, x: Array, mesh: AnyMesh, setting: Setting, gauge: Gauge) -> Array:
        y = self.start(x)
        rate = self.equations.rate(0.0, y, setting.theta) + gauge.unfolding @ self.leak(x)
        return jnp.concatenate([rate, self.excess(y, setting.theta) - setting.offset])

    def linearise(self, x: Array, mesh: AnyMesh, setting: Setting) -> Linearisation:
        y = self.start(x)
        scale = self.scale_of(jnp.stack([y, self.initial_state]))
        gauge = Gauge(self.unfolding(y, setting.theta, scale), None)
        jacobian = jax.jacfwd(self.residual)(x, mesh, setting, gauge)
        sizes = jnp.concatenate([scale, jnp.ones(self.conserved.count)])
        inverse = scaled_inverse(jacobian, sizes)
        field = jacobian[: len(y), : len(y)]
        return Linearisation(gauge, 1 / (self.rtol * sizes), scale, field, 0 * y, inverse)

    def solve(self, mesh: AnyMesh, linearisation: Linearisation, residual: Array) -> Array:
        return linearisation.factors @ residual

    def start(self, x: Array) -> Array:
        return x[: len(self.equations.state_names)]

    def period(self, x: Array, mesh: AnyMesh) -> Array:
        return jnp.zeros(())

    def evaluate(self, x: Array, mesh: AnyMesh, theta: Theta, times: Array) -> Array:
        return jnp.tile(self.start(x), (len(times), 1))

    def profile(self, x: Array, mesh: AnyMesh, theta: Theta) -> Profile:
        times = jnp.asarray(self.knots)
        return Profile(
            times, jnp.full(len(times), 1 / len(times)), self.evaluate(x, mesh, theta, times)
        )

    def features(self, x: Array, mesh: AnyMesh, scale: Array) -> Array:
        return self.start(x) / scale
