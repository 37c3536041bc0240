"""Convert between the forms of an array: separate scalars, a view, or a place in memory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxode.compiler.graph.memory import Input, Memory, Rows, Table, Vector
from jaxode.compiler.graph.nodes import INDEX, Constant, Node, Undefined
from jaxode.compiler.graph.operations import Index, Place
from jaxode.compiler.trace.elements import Element, all_parts, dtype_of, parts
from jaxode.compiler.trace.looped.fusion import copied, evaluated, for_each_element, plan_loops
from jaxode.compiler.trace.looped.loops import (
    Cursor,
    cursor_loop,
    even_strides,
    get_element,
    set_element,
    strided_index,
)
from jaxode.compiler.trace.looped.views import Computed, Repeated, Source, View, ViewGraph
from jaxode.compiler.trace.scalars import Scalars, checked_dtype, collect, load, store, without_repeats
from jaxode.compiler.trace.state import Packed, Trace
from jaxode.compiler.trace.windows import read_all

Value = Scalars | Memory | View  # An array, in any of the forms that it takes while it is traced.

# Each distinct scalar that is repeated in a view gets loops of its own. More than this many go to memory instead.
_MOST_REPEATED = 16


def is_undefined(value: Value) -> bool:
    """Tell whether an array is one undefined scalar, repeated."""
    is_repeated = isinstance(value, np.ndarray) and value.size > 0 and not any(value.strides)
    return is_repeated and isinstance(np.asarray(value).flat[0], Undefined)


def constant_view(graph: ViewGraph, values: np.ndarray) -> View:
    """Return a view of a table that holds some numbers."""
    return View.of(graph, graph.table(values.ravel()), values.shape, values.dtype)


def known_values(value: Value) -> np.ndarray | None:
    """Return the numbers in an array if all are known while the kernel is built, and otherwise None."""
    if isinstance(value, Memory):
        return value.values if isinstance(value, Table) else None
    if isinstance(value, np.ndarray):
        if not isinstance(parts(value.flat[0])[0], Constant):  # Saves going through them all.
            return None
        known = _known_elements(list(value.flat))
        return None if known is None else known.reshape(value.shape)
    if not all(isinstance(source, Table) for source in value.sources):
        return None
    values = np.empty(value.size, value.dtype)
    for number, index, positions in value.ravel().by_source():
        source = value.graph.sources[number]
        assert isinstance(source, Table)
        values[index] = source.values.reshape(-1)[positions]
    return values.reshape(value.shape)


def _known_elements(elements: Sequence[Element]) -> np.ndarray | None:
    """Return the values of some elements if all are constants, and otherwise None."""
    nodes = all_parts(elements)
    known = [node.value for node in nodes if isinstance(node, Constant)]
    return np.array(known).view(dtype_of(elements[0])) if len(known) == len(nodes) else None


def to_view(graph: Trace, value: Value) -> View:
    """Return any array as a view. A member's own `Rows` cannot be a source, so they are copied."""
    if isinstance(value, View):
        return value
    if isinstance(value, np.ndarray):
        return _view_of_scalars(graph, value)
    if isinstance(value, Table | Input | Vector):
        return View.of(graph, value, value.shape, checked_dtype(value.dtype))
    copy = View.allocate(graph, value.shape, value.dtype)

    def copy_element(cursor: Cursor, _: list[Element]) -> list[Element]:
        position = _position_node(cursor, np.arange(value.size))
        cursor.write(copy.ravel(), load(graph, value, position))
        return []

    cursor_loop(graph, value.size, copy_element)
    return copy


def _position_node(cursor: Cursor, positions: np.ndarray) -> Node:
    """Return this pass's entry of some positions as a scalar of the graph, which is what a load or a store takes."""
    return parts(cursor.constant(positions.astype(INDEX)))[0]


def _view_of_scalars(graph: Trace, array: Scalars) -> View:
    """View the distinct scalars of an array: in a table if they are constants, as repeats if few, or in a vector."""
    compact = without_repeats(array)
    label_of: dict[Element, int] = {}
    labels = np.array([label_of.setdefault(scalar, len(label_of)) for scalar in compact.flat]).reshape(compact.shape)
    distinct = list(label_of)
    dtype = dtype_of(compact.flat[0])
    if (known := _known_elements(distinct)) is not None:
        codes = constant_view(graph, known).codes
    elif len(distinct) <= _MOST_REPEATED and len(distinct) < array.size:
        codes = np.array([View.of(graph, Repeated(scalar), (), dtype).codes for scalar in distinct])
    else:
        codes = View.of(graph, _pack(graph, distinct).memory, (len(distinct),), dtype).codes
    return View(graph=graph, codes=np.broadcast_to(codes[labels], array.shape), dtype=dtype)


def _is_packed(graph: Trace, key: tuple[Node, ...] | bytes) -> bool:
    """Tell whether an array already lies in memory that the current block can rely on."""
    return key in graph.packed and graph.packed[key].block.is_open


