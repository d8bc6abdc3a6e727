"""Multipliers for the points of a branch where the monodromy does not give them."""

import numpy as np

from lcjax.continuation.spectrum import TRUSTED, Spectrum
from lcjax.periodic.floquet import subdivided_map
from lcjax.periodic.problem import AbstractProblem, Point

_PARTS = (1, 2, 4, 8, 16, 32, 64)
# Collocation follows growth by up to this factor a step. Far beyond it, growth looks like decay.
_RESOLVED_GROWTH = 30.0
# Halving the parts cuts the error some hundredfold, so a change this small leaves next to none.
_SETTLED = 1e-3


def refined_spectrum(problem: AbstractProblem, point: Point) -> Spectrum | None:
    """Cut the intervals ever finer, until the multipliers settle. None if they are never finite."""
    spectrum, error, trivial = None, np.inf, np.ones(())
    for parts in _PARTS:
        matrix, stretch, trace = subdivided_map(problem, point, parts)
        if not np.isfinite(matrix).all():
            error = np.inf
            break
        coarser, spectrum, trivial = spectrum, Spectrum.of(matrix, True, 1.0), stretch
        resolved = trace < len(matrix) + _RESOLVED_GROWTH
        error = spectrum.distance(coarser) if coarser is not None and resolved else np.inf
        if error < _SETTLED:
            break
    if spectrum is None:
        return None
    # What the trivial multiplier is out by, the others can be too. That happens where the orbit
    # comes so near an equilibrium that the direction of flow is lost.
    shifted = spectrum._replace(values=spectrum.values * trivial)
    trusted = error < TRUSTED and trivial > 0 and spectrum.distance(shifted) < TRUSTED
    return spectrum._replace(trusted=bool(trusted))
