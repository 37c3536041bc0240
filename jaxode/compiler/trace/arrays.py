"""JAX's primitives that move, index and reduce arrays, written out scalar by scalar."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.graph.memory import Memory, Rows
from jaxode.compiler.graph.nodes import INDEX, Node, Operator, select
from jaxode.compiler.trace.arithmetic import Element, Rule, convert, maximum, minimum, total_order, where
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.windows import (
    Scalars,
    collect,
    constant,
    corner,
    elementwise,
    fits,
    identities,
    number,
    part_of,
    read,
    replace,
    scalars,
    store,
    write,
)
from jaxode.jaxprs.private import shape_of

Operand = Scalars | Memory


def _broadcast(x: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object) -> np.ndarray:
    aligned = [1] * len(shape)
    for axis, size in zip(broadcast_dimensions, x.shape, strict=True):
        aligned[axis] = size
    return np.broadcast_to(x.transpose(np.argsort(broadcast_dimensions)).reshape(aligned), shape)


def _slice(
    x: np.ndarray, start_indices: Sequence[int], limit_indices: Sequence[int], strides: Sequence[int] | None
) -> np.ndarray:
    return part_of(x, map(slice, start_indices, limit_indices, strides or [1] * x.ndim))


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
    flip: Callable[[np.ndarray], np.ndarray] = partial(np.flip, axis=axis) if reverse else np.asarray
    return flip(np.frompyfunc(combine, 2, 1).accumulate(flip(x), axis=axis))


def _sort(*operands: np.ndarray, dimension: int, num_keys: int, **_: object) -> list[np.ndarray]:
    """Sort by exchanging neighbours, which is stable and has no branches."""
    if num_keys != 1 or not all(isinstance(key, Node) for key in operands[0].flat):
        raise Unsupported("it sorts by one real key only")

    def rank(key: Node) -> Node:
        if key.dtype.kind != "f":
            return key
        return total_order(select(key.apply("ne", key), np.nan, select(key.apply("eq", 0), 0, key)))

    arrays = [np.moveaxis(x, dimension, 0).copy() for x in (elementwise(rank, operands[0]), *operands)]
    length = len(arrays[0])
    arrays[0].flat[0].block.graph.require(2 * len(arrays) * length * arrays[0].size)
    for sweep in range(length):
        left = slice(sweep % 2, length - 1, 2)
        right = slice(sweep % 2 + 1, length, 2)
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
# These take arrays of scalars.
MOVES: dict[str, Callable[..., Scalars | list[Scalars]]] = {
    **REARRANGEMENTS,
    "sort": _sort,
    **{f"cum{name}": partial(_cumulative, COMBINERS[name]) for name in ("sum", "prod", "max", "min")},
}


def grouped(x: np.ndarray, *groups: Sequence[int]) -> np.ndarray:
    """Merge each group of axes into one, and put the remaining axes, merged, in front."""
    rest = [axis for axis in range(x.ndim) if not any(axis in group for group in groups)]
    order = [rest, *groups]
    sizes = [math.prod(x.shape[axis] for axis in group) for group in order]
    return x.transpose([axis for group in order for axis in group]).reshape(sizes)


def _pairwise(combine: Rule, values: Sequence[Element]) -> Element:
    if len(values) <= 4:
        return reduce(combine, values)
    return combine(_pairwise(combine, values[: len(values) // 2]), _pairwise(combine, values[len(values) // 2 :]))


def _reduce(name: str, graph: Trace, equation: JaxprEqn, x: Operand) -> Operand:
    result = shape_of(equation.outvars[0].aval)
    neutral = result.dtype.type(name in ("prod", "and"))
    if x.size == 0:
        return constant(graph, np.full(result.shape, neutral), result.dtype)
    rows = grouped(scalars(graph, x), equation.params["axes"])
    counts = (identities(rows) != id(number(graph, neutral))) | (name not in ("sum", "prod"))
    counts[:, 0] |= ~counts.any(axis=1)
    totals = [_pairwise(COMBINERS[name], row[kept]) for row, kept in zip(rows, counts, strict=True)]
    return collect(totals, result.shape)


def _arg_extreme(beats: Operator, graph: Trace, equation: JaxprEqn, x: Operand) -> Scalars:
    positions = []
    result = shape_of(equation.outvars[0].aval)
    for best, *others in grouped(scalars(graph, x), equation.params["axes"]):
        position = graph.constant(0, result.dtype)
        for index, value in enumerate(others, 1):
            better = value.apply(beats, best) | (value.apply("ne", value) & best.apply("eq", best))
            best = select(better, value, best)
            position = select(better, index, position)
        positions.append(position)
    return collect(positions, result.shape)


def _dot(graph: Trace, equation: JaxprEqn, a: Operand, b: Operand) -> Operand:
    (contracted, batch) = equation.params["dimension_numbers"]
    result = shape_of(equation.outvars[0].aval)
    if a.size == 0 or b.size == 0:
        return constant(graph, np.zeros(result.shape), result.dtype)
    left, right = (
        grouped(elementwise(partial(convert, dtype=result.dtype), scalars(graph, x)), batch[side], contracted[side])
        for side, x in enumerate((a, b))
    )
    zero = number(graph, result.dtype.type(0))
    in_left = identities(left) != id(zero)
    in_right = identities(right) != id(zero)
    sums = []
    for group, i, j in np.ndindex(left.shape[1], len(left), len(right)):
        used = in_left[i, group] & in_right[j, group]
        sums.append(reduce(operator.add, left[i, group, used] * right[j, group, used], zero))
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


def corners(
    graph: Trace, indices: Operand, rank: int, index_map: Sequence[int], batching: Sequence[Sequence[int]]
) -> Iterator[tuple[tuple[int, ...], list[Node]]]:
    """Yield each position in the indices of a gather or scatter, with the corner of its window."""
    table = scalars(graph, indices)
    for position in np.ndindex(table.shape[:-1]):
        starts = [graph.constant(0, INDEX)] * rank
        for axis, index in zip(index_map, table[position], strict=True):
            starts[axis] = index
        for axis, index_axis in zip(*batching, strict=True):
            starts[axis] = graph.constant(position[index_axis], INDEX)
        yield position, starts


def _gather(graph: Trace, equation: JaxprEqn, x: Operand, indices: Operand) -> Scalars:
    params = equation.params
    result = shape_of(equation.outvars[0].aval)
    numbers = params["dimension_numbers"]
    sizes = params["slice_sizes"]
    graph.require(result.size)
    gathered = np.empty(result.shape, object)
    windows = np.moveaxis(gathered, numbers.offset_dims, range(-len(numbers.offset_dims), 0))
    batching = numbers.operand_batching_dims, numbers.start_indices_batching_dims
    for position, starts in corners(graph, indices, len(x.shape), numbers.start_index_map, batching):
        window = read(graph, x, starts, sizes)
        target = part_of(windows, position)
        if params["mode"] == GatherScatterMode.FILL_OR_DROP:
            fill = number(graph, result.dtype.type(params["fill_value"]))
            window = elementwise(where, fits(starts, sizes, x.shape), window, fill)
        target[...] = window.reshape(target.shape)
    return gathered


def scatter_combiner(equation: JaxprEqn) -> Rule:
    """Return how a scatter combines an element with its update."""
    if equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None:
        raise Unsupported("it has no rule for `.at[].apply`")
    return SCATTERS[equation.primitive.name]


def _scatter(graph: Trace, equation: JaxprEqn, x: Operand, indices: Operand, updates: Operand) -> Operand:
    numbers = equation.params["dimension_numbers"]
    combine = scatter_combiner(equation)
    axes = numbers.update_window_dims
    windows = np.moveaxis(scalars(graph, updates), axes, range(-len(axes), 0))
    batching = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    result = x if isinstance(x, Rows) else scalars(graph, x).copy()
    for position, starts in corners(graph, indices, len(x.shape), numbers.scatter_dims_to_operand_dims, batching):
        window = np.expand_dims(part_of(windows, position), (*numbers.inserted_window_dims, *batching[0]))
        clips = equation.params["mode"] == GatherScatterMode.CLIP or not starts
        enabled = graph.root.mask if clips else fits(starts, window.shape, x.shape)
        if isinstance(result, Rows):  # The driver writes whole rows only.
            store(graph, result, corner(graph, x.shape, starts, window.shape), list(window.flat), enabled)
        else:
            write(result, starts, window, enabled, combine)
    return result


def _dynamic_slice(graph: Trace, equation: JaxprEqn, x: Operand, *starts: Operand) -> Scalars:
    return read(graph, x, [scalars(graph, start).item() for start in starts], equation.params["slice_sizes"])


def _dynamic_update_slice(graph: Trace, equation: JaxprEqn, x: Operand, update: Operand, *starts: Operand) -> Scalars:
    result = scalars(graph, x).copy()
    write(result, [scalars(graph, start).item() for start in starts], scalars(graph, update), graph.root.mask)
    return result


SCATTERS: dict[str, Rule] = {
    "scatter": replace,
    "scatter-add": operator.add,
    "scatter-sub": operator.sub,
    "scatter-mul": operator.mul,
    "scatter-min": minimum,
    "scatter-max": maximum,
}
# These take the graph, the equation, and operands that may still be in memory.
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
