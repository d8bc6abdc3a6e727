"""The one continuation step: predict along the tangent, then correct by Newton.

Arclength is measured in the problem's features and the position on the path, so it does not
depend on the mesh or the phase (Keller, Lectures on Numerical Methods in Bifurcation Problems,
1987). A step to a fixed position is the same step with a tangent along the position alone.
"""

from jaxtyping import Float

from lcjax.arrays import appended, xp
from lcjax.compiling.host import whole_if_small
from lcjax.control import select, when
from lcjax.custom_types import AnyArray, Flag, Real
from lcjax.periodic.newton import Iterate, Path, Request, Work, newton
from lcjax.periodic.problem import AbstractProblem, Point

#: A unit vector in the features, followed by the position.
Tangent = Float[AnyArray, " features_and_position"]

#: A mesh is renewed ahead of a step once its error passes this share of the tolerance.
WORN = 0.5
#: A step that changes some state by this share of its size is far from linear.
FAR = 0.15


def along_position(problem: AbstractProblem) -> Tangent:
    """The tangent of a step that Newton is to correct at a fixed position."""
    return appended(xp.zeros(problem.feature_count), 1.0)


def tangent_at(
    problem: AbstractProblem, path: Path, iterate: Iterate, previous: Tangent
) -> Tangent:
    """The branch's tangent, pointing the same way as the `previous` one."""
    tangent = appended(problem.feature_slope(iterate.point, path.scale, iterate.sensitivity), 1.0)
    return tangent * select(tangent @ previous < 0, -1.0, 1.0) / xp.sqrt(tangent @ tangent)


def relative_size(problem: AbstractProblem, point: Point, change: AnyArray) -> Real:
    """The largest share of its size by which a `change` of the unknowns moves any state."""
    return xp.abs(change * point.linearisation.weights).max() * problem.rtol


def predicted(
    problem: AbstractProblem, point: Point, change: AnyArray, scale: AnyArray
) -> tuple[Point, Flag]:
    """The point after a `change` of its unknowns, and whether that moved its mesh."""
    far = problem.movable and relative_size(problem, point, change) > FAR
    x, mesh = when(
        far, lambda _: problem.moved(point, change, scale), (point.x + change, point.mesh)
    )
    return point._replace(x=x, mesh=mesh), far


@whole_if_small
def step(
    problem: AbstractProblem, path: Path, iterate: Iterate, length: Real, request: Request
) -> tuple[Iterate, Flag, Work]:
    """Try one step along `request.across`. Gives its end, whether it converged, and the work."""
    assert request.across is not None
    shift = length * request.across[-1]
    point, far = predicted(problem, iterate.point, shift * iterate.sensitivity, path.scale)
    guess = iterate._replace(point=point, position=iterate.position + shift)
    remesh = request.refresh & (iterate.error > WORN)
    # A mesh that moves needs a new Jacobian, and so would any step this long.
    request = request._replace(remesh=remesh, refresh=request.refresh | far)
    return newton(problem, path, guess, request)
