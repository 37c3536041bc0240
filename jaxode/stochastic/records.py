"""The occurrences of the events along a random path."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.core.flow import Buffer
from jaxode.driver.problem import EventRule


class Records(NamedTuple):
    """For each event, how often it has fired, and the time and the state of its first occurrences."""

    counts: Array
    buffers: tuple[Buffer, ...]

    @staticmethod
    def empty(events: Sequence[EventRule], row: Array) -> "Records":
        """Make room for rows like one."""
        return Records(jnp.zeros(len(events), jnp.int32), tuple(Buffer.empty(event.keep, row) for event in events))

    @property
    def rows(self) -> tuple[Array, ...]:
        """What has been kept of each."""
        return tuple(buffer.rows for buffer in self.buffers)

    def noting(self, k: int, fires: Array, row: Array) -> "Records":
        """Count an event if it fires, and keep its row if there is room."""
        buffers = list(self.buffers)
        buffers[k] = buffers[k].write(self.counts[k], row, fires)
        return Records(self.counts.at[k].add(fires.astype(jnp.int32)), tuple(buffers))
