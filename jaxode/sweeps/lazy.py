"""Let xarray read a stored array only when it needs to. This module needs xarray, so it is imported on demand."""

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from jaxode.sweeps.stored import StoredArray


class _Backend(BackendArray):
    """A stored array, as xarray's readers present one. xarray reduces any index to integers and slices for it."""

    def __init__(self, array: StoredArray) -> None:
        self.array = array
        self.shape = array.shape
        self.dtype = array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        read = self.array.__getitem__
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, read)


def lazily(array: StoredArray) -> indexing.MemoryCachedArray:
    """Wrap an array as xarray's own readers do."""
    lazy = indexing.LazilyIndexedArray(_Backend(array))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))  # type: ignore[arg-type]
