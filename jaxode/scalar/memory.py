"""Arrays of scalars, and windows into them at positions that may be known only at run time."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np

from jaxode.scalar.arithmetic import Scalar, assemble, maximum, minimum, parts, real_dtype
from jaxode.scalar.graph import INDEX, Graph, Memory, Node, Unsupported, where

# An array is held either as a NumPy array of scalars or in memory.
Value = np.ndarray | Memory

# Up to this many candidates, a chain of selects is cheaper than a load in each lane.
_LONGEST_CHAIN = 14


def elementwise(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """Apply a function of scalars, with broadcasting."""
    with np.errstate(all="ignore"):  # NumPy would warn of an infinity or NaN among the constants that are folded.
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def checked_dtype(dtype: Any) -> np.dtype:
    """Refuse the dtypes that the graph cannot hold."""
    if not isinstance(dtype, np.dtype) or dtype.char not in "?bBhHiIlLqQfdFD":
        raise Unsupported(f"it does not handle values of dtype {dtype}")
    return dtype


def constant(graph: Graph, value: Any, dtype: Any) -> Value:
    """Bring a constant array into the graph."""
    array = np.asarray(value, checked_dtype(dtype))
    table = Memory("table", array.shape, array.dtype, contents=array)
    return table if array.size > _LONGEST_CHAIN else scalars(graph, table)


def scalars(graph: Graph, value: Value) -> np.ndarray:
    """Return an array as separate scalars. Loads that nothing uses cost nothing."""
    if isinstance(value, np.ndarray):
        return value
    return read(graph, value, [graph.const(0, INDEX)] * len(value.shape), value.shape)


def is_in_place(value: Any) -> bool:
    """Tell whether an array is in memory that may be written to."""
    return isinstance(value, Memory) and value.kind in ("output", "scratch")


def store(graph: Graph, memory: Memory, base: Node, row: Sequence[Scalar], enabled: Node) -> None:
    """Write consecutive elements, in the lanes that are enabled."""
    nodes = [node for scalar in row for node in parts(scalar)]
    graph.append("store", (graph.current.mask & enabled, base * (len(nodes) // len(row)), *nodes), None, memory)


def load(graph: Graph, memory: Memory, base: Node, offset: int) -> Scalar:
    """Read one element."""
    dtype, width = real_dtype(memory.dtype), 2 if memory.dtype.kind == "c" else 1
    if memory.kind == "table" and base.op == "const":
        value = memory.contents.flat[base.attr + offset]
        return assemble([graph.const(part, dtype) for part in (value.real, value.imag)[:width]])
    # Memory that is written to must be read in order, and afresh each time.
    make = graph.make if memory.kind in ("input", "table") else graph.append
    return assemble([make("load", (base * width,), dtype, (memory, offset * width + k)) for k in range(width)])


def _clamp(start: Node, last: int) -> Node:
    if start.dtype.itemsize < INDEX.itemsize:
        start = start.astype(INDEX)
    return minimum(maximum(start, start.like(0)), start.like(last)).astype(INDEX) if last else _zero(start)


def _zero(node: Node) -> Node:
    return node.block.graph.const(0, INDEX)


def fits(starts: Sequence[Node], sizes: Sequence[int], shape: Sequence[int]) -> list[Node]:
    """List the conditions under which a window lies inside an array."""
    wide = [start.astype(np.int64) if start.dtype.itemsize < INDEX.itemsize else start for start in starts]
    return [(start >= 0) & (start <= n - size) for start, size, n in zip(wide, sizes, shape, strict=True)]


def window(graph: Graph, shape: Sequence[int], starts: Sequence[Node], sizes: Sequence[int]) -> tuple[Node, Any]:
    """Return the flat position of a window's corner, once it is moved inside, and the offsets of its elements."""
    strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    corner = [_clamp(start, n - size) for start, n, size in zip(starts, shape, sizes, strict=True)]
    base = sum((start * stride for start, stride in zip(corner, strides, strict=True)), graph.const(0, INDEX))
    return base, np.tensordot(np.array(strides, int), np.indices(sizes), 1)


