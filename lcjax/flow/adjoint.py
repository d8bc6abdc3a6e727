"""The transposed derivatives of `orbit.py`'s maps, at a cost that no count of parameters changes.

This is the discrete adjoint: the orbit is integrated again with a log of its accepted steps, and
each of those is then differentiated in reverse, from the last to the first. Rejected steps, which
may hold NaN, are never differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from lcjax.control import finite
from lcjax.flow import orbit
from lcjax.flow.integrator import Integrator, Piece
from lcjax.flow.records import LoggedStep, StepLog
from lcjax.flow.section import Section
from lcjax.flow.solvers import solver_of
from lcjax.models.equations import Theta
from lcjax.models.structure import structure_of

#: Steps that the log holds. A longer orbit is integrated once for each such run of steps.
LOGGED_STEPS = 8192

#: Of the parameters that are moved, of the first state, and of the period.
Cotangents = tuple[list[Array], Array, Array]


class _Inputs(NamedTuple):
    """What every step depends on besides the state."""

    moved: list[Array]
    period: Float[Array, ""]


class _Sweep(NamedTuple):
    """Cotangents of the inputs and of the state, once all but `left` steps are undone."""

    inputs: _Inputs
    y: Float[Array, " n"]
    left: Int[Array, ""]


class _Dense(NamedTuple):
    """A step's interpolation, and when its piece begins on the clock of the cycle."""

    interpolation: PyTree
    begin: Float[Array, ""]


#: From a step, its dense output and whether it is the last: cotangents of that and of the inputs.
_Readout = Callable[[LoggedStep, _Dense, Array], tuple[_Dense, _Inputs]]


