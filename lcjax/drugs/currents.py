"""The currents that a file's equation of the voltage adds up, read without compiling."""

import copy
import functools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from lcjax.control import has_tracers
from lcjax.drugs.spellings import short
from lcjax.models.carrier import linear_terms
from lcjax.models.expressions.program import Program
from lcjax.models.files.file_model import FileModel
from lcjax.models.model import Model

#: Two values that the same arithmetic gives in another order agree to this.
SAME = 1e-9
# The voltages at which equations are evaluated, as multiples of the initial one. They span an
# action potential, so that no current is zero or on one side of a switch at all of them.
_VOLTAGES = np.array([0.5, 0.87, 0.21, -0.13])
_ARITHMETIC = "add", "sub", "mul", "div", "neg"


class Probe:
    """A file's equations at a few states where no gate is shut."""

    def __init__(self, model: Model, program: Program) -> None:
        self.program, graph = program, program.graph
        self.leaves = dict(zip(model.equations.parameter_names, program.parameters, strict=False))
        self.given: dict[int, Any] = {
            leaf: graph.values[leaf] if has_tracers(value) else float(value)
            for leaf, value in zip(program.parameters, model.values, strict=False)
        }
        for leaf in program.states:
            value = graph.values[leaf]
            self.given[leaf] = 0.1 + 0.8 * value if 0 <= value <= 1 else 0.99 * value
        if (state := model.equations.section_state) is not None:
            leaf = program.states[state]
            self.given[leaf] = _VOLTAGES * (graph.values[leaf] or 1.0)

    @staticmethod
    def of(model: Model) -> "Probe | None":
        """Of the equations as the file has them, without any factors."""
        return Probe(model, model.origin.program) if isinstance(model, FileModel) else None

    def at(self, node: int, changes: Mapping[int, Any]) -> np.ndarray:
        """A node's value at each state, when some nodes take other values."""
        value = self.program.graph.evaluate(node, self.given | dict(changes))
        return np.broadcast_to(value, _VOLTAGES.shape)

    def reads(self, nodes: Iterable[int], given: Collection[int] = ()) -> list[str]:
        """The parameters that `nodes` are computed from, looking no further than `given`."""
        needed = set(self.program.graph.needed(nodes, given))
        return [name for name, leaf in self.leaves.items() if leaf in needed]

    def value(self, parameter: str, changes: Mapping[int, Any]) -> float:
        node = self.program.computed.get(parameter, self.leaves[parameter])
        return float(self.at(node, changes)[0])

    def setting(self, values: Mapping[str, float]) -> dict[int, Any]:
        """The changes that give parameters these values, as `with_parameters` would."""
        computed = self.program.computed
        changes = {self.leaves[name]: values[name] for name in values if name not in computed}
        for name in (name for name in computed if name in values):
            leaf = self.leaves[name]
            low, high = (self.value(name, changes | {leaf: entry}) for entry in (0.0, 1.0))
            if high != low:
                changes[leaf] = (values[name] - low) / (high - low)
        return changes

    def with_values(self, values: Mapping[str, float]) -> "Probe":
        other = copy.copy(self)
        other.given = self.given | self.setting(values)
        return other

    def scaling(self, parameters: Iterable[str], factor: float) -> dict[int, Any]:
        return self.setting({name: factor * self.value(name, {}) for name in parameters})

    def pull(self, node: int, state: int) -> float:
        """How much a unit of a current lowers the rate of a state."""
        changes = {node: np.array([[0.0], [1.0]])}
        rates = np.atleast_2d(
            self.program.graph.evaluate(self.program.rates[state], self.given | changes)
        )
        return float(rates[0, 0] - rates[-1, 0])


