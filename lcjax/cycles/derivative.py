"""Derivatives of a cycle, by the implicit function theorem at the solution."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from lcjax.arrays import xp
from lcjax.control import finite, select
from lcjax.custom_types import AnyArray, AnyMesh
from lcjax.cycles.cycle import Carried, Cycle, View
from lcjax.cycles.jumps import watched
from lcjax.cycles.methods import fixed_beats
from lcjax.errors import InputError
from lcjax.flow.section import Section
from lcjax.models.angles import TURN, turns_in, within_a_turn
from lcjax.models.model import Model
from lcjax.periodic.problem import AbstractProblem, Point
from lcjax.periodic.sections import crossing_time


@eqx.filter_custom_jvp
def _solution(inputs: tuple[tuple[Array, ...], Array], carried: Carried) -> Array:
    """The unknowns, as a function of the parameters and the initial state that they solve."""
    return carried.point.x


@_solution.def_jvp
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (values, initial_state), carried = primals
    problem, point = carried.problem, carried.point
    x = _solution(*primals)
    inputs, directions = [*values, initial_state], [*tangents[0][0], tangents[0][1]]
    moved = [index for index, direction in enumerate(directions) if direction is not None]
    if not moved:
        return x, jnp.zeros_like(x)

    def residual(x: Array, *changed: Array) -> Array:
        current = list(inputs)
        for index, value in zip(moved, changed, strict=True):
            # The guard drops whatever a failed solve sends back, NaN included.
            current[index] = jnp.where(carried.solved, value, jax.lax.stop_gradient(value))
        *theta, initial = current
        here = problem
        if moved != [len(values)]:
            here = problem.refitted(tuple(theta), problem.start(point.x), tuple(moved))
        here = dataclasses.replace(here, initial_state=initial)
        return here.differentiable_residual(point._replace(x=x, homotopy=here.target(tuple(theta))))

    changed = [inputs[index] for index in moved]
    _, slope = jax.jvp(lambda *c: residual(x, *c), changed, [directions[i] for i in moved])

    tangent = solved_with_factors(problem, point, lambda x: residual(x, *changed), x, -slope)
    return x, jnp.where(carried.solved, tangent, 0.0)


def solved_with_factors(
    problem: AbstractProblem,
    point: Point,
    residual: Callable[[Array], Array],
    x: Array,
    right: Array,
    transposed: bool = False,
) -> Array:
    """A differentiable solve with the Jacobian of `residual` at `x`, whose factors `point` has."""
    point = jax.lax.stop_gradient(point)

    def inverse(_: Any, right: Array) -> Array:
        return problem.solve(point, right)

    def transposed_inverse(_: Any, right: Array) -> Array:
        return jax.vjp(functools.partial(inverse, None), point.x)[1](right)[0]

    # The factors do the solving. The product is only used for higher derivatives.
    def product(direction: Array) -> Array:
        if transposed:
            return jax.vjp(residual, x)[1](direction)[0]
        return jax.jvp(residual, (x,), (direction,))[1]

    solves = (transposed_inverse, inverse) if transposed else (inverse, transposed_inverse)
    return jax.lax.custom_linear_solve(product, right, *solves)


def timing(
    problem: AbstractProblem, x: AnyArray, mesh: AnyMesh, section: Section
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The period, time zero on the clock of the mesh, and the state then."""
    period = problem.period(x, mesh)
    if not problem.has_phase or problem.fixed_section(mesh) is not None:
        return period, xp.zeros(()), problem.start(x)
    equations = problem.equations
    origin = crossing_time(equations, problem.knots, section, problem.profile(x, mesh, ()))
    y0 = problem.evaluate(x, mesh, (), origin[None])[0]
    if equations.angles:
        on_level = y0 - TURN * turns_in(equations.angles, y0 - section.level)
        own = xp.arange(len(y0)) == section.state
        y0 = xp.where(own, on_level, within_a_turn(equations.angles, y0))
    return period, origin, y0


@functools.partial(jax.jit, static_argnames="checked")
def _outputs(
    inputs: tuple[Any, Array], carried: Carried, period: Array, y0: Array, checked: bool
) -> tuple[AnyArray, ...]:
    carried, period, y0 = jax.lax.stop_gradient((carried, period, y0))
    x = _solution(inputs, carried)
    if checked:
        problem, point = carried.problem, carried.point
        view = View(
            problem, point.x, point.mesh, point.homotopy.theta, carried.origin, carried.solved, y0
        )
        x = watched(view, point.linearisation.scale, x)
    found = timing(carried.problem, x, carried.point.mesh, carried.section)
    return x, *finite(select(carried.solved, found, (period, carried.origin, y0)))


@jax.custom_jvp
def _constant(model: Model) -> Model:
    return model


@_constant.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError("The state after a number of beats has no derivatives. Leave out `beats`.")


def attach(cycle: Cycle, model: Model, checked: bool = False) -> Cycle:
    """`cycle` as a differentiable function of `model`, which must have the cycle's own values.

    Nothing is solved again. `period` and `y0` are read from the solution, if there is one. If
    `checked`, a derivative warns at run time of a jump that it misses.
    """
    carried = cycle._carried
    if fixed_beats(cycle.method):
        return dataclasses.replace(cycle, model=_constant(model))
    x, period, origin, y0 = _outputs(
        (model.values, model.initial_vector), carried, cycle.period, cycle.y0_vector, checked
    )
    carried = carried._replace(point=carried.point._replace(x=x), origin=origin)
    return dataclasses.replace(cycle, model=model, period=period, y0_vector=y0, _carried=carried)
