"""Let Zarr reach a store at a URL through `Remote` alone. This module needs Zarr, so it is imported on demand.

Zarr's own store for URLs deletes with fsspec's `rm`, which takes brackets, `*` and `?` in a path for a pattern, and so
deletes other stores and arrays. Nor does it make the folders that some file systems need.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Protocol

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype


class FileAccess(Protocol):
    """What a `LiteralStore` needs of a place. `place.Remote` provides these, and describes each."""

    name: str

    def entries(self, folder: str) -> list[str]: ...
    def files_below(self, folder: str) -> list[str]: ...
    def has(self, file: str) -> bool: ...
    def read(self, file: str) -> bytes: ...
    def remove(self, file: str) -> None: ...
    def replace(self, file: str, contents: bytes) -> None: ...


class LiteralStore(Store):
    """A Zarr store whose keys are the paths of files, letter for letter. Each request waits in a thread of its own."""

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, place: FileAccess, read_only: bool = False) -> None:
        super().__init__(read_only=read_only)
        self._place = place

    def with_read_only(self, read_only: bool = False) -> "LiteralStore":
        """Return the same store, for reading only or not."""
        return LiteralStore(self._place, read_only)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LiteralStore) and (self._place, self.read_only) == (other._place, other.read_only)

    def __repr__(self) -> str:
        return self._place.name

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        """Return a file's contents or a part of them, or None if there is no such file."""
        try:
            contents = await asyncio.to_thread(self._place.read, key)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return None
        return prototype.buffer.from_bytes(contents[_as_slice(byte_range, len(contents))])

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        """Do several `get`s at once."""
        return await asyncio.gather(*(self.get(key, prototype, byte_range) for key, byte_range in key_ranges))

    async def exists(self, key: str) -> bool:
        """Tell whether a file exists."""
        return await asyncio.to_thread(self._place.has, key)

    async def set(self, key: str, value: Buffer) -> None:
        """Write a file."""
        self._check_writable()
        await asyncio.to_thread(self._place.replace, key, value.to_bytes())

    async def delete(self, key: str) -> None:
        """Delete a file, if it exists. Zarr deletes a folder by calling this on all that `list_prefix` gives."""
        self._check_writable()
        await asyncio.to_thread(self._place.remove, key)

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        """Yield the files below a folder, by their paths within the store."""
        for file in await asyncio.to_thread(self._place.files_below, prefix.strip("/")):
            yield file

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Yield the names in a folder."""
        for name in await asyncio.to_thread(self._place.entries, prefix.strip("/")):
            yield name

    def list(self) -> AsyncIterator[str]:
        """Yield every file."""
        return self.list_prefix("")


def _as_slice(byte_range: ByteRequest | None, length: int) -> slice:
    """Turn Zarr's request for some bytes, of a file of some length, into a slice."""
    if byte_range is None:
        return slice(None)
    if isinstance(byte_range, RangeByteRequest):
        return slice(byte_range.start, byte_range.end)
    if isinstance(byte_range, OffsetByteRequest):
        return slice(byte_range.offset, None)
    return slice(max(length - byte_range.suffix, 0), None)
