"""The structure of a vector field that is a Python function, read from a trace of it."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as jax_core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from lcjax.control import marked_call
from lcjax.custom_types import Real
from lcjax.models.equations import Equations, Theta
from lcjax.models.structure.base import COMPARISONS, AbstractStructure, Tangents
from lcjax.models.structure.sparsity import column_colours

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
        self._closed = jax.make_jaxpr(equations.rate)(scalar, state, (scalar,) * count)
        jaxpr, self._paced = self._closed.jaxpr, equations.paced
        state_bits = np.array([_FIRST_STATE << index for index in range(size)], dtype=object)
        inputs = [np.array(_TIMED, dtype=object), state_bits, *[np.zeros((), object)] * count]
        mask_of = _dependence(jaxpr, inputs)
        self.coupling = ((mask_of(jaxpr.outvars[0])[:, None] & state_bits) != 0).astype(bool)
        self.plain = _PLAIN.issuperset(_primitives(jaxpr))

        self._comparisons = [equation for equation in jaxpr.eqns if _is_switch(equation, mask_of)]
        operands_of = _operand_names(jaxpr)
        distinct = {operands_of(equation): equation for equation in self._comparisons}
        self._numbers = [list(distinct).index(operands_of(each)) for each in self._comparisons]
        self._operands = [variable for each in distinct.values() for variable in each.invars]
        self.switches = len(distinct)

        # Stacking the rates in the same kernel as their formulas stops XLA from vectorising them.
        self._outputs = list(jaxpr.outvars)
        for last in jaxpr.eqns[-1:]:
            if last.primitive.name in ("stack", "concatenate") and last.outvars == jaxpr.outvars:
                self._outputs = list(last.invars)
        self.pieces, self._kernel = jax.jit(self._pieces), self._using_every_argument

    def _part(self, given: list[jax_core.Var], wanted: list[Any]) -> Callable[..., list[Array]]:
        """The `wanted` variables, as a function of the field's arguments and those `given`."""
        jaxpr, known = self._closed.jaxpr, set(given)
        others = [equation for equation in jaxpr.eqns if known.isdisjoint(equation.outvars)]
        debug_info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
        inputs, needed = [*jaxpr.invars, *given], _needed(others, wanted)
        part = jaxpr.replace(invars=inputs, eqns=needed, outvars=wanted, debug_info=debug_info)
        return jax_core.jaxpr_as_fun(self._closed.replace(jaxpr=part))

    def distances(self, t: Real, y: Array, theta: Theta) -> Array:
        values = self._part([], self._operands)(t, y, *theta)
        return jnp.array([a - b for a, b in zip(values[::2], values[1::2], strict=True)], float)

    def _pieces(self, t: Real, y: Array, theta: Theta, sides: Array) -> list[Array]:
        """The parts of which `rate` is the concatenation."""
        theta, outcomes = tuple(theta), [equation.outvars[0] for equation in self._comparisons]
        natural = self._part([], outcomes)(t, y, *theta)
        held = [
            jnp.where(sides[k] == 0, outcome, sides[k] == COMPARISONS[equation.primitive.name])
            for k, outcome, equation in zip(self._numbers, natural, self._comparisons, strict=True)
        ]
        rates = self._part(outcomes, self._outputs)(t, y, *theta, *held)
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


def _rearranged(equation: Any, masks: list[np.ndarray]) -> list[np.ndarray] | None:
    """Masks of the outputs of an operation that only moves entries about, otherwise None."""
    name, params = equation.primitive.name, equation.params
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name in ("squeeze", "reshape", "convert_element_type", "copy"):
        return None if params.get("dimensions") and name == "reshape" else [masks[0].reshape(shape)]
    if name == "slice":
        strides = params["strides"] or [1] * len(shape)
        limits = map(slice, params["start_indices"], params["limit_indices"], strides)
        return [masks[0][tuple(limits)]]
    if name == "concatenate":
        return [np.concatenate(masks, axis=params["dimension"])]
    if name == "stack":
        return [np.stack(masks, axis=params["axis"])]
    if name == "unstack" and masks[0].ndim == 1:
        return [masks[0][index, ...] for index in range(len(masks[0]))]
    if name == "split":
        return np.split(masks[0], np.cumsum(params["sizes"])[:-1], axis=params["axis"])
    return None


def _dependence(jaxpr: Any, inputs: list[np.ndarray]) -> Callable[[Any], np.ndarray]:
    """Propagate bit masks through `jaxpr`. An unknown operation mixes all of its inputs."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def mask_of(variable: Any) -> np.ndarray:
        if isinstance(variable, jax_core.Literal) or variable not in known:
            return np.zeros(variable.aval.shape, dtype=object)
        return known[variable]

    for equation in jaxpr.eqns:
        masks = [mask_of(variable) for variable in equation.invars]
        outputs = _rearranged(equation, masks)
        if outputs is None:
            mixed = functools.reduce(int.__or__, (bits for m in masks for bits in m.flat), 0)
            if equation.primitive.name in COMPARISONS and mixed:
                mixed |= _SWITCHED
            outputs = [np.full(out.aval.shape, mixed, dtype=object) for out in equation.outvars]
        known.update(zip(equation.outvars, outputs, strict=True))
    return mask_of


# Bits of a mask: depends on time, depends on a comparison, then one for each state.
_TIMED, _SWITCHED, _FIRST_STATE = 1, 2, 4


def _is_switch(equation: Any, mask_of: Callable[[Any], np.ndarray]) -> bool:
    """Whether this compares two numbers that vary continuously with the state alone."""
    if equation.primitive.name not in COMPARISONS or equation.outvars[0].aval.shape != ():
        return False
    left, right = equation.invars
    bits = mask_of(left).item() | mask_of(right).item()
    real = jnp.issubdtype(left.aval.dtype, jnp.floating)
    return bool(real and bits >= _FIRST_STATE and not bits & (_TIMED | _SWITCHED))


def _operand_names(jaxpr: jax_core.Jaxpr) -> Callable[[Any], tuple[Any, ...]]:
    """Names for an equation's operands, the same wherever one entry of the state is read again."""
    names: dict[Any, Any] = {}

    def name(variable: Any) -> Any:
        literal = isinstance(variable, jax_core.Literal)
        return repr(variable.val) if literal else names.get(variable, variable)

    for equation in jaxpr.eqns:
        if equation.primitive.name in ("slice", "squeeze"):
            names[equation.outvars[0]] = name(equation.invars[0]), repr(equation.params)
    return lambda equation: tuple(map(name, equation.invars))


def _needed(equations: list[Any], outputs: list[Any]) -> list[Any]:
    """The equations that `outputs` depend on."""
    wanted = {id(variable) for variable in outputs}
    kept = []
    for equation in reversed(equations):
        if any(id(variable) in wanted for variable in equation.outvars):
            wanted.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def _primitives(jaxpr: jax_core.Jaxpr) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _primitives(inner)
