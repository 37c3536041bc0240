"""Keep a sweep's results in a Zarr store that a later run can resume. docs/sweeps.md gives the format.

Chunks are written, then flushed to the disk, and only then counted. The count is still not trusted: a run that resumes
reads every counted chunk, and solves again any that has lost a file or fails its checksum.
"""

import json
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxode.labels import Labels, optional, own_dims
from jaxode.solution import Solution, SolveError
from jaxode.status import Status, is_ok
from jaxode.sweeps.grid import Region, regions
from jaxode.sweeps.memory import InMemory
from jaxode.sweeps.names import names_on_disk
from jaxode.sweeps.place import is_vacant, place_of
from jaxode.sweeps.stored import UNREADABLE, StoredArray, chunk_files

if TYPE_CHECKING:
    import zarr

FORMAT_VERSION = 2
_METADATA = "zarr.json"
_UNWRITTEN_STATUS = -1  # The fill value of the status, which is no `Status`.


class OnDisk(InMemory):
    """Results in a Zarr group, with an array for each leaf of the solution and for each coordinate.

    Args:
        member: The shapes of one member's solution.
        labels: The sweep's dims and coordinates, and the path or URL of the store.
        chunk: The shape of a chunk. A store that exists already keeps its own.
        identity: The digests from `identity.identify`, which an existing store must match.
    """

    def __init__(self, member: Solution, labels: Labels, chunk: tuple[int, ...], identity: dict[str, str]) -> None:
        super().__init__(member, labels, chunk)
        self._zarr = optional("zarr", "store")
        self._identity = identity
        self._place = place_of(str(labels.store))
        self._dims = own_dims(member, batch_axes=0)
        names_in_results = self._dims.keys() | {dim for dims in self._dims.values() for dim in dims}
        for name in (labels.coordinates.keys() | labels.sizes.keys()) & names_in_results:
            raise ValueError(f"{name!r} names both a dim of the sweep and a part of its results. Rename the dim.")
        self._version = FORMAT_VERSION
        self._jax = jax.__version__
        self._folders = names_on_disk([*self._dims, *labels.coordinates])
        self._stored: dict[str, zarr.Array] = {}
        self._unflushed: list[str] = []  # The files that have been written since the last commit began.
        self._committer = ThreadPoolExecutor(1)
        self._committing: Future[None] | None = None

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Create the store, or check that it is this sweep's and find what it lacks. Count what is done on leaving."""
        with self._place.locked(), self._committer:  # Its thread must end, or Python would wait for it at exit.
            if is_vacant(self._place):
                self._commit().result()
            else:
                self._read_record()
            self._prepare_coordinates()
            self._prepare_arrays()
            self.damaged, self.counts = self._check_chunks()
            try:
                yield
            except BaseException as error:
                with suppress(OSError):
                    self._finish_commits()
                if isinstance(error, OSError):
                    error.add_note(
                        f"The chunks already in {self._place.name!r} are safe. Run the sweep again to resume."
                    )
                raise
            self._finish_commits()

    def _read_record(self) -> None:
        """Take the format, the chunk shape and the progress from an existing store. Refuse that of another sweep."""
        refusal = f"The store {self._place.name!r} is left as it is; give another path, or delete it. It"
        try:
            record = json.loads(self._place.read(_METADATA))["attributes"]["jaxode"]
        except UNREADABLE:
            raise ValueError(f"{refusal} holds something that is not a jaxode sweep.") from None
        if record["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{refusal} has format version {record['format_version']}, which needs a newer jaxode.")
        for part, digest in self._identity.items():
            if record["identity"][part] != digest:
                may_be_jax = part == "model" and record["jax"] != jax.__version__
                traced = f" (as traced by JAX {record['jax']})" if may_be_jax else ""
                raise ValueError(f"{refusal} is from a sweep that differs in its {part}{traced}.")
        self._version = record["format_version"]
        self._jax = record["jax"]
        self.chunk = tuple(record["chunk_shape"])
        self.finished = record["finished_chunks"]
        if self._version > 1:
            if record["names"].keys() != self._folders.keys():
                raise ValueError(f"{refusal} is from a sweep whose results or dims have other names.")
            return
        # Format 1 used each name as it was, so on a disk that ignores case, two arrays may have shared a folder.
        self._folders = {name: name for name in self._folders}
        entries = self._place.entries()
        for name in self._folders:
            differs_in_case = name not in entries and name.lower() in map(str.lower, entries)
            if differs_in_case and self._place.has(f"{name}/{_METADATA}"):
                raise ValueError(f"{refusal} lost {name!r} to a name that this disk takes for the same.")

    def _prepare_coordinates(self) -> None:
        """Write each coordinate, unless the store holds it intact."""
        for name, (dims, values) in self.labels.coordinates.items():
            with suppress(*UNREADABLE):
                if np.array_equal(self._open(name, "r")[...], values, equal_nan=True):
                    continue
            array = self._create(name, dims, values.shape, values.dtype, chunk="auto")
            array[...] = values
            self._unflushed += chunk_files(array)

    def _prepare_arrays(self) -> None:
        """Open the array of each leaf of the solution, or create it if it is missing or unreadable."""
        for (name, dims), leaf in zip(self._dims.items(), jax.tree.leaves(self.member), strict=True):
            with suppress(*UNREADABLE):
                self._stored[name] = self._open(name, "r+")
                continue
            self._stored[name] = self._create(
                name,
                dims=(*self.labels.sizes, *dims),
                shape=self.shape + leaf.shape,
                dtype=leaf.dtype,
                chunk=self.chunk + tuple(max(length, 1) for length in leaf.shape),
            )
            if self._version == 1:  # That format could not tell later which of this array's chunks were lost.
                self.finished = 0

    def _open(self, name: str, mode: str) -> "zarr.Array":
        """Open an array so that it writes a file for every chunk. A missing file then always means lost data."""
        with self._zarr.config.set({"array.write_empty_chunks": True}):
            return self._zarr.open_array(self._place.for_zarr, path=self._folders[name], mode=mode, zarr_format=3)

    def _create(
        self, name: str, dims: Sequence[str], shape: tuple[int, ...], dtype: np.dtype, chunk: tuple[int, ...] | str
    ) -> "zarr.Array":
        """Create an array with checksums, in place of any that has its name."""
        array = self._zarr.create_array(
            self._place.for_zarr,
            name=self._folders[name],
            shape=shape,
            chunks=chunk,
            dtype=dtype,
            fill_value=_fill_value(name, dtype),
            compressors=self._zarr.codecs.ZstdCodec(checksum=True),
            dimension_names=dims,
            zarr_format=3,
            overwrite=True,
            config={"write_empty_chunks": True},
        )
        self._unflushed.append(f"{array.path}/{_METADATA}")
        return array

    def _check_chunks(self) -> tuple[set[int], np.ndarray]:
        """Return the finished chunks that are damaged, and the count of each status in the rest."""
        damaged = set()
        counts = np.zeros(len(Status), int)
        for number, region in enumerate(islice(regions(self.shape, self.chunk), self.finished)):
            if (status := self._status_if_whole(region)) is None:
                damaged.add(number)
            else:
                counts += np.bincount(status.ravel(), minlength=len(counts))
        return damaged, counts

    def _status_if_whole(self, region: Region) -> np.ndarray | None:
        """Return the statuses in a chunk; or None if some file of the chunk is missing, damaged or unwritten."""
        try:
            status = np.asarray(self._stored["status"][region])
            for name, array in self._stored.items():
                if self._needs_file(name, status) and not all(map(self._place.has, chunk_files(array, region))):
                    return None
                array[region]  # This tests the checksum.
        except UNREADABLE:
            return None
        return status if np.all(status >= 0) else None

    def _needs_file(self, name: str, status: np.ndarray) -> bool:
        """Tell whether a sound chunk with some statuses is sure to have a file in an array.

        Format 1 has no file for a chunk of fill values. Any count but that of f's evaluations may be all zeros, and the
        state may be all NaN if every member failed.
        """
        if self._version > 1 or name == "stats.f_evals":
            return True
        is_count = name.partition(".")[0] in ("stats", "events") and self._stored[name].dtype.kind in "iu"
        return not is_count and bool(np.any(is_ok(status)))

    def _keep(self, number: int, region: Region, leaves: Sequence[np.ndarray]) -> None:
        """Write the leaves of a chunk's solution, and note their files for the next commit."""
        for array, values in zip(self._stored.values(), leaves, strict=True):
            files = list(chunk_files(array, region))
            if values.shape[: len(self.chunk)] != self.chunk:  # At an edge, Zarr may read what is there first.
                for file in files:
                    self._place.remove(file)
            array[region] = values
            self._unflushed += files

    def write(self, number: int, region: Region, solution: Solution) -> None:
        """Write the first chunk that is lacking."""
        super().write(number, region, solution)
        if self._committing is None or self._committing.done():  # Else the next commit counts this chunk too.
            self._commit()

    def _commit(self) -> Future[None]:
        """Make what has been written durable, and then count it. That waits for the disk, so it has its own thread."""
        earlier = self._committing
        self._committing = None
        if earlier is not None:
            earlier.result()
        files = self._unflushed
        self._unflushed = []
        group = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": self._attributes()}, indent=2)

        def commit() -> None:
            self._place.flush(files)
            self._place.replace(_METADATA, group.encode())

        self._committing = self._committer.submit(commit)
        return self._committing

    def _finish_commits(self) -> None:
        """Wait until all that has been written is counted."""
        if self._unflushed:
            self._commit()
        last = self._committing
        self._committing = None
        if last is not None:
            last.result()

    def _attributes(self) -> dict[str, object]:
        """Return the group's attributes: jaxode's own record, and the list of coordinates that xarray looks for."""
        record = {
            "format_version": self._version,
            "jax": self._jax,
            "identity": self._identity,
            "chunk_shape": list(self.chunk),
            "finished_chunks": self.finished,
            "status_counts": {Status(code).name: int(count) for code, count in enumerate(self.counts) if count},
        }
        names = {"names": self._folders} if self._version > 1 else {}
        coordinates = [
            self._folders[name] for name in self.labels.coordinates if self._folders[name] not in self.labels.sizes
        ]
        return {"jaxode": record | names, "coordinates": " ".join(coordinates)}

    def _verify(self) -> None:
        """Read every finished chunk, and raise `SolveError` if any has lost data."""
        damaged, _ = self._check_chunks()
        if damaged:
            raise SolveError(
                f"The store {self._place.name!r} has lost data in {len(damaged):,} of its {self.finished:,} chunks. "
                "Run the sweep again to solve them anew."
            )

    def results(self) -> tuple[Sequence[object], Labels]:
        """Return the leaves of the solution without reading them, and its labels."""
        if not self._stored:  # Another host wrote it.
            self._read_record()
        self._stored = {name: self._open(name, "r") for name in self._dims}
        arrays = [StoredArray(array, self._place, is_complete=self._version > 1) for array in self._stored.values()]
        record = self._attributes()["jaxode"]
        return arrays, replace(self.labels, record=record, verify=self._verify, read_lazily=_read_lazily)


def _fill_value(name: str, dtype: np.dtype) -> float:
    """Return what an array holds where nothing has been written."""
    if dtype.kind in "fc":
        return np.nan
    return _UNWRITTEN_STATUS if name == "status" else 0


def _read_lazily(array: StoredArray) -> object:
    """Wrap a stored array for xarray."""
    from jaxode.sweeps.lazy import lazily  # It needs xarray, which a sweep does not.

    return lazily(array)
