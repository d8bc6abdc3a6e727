"""Parse a model file with Myokit, within limits, and turn every failure into one line."""

import dataclasses
import functools
import itertools
import re
import warnings
from typing import Any
from xml.parsers import expat

from lxml import etree

from lcjax.errors import InputError
from lcjax.imports import import_myokit
from lcjax.models.files.cellml_time import unify_time
from lcjax.models.files.cellml_values import myokit_model

# The largest published cell models are about 0.5 MB, and nest about 20 deep.
MAX_BYTES = 10_000_000
MAX_NESTING = 100
# Myokit expands an .mmt file's own functions in place, so a few lines can ask for any amount.
MAX_FUNCTION_TERMS = 10_000
# Myokit's messages may quote a whole equation.
_MESSAGE_LENGTH = 300
# Myokit's warnings that change the numbers. Its others are about units that it does not know.
_MADE_UP = {"no initial value": "zero", "No value set": "zero", "conversion factor": "one"}

FORMATS = "a CellML, SBML or Myokit (.mmt) model, or a COMBINE archive"
CELLML_1 = ("http://www.cellml.org/cellml/1.0#", "http://www.cellml.org/cellml/1.1#")
CELLML_2 = "http://www.cellml.org/cellml/2.0#"


@dataclasses.dataclass(frozen=True)
class Source:
    """The name and the content of a model file."""

    name: str
    content: bytes = dataclasses.field(repr=False)

    @property
    def is_xml(self) -> bool:
        # Skips white space and the byte-order marks and padding of UTF-8 and UTF-16.
        return self.content.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")

    @property
    def text(self) -> str:
        # Only comments and descriptions can hold anything but ASCII.
        return self.content.decode("utf-8-sig", errors="replace")


def parse(source: Source) -> tuple[Any, Any, tuple[str, ...]]:
    """The Myokit model, its protocol or None, and what Myokit had to make up for it.

    A script in the file is never run.
    """
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            import_myokit()
            model, protocol = _parse_cellml(source) if source.is_xml else _parse_mmt(source)
            model.validate()
    except InputError:
        raise
    except RecursionError:
        raise InputError(
            f"{source.name} has an expression, or a chain of variables, that is nested too deeply "
            "for Myokit to read. Split very long sums into several variables."
        ) from None
    except Exception as error:  # Myokit raises many kinds, built-in ones among them.
        reason = " ".join(str(error).split())[:_MESSAGE_LENGTH].rstrip(".")
        raise InputError(
            f"{source.name} is incomplete, invalid or uses an unsupported construct: "
            f"{reason or type(error).__name__}. Correct the file or get a fresh copy."
        ) from None
    if not model.count_states():
        raise InputError(f"{source.name} has no differential equations. Give an ODE model.")
    time = model.time()
    messages = dict.fromkeys(str(warning.message) for warning in caught)
    gaps = [
        f"{message} Myokit uses {value} in its place."
        for message in messages
        for phrase, value in _MADE_UP.items()
        if phrase in message and f'"{time.name()}"' not in message
    ]
    return model, protocol, tuple(gaps)


def parse_xml(source: Source) -> Any:
    """The root element of an XML file that has no entities and is not nested too deeply."""
    root_name(source)
    parser = etree.XMLParser(resolve_entities=False, no_network=True, load_dtd=False)
    try:
        return etree.fromstring(source.content, parser)
    except etree.XMLSyntaxError as error:
        raise _malformed(source, error) from None


@functools.lru_cache(maxsize=4)
def root_name(source: Source) -> str:
    """The name of the root element, once the whole XML file is seen to be within the limits."""
    depth, root = 0, ""

    def enter(name: str, *_: Any) -> None:
        nonlocal depth, root
        depth, root = depth + 1, root or name.rpartition(":")[2]
        if depth > MAX_NESTING:
            raise _too_deep(source)

    def leave(*_: Any) -> None:
        nonlocal depth
        depth -= 1

    def refuse_entity(name: str, *_: Any) -> None:
        raise InputError(
            f"{source.name} uses the XML entity {name!r}. Entities are never expanded or fetched: "
            "write its text in place, and remove the DOCTYPE."
        )

    scanner = expat.ParserCreate()
    scanner.StartElementHandler = enter
    scanner.EndElementHandler = leave
    scanner.EntityDeclHandler = refuse_entity
    scanner.SkippedEntityHandler = refuse_entity
    try:
        scanner.Parse(source.content, True)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise _malformed(source, error) from None
    return root


