"""Noise models: how the data scatter about the model. A setting left as None is inferred."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from lcjax.arrays import xp
from lcjax.custom_types import AnyArray, Real
from lcjax.errors import InputError, chosen, number
from lcjax.inference.arrays import log_gamma
from lcjax.inference.posterior.discrepancy import Modes
from lcjax.inference.posterior.priors import LOG_ROOT_TWO_PI

__all__ = ["AR1", "Discrepancy", "Gaussian", "Proportional", "StudentT"]

Settings = Mapping[str, Real]


class Layout(NamedTuple):
    """What a noise model must know about the samples behind a vector of residuals.

    Attributes:
        count: how many samples there are.
        floor: the part of their sum of squares that pooling took out of the residuals.
        lags: the distinct numbers of sampling intervals between one sample and the next.
        lag_index: which of `lags` comes before each sample but the first.
        values: the samples, if the noise depends on the signal.
        modes: the factorised covariance of a discrepancy.
    """

    count: AnyArray
    floor: AnyArray
    lags: AnyArray = None
    lag_index: AnyArray = None
    values: AnyArray = None
    modes: Modes | None = None


class AbstractNoise(eqx.Module):
    """`values` always maps the name of each setting to its fixed or inferred value."""

    @property
    def settings(self) -> dict[str, Any]:
        """Each setting by name: a number, or None."""
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}

    @abc.abstractmethod
    def log_likelihood(self, residuals: AnyArray, layout: Layout, values: Settings) -> Real:
        """The log-density of the residuals."""

    @abc.abstractmethod
    def whiten(
        self, columns: np.ndarray, residuals: np.ndarray, layout: Layout, values: Settings
    ) -> np.ndarray:
        """W `columns`, where the gradient of the log-likelihood is -W'W `working_residuals`."""

    def working_residuals(
        self, residuals: np.ndarray, layout: Layout, values: Settings
    ) -> np.ndarray:
        """The residuals, corrected for any effect that the signal has on the size of the noise."""
        return residuals

    def efficiency(self, values: Settings) -> float:
        """The Fisher information of a residual, over the mean of W'W."""
        return 1.0

    def standard_draws(self, rng: np.random.Generator, size: int, values: Settings) -> np.ndarray:
        """Independent draws from the distribution of one residual, in units of its `scale`."""
        return rng.standard_normal(size)

    def scale(
        self, times: np.ndarray, signal: np.ndarray, layout: Layout, values: Settings
    ) -> np.ndarray:
        """The size of a residual at each of `times`, where the model gives `signal`."""
        return np.full(signal.shape, values["sigma"])


def _positive(value: float | None, what: str) -> np.ndarray | None:
    return None if value is None else number(value, what, positive=True)


def _not_negative(value: float | None, what: str) -> np.ndarray | None:
    if value is not None and number(value, what) < 0:
        raise InputError(f"{what} cannot be negative, and it is {value!r}.")
    return None if value is None else number(value, what)


class Gaussian(AbstractNoise):
    """Independent normal noise with standard deviation `sigma`, in the unit of the data."""

    sigma: np.ndarray | None

    def __init__(self, sigma: float | None = None) -> None:
        self.sigma = _positive(sigma, "sigma")

    def log_likelihood(self, residuals: AnyArray, layout: Layout, values: Settings) -> Real:
        sigma = values["sigma"]
        squares = (residuals**2).sum() + layout.floor
        normaliser = LOG_ROOT_TWO_PI + xp.log(sigma)
        return -layout.count * normaliser - 0.5 * squares / sigma**2

    def whiten(
        self, columns: np.ndarray, residuals: np.ndarray, layout: Layout, values: Settings
    ) -> np.ndarray:
        return columns / values["sigma"]


