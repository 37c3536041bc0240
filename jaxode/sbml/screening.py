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

# The namespace of each level and version of SBML.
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
# Its group is the slash of an empty element, as in <notes/>.
_START_TAG = re.compile(rb"""<[^\s/>]+(?:\s+[^\s=]+\s*=\s*(?:"[^"]*"|'[^']*'))*\s*(/?)>""")
_ATTRIBUTE = re.compile(rb"""([^\s=<]+)\s*=\s*(?:"[^"]*"|'[^']*')""")
# For `bytes.translate`: all but line ends become spaces, so that errors still give the right line.
_KEEP_LINES = bytes(byte if byte in b"\r\n" else ord(" ") for byte in range(256))
# Before Level 3 Version 2 these must have a formula. One that has lost it would be dropped without a word.
_NEED_MATH = {"assignmentRule", "rateRule", "algebraicRule", "initialAssignment", "eventAssignment"}
_NEED_MATH |= {"trigger", "delay", "priority", "stoichiometryMath"}


@dataclass
class Outline:
    """The models in one file.

    Attributes:
        main: The id of its own model.
        sizes: The number of elements in each model or model definition, by its id.
        submodels: For each model, the ids of the models that it uses.
        external: For each model that is in another file, that file and the model's id there, if one is given.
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
    """One pass of Expat over a file.

    Attributes:
        data: The file, in UTF-8.
        label: What errors begin with.
        kept: A copy of `data`, in which what has no bearing on the model is blanked.
        outline: The models found so far.
        packages: The packages of Level 3 that the file needs.
        open: The elements that have begun and not ended, from the outermost.
        skipped: The notes, annotation or diagram that is being passed over, if any.
        model: The id of the model or model definition that began last.
        requires_math: Whether the file's version of SBML requires a formula in each of `_NEED_MATH`.
        diagram_prefixes: The prefixes that the file has declared for the namespaces of diagrams.
    """

    def __init__(self, data: bytes, label: str) -> None:
        self.data = data
        self.label = label
        self.kept = bytearray(data)
        self.outline = Outline()
        self.packages = set[str]()
        self.open: list[_Element] = []
        self.skipped: _Element | None = None
        self.model = ""
        self.requires_math = False
        self.diagram_prefixes: set[str] = set()
        self.parser = expat.ParserCreate("utf-8", namespace_separator=" ")
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.StartNamespaceDeclHandler = self._namespace
        self.parser.StartDoctypeDeclHandler = self._doctype

    def run(self) -> None:
        """Parse the whole file. Refuse it if it is damaged, or needs any package but comp."""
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
        """Check an element that begins, and note it unless it is passed over. Expat's `tag` is `namespace name`."""
        space, _, name = tag.rpartition(" ")
        if not self.open and name != "sbml":
            self._refuse(f"this is not SBML: it begins with <{name}>, not <sbml>")
        if self.open and self.skipped is None:
            self.open[-1].formulas += "MathML" in space
        element = _Element(name=name, line=self.parser.CurrentLineNumber, offset=self.parser.CurrentByteIndex)
        self.open.append(element)
        has_too_many_siblings = len(self.open) > 1 and self.open[-2].formulas > MOST_CHILDREN
        if len(self.open) >= DEEPEST or has_too_many_siblings:
            self._refuse(f"the limits are {DEEPEST} levels of nesting, and {MOST_CHILDREN:,} operands of one operator")
        if self.skipped is not None:
            return
        if (name in ("notes", "annotation") and "MathML" not in space) or _DIAGRAMS.match(space):
            self.skipped = element
            return
        if self.diagram_prefixes:
            self._blank_attributes_of_diagrams(element)
        self._note(space, name, given)

    def _note(self, space: str, name: str, given: dict[str, str]) -> None:
        """Add an element to the outline, and note any package that it needs. `given` holds its attributes."""
        outline = self.outline
        attributes = {key.rpartition(" ")[2]: value for key, value in given.items()}
        if len(self.open) == 1:
            self._note_version(space, attributes)
        if name == "model" and len(self.open) == 2:
            self.model = outline.main = attributes.get("id", "")
        elif name == "modelDefinition":
            self.model = attributes.get("id", "")
        elif name == "submodel":
            outline.submodels[self.model].append(attributes.get("modelRef", ""))
        elif name == "externalModelDefinition":
            outline.external[attributes.get("id", "")] = attributes.get("source", ""), attributes.get("modelRef")
        outline.sizes[self.model] += 1
        # A package is needed if the file calls it required, or if it has one of the elements of flux balance.
        used = [key for key, value in given.items() if key.endswith(" required") and value in ("true", "1")]
        used += [space] if name in ("objective", "fluxBound") else []
        self.packages.update(match[1] for x in used if (match := _PACKAGE.match(x)) and not _DIAGRAMS.match(x))

    def _note_version(self, space: str, attributes: dict[str, str]) -> None:
        """Check that the <sbml> element's level, version and namespace agree, and note what that version requires."""
        level = attributes.get("level", "").strip()
        version = attributes.get("version", "").strip()
        if _NAMESPACES.get((level, version)) != space:
            self._refuse(f"level={level!r}, version={version!r} and xmlns={space!r} are not those of a version of SBML")
        self.requires_math = level == "2" or (level, version) == ("3", "1")

    def _end(self, tag: str) -> None:
        """Blank an element that was passed over, now that it ends; or refuse one that lacks its formula."""
        element = self.open.pop()
        if element is self.skipped:
            start = self._start_tag(element)
            is_empty = bool(start[1])
            end = start.end() if is_empty else self.data.index(b">", self.parser.CurrentByteIndex) + 1
            self._blank(element.offset, end)
            self.skipped = None
        elif self.skipped is None and self.requires_math and element.name in _NEED_MATH and not element.formulas:
            self._refuse(f"the <{element.name}> has no <math>. Give it its formula, or remove it", element.line)

    def _start_tag(self, element: _Element) -> re.Match[bytes]:
        start = _START_TAG.match(self.data, element.offset)
        assert start is not None  # Expat has just parsed it.
        return start

    def _blank_attributes_of_diagrams(self, element: _Element) -> None:
        """Blank an element's attributes that declare a diagram's namespace, or that are in one."""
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
    text = contents if isinstance(contents, str) else decoded(contents)
    text = text.lstrip("\ufeff").rstrip("\0\x1a \t\r\n")
    if (advice := explain_other_format(text)) is not None:
        raise SBMLError(f"{label}, line 1: {advice}.")
    text = _DECLARATION.sub(lambda match: "\n" * match[0].count("\n"), text)
    first_pass = _Screen(f'<?xml version="1.0" encoding="UTF-8"?>{text}'.encode(errors="replace"), label)
    first_pass.run()
    return Screened(text=first_pass.kept.decode(), outline=first_pass.outline)
