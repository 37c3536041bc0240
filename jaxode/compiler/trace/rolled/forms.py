"""Convert between the forms of an array: separate scalars, a view, or a place in memory."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from jaxode.compiler.graph.memory import Input, Memory, Rows, Table, Vector
from jaxode.compiler.graph.nodes import INDEX, Constant, Node, Undefined
from jaxode.compiler.graph.operations import Index, Place
from jaxode.compiler.trace.arithmetic import Element, dtype_of, parts
from jaxode.compiler.trace.rolled.fusion import copied, evaluated, plan, visit
from jaxode.compiler.trace.rolled.loops import Cursor, along, element, even_strides, repeat, set_element
from jaxode.compiler.trace.rolled.views import Computed, Repeated, Source, View
from jaxode.compiler.trace.state import Packed, Trace
from jaxode.compiler.trace.windows import Scalars, checked_dtype, collect, load, scalars, store

Value = Scalars | Memory | View

_FEW = 16  # Each distinct scalar that is repeated gets loops of its own. More than a few go to memory instead.


def is_undefined(value: Value) -> bool:
    """Tell whether an array is one undefined scalar, repeated."""
    is_repeated = isinstance(value, np.ndarray) and value.size > 0 and not any(value.strides)
    return is_repeated and isinstance(np.asarray(value).flat[0], Undefined)


def table(graph: Trace, values: np.ndarray) -> View:
    """View some constants."""
    return View.of(graph, graph.table(values.ravel()), values.shape, values.dtype)


def to_view(graph: Trace, value: Value) -> View:
    """Return any array as a view."""
    if isinstance(value, View):
        return value
    if isinstance(value, np.ndarray):
        return _gathered(graph, value)
    if isinstance(value, Table | Input | Vector):
        return View.of(graph, value, value.shape, checked_dtype(value.dtype))
    copy = View.allocate(graph, value.shape, value.dtype)

    def step(cursor: Cursor, _: list[Element]) -> list[Element]:
        cursor.write(copy.ravel(), load(graph, value, positions(cursor, np.arange(value.size)), 0))
        return []

    repeat(graph, value.size, step)
    return copy


def positions(cursor: Cursor, values: np.ndarray) -> Node:
    """Return this pass's entry of some positions, for a load or a store."""
    return parts(cursor.constant(values.astype(INDEX)))[0]


def _gathered(graph: Trace, array: Scalars) -> View:
    compact = array[(*(slice(None) if stride else slice(1) for stride in array.strides), ...)]
    numbers: dict[Element, int] = {}
    which = np.array([numbers.setdefault(scalar, len(numbers)) for scalar in compact.flat]).reshape(compact.shape)
    dtype = dtype_of(compact.flat[0])
    if (known := _values(list(numbers))) is not None:
        codes = table(graph, known).codes
    elif len(numbers) <= _FEW and len(numbers) < array.size:
        codes = np.array([View.of(graph, Repeated(scalar), (), dtype).codes for scalar in numbers])
    else:
        codes = View.of(graph, _packed(graph, list(numbers)).memory, (len(numbers),), dtype).codes
    return View(graph=graph, codes=np.broadcast_to(codes[which], array.shape), dtype=dtype)


def _values(items: Sequence[Element]) -> np.ndarray | None:
    """Return the values of some scalars, if all are constants."""
    nodes = [node for scalar in items for node in parts(scalar)]
    known = [node.value for node in nodes if isinstance(node, Constant)]
    return np.array(known).view(dtype_of(items[0])) if len(known) == len(nodes) else None


def _packed(graph: Trace, items: Sequence[Element]) -> Place:
    """Put some scalars in a vector, unless they are in one already."""
    key = tuple(node for scalar in items for node in parts(scalar))
    if key not in graph.packed or not graph.packed[key].block.is_open:
        with graph.hoisted() if all(node.block is graph.root for node in key) else nullcontext():
            vector = Vector((len(items),), dtype_of(items[0]), is_fixed=graph.is_hoisting)
            for position, scalar in enumerate(items):
                set_element(graph, vector, Index(position), scalar)
            graph.packed[key] = Packed(Place(vector), graph.current)
    return graph.packed[key].place


