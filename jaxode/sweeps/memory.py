"""Keep a sweep's results in memory."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxode import host
from jaxode.labels import Labels
from jaxode.solution import Solution
from jaxode.status import Status
from jaxode.sweeps.grid import Region


class InMemory:
    """A sweep's results as NumPy arrays, and the record of which chunks are done. `store.OnDisk` extends it.

    Attributes:
        member: The shapes of one member's solution.
        labels: The sweep's dims and coordinates.
        shape: The shape of the grid.
        chunk: The shape of a chunk.
        finished: How many chunks, from the first, were done.
        damaged: The numbers of the finished chunks that must be solved again.
        counts: For each `Status`, how many members of the sound, finished chunks have it.
    """

    def __init__(self, member: Solution, labels: Labels, chunk: tuple[int, ...]) -> None:
        self.member = member
        self.labels = labels
        self.shape = tuple(labels.sizes.values())
        self.chunk = chunk
        self.finished = 0
        self.counts = np.zeros(len(Status), int)
        self.damaged: set[int] = set()
        self._arrays: list[np.ndarray] = []

    def allocate(self) -> None:
        """Allocate the arrays for every member, or raise `MemoryError` if they would not fit."""
        bytes_of_member = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.member))
        size = np.prod(self.shape, dtype=float) * bytes_of_member
        if size > host.memory_bytes():
            raise MemoryError(
                f"The results would take {size / 2**30:,.0f} GiB. "
                "Pass reduce= to keep less, or store= to write them to disk."
            )
        self._arrays = [np.empty(self.shape + x.shape, x.dtype) for x in jax.tree.leaves(self.member)]

    def lacks(self, number: int) -> bool:
        """Tell whether a chunk is still to be solved."""
        return number >= self.finished or number in self.damaged

    def write(self, number: int, region: Region, solution: Solution) -> None:
        """Keep the solution of a chunk, given its number and its box. It must be the first chunk that is lacking."""
        self._keep(number, region, jax.tree.leaves(solution))
        self.counts += np.bincount(solution.status.ravel(), minlength=len(self.counts))
        self.finished = max(self.finished, number + 1)
        self.damaged.discard(number)

    def _keep(self, number: int, region: Region, leaves: Sequence[np.ndarray]) -> None:
        """Put the leaves of a chunk's solution in their place among the results."""
        for array, values in zip(self._arrays, leaves, strict=True):
            array[region] = values

    def results(self) -> tuple[Sequence[object], Labels]:
        """Return the leaves of the solution, and its labels."""
        return self._arrays, self.labels
