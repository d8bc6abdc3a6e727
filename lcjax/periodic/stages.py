"""Elimination of the stages of every interval at once.

The stages of one interval solve (SLOPES x I - h J) stages = right side. States that do not depend
on one another, such as gates, are eliminated first, each with a matrix of the number of stages.
That leaves a core that is often a third of the model, and a tenth of the work.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lcjax.periodic.radau import SLOPES, STAGES

# Up to this size, elimination across all intervals at once beats LAPACK on one after another.
_SMALL = 40
# Sums this short are quicker written out than as thousands of tiny matrix products.
_SHORT_SUM = 8


class StageFactors(NamedTuple):
    """Each is kept flat. XLA would give a carried matrix the layout of the routine that made it,
    and transpose it at every use."""

    gates: Array  # inverses, by interval, stage, stage and gate
    core: Array  # inverses of the Schur complement
    into_core: Array  # h J, by interval, stage, core state and gate
    into_gates: Array


def _invert(matrices: Any) -> Array:
    """Invert a batch of matrices, small ones by Gauss-Jordan elimination without pivoting.

    A pivot could vanish only if h J had an eigenvalue near one of SLOPES, which means a mode that
    grows several-fold within one interval; the error estimate refines such intervals away.
    """
    size = matrices.shape[-1]
    if size > _SMALL:
        # LAPACK is column-major, so the transposes save copies instead of making them.
        return jnp.linalg.inv(matrices.mT).mT
    if not matrices.size:
        return matrices
    index = jnp.arange(size)

    def eliminate(k: Any, a: Array) -> Array:
        column, at_pivot = a[:, k], (index == k)[:, None]
        row = jnp.where(at_pivot, 1.0, a[k]) / column[k]
        others = jnp.where(at_pivot[None], 0.0, a) - column[:, None] * row
        return jnp.where(at_pivot[:, None], row, others)

    # The batch goes last, where the processor's vector lanes are.
    batch_last = matrices.reshape(-1, size, size).transpose(1, 2, 0)
    inverses = jax.lax.fori_loop(0, size, eliminate, batch_last)
    return inverses.transpose(2, 0, 1).reshape(matrices.shape)


def _product(blocks: Array, right: Array) -> Array:
    """`blocks[j, k] @ right[j, k]` at every stage, for one right side or several."""
    count, columns = blocks.shape[-1], right.ndim - 3
    if not 0 < count <= _SHORT_SUM:
        return jnp.einsum("jkab,jkb...->jka...", blocks, right)
    blocks = blocks.reshape(*blocks.shape, *[1] * columns)
    return sum(blocks[:, :, :, b] * right[:, :, None, b] for b in range(count))  # type: ignore[return-value]


def _split(size: int, uncoupled: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    gates = np.array(uncoupled, dtype=int)
    return np.setdiff1d(np.arange(size), gates), gates


def factorise(
    steps: Float[Array, "intervals stages n n"], uncoupled: tuple[int, ...]
) -> StageFactors:
    """Factorise every interval, given h J at each stage."""
    intervals, _, size, _ = steps.shape
    core, gates = _split(size, uncoupled)
    identity = np.eye(STAGES)
    diagonal = steps[:, :, gates, gates].transpose(0, 2, 1)
    gate_inverses = _invert(SLOPES - diagonal[..., None] * identity).transpose(0, 2, 3, 1)
    into_core = steps[:, :, core][..., gates]
    into_gates = steps[:, :, gates][..., core]
    through = (
        gate_inverses.transpose(0, 1, 3, 2)[..., None] * into_gates.transpose(0, 2, 1, 3)[:, None]
    )
    schur = (
        SLOPES[:, None, :, None] * np.eye(len(core))[:, None]
        - steps[:, :, core][..., core][:, :, :, None] * identity[:, None, :, None]
        - jnp.einsum("jkag,jkglb->jkalb", into_core, through)
    )
    width = STAGES * len(core)
    core_inverse = _invert(schur.reshape(intervals, width, width))
    return StageFactors(*map(jnp.ravel, (gate_inverses, core_inverse, into_core, into_gates)))


def solve_stages(
    factors: StageFactors, uncoupled: tuple[int, ...], right: Float[Array, "intervals stages n ..."]
) -> Float[Array, "intervals stages n ..."]:
    """The stages of each interval with its start held still, for one right side or several."""
    intervals, _, size, *columns = right.shape
    core, gates = _split(size, uncoupled)
    width = STAGES * len(core)
    inverses = factors.gates.reshape(intervals, STAGES, STAGES, len(gates), *[1] * len(columns))
    core_inverse = factors.core.reshape(intervals, width, width)
    into_core = factors.into_core.reshape(intervals, STAGES, len(core), len(gates))
    into_gates = factors.into_gates.reshape(intervals, STAGES, len(gates), len(core))

    def through_gates(right: Array) -> Array:
        return sum(inverses[:, :, stage] * right[:, None, stage] for stage in range(STAGES))  # type: ignore[return-value]

    alone = through_gates(right[:, :, gates])
    reduced = right[:, :, core] + _product(into_core, alone)
    flat = reduced.reshape(intervals, width, *columns)
    in_core = jnp.einsum("jab,jb...->ja...", core_inverse, flat).reshape(reduced.shape)
    in_gates = alone + through_gates(_product(into_gates, in_core))
    order = np.argsort(np.concatenate([core, gates]))
    return jnp.concatenate([in_core, in_gates], axis=2)[:, :, order]
