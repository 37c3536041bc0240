"""Indexed reads and writes on long arrays. Known positions only rearrange a view; others become loads and stores.

As in XLA, a gather or a scatter moves *windows*: boxes of one size, each at a start that the indices give. All four
primitives here are first reduced to a flat position for each element that is moved, in `_Windows`.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from jaxode.compiler.graph.memory import Rows, Vector
from jaxode.compiler.graph.nodes import BOOL, INDEX, NOTHING, Node
from jaxode.compiler.graph.operations import Branch
from jaxode.compiler.trace.arrays import INDEXED, IndexAxes, scatter_combiner, window_starts
from jaxode.compiler.trace.elements import Element, Rule, parts, where
from jaxode.compiler.trace.looped.forms import (
    Value,
    constant_view,
    known_values,
    to_memory,
    to_scalars,
    to_view,
    write_row,
)
from jaxode.compiler.trace.looped.fusion import computed, copied, of_one_kind
from jaxode.compiler.trace.looped.loops import Cursor, cursor_loop
from jaxode.compiler.trace.looped.products import reduce_segments
from jaxode.compiler.trace.looped.views import View
from jaxode.compiler.trace.scalars import load, number, store, strides_of
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.windows import clamp, fits, flat_start, take_update, window_offsets
from jaxode.jaxprs.private import shape_of

_FEW_UPDATES = 3  # If no element gets more updates than this, they are fused with what reads the result.


class _Windows(NamedTuple):
    """Where each element of a gather's result, or of a scatter's updates, lies in the array that is indexed.

    An element's flat position is `offsets` + the sum over the indexed axes a of clip(starts[a], 0, last_starts[a]) *
    strides[a].

    Attributes:
        starts: For each indexed axis, where each element's window starts.
        last_starts: For each indexed axis, the last start that leaves the window inside.
        strides: The strides of those axes.
        offsets: The rest of each element's flat position, which is constant.
        drops: Whether a window that sticks out is left out, rather than moved inside.
    """

    starts: list[View]
    last_starts: list[int]
    strides: list[int]
    offsets: View
    drops: bool

    def known_positions(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return each element's flat position, and whether it is kept; or None if they are known only at run time."""
        positions = known_values(self.offsets)
        assert positions is not None
        is_kept = np.ones(positions.shape, bool)
        for view, last, stride in zip(self.starts, self.last_starts, self.strides, strict=True):
            if (start := known_values(view)) is None:
                return None
            if self.drops:
                is_kept &= (start >= 0) & (start <= last)
            positions = positions + np.clip(start.astype(np.int64), 0, last) * stride
        return positions, is_kept

    def computed_positions(self) -> tuple[View, View]:
        """Return views that compute, at run time, each element's flat position and whether it is kept."""

        def position(offset: Node, *starts: Node) -> Node:
            axes = zip(starts, self.last_starts, self.strides, strict=True)
            terms = [clamp(start, last) * stride for start, last, stride in axes]
            return reduce(Node.__add__, terms) + offset

        def is_kept(offset: Node, *starts: Node) -> Node:
            if not self.drops:
                return self.offsets.graph.root.mask  # The constant True.
            return fits(starts, sizes=[0] * len(starts), shape=self.last_starts)  # 0 <= start <= last, on each axis.

        operands = [self.offsets, *self.starts]
        return computed(position, operands, INDEX), computed(is_kept, operands, BOOL)


def _many_windows(
    graph: Trace,
    indices: Value,
    axes: IndexAxes,
    *,
    shape: Sequence[int],
    sizes: Sequence[int],
    moved_shape: Sequence[int],
    window_axes: Sequence[int],
    drops: bool,
) -> _Windows:
    """Locate the windows of a gather or a scatter.

    Args:
        graph: The graph under construction.
        indices: The start of each window, along the last axis.
        axes: Which axes of the indexed array the indices refer to.
        shape: The shape of the indexed array.
        sizes: The shape of a window.
        moved_shape: The shape of the gather's result, or of the scatter's updates.
        window_axes: The axes of `moved_shape` that run along a window. The others run over the windows.
        drops: Whether a window that sticks out is left out, rather than moved inside.
    """
    starts = to_view(graph, indices)
    strides = strides_of(shape)
    within_window = window_offsets(shape, sizes).ravel()
    batch_shape = starts.shape[:-1]
    window_axes_last = [axis for axis in range(len(moved_shape)) if axis not in window_axes] + list(window_axes)

    def to_moved_shape(x: np.ndarray) -> np.ndarray:
        """Lay out in `moved_shape` an array that broadcasts to (*batch_shape, the elements of a window)."""
        whole = np.broadcast_to(x, (*batch_shape, len(within_window)))
        return whole.reshape([moved_shape[axis] for axis in window_axes_last]).transpose(np.argsort(window_axes_last))

    batch_offsets = sum(
        np.indices(batch_shape)[index_axis][..., None] * strides[axis] for axis, index_axis in axes.batched
    )
    return _Windows(
        starts=[starts.with_codes(to_moved_shape(starts.codes[..., k, None])) for k in range(len(axes.indexed))],
        last_starts=[shape[axis] - sizes[axis] for axis in axes.indexed],
        strides=[int(strides[axis]) for axis in axes.indexed],
        offsets=constant_view(graph, to_moved_shape(batch_offsets + within_window).astype(INDEX)),
        drops=drops,
    )


