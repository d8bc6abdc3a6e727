"""Checkpoints: the state of a long run, and enough about the run to refuse any other."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lcjax.data.storage import PathLike, read_netcdf, write_netcdf
from lcjax.errors import InputError

KIND = "checkpoint"
VERSION = 1
#: Numbers that identify a run are recomputed on resuming, perhaps with other rounding.
IDENTITY_RTOL = 1e-9
REMEDY = "Resume with what the run began with, or start afresh under another name."

#: What a run is: a topic ("other data") -> a fact ("recordings") -> text, or a list of numbers.
Identity = Mapping[str, Mapping[str, Any]]


def digest(*arrays: Any) -> str:
    """A short text that stands for the exact contents of `arrays`."""
    result = hashlib.sha256()
    for array in arrays:
        result.update(np.ascontiguousarray(array, dtype="<f8").tobytes() + b"|")
    return result.hexdigest()


def write_checkpoint(
    path: PathLike, state: Any, history: Mapping[str, np.ndarray], identity: Identity, **notes: Any
) -> None:
    """Save the pytree `state`, the arrays of `history` and JSON `notes`, replacing `path`."""
    leaves = {f"leaf_{i}": _real(leaf) for i, leaf in enumerate(jax.tree.leaves(state))}
    groups = {"state": _with_dimensions(leaves), "history": _with_dimensions(history)}
    metadata = {"identity": identity, "notes": notes}
    write_netcdf(path, groups, metadata, kind=KIND, version=VERSION, overwrite=True)


def read_checkpoint(
    path: PathLike, like: Any, identity: Identity
) -> tuple[Any, dict[str, np.ndarray], dict[str, Any]]:
    """The state (shaped as `like`), history and notes saved by the run with this `identity`."""
    stored = read_netcdf(path, kind=KIND, version=VERSION)
    _require_same_run(Path(path), stored.metadata["identity"], identity)
    expected, structure = jax.tree.flatten(like)
    saved = stored.groups["state"]
    leaves = [saved[f"leaf_{i}"] for i in range(len(saved))]
    if [leaf.shape for leaf in leaves] != [_real(leaf).shape for leaf in expected]:
        raise InputError(
            f"The checkpoint {path} holds a solver state of another layout. Resume with the "
            "version of lcjax that wrote it, or start afresh under another name."
        )
    leaves = [_restored(leaf, other) for leaf, other in zip(leaves, expected, strict=True)]
    return jax.tree.unflatten(structure, leaves), stored.groups["history"], stored.metadata["notes"]


def _real(leaf: Any) -> np.ndarray:
    """netCDF has no complex numbers, so their parts go on a last axis."""
    array = np.asarray(leaf)
    return np.stack([array.real, array.imag], axis=-1) if np.iscomplexobj(array) else array


def _restored(saved: np.ndarray, like: Any) -> np.ndarray:
    if np.iscomplexobj(like):
        return np.ascontiguousarray(saved).view(like.dtype)[..., 0]
    return saved.astype(like.dtype)


def _with_dimensions(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {
        name: (tuple(f"{name}_axis_{axis}" for axis in range(values.ndim)), values)
        for name, values in arrays.items()
    }


def _require_same_run(path: Path, saved: Identity, current: Identity) -> None:
    for topic, facts in current.items():
        for name, value in facts.items():
            before = saved.get(topic, {}).get(name)
            if not _same(before, value):
                detail = f"{name} was {before}, not {value}"
                if isinstance(value, list) or len(detail) > 100:
                    detail = f"the {name} changed"
                raise InputError(f"The checkpoint {path} belongs to {topic}: {detail}. {REMEDY}")


def _same(before: Any, value: Any) -> bool:
    if not (isinstance(value, list) and isinstance(before, list)):
        return bool(before == value)
    return len(before) == len(value) and np.allclose(
        before, value, rtol=IDENTITY_RTOL, atol=0, equal_nan=True
    )
