"""Constants of Radau IIA collocation on the unit interval.

See Hairer and Wanner, Solving Ordinary Differential Equations II (1996), section IV.5.
"""

import numpy as np
from numpy.polynomial import legendre

#: Five stages give order 9 at mesh points and order 6 between them.
STAGES = 5

NODES = (legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real + 1) / 2
NODES[-1] = 1.0
#: The polynomial on an interval passes through its start and its stages.
KNOTS = np.concatenate([[0.0], NODES])


def _basis(knots: np.ndarray) -> np.ndarray:
    """Legendre coefficients, on [-1, 1], of the Lagrange polynomials through `knots`."""
    return np.linalg.inv(legendre.legvander(2 * knots - 1, len(knots) - 1))


def _integrals(knots: np.ndarray) -> np.ndarray:
    """Maps values at `knots` to the integrals of their interpolant from zero to each node."""
    return legendre.legval(2 * NODES - 1, legendre.legint(_basis(knots), lbnd=-1)).T / 2


WEIGHTS = _integrals(NODES)[-1]
#: Maps the stages, less the start, to the slope of the polynomial at the stages.
SLOPES = np.linalg.inv(_integrals(NODES))
#: Maps values at the knots to coefficients of ascending powers of (position - 1/2).
POWERS = np.linalg.inv(np.vander(KNOTS - 0.5, increasing=True))

#: Gauss points at which the error estimate samples the vector field between the stages.
CHECKS = (legendre.leggauss(STAGES + 1)[0] + 1) / 2
AT_CHECKS = np.vander(CHECKS - 0.5, STAGES + 1, increasing=True) @ POWERS
#: Maps rates at the checks to the slopes that their more exact quadrature implies.
SLOPES_FROM_CHECKS = SLOPES @ _integrals(CHECKS)
#: The right side of the stages for a unit change in their interval's start.
FROM_START = SLOPES.sum(axis=1, keepdims=True)