def _one_window(graph: Trace, shape: Sequence[int], sizes: Sequence[int], starts: Sequence[Value]) -> _Windows:
    """Locate a window of shape `sizes` in an array of some `shape`, given a scalar start along each axis."""
    return _Windows(
        starts=[to_view(graph, to_scalars(graph, start)) for start in starts],
        last_starts=[length - size for length, size in zip(shape, sizes, strict=True)],
        strides=strides_of(shape).tolist(),
        offsets=constant_view(graph, window_offsets(shape, sizes).astype(INDEX)),
        drops=False,
    )


def _read(graph: Trace, x: Value, windows: _Windows, fill: float | None) -> View:
    """Read some windows of x. The elements of a window that is left out become `fill`."""
    view = None if isinstance(x, Rows) else to_view(graph, x)
    if view is not None and (known := windows.known_positions()) is not None:
        positions, is_kept = known
        codes = view.ravel().codes[positions]
        if not is_kept.all():
            codes = np.where(is_kept, codes, constant_view(graph, np.array(fill, view.dtype)).codes)
        return view.with_codes(codes)
    memory = to_memory(graph, x if isinstance(x, Rows) else to_view(graph, x))

    def fetch(position: Node, is_kept: Node) -> Element:
        value = load(graph, memory, position)
        return where(is_kept, value, number(graph, memory.dtype.type(fill))) if windows.drops else value

    # The memory may be written to later, so the loads cannot be put off.
    return copied(computed(fetch, windows.computed_positions(), memory.dtype, is_pure=False))


def _unrolled(graph: Trace, equation: JaxprEqn, x: Value, *others: Value) -> Value:
    """Apply the unrolled rule of a primitive that moves only a few elements of a long array x, which stays whole."""
    indexable = x if isinstance(x, np.ndarray) else to_memory(graph, x)
    scalars = [to_scalars(graph, other) for other in others]
    return INDEXED[equation.primitive.name](graph, equation, indexable, *scalars)


def gather(graph: Trace, equation: JaxprEqn, x: Value, indices: Value) -> Value:
    """Read some windows of x."""
    params = equation.params
    result = shape_of(equation.outvars[0].aval)
    if not graph.is_long(result):
        only_rearranges = isinstance(x, View) and known_values(indices) is not None
        if not only_rearranges:
            return _unrolled(graph, equation, x, indices)
    dimensions = params["dimension_numbers"]
    windows = _many_windows(
        graph,
        indices,
        IndexAxes.of_gather(dimensions),
        shape=x.shape,
        sizes=params["slice_sizes"],
        moved_shape=result.shape,
        window_axes=dimensions.offset_dims,
        drops=params["mode"] == GatherScatterMode.FILL_OR_DROP,
    )
    return _read(graph, x, windows, fill=params["fill_value"])


def dynamic_slice(graph: Trace, equation: JaxprEqn, x: Value, *starts: Value) -> Value:
    """Read one window of x."""
    only_rearranges = isinstance(x, View) and all(known_values(start) is not None for start in starts)
    if not graph.is_long(shape_of(equation.outvars[0].aval)) and not only_rearranges:
        return _unrolled(graph, equation, x, *starts)
    window = _one_window(graph, x.shape, equation.params["slice_sizes"], starts)
    return _read(graph, x, window, fill=None)


