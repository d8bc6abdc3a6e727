"""The exceptions and the warning that lcjax raises outside compiled code."""

import difflib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

Choice = TypeVar("Choice")
#: The prefix that is given to a CellML name which Myokit does not allow. Users may leave it out.
RESPELLED = "cellml_"


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class NoCycleError(RuntimeError):
    """A solve with `throw=True` did not end on an attracting cycle.

    Attributes:
        drifting: the states to blame, if the cause is a drift.
    """

    def __init__(self, message: str, drifting: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.drifting = drifting


class LcjaxWarning(UserWarning):
    """A result that stands, but that needs a second look."""


def require_float64() -> None:
    """Refuse to work in single precision, where the tolerances cannot be met."""
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "lcjax needs double precision. Before you build a model, run: "
            'jax.config.update("jax_enable_x64", True)'
        )


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a `name` that is not among `known`, with the nearest one suggested."""
    names = list(known)
    spellings = {other.rpartition(".")[2].lower(): other for other in names}
    spellings |= {other.lower(): other for other in names}
    nearest = difflib.get_close_matches(str(name).lower(), spellings, n=1, cutoff=0.5)
    if nearest:
        return InputError(f"Unknown {kind} {name!r}. Did you mean {spellings[nearest[0]]!r}?")
    if not names:
        return InputError(f"Unknown {kind} {name!r}: there are none to choose from.")
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return InputError(f"Unknown {kind} {name!r}. Choose from: {listed}.")


def chosen(kind: str, name: object, table: Mapping[str, Choice]) -> Choice:
    """The entry of `table` that `name` spells, in any case and with hyphens or underscores."""
    spelling = str(name).lower().replace("-", "_")
    if spelling not in table:
        raise unknown_name(kind, str(name), table)
    return table[spelling]


def resolve_name(kind: str, name: str, known: Iterable[str]) -> str:
    """The member of `known` that `name` means: itself, or the one whose last part it is."""
    names = list(known)
    if name in names:
        return name
    matches = [other for other in names if other.rpartition(".")[2] == name]
    if not matches:
        spelt = ((other, other.replace(RESPELLED, "")) for other in names if RESPELLED in other)
        matches = [other for other, own in spelt if name in (own, own.rpartition(".")[2])]
    if len(matches) > 1:
        raise InputError(f"The {kind} {name!r} is ambiguous. Use one of: {', '.join(matches)}.")
    if not matches:
        raise unknown_name(kind, name, names)
    return matches[0]


def plain(value: Any) -> Any:
    """A NumPy or JAX scalar, or an array with no axes, as Python's own number. All else stays."""
    is_array = isinstance(value, np.generic | np.ndarray | jax.Array)
    if not is_array or value.ndim or isinstance(value, jax.core.Tracer):
        return value
    # A long double has no type of Python's own, and a random key has no number.
    if jax.dtypes.issubdtype(value.dtype, np.floating):
        return float(value)
    return value if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key) else value.item()


def number(value: Any, what: str, *, positive: bool = False, finite: bool = True) -> np.ndarray:
    """`value` as a NumPy scalar array, which compiled code takes as an argument."""
    try:
        result = np.asarray(float(value))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, not {value!r}.") from None
    if np.isnan(result) or (finite and np.isinf(result)):
        raise InputError(f"{what} must be finite, not {value!r}.")
    if positive and result <= 0:
        raise InputError(f"{what} must be above zero, not {value!r}.")
    return result


def count(value: Any, what: str, least: int = 1) -> int:
    """`value`, checked to be a whole number of at least `least`."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
