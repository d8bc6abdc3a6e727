"""The cache folder: JAX keeps compiled code there, and lcjax the programs that it traced."""

import contextlib
import functools
import hashlib
import json
import os
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

from lcjax.atomic import write_whole
from lcjax.compiling.upkeep import tidy
from lcjax.errors import InputError, LcjaxWarning
from lcjax.imports import optional

#: Raise this when the layout of a stored program changes.
_FORMAT = 1
# What a traced program depends on, besides lcjax's own source.
_PACKAGES = "blackjax", "diffrax", "equinox", "jax", "jaxlib", "myokit", "numpy", "optimistix"
_DIGEST_BYTES = 32

_programs: Path | None = None


def use_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep traced and compiled code on disk, so that later processes start in seconds.

    Call it before the first solve. It turns on JAX's compilation cache for the whole process.
    Built-in models and those from files skip tracing too; those from `lcjax.ode` only compiling.
    Each call removes damaged entries, and the least recently used beyond 1 GB, or beyond JAX's
    `jax_compilation_cache_max_size` if that is set.

    Args:
        folder: by default JAX's `jax_compilation_cache_dir` if that is set, and otherwise a folder
            in the user's cache. It can be deleted at any time. Its code is run, so let nobody else
            write to it.

    Returns:
        The folder, or None with a warning if it cannot be written.
    """
    global _programs
    if not isinstance(folder, str | os.PathLike | None):
        raise InputError(f"`folder` must be the path of a folder, or None, not {folder!r}.")
    chosen = folder or jax.config.values["jax_compilation_cache_dir"]
    path = Path(chosen or platformdirs.user_cache_path("lcjax") / "jax").expanduser()
    if "://" in str(chosen):
        raise InputError(f"The cache must be a local folder, not {chosen}.")
    try:
        (path / "programs").mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path / "programs").close()
    except OSError as error:
        message = f"Cannot write to the cache {path} ({error.strerror}), so nothing is kept."
        warnings.warn(f"{message} Choose another folder.", LcjaxWarning, stacklevel=2)
        jax.config.update("jax_enable_compilation_cache", False)
        _programs = None
        return None
    tidy(path)
    # JAX reads these settings once, at the first compile after a reset.
    if reset := optional("jax.experimental.compilation_cache.compilation_cache", "reset_cache"):
        reset()
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    _programs = path / "programs"
    return path


def folder() -> Path | None:
    """Where traced programs are kept, if anywhere."""
    return _programs if _programs and jax.process_count() == 1 else None


@functools.cache
def software() -> bytes:
    """A digest of lcjax's source, and of the versions of the packages that it traces through."""
    digest = hashlib.sha256(repr((_FORMAT, sys.version)).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    # The names of these folders hold the versions, and are far quicker to read than their contents.
    for site in filter(os.path.isdir, sys.path):
        with contextlib.suppress(OSError):
            names = (name for name in os.listdir(site) if name.endswith((".dist-info", "-info")))
            digest.update(
                str(sorted(n for n in names if n.partition("-")[0] in _PACKAGES)).encode()
            )
    return digest.digest()


def path_for(programs: Path, name: str, description: str) -> Path:
    settings = jax.default_backend(), jax.config.read("jax_enable_x64")
    key = hashlib.sha256(software() + repr((name, description, settings)).encode()).hexdigest()
    return programs / f"{name.rpartition('.')[2]}-{key}"


def read_program(path: Path) -> "tuple[jax.export.Exported, Any] | None":
    """A stored program and the outline of its result, or None if it is missing or damaged."""
    try:
        contents = path.read_bytes()
    except OSError:
        return None
    digest, body = contents[:_DIGEST_BYTES], contents[_DIGEST_BYTES:]
    if hashlib.sha256(body).digest() != digest:
        return None
    header, _, program = body.partition(b"\n")
    return jax.export.deserialize(bytearray(program)), json.loads(header)["result"]


def write_program(path: Path, program: "jax.export.Exported", outline: Any) -> None:
    """Store a program if the disk allows. Without it the next run is only slower."""
    header = json.dumps({"format": _FORMAT, "result": outline})
    body = header.encode() + b"\n" + program.serialize()
    with contextlib.suppress(OSError):
        write_whole(path, hashlib.sha256(body).digest() + body)
