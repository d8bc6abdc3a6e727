"""The section whose upward crossing is time zero of a spontaneous cycle."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lcjax.arrays import xp
from lcjax.control import select
from lcjax.custom_types import AnyArray
from lcjax.models.equations import Equations

# A state that moves less than this, relative to the liveliest state, cannot carry a section.
_LIVELY = 1e-4
# A chosen level is kept while it stays this far, relative to the range, from both extremes.
_CLEARANCE = 0.1
# Millivolts by which a voltage's level avoids round numbers. Cell models are 0/0 at some of them,
# and other simulators cannot start from such a state.
_OFFSET = 0.37


class Section(NamedTuple):
    state: Int[AnyArray, ""]
    level: Float[AnyArray, ""]


def model_section(equations: Equations) -> Section:
    """The model's own section. Where it names no level, one that is never crossed."""
    state = equations.section_state
    if state is None:
        names = equations.state_names
        state = names.index(equations.observed) if equations.observed in names else 0
    level = np.finfo(float).max if equations.section_level is None else equations.section_level
    return Section(xp.array(state, int), xp.array(level, float))


def _round_level(low: AnyArray, high: AnyArray) -> AnyArray:
    """The roundest number in the middle half of a range.

    A round level does not move with the parameters, so time zero is the same from warm and cold
    starts, and derivatives of `y0` are those of a fixed section.
    """
    middle, reach = (low + high) / 2, xp.maximum((high - low) / 4, 1e-300)
    spacings = 10 ** xp.floor(xp.log10(reach)) * xp.array([100.0, 50.0, 10.0, 5.0, 1.0])
    levels = xp.round(middle / spacings) * spacings
    return levels[xp.argmax(xp.abs(levels - middle) <= reach)] + 0.0


def choose_section(
    equations: Equations, current: Section, low: Float[AnyArray, " n"], high: Float[AnyArray, " n"]
) -> Section:
    """A section that an orbit with these extremes crosses: the model's own, if it reaches it."""
    own = model_section(equations)
    motion = (high - low) / xp.maximum(xp.maximum(xp.abs(low), xp.abs(high)), 1e-300)
    state = select(motion[own.state] > _LIVELY * motion.max(), own.state, xp.argmax(motion))
    bottom, top = low[state], high[state]
    clearance = _CLEARANCE * (top - bottom)
    keep = (current.level > bottom + clearance) & (current.level < top - clearance)
    offset = xp.array(
        [_OFFSET / (equations.millivolts(name) or np.inf) for name in equations.state_names]
    )[state]
    fresh = _round_level(bottom - offset, top - offset) + offset
    level = select(keep & (current.state == state), current.level, fresh)
    reached = (low[own.state] < own.level) & (own.level < high[own.state])
    return select(reached, own, Section(state, level))
