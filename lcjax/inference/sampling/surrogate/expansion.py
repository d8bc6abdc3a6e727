"""The recordings' signals as cheap functions of the unknowns, from solves with their derivatives.

An expansion is first order about the best solve. What that misses at the other solves, in value and
in slope, is interpolated by Gaussian radial functions. This is gradient-enhanced kriging.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from lcjax.arrays import xp
from lcjax.custom_types import AnyArray, Position, Real

#: The most values and slopes to interpolate. A fit costs the cube of their number.
MOST_CONDITIONS = 600
FEWEST_ANCHORS, MOST_ANCHORS = 8, 64
#: A signal's changes are kept in this many principal components.
RANK = 48
#: Added to the kernel's diagonal. It stands for the solver's own error.
NUGGET = 1e-9
#: The radial functions' width, in posterior sds: at first, and its limits.
FIRST_WIDTH, NARROWEST, WIDEST = 16.0, 1.0, 128.0
#: How distance is measured: in the posterior's covariance, in its sds, or in relative changes.
METRICS = WHITENED, MARGINAL, RELATIVE = range(3)
#: The expansion is trusted this far beyond its anchors, in `coordinates`, or half their range.
TRUSTED_BEYOND = 0.3
#: Further out the log-density falls, in the end by `FENCE_HEIGHT` for each `FENCE_WIDTH`.
FENCE_HEIGHT, FENCE_WIDTH = 2.0, 0.25


class Anchors(NamedTuple):
    """Solved positions. The signals of all recordings lie side by side on the last axis."""

    positions: np.ndarray
    logdensities: np.ndarray
    signals: np.ndarray
    slopes: np.ndarray  # of shape (anchors, shaping unknowns, signals)

    def joined(self, other: "Anchors") -> "Anchors":
        return Anchors(*map(np.concatenate, zip(self, other, strict=True)))

    def rows(self, chosen: np.ndarray) -> "Anchors":
        return Anchors(*(each[chosen] for each in self))


class Frame(NamedTuple):
    """What stays the same from one fit to the next."""

    shaping: np.ndarray  # the unknowns that the signals depend on
    sizes: np.ndarray  # a large change in each of those
    lengths: tuple[int, ...]  # of each recording's signal, once projected
    orbit_size: int = 0  # the numbers that are solved for, in all recordings
    # For each recording, the matrix through which alone its likelihood sees the signal, if any.
    projections: tuple[np.ndarray | None, ...] = ()

    def projected(self, anchors: Anchors) -> Anchors:
        """Anchors with those matrices applied, unless they have been."""
        if anchors.signals.shape[-1] in (0, sum(self.lengths)):
            return anchors
        pairs = list(zip(self.projections, self.lengths, strict=True))
        ends = np.cumsum([own if each is None else each.shape[1] for each, own in pairs])[:-1]

        def project(values: np.ndarray) -> np.ndarray:
            parts = zip(np.split(values, ends, axis=-1), self.projections, strict=True)
            return np.concatenate([x if each is None else x @ each.T for x, each in parts], -1)

        return anchors._replace(signals=project(anchors.signals), slopes=project(anchors.slopes))

    @property
    def capacity(self) -> int:
        return int(np.clip(MOST_CONDITIONS // (self.sizes.size + 1), FEWEST_ANCHORS, MOST_ANCHORS))


class Basis(NamedTuple):
    metric: int = MARGINAL
    width: float = FIRST_WIDTH


class Expansion(NamedTuple):
    """Its shapes do not depend on how many anchors there are, so that it compiles once."""

    shaping: AnyArray
    sizes: AnyArray
    centre: AnyArray
    scaling: AnyArray  # from `coordinates` less `centre`, to multiples of the kernel's width
    nodes: AnyArray  # the anchors, so scaled
    trusted: AnyArray  # the lower and the upper corner of a box in `coordinates`
    signals: tuple[AnyArray, ...]  # at the centre
    weights: tuple[AnyArray, ...]  # from features to principal components
    components: tuple[AnyArray, ...]

    def __call__(self, position: Position) -> list[AnyArray]:
        place = self.scaling @ (coordinates(position[self.shaping], self.sizes) - self.centre)
        offsets = place - self.nodes
        radial = jnp.exp(-0.5 * (offsets**2).sum(axis=1, keepdims=True))
        features = jnp.concatenate([place, jnp.hstack([radial, radial * offsets]).ravel()])
        parts = zip(self.signals, self.weights, self.components, strict=True)
        return [signal + (features @ weights) @ basis for signal, weights, basis in parts]

    def fence(self, position: Position) -> Real:
        """A log-density that keeps proposals from where the expansion is a guess."""
        place = coordinates(position[self.shaping], self.sizes)
        beyond = (place - jnp.clip(place, *self.trusted)) / FENCE_WIDTH
        return FENCE_HEIGHT * (1 - jnp.sqrt(1 + beyond @ beyond))


def coordinates(values: AnyArray, sizes: AnyArray) -> AnyArray:
    """Linear near zero, as a current is in its conductance, and logarithmic for large values."""
    return xp.arcsinh(values / sizes)


def expand(
    frame: Frame, anchors: Anchors, plausible: np.ndarray, covariance: np.ndarray, kernel: Basis
) -> tuple[Expansion, Basis]:
    """The expansion through `anchors`, with `kernel` or a neighbour that predicts them better.

    `plausible` marks the anchors that the posterior could have drawn, and `covariance` is its own.
    """
    values, best = anchors.positions[:, frame.shaping], int(anchors.logdensities.argmax())
    places, stretch = coordinates(values, frame.sizes), np.hypot(values, frame.sizes)
    spread = covariance[np.ix_(frame.shaping, frame.shaping)] / np.outer(*[stretch[best]] * 2)
    offsets, slopes = places - places[best], anchors.slopes * stretch[:, :, None]
    changes = anchors.signals - anchors.signals[best]
    ends = np.cumsum(frame.lengths)[:-1]
    typical = np.concatenate([changes[:, None], np.linalg.cholesky(spread).T @ slopes], axis=1)
    components = [_principal(part[plausible]) for part in np.split(typical, ends, axis=-1)]
    parts = np.split(np.concatenate([changes[:, None], slopes], axis=1), ends, axis=-1)
    data = np.concatenate([x @ basis.T for x, basis in zip(parts, components, strict=True)], -1)
    linear = data[best, 1:].copy()
    data[:, 0] -= offsets @ linear
    data[:, 1:] -= linear

    fits = {
        each: _interpolate(_scaling(spread, each), offsets, data, plausible)
        for each in _neighbours(kernel)
    }
    kernel = min(fits, key=lambda each: fits[each][1])
    scaling, spare = _scaling(spread, kernel), frame.capacity - len(places)
    radial = np.pad(fits[kernel][0], ((0, spare * (len(spread) + 1)), (0, 0)))
    weights = np.vstack([np.linalg.solve(scaling.T, linear), radial])
    low, high = places[plausible].min(axis=0), places[plausible].max(axis=0)
    margin = np.maximum(TRUSTED_BEYOND, (high - low) / 2)
    expansion = Expansion(
        shaping=frame.shaping,
        sizes=frame.sizes,
        centre=places[best],
        scaling=scaling,
        nodes=np.pad(offsets @ scaling.T, ((0, spare), (0, 0))),
        trusted=np.stack([low - margin, high + margin]),
        signals=tuple(np.split(anchors.signals[best], ends)),
        weights=tuple(np.split(weights, len(components), axis=1)),
        components=tuple(components),
    )
    return expansion, kernel


def _principal(changes: np.ndarray) -> np.ndarray:
    """`RANK` rows, orthonormal or zero, that nearly span the last axis of `changes`."""
    rows = changes.reshape(-1, changes.shape[-1])
    leading = np.linalg.eigh(rows @ rows.T)[1][:, ::-1][:, :RANK]
    basis = np.linalg.qr(rows.T @ leading)[0].T
    return np.pad(basis, ((0, RANK - len(basis)), (0, 0)))


def _neighbours(kernel: Basis) -> list[Basis]:
    widths = np.clip([kernel.width / 2, kernel.width * 2], NARROWEST, WIDEST).tolist()
    others = [Basis(metric, kernel.width) for metric in METRICS]
    return list(dict.fromkeys([kernel, *others, *(Basis(kernel.metric, x) for x in widths)]))


def _scaling(spread: np.ndarray, kernel: Basis) -> np.ndarray:
    sds = np.sqrt(np.diag(spread))
    if kernel.metric == WHITENED:
        return np.linalg.inv(np.linalg.cholesky(spread)) / kernel.width
    return np.diag(1 / sds if kernel.metric == MARGINAL else 0 * sds + 1 / sds.max()) / kernel.width


def _interpolate(
    scaling: np.ndarray, offsets: np.ndarray, data: np.ndarray, plausible: np.ndarray
) -> tuple[np.ndarray, float]:
    """The radial functions' weights, and the mean log of the error at an anchor that is left out.

    `data` has the shape (anchors, a value and its slopes, outputs).
    """
    count, size = offsets.shape
    nodes = offsets @ scaling.T
    gaps = nodes[:, None] - nodes
    blocks = np.empty((count, count, size + 1, size + 1))
    blocks[..., 0, 0], blocks[..., 0, 1:], blocks[..., 1:, 0] = 1.0, gaps, -gaps
    blocks[..., 1:, 1:] = np.eye(size) - gaps[..., None] * gaps[..., None, :]
    blocks *= np.exp(-0.5 * (gaps**2).sum(axis=-1))[..., None, None]
    matrix = blocks.transpose(0, 2, 1, 3).reshape(count * (size + 1), -1)
    inverse = np.linalg.inv(matrix + NUGGET * np.eye(len(matrix)))
    scaled = np.concatenate([data[:, :1], np.linalg.inv(scaling).T @ data[:, 1:]], axis=1)
    weights = inverse @ scaled.reshape(len(matrix), -1)
    # Leaving out a block of data needs only that block of the inverse.
    own = np.einsum("aiaj->aij", inverse.reshape(count, size + 1, count, size + 1))
    errors = np.linalg.solve(own, weights.reshape(scaled.shape))[plausible, 0]
    return weights, float(np.log((errors**2).sum(axis=1) + np.finfo(float).tiny).mean())
