"""Quantities that the forcing moves within a period, and restores by its end.

The charge of a cell is one, if a second pulse or a steady current takes back what the stimulus
adds. Such a quantity has dH/dt = g(t), where g has a mean of zero, so the period map keeps it
though the flow does not. It is conserved by the field whose forcing is replaced by its mean,
provided that H is linear in the forced states.
"""

import numpy as np

from lcjax.arrays import xp
from lcjax.custom_types import AnyArray
from lcjax.flow import field
from lcjax.models.equations import Equations, Theta
from lcjax.periodic.conserved.coefficients import mask
from lcjax.periodic.conserved.region import SampledField

# Gauss-Legendre nodes on each piece of the forcing, which give the mean of ten harmonics to
# rounding; and on each of many pieces, which are those of a table and nearly polynomials.
_NODES, _NODES_OF_MANY = 48, 4
# A mean below this share of a rate's size is the rounding of the quadrature.
_ROUNDING = 1e-14


def _over_period(plain: SampledField, state: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The rates at `state` at quadrature nodes over a period, and weights that sum to one."""
    count = _NODES_OF_MANY if plain.equations.many_pieces else _NODES
    nodes, weights = np.polynomial.legendre.leggauss(count)
    lengths = xp.diff(plain.edges)[:, None]
    times = (plain.edges[:-1, None] + lengths * (nodes + 1) / 2).ravel()
    weights = (lengths * weights / 2).ravel() / plain.edges[-1]
    # The field is not defined on an empty piece.
    times = xp.where(weights > 0, times, times[xp.argmax(weights)])
    states = xp.broadcast_to(state[:, None], (len(state), len(times)))
    return field.rates(plain.equations, plain.theta, times, states), weights


def forced_states(plain: SampledField, state: np.ndarray) -> tuple[int, ...]:
    """The states whose rates at `state` change with time."""
    return tuple(np.flatnonzero(np.ptp(_over_period(plain, state)[0], axis=1) > 0).tolist())


class AveragedField(SampledField):
    """f(t, y) - f(t, origin) + the mean of f(t, origin) in the `forced` states, and f elsewhere."""

    def __init__(
        self, equations: Equations, theta: Theta, origin: AnyArray, forced: tuple[int, ...]
    ) -> None:
        super().__init__(equations, theta)
        self.origin, self.forced = origin, mask(forced, len(origin))
        rates, weights = _over_period(self, origin)
        mean = rates @ weights
        self.mean = xp.where(xp.abs(mean) > _ROUNDING * (xp.abs(rates) @ weights), mean, 0.0)

    def _averaged(self, phases: np.ndarray, rates: AnyArray) -> AnyArray:
        at_origin = super().__call__(phases, xp.broadcast_to(self.origin, rates.shape))
        return xp.where(self.forced, rates - at_origin + self.mean, rates)

    def __call__(self, phases: np.ndarray, states: AnyArray) -> AnyArray:
        return self._averaged(phases, super().__call__(phases, states))

    def differentiable(self, phases: np.ndarray, states: AnyArray) -> AnyArray:
        return self._averaged(phases, super().differentiable(phases, states))
