"""Solve A x = b, or its transpose, with the sparse factors of `factors.py`.

Rows and columns are counted in the order of elimination, so b is permuted as it is read, and the solution as it is
written. With fixed pivots, U has a unit diagonal and the pivots belong to L. With exchanges they belong to U, and the
solve with L repeats each exchange that the factorisation made.
"""

import operator
from collections.abc import Sequence

import numpy as np

from jaxode.compiler.graph.operations import Index
from jaxode.compiler.trace.elements import Element, parts, where
from jaxode.compiler.trace.factors import minus_product
from jaxode.compiler.trace.tables import Cells, Loops
from jaxode.sparse.elimination import Elimination


def _over_pivot(plan: Elimination, factors: Cells, i: Index, value: Element) -> Element:
    """Divide a value by pivot i, which the factors hold as its reciprocal."""
    return operator.mul(value, factors[i + plan.first_pivot])


def _exchanged(plan: Elimination, factors: Cells, e: Index, a: Element, b: Element) -> tuple[Element, Element]:
    """Return (b, a) in the lanes whose rows were exchanged at entry e of L, and (a, b) in the others."""
    swap = parts(factors[e + plan.first_swap])[0].apply("ne", 0)
    return where(swap, b, a), where(swap, a, b)


def _solve_lower(plan: Elimination, loops: Loops, factors: Cells, b: Cells, x: Cells) -> None:
    """Solve L x = b from the first row down: x[i] = (b[i] - the sum over k < i of L[i, k] x[k]) / L[i, i]."""

    def subtract_term(e: Index, total: Element) -> Element:
        """Subtract L[i, k] x[k], for the entry e of L, from what is left of b[i]."""
        k = loops.entry(plan.lower.columns, e)
        multiplier = factors[e + plan.first_multiplier]
        x_k = x[k]
        if plan.exchanges:
            x_k, total = _exchanged(plan, factors, e, x_k, total)
            x[k] = x_k
        return minus_product(total, multiplier, x_k)

    def one_row(i: Index) -> None:
        start = loops.entry(plan.lower.bounds, i)
        stop = loops.entry(plan.lower.bounds, i + 1)
        total = loops.fold(start, stop, subtract_term, b[loops.entry(plan.rows, i)])
        if plan.exchanges:
            x[loops.entry(plan.upper_rows, i)] = total
        else:
            x[i] = _over_pivot(plan, factors, i, total)

    loops.each(0, plan.size, one_row)


def substitute(plan: Elimination, dtype: np.dtype, loops: Loops, operands: Sequence[Cells]) -> Cells:
    """Solve A x = b, given the factors of A and b.

    After the solve with L, it goes from the last row up: x[i] = (x[i] - the sum over j > i of U[i, j] x[j]) / U[i, i].
    """
    factors, b = operands
    x = loops.fresh(plan.size, dtype)
    result = loops.fresh(plan.size, dtype)

    def upper_row(rows_done: Index) -> None:
        i = Index(plan.size - 1) - rows_done
        start = loops.entry(plan.upper.bounds, i)
        stop = loops.entry(plan.upper.bounds, i + 1)

        def subtract_term(terms_done: Index, total: Element) -> Element:
            e = stop - terms_done - 1  # The nearest column comes last, since only its x[j] has to be waited for.
            return minus_product(total, factors[e], x[loops.entry(plan.upper.columns, e)])

        total = loops.fold(0, stop - start, subtract_term, x[i])
        if plan.exchanges:
            total = _over_pivot(plan, factors, i, total)
        x[i] = total
        result[loops.entry(plan.columns, i)] = total

    _solve_lower(plan, loops, factors, b, x)
    loops.each(0, plan.size, upper_row)
    return result


def substitute_transposed(plan: Elimination, dtype: np.dtype, loops: Loops, operands: Sequence[Cells]) -> Cells:
    """Solve Aᵀ x = b, given the factors of A and b.

    It takes the operations of `substitute` in reverse order, each transposed. A row of U or L is a column of its
    transpose, so each x[i], once it is known, is subtracted from the elements that are still to come.
    """
    factors, b = operands
    x = loops.fresh(plan.size, dtype)
    result = loops.fresh(plan.size, dtype)

    def permute(i: Index) -> None:
        x[i] = b[loops.entry(plan.columns, i)]

    def upper_row(i: Index) -> None:
        """Finish x[i] of the solve with Uᵀ, and apply x[j] -= U[i, j] x[i] for j > i."""
        x_i = _over_pivot(plan, factors, i, x[i]) if plan.exchanges else x[i]
        x[i] = x_i

        def subtract_term(e: Index) -> None:
            j = loops.entry(plan.upper.columns, e)
            x[j] = minus_product(x[j], factors[e], x_i)

        loops.along(plan.upper, i, subtract_term)

    def lower_row(rows_done: Index) -> None:
        """Finish x[i] of the solve with Lᵀ, and apply x[k] -= L[i, k] x[i] for k < i, the last k first."""
        i = Index(plan.size - 1) - rows_done
        start = loops.entry(plan.lower.bounds, i)
        stop = loops.entry(plan.lower.bounds, i + 1)

        def subtract_term(terms_done: Index, x_i: Element) -> Element:
            e = stop - terms_done - 1
            k = loops.entry(plan.lower.columns, e)
            x_k = minus_product(x[k], factors[e + plan.first_multiplier], x_i)
            if plan.exchanges:
                x_k, x_i = _exchanged(plan, factors, e, x_k, x_i)
            x[k] = x_k
            return x_i

        x_i = x[loops.entry(plan.upper_rows, i)] if plan.exchanges else _over_pivot(plan, factors, i, x[i])
        x_i = loops.fold(0, stop - start, subtract_term, x_i)
        result[loops.entry(plan.rows, i)] = x_i

    loops.each(0, plan.size, permute)
    loops.each(0, plan.size, upper_row)
    loops.each(0, plan.size, lower_row)
    return result
