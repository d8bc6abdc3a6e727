"""The structure of a vector field that is a graph of expressions."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.custom_types import Real
from lcjax.models.equations import Theta
from lcjax.models.expressions.derivatives import ROOTS, differentiate
from lcjax.models.expressions.graph import STATE, TIME, Graph
from lcjax.models.expressions.program import Function, Program
from lcjax.models.structure.base import COMPARISONS, AbstractStructure, Tangents


def _surface(graph: Graph, node: int) -> tuple[int, int] | None:
    """If `node` jumps as the state varies, two nodes whose order changes there."""
    op, operands, quiet = graph.nodes[node]
    if quiet or not graph.inputs[node] & STATE:
        return None
    if op in COMPARISONS:
        return operands[0], operands[1]
    if op in ("floor", "ceil"):
        wave = graph.apply("sin", graph.apply("mul", graph.number(math.pi), *operands))
        return wave, graph.number(0)
    # Files have no sign function, and write it as x / |x| or |x| / x.
    for x, size in (operands, operands[::-1]) if op == "div" else ():
        if graph.operands_of("abs", size) == (x,):
            return x, graph.number(0)
    return None


def _held(graph: Graph, op: str, operand: int, side: int) -> int:
    """The value of a switching operation on one side. That of a staircase is its parity."""
    if op in COMPARISONS:
        return graph.apply("eq", side, graph.number(COMPARISONS[op]))
    if op == "div":
        return side
    odd = graph.apply("eq", side, graph.number(-1))
    middle = graph.apply("add", graph.number(0.5), graph.apply("sub", operand, odd))
    pairs = graph.apply("floor", graph.apply("mul", graph.number(0.5), middle))
    floor = graph.apply("add", graph.apply("mul", graph.number(2), pairs), odd)
    return graph.apply("add", graph.number(op == "ceil"), floor)


class SymbolicStructure(AbstractStructure):
    """Derivatives are symbolic, and everything is evaluated by formulas."""

    plain = False

    def __init__(self, program: Program, held: tuple[int, ...]) -> None:
        self.program, self.rates = program, program.rates_holding(held)
        self._graph = graph = program.graph.fork()
        self._order = graph.needed(self.rates)
        self._surfaces: dict[int, tuple[int, int]] = {}
        switched: set[int] = set()
        nested: dict[tuple[int, int], bool] = {}
        for node in self._order:
            op, operands, quiet = graph.nodes[node]
            follows = not switched.isdisjoint(operands)
            if surface := _surface(graph, node):
                self._surfaces[node], nested[surface] = surface, follows
            if surface or follows or (op in COMPARISONS and not quiet and graph.varies(node)):
                switched.add(node)
        self._pairs, self.nested = list(nested), np.array(list(nested.values()), bool)
        self.switches = len(nested)
        self.timed = any(graph.inputs[node] & TIME for node in self._surfaces)
        bases = (graph.nodes[n].operands[0] for n in self._order if graph.nodes[n].op in ROOTS)
        self.rooted = np.isin(program.states, graph.needed(bases))

    def distances(self, t: Real, y: Array, theta: Theta) -> Array:
        return self._distances(t, y, theta) if self.switches else jnp.zeros(0)

    def rate(self, t: Real, y: Array, theta: Theta, sides: Array) -> Array:
        return self._field(t, y, sides, theta)

    def tangents(self, times: Array, states: Array, theta: Theta, sides: Array) -> Tangents:
        values = jax.vmap(self._with_jacobian[0], (0, 1, 1, None), 1)(times, states, sides, theta)
        return Tangents(*jnp.split(values, [len(states), 2 * len(states)]))

    @property
    def coupling(self) -> np.ndarray:  # type: ignore[override]
        return self._with_jacobian[1]

    @functools.cached_property
    def _distances(self) -> Function:
        graph = self._graph.fork()
        return self.program.function(graph, [graph.apply("sub", *pair) for pair in self._pairs])

    @functools.cached_property
    def _on_sides(self) -> tuple[Graph, tuple[int, ...], list[int]]:
        """A graph, the leaves of `sides` in it, and the rates that read them."""
        graph = self.program.graph.fork()
        sides = tuple(graph.variable(f"side {number}") for number in range(self.switches))
        new: dict[int, int] = {}
        for node in self._order:
            new[node] = graph.copy(node, new)
            if node in self._surfaces:
                op, (operand, *_), _ = graph.nodes[node]
                side = sides[self._pairs.index(self._surfaces[node])]
                held = _held(graph, op, new[operand], side)
                new[node] = graph.apply("select", side, held, new[node])
        return graph, sides, [new[rate] for rate in self.rates]

    @functools.cached_property
    def _field(self) -> Function:
        graph, sides, rates = self._on_sides
        return self.program.function(graph, rates, sides)

    @functools.cached_property
    def _with_jacobian(self) -> tuple[Function, np.ndarray]:
        """The parts of `Tangents` end to end, and the Jacobian's pattern."""
        graph, sides, rates = self._on_sides
        graph, time, states = graph.fork(), self.program.time, self.program.states
        partials = differentiate(graph, rates, {time, *states})
        by_time = [row.get(time, graph.number(0)) for row in partials]
        by_state = [row[state] for row in partials for state in states if state in row]
        pattern = np.array([[state in row for state in states] for row in partials])
        return self.program.function(graph, [*rates, *by_time, *by_state], sides), pattern
