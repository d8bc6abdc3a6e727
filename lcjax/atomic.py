"""Writing a file whole or not at all."""

import os
import uuid
from pathlib import Path


def write_whole(path: Path, contents: bytes | memoryview, overwrite: bool = True) -> None:
    """Put `contents` at `path` in one step, once they are safely on the disk."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            # Claims the name, and fails if another process has taken it meanwhile.
            path.touch(exist_ok=False)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