def _malformed(source: Source, error: Exception) -> InputError:
    return InputError(
        f"{source.name} is truncated or is not well-formed XML ({error}). Get a fresh copy."
    )


def _too_deep(source: Source) -> InputError:
    return InputError(
        f"{source.name} is nested deeper than the limit of {MAX_NESTING} levels. "
        "Split its deepest expression into several variables."
    )


def _not_a_model(source: Source, detail: str) -> InputError:
    return InputError(f"{source.name} is not a model file: {detail}. Give {FORMATS}.")


def _parse_cellml(source: Source) -> tuple[Any, None]:
    from myokit.formats.cellml import v1, v2

    root = parse_xml(source)
    tag = etree.QName(root)
    if tag.localname != "model" or tag.namespace not in (*CELLML_1, CELLML_2):
        raise _not_a_model(source, f"its root element <{tag.localname}> is neither CellML nor SBML")
    etree.strip_tags(root, etree.Comment, etree.ProcessingInstruction)
    document = (v2 if tag.namespace == CELLML_2 else v1).CellMLParser().parse(root)
    model = myokit_model(document)
    unify_time(model, document, root)
    return model, None


def _parse_mmt(source: Source) -> tuple[Any, Any]:
    import myokit

    code = re.split(r"(?m)^\[\[script\]\]", source.text)[0]
    if not re.search(r"(?m)^\[\[model\]\]", code):
        raise _not_a_model(source, "it is not XML and has no [[model]] section")
    equations = re.sub(r'(?s:""".*?""")|[#:].*', "", code)
    steps = (1 if bracket == "(" else -1 for bracket in re.findall(r"[()]", equations))
    if any(depth > MAX_NESTING for depth in itertools.accumulate(steps)):
        raise _too_deep(source)
    _check_functions(source, equations)
    model, protocol, _ = myokit.parse(code.splitlines())
    return model, protocol


def _check_functions(source: Source, equations: str) -> None:
    """Refuse functions defined in the file whose expansion would be too large."""
    header = re.split(r"(?m)^\[\w", equations)[0]
    functions: dict[str, tuple[int, int]] = {}
    for name, arguments, body in re.findall(
        r"(?m)^(\w+)\(([\w, ]*)\) *=(.*(?:\n[ \t].*)*)", header
    ):
        functions[name] = _expanded_size(body, set(re.findall(r"\w+", arguments)), functions)
    uses = equations.splitlines() if functions else []
    sizes = (_expanded_size(line, set(), functions)[0] for line in uses)
    if any(size > MAX_FUNCTION_TERMS for size in sizes):
        raise InputError(
            f"The functions defined in {source.name} expand to more than the limit of "
            f"{MAX_FUNCTION_TERMS:,} terms in one equation. Use variables in place of nested calls."
        )


def _expanded_size(
    code: str, arguments: set[str], functions: dict[str, tuple[int, int]]
) -> tuple[int, int]:
    """Bounds on the terms in `code` once expanded, and on the copies of any one argument."""
    size, copies, last = 0, [1], ""
    uses = dict.fromkeys(arguments, 0)
    for token in re.findall(r"[\w.]+|[()]", code):
        if token == "(":
            copies.append(copies[-1] * functions.get(last, (1, 1))[1])
        elif token == ")":
            copies = copies[:-1] or [1]
        else:
            size += copies[-1] * functions.get(token, (1, 1))[0]
            if token in uses:
                uses[token] += copies[-1]
        last = token
    return min(size, MAX_FUNCTION_TERMS + 1), min(max([1, *uses.values()]), MAX_FUNCTION_TERMS)
