"""Files for branches, loci and populations."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lcjax.branches.branch import Branch
from lcjax.branches.locus import Locus
from lcjax.branches.special import SpecialPoint
from lcjax.data.reading.table import write_csv
from lcjax.data.stored.netcdf import PathLike, read_netcdf, variable_names, write_netcdf
from lcjax.errors import InputError
from lcjax.populations.parameter_sets import STATE
from lcjax.populations.solved import Population, has_cycle

#: Version 3 added the biomarkers and the units.
BRANCH_VERSION = 3
#: Version 2 added the units.
LOCUS_VERSION = 2
#: Version 2 added the rhythms and the fingerprint.
POPULATION_VERSION = 2
#: The axes of each array of a branch, after the first, "point".
_BRANCH_AXES = {
    "values": (),
    "periods": (),
    "beats": (),
    "stable": (),
    "trusted": (),
    "y0": ("state",),
    "low": ("state",),
    "high": ("state",),
    "observed": ("extreme",),
    "apd90": ("beat",),
}
_LOCUS_AXES = {"values": ("parameter",), "periods": (), "y0": ("state",)}
_POPULATION_AXES = {"periods": (), "beats": (), "y0": ("state",), "multipliers": ()}


def _by_point(curve: Branch | Locus, axes: Mapping[str, tuple[str, ...]]) -> dict[str, Any]:
    arrays = {name: (("point", *more), getattr(curve, name)) for name, more in axes.items()}
    parts = np.stack([curve.multipliers.real, curve.multipliers.imag], axis=2)
    return arrays | {"multipliers": (("point", "multiplier", "part"), parts)}


def _fields(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    stored = read_netcdf(path, kind=kind, version=version)
    fields: dict[str, Any] = _with_tuples(stored.metadata) | stored.groups[kind]
    if "biomarkers" in fields:
        fields["biomarkers"] = {
            name: stored.groups["biomarkers"][name] for name in fields["biomarkers"]
        }
    return fields | {"multipliers": fields["multipliers"] @ np.array([1, 1j])}


def save_branch(branch: Branch, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a netCDF file that `load_branch` opens."""
    names = "model_name", "parameter", "state_names", "observed_name", "ends", "units"
    metadata = {name: getattr(branch, name) for name in names}
    metadata["biomarkers"] = list(branch.biomarkers)
    measured = {name: (("point", "beat"), values) for name, values in branch.biomarkers.items()}
    metadata["special_points"] = [dataclasses.asdict(point) for point in branch.special_points]
    write_netcdf(
        path,
        {"branch": _by_point(branch, _BRANCH_AXES), "biomarkers": measured},
        metadata,
        kind="branch",
        version=BRANCH_VERSION,
        overwrite=overwrite,
    )


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()
    }


def load_branch(path: PathLike) -> Branch:
    """Read what `save_branch` wrote."""
    fields = _fields(path, "branch", BRANCH_VERSION)
    fields["special_points"] = tuple(
        SpecialPoint(**{"parameter": fields["parameter"]} | _with_tuples(each))
        for each in fields["special_points"]
    )
    return Branch(**fields)


def save_locus(locus: Locus, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a netCDF file that `load_locus` opens."""
    names = "model_name", "kind", "parameters", "state_names", "ends", "units"
    metadata = {name: getattr(locus, name) for name in names}
    groups = {"locus": _by_point(locus, _LOCUS_AXES)}
    write_netcdf(path, groups, metadata, kind="locus", version=LOCUS_VERSION, overwrite=overwrite)


def load_locus(path: PathLike) -> Locus:
    """Read what `save_locus` wrote."""
    return Locus(**_fields(path, "locus", LOCUS_VERSION))


def save_population(population: Population, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a netCDF file that `load_population` opens or, if `path` ends in .csv, a table."""
    if Path(path).suffix.lower() == ".csv":
        if Path(path).exists() and not overwrite:
            raise InputError(f"{path} exists already. Choose another name, or ask to overwrite it.")
        write_csv(path, _columns(population))
        return
    named = np.concatenate([population.results, population.rhythms]).astype(str)
    kinds, codes = np.unique(named, return_inverse=True)
    members = {
        name: (("member", *axes), getattr(population, name))
        for name, axes in _POPULATION_AXES.items()
    }
    for name, column in zip(("result", "rhythm"), np.split(codes, 2), strict=True):
        members[name] = ("member",), column
    groups = {"members": members}
    for group in ("parameters", "biomarkers"):
        columns = getattr(population, group)
        names = variable_names(columns)
        groups[group] = {names[name]: (("member",), column) for name, column in columns.items()}
    metadata = {
        "model_name": population.model_name,
        "state_names": population.state_names,
        "base": population.base,
        "parameters": list(population.parameters),
        "biomarkers": list(population.biomarkers),
        "result_names": kinds.tolist(),
        "fingerprint": population.fingerprint,
        "labels": {name: column.tolist() for name, column in population.labels.items()},
    }
    write_netcdf(
        path, groups, metadata, kind="population", version=POPULATION_VERSION, overwrite=overwrite
    )


def load_population(path: PathLike) -> Population:
    """Read the netCDF file that `save_population` wrote."""
    groups, metadata, _ = read_netcdf(path, kind="population", version=POPULATION_VERSION)

    def columns(group: str) -> dict[str, np.ndarray]:
        names = variable_names(metadata[group])
        return {name: groups[group][stored] for name, stored in names.items()}

    members, kinds = groups["members"], np.array(metadata["result_names"], dtype=object)
    return Population(
        model_name=metadata["model_name"],
        state_names=tuple(metadata["state_names"]),
        base=tuple(metadata["base"]),
        parameters=columns("parameters"),
        labels={
            name: np.array(column, dtype=object) for name, column in metadata["labels"].items()
        },
        results=kinds[members["result"]],
        rhythms=kinds[members["rhythm"]] if "rhythm" in members else None,  # type: ignore[arg-type]
        fingerprint=metadata.get("fingerprint", {}),
        biomarkers=columns("biomarkers"),
        **{name: members[name] for name in _POPULATION_AXES},
    )


def _columns(population: Population) -> dict[str, np.ndarray]:
    """One row a member. Cells that have no meaning for a member's result are empty."""
    own = {"result": population.results, "rhythm": population.rhythms}
    own |= {n: population.measured(n) for n in ("beats", "multiplier", *population.biomarkers)}
    own |= {
        STATE + name: np.where(has_cycle(population.results), column, np.nan)
        for name, column in zip(population.state_names, population.y0.T, strict=True)
    }
    given = population.labels | population.parameters
    return {
        f"given:{name}" if name in own else name: column for name, column in given.items()
    } | own
