"""An array in a store, which is read only when it is used, and never passes off lost data as results."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from jaxode.sweeps.place import Place

if TYPE_CHECKING:
    import zarr

# What Zarr and its codecs raise for a file that is cut short or garbled.
UNREADABLE = (ValueError, RuntimeError, TypeError, KeyError, FileNotFoundError)
Index = tuple[int | slice, ...]


class LostData(OSError):
    """A file of a store is missing or damaged."""


def chunk_files(array: "zarr.Array", index: Sequence[int | slice] = ()) -> Iterator[str]:
    """Yield the files that hold `array[index]`, such as "y/c/0/2". The index may leave out the last axes."""
    chunks_by_axis = []
    for axis, (length, size) in enumerate(zip(array.shape, array.chunks, strict=True)):
        taken = range(length)[index[axis]] if axis < len(index) else range(length)
        if isinstance(taken, int):
            taken = range(taken, taken + 1)
        chunks_by_axis.append(range(taken[0] // size, taken[-1] // size + 1) if taken else range(0))
    for position in product(*chunks_by_axis):
        yield "/".join([array.path, "c", *map(str, position)])


class StoredArray(NDArrayOperatorsMixin):
    """An array on disk. Indexing reads just that part; any other use reads it all, as a NumPy array.

    Args:
        array: The Zarr array.
        place: The store that holds it.
        is_complete: Whether every chunk must have a file. Format 1 left out those that held only the fill value.
    """

    def __init__(self, array: "zarr.Array", place: Place, is_complete: bool) -> None:
        self._array = array
        self._place = place
        self._is_complete = is_complete
        self.shape = array.shape
        self.dtype = array.dtype
        self.ndim = array.ndim
        self.size = array.size

    def _read(self, index: Index) -> np.ndarray:
        """Read a part of the array. Raise `LostData` for a missing file, where Zarr would give the fill value."""
        advice = f"The store {self._place.name!r} has lost data. Run the sweep again to solve that part anew."
        for file in chunk_files(self._array, index) if self._is_complete else ():
            if not self._place.has(file):
                raise LostData(f"{advice} The file {file} is missing.")
        try:
            return np.asarray(self._array[index])
        except UNREADABLE as error:
            raise LostData(f"{advice} A file in {self._array.path} is damaged.") from error

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._read(()), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*(np.asarray(x) if isinstance(x, StoredArray) else x for x in inputs), **options)

    def __getitem__(self, index: Any) -> np.ndarray:
        """Read only what integers and rising slices select. For any other index, read it all and let NumPy select."""
        parts = index if isinstance(index, tuple) else (index,)
        if not all(part is ... or _is_plain(part) for part in parts) or len(parts) > self.ndim:
            return np.asarray(self)[index]
        ellipsis = [slice(None)] * (self.ndim - len(parts) + 1)
        expanded: list[int | slice] = []
        for part in parts:
            expanded += ellipsis if part is ... else [part]
        return self._read(tuple(expanded))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"StoredArray(shape={self.shape}, dtype={self.dtype})"


def _is_plain(part: object) -> bool:
    """Tell whether an index for one axis is an integer, or a slice that rises."""
    return type(part) is int or (isinstance(part, slice) and (part.step is None or part.step > 0))