def _zeros(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def _added(tree: PyTree, *others: PyTree) -> PyTree:
    return jax.tree.map(lambda *terms: sum(terms), tree, *others)


def _with_moved(theta: Theta, moved: tuple[int, ...], values: list[Array]) -> Theta:
    leaves, structure = jax.tree.flatten(theta)
    replaced = dict(enumerate(leaves)) | dict(zip(moved, values, strict=True))
    return jax.tree.unflatten(structure, replaced.values())


def step_again(
    integrator: Integrator, piece: Piece, t0: Array, t1: Array, y0: Array
) -> tuple[Array, PyTree]:
    """The end and the interpolation of a step that was accepted, with reverse-mode derivatives."""
    term = diffrax.ODETerm(functools.partial(integrator.rate, plain=True))
    solver: Any = solver_of(integrator, reverse=True)
    state = solver.init(term, t0, t1, y0, piece)
    y1, _, dense, _, _ = solver.step(term, t0, t1, y0, piece, state, False)
    if structure_of(integrator.equations).switches:
        ends = jnp.stack([t0, t1]), jnp.stack([y0, y1])
        y1 = orbit.across_switches(integrator, piece, *ends, reverse=True)
    return y1, solver.interpolation_cls(t0=t0, t1=t1, **dense)


def _replayed(
    integrator: Integrator, step: LoggedStep, theta: Theta, period: Array, y0: Array
) -> tuple[Array, _Dense]:
    """One step again. Its times are fixed, unless it ends with its piece."""
    piece, begin = orbit.piece_of(orbit.edges_of(integrator, theta, period), theta, step.piece)
    t0, t1 = step.t0, jnp.where(step.ends_piece, piece.end - piece.start, step.t1)
    y1, interpolation = step_again(integrator, piece, t0, t1, y0)
    return y1, _Dense(interpolation, begin)


def _swept(
    integrator: Integrator,
    theta_with: Callable[[list[Array]], Theta],
    inputs: _Inputs,
    logged: Callable[[StepLog], tuple[StepLog, Array]],
    readout: _Readout,
    of_end: Array,
) -> Cotangents:
    """Undo every step. `logged` integrates, and says if it succeeded. If not, all are zero."""

    def one_run(sweep: _Sweep) -> _Sweep:
        log, sound = logged(StepLog.empty(LOGGED_STEPS, len(of_end), sweep.left))
        left = jnp.where(sound, jnp.minimum(sweep.left, log.count), 0)
        oldest = jnp.maximum(left - LOGGED_STEPS, 0)

        def undo(sweep: _Sweep) -> _Sweep:
            step = log.step(sweep.left - 1)

            def replay(inputs: _Inputs, y: Array) -> tuple[Array, _Dense]:
                return _replayed(integrator, step, theta_with(inputs.moved), inputs.period, y)

            (_, dense), pull_back = jax.vjp(replay, inputs, step.y)
            of_dense, direct = readout(step, dense, sweep.left == log.count)
            of_inputs, of_y = pull_back((sweep.y, of_dense))
            return _Sweep(_added(sweep.inputs, of_inputs, direct), of_y, sweep.left - 1)

        sweep = sweep._replace(y=jnp.where(sound, sweep.y, 0.0), left=left)
        return jax.lax.while_loop(lambda sweep: sweep.left > oldest, undo, sweep)

    sweep = _Sweep(_zeros(inputs), of_end, jnp.array(jnp.iinfo(int).max, int))
    sweep = jax.lax.while_loop(lambda sweep: sweep.left > 0, one_run, sweep)
    return sweep.inputs.moved, sweep.y, sweep.inputs.period


def flow_transposed(
    integrator: Integrator,
    moved: tuple[int, ...],
    cotangent: Array,
    theta: Theta,
    y0: Float[Array, " n"],
    period: Float[Array, ""],
    beats: Array,
    shares: Float[Array, " k"] | None = None,
) -> Cotangents:
    """`cotangent` pulled back through `orbit.flow`, to the leaves of `theta` that are `moved`."""
    inputs = _Inputs([jax.tree.leaves(theta)[index] for index in moved], period)
    cotangent = finite(cotangent)

    def logged(log: StepLog) -> tuple[StepLog, Array]:
        end, _, filled = orbit.through_pieces(integrator, theta, y0, period, beats, shares, log)
        return filled, jnp.isfinite(end).all()

    def readout(step: LoggedStep, dense: _Dense, _: Array) -> tuple[_Dense, _Inputs]:
        def add_sample(index: Array, total: tuple[_Dense, Array]) -> tuple[_Dense, Array]:
            def sample(dense: _Dense, period: Array) -> Array:
                assert shares is not None
                return dense.interpolation.evaluate(shares[index] * period - dense.begin)

            return _added(total, jax.vjp(sample, dense, period)[1](cotangent[index]))

        total = _zeros((dense, period))
        if shares is not None:
            total = jax.lax.fori_loop(step.samples[0], step.samples[1], add_sample, total)
        return total[0], _Inputs(_zeros(inputs.moved), total[1])

    of_end = cotangent if shares is None else jnp.zeros_like(y0)
    theta_with = lambda values: _with_moved(theta, moved, values)  # noqa: E731
    return _swept(integrator, theta_with, inputs, logged, readout, of_end)


def return_map_transposed(
    integrator: Integrator,
    moved: tuple[int, ...],
    cotangent: Array,
    theta: Theta,
    y0: Float[Array, " n"],
    max_time: Array,
    section: Section,
    returns: Array,
) -> Cotangents:
    """The same for `orbit.return_map`."""
    inputs = _Inputs([jax.tree.leaves(theta)[index] for index in moved], max_time)
    theta_with = lambda values: _with_moved(theta, moved, values)  # noqa: E731

    def logged(log: StepLog) -> tuple[StepLog, Array]:
        _, returned, filled = orbit.to_section(
            integrator, theta, y0, max_time, section, returns, log
        )
        return filled, returned

    def end(dense: _Dense, inputs: _Inputs) -> Array:
        moved_theta = theta_with(inputs.moved)
        return orbit.on_section(integrator, moved_theta, dense.interpolation, section)

    def readout(_: LoggedStep, dense: _Dense, is_last: Array) -> tuple[_Dense, _Inputs]:
        return jax.lax.cond(
            is_last,
            lambda: jax.vjp(end, dense, inputs)[1](finite(cotangent)),
            lambda: _zeros((dense, inputs)),
        )

    of_moved, of_y0, _ = _swept(integrator, theta_with, inputs, logged, readout, _zeros(y0))
    return of_moved, of_y0.at[section.state].set(0.0), jnp.zeros(())
