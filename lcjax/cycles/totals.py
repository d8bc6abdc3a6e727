"""Running totals: states that sum something up, and on which no rate depends.

The area under a drug's level is one, and so is the sink of a reaction. They have no cycle.
"""

import numpy as np

from lcjax.compiling.host import on_host
from lcjax.custom_types import AnyArray
from lcjax.flow import field
from lcjax.models.angles import is_angle
from lcjax.models.model import Model, theta_of
from lcjax.models.structure import structure_of
from lcjax.periodic.conserved.region import SampledField

_SAMPLES = 64
# A state is moved by up to so many powers of ten of its size, to reach any threshold on it.
_DECADES = 6


@on_host()
def running_totals(model: Model, y: AnyArray) -> list[int]:
    """The states that move, and on which only the rates of other running totals depend.

    This reads values of the field round `y` and the initial state, since its structure does not
    show the zeros of a matrix or a rate constant of zero.
    """
    equations, theta = model.equations, theta_of(model.values)
    generator, ends = np.random.default_rng(0), np.array([model.initial_vector, y]).T
    sizes = np.abs(ends).max(axis=1, keepdims=True)
    sizes = np.where(sizes > 0, sizes, 1.0)
    shape = len(ends), _SAMPLES
    states = np.tile(ends, _SAMPLES // 2) + 0.1 * sizes * generator.random(shape)
    moved = states + sizes * np.logspace(-1, _DECADES, _SAMPLES) * generator.choice([-1, 1], shape)
    times = SampledField(equations, theta).times(generator.random(_SAMPLES)) * equations.paced
    switches = structure_of(equations).switches
    # Sides at random open the terms that a switch hides. Zero leaves a switch to the state.
    sides = generator.integers(-1, 2, (switches, _SAMPLES)) * (np.arange(_SAMPLES) % 4 > 1)
    rates = field.rates_on_sides(equations, theta, times, states, sides)
    usable = np.isfinite(rates).all(axis=0)

    def changed_by(index: int) -> np.ndarray:
        others = np.where(np.arange(len(ends))[:, None] == index, moved, states)
        after = field.rates_on_sides(equations, theta, times, others, sides)
        return np.asarray((after != rates)[:, usable].any(axis=1))

    coupling = np.array([changed_by(index) for index in range(len(ends))])
    totals, may_be = np.zeros(len(ends), bool), ~is_angle(equations.angles, len(ends))
    for which in range(len(equations.resets.names) if equations.resets else 0):
        # A reset brings a state back only if what it adds depends on the state; a dose does not.
        at = equations, theta, times, states, np.full(_SAMPLES, which)
        may_be &= ~np.nan_to_num(field.reset_gradients(*at)[:, 1:]).any(axis=(0, 2))
    while (more := may_be & ~totals & ~coupling[:, ~totals].any(axis=1)).any():
        totals |= more
    return np.flatnonzero(totals & rates[:, usable].any(axis=1)).tolist()
