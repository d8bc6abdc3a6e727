"""The section whose upward crossing is time zero of a spontaneous cycle."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lcjax.models.equations import Equations

# A state that moves less than this, relative to the liveliest state, cannot carry a section.
_LIVELY = 1e-4
# A chosen level is kept while it stays this far, relative to the range, from both extremes.
_CLEARANCE = 0.1
# Millivolts by which a voltage's level avoids round numbers. Cell models are 0/0 at some of them,
# and other simulators cannot start from such a state.
_OFFSET = 0.37


class Section(NamedTuple):
    state: Int[Array, ""]
    level: Float[Array, ""]


def model_section(equations: Equations) -> Section:
    """The model's own section. Where it names no level, one that is never crossed."""
    state = equations.section_state
    if state is None:
        names = equations.state_names
        state = names.index(equations.observed) if equations.observed in names else 0
    level = jnp.finfo(float).max if equations.section_level is None else equations.section_level
    return Section(jnp.array(state, int), jnp.array(level, float))


def _round_level(low: Array, high: Array) -> Array:
    """The roundest number in the middle half of a range.

    A round level does not move with the parameters, so time zero is the same from warm and cold
    starts, and derivatives of `y0` are those of a fixed section.
    """
    middle, reach = (low + high) / 2, jnp.maximum((high - low) / 4, 1e-300)
    spacings = 10 ** jnp.floor(jnp.log10(reach)) * jnp.array([100.0, 50.0, 10.0, 5.0, 1.0])
    levels = jnp.round(middle / spacings) * spacings
    return levels[jnp.argmax(jnp.abs(levels - middle) <= reach)] + 0.0


def choose_section(
    equations: Equations, current: Section, low: Float[Array, " n"], high: Float[Array, " n"]
) -> Section:
    """A section that an orbit with these extremes crosses: the model's own, if it reaches it."""
    own = model_section(equations)
    motion = (high - low) / jnp.maximum(jnp.maximum(jnp.abs(low), jnp.abs(high)), 1e-300)
    state = jnp.where(motion[own.state] > _LIVELY * motion.max(), own.state, jnp.argmax(motion))
    bottom, top = low[state], high[state]
    clearance = _CLEARANCE * (top - bottom)
    keep = (current.level > bottom + clearance) & (current.level < top - clearance)
    offset = jnp.array(
        [_OFFSET / (equations.millivolts(name) or np.inf) for name in equations.state_names]
    )[state]
    fresh = _round_level(bottom - offset, top - offset) + offset
    level = jnp.where(keep & (current.state == state), current.level, fresh)
    reached = (low[own.state] < own.level) & (own.level < high[own.state])
    return Section(jnp.where(reached, own.state, state), jnp.where(reached, own.level, level))
