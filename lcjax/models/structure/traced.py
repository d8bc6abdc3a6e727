"""The structure of a vector field that is a Python function, read from a trace of it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from lcjax.control import marked_call
from lcjax.custom_types import Real
from lcjax.models.equations import Equations, Theta
from lcjax.models.structure.base import AbstractStructure, Tangents
from lcjax.models.structure.entries import FIRST_STATE, SWITCHED, TIMED, Entries
from lcjax.models.structure.flatten import (
    Operation,
    applied,
    evaluate,
    flattened,
    hides_jumps,
    inputs_of,
    operations_in,
)
from lcjax.models.structure.slopes import find_powers, with_finite_slope
from lcjax.models.structure.sparsity import column_colours
from lcjax.models.structure.switches import find_switches

#: Primitives that need no library routine, and so can be part of a single kernel.
_PLAIN = frozenset(
    """abs acos add add_any and asin asinh atan atan2 broadcast_in_dim ceil clamp concatenate
    convert_element_type copy cos cosh custom_jvp_call div dynamic_slice eq erf exp exp2 expm1 floor
    ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pow rem
    reshape round rsqrt select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient
    sub tan tanh unstack xor""".split()  # noqa: SIM905
)


class TracedStructure(AbstractStructure):
    """The field is traced once. It stays straight-line code, and JAX differentiates it."""

    def __init__(self, equations: Equations) -> None:
        size, count = len(equations.state_names), len(equations.parameter_names)
        scalar, state = (jax.ShapeDtypeStruct(shape, np.float64) for shape in ((), (size,)))
        theta = [jax.ShapeDtypeStruct(shape, np.float64) for shape in equations.shapes.values()]
        self._closed = closed = flattened(equations.traced_rate, scalar, state, tuple(theta))
        self._named = equations.named
        self._paced, outputs = equations.paced, list(closed.outvars)
        state_bits = np.array([FIRST_STATE << index for index in range(size)], dtype=object)
        entries = Entries(closed, [TIMED, state_bits, *[0] * count])
        masks = np.array([entries.masks[number] for number in entries.of(outputs[0])], object)
        self.coupling = ((masks[:, None] & state_bits) != 0).astype(bool)
        self.plain = _PLAIN.issuperset(each.primitive.name for each in operations_in(closed))
        self.opaque = hides_jumps(closed)
        self._powers, rooted = find_powers(closed, entries)
        self.rooted = ((rooted & state_bits) != 0).astype(bool)

        self._switches, self._switching = find_switches(closed, entries)
        self.switches = len(self._switches)
        self.timed = any(each.mask & TIMED for each in self._switches)
        self.nested = np.array([bool(each.mask & SWITCHED) for each in self._switches], bool)

        # Stacking the rates in the same kernel as their formulas stops XLA from vectorising them.
        self._outputs = outputs
        for last in closed.eqns[-1:]:
            if last.primitive.name in ("stack", "concatenate") and last.outvars == outputs:
                self._outputs = [each for each in last.invars if each.aval.size]
        self.pieces, self._kernel = jax.jit(self._pieces), self._using_every_argument

    def _inputs(self, t: Real, y: Array, theta: Theta) -> dict[Any, Any]:
        return inputs_of(self._closed, (jnp.asarray(t, float), y, *self._named(theta).values()))

    def distances(self, t: Real, y: Array, theta: Theta) -> Array:
        inputs = self._inputs(t, y, theta)
        wanted = [variable for each in self._switches for variable in each.operation.invars]
        values = iter(evaluate(self._closed, inputs, wanted, applied))
        distances = []
        for operation, entry, _ in self._switches:
            operands = [next(values) for _ in operation.invars]
            distance = self._switching[id(operation)].kind.distance(*operands)
            distances.append(jnp.ravel(distance)[entry] if jnp.ndim(distance) else distance)
        return jnp.array(distances, float)

    def _pieces(self, t: Real, y: Array, theta: Theta, sides: Array) -> list[Array]:
        """The parts of which `rate` is the concatenation."""

        def on_sides(operation: Operation, operands: list[Any]) -> list[Any]:
            if id(operation) in self._powers:
                return [with_finite_slope(operation, operands)]
            natural = applied(operation, operands)
            switching = self._switching.get(id(operation))
            return [switching.held(natural[0], sides, operands)] if switching else natural

        inputs = self._inputs(t, y, theta)
        rates = evaluate(self._closed, inputs, self._outputs, on_sides)
        return [jnp.asarray(rate, float) for rate in rates]

    def rate(self, t: Real, y: Array, theta: Theta, sides: Int[Array, " switches"]) -> Array:
        return jnp.hstack(self.pieces(t, y, theta, sides))

    def kernel_rate(self, t: Real, y: Array, theta: Theta, sides: Array) -> Array:
        """`rate` as one CPU kernel, which compiles twice as fast and runs faster.

        Parameters that come as a tuple are being differentiated one by one, and get no kernel.
        """
        if isinstance(theta, tuple) or not (self.plain and len(self._outputs) > 1):
            return self.rate(t, y, theta, sides)
        return jnp.hstack(marked_call(self._kernel, jnp.asarray(t, float), y, theta, sides))

    def _using_every_argument(self, t: Array, y: Array, theta: Array, sides: Array) -> list[Array]:
        first, *others = self.pieces(t, y, theta, sides)
        # XLA keeps a floating-point product with zero.
        firsts = [leaf.ravel()[0] for leaf in (t, y, theta, sides) if leaf.size]
        return [first + 0.0 * sum(firsts), *others]

    def tangents(self, times: Array, states: Array, theta: Theta, sides: Array) -> Tangents:
        def rates(times: Array, states: Array) -> Array:
            return jax.vmap(self.kernel_rate, (0, 1, None, 1), 1)(times, states, theta, sides)

        def derivative(time: Array, state: Array) -> tuple[Array, Array]:
            directions = jnp.full_like(times, time), jnp.broadcast_to(state[:, None], states.shape)
            return jax.jvp(rates, (times, states), directions)

        # One direction for each colour of columns, and a last one for time.
        colours = column_colours(self.coupling)
        seeds = np.eye(colours.max() + 1 + self._paced, colours.max() + 2)
        directions = jnp.asarray(seeds[:, -1]), jnp.asarray(seeds[:, colours])
        values, slopes = jax.vmap(derivative, out_axes=(None, 0))(*directions)
        rows, columns = np.nonzero(self.coupling)
        by_time = slopes[-1] if self._paced else jnp.zeros_like(values)
        return Tangents(values, by_time, slopes[colours[columns], rows])
