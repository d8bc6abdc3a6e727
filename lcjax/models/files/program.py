"""Evaluate a finished graph with JAX."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lcjax.models import special
from lcjax.models.equations import Parameters
from lcjax.models.files.branches import mask_unused_branches
from lcjax.models.files.graph import Graph

# Masking adds nodes to a graph, and several threads may trace one model.
_GRAPH_LOCK = threading.Lock()
# Newer JAX takes `inline=True` to mean inlining only when it lowers.
_WHILE_TRACING: Any = getattr(getattr(jax, "Inline", None), "JAX_EARLY", True)

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lax.add,
    "sub": lax.sub,
    "mul": lax.mul,
    "div": lax.div,
    "neg": lax.neg,
    "pow": special.power,
    "fractional_pow": special.fractional_power,
    "sqrt": special.square_root,
    "exp": lax.exp,
    "log": lax.log,
    "sin": lax.sin,
    "cos": lax.cos,
    "tan": lax.tan,
    "asin": lax.asin,
    "acos": lax.acos,
    "atan": lax.atan,
    "floor": lax.floor,
    "ceil": lax.ceil,
    "abs": lax.abs,
    "logistic": lax.logistic,
    "x_over_expm1": special.x_over_expm1,
    "stop_gradient": lax.stop_gradient,
}
_COMPARISONS = {"lt": lax.lt, "le": lax.le, "gt": lax.gt, "ge": lax.ge, "eq": lax.eq, "ne": lax.ne}
_LOGIC: dict[str, Any] = {"and": lax.bitwise_and, "or": lax.bitwise_or, "not": lax.bitwise_not}


@dataclasses.dataclass(frozen=True)
class Program:
    """A model's equations, callable as its vector field.

    Programs with the same `key` are equal, so they share compiled code.

    Attributes:
        variables: the node of each intermediate variable.
        computed: for each constant that is computed from others, in the order of evaluation, the
            node of its value.
    """

    key: Hashable
    graph: Graph = dataclasses.field(compare=False, repr=False)
    rates: tuple[int, ...] = dataclasses.field(compare=False, repr=False)
    variables: Mapping[str, int] = dataclasses.field(compare=False, repr=False)
    computed: Mapping[str, int] = dataclasses.field(compare=False, repr=False)

    def __call__(self, t: Any, y: Any, parameters: Parameters) -> Array:
        return _run(self, self.rates, True, t, y, dict(parameters))

    def evaluate(self, nodes: tuple[int, ...], t: Any, y: Any, parameters: Parameters) -> Any:
        """The values of some nodes."""
        return _run(self, nodes, False, t, y, dict(parameters))


@dataclasses.dataclass(frozen=True)
class VariableReader:
    """`Equations.variable` for a program. Unlike a bound method, it is compared by value."""

    program: Program

    def __call__(self, name: str, t: Any, y: Any, parameters: Parameters) -> Array:
        return self.program.evaluate((self.program.variables[name],), t, y, parameters)[0]


# Inlined, so that the graph is walked once and callers still see plain primitives.
@functools.partial(jax.jit, static_argnums=(0, 1, 2), inline=_WHILE_TRACING)
def _run(
    program: Program, nodes: tuple[int, ...], stack: bool, t: Any, y: Any, parameters: Parameters
) -> Any:
    graph = program.graph
    with _GRAPH_LOCK:
        outputs = mask_unused_branches(graph, list(nodes))
    values: dict[int, Any] = {}
    for node in graph.needed(outputs):
        op, operands, label = graph.nodes[node]
        if op == "number":
            values[node] = label
        elif op == "parameter":
            values[node] = _real(parameters[label])
        elif op == "state":
            values[node] = _real(y[label])
        elif op == "time":
            values[node] = _real(t)
        else:
            values[node] = _operate(graph, node, [values[operand] for operand in operands])
    results = [jnp.asarray(values[output], dtype=float) for output in outputs]
    return jnp.stack(results) if stack else results


@functools.partial(jax.jit, static_argnums=0)
def smooth_guard(op: str, left: Any, right: Any) -> Array:
    """A comparison that, by this function's name, is no switch to the solvers."""
    return _COMPARISONS[op](left, right)


def _real(value: Any) -> Any:
    if isinstance(value, float) or value.dtype == jnp.float64:
        return value
    return lax.convert_element_type(value, jnp.float64)


def _truth(value: Any) -> Any:
    if isinstance(value, float):
        return bool(value)
    return value if value.dtype == bool else lax.ne(value, 0.0)


def _operate(graph: Graph, node: int, arguments: list[Any]) -> Any:
    op, operands, label = graph.nodes[node]
    if op in _LOGIC:
        return _LOGIC[op](*map(_truth, arguments))
    if op == "select":
        return lax.select(_truth(arguments[0]), *map(_real, arguments[1:]))
    arguments = list(map(_real, arguments))
    if op in _COMPARISONS:
        return smooth_guard(op, *arguments) if label else _COMPARISONS[op](*arguments)
    if op == "integer_pow":
        function: Any = functools.partial(lax.integer_pow, y=int(arguments.pop()))
    else:
        function = _ARITHMETIC[op]
    if not all(math.isfinite(graph.values[n]) for n in (node, *operands)):
        function = special.with_finite_slopes(function)
    return function(*arguments)
