"""A first pass over a file's XML. It refuses what could crash libSBML, and blanks what has no bearing on the model."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from jaxode.sbml.errors import NotSupported, SBMLError, flux_balance
from jaxode.sbml.foreign import explain_other_format
from jaxode.sbml.text import MOST_BYTES, decoded

DEEPEST = 200  # Of elements within elements, and of submodels within submodels.
MOST_CHILDREN = 5_000  # Of one MathML operator. libSBML nests them in pairs, and walks that by recursion.

_NAMESPACES = {
    **{("1", version): "http://www.sbml.org/sbml/level1" for version in "12"},
    ("2", "1"): "http://www.sbml.org/sbml/level2",
    **{("2", version): f"http://www.sbml.org/sbml/level2/version{version}" for version in "2345"},
    **{("3", version): f"http://www.sbml.org/sbml/level3/version{version}/core" for version in "12"},
}
_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_DIAGRAMS = re.compile(
    r"http://(www\.sbml\.org/sbml/level3/version\d+/(layout|render)/|projects\.eml\.org/bcb/sbml/(render/)?level2)"
)
_START_TAG = re.compile(rb"""<[^\s/>]+(?:\s+[^\s=]+\s*=\s*(?:"[^"]*"|'[^']*'))*\s*(/?)>""")
_ATTRIBUTE = re.compile(rb"""([^\s=<]+)\s*=\s*(?:"[^"]*"|'[^']*')""")
_KEEP_LINES = bytes(byte if byte in b"\r\n" else ord(" ") for byte in range(256))
# Before Level 3 Version 2 these must have a formula. One that has lost it would be dropped without a word.
_NEED_MATH = {"assignmentRule", "rateRule", "algebraicRule", "initialAssignment", "eventAssignment"}
_NEED_MATH |= {"trigger", "delay", "priority", "stoichiometryMath"}


@dataclass
class Outline:
    """The models in one file.

    Attributes:
        main: The id of its own model.
        sizes: The number of elements in each model or model definition.
        submodels: The ids of those that each uses.
        external: For each that is in another file, that file and its id there.
    """

    main: str = ""
    sizes: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    submodels: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    external: dict[str, tuple[str, str | None]] = field(default_factory=dict)


class Screened(NamedTuple):
    """A file's XML, which now declares UTF-8 and has its lines where they were; and its outline."""

    text: str
    outline: Outline


@dataclass
class _Element:
    """An element that is open: where it begins, in lines and in bytes, and how many children in MathML it has."""

    name: str
    line: int
    offset: int
    formulas: int = 0


