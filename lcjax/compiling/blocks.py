"""Calling a kernel of one fixed size on arrays of any length, so that it is compiled once."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lcjax.arrays import tracing
from lcjax.compiling.kernel import Kernel
from lcjax.custom_types import AnyArray

# XLA reads a NumPy array in place if it starts on a multiple of this many bytes, and else copies
# it: on another thread if it is large, where the kernel then runs too.
_ALIGNMENT = 64


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    memory = np.empty(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)


def block(array: np.ndarray, begin: int, size: int) -> np.ndarray:
    """So many columns of `array` from `begin` on. Its last column fills any that are missing."""
    columns = array[..., begin : begin + size]
    present = columns.shape[-1]
    filled = _aligned((*array.shape[:-1], size), array.dtype)
    filled[..., :present], filled[..., present:] = columns, columns[..., -1:] if present else 0
    return filled


def joined_columns(blocks: Sequence[AnyArray], count: int) -> np.ndarray:
    """The first `count` columns of these blocks."""
    *whole, last = map(np.asarray, blocks)
    last = last[..., : count - len(whole) * last.shape[-1]]
    return np.concatenate([*whole, last], axis=-1) if whole else last


def joined_rows(blocks: Sequence[AnyArray]) -> np.ndarray:
    """All rows of these blocks, in memory from which a kernel can read them with no copy."""
    first = np.asarray(blocks[0])
    if len(blocks) == 1:
        return first
    joined = _aligned((len(blocks), *first.shape), first.dtype)
    for rows, each in zip(joined, blocks, strict=True):
        rows[...] = each
    return joined.reshape(-1, *first.shape[1:])


class InBlocks(NamedTuple):
    """A kernel that Python calls on `size` columns at a time of all but its `shared` arguments."""

    kernel: Kernel
    size: int
    shared: int

    def __call__(self, *arguments: Any) -> AnyArray:
        if tracing():
            return self.kernel(*arguments)
        count = arguments[-1].shape[-1]
        calls = (self._block(arguments, begin) for begin in range(0, count or 1, self.size))
        return joined_columns([self.kernel.launch(*each) for each in calls], count)

    def prepare(self, *arguments: Any) -> None:
        self.kernel.prepare(*self._block(arguments, 0))

    def _block(self, arguments: tuple[Any, ...], begin: int) -> list[Any]:
        columns = (block(each, begin, self.size) for each in arguments[self.shared :])
        return [*arguments[: self.shared], *columns]
