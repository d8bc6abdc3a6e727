"""An orbit's features: numbers that do not depend on its mesh, in which arclength is measured.

They are each state's mean, spread and first harmonic, then any phase against the forcing, and then
the logarithm of the period.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from lcjax.arrays import appended, prepended, xp
from lcjax.custom_types import AnyArray
from lcjax.periodic.collocation.radau import NODES, STAGES, WEIGHTS
from lcjax.periodic.problem import Profile

# Keeps the square root differentiable for a state that does not move.
_LEAST_SQUARE = 1e-20


class Moments(NamedTuple):
    """Sums over an orbit's samples, and the terms that went into them."""

    profile: Profile
    centred: Float[AnyArray, "k n"]  # the scaled states, less their mean
    harmonics: Float[AnyArray, " harmonics"]
    waves: Float[AnyArray, "harmonics 2 k"]  # the cosine and the sine of each
    mean: Float[AnyArray, " n"]
    spread: Float[AnyArray, " n"]
    fourier: Float[AnyArray, "harmonics 2 n"]
    amplitude: Float[AnyArray, " n"]  # of the first harmonic


def moments_of(profile: Profile, scale: AnyArray, harmonics: AnyArray) -> Moments:
    times, weights, states = profile
    mean = weights @ states / scale
    centred = states / scale - mean
    angles = harmonics[:, None] * (2 * np.pi / times[-1]) * times
    waves = xp.stack([xp.cos(angles), xp.sin(angles)], axis=1)
    variance, fourier = weights @ (centred * centred), (weights * waves) @ centred
    # Rounding can make it negative. Unlike `abs`, this lets a complex step through.
    spread = xp.sqrt(xp.sign(variance.real) * variance + _LEAST_SQUARE)
    amplitude = xp.sqrt((fourier[0] * fourier[0]).sum(axis=0) + _LEAST_SQUARE)
    return Moments(profile, centred, harmonics, waves, mean, spread, fourier, amplitude)


def values(moments: Moments) -> Inexact[AnyArray, " features"]:
    sizes, period = (moments.mean, moments.spread, moments.amplitude), moments.profile.times[-1:]
    return xp.concatenate([*sizes, moments.fourier[1:].ravel(), xp.log(period)])


def gradient(
    moments: Moments, cotangent: Float[AnyArray, " features"]
) -> tuple[Float[AnyArray, "k n"], Float[AnyArray, " points"]]:
    """That of `values @ cotangent`, by the scaled samples and by the times of the mesh points."""
    (times, weights, _), centred, harmonics, waves, mean, spread, fourier, amplitude = moments
    size, period = len(mean), times[-1]
    by_mean, by_spread, by_amplitude = cotangent[: 3 * size].reshape(3, size)
    by_variance = by_spread / (2 * spread)
    by_first = (by_amplitude / amplitude * fourier[0]).ravel()
    by_fourier = xp.concatenate([by_first, cotangent[3 * size : -1]]).reshape(-1, size)

    of_waves = waves.reshape(-1, len(times)).T @ by_fourier
    by_centred = weights[:, None] * (2 * by_variance * centred + of_waves)
    by_mean = by_mean - by_centred.sum(axis=0)
    by_weights = ((by_variance * centred + of_waves + by_mean) * centred).sum(axis=1)
    by_waves = (by_fourier @ centred.T).reshape(waves.shape) * weights
    turning = by_waves[:, 1] * waves[:, 0] - by_waves[:, 0] * waves[:, 1]
    by_times = (2 * np.pi / period) * (harmonics @ turning)

    # A weight is a share of the period, and so is the time in an angle.
    by_period = (cotangent[-1] - by_weights @ weights - by_times @ times) / period
    by_times = by_times[1:].reshape(-1, STAGES)
    by_lengths = by_weights[1:].reshape(-1, STAGES) @ WEIGHTS / period + by_times @ NODES
    by_points = appended(by_times.sum(axis=1) - by_lengths, by_period) + prepended(0.0, by_lengths)
    return by_centred + weights[:, None] * by_mean, by_points
