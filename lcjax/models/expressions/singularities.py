"""Cancel the 0/0 in rates such as U / (exp(U) - 1), however the file arranges them.

Each difference of exponentials vanishes where some linear combination z of quantities does. For
each such z, every node is written as z ** order times a part that is regular at z = 0. Where a
zero meets a pole, the node is replaced by that form, which holds no 0/0.
"""

import math
from typing import NamedTuple

import numpy as np

from lcjax.models.expressions.graph import STATE, Graph

# Coefficients that agree this well differ only by rounding.
_SAME = 1e-12
# Driving forces have two or three terms. Longer sums are treated as opaque, to bound the work.
_MAX_TERMS = 4
# Half-widths, in the exponent U, of a file's own guard round the point. A narrow guard is dropped.
# A wide one changes values enough to matter, so it keeps them and takes the smooth slopes. Anything
# wider is part of the model. Below the middle width, its jump is too small to stop a solver for.
_NARROW_GUARD = 5e-5
_QUIET_GUARD = 2e-4
_WIDE_GUARD = 2e-2
# How far a file may move a voltage, in its own unit, just to step off the point.
_NUDGE = 1e-4
# Stands for the constant term among the terms of a sum.
_ONE = -1

#: A sum of terms: the node of each term's constant coefficient, by the node of the term.
Sum = dict[int, int]


class _Factored(NamedTuple):
    """z ** order * regular. `divides` says that z was in a denominator on the way here."""

    order: int
    regular: int
    divides: bool = False


def remove_singularities(graph: Graph, outputs: list[int]) -> list[int]:
    """Nodes equal to `outputs`, with their limits and derivatives at removable singularities."""
    outputs = _without_nudges(graph, outputs)
    sums = _Sums(graph)
    outputs = _mend_all(graph, sums, outputs, by_chance=False)
    return _mend_all(graph, sums, outputs, by_chance=True)


def _mend_all(graph: Graph, sums: "_Sums", outputs: list[int], by_chance: bool) -> list[int]:
    done: list[Sum] = []
    while True:
        # Mending one root rebuilds what depends on it, so the others are looked for afresh.
        order = graph.needed(outputs)
        sums.extend(order)
        roots = (root for node in order for root in sums.roots(node))
        root = next((r for r in roots if not any(sums.parallel(r, d) for d in done)), None)
        if root is None:
            return outputs
        done.append(root)
        new = _Root(graph, sums, root, by_chance).mend(order)
        outputs = [new[output] for output in outputs]


def _without_nudges(graph: Graph, outputs: list[int]) -> list[int]:
    """Replace `if(V == c, c + tiny, V)` by V."""
    new: dict[int, int] = {}
    for node in graph.needed(outputs):
        new[node] = graph.copy(node, new)
        if choice := graph.operands_of("select", new[node]):
            condition, nudged, plain = choice
            sides = graph.operands_of("eq", condition)
            if plain in sides and graph.varies(plain) and not graph.varies(nudged):
                point = sides[sides[0] == plain]
                if not graph.varies(point) and (
                    abs(graph.values[point] - graph.values[nudged]) <= _NUDGE
                ):
                    new[node] = plain
    return [new[output] for output in outputs]


