"""Where a model's XML comes from: a file, which may be gzipped; or a member of a zip or a COMBINE archive.

An archive is read in memory, one member at a time, and nothing is ever extracted.
"""

import gzip
import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from jaxode.sbml.errors import SBMLError
from jaxode.sbml.foreign import explain_missing_file, explain_other_format
from jaxode.sbml.text import MOST_BYTES, decoded

_ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
_GZIP_MARK = b"\x1f\x8b"
_HEAD_BYTES = 2**14  # Enough of a file to get past its comments to its first element.
_MOST_MEMBERS = 10_000
_FIRST_ELEMENT = re.compile(r"<(?:[\w.-]+:)?([A-Za-z][\w.-]*)")
_COMMENT = re.compile(r"<!--.*?-->", re.DOTALL)
_CONTENT = re.compile(r"<(?:\w+:)?content\s[^<>]*>")
_EXTERNAL = re.compile(r"<(?:\w+:)?externalModelDefinition\s[^<>]*>")


class ModelFile(NamedTuple):
    """A file; or, with a `member`, a file within an archive."""

    path: Path
    member: str | None = None

    def __str__(self) -> str:
        return str(self.path if self.member is None else self.path / self.member)

    def resolved(self) -> "ModelFile":
        """Return the same for every way of naming one file."""
        return ModelFile(self.path.resolve(), self.member)

    def read(self) -> bytes:
        """Return its contents, or one byte more than `MOST_BYTES` of them."""
        if self.member is not None:
            with _opened(self.path) as archive:
                return _unzipped(_read_member(archive, self.member, MOST_BYTES + 1), str(self))
        with self.path.open("rb") as file:
            return _unzipped(file.read(MOST_BYTES + 1), str(self))

    def beside(self, reference: str) -> "ModelFile":
        """Find the file that a submodel's `source` names: a local URI, or a path as it stands.

        A relative one is looked for beside the real file, and then beside the link to it, if it was named by a link.
        """
        names = _local_names(reference)
        if self.member is not None:
            with _opened(self.path) as archive:
                members = {posixpath.normpath(name): name for name in archive.namelist()}
            places = [posixpath.normpath(posixpath.join(posixpath.dirname(self.member), name)) for name in names]
            found = [ModelFile(self.path, members[place]) for place in places if place in members]
        else:
            paths = [folder / name for folder in (self.path.resolve().parent, self.path.parent) for name in names]
            found = [ModelFile(path) for path in paths if _is_file(path)]
        if found:
            return found[0]
        if len(names) == 1:
            raise SBMLError(f"{self}: a submodel is to come from {reference!r}, but only local files are read.")
        missing = "is not in the archive" if self.member else "is not a file"
        raise SBMLError(f"{self}: a submodel is to come from {Path(str(self)).parent / names[0]}, which {missing}.")


def locate(name: str) -> ModelFile:
    """Find the model that a path leads to. A path may go on within an archive, as in `study.omex/models/b.xml`."""
    path = Path(name).expanduser()
    if _is_file(path):
        return ModelFile(path, _only_model(path)) if _is_archive(path) else ModelFile(path)
    for parent in filter(_is_file, path.parents):
        if _is_archive(parent):
            return ModelFile(parent, _named_model(parent, path.relative_to(parent).as_posix()))
    explain_missing_file(name)
    if path.exists():
        raise SBMLError(f"{path} is not a file.")
    return ModelFile(path)


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):  # The name is too long, or holds a character that no file's can.
        return False


def _local_names(reference: str) -> list[str]:
    """List the paths that a reference may mean: as a URI, if it is a local one; and then as it stands."""
    try:
        parts = urlsplit(reference)
    except ValueError:
        return [reference]
    is_local = parts.scheme in ("", "file") and parts.netloc in ("", "localhost")
    return [unquote(parts.path), reference] if is_local else [reference]


def _unzipped(data: bytes, label: str) -> bytes:
    if data[:2] != _GZIP_MARK or len(data) > MOST_BYTES:
        return data
    try:
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise SBMLError(f"{label} is compressed, but is damaged or cut short: {error}.") from None


