"""Counted loops, and the reading and writing of one element in each pass."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxode.scalar.arithmetic import Scalar, assemble, parts, real_dtype
from jaxode.scalar.graph import Graph, Memory, Node
from jaxode.scalar.rolled.views import Computed, Repeated, Table, View


class Cursor:
    """One pass of a loop. It takes flat views that have an element for each pass, all of one kind.

    Attributes:
        counter: Counts the passes; None if there is only one.
        copies: Where to keep the values of some sources, as they are computed.
    """

    def __init__(self, graph: Graph, counter: Node | None) -> None:
        self.graph, self.counter = graph, counter
        self.copies: dict[Computed, View] = {}
        self._known: dict[bytes, Scalar] = {}

    def read(self, view: View) -> Scalar:
        """Return this pass's element, computing it if need be."""
        view = view.resolved()
        key = view.codes.tobytes()
        if key not in self._known:
            self._known[key] = self._evaluate(view)
        return self._known[key]

    def write(self, view: View, value: Scalar) -> None:
        """Set this pass's element of a view of memory."""
        for place, node in zip(_places(view), parts(value), strict=True):
            self._append("put", (node,), None, place)

    def constant(self, values: np.ndarray) -> Scalar:
        """Return this pass's entry of a NumPy array."""
        if values.dtype.kind == "c":
            return assemble([*parts(self.constant(values.real)), *parts(self.constant(values.imag))])
        if values.tobytes() == values[:1].tobytes() * len(values):
            return self.graph.const(values[0], values.dtype)
        return self._append("entry", (), values.dtype, values)

    def _evaluate(self, view: View) -> Scalar:
        (source,), positions = view.sources, view.positions
        if isinstance(source, Repeated):
            return source.scalar
        if isinstance(source, Table):
            return self.constant(source.values[positions])
        if isinstance(source, Memory):
            return assemble([self._append("get", (), real_dtype(view.dtype), place) for place in _places(view)])
        value = source.function(*[self.read(operand[positions]) for operand in source.operands])
        if source in self.copies:
            self.write(self.copies[source][positions], value)
        return value

    def _append(self, op: str, args: tuple[Node, ...], dtype: Any, attr: Any) -> Node:
        return self.graph.append(op, args if self.counter is None else (*args, self.counter), dtype, attr)


def _places(view: View) -> list[tuple[Any, np.ndarray]]:
    """Return the memory and the positions in it, for the real and any imaginary part."""
    (memory,), width = view.sources, 2 if view.dtype.kind == "c" else 1
    return [(memory, view.positions * width + part) for part in range(width)]


def repeat(
    graph: Graph, count: int, step: Callable[[Cursor, list[Scalar]], Sequence[Scalar]], state: Sequence[Scalar] = ()
) -> list[Scalar]:
    """Apply `step` so many times, carrying a state from each pass to the next."""
    if count == 1:
        return list(step(Cursor(graph, None), list(state)))
    outer = graph.current
    with graph.block(outer.mask, repeats_in=outer) as test:
        counter = Node("counter", (), None, count, test)
        carried = [[Node("carry", (node,), node.dtype, None, test) for node in parts(scalar)] for scalar in state]
        with graph.block(outer.mask, repeats_in=outer) as body:
            following = step(Cursor(graph, counter), list(map(assemble, carried)))
    carries = [carry for nodes in carried for carry in nodes]
    loop = graph.append("loop", (counter,), None, (test, body, carries))
    for carry, node in zip(carries, (node for scalar in following for node in parts(scalar)), strict=True):
        carry.args, carry.attr, carry.block = (*carry.args, node), loop, outer
    return list(map(assemble, carried))
