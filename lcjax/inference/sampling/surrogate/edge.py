"""Where the cycle ends, as far as the warm-up has seen. A solve that fails is the dearest kind."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from lcjax.custom_types import AnyArray, Position, Real

#: The prior sd of the change in the log-odds over one posterior sd. A steeper edge would need
#: shorter leapfrog steps, and would trap a chain that found a cycle beyond it.
STEEPNESS = 10.0


class Edge(NamedTuple):
    """A logistic regression of whether there is a cycle, on the unknowns that shape it."""

    slopes: AnyArray
    intercept: Real

    def log_chance(self, position: Position) -> Real:
        return jax.nn.log_sigmoid(self.slopes @ position + self.intercept)


def edge_of(
    positions: np.ndarray, solved: np.ndarray, shaping: np.ndarray, covariance: np.ndarray
) -> Edge:
    """The edge between the `positions` that were `solved` and the rest, or a level one."""
    slopes = np.zeros(len(covariance))
    if solved.all() or not solved.any():
        return Edge(slopes, np.zeros(()))
    centre = positions[solved][:, shaping].mean(axis=0)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(shaping, shaping)]))
    rows = np.column_stack([(positions[:, shaping] - centre) @ whitening.T, np.ones(len(solved))])
    rows[~solved] *= -1

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        margins, shrinkage = rows @ weights, np.append(weights[:-1], 0.0) / STEEPNESS**2
        value = np.logaddexp(0, -margins).sum() + shrinkage @ weights / 2
        return value, shrinkage - expit(-margins) @ rows

    weights = minimize(loss, np.zeros(shaping.size + 1), jac=True, method="L-BFGS-B").x
    slopes[shaping] = weights[:-1] @ whitening
    return Edge(slopes, np.array(weights[-1] - slopes[shaping] @ centre))