def _is_archive(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _ZIP_MARKS


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, EOFError, zlib.error, NotImplementedError, UnicodeDecodeError) as error:
        raise SBMLError(f"{path} is an archive, but is damaged or cut short: {error}.") from None


def _read_member(archive: zipfile.ZipFile, name: str, most: int) -> bytes:
    info = archive.getinfo(name)
    if info.flag_bits & 1:
        raise SBMLError(f"{archive.filename}: {name} is encrypted. Unpack the archive, and load the model in it.")
    # Python expands the other kinds of compression whole, however little is asked for.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise SBMLError(f"{archive.filename}: {name} is not compressed in zip's usual way. Unpack the archive first.")
    with archive.open(info) as file:
        return file.read(most)


def _heads(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the start of each member, but for folders and the hidden files that macOS adds."""
    names = [name for name in archive.namelist() if posixpath.basename(name)[:1] not in ("", ".")]
    if len(names) > _MOST_MEMBERS:
        raise SBMLError(f"{archive.filename} is too large: the limit is {_MOST_MEMBERS:,} files in an archive.")
    return {name: decoded(_read_member(archive, name, _HEAD_BYTES)) for name in names}


def _is_sbml(head: str) -> bool:
    first = _FIRST_ELEMENT.search(_COMMENT.sub("", head))
    return first is not None and first[1] == "sbml" and head.lstrip("\ufeff \t\r\n").startswith("<")


def _attribute(tag: str, name: str) -> str:
    found = re.search(rf"""[\s:]{name}\s*=\s*(["'])(.*?)\1""", tag)
    return "" if found is None else unquote(found[2])


def _only_model(path: Path) -> str:
    """Choose an archive's model: its only one, the one that its manifest calls the master, or one made of the rest."""
    with _opened(path) as archive:
        heads = _heads(archive)
        models = [name for name, head in heads.items() if _is_sbml(head)]
        if len(models) > 1:
            models = _masters(archive, models) or _not_submodels(archive, models)
    if len(models) == 1:
        return models[0]
    if models:
        listed = ", ".join(models[:10]) + ", ..." * (len(models) > 10)
        raise SBMLError(f"{path} holds {len(models)} models: {listed}. Name one, as in {str(path / models[0])!r}.")
    for name, head in sorted(heads.items(), key=lambda item: item[0].lower().endswith(("sedml", "html", "json"))):
        if (advice := explain_other_format(head)) is not None:
            raise SBMLError(f"{path} holds no model in SBML. As for {name}, {advice}.")
    raise SBMLError(f"{path} holds no model in SBML, but only: {', '.join(list(heads)[:10]) or 'nothing'}.")


def _masters(archive: zipfile.ZipFile, models: list[str]) -> list[str]:
    if "manifest.xml" not in archive.namelist():
        return []
    tags = _CONTENT.findall(decoded(_read_member(archive, "manifest.xml", MOST_BYTES)))
    masters = {posixpath.normpath(_attribute(x, "location")) for x in tags if _attribute(x, "master") in ("true", "1")}
    return [name for name in models if posixpath.normpath(name) in masters]


def _not_submodels(archive: zipfile.ZipFile, models: list[str]) -> list[str]:
    parts = set()
    room = MOST_BYTES
    for name in models:
        data = _read_member(archive, name, room)
        room -= len(data)
        for tag in _EXTERNAL.findall(decoded(data)):
            reference = _attribute(tag, "source").removeprefix("file:")
            parts.add(posixpath.normpath(posixpath.join(posixpath.dirname(name), reference)))
    return [name for name in models if posixpath.normpath(name) not in parts] or models


def _named_model(path: Path, member: str) -> str:
    with _opened(path) as archive:
        members = {posixpath.normpath(name): name for name in archive.namelist()}
        if member not in members:
            models = ", ".join(name for name, head in _heads(archive).items() if _is_sbml(head))
            raise SBMLError(f"{path} holds no file {member!r}. Its models are: {models or 'none'}.")
    return members[member]
