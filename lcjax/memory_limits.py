"""How much memory this process may still take, and the refusal of work that needs more."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path

import jax

from lcjax.errors import InputError

# A need below this many bytes is not worth reading the limits for.
_MODEST = 200_000_000
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
#: For each version of control groups: its folder, limit, use, and the use that can be reclaimed.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
}


def _read(path: Path, label: str = "") -> float:
    """The number after `label` at the start of a line, or NaN if there is none."""
    with contextlib.suppress(OSError):
        if match := re.search(rf"(?m)^{label}\b:?\s*(\d+)( kB)?", path.read_text()):
            return float(match[1]) * (1024 if match[2] else 1)
    return math.nan


def _left_in_cgroups() -> Iterator[float]:
    """What the limit of the process's group leaves, and that of each group above it."""
    with contextlib.suppress(OSError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller not in _CGROUP_FILES:
                continue
            limit, use, cache = _CGROUP_FILES[controller]
            own = Path(group.lstrip("/"))
            for folder in (_CGROUPS / controller / each for each in (own, *own.parents)):
                used = _read(folder / use) - _read(folder / "memory.stat", cache)
                yield _read(folder / limit) - used


def available_memory() -> float:
    """The bytes that are left under the tightest limit. Only Linux says; elsewhere it is inf."""
    limits, status, machine = _PROC / "self/limits", _PROC / "self/status", _PROC / "meminfo"
    swap = _read(machine, "SwapFree")
    left = [
        _read(limits, "Max address space") - _read(status, "VmSize"),
        _read(limits, "Max data size") - _read(status, "VmData"),
        *(each + swap for each in (_read(machine, "MemAvailable"), *_left_in_cgroups())),
    ]
    return min((max(each, 0.0) for each in left if not math.isnan(each)), default=math.inf)


def require_memory(needed: float, work: str, remedy: str = "Use a smaller model") -> None:
    """Refuse `work`, which begins a sentence, if fewer bytes are left than are `needed`."""
    if needed <= _MODEST or jax.default_backend() != "cpu":
        return
    if needed > (left := available_memory()):
        raise InputError(
            f"{work} needs at least {needed / 1e9:.3g} GB of memory, and the limit for this "
            f"process leaves {left / 1e9:.3g} GB. {remedy}, or allow it more memory."
        )


@contextlib.contextmanager
def exhaustion_as_input_error() -> Iterator[None]:
    """Name the cause if memory runs out although the least that was needed was there."""
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not (isinstance(error, MemoryError) or re.search("(?i)out of memory", str(error))):
            raise
        raise InputError(
            "The work needs more memory than the limit for this process. Use a smaller model, "
            "looser tolerances or fewer cores, or allow it more memory."
        ) from error
