"""COMBINE archives: a zip file with a manifest (Bergmann et al. 2014, BMC Bioinformatics 15:369).

Nothing is unpacked to disk, and only the files that a model needs are read.
"""

import contextlib
import posixpath
import urllib.parse
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from lcjax.errors import InputError
from lcjax.models.files.read import MAX_BYTES, Source, parse_xml

_MANIFEST = "manifest.xml"
# Python puts no bound on what one read of the other kinds unpacks to.
_BOUNDED = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def is_archive(file: Path) -> bool:
    try:
        if not file.is_file():
            return False
        with file.open("rb") as stream:
            return stream.read(4) in (b"PK\3\4", b"PK\5\6")
    except OSError:
        return False  # Reading it as a model says why.


@contextlib.contextmanager
def opened(file: Path) -> Iterator["Archive"]:
    """The archive in `file`. Damage that shows while it is open is an `InputError`."""
    try:
        with zipfile.ZipFile(file) as zipped:
            yield Archive(file.name, zipped)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError) as error:
        raise _damaged(file.name, error) from None


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(f"{name} is a damaged archive ({error}). Get a fresh copy.")


class Archive:
    """An open archive. Limits apply only to the files in it that are read.

    Attributes:
        members: its files, by their paths.
    """

    def __init__(self, name: str, zipped: zipfile.ZipFile) -> None:
        self.name, self._zipped = name, zipped
        files = (each for each in zipped.infolist() if not each.is_dir())
        self.members = {posixpath.normpath(each.filename): each for each in files}

    def read(self, path: str) -> Source:
        member = self.members[path]
        if member.file_size > MAX_BYTES:
            raise InputError(
                f"{path} in {self.name} is larger than the limit of {MAX_BYTES // 10**6} MB for a "
                "model file. Check that it is the right file."
            )
        if member.compress_type not in _BOUNDED or member.flag_bits & 1:
            raise InputError(
                f"{path} in {self.name} is encrypted, or compressed in another way than by "
                "deflate. Take the model out of the archive."
            )
        try:
            with self._zipped.open(member) as stream:
                # A member that is larger than it claims fails its checksum after that many bytes.
                return Source(posixpath.basename(path), stream.read(member.file_size + 1))
        except (OSError, ValueError) as error:
            raise _damaged(self.name, error) from None


def model_in(archive: Archive, member: str | None) -> str:
    """The path of the `member`, or else of the model that the manifest singles out."""
    name, files = archive.name, archive.members
    if member is not None:
        if member not in files:
            raise InputError(f"{name} has no file {member}. It has: {', '.join(list(files)[:12])}.")
        return member
    if _MANIFEST not in files:
        raise InputError(
            f"{name} has no {_MANIFEST}, so it is no COMBINE archive. Name the model in it, as "
            f"{name}/FILE."
        )
    models, masters = [], []
    manifest = Source(f"{_MANIFEST} of {name}", archive.read(_MANIFEST).content)
    for entry in parse_xml(manifest).iter("{*}content"):
        location, kind = entry.get("location", ""), entry.get("format", "").lower()
        path = posixpath.normpath(location if location in files else urllib.parse.unquote(location))
        if "sbml" in kind or "cellml" in kind or path.endswith(".mmt"):
            models.append(path)
            masters += [path] * (entry.get("master") in ("true", "1"))
    choice = list(dict.fromkeys(masters or models))
    if not choice:
        raise InputError(f"The manifest of {name} lists no model. Name one, as {name}/FILE.")
    if len(choice) > 1:
        raise InputError(
            f"{name} holds several models: {', '.join(choice)}. Name one, as {name}/{choice[0]}."
        )
    if choice[0] not in files:
        raise InputError(
            f"The manifest of {name} lists {choice[0]}, which is not in the archive. Nothing "
            "outside it is read, so add the model to it."
        )
    return choice[0]
