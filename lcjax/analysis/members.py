"""Solving one member of a population: quickly from a neighbour, or by every means."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lcjax.analysis.biomarkers import biomarkers, calcium_name, measure
from lcjax.control import finite
from lcjax.cycles import search
from lcjax.cycles.cycle import Cycle, View
from lcjax.cycles.derivative import timing
from lcjax.cycles.find import reached_from
from lcjax.cycles.survey import by_doubling
from lcjax.flow.section import Section
from lcjax.models.model import theta_of
from lcjax.periodic.problem import AbstractProblem
from lcjax.results import RESULTS

# A member that needs more Newton steps than this is set aside, so that its chunk need not wait.
_QUICK_STEPS = 120


class Seed(NamedTuple):
    """A solution without its factors, for a neighbour to start from."""

    values: Float[Array, " varied"]
    x: Array
    mesh: Any


class Row(NamedTuple):
    """What is kept of one member."""

    result: Any
    period: Any
    beats: Any
    y0: Any
    multiplier: Any
    biomarkers: dict[str, Any]


class Family(eqx.Module):
    """What all members share."""

    problem: AbstractProblem
    theta: Array
    scale: Array
    section: Section
    varied: tuple[int, ...] = eqx.field(static=True)
    levels: tuple[float, ...] = eqx.field(static=True)
    calcium: str | None = eqx.field(static=True)

    @staticmethod
    def of(base: Cycle, names: tuple[str, ...], levels: tuple[float, ...]) -> "Family":
        model, carried = base.model, base._carried
        varied = tuple(model.equations.parameter_names.index(name) for name in names)
        shared = theta_of(model.values), carried.point.linearisation.scale, carried.section
        return Family(carried.problem, *shared, varied, levels, calcium_name(model))

    def theta_at(self, values: Array) -> Array:
        return self.theta.at[np.array(self.varied)].set(values)


def _leading(multipliers: Any) -> Any:
    return abs(multipliers).max(initial=0.0)


def solve_quickly(family: Family, job: tuple[Array, Seed]) -> tuple[Row, Seed, Array]:
    """Continue a neighbour's solution to these values. The flag says if that settled the matter."""
    values, seed = job
    problem, theta = family.problem, family.theta_at(values)
    if problem.conserved.moves_with(family.varied):
        states = jnp.stack([problem.initial_state, problem.start(seed.x)])
        problem = dataclasses.replace(problem, conserved=problem.conserved.refitted(theta, states))
    before = problem.target(family.theta_at(seed.values))
    point = search.unlinearised(problem, seed.x, seed.mesh, before, family.scale)
    status = search.first_status(problem, family.section, True, False)
    status, point = search.advance(problem, theta, status, point, _QUICK_STEPS)

    verdict = status.verdict
    period, origin, y0 = finite(timing(problem, point.x, point.mesh, verdict.section))
    view = View(problem, point.x, point.mesh, theta, origin, status.solved, y0)
    beats, observed = point.mesh.beats, problem.equations.observed
    measures = measure(view, beats, jnp.zeros((), int), family.levels, observed, family.calcium)
    row = Row(verdict.result, period, beats, y0, _leading(verdict.multipliers), measures)
    certain = (verdict.result == RESULTS.successful) | (verdict.result == RESULTS.not_excited)
    return row, Seed(values, point.x, point.mesh), certain & (status.stage == search.DONE)


def row_of(cycle: Cycle, levels: tuple[float, ...]) -> Row:
    multiplier = _leading(np.asarray(cycle.multipliers))
    row = Row(
        cycle.result, cycle.period, cycle.beats, cycle.y0, multiplier, biomarkers(cycle, levels)
    )
    return jax.device_get(row)


def solve_fully(
    base: Cycle, parameters: dict[str, float], y0: Any, levels: tuple[float, ...]
) -> Row:
    """Simulate from a neighbour's state and solve from there, with a larger mesh if need be."""
    model = base.model.with_parameters(parameters)
    cycle = reached_from(model, y0, base, base.method, patient=False, growth=by_doubling)
    return row_of(cycle, levels)
