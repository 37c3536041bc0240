"""Unrolled arrays, which are NumPy arrays of the graph's scalars; and the loading and storing of their elements."""

import math
from collections.abc import Callable, Iterable, Sequence
from types import EllipsisType

import numpy as np

from jaxode.compiler.graph.builder import Graph, Unsupported
from jaxode.compiler.graph.memory import Memory, Rows, Vector, real_dtype
from jaxode.compiler.graph.nodes import Node
from jaxode.compiler.trace.elements import Element, all_parts, assemble

Scalars = np.ndarray  # Of dtype object, with an `Element` at each position.

_MANY = 256  # In an array of so many scalars, it pays to look for repeats.
_SUPPORTED_DTYPES = "?bBhHiIlLqQfdFD"  # NumPy's codes for bool, the integers, and single and double precision.


def checked_dtype(dtype: object) -> np.dtype:
    """Return a dtype, or raise `Unsupported` if the graph cannot hold its values."""
    if not isinstance(dtype, np.dtype) or dtype.char not in _SUPPORTED_DTYPES:
        raise Unsupported(f"it does not handle values of dtype {dtype}", "Convert or use them outside f.")
    return dtype


def number(graph: Graph, value: np.number) -> Element:
    """Bring a constant, real or complex, into the graph."""
    if value.dtype.kind == "c":
        return assemble([graph.constant(part, real_dtype(value.dtype)) for part in (value.real, value.imag)])
    return graph.constant(value, value.dtype)


def collect(elements: Sequence[Element], shape: Sequence[int]) -> Scalars:
    """Make an array of some elements, given in row-major order."""
    return np.fromiter(elements, object, len(elements)).reshape(shape)


def identities(array: Scalars) -> np.ndarray:
    """Return the `id` of each element, all at once: an array of objects holds their addresses."""
    return np.frombuffer(array.tobytes(), np.intp).reshape(array.shape)


def elementwise(function: Callable[..., object], *arrays: Scalars | Element) -> Scalars:
    """Apply a function of elements, with broadcasting. On large arrays, it is called once for equal arguments."""
    items = [x.item() for x in arrays if isinstance(x, np.ndarray) and not x.ndim]
    if len(items) == len(arrays):  # No operand has an axis.
        return np.fromiter([function(*items)], object, 1).reshape(())
    mapped = np.frompyfunc(function, len(arrays), 1)
    with np.errstate(all="ignore"):  # NumPy would warn of an infinity or NaN among the constants that are folded.
        if all(not isinstance(x, np.ndarray) or x.size < _MANY for x in arrays):
            return np.asarray(mapped(*arrays), object)
        broadcast = np.broadcast_arrays(*(np.asarray(x, object) for x in arrays))
        first_uses, labels = _label_arguments(broadcast)
        order = np.argsort(first_uses)  # The operations are added in the order of the elements.
        results = np.empty(len(first_uses), object)
        results[order] = mapped(*(x.flat[first_uses[order]] for x in broadcast))
        return results[labels].reshape(broadcast[0].shape)


def _label_arguments(arrays: Sequence[Scalars]) -> tuple[np.ndarray, np.ndarray]:
    """Give two flat positions the same label, from 0 on, if each array has the same scalar at both.

    Returns:
        The first position that has each label, and the label of each position.
    """
    labels = np.zeros(arrays[0].size, np.int64)
    for array in arrays:
        _, own_labels = np.unique(identities(array).ravel(), return_inverse=True)
        pairs = (labels << 32) | own_labels  # One in each half of an int64.
        _, first_uses, labels = np.unique(pairs, return_index=True, return_inverse=True)
    return first_uses, labels


def part_of(array: np.ndarray, leading: Iterable[int | slice]) -> np.ndarray:
    """Index the leading axes. The result is an array that shares the memory, even if no axis is left."""
    index: list[int | slice | EllipsisType] = [*leading, ...]
    return array[tuple(index)]


def without_repeats(array: np.ndarray) -> np.ndarray:
    """Cut each axis along which an array has been broadcast to length 1."""
    return part_of(array, (slice(None) if stride else slice(1) for stride in array.strides))


def strides_of(shape: Sequence[int]) -> np.ndarray:
    """Return how many elements apart the neighbours along each axis lie, in row-major order."""
    return np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], int)


def load(graph: Graph, memory: Memory, base: Node, offset: int = 0) -> Element:
    """Read the element at the flat position `base + offset`, which may differ from lane to lane."""
    width = 2 if checked_dtype(memory.dtype).kind == "c" else 1  # The cells of one element.
    return assemble([graph.load(memory, base * width, int(offset) * width + part) for part in range(width)])


def store(graph: Graph, memory: Rows | Vector, base: Node, row: Sequence[Element], enabled: Node) -> None:
    """Write consecutive elements from the flat position `base` on, in the lanes that are enabled."""
    cells = all_parts(row)
    width = len(cells) // len(row)
    graph.store(memory, base * width, cells, enabled)
