"""Sparse LU factorisation, row by row, with a member in each lane. Small systems are unrolled, by the same code.

A row is spread into a dense work vector, each earlier pivot's row is subtracted from it, and it is gathered again. So
the tables hold an index for each entry of the factors, and none for each operation. With fixed pivots, that is:

    for each row i:
        w = A[i, :]
        for each k < i in the pattern of L[i, :], in increasing order:
            L[i, k] = w[k]
            w[j] -= L[i, k] * U[k, j], for each j > k in the pattern of U[k, :]
        U[i, j] = w[j] / w[i], for each j > i in the pattern of U[i, :]

U has a unit diagonal, and the pivots w[i] are stored as their reciprocals. `Elimination` gives the patterns, and says
where everything lies in the one vector of factors. Below, i is a row, k a pivot, and e the position of an entry.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxode.compiler.graph.nodes import Node
from jaxode.compiler.graph.operations import Index
from jaxode.compiler.trace.elements import Element, parts, where
from jaxode.compiler.trace.tables import Cells, Loops
from jaxode.sparse.elimination import Elimination
from jaxode.sparse.panels import PANEL, Runs


def minus_product(x: Element, a: Element, b: Element) -> Element:
    """Return x - a b."""
    return operator.sub(x, operator.mul(a, b))


def _magnitude(x: Element) -> Node:
    """Return |Re x| + |Im x|, by which pivots are compared."""
    return reduce(operator.add, map(abs, parts(x)))


def _reciprocal(x: Element) -> Element:
    return operator.truediv(x.like(1), x)


class _Row(NamedTuple):
    """A row that is being eliminated.

    Attributes:
        number: The row's position in the order of elimination.
        work_start: Where the row's own work vector begins in `_Factoring.work`.
    """

    number: Index
    work_start: Index = Index()


class _Factoring:
    """Fills the factors, laid out as `Elimination` says.

    Attributes:
        entries: The matrix, in the order of its own pattern.
        work: A dense work vector for each row of a group, end to end. Between rows, it is all zeros.
        work_stride: How far apart those vectors begin.
        factors: The result.
    """

    def __init__(self, loops: Loops, plan: Elimination, entries: Cells, dtype: np.dtype) -> None:
        self.loops = loops
        self.plan = plan
        self.entries = entries
        self.work_stride = plan.size | 1  # An odd length spreads the vectors over the cache.
        largest_group = int(np.diff(plan.groups).max())
        self.work = loops.zeros(self.work_stride * largest_group, dtype)
        self.factors = loops.fresh(plan.length, dtype)
        self.zero = loops.zero(dtype)

    def spread(self, row: _Row) -> None:
        """Put a row of the matrix in its work vector."""
        loops, plan = self.loops, self.plan

        def copy_entry(e: Index) -> None:
            value = self.entries[loops.entry(plan.sources, e)]
            self.work[row.work_start + loops.entry(plan.matrix.columns, e)] = value

        loops.along(plan.matrix, row.number, copy_entry)

    def take(self, position: Index) -> Element:
        """Read an entry of a work vector, and leave a zero there for the next row."""
        value = self.work[position]
        self.work[position] = self.zero
        return value

    def with_fixed_pivots(self, floor: Node) -> None:
        """Factor in the planned order. A pivot whose magnitude is not above `floor` becomes NaN.

        U gets a unit diagonal, so that a multiplier is just an entry of the row. The rows of a group (see
        `sparse/panels.py`) first have the pivots that they share subtracted together, and are then finished one by one.
        """
        loops, plan = self.loops, self.plan
        shared_runs, own_runs = plan.runs

        def finish(row: _Row) -> None:
            """Subtract the pivots' rows that are this row's alone, and store its own pivot and its row of U."""
            self._eliminate(own_runs, row.number, [row])
            pivot = self.take(row.work_start + row.number)
            reciprocal = _reciprocal(where(_magnitude(pivot) > floor, pivot, pivot.like(np.nan)))
            self.factors[row.number + plan.first_pivot] = reciprocal

            def store_in_upper(e: Index) -> None:
                value = self.take(row.work_start + loops.entry(plan.upper.columns, e))
                self.factors[e] = operator.mul(value, reciprocal)

            loops.along(plan.upper, row.number, store_in_upper)

        def one_row(i: Index) -> None:
            self.spread(_Row(i))
            finish(_Row(i))

        def one_group(group: Index) -> None:
            """Factor the rows first + a of a group, each in a work vector of its own."""
            first = loops.entry(plan.groups, group)

            def row(a: Index) -> _Row:
                return _Row(number=first + a, work_start=a * self.work_stride)

            height = loops.entry(plan.groups, group + 1) - first
            loops.each(0, height, lambda a: self.spread(row(a)))
            # A group has `PANEL` rows, or else a single row, whose list of shared entries is empty.
            self._eliminate(shared_runs, group, [row(Index(a)) for a in range(PANEL)])
            loops.each(0, height, lambda a: finish(row(a)))

        group_count = len(plan.groups) - 1
        loops.each(0, group_count, one_group if group_count < plan.size else one_row)

    def _eliminate(self, runs: Runs, which: Index, rows: list[_Row]) -> None:
        """Subtract from some rows the row of each pivot in list number `which` of `runs`, singly or by panels."""
        loops = self.loops

        def one_single(s: Index) -> None:
            self._subtract_pivot_rows(loops.entry(runs.singles.columns, s), width=1, rows=rows)

        def one_panel(s: Index) -> None:
            self._subtract_pivot_rows(loops.entry(runs.panels.columns, s), width=PANEL, rows=rows)

        def one_run(run: Index) -> None:
            loops.along(runs.singles, run, one_single)
            loops.along(runs.panels, run, one_panel)

        loops.each(loops.entry(runs.bounds, which), loops.entry(runs.bounds, which + 1), one_run)

    def _subtract_pivot_rows(self, lower_entry: Index, width: int, rows: list[_Row]) -> None:
        """Subtract multiples of the rows k, ..., k + width - 1 of U from some rows, and store the multipliers in L.

        Those rows of U are a panel: a full triangle, and then the same columns in each. For a width of 3:

            row k        1  u  u  x  x  x
            row k + 1       1  u  x  x  x
            row k + 2          1  x  x  x

        The multipliers come from a small triangular solve with the u's. One loop then goes over the columns of x's.

        Args:
            lower_entry: The position in L of the entry in row `rows[0]` and column k.
            width: The number of pivots.
            rows: The rows to subtract from. Up to this panel, they all have the same pattern in L.
        """
        loops, plan = self.loops, self.plan
        k = loops.entry(plan.lower.columns, lower_entry)
        upper_starts = [loops.entry(plan.upper.bounds, k + a) for a in range(width + 1)]
        last_start, last_stop = upper_starts[-2:]  # The last row of the panel holds just the shared columns.

        def find_multipliers(row: _Row) -> list[Element]:
            """Store and return L[row, k + a] = w[k + a] - the sum over b < a of L[row, k + b] U[k + b, k + a]."""
            first_in_factors = lower_entry + plan.first_multiplier
            if row is not rows[0]:
                row_start = loops.entry(plan.lower.bounds, row.number)
                first_in_factors += row_start - loops.entry(plan.lower.bounds, rows[0].number)
            multipliers: list[Element] = []
            for a in range(width):
                multiplier = self.take(row.work_start + k + a)
                for b, earlier in enumerate(multipliers):
                    in_triangle = self.factors[upper_starts[b] + (a - b - 1)]
                    multiplier = minus_product(multiplier, earlier, in_triangle)
                multipliers.append(multiplier)
                self.factors[first_in_factors + a] = multiplier
            return multipliers

        multipliers_by_row = [find_multipliers(row) for row in rows]

        def update_column(n: Index) -> None:
            """Update each row in the n-th shared column. In row k + a of U, width - 1 - a entries precede the first."""
            column = loops.entry(plan.upper.columns, last_start + n)
            in_panel = [self.factors[upper_starts[a] + n + (width - 1 - a)] for a in range(width)]
            for row, multipliers in zip(rows, multipliers_by_row, strict=True):
                value = self.work[row.work_start + column]
                for multiplier, entry in zip(multipliers, in_panel, strict=True):
                    value = minus_product(value, multiplier, entry)
                self.work[row.work_start + column] = value

        loops.each(0, last_stop - last_start, update_column)

    def with_exchanges(self) -> None:
        """Factor with rows exchanged at run time, in each lane as it needs. Here L has the unit diagonal.

        Each new row is compared with the rows that hold the pivots, one at a time. What is left of it at the end takes
        the vacant pivot `plan.upper_rows[i]`. A later row may replace a pivot, so the pivots are inverted last.
        """
        loops, plan = self.loops, self.plan

        def one_row(i: Index) -> None:
            self.spread(_Row(i))
            loops.along(plan.lower, i, self._exchange_and_subtract)
            k = loops.entry(plan.upper_rows, i)
            self.factors[k + plan.first_pivot] = self.take(k)

            def store_in_upper(e: Index) -> None:
                self.factors[e] = self.take(loops.entry(plan.upper.columns, e))

            loops.along(plan.upper, k, store_in_upper)

        def invert_pivot(k: Index) -> None:
            self.factors[k + plan.first_pivot] = _reciprocal(self.factors[k + plan.first_pivot])

        loops.each(0, plan.size, one_row)
        loops.each(0, plan.size, invert_pivot)

    def _exchange_and_subtract(self, lower_entry: Index) -> None:
        """Eliminate the column k of an entry of L, between the new row in the work vector and row k of U.

        The one with the larger entry in that column becomes row k of U. The other goes on in the work vector, less the
        multiple of the first that clears its entry. The multiplier is stored, with a flag that tells of an exchange.
        """
        loops, plan = self.loops, self.plan
        k = loops.entry(plan.lower.columns, lower_entry)
        old_pivot = self.factors[k + plan.first_pivot]
        candidate = self.take(k)
        swap = _magnitude(candidate) > _magnitude(old_pivot)
        pivot = where(swap, candidate, old_pivot)
        eliminated = where(swap, old_pivot, candidate)
        divisor = where(_magnitude(pivot).apply("eq", 0), pivot.like(1), pivot)  # Two zeros give a multiplier of 0.
        multiplier = operator.truediv(eliminated, divisor)
        self.factors[k + plan.first_pivot] = pivot
        self.factors[lower_entry + plan.first_multiplier] = multiplier
        self.factors[lower_entry + plan.first_swap] = where(swap, pivot.like(1), self.zero)

        def update_column(e: Index) -> None:
            column = loops.entry(plan.upper.columns, e)
            in_upper = self.factors[e]
            in_work = self.work[column]
            in_pivot_row = where(swap, in_work, in_upper)
            self.factors[e] = in_pivot_row
            in_other_row = where(swap, in_upper, in_work)
            self.work[column] = minus_product(in_other_row, multiplier, in_pivot_row)

        loops.along(plan.upper, k, update_column)


def factor(plan: Elimination, dtype: np.dtype, loops: Loops, operands: Sequence[Cells]) -> Cells:
    """Return the factors of a matrix.

    The operands are its entries; and, for a plan without exchanges, the magnitude that each pivot must exceed.
    """
    factoring = _Factoring(loops, plan, entries=operands[0], dtype=dtype)
    if plan.exchanges:
        factoring.with_exchanges()
    else:
        floor = operands[1][Index(0)]
        factoring.with_fixed_pivots(parts(floor)[0])
    return factoring.factors
