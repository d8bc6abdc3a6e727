"""What one transposed solve with a cycle's factors gives: a gradient, or the phase response."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lcjax.arrays import to_jax
from lcjax.compiling.kernel import kernel
from lcjax.custom_types import AnyArray
from lcjax.cycles.cycle import Carried, Cycle, View
from lcjax.cycles.derivative import solved_with_factors
from lcjax.models.equations import Theta
from lcjax.models.model import theta_of
from lcjax.periodic.collocation import dual
from lcjax.periodic.collocation.equations import CollocationProblem
from lcjax.periodic.conserved.review import unbalancing
from lcjax.periodic.problem import AbstractProblem

#: Some numbers, from a cycle and its count of beats.
Measure = Callable[[View, AnyArray], AnyArray]


def _following(carried: Carried, theta: Theta, moved: tuple[int, ...]) -> AbstractProblem:
    """The problem, with conserved quantities that follow the parameters with these numbers."""
    problem = carried.problem
    y0 = jax.lax.stop_gradient(problem.start(carried.point.x))
    return problem.refitted(theta, y0, moved) if moved else problem


@kernel("measure")
def _gradients(
    carried: Carried, theta: Array, y0: Array, beats: Array, measure: Measure
) -> tuple[AnyArray, AnyArray]:
    problem, point = carried[:2]
    x, mesh, *_ = point

    def measured(x: Array, theta: Array) -> Array:
        return measure(View(problem, x, mesh, theta, carried.origin, carried.solved, y0), beats)

    def residual(theta: Array) -> Array:
        here = _following(carried, theta, tuple(range(len(problem.equations.parameter_names))))
        return here.differentiable_residual(point._replace(homotopy=here.target(theta)))

    values, from_measures = jax.vjp(measured, x, theta)
    from_residual = jax.vjp(residual, theta)[1]
    transposed_solve = jax.vjp(lambda right: problem.solve(point, right), x)[1]

    def gradient(seed: Array) -> Array:
        by_x, direct = from_measures(seed)
        return direct - from_residual(*transposed_solve(by_x))[0]

    return values, jax.lax.map(gradient, jnp.eye(len(values)))


def gradients(
    cycle: Cycle, measure: Measure
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k theta"]]:
    """What `measure` gives, and its derivatives by every entry of the model's `values`."""
    theta = theta_of(cycle.model.values)
    carried = cycle._carried._replace(problem=cycle._carried.problem.following(cycle.model))
    values, slopes = _gradients(carried, theta, cycle.y0_vector, cycle.beats, measure)
    states = np.stack([cycle.model.initial_vector, cycle.y0_vector])
    no_cycle = np.isin(np.arange(len(theta)), unbalancing(carried.problem.conserved, theta, states))
    return values, np.where(no_cycle, np.nan, slopes)


@kernel("moved", hot=False)
@functools.partial(jax.jit, static_argnames="moved")
def _phase_response(
    carried: Carried, theta: Theta, times: Array, moved: tuple[int, ...]
) -> tuple[Array, Array]:
    problem, (x, mesh, *_) = _following(carried, theta, moved), carried.point
    assert isinstance(problem, CollocationProblem)
    point = carried.point._replace(homotopy=problem.target(theta))
    by_period = jax.grad(problem.period)(x, mesh)
    # Forcing the field changes the residual, and this weighs that into a change of period.
    adjoint = solved_with_factors(
        problem,
        carried.point,
        lambda x: problem.residual(point._replace(x=x)),
        x,
        by_period,
        transposed=True,
    )
    response, error = dual.response_at(problem, x, mesh, theta, adjoint, times + carried.origin)
    return jnp.where(carried.solved, response, 0.0), error


def phase_response_at(cycle: Cycle, times: Float[Array, " k"]) -> tuple[Array, Array]:
    """The phase response of a cycle from collocation, and a bound on its relative error."""
    values = cycle.model.values
    moved = tuple(i for i, value in enumerate(values) if isinstance(value, jax.core.Tracer))
    return to_jax(_phase_response(cycle._carried, cycle._view.theta, times, moved))
