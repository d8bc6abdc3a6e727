"""Measure how a vector field depends on time: where it jumps, and whether it repeats."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.errors import InputError
from lcjax.memory_limits import require_memory
from lcjax.models.equations import Equations
from lcjax.models.forcing.times import near
from lcjax.models.parameters import Knobs
from lcjax.models.structure import structure_of

#: Times in one call of the compiled field. One size means one compilation.
BATCH = 2048
#: Cells in a scan of one period. With their midpoints, 16 times fall in 1/2000 of a period.
CELLS = 16384
#: A scan keeps this share of the period away from its ends.
END_GAP = 1e-10
#: A change below this share of a rate's size is rounding.
NOISE = 1e-9
#: Two periods of a forcing may differ by this share of its range.
PERIODIC = 1e-7
#: Pieces into which each round cuts a bracket, and rounds that take a cell down to rounding.
PIECES, ROUNDS = 31, 11
#: With more jumps than this in a period, several share a cell and some go unseen.
MAX_JUMPS = CELLS // 2
#: A scan keeps this share of the period away from the times that it is to skip.
SKIP_GAP = 1e-11
#: A smooth pulse needs step boundaries if it lasts less than this share of the period.
BRIEF = 0.05
#: A pulse ends where the field changes at this share of its fastest.
QUIET = 1e-3
# The entries of an array up to this size are tried one by one, to see whether they time a jump.
_TIMED_ENTRIES = 16
# A scan holds at least so many copies of the rates in every cell, at each of its two states.
_COPIES = 3


@functools.partial(jax.jit, static_argnums=0)
def _batch(equations: Equations, times: Array, states: Array, theta: Array) -> Array:
    structure = structure_of(equations)

    def seen(t: Array, y: Array, side: Array) -> Array:
        if not structure.timed:
            return equations.rate(t, y, theta)
        # A threshold that sweeps past the state is no jump in time, but one that leaps is.
        rates = structure.rate(t, y, theta, jnp.full(structure.switches, side))
        return jnp.concatenate([rates, structure.distances(t, y, theta)])

    return jax.vmap(lambda t: jax.vmap(seen, (None, 0, 0))(t, states, jnp.array([1, -1])))(times)


def _grid(period: float, hints: np.ndarray) -> np.ndarray:
    """Times in a period: even, dense after the onset, and one between each two `hints`."""
    # An irrational offset keeps the times off jumps at round numbers.
    even = (np.arange(CELLS) + 2**-0.5) / CELLS
    onset = np.geomspace(END_GAP, even[0], 24, endpoint=False)
    hints = np.unique(hints / period)
    between = hints[:-1] + np.diff(hints) * 2**-0.5
    inside = between[(between > END_GAP) & (between < 1 - END_GAP)]
    return period * np.unique(np.concatenate([onset, even, inside, [1 - END_GAP]]))


class Scanner:
    """A field as a function of time alone, at the initial state and at another near it.

    What its methods call `theta` are the values of its `knobs`.
    """

    def __init__(self, equations: Equations, state: np.ndarray, theta: np.ndarray) -> None:
        self.equations, self.knobs = equations, Knobs(equations.shapes, theta, _TIMED_ENTRIES)
        work = f"Scanning the forcing of a model with {len(state):,} states"
        require_memory(_COPIES * CELLS * 2 * state.nbytes, work)
        # The second state shows a forcing that multiplies something which starts at zero.
        shift = np.random.default_rng(0).uniform(0.05, 0.15, len(state))
        self.states = np.stack([state, np.where(state == 0, shift, state * (1 - shift))])

    def __call__(self, times: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Rates with one more axis than `times`, and zero where they are not finite."""
        padded = np.resize(times, (-(-times.size // BATCH), BATCH))
        theta = self.knobs.turned(theta)
        parts = [np.asarray(_batch(self.equations, row, self.states, theta)) for row in padded]
        rates = np.concatenate(parts)[: times.size].reshape(*times.shape, -1)
        return np.where(np.isfinite(rates), rates, 0.0)

    def _forced(self, times: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates, and weights that scale those which vary and silence the others."""
        rates = self(times, theta)
        size = np.abs(rates).max(axis=0)
        varies = np.ptp(rates, axis=0) > NOISE * size
        return rates, varies / np.where(varies, size, 1.0)

    def depends_on_time(self, theta: np.ndarray) -> bool:
        times = np.concatenate([[0.0], np.geomspace(1e-9, 1e7, CELLS - 1)])
        return bool(self._forced(times, theta)[1].any())

    def repeats(self, theta: np.ndarray, period: float) -> bool:
        """Whether the field has this period, apart from a pulse written for the first alone."""
        times = _grid(period, np.zeros(0))
        second = self(times + period, theta)
        noise = NOISE * np.abs(second).max(axis=0)
        allowed = PERIODIC * np.ptp(second, axis=0) + noise
        if (np.abs(second - self(times, theta)) <= allowed).all():
            return True
        if (np.ptp(second, axis=0) <= noise).all():
            return False
        return all(
            (np.abs(self(times + count * period, theta) - second) <= count * allowed).all()
            for count in range(2, 13)
        )

    def recurs(self, theta: np.ndarray, period: float) -> bool:
        """Whether the field both rises and falls after `period`, as a lasting rhythm does."""
        times = _grid(period, np.zeros(0))
        later = period + np.sort(np.concatenate([times, 8 * times, 3000 * times]))
        rates = self(later, theta)
        # Rows of zeros are overflow, far beyond where the field is meant to be used.
        steps = np.diff(rates, axis=0) * ((rates[1:] != 0) | (np.abs(rates[:-1]) < 1e100))
        noise = NOISE * np.abs(rates).max(axis=0)
        return bool(((steps > noise).any(axis=0) & (steps < -noise).any(axis=0)).any())

    def jumps(
        self, theta: np.ndarray, period: float, hints: np.ndarray, skipped: np.ndarray
    ) -> np.ndarray:
        """The times strictly inside the period at which the field jumps, but for the `skipped`."""
        ends, gap = _grid(period, hints), SKIP_GAP * period
        skipped = skipped[(skipped > ends[0] + gap) & (skipped < ends[-1] - gap)]
        ends = np.union1d(ends, np.concatenate([skipped - gap, skipped + gap]))
        times = np.insert(ends, np.arange(1, len(ends)), (ends[:-1] + ends[1:]) / 2)
        rates, weights = self._forced(times, theta)
        steps = np.diff(rates[:, weights > 0] * weights[weights > 0], axis=0)
        # A smooth field changes alike in the two halves of a cell.
        bend, change = np.abs(steps[::2] - steps[1::2]), np.abs(steps[::2] + steps[1::2])
        bent = (bend > change / 4 + NOISE).any(axis=1)
        cells = np.flatnonzero(bent & ~near(times[1::2], skipped, gap))
        halves = np.concatenate([2 * cells, 2 * cells + 1])
        if not len(halves):
            return np.zeros(0)
        found = self._narrowed(times[halves], times[halves + 1], theta, weights)
        if len(found) > MAX_JUMPS:
            raise InputError(
                f"f jumps over {MAX_JUMPS:,} times in a period. Give the shortest period of the "
                "forcing, or read it from an array of samples."
            )
        return found

    def _narrowed(
        self, left: np.ndarray, right: np.ndarray, theta: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The jump in each bracket that has one. A steep slope fades as its bracket shrinks."""
        rows, heights = np.arange(len(left)), []
        for _ in range(ROUNDS):
            times = np.linspace(left, right, PIECES + 1, axis=1)
            steps = np.diff(self(times, theta)[..., weights > 0] * weights[weights > 0], axis=1)
            excess = np.abs(steps - np.median(steps, axis=1, keepdims=True)).max(axis=2)
            piece = excess.argmax(axis=1)
            left, right = times[rows, piece], times[rows, piece + 1]
            heights.append(excess[rows, piece])
        return np.unique(right[heights[-1] > np.maximum(NOISE, heights[2] / 2)])

    def moved(self, theta: np.ndarray, other: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        """Whether each of the `jumps` at `theta` has gone from its place at `other`."""
        sides = jumps[:, None] * (1 + 1e-12 * np.array([-1, 1]))
        before, after = (np.diff(self(sides, each), axis=1)[:, 0] for each in (theta, other))
        size = np.abs(self(sides, theta)).max(axis=1)
        return ((np.abs(before) > NOISE * size) & (np.abs(after) < np.abs(before) / 4)).any(axis=1)

    def pulses(self, theta: np.ndarray, period: float, jumps: np.ndarray) -> np.ndarray:
        """(pulses, 2): the start and end of each brief, continuous change in a quiet field."""
        times = np.linspace(END_GAP, 1 - END_GAP, CELLS + 1) * period
        rates, weights = self._forced(times, theta)
        steps = np.abs(np.diff(rates, axis=0)) * (weights > 0)
        beside: np.ndarray = np.searchsorted(times, jumps)[:, None] + np.arange(-2, 1)
        steps[beside.clip(0, CELLS - 1)] = 0
        active = steps > np.maximum(QUIET * steps.max(axis=0), NOISE * np.abs(rates).max(axis=0))
        # A rate that is seldom quiet keeps the solver's steps short by itself.
        cells = np.flatnonzero(active[:, active.mean(axis=0) < 0.5].any(axis=1))
        if not len(cells):
            return np.zeros((0, 2))
        # The top of a pulse is briefly flat, so near runs are one pulse.
        runs = np.split(cells, np.flatnonzero(np.diff(cells) > CELLS // 1000) + 1)
        spans = np.array([(times[run[0]], times[run[-1] + 1]) for run in runs])
        return spans[spans[:, 1] - spans[:, 0] < BRIEF * period]
