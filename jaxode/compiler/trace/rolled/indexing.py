"""Indexed reads and writes on long arrays. Known positions only rearrange a view; others become loads and stores."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from jaxode.compiler.graph.memory import Rows, Vector
from jaxode.compiler.graph.nodes import BOOL, INDEX, NOTHING, Node
from jaxode.compiler.graph.operations import Branch
from jaxode.compiler.trace.arithmetic import Element, Rule, parts, where
from jaxode.compiler.trace.arrays import INDEXED, corners, scatter_combiner
from jaxode.compiler.trace.rolled.forms import Value, constants, table, to_memory, to_scalars, to_view, write_row
from jaxode.compiler.trace.rolled.fusion import computed, copied, of_one_kind
from jaxode.compiler.trace.rolled.loops import Cursor, repeat
from jaxode.compiler.trace.rolled.products import reduce_segments
from jaxode.compiler.trace.rolled.views import View
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.windows import clamp, corner, fits, load, number, offsets, replace, store, strides_of
from jaxode.jaxprs.private import shape_of

_FEW_ROUNDS = 3  # If no element gets more updates than this, they are fused with what reads the result.


class _Windows(NamedTuple):
    """Where each element of a gather's result, or of a scatter's updates, lies in the array that is indexed.

    Attributes:
        starts: For each indexed axis, where the element's window starts.
        lasts: The last start along that axis that leaves the window inside.
        strides: The strides of those axes.
        offsets: The rest of the element's flat position.
        drops: Whether a window that sticks out is left out, rather than moved inside.
    """

    starts: list[View]
    lasts: list[int]
    strides: list[int]
    offsets: View
    drops: bool

    def known(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the positions and which of them count, if they are known now."""
        graph = self.offsets.graph
        positions = constants(self.offsets.graph, self.offsets)
        assert positions is not None
        counts = np.ones(positions.shape, bool)
        for view, last, stride in zip(self.starts, self.lasts, self.strides, strict=True):
            if (start := constants(graph, view)) is None:
                return None
            counts &= (start >= 0) & (start <= last) | (not self.drops)
            positions = positions + np.clip(start.astype(np.int64), 0, last) * stride
        return positions, counts

    def at_run_time(self) -> tuple[View, View]:
        """Return the same as views."""

        def position(offset: Node, *starts: Node) -> Node:
            terms = [clamp(x, last) * stride for x, last, stride in zip(starts, self.lasts, self.strides, strict=True)]
            return reduce(Node.__add__, terms) + offset

        def counts(offset: Node, *starts: Node) -> Node:
            return fits(starts, [0] * len(starts), self.lasts) if self.drops else offset.block.graph.root.mask

        operands = [self.offsets, *self.starts]
        return computed(position, operands, INDEX), computed(counts, operands, BOOL)


def _windows(
    graph: Trace,
    shape: Sequence[int],
    sizes: Sequence[int],
    indices: Value,
    index_map: Sequence[int],
    batching: Sequence[Sequence[int]],
    moved: tuple[Sequence[int], Sequence[int]],
    drops: bool,
) -> _Windows:
    """`moved` gives the shape of the result or the updates, and those of its axes that run along a window."""
    columns = to_view(graph, indices)
    strides = strides_of(shape)
    within = offsets(shape, sizes).ravel()
    batch = columns.shape[:-1]
    (moved_shape, window_axes) = moved
    order = [axis for axis in range(len(moved_shape)) if axis not in window_axes] + list(window_axes)

    def laid_out(x: np.ndarray) -> np.ndarray:
        whole = np.broadcast_to(x, (*batch, len(within)))
        return whole.reshape([moved_shape[axis] for axis in order]).transpose(np.argsort(order))

    base = sum(np.indices(batch)[along][..., None] * strides[axis] for axis, along in zip(*batching, strict=True))
    return _Windows(
        starts=[columns.with_codes(laid_out(columns.codes[..., k, None])) for k in range(len(index_map))],
        lasts=[shape[axis] - sizes[axis] for axis in index_map],
        strides=[int(strides[axis]) for axis in index_map],
        offsets=table(graph, laid_out(base + within).astype(INDEX)),
        drops=drops,
    )


def _one_window(graph: Trace, shape: Sequence[int], sizes: Sequence[int], starts: Sequence[Value]) -> _Windows:
    return _Windows(
        starts=[to_view(graph, to_scalars(graph, start)) for start in starts],
        lasts=[n - size for n, size in zip(shape, sizes, strict=True)],
        strides=strides_of(shape).tolist(),
        offsets=table(graph, offsets(shape, sizes).astype(INDEX)),
        drops=False,
    )


def _read(graph: Trace, x: Value, windows: _Windows, fill: float | None) -> View:
    view = None if isinstance(x, Rows) else to_view(graph, x)
    if view is not None and (known := windows.known()) is not None:
        codes = view.ravel().codes[known[0]]
        if not known[1].all():
            codes = np.where(known[1], codes, table(graph, np.array(fill, view.dtype)).codes)
        return view.with_codes(codes)
    memory = to_memory(graph, x if isinstance(x, Rows) else to_view(graph, x))

    def fetch(position: Node, counts: Node) -> Element:
        value = load(graph, memory, position, 0)
        return where(counts, value, number(graph, memory.dtype.type(fill))) if windows.drops else value

    # The memory may be written to later, so this cannot be put off.
    return copied(computed(fetch, windows.at_run_time(), memory.dtype, is_pure=False))


