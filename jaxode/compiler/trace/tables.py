"""Write a sparse algorithm once, as loops over tables of indices. It is then built as those loops, or written out."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from jaxode.compiler import cost
from jaxode.compiler.graph.memory import Table, Vector
from jaxode.compiler.graph.nodes import INDEX
from jaxode.compiler.graph.operations import Index
from jaxode.compiler.trace.arithmetic import Element
from jaxode.compiler.trace.rolled.forms import Strided, Value, to_scalars, to_view
from jaxode.compiler.trace.rolled.loops import count, element, set_element
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.windows import collect, number
from jaxode.sparse.pattern import Ragged


class Cells(Protocol):
    """A flat array that an algorithm reads and writes."""

    def __getitem__(self, position: Index) -> Element: ...

    def __setitem__(self, position: Index, value: Element) -> None: ...

    def value(self) -> Value:
        """Return what it holds."""


class _Listed:
    def __init__(self, items: list[Element]) -> None:
        self.items = items

    def __getitem__(self, position: Index) -> Element:
        return self.items[position.offset]

    def __setitem__(self, position: Index, value: Element) -> None:
        self.items[position.offset] = value

    def value(self) -> Value:
        return collect(self.items, [len(self.items)])


class _Stored:
    def __init__(self, graph: Trace, array: Strided, row: Index | None = None) -> None:
        self.graph = graph
        self.array = array
        self.first = (Index() if row is None else row * array.strides[0]) + array.offset

    def __getitem__(self, position: Index) -> Element:
        return element(self.graph, self.array.source, position * self.array.strides[-1] + self.first)

    def __setitem__(self, position: Index, value: Element) -> None:
        assert isinstance(self.array.source, Vector)
        set_element(self.graph, self.array.source, position, value)

    def value(self) -> Value:
        assert isinstance(self.array.source, Vector)
        return to_view(self.graph, self.array.source)


class Loops:
    """Builds the loops of an algorithm, or if it `is_written_out`, runs them now."""

    def __init__(self, graph: Trace, is_written_out: bool) -> None:
        self.graph = graph
        self.is_written_out = is_written_out
        self._tables: dict[int, tuple[np.ndarray, Table]] = {}

    @property
    def form(self) -> cost.Form:
        """The form for a function that holds the algorithm."""
        return cost.Form(math.inf if self.is_written_out else 1, is_settled=True)

    def zero(self, dtype: np.dtype) -> Element:
        """Return zero."""
        return number(self.graph, dtype.type(0))

    def given(self, value: Value) -> Cells:
        """Return an operand, which is only read."""
        if self.is_written_out:
            return _Listed(list(to_scalars(self.graph, value).flat))
        return _Stored(self.graph, Strided.of(to_view(self.graph, value).ravel()))

    def each_row(
        self, routine: Callable[[list[Cells]], Cells], operands: Sequence[Value], shape: Sequence[int]
    ) -> Value:
        """Apply an algorithm to each row of the operands that have rows. That loop is never written out."""
        graph = self.graph
        result = Vector(tuple(shape), to_view(self.graph, operands[-1]).dtype)
        arrays = [Strided.of(to_view(graph, x)) for x in operands]

        def one_row(row: Index, _: object) -> None:
            cells = routine([_Stored(graph, x, row if len(x.strides) > 1 else None) for x in arrays])
            self.each(0, shape[1], lambda j: set_element(graph, result, row * shape[1] + j, cells[j]))

        count(graph, 0, shape[0], one_row)
        return to_view(graph, result)

    def fresh(self, length: int, dtype: np.dtype) -> Cells:
        """Return an array that is written before it is read."""
        if self.is_written_out:
            return _Listed([self.zero(dtype)] * length)
        return _Stored(self.graph, Strided(source=Vector((length,), dtype), offset=0, strides=[1]))

    def zeros(self, length: int, dtype: np.dtype) -> Cells:
        """Return an array of zeros."""
        cells = self.fresh(length, dtype)
        self.each(0, length, lambda position: cells.__setitem__(position, self.zero(dtype)))
        return cells

    def entry(self, positions: np.ndarray, index: Index) -> Index:
        """Read a table of positions."""
        if not index.terms:
            return Index(int(positions[index.offset]))
        if id(positions) not in self._tables:  # The array is kept too, so that its id stays its own.
            self._tables[id(positions)] = positions, self.graph.table(np.append(positions, 0).astype(INDEX))
        return self.graph.entry(self._tables[id(positions)][1], index)

    def each(self, start: Index | int, stop: Index | int, action: Callable[[Index], None]) -> None:
        """Act at each position from `start` up to `stop`."""
        if not self.is_written_out:
            count(self.graph, start, stop, lambda position, _: action(position))
            return
        for position in range((Index() + start).offset, (Index() + stop).offset):
            action(Index(position))

    def along(self, rows: Ragged, row: Index, action: Callable[[Index], None]) -> None:
        """Act at the position of each entry in a row."""
        if len(rows.columns):
            self.each(self.entry(rows.bounds, row), self.entry(rows.bounds, row + 1), action)

    def fold(
        self, start: Index | int, stop: Index, step: Callable[[Index, Element], Element], total: Element
    ) -> Element:
        """Update a total at each position from `start` up to `stop`."""
        if not self.is_written_out:
            return count(self.graph, start, stop, lambda position, state: [step(position, state[0])], [total])[0]
        for position in range((Index() + start).offset, stop.offset):
            total = step(Index(position), total)
        return total
