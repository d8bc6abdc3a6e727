"""What a stored result was computed from, so that a run resumes only its own."""

import functools
import re
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from lcjax.compiling.cache import software
from lcjax.compiling.snapshot import Snapshot, trace_digest
from lcjax.cycles.methods import Method
from lcjax.errors import InputError, LcjaxWarning
from lcjax.flow import field
from lcjax.models.equations import Equations
from lcjax.models.expressions.program import Program
from lcjax.models.model import Model, theta_of

#: A topic ("other data") -> a fact ("recordings") -> text, numbers, or numbers by name.
Fingerprint = dict[str, dict[str, Any]]
MODEL, SETTINGS = "another model", "other settings"
REMEDY = "Resume with what the run began with, or start afresh under another name."
#: Numbers that identify a run are recomputed on resuming, perhaps with other rounding.
RTOL = 1e-9
#: The rates are compared at a state this far from the initial one.
PROBE_SPREAD = 0.1
# Its value is "software:digest". Other versions of lcjax or JAX write the same equations otherwise.
_EXPRESSIONS = "text of the equations"
# The first checkpoints do not name these settings, so they count only where they are given.
_LATER_SETTINGS = ("beats", "solver", "stepsize_controller", "root_finder")
_LONGEST_DETAIL = 100


def numbers(tree: PyTree) -> list[float]:
    return [x for leaf in jax.tree.leaves(tree) for x in np.ravel(leaf).astype(float).tolist()]


def describe_settings(settings: Any) -> str:
    """A method or a noise model as text."""
    if settings is None:
        return "the default"
    given = {k: v for k, v in vars(settings).items() if v is not None or k not in _LATER_SETTINGS}
    fields = ", ".join(f"{name}={value}" for name, value in sorted(given.items()))
    return f"{type(settings).__name__}({fields})"


@functools.lru_cache(maxsize=16)
def _expressions(equations: Equations) -> str:
    """A digest of all that the model computes, which comments and a file's name do not change."""
    names, program = sorted(equations.variable_names), equations.field

    def everything(t: Array, y: Array, theta: Array) -> Array:
        parts = [equations.rate(t, y, theta)]
        if isinstance(program, Program):
            nodes = *map(program.variables.__getitem__, names), *program.initial.values()
            parts.append(program.evaluate(nodes, t, y, theta))
        else:
            parts += [equations.read(name, t, y, theta) for name in names]
        if equations.paced:
            parts.append(equations.edges(theta))
        if equations.resets:
            count = len(equations.resets.names)
            parts += [equations.jump(np.int64(which), t, y, theta) for which in range(count)]
            parts.append(equations.triggers(t, y, theta))
        if equations.angles:
            parts.append(y[np.array(equations.angles)])
        if equations.conserved is not None:
            parts.append(equations.conserved(y, equations.named(theta)))
        return jnp.concatenate([jnp.ravel(part) for part in parts])

    shapes = (), (len(equations.state_names),), (equations.theta_size,)
    return trace_digest(Snapshot.of(everything, *shapes).closed, rounded=True)


def _probed_rates(model: Model) -> Any:
    state = np.asarray(model.initial_vector)
    state = state + PROBE_SPREAD * np.where(state == 0, 1, state) * np.cos(np.arange(state.size))
    return field.rates(model.equations, theta_of(model.values), np.zeros(1), state[:, None])


def fingerprint(model: Model, method: Method | None) -> Fingerprint:
    """Everything that a cycle and its measures depend on. The most specific facts come first."""
    equations, names = model.equations, model.state_names
    values = zip(equations.parameter_names, map(numbers, model.values), strict=True)
    section = equations.section_state
    return {
        MODEL: {
            "states": str(names),
            "held states": ", ".join(names[index] for index in equations.held) or "none",
            "parameter values": dict(values),
            "initial state": dict(zip(names, numbers(model.initial_vector), strict=True)),
            "equations": numbers(_probed_rates(model)),
            _EXPRESSIONS: f"{software().hex()[:16]}:{_expressions(equations)}",
            "observed variable": equations.observed,
            "units": f"{equations.seconds:g} s, {dict(equations.units).get(equations.observed)}",
            "section": f"{section is not None and names[section]}, {equations.section_level}",
        },
        SETTINGS: {"method": describe_settings(method)},
    }


def merged(own: Fingerprint, further: Fingerprint) -> Fingerprint:
    return {topic: own.get(topic, {}) | further.get(topic, {}) for topic in own | further}


def _same(before: Any, value: Any) -> bool:
    if isinstance(value, dict) and isinstance(before, dict) and before.keys() != value.keys():
        return False
    if not (isinstance(value, list | dict) and isinstance(before, list | dict)):
        return bool(before == value)
    # The first releases stored a plain list where there are now names.
    before, value = (
        numbers([each[key] for key in value] if isinstance(each, dict) else each)
        for each in (before, value)
    )
    return len(before) == len(value) and np.allclose(before, value, RTOL, 0, equal_nan=True)


def _difference(fact: str, before: Any, value: Any) -> str:
    """How a fact changed, as far as that can be said briefly."""
    fact, details = f"the {fact.removeprefix('the ')}", []
    if isinstance(before, dict) and isinstance(value, dict):
        for name in (name for name in value if name in before):
            old, new = numbers(before[name]), numbers(value[name])
            if not _same(old, new):
                change = f" was {old[0]:.10g}, not {new[0]:.10g}" if len(new) == 1 else ""
                return f"{fact} changed ({name}{change})"
    elif not isinstance(value, list | dict):
        was, now = (re.split(r"\(|\)|, ", str(each)) for each in (before, value))
        if len(was) == len(now) > 1 and was[0] == now[0]:
            pairs = zip(was, now, strict=True)
            details = [f"{fact} had {a}, not {b}" for a, b in pairs if a != b]
        details.append(f"{fact} was {before}, not {value}")
    return next((each for each in details if len(each) <= _LONGEST_DETAIL), f"{fact} changed")


def require_same(what: str, saved: Mapping[str, Any], current: Fingerprint) -> None:
    """Refuse the stored run `what` if it is another, and warn of what it does not record."""
    unchecked = []
    for topic, facts in current.items():
        for name, value in facts.items():
            if name not in saved.get(topic, {}):
                unchecked.append(name)
            elif name == _EXPRESSIONS:
                (older, before), (newer, digest) = saved[topic][name].split(":"), value.split(":")
                if before != digest and older == newer:
                    raise InputError(f"{what} belongs to {topic}: the equations changed. {REMEDY}")
                unchecked += [name] * (before != digest)
            elif not _same(saved[topic][name], value):
                changed = _difference(name, saved[topic][name], value)
                raise InputError(f"{what} belongs to {topic}: {changed}. {REMEDY}")
    if unchecked:
        warnings.warn(
            f"{what} is from another version of lcjax or JAX, so these could not be checked: the "
            f"{', '.join(unchecked)}. If you changed any of them, start afresh.",
            LcjaxWarning,
            stacklevel=2,
        )
