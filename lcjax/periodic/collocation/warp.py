"""A step of the orbit, taken as far as possible by moving mesh points instead of states.

When parameters change, steep fronts mostly shift in time. Added to states on a fixed mesh, such a
change is linear only while the shift is less than a front's width. Moving the mesh with the fronts
is the same change to first order, holds much further, and keeps the mesh adapted.
"""

import numpy as np
from jaxtyping import Float

from lcjax.arrays import appended, prepended, solve_tridiagonal, xp
from lcjax.control import finite
from lcjax.custom_types import AnyArray
from lcjax.periodic.collocation.mesh import Mesh
from lcjax.periodic.collocation.radau import NODES

# The cost of stretching an interval to twice its length, against squared changes of scaled states.
_STIFFNESS = 0.3
# No interval's length changes by more than e to this power in one step.
_LARGEST_STRETCH = 1.5


def _shifts(
    mesh: Mesh,
    lengths: AnyArray,
    slopes: Float[AnyArray, "n stages intervals"],
    change: AnyArray,
    stretched: AnyArray | None,
) -> Float[AnyArray, " points"]:
    """The moves of the mesh points that leave least of `change`. Ends of segments stay."""
    hats = np.stack([1 - NODES, NODES])
    rates = slopes / lengths
    speeds, pulls = (rates * rates).sum(axis=0).T, (rates * change).sum(axis=0).T
    left, both, right = (speeds @ (hats[a] * hats[b]) for a, b in ((0, 0), (0, 1), (1, 1)))
    spring = _STIFFNESS / lengths**2
    diagonal = appended(left + spring, 0.0) + prepended(0.0, right + spring)
    force = -appended(pulls @ hats[0], 0.0) - prepended(0.0, pulls @ hats[1])
    if stretched is not None:
        tension = finite(_STIFFNESS * stretched / lengths)
        force += appended(tension, 0.0) - prepended(0.0, tension)
    points = xp.arange(len(diagonal))
    free = (points > 0) & (points[:, None] != mesh.last + 1).all(axis=1)
    # So does the end of a reset's jump. An interval that runs backwards may right itself.
    free &= prepended(False, mesh.fraction != 0)
    coupling = xp.where(free[:-1] & free[1:], both - spring, 0.0)
    return solve_tridiagonal(xp.where(free, diagonal, 1.0), coupling, xp.where(free, force, 0.0))


def warp(
    mesh: Mesh,
    lengths: AnyArray,
    slopes: AnyArray,
    change: AnyArray,
    stretched: AnyArray | None = None,
) -> tuple[Mesh, AnyArray]:
    """A moved mesh, and how far along its interval's polynomial each stage moves with it.

    `slopes` and `change` are of the stages, divided by the size of each state. `stretched` is the
    logarithm of the factor by which each interval has been stretched already.
    """
    lengths = xp.where(lengths > 0, lengths, xp.inf)
    shifts = _shifts(mesh, lengths, slopes, change, stretched)
    shifts = xp.where(xp.isfinite(shifts).all(), shifts, 0.0)
    stretch = xp.diff(shifts) / lengths
    stretch = xp.where(stretch > 0, xp.log1p(xp.abs(stretch)), stretch)
    stretch = xp.clip(stretch, -_LARGEST_STRETCH, _LARGEST_STRETCH)

    segment, continues = mesh.segment, xp.diff(mesh.segment, prepend=-1) == 0
    shares = mesh.fraction - continues * prepended(0.0, mesh.fraction[:-1])
    reached = xp.cumsum(shares * xp.exp(stretch))
    ends = reached[mesh.last]
    begins = prepended(0.0, ends)[segment]
    fraction = (reached - begins) / (ends[segment] - begins)
    along = (shifts[:-1] * (1 - NODES[:, None]) + shifts[1:] * NODES[:, None]) / lengths
    return mesh._replace(fraction=fraction), along
