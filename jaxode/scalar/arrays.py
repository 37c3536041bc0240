"""JAX's primitives that move, index and reduce arrays."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from jaxode.scalar.arithmetic import convert, maximum, minimum, total_order
from jaxode.scalar.graph import INDEX, Graph, Node, Unsupported, where
from jaxode.scalar.memory import Value, constant, elementwise, fits, read, scalars, write

Rule = Callable[..., Any]


def _broadcast(x: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> np.ndarray:
    aligned = [1] * len(shape)
    for axis, size in zip(broadcast_dimensions, x.shape, strict=True):
        aligned[axis] = size
    return np.broadcast_to(x.transpose(np.argsort(broadcast_dimensions)).reshape(aligned), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    window: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[window]


def _pad(x: np.ndarray, fill: np.ndarray, padding_config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    for axis, (low, high, interior) in enumerate(padding_config):
        rows = np.moveaxis(x, axis, 0)
        positions = low + np.arange(len(rows)) * (interior + 1)
        length = low + high + len(rows) + max(len(rows) - 1, 0) * interior
        padded = np.full((length, *rows.shape[1:]), fill)
        kept = (positions >= 0) & (positions < length)
        padded[positions[kept]] = rows[kept]
        x = np.moveaxis(padded, 0, axis)
    return x


def _cumulative(combine: Rule, x: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    flip: Rule = partial(np.flip, axis=axis) if reverse else np.asarray
    return flip(np.frompyfunc(combine, 2, 1).accumulate(flip(x), axis=axis))


def _sort(*operands: np.ndarray, dimension: int, num_keys: int, **_: Any) -> list[np.ndarray]:
    """Sort by exchanging neighbours, which is stable and has no branches."""
    if num_keys != 1 or not all(isinstance(key, Node) for key in operands[0].flat):
        raise Unsupported("it sorts by one real key only")

    def rank(key: Node) -> Node:
        is_float = key.dtype.kind == "f"
        return total_order(where(key.apply("ne", key), np.nan, where(key.apply("eq", 0), 0, key))) if is_float else key

    arrays = [np.moveaxis(x, dimension, 0).copy() for x in (elementwise(rank, operands[0]), *operands)]
    length = len(arrays[0])
    for sweep in range(length):
        left, right = slice(sweep % 2, length - 1, 2), slice(sweep % 2 + 1, length, 2)
        swap = elementwise(operator.gt, arrays[0][left], arrays[0][right])
        for x in arrays:
            x[left], x[right] = elementwise(where, swap, x[right], x[left]), elementwise(where, swap, x[left], x[right])
    return [np.moveaxis(x, 0, dimension) for x in arrays[1:]]


COMBINERS: dict[str, Rule] = {
    "sum": operator.add,
    "prod": operator.mul,
    "max": maximum,
    "min": minimum,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
}

# These take NumPy arrays of anything, and the primitive's parameters.
REARRANGEMENTS: dict[str, Rule] = {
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
# These take arrays of scalars.
MOVES: dict[str, Rule] = {
    **REARRANGEMENTS,
    "sort": _sort,
    **{f"cum{name}": partial(_cumulative, COMBINERS[name]) for name in ("sum", "prod", "max", "min")},
}


def _rows(x: np.ndarray, *groups: Sequence[int]) -> np.ndarray:
    """Merge each group of axes into one, and put the remaining axes, merged, in front."""
    rest = [axis for axis in range(x.ndim) if not any(axis in group for group in groups)]
    order = [rest, *groups]
    sizes = [int(np.prod([x.shape[axis] for axis in group])) for group in order]
    return x.transpose([axis for group in order for axis in group]).reshape(sizes)


def _collect(values: list[Any], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(values, object, len(values)).reshape(shape)


def _pairwise(combine: Rule, values: Sequence[Any]) -> Any:
    if len(values) <= 4:
        return reduce(combine, values)
    return combine(_pairwise(combine, values[: len(values) // 2]), _pairwise(combine, values[len(values) // 2 :]))


def _reduce(name: str, graph: Graph, result: Any, x: Value, axes: Sequence[int], **_: Any) -> Value:
    if x.size == 0:
        return constant(graph, np.full(result.shape, name in ("prod", "and")), result.dtype)
    return _collect([_pairwise(COMBINERS[name], row) for row in _rows(scalars(graph, x), axes)], result.shape)


def _arg_extreme(beats: str, graph: Graph, result: Any, x: Value, axes: Sequence[int], **_: Any) -> np.ndarray:
    positions = []
    for best, *others in _rows(scalars(graph, x), axes):
        position = graph.const(0, result.dtype)
        for index, value in enumerate(others, 1):
            better = value.apply(beats, best) | (value.apply("ne", value) & best.apply("eq", best))
            best, position = where(better, value, best), where(better, index, position)
        positions.append(position)
    return _collect(positions, result.shape)


def _dot(graph: Graph, result: Any, a: Value, b: Value, dimension_numbers: Any, **_: Any) -> Value:
    contracted, batch = dimension_numbers
    if a.size == 0 or b.size == 0:
        return constant(graph, np.zeros(result.shape), result.dtype)
    left, right = (
        _rows(elementwise(partial(convert, dtype=result.dtype), scalars(graph, x)), batch[side], contracted[side])
        for side, x in enumerate((a, b))
    )
    sums = []
    for group in range(left.shape[1]):
        for row in left[:, group]:
            used = [k for k, x in enumerate(row) if not (isinstance(x, Node) and x.equals(0))] or [0]
            sums += [reduce(operator.add, row[used] * column[used]) for column in right[:, group]]
    return _collect(sums, result.shape)


def _iota(graph: Graph, result: Any, dimension: int, **_: Any) -> Value:
    graph.require(result.size)
    return constant(graph, np.indices(result.shape)[dimension], result.dtype)


def corners(
    graph: Graph, indices: Value, rank: int, index_map: Sequence[int], batching: tuple[Any, Any]
) -> Iterator[tuple[Any, list[Node]]]:
    """Yield each position in the indices of a gather or scatter, with the corner of its window."""
    table = scalars(graph, indices)
    for position in np.ndindex(table.shape[:-1]):
        corner = [graph.const(0, INDEX)] * rank
        for axis, index in zip(index_map, table[position], strict=True):
            corner[axis] = index
        for axis, index_axis in zip(*batching, strict=True):
            corner[axis] = graph.const(position[index_axis], INDEX)
        yield (*position, ...), corner


def _gather(
    graph: Graph, result: Any, x: Value, indices: Value, dimension_numbers: Any, slice_sizes: Any, **params: Any
) -> np.ndarray:
    graph.require(result.size)
    numbers = dimension_numbers
    gathered = np.empty(result.shape, object)
    windows = np.moveaxis(gathered, numbers.offset_dims, range(-len(numbers.offset_dims), 0))
    batching = numbers.operand_batching_dims, numbers.start_indices_batching_dims
    for position, corner in corners(graph, indices, len(x.shape), numbers.start_index_map, batching):
        window = read(graph, x, corner, slice_sizes)
        if params["mode"] == GatherScatterMode.FILL_OR_DROP:
            inside = reduce(operator.and_, fits(corner, slice_sizes, x.shape))
            window = elementwise(where, inside, window, constant(graph, params["fill_value"], result.dtype))
        windows[position] = window.reshape(windows[position].shape)
    return gathered


def _scatter(
    combine: Rule, graph: Graph, result: Any, x: Value, indices: Value, updates: Value, **params: Any
) -> Value:
    if combine is _replace and params["update_jaxpr"] is not None:
        raise Unsupported("it has no rule for `.at[].apply`")
    numbers = params["dimension_numbers"]
    windows = np.moveaxis(
        scalars(graph, updates), numbers.update_window_dims, range(-len(numbers.update_window_dims), 0)
    )
    batching = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    for position, corner in corners(graph, indices, len(x.shape), numbers.scatter_dims_to_operand_dims, batching):
        window = np.expand_dims(windows[position], (*numbers.inserted_window_dims, *batching[0]))
        conditions = [] if params["mode"] == GatherScatterMode.CLIP else fits(corner, window.shape, x.shape)
        x = write(graph, x, corner, window, conditions, combine)
    return x


def _replace(old: Any, new: Any) -> Any:
    return new


def _starts(graph: Graph, starts: Sequence[Value]) -> list[Node]:
    return [scalars(graph, start).item() for start in starts]


# These take the graph, the abstract result, operands that may still be in memory, and the parameters.
INDEXED: dict[str, Rule] = {
    **{f"reduce_{name}": partial(_reduce, name) for name in COMBINERS},
    "argmax": partial(_arg_extreme, "gt"),
    "argmin": partial(_arg_extreme, "lt"),
    "dot_general": _dot,
    "iota": _iota,
    "gather": _gather,
    "scatter": partial(_scatter, _replace),
    "scatter-add": partial(_scatter, operator.add),
    "scatter-sub": partial(_scatter, operator.sub),
    "scatter-mul": partial(_scatter, operator.mul),
    "scatter-min": partial(_scatter, minimum),
    "scatter-max": partial(_scatter, maximum),
    "dynamic_slice": lambda graph, _, x, *starts, slice_sizes: read(graph, x, _starts(graph, starts), slice_sizes),
    "dynamic_update_slice": lambda graph, _, x, update, *starts: write(
        graph, x, _starts(graph, starts), scalars(graph, update)
    ),
}
