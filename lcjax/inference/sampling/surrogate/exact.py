"""Exact solves of proposals from Python, with the solver's kernels."""

import math

import jax
import numpy as np

from lcjax.custom_types import Position
from lcjax.cycles.find import solve
from lcjax.cycles.interface import as_start, has_same_shapes, solution_of, without_factors
from lcjax.cycles.policy import FULL, NEAR_FOR_MULTIPLIERS, REDUCED_BUDGET
from lcjax.inference.estimating import laplace
from lcjax.inference.estimating.evaluator import Evaluator
from lcjax.inference.posterior.density import Posterior
from lcjax.inference.posterior.experiment import TraceReadout
from lcjax.inference.posterior.outcomes import NO_SOLVE, Cycles, outcome, succeeded
from lcjax.inference.posterior.target import PlainTarget
from lcjax.inference.sampling.surrogate.expansion import Anchors, Frame
from lcjax.inference.sampling.surrogate.guide import Guide, Orbits
from lcjax.inference.sampling.surrogate.kernel import ExactSolve


def frame_of(posterior: Posterior) -> Frame:
    space, shaping = posterior.target.space, Evaluator(posterior).shaping
    readouts = [each.readout for each in posterior.target.experiments]
    lengths = [len(x.times if isinstance(x, TraceReadout) else x.names) for x in readouts]
    projections = tuple(each.misfit.projection for each in posterior.target.experiments)
    lengths = [own if x is None else len(x) for own, x in zip(lengths, projections, strict=True)]
    size = sum(solution_of(cycle).x.size for cycle in posterior.cycles)
    return Frame(
        shaping, laplace.sizes(space, space.initial)[shaping], tuple(lengths), size, projections
    )


class Solver:
    """Solves for one chain, from the `guide` if it can and otherwise from the chain's own cycles.

    The warm-up has a reduced budget. `anchors` and `orbits` gather what a round can learn from.
    """

    def __init__(
        self, density: Posterior | PlainTarget, guide: Guide | None, adapting: bool
    ) -> None:
        self.density, self.guide, self.adapting = density, guide, adapting
        self.anchors: list[Anchors] = []
        self.orbits: list[Orbits | None] = []  # None for a solve that the guide did not predict
        self._last: tuple[Position, Cycles, list[bool]] | None = None

    def _cycles(self, position: Position, starts: Cycles) -> tuple[Cycles, list[bool]]:
        """The cycles up to the first failure, and which of them were predicted."""
        assert isinstance(self.density, Posterior)
        target, policy = self.density.target, REDUCED_BUDGET if self.adapting else FULL
        policy, predicted = policy._replace(near=NEAR_FOR_MULTIPLIERS), []
        cycles: Cycles = ()
        for index, (model, start) in enumerate(zip(target.models(position), starts, strict=True)):
            near = self.guide and self.guide.solve(index, model, position, policy)
            cycles += (near or solve(model, as_start(start), target.method, policy),)
            predicted.append(near is not None)
            if not succeeded(outcome(cycles)):
                break
        return cycles, predicted

    def __call__(self, position: Position, starts: Cycles) -> ExactSolve:
        self._last = None
        if isinstance(self.density, PlainTarget):
            return ExactSolve(
                (), np.asarray(_plain_value(self.density, position)), np.int32(NO_SOLVE)
            )
        cycles, predicted = self._cycles(position, starts)
        if not succeeded(code := outcome(cycles)):
            # A solve that was cut short does not show that there is no cycle.
            code = NO_SOLVE if self.adapting else code
            return ExactSolve(starts, np.float64(-math.inf), np.int32(code))
        self._last = position, cycles, predicted
        # Chains are stacked, so a cycle that outgrew its mesh leaves its start to be carried.
        pairs = zip(map(without_factors, cycles), starts, strict=True)
        carried = tuple(new if has_same_shapes(new, old) else old for new, old in pairs)
        evaluator = Evaluator(self.density, capacity=2)
        point = evaluator.read(position, cycles)
        value = -math.inf if point is None else evaluator.log_likelihood(point)
        return ExactSolve(carried, np.float64(value if math.isfinite(value) else -math.inf), code)

    def keep_orbits(self) -> None:
        """Keep the orbits of the last solve for the guide."""
        if self._last is not None and self.guide is not None:
            position, cycles, predicted = self._last
            if not all(predicted):
                self.orbits.append(None)
            elif (orbits := self.guide.orbits(position, cycles)) is not None:
                self.orbits.append(orbits)

    def keep_anchor(self) -> None:
        """Keep the signals and slopes of the last solve for the expansion."""
        if self._last is None:
            return
        assert isinstance(self.density, Posterior)
        evaluator, (position, cycles, _) = Evaluator(self.density, capacity=2), self._last
        point = evaluator.read(position, cycles, slopes=True)
        if point is None or not math.isfinite(value := evaluator.log_likelihood(point)):
            return
        assert point.slopes is not None
        signals, slopes = np.hstack(point.signals), np.hstack(point.slopes)[evaluator.shaping]
        fields = position, value + evaluator.log_prior(position), signals, slopes
        self.anchors.append(Anchors(*(np.asarray(each)[None] for each in fields)))


_plain_value = jax.jit(lambda target, position: target.log_likelihood(position, ()))
