"""The occurrences of the events along a random path."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.core.flow import Buffer
from jaxode.driver.problem import EventRule


class PathEventRecords(NamedTuple):
    """What the events of a path have reported.

    Attributes:
        counts: How often each event has fired.
        buffers: For each event, a row [t, y] for each of its first `keep` occurrences.
    """

    counts: Array
    buffers: tuple[Buffer, ...]

    @staticmethod
    def empty(events: Sequence[EventRule], row: Array) -> "PathEventRecords":
        """Return records in which no event has fired, with buffers for rows that are shaped like `row`."""
        return PathEventRecords(
            counts=jnp.zeros(len(events), jnp.int32), buffers=tuple(Buffer.empty(event.keep, row) for event in events)
        )

    @property
    def rows(self) -> tuple[Array, ...]:
        """The rows of each event, of shape (keep, 1 + n). Those that were not written are NaN."""
        return tuple(buffer.rows for buffer in self.buffers)

    def with_occurrence(self, index: int, fires: Array, row: Array) -> "PathEventRecords":
        """If the event with some index fires, count it, and keep its row unless its buffer is full."""
        buffers = list(self.buffers)
        buffers[index] = buffers[index].write(self.counts[index], row, fires)
        return PathEventRecords(counts=self.counts.at[index].add(fires.astype(jnp.int32)), buffers=tuple(buffers))
