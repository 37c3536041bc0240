"""Reductions and matrix products on long arrays."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import product

import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.compiler.graph.builder import Graph
from jaxode.compiler.graph.operations import Index
from jaxode.compiler.trace.arrays import COMBINERS, grouped
from jaxode.compiler.trace.elements import Element, Rule, convert
from jaxode.compiler.trace.looped.forms import Strided, Value, constant_view, known_values, to_scalars, to_view
from jaxode.compiler.trace.looped.fusion import computed, for_each_element, of_one_kind
from jaxode.compiler.trace.looped.loops import Cursor, counted_loop
from jaxode.compiler.trace.looped.views import View
from jaxode.compiler.trace.scalars import collect, number
from jaxode.compiler.trace.state import Trace
from jaxode.jaxprs.private import shape_of
from jaxode.sparse.blocks import SIDE_BY_SIDE, Blocks

# Up to these sizes, code is repeated for each term or row. That is longer than a loop over them, but fuses better.
_FEW_SLICES = 16  # The terms in each result of a reduction that is an elementwise function of its slices.
_FEW_ROWS = 3  # The results of a reduction that get a loop each.
_FEW_TERMS = 4  # The terms in each sum of a matrix product that is an elementwise function of its slices.

_SPARSE_DENSITY = 0.4  # Up to this share of non-zeros, it pays to look up their positions.
# Results kept in registers: eight chains hide the latency of a fused multiply-add, and 4 x 3 fits 16 registers.
_VECTOR_BLOCK = 8
_MATRIX_BLOCK = (4, 3)


def reduction(name: str, graph: Trace, equation: JaxprEqn, x: Value) -> Value:
    """Apply `reduce_<name>`, for a name in `COMBINERS`.

    The operand is taken as a matrix with a row for each result. If it has a few long columns, they are combined
    element by element. Otherwise a loop runs along each row.
    """
    view = to_view(graph, x)
    combine = COMBINERS[name]
    shape = shape_of(equation.outvars[0].aval).shape
    rows = view.with_codes(grouped(view.codes, equation.params["axes"]))
    height, width = rows.shape
    if width <= min(height, _FEW_SLICES):
        columns = [rows[:, k] for k in range(width)]
        return computed(lambda *terms: reduce(combine, terms), columns, view.dtype, cost=width).reshape(*shape)
    if name in ("sum", "prod", "xor"):
        identity = 1 if name == "prod" else 0
        initial = constant_view(graph, np.full(height, identity, view.dtype))
    else:  # It does no harm to the others to take the first term twice.
        initial = rows[:, 0]
    if height > _FEW_ROWS:
        return _reduce_rows(combine, rows, initial).reshape(*shape)

    def add_term(cursor: Cursor, elements: np.ndarray, term: Element, total: list[Element]) -> list[Element]:
        return [combine(total[0], term)]

    totals = [for_each_element(rows[k], add_term, [start])[0] for k, start in enumerate(to_scalars(graph, initial))]
    return collect(totals, shape)


def _reduce_rows(combine: Rule, rows: View, initial: View) -> View:
    """Combine `initial[i]` with each of `rows[i, :]` in turn, for each i, in two nested loops."""
    graph = rows.graph
    height, width = rows.shape
    initial = of_one_kind(initial)
    terms = of_one_kind(rows.ravel())
    totals = View.allocate(graph, (height,), rows.dtype)

    def one_row(i: Index, _: list[Element]) -> None:
        def one_term(j: Index, total: list[Element]) -> list[Element]:
            term = Cursor(graph, counters=[i, j], shape=rows.shape).read(terms)
            return [combine(total[0], term)]

        cursor = Cursor(graph, counters=[i], shape=[height])
        (total,) = counted_loop(graph, 0, width, one_term, [cursor.read(initial)])
        cursor.write(totals, total)

    counted_loop(graph, 0, height, one_row)
    return totals


def reduce_segments(combine: Rule, terms: View, lengths: np.ndarray, initial: View) -> View:
    """Reduce runs of consecutive rows that differ in length, as `np.add.reduceat` does for sums.

    Args:
        combine: Takes a running total and a term.
        terms: Shape (sum(lengths), columns). There are few columns, and one pass of the inner loop takes them all.
        lengths: How many rows of `terms` each segment has.
        initial: Shape (segments, columns). The value at which each total starts.

    Returns:
        The totals, in the shape of `initial`.
    """
    graph = terms.graph
    bounds = np.append(0, np.cumsum(lengths))
    totals = View.allocate(graph, initial.shape, initial.dtype)
    initial = of_one_kind(initial.ravel()).reshape(*initial.shape)
    terms = of_one_kind(terms.ravel()).reshape(*terms.shape)

    def one_term(j: Index, sums: list[Element]) -> list[Element]:
        cursor = Cursor(graph, counters=[j], shape=terms.shape[:1])
        return [combine(total, cursor.read(terms[:, k])) for k, total in enumerate(sums)]

    def one_segment(i: Index, _: list[Element]) -> None:
        cursor = Cursor(graph, counters=[i], shape=[len(lengths)])
        start = graph.entry(bounds, i)
        stop = graph.entry(bounds, i + 1)
        first_sums = [cursor.read(initial[:, k]) for k in range(initial.shape[1])]
        for k, total in enumerate(counted_loop(graph, start, stop, one_term, first_sums)):
            cursor.write(totals[:, k], total)

    counted_loop(graph, 0, len(lengths), one_segment)
    return totals


def dot(graph: Trace, equation: JaxprEqn, a: Value, b: Value) -> View:
    """Apply `dot_general`, as result[s, i, j] = the sum over k of left[s, i, k] * right[s, j, k].

    Here s runs over the batch axes, k over the contracted axes, and i and j over the other axes of `a` and of `b`.
    """
    contracted_axes, batch_axes = equation.params["dimension_numbers"]
    result = shape_of(equation.outvars[0].aval)
    left = _as_matrices(to_view(graph, a), batch_axes[0], contracted_axes[0], result.dtype)
    right = _as_matrices(to_view(graph, b), batch_axes[1], contracted_axes[1], result.dtype)
    terms = left.shape[2]
    if terms <= _FEW_TERMS:
        factors = [factor for k in range(terms) for factor in (left[:, :, None, k], right[:, None, :, k])]
        return computed(_sum_of_products, factors, result.dtype, cost=terms).reshape(*result.shape)
    if (matrices := _sparse_constants(left)) is not None:
        return _sparse_product(matrices, right).reshape(*result.shape)
    if (matrices := _sparse_constants(right)) is not None:
        transposed = _sparse_product(matrices, left)
        return transposed.with_codes(transposed.codes.swapaxes(1, 2)).reshape(*result.shape)
    return _dense_product(left, right).reshape(*result.shape)


def _as_matrices(view: View, batch_axes: Sequence[int], contracted_axes: Sequence[int], dtype: np.dtype) -> View:
    """Convert an operand of `dot` to the result's dtype, and merge its axes into three: batch, other, contracted."""
    if view.dtype != dtype:
        known = known_values(view)
        if known is None:
            view = computed(partial(convert, dtype=dtype), [view], dtype)
        else:
            view = constant_view(view.graph, known.astype(dtype))
    return view.with_codes(grouped(view.codes, batch_axes, contracted_axes).swapaxes(0, 1))


