"""Residuals of one recording, from the model's values at a bounded number of times."""

import equinox as eqx
import numpy as np

from lcjax.custom_types import AnyArray
from lcjax.inference.posterior.discrepancy import reduce_to_knots
from lcjax.inference.posterior.noise import (
    AR1,
    AbstractNoise,
    Discrepancy,
    Gaussian,
    Layout,
    Proportional,
)

#: Times closer than this fraction of the beat differ only by rounding.
SAME_TIME = 1e-10
#: The nodes that crowd round the alignment point are even within this fraction of the beat.
UPSTROKE_WIDTH = 2e-3


class Misfit(eqx.Module):
    """Residuals `target - near * m[node] - far * m[node + 1]` of the model's values `m`.

    `node` and `far` are None where there is one value for each residual, or `near` is a matrix.
    """

    target: np.ndarray
    near: np.ndarray
    far: np.ndarray | None
    node: np.ndarray | None
    layout: Layout

    @property
    def projection(self) -> np.ndarray | None:
        """`near`, if it is a matrix that gives fewer residuals than there are values."""
        shortens = self.near.ndim == 2 and self.near.shape[0] < self.near.shape[1]
        return np.asarray(self.near) if shortens else None

    def after_projection(self) -> "Misfit":
        """The misfit of values to which any `projection` has been applied."""
        if self.projection is None:
            return self
        return Misfit(self.target, np.asarray(1.0), None, None, self.layout)

    def spread(self, values: AnyArray) -> AnyArray:
        """The part of the residuals that is linear in `values`, along their last axis."""
        if self.near.ndim == 2:
            return values @ self.near.T
        if self.node is None:
            return self.near * values
        return self.near * values[..., self.node] + self.far * values[..., self.node + 1]

    def residuals(self, values: AnyArray) -> AnyArray:
        return self.target - self.spread(values)

    def rms(self, residuals: np.ndarray) -> float:
        """The root mean square over the samples behind `residuals`."""
        return float(np.sqrt((residuals @ residuals + self.layout.floor) / self.layout.count))


def choose_nodes(times: np.ndarray, values: np.ndarray, limit: int) -> np.ndarray:
    """Times at which to evaluate the model: all the distinct ones, if there are at most `limit`.

    Otherwise the model is linear between `limit` nodes. A third are even, a third crowd round
    time zero, where the upstroke is, and a third follow the change in the data.
    """
    order = np.argsort(times, kind="stable")
    ordered = times[order]
    span = ordered[-1] - ordered[0]
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > SAME_TIME * span]
    if distinct.size <= limit:
        return distinct
    grid = np.linspace(ordered[0], ordered[-1], 16 * limit)
    # Means over many samples show where the signal changes, rather than where the noise does.
    starts = np.linspace(0, times.size, limit // 8, endpoint=False).astype(int)
    sizes = np.diff(starts, append=times.size)
    means = np.add.reduceat(values[order], starts) / sizes
    change = np.abs(np.diff(means, prepend=means[0])).cumsum()
    measures = [
        grid,
        np.arcsinh(grid / (UPSTROKE_WIDTH * span)),
        np.interp(grid, np.add.reduceat(ordered, starts) / sizes, change),
    ]
    progress = sum((each - each[0]) / (np.ptp(each) or 1.0) for each in measures)
    return np.interp(np.linspace(0, np.max(progress), limit), progress, grid)


def build_misfit(
    nodes: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
    index: np.ndarray,
    noise: AbstractNoise,
) -> Misfit:
    """The misfit to `values` at `times`; `index` counts sampling intervals from the first."""
    layout = Layout(np.asarray(float(times.size)), np.asarray(0.0))
    if isinstance(noise, AR1):
        lags, lag_index = np.unique(np.diff(index), return_inverse=True)
        layout = layout._replace(lags=lags.astype(int), lag_index=lag_index)
    if isinstance(noise, Proportional):
        layout = layout._replace(values=values)
    if isinstance(noise, Discrepancy):
        reduced = reduce_to_knots(nodes, times, values, noise.sigma, noise.smooth)
        layout = layout._replace(floor=np.asarray(reduced.floor), modes=reduced.modes)
        return Misfit(reduced.target, reduced.projection, None, None, layout)
    if np.array_equal(nodes, times):
        return Misfit(values, np.asarray(1.0), None, None, layout)
    node = np.clip(np.searchsorted(nodes, times, side="right") - 1, 0, nodes.size - 2)
    share = (times - nodes[node]) / (nodes[node + 1] - nodes[node])
    if isinstance(noise, Gaussian) and times.size > 2 * nodes.size:
        return _pooled(node, share, values, layout)
    return Misfit(values, 1 - share, share, node, layout)


def _pooled(node: np.ndarray, share: np.ndarray, values: np.ndarray, layout: Layout) -> Misfit:
    """Two residuals for each interval, and a constant, with the samples' own sum of squares.

    The model is linear on an interval, so the mean and the slope of the data there are sufficient.
    """
    used, group, sizes = np.unique(node, return_inverse=True, return_counts=True)
    mean_share = np.bincount(group, share) / sizes
    mean_value = np.bincount(group, values) / sizes
    offsets, deviations = share - mean_share[group], values - mean_value[group]
    leverage = np.bincount(group, offsets**2)
    slope = np.bincount(group, offsets * deviations) / np.where(leverage > 0, leverage, 1.0)
    floor = np.sum((deviations - slope[group] * offsets) ** 2)
    mean_weight, slope_weight = np.sqrt(sizes), np.sqrt(leverage)
    return Misfit(
        target=np.concatenate([mean_weight * mean_value, slope_weight * slope]),
        near=np.concatenate([mean_weight * (1 - mean_share), -slope_weight]),
        far=np.concatenate([mean_weight * mean_share, slope_weight]),
        node=np.concatenate([used, used]),
        layout=layout._replace(floor=np.asarray(floor)),
    )
