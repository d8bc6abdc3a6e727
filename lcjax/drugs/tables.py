"""`read_drugs`: tables of IC50s, binding parameters and samples of them."""

import os
from collections import Counter
from collections.abc import Sequence

from lcjax.data.reading.workbook import several_tables
from lcjax.drugs.drug import Drug
from lcjax.drugs.reading.layout import Sheet, find_sheets
from lcjax.drugs.reading.measurements import Table, table_of
from lcjax.drugs.reading.replicates import drug_of
from lcjax.drugs.reading.rows import name_key, warn_of_near_names
from lcjax.drugs.reading.units import concentration_unit
from lcjax.drugs.reading.values import measured
from lcjax.errors import InputError, number, unknown_name

PathLike = str | os.PathLike[str]


def _require_disjoint(sheets: list[Sheet], tables: list[Table]) -> None:
    """The sheets of a workbook are joined only if each names its drugs, and adds to the others."""
    counts = Counter(
        (drug, key)
        for table in tables
        for drug, own in table.drugs.items()
        for key, values in own.items()
        if measured(values)
    )
    if max(counts.values(), default=0) > 1 or not all(table.names for table in tables):
        raise several_tables([sheet.path for sheet in sheets])


def read_with_summary(
    paths: Sequence[PathLike],
    names: str | Sequence[str] | None,
    unit: str | None,
    cmax: float | None,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
) -> tuple[dict[str, Drug], list[str]]:
    """`read_drugs`, and lines that say what was read, in the tables' own units."""
    if not paths:
        raise InputError("Give at least one table of drugs.")
    unit = unit and concentration_unit(unit)
    cmax = None if cmax is None else float(number(cmax, "Cmax", positive=True))
    wanted = [names] if isinstance(names, str) else [str(name) for name in names or ()]
    tables: list[Table] = []
    for path in paths:
        sheets = find_sheets(path, delimiter, decimal, encoding)
        try:
            own = [table_of(sheet, unit, decimal, cmax is not None, wanted) for sheet in sheets]
        except InputError as error:
            choice = f" {several_tables([sheet.path for sheet in sheets])}" * (len(sheets) > 1)
            raise InputError(f"{error}{choice}") from None
        if len(own) > 1:
            _require_disjoint(sheets, own)
        is_taken = any(table.name == own[0].name for table in tables)
        tables += [own[0]._replace(name=str(path)), *own[1:]] if is_taken else own
    known: dict[str, str] = {}
    for table in tables:
        known |= {key: name for key, name in table.names.items() if key not in known}
    warn_of_near_names(known.values())
    wanted = wanted or list(known.values()) or ["drug"]
    for name in wanted:
        if known and name_key(name) not in known:
            raise unknown_name("drug", name, known.values())
    unnamed = [table for table in tables if not table.names]
    if len(wanted) > 1 and (unnamed or cmax is not None):
        what = "A table without a column of drugs" if unnamed else "`cmax`"
        raise InputError(f"{what} is for one drug. Say which, with `names` (`--drug NAME`).")
    drugs, summary = {}, [f"Read from {', '.join(table.name for table in tables)}:"]
    for name in (known.get(name_key(name), name) for name in wanted):
        parts = [(t, t.drugs[name_key(name)]) for t in tables if name_key(name) in t.names]
        drugs[name], line = drug_of(name, parts + [(t, t.drugs[""]) for t in unnamed], cmax)
        summary.append(f"  {line}")
    return drugs, summary


def read_drugs(
    *paths: PathLike,
    names: str | Sequence[str] | None = None,
    unit: str | None = None,
    cmax: float | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[str, Drug]:
    """Read drugs from tables with columns such as `hERG IC50 (uM)`, `hERG Hill` and `cmax_nM`.

    Tables are joined by their column of drugs. Several rows for one drug are samples of it, and so
    are the rows of a table that has no such column. A column whose meaning or unit is in doubt
    raises `InputError`.

    Args:
        paths: text files or .xlsx workbooks. The last three options are those of `read_table`.
        names: the drugs to keep. One name also says whose samples an unnamed table holds.
        unit: of the concentrations that state none: pM, nM, uM, mM or M.
        cmax: in nM, for one drug, in place of the tables' value.

    Returns:
        Each `Drug` by name, in nM. Its `notes` say how bounds and gaps were taken.

    Example:
        `lcjax.read_drugs("assay.xlsx")["verapamil"].ic50["IKr"]`
    """
    return read_with_summary(paths, names, unit, cmax, delimiter, decimal, encoding)[0]
