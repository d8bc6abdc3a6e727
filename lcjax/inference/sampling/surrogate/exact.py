"""Exact solves of proposals from Python, with the solver's kernels."""

import math

import jax
import numpy as np

from lcjax.custom_types import Position
from lcjax.cycles.interface import has_same_shapes
from lcjax.cycles.policy import FULL, REDUCED_BUDGET
from lcjax.inference.estimating import laplace
from lcjax.inference.estimating.evaluator import Evaluator
from lcjax.inference.posterior.density import Posterior
from lcjax.inference.posterior.experiment import TraceReadout
from lcjax.inference.posterior.outcomes import NO_SOLVE, Cycles, succeeded
from lcjax.inference.posterior.target import PlainTarget
from lcjax.inference.sampling.surrogate.expansion import Anchors, Frame
from lcjax.inference.sampling.surrogate.kernel import ExactSolve


def frame_of(posterior: Posterior) -> Frame:
    space, shaping = posterior.target.space, Evaluator(posterior).shaping
    readouts = [each.readout for each in posterior.target.experiments]
    lengths = [len(x.times if isinstance(x, TraceReadout) else x.names) for x in readouts]
    return Frame(shaping, laplace.sizes(space, space.initial)[shaping], tuple(lengths))


class Solver:
    """Solves for one chain. The warm-up has a reduced budget, and keeps each solve as an anchor."""

    def __init__(self, density: Posterior | PlainTarget, adapting: bool) -> None:
        self.density, self.adapting = density, adapting
        self.anchors: list[Anchors] = []

    def __call__(self, position: Position, starts: Cycles) -> ExactSolve:
        if isinstance(self.density, PlainTarget):
            return ExactSolve(
                (), np.asarray(_plain_value(self.density, position)), np.int32(NO_SOLVE)
            )
        policy = REDUCED_BUDGET if self.adapting else FULL
        cycles, code = self.density.target.solve_on_host(position, starts, policy)
        if not succeeded(code):
            # A solve that was cut short does not show that there is no cycle.
            code = NO_SOLVE if self.adapting else code
            return ExactSolve(starts, np.float64(-math.inf), np.int32(code))
        # Chains are stacked, so a cycle that outgrew its mesh leaves its start to be carried.
        pairs = zip(cycles, starts, strict=True)
        carried = tuple(new if has_same_shapes(new, old) else old for new, old in pairs)
        return ExactSolve(carried, np.float64(self.log_likelihood(position, cycles)), code)

    def log_likelihood(self, position: Position, cycles: Cycles) -> float:
        """That of the cycles at `position`. The warm-up keeps their signals and slopes."""
        assert isinstance(self.density, Posterior)
        evaluator = Evaluator(self.density, capacity=2)
        point = evaluator.read(position, cycles, slopes=self.adapting)
        if point is None or not math.isfinite(value := evaluator.log_likelihood(point)):
            return -math.inf
        if point.slopes is None:
            return value
        signals, slopes = np.hstack(point.signals), np.hstack(point.slopes)[evaluator.shaping]
        fields = position, value + evaluator.log_prior(position), signals, slopes
        self.anchors.append(Anchors(*(np.asarray(each)[None] for each in fields)))
        return value


_plain_value = jax.jit(lambda target, position: target.log_likelihood(position, ()))
