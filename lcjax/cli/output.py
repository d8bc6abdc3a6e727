"""What commands print and write."""

import argparse
import io
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from lcjax.atomic import write_whole
from lcjax.errors import InputError


class Report(NamedTuple):
    """A command's result, for people and as JSON."""

    text: str
    values: dict[str, Any]
    found: bool = True


def say(*lines: str) -> None:
    """Progress and notes go to stderr, which leaves stdout to the result."""
    for line in lines:
        print(line, file=sys.stderr, flush=True)


def table(rows: Iterable[Sequence[Any]], indent: str = "") -> str:
    """Aligned columns, with numbers to six digits."""
    cells = [
        [f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join((indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells)


def add_output_options(parser: argparse.ArgumentParser, holds: str) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    group.add_argument("--out", type=Path, metavar="DIR", help=f"a folder for {holds}")
    group.add_argument(
        "--overwrite", action="store_true", help="replace the results of an earlier run"
    )
    return group


class Folder:
    """The output folder, checked before any work. Of several processes, only the first writes."""

    def __init__(self, options: argparse.Namespace, names: Sequence[str]) -> None:
        self.path: Path | None = options.out
        self.writes = self.path is not None and jax.process_index() == 0
        resume = getattr(options, "resume", False)
        if resume and (self.path is None or options.overwrite):
            raise InputError(
                "--resume needs the --out folder of the earlier run, and no --overwrite."
            )
        if self.path is None:
            return
        self.earlier = [self.path / name for name in names if (self.path / name).exists()]
        if self.earlier and not (options.overwrite or resume):
            remedy = "--resume to carry on, or " * hasattr(options, "resume")
            raise InputError(
                f"{self.path} holds an earlier run ({self.earlier[0].name}). Choose another "
                f"folder, or add {remedy}--overwrite to replace it."
            )
        existing = next(
            folder for folder in (self.path, *self.path.absolute().parents) if folder.exists()
        )
        try:
            tempfile.TemporaryFile(dir=existing).close()
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror}. Choose another folder."
            ) from None

    def __truediv__(self, name: str) -> Path:
        assert self.path is not None
        return self.path / name

    def _put(self, name: str, contents: bytes) -> None:
        (self / name).parent.mkdir(parents=True, exist_ok=True)
        write_whole(self / name, contents)

    def keep_only(self, names: Iterable[str]) -> None:
        """Remove what an overwritten run left and this one did not replace, so none is mistaken."""
        for path in self.earlier if self.writes else ():
            if path.name not in names:
                path.unlink(missing_ok=True)

    def write(self, name: str, text: str) -> None:
        self._put(name, text.encode())

    def draw(self, name: str, figure: Any) -> None:
        picture = io.BytesIO()
        figure.savefig(picture, format="png")
        self._put(name, picture.getvalue())
