"""JAX's primitives that move, index and reduce arrays, unrolled scalar by scalar."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers

from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.graph.memory import Memory, Rows
from jaxode.compiler.graph.nodes import INDEX, Node, Operator, select
from jaxode.compiler.trace.arithmetic import total_order
from jaxode.compiler.trace.elements import Element, Rule, convert, maximum, minimum, where
from jaxode.compiler.trace.scalars import Scalars, collect, elementwise, identities, number, part_of, store
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.windows import constant, fits, flat_start, read_all, read_window, take_update, write_window
from jaxode.jaxprs.private import shape_of

Operand = Scalars | Memory

_MOST_IN_SEQUENCE = 4  # More terms than this are reduced in two halves, which shortens the chain of operations.


def _broadcast(x: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object) -> np.ndarray:
    """Broadcast x to a shape, in which axis k of x becomes axis `broadcast_dimensions[k]`."""
    aligned = [1] * len(shape)
    for axis, size in zip(broadcast_dimensions, x.shape, strict=True):
        aligned[axis] = size
    return np.broadcast_to(x.transpose(np.argsort(broadcast_dimensions)).reshape(aligned), shape)


def _slice(
    x: np.ndarray, start_indices: Sequence[int], limit_indices: Sequence[int], strides: Sequence[int] | None
) -> np.ndarray:
    return part_of(x, map(slice, start_indices, limit_indices, strides or [1] * x.ndim))


def _pad(x: np.ndarray, fill: np.ndarray, padding_config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    """Along each axis, put `low` fills before x, `high` after it and `interior` between neighbours.

    A negative `low` or `high` cuts elements off instead.
    """
    for axis, (low, high, interior) in enumerate(padding_config):
        rows = np.moveaxis(x, axis, 0)
        positions = low + np.arange(len(rows)) * (interior + 1)
        length = low + high + len(rows) + max(len(rows) - 1, 0) * interior
        padded = np.full((length, *rows.shape[1:]), fill)
        is_inside = (positions >= 0) & (positions < length)
        padded[positions[is_inside]] = rows[is_inside]
        x = np.moveaxis(padded, 0, axis)
    return x


def _cumulative(combine: Rule, x: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    """Return the running totals along an axis, from its end if `reverse` is set."""
    accumulate = np.frompyfunc(combine, 2, 1).accumulate
    if reverse:
        return np.flip(accumulate(np.flip(x, axis), axis=axis), axis)
    return accumulate(x, axis=axis)


def _sort_key(x: Node) -> Node:
    """Return an integer that sorts as x should: with -0.0 equal to 0.0, and every NaN last."""
    if x.dtype.kind != "f":
        return x
    is_nan = x.apply("ne", x)
    without_negative_zero = select(x.apply("eq", 0), 0, x)
    return total_order(select(is_nan, np.nan, without_negative_zero))


def _sort(*operands: np.ndarray, dimension: int, num_keys: int, **_: object) -> list[np.ndarray]:
    """Sort some arrays along an axis by the values of the first.

    This is odd-even transposition sort: n sweeps that exchange neighbours, from even and from odd positions in turn.
    It is stable and has no branches.
    """
    if num_keys != 1 or not all(isinstance(key, Node) for key in operands[0].flat):
        raise Unsupported("it sorts by one real key only")
    arrays = [np.moveaxis(x, dimension, 0).copy() for x in (elementwise(_sort_key, operands[0]), *operands)]
    keys = arrays[0]
    length = len(keys)
    graph = keys.flat[0].block.graph
    graph.require(2 * len(arrays) * length * keys.size)  # Up to two operations for each element in each sweep.
    for sweep in range(length):
        left = slice(sweep % 2, length - 1, 2)
        right = slice(sweep % 2 + 1, length, 2)
        swap = elementwise(operator.gt, keys[left], keys[right])
        for x in arrays:
            new_left = elementwise(where, swap, x[right], x[left])
            x[right] = elementwise(where, swap, x[left], x[right])
            x[left] = new_left
    return [np.moveaxis(x, 0, dimension) for x in arrays[1:]]


# How each `reduce_<name>` combines two elements.
COMBINERS: dict[str, Rule] = {
    "sum": operator.add,
    "prod": operator.mul,
    "max": maximum,
    "min": minimum,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
}

# The primitives that only move data. These rules take NumPy arrays of anything, and the primitive's parameters.
REARRANGEMENTS: dict[str, Callable[..., np.ndarray | list[np.ndarray]]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(new_sizes),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "pad": _pad,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, axis: [np.take(x, [i], axis).squeeze(axis) for i in range(x.shape[axis])],
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "tile": lambda x, reps: np.tile(x, reps),
}
# These rules take arrays of the graph's scalars, and the primitive's parameters.
MOVES: dict[str, Callable[..., Scalars | list[Scalars]]] = {
    **REARRANGEMENTS,
    "sort": _sort,
    **{f"cum{name}": partial(_cumulative, COMBINERS[name]) for name in ("sum", "prod", "max", "min")},
}


def grouped(x: np.ndarray, *groups: Sequence[int]) -> np.ndarray:
    """Merge each group of axes into one, and put the remaining axes, merged, in front.

    For x of shape (2, 3, 4, 5), `grouped(x, [0], [1, 3])` has the shape (4, 2, 15).
    """
    rest = [axis for axis in range(x.ndim) if not any(axis in group for group in groups)]
    order = [rest, *groups]
    sizes = [math.prod(x.shape[axis] for axis in group) for group in order]
    return x.transpose([axis for group in order for axis in group]).reshape(sizes)


def _reduce_pairwise(combine: Rule, terms: Sequence[Element]) -> Element:
    """Combine some terms as a balanced tree."""
    if len(terms) <= _MOST_IN_SEQUENCE:
        return reduce(combine, terms)
    middle = len(terms) // 2
    return combine(_reduce_pairwise(combine, terms[:middle]), _reduce_pairwise(combine, terms[middle:]))


def _reduce(name: str, graph: Trace, equation: JaxprEqn, x: Operand) -> Operand:
    """Apply `reduce_<name>`. The known zeros of a sum, and the known ones of a product, are left out."""
    result = shape_of(equation.outvars[0].aval)
    neutral = result.dtype.type(1 if name in ("prod", "and") else 0)
    if x.size == 0:
        return constant(graph, np.full(result.shape, neutral), result.dtype)
    rows = grouped(read_all(graph, x), equation.params["axes"])
    is_term = identities(rows) != id(number(graph, neutral))
    if name not in ("sum", "prod"):
        is_term[:] = True
    is_term[:, 0] |= ~is_term.any(axis=1)  # Each row needs at least one.
    totals = [_reduce_pairwise(COMBINERS[name], row[mask]) for row, mask in zip(rows, is_term, strict=True)]
    return collect(totals, result.shape)


def _arg_extreme(comparison: Operator, graph: Trace, equation: JaxprEqn, x: Operand) -> Scalars:
    """Apply `argmax` for the comparison "gt", or `argmin` for "lt". The first NaN wins, or else the first extreme."""
    positions = []
    result = shape_of(equation.outvars[0].aval)
    for best, *others in grouped(read_all(graph, x), equation.params["axes"]):
        position = graph.constant(0, result.dtype)
        for index, value in enumerate(others, 1):
            is_beyond = value.apply(comparison, best)
            is_first_nan = value.apply("ne", value) & best.apply("eq", best)
            is_better = is_beyond | is_first_nan
            best = select(is_better, value, best)
            position = select(is_better, index, position)
        positions.append(position)
    return collect(positions, result.shape)


def _dot(graph: Trace, equation: JaxprEqn, a: Operand, b: Operand) -> Operand:
    """Apply `dot_general`, as result[s, i, j] = the sum over k of left[i, s, k] * right[j, s, k].

    Here s runs over the batch axes, k over the contracted axes, and i and j over the other axes of `a` and of `b`.
    Terms with a known zero are left out.
    """
    contracted_axes, batch_axes = equation.params["dimension_numbers"]
    result = shape_of(equation.outvars[0].aval)
    if a.size == 0 or b.size == 0:
        return constant(graph, np.zeros(result.shape), result.dtype)
    to_result_dtype = partial(convert, dtype=result.dtype)
    left = grouped(elementwise(to_result_dtype, read_all(graph, a)), batch_axes[0], contracted_axes[0])
    right = grouped(elementwise(to_result_dtype, read_all(graph, b)), batch_axes[1], contracted_axes[1])
    zero = number(graph, result.dtype.type(0))
    left_nonzero = identities(left) != id(zero)
    right_nonzero = identities(right) != id(zero)
    sums = []
    for s, i, j in np.ndindex(left.shape[1], len(left), len(right)):
        k = left_nonzero[i, s] & right_nonzero[j, s]
        sums.append(reduce(operator.add, left[i, s, k] * right[j, s, k], zero))
    return collect(sums, result.shape)


def _iota(graph: Trace, equation: JaxprEqn) -> Operand:
    result = shape_of(equation.outvars[0].aval)
    return constant(graph, np.indices(result.shape)[equation.params["dimension"]], result.dtype)


def _zeros(graph: Trace, equation: JaxprEqn) -> Operand:
    result = shape_of(equation.outvars[0].aval)
    return constant(graph, np.zeros(result.shape), result.dtype)


def _platform_index(graph: Trace, equation: JaxprEqn) -> Operand:
    """Choose the branch of `lax.platform_dependent` that is for CPUs, or else its default."""
    platforms = equation.params["platforms"]
    suited = [index for index, names in enumerate(platforms) if names is None or "cpu" in names]
    if not suited:
        raise Unsupported("a `lax.platform_dependent` has no branch for CPUs")
    return constant(graph, suited[0], INDEX)


class IndexAxes(NamedTuple):
    """How the indices of a gather or a scatter give the start of each window. Along any other axis, it is 0.

    Attributes:
        indexed: For each entry along the last axis of the indices, the axis of the array whose start it is.
        batched: Pairs of an axis of the array and an axis of the indices that run together, as after `vmap`.
    """

    indexed: Sequence[int]
    batched: Sequence[tuple[int, int]]

    @staticmethod
    def of_gather(dimensions: GatherDimensionNumbers) -> "IndexAxes":
        """Read the parameters of a gather."""
        batched = zip(dimensions.operand_batching_dims, dimensions.start_indices_batching_dims, strict=True)
        return IndexAxes(indexed=dimensions.start_index_map, batched=list(batched))

    @staticmethod
    def of_scatter(dimensions: ScatterDimensionNumbers) -> "IndexAxes":
        """Read the parameters of a scatter."""
        batched = zip(dimensions.operand_batching_dims, dimensions.scatter_indices_batching_dims, strict=True)
        return IndexAxes(indexed=dimensions.scatter_dims_to_operand_dims, batched=list(batched))


def window_starts(
    graph: Trace, indices: Operand, rank: int, axes: IndexAxes
) -> Iterator[tuple[tuple[int, ...], list[Node]]]:
    """Go through the windows of a gather or a scatter on an array with `rank` axes.

    Yields:
        A window's position along all but the last axis of `indices`, and its start along each axis of the array.
    """
    index_scalars = read_all(graph, indices)
    for position in np.ndindex(index_scalars.shape[:-1]):
        starts = [graph.constant(0, INDEX)] * rank
        for axis, index in zip(axes.indexed, index_scalars[position], strict=True):
            starts[axis] = index
        for axis, index_axis in axes.batched:
            starts[axis] = graph.constant(position[index_axis], INDEX)
        yield position, starts


def _moved_last(array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Move some axes to the end. The result shares the array's memory."""
    return np.moveaxis(array, axes, range(-len(axes), 0))


