"""From a file or a text to a flat libSBML document.

libSBML never opens a file. It is given text that has been screened, and the submodels from other files are put into
the main document before that is flattened. So each file gets the same checks, and what is checked is what is used.
"""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxode.labels import optional
from jaxode.sbml import flattening
from jaxode.sbml.errors import SBMLError
from jaxode.sbml.screening import DEEPEST, Outline, screen
from jaxode.sbml.sources import ModelFile, locate
from jaxode.sbml.text import MOST_BYTES

if TYPE_CHECKING:
    import libsbml
else:
    libsbml = optional("libsbml", "sbml")

MOST_ELEMENTS = 1_000_000  # With every submodel counted as often as it is used.

# Errors in what has no bearing on the mathematics. Notes, annotations and diagrams have been blanked by then.
_HARMLESS = re.compile(r"xhtml|sboterm|metaid|\bunit", re.IGNORECASE)
_STRICT = False  # Whether libSBML insists on a valid document when it converts a submodel to another version.
_HEAD = 4096  # A string with a "<" within so many characters is taken for the text itself, and not for a path.


class _File(NamedTuple):
    """A file that has passed its checks.

    Attributes:
        source: Where it is.
        label: What its errors begin with.
        outline: The models in it.
        document: What libSBML made of it.
    """

    source: ModelFile
    label: str
    outline: Outline
    document: "libsbml.SBMLDocument"

    @staticmethod
    def of(source: ModelFile, label: str, contents: bytes | str) -> "_File":
        """Screen a file's contents, and then have libSBML read them."""
        text, outline = screen(contents, label)
        if sum(outline.sizes.values()) > MOST_ELEMENTS:
            raise SBMLError(f"{label} is too large: the limit is {MOST_ELEMENTS:,} XML elements.")
        document = libsbml.readSBMLFromString(text)
        _raise_errors(document, label)
        return _File(source=source, label=label, outline=outline, document=document)


class _Part(NamedTuple):
    """A model or a model definition: its file, and its id there."""

    source: ModelFile
    id: str


class _Assembly:
    """Gathers the models that a main model is made of."""

    def __init__(self, main: _File) -> None:
        self.main = main
        self.files = {main.source.resolved(): main}
        self.bytes_left = MOST_BYTES  # For the other files together.
        self.sizes: dict[_Part, int] = {}  # The number of elements in each model that is used, once it is flat.

    def find(self, file: _File, name: str, depth: int = 0) -> _Part:
        """Follow an id, through any external definitions, to the model that it stands for."""
        if name not in file.outline.external:
            if name not in file.outline.sizes or (not name and file.document.getModel() is None):
                raise SBMLError(f"{file.label} holds no model {name!r}, which is to be a submodel.")
            return _Part(source=file.source.resolved(), id=name)
        if depth > DEEPEST:
            raise SBMLError(f"The submodel {name!r} holds itself, or lies over {DEEPEST} deep.")
        reference, id_there = file.outline.external[name]
        other = self._open(file.source.beside(reference))
        return self.find(other, id_there or other.outline.main, depth + 1)

    def _open(self, source: ModelFile) -> _File:
        """Return a submodel's file, which is read and checked only the first time."""
        if source.resolved() not in self.files:
            contents = source.read()
            self.bytes_left -= len(contents)
            if self.bytes_left < 0:
                raise SBMLError(f"{source} is too large: the limit is {MOST_BYTES // 2**20} MiB for all submodels.")
            self.files[source.resolved()] = _File.of(source, str(source), contents)
        return self.files[source.resolved()]

    def size(self, part: _Part, within: tuple[_Part, ...] = ()) -> int:
        """Count the elements of a model once it is flat, and so check that flattening it will end.

        `within` lists the models that contain it, from the main one inwards.
        """
        if part in within or len(within) > DEEPEST:
            raise SBMLError(f"The submodel {part.id!r} holds itself, or lies over {DEEPEST} deep.")
        if part not in self.sizes:
            file = self.files[part.source]
            inner = [self.find(file, name) for name in file.outline.submodels[part.id]]
            self.sizes[part] = file.outline.sizes[part.id] + sum(self.size(x, (*within, part)) for x in inner)
        return self.sizes[part]

    def flatten(self) -> "libsbml.SBMLDocument":
        """Return the main document, with its submodels merged into its model."""
        document = self.main.document
        whole = self.find(self.main, self.main.outline.main)
        if self.size(whole) > MOST_ELEMENTS:
            raise SBMLError(f"The model is too large: the limit is {MOST_ELEMENTS:,} XML elements, with its submodels.")
        plugin = document.getPlugin("comp")
        if plugin is None:
            raise SBMLError(f"{self.main.label} has submodels, but does not declare the comp package of Level 3.")
        taken = {*self.main.outline.sizes}
        ids = {part: _unused_id(part.id, taken) for part in self.sizes if part != whole}
        definitions = [self._definition(part, ids) for part in ids]
        self._point_submodels(document.getModel(), self.main, ids)
        plugin.getListOfModelDefinitions().clear()
        plugin.getListOfExternalModelDefinitions().clear()
        for part, definition in zip(ids, definitions, strict=True):
            if plugin.addModelDefinition(definition) != libsbml.LIBSBML_OPERATION_SUCCESS:
                raise SBMLError(f"{part.source}: its model cannot be made a part of {self.main.label}.")
        if flattening.would_crash(document):
            raise SBMLError(
                f"{self.main.label}: its submodels cannot be flattened. Check that each replacedElement, replacedBy, "
                "deletion and port refers to a part that exists, and is of the right kind."
            )
        if not flattening.flatten(document):
            _raise_errors(document, self.main.label)
            raise SBMLError(f"{self.main.label}: its submodels could not be flattened.")
        return document

    def _definition(self, part: _Part, ids: dict[_Part, str]) -> "libsbml.ModelDefinition":
        """Copy a model, as a definition that the main document can take."""
        file = self.files[part.source]
        if file is not self.main:
            _conform(file, self.main.document)
        is_own_model = part.id == file.outline.main and file.document.getModel() is not None
        if is_own_model:
            model = file.document.getModel()
        else:
            model = file.document.getPlugin("comp").getModelDefinition(part.id)
        if model is None:
            raise SBMLError(f"{file.label} holds no model {part.id!r}, which is to be a submodel.")
        definition = libsbml.ModelDefinition(model)
        definition.setId(ids[part])
        self._point_submodels(definition, file, ids)
        return definition

    def _point_submodels(self, model: "libsbml.Model", file: _File, ids: dict[_Part, str]) -> None:
        """Make each submodel of a model refer to the id that its definition has in the main document."""
        plugin = model.getPlugin("comp")
        for submodel in plugin.getListOfSubmodels() if plugin is not None else ():
            submodel.setModelRef(ids[self.find(file, submodel.getModelRef())])