class Currents:
    """The terms of the voltage's rate: its currents, split into the smallest parts that are named.

    A term is a node without its sign and numerical factor, which the graph moves between nodes.

    Attributes:
        rates: of the voltage, and of any other membrane's, as a T-tubule's.
        names: the variables that each node is, with any that is named as a current first.
        terms: in the order of those rates.
    """

    def __init__(self, model: Model, probe: Probe, known: Iterable[str]) -> None:
        """`known` are the variables that are named or marked as currents of channels."""
        self.program, self.graph = probe.program, probe.program.graph
        equations, variables = model.equations, probe.program.variables
        self.names: dict[int, list[str]] = {}
        for name in sorted(variables, key=lambda name: not short(name).startswith("i")):
            self.names.setdefault(self._core(variables[name]), []).append(name)
        self._known = {self._core(variables[name]) for name in known}
        voltages = [
            index
            for index, name in enumerate(model.state_names)
            if index == equations.section_state or equations.millivolts(name)
        ]
        self.rates = [self.program.rates[index] for index in voltages]
        self.other_rates = {
            leaf: self.program.rates[index]
            for index, leaf in enumerate(self.program.states)
            if index not in voltages
        }
        self._voltages = {self.program.states[index] for index in voltages}
        self._split = functools.cache(self._split_once)
        self._needed = functools.cache(self.graph.needed)
        # A model whose voltage is prescribed has currents too.
        sums = self.rates or sorted(self._known)
        self.terms = list(dict.fromkeys(term for node in sums for term in self._split(node)))

    def terms_of(self, variable: str) -> list[int]:
        """The terms that a variable adds up, or none if it is no sum of terms."""
        node: int | None = self.program.variables[variable]
        while node is not None:
            if set(parts := self._split(node)) <= set(self.terms):
                return parts
            # A total that is there to be plotted may be in another unit.
            node = self._scaled(self._core(node))
        return []

    def scalable(self, term: int, variable: str | None) -> list[int]:
        """The nodes to multiply so that a term is scaled wherever it flows; none if in doubt.

        A number times a driving force leaves only that force as its term, and other equations may
        read it too. So the multiples that the rates add up are scaled in its place.
        """
        graph = self.graph
        if graph.nodes[term].op not in ("add", "sub"):
            return [term]
        own = self.program.variables.get(variable or "", term)
        named = {self.program.variables[name] for name in self.names.get(term, ())}
        fork = graph.fork()
        added = {node for rate in self.program.rates for node in linear_terms(fork, rate)[0]}
        multiples = {n for n in self._arithmetic() if self._core(n) == term} - named - {term}
        return sorted({own} | multiples) if own != term and multiples <= added else []

    def _arithmetic(self) -> set[int]:
        """The nodes that reach a rate by sums and products alone, and not through a term."""
        stops = {n for n, each in enumerate(self.graph.nodes) if each.op not in _ARITHMETIC}
        return set(self.graph.needed(self.program.rates, stops | set(self.terms)))

    def gates(self, terms: Iterable[int]) -> set[int]:
        """The states in these terms that follow the voltage, and that no current fills."""
        return self._gates & self.inputs(terms)

    def inputs(self, nodes: Iterable[int]) -> set[int]:
        """All that `nodes` are computed from."""
        return set().union(*(self._needed((node,)) for node in nodes))

    @functools.cached_property
    def _gates(self) -> set[int]:
        follows, filled = set(self._voltages), set(self.terms)
        for node in self.graph.needed(self.other_rates.values()):
            for marked in (follows, filled):
                if not marked.isdisjoint(self.graph.nodes[node].operands):
                    marked.add(node)
        return {
            leaf
            for leaf, rate in self.other_rates.items()
            if rate in follows and rate not in filled
        }

    def _core(self, node: int) -> int:
        op, operands, _ = self.graph.nodes[node]
        if op == "neg" or (op == "mul" and self.graph.literal(operands[0]) is not None):
            return self._core(operands[-1])
        return node

    def _scaled(self, node: int) -> int | None:
        """What a node multiplies or divides by a constant, if it does."""
        op, operands, _ = self.graph.nodes[node]
        varying = [each for each in operands if self.graph.varies(each)]
        if len(varying) == 1 and (op == "mul" or (op == "div" and varying[0] == operands[0])):
            return varying[0]
        return None

    def _summands(self, node: int) -> list[int]:
        """What a sum adds that varies, through the sums in it that have no name."""
        found, pending = [], list(self.graph.nodes[node].operands)[::-1]
        while pending:
            part = self._core(pending.pop())
            op, operands, _ = self.graph.nodes[part]
            if op in ("add", "sub") and part not in self.names:
                pending += operands[::-1]
            elif self.graph.varies(part):
                found.append(part)
        return found

    def _split_once(self, node: int) -> list[int]:
        node = self._core(node)
        if self.graph.nodes[node].op in ("add", "sub"):
            summands = self._summands(node)
            parts = [part for each in summands for part in self._split(each)]
            # A sum that has a state among its terms is a driving force.
            is_total = set(summands).isdisjoint(self.program.states)
            return parts if is_total and not self.names.keys().isdisjoint(parts) else [node]
        if (scaled := self._scaled(node)) is not None:
            parts = self._split(scaled)
            return parts if self._are_currents(parts, node) else [node]
        return self._total_within(node) or [node]

    def _total_within(self, node: int) -> list[int]:
        """The parts of a total that a switch, or a capacitance that varies, is applied to."""
        op, operands, _ = self.graph.nodes[node]
        inner = {"select": operands[1:], "mul": operands, "div": operands[:1]}.get(op, ())
        found: list[int] = []
        for each in inner if node not in self._known else ():
            if self._known & self.inputs([each]):
                parts = self._split(each)
                is_total = self._known.intersection(parts) and len(self.names.keys() & parts) > 1
                found += parts if is_total else []
        return found

    def _are_currents(self, parts: list[int], product: int) -> bool:
        """Whether the constant in a product is a capacitance or the like, and no conductance."""
        named = self.names.keys() & parts
        if len(named) > 1 and product not in self._known:
            return True
        # What another current reads too is a driving force, and so is a sum that was not split.
        named -= {part for part in named if self.graph.nodes[part].op in ("add", "sub")}
        if not (named := named and named.difference(self.graph.needed(self.rates, [product]))):
            return False
        if product not in self._known and named & self._known:
            return True
        # An ion's balance that reads a part must see its block.
        return not named.isdisjoint(self.graph.needed(self.other_rates.values(), [product]))