def _gather(graph: Trace, equation: JaxprEqn, x: Operand, indices: Operand) -> Scalars:
    """Read some windows of x. One that sticks out is filled with a constant or moved inside, as the mode says."""
    params = equation.params
    result = shape_of(equation.outvars[0].aval)
    dimensions = params["dimension_numbers"]
    sizes = params["slice_sizes"]
    graph.require(result.size)
    gathered = np.empty(result.shape, object)
    windows = _moved_last(gathered, dimensions.offset_dims)
    for position, starts in window_starts(graph, indices, len(x.shape), IndexAxes.of_gather(dimensions)):
        window = read_window(graph, x, starts, sizes)
        if params["mode"] == GatherScatterMode.FILL_OR_DROP:
            fill = number(graph, result.dtype.type(params["fill_value"]))
            window = elementwise(where, fits(starts, sizes, x.shape), window, fill)
        target = part_of(windows, position)
        target[...] = window.reshape(target.shape)
    return gathered


def scatter_combiner(equation: JaxprEqn) -> Rule:
    """Return how a scatter combines an element with its update."""
    if equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None:
        raise Unsupported("it has no rule for `.at[].apply`")
    return SCATTERS[equation.primitive.name]


def _scatter(graph: Trace, equation: JaxprEqn, x: Operand, indices: Operand, updates: Operand) -> Operand:
    """Change some windows of x: in place if x is a buffer, and otherwise in a copy.

    A window that sticks out is left out or moved inside, as the mode says.
    """
    dimensions = equation.params["dimension_numbers"]
    combine = scatter_combiner(equation)
    clips = equation.params["mode"] == GatherScatterMode.CLIP
    # A window has length 1 along these axes of x, which the updates leave out.
    collapsed = (*dimensions.inserted_window_dims, *dimensions.operand_batching_dims)
    windows = _moved_last(read_all(graph, updates), dimensions.update_window_dims)
    result = x if isinstance(x, Rows) else read_all(graph, x).copy()
    for position, starts in window_starts(graph, indices, len(x.shape), IndexAxes.of_scatter(dimensions)):
        window = np.expand_dims(part_of(windows, position), collapsed)
        enabled = graph.root.mask if clips or not starts else fits(starts, window.shape, x.shape)
        if isinstance(result, Rows):  # The driver writes whole rows only, so the window has no gaps.
            store(graph, result, flat_start(graph, x.shape, starts, window.shape), list(window.flat), enabled)
        else:
            write_window(result, starts, window, enabled, combine)
    return result