class StudentT(AbstractNoise):
    """Independent noise with outliers: scale `sigma`, and `nu` degrees of freedom."""

    sigma: np.ndarray | None
    nu: np.ndarray | None

    def __init__(self, sigma: float | None = None, nu: float | None = 4.0) -> None:
        self.sigma = _positive(sigma, "sigma")
        self.nu = _positive(nu, "nu")

    def log_likelihood(self, residuals: AnyArray, layout: Layout, values: Settings) -> Real:
        sigma, nu = values["sigma"], values["nu"]
        each = log_gamma((nu + 1) / 2) - log_gamma(nu / 2) - 0.5 * xp.log(math.pi * nu * sigma**2)
        return layout.count * each - (nu + 1) / 2 * xp.log1p((residuals / sigma) ** 2 / nu).sum()

    def whiten(
        self, columns: np.ndarray, residuals: np.ndarray, layout: Layout, values: Settings
    ) -> np.ndarray:
        sigma, nu = values["sigma"], values["nu"]
        return columns * np.sqrt((nu + 1) / (nu * sigma**2 + residuals**2))[:, None]

    def efficiency(self, values: Settings) -> float:
        return float((values["nu"] + 1) / (values["nu"] + 3))

    def standard_draws(self, rng: np.random.Generator, size: int, values: Settings) -> np.ndarray:
        return rng.standard_t(values["nu"], size)


class AR1(AbstractNoise):
    """Normal noise with standard deviation `sigma` and correlation `rho`^k at k samples apart."""

    sigma: np.ndarray | None
    rho: np.ndarray | None

    def __init__(self, sigma: float | None = None, rho: float | None = None) -> None:
        self.sigma = _positive(sigma, "sigma")
        self.rho = None if rho is None else number(rho, "rho")
        if self.rho is not None and abs(self.rho) >= 1:
            raise InputError(f"rho is a correlation: choose it between -1 and 1, not {rho!r}.")

    def log_likelihood(self, residuals: AnyArray, layout: Layout, values: Settings) -> Real:
        sigma, rho = values["sigma"], values["rho"]
        by_lag = xp.asarray(rho**layout.lags)
        kept = by_lag[layout.lag_index]
        innovations = residuals[1:] - kept * residuals[:-1]
        squares = residuals[0] ** 2 + (innovations**2 / (1 - kept**2)).sum()
        narrowing = xp.log1p(-(by_lag**2))[layout.lag_index].sum()
        normaliser = layout.count * (LOG_ROOT_TWO_PI + xp.log(sigma)) + 0.5 * narrowing
        return -normaliser - 0.5 * squares / sigma**2

    def whiten(
        self, columns: np.ndarray, residuals: np.ndarray, layout: Layout, values: Settings
    ) -> np.ndarray:
        kept = (values["rho"] ** layout.lags)[layout.lag_index, None]
        innovations = (columns[1:] - kept * columns[:-1]) / np.sqrt(1 - kept**2)
        return np.concatenate([columns[:1], innovations]) / values["sigma"]


