"""A whole Rosenbrock step of a symbolic model as one formula.

The Jacobian, its sparse factors, the stages and their solves are all nodes of one graph, so a step
runs as one tape and calls no library. Pivots are not exchanged: a step that meets a small one is
too long for a growing mode, and its error estimate rejects it.
"""

import functools
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.custom_types import Real
from lcjax.flow import rosenbrock
from lcjax.flow.integrator import Piece
from lcjax.flow.rosenbrock import Stages, Term
from lcjax.models.equations import Equations
from lcjax.models.expressions.derivatives import differentiate
from lcjax.models.expressions.graph import Graph
from lcjax.models.expressions.program import Function, Program
from lcjax.models.structure import structure_of
from lcjax.models.structure.base import UNDERSHOOT
from lcjax.models.structure.sparsity import elimination_order


def _combination(graph: Graph, terms: Iterable[tuple[int, int]]) -> int:
    """The sum of the products of these pairs."""
    total = graph.number(0)
    for factors in terms:
        total = graph.apply("add", total, graph.apply("mul", *factors))
    return total


def _without_undershoot(graph: Graph, y: int) -> int:
    below = graph.apply("lt", y, graph.number(0))
    slightly = graph.apply("and", below, graph.apply("gt", y, graph.number(UNDERSHOOT)))
    return graph.apply("select", slightly, graph.number(0), y)


class _Factors:
    """The factors of shift I - J. Entries off the diagonal are kept negated."""

    def __init__(
        self, graph: Graph, jacobian: dict[tuple[int, int], int], shift: int, size: int
    ) -> None:
        pattern = np.zeros((size, size), bool)
        for place in jacobian:
            pattern[place] = True
        self.graph, self.pivots, self.entries = graph, elimination_order(pattern), dict(jacobian)
        entries, zero = self.entries, graph.number(0)
        for k, below, beside in self.pivots:
            pivot = graph.apply("sub", shift, entries.get((k, k), zero))
            entries[k, k] = graph.apply("div", graph.number(1), pivot)
            for j in beside:
                entries[k, j] = graph.apply("mul", entries[k, k], entries[k, j])
                for i in below:
                    entries[i, j] = self._plus(entries.get((i, j), zero), (i, k), entries[k, j])

    def _plus(self, total: int, place: tuple[int, int], factor: int) -> int:
        return self.graph.apply("add", total, self.graph.apply("mul", self.entries[place], factor))

    def solve(self, right: list[int]) -> list[int]:
        x = list(right)
        for k, below, _ in self.pivots:
            x[k] = self.graph.apply("mul", self.entries[k, k], x[k])
            for i in below:
                x[i] = self._plus(x[i], (i, k), x[k])
        for k, _, beside in reversed(self.pivots):
            for j in reversed(beside):
                x[k] = self._plus(x[k], (k, j), x[j])
        return x


@functools.lru_cache(maxsize=16)
def _step_function(program: Program, held: tuple[int, ...], rooted: tuple[int, ...]) -> Function:
    """From the time, the state, and the length and later stage times: the end, then the stages."""
    graph, states, rates = program.graph.fork(), program.states, program.rates_holding(held)
    length = graph.variable("length")
    times = [program.time, *(graph.variable(f"time {stage}") for stage in range(1, 6))]
    varying = [node for node in graph.needed(rates) if graph.varies(node)]
    partials = differentiate(graph, rates, {program.time, *states})
    jacobian = {
        (i, j): row[state]
        for i, row in enumerate(partials)
        for j, state in enumerate(states)
        if state in row
    }
    zero, one = graph.number(0), graph.number(1)
    per_length = graph.apply("div", one, length)
    shift = graph.apply("mul", graph.number(1 / rosenbrock.GAMMA), per_length)
    factors = _Factors(graph, jacobian, shift, len(states))
    stages: list[list[int]] = []

    def weighted(weights: np.ndarray, i: int) -> int:
        pairs = zip(map(graph.number, weights), (stage[i] for stage in stages), strict=False)
        return _combination(graph, pairs)

    def moved(weights: np.ndarray) -> list[int]:
        values = [graph.apply("add", y, weighted(weights, i)) for i, y in enumerate(states)]
        # The first stage is the start of the step, which shares its nodes with the Jacobian.
        for i in rooted if stages else ():
            values[i] = _without_undershoot(graph, values[i])
        return values

    for index, time in enumerate(times):
        new = dict(zip((program.time, *states), (time, *moved(rosenbrock.A[index])), strict=True))
        for node in varying:
            new.setdefault(node, graph.copy(node, new))
        ahead = graph.apply("mul", graph.number(rosenbrock.TIME_WEIGHTS[index]), length)
        right = [
            [
                (one, new.get(rate, rate)),
                (ahead, partials[i].get(program.time, zero)),
                (per_length, weighted(rosenbrock.C[index], i)),
            ]
            for i, rate in enumerate(rates)
        ]
        stages.append(factors.solve([_combination(graph, terms) for terms in right]))
    outputs = [*moved(rosenbrock.WEIGHTS), *(node for stage in stages for node in stage)]
    return program.function(graph, outputs, (length, *times[1:]))


class SparseRosenbrock(rosenbrock.Rosenbrock):
    """`Rosenbrock` for the equations of a file. It is for simulation, and not for derivatives.

    Its `args` are a `Piece`, and `clock(t, piece)` is the time that the model sees.
    """

    equations: Equations = eqx.field(static=True)
    clock: Any = eqx.field(static=True)

    def _stages(self, terms: Term, t0: Real, t1: Real, y0: Array, args: Piece) -> Stages:
        program = self.equations.field
        assert isinstance(program, Program)
        times = jnp.broadcast_to(self.clock(t0 + rosenbrock.NODES * (t1 - t0), args), 6)
        # A piece of no length is stepped over with a step too short to change anything.
        further = jnp.where(np.arange(6) == 0, jnp.maximum(t1 - t0, 1e-200), times)
        rooted = np.flatnonzero(structure_of(self.equations).rooted).tolist()
        step = _step_function(program, self.equations.held, tuple(rooted))
        values = step(times[0], y0, further, args.theta).reshape(7, -1)
        return values[0], values[1:]
