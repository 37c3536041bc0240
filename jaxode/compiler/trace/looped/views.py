"""A long array, as a view of the sources that its elements come from.

A *source* is some memory, one repeated scalar, or an elementwise function of other views. The graph numbers its
sources. A view is a NumPy array with a *code* for each element: the source's number in the high bits, and the
element's position in that source in the low bits. If y is source 0 and the scalar zero is source 1, then, with codes
written as (source, position):

    y                     (0, 0)  (0, 1)  (0, 2)
    y[::-1]               (0, 2)  (0, 1)  (0, 0)
    jnp.pad(y[1:], 1)     (1, 0)  (0, 1)  (0, 2)  (1, 0)

So NumPy does all slicing, padding and joining on the codes while the kernel is built, and none is left for run time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from types import EllipsisType

import numpy as np

from jaxode.compiler.graph.builder import Graph
from jaxode.compiler.graph.memory import Input, Table, Vector
from jaxode.compiler.graph.nodes import Block, Node
from jaxode.compiler.trace.elements import Element, Rule, parts

Selection = int | slice | EllipsisType | np.ndarray | None  # What NumPy takes as the index along one axis.
_POSITION_BITS = 32  # The low half of a code.
_POSITION_MASK = (1 << _POSITION_BITS) - 1


@dataclass(eq=False)
class Repeated:
    """A source that has the same scalar at every position."""

    scalar: Element


@dataclass(eq=False)
class Computed:
    """A source whose element i is `function(operands[0][i], operands[1][i], ...)`.

    It is *pending* unless its values are `stored`: each loop that reads an element then computes that element.

    Attributes:
        function: Adds the operations for one element to the graph.
        operands: Flat views, all of one length.
        dtype: The dtype of the result.
        cost: How many simple operations the function takes, roughly.
        depth: The length of the longest chain of pending functions that ends with this one.
        is_fixed: Whether the values depend on the inputs alone.
        condition: If the function only chooses between two operands, the lanes that take the first.
        copy: The memory to which the values were last written, if any.
        copy_block: The block that wrote `copy`, which can be relied on only while this block is open.
        partial_reads: How many times a loop has been planned that needs only some of the elements.
    """

    function: Rule
    operands: list[View]
    dtype: np.dtype
    cost: int
    depth: int
    is_fixed: bool
    condition: Node | None = None
    copy: View | None = None
    copy_block: Block | None = None
    partial_reads: int = 0

    @property
    def size(self) -> int:
        """The number of elements."""
        return self.operands[0].size

    @property
    def stored(self) -> View | None:
        """The values in memory, if the code that is now being built can rely on them."""
        return self.copy if self.copy_block is not None and self.copy_block.is_open else None


Source = Repeated | Computed | Table | Input | Vector


class ViewGraph(Graph):
    """A graph under construction, with the sources that its views refer to.

    Attributes:
        sources: The sources, in the order in which they were first viewed. So each comes after its operands.
        source_numbers: The position of each source in that list.
        input_copies: For each input that loops read, its copy with the lanes side by side.
        is_hoisting: Whether the code that is now being built is within `hoisted`.
    """

    def __init__(self, most_operations: int) -> None:
        super().__init__(most_operations)
        self.sources: list[Source] = []
        self.source_numbers: dict[Source, int] = {}
        self.input_copies: dict[Input, Vector] = {}
        self.is_hoisting = False

    @contextmanager
    def hoisted(self) -> Iterator[None]:
        """Build loops that depend on the inputs alone. They run once for each member, and what they write is fixed."""
        outer = self.is_hoisting
        self.is_hoisting = True
        try:
            with self.at_root():
                yield
        finally:
            self.is_hoisting = outer

    def hoisted_if(self, is_fixed: bool) -> AbstractContextManager[None]:
        """Build loops as `hoisted` does if they depend on the inputs alone, and otherwise in the current block."""
        return self.hoisted() if is_fixed else nullcontext()


def _is_fixed(graph: Graph, source: Source) -> bool:
    """Tell whether a source depends on the inputs alone."""
    if isinstance(source, Repeated):
        return all(node.block is graph.root for node in parts(source.scalar))
    return isinstance(source, Table | Input) or source.is_fixed


@dataclass(frozen=True, eq=False)
class View:
    """An array that says where each of its elements comes from.

    Attributes:
        graph: The graph that numbers the sources.
        codes: For each element, the number of its source and its position there, in one int64.
        dtype: The dtype of the elements.
    """

    graph: ViewGraph
    codes: np.ndarray
    dtype: np.dtype

    @staticmethod
    def of(graph: ViewGraph, source: Source, shape: tuple[int, ...], dtype: np.dtype) -> View:
        """View all of a source in order. The graph gives the source a number, unless it has one."""
        if source not in graph.source_numbers:
            graph.source_numbers[source] = len(graph.sources)
            graph.sources.append(source)
        first_code = graph.source_numbers[source] << _POSITION_BITS
        positions = np.arange(math.prod(shape), dtype=np.int64).reshape(shape)
        return View(graph=graph, codes=first_code + positions, dtype=dtype)

    @staticmethod
    def allocate(graph: ViewGraph, shape: tuple[int, ...], dtype: np.dtype) -> View:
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
        return self.codes & _POSITION_MASK

    @cached_property
    def source_numbers(self) -> list[int]:
        """The numbers of the sources that the elements come from, in increasing order."""
        if not self.size:
            return []
        first = int(self.codes.min()) >> _POSITION_BITS
        last = int(self.codes.max()) >> _POSITION_BITS
        return [first] if first == last else np.unique(self.codes >> _POSITION_BITS).tolist()

    @property
    def sources(self) -> list[Source]:
        """The sources that the elements come from, oldest first."""
        return [self.graph.sources[number] for number in self.source_numbers]

    @property
    def is_fixed(self) -> bool:
        """Whether every element depends on the inputs alone."""
        return all(_is_fixed(self.graph, source) for source in self.sources)

    def with_codes(self, codes: np.ndarray) -> View:
        """Return another view of the same dtype."""
        return View(graph=self.graph, codes=np.asarray(codes), dtype=self.dtype)

    def __getitem__(self, index: Selection | tuple[Selection, ...]) -> View:
        return self.with_codes(self.codes[index])

    def ravel(self) -> View:
        """Return the same elements along one axis."""
        return self if self.codes.ndim == 1 else self.with_codes(self.codes.ravel())

    def reshape(self, *shape: int) -> View:
        """Return the same elements in another shape."""
        return self.with_codes(self.codes.reshape(shape))

    def by_source(self) -> Iterator[tuple[int, slice | np.ndarray, np.ndarray]]:
        """Split a flat view by source.

        Yields:
            A source's number; an index that selects the elements which come from that source; and their positions in
            the source.
        """
        numbers = self.source_numbers
        for number in numbers:
            index = slice(None) if len(numbers) == 1 else np.flatnonzero(self.codes >> _POSITION_BITS == number)
            yield number, index, self[index].positions

    def resolved(self) -> View:
        """Return an equal view, in which each computed source that has been stored is replaced by its memory."""
        if not any(isinstance(source, Computed) and source.stored for source in self.sources):
            return self
        codes = self.codes.flatten()
        for number, index, positions in self.ravel().by_source():
            source = self.graph.sources[number]
            if isinstance(source, Computed) and source.stored:
                codes[index] = source.stored.codes[positions]
        return self.with_codes(codes.reshape(self.shape))

    def pending(self) -> list[Computed]:
        """List the view's own sources that have yet to be evaluated, without those behind them."""
        return [source for source in self.sources if isinstance(source, Computed) and not source.stored]
