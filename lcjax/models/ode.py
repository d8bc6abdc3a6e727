"""Wrap a user's vector field as a model."""

import dataclasses
import functools
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from lcjax.custom_types import Reals
from lcjax.errors import InputError, LcjaxWarning, plain, resolve_name
from lcjax.models.equations import Equations, Parameters
from lcjax.models.forcing.scan import END_GAP, Scanner
from lcjax.models.forcing.times import Formula, Times, is_constant, packed
from lcjax.models.forcing.timing import PERIOD, Timing, measured_timing, without_ends
from lcjax.models.model import Model, as_array, as_scalar
from lcjax.models.parameters import Shape, locate
from lcjax.models.resets import Reset
from lcjax.models.trees import StateTree, is_tree
from lcjax.models.user_functions import (
    Arguments,
    Field,
    Observed,
    Quantities,
    UserFunction,
    check_functions,
)
from lcjax.models.user_resets import check_angles, check_times, for_timing, python_resets

Time = float | str | Callable[[Parameters], Any]
#: The parameters and the initial state, as NumPy arrays.
Values = tuple[np.ndarray, np.ndarray]
#: The name of the variable that a callable `observe` computes.
OBSERVED = "observed"


def ode(
    f: Callable[..., Any],
    y0: PyTree,
    parameters: PyTree = None,
    *,
    period: Time | None = None,
    jumps: Time | Sequence[Time] | None = None,
    section: str | int | tuple[str | int, float] | None = None,
    state_names: Sequence[str] | None = None,
    observe: str | int | Callable[[Any, Any, Parameters], Any] | None = None,
    conserved: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None,
    resets: Reset | Sequence[Reset] | None = None,
    angles: str | int | Sequence[str | int] | None = None,
    stiff: bool | None = None,
    name: str = "ode",
) -> Model:
    """A model with the vector field dy/dt = `f(t, y, parameters)`.

    The functions are traced here, once. The model keeps the values that their globals have at
    this call, so build it again after changing one.

    Args:
        f: written with `jax.numpy`, as for `diffrax.ODETerm`. It returns rates in the structure
            of `y`. If it is an Equinox module, its real arrays and floats are parameters too.
        y0: the initial state, as any pytree. A number, or a list or tuple of numbers, is a vector.
        parameters: any pytree of real numbers and arrays, such as `{"mu": 1.0}`. Each leaf is
            named by its path. If there is none, the functions below get a module `f` in its place.
        period: the period of the forcing, if there is one: a number, a parameter's name or a
            function of the parameters. A number becomes the parameter `pacing.period`, unless
            one of `parameters` is seen to set the period.
        jumps: the times within a period at which `f` jumps, each given like `period`. Any that
            are left out are found, as are the times of samples that `f` reads from an array.
            Numbers are tied to the parameters that move them.
        section: `(state, level)`, whose upward crossing is time zero of an unforced cycle, or
            just the state. A state is a name or an index.
        state_names: by default the paths in a pytree, or else `y0`, `y1`, ...
        observe: what recordings are compared with: a state, or `observe(t, y, parameters)`.
            The default is the section's state, or else the first.
        conserved: `conserved(y, parameters)`, a number or a vector, or a list of such functions.
            By default the quantities are found; an empty list says that there are none.
        resets: jumps of the state, each a `lcjax.Reset`.
        angles: states, in radians, that are the same after a whole turn. A cycle may gain turns.
        stiff: whether to use the stiff solver. By default that is measured.
        name: what to call the model in messages and figures.
    """
    f = f.vector_field if type(f).__name__ == "ODETerm" else f  # type: ignore[attr-defined]
    tree = StateTree.of(y0) if is_tree(y0) else None
    with jax.ensure_compile_time_eval():
        state = _initial_state(tree.vector(y0, "y0") if tree else y0)
    names = _state_names(tree.names if tree and state_names is None else state_names, len(state))
    arguments, given = Arguments.of(f, parameters)
    values = {key: as_array(value, f"The value of {key!r}") for key, value in given.items()}
    if stiff not in (None, True, False):
        raise InputError(f"`stiff` must be True, False or None, not {stiff!r}.")
    if period is None and jumps is not None and _entries(jumps):
        raise InputError("`jumps` are times within a forcing period. Give `period` too.")
    numeric = period is not None and not callable(period) and not isinstance(period, str)
    hidden = _add_period(values, period) if numeric else ()
    arguments = dataclasses.replace(arguments, state=tree, hidden=hidden).for_values(values)
    wrap = functools.partial(UserFunction.of, arguments=arguments)

    crossing, level = _section(section, names)

    def times_of(given: Any, what: str = "at") -> list[Any]:
        return [_time(each, what, values, wrap) for each in _entries(given)]

    shown = _index((crossing or 0) if observe is None or callable(observe) else observe, names)
    equations = Equations(
        name=str(name),
        state_names=names,
        parameter_names=tuple(values),
        field=Field(wrap(f, "f(t, y, parameters)", (), state.shape, rates=True)),
        observed=names[shown],
        section_state=crossing,
        section_level=level,
        conserved=_quantities(conserved, wrap, state.shape),
        stiff=None if stiff is None else bool(stiff),
        arrays=tuple((key, value.shape) for key, value in values.items() if value.ndim),
        state_tree=tree,
        resets=python_resets(_entries(resets), len(names), wrap, times_of),
        angles=tuple(sorted({_index(each, names) for each in _entries(angles)})),
    )
    if callable(observe):
        label = OBSERVED if OBSERVED not in names else f"{OBSERVED}.value"
        variable = Observed(wrap(observe, "observe(t, y, parameters)", (), state.shape))
        equations = dataclasses.replace(
            equations, observed=label, variable_names=(label,), variable=variable
        )
    uses_time = check_functions(equations)
    concrete = _concrete(state, *values.values())
    if period is None:
        _require_autonomous(equations, uses_time, concrete)
        return _checked(Model(equations, tuple(values.values()), state))
    declared = Timing(
        _time(PERIOD if numeric else period, "period", values, wrap),
        tuple(times_of(jumps, "jumps")),
    )
    equations = _forced(
        equations, _timing(for_timing(equations), declared, numeric, concrete), hidden
    )
    return _checked(Model(equations, tuple(values[k] for k in equations.parameter_names), state))


