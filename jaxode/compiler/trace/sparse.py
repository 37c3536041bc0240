"""The kernel's primitives on sparse matrices. Each is unrolled or looped, and inlined or called, by its size."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.compiler import cost
from jaxode.compiler.graph.operations import Index
from jaxode.compiler.trace.calls import call
from jaxode.compiler.trace.elements import Element
from jaxode.compiler.trace.factors import factor
from jaxode.compiler.trace.looped.forms import Value
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.substitution import substitute, substitute_transposed
from jaxode.compiler.trace.tables import Cells, Loops
from jaxode.jaxprs.private import shape_of
from jaxode.sparse.elimination import Elimination
from jaxode.sparse.pattern import Pattern

Layout = TypeVar("Layout", Elimination, Pattern)  # Says where the entries of a matrix, or of its factors, lie.

_COMPLEX_COST = 4  # A complex product takes four real ones.


def _multiply(pattern: Pattern, dtype: np.dtype, loops: Loops, operands: Sequence[Cells]) -> Cells:
    """Return A x, given the entries of A in the order of its pattern, and x."""
    entries, x = operands
    rows = pattern.rows
    result = loops.fresh(pattern.size, dtype)

    def add_term(e: Index, total: Element) -> Element:
        return operator.add(total, operator.mul(entries[e], x[loops.entry(rows.columns, e)]))

    def one_row(i: Index) -> None:
        start = loops.entry(rows.bounds, i)
        stop = loops.entry(rows.bounds, i + 1)
        result[i] = loops.fold(start, stop, add_term, loops.zero(dtype))

    loops.each(0, pattern.size, one_row)
    return result


def _add_algorithm(
    graph: Trace,
    equation: JaxprEqn,
    operands: Sequence[Value],
    algorithm: Callable[[Layout, np.dtype, Loops, Sequence[Cells]], Cells],
    layout: Layout,
    operations: int,
) -> Value:
    """Add a sparse algorithm to the graph, and return its result.

    Args:
        graph: The graph under construction.
        equation: Gives the result's shape and dtype. With two axes, the algorithm is applied to each row of the
            operands that have rows.
        operands: What the algorithm reads.
        algorithm: Takes the layout, the dtype, the builder of its loops, and the operands.
        layout: Where the entries lie.
        operations: The work of one application, if the numbers are real.
    """
    result = shape_of(equation.outvars[0].aval)
    if result.dtype.kind == "c":
        operations *= _COMPLEX_COST
    loops = Loops(graph, is_unrolled=cost.are_table_loops_unrolled(operations))
    apply = partial(algorithm, layout, result.dtype, loops)
    is_stack = result.ndim > 1

    def body(operands: Sequence[Value]) -> list[Value]:
        if is_stack:
            return [loops.each_row(apply, operands, result.shape)]
        return [apply([loops.operand(x) for x in operands]).value()]

    is_short = loops.is_unrolled and not cost.is_called(operations) and layout.size <= cost.LONGEST
    if (is_short and not is_stack) or not graph.makes_calls:
        return body(operands)[0]
    form = loops.form._replace(longest=1) if is_stack else loops.form  # A loop reads the rows of a stack from memory.
    return call(graph, body, operands, name=algorithm.__name__.lstrip("_"), key=(algorithm, layout), form=form)[0]


def _add_factor(graph: Trace, equation: JaxprEqn, *operands: Value) -> Value:
    plan = equation.params["plan"]
    return _add_algorithm(graph, equation, operands, factor, layout=plan, operations=plan.operations)


def _add_substitute(graph: Trace, equation: JaxprEqn, factors: Value, b: Value) -> Value:
    """Solve with the factors of a matrix, or of its transpose if the equation says so."""
    plan = equation.params["plan"]
    algorithm = substitute_transposed if equation.params.get("is_transposed") else substitute
    # Each entry of the factors is used once. With exchanges that counts double, for the selects.
    operations = 2 * plan.length if plan.exchanges else plan.length
    return _add_algorithm(graph, equation, [factors, b], algorithm, layout=plan, operations=operations)


def _add_solve(graph: Trace, equation: JaxprEqn, entries: Value, b: Value) -> Value:
    return _add_substitute(graph, equation, _add_factor(graph, equation, entries), b)


def _add_multiply(graph: Trace, equation: JaxprEqn, entries: Value, x: Value) -> Value:
    pattern = equation.params["pattern"]
    return _add_algorithm(graph, equation, [entries, x], _multiply, layout=pattern, operations=pattern.count)


# The rules for the primitives of `compiler/primitives.py`. Each takes the graph, the equation and two operands.
SPARSE_RULES: dict[str, Callable[[Trace, JaxprEqn, Value, Value], Value]] = {
    "jaxode_factor": _add_factor,
    "jaxode_substitute": _add_substitute,
    "jaxode_solve": _add_solve,
    "jaxode_multiply": _add_multiply,
}
