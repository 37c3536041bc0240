"""The kernel's primitives on sparse matrices: each is written out or built as loops, in place or as a function."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.compiler import cost
from jaxode.compiler.graph.operations import Index
from jaxode.compiler.trace.arithmetic import Element
from jaxode.compiler.trace.calls import call
from jaxode.compiler.trace.factors import factor, substitute, substitute_transposed
from jaxode.compiler.trace.rolled.forms import Value
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.tables import Cells, Loops
from jaxode.jaxprs.private import shape_of
from jaxode.sparse.elimination import Elimination
from jaxode.sparse.pattern import Pattern


def _multiply(pattern: Pattern, dtype: np.dtype, loops: Loops, operands: Sequence[Cells]) -> Cells:
    (entries, x) = operands
    rows = pattern.rows
    result = loops.fresh(pattern.size, dtype)

    def add(e: Index, total: Element) -> Element:
        return operator.add(total, operator.mul(entries[e], x[loops.entry(rows.columns, e)]))

    def one_row(i: Index) -> None:
        result[i] = loops.fold(loops.entry(rows.bounds, i), loops.entry(rows.bounds, i + 1), add, loops.zero(dtype))

    loops.each(0, pattern.size, one_row)
    return result


Layout = TypeVar("Layout", Elimination, Pattern)


def _run(
    routine: Callable[[Layout, np.dtype, Loops, Sequence[Cells]], Cells],
    layout: Layout,
    operations: int,
    graph: Trace,
    result: jax.ShapeDtypeStruct,
    operands: Sequence[Value],
) -> Value:
    """Build a routine. If its result has rows, it is applied to each row of the operands that have them."""
    operations *= 4 if result.dtype.kind == "c" else 1
    loops = Loops(graph, cost.is_written_out(operations))
    apply = partial(routine, layout, result.dtype, loops)

    def body(operands: Sequence[Value]) -> list[Value]:
        if result.ndim > 1:
            return [loops.each_row(apply, operands, result.shape)]
        return [apply(list(map(loops.given, operands))).value()]

    is_short = loops.is_written_out and not cost.is_called(operations) and layout.size <= cost.LONGEST
    if is_short and result.ndim == 1 or not graph.makes_calls:
        return body(operands)[0]
    form = loops.form if result.ndim == 1 else loops.form._replace(longest=1)
    return call(graph, routine.__name__.lstrip("_"), (routine, layout), form, body, operands)[0]


def _result(equation: JaxprEqn) -> jax.ShapeDtypeStruct:
    return shape_of(equation.outvars[0].aval)


def _add_factor(graph: Trace, equation: JaxprEqn, *operands: Value) -> Value:
    plan = equation.params["plan"]
    return _run(factor, plan, plan.operations, graph, _result(equation), operands)


def _add_substitute(graph: Trace, equation: JaxprEqn, factors: Value, b: Value) -> Value:
    plan = equation.params["plan"]
    routine = substitute_transposed if equation.params.get("is_transposed") else substitute
    return _run(routine, plan, plan.length * (2 if plan.exchanges else 1), graph, _result(equation), [factors, b])


def _add_solve(graph: Trace, equation: JaxprEqn, entries: Value, b: Value) -> Value:
    return _add_substitute(graph, equation, _add_factor(graph, equation, entries), b)


def _add_multiply(graph: Trace, equation: JaxprEqn, entries: Value, x: Value) -> Value:
    pattern = equation.params["pattern"]
    return _run(_multiply, pattern, pattern.count, graph, _result(equation), [entries, x])


SPARSE_RULES: dict[str, Callable[[Trace, JaxprEqn, Value, Value], Value]] = {
    "jaxode_factor": _add_factor,
    "jaxode_substitute": _add_substitute,
    "jaxode_solve": _add_solve,
    "jaxode_multiply": _add_multiply,
}
