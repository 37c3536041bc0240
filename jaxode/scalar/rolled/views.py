"""A long array, as a view of the sources that its elements come from."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxode.scalar.arithmetic import Scalar
from jaxode.scalar.graph import Block, Graph, Memory

_POSITION_BITS = 32


@dataclass(eq=False)
class Repeated:
    """One scalar."""

    scalar: Scalar


@dataclass(eq=False)
class Table:
    """Constants."""

    values: np.ndarray


@dataclass(eq=False)
class Computed:
    """An elementwise function of some flat views, which has not been evaluated unless it is `kept`.

    Attributes:
        cost: How many simple operations the function takes, roughly.
        depth: The longest chain of pending functions that it ends.
        copy: Its values in memory, which hold for as long as `block` is open.
        visits: How many times a part of it has been evaluated.
    """

    function: Callable[..., Scalar]
    operands: list[View]
    dtype: np.dtype
    cost: int
    depth: int
    copy: View | None = None
    block: Block | None = None
    visits: int = 0

    @property
    def size(self) -> int:
        """The number of elements."""
        return self.operands[0].size

    @property
    def kept(self) -> View | None:
        """Its values in memory, if they can be relied on here."""
        return self.copy if self.block is not None and self.block.is_open else None


Source = Repeated | Table | Computed | Memory


@dataclass(frozen=True, eq=False)
class View:
    """An array of codes, each of which holds the number of one of the graph's sources and a position in it."""

    graph: Graph
    codes: np.ndarray
    dtype: np.dtype

    @staticmethod
    def of(graph: Graph, source: Source, shape: tuple[int, ...], dtype: np.dtype) -> View:
        """Add a source to the graph, and view all of it."""
        graph.sources.append(source)
        first = (len(graph.sources) - 1) << _POSITION_BITS
        return View(graph, first + np.arange(np.prod(shape, dtype=int), dtype=np.int64).reshape(shape), dtype)

    @staticmethod
    def allocate(graph: Graph, shape: tuple[int, ...], dtype: np.dtype) -> View:
        """View some fresh memory."""
        return View.of(graph, Memory("vector", shape, dtype), shape, dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return self.codes.shape

    @property
    def size(self) -> int:
        """The number of elements."""
        return self.codes.size

    @property
    def positions(self) -> np.ndarray:
        """Where each element is in its source."""
        return self.codes & (1 << _POSITION_BITS) - 1

    @cached_property
    def numbers(self) -> list[int]:
        """The numbers of its sources."""
        numbers = self.codes >> _POSITION_BITS
        return [int(numbers.flat[0])] if self.size == 1 or np.ptp(numbers) == 0 else np.unique(numbers).tolist()

    @property
    def sources(self) -> list[Source]:
        """Its sources."""
        return [self.graph.sources[number] for number in self.numbers]

    def with_codes(self, codes: Any) -> View:
        """Return another view of the same dtype."""
        return View(self.graph, np.asarray(codes), self.dtype)

    def __getitem__(self, index: Any) -> View:
        return self.with_codes(self.codes[index])

    def ravel(self) -> View:
        """Flatten it."""
        return self if self.codes.ndim == 1 else self.with_codes(self.codes.ravel())

    def split(self) -> Iterator[tuple[int, Any, np.ndarray]]:
        """For each source of a flat view, yield its number, an index of its elements, and their positions in it."""
        for number in self.numbers:
            index = slice(None) if len(self.numbers) == 1 else np.flatnonzero(self.codes >> _POSITION_BITS == number)
            yield number, index, self[index].positions

    def resolved(self) -> View:
        """Refer to memory for whatever has been kept there."""
        if not any(isinstance(source, Computed) and source.kept for source in self.sources):
            return self
        codes = self.codes.flatten()
        for number, index, positions in self.ravel().split():
            if isinstance(source := self.graph.sources[number], Computed) and source.kept:
                codes[index] = source.kept.codes[positions]
        return self.with_codes(codes.reshape(self.shape))

    def pending(self) -> list[Computed]:
        """List those of its sources that have yet to be evaluated."""
        return [source for source in self.sources if isinstance(source, Computed) and not source.kept]
