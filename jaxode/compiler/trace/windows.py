"""Arrays of scalars, and windows into them at positions that may be known only at run time."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import product
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike

from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.graph.memory import Memory, Rows, Table, Vector, real_dtype
from jaxode.compiler.graph.nodes import INDEX, Constant, Node
from jaxode.compiler.trace.arithmetic import Element, Rule, assemble, maximum, minimum, parts, where
from jaxode.compiler.trace.state import Trace

Scalars = np.ndarray  # A NumPy array whose elements are scalars of the graph.

_LONGEST_CHAIN = 14  # Up to this many candidates, a chain of selects is cheaper than a load in each lane.
_MANY = 256  # In an array of so many scalars, it pays to look for repeats.


def identities(array: Scalars) -> np.ndarray:
    """Return an integer for each scalar, equal for those that are the same object."""
    return np.frombuffer(array.tobytes(), np.intp).reshape(array.shape)


def elementwise(function: Callable[..., object], *arrays: Scalars | Element) -> Scalars:
    """Apply a function of scalars, with broadcasting, once for each distinct set of arguments."""
    if len(items := [x.item() for x in arrays if isinstance(x, np.ndarray) and not x.ndim]) == len(arrays):
        return np.fromiter([function(*items)], object, 1).reshape(())
    mapped = np.frompyfunc(function, len(arrays), 1)
    with np.errstate(all="ignore"):  # NumPy would warn of an infinity or NaN among the constants that are folded.
        if all(not isinstance(x, np.ndarray) or x.size < _MANY for x in arrays):
            return np.asarray(mapped(*arrays), object)
        broadcast = np.broadcast_arrays(*(np.asarray(x, object) for x in arrays))
        labels = np.zeros(broadcast[0].size, np.int64)
        for x in broadcast:
            first, labels = _refine(labels, x)
        order = np.argsort(first)
        results = np.empty(len(first), object)
        results[order] = mapped(*(x.flat[first[order]] for x in broadcast))
        return results[labels].reshape(broadcast[0].shape)


def _refine(labels: np.ndarray, array: Scalars) -> tuple[np.ndarray, np.ndarray]:
    """Split classes of elements by their scalars in one more array. Return each class's first, and the new labels."""
    own = np.unique(identities(array).ravel(), return_inverse=True)[1]
    return np.unique(labels << 32 | own, return_index=True, return_inverse=True)[1:]


def collect(items: Sequence[Element], shape: Sequence[int]) -> Scalars:
    """Make an array of some scalars."""
    return np.fromiter(items, object, len(items)).reshape(shape)


def checked_dtype(dtype: object) -> np.dtype:
    """Refuse the dtypes that the graph cannot hold."""
    if not isinstance(dtype, np.dtype) or dtype.char not in "?bBhHiIlLqQfdFD":
        raise Unsupported(f"it does not handle values of dtype {dtype}", "Convert or use them outside f.")
    return dtype


def number(graph: Trace, value: np.number) -> Element:
    """Bring a constant, real or complex, into the graph."""
    if value.dtype.kind == "c":
        return assemble([graph.constant(part, real_dtype(value.dtype)) for part in (value.real, value.imag)])
    return graph.constant(value, value.dtype)


def constant(graph: Trace, value: ArrayLike, dtype: object) -> Scalars | Table:
    """Bring a constant array into the graph."""
    array = np.asarray(value, checked_dtype(dtype))
    if array.size > _LONGEST_CHAIN:
        return graph.table(array)
    return collect([number(graph, entry) for entry in array.flat], array.shape)


def scalars(graph: Trace, value: Scalars | Memory) -> Scalars:
    """Return an array as separate scalars. Loads that nothing uses cost nothing."""
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, Table):
        bits = value.values.ravel().view(
            f"V{value.dtype.itemsize}" if value.dtype.kind == "c" else f"u{value.dtype.itemsize}"
        )
        _, first, which = np.unique(bits, return_index=True, return_inverse=True)
        distinct = [number(graph, entry) for entry in value.values.flat[first]]
        return collect(distinct, [len(distinct)])[which].reshape(value.shape)
    return read(graph, value, [graph.constant(0, INDEX)] * len(value.shape), value.shape)


def store(graph: Trace, memory: Rows | Vector, base: Node, row: Sequence[Element], enabled: Node) -> None:
    """Write consecutive elements, in the lanes that are enabled."""
    cells = [node for scalar in row for node in parts(scalar)]
    graph.store(memory, base * (len(cells) // len(row)), cells, enabled)


def load(graph: Trace, memory: Memory, base: Node, offset: int) -> Element:
    """Read one element."""
    width = 2 if checked_dtype(memory.dtype).kind == "c" else 1
    return assemble([graph.load(memory, base * width, int(offset) * width + part) for part in range(width)])


def clamp(start: Node, last: int) -> Node:
    """Move the start of a window into the range from 0 to `last`."""
    if not last:
        return start.block.graph.constant(0, INDEX)
    if start.dtype.itemsize < INDEX.itemsize:
        start = start.astype(INDEX)
    return minimum(maximum(start, start.like(0)), start.like(last)).astype(INDEX)


def fits(starts: Sequence[Node], sizes: Sequence[int], shape: Sequence[int]) -> Node:
    """Tell whether a window lies inside an array."""
    wide = [start.astype(np.int64) if start.dtype.itemsize < INDEX.itemsize else start for start in starts]
    return reduce(Node.__and__, [(x >= 0) & (x <= n - size) for x, size, n in zip(wide, sizes, shape, strict=True)])


def strides_of(shape: Sequence[int]) -> np.ndarray:
    """Return how far apart the neighbours along each axis lie."""
    return np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], int)


