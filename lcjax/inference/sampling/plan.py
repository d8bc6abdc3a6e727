"""The arguments of `sample`, checked and with their defaults."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lcjax.custom_types import Key
from lcjax.data.stored.checkpoint import digest
from lcjax.errors import InputError, chosen, count, number, require_float64
from lcjax.inference.arrays import key_data
from lcjax.inference.estimating.fitting import Fit
from lcjax.inference.posterior.density import Posterior
from lcjax.inference.posterior.outcomes import by_newton
from lcjax.inference.posterior.target import PlainTarget, Target
from lcjax.inference.posterior.unknowns import Space
from lcjax.inference.sampling import metropolis, starts
from lcjax.inference.sampling.hamiltonian import Hamiltonian
from lcjax.inference.sampling.kernels import (
    AbstractCompiledSampler,
    AbstractSampler,
)
from lcjax.inference.sampling.surrogate.rounds import DELAYED_ACCEPTANCE

#: The paper discards the first quarter of its chain.
WARMUP_SHARE = 0.25
#: Delayed acceptance runs as many chains as Vehtari et al. 2021 ask for.
SEVERAL_CHAINS = 4
#: With an `ess`, the default budget is this many draws for each effective one.
DRAWS_ALLOWED = 25
SAMPLERS = {
    each.name: each
    for each in (
        metropolis.METROPOLIS,
        Hamiltonian("nuts", 2_000),
        Hamiltonian("mala", 10_000),
        DELAYED_ACCEPTANCE,
    )
}


@dataclasses.dataclass(frozen=True)
class Plan:
    """The checked arguments of one call."""

    density: Posterior | PlainTarget
    sampler: AbstractSampler
    key: np.ndarray
    num_iterations: int
    num_chains: int
    warmup: int | None  # None to let the run choose
    start: Any
    covariance: np.ndarray | str
    ess: float | None

    @property
    def target(self) -> Target:
        return self.density.target if isinstance(self.density, Posterior) else self.density

    @property
    def space(self) -> Space:
        assert self.target.space is not None
        return self.target.space

    @property
    def at_mode(self) -> bool:
        return self.start is None or isinstance(self.start, Fit)

    @property
    def fixed_warmup(self) -> int:
        """That of a sampler which does not end its own."""
        return int(WARMUP_SHARE * self.num_iterations) if self.warmup is None else self.warmup

    def settings(self) -> dict[str, Any]:
        """What a run must share with the checkpoint that it resumes."""
        matrix, at_mode = self.covariance, self.at_mode
        # Delayed acceptance can carry on with a larger budget, or to a larger `ess`.
        planned = isinstance(self.sampler, AbstractCompiledSampler)
        return {
            "the sampler": self.sampler.name,
            "the number of iterations": self.num_iterations if planned else None,
            "the number of chains": self.num_chains,
            "the warm-up": self.fixed_warmup if planned else self.warmup,
            "random key": self.key.tolist(),
            "start": [] if at_mode else np.asarray(self.space.vector(self.start)).tolist(),
            "covariance": matrix if isinstance(matrix, str) else digest(matrix),
        }


def checked_plan(
    posterior: Posterior | Callable[[Any], Any],
    key: Key,
    num_iterations: int | None,
    ess: float | None,
    num_chains: int | None,
    sampler: str | None,
    warmup: int | None,
    start: Any,
) -> Plan:
    require_float64()
    density = (
        posterior if isinstance(posterior, Posterior) else starts.plain_target(posterior, start)
    )
    kind = _suitable_sampler(sampler, density, ess)
    usual = SEVERAL_CHAINS if kind is DELAYED_ACCEPTANCE else 1
    chains = usual if num_chains is None else count(num_chains, "num_chains")
    total = kind.iterations
    if ess is not None:
        ess = float(number(ess, "ess", positive=True))
        total = max(total, math.ceil(DRAWS_ALLOWED * ess / chains))
    total = total if num_iterations is None else count(num_iterations, "num_iterations")
    warmup = None if warmup is None else count(warmup, "warmup", least=0)
    if warmup is not None and warmup >= total:
        raise InputError(
            f"A warm-up of {warmup} leaves no draws. Run more than {warmup} iterations."
        )
    return Plan(density, kind, key_data(key), total, chains, warmup, start, "laplace", ess)


def sampler_for(name: str | None, ess: float | None) -> AbstractSampler:
    default = metropolis.METROPOLIS if ess is None else DELAYED_ACCEPTANCE
    sampler = default if name is None else chosen("sampler", name, SAMPLERS)
    if ess is not None and sampler is not DELAYED_ACCEPTANCE:
        raise InputError(
            f"Only delayed_acceptance runs to an effective sample size. Leave out the sampler, or "
            f"give {sampler.name} a number of iterations instead."
        )
    return sampler


def _require_derivatives(sampler: AbstractSampler, density: PlainTarget) -> None:
    assert density.space is not None
    value = functools.partial(density.log_likelihood, cycles=())
    # An error in the function itself is raised as it is.
    jax.eval_shape(value, density.space.initial)
    try:
        jax.eval_shape(jax.grad(value), density.space.initial)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"{sampler.name} needs the log-density's gradient, which JAX cannot take ({error}). "
            "Use the adaptive_metropolis sampler, with a number of iterations."
        ) from None


def _suitable_sampler(
    name: str | None, density: Posterior | PlainTarget, ess: float | None
) -> AbstractSampler:
    sampler = sampler_for(name, ess)
    if isinstance(density, PlainTarget) and sampler is not metropolis.METROPOLIS:
        _require_derivatives(sampler, density)
    method = density.target.method if isinstance(density, Posterior) else None
    if isinstance(sampler, Hamiltonian) and not by_newton(method):
        raise InputError(
            f"{sampler.name} needs gradients, which {type(method).__name__} does not give. Use "
            "Collocation or Shooting, or the adaptive_metropolis sampler."
        )
    return sampler
