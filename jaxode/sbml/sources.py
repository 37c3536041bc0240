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
_MOST_MEMBERS = 10_000  # Files in an archive. The head of each is read, to find the models.
_MOST_LISTED = 10  # Files that an error names.
_ENCRYPTED = 1  # The bit that says so, in the flags of a zip's member.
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
        """Return this file with its real, absolute path, which is the same for every way of naming it."""
        return ModelFile(self.path.resolve(), self.member)

    def read(self) -> bytes:
        """Return the file's unpacked contents. Of one that is too large, only `MOST_BYTES` + 1 are read."""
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
        is_remote = len(names) == 1  # It has no meaning as a local URI.
        if is_remote:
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
    """Tell whether a path is a file, even if it is a text that the system cannot take for a path."""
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
    """Return data as it is; or if it is gzipped, its first `MOST_BYTES` + 1 unpacked bytes."""
    if not data.startswith(_GZIP_MARK) or len(data) > MOST_BYTES:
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
    """Open an archive, and turn any damage that is found while it is open into an `SBMLError`."""
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, EOFError, zlib.error, NotImplementedError, UnicodeDecodeError) as error:
        raise SBMLError(f"{path} is an archive, but is damaged or cut short: {error}.") from None


def _read_member(archive: zipfile.ZipFile, name: str, most: int) -> bytes:
    """Return up to `most` bytes of a file in an archive."""
    info = archive.getinfo(name)
    if info.flag_bits & _ENCRYPTED:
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
    """Tell whether the start of a file is XML whose first element is <sbml>."""
    first = _FIRST_ELEMENT.search(_COMMENT.sub("", head))
    return first is not None and first[1] == "sbml" and head.lstrip("\ufeff \t\r\n").startswith("<")


def _attribute(tag: str, name: str) -> str:
    """Return the value of an attribute in the text of a start tag, with any %-escapes decoded; "" if it is absent."""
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
        listed = ", ".join(models[:_MOST_LISTED]) + (", ..." if len(models) > _MOST_LISTED else "")
        raise SBMLError(f"{path} holds {len(models)} models: {listed}. Name one, as in {str(path / models[0])!r}.")
    # These formats often only accompany a model, so they are the last to be explained.
    for name, head in sorted(heads.items(), key=lambda item: item[0].lower().endswith(("sedml", "html", "json"))):
        if (advice := explain_other_format(head)) is not None:
            raise SBMLError(f"{path} holds no model in SBML. As for {name}, {advice}.")
    raise SBMLError(f"{path} holds no model in SBML, but only: {', '.join(list(heads)[:_MOST_LISTED]) or 'nothing'}.")


def _masters(archive: zipfile.ZipFile, models: list[str]) -> list[str]:
    """List the `models` that a COMBINE archive's manifest marks as its master."""
    if "manifest.xml" not in archive.namelist():
        return []
    tags = _CONTENT.findall(decoded(_read_member(archive, "manifest.xml", MOST_BYTES)))
    masters = {posixpath.normpath(_attribute(x, "location")) for x in tags if _attribute(x, "master") in ("true", "1")}
    return [name for name in models if posixpath.normpath(name) in masters]


def _not_submodels(archive: zipfile.ZipFile, models: list[str]) -> list[str]:
    """List the `models` that none of the others takes a submodel from; or all, if that would leave none."""
    parts = set()
    bytes_left = MOST_BYTES
    for name in models:
        data = _read_member(archive, name, bytes_left)
        bytes_left -= len(data)
        for tag in _EXTERNAL.findall(decoded(data)):
            reference = _attribute(tag, "source").removeprefix("file:")
            parts.add(posixpath.normpath(posixpath.join(posixpath.dirname(name), reference)))
    return [name for name in models if posixpath.normpath(name) not in parts] or models


def _named_model(path: Path, member: str) -> str:
    """Return the archive's own spelling of a member's name. If there is no such member, raise an error."""
    with _opened(path) as archive:
        members = {posixpath.normpath(name): name for name in archive.namelist()}
        if member not in members:
            models = ", ".join(name for name, head in _heads(archive).items() if _is_sbml(head))
            raise SBMLError(f"{path} holds no file {member!r}. Its models are: {models or 'none'}.")
    return members[member]
