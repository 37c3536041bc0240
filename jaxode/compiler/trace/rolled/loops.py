"""Counted loops, and the reading and writing of one element in each pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext

import numpy as np

from jaxode.compiler.graph.memory import Input, Table, Vector
from jaxode.compiler.graph.nodes import INDEX, Node
from jaxode.compiler.graph.operations import Index
from jaxode.compiler.trace.arithmetic import Element, assemble, parts
from jaxode.compiler.trace.rolled.views import Computed, Repeated, Source, View
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.windows import checked_dtype, load, number, strides_of


def cells(position: Index, dtype: np.dtype) -> list[Index]:
    """Return the cells that hold an element."""
    return [position * 2, position * 2 + 1] if dtype.kind == "c" else [position]


def element(graph: Trace, source: Source, position: Index) -> Element:
    """Read an element of a source that has nothing pending."""
    assert not isinstance(source, Computed)
    if isinstance(source, Repeated):
        return source.scalar
    if isinstance(source, Input) and not source.is_shared and position.terms:
        source = _side_by_side(graph, source)
    wanted = cells(position, checked_dtype(source.dtype))
    if not isinstance(source, Vector):
        return assemble([graph.lookup(source, cell) for cell in wanted])
    with graph.at_root() if source.is_fixed and not position.terms else nullcontext():
        return assemble([graph.get(source, cell) for cell in wanted])


def set_element(graph: Trace, vector: Vector, position: Index, value: Element) -> None:
    """Write an element."""
    for cell, node in zip(cells(position, vector.dtype), parts(value), strict=True):
        graph.put(vector, cell, node)


def _side_by_side(graph: Trace, source: Input) -> Vector:
    """Copy each member's input, as it starts, to where a loop can read all the lanes at once."""

    def copy(cursor: Cursor, _: list[Element]) -> list[Element]:
        position = cursor.constant(np.arange(source.size, dtype=INDEX))
        assert isinstance(position, Node)
        set_element(graph, graph.copies[source], cursor.counters[0], load(graph, source, position, 0))
        return []

    if source not in graph.copies:
        graph.copies[source] = Vector(source.shape, source.dtype, is_fixed=True)
        with graph.hoisted():
            repeat(graph, source.size, copy)
    return graph.copies[source]


def even_strides(positions: np.ndarray) -> list[int] | None:
    """Return how far an array of positions moves along each axis, if it does so evenly."""
    first = positions.flat[0]
    strides = [int(positions.flat[step] - first) if n > 1 else 0 for n, step in _axes(positions.shape)]
    grids: Sequence[np.ndarray] = np.indices(positions.shape, sparse=True)
    expected = sum((grid * stride for grid, stride in zip(grids, strides, strict=True)), first)
    return strides if np.array_equal(np.broadcast_to(expected, positions.shape), positions) else None


def _axes(shape: Sequence[int]) -> list[tuple[int, int]]:
    return list(zip(shape, strides_of(shape).tolist(), strict=True))


def along(counters: Sequence[Index], strides: Sequence[int], offset: int = 0) -> Index:
    """Return the position that some counters reach with the given strides."""
    return sum((counter * int(stride) for counter, stride in zip(counters, strides, strict=True)), Index(int(offset)))


class Cursor:
    """One pass of a nest of loops. It takes flat views that have an element for each pass, all of one kind.

    Attributes:
        counters: Count the passes of each loop, from the outermost in.
        shape: How many passes each makes.
        copies: Where to keep the values of some sources, as they are computed.
    """

    def __init__(self, graph: Trace, counters: Sequence[Index] = (), shape: Sequence[int] = ()) -> None:
        self.graph = graph
        self.counters = counters
        self.shape = shape
        self.copies: dict[Computed, View] = {}
        self._known: dict[bytes, Element] = {}

    def index(self, positions: np.ndarray) -> Index:
        """Return this pass's entry of some positions. Evenly spaced ones need no table."""
        first = int(positions[0])
        if len(positions) == 1:
            return Index(first)
        if (strides := even_strides(positions.reshape(self.shape))) is not None:
            return along(self.counters, strides, first)
        # Counting from the first position lets accesses with the same pattern share their table.
        return self.graph.entry(positions - first, self._pass) + first

    def read(self, view: View) -> Element:
        """Return this pass's element, computing it if need be."""
        view = view.resolved()
        key = view.codes.tobytes()
        if key not in self._known:
            self._known[key] = self._evaluate(view)
        return self._known[key]

    def write(self, view: View, value: Element, shift: Index | None = None) -> None:
        """Set this pass's element of a view of memory, or the one so many further on."""
        (vector,) = view.sources
        assert isinstance(vector, Vector)
        set_element(self.graph, vector, self.index(view.positions) + (shift or 0), value)

    def constant(self, values: np.ndarray) -> Element:
        """Return this pass's entry of a NumPy array."""
        if values.tobytes() == values[:1].tobytes() * len(values):
            return number(self.graph, values[0])
        return element(self.graph, self.graph.table(values), self._pass)

    @property
    def _pass(self) -> Index:
        return along(self.counters, strides_of(self.shape).tolist())

    def _evaluate(self, view: View) -> Element:
        (source,) = view.sources
        positions = view.positions
        if isinstance(source, Table):
            return self.constant(source.values.reshape(-1)[positions])
        if not isinstance(source, Computed):
            return element(self.graph, source, Index() if isinstance(source, Repeated) else self.index(positions))
        value = source.function(*[self.read(operand[positions]) for operand in source.operands])
        if source in self.copies:
            self.write(self.copies[source][positions], value)
        return value


def count(
    graph: Trace,
    start: Index | int,
    stop: Index | int,
    step: Callable[[Index, list[Element]], Sequence[Element] | None],
    state: Sequence[Element] = (),
) -> list[Element]:
    """Apply `step` at each position from `start` up to `stop`, carrying scalars that may be complex."""

    def joined(nodes: list[Node]) -> list[Element]:
        remaining = iter(nodes)
        return [assemble([next(remaining) for _ in parts(scalar)]) for scalar in state]

    def on_parts(position: Index, nodes: list[Node]) -> list[Node]:
        return [node for scalar in step(position, joined(nodes)) or () for node in parts(scalar)]

    initial = [node for scalar in state for node in parts(scalar)]
    return joined(graph.repeat(Index() + start, Index() + stop, on_parts, initial))


def repeat(
    graph: Trace, passes: int, step: Callable[[Cursor, list[Element]], Sequence[Element]], state: Sequence[Element] = ()
) -> list[Element]:
    """Apply `step` so many times, carrying a state from each pass to the next."""
    return count(graph, 0, passes, lambda counter, state: step(Cursor(graph, [counter], [passes]), state), state)
