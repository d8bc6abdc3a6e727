"""Let one state carry the stimulus, so that pacing adds no charge.

See Hund, Kucera, Otani and Rudy, Biophys. J. 81, 3324-3331 (2001). The carrier gains what the
stimulus adds to the voltage's rate, times a factor such as a capacitance over a volume. That factor
must follow the parameters, so it is read from a current of the model that moves just those two.
"""

import dataclasses
import hashlib
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.custom_types import AnyArray, Real
from lcjax.models.equations import Equations, Field, Parameters
from lcjax.models.expressions.graph import TIME, Graph
from lcjax.models.expressions.program import Program

# A current is of the carrier alone if it gives the measured factor this closely.
_SAME = 1e-7


class Carrier(NamedTuple):
    """A state that is to carry the stimulus.

    Attributes:
        off: a share of the period at which the stimulus is off.
        gains: pairs of a state that the stimulus moves, and the carrier's share of that movement.
    """

    state: int
    off: float
    gains: tuple[tuple[int, float], ...]


def linear_terms(graph: Graph, root: int) -> tuple[dict[int, int], list[int]]:
    """The constant factor with which `root` holds each of its terms, and those with no parts."""
    factors, ends = {root: graph.number(1)}, []
    for node in reversed(graph.needed([root])):
        if node not in factors:
            continue
        op, operands, _ = graph.nodes[node]
        factor, varying = factors[node], [each for each in operands if graph.varies(each)]
        if op in ("add", "sub", "neg"):
            signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[op]
            parts = [
                (each, graph.apply("mul", graph.number(sign), factor))
                for each, sign in zip(operands, signs, strict=True)
            ]
        elif len(varying) == 1 and (op == "mul" or (op == "div" and varying[0] == operands[0])):
            parts = [(varying[0], graph.apply(op, factor, sum(operands) - varying[0]))]
        else:
            parts = []
            ends.append(node)
        for each, part in parts:
            factors[each] = graph.apply("add", factors.get(each, graph.number(0)), part)
    return factors, ends


def _carried_program(program: Program, carrier: Carrier, theta: np.ndarray, period: int) -> Program:
    graph, rates = program.graph.fork(), list(program.rates)
    values = dict(zip(program.parameters, theta, strict=False))
    off = {program.time: graph.apply("mul", graph.number(carrier.off), period)}
    for node in graph.needed(rates):
        if graph.inputs[node] & TIME:
            off.setdefault(node, graph.copy(node, off))
    own = linear_terms(graph, rates[carrier.state])[0]
    for moved, gain in carrier.gains:
        factors, ends = linear_terms(graph, program.rates[moved])
        shared = [node for node in sorted(factors.keys() & own.keys()) if graph.varies(node)]
        ratios = (graph.apply("div", own[node], factors[node]) for node in reversed(shared))
        matching = (
            x for x in ratios if math.isclose(graph.evaluate(x, values), gain, rel_tol=_SAME)
        )
        ratio = next(matching, graph.number(gain))
        for node in filter(off.__contains__, ends):
            push = graph.apply("mul", factors[node], graph.apply("sub", node, off[node]))
            rates[carrier.state] = graph.apply(
                "add", rates[carrier.state], graph.apply("mul", ratio, push)
            )
    added = graph.nodes[len(program.graph.nodes) :]
    key = hashlib.sha256(repr((program.key, added, rates)).encode()).hexdigest()
    return dataclasses.replace(program, key=key, graph=graph, rates=tuple(rates))


@dataclasses.dataclass(frozen=True)
class _CarriedField:
    """A Python field with a carrier.

    Attributes:
        reference: a state at which to read the factors.
        probes: for each gain, a parameter's name or a state's index that moves only such a current.
    """

    inner: Equations
    carrier: Carrier
    reference: tuple[float, ...]
    probes: tuple[str | int | None, ...] = ()

    def _rates(self, t: Real, y: AnyArray, parameters: Parameters) -> Array:
        field: Field = self.inner.field  # type: ignore[assignment]
        return jnp.asarray(field(t, y, parameters), float)

    def _off(self, parameters: Parameters) -> Real:
        assert self.inner.period is not None
        return self.carrier.off * self.inner.period(parameters)

    def response(self, probe: str | int, parameters: Parameters) -> Array:
        """The derivative of the rates by a parameter or a state."""

        def rates(change: Array) -> Array:
            y, moved = jnp.array(self.reference), dict(parameters)
            if isinstance(probe, str):
                moved[probe] = moved[probe] + change
            else:
                y += change * (np.arange(len(y)) == probe)
            return self._rates(self._off(parameters), y, moved)

        return jax.jacfwd(rates)(0.0)

    def __call__(self, t: Real, y: AnyArray, parameters: Parameters) -> Array:
        rates, state = self._rates(t, y, parameters), self.carrier.state
        pushes = rates - self._rates(self._off(parameters), y, parameters)
        entries = list(rates)
        for (moved, gain), probe in zip(self.carrier.gains, self.probes, strict=True):
            factor: Real = gain
            if probe is not None:
                response = self.response(probe, parameters)
                blocked = response[moved] == 0
                factor = jnp.where(blocked, gain, response[state] / (response[moved] + blocked))
            entries[state] += factor * pushes[moved]
        return jnp.stack(entries)


def _carried_field(
    equations: Equations, carrier: Carrier, theta: np.ndarray, state: np.ndarray
) -> _CarriedField:
    # Gates that start shut would hide their currents.
    field = _CarriedField(
        equations, carrier, tuple(np.where(state == 0, 0.37, 0.987 * state).tolist())
    )
    off = field._off(equations.named(theta))
    slopes = jax.jit(jax.jacfwd(lambda y, theta: equations.rate(off, y, theta), (1, 0)))
    responses = np.hstack(slopes(np.array(field.reference), theta))
    single = [
        equations.places([k])[0] for k, shape in enumerate(equations.shapes.values()) if not shape
    ]
    responses = responses[:, [*single, *range(len(theta), len(theta) + len(state))]]
    probes = *(name for name, shape in equations.shapes.items() if not shape), *range(len(state))

    def probe_for(moved: int, gain: float) -> str | int | None:
        matches = np.isclose(responses[carrier.state], gain * responses[moved], _SAME, 0)
        return next((probes[k] for k in np.flatnonzero(matches & (responses[moved] != 0))), None)

    return dataclasses.replace(field, probes=tuple(probe_for(*pair) for pair in carrier.gains))


def carried(
    equations: Equations, carrier: Carrier, theta: np.ndarray, state: np.ndarray
) -> Equations:
    """`equations` with this carrier, whose gains hold at the parameters `theta`."""
    field: Field | Program
    if isinstance(equations.field, Program):
        period = equations.field.parameters[equations.parameter_names.index("pacing.period")]
        field = _carried_program(equations.field, carrier, theta, period)
    else:
        field = _carried_field(equations, carrier, theta, state)
    notes = *equations.notes, f"{equations.state_names[carrier.state]} carries the stimulus."
    return dataclasses.replace(equations, field=field, carrier=carrier.state, notes=notes)
