"""Write a sparse algorithm once, as loops over tables of indices. It is then built as those loops, or unrolled.

The algorithm takes its loops and arrays from a `Loops`. This one sums each row of a sparse matrix:

    sums = loops.fresh(size, dtype)

    def one_row(i):
        start, stop = loops.entry(rows.bounds, i), loops.entry(rows.bounds, i + 1)
        sums[i] = loops.fold(start, stop, lambda e, total: total + entries[e], loops.zero(dtype))

    loops.each(0, size, one_row)

Looped, `one_row` is called once with a symbolic counter, and the arrays are memory. Unrolled, it is called for each row
with a constant, and the arrays are Python lists of scalars, so only the arithmetic is left in the graph.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from jaxode.compiler import cost
from jaxode.compiler.graph.memory import Table, Vector
from jaxode.compiler.graph.nodes import INDEX
from jaxode.compiler.graph.operations import Index
from jaxode.compiler.trace.elements import Element
from jaxode.compiler.trace.looped.forms import Strided, Value, to_scalars, to_view
from jaxode.compiler.trace.looped.loops import counted_loop, get_element, set_element
from jaxode.compiler.trace.scalars import collect, number
from jaxode.compiler.trace.state import Trace
from jaxode.sparse.pattern import Ragged


class Cells(Protocol):
    """A flat array that an algorithm reads and writes."""

    def __getitem__(self, position: Index) -> Element: ...

    def __setitem__(self, position: Index, value: Element) -> None: ...

    def value(self) -> Value:
        """Return the whole array."""


class _ListCells:
    """The `Cells` of an unrolled algorithm, whose positions are all constants."""

    def __init__(self, items: list[Element]) -> None:
        self.items = items

    def __getitem__(self, position: Index) -> Element:
        return self.items[position.offset]

    def __setitem__(self, position: Index, value: Element) -> None:
        self.items[position.offset] = value

    def value(self) -> Value:
        return collect(self.items, [len(self.items)])


class _MemoryCells:
    """`Cells` in memory: a flat array, or one `row` of a matrix. Only a whole vector may be written or returned."""

    def __init__(self, graph: Trace, array: Strided, row: Index | None = None) -> None:
        self.graph = graph
        self.array = array
        row_start = Index() if row is None else row * array.strides[0]
        self.first = row_start + array.offset

    def __getitem__(self, position: Index) -> Element:
        return get_element(self.graph, self.array.source, position * self.array.strides[-1] + self.first)

    def __setitem__(self, position: Index, value: Element) -> None:
        assert isinstance(self.array.source, Vector)
        set_element(self.graph, self.array.source, position, value)

    def value(self) -> Value:
        assert isinstance(self.array.source, Vector)
        return to_view(self.graph, self.array.source)


class Loops:
    """Builds the loops and arrays of an algorithm; or if it `is_unrolled`, runs the loops now, in Python."""

    def __init__(self, graph: Trace, is_unrolled: bool) -> None:
        self.graph = graph
        self.is_unrolled = is_unrolled
        # By the id of an array of positions. The array is held too, so that no other can get its id.
        self._tables: dict[int, tuple[np.ndarray, Table]] = {}

    @property
    def form(self) -> cost.Form:
        """The form for a function that holds the algorithm: with all its arrays unrolled, or with none."""
        return cost.Form(longest=math.inf if self.is_unrolled else 1, is_settled=True)

    def zero(self, dtype: np.dtype) -> Element:
        """Return the constant zero."""
        return number(self.graph, dtype.type(0))

    def operand(self, value: Value) -> Cells:
        """Return the cells of an array that the algorithm only reads."""
        if self.is_unrolled:
            return _ListCells(list(to_scalars(self.graph, value).flat))
        return _MemoryCells(self.graph, Strided.of(to_view(self.graph, value).ravel()))

    def fresh(self, length: int, dtype: np.dtype) -> Cells:
        """Return a new array, each element of which must be written before it is read."""
        if self.is_unrolled:
            return _ListCells([self.zero(dtype)] * length)
        return _MemoryCells(self.graph, Strided(source=Vector((length,), dtype), offset=0, strides=[1]))

    def zeros(self, length: int, dtype: np.dtype) -> Cells:
        """Return a new array of zeros."""
        cells = self.fresh(length, dtype)

        def clear(position: Index) -> None:
            cells[position] = self.zero(dtype)

        self.each(0, length, clear)
        return cells

    def entry(self, positions: np.ndarray, index: Index) -> Index:
        """Return `positions[index]`, which takes a table in the kernel unless the index is a constant."""
        if not index.terms:
            return Index(int(positions[index.offset]))
        if id(positions) not in self._tables:
            self._tables[id(positions)] = positions, self.graph.table(np.append(positions, 0).astype(INDEX))
        _, table = self._tables[id(positions)]
        return self.graph.entry(table, index)

    def each(self, start: Index | int, stop: Index | int, action: Callable[[Index], None]) -> None:
        """Act at each position from `start` up to `stop`."""
        if not self.is_unrolled:
            counted_loop(self.graph, start, stop, lambda position, _: action(position))
            return
        for position in range(_constant(start), _constant(stop)):
            action(Index(position))

    def along(self, rows: Ragged, row: Index, action: Callable[[Index], None]) -> None:
        """Act on each entry of one row of a ragged array, given the entry's position in `rows.columns`."""
        if len(rows.columns):
            self.each(self.entry(rows.bounds, row), self.entry(rows.bounds, row + 1), action)

    def fold(
        self, start: Index | int, stop: Index, step: Callable[[Index, Element], Element], total: Element
    ) -> Element:
        """Apply `total = step(position, total)` at each position from `start` up to `stop`, and return the total."""
        if not self.is_unrolled:
            (total,) = counted_loop(self.graph, start, stop, lambda position, state: [step(position, *state)], [total])
            return total
        for position in range(_constant(start), _constant(stop)):
            total = step(Index(position), total)
        return total

    def each_row(
        self, algorithm: Callable[[list[Cells]], Cells], operands: Sequence[Value], shape: Sequence[int]
    ) -> Value:
        """Apply an algorithm to each row of a stack, and return the results as an array of the given shape.

        An operand with two axes gives one row each time, and a flat operand is shared. The loop over the rows is
        never unrolled.
        """
        graph = self.graph
        height, width = shape[:2]
        result = Vector(tuple(shape), to_view(graph, operands[-1]).dtype)
        arrays = [Strided.of(to_view(graph, x)) for x in operands]

        def one_row(row: Index, _: list[Element]) -> None:
            cells = algorithm([_MemoryCells(graph, x, row=row if len(x.strides) > 1 else None) for x in arrays])
            self.each(0, width, lambda j: set_element(graph, result, row * width + j, cells[j]))

        counted_loop(graph, 0, height, one_row)
        return to_view(graph, result)


def _constant(bound: Index | int) -> int:
    """Return the value of a bound of an unrolled loop."""
    return bound.offset if isinstance(bound, Index) else bound
