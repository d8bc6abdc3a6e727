"""Check a user's resets and angles, and give them the form that the solvers take."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.custom_types import AnyArray, Real
from lcjax.errors import InputError
from lcjax.models.angles import TURN
from lcjax.models.equations import Equations, Parameters
from lcjax.models.forcing.times import Formula, Times
from lcjax.models.resets import PythonResets, Reset
from lcjax.models.user_functions import UserFunction, check_reads

# After a whole turn, a function may differ by this share of its size.
_SAME = 1e-7
_PROBES = 8


def _map(reset: Reset, name: str, wrap: Callable[..., UserFunction], size: int) -> UserFunction:
    function = wrap(reset.map, f"the map(t, y, parameters) of {name}", (), (size,), is_state=True)
    if (shape := function.snapshot.shape) != (size,) and not size == 1 == np.prod(shape):
        raise InputError(
            f"The map of {name} returns shape {shape}, but the state has shape ({size},). Return "
            "the whole new state, with the values that do not change too."
        )
    check_reads(function, f"The map of {name}", size)
    return function


def _when(reset: Reset, name: str, wrap: Callable[..., UserFunction], size: int) -> UserFunction:
    function = wrap(reset.when, f"the when(t, y, parameters) of {name}", (), (size,))
    if np.prod(shape := function.snapshot.shape) != 1:
        raise InputError(
            f"`when` of {name} returns shape {shape}, but must return one number. Make a reset for "
            "each threshold."
        )
    last = function.snapshot.closed.eqns[-1:]
    if last and last[0].invars[0].aval.dtype == bool and len(last[0].invars) == 1:
        raise InputError(
            f"`when` of {name} returns True or False. Return a number that rises through zero: "
            "`y[0] - 30` for `y[0] > 30`."
        )
    check_reads(function, f"`when` of {name}", size)
    return function


def python_resets(
    given: Sequence[Any],
    size: int,
    wrap: Callable[..., UserFunction],
    times_of: Callable[[Any], list[Any]],
) -> PythonResets | None:
    """The resets of a model of `size` states. `times_of` reads an `at` as functions."""
    for each in given:
        if not isinstance(each, Reset):
            raise InputError(f"`resets` must hold `lcjax.Reset` objects, not {each!r}.")
    if not given:
        return None
    order = sorted(range(len(given)), key=lambda index: given[index].when is None)
    named = [(given[index], f"resets[{index}]") for index in order]
    maps = tuple(_map(*each, wrap, size) for each in named)
    whens = tuple(_when(*each, wrap, size) for each in named if each[0].when is not None)
    timed, entries = [], []
    for number, (reset, name) in list(enumerate(named))[len(whens) :]:
        if not (own := times_of(reset.at)):
            raise InputError(f"`at` of {name} is empty. Give a time, or leave the reset out.")
        counts = (1 if isinstance(x, Formula) else int(np.prod(x.snapshot.shape)) for x in own)
        timed += [number] * sum(counts)
        entries += own
    names = tuple(name for _, name in named)
    return PythonResets(names, tuple(timed), maps, whens, Times(tuple(entries)))


def _timed_functions(resets: PythonResets) -> tuple[UserFunction, ...]:
    """Those that may be read at any time, and read it."""
    functions = (*resets.whens, *resets.maps[: resets.triggered])
    return tuple(each for each in functions if each.snapshot.reads[0])


@dataclasses.dataclass(frozen=True)
class _ForcingOfResets:
    """A term that depends on time as some functions do."""

    functions: tuple[UserFunction, ...]

    def __call__(self, t: Real, y: AnyArray, parameters: Parameters) -> Array:
        # With unequal weights, two functions do not cancel.
        terms = (0.7**k * each(t, y, parameters).ravel() for k, each in enumerate(self.functions))
        return sum(terms, jnp.zeros_like(y))


def for_timing(equations: Equations) -> Equations:
    """Equations whose field repeats and jumps in time as the model's field and resets do."""
    resets = equations.resets
    if not isinstance(resets, PythonResets) or not (functions := _timed_functions(resets)):
        return equations
    return dataclasses.replace(equations, terms=(_ForcingOfResets(functions),))


def check_times(equations: Equations, theta: np.ndarray) -> None:
    """Refuse resets whose times lie outside the period."""
    if (resets := equations.resets) is None or not resets.timed:
        return
    assert equations.period is not None
    parameters = equations.named(theta)
    period = float(equations.period(parameters))
    for number, time in zip(resets.timed, np.asarray(resets.times(parameters)), strict=True):
        if not 0 <= time <= period * (1 + _SAME):
            raise InputError(
                f"`at` of {resets.names[number]} must lie between 0 and the period, {period:g}, "
                f"but is {time:g}. Give times within one period."
            )


def repeating_states(equations: Equations, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which states can turn by 2 pi, near `y`, and change no rate and no reset."""
    generator, size = np.random.default_rng(0), len(y)
    states = y + 0.1 * np.where(y == 0, 1, np.abs(y).clip(max=10)) * generator.random(
        (_PROBES, size)
    )
    times = generator.random(_PROBES) * (equations.edges(theta)[-1] if equations.paced else 0.0)
    count = len(equations.resets.names) if equations.resets else 0

    def everything(t: Array, y: Array) -> Array:
        jumps = [equations.jump(np.int64(which), t, y, theta) for which in range(count)]
        return jnp.concatenate(
            [equations.rate(t, y, theta), equations.triggers(t, y, theta), *jumps]
        )

    shifts = TURN * np.vstack([np.zeros(size), np.eye(size)])
    at_probes = jax.jit(jax.vmap(jax.vmap(everything), (None, 0)))
    own, *turned = np.nan_to_num(np.asarray(at_probes(times, states + shifts[:, None])))
    allowed = _SAME * (np.abs(own).max(axis=0) + _SAME)
    return np.asarray((np.abs(np.array(turned) - own) <= allowed).all(axis=(1, 2)))


def check_angles(equations: Equations, theta: np.ndarray, y: np.ndarray) -> None:
    """Refuse an angle after whose whole turn the model is not the same."""
    if not equations.angles:
        return
    repeats = repeating_states(equations, theta, y)
    for index in (index for index in equations.angles if not repeats[index]):
        name = equations.state_names[index]
        raise InputError(
            f"{name} is declared an angle, but the rates or the resets change when it gains 2 pi. "
            f"Write them with sin({name}) and cos({name}), and give {name} in radians."
        )
