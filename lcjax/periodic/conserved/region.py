"""Where the search for conserved quantities samples the vector field, and how it does so."""

import copy
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.arrays import constant, xp
from lcjax.custom_types import AnyArray
from lcjax.flow import field
from lcjax.models.equations import Equations, Theta
from lcjax.models.parameters import Knobs
from lcjax.periodic.conserved.coefficients import (
    Frame,
    Layout,
    Samples,
    draw,
    finite_rows,
    level_values,
    mask,
)

#: Samples are drawn in multiples of this many.
BATCH = 256
#: The unit of a positive state over its least value. It leaves room for the widest range.
LOG_UNIT = 0.01
#: Samples of a positive state stop at this share of its peak; smaller ones add only rounding.
DEPTH = 1e-5
#: An occupancy this near zero, on either side, is an empty one.
EMPTY = 1e-10
#: How far beyond the trajectory the search samples, and then the check, in u.
SEARCH_MARGIN, CHECK_MARGIN = 0.25, 0.75
#: Relative noise on trajectory points, where fast fluxes balance and leave only rounding.
JITTER = 0.01
#: A sampled time keeps this share of its segment between itself and a jump.
EDGE_GAP = 1e-3
# Which jump a sample gets follows its phase this much faster than its piece of the forcing does.
_SCRAMBLE = 997.0


def _with_jumps(equations: Equations, theta: Theta, t: Array, y: Array, phase: Array) -> Array:
    """The rates, to which some samples add a reset's jump or an angle's turn.

    A quantity then seems conserved only if those keep it too.
    """
    rates = equations.rate(t, y, theta)
    count = len(equations.resets.names) if equations.resets else 0
    choice = jnp.floor(_SCRAMBLE * phase % 1 * 2 * (count + len(equations.angles))).astype(int)
    turned = jnp.append(jnp.array([-1] * count + [*equations.angles], int), -1)
    rates += jnp.arange(len(y)) == turned[jnp.minimum(choice, len(turned) - 1)]
    return rates + equations.jump(jnp.where(choice < count, choice, -1), t, y, theta)


_rates_with_jumps = field.pointwise(BATCH)(_with_jumps)


@field.pointwise(BATCH, hot=True)
def _rates_by_trial(
    equations: Equations, _: None, t: Array, y: Array, phase: Array, theta: Array
) -> Array:
    return (
        _with_jumps(equations, theta, t, y, phase)
        if equations.hybrid
        else equations.rate(t, y, theta)
    )


def prepare_trials(equations: Equations) -> None:
    """Start compiling `SampledField.trials`, unless the model declares its quantities."""
    if equations.conserved is None:
        sizes = (), (len(equations.state_names),), (), (equations.theta_size,)
        _rates_by_trial.prepare(equations, None, *(np.zeros((*size, 1)) for size in sizes))


