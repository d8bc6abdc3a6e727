"""The modes of a return map that outlast a return, and where they take a state in later returns."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from lcjax.arrays import solve
from lcjax.periodic.floquet import reduced_map
from lcjax.periodic.problem import AbstractProblem, Point

# A mode with a smaller multiplier is as good as gone after one return.
_FLEETING = 0.05
# The numbers of returns that are looked ahead: up to a million, in steps of a factor of 1.4.
_AHEAD = np.unique(np.round(2 ** np.arange(0, 20.5, 0.5)))
_LARGEST_EXPONENT = 50.0
# A state's participation factor in a mode, above which the mode is partly that state's own.
_PARTICIPATION = 0.02
# A mode grows slowly if its multiplier is below the first. It is followed for the second's size.
_SLOW_GROWTH, _LONGEST_GROWTH = 1.2, 1.0


class Modes(NamedTuple):
    """Eigenvalues and eigenvectors of the monodromy, within the level of conserved quantities."""

    multipliers: Complex[np.ndarray, " k"]  # largest modulus first
    vectors: Complex[np.ndarray, "n k"]
    covectors: Complex[np.ndarray, "k n"]
    scale: Float[np.ndarray, " n"]  # the size of each state
    returns: int  # that the multipliers span

    @staticmethod
    def of(problem: AbstractProblem, point: Point) -> "Modes":
        """Those of the point's Jacobian, which need not be that of a closed orbit."""
        (reduced, basis), scale = reduced_map(problem, point), point.linearisation.scale
        (values, right), (others, left) = np.linalg.eig(reduced), np.linalg.eig(reduced.T)
        count = (np.abs(values) > _FLEETING).sum()
        own, theirs = (np.argsort(-np.abs(each))[:count] for each in (values, others))
        right, left = right[:, own], left[:, theirs].T
        vectors = scale[:, None] * (basis @ right)
        covectors = solve(left @ right, left @ basis.T) / scale
        return Modes(values[own].astype(complex), vectors, covectors, scale, int(point.mesh.beats))

    @property
    def erupting(self) -> np.ndarray:
        """Which of them grow quickly, or while they turn or alternate."""
        values = self.multipliers
        steady = (values.imag == 0) & (values.real > 0) & (values.real < _SLOW_GROWTH)
        return (np.abs(values) > 1) & ~steady

    def size(self, change: np.ndarray) -> np.ndarray:
        """The largest share of its size by which a state changes."""
        return np.abs(change / self.scale).max(axis=-1)

    def slower_than(self, returns: int) -> "Modes":
        """Those that decay without turning, and keep over a third of their size for so long."""
        values = self.multipliers
        least = np.exp(-self.returns / returns)
        kept = (np.abs(values.imag) < 1 - values.real) & (values.real > least)
        return Modes(values[kept], self.vectors[:, kept], self.covectors[kept], *self[3:])

    @property
    def own_states(self) -> np.ndarray:
        """Which states take part in any of them, and do not merely follow."""
        return (np.abs(self.vectors * self.covectors.T) > _PARTICIPATION).any(axis=1)

    def ahead(self, change: np.ndarray, returns: int, reach: float) -> tuple[np.ndarray, bool]:
        """The further change that follows one over so many returns, and whether that is all of it.

        It goes as far ahead as keeps its `size` within `reach`. Modes that are `erupting` are
        left alone, since a linear map says little about where they end.
        """
        values = self.multipliers
        reach = reach if (np.abs(values) < 1).all() else min(reach, _LONGEST_GROWTH)
        followed = ~self.erupting
        rates = np.log(values) * (returns / self.returns)
        exponents = _AHEAD[:, None] * rates
        exponents.real = exponents.real.clip(max=_LARGEST_EXPONENT)
        sums = np.exp(rates) * np.expm1(exponents) / np.expm1(rates)
        changes = ((sums * followed * (self.covectors @ change)) @ self.vectors.T).real
        within = np.cumprod(self.size(changes) <= reach).sum()
        if not within:
            return np.zeros_like(change), False
        return changes[within - 1], within == len(_AHEAD)
