"""Units of a recording: from a column's name, or from its values where that is safe."""

import re
import unicodedata

import numpy as np

SECONDS = {
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
    "week": 604800.0,
    "month": 2629800.0,
    "year": 31557600.0,
}
MILLIVOLTS = {"uV": 1e-3, "mV": 1.0, "V": 1e3}

# A cell rests between these, and its action potentials stay below the peak, in mV.
RESTING_RANGE = (-130.0, -25.0)
HIGHEST_PEAK = 80.0
# Voltages are sampled at between 20 Hz and 250 kHz; these are the intervals in seconds.
SAMPLING_RANGE = (4e-6, 0.05)
# An action potential lasts from half a millisecond in a neuron to a few seconds, in seconds.
WIDTH_RANGE = (5e-4, 5.0)
# An interval from here up is far more often milliseconds (40 kHz) than seconds (40 Hz).
USUAL_MILLISECONDS = 0.025

_SPELLINGS = {
    "us": "us usec usecs microsecond microseconds",
    "ms": "ms msec msecs millisecond milliseconds millis",
    "s": "s sec secs second seconds sek",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
    "week": "week weeks",
    "month": "month months",
    "year": "year years yr",
    "uV": "uv microvolt microvolts",
    "mV": "mv millivolt millivolts",
    "V": "v volt volts",
}
_STANDARD = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
# Units that are recognised without brackets, besides those of time and voltage.
_OTHER = {"pa", "na", "ua", "pa/pf", "a/f", "nm", "um", "mm", "au", "a.u.", "%"}
_BRACKETED = re.compile(r"(.*)[(\[{]([^()\[\]{}]*)[)\]}]")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|[\s_/,:-]+)([^\s_/,:-]+)", re.I)
_RUN_ON = re.compile(r"(time|voltage|vm)(\w+)", re.I)


def standard(unit: str) -> str:
    """The usual spelling of a unit of time or voltage. Other units are only tidied."""
    unit = unicodedata.normalize("NFKC", unit).strip().replace("\u03bc", "u")
    return _STANDARD.get(unit.lower().replace("\u03bc", "u").replace(" ", "").rstrip("."), unit)


def is_unit(word: str) -> bool:
    """Whether `word` is a unit and nothing else, as in a row of units under a header."""
    bracketed = _BRACKETED.fullmatch(word)
    if bracketed:
        return not bracketed[1]
    return standard(word) in _SPELLINGS or standard(word).lower() in _OTHER


def split_name(name: str) -> tuple[str, str | None]:
    """The label and unit in a name such as "Vm (mV)", "time_ms" or "t / s"."""
    name = unicodedata.normalize("NFKC", name).strip().strip("'")
    if bracketed := _BRACKETED.fullmatch(name):
        label, unit = bracketed[1].strip(), standard(bracketed[2])
        # "V(t)" and "Vm (1)" name an argument and a channel.
        return (label, None) if re.fullmatch(r"t?|\d+", unit, re.I) else (label, unit)
    for pattern in (_SUFFIXED, _RUN_ON):
        match = pattern.fullmatch(name)
        # "V" alone, or in "membrane_V", is as often the variable as its unit.
        if match and is_unit(match[2]) and (match[2] not in "vV" or names_voltage(match[1], True)):
            return match[1], standard(match[2])
    if is_unit(name) and name.lower() not in ("v", "h", "d", "na"):
        return name, standard(name)
    return name, None


def names_voltage(label: str, strictly: bool = False) -> bool:
    """Whether `label` is a usual name for the membrane potential."""
    words = r"v|vm|v_m|em|voltage|potential|spannung" + ("" if strictly else "|membrane|ap")
    return re.search(rf"(^|[\W_])({words})\d*($|[\W_])", label, re.I) is not None


def looks_like_millivolts(values: np.ndarray) -> bool:
    """Whether `values` lie where a membrane potential in mV does, artefacts aside."""
    if not np.isfinite(values).any():
        return False
    low, high = np.nanpercentile(values, [2, 95])
    # The last test tells it from a signal that swings about zero.
    negative = low + high < -0.1 * (high - low)
    return bool(RESTING_RANGE[0] < low < RESTING_RANGE[1] and high < HIGHEST_PEAK and negative)


def plausible_time_units(times: np.ndarray, values: np.ndarray, voltage: bool) -> list[str]:
    """Which of "s" and "ms" the times could be in. One answer is a safe one."""
    step = max(float(np.median(np.diff(times))), float(times[-1] - times[0]) / len(times) / 10)
    units = [unit for unit in ("s", "ms") if step * SECONDS[unit] >= SAMPLING_RANGE[0]]
    if not voltage:
        return units if units != ["ms"] else []
    width = _longest_excursion(times, values)
    units = [
        unit
        for unit in units
        if step * SECONDS[unit] <= SAMPLING_RANGE[1] and width * SECONDS[unit] <= WIDTH_RANGE[1]
    ]
    if len(units) == 2 and width * SECONDS["ms"] < WIDTH_RANGE[0]:
        return ["s"]
    return ["ms"] if len(units) == 2 and step >= USUAL_MILLISECONDS else units


def _longest_excursion(times: np.ndarray, values: np.ndarray) -> float:
    """How long the signal stays in the upper half of its range, gaps not counted."""
    steps = np.diff(times)
    clock = np.concatenate([[0], np.cumsum(np.minimum(steps, np.percentile(steps, 99)))])
    high = values > (np.nanpercentile(values, 2) + min(np.nanmax(values), HIGHEST_PEAK)) / 2
    edges = np.flatnonzero(np.diff(high, prepend=False, append=False))
    widths = clock[edges[1::2] - 1] - clock[edges[::2]]
    return float(widths.max(initial=0))