def _unused_id(wanted: str, taken: set[str]) -> str:
    """Return `wanted` with enough underscores appended to make it new, and add that to `taken`."""
    name = f"{wanted}_"
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _conform(file: _File, main: "libsbml.SBMLDocument") -> None:
    """Give a submodel's document the version and the packages of the main one."""
    document = file.document
    if document.getLevel() != 3:
        raise SBMLError(f"{file.label} is of Level {document.getLevel()}, but a submodel must be of Level 3.")
    if document.getVersion() != main.getVersion() and not document.setLevelAndVersion(3, main.getVersion(), _STRICT):
        raise SBMLError(f"{file.label} is of another version of SBML than the main model, and cannot be converted.")
    wanted = _packages(main)
    own = _packages(document)
    for space, prefix in (wanted | own).items():
        if prefix and (space in wanted) != (space in own):
            document.enablePackage(space, prefix, space in wanted)


def _packages(document: "libsbml.SBMLDocument") -> dict[str, str]:
    """Return the prefix of each package that a document has enabled, by the package's namespace."""
    plugins = map(document.getPlugin, range(document.getNumPlugins()))
    return {plugin.getURI(): plugin.getPrefix() for plugin in plugins}


def _raise_errors(document: "libsbml.SBMLDocument", label: str) -> None:
    """Raise the first error in libSBML's log that bears on the mathematics, if there is one."""
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not _HARMLESS.search(error.getShortMessage()):
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())
            raise SBMLError(f"{label}, line {error.getLine()}: {error.getShortMessage()}. {detail}")


def read(source: str | os.PathLike[str]) -> "libsbml.SBMLDocument":
    """Read a path, or the text itself, and flatten any submodels."""
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"load takes a path, or the text of an SBML file; got {type(source).__name__}.")
    if isinstance(source, str) and ("<" in source[:_HEAD] or "\n" in source or not source):
        main = _File.of(ModelFile(Path.cwd() / "The text"), label="The text", contents=source)
    else:
        found = locate(os.fspath(source))
        main = _File.of(found, label=str(found), contents=found.read())
    if main.document.getModel() is None:
        raise SBMLError(f"{main.label} holds no <model>.")
    has_submodels = bool(main.outline.submodels[main.outline.main])
    return _Assembly(main).flatten() if has_submodels else main.document
