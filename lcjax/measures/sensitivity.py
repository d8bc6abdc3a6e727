"""`sensitivities`: how every biomarker of a cycle answers to every parameter."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lcjax.control import has_tracers
from lcjax.cycles.adjoint import gradients
from lcjax.cycles.cycle import Cycle, View
from lcjax.cycles.find import warn_about
from lcjax.cycles.interface import require_solution
from lcjax.errors import InputError, LcjaxWarning, unknown_name
from lcjax.measures.biomarkers import biomarker_names, calcium_name, checked_levels, measure
from lcjax.models.parameters import entry_names, split, theta_of

#: By biomarker and then by parameter: a number, or an array for a parameter that is one.
Sensitivities = dict[str, dict[str, Any]]
# A biomarker below this share of the signal's size is zero to within the solver's error.
_ZERO = 1e-9


@dataclasses.dataclass(frozen=True)
class _Chosen:
    """Some biomarkers of one beat, as a vector."""

    names: tuple[str, ...]
    levels: tuple[float, ...]
    beat: int
    voltage: str
    calcium: str | None

    def __call__(self, view: View, beats: Array) -> Array:
        if self.names == ("period",):
            return view.period[None]
        found = measure(view, beats, jnp.array(self.beat), self.levels, self.voltage, self.calcium)
        return jnp.stack([found[name] for name in self.names])


def sensitivities(
    cycle: Cycle,
    biomarkers: str | Sequence[str] | None = None,
    *,
    levels: Sequence[float] = (50, 90),
    beat: int = 0,
) -> Sensitivities:
    """d log(biomarker) / d log(parameter), as `result[biomarker][parameter]`.

    Each biomarker costs one transposed solve, however many parameters there are. Constants and
    initial values that are computed from a parameter follow it, and conserved quantities keep the
    values that they have at the initial state. A biomarker that is zero has no logarithm, and is
    left out with a warning.

    Args:
        cycle: a solved cycle, outside `jit` and `grad`.
        biomarkers: some names from `lcjax.biomarkers`, such as "period"; by default all.
        levels: as for `lcjax.biomarkers`.
        beat: likewise.
    """
    require_solution(cycle, "sensitivities")
    if has_tracers((cycle.period, cycle.model.values)):
        raise InputError("`sensitivities` needs concrete values. Under `jit`, use `jax.jacrev`.")
    model, levels = cycle.model, checked_levels(levels)
    known = biomarker_names(model, levels)
    names = [biomarkers] if isinstance(biomarkers, str) else list(biomarkers or known)
    if unknown := [name for name in names if name not in known]:
        raise unknown_name("biomarker", unknown[0], known)
    of_calcium = any(name.startswith(("c", "electromechanical")) for name in names)
    calcium = calcium_name(model.equations) if of_calcium else None
    values, slopes = gradients(
        cycle, _Chosen(tuple(names), levels, int(beat), model.equations.observed, calcium)
    )
    warn_about(cycle, cold=False)
    found = dict(zip(names, values, strict=True))
    zero = [name for name in names if abs(found[name]) <= _ZERO * _size_for(name, found)]
    if zero:
        message = f"{', '.join(zero)}: zero here, and so without a relative sensitivity."
        warnings.warn(message, LcjaxWarning, stacklevel=2)
    sizes, result = _sizes(cycle), {}
    for name, row in zip(names, slopes, strict=True):
        if name not in zero:
            relative = np.where(sizes == 0, 0.0, row) * sizes / found[name] + 0.0
            result[name] = _by_parameter(cycle, name, relative)
    return result


def _size_for(name: str, found: dict[str, Any]) -> float:
    """That of the signal, for a biomarker that is one of its values."""
    prefix, _, kind = name.rpartition("_")
    peers = [f"{prefix}_{each}".lstrip("_") for each in ("peak", "rest", "amplitude")]
    sizes = [abs(found[each]) for each in peers if each in found]
    return float(max(sizes)) if kind in ("peak", "rest", "amplitude") else 0.0


def _sizes(cycle: Cycle) -> np.ndarray:
    """How far each stored value moves for a unit change in the logarithm of its parameter."""
    stored: np.ndarray = theta_of(cycle.model.values)
    if stored.all():
        return stored
    # A computed constant that the file has at zero is stored as a shift of its formula.
    true = theta_of(list(cycle.model.parameters.values()))
    return np.where(stored == 0, true, stored)


def _by_parameter(cycle: Cycle, biomarker: str, relative: np.ndarray) -> dict[str, Any]:
    shapes = cycle.model.equations.shapes
    parts = split(relative, shapes.values()) if cycle.model.equations.arrays else relative
    found = {name: part if part.ndim else float(part) for name, part in zip(shapes, parts)}  # noqa: B905
    if np.isfinite(relative).all():
        return found
    broken = [name for name, part in found.items() if not np.isfinite(part).all()]
    message = f"{biomarker} has no finite derivative by {', '.join(broken)}, which is left out."
    warnings.warn(message, LcjaxWarning, stacklevel=3)
    return {name: part for name, part in found.items() if name not in broken}


def ranked(by_parameter: dict[str, Any]) -> dict[str, float]:
    """One biomarker's sensitivities, largest first, with a name for each entry of an array."""
    entries = (
        (entry, float(value))
        for name, part in by_parameter.items()
        for entry, value in zip(entry_names(name, np.shape(part)), np.ravel(part), strict=True)
    )
    return dict(sorted(entries, key=lambda entry: -abs(entry[1])))
