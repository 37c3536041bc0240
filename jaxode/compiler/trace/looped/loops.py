"""Counted loops, and the reading and writing of one element in each pass.

The Python function that is given as a loop's body is called just once, with a symbolic counter. It adds the operations
of one pass to the graph.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext

import numpy as np

from jaxode.compiler.graph.builder import Graph
from jaxode.compiler.graph.memory import Input, Table, Vector
from jaxode.compiler.graph.nodes import INDEX, Node
from jaxode.compiler.graph.operations import Index
from jaxode.compiler.trace.elements import Element, all_parts, assemble, parts
from jaxode.compiler.trace.looped.views import Computed, Repeated, Source, View, ViewGraph
from jaxode.compiler.trace.scalars import checked_dtype, load, number, strides_of


def _cells(position: Index, dtype: np.dtype) -> list[Index]:
    """Return the cells of memory that hold the element at a position: two if it is complex, and otherwise one."""
    return [position * 2, position * 2 + 1] if dtype.kind == "c" else [position]


def get_element(graph: ViewGraph, source: Source, position: Index) -> Element:
    """Read an element of a source that is memory or a repeated scalar."""
    assert not isinstance(source, Computed)
    if isinstance(source, Repeated):
        return source.scalar
    is_in_loop = bool(position.terms)
    if isinstance(source, Input) and not source.is_shared and is_in_loop:
        source = _copy_of_input(graph, source)
    cells = _cells(position, checked_dtype(source.dtype))
    if not isinstance(source, Vector):
        return assemble([graph.lookup(source, cell) for cell in cells])
    with graph.at_root() if source.is_fixed and not is_in_loop else nullcontext():
        return assemble([graph.get(source, cell) for cell in cells])


def set_element(graph: Graph, vector: Vector, position: Index, value: Element) -> None:
    """Write an element of a vector, in all lanes."""
    for cell, node in zip(_cells(position, vector.dtype), parts(value), strict=True):
        graph.put(vector, cell, node)


def _copy_of_input(graph: ViewGraph, source: Input) -> Vector:
    """Return a vector to which each member copies its input as it starts, so that loops can read all lanes at once."""

    def copy_element(cursor: Cursor, _: list[Element]) -> list[Element]:
        position = cursor.constant(np.arange(source.size, dtype=INDEX))
        assert isinstance(position, Node)
        set_element(graph, graph.input_copies[source], cursor.counters[0], load(graph, source, position))
        return []

    if source not in graph.input_copies:
        graph.input_copies[source] = Vector(source.shape, source.dtype, is_fixed=True)
        with graph.hoisted():
            cursor_loop(graph, source.size, copy_element)
    return graph.input_copies[source]


def even_strides(positions: np.ndarray) -> list[int] | None:
    """Return the strides s with `positions[i, j, ...] = positions[0, 0, ...] + i s[0] + j s[1] + ...`, or None."""
    first = positions.flat[0]
    neighbours = strides_of(positions.shape).tolist()  # The flat index of the second entry along each axis.
    strides = [
        int(positions.flat[neighbour] - first) if length > 1 else 0
        for length, neighbour in zip(positions.shape, neighbours, strict=True)
    ]
    grids: Sequence[np.ndarray] = np.indices(positions.shape, sparse=True)
    expected = sum((grid * stride for grid, stride in zip(grids, strides, strict=True)), first)
    return strides if np.array_equal(np.broadcast_to(expected, positions.shape), positions) else None


def strided_index(counters: Sequence[Index], strides: Sequence[int], offset: int = 0) -> Index:
    """Return `offset + counters[0] * strides[0] + counters[1] * strides[1] + ...`."""
    terms = (counter * int(stride) for counter, stride in zip(counters, strides, strict=True))
    return sum(terms, Index(int(offset)))


class Cursor:
    """The current pass of a nest of loops.

    Its methods take a flat array or view with an entry for each pass, in row-major order, and act on the entry of the
    current pass. The elements of such a view must all be of one kind (see `fusion.py`). With no counters, a cursor
    stands for code outside any loop, and takes arrays of one entry.

    Attributes:
        counters: The counter of each loop, from the outermost in.
        shape: How many passes each loop makes.
        copies: For some pending sources, the memory to which their elements are written as they are computed.
    """

    def __init__(self, graph: ViewGraph, counters: Sequence[Index] = (), shape: Sequence[int] = ()) -> None:
        self.graph = graph
        self.counters = counters
        self.shape = shape
        self.copies: dict[Computed, View] = {}
        self._already_read: dict[bytes, Element] = {}  # By the codes of the view.

    def index(self, positions: np.ndarray) -> Index:
        """Return this pass's entry of some positions: from the counters if they are evenly spaced, or from a table."""
        first = int(positions[0])
        if len(positions) == 1:
            return Index(first)
        if (strides := even_strides(positions.reshape(self.shape))) is not None:
            return strided_index(self.counters, strides, first)
        # Counting from the first position lets accesses with the same pattern share their table.
        return self.graph.entry(positions - first, self._pass_number) + first

    def read(self, view: View) -> Element:
        """Return this pass's element of a view, computing it if need be."""
        view = view.resolved()
        key = view.codes.tobytes()
        if key not in self._already_read:
            self._already_read[key] = self._evaluate(view)
        return self._already_read[key]

    def write(self, view: View, value: Element, shift: Index | None = None) -> None:
        """Set this pass's element of a view of one vector, or the element `shift` positions further on."""
        (vector,) = view.sources
        assert isinstance(vector, Vector)
        set_element(self.graph, vector, self.index(view.positions) + (shift or 0), value)

    def constant(self, values: np.ndarray) -> Element:
        """Return this pass's entry of a NumPy array. That takes a table, unless all entries have the same bits."""
        if values.tobytes() == values[:1].tobytes() * len(values):
            return number(self.graph, values[0])
        return get_element(self.graph, self.graph.table(values), self._pass_number)

    @property
    def _pass_number(self) -> Index:
        """How many passes of the innermost body came before this one."""
        return strided_index(self.counters, strides_of(self.shape).tolist())

    def _evaluate(self, view: View) -> Element:
        """Add the operations for this pass's element of a resolved view, and for all that is pending behind it."""
        (source,) = view.sources
        positions = view.positions
        if isinstance(source, Table):
            return self.constant(source.values.reshape(-1)[positions])
        if isinstance(source, Repeated):
            return source.scalar
        if not isinstance(source, Computed):
            return get_element(self.graph, source, self.index(positions))
        value = source.function(*[self.read(operand[positions]) for operand in source.operands])
        if source in self.copies:
            self.write(self.copies[source][positions], value)
        return value


