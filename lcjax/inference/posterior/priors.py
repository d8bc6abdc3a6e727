"""Prior distributions of single parameters."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from lcjax.arrays import xp
from lcjax.compiling.snapshot import Snapshot
from lcjax.custom_types import Real
from lcjax.errors import InputError, number
from lcjax.inference.arrays import log_gamma

__all__ = ["InverseGamma", "LogNormal", "LogUniform", "Normal", "Uniform"]

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class AbstractPrior(eqx.Module):
    """A density on an open interval."""

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @abc.abstractmethod
    def log_density(self, x: Real) -> Real:
        """The log-density at an `x` inside the support."""


class _AbstractBounded(AbstractPrior):
    lower: np.ndarray
    upper: np.ndarray

    @property
    def support(self) -> tuple[float, float]:
        return float(self.lower), float(self.upper)


class Uniform(_AbstractBounded):
    """Flat between `lower` and `upper`. With an infinite end it is improper, and its log is 0."""

    def __init__(self, lower: float = 0.0, upper: float = math.inf) -> None:
        self.lower, self.upper = interval((lower, upper), "a uniform prior")

    def log_density(self, x: Real) -> Real:
        width = self.upper - self.lower
        return -xp.log(xp.where(xp.isfinite(width), width, 1.0))


class LogUniform(_AbstractBounded):
    """Flat in the logarithm, between `lower` and `upper`."""

    def __init__(self, lower: float, upper: float) -> None:
        for end in (lower, upper):
            number(end, "Each end of a log-uniform prior", positive=True)
        self.lower, self.upper = interval((lower, upper), "a log-uniform prior")

    def log_density(self, x: Real) -> Real:
        return -xp.log(x * xp.log(self.upper / self.lower))


class Normal(AbstractPrior):
    """The normal distribution."""

    mean: np.ndarray
    sd: np.ndarray

    def __init__(self, mean: float, sd: float) -> None:
        self.mean = number(mean, "The mean of a normal prior")
        self.sd = number(sd, "The sd of a normal prior", positive=True)

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def log_density(self, x: Real) -> Real:
        return -0.5 * ((x - self.mean) / self.sd) ** 2 - xp.log(self.sd) - LOG_ROOT_TWO_PI


class LogNormal(AbstractPrior):
    """The natural logarithm is normal, with mean log(`median`) and standard deviation `log_sd`."""

    median: np.ndarray
    log_sd: np.ndarray

    def __init__(self, median: float, log_sd: float) -> None:
        self.median = number(median, "The median of a log-normal prior", positive=True)
        self.log_sd = number(log_sd, "The log_sd of a log-normal prior", positive=True)

    def log_density(self, x: Real) -> Real:
        standard = xp.log(x / self.median) / self.log_sd
        return -0.5 * standard**2 - xp.log(x * self.log_sd) - LOG_ROOT_TWO_PI


class InverseGamma(AbstractPrior):
    """The density scale^shape x^-(shape + 1) exp(-scale / x) / Gamma(shape)."""

    shape: np.ndarray
    scale: np.ndarray

    def __init__(self, shape: float, scale: float) -> None:
        self.shape = number(shape, "The shape of an inverse gamma prior", positive=True)
        self.scale = number(scale, "The scale of an inverse gamma prior", positive=True)

    def log_density(self, x: Real) -> Real:
        constant = self.shape * xp.log(self.scale) - log_gamma(self.shape)
        return constant - (self.shape + 1) * xp.log(x) - self.scale / x


class _Function(AbstractPrior):
    """A user's own log-density."""

    function: Callable[[Any], Any] = eqx.field(static=True)
    snapshot: Snapshot | None = eqx.field(static=True)
    ends: tuple[float, float] = eqx.field(static=True)

    @property
    def support(self) -> tuple[float, float]:
        return self.ends

    def log_density(self, x: Real) -> Real:
        return (self.snapshot or self.function)(x)


def interval(ends: Any, what: str) -> tuple[np.ndarray, np.ndarray]:
    """A checked (lower, upper) pair, in which None means no limit."""
    try:
        lower, upper = ends
    except (TypeError, ValueError):
        raise InputError(f"Give the range of {what} as (lower, upper), not {ends!r}.") from None
    lower = number(-math.inf if lower is None else lower, f"The lower end of {what}", finite=False)
    upper = number(math.inf if upper is None else upper, f"The upper end of {what}", finite=False)
    if lower >= upper:
        raise InputError(f"The range of {what} is empty: make {lower} less than {upper}.")
    return lower, upper


def as_prior(prior: Any, name: str, support: tuple[float, float]) -> AbstractPrior:
    """`prior` itself, or the prior whose log-density on `support` is this function."""
    if isinstance(prior, AbstractPrior):
        return prior
    if callable(prior) and not isinstance(prior, type):
        try:
            return _Function(prior, Snapshot.of(prior, ()), support)
        except TypeError:
            # It is written in NumPy or SciPy, and so is never compiled.
            return _Function(prior, None, support)
    raise InputError(
        f"The prior of {name!r} must be a distribution, such as lcjax.priors.Uniform(0, 2), or a "
        f"function that returns a log-density, not {prior!r}."
    )
