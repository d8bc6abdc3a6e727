"""One `Drug` from its measurements in several tables, with their gaps, bounds and replicates."""

import math
import warnings
from typing import Any

import numpy as np

from lcjax.drugs.drug import BINDING, Drug
from lcjax.drugs.reading.headers import CONCENTRATIONS
from lcjax.drugs.reading.measurements import Key, Measurements, Table
from lcjax.drugs.reading.units import NANOMOLAR
from lcjax.drugs.reading.values import NOT_MEASURED, Value, measured
from lcjax.errors import InputError, LcjaxWarning

_CMAX = "Cmax", ""
# More replicates than this are printed as a range.
_MOST_SHOWN = 4
# Two values of Cmax are one if they agree in the six digits that are printed.
_SAME = 1e-5


def _label(key: Key) -> str:
    return f"{key[1]} {key[0]}".strip()


def _length(measurements: Measurements) -> int:
    return max((len(values) for key, values in measurements.items() if key != _CMAX), default=1)


def _joined(
    name: str, parts: list[tuple[Table, Measurements]], notes: list[str]
) -> tuple[Measurements, dict[Key, int]]:
    """The measurements, and how many samples the table of each has.

    A later table replaces what an earlier one gave, and samples replace estimates.
    """
    is_sampled = [
        _length(own) > 1 or (not table.names and set(own) != {_CMAX}) for table, own in parts
    ]
    sampled = [part for part, flag in zip(parts, is_sampled, strict=True) if flag]
    if len({_length(own) for _, own in sampled}) > 1:
        listed = ", ".join(f"{table.name} has {_length(own):,}" for table, own in sampled)
        raise InputError(
            f"The samples of {name} are of unequal length: {listed} rows. Sample i is row i of "
            "each file, so give files of one length."
        )
    joined: Measurements = {}
    lengths: dict[Key, int] = {}
    for table, own in [p for p, flag in zip(parts, is_sampled, strict=True) if not flag] + sampled:
        given = {key: values for key, values in own.items() if measured(values)}
        replaced = {key for key in given if measured(joined.get(key, []))}
        if replaced:
            notes.append(
                f"Where {table.name} and another table both give a value, its own is used."
            )
        # A Hill coefficient belongs to the IC50 that it was fitted with.
        stale = {
            (k, c) for quantity, c in replaced if quantity == "IC50" for k in ("h", "saturation")
        }
        kept = {key: values for key, values in joined.items() if key not in stale}
        joined = kept | {key: values for key, values in own.items() if key not in kept} | given
        lengths |= dict.fromkeys(given, _length(own))
    return joined, lengths


def _numbers(name: str, key: Key, values: list[Value], length: int, notes: list[str]) -> np.ndarray:
    """A number for each sample, or one if there is one sample. A gap takes the others' median."""
    numbers = np.array([value.number for value in values] + [math.nan] * (length - len(values)))
    known = measured(values)
    if len(known) < length:
        if key[0] in BINDING and len({value.number for value in known}) > 1:
            raise InputError(f"Some samples of {name} have no {key[0]}. Fill it in, or drop them.")
        median = np.median([value.number for value in known])
        numbers[np.isnan(numbers)] = median
        used = known[0].shown if len(known) == 1 else f"the median of {_shown(known)}"
        notes.append(
            f"The {_label(key)} of {name} was measured in {len(known)} of {length} replicates. "
            f"The others take {used}."
        )
    return numbers if length > 1 else numbers[0]


def _note_bounds(name: str, measurements: Measurements, notes: list[str]) -> None:
    weak: list[str] = []
    others: list[str] = []
    for key, values in measurements.items():
        for value in dict.fromkeys(value for value in values if value.bound):
            (weak if math.isinf(value.number) else others).append(f"{_label(key)} {value.shown}")
    if weak:
        notes.append(
            f"For {name}, a lower bound is taken as no block, which is safe only at doses well "
            f"below it: {', '.join(weak)}."
        )
    if others:
        notes.append(f"For {name}, the bound itself is taken as the value: {', '.join(others)}.")
        warnings.warn(f"{notes[-1]} The true effect may differ.", LcjaxWarning, stacklevel=2)


def _cmax(name: str, values: list[Value]) -> float | None:
    known = measured(values)
    for other in known[1:]:
        if not math.isclose(other.number, known[0].number, rel_tol=_SAME):
            raise InputError(
                f"The rows of {name} give different values of Cmax: {known[0].shown} and "
                f"{other.shown}. Keep one, and state its unit in the column's name."
            )
    return known[0].number if known else None