def _write(view: View, windows: _Windows, updates: View, combine: Rule) -> View:
    """Return a view in which each element of some windows has become `combine(element, update)`."""
    graph = view.graph
    updates = updates.ravel()
    if (known := windows.known_positions()) is not None:
        positions, is_kept = (array.ravel() for array in known)
        return _write_known(view.ravel(), positions[is_kept], updates[is_kept], combine).reshape(*view.shape)
    result = copied(view)
    (vector,) = result.sources
    position_view, is_kept_view = (of_one_kind(x.ravel()) for x in windows.computed_positions())
    updates = of_one_kind(updates)

    def one_update(cursor: Cursor, _: list[Element]) -> list[Element]:
        assert isinstance(vector, Vector)
        (position,) = parts(cursor.read(position_view))
        (enabled,) = parts(cursor.read(is_kept_view))
        updated = combine(load(graph, vector, position), cursor.read(updates))
        store(graph, vector, position, [updated], enabled)
        return []

    cursor_loop(graph, updates.size, one_update)
    return result


def _write_known(view: View, positions: np.ndarray, updates: View, combine: Rule) -> View:
    """Apply `view[p] = combine(view[p], update)` for each known position p and its update in turn, to a flat view.

    A position may occur several times. Return the new view, in which only the codes at those positions differ.
    """
    codes = view.codes.copy()
    if combine is take_update:
        codes[positions] = updates.codes
        return view.with_codes(codes)
    by_position = np.argsort(positions, kind="stable")
    touched, first_updates, counts = np.unique(positions[by_position], return_index=True, return_counts=True)
    most_updates = counts.max(initial=0)
    if most_updates > _FEW_UPDATES:
        totals = reduce_segments(combine, updates[by_position, None], counts, initial=view[touched, None])
        codes[touched] = totals.codes[:, 0]
        return view.with_codes(codes)
    for n in range(most_updates):
        nth_updates = by_position[first_updates[counts > n] + n]  # For each position that has so many.
        targets = positions[nth_updates]
        old = view.with_codes(codes[targets])
        codes[targets] = computed(combine, [old, updates[nth_updates]], view.dtype).codes
    return view.with_codes(codes)


def scatter(graph: Trace, equation: JaxprEqn, x: Value, indices: Value, updates: Value) -> Value:
    """Change some windows of x."""
    dimensions = equation.params["dimension_numbers"]
    axes = IndexAxes.of_scatter(dimensions)
    if isinstance(x, Rows):
        if not graph.is_long(updates):
            return _unrolled(graph, equation, x, indices, updates)
        return _write_buffer(graph, x, indices, updates, axes.indexed)
    # A window has length 1 along these axes of x, which the updates leave out.
    collapsed = (*dimensions.inserted_window_dims, *dimensions.operand_batching_dims)
    other_sizes = iter(updates.shape[axis] for axis in dimensions.update_window_dims)
    windows = _many_windows(
        graph,
        indices,
        axes,
        shape=x.shape,
        sizes=[1 if axis in collapsed else next(other_sizes) for axis in range(len(x.shape))],
        moved_shape=updates.shape,
        window_axes=dimensions.update_window_dims,
        drops=equation.params["mode"] != GatherScatterMode.CLIP,
    )
    return _write(to_view(graph, x), windows, to_view(graph, updates), scatter_combiner(equation))


def dynamic_update_slice(graph: Trace, equation: JaxprEqn, x: Value, update: Value, *starts: Value) -> Value:
    """Overwrite one window of x."""
    view = to_view(graph, x)
    window = _one_window(graph, x.shape, update.shape, starts)
    return _write(view, window, to_view(graph, update), take_update)


def _write_buffer(graph: Trace, memory: Rows, indices: Value, row: Value, indexed_axes: Sequence[int]) -> Rows:
    """Write one long row of a buffer in place, in the lanes whose index is in range.

    The driver writes whole rows only. The loop that writes the row is skipped if no lane needs it.
    """
    axes = IndexAxes(indexed=indexed_axes, batched=[])
    ((_, starts),) = window_starts(graph, to_scalars(graph, indices), len(memory.shape), axes)
    sizes = (1, *memory.shape[1:])
    mask = graph.current.mask & fits(starts, sizes, memory.shape)
    with graph.block(mask) as block:
        write_row(memory, flat_start(graph, memory.shape, starts, sizes), to_view(graph, row), mask)
    graph.add(Branch(block=graph.current, dtype=NOTHING, args=(mask,), body=block))
    return memory
