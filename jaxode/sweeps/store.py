"""Keep a sweep's results, in memory or in a Zarr store that a later run can resume.

A chunk's arrays are written first, and then the count of finished chunks. Zarr replaces each file
atomically, so whenever a run dies, the count covers only chunks that are whole.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from jaxode.labels import Labels, optional, own_dims
from jaxode.status import Status
from jaxode.sweeps.grid import Region

FORMAT_VERSION = 1


class InMemory:
    """Results as NumPy arrays.

    Attributes:
        chunk: The shape of a chunk.
        finished: How many chunks are done.
        counts: How many of their members have each status.
    """

    def __init__(self, member: Any, labels: Labels, chunk: tuple[int, ...]) -> None:
        self.chunk, self.finished, self.counts = chunk, 0, np.zeros(len(Status), int)
        self.member, self.shape = member, tuple(labels.sizes.values())
        self.arrays: list[Any] = []

    def allocate(self) -> None:
        """Make room for every member."""
        size = np.prod(self.shape, dtype=float) * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.member))
        if hasattr(os, "sysconf") and size > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
            raise MemoryError(
                f"The results would take {size / 2**30:,.0f} GiB. "
                "Pass reduce= to keep less, or store= to write them to disk."
            )
        self.arrays = [np.empty(self.shape + x.shape, x.dtype) for x in jax.tree.leaves(self.member)]

    def write(self, region: Region, solution: Any) -> None:
        """Keep the next chunk."""
        for array, values in zip(self.arrays, jax.tree.leaves(solution), strict=True):
            array[region] = values
        self.finished += 1
        self.counts += np.bincount(solution.status.ravel(), minlength=len(self.counts))

    def results(self) -> list[Any]:
        """List the arrays."""
        return self.arrays


class OnDisk(InMemory):
    """Results in a Zarr group, with an array for each leaf of the solution and for each coordinate."""

    def __init__(self, member: Any, labels: Labels, chunk: tuple[int, ...], identity: dict[str, str]) -> None:
        super().__init__(member, labels, chunk)
        self.zarr, self.labels, self.identity = optional("zarr", "store"), labels, identity
        self.path, self.dims = Path(str(labels.store)), own_dims(member, 0)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep a second run from writing to the store meanwhile. The lock dies with the process."""
        if self.path.is_file():
            raise ValueError(f"store={str(self.path)!r} is a file; give a path for a directory.")
        self.path.mkdir(parents=True, exist_ok=True)
        if os.name != "posix":
            yield
            return
        import fcntl

        handle = os.open(self.path, os.O_RDONLY)
        try:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(f"Another sweep is writing to the store {str(self.path)!r}.") from None
            except OSError:  # Some network file systems have no locks.
                pass
            yield
        finally:
            os.close(handle)

    def allocate(self) -> None:
        """Create the store, or check that it is this sweep's and find out how far it has got."""
        if all(entry.suffix == ".partial" for entry in self.path.iterdir()):
            self.group = self.zarr.create_group(self.path, zarr_format=3, attributes=self._record())
        else:
            self._reopen()
        if self.finished == 0:
            for name, (dims, values) in self.labels.coordinates.items():
                self.group.create_array(name, data=values, dimension_names=dims, overwrite=True)
            self.group.attrs["coordinates"] = " ".join(set(self.labels.coordinates) - set(self.labels.sizes))
            for (name, dims), leaf in zip(self.dims.items(), jax.tree.leaves(self.member), strict=True):
                self.group.create_array(
                    name,
                    shape=self.shape + leaf.shape,
                    chunks=self.chunk + tuple(max(length, 1) for length in leaf.shape),
                    dtype=leaf.dtype,
                    fill_value=np.nan if leaf.dtype.kind in "fc" else -1 if name == "status" else 0,
                    dimension_names=(*self.labels.sizes, *dims),
                    overwrite=True,
                )
        self.arrays = [self.group[name] for name in self.dims]

    def _reopen(self) -> None:
        refusal = f"The store {str(self.path)!r} is left as it is; give another path, or delete it. It"
        try:
            record = self.zarr.open_group(self.path, mode="r").attrs["jaxode"]
        except (KeyError, ValueError, FileNotFoundError):
            raise ValueError(f"{refusal} holds something that is not a jaxode sweep.") from None
        if record["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{refusal} has format version {record['format_version']}, which needs a newer jaxode.")
        for part, digest in self.identity.items():
            if record["identity"][part] != digest:
                traced = f" (as traced by JAX {record['jax']})" * (part == "model" and record["jax"] != jax.__version__)
                raise ValueError(f"{refusal} is from a sweep that differs in its {part}{traced}.")
        self.group = self.zarr.open_group(self.path, mode="r+")
        self.chunk, self.finished = tuple(record["chunk_shape"]), record["finished_chunks"]
        self.counts = np.array([record["status_counts"].get(status.name, 0) for status in Status])

    def _record(self) -> dict[str, Any]:
        counts = {Status(code).name: int(count) for code, count in enumerate(self.counts) if count}
        progress = {"chunk_shape": list(self.chunk), "finished_chunks": self.finished, "status_counts": counts}
        return {
            "jaxode": {"format_version": FORMAT_VERSION, "jax": jax.__version__, "identity": self.identity, **progress}
        }

    def write(self, region: Region, solution: Any) -> None:
        """Write the next chunk, and only then count it."""
        try:
            super().write(region, solution)
            self.group.attrs.update(self._record())
        except OSError as error:
            error.add_note(f"The chunks already in {str(self.path)!r} are safe. Run the sweep again to resume.")
            raise

    def results(self) -> list[Any]:
        """List the arrays, without reading them."""
        group = self.zarr.open_group(self.path, mode="r")
        return [StoredArray(group[name]) for name in self.dims]


class StoredArray(NDArrayOperatorsMixin):
    """An array on disk. Indexing reads just that part; any other use reads it all, as a NumPy array."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self.shape, self.dtype, self.ndim, self.size = array.shape, array.dtype, array.ndim, array.size

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self._array[...], dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*(np.asarray(x) if isinstance(x, StoredArray) else x for x in inputs), **options)

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        simple = all(
            isinstance(part, int) or part is ... or isinstance(part, slice) and part.step is None for part in parts
        )
        return self._array[index] if simple else np.asarray(self)[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"StoredArray(shape={self.shape}, dtype={self.dtype})"