class SampledField:
    """The vector field at fixed parameters, with a row for each sample.

    A sample's time is a phase in [0, 1), which gives each piece of the forcing an equal share.
    """

    def __init__(self, equations: Equations, theta: Theta) -> None:
        self.equations, self.theta = equations, theta
        self.edges = field.edges(equations, constant(theta)) if equations.paced else xp.arange(2.0)

    def __call__(self, phases: np.ndarray, states: AnyArray) -> AnyArray:
        return self._rates(self.theta, phases, self.times(phases), states)

    def _rates(self, theta: Theta, phases: AnyArray, times: AnyArray, states: AnyArray) -> AnyArray:
        if self.equations.hybrid:
            return _rates_with_jumps(self.equations, theta, times, states.T, xp.asarray(phases)).T
        return field.rates(self.equations, theta, times, states.T).T

    def differentiable(self, phases: np.ndarray, states: AnyArray) -> AnyArray:
        """The same, with a reverse derivative that samples outside the domain do not spoil."""
        times = self.times(phases)
        finite = finite_rows(self._rates(constant(self.theta), phases, times, states))
        rows = xp.where(finite, xp.arange(len(finite)), finite.argmax())
        rates = self._rates(self.theta, xp.asarray(phases)[rows], times[rows], states[rows])
        return xp.where(finite[:, None], rates, xp.nan)

    @functools.cached_property
    def knobs(self) -> Knobs:
        """One number for each parameter, even if that is an array."""
        return Knobs(self.equations.shapes, np.asarray(self.theta), 0)

    def trials(self, phases: np.ndarray, states: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The rates with a row of values of the `knobs` for each sample."""
        samples = self.times(phases), states.T, phases, self.knobs.turned(values).T
        return np.array(_rates_by_trial(self.equations, None, *samples).T)

    def times(self, phases: np.ndarray) -> AnyArray:
        piece, fraction = np.divmod(phases * (len(self.edges) - 1), 1)
        start, end = self.edges[piece.astype(int)], self.edges[piece.astype(int) + 1]
        times = start + np.clip(fraction, EDGE_GAP, 1 - EDGE_GAP) * (end - start)
        # A jump at zero or at the period leaves an empty piece, on which the field is not defined.
        return xp.where(end > start, times, self.edges[-1] * phases.clip(EDGE_GAP, 1 - EDGE_GAP))

    def phases(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times % self.edges[-1], self.edges, np.linspace(0, 1, len(self.edges))) % 1


def jittered(states: np.ndarray, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices of `rows` points spread along a trajectory, and those points slightly moved."""
    generator = np.random.default_rng(seed)
    picked = ((np.arange(rows) + generator.random()) * len(states) / rows).astype(int)
    # Towards zero, so that a fraction never passes one.
    return picked, states[picked] * (1 - JITTER * generator.random((rows, states.shape[1])))


class Region:
    """The part of state space round a trajectory, cut back to where the field is finite."""

    def __init__(self, field: SampledField, states: np.ndarray, times: np.ndarray) -> None:
        self.field, self.states, self.phases = field, states, field.phases(times)
        least, most = states.min(axis=0), states.max(axis=0)
        peak = np.maximum(-least, most)
        self.size = np.where(peak > 0, peak, 1.0)
        # A solver's error can take a positive state just below zero.
        self.positive = least >= -DEPTH * peak
        floor = np.where(least > 0, np.maximum(least, 1e-30 * peak), DEPTH * peak)
        unit = np.where(self.positive & (peak > 0), LOG_UNIT * floor, self.size)
        bottom = np.where(self.positive, np.maximum(least, DEPTH * peak), least)
        # Nothing is known about a state that stayed at zero, so it gets the range of a fraction.
        bottom, top = np.where(peak > 0, bottom, 0.3), np.where(peak > 0, most, 0.6)
        self._fraction = (self.positive | (least > -EMPTY)) & (top <= 1)
        # Beside states of ordinary size, fluxes of an empty occupancy are lost in rounding.
        empty = self._fraction & (top < EMPTY * min(peak.max(), 1.0))
        bottom, top = np.where(empty, DEPTH, bottom), np.where(empty, 10 * DEPTH, top)
        bottom, top = np.arcsinh(bottom / unit), np.arcsinh(top / unit)
        self.hull = Frame(states[0], unit, bottom, top, least, most)
        self.frame = self._finite_frame()

    def at(self, field: SampledField) -> "Region":
        """The same region for the field at other parameters."""
        other = copy.copy(self)
        other.field = field
        return other

    def widened(self, frame: Frame, below: Any, above: Any) -> Frame:
        """`frame` with wider sampling, which keeps positive states so and fractions below one."""
        bottom, top = frame.bottom - below, frame.top + above
        bottom = np.where(self.positive, np.maximum(bottom, frame.bottom / 8), bottom)
        top = np.where(self._fraction, np.minimum(top, np.arcsinh(1 / frame.unit)), top)
        return frame._replace(bottom=bottom, top=top)

    def _finite_frame(self) -> Frame:
        """The hull widened on each side of each state as far as the field stays finite."""
        size = len(self.size)
        margins = SEARCH_MARGIN * np.array([1, 1 / 4, 1 / 16, 1 / 256])
        frames = [self.widened(self.hull, margin, margin) for margin in margins]
        ends = self.hull.unit * np.sinh([[each.bottom, each.top] for each in frames])
        middle = len(self.states) // 2
        probes = np.where(np.eye(size, dtype=bool), ends[:, :, None, :], self.states[middle])
        rates = self.field(
            np.full(probes.size // size, self.phases[middle]), probes.reshape(-1, size)
        )
        finite = finite_rows(rates).reshape(len(margins), 2, size)
        below, above = np.where(finite, margins[:, None, None], 0.0).max(axis=0)
        return self.widened(self.hull, below, above)

    def test_samples(self, layout: Layout, rows: int, seed: int, gridded: bool = True) -> Samples:
        """Samples to test a quantity on: near the trajectory, round it and far from it.

        Curved states lie on their levels if `gridded`, where their slopes are known exactly.
        """
        size = len(self.size)
        generator = np.random.default_rng([seed, 1])
        near = draw(self.frame, rows, seed, layout, ())
        wide = self.widened(self.frame, CHECK_MARGIN, CHECK_MARGIN)
        far = draw(wide, rows, seed + 1, layout, ()).states
        # A gate that stayed shut hides its current, so open a few in each sample.
        opened = self._fraction & (generator.random((rows, size)) < 0.2)
        kind = generator.integers(4, size=(rows, 1))
        far = np.where(opened & (kind == 3), generator.random((rows, size)), far)
        picked, path = jittered(self.states, rows, seed)
        order = generator.permutation(rows)
        states = np.where(kind == 0, path[order], np.where(kind == 1, near.states, far))
        phases = np.where(kind[:, 0] == 0, self.phases[picked[order]], near.phases)
        if gridded:
            on_levels = level_values(self.frame, layout.levels)[near.levels, np.arange(size)]
            states = np.where(mask(layout.curved, size), on_levels, states)
        states = np.where(mask(layout.frozen, size), self.frame.origin, states)
        return Samples(phases, states, near.levels)

    def evaluate(self, samples: Samples) -> tuple[Samples, np.ndarray]:
        """The samples that lie in the field's domain, and the rates there."""
        rates = self.field(samples.phases, samples.states)
        kept = finite_rows(rates)
        return Samples(*(part[kept] for part in samples)), rates[kept]
