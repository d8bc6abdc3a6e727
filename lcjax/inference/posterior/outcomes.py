"""The cycles of all recordings at once, and how their solves ended."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.arrays import xp
from lcjax.custom_types import AnyArray, Flag, Integer
from lcjax.cycles.cycle import Cycle
from lcjax.cycles.methods import Method, Standard, Tracking
from lcjax.models.model import Model
from lcjax.results import FALLBACKS, RESULT_NAMES, result_code

#: One cycle for each recording.
Cycles = tuple[Cycle, ...]
#: Those, and an index into `OUTCOMES`.
Solved = tuple[Cycles, Any]
#: How a solve can end: by one of the fallbacks, or with one of the failures.
OUTCOMES = FALLBACKS + RESULT_NAMES[1 : RESULT_NAMES.index("not_settled")]
#: In place of an outcome, where nothing was solved.
NO_SOLVE = -1
#: In place of an outcome, where compiled code leaves a solve to the host.
DEFERRED = len(OUTCOMES)


def by_newton(method: Method | None) -> bool:
    return not isinstance(method, Standard | Tracking)


def outcome(cycles: Cycles) -> Integer:
    """An index into `OUTCOMES`: a failure if there is one, or else the furthest fallback."""
    pairs = [
        map(xp.asarray, (result_code(cycle.result), cycle.stats["fallback"])) for cycle in cycles
    ]
    codes = xp.stack([xp.where(k == 0, used, k + len(FALLBACKS) - 1) for k, used in pairs])
    # Checkpoints count by these indices, so the failures at resets have none of their own.
    return xp.where(codes > DEFERRED, OUTCOMES.index("not_converged"), codes).max().astype(np.int32)


def succeeded(code: Integer) -> Flag:
    return code < len(FALLBACKS)


def tally(code: Integer) -> AnyArray:
    """A count of one under this outcome."""
    return (jnp.arange(len(OUTCOMES)) == code).astype(int)


def map_alike(
    function: Callable[..., Any], models: Sequence[Model], cycles: Cycles
) -> tuple[Any, ...]:
    """`function` of each model and cycle, traced once for all those with the same shapes.

    Stacking copies the factorisations, but a second copy of the solver takes seconds to compile.
    """
    arguments = list(zip(models, cycles, strict=True))
    groups: dict[Any, list[int]] = {}
    for i, each in enumerate(arguments):
        leaves, structure = jax.tree.flatten(each)
        groups.setdefault((structure, tuple(map(jnp.shape, leaves))), []).append(i)
    results: dict[int, Any] = {}
    for members in groups.values():
        if len(members) == 1:
            results[members[0]] = function(*arguments[members[0]])
            continue
        stacked = jax.tree.map(lambda *xs: jnp.stack(xs), *(arguments[i] for i in members))
        mapped = jax.lax.map(lambda each: function(*each), stacked)
        for row, i in enumerate(members):
            results[i] = jax.tree.map(lambda leaf, row=row: leaf[row], mapped)
    return tuple(results[i] for i in range(len(arguments)))