def corner(graph: Trace, shape: Sequence[int], starts: Sequence[Node], sizes: Sequence[int]) -> Node:
    """Return the flat position of a window's corner, once it is moved inside."""
    moved = [clamp(start, n - size) for start, n, size in zip(starts, shape, sizes, strict=True)]
    return sum((x * stride for x, stride in zip(moved, strides_of(shape), strict=True)), graph.constant(0, INDEX))


def offsets(shape: Sequence[int], sizes: Sequence[int]) -> np.ndarray:
    """Return the flat positions of a window's elements, counted from its corner."""
    return np.tensordot(strides_of(shape), np.indices(sizes), 1)


def _spill(graph: Trace, array: Scalars) -> Scalars | Memory:
    """Move a large array that no loop changes into memory, where it can be indexed."""
    nodes = [node for scalar in array.flat for node in parts(scalar)]
    if any(node.block is not graph.root for node in nodes):
        return array
    key = tuple(nodes), array.shape
    dtype = nodes[0].dtype if len(nodes) == array.size else np.result_type(nodes[0].dtype, np.complex64)
    if key not in graph.spilled:
        known = [node.value for node in nodes if isinstance(node, Constant)]
        if len(known) == len(nodes):
            graph.spilled[key] = graph.table(np.array(known).view(dtype).reshape(array.shape))
        else:
            memory = graph.spilled[key] = Rows(array.shape, dtype)
            with graph.at_root():
                graph.store(memory, graph.constant(0, INDEX), nodes, graph.root.mask)
    return graph.spilled[key]


def read(graph: Trace, value: Scalars | Memory, starts: Sequence[Node], sizes: Sequence[int]) -> Scalars:
    """Read a window. As in XLA, one that sticks out is moved back inside."""
    graph.require(math.prod(sizes))
    lasts = [n - size for n, size in zip(value.shape, sizes, strict=True)]
    moved = [clamp(start, last) for start, last in zip(starts, lasts, strict=True)]
    choices = math.prod(last + 1 for start, last in zip(moved, lasts, strict=True) if not isinstance(start, Constant))
    if isinstance(value, np.ndarray) and choices > _LONGEST_CHAIN and value.size:
        value = _spill(graph, value)
    if isinstance(value, Table) and 1 < choices <= _LONGEST_CHAIN // 2:
        value = scalars(graph, value)
    if isinstance(value, Memory):
        element = partial(load, graph, value, corner(graph, value.shape, starts, sizes))
        return collect(list(map(element, offsets(value.shape, sizes).flat)), sizes)
    # Known positions first, so that the selects are over as few scalars as possible.
    for axis in sorted(range(len(sizes)), key=lambda axis: not isinstance(moved[axis], Constant)):
        value = _read_along(value, axis, moved[axis], sizes[axis])
    return value


def _read_along(array: Scalars, axis: int, start: Node, size: int) -> Scalars:
    def at(position: int) -> Scalars:
        return array[(slice(None),) * axis + (slice(position, position + size),)]

    if isinstance(start, Constant):
        return at(int(start.value))
    picked = at(0)
    for position in range(1, array.shape[axis] - size + 1):
        picked = elementwise(where, start.apply("eq", position), at(position), picked)
    return picked


def replace(old: Element, new: Element) -> Element:
    """Combine an element with its update by overwriting it."""
    return new


def write(array: Scalars, starts: Sequence[Node], update: Scalars, enabled: Node, combine: Rule = replace) -> None:
    """Change a window of an array of scalars, in the lanes that are enabled."""
    lasts = [n - size for n, size in zip(array.shape, update.shape, strict=True)]
    moved = [clamp(start, last) for start, last in zip(starts, lasts, strict=True)]
    options = [
        [int(start.value)] if isinstance(start, Constant) else range(last + 1)
        for start, last in zip(moved, lasts, strict=True)
    ]
    for position in product(*options):
        here = reduce(Node.__and__, (s.apply("eq", p) for s, p in zip(moved, position, strict=True)), enabled)
        part = part_of(array, (slice(p, p + size) for p, size in zip(position, update.shape, strict=True)))
        part[...] = elementwise(where, here, elementwise(combine, part, update), part)


def part_of(array: np.ndarray, leading: Iterable[int | slice]) -> np.ndarray:
    """Index the leading axes. The result is a view even if no axis is left."""
    index: list[int | slice | EllipsisType] = [*leading, ...]
    return array[tuple(index)]
