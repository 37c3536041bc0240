"""Write a function once, and call it."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxode.compiler.cost import Form
from jaxode.compiler.graph.memory import Input, Table, Vector
from jaxode.compiler.graph.nodes import NOTHING
from jaxode.compiler.graph.operations import Call, Function, Index, Place
from jaxode.compiler.trace.arithmetic import dtype_of
from jaxode.compiler.trace.rolled.forms import Value, to_place, to_scalars, to_view, unpacked
from jaxode.compiler.trace.rolled.fusion import write
from jaxode.compiler.trace.rolled.loops import set_element
from jaxode.compiler.trace.state import Trace

UNUSED = np.empty(0, object)  # Stands for an operand or a result that nothing reads.


class Callee(NamedTuple):
    """A function that has been written, and its results: vectors among its parameters, or empty arrays."""

    function: Function
    results: list[Vector | np.ndarray]


def _is_built_in(value: Value) -> bool:
    """Inputs and structural constants are read where they lie, so that what depends only on them is done once."""
    if isinstance(value, Table):
        return len(value.shape) > 1 or value.dtype.kind not in "fc"
    return isinstance(value, Input) or not value.size


def _dtype(value: Value) -> np.dtype:
    return dtype_of(value.flat[0]) if isinstance(value, np.ndarray) else value.dtype


def _signature(value: Value) -> Hashable:
    if not value.size:
        return value.shape
    return cast(Hashable, value) if _is_built_in(value) else (value.shape, _dtype(value))


def call(
    graph: Trace,
    name: str,
    key: Hashable,
    form: Form,
    body: Callable[[list[Value]], Sequence[Value]],
    operands: Sequence[Value],
) -> list[Value]:
    """Return `body(operands)`. Calls with equal keys, whose operands are alike, share their code."""
    key = key, *map(_signature, operands)
    if key not in graph.callees:
        graph.callees[key] = _define(graph, name, form, body, operands)
    function, results = graph.callees[key]
    places = [to_place(graph, value) for value in operands if not _is_built_in(value)]
    fresh = [Vector(x.shape, x.dtype) if isinstance(x, Vector) else x for x in results]
    places += [Place(x) for x in fresh if isinstance(x, Vector)]
    graph.add(Call(graph.current, NOTHING, (graph.current.mask,), function, places))
    return [unpacked(graph, x) if isinstance(x, Vector) else x for x in fresh]


def _define(
    graph: Trace, name: str, form: Form, body: Callable[[list[Value]], Sequence[Value]], operands: Sequence[Value]
) -> Callee:
    parameters: list[Vector] = []

    def argument(value: Value) -> Value:
        if _is_built_in(value):
            return value
        parameters.append(Vector(value.shape, _dtype(value), is_argument=True))
        return unpacked(graph, parameters[-1])

    def result(value: Value) -> Vector | np.ndarray:
        if not value.size:
            return np.empty(value.shape, object)
        vector = Vector(value.shape, _dtype(value))
        parameters.append(vector)
        if isinstance(value, np.ndarray) or not graph.is_long(value):
            for position, scalar in enumerate(to_scalars(graph, value).flat):
                set_element(graph, vector, Index(position), scalar)
        else:
            write(to_view(graph, vector), to_view(graph, value))
        return vector

    with graph.shaped(form), graph.block(None) as block:
        results = list(map(result, body(list(map(argument, operands)))))
    return Callee(Function(f"{name}{len(graph.callees)}", block, parameters), results)