def _dynamic_slice(graph: Trace, equation: JaxprEqn, x: Operand, *starts: Operand) -> Scalars:
    start_nodes = [read_all(graph, start).item() for start in starts]
    return read_window(graph, x, start_nodes, equation.params["slice_sizes"])


def _dynamic_update_slice(graph: Trace, equation: JaxprEqn, x: Operand, update: Operand, *starts: Operand) -> Scalars:
    result = read_all(graph, x).copy()
    start_nodes = [read_all(graph, start).item() for start in starts]
    write_window(result, start_nodes, read_all(graph, update), enabled=graph.root.mask)
    return result


# How each scatter combines an element with its update.
SCATTERS: dict[str, Rule] = {
    "scatter": take_update,
    "scatter-add": operator.add,
    "scatter-sub": operator.sub,
    "scatter-mul": operator.mul,
    "scatter-min": minimum,
    "scatter-max": maximum,
}
# These rules take the graph, the equation, and operands that may still be in memory.
INDEXED: dict[str, Callable[..., Operand]] = {
    **{f"reduce_{name}": partial(_reduce, name) for name in COMBINERS},
    **dict.fromkeys(SCATTERS, _scatter),
    "argmax": partial(_arg_extreme, "gt"),
    "argmin": partial(_arg_extreme, "lt"),
    "dot_general": _dot,
    "iota": _iota,
    "empty": _zeros,
    "empty2": _zeros,
    "platform_index": _platform_index,
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
}
