"""The units of a file's time, voltage and other variables."""

import dataclasses
import math
from typing import Any

# The units that are recognised, as Myokit writes them.
_NAMES = (
    *("mV", "V", "M", "mM", "uM", "nM", "ms", "s", "1/ms", "1/s", "mM/ms", "mM/s", "K", "cm/s"),
    *("A/F", "pA", "nA", "uA", "uA/cm^2", "uA/mm^2", "nS", "uS", "mS/cm^2", "mS/mm^2", "pF", "uF"),
)
# A conductance per capacitance has the dimension of a rate.
_AS_CONDUCTANCE = {"1/ms": "mS/uF", "1/s": "S/F"}
VOLTAGE_NAMES = ("v", "vm", "v_m")
# A cell at rest is tens of millivolts below zero; a scaled voltage starts near it.
_RESTING_MILLIVOLTS = (-120, -20)


@dataclasses.dataclass(frozen=True)
class Scales:
    """What is known of a model's units.

    Attributes:
        seconds: the length of one unit of time.
        voltage: the name of the membrane voltage, if there is one.
        millivolts: the size of one unit of it, if that is known.
    """

    seconds: float
    voltage: str | None
    millivolts: float | None
    units: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]


def find_scales(model: Any, values: dict[str, float]) -> Scales:
    """The units of a Myokit model whose variables start at `values`."""
    import myokit

    known = [(myokit.parse_unit(name), name) for name in _NAMES]
    variables = [v for v in model.variables(deep=True) if v.unit() is not None]
    names = {
        unit: next((name for other, name in known if myokit.Unit.close(unit, other)), None)
        for unit in {v.unit() for v in variables}
    }
    units = {v.qname(): name for v in variables if (name := names[v.unit()])}
    conductances = (v.qname() for v in variables if v.name().lower().startswith("g"))
    units |= {n: _AS_CONDUCTANCE[units[n]] for n in conductances if units.get(n) in _AS_CONDUCTANCE}
    notes = []
    voltage = _voltage(model)
    name = voltage.qname() if voltage is not None else None
    millivolts = _size(voltage.unit(), myokit.units.mV) if name else None
    low, high = _RESTING_MILLIVOLTS
    if name and voltage.unit() is None and low < values[name] < high:
        millivolts, units[name] = 1.0, "mV"
        notes.append(f"{name} has no unit, and is taken to be in millivolts.")
    seconds = _size(model.time().unit(), myokit.units.s)
    if seconds is None:
        seconds, word = (1e-3, "milliseconds") if millivolts else (1.0, "seconds")
        notes.append(f"Time has no unit, and is taken to be in {word}.")
    return Scales(seconds, name, millivolts, tuple(units.items()), tuple(notes))


def _voltage(model: Any) -> Any:
    """The membrane voltage. Myokit's guess is any state if nothing better exists, so check it."""
    import myokit
    from myokit.lib import guess

    variable = guess.membrane_potential(model)
    if variable is None or variable.is_constant():
        return None
    annotated = variable.label() == "membrane_potential" or "oxmeta" in variable.meta
    named = variable.name().lower() in VOLTAGE_NAMES
    return variable if annotated or named or _size(variable.unit(), myokit.units.V) else None


def _size(unit: Any, reference: Any) -> float | None:
    """How many of `reference` make one `unit`, if they measure the same thing."""
    if unit is None or unit.exponents() != reference.exponents():
        return None
    exponent = unit.multiplier_log_10() - reference.multiplier_log_10()
    whole = math.isclose(exponent, round(exponent), abs_tol=1e-9)
    return float(10.0 ** (round(exponent) if whole else exponent))
