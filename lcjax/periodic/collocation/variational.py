"""The transition matrices: how a small change of state passes through each interval of a mesh."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from lcjax.arrays import xp
from lcjax.control import select
from lcjax.custom_types import AnyArray, Real
from lcjax.models.structure import structure_of
from lcjax.periodic.collocation import kernels, radau
from lcjax.periodic.problem import Point, Transitions

if TYPE_CHECKING:
    from lcjax.periodic.collocation.equations import CollocationProblem

# Maps rates at the stages to coefficients of ascending powers of the position in the interval.
_RATE_POWERS = np.linalg.inv(np.vander(radau.NODES, increasing=True))


def _jumps(
    problem: "CollocationProblem",
    point: Point,
    before: Float[AnyArray, "intervals n"],
    after: Float[AnyArray, "intervals n"],
) -> tuple[AnyArray, AnyArray]:
    """For each interval, the switch's normal over the speed across it, and the rate that follows.

    A change of state moves the time of a crossing, and so gains the jump in the rate times that
    (di Bernardo et al., Piecewise-smooth Dynamical Systems, 2008, section 2.5).
    """
    mesh = point.mesh
    ends_at = xp.arange(len(before))[:, None] == mesh.in_border(
        xp.where(mesh.ending >= 0, mesh.last, -1)
    )
    crosses = ends_at.any(axis=1, keepdims=True)
    normals = ends_at @ point.linearisation.factors.switch_normals
    speeds = (normals * before).sum(axis=1)
    if structure_of(problem.equations).timed or problem.equations.triggered:
        # The switch comes to meet the orbit.
        speeds += ends_at @ problem.switch_gradients(point, problem._intervals(point))[0]
    return normals / xp.where(crosses, speeds[:, None], 1.0), xp.where(crosses, after, before)


def transitions(
    problem: "CollocationProblem",
    point: Point,
    part: tuple[Real, Real] | None,
    resets: tuple[AnyArray, Float[AnyArray, "intervals n n+1"]] | None = None,
) -> Transitions:
    """See `AbstractProblem.transitions`.

    `resets` says which intervals hold a jump, and how that after each interval follows time and the
    state. Each jump is taken with the interval before it.
    """
    x, eliminated = point.x, point.linearisation.factors.eliminated
    rates = eliminated.timing[0]
    if problem.equations.paced:
        rates = rates - radau.NODES[:, None] * eliminated.timing[1]
    if resets:
        rates = xp.where(resets[0], rates[:, -1:], rates)
    leaving = before = rates[:, -1].T
    if switches := bool(structure_of(problem.equations).switches or resets):
        after = xp.roll((_RATE_POWERS[0, :, None] * rates).sum(axis=1).T, -1, axis=0)
        normals, leaving = _jumps(problem, point, before, after)
    if resets:
        leaving = xp.where(xp.roll(resets[0], -1)[:, None], after, leaving)
    arriving, ending = xp.roll(leaving, 1, axis=0), leaving
    states, is_last = problem._unpack(x)[0][:, -1].T, np.True_

    if part is not None:
        begin, end = part
        positions = begin + (end - begin) * radau.KNOTS
        clock, lengths = problem._clock(point, positions[1:])
        powers = (positions[1:, None] - 0.5) ** np.arange(len(positions)) @ radau.POWERS[:, 1:]
        stages = problem._starts(x) + powers @ problem._rises(x)
        parts = kernels.Intervals(clock, stages, point.mesh.sides.T, lengths * (end - begin))
        eliminated = kernels.eliminate(problem.equations, point.homotopy.theta, parts)[0]
        lagrange = xp.stack([begin, end])[:, None] ** np.arange(radau.STAGES) @ _RATE_POWERS
        first, last = (lagrange @ rates).transpose(1, 2, 0)
        is_last, states = xp.equal(end, 1), stages[:, -1].T
        arriving, ending = select(begin == 0, arriving, first), select(is_last, ending, last)

    matrices = kernels.transitions_of(eliminated).mT
    if resets:
        matrices = xp.where(resets[0][:, None, None], np.eye(problem.size), matrices)
    if switches:
        delays = (is_last * normals[:, :, None] * matrices).sum(axis=1)
        if resets:
            by_time, by_state = resets[1][..., 0], resets[1][..., 1:]
            matrices = matrices + is_last * by_state @ matrices
            before = before + by_time + (by_state * before[:, None]).sum(axis=2)
        matrices = matrices + (leaving - before)[:, :, None] * delays[:, None]
    return Transitions(matrices, arriving, ending, states)
