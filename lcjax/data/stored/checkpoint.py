"""Checkpoints: the state of a long run, and enough about the run to refuse any other."""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from lcjax.cycles.fingerprint import REMEDY, Fingerprint, require_same
from lcjax.data.stored.netcdf import PathLike, Stored, read_netcdf, variable_names, write_netcdf
from lcjax.errors import InputError

KIND = "checkpoint"
#: Version 2 added each sampler's own statistics to the history, and what a warm-up has learnt.
#: Version 3 has the whole fingerprint of the model, with its values by name.
#: In version 4, delayed acceptance keeps orbits to predict from, projected anchors, and no factors.
VERSION = 4
#: Raise this when a carried cycle's arrays keep their names and shapes but change their meaning.
CACHE_VERSION = 4


def digest(*arrays: PyTree) -> str:
    """A short text that stands for the exact contents of `arrays`."""
    result = hashlib.sha256()
    for array in arrays:
        result.update(np.ascontiguousarray(array, dtype="<f8").tobytes() + b"|")
    return result.hexdigest()


class Checkpoint(NamedTuple):
    """What a run saves.

    Attributes:
        state: a pytree, whose leaves are stored by name.
        cache: a pytree that can be computed again from `state`, and whose layout may change.
        history: arrays by name.
        notes: anything that JSON holds.
    """

    state: PyTree
    cache: PyTree
    history: Mapping[str, np.ndarray]
    notes: Mapping[str, Any]


def write_checkpoint(path: PathLike, checkpoint: Checkpoint, identity: Fingerprint) -> None:
    """Save `checkpoint`, replacing `path`."""
    groups = {
        "state": _with_dimensions(_named(checkpoint.state)),
        "cache": _with_dimensions(_named(checkpoint.cache)),
        "history": _with_dimensions(checkpoint.history),
    }
    metadata = {"identity": identity, "notes": checkpoint.notes, "cache_version": CACHE_VERSION}
    write_netcdf(path, groups, metadata, kind=KIND, version=VERSION, overwrite=True)


def checked_file(path: PathLike, identity: Fingerprint) -> Stored:
    """The contents of a checkpoint that is whole and belongs to the run with this `identity`."""
    stored = read_netcdf(path, kind=KIND, version=VERSION)
    require_same(f"The checkpoint {path}", stored.metadata["identity"], identity)
    return stored


def read_checkpoint(
    path: PathLike, state: PyTree, cache: PyTree, identity: Fingerprint
) -> Checkpoint:
    """What the run with this `identity` saved, shaped as `state` and `cache`.

    A cache of another version or layout comes back as None.
    """
    stored = checked_file(path, identity)
    state = _shaped_as(state, stored.groups["state"])
    if state is None:
        raise InputError(f"The checkpoint {path} holds the state of another kind of run. {REMEDY}")
    current = stored.metadata["cache_version"] == CACHE_VERSION
    cache = _shaped_as(cache, stored.groups.get("cache", {})) if current else None
    return Checkpoint(state, cache, stored.groups["history"], stored.metadata["notes"])


def _named(tree: PyTree) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(tree)
    named = {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}
    return {stored: _real(named[name]) for name, stored in variable_names(named).items()}


def _shaped_as(like: PyTree, saved: Mapping[str, np.ndarray]) -> PyTree:
    shapes = {name: leaf.shape for name, leaf in _named(like).items()}
    if shapes != {name: leaf.shape for name, leaf in saved.items()}:
        return None
    expected, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, map(_restored, (saved[name] for name in shapes), expected))


def _real(leaf: Any) -> np.ndarray:
    """netCDF has no complex numbers, so their parts go on a last axis."""
    array = np.asarray(leaf)
    return np.stack([array.real, array.imag], axis=-1) if np.iscomplexobj(array) else array


def _restored(saved: np.ndarray, like: PyTree) -> np.ndarray:
    if np.iscomplexobj(like):
        return np.ascontiguousarray(saved).view(like.dtype)[..., 0]
    return saved.astype(like.dtype)


def _with_dimensions(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {
        name: (tuple(f"{name}_axis_{axis}" for axis in range(values.ndim)), values)
        for name, values in arrays.items()
    }
