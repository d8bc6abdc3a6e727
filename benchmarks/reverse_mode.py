"""The gradient by a network's weights, beside reverse mode through a simulated transient."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax.flatten_util import ravel_pytree

import lcjax
from benchmarks.measure import Row, Settings, once, side_by_side

# The relative error of the gradient that the peer's transient is long enough for.
_ACCURACY = 1e-4
_SODIUM, _SECTION = 4, -20.0
_MOST_STEPS = 2**19
# A longer step can overflow, and though it is rejected, it makes the gradient NaN.
_LONGEST_STEP = 2e-3


class _Current(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t: Any, y: Any) -> Any:
        return 5 * self.network(y / jnp.array([80, 1, 1, 1, 40, 150]))


def _compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """The compiled call, the seconds that took, and its working memory in megabytes."""
    made: list[Any] = []
    seconds = once(lambda: made.append(jax.jit(function).lower(*arguments).compile()))
    megabytes = made[0].memory_analysis().temp_size_in_bytes / 2**20
    return functools.partial(made[0], *arguments), seconds, megabytes


def _transient(model: lcjax.Model, y0: Any, duration: float, weights: Any) -> Any:
    """Sodium at the first upstroke after `duration`. Every step is kept, so none is taken twice."""
    term = diffrax.ODETerm(model.with_parameters(weights).vector_field)
    solve = functools.partial(
        diffrax.diffeqsolve, term, diffrax.Tsit5(), 0.0, dt0=1e-5,
        stepsize_controller=diffrax.PIDController(1e-6, 1e-8, dtmax=_LONGEST_STEP),
    )  # fmt: skip
    adjoint = diffrax.RecursiveCheckpointAdjoint(_MOST_STEPS)
    settled = solve(duration, y0=y0, adjoint=adjoint, max_steps=_MOST_STEPS).ys[0]
    upstroke = diffrax.Event(
        lambda t, y, args, **_: y[0] - _SECTION, optimistix.Newton(1e-8, 1e-8), direction=True
    )
    return solve(duration, y0=settled, event=upstroke, max_steps=2**14).ys[0, _SODIUM]


def _sodium(model: lcjax.Model, weights: Any, start: lcjax.Cycle) -> Any:
    return lcjax.find_cycle(model.with_parameters(weights), start, throw=False).y0[_SODIUM]


def gradients(settings: Settings) -> Iterator[Row]:
    for width in (8,) if settings.quick else (8, 98):
        term = _Current(eqx.nn.MLP(6, 1, width, 2, jnp.tanh, key=jax.random.key(0)))
        model = lcjax.models.NobleConcentration(initial_state="converged").with_added_term(
            term, "V"
        )
        start = lcjax.find_cycle(model)
        # One step of training: every weight has moved by 1%.
        weights = {name: 1.01 * value for name, value in model.parameters.items() if value.ndim}
        work = f"{ravel_pytree(weights)[0].size:,} weights"
        sodium = functools.partial(_sodium, model)
        both, compiling, memory = _compiled(jax.value_and_grad(sodium), weights, start)
        value, value_compiling, _ = _compiled(sodium, weights, start)
        timings = side_by_side({"value": value, "both": both}, 7)
        timings["both"].first += compiling
        note = f"the value compiles in {value_compiling:.3g} s"
        yield timings["both"].row(
            f"value and gradient, {work}", "the value alone", timings["value"].seconds, note
        )

    tight = lcjax.find_cycle(model.with_parameters(weights), start, lcjax.Collocation(rtol=1e-9))
    exact = ravel_pytree(jax.grad(sodium)(weights, tight))[0]
    returns = np.ceil(np.log(_ACCURACY) / np.log(abs(complex(tight.multipliers[0]))))
    duration = float((2 if settings.quick else returns) - 0.5) * float(tight.period)
    simulated = jax.value_and_grad(functools.partial(_transient, model, start.y0, duration))
    peer, peer_compiling, peer_memory = _compiled(simulated, weights)
    results = [both()]
    peer_seconds = once(lambda: results.append(jax.block_until_ready(peer())))
    ours, theirs = (
        np.linalg.norm(ravel_pytree(each[1])[0] - exact) / np.linalg.norm(exact) for each in results
    )
    note = (
        f"errors {ours:.1g} and {theirs:.1g}; memory {memory:.3g} and {peer_memory:.3g} MB; "
        f"the peer runs {returns:.0f} returns, and compiles in {peer_compiling:.3g} s"
    )
    yield timings["both"].row(f"that, {work}", "through diffeqsolve", peer_seconds, note)
