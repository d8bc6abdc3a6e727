"""A branch or a locus as a table."""

from typing import Any

import numpy as np

from lcjax.branches.branch import Branch
from lcjax.branches.locus import Locus
from lcjax.measures.biomarkers import unit_of
from lcjax.models.equations import Equations
from lcjax.populations.parameter_sets import STATE

Columns = dict[str, Any]


def _by_beat(branch: Branch, shared: Columns) -> Columns:
    """A row for each beat that was measured."""
    kinds = np.full(len(branch.values), "", object)
    for point in branch.special_points:
        kinds[point.index] = point.kind
    own = {"point": np.arange(len(kinds)), "special_point": kinds, "beats": branch.beats}
    own["stable"] = np.where(branch.trusted, branch.stable, np.nan)
    own |= dict(zip(("lowest", "highest"), branch.observed.T, strict=True))
    measured = min((each.shape[1] for each in branch.biomarkers.values()), default=1)
    points, beats = np.nonzero(np.arange(measured) < np.maximum(branch.beats, 1)[:, None])
    columns = {name: column[points] for name, column in (own | shared).items()} | {
        "beat": beats + 1
    }
    return columns | {n: x[points, beats] for n, x in branch.biomarkers.items() if n != "period"}


def curve_table(equations: Equations, curve: Branch | Locus) -> tuple[Columns, dict[str, str]]:
    """Its columns, and their units."""
    shared = {"period": curve.periods, "multiplier": np.abs(curve.multipliers).max(1, initial=0.0)}
    units = {"period": equations.time_unit}
    states = {STATE + name: x for name, x in zip(curve.state_names, curve.y0.T, strict=True)}
    if isinstance(curve, Locus):
        parameters, columns = dict(zip(curve.parameters, curve.values.T, strict=True)), shared
    else:
        columns = _by_beat(curve, shared)
        parameters = {curve.parameter: curve.values[columns["point"]]}
        states = {name: column[columns["point"]] for name, column in states.items()}
        units |= {name: unit_of(equations, name) for name in curve.biomarkers}
        units |= dict.fromkeys(("lowest", "highest"), equations.unit_of(equations.observed))
    units |= {name: equations.unit_of(name.removeprefix(STATE)) for name in states}
    # A model may call a parameter `period`.
    headers = {name: f"given:{name}" if name in columns else name for name in parameters}
    units |= {header: equations.unit_of(name) for name, header in headers.items()}
    return {headers[name]: x for name, x in parameters.items()} | columns | states, units
