"""One lap of a simulation: a beat of a paced model, or a run to the next section crossing."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from lcjax.flow.integrator import Integrator, Piece
from lcjax.flow.section import Section
from lcjax.models.equations import Theta

#: Steps in one Diffrax solve. A longer lap takes several, so that buffers stay small.
LEG_STEPS = 4096


class Extent(NamedTuple):
    """What the accepted steps of a lap add up to."""

    low: Float[Array, " n"]
    high: Float[Array, " n"]
    area: Float[Array, ""]  # the integral of the observed variable, for a paced model
    step: Float[Array, ""]  # the last step size


class Trajectory(NamedTuple):
    """Solver steps. Only the first `count` rows count; more than fit means they overflowed."""

    times: Float[Array, " k"]
    states: Float[Array, "k n"]
    count: Int[Array, ""]  # type: ignore[assignment]

    def restarted(self, y: Array) -> "Trajectory":
        return Trajectory(self.times.at[0].set(0.0), self.states.at[0].set(y), jnp.ones((), int))


class Lap(NamedTuple):
    y: Float[Array, " n"]
    duration: Float[Array, ""]
    extent: Extent
    steps: Int[Array, ""]
    piece: Int[Array, ""]  # how many pieces of the forcing are done
    complete: Bool[Array, ""]
    broken: Bool[Array, ""]
    trajectory: Trajectory | None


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

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> tuple[Any, Extent]:
        return self.solver.init(terms, t0, t1, y0, args), self.extent

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any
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
    def height(t: Any, y: Array, args: Any, **_: Any) -> Array:
        above = y[section.state] - section.level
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


def run_lap(
    integrator: Integrator,
    theta: Theta,
    y0: Array,
    first_step: Array,
    section: Section,
    budget: tuple[Array, Array],
    trajectory: Trajectory | None,
) -> Lap:
    """Integrate one lap, or until the `budget` of steps or of time is spent."""
    max_steps, max_time = budget
    paced = integrator.equations.paced
    edges = integrator.equations.edges(theta) if paced else jnp.array([0.0, max_time])
    clock_start = 0.0 if trajectory is None else trajectory.times[trajectory.count - 1]

    def solve(y: Array, piece: Piece, extent: Extent, section: Section) -> tuple[Any, ...]:
        ends = diffrax.SubSaveAt(t1=True)
        saved = [ends] if trajectory is None else [ends, diffrax.SubSaveAt(steps=True, t1=True)]
        # The last step before an edge may have been cut to almost nothing.
        first_step = jnp.maximum(extent.step, 1e-9 * piece.end) if paced else extent.step
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(integrator.rate),
            _Watching(integrator.solver, integrator, extent),
            t0=0.0,
            t1=jnp.maximum(piece.end - piece.offset, 0.0),
            dt0=None,
            y0=y,
            args=piece,
            stepsize_controller=integrator.controller(first_step),
            adjoint=diffrax.ForwardMode(),
            throw=False,
            saveat=diffrax.SaveAt(subs=saved, solver_state=True),
            event=None if paced else _crossing(section),
            max_steps=min(LEG_STEPS, integrator.max_steps),
        )
        crossed = jnp.zeros((), bool) if paced else solution.event_mask
        extent = solution.solver_state[1]
        return solution.ys, solution.ts, extent, solution.stats, solution.result, crossed

    def leg(lap: Lap) -> Lap:
        start, end = edges[lap.piece], edges[lap.piece + 1]
        piece = Piece(theta, lap.duration, start, end)
        if trajectory is None:
            output = integrator.fused(solve, lap.y, piece, lap.extent, section)
        else:
            output = solve(lap.y, piece, lap.extent, section)
        ys, ts, extent, stats, result, crossed = output
        y = jnp.where(crossed, ys[0][0].at[section.state].set(section.level), ys[0][0])
        at_edge = ~crossed & (result == diffrax.RESULTS.successful)
        going = crossed | at_edge | (result == diffrax.RESULTS.max_steps_reached)
        recorded = lap.trajectory
        if recorded is not None:
            times = clock_start + lap.duration + ts[1]
            recorded = _appended(recorded, times, ys[1], jnp.isfinite(ts[1]).sum())
        return Lap(
            y=y,
            duration=jnp.where(at_edge, end, lap.duration + ts[0][0]),
            extent=extent,
            steps=lap.steps + stats["num_steps"],
            piece=lap.piece + at_edge,
            complete=(lap.piece + at_edge == len(edges) - 1) if paced else crossed,
            broken=~going | ~jnp.isfinite(y).all(),
            trajectory=recorded,
        )

    def unfinished(lap: Lap) -> Array:
        return ~lap.complete & ~lap.broken & (lap.steps < max_steps) & (lap.piece < len(edges) - 1)

    zero, none, no = jnp.zeros(()), jnp.zeros((), int), jnp.zeros((), bool)
    lap = Lap(y0, zero, Extent(y0, y0, zero, first_step), none, none, no, no, trajectory)
    return jax.lax.while_loop(unfinished, leg, lap)