class Proportional(AbstractNoise):
    """Independent normal noise of variance `sigma`^2 + (`proportion` x the model's signal)^2.

    `sigma=0` leaves the proportional part alone, which suits only a signal that is never zero.
    """

    sigma: np.ndarray | None
    proportion: np.ndarray | None

    def __init__(self, sigma: float | None = None, proportion: float | None = None) -> None:
        self.sigma = _not_negative(sigma, "sigma")
        self.proportion = _positive(proportion, "proportion")

    def log_likelihood(self, residuals: AnyArray, layout: Layout, values: Settings) -> Real:
        variance = self._variance(layout.values - residuals, values)
        terms = xp.log(variance) + residuals**2 / variance
        return -layout.count * LOG_ROOT_TWO_PI - 0.5 * terms.sum()

    def whiten(
        self, columns: np.ndarray, residuals: np.ndarray, layout: Layout, values: Settings
    ) -> np.ndarray:
        variance, growth = self._variance_and_growth(layout.values - residuals, values)
        return columns * np.sqrt(1 / variance + 2 * growth**2)[:, None]

    def working_residuals(
        self, residuals: np.ndarray, layout: Layout, values: Settings
    ) -> np.ndarray:
        variance, growth = self._variance_and_growth(layout.values - residuals, values)
        return (residuals + growth * (residuals**2 - variance)) / (1 + 2 * growth**2 * variance)

    def scale(
        self, times: np.ndarray, signal: np.ndarray, layout: Layout, values: Settings
    ) -> np.ndarray:
        return np.sqrt(self._variance(signal, values))

    def _variance(self, signal: AnyArray, values: Settings) -> AnyArray:
        return values["sigma"] ** 2 + (values["proportion"] * signal) ** 2

    def _variance_and_growth(
        self, signal: np.ndarray, values: Settings
    ) -> tuple[np.ndarray, np.ndarray]:
        """The growth is the derivative of the logarithm of the sd by the signal."""
        variance = self._variance(signal, values)
        return variance, values["proportion"] ** 2 * signal / variance


class Discrepancy(AbstractNoise):
    """Normal noise `sigma`, and an error of the model that is the same in every beat.

    That error is a Gaussian process (Lei et al. 2020, doi:10.1098/rsta.2019.0349) with two parts.
    One has the root mean square `discrepancy`, and is largest where the signal is steep. The other
    is so smooth that the parameters can absorb it, so the residuals cannot tell its size. Its sd is
    `smooth`, which is never inferred: by default it is 1.2% of the signal's range.
    """

    sigma: np.ndarray | None
    discrepancy: np.ndarray | None
    smooth: np.ndarray | None

    def __init__(
        self,
        sigma: float | None = None,
        discrepancy: float | None = None,
        smooth: float | None = None,
    ) -> None:
        self.sigma = _positive(sigma, "sigma")
        self.discrepancy = _not_negative(discrepancy, "discrepancy")
        self.smooth = _not_negative(smooth, "smooth")

    @property
    def settings(self) -> dict[str, Any]:
        return {"sigma": self.sigma, "discrepancy": self.discrepancy}

    def log_likelihood(self, residuals: AnyArray, layout: Layout, values: Settings) -> Real:
        assert layout.modes is not None
        modes, sigma = layout.modes, values["sigma"]
        variances = 1 + values["discrepancy"] ** 2 * modes.variances
        at_knots = xp.log(variances) + (modes.transform @ residuals) ** 2 / variances
        between = 2 * (layout.count - variances.size) * xp.log(sigma) + layout.floor / sigma**2
        constant = modes.log_determinant - layout.count * LOG_ROOT_TWO_PI
        return constant - 0.5 * (at_knots.sum() + between)

    def whiten(
        self, columns: np.ndarray, residuals: np.ndarray, layout: Layout, values: Settings
    ) -> np.ndarray:
        assert layout.modes is not None
        variances = 1 + values["discrepancy"] ** 2 * layout.modes.variances
        return layout.modes.transform @ columns / np.sqrt(variances)[:, None]

    def scale(
        self, times: np.ndarray, signal: np.ndarray, layout: Layout, values: Settings
    ) -> np.ndarray:
        assert layout.modes is not None
        rough = values["discrepancy"] * np.interp(times, layout.modes.knots, layout.modes.weights)
        return np.sqrt(values["sigma"] ** 2 + layout.modes.smooth**2 + rough**2)


NOISE_MODELS: dict[str, type[AbstractNoise]] = {
    "gaussian": Gaussian,
    "student_t": StudentT,
    "ar1": AR1,
    "proportional": Proportional,
    "discrepancy": Discrepancy,
}


def as_noise(noise: Any) -> AbstractNoise:
    """A noise model from itself or from its name."""
    return (
        noise if isinstance(noise, AbstractNoise) else chosen("noise model", noise, NOISE_MODELS)()
    )
