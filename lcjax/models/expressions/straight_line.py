"""A graph as one JAX operation for each node: for GPUs, and for expressions of a few nodes."""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lcjax.models.expressions.graph import Graph
from lcjax.models.special import x_over_expm1

#: Each takes real numbers, of which any but zero is true.
OPERATIONS: dict[str, Callable[..., Array]] = {
    **{
        name: getattr(lax, name)
        for name in """add sub mul div neg pow sqrt exp log sin cos tan asin acos atan floor ceil
        abs logistic stop_gradient lt le gt ge eq ne""".split()  # noqa: SIM905
    },
    "fractional_pow": lambda base, exponent: lax.exp(exponent * lax.log(base)),
    "x_over_expm1": x_over_expm1,
    "and": jnp.logical_and,
    "or": jnp.logical_or,
    "not": jnp.logical_not,
    "select": lambda condition, a, b: jnp.where(condition != 0, a, b),
}


def evaluate(graph: Graph, leaves: Mapping[int, Array], outputs: Sequence[int]) -> list[Array]:
    """The values of `outputs`, given those of the leaves."""
    values = dict(leaves)
    for node in graph.needed(outputs):
        op, operands, label = graph.nodes[node]
        if op == "number":
            values[node] = jnp.asarray(label, float)
        elif op == "integer_pow":
            values[node] = lax.integer_pow(values[operands[0]], int(graph.values[operands[1]]))
        elif node not in leaves:
            values[node] = OPERATIONS[op](*(values[each] for each in operands)).astype(float)
    return [values[output] for output in outputs]
