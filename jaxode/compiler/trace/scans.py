"""JAX's `scan`: a known number of passes, each of which reads a row of some arrays and adds a row to others."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxode.compiler import cost
from jaxode.compiler.graph.operations import Index
from jaxode.compiler.trace.carried import carry_looped, evaluate_pending, is_looped, is_unrolled, update_looped
from jaxode.compiler.trace.control import Run
from jaxode.compiler.trace.elements import Element
from jaxode.compiler.trace.looped.forms import Strided, Value, to_scalars, to_view
from jaxode.compiler.trace.looped.fusion import write
from jaxode.compiler.trace.looped.loops import Cursor, counted_loop
from jaxode.compiler.trace.looped.views import View
from jaxode.compiler.trace.scalars import checked_dtype, collect
from jaxode.compiler.trace.state import Trace
from jaxode.jaxprs.private import Scan, open_jaxpr, shape_of


def trace_scan(graph: Trace, run: Run, scan: Scan[Value]) -> list[Value]:
    """Add a `scan`, as a loop or unrolled. Return its final state, and then its stacked outputs."""
    if scan.length and not cost.is_scan_unrolled(scan.body, scan.length):
        return _looped_scan(graph, run, scan)
    return _unrolled_scan(graph, run, scan)


def _output_rows(scan: Scan[Value]) -> list[jax.ShapeDtypeStruct]:
    """Return the shape of the row that a pass adds to each stacked output."""
    results = open_jaxpr(scan.body)[0].outvars
    return [shape_of(atom.aval) for atom in results[len(scan.state) :]]


def _pass_order(scan: Scan[Value]) -> slice:
    """Return the slice that puts rows in the order of the passes, or back."""
    return slice(None, None, -1 if scan.is_reversed else 1)


def _unrolled_scan(graph: Trace, run: Run, scan: Scan[Value]) -> list[Value]:
    """Add the body of a scan once for each pass."""
    order = _pass_order(scan)
    state = scan.state
    carried = len(state)
    xs = [to_view(graph, x) if graph.is_long(x) else to_scalars(graph, x) for x in scan.sequences]
    outputs_by_pass = []
    for index in range(scan.length)[order]:
        results = run(scan.body, scan.constants + state + [x[index, ...] for x in xs])
        state = results[:carried]
        outputs_by_pass.append(results[carried:])
    ys = [
        _stack(graph, [outputs[k] for outputs in outputs_by_pass[order]], shape=(scan.length, *row.shape))
        for k, row in enumerate(_output_rows(scan))
    ]
    return [*state, *ys]


def _stack(graph: Trace, rows: list[Value], shape: tuple[int, ...]) -> Value:
    """Stack some rows into an array of the given shape: of scalars if the rows are short, and otherwise a view."""
    if not math.prod(shape):
        return np.empty(shape, object)
    if not graph.is_long(rows[0]):
        return np.stack([to_scalars(graph, row) for row in rows])
    views = [to_view(graph, row) for row in rows]
    return views[0].with_codes(np.stack([view.codes for view in views]))


def _looped_scan(graph: Trace, run: Run, scan: Scan[Value]) -> list[Value]:
    """Add a scan as a counted loop. A reversed scan counts upwards too, through reversed views."""
    order = _pass_order(scan)
    constants = evaluate_pending(scan.constants)
    ys = [View.allocate(graph, (scan.length, *row.shape), checked_dtype(row.dtype)) for row in _output_rows(scan)]
    xs = [to_view(graph, x)[order] if x.size else np.empty(x.shape, object) for x in scan.sequences]

    def body(values: list[Value]) -> list[Value]:
        with graph.in_form(graph.form._replace(is_settled=False)):
            return run(scan.body, constants + values)

    final_state = _loop_over_rows(graph, body, scan.length, scan.state, xs, [y[order] for y in ys])
    return [*final_state, *ys]


def _loop_over_rows(
    graph: Trace,
    body: Callable[[list[Value]], list[Value]],
    length: int,
    initial: list[Value],
    xs: list[View | np.ndarray],
    ys: list[View],
) -> list[Value]:
    """Build a loop of `length` passes, and return its final state.

    In pass i, `body` takes the state and row i of each of `xs`. It returns the next state and row i of each of `ys`.
    """
    state = carry_looped(graph, initial)
    row_readers = [_row_reader(graph, x) for x in xs]

    def unrolled_elements(values: Sequence[Value]) -> list[Element]:
        """List the elements of a state's unrolled arrays, which are what the loop itself carries."""
        return [element for value in values if is_unrolled(graph, value) for element in to_scalars(graph, value).flat]

    def state_with(elements: Sequence[Element]) -> list[Value]:
        """Return the state whose `unrolled_elements` are these. The other arrays stay in their memory."""
        remaining = iter(elements)
        return [
            collect([next(remaining) for _ in range(x.size)], x.shape) if is_unrolled(graph, x) else x for x in state
        ]

    def one_pass(counter: Index, elements: list[Element]) -> list[Element]:
        """Run the body, write its rows and the looped state, and return the next unrolled state."""
        results = body(state_with(elements) + [read_row(counter) for read_row in row_readers])
        next_state = results[: len(state)]
        for y, row in zip(ys, results[len(state) :], strict=True):
            if y.size:
                _write_row(graph, y.reshape(length, -1), counter, row)
        next_elements = unrolled_elements(next_state)  # These are read before the looped arrays are overwritten.
        only_looped = [x if is_looped(graph, x) else np.empty(0) for x in state]
        update_looped(graph, only_looped, next_state)
        return next_elements

    return state_with(counted_loop(graph, 0, length, one_pass, unrolled_elements(state)))


def _row_reader(graph: Trace, x: View | np.ndarray) -> Callable[[Index], Value]:
    """Evaluate x before a loop, and return a function that reads one row of it within the loop.

    If x is not a view, it has no elements.
    """
    shape = x.shape[1:]
    size = math.prod(shape)
    if isinstance(x, np.ndarray):
        return lambda counter: np.empty(shape, object)
    rows = Strided.of(x.reshape(x.shape[0], size))

    def read_row(counter: Index) -> Value:
        if not graph.is_long(x[0, ...]):
            return collect([rows.read(graph, counter, Index(j)) for j in range(size)], shape)
        row = View.allocate(graph, (size,), x.dtype)  # A view's positions cannot depend on a counter, so it is copied.

        def copy_element(j: Index, _: list[Element]) -> None:
            Cursor(graph).write(row[:1], rows.read(graph, counter, j), shift=j)

        counted_loop(graph, 0, size, copy_element)
        return row.reshape(*shape)

    return read_row


def _write_row(graph: Trace, matrix: View, counter: Index, row: Value) -> None:
    """Write `row` to `matrix[counter]`, for a view of memory that has two or more evenly spaced rows."""
    row_stride = int(matrix.positions[1, 0] - matrix.positions[0, 0])
    shift = counter * row_stride
    if graph.is_long(row):
        write(matrix[0], to_view(graph, row), shift)
        return
    for j, element in enumerate(to_scalars(graph, row).flat):
        Cursor(graph).write(matrix[0, j : j + 1], element, shift)
