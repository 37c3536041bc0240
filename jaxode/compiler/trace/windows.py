"""Read and write windows of unrolled arrays, at positions that may be known only at run time.

As in XLA, a *window* is a box of elements, with a start and a size along each axis. Separate scalars cannot be
indexed at run time, so a chain of selects goes through each start that is possible. A window of memory is loaded.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from jaxode.compiler.graph.builder import Graph
from jaxode.compiler.graph.memory import Memory, Rows, Table
from jaxode.compiler.graph.nodes import INDEX, Constant, Node
from jaxode.compiler.trace.elements import Element, Rule, all_parts, maximum, minimum, where
from jaxode.compiler.trace.scalars import (
    Scalars,
    checked_dtype,
    collect,
    elementwise,
    load,
    number,
    part_of,
    strides_of,
)
from jaxode.compiler.trace.state import Trace

_LONGEST_CHAIN = 14  # Up to this many candidates, a chain of selects is cheaper than a load in each lane.
_LONGEST_TABLE_CHAIN = _LONGEST_CHAIN // 2  # The same limit for a table, which is in memory already.


def constant(graph: Graph, value: ArrayLike, dtype: object) -> Scalars | Table:
    """Bring a constant array into the graph: as scalars, or as a table if it is too long for a chain of selects."""
    array = np.asarray(value, checked_dtype(dtype))
    if array.size > _LONGEST_CHAIN:
        return graph.table(array)
    return collect([number(graph, entry) for entry in array.flat], array.shape)


def read_all(graph: Trace, value: Scalars | Memory) -> Scalars:
    """Return all of an array as separate scalars. Loads that nothing uses are dropped later, and cost nothing."""
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, Table):
        return _table_as_scalars(graph, value)
    origin = [graph.constant(0, INDEX)] * len(value.shape)
    return read_window(graph, value, origin, value.shape)


def _table_as_scalars(graph: Graph, table: Table) -> Scalars:
    """Return the entries of a table as constants. They are compared by their bits, and each is converted once."""
    bits_kind = "V" if table.dtype.kind == "c" else "u"  # No integer is as wide as a complex double.
    bits = table.values.ravel().view(f"{bits_kind}{table.dtype.itemsize}")
    _, first_uses, labels = np.unique(bits, return_index=True, return_inverse=True)
    distinct = [number(graph, entry) for entry in table.values.flat[first_uses]]
    return collect(distinct, [len(distinct)])[labels].reshape(table.shape)


def clamp(start: Node, last: int) -> Node:
    """Move the start of a window into the range from 0 to `last`, and convert it to the dtype of indices."""
    if not last:
        return start.block.graph.constant(0, INDEX)
    if start.dtype.itemsize < INDEX.itemsize:
        start = start.astype(INDEX)
    return minimum(maximum(start, start.like(0)), start.like(last)).astype(INDEX)


def fits(starts: Sequence[Node], sizes: Sequence[int], shape: Sequence[int]) -> Node:
    """Tell whether a window lies inside an array of some shape."""
    widened = [start.astype(np.int64) if start.dtype.itemsize < INDEX.itemsize else start for start in starts]
    axes = zip(widened, sizes, shape, strict=True)
    return reduce(Node.__and__, [(start >= 0) & (start <= length - size) for start, size, length in axes])


def flat_start(graph: Graph, shape: Sequence[int], starts: Sequence[Node], sizes: Sequence[int]) -> Node:
    """Return the flat position of a window's first element, once the window is moved inside the array."""
    clamped = [clamp(start, length - size) for start, length, size in zip(starts, shape, sizes, strict=True)]
    terms = (start * stride for start, stride in zip(clamped, strides_of(shape), strict=True))
    return sum(terms, graph.constant(0, INDEX))


def window_offsets(shape: Sequence[int], sizes: Sequence[int]) -> np.ndarray:
    """Return the flat positions of a window's elements, counted from its first, in the window's shape `sizes`."""
    return np.tensordot(strides_of(shape), np.indices(sizes), 1)


