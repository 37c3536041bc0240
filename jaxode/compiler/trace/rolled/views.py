"""A long array, as a view of the sources that its elements come from."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from types import EllipsisType

import numpy as np

from jaxode.compiler.graph.memory import Input, Table, Vector
from jaxode.compiler.graph.nodes import Block, Node
from jaxode.compiler.trace.arithmetic import Element, Rule, parts
from jaxode.compiler.trace.state import Trace

Selection = int | slice | EllipsisType | np.ndarray | None
_POSITION_BITS = 32


@dataclass(eq=False)
class Repeated:
    """One scalar."""

    scalar: Element


@dataclass(eq=False)
class Computed:
    """An elementwise function of some flat views, which has not been evaluated unless it is `kept`.

    Attributes:
        cost: How many simple operations the function takes, roughly.
        depth: The longest chain of pending functions that it ends.
        is_fixed: Whether it depends on the inputs alone.
        condition: If it only chooses between its operands, the lanes that take the first.
        copy: Its values in memory, which hold for as long as `block` is open.
        visits: How many times a part of it has been evaluated.
    """

    function: Rule
    operands: list[View]
    dtype: np.dtype
    cost: int
    depth: int
    is_fixed: bool
    condition: Node | None = None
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


Source = Repeated | Computed | Table | Input | Vector


def is_fixed(graph: Trace, source: Source) -> bool:
    """Tell whether a source depends on the inputs alone."""
    if isinstance(source, Repeated):
        return all(node.block is graph.root for node in parts(source.scalar))
    return isinstance(source, Table | Input) or source.is_fixed


@dataclass(frozen=True, eq=False)
class View:
    """An array of codes, each of which holds the number of one of the graph's sources and a position in it."""

    graph: Trace
    codes: np.ndarray
    dtype: np.dtype

    @staticmethod
    def of(graph: Trace, source: Source, shape: tuple[int, ...], dtype: np.dtype) -> View:
        """Add a source to the graph, and view all of it."""
        if source not in graph.numbers:
            graph.numbers[source] = len(graph.sources)
            graph.sources.append(source)
        first = graph.numbers[source] << _POSITION_BITS
        return View(graph=graph, codes=first + np.arange(math.prod(shape), dtype=np.int64).reshape(shape), dtype=dtype)

    @staticmethod
    def allocate(graph: Trace, shape: tuple[int, ...], dtype: np.dtype) -> View:
        """View some fresh memory."""
        return View.of(graph, Vector(shape, dtype, is_fixed=graph.is_hoisting), shape, dtype)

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
        if not self.size:
            return []
        first = int(self.codes.min()) >> _POSITION_BITS
        last = int(self.codes.max()) >> _POSITION_BITS
        return [first] if first == last else np.unique(self.codes >> _POSITION_BITS).tolist()

    @property
    def sources(self) -> list[Source]:
        """Its sources."""
        return [self.graph.sources[number] for number in self.numbers]

    @property
    def is_fixed(self) -> bool:
        """Whether it depends on the inputs alone."""
        return all(is_fixed(self.graph, source) for source in self.sources)

    def with_codes(self, codes: np.ndarray) -> View:
        """Return another view of the same dtype."""
        return View(graph=self.graph, codes=np.asarray(codes), dtype=self.dtype)

    def __getitem__(self, index: Selection | tuple[Selection, ...]) -> View:
        return self.with_codes(self.codes[index])

    def ravel(self) -> View:
        """Flatten it."""
        return self if self.codes.ndim == 1 else self.with_codes(self.codes.ravel())

    def reshape(self, *shape: int) -> View:
        """Give it another shape."""
        return self.with_codes(self.codes.reshape(shape))

    def split(self) -> Iterator[tuple[int, slice | np.ndarray, np.ndarray]]:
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
