"""The Laplace approximation: a normal distribution with the curvature of the log-posterior."""

import numpy as np

from lcjax.inference.estimating.evaluator import Evaluation, Evaluator
from lcjax.inference.posterior.unknowns import Space

#: A direction that nothing constrains is reported with this many times its parameters' size.
WIDEST = 1e4


def precision(evaluator: Evaluator, point: Evaluation) -> np.ndarray:
    """Minus the Hessian of the log-posterior, with Gauss-Newton's form for the signal.

    That form needs first derivatives only, and it cannot be indefinite.
    """
    parts = evaluator.score(point), evaluator.noise_score(point)
    return parts[0][1] + parts[1][1] + evaluator.prior_score(point.position)[1]


def sizes(space: Space, position: np.ndarray) -> np.ndarray:
    """A large change in each unknown."""
    return np.minimum(np.maximum(space.size, np.abs(position)), space.upper - space.lower)


def covariance(matrix: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """The inverse of the precision `matrix`, with no sd above `widest`."""
    matrix = (matrix + matrix.T) / 2 + np.diag(widest**-2.0)
    # Inverting the correlation form copes with unknowns of very different size.
    scale = np.sqrt(np.maximum(np.diag(matrix), widest**-2.0))
    values, axes = np.linalg.eigh(matrix / np.outer(scale, scale))
    inverse = (axes / np.maximum(np.abs(values), 1e-12)) @ axes.T
    return (inverse + inverse.T) / 2 / np.outer(scale, scale)