class _Screen:
    def __init__(self, data: bytes, label: str) -> None:
        self.data = data
        self.label = label
        self.kept = bytearray(data)
        self.outline = Outline()
        self.packages = set[str]()
        self.open: list[_Element] = []
        self.skipped: _Element | None = None  # The notes, annotation or diagram that is being passed over.
        self.model = ""
        self.requires_math = False
        self.diagram_prefixes: set[str] = set()
        self.parser = expat.ParserCreate("utf-8", namespace_separator=" ")
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.StartNamespaceDeclHandler, self.parser.StartDoctypeDeclHandler = self._namespace, self._doctype

    def run(self) -> None:
        try:
            self.parser.Parse(self.data, True)
        except expat.ExpatError as error:
            cause = "it is cut short, or its XML is damaged" if self.open else "this is not SBML, nor sound XML"
            raise SBMLError(f"{self.label}, line {error.lineno}: {cause} ({expat.ErrorString(error.code)}).") from None
        for package in sorted(self.packages - {"comp"}):
            raise flux_balance("the fbc package") if package == "fbc" else NotSupported(f"the {package} package")

    def _refuse(self, reason: str, line: int | None = None) -> NoReturn:
        raise SBMLError(f"{self.label}, line {line or self.parser.CurrentLineNumber}: {reason}.")

    def _doctype(self, name: str, *_: object) -> None:
        self._refuse(
            "SBML has no DOCTYPE, and entities are not read" if name == "sbml" else f"this is not SBML, but {name}"
        )

    def _namespace(self, prefix: str | None, space: str | None) -> None:
        if prefix and _DIAGRAMS.match(space or ""):
            self.diagram_prefixes.add(prefix)

    def _start(self, tag: str, given: dict[str, str]) -> None:
        space, _, name = tag.rpartition(" ")
        if not self.open and name != "sbml":
            self._refuse(f"this is not SBML: it begins with <{name}>, not <sbml>")
        if self.open and self.skipped is None:
            self.open[-1].formulas += "MathML" in space
        element = _Element(name=name, line=self.parser.CurrentLineNumber, offset=self.parser.CurrentByteIndex)
        self.open.append(element)
        if len(self.open) >= DEEPEST or len(self.open) > 1 and self.open[-2].formulas > MOST_CHILDREN:
            self._refuse(f"the limits are {DEEPEST} levels of nesting, and {MOST_CHILDREN:,} operands of one operator")
        if self.skipped is not None:
            return
        if name in ("notes", "annotation") and "MathML" not in space or _DIAGRAMS.match(space):
            self.skipped = element
            return
        if self.diagram_prefixes:
            self._blank_attributes_of_diagrams(element)
        self._note(space, name, given)

    def _note(self, space: str, name: str, given: dict[str, str]) -> None:
        outline = self.outline
        attributes = {key.rpartition(" ")[2]: value for key, value in given.items()}
        if len(self.open) == 1:
            level, version = (attributes.get(key, "").strip() for key in ("level", "version"))
            if _NAMESPACES.get((level, version)) != space:
                self._refuse(
                    f"level={level!r}, version={version!r} and xmlns={space!r} are not those of a version of SBML"
                )
            self.requires_math = level == "2" or (level, version) == ("3", "1")
        if name == "model" and len(self.open) == 2:
            self.model = outline.main = attributes.get("id", "")
        elif name == "modelDefinition":
            self.model = attributes.get("id", "")
        elif name == "submodel":
            outline.submodels[self.model].append(attributes.get("modelRef", ""))
        elif name == "externalModelDefinition":
            outline.external[attributes.get("id", "")] = attributes.get("source", ""), attributes.get("modelRef")
        outline.sizes[self.model] += 1
        used = [key for key, value in given.items() if key.endswith(" required") and value in ("true", "1")]
        used += [space] if name in ("objective", "fluxBound") else []
        self.packages.update(match[1] for x in used if (match := _PACKAGE.match(x)) and not _DIAGRAMS.match(x))

    def _end(self, tag: str) -> None:
        element = self.open.pop()
        if element is self.skipped:
            start = self._start_tag(element)
            is_empty = bool(start[1])
            self._blank(
                element.offset, start.end() if is_empty else self.data.index(b">", self.parser.CurrentByteIndex) + 1
            )
            self.skipped = None
        elif self.skipped is None and self.requires_math and element.name in _NEED_MATH and not element.formulas:
            self._refuse(f"the <{element.name}> has no <math>. Give it its formula, or remove it", element.line)

    def _start_tag(self, element: _Element) -> re.Match[bytes]:
        start = _START_TAG.match(self.data, element.offset)
        assert start is not None  # Expat has just parsed it.
        return start

    def _blank_attributes_of_diagrams(self, element: _Element) -> None:
        """Blank those that declare a diagram's namespace, and those that are in it."""
        for attribute in _ATTRIBUTE.finditer(self.data, *self._start_tag(element).span()):
            prefix, colon, name = attribute[1].decode().partition(":")
            if colon and (name if prefix == "xmlns" else prefix) in self.diagram_prefixes:
                self._blank(*attribute.span())

    def _blank(self, start: int, end: int) -> None:
        self.kept[start:end] = self.data[start:end].translate(_KEEP_LINES)


def screen(contents: bytes | str, label: str) -> Screened:
    """Check a file's XML, and blank its notes, annotations and diagrams. Errors begin with the `label`."""
    if len(contents) > MOST_BYTES:
        raise SBMLError(f"{label} is too large: the limit is {MOST_BYTES // 2**20} MiB.")
    text = (contents if isinstance(contents, str) else decoded(contents)).lstrip("\ufeff").rstrip("\0\x1a \t\r\n")
    if (advice := explain_other_format(text)) is not None:
        raise SBMLError(f"{label}, line 1: {advice}.")
    text = _DECLARATION.sub(lambda match: "\n" * match[0].count("\n"), text)
    first_pass = _Screen(f'<?xml version="1.0" encoding="UTF-8"?>{text}'.encode(errors="replace"), label)
    first_pass.run()
    return Screened(first_pass.kept.decode(), first_pass.outline)
