"""What a sampler needs from a density: a prior, cycles to carry, and a likelihood given them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from lcjax.custom_types import Position, Real
from lcjax.cycles.find import find_cycle, solve
from lcjax.cycles.methods import Method
from lcjax.cycles.policy import FIXED_SHAPES, NEWTON_ONLY, Policy
from lcjax.cycles.quick import quick_cycle
from lcjax.inference.posterior.experiment import Experiment
from lcjax.inference.posterior.outcomes import (
    DEFERRED,
    NO_SOLVE,
    Cycles,
    Solved,
    map_alike,
    outcome,
    succeeded,
)
from lcjax.inference.posterior.unknowns import Space
from lcjax.models.model import Model


class CycleTarget(eqx.Module):
    """The numbers of a `Posterior`, and none of its text, so other data reuse compiled code."""

    space: Space
    experiments: tuple[Experiment, ...]
    method: Method | None

    def models(self, position: Position) -> list[Model]:
        return [each.conditions.model_at(position) for each in self.experiments]

    def log_prior(self, position: Position) -> Real:
        return self.space.log_prior(position)

    def solve_quickly(self, position: Position, starts: Cycles) -> tuple[Cycles, Any]:
        """Unchecked cycles, and whether all of them converged."""
        cycles, converged = zip(*map_alike(quick_cycle, self.models(position), starts), strict=True)
        return cycles, jnp.stack(converged).all()

    def check(self, position: Position, quick: Cycles) -> Solved:
        """Checked cycles from quick ones. The outcome is `DEFERRED` if any needs a fallback."""
        one = functools.partial(solve, method=None, policy=NEWTON_ONLY)
        cycles = map_alike(one, self.models(position), quick)
        code = outcome(cycles)
        return cycles, jnp.where(succeeded(code), code, np.int32(DEFERRED))

    def solve(self, position: Position, starts: Cycles, *, share: bool = True) -> Solved:
        """Checked cycles, failed or not. With `share`, those of one shape share compiled code."""
        one = functools.partial(find_cycle, method=self.method, throw=False)
        cycles = tuple((map_alike if share else map)(one, self.models(position), starts))
        return cycles, outcome(cycles)

    def solve_on_host(
        self, position: Position, starts: Cycles, policy: Policy = FIXED_SHAPES
    ) -> Solved:
        """`solve` from Python. After the first failure, the other starts are given back."""
        cycles: Cycles = ()
        for model, start in zip(self.models(position), starts, strict=True):
            cycles += (solve(model, start, self.method, policy),)
            if not succeeded(code := outcome(cycles)):
                break
        return cycles + starts[len(cycles) :], code

    def log_likelihood(self, position: Position, cycles: Cycles) -> Real:
        total = sum(
            each.log_likelihood(position, each.misfit.residuals(each.readout(position, cycle)))
            for each, cycle in zip(self.experiments, cycles, strict=True)
        )
        return jnp.where(jnp.isfinite(total), total, -math.inf)


class PlainTarget(eqx.Module):
    """A log-density function of a flat position. It has no cycles to carry."""

    function: Callable[[Any], Any] = eqx.field(static=True)
    space: Space | None = None
    #: Whether the function takes a dictionary with the names of `space`, instead of a vector.
    named: bool = eqx.field(static=True, default=False)
    #: Of what the function computes, so that compiled code is not kept after a global has changed.
    digest: str = eqx.field(static=True, default="")

    def log_prior(self, position: Position) -> Real:
        return jnp.where(jnp.isfinite(position).all(), 0.0, -math.inf)

    def solve(self, position: Position, starts: Cycles, *, share: bool = True) -> Solved:
        return (), np.int32(NO_SOLVE)

    def log_likelihood(self, position: Position, cycles: Cycles) -> Real:
        if self.named and self.space is not None:
            position = dict(zip(self.space.names, position, strict=True))
        value = jnp.asarray(self.function(position), dtype=float)
        return jnp.where(jnp.isfinite(value), value, -math.inf)


Target = CycleTarget | PlainTarget