def _spill_if_fixed(graph: Trace, array: Scalars) -> Scalars | Memory:
    """Move an array that depends on the inputs alone into memory, where it can be indexed. Return others unchanged."""
    nodes = all_parts(array.flat)
    if any(node.block is not graph.root for node in nodes):
        return array
    key = tuple(nodes), array.shape
    is_real = len(nodes) == array.size
    dtype = nodes[0].dtype if is_real else np.result_type(nodes[0].dtype, np.complex64)
    if key not in graph.spilled:
        known = [node.value for node in nodes if isinstance(node, Constant)]
        if len(known) == len(nodes):
            graph.spilled[key] = graph.table(np.array(known).view(dtype).reshape(array.shape))
        else:
            memory = Rows(array.shape, dtype)
            graph.spilled[key] = memory
            with graph.at_root():
                graph.store(memory, graph.constant(0, INDEX), nodes, graph.root.mask)
    return graph.spilled[key]


def read_window(graph: Trace, value: Scalars | Memory, starts: Sequence[Node], sizes: Sequence[int]) -> Scalars:
    """Read a window of shape `sizes`. As in XLA, one that sticks out is moved back inside."""
    graph.require(math.prod(sizes))
    last_starts = [length - size for length, size in zip(value.shape, sizes, strict=True)]
    clamped = [clamp(start, last) for start, last in zip(starts, last_starts, strict=True)]
    candidates = math.prod(
        last + 1 for start, last in zip(clamped, last_starts, strict=True) if not isinstance(start, Constant)
    )
    if isinstance(value, np.ndarray) and candidates > _LONGEST_CHAIN and value.size:
        value = _spill_if_fixed(graph, value)
    if isinstance(value, Table) and 1 < candidates <= _LONGEST_TABLE_CHAIN:
        value = _table_as_scalars(graph, value)
    if isinstance(value, Memory):
        base = flat_start(graph, value.shape, starts, sizes)
        elements = [load(graph, value, base, offset) for offset in window_offsets(value.shape, sizes).flat]
        return collect(elements, sizes)
    # The axes with known starts go first, so that the selects are over as few scalars as possible.
    for axis in sorted(range(len(sizes)), key=lambda axis: not isinstance(clamped[axis], Constant)):
        value = _read_along(value, axis, clamped[axis], sizes[axis])
    return value


def _read_along(array: Scalars, axis: int, start: Node, size: int) -> Scalars:
    """Slice `size` elements from `start` on along one axis, by a chain of selects unless the start is known."""

    def slice_at(position: int) -> Scalars:
        return array[(slice(None),) * axis + (slice(position, position + size),)]

    if isinstance(start, Constant):
        return slice_at(int(start.value))
    picked = slice_at(0)
    for position in range(1, array.shape[axis] - size + 1):
        picked = elementwise(where, start.apply("eq", position), slice_at(position), picked)
    return picked


def take_update(old: Element, update: Element) -> Element:
    """Combine an element with its update by overwriting it."""
    return update


def write_window(
    array: Scalars, starts: Sequence[Node], update: Scalars, enabled: Node, combine: Rule = take_update
) -> None:
    """Set a window of `array` to `combine(window, update)`, in place, in the lanes that are enabled.

    A window that sticks out is moved back inside. Each start that is possible gets a select for each element.
    """
    last_starts = [length - size for length, size in zip(array.shape, update.shape, strict=True)]
    clamped = [clamp(start, last) for start, last in zip(starts, last_starts, strict=True)]
    candidates_by_axis = [
        [int(start.value)] if isinstance(start, Constant) else range(last + 1)
        for start, last in zip(clamped, last_starts, strict=True)
    ]
    for candidate in product(*candidates_by_axis):
        is_here = enabled
        for start, position in zip(clamped, candidate, strict=True):
            is_here = is_here & start.apply("eq", position)
        box = (slice(position, position + size) for position, size in zip(candidate, update.shape, strict=True))
        window = part_of(array, box)
        window[...] = elementwise(where, is_here, elementwise(combine, window, update), window)
