"""Where chains start, and the posterior's covariance there."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from lcjax.compiling.snapshot import Snapshot
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.find import solve
from lcjax.cycles.interface import has_larger_mesh
from lcjax.cycles.methods import Collocation
from lcjax.cycles.policy import FIXED_SHAPES
from lcjax.errors import InputError, LcjaxWarning, number
from lcjax.inference.estimating import laplace
from lcjax.inference.estimating.evaluator import Evaluation, Evaluator
from lcjax.inference.estimating.fitting import Fit, fit, fit_problems
from lcjax.inference.posterior.density import Posterior
from lcjax.inference.posterior.outcomes import Cycles, succeeded
from lcjax.inference.posterior.priors import Uniform
from lcjax.inference.posterior.target import PlainTarget
from lcjax.inference.posterior.unknowns import Unknown, build_space
from lcjax.inference.sampling.kernels import ChainStart
from lcjax.measures.attractors import same_attractor
from lcjax.models.model import Model
from lcjax.results import RESULTS

#: Further chains start this many sds from the first, so that R-hat has something to detect.
DISPERSION = 2.0
#: A start is drawn again, nearer, if its log-density is this much lower for each unknown.
WORST_DROP = 10.0
ATTEMPTS = 12
#: A mode on a bound moves this many sds inside, where free coordinates are moderate.
CLEARANCE = 0.3
#: First proposals change no unknown by much more than this share of its size.
WIDEST_PROPOSAL = 0.5


class Starts(NamedTuple):
    """`origin_at(position)` is None where the density is zero."""

    first: ChainStart
    covariance: np.ndarray | None
    origin_at: Callable[[np.ndarray], ChainStart | None]
    warnings: list[str]


def begin_posterior(posterior: Posterior, start: Any, progress: bool) -> Starts:
    """Begin at `start` if it is a position, and otherwise at the posterior's mode."""
    evaluator, space = Evaluator(posterior), posterior.target.space
    at_mode = start is None or isinstance(start, Fit)
    if at_mode:
        with warnings.catch_warnings():
            # What matters among these is said again once the chain has run.
            warnings.simplefilter("ignore", LcjaxWarning)
            mode = fit(posterior, starts=start or 1, use_prior=True, progress=progress)
        start = mode.position
        evaluator.remember(space.vector(start), mode.cycles)
    position = np.array(space.vector(start))
    space.require_inside(position)
    point = evaluator.at(position, slopes=True)
    if point is None:
        causes = ", ".join(evaluator.failures)
        raise InputError(f"There is no cycle at the start ({causes}). Start somewhere else.")
    precision = laplace.precision(evaluator, point)
    widest = WIDEST_PROPOSAL * laplace.sizes(space, position)

    covariance = laplace.covariance(precision, widest)
    starts = _on_largest_mesh(evaluator, point, covariance)

    def origin_at(position: np.ndarray) -> ChainStart | None:
        """Chains are stacked, so the cycles of all must have the same shapes."""
        if not space.contains(position):
            return None
        cycles, outcome = posterior.target.solve_on_host(position, starts)
        if not succeeded(outcome) or (point := evaluator.read(position, cycles)) is None:
            return None
        values = evaluator.log_prior(position), evaluator.log_likelihood(point)
        return _origin(position, *values, cycles)

    first = None
    if at_mode:
        clearance = CLEARANCE / np.sqrt(np.abs(np.diag(precision)) + widest**-2)
        first = origin_at(np.clip(position, space.lower + clearance, space.upper - clearance))
    problems = fit_problems(posterior, point) if at_mode else []
    return Starts(_require(first or origin_at(position)), covariance, origin_at, problems)


def _on_largest_mesh(evaluator: Evaluator, point: Evaluation, covariance: np.ndarray) -> Cycles:
    """The cycles at `point`, on a mesh that also serves round it. In a chain, it cannot grow."""
    cycles = point.cycles
    if not all(isinstance(cycle.method, Collocation) for cycle in cycles):
        return cycles
    moves = DISPERSION * np.linalg.cholesky(covariance).T[: evaluator.num_parameters]
    models = evaluator.target.models(point.position)
    for position in point.position + np.concatenate([moves, -moves]):
        if evaluator.space.contains(position):
            others = evaluator.cycles(position, reduced_budget=True) or cycles
            cycles = tuple(map(_on_larger_mesh, models, cycles, others))
    return cycles


def _on_larger_mesh(model: Model, cycle: Cycle, other: Cycle) -> Cycle:
    if not has_larger_mesh(other, cycle) or other.beats != cycle.beats:
        return cycle
    larger = solve(model, other, other.method, FIXED_SHAPES)
    same = larger.result == RESULTS.successful and same_attractor(cycle, larger)
    return larger if same else cycle


def plain_target(function: Callable[[Any], Any], start: Any) -> PlainTarget:
    """The target for a function of a vector, or of a dictionary of numbers, like `start`."""
    if not callable(function) or start is None:
        raise InputError("sample needs a Posterior, or a log-density function and a `start`.")
    named = isinstance(start, Mapping)
    values = start if named else {f"x{i}": x for i, x in enumerate(np.atleast_1d(start))}
    unknowns = [
        Unknown(name, float(number(x, f"The start of {name}")), 1.0, Uniform(-math.inf))
        for name, x in values.items()
    ]
    target = PlainTarget(function, build_space(unknowns, {}, {})[0], named)
    snapshot = Snapshot.of(lambda position: target.log_likelihood(position, ()), (len(unknowns),))
    return dataclasses.replace(target, digest=snapshot.digest)


def begin_plain(target: PlainTarget) -> Starts:
    def origin_at(position: np.ndarray) -> ChainStart | None:
        return _origin(
            position, 0.0, float(target.log_likelihood(jax.device_put(position), ())), ()
        )

    assert target.space is not None
    return Starts(_require(origin_at(target.space.initial)), None, origin_at, [])


def dispersed(
    beginning: Starts, covariance: np.ndarray, num_chains: int, rng: np.random.Generator
) -> list[ChainStart]:
    """The first origin, and one scattered about it for each further chain."""
    first, factor = beginning.first, np.linalg.cholesky(covariance)
    lowest = first.log_prior + first.log_likelihood - WORST_DROP * first.position.size

    def another() -> ChainStart:
        for attempt in range(ATTEMPTS):
            move = DISPERSION * 0.7**attempt * factor @ rng.standard_normal(len(factor))
            origin = beginning.origin_at(first.position + move)
            if origin is not None and origin.log_prior + origin.log_likelihood > lowest:
                return origin
        return first

    return [first, *(another() for _ in range(num_chains - 1))]


def _origin(
    position: np.ndarray, log_prior: float, value: float, cycles: Cycles
) -> ChainStart | None:
    if not math.isfinite(log_prior + value):
        return None
    return ChainStart(position, np.asarray(log_prior), np.asarray(value), cycles)


def _require(origin: ChainStart | None) -> ChainStart:
    if origin is None:
        raise InputError("The log-density is not finite at the start. Start somewhere else.")
    return origin