def _pack(graph: Trace, elements: Sequence[Element]) -> Place:
    """Put some elements in a vector, unless they are in one already, and return where they are."""
    key = tuple(all_parts(elements))
    if not _is_packed(graph, key):
        with graph.hoisted_if(all(node.block is graph.root for node in key)):
            vector = Vector((len(elements),), dtype_of(elements[0]), is_fixed=graph.is_hoisting)
            for position, element in enumerate(elements):
                set_element(graph, vector, Index(position), element)
            graph.packed[key] = Packed(place=Place(vector), block=graph.current)
    return graph.packed[key].place


def to_scalars(graph: Trace, value: Value) -> Scalars:
    """Return any array as separate scalars. A position of a source that a view repeats is read only once."""
    if not isinstance(value, View):
        return read_all(graph, value)
    graph.require(value.size)
    flat = value.ravel().resolved()
    cursor = Cursor(graph)
    if flat.pending():
        plan_loops(flat)
        flat = flat.resolved()
    scalars = np.empty(value.size, object)
    for number, index, positions in flat.by_source():
        source = graph.sources[number]
        distinct, first_uses, labels = np.unique(positions, return_index=True, return_inverse=True)
        if isinstance(source, Computed):
            elements = [cursor.read(flat[index][k : k + 1]) for k in first_uses]
        else:
            elements = [get_element(graph, source, Index(position)) for position in distinct.tolist()]
        scalars[index] = collect(elements, [len(elements)])[labels]
    return scalars.reshape(value.shape)


def unroll_if_short(graph: Trace, value: Value) -> Value:
    """Turn a view into scalars unless it is long. Any other array stays as it is."""
    return to_scalars(graph, value) if isinstance(value, View) and not graph.is_long(value) else value


def unpacked(graph: Trace, vector: Vector) -> Value:
    """Return what a vector holds: as a view if it is long, and otherwise as scalars.

    The graph remembers where those scalars came from, so that passing them on to a function takes no copy.
    """
    view = View.of(graph, vector, vector.shape, vector.dtype)
    if graph.is_long(vector):
        return view
    array = to_scalars(graph, view)
    if graph.current is not graph.root:
        graph.packed[tuple(all_parts(array.flat))] = Packed(place=Place(vector), block=graph.current)
    return array


def to_place(graph: Trace, value: Value) -> Place:
    """Return where an array lies in a vector, in order and with no gaps. It is put there if need be."""
    if isinstance(value, np.ndarray) and not graph.is_long(value):
        return _pack(graph, list(value.flat))
    view = to_view(graph, value).ravel()
    if view.pending():
        view = evaluated(view)
    view = view.resolved()
    is_in_one_vector = len(view.sources) == 1 and isinstance(view.sources[0], Vector)
    if is_in_one_vector and np.all(np.diff(view.positions) == 1):
        return _place_of(view)
    key = view.codes.tobytes()
    if not _is_packed(graph, key):
        with graph.hoisted_if(view.is_fixed):
            graph.packed[key] = Packed(place=_place_of(copied(view)), block=graph.current)
    return graph.packed[key].place


def _place_of(view: View) -> Place:
    """Return the cell at which a flat view of one vector begins."""
    (vector,) = view.sources
    assert isinstance(vector, Vector)
    cells_per_element = 2 if view.dtype.kind == "c" else 1
    return Place(memory=vector, offset=int(view.positions[0]) * cells_per_element)


def to_memory(graph: Trace, value: Memory | View) -> Memory:
    """Return memory that holds just this array, in order, so that each lane can index it."""
    if isinstance(value, Memory):
        return value
    if (known := known_values(value)) is not None:
        return graph.table(known)
    view = value.resolved()
    source = view.sources[0]
    if isinstance(source, Memory):
        whole_source = View.of(graph, source, source.shape, view.dtype)
        if np.array_equal(view.codes, whole_source.codes):
            return source
    with graph.hoisted_if(view.is_fixed):
        (source,) = copied(view).sources
    assert isinstance(source, Vector)
    return source


class Strided(NamedTuple):
    """An array whose elements lie evenly along each axis of one source, so that any nest of loops can read it.

    Attributes:
        source: Memory or a repeated scalar.
        offset: The position in the source of the first element.
        strides: How far the position moves with a step along each axis.
    """

    source: Source
    offset: int
    strides: list[int]

    @staticmethod
    def of(view: View) -> "Strided":
        """Evaluate a view, and copy it too if its elements do not lie evenly."""
        view = evaluated(view)
        if (strides := even_strides(view.positions)) is not None:
            return Strided(source=view.sources[0], offset=int(view.positions.flat[0]), strides=strides)
        known = known_values(view)
        with view.graph.hoisted_if(view.is_fixed):
            return Strided.of(copied(view) if known is None else constant_view(view.graph, known))

    def read(self, graph: ViewGraph, *indices: Index) -> Element:
        """Return the element at an index along each axis."""
        return get_element(graph, self.source, strided_index(indices, self.strides, self.offset))


def write_row(memory: Rows, base: Node, row: View, enabled: Node) -> None:
    """Write a view to a member's own memory from the flat position `base` on, in the lanes that are enabled."""

    def put(cursor: Cursor, elements: np.ndarray, value: Element, _: list[Element]) -> list[Element]:
        store(row.graph, memory, base + _position_node(cursor, elements), [value], enabled)
        return []

    for_each_element(row, put)
