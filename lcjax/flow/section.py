"""The section whose upward crossing is time zero of a spontaneous cycle."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lcjax.arrays import constant, xp
from lcjax.control import first_that_holds, select
from lcjax.custom_types import AnyArray
from lcjax.flow.records import Sweeps, TriggerDepths
from lcjax.models.angles import TURN, is_angle
from lcjax.models.equations import Equations

# A state that moves less than this, relative to the liveliest state, cannot carry a section.
_LIVELY = 1e-4
# A chosen level is kept while it stays this far, relative to the range, from both extremes.
_CLEARANCE = 0.1
# Millivolts by which a voltage's level avoids round numbers. Cell models are 0/0 at some of them,
# and other simulators cannot start from such a state.
_OFFSET = 0.37
# A state is given a downward section if it rises by less than this share of its fall.
_RISING = 0.1
_NEVER = np.finfo(float).max


class Section(NamedTuple):
    """A level that a state crosses by its own motion, and not by a reset."""

    state: Int[AnyArray, ""]
    level: Float[AnyArray, ""]
    sign: Float[AnyArray, ""] = np.float64(1)  # or -1, if it is crossed downwards
    slow: Bool[AnyArray, ""] = np.False_  # whether it was chosen to be crossed once a burst

    def uncrossed(self) -> "Section":
        return self._replace(level=xp.full((), _NEVER, float), slow=xp.zeros((), bool))


class Start(NamedTuple):
    """How one return to a section begins."""

    y: Float[AnyArray, " n"]
    step: Float[AnyArray, ""]
    rtol: Float[AnyArray, ""]
    section: Section
    depths: TriggerDepths | None


def nearest_level(equations: Equations, section: Section, value: AnyArray) -> AnyArray:
    """The section's level; for an angle, that many whole turns on which is nearest to `value`."""
    if not equations.angles:
        return section.level
    turning = xp.asarray(is_angle(equations.angles, len(equations.state_names)))[section.state]
    turns = xp.where(turning & (section.level < _NEVER), constant(value) - section.level, 0.0)
    return section.level + TURN * xp.round(turns / TURN)


def model_section(equations: Equations) -> Section:
    """The model's own section. Where it names no level, one that is never crossed."""
    state = equations.section_state
    if state is None:
        names = equations.state_names
        state = names.index(equations.observed) if equations.observed in names else 0
    level = _NEVER if equations.section_level is None else equations.section_level
    return Section(xp.array(state, int), xp.array(level, float))


def round_level(low: AnyArray, high: AnyArray) -> AnyArray:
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
    fixed = (current.level - low[current.state]) / (high - low)[current.state]
    stays = current.slow & (fixed > _CLEARANCE) & (fixed < 1 - _CLEARANCE)
    motion = (high - low) / xp.maximum(xp.maximum(xp.abs(low), xp.abs(high)), 1e-300)
    state = select(motion[own.state] > _LIVELY * motion.max(), own.state, xp.argmax(motion))
    bottom, top = low[state], high[state]
    clearance = _CLEARANCE * (top - bottom)
    keep = (current.level > bottom + clearance) & (current.level < top - clearance)
    offset = xp.array(
        [_OFFSET / (equations.millivolts(name) or np.inf) for name in equations.state_names]
    )[state]
    fresh = round_level(bottom - offset, top - offset) + offset
    level = select(keep & (current.state == state), current.level, fresh)
    reached = (low[own.state] < own.level) & (own.level < high[own.state])
    return first_that_holds((reached, own), (stays, current), otherwise=Section(state, level))


def swept_section(equations: Equations, current: Section, sweeps: Sweeps) -> Section:
    """`choose_section` for a hybrid model, in which a state may only ever fall, or only turn."""
    rises = xp.diff(sweeps.rise, axis=0)[0] >= _RISING * xp.diff(sweeps.fall, axis=0)[0]
    low, high = xp.where(rises, sweeps.rise, sweeps.fall)
    angles = is_angle(equations.angles, len(low))
    turns = angles & (high - low > (1 - _CLEARANCE / 100) * TURN)
    centre = xp.where(xp.arange(len(low)) == current.state, current.level, 0.0)
    centre = xp.where(centre < _NEVER, centre, 0.0)
    low, high = xp.where(turns, centre - np.pi, low), xp.where(turns, centre + np.pi, high)
    section = choose_section(equations, current, low, high)
    return select(section.slow, section, section._replace(sign=2.0 * rises[section.state] - 1))
