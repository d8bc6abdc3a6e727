"""From a path to one self-contained model file, out of an archive and with its imports."""

import functools
import os
import posixpath
from pathlib import Path
from typing import Any

from lcjax.errors import InputError
from lcjax.models.files.archive import Archive, is_archive, model_in, opened
from lcjax.models.files.cellml_imports import Reader, flattened, has_imports
from lcjax.models.files.cellml_names import with_usable_names
from lcjax.models.files.read import FORMATS, MAX_BYTES, Source


def read_source(path: Any, import_from: Any = None) -> Source:
    """The model at `path`, which may lead on into an archive, as `study.omex/model.xml` does."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of {FORMATS}, not {type(path).__name__}.")
    folders = [] if import_from is None else [_folder(import_from)]
    file, member = Path(path), None
    holder = next((each for each in file.parents if os.path.isfile(each)), None)
    if holder and is_archive(holder):
        file, member = holder, file.relative_to(holder).as_posix()
    if is_archive(file):
        with opened(file) as archive:
            place = model_in(archive, member)
            read = functools.partial(_import_from_archive, archive)
            return _whole(place, archive.read(place), read)
    source, place = _from_disk(file), os.path.realpath(file)
    return _whole(
        place, source, functools.partial(_import_from_disk, [Path(place).parent, *folders])
    )


def _whole(place: str, source: Source, read: Reader) -> Source:
    if not source.content.strip():
        raise InputError(f"{source.name} is empty. Give {FORMATS}.")
    return flattened(place, source, read) if has_imports(source) else with_usable_names(source)


def _folder(path: Any) -> Path:
    if not (isinstance(path, str | os.PathLike) and os.path.isdir(path)):
        raise InputError(f"import_from must be a folder, and {path!r} is not one.")
    return Path(os.path.realpath(path))


def _from_disk(file: Path) -> Source:
    try:
        if not file.is_file():
            problem = "is not a file" if file.exists() else "does not exist"
            raise InputError(f"{file} {problem}. Give the path of {FORMATS}.")
        with file.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. Check the path.") from None
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{file.name} is larger than the limit of {MAX_BYTES // 10**6} MB for a model file. "
            "Check that it is the right file."
        )
    return Source(file.name, content)


def _import_from_disk(folders: list[Path], place: str, path: str) -> tuple[str, Source]:
    importer = Path(place)
    file = Path(os.path.realpath(importer.parent / path.replace("\0", "")))
    if not any(file.is_relative_to(folder) for folder in folders):
        raise InputError(
            f"{importer.name} imports {path}, which lies outside the model's folder. To allow "
            "that, name a folder that holds it with import_from= or --import-from."
        )
    if not os.path.isfile(file):
        raise InputError(f"{importer.name} imports {path}, which is missing. Put it at {file}.")
    return str(file), _from_disk(file)


def _import_from_archive(archive: Archive, place: str, path: str) -> tuple[str, Source]:
    member = posixpath.normpath(posixpath.join(posixpath.dirname(place), path))
    if member not in archive.members:
        raise InputError(
            f"{place} imports {path}, which is not in {archive.name}. Nothing outside an archive "
            "is read, so add the file to it."
        )
    return member, archive.read(member)
