"""Giving back what compiling takes: the compiler's heaps, and the memory maps of old code.

Each compiled kernel takes memory maps, and XLA crashes when Linux refuses the process any more.
"""

import ctypes
import dataclasses
import functools
import gc
import platform
from pathlib import Path
from typing import Any

import jax
import numpy as np

_LONG_COMPILE = 0.5  # seconds
# Code is dropped once it has taken this share of the maps that are free without it.
_SHARE = 0.6


@dataclasses.dataclass
class _Maps:
    grown: bool = False  # whether anything has compiled since they were counted
    kept: int = 0  # how many were left when code was last dropped


_maps = _Maps()


def _after_compiling(event: str, duration_secs: float, **_: Any) -> None:
    if not event.endswith("backend_compile_duration"):
        return
    _maps.grown = True
    if duration_secs > _LONG_COMPILE and platform.libc_ver()[0] == "glibc":
        # glibc keeps what the compiler has freed, in a heap for each thread.
        ctypes.CDLL(None).malloc_trim(0)


@functools.cache
def watch_compiles() -> None:
    jax.monitoring.register_event_duration_secs_listener(_after_compiling)
    # glibc maps an array afresh, page by page, unless it has freed one as large (up to 32 MiB).
    np.empty(32_000_000, np.uint8)


def _count_maps() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def make_room() -> None:
    """Drop JAX's compiled code if maps are running short. What is needed again compiles again."""
    if not _maps.grown:
        return
    _maps.grown = False
    try:
        limit, used = int(Path("/proc/sys/vm/max_map_count").read_text()), _count_maps()
    except (OSError, ValueError):
        return  # Only Linux has the limit.
    _maps.kept = min(_maps.kept, used)
    if used - _maps.kept > _SHARE * (limit - _maps.kept):
        jax.clear_caches()
        gc.collect()
        _maps.kept = _count_maps()