def _spill(graph: Graph, array: np.ndarray) -> Value:
    """Move a large array that no loop changes into memory, where it can be indexed."""
    nodes = [node for scalar in array.flat for node in parts(scalar)]
    if len(nodes) > array.size or any(node.block is not graph.root for node in nodes):
        return array
    key = tuple(nodes), array.shape
    if key not in graph.spilled:
        if all(node.op == "const" for node in nodes):
            contents = np.array([node.attr for node in nodes])
            graph.spilled[key] = Memory("table", array.shape, nodes[0].dtype, contents=contents)
        else:
            memory = graph.spilled[key] = Memory("scratch", array.shape, nodes[0].dtype)
            graph.append("store", (graph.root.mask, _zero(nodes[0]), *nodes), None, memory, graph.root)
    return graph.spilled[key]


def read(graph: Graph, value: Value, starts: Sequence[Node], sizes: Sequence[int]) -> np.ndarray:
    """Read a window. As in XLA, one that sticks out is moved back inside."""
    graph.require(int(np.prod(sizes)))
    lasts = [n - size for n, size in zip(value.shape, sizes, strict=True)]
    corner = [_clamp(start, last) for start, last in zip(starts, lasts, strict=True)]
    choices = np.prod([last + 1 for start, last in zip(corner, lasts, strict=True) if start.op != "const"])
    if isinstance(value, np.ndarray) and choices > _LONGEST_CHAIN and value.size:
        value = _spill(graph, value)
    if isinstance(value, Memory) and value.kind == "table" and 1 < choices <= _LONGEST_CHAIN // 2:
        value = scalars(graph, value)
    if isinstance(value, Memory):
        base, offsets = window(graph, value.shape, starts, sizes)
        return elementwise(partial(load, graph, value, base), offsets)
    # Known positions first, so that the selects are over as few scalars as possible.
    for axis in sorted(range(len(sizes)), key=lambda axis: corner[axis].op != "const"):
        value = _read_along(value, axis, corner[axis], sizes[axis])
    return value


def _read_along(array: np.ndarray, axis: int, start: Node, size: int) -> np.ndarray:
    def at(position: int) -> np.ndarray:
        return array[(slice(None),) * axis + (slice(position, position + size),)]

    if start.op == "const":
        return at(start.attr)
    picked = at(0)
    for position in range(1, array.shape[axis] - size + 1):
        picked = elementwise(where, start.apply("eq", position), at(position), picked)
    return picked


def write(
    graph: Graph,
    value: Value,
    starts: Sequence[Node],
    update: np.ndarray,
    conditions: Sequence[Node] = (),
    combine: Callable[[Any, Any], Any] = lambda old, new: new,
) -> Value:
    """Write a window where all the conditions hold. Memory that may be written to is changed in place."""
    lasts = [n - size for n, size in zip(value.shape, update.shape, strict=True)]
    corner = [_clamp(start, last) for start, last in zip(starts, lasts, strict=True)]
    enabled = reduce(Node.__and__, conditions, graph.root.mask)
    if isinstance(value, Memory) and is_in_place(value):  # The driver writes whole rows only.
        store(graph, value, window(graph, value.shape, starts, update.shape)[0], list(update.flat), enabled)
        return value
    array = scalars(graph, value).copy()
    options = [[s.attr] if s.op == "const" else range(last + 1) for s, last in zip(corner, lasts, strict=True)]
    for position in product(*options):
        here = reduce(Node.__and__, (s.apply("eq", p) for s, p in zip(corner, position, strict=True)), enabled)
        part: Any = (*(slice(p, p + size) for p, size in zip(position, update.shape, strict=True)), ...)
        array[part] = elementwise(where, here, elementwise(combine, array[part], update), array[part])
    return array
