"""What a sampler needs from a density: a prior, cycles to carry, and a likelihood given them."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from lcjax.inference import solving
from lcjax.inference.experiment import Experiment
from lcjax.inference.solving import Cycles
from lcjax.inference.space import Space
from lcjax.models.model import Model


class CycleTarget(eqx.Module):
    """The numbers of a `Posterior`, and none of its text, so other data reuse compiled code."""

    space: Space
    experiments: tuple[Experiment, ...]
    method: Any

    def models(self, position: Any) -> list[Model]:
        return [each.conditions.model_at(position) for each in self.experiments]

    def log_prior(self, position: Any) -> Any:
        return self.space.log_prior(position)

    def draft(self, position: Any, starts: Cycles) -> tuple[Cycles, Any]:
        return solving.draft(self.models(position), starts)

    def solve(self, position: Any, starts: Cycles, *, share: bool = True) -> tuple[Cycles, Any]:
        """Verified cycles, and their index into `OUTCOMES`."""
        cycles = solving.solve(self.models(position), starts, self.method, share=share)
        return cycles, solving.outcome(cycles)

    def log_likelihood(self, position: Any, cycles: Cycles) -> Any:
        total = sum(
            each.log_likelihood(position, each.misfit.residuals(each.readout(position, cycle)))
            for each, cycle in zip(self.experiments, cycles, strict=True)
        )
        return jnp.where(jnp.isfinite(total), total, -math.inf)


class HastyTarget(CycleTarget):
    """It defers any solve that needs a fallback, so that those are not compiled a second time."""

    def solve(self, position: Any, starts: Cycles, *, share: bool = True) -> tuple[Cycles, Any]:
        return solving.confirm(self.models(position), starts)


class AnsweredTarget(eqx.Module):
    """A target whose next solve has been done already."""

    target: CycleTarget
    answer: tuple[Cycles, Any]

    @property
    def space(self) -> Space:
        return self.target.space

    def log_prior(self, position: Any) -> Any:
        return self.target.log_prior(position)

    def solve(self, position: Any, starts: Cycles) -> tuple[Cycles, Any]:
        return self.answer

    def log_likelihood(self, position: Any, cycles: Cycles) -> Any:
        return self.target.log_likelihood(position, cycles)


class PlainTarget(eqx.Module):
    """A log-density function of a flat position. It has no cycles to carry."""

    function: Callable[[Any], Any] = eqx.field(static=True)
    space: Space | None = None
    #: Whether the function takes a dictionary with the names of `space`, instead of a vector.
    named: bool = eqx.field(static=True, default=False)

    def log_prior(self, position: Any) -> Any:
        return jnp.where(jnp.isfinite(position).all(), 0.0, -math.inf)

    def solve(self, position: Any, starts: Cycles) -> tuple[Cycles, Any]:
        return (), np.int32(solving.NO_SOLVE)

    def log_likelihood(self, position: Any, cycles: Cycles) -> Any:
        if self.named and self.space is not None:
            position = dict(zip(self.space.names, position, strict=True))
        value = jnp.asarray(self.function(position), dtype=float)
        return jnp.where(jnp.isfinite(value), value, -math.inf)


Target = CycleTarget | AnsweredTarget | PlainTarget