def _checked(model: Model) -> Model:
    """`model`, once its values show that its resets and its angles can be."""
    equations = model.equations
    if equations.hybrid and (concrete := _concrete(model.initial_vector, *model.values)):
        with jax.core.eval_context():
            check_times(equations, concrete[0])
            check_angles(equations, *concrete)
    return model


def _initial_state(y0: Reals) -> Array:
    state = as_array(y0, "y0")
    if state.size == 0:
        raise InputError("y0 is empty. Give one value for each state.")
    return state if state.ndim else jnp.reshape(state, 1)


def _state_names(given: Any, size: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"y{index}" for index in range(size))
    names = tuple(given) if np.iterable(given) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) for name in names) or not size == len(names) == len({*names}):
        raise InputError(
            f"`state_names` must be {size} different strings, one for each value of y0, "
            f"not {given!r}."
        )
    return tuple(map(str, names))


def _add_period(values: dict[str, Array], period: Any) -> tuple[str, ...]:
    """Make a numeric period a parameter, and return the names that the user did not give."""
    if PERIOD in values:
        raise InputError(
            f"The period is given twice. Write period={PERIOD!r} to use the parameter."
        )
    values[PERIOD] = as_scalar(period, "period")
    return (PERIOD,)


def _index(state: Any, names: tuple[str, ...]) -> int:
    state = plain(state)
    if isinstance(state, str):
        return names.index(resolve_name("state", state, names))
    if not isinstance(state, numbers.Integral) or not -len(names) <= int(state) < len(names):
        raise InputError(
            f"{state!r} is not a state. Give one of the names {', '.join(names)}, or an index "
            f"from 0 to {len(names) - 1}."
        )
    return int(state) % len(names)


def _section(section: Any, names: tuple[str, ...]) -> tuple[int | None, float | None]:
    if section is None:
        return None, None
    if not isinstance(section, tuple | list):
        return _index(section, names), None
    if len(section) != 2:
        raise InputError(f"`section` must be a state or a pair (state, level), not {section!r}.")
    level = None if section[1] is None else _fixed_number(section[1], "section")
    return _index(section[0], names), level


