"""Reductions and matrix products on long arrays."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import product

import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.compiler.graph.operations import Index
from jaxode.compiler.trace.arithmetic import Element, Rule, convert
from jaxode.compiler.trace.arrays import COMBINERS, grouped
from jaxode.compiler.trace.rolled.forms import Strided, Value, constants, table, to_scalars, to_view
from jaxode.compiler.trace.rolled.fusion import computed, of_one_kind, visit
from jaxode.compiler.trace.rolled.loops import Cursor, count
from jaxode.compiler.trace.rolled.views import View
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.windows import collect, number
from jaxode.jaxprs.private import shape_of
from jaxode.sparse.blocks import SIDE_BY_SIDE, Blocks

_FEW_SLICES = 16
_FEW_ROWS = 3  # So many are combined element by element, or get a loop each.
_FEW_TERMS = 4  # A product with so few terms in each sum is done element by element.
_SPARSE = 0.4  # Below this share of non-zeros, it pays to look up their positions.
# Results kept in registers: eight chains hide the latency of a fused multiply-add, and 4 x 3 fits 16 registers.
_VECTOR_BLOCK = 8
_MATRIX_BLOCK = (4, 3)


def reduction(name: str, graph: Trace, equation: JaxprEqn, x: Value) -> Value:
    """Combine a few long slices element by element, or loop along each row."""
    view = to_view(graph, x)
    combine = COMBINERS[name]
    shape = shape_of(equation.outvars[0].aval).shape
    rows = view.with_codes(grouped(view.codes, equation.params["axes"]))
    height, width = rows.shape
    if width <= min(height, _FEW_SLICES):
        slices = [rows[:, k] for k in range(width)]
        return computed(lambda *items: reduce(combine, items), slices, view.dtype, width).reshape(*shape)
    is_idempotent = name not in ("sum", "prod", "xor")
    first = rows[:, 0] if is_idempotent else table(graph, np.full(height, name == "prod", view.dtype))
    if height > _FEW_ROWS:
        return _reduce_rows(combine, rows, first).reshape(*shape)
    totals = [
        visit(rows[k], lambda cursor, elements, value, state: [combine(state[0], value)], [start])[0]
        for k, start in enumerate(to_scalars(graph, first))
    ]
    return collect(totals, shape)


def _reduce_rows(combine: Rule, rows: View, first: View) -> View:
    graph = rows.graph
    (height, width) = rows.shape
    first = of_one_kind(first)
    values = of_one_kind(rows.ravel())
    totals = View.allocate(graph, (height,), rows.dtype)

    def one_row(i: Index, _: list[Element]) -> None:
        def one_term(j: Index, total: list[Element]) -> list[Element]:
            return [combine(total[0], Cursor(graph, [i, j], rows.shape).read(values))]

        cursor = Cursor(graph, [i], [height])
        cursor.write(totals, count(graph, 0, width, one_term, [cursor.read(first)])[0])

    count(graph, 0, height, one_row)
    return totals


def reduce_segments(combine: Rule, values: View, lengths: np.ndarray, first: View) -> View:
    """Combine each row of `first` with the next so many rows of the values. Their few columns run side by side."""
    graph = values.graph
    bounds = np.append(0, np.cumsum(lengths))
    totals = View.allocate(first.graph, first.shape, first.dtype)
    first, values = (of_one_kind(x.ravel()).reshape(*x.shape) for x in (first, values))

    def one_term(j: Index, sums: list[Element]) -> list[Element]:
        cursor = Cursor(graph, [j], values.shape[:1])
        return [combine(total, cursor.read(values[:, k])) for k, total in enumerate(sums)]

    def one_segment(i: Index, _: list[Element]) -> None:
        cursor = Cursor(graph, [i], [len(lengths)])
        start = graph.entry(bounds, i)
        stop = graph.entry(bounds, i + 1)
        sums = count(graph, start, stop, one_term, [cursor.read(first[:, k]) for k in range(first.shape[1])])
        for k, total in enumerate(sums):
            cursor.write(totals[:, k], total)

    count(graph, 0, len(lengths), one_segment)
    return totals


def dot(graph: Trace, equation: JaxprEqn, a: Value, b: Value) -> View:
    """Multiply two stacks of matrices."""
    (contracted, batch) = equation.params["dimension_numbers"]
    result = shape_of(equation.outvars[0].aval)

    def operand(side: int, value: Value) -> View:
        """Its axes are the stack, the row or the column of the result, and the sum."""
        view = to_view(graph, value)
        if view.dtype != result.dtype and (known := constants(graph, view)) is not None:
            view = table(graph, known.astype(result.dtype))
        if view.dtype != result.dtype:
            view = computed(partial(convert, dtype=result.dtype), [view], result.dtype)
        return view.with_codes(grouped(view.codes, batch[side], contracted[side]).swapaxes(0, 1))

    left = operand(0, a)
    right = operand(1, b)
    if (terms := left.shape[2]) <= _FEW_TERMS:
        factors = [factor for k in range(terms) for factor in (left[:, :, None, k], right[:, None, :, k])]
        return computed(_sum_of_products, factors, result.dtype, terms).reshape(*result.shape)
    if (matrix := _if_sparse(left)) is not None:
        return _sparse_product(matrix, right).reshape(*result.shape)
    if (matrix := _if_sparse(right)) is not None:
        transposed = _sparse_product(matrix, left)
        return transposed.with_codes(transposed.codes.swapaxes(1, 2)).reshape(*result.shape)
    return _dense_product(left, right).reshape(*result.shape)


def _sum_of_products(*factors: Element) -> Element:
    return reduce(operator.add, map(operator.mul, factors[::2], factors[1::2]))


def _if_sparse(view: View) -> np.ndarray | None:
    known = constants(view.graph, view)
    return known if known is not None and np.count_nonzero(known) <= _SPARSE * known.size else None


def _sparse_product(matrix: np.ndarray, right: View) -> View:
    """Loop over the non-zeros of a few rows at a time."""
    graph = right.graph
    (stack, height, _) = matrix.shape
    width = right.shape[1]
    rows = matrix.reshape(stack * height, -1)
    (i, k) = np.nonzero(rows)
    lengths = np.count_nonzero(rows, axis=1)
    codes = table(graph, np.zeros((len(rows), width), right.dtype)).codes
    if len(filled := np.flatnonzero(lengths)):
        blocks = Blocks.of(lengths[filled])
        i = i[blocks.terms]
        k = k[blocks.terms]
        entries = table(graph, np.where(blocks.is_padding, 0, rows[i, k]).astype(right.dtype))[None]
        factors = right[i // height, np.arange(width)[:, None, None], k]
        terms = computed(operator.mul, [entries, factors], right.dtype).reshape(-1, SIDE_BY_SIDE)
        zeros = table(graph, np.zeros((width * len(blocks.lengths), SIDE_BY_SIDE), right.dtype))
        totals = reduce_segments(operator.add, terms, np.tile(blocks.lengths, width), zeros)
        codes[filled[blocks.rows.ravel()]] = totals.codes.reshape(width, -1).T
    return right.with_codes(codes).reshape(stack, height, width)


def _dense_product(left: View, right: View) -> View:
    """Sum a small block of the result at a time, in registers."""
    graph = left.graph
    (stack, height, terms) = left.shape
    width = right.shape[1]
    a = Strided.of(left)
    b = Strided.of(right)
    result = View.allocate(graph, (stack, height, width), left.dtype)
    tall, wide = (_VECTOR_BLOCK, 1) if width == 1 else (1, _VECTOR_BLOCK) if height == 1 else _MATRIX_BLOCK
    zero = number(graph, left.dtype.type(0))

    def block(s: Index, rows: Sequence[Index], columns: Sequence[Index]) -> None:
        def one_term(k: Index, sums: list[Element]) -> list[Element]:
            pairs = product([a.read(graph, s, i, k) for i in rows], [b.read(graph, s, j, k) for j in columns])
            return [operator.add(total, operator.mul(*pair)) for total, pair in zip(sums, pairs, strict=True)]

        sums = count(graph, 0, terms, one_term, [zero] * (len(rows) * len(columns)))
        for (i, j), total in zip(product(rows, columns), sums, strict=True):
            Cursor(graph).write(result.ravel()[:1], total, (s * height + i) * width + j)

    def one_matrix(s: Index, _: list[Element]) -> None:
        _in_blocks(graph, height, tall, lambda rows: _in_blocks(graph, width, wide, partial(block, s, rows)))

    count(graph, 0, stack, one_matrix)
    return result


def _in_blocks(graph: Trace, length: int, size: int, action: Callable[[list[Index]], None]) -> None:
    """Act on the positions up to some length, so many at a time, and then on those that are left."""
    count(graph, 0, length // size, lambda block, _: action([block * size + k for k in range(size)]))
    if length % size:
        action([Index(k) for k in range(length - length % size, length)])
