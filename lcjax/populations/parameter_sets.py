"""The members of a population: sampled from ranges, or checked from a table."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from lcjax.errors import InputError, LcjaxWarning, plain
from lcjax.models.model import Model, check_pacing
from lcjax.models.parameters import entry_names, locate

#: Columns that name or number the rows. They are labels, unless the model has such a parameter.
ROW_NAMES = re.compile(
    r"|#|member|sample|((cell|member|model|sample|run)[ _]?)?(id|index|name|label|no\.?|number)",
    re.I,
)
#: What the name of a saved table's column for a state begins with.
STATE = "state:"
# Marks a parameter or label in a saved table that has the name of one of its outputs.
_GIVEN = "given:"
# The columns in which a population or a drug screen is saved with what was measured.
_OUTPUTS = re.compile(
    r"result|rhythm|beats?|multiplier|state:.+|period|max_upstroke_velocity|(apd|ctd)[\d.]+"
    r"|(calcium_)?(peak|rest|amplitude)|(apd90_change|qnet)(_mean|_low|_high)?|hump|highest_onset"
    r"|triangulation|electromechanical_window"
    r"|lowest_peak|may_differ|left_after_1000|samples(_with_result)?|absent_channels",
    re.I,
)
# The numbers that label the members of a drug screen.
_DOSE_LABELS = ("concentration", "multiple")


def sample_parameters(
    ranges: Mapping[str, tuple[float, float]], count: int, *, seed: int = 0
) -> dict[str, np.ndarray]:
    """A Latin hypercube of `count` parameter sets, as columns by name.

    A range of positive values is sampled evenly in its logarithm, so that halving and doubling
    are equally likely. Any other is sampled evenly.
    """
    from scipy.stats import qmc

    count, seed = plain(count), plain(seed)
    if not ranges or count < 1:
        raise InputError("Give at least one range, and a positive number of members.")
    shares = qmc.LatinHypercube(len(ranges), seed=seed).random(count)
    columns = {}
    for (name, ends), share in zip(ranges.items(), shares.T, strict=True):
        low, high = map(plain, ends)
        if not -np.inf < low <= high < np.inf:
            raise InputError(f"The range of {name} must be two finite numbers, the lower first.")
        columns[name] = low * (high / low) ** share if low > 0 else low + (high - low) * share
    return columns


def _full_name(model: Model, name: str) -> str:
    """Spreadsheets change the case of headers, so a name may differ in case if it stays unique."""
    known = model.equations.parameter_names
    spellings = {part for full in known for part in (full, full.rpartition(".")[2])}
    alike = [spelling for spelling in spellings if spelling.lower() == name.lower()]
    return str(locate("parameter", alike[0] if len(alike) == 1 else name, model.equations.shapes))


def _columns(model: Model, table: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The table's columns, with one for each entry of a parameter that is an array."""
    columns: dict[str, np.ndarray] = {}
    for name in table:
        column = np.asarray(table[name])
        full = _full_name(model, str(name)) if column.ndim > 1 and model.equations.arrays else ""
        if column.ndim > 1 and column.shape[1:] == model.equations.shapes.get(full):
            entries = column.reshape(len(column), -1).T
            columns.update(zip(entry_names(full, column.shape[1:]), entries, strict=True))
        else:
            columns[str(name)] = column
    return columns


def _may_be_parameter(model: Model, header: str) -> bool:
    name = header.removeprefix(_GIVEN)
    try:
        return bool(_full_name(model, name))
    except InputError:
        # It may be the last part of several.
        return any(full.endswith(f".{name}") for full in model.equations.parameter_names)