def to_scalars(graph: Trace, value: Value) -> Scalars:
    """Return any array as separate scalars."""
    if not isinstance(value, View):
        return scalars(graph, value)
    graph.require(value.size)
    flat = value.ravel().resolved()
    cursor = Cursor(graph)
    if flat.pending():
        plan(flat)
        flat = flat.resolved()
    found = np.empty(value.size, object)
    for number, index, where in flat.split():
        source = graph.sources[number]
        distinct, first, which = np.unique(where, return_index=True, return_inverse=True)
        if isinstance(source, Computed):
            items = [cursor.read(flat[index][k : k + 1]) for k in first]
        else:
            items = [element(graph, source, Index(position)) for position in distinct.tolist()]
        found[index] = collect(items, [len(items)])[which]
    return found.reshape(value.shape)


def unpacked(graph: Trace, vector: Vector) -> Value:
    """Return what a vector holds, in the form that suits its length."""
    view = View.of(graph, vector, vector.shape, vector.dtype)
    if graph.is_long(vector):
        return view
    array = to_scalars(graph, view)
    if graph.current is not graph.root:
        key = tuple(node for scalar in array.flat for node in parts(scalar))
        graph.packed[key] = Packed(Place(vector), graph.current)
    return array


def to_place(graph: Trace, value: Value) -> Place:
    """Return where an array lies in memory, in order and with no gaps. It is put there if need be."""
    if isinstance(value, np.ndarray) and not graph.is_long(value):
        return _packed(graph, list(value.flat))
    view = to_view(graph, value).ravel()
    if view.pending():
        view = evaluated(view)
    view = view.resolved()
    if len(view.sources) > 1 or not isinstance(view.sources[0], Vector) or np.any(np.diff(view.positions) != 1):
        key = view.codes.tobytes()
        if key not in graph.packed or not graph.packed[key].block.is_open:
            with graph.hoisted() if view.is_fixed else nullcontext():
                graph.packed[key] = Packed(_place_of(copied(view)), graph.current)
        return graph.packed[key].place
    return _place_of(view)


def _place_of(view: View) -> Place:
    assert isinstance(view.sources[0], Vector)
    return Place(view.sources[0], int(view.positions[0]) * (2 if view.dtype.kind == "c" else 1))


def to_memory(graph: Trace, value: Memory | View) -> Memory:
    """Return memory that holds just this array, in order, so that each lane can index it."""
    if isinstance(value, Memory):
        return value
    if (known := constants(graph, value)) is not None:
        return graph.table(known)
    view = value.resolved()
    source = view.sources[0]
    if isinstance(source, Memory) and np.array_equal(
        view.codes, View.of(graph, source, source.shape, view.dtype).codes
    ):
        return source
    with graph.hoisted() if view.is_fixed else nullcontext():
        (source,) = copied(view).sources
    assert isinstance(source, Vector)
    return source


def constants(graph: Trace, value: Value) -> np.ndarray | None:
    """Return an array's values if they are known now."""
    if isinstance(value, Memory):
        return value.values if isinstance(value, Table) else None
    if isinstance(value, np.ndarray):
        if not isinstance(parts(value.flat[0])[0], Constant) or (known := _values(list(value.flat))) is None:
            return None
        return known.reshape(value.shape)
    if not all(isinstance(source, Table) for source in value.sources):
        return None
    values = np.empty(value.size, value.dtype)
    for number, index, where in value.ravel().split():
        source = graph.sources[number]
        assert isinstance(source, Table)
        values[index] = source.values.reshape(-1)[where]
    return values.reshape(value.shape)


class Strided(NamedTuple):
    """An array whose elements lie evenly along each axis of one source, so that any nest of loops can read it."""

    source: Source
    offset: int
    strides: list[int]

    @staticmethod
    def of(view: View) -> "Strided":
        """Evaluate and copy a view as far as need be."""
        view = evaluated(view)
        if (strides := even_strides(view.positions)) is not None:
            return Strided(source=view.sources[0], offset=int(view.positions.flat[0]), strides=strides)
        known = constants(view.graph, view)
        with view.graph.hoisted() if view.is_fixed else nullcontext():
            return Strided.of(copied(view) if known is None else table(view.graph, known))

    def read(self, graph: Trace, *counters: Index) -> Element:
        """Return the element that some counters point at."""
        return element(graph, self.source, along(counters, self.strides, self.offset))


def write_row(memory: Rows, base: Node, row: View, enabled: Node) -> None:
    """Write a view from a position on, in the lanes that are enabled."""

    def put(cursor: Cursor, elements: np.ndarray, value: Element, _: list[Element]) -> list[Element]:
        store(row.graph, memory, base + positions(cursor, elements), [value], enabled)
        return []

    visit(row, put)
