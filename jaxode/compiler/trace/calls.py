"""Add a function to the graph once, and call it wherever it is used. Its arguments and results pass through vectors."""

from collections.abc import Callable, Hashable, Sequence
from typing import cast

import numpy as np

from jaxode.compiler.cost import Form
from jaxode.compiler.graph.memory import Input, Table, Vector
from jaxode.compiler.graph.nodes import NOTHING
from jaxode.compiler.graph.operations import Call, Function, Index, Place
from jaxode.compiler.trace.elements import dtype_of
from jaxode.compiler.trace.looped.forms import Value, to_place, to_scalars, to_view, unpacked
from jaxode.compiler.trace.looped.fusion import write
from jaxode.compiler.trace.looped.loops import set_element
from jaxode.compiler.trace.state import Callee, Trace

UNUSED = np.empty(0, object)  # Stands for an operand or a result that nothing reads.

Body = Callable[[list[Value]], Sequence[Value]]  # Adds a function's operations, given operands, and returns results.


def call(graph: Trace, body: Body, operands: Sequence[Value], *, name: str, key: Hashable, form: Form) -> list[Value]:
    """Return `body(operands)`, computed by a call.

    Args:
        graph: The graph under construction.
        body: The function. It is traced only if no earlier call can share its code.
        operands: Its operands.
        name: The start of its name in the kernel.
        key: Identifies `body`. Calls with equal keys share their code, if their operands have equal signatures.
        form: The form of its code.
    """
    key = key, *map(_signature, operands)
    if key not in graph.callees:
        graph.callees[key] = _define(graph, name, form, body, operands)
    callee = graph.callees[key]
    places = [to_place(graph, value) for value in operands if not _is_built_in(value)]
    results = [Vector(x.shape, x.dtype) if isinstance(x, Vector) else x for x in callee.results]
    places += [Place(x) for x in results if isinstance(x, Vector)]
    mask = graph.current.mask
    graph.add(Call(block=graph.current, dtype=NOTHING, args=(mask,), function=callee.function, places=places))
    return [unpacked(graph, x) if isinstance(x, Vector) else x for x in results]


def _is_built_in(value: Value) -> bool:
    """Tell whether a function reads an operand where it lies, rather than have it passed.

    It does so for inputs, and for constants that give structure (matrices, indices and masks), so that what depends
    only on those is done once. An empty array needs no passing either.
    """
    if isinstance(value, Table):
        return len(value.shape) > 1 or value.dtype.kind not in "fc"
    return isinstance(value, Input) or not value.size


def _dtype(value: Value) -> np.dtype:
    return dtype_of(value.flat[0]) if isinstance(value, np.ndarray) else value.dtype


def _signature(value: Value) -> Hashable:
    """Return all that a function's code depends on in an operand: itself if it is built in, or else its type."""
    if not value.size:
        return value.shape
    return cast(Hashable, value) if _is_built_in(value) else (value.shape, _dtype(value))


def _define(graph: Trace, name: str, form: Form, body: Body, operands: Sequence[Value]) -> Callee:
    """Trace `body` in a block of its own, on parameters that stand for operands like these."""
    parameters: list[Vector] = []

    def add_argument(value: Value) -> Value:
        """Return what the body sees in place of an operand."""
        if _is_built_in(value):
            return value
        vector = Vector(value.shape, _dtype(value), is_argument=True)
        parameters.append(vector)
        return unpacked(graph, vector)

    def add_result(value: Value) -> Vector | np.ndarray:
        """Write a result to a new parameter, and return that parameter."""
        if not value.size:
            return np.empty(value.shape, object)
        vector = Vector(value.shape, _dtype(value))
        parameters.append(vector)
        if isinstance(value, np.ndarray) or not graph.is_long(value):
            for position, element in enumerate(to_scalars(graph, value).flat):
                set_element(graph, vector, Index(position), element)
        else:
            write(to_view(graph, vector), to_view(graph, value))
        return vector

    with graph.in_form(form), graph.block(mask=None) as block:
        arguments = [add_argument(value) for value in operands]
        results = [add_result(value) for value in body(arguments)]
    function = Function(name=f"{name}{len(graph.callees)}", body=block, parameters=parameters)
    return Callee(function=function, results=results)
