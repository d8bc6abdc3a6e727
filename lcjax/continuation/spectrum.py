"""What the multipliers of neighbouring points on a branch say about the stretch between them."""

from typing import NamedTuple

import numpy as np

# In one step no level may move further than this, on their scale from -1 to 1.
_LARGEST_MOVE = 0.5
# A level may miss its linear prediction by this share of its distance from the boundary. A larger
# miss means that it could have crossed and come back.
_LARGEST_MISS = 0.6
# Levels this near the boundary are crossing it, and any prediction would do.
_AT_BOUNDARY = 1e-3
# Errors can split two equal real values into a complex pair. Its imaginary part is below this share
# of its distance from the boundary; or else below the second, for multipliers, or the third, as a
# share of the largest eigenvalue.
_SPLIT, _SPLIT_MULTIPLIER, _SPLIT_EIGENVALUE = 1e-3, 1e-6, 1e-13
# A complex pair whose growth is within this of zero could split into real values that reach it.
_NEAR_BOUNDARY = 0.5
#: Multipliers are trusted if their `distance` from the true ones is estimated to be below this.
TRUSTED = 1e-2


class Spectrum(NamedTuple):
    """The multipliers of a cycle or the eigenvalues of an equilibrium, least stable first."""

    values: np.ndarray
    growth: np.ndarray  # positive where unstable: log modulus, or real part over a typical rate
    periodic: bool
    trusted: bool = True

    @staticmethod
    def of(matrix: np.ndarray, periodic: bool, rate: float) -> "Spectrum":
        values = np.linalg.eigvals(matrix).astype(complex)
        growth = np.log(np.maximum(np.abs(values), 1e-300)) if periodic else values.real / rate
        order = np.lexsort((-values.imag, -growth))
        return Spectrum(values[order], growth[order], periodic)

    @property
    def multipliers(self) -> np.ndarray:
        """As in `Cycle.multipliers`: for an equilibrium, those of one unit of time."""
        if self.periodic:
            return self.values
        return np.exp(np.minimum(self.values.real, 700) + 1j * self.values.imag)

    @property
    def levels(self) -> np.ndarray:
        """Growth, squeezed so that modes far from the boundary hardly move."""
        return np.tanh(self.growth)

    @property
    def unstable(self) -> int:
        return int((self.growth > 0).sum())

    def kind_of(self, mode: int) -> str:
        """Where a mode would cross the boundary: at "+1", at "-1", or as one of a "pair"."""
        value = self.values[mode]
        if self.periodic:
            allowed = _SPLIT * min(abs(abs(value) - 1), abs(value)) + _SPLIT_MULTIPLIER
        else:
            allowed = _SPLIT * abs(value.real) + _SPLIT_EIGENVALUE * np.abs(self.values).max()
        if abs(value.imag) > allowed:
            return "pair"
        return "-1" if self.periodic and value.real < 0 else "+1"

    def nearest_to_one(self) -> int | None:
        """The real mode nearest to +1, or for an equilibrium to zero, if it is to be trusted."""
        modes = map(int, np.argsort(np.abs(self.growth), kind="stable")) if self.trusted else ()
        return next((mode for mode in modes if self.kind_of(mode) == "+1"), None)

    def resonance_gaps(self) -> np.ndarray:
        """How far the pairs near the boundary are from where it meets the real axis."""
        near = np.flatnonzero((self.values.imag > 0) & (np.abs(self.growth) < _NEAR_BOUNDARY))
        pairs = self.values[
            [mode for mode in near if self.trusted and self.kind_of(int(mode)) == "pair"]
        ]
        targets = np.array([[1.0], [-1.0]] if self.periodic else [[0.0]])
        return np.abs(pairs - targets).min(axis=1, initial=np.inf)

    def distance(self, other: "Spectrum") -> float:
        """The largest change in a multiplier's modulus: relative, or absolute for one below 1."""
        own, others = np.abs(self.values), np.abs(other.values)
        return float((np.abs(own - others) / np.maximum(own, 1)).max(initial=0.0))

    def parities(self) -> tuple[int, int]:
        """Whether an odd number of real values lies beyond +1, and beyond -1."""
        real = self.values.real[(self.growth > 0) & (self.values.imag == 0)]
        return int((real > 0).sum()) % 2, int((real < 0).sum()) % 2


def change_between(before: Spectrum, after: Spectrum) -> str | None:
    """What crossed the stability boundary: "none", "+1", "-1" or "pair". None if several did.

    Nothing is read from multipliers that are not trusted.
    """
    if not (before.trusted and after.trusted):
        return "none"
    count = abs(after.unstable - before.unstable)
    plus, minus = (a != b for a, b in zip(before.parities(), after.parities(), strict=True))
    if not plus and not minus:
        return {0: "none", 2: "pair"}.get(count)
    if count == 1 and plus != minus:
        return "+1" if plus else "-1"
    return None


def steps_to_resonance(before: Spectrum, after: Spectrum) -> float:
    """After how many more such steps a pair would reach +1 or -1, or for an equilibrium zero.

    Its modulus gives no sign of that, yet it may split there and leave the boundary for a short
    stretch, as in a tongue of Mathieu's equation.
    """
    first, last = before.resonance_gaps(), after.resonance_gaps()
    closing = np.isfinite(first) & (last < first)
    return float((last[closing] / (first[closing] - last[closing])).min(initial=np.inf))


def strain(before: Spectrum, after: Spectrum, predicted: np.ndarray | None) -> float:
    """How long a step was for its multipliers. Above one, something may have been jumped over."""
    if not (before.trusted and after.trusted):
        return 0.0
    first, last = before.levels, after.levels
    moves = np.abs(last - first) / _LARGEST_MOVE
    if predicted is None:
        return float(moves.max(initial=0.0))
    room = np.maximum(np.abs(first), np.abs(last)) + _AT_BOUNDARY
    # Modes may pass each other, so the predictions are sorted too. A miss grows with the square
    # of the step.
    misses = np.sqrt(np.abs(last + np.sort(-predicted)) / (_LARGEST_MISS * room))
    return float(np.maximum(moves, misses).max(initial=0.0))
