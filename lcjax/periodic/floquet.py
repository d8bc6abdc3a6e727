"""Floquet multipliers, without the trivial one and those of conserved quantities."""

from jaxtyping import Complex, Float

from lcjax.arrays import xp
from lcjax.control import finite, repeat, select, when
from lcjax.custom_types import AnyArray, Integer
from lcjax.periodic.problem import AbstractProblem, Point, Transitions
from lcjax.periodic.product import block_form

# Squaring the return map this often leaves only modes that decay by less than 1e-5 a cycle.
_SQUARINGS = 20
# Multipliers that the monodromy may have wrong by more than this are taken from its factors.
_DOUBTFUL = 1e-4
_ROUNDING = 1e-16
# The share of its terms that a sum of errors is taken to reach, however well they cancel.
_OF_BOUND = 1e-3


def reduced_map(problem: AbstractProblem, point: Point) -> tuple[AnyArray, AnyArray]:
    """The return map within the level set and across the flow, and the basis it is written in.

    The basis is orthonormal in states divided by their scale.
    """
    linearisation = point.linearisation
    scale = linearisation.scale
    fixed = linearisation.unfolding.T / scale
    if problem.has_phase:
        fixed = xp.concatenate([fixed, (linearisation.trivial / scale)[None]])
    basis = xp.eye(len(scale))
    if len(fixed):
        basis = xp.linalg.qr(finite(fixed).T, mode="complete")[0][:, len(fixed) :]
    return finite(basis.T @ (linearisation.monodromy * scale / scale[:, None]) @ basis), basis


def doubt(problem: AbstractProblem, point: Point) -> Float[AnyArray, ""]:
    """Roughly how wrong the eigenvalues of `reduced_map` may be, for a closed orbit.

    Errors in the monodromy are its rounding, and what it turns the flow's own direction by. They
    reach the eigenvalues magnified by its size.
    """
    linearisation = point.linearisation
    scale = linearisation.scale
    monodromy = linearisation.monodromy * scale / scale[:, None]
    size = xp.abs(monodromy).max(initial=1.0)
    if not problem.has_phase:
        return _ROUNDING * size**2
    flow = linearisation.trivial / scale
    turned = (monodromy * flow).sum(axis=1) - flow
    # The first term is the error in the sum of the multipliers.
    weights = flow[:, None] * monodromy * turned
    error = xp.abs(weights.sum()) + _OF_BOUND * xp.abs(weights).sum()
    return error / (flow**2).sum() + _ROUNDING * size**2


def _across_flow(
    problem: AbstractProblem, transitions: Transitions, scale: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The scaled transition matrices less their motion along the flow, and how they stretch that.

    The stretch is relative to the true one, so its product is the trivial multiplier.
    """
    matrices = transitions.matrices * scale / scale[:, None]
    if not problem.has_phase:
        return matrices, xp.ones(len(matrices))
    first, last = transitions.first_rates / scale, transitions.last_rates / scale
    # Projecting along the flow as it was carried, not as it is, keeps a strong contraction exact.
    carried = (matrices * first[:, None]).sum(axis=2)
    along = (carried * last).sum(axis=1)
    delays = (last[:, :, None] * matrices).sum(axis=1) / along[:, None]
    return matrices - carried[:, :, None] * delays[:, None], along / (last**2).sum(axis=1)


def _in_blocks(
    problem: AbstractProblem, point: Point, transitions: Transitions, factors: AnyArray
) -> Float[AnyArray, "k k"]:
    """`block_form` within the level set and across the flow, at every mesh point."""
    scale = point.linearisation.scale
    fixed = problem.conserved.normals(transitions.last_states, point.homotopy.theta) * scale
    if problem.has_phase:
        fixed = xp.concatenate([fixed, (transitions.last_rates / scale)[:, None]], axis=1)
    return block_form(factors, fixed.mT)


def cycle_multipliers(
    problem: AbstractProblem, point: Point, reduced: Float[AnyArray, "k k"]
) -> Complex[AnyArray, " k"]:
    """Those of the `reduced` map or, if they are in doubt, of the product over the intervals."""
    if not len(reduced) or not problem.has_mesh:
        return multipliers_of(reduced)

    def by_intervals(_: AnyArray) -> AnyArray:
        transitions = problem.transitions(point)
        factors = _across_flow(problem, transitions, point.linearisation.scale)[0]
        blocks = _in_blocks(problem, point, transitions, factors)
        # An orbit that has shrunk to a point has no direction of flow.
        return select(xp.isfinite(blocks).all(), blocks, reduced)

    closed = point.homotopy.shift == 0
    return multipliers_of(when(closed & (doubt(problem, point) > _DOUBTFUL), by_intervals, reduced))


def subdivided_map(problem: AbstractProblem, point: Point, parts: Integer) -> tuple[AnyArray, ...]:
    """A matrix with the multipliers, from intervals that are each cut into `parts`.

    A mesh that resolves an orbit need not resolve how fast its neighbours leave or approach it.
    Also gives the trivial multiplier, and the largest trace of any part's transition matrix.
    """
    whole, scale = problem.transitions(point), point.linearisation.scale

    def extend(
        index: AnyArray, carry: tuple[AnyArray, AnyArray, AnyArray]
    ) -> tuple[AnyArray, AnyArray, AnyArray]:
        product, trivial, largest = carry
        end = select(index + 1 == parts, 1.0, (index + 1) / parts)
        transitions = problem.transitions(point, (index / parts, end))
        factors, stretches = _across_flow(problem, transitions, scale)
        traces = xp.abs(xp.trace(transitions.matrices, axis1=1, axis2=2))
        return factors @ product, trivial * stretches.prod(), xp.maximum(largest, traces.max())

    identity = xp.broadcast_to(xp.eye(len(scale)), whole.matrices.shape)
    factors, *checks = repeat(parts, extend, (identity, xp.ones(()), xp.zeros(())))
    return _in_blocks(problem, point, whole, factors), *checks


def multipliers_of(reduced: Float[AnyArray, "k k"]) -> Complex[AnyArray, " k"]:
    """The eigenvalues, largest modulus first, and of a pair the one above the real axis first."""
    if not len(reduced):
        return xp.zeros(0, complex)
    values = finite(xp.linalg.eigvals(finite(reduced)).astype(complex))
    return values[xp.lexsort((-values.imag, -xp.abs(values)))]


def lasting_map(reduced: AnyArray, basis: AnyArray) -> Float[AnyArray, "n n"]:
    """Maps a scaled change of state to the part of it that later cycles never undo."""
    power = repeat(_SQUARINGS, lambda _, matrix: matrix @ matrix, reduced)
    return finite(basis @ power @ basis.T)
