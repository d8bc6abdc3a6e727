"""Whether a membrane fires, and which way.

Voltages are usually absolute. Hodgkin and Huxley (1952) measured theirs from rest, with spikes
downwards, and many later models measure from rest with spikes upwards.
"""

import numpy as np

from lcjax.arrays import constant, xp
from lcjax.control import select
from lcjax.custom_types import AnyArray, Flag, Real
from lcjax.models.equations import Equations

# All in millivolts. An absolute voltage that stays below this has not fired.
_EXCITED = -30.0
# A voltage that is measured from rest is this near zero at rest, and moves further in a spike.
_NEAR_REST, _SMALLEST_SPIKE = 20.0, 25.0
# In a spike, some gate moves by more than this.
_GATED = 0.5
# A spike leaves rest at least this many times as fast as it comes back.
_ASYMMETRY = 2.0
_VOLTAGE_NAMES = ("v", "vm", "v_m", "voltage")


def is_voltage(equations: Equations, name: str) -> bool:
    """Whether a state or variable has a unit of voltage, or is named as a membrane's is."""
    return bool(equations.millivolts(name)) or name.rpartition(".")[2].lower() in _VOLTAGE_NAMES


def stays_quiet(
    equations: Equations, values: AnyArray, states: AnyArray, initial_state: AnyArray
) -> Flag:
    """Whether the observed `values`, from a stimulus on, are a membrane's that never fires."""
    name = equations.observed
    if not (millivolts := equations.millivolts(name)):
        return np.False_
    voltage = millivolts * values
    from_rest = xp.abs(voltage[0]) < _NEAR_REST
    if name in equations.state_names:
        # A cell that fails to repolarise sits near zero too, but does not start there.
        initial = xp.asarray(initial_state)[equations.state_names.index(name)]
        from_rest &= xp.abs(millivolts * initial) < _NEAR_REST
    # A voltage that is scaled to spike from 0 to 1 may still be labelled in millivolts.
    others = np.array([not equations.millivolts(each) for each in equations.state_names])
    small = (xp.ptp(voltage) < _SMALLEST_SPIKE) & (others * xp.ptp(states, axis=0) < _GATED).all()
    return select(from_rest, small, voltage.max() < _EXCITED)


def spike_direction(equations: Equations, name: str, times: AnyArray, values: AnyArray) -> Real:
    """-1 if `values` are a voltage that rests near zero and spikes downwards, and otherwise 1."""
    if not is_voltage(equations, name):
        return 1.0
    millivolts = equations.millivolts(name) or 1.0
    times, voltage = constant((times, millivolts * values))
    steps, low, high = xp.diff(times), voltage.min(), voltage.max()
    slopes = xp.diff(voltage) / xp.where(steps > 0, steps, xp.inf)
    mostly_high = (steps * (voltage[1:] - (low + high) / 2)).sum() > 0
    in_range = (xp.abs(high) < _NEAR_REST) & (low < -_SMALLEST_SPIKE)
    sudden_fall = -slopes.min() > _ASYMMETRY * slopes.max()
    return select(in_range & mostly_high & sudden_fall, -1.0, 1.0)
