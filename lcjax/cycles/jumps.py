"""Detect discontinuities of the vector field that a solution does not follow.

Crossing a jump earlier or later moves the orbit, and a linearisation knows that only of the
switches that it follows. Any other jump leaves the cycle right, and its derivatives and multipliers
wrong. This reads nothing but values of the field, between each two samples of the orbit.
"""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from lcjax.arrays import xp
from lcjax.compiling.host import numpy_or_jit
from lcjax.control import finite, repeat, select
from lcjax.custom_types import AnyArray, Integer, Real
from lcjax.cycles.cycle import View
from lcjax.errors import LcjaxWarning
from lcjax.flow import field
from lcjax.flow.integrator import gap_clocks
from lcjax.models.equations import Equations
from lcjax.models.parameters import theta_of

# A rate that jumps by this share of its size puts derivatives out by about as much.
_NOTICEABLE = 1e-3
# Gaps that are looked into more closely: those on which the field is least like a cubic.
_SUSPECTS = 32
_QUARTERS = np.linspace(0, 1, 5)[:, None]


class Jump(NamedTuple):
    """The largest jump that is not followed."""

    height: Real  # relative to the rate, or to the state's size over the period
    time: Real
    state: Integer  # whose rate jumps


def _roughness(steps: Float[AnyArray, "4 n gaps"]) -> Float[AnyArray, "n gaps"]:
    """A jump of one, in any quarter, gives at least one. A cubic gives nothing."""
    return xp.abs(steps[0] - 3 * steps[1] + 3 * steps[2] - steps[3])


@numpy_or_jit()
def largest_jump(view: View, scale: AnyArray) -> Jump:
    problem, theta = view.problem, view.theta
    theta = theta_of(theta) if isinstance(theta, tuple) else theta
    times, _, states = view.profile()
    begins, ends = gap_clocks(view.equations, theta, times)
    sides = problem.followed_sides(view.mesh, theta, begins, states[:-1].T)
    # A reset takes no time, and its jump is no path of the orbit's.
    gaps = begins, ends - begins, states[:-1].T, xp.diff(states.T) * (xp.diff(times) != 0), sides

    def steps(gaps: tuple[AnyArray, ...], shares: AnyArray) -> Float[AnyArray, "4 n gaps"]:
        """The relative changes of the field between five points on the chord of each gap."""
        t, duration, y, rise, sides = gaps
        points = (y[:, None] + shares * rise[:, None]).reshape(len(y), -1)
        clock, sides = (t + shares * duration).ravel(), xp.tile(sides, len(_QUARTERS))
        rates = field.rates_on_sides(view.equations, theta, clock, points, sides)
        rates = rates.reshape(len(y), len(_QUARTERS), -1).swapaxes(0, 1)
        sizes = xp.abs(rates).max(axis=0) + scale[:, None] / view.span
        return finite(xp.diff(rates, axis=0) / sizes)

    suspects = xp.argsort(-_roughness(steps(gaps, _QUARTERS)).max(axis=0))[:_SUSPECTS]
    suspected, each = tuple(part[..., suspects] for part in gaps), xp.arange(len(suspects))

    def zoom(level: Integer, carry: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        """Go into the quarter of each gap whose change is least like the others."""
        start, width = carry[0], 0.25**level
        changes = steps(suspected, start + width * _QUARTERS)
        rough = _roughness(changes)
        own = changes[:, xp.argmax(rough, axis=0), each]
        median = (own.sum(axis=0) - own.max(axis=0) - own.min(axis=0)) / 2
        return start + xp.argmax(xp.abs(own - median), axis=0) * width / 4, rough

    first = xp.zeros(len(suspects)), xp.zeros((len(scale), len(suspects)))
    rough = repeat(problem.jump_zooms, zoom, first)[1]
    worst = xp.argmax(rough.max(axis=0))
    time = (times[suspects[worst]] - view.origin) % view.span
    return Jump(select(view.solved, rough.max(), 0.0), time, xp.argmax(rough[:, worst]))


def warn_of(equations: Equations, jump: Jump) -> None:
    """Warn if the jump is large enough to matter."""
    if float(jump.height) > _NOTICEABLE:
        warnings.warn(
            f"The rate of {equations.state_names[int(jump.state)]} jumps at t = "
            f"{float(jump.time):.4g}, in a way that the solver cannot follow. The cycle holds, but "
            "its derivatives, multipliers and stability do not. Write the jump as a comparison, as "
            "in `jnp.where(y[0] > 0, a, b)`, outside `custom_jvp` and long loops; or smooth it.",
            LcjaxWarning,
            stacklevel=4,
        )


@jax.custom_jvp
def watched(view: View, scale: Array, x: Array) -> Array:
    """`x`, whose derivative warns at run time if `view` has such a jump."""
    return x


@watched.defjvp
def _watched_jvp(primals: tuple[View, Array, Array], tangents: Any) -> tuple[Array, Array]:
    view, scale = jax.lax.stop_gradient(primals[:2])
    jump = largest_jump(view, scale)
    report = functools.partial(jax.debug.callback, functools.partial(warn_of, view.equations))
    jax.lax.cond(jump.height > _NOTICEABLE, report, lambda _: None, jump)
    return primals[2], tangents[2]