def _sum_of_products(*factors: Element) -> Element:
    """Return factors[0] * factors[1] + factors[2] * factors[3] + ..."""
    return reduce(operator.add, map(operator.mul, factors[::2], factors[1::2]))


def _sparse_constants(view: View) -> np.ndarray | None:
    """Return the values of a view if they are known and mostly zero, and otherwise None."""
    known = known_values(view)
    return known if known is not None and np.count_nonzero(known) <= _SPARSE_DENSITY * known.size else None


def _sparse_product(left: np.ndarray, right: View) -> View:
    """Return the product in `dot` for a constant, sparse `left`, by a loop over its non-zeros, a few rows at a time.

    The shapes are (stack, height, terms) for `left`, (stack, width, terms) for `right`, and (stack, height, width) for
    the result.
    """
    graph = right.graph
    dtype = right.dtype
    stack, height, _ = left.shape
    width = right.shape[1]
    rows = left.reshape(stack * height, -1)
    i, k = np.nonzero(rows)
    lengths = np.count_nonzero(rows, axis=1)
    codes = constant_view(graph, np.zeros((len(rows), width), dtype)).codes  # A row with no entries gives zeros.
    filled_rows = np.flatnonzero(lengths)
    if len(filled_rows):
        blocks = Blocks.of(lengths[filled_rows])
        # The row and the column of each non-zero, now in the shape (passes, SIDE_BY_SIDE).
        i = i[blocks.terms]
        k = k[blocks.terms]
        entries = constant_view(graph, np.where(blocks.is_padding, 0, rows[i, k]).astype(dtype))
        j = np.arange(width)[:, None, None]
        factors = right[i // height, j, k]  # Shape (width, passes, SIDE_BY_SIDE).
        terms = computed(operator.mul, [entries[None], factors], dtype).reshape(-1, SIDE_BY_SIDE)
        zeros = constant_view(graph, np.zeros((width * len(blocks.lengths), SIDE_BY_SIDE), dtype))
        totals = reduce_segments(operator.add, terms, np.tile(blocks.lengths, width), zeros)
        codes[filled_rows[blocks.rows.ravel()]] = totals.codes.reshape(width, -1).T
    return right.with_codes(codes).reshape(stack, height, width)


def _dense_product(left: View, right: View) -> View:
    """Return the product in `dot`, summing a small block of the result at a time, in registers.

    The shapes are (stack, height, terms) for `left`, (stack, width, terms) for `right`, and (stack, height, width) for
    the result.
    """
    graph = left.graph
    stack, height, terms = left.shape
    width = right.shape[1]
    a = Strided.of(left)
    b = Strided.of(right)
    result = View.allocate(graph, (stack, height, width), left.dtype)
    block_height, block_width = _block_shape(height, width)
    zero = number(graph, left.dtype.type(0))

    def one_block(s: Index, rows: Sequence[Index], columns: Sequence[Index]) -> None:
        """Write result[s, i, j] for each i in `rows` and j in `columns`, with one loop over k for all of them."""

        def one_term(k: Index, sums: list[Element]) -> list[Element]:
            from_left = [a.read(graph, s, i, k) for i in rows]
            from_right = [b.read(graph, s, j, k) for j in columns]
            pairs = product(from_left, from_right)
            return [operator.add(total, operator.mul(*pair)) for total, pair in zip(sums, pairs, strict=True)]

        sums = counted_loop(graph, 0, terms, one_term, [zero] * (len(rows) * len(columns)))
        for (i, j), total in zip(product(rows, columns), sums, strict=True):
            Cursor(graph).write(result.ravel()[:1], total, shift=(s * height + i) * width + j)

    def one_matrix(s: Index, _: list[Element]) -> None:
        def some_rows(rows: list[Index]) -> None:
            _in_blocks(graph, width, block_width, partial(one_block, s, rows))

        _in_blocks(graph, height, block_height, some_rows)

    counted_loop(graph, 0, stack, one_matrix)
    return result


def _block_shape(height: int, width: int) -> tuple[int, int]:
    """Return how many rows and columns of a dense product of this shape are summed together."""
    if width == 1:
        return _VECTOR_BLOCK, 1
    if height == 1:
        return 1, _VECTOR_BLOCK
    return _MATRIX_BLOCK


def _in_blocks(graph: Graph, length: int, size: int, action: Callable[[list[Index]], None]) -> None:
    """Act on the positions from 0 up to `length`: `size` at a time in a loop, and then on those that are left."""
    full_blocks, left_over = divmod(length, size)
    counted_loop(graph, 0, full_blocks, lambda block, _: action([block * size + k for k in range(size)]))
    if left_over:
        action([Index(k) for k in range(length - left_over, length)])
