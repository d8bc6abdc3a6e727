"""Text that stands for static arguments and pytree structures, the same in every process."""

import dataclasses
import hashlib
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from lcjax.results import RESULTS

# Code from these packages is known by its name, since their versions are part of every key.
_KNOWN_PACKAGES = ("lcjax", "builtins", "equinox", "jax")


class UndescribableError(Exception):
    """No text is sure to tell this object from others. A user's function is such an object."""


def _name(named: Any) -> str:
    module, name = getattr(named, "__module__", "") or "", getattr(named, "__qualname__", "<>")
    if module.partition(".")[0] not in _KNOWN_PACKAGES or "<" in name:
        raise UndescribableError(f"{module}.{name}")
    return f"{module}:{name}"


def describe(value: Any) -> str:
    """Text that is equal for two values only if code traced with one serves the other."""
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    if isinstance(value, np.ndarray | np.generic):
        return f"{value.dtype}{value.shape}{describe(value.tobytes())}"
    if isinstance(value, PyTreeDef):
        return describe(describe((value.node_data(), value.children())).encode())
    if isinstance(value, type | type(describe)):
        return _name(value)
    if isinstance(value, tuple | list):
        parts = value
    elif isinstance(value, Mapping):
        parts = list(value.items())
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    elif type(value).__module__.startswith("equinox") and not getattr(value, "__dict__", None):
        parts = []  # Equinox's marker for a missing field
    else:
        raise UndescribableError(type(value).__name__)
    return f"{_name(type(value))}({','.join(map(describe, parts))})"


def _subtrees(tree: PyTreeDef) -> Iterator[PyTreeDef]:
    yield tree
    for child in tree.children():
        if child.node_data() is not None:
            yield from _subtrees(child)


def _known(inputs: PyTreeDef) -> dict[str, PyTreeDef]:
    """The structures that a result can be built from, besides plain containers."""
    trees = jax.tree.structure(RESULTS.successful), *_subtrees(inputs)
    return {describe(tree): tree for tree in trees}


def outline(outputs: PyTreeDef, inputs: PyTreeDef) -> Any:
    """The structure of a function's result as JSON. Modules in it must be among its inputs."""
    known = _known(inputs)

    def of(tree: PyTreeDef) -> Any:
        if (data := tree.node_data()) is None:
            return None
        kind, keys = data
        if kind in (dict, list, type(None)) or issubclass(kind, tuple):
            return [_name(kind), keys if kind is dict else None, list(map(of, tree.children()))]
        if describe(tree) not in known:
            raise UndescribableError(kind.__name__)
        return describe(tree)

    return of(outputs)


def from_outline(outlined: Any, inputs: PyTreeDef) -> PyTreeDef:
    """The inverse of `outline`. It imports nothing, and makes nothing but containers."""
    known = _known(inputs)

    def blank(part: Any) -> Any:
        if part is None:
            return 0
        if isinstance(part, str):
            return known[part].unflatten([0] * known[part].num_leaves)
        (module, _, name), keys, children = part[0].partition(":"), part[1], map(blank, part[2])
        if name == "NoneType":
            return None
        if name == "dict":
            return dict(zip(keys, children, strict=True))
        if module == "builtins":
            return list(children) if name == "list" else tuple(children)
        return tuple.__new__(getattr(sys.modules[module], name), children)

    return jax.tree.structure(blank(outlined))
