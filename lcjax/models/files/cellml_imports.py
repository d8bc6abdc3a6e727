"""Flatten a CellML model that imports from other files, with libCellML.

libCellML is handed every document, and sees no path or address that it could read by itself.
"""

import re
import urllib.parse
from collections.abc import Callable
from typing import Any, NamedTuple

from lxml import etree

from lcjax.errors import InputError
from lcjax.models.files.cellml_names import with_usable_names
from lcjax.models.files.read import CELLML_1, CELLML_2, MAX_BYTES, MAX_NESTING, Source, parse_xml

#: From the place of a file and a path relative to it, the place and content of the file there.
Reader = Callable[[str, str], tuple[str, Source]]

_HREF = "{http://www.w3.org/1999/xlink}href"
_IMPORTS = tuple(f"{{{namespace}}}import" for namespace in (*CELLML_1, CELLML_2))
# Each import may bring a copy of a whole file, so a few small files can ask for any amount.
_MOST_COPIES, _MOST_COPIED = 5000, 10 * MAX_BYTES


class _Document(NamedTuple):
    """A parsed file, with bounds on the components and bytes that it flattens to."""

    key: str
    model: Any
    components: int
    size: int


def has_imports(source: Source) -> bool:
    if not (source.is_xml and b"import" in source.content.replace(b"\0", b"")):
        return False
    return next(parse_xml(source).iterchildren(*_IMPORTS), None) is not None


class _Library:
    """The documents of one model, each read once."""

    def __init__(self, read: Reader) -> None:
        import libcellml

        self.read, self.bytes = read, 0
        self.parser, self.importer = libcellml.Parser(False), libcellml.Importer(False)
        self.documents: dict[str, _Document] = {}

    def add(self, place: str, source: Source, chain: dict[str, str]) -> _Document:
        """`chain` has the name of each file whose import led here, by its place."""
        if place in chain:
            names = " imports ".join([*chain.values(), source.name])
            raise InputError(
                f"The imports are circular: {names}. Move what they share to a new file."
            )
        if place in self.documents:
            return self.documents[place]
        self.bytes += len(source.content)
        if self.bytes > MAX_BYTES or len(chain) >= MAX_NESTING:
            raise _too_large(next(iter(chain.values())))
        root = parse_xml(with_usable_names(source))
        components, size = len(root.findall("{*}component")), len(source.content)
        for element in root.iterchildren(*_IMPORTS):
            path = _local_path(source.name, element.get(_HREF, ""))
            other = self.add(*self.read(place, path), chain | {place: source.name})
            element.attrib.clear()
            element.set(_HREF, other.key)
            copies = len(element.findall("{*}component"))
            components += copies * other.components
            size += max(copies, 1) * other.size
        if components > _MOST_COPIES or size > _MOST_COPIED:
            raise _too_large(source.name)
        etree.strip_tags(root, etree.Comment, etree.ProcessingInstruction)
        _define_old_units(root)
        model = self.parser.parseModel(etree.tostring(root, encoding="unicode"))
        _check(self.parser, f"{source.name} is not valid CellML")
        document = _Document(f"document_{len(self.documents)}", model, components, size)
        self.importer.addModel(model, document.key)
        self.documents[place] = document
        return document


def _define_old_units(root: Any) -> None:
    """Provide what CellML 1 has built in, and libCellML does not translate."""
    for unit in root.iterfind(".//{*}unit[@prefix='deka']"):
        unit.set("prefix", "deca")
    defined = root.find(".//{*}units[@name='celsius']") is not None
    if not defined and root.xpath("//@*[local-name() = 'units' and . = 'celsius']"):
        # No factor converts it to kelvin, so it must not pass for a multiple of that.
        namespace = f"{{{etree.QName(root).namespace}}}"
        units = etree.SubElement(root, f"{namespace}units", name="celsius")
        etree.SubElement(units, f"{namespace}unit", units="dimensionless")


def _with_unique_ids(text: str) -> str:
    """An id is unique only within its own file, and a component may be imported twice."""
    seen: set[str] = set()

    def first_only(match: re.Match[str]) -> str:
        repeated = match[1] in seen
        seen.add(match[1])
        return "" if repeated else match[0]

    return re.sub(r' id="([^"]*)"', first_only, text)


def _local_path(name: str, href: str) -> str:
    if not href or re.match(r"[a-zA-Z][\w+.-]+:|//|\\\\", href.strip()):
        raise InputError(
            f"{name} imports {href!r}, which is not a path. Nothing is fetched from a network: "
            "put the file beside the model, and import it by its name."
        )
    return urllib.parse.unquote(href).replace("\\", "/")


def _too_large(name: str) -> InputError:
    return InputError(
        f"With its imports, {name} is beyond the limit of {MAX_BYTES // 10**6} MB, "
        f"{_MOST_COPIES:,} components or {MAX_NESTING} levels. Check that they are the right files."
    )


def _check(logger: Any, problem: str, names: dict[str, str] | None = None) -> None:
    if logger.errorCount():
        reason = logger.error(0).description().rstrip(".")
        reason = re.sub(r"document_\d+", lambda key: (names or {}).get(key[0], key[0]), reason)
        raise InputError(f"{problem}: {reason}. Correct the file or get a fresh copy.")


def flattened(place: str, source: Source, read: Reader) -> Source:
    """`source`, which lies at `place`, as one CellML 2.0 document with all that it imports."""
    import libcellml

    library = _Library(read)
    model, importer = library.add(place, source, {}).model, library.importer
    names = {document.key: place for place, document in library.documents.items()}
    problem = f"The imports of {source.name} cannot be resolved"
    importer.resolveImports(model, "")
    _check(importer, problem, names)
    flat = importer.flattenModel(model)
    _check(importer, problem, names)
    content = _with_unique_ids(libcellml.Printer().printModel(flat)).encode()
    if len(content) > MAX_BYTES:
        raise _too_large(source.name)
    return Source(source.name, content)
