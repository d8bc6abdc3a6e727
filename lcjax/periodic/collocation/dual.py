"""The adjoint of the collocation equations, read as a function of time.

Radau IIA collocation is a discontinuous Galerkin method, whose adjoint is a polynomial on each
interval that is most exact at the start. Closing its jumps with a Radau polynomial gains an order
(Makridakis and Nochetto 2006, Numerische Mathematik 104:489).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lcjax.models.equations import Theta
from lcjax.periodic.collocation import radau
from lcjax.periodic.collocation.equations import CollocationProblem
from lcjax.periodic.collocation.mesh import Mesh

# Map values at the nodes to those of their polynomial at the knots.
_AT_KNOTS = np.vander(radau.KNOTS, radau.STAGES) @ np.linalg.inv(np.vander(radau.NODES))
# At the knots, the polynomial that is one at the end and zero at the mirrored nodes.
_LIFT = np.prod((radau.KNOTS[:, None] - 1 + radau.NODES) / radau.NODES, axis=1)


def response_at(
    problem: CollocationProblem, x: Array, mesh: Mesh, theta: Theta, adjoint: Array, times: Array
) -> tuple[Float[Array, "k n"], Float[Array, ""]]:
    """Minus the `adjoint` for each unit of time, and its largest jump relative to its size.

    Any part that acts across the level set of the conserved quantities is taken out.
    """
    states = problem._unpack(x)[0].T
    nodal = -problem._unpack(adjoint)[0].T / radau.WEIGHTS[:, None]
    scale = problem.scale_of(states.reshape(-1, states.shape[-1]))

    def within_level(y: Array, response: Array) -> Array:
        normals = problem.conserved.normals(y, theta)
        across = normals * scale**2
        return response - jnp.linalg.solve(across @ normals.T, across @ response) @ normals

    if problem.conserved.count:
        nodal = jax.vmap(jax.vmap(within_level))(states, nodal)
    knots = jnp.einsum("ks,jsn->jkn", _AT_KNOTS, nodal)
    # At a switch the response does jump.
    at_switch = (jnp.arange(len(knots))[:, None] == mesh.last) & (mesh.ending >= 0)
    jumps = jnp.roll(knots[:, 0], -1, axis=0) - knots[:, -1]
    jumps = jnp.where(at_switch.any(axis=1, keepdims=True), 0.0, jumps)
    knots += _LIFT[:, None] * jumps[:, None]
    period = problem.period(x, mesh)
    wrapped = times - period * jnp.floor(times / period)
    error = jnp.abs(jumps * scale).max() / jnp.abs(nodal * scale).max()
    return problem.through(x, mesh, knots.T, wrapped), jax.lax.stop_gradient(error)
