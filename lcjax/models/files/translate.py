"""Turn a Myokit model's expression trees into a graph. No text from the file becomes code."""

import dataclasses
import graphlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from lcjax.errors import InputError
from lcjax.models.expressions.graph import Graph
from lcjax.models.files.units import Scales

_SAME_OPERANDS = {
    "Plus": "add",
    "Minus": "sub",
    "Multiply": "mul",
    "Divide": "div",
    "PrefixMinus": "neg",
    "Power": "pow",
    "Less": "lt",
    "LessEqual": "le",
    "More": "gt",
    "MoreEqual": "ge",
    "Equal": "eq",
    "NotEqual": "ne",
} | {
    kind: kind.lower()
    for kind in "Sqrt Exp Sin Cos Tan ASin ACos ATan Floor Ceil Abs And Or Not".split()  # noqa: SIM905
}


class Event(NamedTuple):
    """New values that states take when a condition becomes true.

    Attributes:
        assignments: pairs of a state's index and the node of its new value.
        may_fire_at_start: whether it fires at time zero if the condition holds then.
        at_trigger: whether its values are those from before any other event at the same time.
    """

    name: str
    condition: int
    assignments: tuple[tuple[int, int], ...]
    may_fire_at_start: bool
    at_trigger: bool

    @property
    def nodes(self) -> tuple[int, ...]:
        return self.condition, *(node for _, node in self.assignments)

    def replaced(self, new: Mapping[int, int]) -> "Event":
        assignments = tuple((index, new[node]) for index, node in self.assignments)
        return self._replace(condition=new[self.condition], assignments=assignments)


@dataclasses.dataclass(frozen=True)
class Translation:
    """A model's equations as the file has them.

    Attributes:
        variables: a "named" node for everything but the states, by qualified name.
        states: the node of each state, in Myokit's order.
        rates: the node of each state's derivative.
        copies: variables that only restate one of the same name, perhaps in another unit.
        initial: the node of each state's initial value.
        fluxes: variables that are no parameters even where they are constant.
        events: those of an SBML file that may fire again and again.
    """

    graph: Graph
    variables: dict[str, int]
    states: dict[str, int]
    rates: list[int]
    copies: frozenset[str]
    initial: dict[str, int]
    fluxes: frozenset[str] = frozenset()
    events: tuple[Event, ...] = ()

    @property
    def outputs(self) -> list[int]:
        """The nodes that decide how the state moves."""
        return [*self.rates, *(node for event in self.events for node in event.nodes)]

    def replaced(self, replacements: Mapping[int, int]) -> "Translation":
        """The equations with other nodes in place of these."""
        outputs = *self.outputs, *self.variables.values(), *self.initial.values()
        new = self.graph.replaced(outputs, replacements)
        return dataclasses.replace(
            self,
            variables={name: new[node] for name, node in self.variables.items()},
            rates=[new[rate] for rate in self.rates],
            initial={name: new[node] for name, node in self.initial.items()},
            events=tuple(event.replaced(new) for event in self.events),
        )

    def edited(self, values: Mapping[str, float]) -> "Translation":
        """The equations in a graph of their own, as if the file gave its constants these values."""
        graph = self.graph.fork()
        constants = {
            self.variables[name]: graph.apply("named", graph.number(value), label=name)
            for name, value in values.items()
        }
        copy = dataclasses.replace(self, graph=graph)
        return copy.replaced(constants) if constants else copy


class Contents(NamedTuple):
    """What a file says. `model` and `events` are Myokit's, and None for SBML."""

    translation: Translation
    scales: Scales
    cautions: tuple[str, ...]
    #: What is computed once from variables at time zero, each with the states among those.
    snapshots: tuple[tuple[str, tuple[str, ...]], ...] = ()
    model: Any = None
    events: Any = None
    #: The names of an SBML file's events that were applied to the initial state.
    done: tuple[str, ...] = ()


