"""The structure of a vector field that is a graph of expressions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.custom_types import Real
from lcjax.models.equations import Theta
from lcjax.models.expressions.derivatives import differentiate
from lcjax.models.expressions.graph import STATE, TIME, Graph
from lcjax.models.expressions.program import Function, Program
from lcjax.models.structure.base import COMPARISONS, AbstractStructure, Tangents


def _switching(graph: Graph, order: list[int]) -> list[int]:
    """The comparisons of two numbers that vary continuously with the state alone."""
    found: list[int] = []
    switched: set[int] = set()
    for node in order:
        op, operands, quiet = graph.nodes[node]
        compares = op in COMPARISONS and not quiet and graph.varies(node)
        follows = not switched.isdisjoint(operands)
        if compares and not follows and graph.inputs[node] & (STATE | TIME) == STATE:
            found.append(node)
        if compares or follows:
            switched.add(node)
    return found


class SymbolicStructure(AbstractStructure):
    """Derivatives are symbolic, and everything is evaluated by formulas."""

    plain = False

    def __init__(self, program: Program, held: tuple[int, ...]) -> None:
        self.program, self.rates = program, program.rates_holding(held)
        graph = program.graph
        self._order = graph.needed(self.rates)
        self._comparisons = _switching(graph, self._order)
        self._pairs = list(dict.fromkeys(graph.nodes[node].operands for node in self._comparisons))
        self.switches = len(self._pairs)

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
        graph = self.program.graph.fork()
        return self.program.function(graph, [graph.apply("sub", *pair) for pair in self._pairs])

    @functools.cached_property
    def _on_sides(self) -> tuple[Graph, tuple[int, ...], list[int]]:
        """A graph, the leaves of `sides` in it, and the rates that read them."""
        graph = self.program.graph.fork()
        sides = tuple(graph.variable(f"side {number}") for number in range(self.switches))
        new: dict[int, int] = {}
        for node in self._order:
            new[node] = graph.copy(node, new)
            if node in self._comparisons:
                op, operands, _ = graph.nodes[node]
                side = sides[self._pairs.index(operands)]
                held = graph.apply("eq", side, graph.number(COMPARISONS[op]))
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
