"""Convert between views and the other forms of an array: separate scalars, and each member's own memory."""

from functools import partial
from typing import Any

import numpy as np

from jaxode.scalar.arithmetic import Scalar, dtype_of
from jaxode.scalar.graph import INDEX, Graph, Memory, Node
from jaxode.scalar.memory import load, scalars, store
from jaxode.scalar.rolled.fusion import plan, visit
from jaxode.scalar.rolled.loops import Cursor, repeat
from jaxode.scalar.rolled.views import Repeated, Table, View

_FEW = 16  # Each distinct scalar that is repeated gets loops of its own. More than a few go to memory instead.
_READING = 10  # To write out an element takes as long as this many operations, even if it folds to a constant.


def table(graph: Graph, values: np.ndarray) -> View:
    """View some constants."""
    return View.of(graph, Table(values.ravel()), values.shape, values.dtype)


def to_view(graph: Graph, value: Any) -> View:
    """Return any array as a view."""
    if isinstance(value, View):
        return value
    if isinstance(value, np.ndarray):
        return _gathered(graph, value)
    if value.kind == "table":
        return table(graph, value.contents)
    whole = partial(read_window, graph, value, graph.const(0, INDEX), np.arange(value.size).reshape(value.shape))
    if value.kind != "input":
        return whole()
    if value not in graph.spilled:
        with graph.at_root():
            graph.spilled[value] = whole()
    return graph.spilled[value]


def _gathered(graph: Graph, array: np.ndarray) -> View:
    compact = array[(*(slice(None) if stride else slice(1) for stride in array.strides), ...)]
    numbers: dict[Scalar, int] = {}
    which = np.array([numbers.setdefault(scalar, len(numbers)) for scalar in compact.flat]).reshape(compact.shape)
    dtype = dtype_of(compact.flat[0])
    if all(isinstance(scalar, Node) and scalar.op == "const" for scalar in numbers):
        codes = table(graph, np.array([scalar.attr for scalar in numbers], dtype)).codes  # type: ignore[union-attr]
    elif len(numbers) <= max(_FEW, array.size // _FEW):
        codes = np.array([View.of(graph, Repeated(scalar), (), dtype).codes for scalar in numbers])
    else:
        memory = View.allocate(graph, (len(numbers),), dtype)
        for position, scalar in enumerate(numbers):
            Cursor(graph, None).write(memory[position : position + 1], scalar)
        codes = memory.codes
    return View(graph, np.broadcast_to(codes[which], array.shape), dtype)


def to_scalars(graph: Graph, value: Any) -> np.ndarray:
    """Return any array as separate scalars."""
    if not isinstance(value, View):
        return scalars(graph, value)
    graph.require(_READING * value.size)
    found = np.empty(value.size, object)
    if value.size:
        flat, cursor = value.ravel(), Cursor(graph, None)
        plan(flat)
        found[:] = [cursor.read(flat[position : position + 1]) for position in range(value.size)]
    return found.reshape(value.shape)


def constants(graph: Graph, value: Any) -> np.ndarray | None:
    """Return an array's values if they are known now."""
    if isinstance(value, Memory) and value.kind != "table":
        return None
    if isinstance(value, np.ndarray) and not all(isinstance(x, Node) and x.op == "const" for x in value.flat):
        return None
    view = to_view(graph, value)
    if not all(isinstance(source, Table) for source in view.sources):
        return None
    values = np.empty(view.size, view.dtype)
    for number, index, positions in view.ravel().split():
        values[index] = graph.sources[number].values[positions]
    return values.reshape(view.shape)


def read_window(graph: Graph, memory: Memory, base: Node, offsets: np.ndarray) -> View:
    """Copy the elements at some offsets from a position, which may differ from lane to lane."""
    copy = View.allocate(graph, offsets.shape, memory.dtype)

    def step(cursor: Cursor, _: list[Scalar]) -> list[Scalar]:
        cursor.write(copy.ravel(), load(graph, memory, base + cursor.constant(offsets.ravel().astype(INDEX)), 0))
        return []

    repeat(graph, offsets.size, step)
    return copy


def write_row(memory: Memory, base: Node, row: View, enabled: Node) -> None:
    """Write a view from a position on, in the lanes that are enabled."""
    graph = row.graph

    def write(cursor: Cursor, elements: np.ndarray, value: Scalar, _: list[Scalar]) -> list[Scalar]:
        store(graph, memory, base + cursor.constant(elements.astype(INDEX)), [value], enabled)
        return []

    visit(row, write)
