"""An equilibrium as a periodic problem, so that it shares Newton and continuation."""

from typing import ClassVar, NamedTuple

from jaxtyping import Int

from lcjax.arrays import tree_class, xp
from lcjax.custom_types import AnyArray, AnyMesh, Flag
from lcjax.flow import field
from lcjax.flow.simulation import RecordedPattern, Simulation
from lcjax.models.equations import Theta
from lcjax.periodic.problem import AbstractProblem, Linearisation, Point, Profile, scaled_inverse
from lcjax.results import RESULTS, is_result


class NoMesh(NamedTuple):
    beats: Int[AnyArray, ""]


@tree_class
class EquilibriumProblem(AbstractProblem):
    """Unknowns are the state and the unfolding. `monodromy` holds the field's Jacobian."""

    periodic: ClassVar[bool] = False

    def usable(self, run: Simulation, recording: RecordedPattern) -> Flag:
        return is_result(run.result, RESULTS.successful, RESULTS.at_rest)

    def guess(self, recording: RecordedPattern, theta: Theta) -> tuple[AnyArray, NoMesh]:
        states = recording.trajectory.states
        middle = (states.min(axis=0) + states.max(axis=0)) / 2
        return xp.concatenate([middle, xp.zeros(self.conserved.count)]), NoMesh(xp.ones((), int))

    def residual(self, point: Point) -> AnyArray:
        y, homotopy = self.start(point.x), point.homotopy
        rate = field.rates(self.equations, homotopy.theta, xp.zeros(1), y[:, None])[:, 0]
        unfolded = point.linearisation.unfolding @ self.leak(point.x)
        return xp.concatenate([rate + unfolded, self.excess(y, homotopy.theta) - homotopy.offset])

    def linearise(self, point: Point) -> Linearisation:
        y, theta = self.start(point.x), point.homotopy.theta
        scale = self.scale_of(xp.stack([y, self.initial_state]))
        unfolding = self.unfolding(y, theta, scale)
        jacobian = field.jacobians(self.equations, theta, xp.zeros(1), y[:, None])[..., 0]
        sizes = xp.concatenate([scale, xp.ones(self.conserved.count)])
        inverse = scaled_inverse(self.bordered(point, jacobian, unfolding), sizes)
        weights = 1 / (self.rtol * sizes)
        return Linearisation(unfolding, None, weights, scale, jacobian, 0 * y, inverse)

    def period(self, x: AnyArray, mesh: AnyMesh) -> AnyArray:
        return xp.zeros(())

    def evaluate(self, x: AnyArray, mesh: AnyMesh, theta: Theta, times: AnyArray) -> AnyArray:
        return xp.tile(self.start(x), (len(times), 1))

    def profile(self, x: AnyArray, mesh: AnyMesh, theta: Theta) -> Profile:
        times = xp.asarray(self.knots)
        weights = xp.full(len(times), 1 / len(times))
        return Profile(times, weights, self.evaluate(x, mesh, theta, times))

    def features(self, x: AnyArray, mesh: AnyMesh, scale: AnyArray) -> AnyArray:
        return self.start(x) / scale