class _Sums:
    """Each node as a sum of opaque terms with constant coefficients."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.of: dict[int, Sum] = {}
        #: For a node a exp(u) - b exp(w): `scale` and `exponent` of scale * (exp(exponent) - 1).
        self.differences: dict[int, tuple[int, int]] = {}

    def extend(self, order: list[int]) -> None:
        for node in order:
            if node not in self.of:
                self.of[node] = self._sum(node)
                self._find_difference(node)

    def parallel(self, a: Sum, b: Sum) -> bool:
        """Whether two sums vanish together, whatever the parameters are."""
        if a.keys() != b.keys():
            return False
        samples, lead = self.graph.samples, max(a)
        return all(
            math.isclose(
                samples[a[term]] * samples[b[lead]],
                samples[b[term]] * samples[a[lead]],
                rel_tol=_SAME,
            )
            for term in a
        )

    def roots(self, node: int) -> list[Sum]:
        """The sums at whose zeros `node`, as a difference of exponentials, vanishes."""
        pending = [self.differences[node][1]] if node in self.differences else []
        roots, seen = [], set()
        while pending:
            terms = self.of[pending.pop()]
            if max(terms, default=_ONE) == _ONE or max(terms) in seen:
                continue
            op, operands, _ = self.graph.nodes[max(terms)]
            if len(terms) == 1 and op in ("mul", "div"):
                seen.add(max(terms))
                pending += operands if op == "mul" else operands[:1]
            else:
                roots.append(terms)
        return roots

    def _sum(self, node: int) -> Sum:
        graph = self.graph
        op, operands, _ = graph.nodes[node]
        if not graph.varies(node):
            return {_ONE: node}
        if op == "neg":
            return self._scaled(operands[0], "mul", graph.number(-1))
        if op in ("mul", "div") and not graph.varies(operands[1]):
            return self._scaled(operands[0], op, operands[1])
        if op == "mul" and not graph.varies(operands[0]):
            return self._scaled(operands[1], op, operands[0])
        if op in ("add", "sub"):
            terms = dict(self.of[operands[0]])
            for term, coefficient in self.of[operands[1]].items():
                terms[term] = graph.apply(op, terms.get(term, graph.number(0)), coefficient)
            terms = {term: c for term, c in terms.items() if graph.literal(c) != 0}
            if len(terms) <= _MAX_TERMS and max(terms, default=_ONE) != _ONE:
                return terms
        return {node: graph.number(1)}

    def _scaled(self, node: int, op: str, factor: int) -> Sum:
        return {term: self.graph.apply(op, c, factor) for term, c in self.of[node].items()}

    def _find_difference(self, node: int) -> None:
        graph, terms = self.graph, self.of[node]
        if len(terms) != 2 or graph.nodes[node].op not in ("add", "sub"):
            return
        if not all(term == _ONE or graph.nodes[term].op == "exp" for term in terms):
            return
        (low, b), (high, a) = sorted(terms.items())
        scale, (exponent,) = graph.apply("neg", b), graph.nodes[high].operands
        ratio = graph.apply("div", a, scale)
        if not math.isclose(graph.samples[ratio], 1, rel_tol=_SAME):
            if (graph.literal(ratio) or 0) <= 0:
                return
            exponent = graph.apply("add", exponent, graph.apply("log", ratio))
        if low != _ONE:
            scale = graph.apply("mul", scale, low)
            exponent = graph.apply("sub", exponent, *graph.nodes[low].operands)
        self.extend(graph.needed([exponent], self.of))
        self.differences[node] = scale, exponent


class _Root:
    """One pass over the graph that cancels the zeros and poles at z = 0.

    `by_chance` admits zeros that meet the pole only because two constants have the same value.
    """

    def __init__(self, graph: Graph, sums: _Sums, root: Sum, by_chance: bool) -> None:
        self.graph, self.sums, self.root, self.by_chance = graph, sums, root, by_chance
        self.lead = max(root)
        # z is scaled to be the leading term plus the rest.
        self.z = self.lead
        for term, coefficient in root.items():
            if term != self.lead:
                ratio = graph.apply("div", coefficient, root[self.lead])
                addend = ratio if term == _ONE else graph.apply("mul", ratio, term)
                self.z = graph.apply("add", self.z, addend)
        self.new: dict[int, int] = {}
        self.factored: dict[int, _Factored] = {}
        self.mended: set[int] = set()
        self.exponents: list[int] = []

    def mend(self, order: list[int]) -> dict[int, int]:
        """The replacement of every node in `order`."""
        for node in order:
            operands = self.graph.nodes[node].operands
            self.new[node] = self.graph.copy(node, self.new)
            if self.mended.intersection(operands):
                self.mended.add(node)
                if self.graph.nodes[node].op == "select":
                    self.new[node] = self._unguarded(node)
            form = self._factor(node)
            if form is None:
                continue
            if form.divides and form.order >= 0:
                self.new[node] = self._times_z(form.regular, form.order)
                self.mended.add(node)
                form = form._replace(divides=False)
            if form.order:
                self.factored[node] = form
        return self.new

    def _form(self, node: int) -> _Factored:
        return self.factored.get(node) or _Factored(0, self.new.get(node, node))

    def _times_z(self, node: int, order: int) -> int:
        power = self.graph.apply("pow", self.z, self.graph.number(order))
        return self.graph.apply("mul", node, power)

    def _linear(self, node: int) -> _Factored | None:
        terms = self.sums.of[node]
        if self.sums.parallel(terms, self.root):
            return _Factored(1, terms[self.lead])
        return self._coincident(terms) if self.by_chance else None

    def _coincident(self, terms: Sum) -> _Factored | None:
        """slope * (z + gap) is z * slope * (1 + gap / z), for a gap that is zero in the file."""
        graph, zero = self.graph, self.graph.number(0)
        if not terms.keys() - {_ONE} == self.root.keys() - {_ONE} == {self.lead}:
            return None
        own, other = (
            graph.apply("div", t.get(_ONE, zero), t[self.lead]) for t in (terms, self.root)
        )
        if not math.isclose(graph.values[own], graph.values[other], rel_tol=_SAME):
            return None
        gap = graph.apply("sub", own, other)
        gap = graph.apply("sub", gap, graph.number(graph.values[gap]))
        off_point = graph.apply("select", graph.apply("eq", self.z, zero), graph.number(1), self.z)
        factor = graph.apply("add", graph.number(1), graph.apply("div", gap, off_point))
        return _Factored(1, graph.apply("mul", terms[self.lead], factor))

    def _factor(self, node: int) -> _Factored | None:
        if form := self._linear(node) or self._difference(node):
            return form
        graph = self.graph
        op, operands, _ = graph.nodes[node]
        if not any(operand in self.factored for operand in operands):
            return None
        a, b = self._form(operands[0]), self._form(operands[-1])
        divides = a.divides or b.divides
        if op == "neg":
            return a._replace(regular=graph.apply(op, a.regular))
        if op == "mul":
            return _Factored(a.order + b.order, graph.apply(op, a.regular, b.regular), divides)
        if op == "div":
            regular = self._quotient(a.regular, b.regular)
            return _Factored(a.order - b.order, regular, divides or b.order > 0)
        if op == "integer_pow":
            order = a.order * int(graph.values[operands[1]])
            return _Factored(order, graph.apply(op, a.regular, operands[1]), divides or order < 0)
        if op in ("add", "sub"):
            order = min(a.order, b.order)
            terms = (self._times_z(form.regular, form.order - order) for form in (a, b))
            return _Factored(order, graph.apply(op, *terms), divides)
        return None

    def _difference(self, node: int) -> _Factored | None:
        """scale * (exp(U) - 1) is scale * U / x_over_expm1(U)."""
        if node not in self.sums.differences:
            return None
        graph = self.graph
        scale, exponent = self.sums.differences[node]
        form = self._linear(exponent) or self._form(exponent)
        if form.order <= 0:
            return None
        self.exponents.append(form.regular)
        smooth = graph.apply("x_over_expm1", self.new.get(exponent, exponent))
        return _Factored(
            form.order, graph.apply("div", graph.apply("mul", scale, form.regular), smooth)
        )

    def _quotient(self, a: int, b: int) -> int:
        graph = self.graph
        parts = graph.operands_of("div", b)
        if parts and graph.nodes[parts[1]].op == "x_over_expm1":
            return graph.apply("mul", graph.apply("div", a, parts[0]), parts[1])
        return graph.apply("div", a, b)

    def _unguarded(self, node: int) -> int:
        """A choice, without its special case if that only covers the neighbourhood of z = 0."""
        graph = self.graph
        condition, *branches = graph.nodes[node].operands
        reads = graph.needed([condition], self.root)
        if not graph.inputs[condition] & STATE or any(
            graph.varies(n) and not graph.nodes[n].operands and n not in self.root for n in reads
        ):
            return self.new[node]
        slope = min((abs(graph.values[n]) for n in self.exponents), default=0.0) or 1.0
        point = -graph.evaluate(self.z, {self.lead: 0.0})
        inside = bool(graph.evaluate(condition, {self.lead: point}))
        if branches[inside] not in self.mended:
            return self.new[node]

        def ends_within(width: float) -> bool:
            steps = np.geomspace(width, 100, 50) / slope
            outcomes = graph.evaluate(condition, {self.lead: point + np.append(steps, -steps)})
            return bool(np.all(outcomes != inside))

        smooth, special = self.new[branches[inside]], self.new[branches[not inside]]
        if ends_within(_NARROW_GUARD):
            return smooth
        if not ends_within(_WIDE_GUARD):
            return self.new[node]
        offset = graph.apply("stop_gradient", graph.apply("sub", special, smooth))
        offsets = (offset, graph.number(0)) if inside else (graph.number(0), offset)
        condition = self.new[condition]
        if ends_within(_QUIET_GUARD):
            condition = _quiet(graph, condition)
        return graph.apply("add", smooth, graph.apply("select", condition, *offsets))


def _quiet(graph: Graph, condition: int) -> int:
    """`condition`, with its comparisons labelled so that solvers do not take them for switches."""
    new: dict[int, int] = {}
    for node in graph.needed([condition]):
        op, operands, _ = graph.nodes[node]
        if op in ("lt", "le", "gt", "ge"):
            new[node] = graph.apply(op, *operands, label="quiet")
        elif op in ("and", "or", "not"):
            new[node] = graph.copy(node, new)
    return new.get(condition, condition)
