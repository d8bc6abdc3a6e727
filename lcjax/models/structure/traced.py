"""The structure of a vector field that is a Python function, read from a trace of it."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as jax_core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lcjax.control import marked_call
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


@dataclasses.dataclass(frozen=True)
class TracedStructure(AbstractStructure):
    """The field stays straight-line code, and JAX differentiates it.

    Attributes:
        above: `distances`, as a function.
        pieces: `pieces(t, y, theta, sides)`, the parts of which `rate` is the concatenation.
        divided: whether there are several pieces.
        paced: whether the field reads the time.
    """

    coupling: Bool[np.ndarray, "n n"]
    switches: int
    plain: bool
    above: Callable[[Any, Array, Theta], Float[Array, " switches"]]
    pieces: Callable[[Any, Array, Theta, Array], list[Array]]
    divided: bool
    paced: bool

    def distances(self, t: Any, y: Array, theta: Theta) -> Array:
        return self.above(t, y, theta)

    def rate(self, t: Any, y: Array, theta: Theta, sides: Int[Array, " switches"]) -> Array:
        return jnp.hstack(self.pieces(t, y, theta, sides))

    def kernel_rate(self, t: Any, y: Array, theta: Theta, sides: Array) -> Array:
        """`rate` as one CPU kernel, which compiles twice as fast and runs faster.

        Parameters that come as a tuple are being differentiated one by one, and get no kernel.
        """
        if isinstance(theta, tuple) or not (self.plain and self.divided):
            return self.rate(t, y, theta, sides)
        return jnp.hstack(marked_call(self._kernel, jnp.asarray(t, float), y, theta, sides))

    @functools.cached_property
    def _kernel(self) -> Callable[..., list[Array]]:
        def field(t: Array, y: Array, theta: Array, sides: Array) -> list[Array]:
            first, *others = self.pieces(t, y, theta, sides)
            # Every argument must be used, and XLA keeps a floating-point product with zero.
            firsts = [leaf.ravel()[0] for leaf in (t, y, theta, sides) if leaf.size]
            return [first + 0.0 * sum(firsts), *others]

        return field

    def tangents(self, times: Array, states: Array, theta: Theta, sides: Array) -> Tangents:
        def rates(times: Array, states: Array) -> Array:
            return jax.vmap(self.kernel_rate, (0, 1, None, 1), 1)(times, states, theta, sides)

        def derivative(time: Array, state: Array) -> tuple[Array, Array]:
            directions = jnp.full_like(times, time), jnp.broadcast_to(state[:, None], states.shape)
            return jax.jvp(rates, (times, states), directions)

        # One direction for each colour of columns, and a last one for time.
        colours = column_colours(self.coupling)
        seeds = np.eye(colours.max() + 1 + self.paced, colours.max() + 2)
        directions = jnp.asarray(seeds[:, -1]), jnp.asarray(seeds[:, colours])
        values, slopes = jax.vmap(derivative, out_axes=(None, 0))(*directions)
        rows, columns = np.nonzero(self.coupling)
        by_time = slopes[-1] if self.paced else jnp.zeros_like(values)
        return Tangents(values, by_time, slopes[colours[columns], rows])


def _trace(equations: Equations) -> Any:
    scalar = jax.ShapeDtypeStruct((), np.float64)
    state = jax.ShapeDtypeStruct((len(equations.state_names),), np.float64)
    theta = (scalar,) * len(equations.parameter_names)
    return jax.make_jaxpr(equations.rate)(scalar, state, theta)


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


def _operand_names(jaxpr: Any) -> Callable[[Any], tuple[Any, ...]]:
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


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _primitives(inner)


def traced_structure(equations: Equations) -> TracedStructure:
    """Trace the vector field once, and read its structure."""
    closed = _trace(equations)
    jaxpr = closed.jaxpr
    size = len(equations.state_names)
    state_bits = np.array([_FIRST_STATE << index for index in range(size)], dtype=object)
    inputs = [np.array(_TIMED, dtype=object), state_bits]
    inputs += [np.zeros((), dtype=object)] * len(equations.parameter_names)
    mask_of = _dependence(jaxpr, inputs)
    coupling = (mask_of(jaxpr.outvars[0])[:, None] & state_bits) != 0

    comparisons = [equation for equation in jaxpr.eqns if _is_switch(equation, mask_of)]
    operands_of = _operand_names(jaxpr)
    distinct = {operands_of(equation): equation for equation in comparisons}
    numbers = [list(distinct).index(operands_of(equation)) for equation in comparisons]
    operands = [variable for equation in distinct.values() for variable in equation.invars]
    outcomes = [equation.outvars[0] for equation in comparisons]
    removed = set(map(id, comparisons))

    def part(invars: list[Any], eqns: list[Any], outvars: list[Any]) -> Callable[..., list[Array]]:
        debug_info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
        piece = jaxpr.replace(
            invars=invars, eqns=_needed(eqns, outvars), outvars=outvars, debug_info=debug_info
        )
        return jax_core.jaxpr_as_fun(closed.replace(jaxpr=piece))

    def distances(t: Any, y: Array, theta: Theta) -> Array:
        values = part(jaxpr.invars, jaxpr.eqns, operands)(t, y, *theta)
        return jnp.array([a - b for a, b in zip(values[::2], values[1::2], strict=True)], float)

    # Stacking the rates in the same kernel as their formulas stops XLA from vectorising them.
    final = jaxpr.eqns[-1] if jaxpr.eqns else None
    stacked = (
        final
        and final.primitive.name in ("stack", "concatenate")
        and final.outvars == jaxpr.outvars
    )
    outputs = list(final.invars if final and stacked else jaxpr.outvars)
    others = [equation for equation in jaxpr.eqns if id(equation) not in removed]

    def pieces(t: Any, y: Array, theta: Theta, sides: Array) -> list[Array]:
        theta = tuple(theta)
        natural = part(jaxpr.invars, jaxpr.eqns, outcomes)(t, y, *theta)
        held = [
            jnp.where(sides[k] == 0, outcome, sides[k] == COMPARISONS[equation.primitive.name])
            for k, outcome, equation in zip(numbers, natural, comparisons, strict=True)
        ]
        rates = part([*jaxpr.invars, *outcomes], others, outputs)(t, y, *theta, *held)
        return [jnp.asarray(rate, float) for rate in rates]

    plain = _PLAIN.issuperset(_primitives(jaxpr))
    divided = len(outputs) > 1
    functions = distances, jax.jit(pieces)
    return TracedStructure(
        coupling.astype(bool), len(distinct), plain, *functions, divided, equations.paced
    )