def _shown(values: list[Value]) -> str:
    if len(values) == 1 and values[0].interval:
        low, high = (end / values[0].number for end in values[0].interval)
        return f"{values[0].shown} (95%: {low:.3g} to {high:.3g} times the estimate)"
    if len({value.shown for value in values}) == 1:
        return values[0].shown
    if len(values) <= _MOST_SHOWN:
        return " / ".join(value.shown for value in values)
    ordered = sorted(measured(values))
    return f"{ordered[0].shown} to {ordered[-1].shown}"


def _summary(drug: Drug, measurements: Measurements) -> str:
    """What was read, in the table's own units."""
    parts = (
        [f"Cmax {_shown(known[:1])}"] if (known := measured(measurements.get(_CMAX, []))) else []
    )
    for (quantity, channel), values in measurements.items():
        if quantity == "IC50":
            shown = _shown(values)
            parts.append(
                f"{channel} {'IC50 ' * bool(measured(values) and 'pIC50' not in shown)}{shown}"
            )
            for other in ("h", "saturation") if measured(values) else ():
                if measured(more := measurements.get((other, channel), [])):
                    parts[-1] += f", {other} {_shown(more)}"
        elif quantity in BINDING and measured(values):
            parts.append(f"{quantity} {_shown(values)}".replace("nM", "nM^n"))
    samples = f" ({drug.samples:,} samples)" * (drug.samples > 1)
    return f"{drug.name}{samples}: {'; '.join(parts) or NOT_MEASURED.shown}"


def _intervals(name: str, given: Measurements, notes: list[str]) -> list[dict[str, Any]]:
    """Those of the IC50s, and those of the Hill coefficients."""
    stated = [key for key, values in given.items() if any(value.interval for value in values)]
    if stated and _length(given) > 1:
        notes.append(f"{name} has samples of its own, so its sds and intervals are not used.")
        return [{}, {}]
    return [
        {c: given[q, c][0].interval for q, c in stated if q == kind and ("IC50", c) in given}
        for kind in ("IC50", "h")
    ]


def _unit(given: Measurements) -> str:
    """The table's unit of Cmax, or else of an IC50."""
    keys = sorted((key for key in given if key[0] in CONCENTRATIONS), key=lambda key: key != _CMAX)
    units = (value.shown.rpartition(" ")[2] for key in keys for value in given[key])
    return next((unit for unit in units if unit in NANOMOLAR), "nM")


def drug_of(
    name: str, parts: list[tuple[Table, Measurements]], cmax: float | None
) -> tuple[Drug, str]:
    """A drug from its measurements in each table, and a line that says what was read."""
    notes = [note for table, _ in parts for note in table.notes]
    measurements, lengths = _joined(name, parts, notes)
    if cmax is not None:
        measurements[_CMAX] = [Value(cmax, f"{cmax:g} nM, as given")]
    _note_bounds(name, measurements, notes)
    if any(table.names and _length(own) > 1 for table, own in parts):
        notes.append("The replicates of a drug are its samples, paired across channels in order.")
    given = {key: values for key, values in measurements.items() if measured(values)}
    blocked = [channel for quantity, channel in given if quantity == "IC50"]
    ic50, hill, saturation = (
        {
            c: _numbers(name, (q, c), given[q, c], lengths[q, c], notes)
            for c in blocked
            if (q, c) in given
        }
        for q in ("IC50", "h", "saturation")
    )
    binding = {
        q: _numbers(name, (q, c), values, lengths[q, c], notes)
        for (q, c), values in given.items()
        if q in BINDING
    }
    if lone := sorted(c for q, c in given if q == "h" and ("IC50", c) not in measurements):
        message = (
            f"There is a Hill coefficient but no IC50 for {', '.join(lone)}: it is not blocked."
        )
        warnings.warn(message, LcjaxWarning, stacklevel=2)
    if not ic50 and not binding:
        message = f"Nothing was measured for {name}, so it blocks nothing."
        warnings.warn(message, LcjaxWarning, stacklevel=2)
    if any(np.isfinite(ic50[channel]).any() for channel in ic50.keys() - hill.keys()):
        notes.append("A Hill coefficient that is not given is taken to be 1.")
    cmax = _cmax(name, measurements.get(_CMAX, []))
    further = *_intervals(name, given, notes), _unit(given)
    drug = Drug(name, ic50, hill, saturation, binding, cmax, tuple(dict.fromkeys(notes)), *further)  # type: ignore[arg-type]
    return drug, _summary(drug, measurements)
