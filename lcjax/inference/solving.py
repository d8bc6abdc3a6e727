"""Every call that inference makes to the solver, for one model or for one a recording."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lcjax.cycles.draft import confirm_cycle, draft_cycle
from lcjax.cycles.find import cycle_like, find_cycle, try_cycle
from lcjax.cycles.methods import Standard, Tracking
from lcjax.inference.arrays import namespace
from lcjax.models.model import Model
from lcjax.results import FALLBACKS, RESULT_NAMES, result_code, result_name

#: One cycle for each recording.
Cycles = tuple[Any, ...]
#: How a solve can end: by one of the fallbacks, or with one of the failures.
OUTCOMES = FALLBACKS + RESULT_NAMES[1:]
#: In place of an outcome, where nothing was solved.
NO_SOLVE = -1
#: In place of an outcome, where compiled code leaves a solve to the host.
DEFERRED = len(OUTCOMES)


def by_newton(method: Any) -> bool:
    return not isinstance(method, Standard | Tracking)


def solve_or_raise(model: Model, start: Any, method: Any) -> Any:
    return find_cycle(model, start=start, method=method)


def outcome(cycles: Cycles) -> Any:
    """An index into `OUTCOMES`: a failure if there is one, or else the furthest fallback."""
    pairs = [(result_code(cycle.result), cycle.stats["fallback"]) for cycle in cycles]
    xp = namespace(*(value for pair in pairs for value in pair))
    codes = [xp.where(code == 0, used, code + len(FALLBACKS) - 1) for code, used in pairs]
    return xp.stack(codes).max().astype(np.int32)


def succeeded(code: Any) -> Any:
    return code < len(FALLBACKS)


def tally(code: Any) -> Any:
    """A count of one under this outcome."""
    return (jnp.arange(len(OUTCOMES)) == code).astype(int)


def solve_on_host(
    models: Sequence[Model], starts: Cycles, method: Any, hurried: bool
) -> tuple[Cycles, str]:
    """The cycles as far as the first failure, and the name of the last result."""
    cycles: list[Any] = []
    for model, start in zip(models, starts, strict=True):
        cycles.append(
            try_cycle(model, start, method)
            if hurried
            else find_cycle(model, start, method, throw=False)
        )
        if (name := result_name(cycles[-1].result)) != "successful":
            break
    return tuple(cycles), name


def solve(models: Sequence[Model], starts: Cycles, method: Any, *, share: bool = True) -> Cycles:
    """Verified cycles, failed or not. With `share`, cycles of one layout share compiled code."""

    def one(model: Model, start: Any) -> Any:
        return find_cycle(model, start=start, method=method, throw=False)

    pairs = list(zip(models, starts, strict=True))
    return _map_alike(one, pairs) if share else tuple(one(*pair) for pair in pairs)


def draft(models: Sequence[Model], starts: Cycles) -> tuple[Cycles, Any]:
    """Cheap, unverified cycles, and whether all of them converged."""
    drafts, converged = zip(
        *_map_alike(draft_cycle, list(zip(models, starts, strict=True))), strict=True
    )
    return drafts, jnp.stack(converged).all()


def confirm(models: Sequence[Model], drafts: Cycles) -> tuple[Cycles, Any]:
    """Verified cycles from drafts, and their outcome, which is `DEFERRED` if any needs more."""
    cycles = _map_alike(confirm_cycle, list(zip(models, drafts, strict=True)))
    code = outcome(cycles)
    return cycles, jnp.where(succeeded(code), code, np.int32(DEFERRED))


def solve_deferred(models: Sequence[Model], starts: Cycles) -> tuple[Cycles, Any]:
    """`solve` and its outcome, on the host."""
    cycles = tuple(map(cycle_like, models, jax.device_put(starts)))
    return cycles, outcome(jax.device_get(cycles))


def _map_alike(function: Callable[..., Any], arguments: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    """`function` of each of `arguments`, traced once for all those with the same layout.

    Stacking copies the factorisations, but a second copy of the solver takes seconds to compile.
    """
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