def _fixed_number(value: Any, what: str) -> float:
    if isinstance(value, jax.core.Tracer):
        remedy = "a parameter's name" if what in ("jumps", "at") else "a plain number"
        raise InputError(f"`{what}` cannot hold a traced value. Give {remedy} instead.")
    with jax.core.eval_context():
        return float(as_scalar(value, what))


def _entries(given: Any) -> tuple[Any, ...]:
    """The members of an argument that may be one thing or several."""
    if given is None:
        return ()
    several = np.iterable(given) and not isinstance(given, str) and not callable(given)
    return tuple(given) if several else (given,)


def _quantities(
    conserved: Any, wrap: Callable[..., UserFunction], shape: Shape
) -> Quantities | None:
    if conserved is None:
        return None
    signature = "conserved(y, parameters)"
    return Quantities(tuple(wrap(each, signature, shape) for each in _entries(conserved)))


def _time(given: Any, what: str, values: Parameters, wrap: Callable[..., UserFunction]) -> Any:
    """A period or a jump as a hashable function of the parameters."""
    if isinstance(given, str):
        shapes = {name: value.shape for name, value in values.items()}
        entry = locate("parameter", given, shapes)
        if shapes[entry.array] and not entry.place:
            raise InputError(
                f"`{what}` names the array {given!r}. Name one entry, or give a function."
            )
        return Formula.of(str(entry))
    if not callable(given):
        return Formula.of(_fixed_number(given, what))
    function = wrap(given, f"{what}(parameters)")
    if what == "period" and (shape := function.snapshot.shape) != ():
        raise InputError(f"period(parameters) must return one number, not shape {shape}.")
    return function


def _concrete(state: Array, *values: Array) -> Values | None:
    """The values, which are known under grad but not under jit."""
    known = [
        each.to_concrete_value() if isinstance(each, jax.core.Tracer) else each
        for each in (state, *values)
    ]
    if any(each is None for each in known):
        return None
    return np.concatenate([np.zeros(0), *(np.asarray(x).ravel() for x in known[1:])]), np.asarray(
        known[0]
    )


def _require_autonomous(equations: Equations, uses_time: bool, concrete: Values | None) -> None:
    if equations.resets and equations.resets.timed:
        raise InputError("A reset's `at` is a time within a forcing period. Give `period` too.")
    scanned = for_timing(equations)
    if concrete is None or not (uses_time or scanned.terms):
        return
    with jax.core.eval_context():
        scan = Scanner(scanned, concrete[1], concrete[0])
        if scan.depends_on_time(scan.knobs.values):
            what = "f or a reset" if scanned.terms else "f"
            raise InputError(
                f"{what} depends on t, but no `period` is given. Give that of its forcing."
            )


@functools.lru_cache(maxsize=256)
def _last_measured(equations: Equations, declared: Timing) -> list[Timing]:
    """A slot for the timing last measured, which a call under jit has no values to measure."""
    return []


def _timing(
    equations: Equations, declared: Timing, numeric: bool, concrete: Values | None
) -> Timing:
    slot = _last_measured(equations, declared)
    if concrete:
        with jax.core.eval_context(), np.errstate(all="ignore"):
            slot[:] = [measured_timing(equations, *concrete, declared, numeric)]
    if slot:
        return slot[0]
    if declared.jumps and not numeric and not any(map(is_constant, declared.jumps)):
        return declared
    warnings.warn(
        "ode was first called with traced values, so `period` and `jumps` could not be checked "
        "against f, and a stimulus that they miss may be stepped over. Build the model outside "
        "jit and use model.with_parameters inside.",
        LcjaxWarning,
        stacklevel=3,
    )
    return declared._replace(jumps=without_ends(declared.jumps, None))


def _forced(equations: Equations, timing: Timing, hidden: tuple[str, ...]) -> Equations:
    """`equations` with their timing. A period that follows a parameter needs none of its own."""
    assert isinstance(equations.field, Field)
    unused = () if timing.period == Formula.of(PERIOD) else hidden
    last = None if timing.until is None else timing.until * (1 - END_GAP)
    return dataclasses.replace(
        equations,
        parameter_names=tuple(name for name in equations.parameter_names if name not in unused),
        field=dataclasses.replace(equations.field, last=last),
        period=timing.period,
        jumps=Times(packed(timing.jumps)) if timing.jumps else None,
        notes=timing.notes,
    )