def counted_loop(
    graph: Graph,
    start: Index | int,
    stop: Index | int,
    step: Callable[[Index, list[Element]], Sequence[Element] | None],
    state: Sequence[Element] = (),
) -> list[Element]:
    """Build `for counter in range(start, stop): state = step(counter, state)`, and return the final state.

    The state's elements may be complex. If there are none, `step` may return None.
    """

    def to_elements(nodes: list[Node]) -> list[Element]:
        remaining = iter(nodes)
        return [assemble([next(remaining) for _ in parts(element)]) for element in state]

    def step_on_parts(counter: Index, nodes: list[Node]) -> list[Node]:
        return all_parts(step(counter, to_elements(nodes)) or ())

    return to_elements(graph.repeat(Index() + start, Index() + stop, step_on_parts, all_parts(state)))


def cursor_loop(
    graph: ViewGraph,
    passes: int,
    step: Callable[[Cursor, list[Element]], Sequence[Element]],
    state: Sequence[Element] = (),
) -> list[Element]:
    """Build a loop of so many passes of `state = step(cursor, state)`, and return the final state."""

    def step_with_cursor(counter: Index, state: list[Element]) -> Sequence[Element]:
        return step(Cursor(graph, counters=[counter], shape=[passes]), state)

    return counted_loop(graph, 0, passes, step_with_cursor, state)
