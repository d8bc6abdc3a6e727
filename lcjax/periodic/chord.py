"""Chord iteration: Newton's method with a Jacobian that is given, and Anderson acceleration.

`optimistix.Newton` forms a Jacobian at every step and cannot be handed one. This stops as soon as
contraction is poor, so that its caller can form a new one. Progress is judged by the length of the
corrections, which no scaling of the equations changes (Deuflhard, Newton Methods for Nonlinear
Problems, 2004).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lcjax.arrays import xp
from lcjax.control import select, while_loop
from lcjax.custom_types import AnyArray, Flag, Integer, Real

# The shortest fraction of a Newton step that is tried before giving up on it.
_LEAST_DAMPING = 0.2
# An iteration that stalls with steps below this, in tolerances, has reached its rounding noise.
_NOISE = 0.05
# More iterations than this cost more than a new Jacobian.
_MAX_ITERATIONS = 14
# Stands in for a `last_step` of zero, as a divisor.
_TINY = 1e-100


class Stopping(NamedTuple):
    """When to stop iterating."""

    tolerance: Real  # the error that may remain, in tolerances
    share: float  # and the share of the first correction that may remain besides
    slowest: float  # the poorest contraction that is worth another iteration
    fresh: Flag  # whether the Jacobian is that of the first iterate, so that damping must help
    skip: Flag = np.False_  # whether to do nothing
    at_once: Real = 0.0  # a first correction below this leaves only an error of its square
    last_step: Real = 0.0  # the largest entry of one that led to the first iterate, if any did


class Corrected(NamedTuple):
    """How a run of iterations ended."""

    value: Float[AnyArray, " k"]
    converged: Flag
    last_correction: Real  # its largest entry, in tolerances
    improving: Flag
    steps: Integer


class _Iteration(NamedTuple):
    value: Float[AnyArray, " k"]
    best: Float[AnyArray, " k"]  # the iterate with the shortest correction so far
    correction: Float[AnyArray, " k"]  # at `best`, in tolerances
    length: Real  # of that correction
    allowed: Real  # the error that may remain
    damping: Real
    improvements: Integer
    steps: Integer
    converged: Flag
    stopped: Flag


def chord(
    correct: Callable[[AnyArray], tuple[AnyArray, Flag]],
    first: Float[AnyArray, " k"],
    weights: Float[AnyArray, " k"],
    stopping: Stopping,
) -> Corrected:
    """Iterate from `first`.

    Args:
        correct: gives what to subtract from an iterate, and whether its residual is acceptable.
        first: the initial iterate.
        weights: one over the tolerance of each unknown.
        stopping: when to stop.
    """

    def iterate(state: _Iteration) -> _Iteration:
        correction, acceptable = correct(state.value)
        correction = correction * weights
        length, largest = xp.sqrt(correction @ correction), xp.abs(correction).max()
        contraction = length / state.length
        improved, is_first = contraction < 1, state.improvements == 0

        rate = select(is_first, largest / (stopping.last_step + _TINY), contraction)
        remaining = largest * xp.minimum(2 * rate, 1.0)
        allowed = select(is_first, stopping.tolerance + stopping.share * largest, state.allowed)
        converged = improved & ((remaining < allowed) | (is_first & (largest < stopping.at_once)))
        converged &= acceptable
        slow = contraction > stopping.slowest
        at_noise = slow & (largest < _NOISE)
        damp = ~improved & (state.improvements == 1) & stopping.fresh & ~at_noise
        damp &= state.damping / 2 > _LEAST_DAMPING

        # Anderson's method of depth one blends this step with the last, to leave least correction.
        change, overlap = correction - state.correction, correction @ state.correction
        mixing = (length**2 - overlap) / (length**2 - 2 * overlap + state.length**2)
        mixing = select(is_first | ~xp.isfinite(mixing), 0.0, mixing)
        accelerated = state.value - mixing * (state.value - state.best)
        accelerated -= (correction - mixing * change) / weights
        retreat = state.best - select(damp, state.damping / 2, 0.0) * state.correction / weights
        return _Iteration(
            value=select(improved, select(slow, state.value, accelerated), retreat),
            best=select(improved, state.value, state.best),
            correction=select(improved, correction, state.correction),
            length=select(improved, length, state.length),
            allowed=allowed,
            damping=select(damp, state.damping / 2, state.damping),
            improvements=state.improvements + improved,
            steps=state.steps + 1,
            converged=converged | at_noise,
            stopped=converged | ((slow | ~improved) & ~damp),
        )

    endless, none, skip = np.float64(np.inf), np.int64(0), stopping.skip
    state = _Iteration(
        first, first, xp.zeros_like(first), endless, endless, np.float64(1), none, none, skip, skip
    )
    state = while_loop(lambda at: ~at.stopped & (at.steps < _MAX_ITERATIONS), iterate, state)
    value, last = select(state.stopped, state.value, state.best), xp.abs(state.correction).max()
    return Corrected(value, state.converged, last, state.improvements >= 2, state.steps)
