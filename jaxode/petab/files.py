"""Read the YAML file that lists a problem's other files."""

from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit
from urllib.request import url2pathname

from jaxode.labels import optional
from jaxode.petab.tables import IDENTIFIER, PEtabError, read_text, shown

# A YAML file only lists other files, so one beyond these limits is refused before it can cost much.
_MOST_BYTES = 2**20
_MOST_FILES = 1000  # Of one kind.
TABLES = ("parameter", "condition", "experiment", "observable", "measurement", "mapping")


class Files(NamedTuple):
    """The files of a problem.

    Attributes:
        version: PEtab's: 1 or 2.
        models: The SBML files, by the ids of the models.
        tables: The files of each kind in `TABLES`.
    """

    version: int
    models: dict[str, Path]
    tables: dict[str, list[Path]]


def read_files(path: Path) -> Files:
    """Return the files that a YAML file names."""
    document = _document(path)
    version = document.get("format_version")
    major = version.partition(".")[0] if isinstance(version, str) else None
    if major not in ("1", "2"):
        raise PEtabError(f"{path}: format_version must be 1 or 2.0.0; got {shown(version)}.")
    _check_extensions(path, document.get("extensions"))
    parts = document.get("problems") or [{}]
    if not isinstance(parts, list) or len(parts) != 1 or not isinstance(parts[0], dict):
        raise PEtabError(f"{path}: problems must list one problem. For several models, use version 2 of PEtab.")
    entries = document | parts[0]  # Version 1 lists most files under its one problem, and version 2 at the top.
    entries.setdefault("parameter_files", entries.get("parameter_file"))
    tables = {kind: _paths(path, f"{kind}_files", entries.get(f"{kind}_files")) for kind in TABLES}
    for kind in ("parameter", "observable", "measurement"):
        if not tables[kind]:
            raise PEtabError(f"{path} names no {kind} table.")
    return Files(version=int(major), models=_models(path, entries), tables=tables)


def _document(path: Path) -> dict:
    """Read YAML with every value as text, and so with no tag that could build an object."""
    yaml = optional("yaml", "petab")
    try:
        document = yaml.load(read_text(path, _MOST_BYTES), yaml.BaseLoader)
    except yaml.YAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if getattr(error, "problem_mark", None) else ""
        raise PEtabError(f"{path}{line}: this is not sound YAML ({shown(getattr(error, 'problem', None))}).") from None
    except RecursionError:
        raise PEtabError(f"{path}: its YAML is nested too deeply.") from None
    if not isinstance(document, dict):
        raise PEtabError(f"{path} is not the YAML file of a PEtab problem.")
    return document


def _check_extensions(path: Path, extensions: object) -> None:
    """Refuse every extension of PEtab that the YAML file does not mark as optional."""
    for name, entry in extensions.items() if isinstance(extensions, dict) else ():
        if not isinstance(entry, dict) or entry.get("required") not in ("false", "False", "FALSE"):
            raise PEtabError(f"{path}: jaxode does not support the extension {shown(name)}, which is required.")


def _models(path: Path, entries: dict) -> dict[str, Path]:
    """Return the file of each model by its id: from `model_files`, or else the one in `sbml_files`."""
    if not (listed := entries.get("model_files")):
        files = _paths(path, "sbml_files", entries.get("sbml_files"))
        if len(files) != 1:
            raise PEtabError(f"{path} must name one SBML file in sbml_files, or its models in model_files.")
        return {"model": files[0]}
    if not isinstance(listed, dict) or not all(isinstance(entry, dict) for entry in listed.values()):
        raise PEtabError(f"{path}: model_files must give a language and a location for the id of each model.")
    for name, entry in listed.items():
        if not IDENTIFIER.fullmatch(name):
            raise PEtabError(f"{path}: {shown(name)} is not an id.")
        if entry.get("language") not in ("sbml", "SBML"):
            raise PEtabError(f"{path}: only SBML is read; the language of {name} is {shown(entry.get('language'))}.")
    return {name: _local(path, "location", entry.get("location")) for name, entry in listed.items()}


def _paths(path: Path, key: str, given: object) -> list[Path]:
    """Return the files that were `given` for a `key` of the YAML file at `path`: none, one, or a list."""
    if given in (None, "", "null", "~"):  # Every value was read as text, even YAML's null.
        return []
    locations = given if isinstance(given, list) else [given]
    if len(locations) > _MOST_FILES:
        raise PEtabError(f"{path}: {key} is too long: the limit is {_MOST_FILES:,} files.")
    return [_local(path, key, location) for location in locations]


def _local(path: Path, key: str, location: object) -> Path:
    """Return the file at a `location`, which is relative to the YAML file at `path`. It must be local, and exist."""
    if not isinstance(location, str) or not location.isprintable():
        raise PEtabError(f"{path}: {key} must name files; got {shown(location)}.")
    if location.startswith("file:") and (parts := urlsplit(location)).netloc in ("", "localhost"):
        location = url2pathname(parts.path)
    if "://" in location or location.replace("\\", "/").startswith("//"):
        raise PEtabError(f"{path}: {key} names {shown(location)}, but only local files are read. Download it first.")
    for candidate in (path.parent / location, path.parent / location.replace("\\", "/")):
        if candidate.is_file():
            return candidate
    raise PEtabError(f"{path}: {key} names {shown(location)}, but there is no such file in {str(path.parent)!r}.")
