"""The periodic problem by single shooting: the state at time zero and the period are unknown."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lcjax.arrays import (
    appended,
    constant,
    prepended,
    replaced,
    static_field,
    sums_by_index,
    tree_class,
    xp,
)
from lcjax.compiling.blocks import InBlocks
from lcjax.compiling.kernel import kernel
from lcjax.control import finite
from lcjax.custom_types import AnyArray, AnyMesh, Flag
from lcjax.flow import field
from lcjax.flow.integrator import Integrator
from lcjax.flow.section import Section
from lcjax.flow.simulation import MAX_RETURNS, RecordedPattern
from lcjax.models.equations import Theta
from lcjax.models.structure import structure_of
from lcjax.periodic.crossing import sign_changes
from lcjax.periodic.forward import by_forward_jacobian
from lcjax.periodic.problem import (
    AbstractProblem,
    Homotopy,
    Linearisation,
    Point,
    Profile,
    scaled_inverse,
)

# Owen and Mirams' second criterion, on the Euclidean norm of the residual. It also meets their
# first, an L1 change below 1e-6.
_RESIDUAL = 1e-10
# Large states cannot be resolved that finely: this is their rounding error over an orbit.
_ROUNDING = 1e-13
# A return that takes this many times the guessed period is given up.
_LATEST_RETURN = 4.0
# Divisible by every number of beats up to eight, so that each beat has as many samples.
SAMPLES = 1680
# Of the runs of a fine profile, so many are set aside to end where the orbit crosses a switch.
_CROSSINGS = 48
# This share of a period is longer than a step across a switch, and orbits are straight over it.
_LEAD = 1e-6
# The orbit that a user's solver is checked against has tolerances this many times tighter, down to
# near rounding, and this many times the budget of steps.
_TIGHTER, _TIGHTEST, _MORE_STEPS = 100, 1e-13, 10
# Tolerances by which the user's solver may be out. lcjax's own can be, on a model with slow modes.
_ALLOWANCE = 10.0


class Shot(NamedTuple):
    """What stands in for a mesh."""

    section: Section
    returns: Int[AnyArray, ""]  # beats, or crossings of the section, in one period
    beats: Int[AnyArray, ""]
    scale: Float[AnyArray, " n"]


def _integrate(integrator: Integrator, to_section: bool, reversible: bool, *arguments: Any) -> Any:
    """The Poincaré map or the flow. If `reversible`, it has derivatives in every mode."""
    from lcjax.flow import adjoint, hybrid_maps, orbit

    maps: tuple[Any, Any] = (
        (orbit.return_map, adjoint.return_map_transposed)
        if to_section
        else (orbit.flow, adjoint.flow_transposed)
    )
    if integrator.equations.hybrid:
        maps = hybrid_maps.return_map if to_section else hybrid_maps.flow, None
    function, transposed = (each and functools.partial(each, integrator) for each in maps)
    if not reversible:
        return function(*arguments)
    return by_forward_jacobian(function, *arguments, transposed=transposed)


@kernel("integrator")
def _states_at(
    integrator: Integrator, theta: Theta, start: AnyArray, beats: AnyArray, times: AnyArray
) -> AnyArray:
    # Times enter through the vector field: as arguments of the flow, each would be one more
    # column of its Jacobian.
    equations, y0, period = integrator.equations, start[:-1], start[-1]
    order = jnp.argsort(times)
    shares = jax.lax.stop_gradient(times / period)
    ascending = shares[order].clip(0, 1)
    states = _integrate(integrator, False, True, theta, y0, period, beats, ascending)
    states = states[jnp.argsort(order)]
    # The delays are zero, but their derivatives are not. A midpoint step gets two of them.
    delays = times - shares * period
    clock = field.clock_of(equations, theta, shares * period)
    rates = jax.vmap(equations.rate, (0, 0, None))
    halfway = states + delays[:, None] / 2 * rates(clock, states, theta)
    return (states + delays[:, None] * rates(clock + delays / 2, halfway, theta)).T


@tree_class
class ShootingProblem(AbstractProblem):
    """Unknowns are y(0), the period and the unfolding.

    The equations are Owen and Mirams' periodicity and phase residuals, and the conserved levels.
    A spontaneous orbit is followed until it is back on the section, not for the guessed period:
    on an upstroke, a period that is a millisecond out would put the end state far from the start.
    The section's own row of the periodicity residual is then the phase condition.
    """

    integrator: Integrator = static_field()
    samples: int = static_field(default=SAMPLES)  # in a profile

    slowest_contraction: ClassVar[float] = 0.3

    def at(self, y0: AnyArray, period: AnyArray) -> AnyArray:
        """The unknowns for this state and period."""
        return xp.concatenate([appended(y0, period), xp.zeros(self.conserved.count)])

    def shot(self, section: Section, returns: AnyArray, scale: AnyArray) -> Shot:
        return Shot(section, returns, returns if self.equations.paced else xp.ones((), int), scale)

    def guess(self, recording: RecordedPattern, theta: Theta) -> tuple[AnyArray, Shot]:
        times, states, *_ = recording.trajectory
        shot = self.shot(recording.section, recording.returns, self.scale_of(states))
        return self.at(states[0], times[-1]), shot

    def _end(self, start: AnyArray, point: Point, reversible: bool = False) -> AnyArray:
        """The state and the time at which an orbit ends, from y(0) and the guessed period."""
        y0, period, theta, shot = start[:-1], start[-1], point.homotopy.theta, point.mesh
        if self.equations.paced:
            end = _integrate(self.integrator, False, reversible, theta, y0, period, shot.beats)
            return jnp.append(end, shot.beats * self.equations.edges(theta)[-1])
        stop = _LATEST_RETURN * jnp.abs(period), shot.section, shot.returns
        return _integrate(self.integrator, True, reversible, theta, y0, *stop)

    def differentiable_residual(self, point: Point, reversible: bool = True) -> AnyArray:
        end = self._end(point.x[: self.size + 1], point, reversible)
        periodicity, levels = self.closure(point, end[:-1])
        return jnp.concatenate([periodicity, end[-1:] - point.x[self.size], levels])

    @kernel()
    def residual(self, point: Point) -> AnyArray:
        return self.differentiable_residual(point, reversible=False)

    @kernel()
    def slope(self, point: Point, direction: Homotopy) -> AnyArray:
        """Differences would magnify the adaptive solver's error."""
        residual = lambda at: self.residual(point._replace(homotopy=at))  # noqa: E731
        return jax.jvp(residual, (point.homotopy,), (direction,))[1]

    @kernel()
    def linearise(self, point: Point) -> Linearisation:
        (x, shot, homotopy, _), size = point, self.size
        scale = xp.maximum(shot.scale, xp.abs(self.start(x)))
        unfolding = self.unfolding(self.start(x), homotopy.theta, scale)
        by_start = jax.jacfwd(self._end)(x[: size + 1], point)
        jacobian = by_start - xp.diag(appended(xp.full(size, 1 + homotopy.shift), 1.0))
        sizes = xp.concatenate([appended(scale, x[size]), xp.ones(self.conserved.count)])
        inverse = scaled_inverse(self.bordered(point, jacobian, unfolding), sizes)
        across = xp.where(xp.arange(size) == shot.section.state, scale, 0.0)
        weights, monodromy = 1 / (self.rtol * sizes), by_start[:size, :size]
        return Linearisation(unfolding, None, weights, scale, monodromy, across, inverse)

    def error(self, point: Point) -> tuple[AnyArray, AnyArray]:
        """For a user's solver or controller: how far a tighter run of lcjax's moves the cycle."""
        own = self.integrator
        if own.solver is None and own.controller is None:
            return super().error(point)
        share = max(1 / _TIGHTER, _TIGHTEST / own.rtol)
        accuracy = share * own.rtol, share * own.atol, _MORE_STEPS * own.max_steps
        tighter = Integrator(own.equations, own.stiff, *accuracy)
        exact = dataclasses.replace(self, integrator=tighter).residual(point)
        return self.solve(point, exact - self.residual(point)) / _ALLOWANCE, self.even_density()

    def closes(self, residual: AnyArray, scale: AnyArray) -> Flag:
        return xp.linalg.norm(residual) < xp.maximum(_RESIDUAL, _ROUNDING * scale.max())

    def fixed_section(self, mesh: Shot) -> Section:
        return mesh.section

    def period(self, x: AnyArray, mesh: AnyMesh) -> AnyArray:
        return x[self.size]

    def evaluate(self, x: AnyArray, mesh: Shot, theta: Theta, times: AnyArray) -> AnyArray:
        in_blocks = InBlocks(_states_at, self.samples + 1, shared=4)
        return in_blocks(self.integrator, theta, x[: self.size + 1], mesh.beats, times).T

    def profile(self, x: AnyArray, mesh: Shot, theta: Theta) -> Profile:
        times = self.period(x, mesh) * xp.arange(self.samples + 1) / self.samples
        weights = prepended(0.0, xp.full(self.samples, 1 / self.samples))
        return Profile(times, weights, self.evaluate(x, mesh, theta, times))

    def fine_profile(self, x: AnyArray, mesh: Shot, theta: Theta) -> Profile:
        return self._in_runs(x, mesh, theta, self._run_ends(x, mesh, theta))

    def _run_ends(self, x: AnyArray, mesh: Shot, theta: Theta) -> AnyArray:
        """The shares of the period at which the runs of a fine profile end."""
        switched = bool(structure_of(self.equations).switches)
        # Only the times of switches need the derivatives of this first pass.
        solution = (x, mesh, theta) if switched else constant((x, mesh, theta))
        coarse = ShootingProblem.profile(self, *solution)
        states = constant(coarse.states)
        steps = xp.abs(xp.diff(states, axis=0) / (xp.ptp(states, axis=0) + self.atol)).max(axis=1)
        # A front that fills one gap has its foot and its top in the next ones.
        steps = finite(xp.maximum(steps, xp.maximum(xp.roll(steps, 1), xp.roll(steps, -1)) / 2))
        groups = xp.minimum(mesh.beats, MAX_RETURNS)
        beat = xp.arange(self.samples) * groups // self.samples
        mass = steps + 1 / self.samples + steps.mean()
        mass /= sums_by_index(beat, mass, MAX_RETURNS)[beat] * groups
        even, degree = np.linspace(0, 1, self.samples + 1), len(self.knots) - 1
        starts = np.linspace(0, 1, self.samples // degree - switched * _CROSSINGS, endpoint=False)
        ends = appended(xp.interp(starts, prepended(0.0, xp.cumsum(mass)), even), 1.0)
        if self.equations.paced and not self.equations.many_pieces:
            # No polynomial follows the corner at a stimulus edge, so a run ends there.
            edges = field.edges(self.equations, theta)
            corners = (np.arange(MAX_RETURNS)[:, None] + edges[1:] / edges[-1]).ravel() / mesh.beats
            nearest = xp.abs(ends[1:-1] - corners[:, None]).argmin(axis=1) + 1
            places = xp.where(corners < 1, nearest, len(ends))
            ends = replaced(appended(ends, 1.0), places, corners, unique=False)[:-1]
        if switched:
            clock = field.clock_of(self.equations, theta, coarse.times)
            distances = field.distances(self.equations, theta, clock, coarse.states.T)
            ends = xp.sort(xp.concatenate([ends, sign_changes(distances, _CROSSINGS)]))
        return ends

    def _in_runs(self, x: AnyArray, mesh: Shot, theta: Theta, ends: AnyArray) -> Profile:
        switched = bool(structure_of(self.equations).switches)
        shares = appended((ends[:-1, None] + xp.diff(ends)[:, None] * self.knots[:-1]).ravel(), 1.0)
        times = shares * self.period(x, mesh)
        states = (self._before_switches if switched else self.evaluate)(x, mesh, theta, times)
        return Profile(times, xp.diff(shares, prepend=0.0), states)

    def _before_switches(self, x: AnyArray, mesh: Shot, theta: Theta, times: AnyArray) -> AnyArray:
        """`evaluate`, with the end of each run extrapolated from just before it.

        Within the solver's step across a switch, derivatives belong to neither side.
        """
        ends = np.arange(len(times)) % (len(self.knots) - 1) == 0
        leads = constant(xp.where(ends, xp.minimum(_LEAD * times[-1], times), 0.0))
        states = self.evaluate(x, mesh, theta, times - leads)
        clock = field.clock_of(self.equations, theta, times - leads)
        return states + (leads * field.rates(self.equations, theta, clock, states.T)).T

    def features(self, x: AnyArray, mesh: Shot, scale: AnyArray) -> AnyArray:
        return appended(self.start(x) / scale, xp.log(self.period(x, mesh)))
