"""A model's equations as a finished graph, and the formulas that evaluate parts of it."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from lcjax.models.expressions.formula import Argument, Formula
from lcjax.models.expressions.graph import Graph
from lcjax.models.expressions.waveform import Waveform

#: Parameter values in the order of the model's names for them: a vector, or an item for each.
Theta = Array | np.ndarray | Sequence[ArrayLike]


@dataclasses.dataclass(frozen=True)
class Program:
    """Programs with the same `key` are equal, so they share compiled code.

    Attributes:
        key: a digest of everything that the program was made from.
        time: the leaf of time.
        states: the leaf of each state.
        parameters: the leaf of each parameter.
        rates: the node of each state's rate.
        variables: the node of each intermediate variable.
        computed: for each constant that is computed from others, in the order of evaluation, the
            node of its value.
        initial: by its index, the node of each initial value that is computed from constants.
        waveform: what gives the leaves of a protocol their values, if there is one.
    """

    key: str
    graph: Graph = dataclasses.field(compare=False, repr=False)
    time: int = dataclasses.field(compare=False, repr=False)
    states: tuple[int, ...] = dataclasses.field(compare=False, repr=False)
    parameters: tuple[int, ...] = dataclasses.field(compare=False, repr=False)
    rates: tuple[int, ...] = dataclasses.field(compare=False, repr=False)
    variables: Mapping[str, int] = dataclasses.field(compare=False, repr=False)
    computed: Mapping[str, int] = dataclasses.field(compare=False, repr=False)
    initial: Mapping[int, int] = dataclasses.field(compare=False, repr=False)
    waveform: Waveform | None = dataclasses.field(default=None, compare=False, repr=False)

    @functools.cached_property
    def read_initially(self) -> frozenset[str]:
        """The names of the parameters that initial values are computed from."""
        nodes = (self.graph.nodes[node] for node in self.graph.needed(self.initial.values()))
        return frozenset(label for op, _, label in nodes if op == "parameter")

    def rates_holding(self, held: tuple[int, ...]) -> tuple[int, ...]:
        """`rates`, with zero for the states at these indices."""
        zero = self.graph.number(0)
        return tuple(zero if index in held else rate for index, rate in enumerate(self.rates))

    def evaluate(
        self, nodes: tuple[int, ...], t: ArrayLike, y: ArrayLike, theta: Theta
    ) -> Float[Array, " nodes"]:
        """The values of some nodes."""
        return _function_of(self, nodes)(t, y, theta)

    def function(self, graph: Graph, nodes: Sequence[int], *further: tuple[int, ...]) -> "Function":
        """Nodes of a fork of the graph, which may read `further` vectors of leaves."""
        first: tuple[Argument, ...] = self.time, self.states, *further
        if self.waveform:
            first = *first, self.waveform.leaves(graph)
        return Function(
            Formula(graph, (*first, self.parameters), tuple(nodes)),
            Formula(graph, (*first, *self.parameters), tuple(nodes)),
            self.waveform,
            len(self.parameters),
        )


@dataclasses.dataclass(frozen=True)
class Function:
    """A function of time, the state, any further vectors, and last the parameters.

    Parameters that come as a tuple are separate arguments, so that a derivative is only taken by
    those that are perturbed. Any after the first `count` belong to an added term.
    """

    of_vector: Formula
    of_scalars: Formula
    waveform: Waveform | None
    count: int

    def __call__(self, *arguments: ArrayLike | Theta) -> Float[Array, " outputs"]:
        *first, theta = arguments
        theta = theta[: self.count]  # type: ignore[index]
        if self.waveform:
            first.append(self.waveform.at(first[0]))  # type: ignore[arg-type]
        if isinstance(theta, Sequence):
            return self.of_scalars(*first, *theta)  # type: ignore[arg-type]
        return self.of_vector(*first, theta)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=256)
def _function_of(program: Program, nodes: tuple[int, ...]) -> Function:
    return program.function(program.graph, nodes)
