"""From a file or a text to a flat libSBML document. Nothing reaches libSBML before its XML has been checked."""

import codecs
import gzip
import io
import os
import re
import zlib
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote, urlsplit
from xml.parsers import expat

from jaxode.labels import optional
from jaxode.sbml.errors import NotSupported, SBMLError

if TYPE_CHECKING:
    import libsbml
else:
    libsbml = optional("libsbml", "sbml")

MOST_BYTES = 64 * 2**20
MOST_ELEMENTS = 1_000_000  # With every submodel counted as often as it is used.
DEEPEST = 200  # Of elements within elements, and of submodels within submodels.
MOST_CHILDREN = 5_000  # Of one MathML operator. libSBML nests them in pairs, and walks that by recursion.

_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", b"<\0": "utf-16-le", b"\0<": "utf-16-be"}
_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
# Errors in what has no bearing on the mathematics: notes, annotations, units, ontology terms and layout.
_HARMLESS = re.compile(r"notes|annotation|xhtml|sboterm|metaid|\bunit|layout|render|rdf|history", re.IGNORECASE)


def _bytes_of(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise SBMLError(f"{path} is not a file.")
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if data[:2] == b"\x1f\x8b" and len(data) <= MOST_BYTES:
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise SBMLError(f"{path} is compressed, but is damaged or cut short: {error}.") from None
    return data


def decoded(data: bytes) -> str:
    """Ids and numbers are ASCII, so beyond a byte-order mark the encoding can affect only names and notes."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


class _Outline(NamedTuple):
    """What a first pass over the XML finds.

    Attributes:
        main: The id of the model.
        sizes: The elements in each model or model definition.
        submodels: The ids of those that each uses.
        external: For each that is in another file, that file and its id there.
    """

    main: str
    sizes: dict[str, int]
    submodels: dict[str, list[str]]
    external: dict[str, tuple[str, str | None]]


def _outline(text: str, label: str) -> _Outline:
    parser, children = expat.ParserCreate("utf-8", namespace_separator=" "), [0]
    outline, models = _Outline("", defaultdict(int), defaultdict(list), {}), [""]
    packages: set[str] = set()

    def refuse(reason: str) -> None:
        raise SBMLError(f"{label}, line {parser.CurrentLineNumber}: {reason}.")

    def start(tag: str, given: dict[str, str]) -> None:
        nonlocal outline
        (space, _, name), attributes = tag.rpartition(" "), {key.rpartition(" ")[2]: x for key, x in given.items()}
        if len(children) == 1 and name != "sbml":
            refuse(f"this is not SBML: it begins with <{name}>, not <sbml>")
        children[-1] += "MathML" in space
        children.append(0)
        if len(children) > DEEPEST or children[-2] > MOST_CHILDREN:
            refuse(f"the limits are {DEEPEST} levels of nesting, and {MOST_CHILDREN:,} operands of one operator")
        if name == "model" and len(children) == 3 or name == "modelDefinition":
            models.append(attributes.get("id", ""))
            outline = outline._replace(main=models[-1]) if name == "model" else outline
        outline.sizes[models[-1]] += 1
        if name == "submodel":
            outline.submodels[models[-1]].append(attributes.get("modelRef", ""))
        if name == "externalModelDefinition":
            outline.external[attributes.get("id", "")] = attributes.get("source", ""), attributes.get("modelRef")
        required = [key for key, value in given.items() if key.endswith(" required") and value in ("true", "1")]
        used = [*required, *([space] if name in ("objective", "fluxBound") else [])]
        packages.update(match[1] for item in used if (match := _PACKAGE.match(item)))

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: children.pop()
    parser.StartDoctypeDeclHandler = lambda name, *_: refuse(
        "SBML has no DOCTYPE, and entities are not read" if name == "sbml" else f"this is not SBML, but {name}"
    )
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = "it is cut short, or its XML is damaged" if len(children) > 1 else "this is not SBML, nor sound XML"
        raise SBMLError(f"{label}, line {error.lineno}: {cause} ({expat.ErrorString(error.code)}).") from None
    for package in sorted(packages - {"comp"}):
        raise NotSupported("flux balance (the fbc package)" if package == "fbc" else f"the {package} package")
    return outline


def _checked_text(given: Path | str) -> tuple[str, _Outline]:
    """Return a file or a text as XML that declares UTF-8, with its lines where they were."""
    label, data = (str(given), _bytes_of(given)) if isinstance(given, Path) else ("The text", given)
    if len(data) > MOST_BYTES:
        raise SBMLError(f"{label} is too large: the limit is {MOST_BYTES // 2**20} MiB.")
    text = (data if isinstance(data, str) else decoded(data)).lstrip("\ufeff").rstrip("\0\x1a \t\r\n")
    text = _DECLARATION.sub(lambda match: "\n" * match[0].count("\n"), text)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    return text, _outline(text, label)


def _local_path(source: str, folder: Path) -> Path:
    parts = urlsplit(source)
    if parts.scheme not in ("", "file") or parts.netloc not in ("", "localhost"):
        raise SBMLError(f"A submodel is to come from {source!r}, but only local files are read.")
    path = folder / unquote(parts.path)
    if not path.is_file():
        raise SBMLError(f"A submodel is to come from {path}, which is not a file.")
    return path.resolve()


def _check_submodels(outline: _Outline, folder: Path) -> None:
    """Check the other files that a model uses, and that flattening it will end."""
    outlines, sizes = {None: outline}, {}  # type: tuple[dict[Path | None, _Outline], dict[tuple[Path | None, str], int]]

    def size(file: Path | None, name: str | None, within: tuple[tuple[Path | None, str], ...]) -> int:
        if file not in outlines and file is not None:
            outlines[file] = _checked_text(file)[1]
        own = outlines[file]
        key = file, name or own.main
        if key in within or len(within) > DEEPEST:
            raise SBMLError(f"The submodel {key[1]!r} holds itself, or lies over {DEEPEST} deep.")
        if key not in sizes and key[1] in own.external:
            source, there = own.external[key[1]]
            sizes[key] = size(_local_path(source, folder if file is None else file.parent), there, (*within, key))
        elif key not in sizes:
            sizes[key] = own.sizes[key[1]] + sum(size(file, part, (*within, key)) for part in own.submodels[key[1]])
        return sizes[key]

    if max(size(None, name, ()) for name in [outline.main, *outline.external, *outline.submodels]) > MOST_ELEMENTS:
        raise SBMLError(f"The model is too large: the limit is {MOST_ELEMENTS:,} XML elements, with its submodels.")


def _raise_errors(document: "libsbml.SBMLDocument", label: str) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not _is_harmless(error):
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())
            raise SBMLError(f"{label}, line {error.getLine()}: {error.getShortMessage()}. {detail}")


def _is_harmless(error: "libsbml.SBMLError") -> bool:
    return error.getPackage() in ("layout", "render") or bool(_HARMLESS.search(error.getShortMessage()))


def read(source: str | os.PathLike[str]) -> "libsbml.SBMLDocument":
    """Read a path, or the text itself, and flatten any submodels."""
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"load takes a path, or the text of an SBML file; got {type(source).__name__}.")
    is_text = isinstance(source, str) and ("<" in source[:4096] or "\n" in source or not source)
    path = Path.cwd() / "text" if is_text else Path(source).expanduser()
    text, outline = _checked_text(str(source) if is_text else path)
    _check_submodels(outline, path.parent)
    document, label = libsbml.readSBMLFromString(text), "The text" if is_text else str(path)
    _raise_errors(document, label)
    if document.getModel() is None:
        raise SBMLError(f"{label} holds no <model>.")
    if outline.submodels[outline.main]:
        document.setLocationURI(f"file:{path.resolve()}")
        options = libsbml.ConversionProperties()
        for name, value in {"flatten comp": True, "performValidation": False, "leavePorts": False}.items():
            options.addOption(name, value)
        if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
            _raise_errors(document, label)
            raise SBMLError(f"{label}: its submodels could not be flattened.")
    return document