def _written_out(graph: Trace, equation: JaxprEqn, x: Value, *others: Value) -> Value:
    """Load a few elements of a long array."""
    memory = x if isinstance(x, np.ndarray) else to_memory(graph, x)
    return INDEXED[equation.primitive.name](graph, equation, memory, *(to_scalars(graph, y) for y in others))


def gather(graph: Trace, equation: JaxprEqn, x: Value, indices: Value) -> Value:
    """Read some windows."""
    params = equation.params
    result = shape_of(equation.outvars[0].aval)
    if not graph.is_long(result) and (not isinstance(x, View) or constants(graph, indices) is None):
        return _written_out(graph, equation, x, indices)
    numbers = params["dimension_numbers"]
    drops = params["mode"] == GatherScatterMode.FILL_OR_DROP
    batching = numbers.operand_batching_dims, numbers.start_indices_batching_dims
    moved = result.shape, numbers.offset_dims
    windows = _windows(graph, x.shape, params["slice_sizes"], indices, numbers.start_index_map, batching, moved, drops)
    return _read(graph, x, windows, params["fill_value"])


def dynamic_slice(graph: Trace, equation: JaxprEqn, x: Value, *starts: Value) -> Value:
    """Read one window."""
    is_known = isinstance(x, View) and all(constants(graph, start) is not None for start in starts)
    if not graph.is_long(shape_of(equation.outvars[0].aval)) and not is_known:
        return _written_out(graph, equation, x, *starts)
    return _read(graph, x, _one_window(graph, x.shape, equation.params["slice_sizes"], starts), None)


def _write(view: View, windows: _Windows, updates: View, combine: Rule) -> View:
    graph = view.graph
    updates = updates.ravel()
    if (known := windows.known()) is not None:
        counts = known[1].ravel()
        return _write_known(view.ravel(), known[0].ravel()[counts], updates[counts], combine).reshape(*view.shape)
    result = copied(view)
    (vector,) = result.sources
    columns = [of_one_kind(x.ravel()) for x in (*windows.at_run_time(), updates)]

    def step(cursor: Cursor, _: list[Element]) -> list[Element]:
        assert isinstance(vector, Vector)
        position, counts = (parts(cursor.read(x))[0] for x in columns[:2])
        store(graph, vector, position, [combine(load(graph, vector, position, 0), cursor.read(columns[2]))], counts)
        return []

    repeat(graph, updates.size, step)
    return result


def _write_known(view: View, positions: np.ndarray, updates: View, combine: Rule) -> View:
    codes = view.codes.copy()
    order = np.argsort(positions, kind="stable")
    touched, first, lengths = np.unique(positions[order], return_index=True, return_counts=True)
    if combine is replace:
        codes[positions] = updates.codes
    elif lengths.max(initial=0) > _FEW_ROUNDS:
        codes[touched] = reduce_segments(combine, updates[order, None], lengths, view[touched, None]).codes[:, 0]
    else:
        for earlier in range(lengths.max(initial=0)):
            now = order[first[lengths > earlier] + earlier]
            old = view.with_codes(codes[positions[now]])
            codes[positions[now]] = computed(combine, [old, updates[now]], view.dtype).codes
    return view.with_codes(codes)


def scatter(graph: Trace, equation: JaxprEqn, x: Value, indices: Value, updates: Value) -> Value:
    """Change some windows."""
    numbers = equation.params["dimension_numbers"]
    if isinstance(x, Rows):
        if not graph.is_long(updates):
            return _written_out(graph, equation, x, indices, updates)
        return _write_buffer(graph, x, indices, updates, numbers.scatter_dims_to_operand_dims)
    collapsed = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    lengths = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in collapsed else next(lengths) for axis in range(len(x.shape))]
    batching = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    moved = (updates.shape, numbers.update_window_dims)
    drops = equation.params["mode"] != GatherScatterMode.CLIP
    windows = _windows(graph, x.shape, sizes, indices, numbers.scatter_dims_to_operand_dims, batching, moved, drops)
    return _write(to_view(graph, x), windows, to_view(graph, updates), scatter_combiner(equation))


def dynamic_update_slice(graph: Trace, equation: JaxprEqn, x: Value, update: Value, *starts: Value) -> Value:
    """Overwrite one window."""
    return _write(to_view(graph, x), _one_window(graph, x.shape, update.shape, starts), to_view(graph, update), replace)


def _write_buffer(graph: Trace, memory: Rows, indices: Value, row: Value, index_map: Sequence[int]) -> Rows:
    """The driver writes whole rows only."""
    ((_, starts),) = corners(graph, to_scalars(graph, indices), len(memory.shape), index_map, ((), ()))
    sizes = (1, *memory.shape[1:])
    mask = graph.current.mask & fits(starts, sizes, memory.shape)
    with graph.block(mask) as block:
        write_row(memory, corner(graph, memory.shape, starts, sizes), to_view(graph, row), mask)
    graph.add(Branch(graph.current, NOTHING, (mask,), block))
    return memory
