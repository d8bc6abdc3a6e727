"""The eigenvalues of a product of matrices, by orthogonal iteration through its factors.

A product that is multiplied out keeps its eigenvalues only to a share of its largest entry. The
periodic Schur form keeps each to a share of itself (Lust, Int. J. Bifurcation Chaos 11, 2001).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lcjax.compiling.kernel import kernel

# Each sweep parts two modes by the ratio of their multipliers. These part a ratio of 200 fully, and
# modes that are nearer than that lose little by sharing a block.
_SWEEPS = 6
# A subspace that returns to within this angle is invariant.
_INVARIANT = 1e-13


@kernel()
def block_form(
    factors: Float[Array, "intervals n n"], excluded: Float[Array, "intervals n fixed"]
) -> Float[Array, "k k"]:
    """A block diagonal matrix with the eigenvalues of the product, the first factor acting first.

    After each factor, its `excluded` directions are projected out. Each block holds eigenvalues
    of like size.
    """
    _, states, fixed = excluded.shape
    size = states - fixed
    # Any start will do, unless it lies in a subspace that the structure of a model keeps invariant.
    basis = jnp.asarray(np.random.default_rng(0).normal(size=(states, size)))

    def through(carry: tuple[Array, Array], interval: tuple[Array, Array]) -> tuple[tuple, None]:
        (basis, triangle), (factor, directions) = carry, interval
        q, r = jnp.linalg.qr(jnp.concatenate([directions, factor @ basis], axis=1))
        return (q[:, fixed:], r[fixed:, fixed:] @ triangle), None

    def sweep(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first = carry[1]
        return first, *jax.lax.scan(through, (first, jnp.eye(size)), (factors, excluded))[0]

    # The first sweep makes the basis orthonormal.
    sweeps = 1 + (_SWEEPS if size > 1 else 1)
    first, last, triangle = jax.lax.fori_loop(0, sweeps, sweep, (basis, basis, jnp.eye(size)))
    turn = first.T @ last
    # Two modes are in one block unless, somewhere between them, the leading modes are invariant.
    index = jnp.arange(size)
    reach = jnp.where(jnp.abs(turn) > _INVARIANT, index[:, None], 0).max(axis=0)
    splits = ((index[:, None] < index) & (reach[:, None] >= index)).sum(axis=0) == 0
    block = (splits & (index <= index[:, None])).sum(axis=1)
    together = block[:, None] == block
    return jnp.where(together, turn, 0.0) @ jnp.where(together, triangle, 0.0)
