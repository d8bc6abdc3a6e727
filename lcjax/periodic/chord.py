"""Newton iteration with a Jacobian that is given, as an Optimistix root finder."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int, PyTree

from lcjax.custom_types import AnyArray, Flag

Residual = Callable[..., Any]

# The shortest fraction of a Newton step that is tried before giving up on it.
_LEAST_DAMPING = 0.2
# An iteration that stalls with steps below this, in tolerances, has reached its rounding noise.
_NOISE = 0.05
# More iterations than this cost more than a new Jacobian.
_MAX_ITERATIONS = 14


class ChordState(NamedTuple):
    best: Float[Array, " k"]  # the iterate with the shortest correction so far
    correction: Float[Array, " k"]  # at `best`
    length: Float[Array, ""]  # of that correction
    allowed: Float[Array, ""]  # the error that may remain
    damping: Float[Array, ""]
    improvements: Int[Array, ""]
    converged: Bool[Array, ""]
    stopped: Bool[Array, ""]


class Chord(optx.AbstractRootFinder):
    """Chord iteration with Anderson acceleration of depth one.

    `optimistix.Newton` forms a Jacobian at every step and cannot be handed one. This stops as soon
    as contraction is poor, so that its caller can form a new one. Progress is judged by the length
    of the corrections, which no scaling of the equations changes (Deuflhard, Newton Methods for
    Nonlinear Problems, 2004).

    Attributes:
        inverse: maps a residual to its correction.
        closes: a further test that the residual must pass.
        weights: one over the tolerance of each unknown.
        rtol: the error that may remain, as a share of the first correction.
        atol: the error that may remain besides, in tolerances.
        slowest: the poorest contraction that is worth another iteration.
        fresh: whether the Jacobian is that of the first iterate, so that damping must help.
        skip: whether to do nothing.
    """

    inverse: Callable[[Array], Array]
    closes: Callable[[Array], Any]
    weights: Float[Array, " k"]
    rtol: float
    atol: AnyArray
    slowest: float
    fresh: Flag
    skip: Flag
    norm: Callable[..., Any] = eqx.field(default=optx.max_norm, kw_only=True)

    def run(self, residual: Callable[[Array, Any], Array], y: Array, args: PyTree) -> optx.Solution:
        return optx.root_find(residual, self, y, args, max_steps=_MAX_ITERATIONS, throw=False)

    def init(self, fn: Residual, y: Array, *_: Any) -> ChordState:  # type: ignore[override]
        skip = jnp.asarray(self.skip)
        endless = jnp.full((), jnp.inf, float)
        return ChordState(
            y, jnp.zeros_like(y), endless, endless, jnp.ones(()), jnp.zeros((), int), skip, skip
        )

    def step(
        self, fn: Residual, y: Array, args: PyTree, options: Any, state: ChordState, tags: Any
    ) -> tuple[Array, ChordState, Any]:
        residual, aux = fn(y, args)
        correction = self.inverse(residual)
        scaled = correction * self.weights
        length, largest = jnp.sqrt(jnp.vdot(scaled, scaled)), jnp.abs(scaled).max()
        contraction = length / state.length
        improved = contraction < 1
        first = state.improvements == 0

        remaining = largest * jnp.where(first, 1.0, jnp.minimum(2 * contraction, 1.0))
        allowed = jnp.where(first, self.atol + self.rtol * largest, state.allowed)
        converged = improved & (remaining < allowed) & self.closes(residual)
        slow = contraction > self.slowest
        at_noise = slow & (largest < _NOISE)
        damp = ~improved & (state.improvements == 1) & self.fresh & ~at_noise
        damp &= state.damping / 2 > _LEAST_DAMPING

        change = correction - state.correction
        scaled_change = change * self.weights
        mixing = jnp.vdot(scaled, scaled_change) / jnp.vdot(scaled_change, scaled_change)
        mixing = jnp.where(first | ~jnp.isfinite(mixing), 0.0, mixing)
        accelerated = y - correction - mixing * (y - state.best - change)
        retreat = state.best - jnp.where(damp, state.damping / 2, 0.0) * state.correction
        following = jnp.where(improved, jnp.where(slow, y, accelerated), retreat)
        state = ChordState(
            best=jnp.where(improved, y, state.best),
            correction=jnp.where(improved, correction, state.correction),
            length=jnp.where(improved, length, state.length),
            allowed=allowed,
            damping=jnp.where(damp, state.damping / 2, state.damping),
            improvements=state.improvements + improved,
            converged=converged | at_noise,
            stopped=converged | ((slow | ~improved) & ~damp),
        )
        return following, state, aux

    def terminate(
        self, fn: Residual, y: Array, args: PyTree, options: Any, state: ChordState, tags: Any
    ) -> tuple[Array, Any]:
        return state.stopped, optx.RESULTS.successful

    def postprocess(
        self,
        fn: Residual,
        y: Array,
        aux: Any,
        args: PyTree,
        options: Any,
        state: ChordState,
        *_: Any,
    ) -> tuple[Array, Any, dict[str, Any]]:
        return jnp.where(state.stopped, y, state.best), aux, {}
