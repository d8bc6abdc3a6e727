"""A stiff solver for Diffrax."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from lcjax.custom_types import Flag, Integer, Real

Term = diffrax.AbstractTerm
#: The end of a step, and its six stages.
Stages = tuple[Float[Array, " n"], Float[Array, "6 n"]]


def _lower_triangle(*rows: list[float]) -> np.ndarray:
    return np.array([row + [0.0] * (6 - len(row)) for row in ([], *rows)])


# RODAS in its transformed variables: Hairer and Wanner, Solving Ordinary Differential
# Equations II (1996), section IV.7.
GAMMA = 0.25
_FIFTH_ROW = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
A = _lower_triangle(
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _FIFTH_ROW,
    [*_FIFTH_ROW, 1.0],
)
C = _lower_triangle(
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [8.083246795921522, -7.981132988064893, -31.52159432874371,
     16.31930543123136, -6.058818238834054],
)  # fmt: skip
NODES = np.array([0.0, 0.386, 0.21, 0.63, 1.0, 1.0])
TIME_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0])
WEIGHTS = np.array([*_FIFTH_ROW, 1.0, 1.0])
DENSE = np.array([
    [10.12623508344586, -7.487995877610167, -34.80091861555747,
     -7.992771707568823, 1.025137723295662, 0.0],
    [-0.6762803392801253, 6.087714651680015, 16.43084320892478,
     24.76722511418386, -6.594389125716872, 0.0],
])  # fmt: skip


def _as_vector(y: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """A state as one vector, and the way back."""
    if isinstance(y, jax.Array) and y.ndim == 1:
        return y, lambda vector: vector
    return ravel_pytree(y)


class _Interpolation(diffrax.AbstractLocalInterpolation):
    """The solver's third-order dense output."""

    t0: Real  # type: ignore[misc]
    t1: Real  # type: ignore[misc]
    y0: PyTree
    y1: PyTree
    bends: Float[Array, "2 n"]

    def evaluate(self, t0: Real, t1: Real | None = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        x = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0)
        (y0, restore), (y1, _) = _as_vector(self.y0), _as_vector(self.y1)
        x = jnp.asarray(x, y0.dtype)
        return restore((1 - x) * y0 + x * (y1 + (1 - x) * (self.bends[0] + x * self.bends[1])))


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """RODAS: an L-stable Rosenbrock method of order 4, as a Diffrax solver for stiff ODEs.

    A step takes one dense Jacobian, one LU factorisation and no Newton iteration. It has an error
    estimate and dense output of order 3. The state may be any pytree of real arrays.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = _Interpolation

    def order(self, terms: Term) -> int:
        return 4

    def init(self, terms: Term, t0: Real, t1: Real, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: Term, t0: Real, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Term,
        t0: Real,
        t1: Real,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: Flag,
    ) -> tuple[PyTree, PyTree, dict[str, Any], None, Any]:
        end, stages = self._stages(terms, t0, t1, y0, args)
        restore = _as_vector(y0)[1]
        # Written out, since a single kernel cannot hold a product of matrices.
        bends = sum(DENSE[:, k, None].astype(end.dtype) * stages[k] for k in range(6))
        dense: dict[str, Any] = {"y0": y0, "y1": restore(end), "bends": bends}
        return dense["y1"], restore(stages[-1]), dense, None, diffrax.RESULTS.successful

    def _stages(self, terms: Term, t0: Real, t1: Real, y0: PyTree, args: PyTree) -> Stages:
        start, restore = _as_vector(y0)
        size, dtype = len(start), start.dtype

        def field(t: Real, y: Array) -> Array:
            rate = jax.tree.map(
                lambda leaf, own: jnp.broadcast_to(own, jnp.shape(leaf)).astype(dtype),
                y0,
                terms.vf(t, restore(y), args),
            )
            return _as_vector(rate)[0]

        # The first is negative when time runs backwards.
        h, length = jnp.asarray(terms.contr(t0, t1), dtype), jnp.asarray(t1 - t0, dtype)
        # A rate may be finite where its slope is not, as exp(n log x) is at zero. The step is
        # then of lower order, and its error estimate keeps it short.
        slopes = jax.jacfwd(field, argnums=(0, 1))(t0, start)
        time_rate, jacobian = (jnp.where(jnp.isfinite(each), each, 0) for each in slopes)
        factors = jax.scipy.linalg.lu_factor(jnp.eye(size, dtype=dtype) / GAMMA - h * jacobian)

        # A loop over the stages compiles the vector field once instead of six times.
        def stage(index: Integer, stages: Array) -> Array:
            a, c, node, weight = (jnp.asarray(x, dtype)[index] for x in (A, C, NODES, TIME_WEIGHTS))
            rate = field(t0 + node * length, start + a @ stages)
            forcing = h * (rate + weight * length * time_rate) + c @ stages
            return stages.at[index].set(jax.scipy.linalg.lu_solve(factors, forcing))

        stages = jax.lax.fori_loop(0, 6, stage, jnp.zeros((6, size), dtype))
        return start + WEIGHTS.astype(dtype) @ stages, stages
