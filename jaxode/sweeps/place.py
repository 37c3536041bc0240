"""Where a store is: a folder on a disk, or a URL that fsspec knows."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxode import host
from jaxode.labels import optional

SCRATCH = ".partial"  # The suffix of a file that is still being written, ours or Zarr's.
# What file managers, file servers and Jupyter put in a folder unasked, and what keeps an empty one in Git.
_LITTER = re.compile(
    r"\.DS_Store|\._.*|\.localized|Icon\r|\.AppleDouble|__MACOSX|(eh)?thumbs\.db|desktop\.ini|\.directory"
    r"|@eaDir|\.nfs[0-9a-f]+|lost\+found|\.ipynb_checkpoints|\.(git)?keep",
    re.IGNORECASE,
)


class Folder:
    """A store in a folder, which can be locked and flushed. Files are named by their paths within it.

    Attributes:
        name: The folder's absolute path.
    """

    def __init__(self, path: str) -> None:
        self.name = os.path.abspath(os.path.expanduser(path))
        self._root = Path(self.name)

    @property
    def for_zarr(self) -> object:
        """What Zarr takes as a store."""
        return self._root

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep a second run from writing meanwhile. The lock dies with the process."""
        if self._root.is_file():
            raise ValueError(f"store={self.name!r} is a file; give a path for a directory.")
        self._root.mkdir(parents=True, exist_ok=True)
        with host.lock_on(self._root) as is_ours:
            if not is_ours:
                raise ValueError(f"Another sweep is writing to the store {self.name!r}.")
            yield

    def entries(self) -> list[str]:
        """List the names at the top."""
        return os.listdir(self._root)

    def has(self, file: str) -> bool:
        """Tell whether a file exists."""
        return (self._root / file).is_file()

    def read(self, file: str) -> bytes:
        """Return a file's contents."""
        return (self._root / file).read_bytes()

    def remove(self, file: str) -> None:
        """Delete a file, if it exists."""
        (self._root / file).unlink(missing_ok=True)

    def replace(self, file: str, contents: bytes) -> None:
        """Write a file at the top so that, whenever the power fails, either the old one or the new one is whole."""
        scratch = self._root / (file + SCRATCH)
        scratch.write_bytes(contents)
        _flush(scratch)
        scratch.replace(self._root / file)
        _flush(self._root)

    def flush(self, files: Iterable[str]) -> None:
        """Wait until some files are on the disk, and the folders that lead to them."""
        paths = [self._root / file for file in files]
        folders = {parent for path in paths for parent in path.parents if parent.is_relative_to(self._root)}
        for path in (*paths, *folders):
            _flush(path)


def _flush(path: Path) -> None:
    """Wait until a file's contents, or a folder's list of names, are on the disk."""
    if path.is_dir():
        with suppress(OSError):  # Windows and some network file systems cannot flush a folder.
            _sync_and_close(os.open(path, os.O_RDONLY))
    else:
        _sync_and_close(os.open(path, os.O_RDWR))


def _sync_and_close(handle: int) -> None:
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


class Remote:
    """A store at a URL. It has no lock, and a write is as durable as the service makes it.

    It calls only those of fsspec's methods that take a path letter for letter. `rm`, `cat`, `copy` and the like take
    brackets, `*` and `?` for a pattern.

    Attributes:
        name: The URL.
    """

    def __init__(self, url: str) -> None:
        self.name = url
        self._files, self._root = optional("fsspec", "store").url_to_fs(url)

    @property
    def for_zarr(self) -> object:
        """What Zarr takes as a store."""
        from jaxode.sweeps.remote import LiteralStore  # It needs Zarr, which is optional.

        return LiteralStore(self)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Only check the place: fsspec has no locks."""
        self._files.invalidate_cache()
        if self._files.isfile(self._root):
            raise ValueError(f"store={self.name!r} is a file; give a path for a directory.")
        yield

    def entries(self, folder: str = "") -> list[str]:
        """List the names in a folder, by default at the top."""
        self._files.invalidate_cache()
        own = self._path(folder).rstrip("/")
        try:
            paths = [path.rstrip("/") for path in self._files.ls(own, detail=False)]
        except FileNotFoundError:
            return []
        return [path.rpartition("/")[2] for path in paths if path != own]  # An object store may list the folder too.

    def files_below(self, folder: str) -> list[str]:
        """List the files in a folder and in all below it."""
        self._files.invalidate_cache()
        own = self._path(folder).rstrip("/")
        return [path.removeprefix(self._path("")) for path in self._files.find(own) if path.startswith(f"{own}/")]

    def has(self, file: str) -> bool:
        """Tell whether a file exists."""
        return self._files.isfile(self._path(file))

    def read(self, file: str) -> bytes:
        """Return a file's contents."""
        return self._files.cat_file(self._path(file))

    def remove(self, file: str) -> None:
        """Delete a file, if it exists."""
        if self.has(file):
            self._files.rm_file(self._path(file))

    def replace(self, file: str, contents: bytes) -> None:
        """Write a file, and make the folders that lead to it if the file system needs them."""
        path = self._path(file)
        try:
            self._files.pipe_file(path, contents)
        except Exception:  # Each kind of file system has its own error for a missing folder.
            bucket = path.partition("/")[0]
            if bucket and not self._files.exists(bucket):  # `makedirs` would create one that was only misspelled.
                raise
            self._files.makedirs(path.rpartition("/")[0], exist_ok=True)
            self._files.pipe_file(path, contents)

    def flush(self, files: Iterable[str]) -> None:
        """Drop fsspec's cached listings, which predate the files. There is nothing to wait for."""
        self._files.invalidate_cache()

    def _path(self, file: str) -> str:
        return f"{self._root.rstrip('/')}/{file}"


Place = Folder | Remote


def is_vacant(place: Place) -> bool:
    """Tell whether a place is empty, but for the likes of `.DS_Store` and files that were never finished."""
    return all(entry.endswith(SCRATCH) or _LITTER.fullmatch(entry) for entry in place.entries())


def place_of(store: str) -> Place:
    """Return the place that a path or a URL names. `file://` and `local://` name a folder like any other."""
    if store.startswith(("file://", "local://")):
        return Folder(optional("fsspec", "store").url_to_fs(store)[1])
    return Remote(store) if re.match(r"[A-Za-z][\w+.:-]+://", store) else Folder(store)