def _outputs_among_own(model: Model, columns: dict[str, np.ndarray]) -> list[str]:
    """The outputs in a user's own table, or in a saved one that has lost columns."""
    named = [name for name in columns if _OUTPUTS.fullmatch(name)]
    both = [name for name in named if _may_be_parameter(model, name)]
    outputs = [name for name in named if name not in both and columns[name].dtype.kind in "fiu"]
    # A plain word such as `period` may be meant for a parameter, and is then refused as unknown.
    if all(name.isalpha() and name != "qnet" for name in outputs):
        return []
    if both:
        raise InputError(
            f"The table has outputs such as {outputs[0]!r}, so {both[0]!r} may be an output or a "
            f"parameter. Remove it, or call it '{_GIVEN}{both[0]}' to set the parameter."
        )
    message = f"These columns are outputs, and set nothing: {', '.join(outputs)}."
    warnings.warn(message, LcjaxWarning, stacklevel=5)
    return outputs


def _inputs(model: Model, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The columns without the outputs of an earlier run, which are computed again.

    A model may have a parameter with the name of an output, such as `period` or `amplitude`.
    """
    names = [name.lower() for name in columns]
    if {"result", "beats"} <= set(names) or any(name.startswith(STATE) for name in names):
        # Parameters are saved first, under their full names.
        first = list(columns)[: names.index("result") if "result" in names else 0]
        own = set(first) & set(model.equations.parameter_names)
        outputs = [name for name in columns if _OUTPUTS.fullmatch(name) and name not in own]
    else:
        outputs = _outputs_among_own(model, columns)
    inputs = {name: column for name, column in columns.items() if name not in outputs}
    if "drug" in names and outputs:
        inputs |= {name: _as_text(inputs[name]) for name in _DOSE_LABELS if name in inputs}
    if "drug" in names and not any(_may_be_parameter(model, name) for name in inputs):
        raise InputError(
            "No column names a parameter of the model. A table of drugs is for `lcjax drug`, and "
            "the parameters of its doses are in doses.nc."
        )
    return inputs


def _as_text(column: np.ndarray) -> np.ndarray:
    numeric = column.dtype.kind in "fiu"
    cells = (f"{cell:.15g}".replace("nan", "") if numeric else str(cell) for cell in column)
    return np.array(list(cells), dtype=object)


def _not_numbers(name: str, column: np.ndarray) -> InputError:
    cells = column.tolist()
    row = next((i for i, cell in enumerate(cells) if not isinstance(cell, int | float)), 0)
    return InputError(
        f"Member {row + 1} has no number for {name!r}, but {cells[row]!r}. Give plain numbers, "
        "without units or thousands marks."
    )


def split_table(
    model: Model, table: Mapping[str, Any]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Checked parameter columns by full name, and the columns that are labels."""
    columns = _columns(model, table)
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise InputError(
            "The members must be columns of one length, by name, with at least one row."
        )
    parameters, labels = {}, {}
    for header, column in _inputs(model, columns).items():
        name = header.removeprefix(_GIVEN)
        numeric = column.dtype.kind in "fiu"
        try:
            full = _full_name(model, name)
        except InputError:
            # A column of labels that are all empty is read as numbers.
            if numeric and not ROW_NAMES.fullmatch(name) and not np.isnan(column).all():
                raise
            labels[name] = _as_text(column)
            continue
        if shape := model.equations.shapes.get(full, ()):
            raise InputError(
                f"{full!r} has shape {shape}. Give each member such an array, or name an entry."
            )
        if full in parameters:
            raise InputError(f"Two columns set the parameter {full!r}. Keep one.")
        if not numeric:
            raise _not_numbers(name, column)
        bad = np.flatnonzero(~np.isfinite(column))
        if len(bad):
            raise InputError(
                f"Member {bad[0] + 1} has no number for {name!r}. Fill it in, or drop the row."
            )
        parameters[full] = column.astype(float)
    if not parameters:
        raise InputError("No column names a parameter of the model. Check the header row.")
    if any(name.startswith("pacing.") for name in parameters):
        defaults = model.equations.named(model.values)
        for row in zip(*parameters.values(), strict=True):
            check_pacing(defaults | dict(zip(parameters, row, strict=True)))
    return parameters, labels
