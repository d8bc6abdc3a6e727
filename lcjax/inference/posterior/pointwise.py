"""The noise models sample by sample: simulated recordings, and each sample's log-likelihood.

Where the noise is correlated, a sample's likelihood is conditional on all the others. That is the
form which leave-one-out cross-validation needs (Buerkner, Gabry and Vehtari 2021).
"""

import abc
import math

import numpy as np
from scipy.linalg import solve_banded

from lcjax.inference.arrays import log_gamma
from lcjax.inference.posterior.assembly import Observed
from lcjax.inference.posterior.discrepancy import interpolation
from lcjax.inference.posterior.experiment import Experiment
from lcjax.inference.posterior.noise import AR1, Discrepancy, Settings, StudentT
from lcjax.inference.posterior.priors import LOG_ROOT_TWO_PI


class AbstractPointwise(abc.ABC):
    """One recording's noise. `signal` is the model at each sample, and `values` its settings."""

    def __init__(self, experiment: Experiment, observed: Observed) -> None:
        self.experiment, self.observed = experiment, observed
        self.layout = experiment.misfit.layout

    @abc.abstractmethod
    def simulate(
        self, signal: np.ndarray, values: Settings, rng: np.random.Generator
    ) -> np.ndarray: ...

    @abc.abstractmethod
    def log_likelihoods(self, signal: np.ndarray, values: Settings) -> np.ndarray: ...


def _conditional(weighted: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """From a normal density's precision matrix times the residuals, and that matrix's diagonal."""
    return 0.5 * (np.log(precisions) - weighted**2 / precisions) - LOG_ROOT_TWO_PI


class _Independent(AbstractPointwise):
    def _scale(self, signal: np.ndarray, values: Settings) -> np.ndarray:
        # Biomarkers' residuals are in units of their sd.
        unit = 1 / self.experiment.misfit.near if self.observed.labels else 1.0
        return unit * self.experiment.noise.scale(self.observed.times, signal, self.layout, values)

    def simulate(
        self, signal: np.ndarray, values: Settings, rng: np.random.Generator
    ) -> np.ndarray:
        standard = self.experiment.noise.standard_draws(rng, signal.size, values)
        return signal + self._scale(signal, values) * standard

    def log_likelihoods(self, signal: np.ndarray, values: Settings) -> np.ndarray:
        scale = self._scale(signal, values)
        squares = ((self.observed.values - signal) / scale) ** 2
        if not isinstance(self.experiment.noise, StudentT):
            return -squares / 2 - np.log(scale) - LOG_ROOT_TWO_PI
        nu = values["nu"]
        constant = log_gamma((nu + 1) / 2) - log_gamma(nu / 2) - math.log(math.pi * nu) / 2
        return constant - np.log(scale) - (nu + 1) / 2 * np.log1p(squares / nu)


class _Autoregressive(AbstractPointwise):
    def _recurrence(self, values: Settings) -> tuple[np.ndarray, np.ndarray]:
        """How much of each residual the next one keeps, and the variance that is new in each."""
        kept = (values["rho"] ** self.layout.lags)[self.layout.lag_index]
        return kept, values["sigma"] ** 2 * np.append(1.0, 1 - kept**2)

    def simulate(
        self, signal: np.ndarray, values: Settings, rng: np.random.Generator
    ) -> np.ndarray:
        kept, variances = self._recurrence(values)
        bands = np.stack([np.ones(signal.size), np.append(-kept, 0.0)])
        return signal + solve_banded((1, 0), bands, rng.normal(0.0, np.sqrt(variances)))

    def log_likelihoods(self, signal: np.ndarray, values: Settings) -> np.ndarray:
        (kept, variances), residuals = self._recurrence(values), self.observed.values - signal
        pulls = (residuals - np.append(0.0, kept * residuals[:-1])) / variances
        precisions = 1 / variances + np.append(kept**2 / variances[1:], 0.0)
        return _conditional(pulls - np.append(kept * pulls[1:], 0.0), precisions)


class _GaussianProcess(AbstractPointwise):
    """The process and the model are lines between the knots. The rest is independent noise."""

    def __init__(self, experiment: Experiment, observed: Observed) -> None:
        super().__init__(experiment, observed)
        assert self.layout.modes is not None
        self.modes = self.layout.modes
        self.hats = interpolation(self.modes.knots, observed.times)
        self.unmix = np.linalg.inv(np.linalg.cholesky((self.hats.T @ self.hats).toarray()))

    def _reduced(self, samples: np.ndarray) -> np.ndarray:
        return self.unmix @ (self.hats.T @ samples)

    def _lines(self, reduced: np.ndarray) -> np.ndarray:
        return self.hats @ (self.unmix.T @ reduced)

    def _variances(self, values: Settings) -> np.ndarray:
        return 1 + values["discrepancy"] ** 2 * self.modes.variances

    def simulate(
        self, signal: np.ndarray, values: Settings, rng: np.random.Generator
    ) -> np.ndarray:
        noise = rng.normal(0.0, values["sigma"], signal.size)
        modes = rng.normal(0.0, np.sqrt(self._variances(values)))
        process = np.linalg.solve(self.modes.transform, modes)
        return noise + self._lines(self._reduced(signal - noise) + process)

    def log_likelihoods(self, signal: np.ndarray, values: Settings) -> np.ndarray:
        transform, white = self.modes.transform, values["sigma"] ** -2.0
        residuals = self.observed.values - self._lines(self._reduced(signal))
        excess = transform.T / self._variances(values) @ transform - white * np.eye(len(transform))
        weighted = white * residuals + self._lines(excess @ self._reduced(residuals))
        diagonal = self.hats.multiply(self.hats @ (self.unmix.T @ excess @ self.unmix)).sum(axis=1)
        return _conditional(weighted, white + diagonal)


def pointwise(experiment: Experiment, observed: Observed) -> AbstractPointwise:
    if isinstance(experiment.noise, AR1):
        return _Autoregressive(experiment, observed)
    if isinstance(experiment.noise, Discrepancy):
        return _GaussianProcess(experiment, observed)
    return _Independent(experiment, observed)
