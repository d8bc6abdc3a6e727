"""One return of the Poincaré map: a beat of a paced model, or a run to the section."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, PyTree

from lcjax.control import single_kernel
from lcjax.custom_types import AnyArray, Real
from lcjax.flow.integrator import Integrator, Piece
from lcjax.flow.records import LEG_STEPS, SHORT_LEG_STEPS, Extent, Return, Trajectory
from lcjax.flow.rosenbrock import Term
from lcjax.flow.section import Section, Start
from lcjax.flow.solvers import controller_of, simulator_of
from lcjax.models.equations import Theta

# With more states, XLA may hand the norm of a step to a library, which no single kernel can call.
_TAPE_KERNEL_STATES = 1000


class _Watching(diffrax.AbstractAdaptiveSolver):
    """A solver that also keeps an `Extent`, which is far cheaper than saving each step."""

    solver: diffrax.AbstractSolver
    integrator: Integrator = eqx.field(static=True)
    extent: Extent

    @property
    def term_structure(self) -> Any:  # type: ignore[override]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    def order(self, terms: Term) -> Any:
        return self.solver.order(terms)

    def error_order(self, terms: Term) -> Any:
        return self.solver.error_order(terms)

    def func(self, terms: Term, t0: Real, y0: Array, args: Piece) -> Array:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Term, t0: Real, t1: Real, y0: Array, args: Piece) -> tuple[Any, Extent]:
        return self.solver.init(terms, t0, t1, y0, args), self.extent

    def step(
        self,
        terms: Term,
        t0: Real,
        t1: Real,
        y0: Array,
        args: Piece,
        solver_state: PyTree,
        made_jump: AnyArray,
    ) -> tuple[Any, ...]:
        inner, (low, high, area, _) = solver_state
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, args, inner, made_jump
        )
        equations = self.integrator.equations
        if equations.paced:
            middle = self.integrator.clock((t0 + t1) / 2, args)
            area += (t1 - t0) * equations.read(
                equations.observed, middle, (y0 + y1) / 2, args.theta
            )
        extent = Extent(jnp.minimum(low, y1), jnp.maximum(high, y1), area, t1 - t0)
        return y1, error, dense, (inner, extent), result


def _crossing(section: Section) -> diffrax.Event:
    def height(t: Real, y: Array, args: Piece, **_: Any) -> Array:
        above = section.sign * (y[section.state] - section.level)
        # Diffrax fires at once from a start exactly on the section.
        return jnp.where((t == 0) & (above == 0), 1.0, above)

    bisection: Any = optx.Bisection(rtol=1e-15, atol=1e-12, flip=False)  # type: ignore[call-arg]
    return diffrax.Event(height, bisection, direction=True)


def _appended(trajectory: Trajectory, times: Array, states: Array, count: Array) -> Trajectory:
    return Trajectory(
        jax.lax.dynamic_update_slice_in_dim(trajectory.times, times, trajectory.count, 0),
        jax.lax.dynamic_update_slice_in_dim(trajectory.states, states, trajectory.count, 0),
        trajectory.count + count,
    )


def next_return(
    integrator: Integrator,
    theta: Theta,
    start: Start,
    budget: tuple[Array, Real],
    trajectory: Trajectory | None,
) -> Return:
    """Integrate one return, or until the `budget` of steps or of time is spent."""
    y0, first_step, rtol, section, _ = start
    max_steps, max_time = budget
    paced = integrator.equations.paced
    edges = integrator.equations.edges(theta) if paced else jnp.array([0.0, max_time])
    leg_steps = SHORT_LEG_STEPS if integrator.equations.many_pieces else LEG_STEPS
    clock_start = 0.0 if trajectory is None else trajectory.times[trajectory.count - 1]

    def solve(y: Array, piece: Piece, extent: Extent, section: Section, rtol: Array) -> Any:
        ends = diffrax.SubSaveAt(t1=True)
        saved = [ends] if trajectory is None else [ends, diffrax.SubSaveAt(steps=True, t1=True)]
        # The last step before an edge may have been cut to almost nothing.
        first_step = jnp.maximum(extent.step, 1e-9 * piece.end) if paced else extent.step
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(integrator.rate),
            _Watching(simulator_of(integrator), integrator, extent),
            t0=0.0,
            t1=jnp.maximum(piece.end - piece.offset, 0.0),
            dt0=None,
            y0=y,
            args=piece,
            stepsize_controller=controller_of(integrator, rtol, first_step),
            adjoint=diffrax.ForwardMode(),
            throw=False,
            saveat=diffrax.SaveAt(subs=saved, solver_state=True),
            event=None if paced else _crossing(section),
            max_steps=min(leg_steps, integrator.max_steps),
        )
        crossed = jnp.zeros((), bool) if paced else solution.event_mask
        extent = solution.solver_state[1]
        return solution.ys, solution.ts, extent, solution.stats, solution.result, crossed

    def leg(run: Return) -> Return:
        end = edges[run.piece + 1]
        piece = Piece(theta, run.duration, edges[run.piece], end)
        arguments = run.y, piece, run.extent, section, rtol
        if integrator.symbolic and len(y0) <= _TAPE_KERNEL_STATES:
            output = single_kernel(solve, *arguments)
        else:
            output = (
                integrator.fused(solve, *arguments) if trajectory is None else solve(*arguments)
            )
        ys, ts, extent, stats, result, crossed = output
        y = jnp.where(crossed, ys[0][0].at[section.state].set(section.level), ys[0][0])
        at_edge = ~crossed & (result == diffrax.RESULTS.successful)
        going = crossed | at_edge | (result == diffrax.RESULTS.max_steps_reached)
        recorded = run.trajectory
        if recorded is not None:
            times = clock_start + run.duration + ts[1]
            recorded = _appended(recorded, times, ys[1], jnp.isfinite(ts[1]).sum())
        return Return(
            y=y,
            duration=jnp.where(at_edge, end, run.duration + ts[0][0]),
            extent=extent,
            steps=run.steps + stats["num_steps"],
            piece=run.piece + at_edge,
            complete=(run.piece + at_edge == len(edges) - 1) if paced else crossed,
            broken=~going | ~jnp.isfinite(y).all(),
            trajectory=recorded,
        )

    def unfinished(run: Return) -> Array:
        return ~run.complete & ~run.broken & (run.steps < max_steps) & (run.piece < len(edges) - 1)

    zero, none, no = jnp.zeros(()), jnp.zeros((), int), jnp.zeros((), bool)
    run = Return(y0, zero, Extent(y0, y0, zero, first_step), none, none, no, no, trajectory)
    return jax.lax.while_loop(unfinished, leg, run)
