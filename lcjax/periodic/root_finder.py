"""A correction by the user's Optimistix root finder, in place of lcjax's chord iterations."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lcjax.compiling.kernel import kernel
from lcjax.periodic.forward import by_forward_jacobian
from lcjax.periodic.problem import AbstractProblem, Homotopy, Point

# Enough for a chord method that gains a digit in two steps. One that needs more is started again,
# with a new Jacobian.
_MAX_STEPS = 16


def _scaled_residual(z: Array, arguments: tuple[Any, ...]) -> Array:
    """Keller's system: the equations on the path, and a correction across the `normal`."""
    problem, point, direction, normal, sizes, residual_sizes = arguments
    x, distance = (z * sizes)[:-1], z[-1] * sizes[-1]
    moved = point._replace(x=x, homotopy=point.homotopy.moved(direction, distance))
    across = normal @ jnp.append(x - point.x, distance)
    return jnp.append(problem.residual(moved), across) / residual_sizes


def _differentiable(z: Array, arguments: tuple[Any, ...]) -> Array:
    # Root finders linearise, and may transpose. An adaptive loop allows neither.
    return by_forward_jacobian(_scaled_residual, z, arguments)


@kernel()
def find_root(
    problem: AbstractProblem, point: Point, direction: Homotopy, across: Array | None, scale: Array
) -> tuple[Float[Array, " k"], Array]:
    """Where the root finder ends, and its count of steps. The caller judges whether that is a root.

    The last unknown is a distance from the point's parameters along `direction`. The root finder
    sees each unknown and each equation divided by its size, so that its tolerances and norm mean
    the same in any units.
    """
    import optimistix as optx

    def travelled(value: Array) -> Array:
        features = jnp.append(problem.features(value[:-1], point.mesh, scale), value[-1])
        return features[-1] if across is None else features @ across

    normal = jax.grad(travelled)(jnp.append(point.x, 0.0))
    sizes = jnp.append(1 / (problem.rtol * point.linearisation.weights), 1.0)
    normals = problem.conserved.normals(problem.start(point.x), point.homotopy.theta)
    levels = jnp.abs(normals) @ point.linearisation.scale
    residual_sizes = sizes.at[len(point.x) - len(levels) : -1].set(levels)
    arguments = problem, point, direction, normal, sizes, residual_sizes
    guess, finder = jnp.append(point.x, 0.0) / sizes, problem.root_finder
    solution: optx.Solution = optx.root_find(
        _differentiable, finder, guess, arguments, max_steps=_MAX_STEPS, throw=False
    )
    return solution.value * sizes, jnp.asarray(solution.stats["num_steps"], int)
