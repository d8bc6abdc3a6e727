"""Floquet multipliers, without the trivial one and those of conserved quantities."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from lcjax.control import finite
from lcjax.periodic.problem import AbstractProblem, Point

# Squaring the return map this often leaves only modes that decay by less than 1e-5 a cycle.
_SQUARINGS = 20


def reduced_map(problem: AbstractProblem, point: Point) -> tuple[Array, Array]:
    """The return map within the level set and across the flow, and the basis it is written in.

    The basis is orthonormal in states divided by their scale.
    """
    linearisation = point.linearisation
    scale = linearisation.scale
    fixed = linearisation.gauge.unfolding.T / scale
    if problem.has_phase:
        fixed = jnp.concatenate([fixed, (linearisation.trivial / scale)[None]])
    basis = jnp.eye(len(scale))
    if len(fixed):
        basis = jnp.linalg.qr(finite(fixed).T, mode="complete")[0][:, len(fixed) :]
    return finite(basis.T @ (linearisation.monodromy * scale / scale[:, None]) @ basis), basis


def multipliers_of(reduced: Float[Array, "k k"]) -> Complex[Array, " k"]:
    """The eigenvalues, largest modulus first, and of a pair the one above the real axis first."""
    if not len(reduced):
        return jnp.zeros(0, complex)
    values = finite(jnp.linalg.eigvals(reduced))
    return values[jnp.lexsort((-values.imag, -jnp.abs(values)))]


def lasting_map(reduced: Array, basis: Array) -> Float[Array, "n n"]:
    """Maps a scaled change of state to the part of it that later cycles never undo."""
    power = jax.lax.fori_loop(0, _SQUARINGS, lambda _, matrix: matrix @ matrix, reduced)
    return finite(basis @ power @ basis.T)
