"""Named parameters of any shape, as one vector, and single entries of them by name."""

import dataclasses
import functools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lcjax.arrays import tracing, xp
from lcjax.control import has_tracers
from lcjax.custom_types import AnyArray
from lcjax.errors import InputError, resolve_name

Shape = tuple[int, ...]
_ENTRY = re.compile(r"(.+)\[(-?\d+(?:,-?\d+)*)\]")


class Entry(NamedTuple):
    """A whole parameter, or if there is a `place`, one number of an array."""

    array: str
    place: Shape = ()

    def __str__(self) -> str:
        return f"{self.array}[{','.join(map(str, self.place))}]" if self.place else self.array


def entry_names(name: str, shape: Shape) -> list[str]:
    """The name of each number in an array, in the order in which it is flattened."""
    return [str(Entry(name, index)) for index in np.ndindex(shape)]


def locate(kind: str, name: str, shapes: Mapping[str, Shape]) -> Entry:
    """What `name` means. `W[0, 1]` and `W[0][1]` are one entry, and `a.0.b` is `a[0].b`."""
    try:
        return Entry(resolve_name(kind, name, shapes))
    except InputError as error:
        unknown = error
    rest = re.sub(r"\.(\d+)(?=[.\[]|$)", r"[\1]", str(name).replace(" ", ""))
    index: Shape = ()
    while not any(rest in (known, known.rpartition(".")[2]) for known in shapes):
        if not (match := _ENTRY.fullmatch(rest)):
            raise unknown
        rest, index = match[1], (*map(int, match[2].split(",")), *index)
    array = resolve_name(kind, rest, shapes)
    shape = shapes[array]
    if index and (
        len(index) != len(shape) or not all(-n <= i < n for i, n in zip(index, shape, strict=True))
    ):
        raise InputError(
            f"{array!r} has shape {shape}, so {name!r} is not an entry of it. Give one index for "
            "each axis, counted from zero."
        )
    return Entry(array, tuple(i % n for i, n in zip(index, shape, strict=False)))


def value_of(parameters: Mapping[str, Any], name: str) -> Any:
    """A parameter, or an entry of one, by its full name."""
    if name in parameters or not (match := _ENTRY.fullmatch(name)):
        return parameters[name]
    return parameters[match[1]][tuple(map(int, match[2].split(",")))]


def theta_of(values: Sequence[Any]) -> AnyArray:
    """A model's parameter values as one vector: NumPy's, unless the caller is being traced."""
    if tracing() and has_tracers(values):
        arrays = any(getattr(value, "ndim", 0) for value in values)
        return jnp.concatenate(list(map(jnp.ravel, values))) if arrays else jnp.array(values, float)
    return xp.asarray(np.concatenate([np.zeros(0), *map(np.asarray, values)], axis=None))


def split(vector: Any, shapes: Iterable[Shape]) -> list[Any]:
    """The arrays that lie end to end along the last axis of `vector`."""
    arrays, start = [], 0
    for shape in shapes:
        part = vector[..., start : start + math.prod(shape)] if shape else vector[..., start]
        arrays.append(part.reshape(vector.shape[:-1] + shape) if len(shape) > 1 else part)
        start += math.prod(shape)
    return arrays


@dataclasses.dataclass(frozen=True, eq=False)
class Knobs:
    """A few numbers that move all the parameters, for searches that try each in turn.

    An array of more than `most` entries has one knob, which starts at one and moves every entry by
    a different amount. Any other entry is its own knob.
    """

    shapes: Mapping[str, Shape]
    theta: Float[np.ndarray, " theta"]
    most: int

    def is_joint(self, name: str) -> bool:
        return bool(self.shapes[name]) and math.prod(self.shapes[name]) > self.most

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        groups = (
            [f"{name}[...]"] if self.is_joint(name) else entry_names(name, shape)
            for name, shape in self.shapes.items()
        )
        return tuple(name for group in groups for name in group)

    @functools.cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        """For each entry of `theta`, its knob and whether it shares that."""
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        joint = np.repeat(np.array(list(map(self.is_joint, self.shapes)), bool), sizes)
        first = np.isin(np.arange(len(joint)), np.cumsum([0, *sizes]))
        return np.cumsum(first | ~joint) - 1, joint

    @property
    def values(self) -> Float[np.ndarray, " knobs"]:
        owner, joint = self._layout
        return np.where(joint, 1.0, self.theta)[np.unique(owner, return_index=True)[1]]

    def turned(self, values: Float[np.ndarray, "*rows knobs"]) -> Float[np.ndarray, "*rows theta"]:
        owner, joint = self._layout
        if not joint.any():
            return values
        pace = np.random.default_rng(0).uniform(0.5, 1, len(owner))
        moved = self.theta + (values[..., owner] - 1) * pace * np.where(self.theta, self.theta, 1)
        return np.where(joint, moved, values[..., owner])
