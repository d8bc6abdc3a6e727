"""Shooting for a model with resets, whose profile has a run of no length for each jump."""

import functools

import numpy as np

from lcjax.arrays import appended, constant, prepended, static_field, tree_class, xp
from lcjax.compiling.kernel import kernel
from lcjax.control import select
from lcjax.custom_types import AnyArray
from lcjax.flow.integrator import Integrator
from lcjax.models.equations import Theta
from lcjax.periodic.forward import by_forward_jacobian
from lcjax.periodic.problem import Point, Profile
from lcjax.periodic.shooting import ShootingProblem, Shot

# A run shorter than this share of the period is a straight line.
_BESIDE = 1e-9


@kernel("integrator", "most")
def _resets_met(
    integrator: Integrator, most: int, theta: Theta, start: AnyArray, beats: AnyArray
) -> AnyArray:
    from lcjax.flow.hybrid_maps import resets_met

    listed = functools.partial(resets_met, integrator, most)
    return by_forward_jacobian(listed, theta, start[:-1], start[-1], beats)


@tree_class
class ResetShootingProblem(ShootingProblem):
    """Its equations are `ShootingProblem`'s, as the flow map holds the resets."""

    most_resets: int = static_field(default=0, kw_only=True)  # that a profile can hold

    def _met(self, x: AnyArray, mesh: Shot, theta: Theta) -> AnyArray:
        return _resets_met(self.integrator, self.most_resets, theta, x[: self.size + 1], mesh.beats)

    def _with_resets(self, x: AnyArray, mesh: Shot, theta: Theta) -> tuple[AnyArray, ...]:
        """The shares at which runs end, and at each the number and the state of any reset.

        A reset is two ends, for the states before and after it. Only the first has its number.
        """
        met, ends = self._met(x, mesh, theta)[:-1], self._run_ends(x, mesh, theta)
        numbers, spread = (
            constant(met[:, 0]).astype(int),
            (np.arange(len(met)) + 2**-0.5) / len(met),
        )
        shares = xp.where(numbers >= 0, met[:, 1] / self.period(x, mesh), spread)
        # The first end comes before a reset at that time, and the last after one.
        inner = xp.concatenate([ends[1:-1], xp.repeat(shares, 2)])
        none = xp.full(len(ends) - 2, -1)
        order = xp.argsort(constant(inner), stable=True)
        which = xp.concatenate([none, xp.repeat(numbers, 2)])[order]
        first = xp.concatenate([none > 0, np.arange(2 * len(met)) % 2 == 0])[order]
        states = xp.concatenate(
            [xp.zeros((len(none), self.size)), met[:, 2:].reshape(-1, self.size)]
        )
        return appended(prepended(0.0, inner[order].clip(0, 1)), 1.0), which, first, states[order]

    def fired(self, x: AnyArray, mesh: Shot, theta: Theta) -> AnyArray:
        _, which, first, _ = self._with_resets(x, mesh, theta)
        return prepended(-1, xp.where(first, which, -1))

    def profile(self, x: AnyArray, mesh: Shot, theta: Theta) -> Profile:
        ends, which, _, known = self._with_resets(x, mesh, theta)
        times, weights, states = self._in_runs(x, mesh, theta, ends)
        degree = len(self.knots) - 1
        at_ends = xp.where(which[:, None] >= 0, known, states[degree:-1:degree])
        at_ends = xp.concatenate([states[:1], at_ends, states[-1:]])
        empty = constant(xp.diff(ends)) <= _BESIDE
        # After a reset at the very end, the orbit is back at its start.
        last = select(empty[-1] & (which[-1] >= 0), at_ends[-2], at_ends[-1])
        at_ends = appended(at_ends[:-1], last)
        lines = at_ends[:-1, None] + self.knots[:-1, None] * xp.diff(at_ends, axis=0)[:, None]
        straight = empty[:, None, None] | (self.knots[:-1, None] == 0)
        states = xp.where(straight, lines, states[:-1].reshape(lines.shape))
        return Profile(times, weights, appended(states.reshape(-1, self.size), last))

    def fine_profile(self, x: AnyArray, mesh: Shot, theta: Theta) -> Profile:
        return self.profile(x, mesh, theta)

    def error(self, point: Point) -> tuple[AnyArray, AnyArray]:
        """A cycle with more resets than its profile can hold would have wrong biomarkers."""
        errors, density = super().error(point)
        full = self._met(point.x, point.mesh, point.homotopy.theta)[-1, 0] >= 0
        return errors + select(full, np.inf, 0.0), density
