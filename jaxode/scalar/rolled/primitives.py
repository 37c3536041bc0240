"""JAX's primitives on long arrays. What has no rule here is written out scalar by scalar, if the budget allows."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import takewhile
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.scalar.arithmetic import Scalar
from jaxode.scalar.arrays import COMBINERS, REARRANGEMENTS, corners
from jaxode.scalar.graph import FOLDS, Graph, Memory, Node
from jaxode.scalar.memory import fits, is_in_place, window
from jaxode.scalar.rolled.forms import constants, read_window, table, to_scalars, to_view, write_row
from jaxode.scalar.rolled.fusion import computed, visit
from jaxode.scalar.rolled.views import View

_SIMPLE = {"add", "add_any", "sub", "mul", "neg", "abs", "square", "select_n", "convert_element_type", "real", "imag"}
_DEAR = 10  # The cost of any other operation.
_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    **{name: FOLDS[name] for name in ("add", "sub", "mul", "neg", "and", "or", "eq", "ne", "lt", "le", "gt", "ge")},
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}


def elementwise(graph: Graph, equation: JaxprEqn, function: Callable[..., Scalar], operands: Sequence[Any]) -> View:
    """Apply an elementwise primitive. Indices are computed this way too, so constants must stay known."""
    name, views = equation.primitive.name, [to_view(graph, operand) for operand in operands]
    dtype = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
    if name in _ON_CONSTANTS or name == "convert_element_type" and views[0].dtype.kind in "biu":
        known = list(takewhile(lambda x: x is not None, (constants(graph, view) for view in views)))
        if len(known) == len(views):
            with np.errstate(all="ignore"):
                return table(graph, _ON_CONSTANTS.get(name, np.asarray)(*known).astype(dtype))
    return computed(function, views, dtype, 1 if name in _SIMPLE else _DEAR)


def apply(graph: Graph, equation: JaxprEqn, operands: Sequence[Any]) -> Sequence[Any] | None:
    """Apply a primitive that moves, indexes or reduces, or return None."""
    name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval
    if name in REARRANGEMENTS and not all(isinstance(operand, np.ndarray) for operand in operands):
        dtype: Any = result.dtype  # type: ignore[attr-defined]
        codes = [to_view(graph, x).codes if x.size else np.empty(x.shape, np.int64) for x in operands]
        moved = REARRANGEMENTS[name](*codes, **params)
        return [View(graph, np.asarray(x), dtype) for x in (moved if equation.primitive.multiple_results else [moved])]
    if name in _INDEXED and all(operand.size for operand in operands):
        value = _INDEXED[name](graph, result, *operands, **params)
        return None if value is None else [value]
    return None


def _reduce(name: str, graph: Graph, result: Any, x: Any, axes: Sequence[int], **_: Any) -> Any:
    """Combine a few long slices elementwise, or loop along each of a few long rows."""
    view, combine = to_view(graph, x), COMBINERS[name]
    rows = view.with_codes(np.moveaxis(view.codes, axes, range(-len(axes), 0)).reshape(*result.shape, -1))
    if rows.shape[-1] <= result.size:
        slices = [rows[..., k] for k in range(rows.shape[-1])]
        graph.require(len(slices) ** 2)
        return computed(lambda *items: reduce(combine, items), slices, view.dtype, len(slices))

    def fold(row: View) -> Scalar:
        first = to_scalars(graph, row[:1]).item()
        start = first.like(name == "prod") if name in ("sum", "prod", "xor") else first
        return visit(row, lambda cursor, elements, value, state: [combine(state[0], value)], [start])[0]

    graph.require(result.size**2)
    totals = [fold(rows[index]) for index in np.ndindex(result.shape)]
    return np.fromiter(totals, object, len(totals)).reshape(result.shape)


def _positions(shape: Sequence[int], indices: Any, index_map: Sequence[int], sizes: Sequence[int]) -> Any:
    """Return the flat positions of the windows of a gather or scatter, if they are known and all inside."""
    if indices is None:
        return None
    starts = np.zeros((*indices.shape[:-1], len(shape)), np.int64)
    starts[..., list(index_map)] = indices
    if np.any(starts < 0) or np.any(starts + sizes > shape):
        return None
    strides = np.array([np.prod(shape[axis + 1 :], dtype=int) for axis in range(len(shape))], int)
    return np.add.outer(starts @ strides, np.tensordot(strides, np.indices(sizes), 1))


def _laid_out(positions: np.ndarray, shape: Sequence[int], window_axes: Sequence[int]) -> np.ndarray:
    """Move the axes of the windows to where an array of this shape has them."""
    order = [axis for axis in range(len(shape)) if axis not in window_axes] + list(window_axes)
    return positions.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))


def _gather(graph: Graph, result: Any, x: Any, indices: Any, dimension_numbers: Any, **params: Any) -> View | None:
    numbers = dimension_numbers
    positions = _positions(x.shape, constants(graph, indices), numbers.start_index_map, params["slice_sizes"])
    if positions is None or numbers.operand_batching_dims:
        return None
    return to_view(graph, x).ravel()[_laid_out(positions, result.shape, numbers.offset_dims)]


def _scatter(name: str | None, graph: Graph, result: Any, x: Any, indices: Any, updates: Any, **params: Any) -> Any:
    numbers = params["dimension_numbers"]
    if is_in_place(x):
        return _write_buffer(graph, x, indices, updates, numbers) if graph.is_long(updates) else None
    if numbers.operand_batching_dims or name is None and params["update_jaxpr"] is not None:
        return None
    lengths = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in numbers.inserted_window_dims else next(lengths) for axis in range(len(x.shape))]
    positions = _positions(x.shape, constants(graph, indices), numbers.scatter_dims_to_operand_dims, sizes)
    if positions is None:
        return None
    positions = _laid_out(positions, updates.shape, numbers.update_window_dims).ravel()
    view, changes = to_view(graph, x).ravel(), to_view(graph, updates).ravel()
    codes, left = view.codes.copy(), np.arange(len(positions))
    graph.require(int(np.bincount(positions).max()) ** 2)
    while len(left):  # Each round takes the first remaining update of every position.
        now = left[np.sort(np.unique(positions[left], return_index=True)[1])]
        old, new = view.with_codes(codes[positions[now]]), changes[now]
        codes[positions[now]] = (new if name is None else computed(COMBINERS[name], [old, new], view.dtype)).codes
        left = np.setdiff1d(left, now)
    return view.with_codes(codes.reshape(x.shape))


def _write_buffer(graph: Graph, memory: Memory, indices: Any, row: Any, numbers: Any) -> Memory:
    """The driver writes whole rows only."""
    ((_, corner),) = corners(graph, indices, len(memory.shape), numbers.scatter_dims_to_operand_dims, ((), ()))
    sizes = (1, *memory.shape[1:])
    mask = reduce(Node.__and__, fits(corner, sizes, memory.shape), graph.current.mask)
    with graph.block(mask) as block:
        write_row(memory, window(graph, memory.shape, corner, sizes)[0], to_view(graph, row), mask)
    graph.append("branch", (mask,), None, block)
    return memory


def _known_window(graph: Graph, shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> Any:
    """Return the flat position of a window's corner, and the offsets of its elements."""
    return window(graph, shape, [to_scalars(graph, start).item() for start in starts], sizes)


def _dynamic_slice(graph: Graph, result: Any, x: Any, *starts: Any, slice_sizes: Sequence[int]) -> View | None:
    base, offsets = _known_window(graph, x.shape, starts, slice_sizes)
    if base.op == "const" and not is_in_place(x):
        return to_view(graph, x).ravel()[base.attr + offsets]
    return read_window(graph, x, base, offsets) if isinstance(x, Memory) and graph.is_long(result) else None


def _dynamic_update_slice(graph: Graph, result: Any, x: Any, update: Any, *starts: Any) -> View | None:
    base, offsets = _known_window(graph, x.shape, starts, update.shape)
    if base.op != "const" or is_in_place(x):
        return None
    view = to_view(graph, x)
    codes = view.codes.flatten()
    codes[base.attr + offsets] = to_view(graph, update).codes
    return view.with_codes(codes.reshape(x.shape))


_INDEXED: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": partial(_reduce, name) for name in COMBINERS},
    **{f"scatter-{op}": partial(_scatter, name) for op, name in {"add": "sum", "mul": "prod"}.items()},
    "scatter": partial(_scatter, None),
    "gather": _gather,
    "iota": lambda graph, result, dimension, **_: table(graph, np.indices(result.shape, result.dtype)[dimension]),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
}
