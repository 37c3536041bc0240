"""Sparse elimination, row by row, with a member in each lane. Small systems are written out, by the same code.

A row is spread into a dense work vector, each earlier pivot's row is taken from it, and it is gathered again. So the
tables hold an index for each entry of the factors, and none for each operation.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxode.compiler.graph.nodes import Node
from jaxode.compiler.graph.operations import Index
from jaxode.compiler.trace.arithmetic import Element, parts, where
from jaxode.compiler.trace.tables import Cells, Loops
from jaxode.sparse.elimination import Elimination
from jaxode.sparse.panels import PANEL, Runs


def _magnitude(x: Element) -> Node:
    return reduce(operator.add, map(abs, parts(x)))


def _less(x: Element, a: Element, b: Element) -> Element:
    return operator.sub(x, operator.mul(a, b))


def _reciprocal(x: Element) -> Element:
    return operator.truediv(x.like(1), x)


class _Row(NamedTuple):
    """A row that is being eliminated, and where its work vector begins."""

    number: Index
    work: Index = Index()


class _Factoring:
    """Fills the factors, laid out as `Elimination` says."""

    def __init__(self, loops: Loops, plan: Elimination, entries: Cells, dtype: np.dtype) -> None:
        self.loops = loops
        self.plan = plan
        self.entries = entries
        self.stride = plan.size | 1  # Each row of a group has a work vector. Odd lengths spread them over the cache.
        self.work = loops.zeros(self.stride * int(np.diff(plan.groups).max()), dtype)
        self.factors = loops.fresh(plan.length, dtype)
        self.zero = loops.zero(dtype)

    def spread(self, row: _Row) -> None:
        """Put a row of the matrix in its work vector."""
        loops, plan = self.loops, self.plan

        def copy(e: Index) -> None:
            self.work[row.work + loops.entry(plan.matrix.columns, e)] = self.entries[loops.entry(plan.sources, e)]

        loops.along(plan.matrix, row.number, copy)

    def take(self, cell: Index) -> Element:
        """Read an entry of a work vector, and leave it clear for the next row."""
        value = self.work[cell]
        self.work[cell] = self.zero
        return value

    def with_fixed_pivots(self, floor: Node) -> None:
        """U gets a unit diagonal, so that a multiplier is just an entry of the row. A small pivot becomes NaN."""
        loops = self.loops
        plan = self.plan
        (shared, own) = self.plan.runs

        def finish(row: _Row) -> None:
            self._eliminate(own, row.number, [row])
            pivot = self.take(row.work + row.number)
            reciprocal = _reciprocal(where(_magnitude(pivot) > floor, pivot, pivot.like(np.nan)))
            self.factors[row.number + plan.first_pivot] = reciprocal

            def keep(e: Index) -> None:
                self.factors[e] = operator.mul(self.take(row.work + loops.entry(plan.upper.columns, e)), reciprocal)

            loops.along(plan.upper, row.number, keep)

        def one_row(i: Index) -> None:
            self.spread(_Row(i))
            finish(_Row(i))

        def one_group(group: Index) -> None:
            first = loops.entry(plan.groups, group)

            def row(a: Index) -> _Row:
                return _Row(first + a, a * self.stride)

            count = loops.entry(plan.groups, group + 1) - first
            loops.each(0, count, lambda a: self.spread(row(a)))
            self._eliminate(shared, group, [row(Index(a)) for a in range(PANEL)])
            loops.each(0, count, lambda a: finish(row(a)))

        loops.each(0, len(plan.groups) - 1, one_row if len(plan.groups) > plan.size else one_group)

    def _eliminate(self, runs: Runs, position: Index, rows: list[_Row]) -> None:
        loops = self.loops

        def one_run(run: Index) -> None:
            loops.along(runs.singles, run, lambda s: self._subtract(loops.entry(runs.singles.columns, s), 1, rows))
            loops.along(runs.panels, run, lambda s: self._subtract(loops.entry(runs.panels.columns, s), PANEL, rows))

        loops.each(loops.entry(runs.bounds, position), loops.entry(runs.bounds, position + 1), one_run)

    def _subtract(self, step: Index, width: int, rows: list[_Row]) -> None:
        """Take so many pivots' rows, which have the same columns beyond the last of them, away from some rows.

        `step` is the position in L of the first row's first multiplier.
        """
        loops, plan = self.loops, self.plan
        k = loops.entry(plan.lower.columns, step)
        starts = [loops.entry(plan.upper.bounds, k + a) for a in range(width + 1)]

        def multipliers_of(row: _Row) -> list[Element]:
            own = step + plan.first_multiplier
            found = list[Element]()
            if row is not rows[0]:
                own += loops.entry(plan.lower.bounds, row.number) - loops.entry(plan.lower.bounds, rows[0].number)
            for a in range(width):
                multiplier = self.take(row.work + k + a)
                for b, earlier in enumerate(found):
                    multiplier = _less(multiplier, earlier, self.factors[starts[b] + (a - b - 1)])
                found.append(multiplier)
                self.factors[own + a] = multiplier
            return found

        multipliers = list(map(multipliers_of, rows))

        def update(e: Index) -> None:
            column = loops.entry(plan.upper.columns, starts[-2] + e)
            above = [self.factors[starts[a] + e + (width - 1 - a)] for a in range(width)]
            for row, own in zip(rows, multipliers, strict=True):
                value = self.work[row.work + column]
                for multiplier, entry in zip(own, above, strict=True):
                    value = _less(value, multiplier, entry)
                self.work[row.work + column] = value

        loops.each(0, starts[-1] - starts[-2], update)

    def with_exchanges(self) -> None:
        """A row meets each pivot's row in turn, and in each lane the one with the larger entry stays as the pivot's."""
        loops, plan = self.loops, self.plan

        def one_row(i: Index) -> None:
            self.spread(_Row(i))
            loops.along(plan.lower, i, self._meet)
            home = loops.entry(plan.homes, i)
            self.factors[home + plan.first_pivot] = self.take(home)

            def keep(e: Index) -> None:
                self.factors[e] = self.take(loops.entry(plan.upper.columns, e))

            loops.along(plan.upper, home, keep)

        def invert(k: Index) -> None:
            self.factors[k + plan.first_pivot] = _reciprocal(self.factors[k + plan.first_pivot])

        loops.each(0, plan.size, one_row)
        loops.each(0, plan.size, invert)

    def _meet(self, step: Index) -> None:
        loops, plan = self.loops, self.plan
        k = loops.entry(plan.lower.columns, step)
        held = self.factors[k + plan.first_pivot]
        coming = self.take(k)
        swap = _magnitude(coming) > _magnitude(held)
        pivot = where(swap, coming, held)
        other = where(swap, held, coming)
        multiplier = operator.truediv(other, where(_magnitude(pivot).apply("eq", 0), pivot.like(1), pivot))
        self.factors[k + plan.first_pivot] = pivot
        self.factors[step + plan.first_multiplier] = multiplier
        self.factors[step + plan.first_swap] = where(swap, pivot.like(1), self.zero)

        def update(e: Index) -> None:
            column = loops.entry(plan.upper.columns, e)
            held = self.factors[e]
            coming = self.work[column]
            top = self.factors[e] = where(swap, coming, held)
            self.work[column] = _less(where(swap, held, coming), multiplier, top)

        loops.along(plan.upper, k, update)


def factor(plan: Elimination, dtype: np.dtype, loops: Loops, operands: Sequence[Cells]) -> Cells:
    """Factor a matrix, given its entries; and without exchanges, the least size of a pivot."""
    factoring = _Factoring(loops, plan, operands[0], dtype)
    if plan.exchanges:
        factoring.with_exchanges()
    else:
        factoring.with_fixed_pivots(parts(operands[1][Index()])[0])
    return factoring.factors


def _forwards(plan: Elimination, loops: Loops, factors: Cells, b: Cells, x: Cells) -> None:
    def subtract(step: Index, total: Element) -> Element:
        k = loops.entry(plan.lower.columns, step)
        multiplier = factors[step + plan.first_multiplier]
        top = x[k]
        if plan.exchanges:
            swap = parts(factors[step + plan.first_swap])[0].apply("ne", 0)
            top, total = where(swap, total, top), where(swap, top, total)
            x[k] = top
        return _less(total, multiplier, top)

    def one_row(i: Index) -> None:
        start = loops.entry(plan.lower.bounds, i)
        stop = loops.entry(plan.lower.bounds, i + 1)
        total = loops.fold(start, stop, subtract, b[loops.entry(plan.rows, i)])
        if plan.exchanges:
            x[loops.entry(plan.homes, i)] = total
        else:
            x[i] = operator.mul(total, factors[i + plan.first_pivot])

    loops.each(0, plan.size, one_row)


def substitute(plan: Elimination, dtype: np.dtype, loops: Loops, operands: Sequence[Cells]) -> Cells:
    """Solve, given the factors and a right-hand side."""
    factors, b = operands
    x = loops.fresh(plan.size, dtype)
    result = loops.fresh(plan.size, dtype)

    def one_row(done: Index) -> None:
        i = Index(plan.size - 1) - done
        start = loops.entry(plan.upper.bounds, i)
        stop = loops.entry(plan.upper.bounds, i + 1)

        def subtract(taken: Index, total: Element) -> Element:
            e = stop - taken - 1  # The nearest column comes last, since only it is waited for.
            return _less(total, factors[e], x[loops.entry(plan.upper.columns, e)])

        total = loops.fold(0, stop - start, subtract, x[i])
        total = operator.mul(total, factors[i + plan.first_pivot]) if plan.exchanges else total
        x[i] = result[loops.entry(plan.columns, i)] = total

    _forwards(plan, loops, factors, b, x)
    loops.each(0, plan.size, one_row)
    return result


def substitute_transposed(plan: Elimination, dtype: np.dtype, loops: Loops, operands: Sequence[Cells]) -> Cells:
    """Take the operations of `substitute` in reverse order, each transposed."""
    factors, b = operands
    x = loops.fresh(plan.size, dtype)
    result = loops.fresh(plan.size, dtype)

    def upper_row(i: Index) -> None:
        value = x[i] = operator.mul(x[i], factors[i + plan.first_pivot]) if plan.exchanges else x[i]

        def subtract(e: Index) -> None:
            column = loops.entry(plan.upper.columns, e)
            x[column] = _less(x[column], factors[e], value)

        loops.along(plan.upper, i, subtract)

    def lower_row(done: Index) -> None:
        i = Index(plan.size - 1) - done
        start = loops.entry(plan.lower.bounds, i)
        stop = loops.entry(plan.lower.bounds, i + 1)

        def subtract(taken: Index, total: Element) -> Element:
            step = stop - taken - 1
            k = loops.entry(plan.lower.columns, step)
            top = _less(x[k], factors[step + plan.first_multiplier], total)
            if plan.exchanges:
                swap = parts(factors[step + plan.first_swap])[0].apply("ne", 0)
                top, total = where(swap, total, top), where(swap, top, total)
            x[k] = top
            return total

        total = x[loops.entry(plan.homes, i)] if plan.exchanges else operator.mul(x[i], factors[i + plan.first_pivot])
        result[loops.entry(plan.rows, i)] = loops.fold(0, stop - start, subtract, total)

    loops.each(0, plan.size, lambda i: x.__setitem__(i, b[loops.entry(plan.columns, i)]))
    loops.each(0, plan.size, upper_row)
    loops.each(0, plan.size, lower_row)
    return result