def translate(model: Any, name: str) -> Translation:
    """The equations of the Myokit `model`, which came from the file `name`."""
    graph = Graph()
    nodes: dict[tuple[str, bool], int] = {}
    equations = {_key(v.lhs()): v for v in model.variables(deep=True)}
    # Sorted, so that the same file gives the same graph in every process.
    uses = {key: sorted(map(_key, v.rhs().references())) for key, v in equations.items()}
    for state in model.states():
        uses[state.qname(), False] = sorted(map(_key, state.initial_value().references()))
    states = {state.qname(): state for state in model.states()}
    initial: dict[str, int] = {}
    for key in graphlib.TopologicalSorter(dict(sorted(uses.items()))).static_order():
        if key not in equations:
            initial[key[0]] = _expression(graph, states[key[0]].initial_value(), nodes, name)
            nodes[key] = graph.state(states[key[0]].index(), graph.values[initial[key[0]]])
            continue
        variable = equations[key]
        if variable.binding() in ("time", "pace"):
            node = graph.clock(variable.binding())
        else:
            node = _expression(graph, variable.rhs(), nodes, name)
        nodes[key] = node if variable.is_state() else graph.apply("named", node, label=key[0])
    return Translation(
        graph,
        variables={key[0]: nodes[key] for key, v in equations.items() if not v.is_state()},
        states={state: nodes[state, False] for state in states},
        rates=[nodes[state, True] for state in states],
        copies=frozenset(key[0] for key, v in equations.items() if _is_copy(v)),
        initial={state: initial[state] for state in states},
    )


def readers_of_rate(state: Any) -> list[Any]:
    """The variables that read a state's derivative. Myokit's `refs_by` misses some, from CellML."""
    variables = state.model().variables(deep=True)
    return [
        each for each in variables if (state.qname(), True) in map(_key, each.rhs().references())
    ]


def _key(reference: Any) -> tuple[str, bool]:
    return reference.var().qname(), reference.is_derivative()


def _is_copy(variable: Any) -> bool:
    """Whether this is what Myokit makes of a CellML connection between different units."""
    rhs = variable.rhs()
    if variable.is_state() or type(rhs).__name__ != "Multiply":
        return False
    if not (rhs[0].is_name() and rhs[1].is_number()):
        return False
    original = rhs[0].var()
    return bool(original.name() == variable.name() and original.unit() != variable.unit())


def _expression(graph: Graph, root: Any, nodes: dict[tuple[str, bool], int], name: str) -> int:
    done: dict[int, int] = {}
    pending = [root]
    while pending:
        expression = pending[-1]
        kind = type(expression).__name__
        if kind == "Number":
            node = graph.number(expression.eval())
        elif kind in ("Name", "Derivative"):
            node = nodes[_key(expression)]
        elif missing := [operand for operand in expression if id(operand) not in done]:
            pending += reversed(missing)
            continue
        else:
            node = _operation(graph, kind, [done[id(operand)] for operand in expression], name)
        done[id(pending.pop())] = node
    return done[id(root)]


def _operation(graph: Graph, kind: str, operands: list[int], name: str) -> int:
    if kind in _SAME_OPERANDS:
        return graph.apply(_SAME_OPERANDS[kind], *operands)
    if kind == "PrefixPlus":
        return operands[0]
    if kind == "Log":
        logs = [graph.apply("log", operand) for operand in operands]
        return graph.apply("div", *logs) if len(logs) == 2 else logs[0]
    if kind == "Log10":
        return graph.apply("div", graph.apply("log", *operands), graph.number(math.log(10)))
    if kind in ("Quotient", "Remainder"):
        quotient = graph.apply("floor", graph.apply("div", *operands))
        if kind == "Quotient":
            return quotient
        return graph.apply("sub", operands[0], graph.apply("mul", quotient, operands[1]))
    if kind in ("If", "Piecewise"):
        node = operands[-1]
        for index in reversed(range(0, len(operands) - 1, 2)):
            node = graph.apply("select", operands[index], operands[index + 1], node)
        return node
    raise InputError(f"{name} uses the unsupported construct {kind}. Write it out explicitly.")
