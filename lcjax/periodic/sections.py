"""The section of a sampled cycle: which to take, and where the cycle crosses it."""

from jaxtyping import Bool

from lcjax.arrays import appended, constant, prepended, running_min, xp
from lcjax.control import first_that_holds, select
from lcjax.custom_types import AnyArray, Flag
from lcjax.flow.records import Sweeps
from lcjax.flow.section import Section, choose_section, model_section, nearest_level, swept_section
from lcjax.models.angles import TURN, is_angle, turns_in
from lcjax.models.equations import Equations
from lcjax.periodic.crossing import main_crossing, return_times, root_in_gap, upward
from lcjax.periodic.problem import Profile

# Shares of a state's range that must lie between a reset and a level that the model names, or one
# that was chosen.
_NAMED_CLEARANCE, _CLEARANCE = 1e-6, 0.05


def crossed_gaps(
    equations: Equations, section: Section, profile: Profile
) -> Bool[AnyArray, " gaps"]:
    """The gaps between samples in which a cycle crosses the section."""
    times, _, states = constant(profile)
    heights = section.sign * (states[:, section.state] - section.level)
    if not equations.hybrid:
        return upward(heights, 0.0)
    turning = xp.asarray(is_angle(equations.angles, states.shape[1]))[section.state]
    passed = xp.where(turning, xp.ceil(heights / TURN), heights > 0)
    # A crossing at the very start must be counted exactly once.
    turns = section.sign * turns_in(equations.angles, states[-1] - states[0])[section.state]
    return (xp.diff(appended(passed[:-1], passed[0] + turns)) > 0) & (xp.diff(times) > 0)


def crossing_time(
    equations: Equations, knots: AnyArray, section: Section, profile: Profile
) -> AnyArray:
    """When the cycle crosses the section to begin its longest return."""
    times, values = profile.times, profile.states[:, section.state]
    if not equations.hybrid:
        sign = section.sign
        return main_crossing(knots, times, sign * values, sign * section.level, times[-1])
    crossed = crossed_gaps(equations, section, profile)
    gap = xp.argmax(return_times(constant(times), crossed))
    time = root_in_gap(knots, times, values, gap, nearest_level(equations, section, values[gap]))
    return select(crossed.any(), time, 0.0)


def _sweeps(equations: Equations, profile: Profile) -> Sweeps:
    """Those of two periods, so that the start of the profile cuts none short."""
    times, _, states = profile
    gain = TURN * turns_in(equations.angles, states[-1] - states[0])
    states, jumps = xp.concatenate([states, states[1:] + gain]), xp.tile(xp.diff(times) <= 0, 2)
    # Lowering each stretch between resets below the last makes a running minimum start afresh.
    steps = xp.cumsum(prepended(False, jumps))[:, None] * 2 * xp.ptp(states, axis=0)
    columns = xp.arange(states.shape[1])

    def widest_rise(values: AnyArray) -> AnyArray:
        least = running_min(values - steps) + steps
        row = xp.argmax(values - least, axis=0)
        return xp.stack([least[row, columns], values[row, columns]])

    return Sweeps(widest_rise(states), -widest_rise(-states)[::-1])


def _is_clear(equations: Equations, section: Section, profile: Profile, share: float) -> Flag:
    values = profile.states[:, section.state]
    turning = xp.asarray(is_angle(equations.angles, profile.states.shape[1]))[section.state]
    margin = share * xp.where(turning, xp.minimum(xp.ptp(values), TURN), xp.ptp(values))
    below, above = (
        crossed_gaps(equations, section._replace(level=section.level + shift), profile).sum()
        for shift in (-margin, margin)
    )
    return (below > 0) & (below == above)


def section_for(equations: Equations, current: Section, profile: Profile) -> Section:
    """The model's own section if the cycle crosses it, or else the `current` one, or a new one."""
    if not equations.hybrid:
        return choose_section(equations, current, profile.states.min(0), profile.states.max(0))
    own = model_section(equations)
    downward = own._replace(sign=-own.sign)
    return first_that_holds(
        (_is_clear(equations, own, profile, _NAMED_CLEARANCE), own),
        (_is_clear(equations, downward, profile, _NAMED_CLEARANCE), downward),
        (_is_clear(equations, current, profile, _CLEARANCE), current),
        otherwise=swept_section(equations, current.uncrossed(), _sweeps(equations, profile)),
    )
