"""Branches and loops. Each takes `run`, which adds a jaxpr to the graph and returns its results."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from jaxode.compiler import cost
from jaxode.compiler.graph.memory import Rows
from jaxode.compiler.graph.nodes import BOOL, NOTHING, Constant, Node, select
from jaxode.compiler.graph.operations import Branch, Carry, Index, Merge, While
from jaxode.compiler.trace.arithmetic import Element, assemble, parts, where
from jaxode.compiler.trace.rolled.forms import Strided, Value, is_undefined, to_scalars, to_view
from jaxode.compiler.trace.rolled.fusion import computed, copied, evaluated, overwrite, write
from jaxode.compiler.trace.rolled.loops import Cursor, count
from jaxode.compiler.trace.rolled.views import Computed, Repeated, View
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.windows import checked_dtype, collect
from jaxode.jaxprs.private import AnyJaxpr, Branches, Scan, WhileLoop, open_jaxpr, shape_of

Run = Callable[[AnyJaxpr, Sequence[Value]], list[Value]]


def _is_rolled(graph: Trace, value: Value) -> bool:
    return graph.is_long(value) and not isinstance(value, Rows)


def _is_written_out(graph: Trace, value: Value) -> bool:
    return not graph.is_long(value) and not isinstance(value, Rows)


def map_nodes(graph: Trace, function: Callable[..., Node], *lists: Sequence[Value]) -> list[Value]:
    """Map over the real scalars of matching lists of arrays. Long ones, and those written in place, pass through."""

    def on_scalars(*items: Element) -> Element:
        return assemble([function(*nodes) for nodes in zip(*map(parts, items), strict=True)])

    def on_arrays(*values: Value) -> Value:
        flat = [to_scalars(graph, value).flat for value in values]
        return collect(list(map(on_scalars, *flat)), values[0].shape)

    return [
        on_arrays(*values) if _is_written_out(graph, values[0]) else values[0] for values in zip(*lists, strict=True)
    ]


def carry_long(graph: Trace, values: Sequence[Value]) -> list[Value]:
    """Give each long array of a loop's state a memory of its own."""
    return [copied(to_view(graph, value)) if _is_rolled(graph, value) else value for value in values]


def update_long(graph: Trace, state: Sequence[Value], following: Sequence[Value]) -> None:
    """Write the next values of those arrays. One that only a branch changes costs nothing while no lane takes it."""
    pairs = [(old, to_view(graph, new)) for old, new in zip(state, following, strict=True) if isinstance(old, View)]
    changing = {old.numbers[0] for old, _ in pairs}
    later = []
    now = []
    for old, new in pairs:
        changes, rest = _peeled(new, changing)
        if np.array_equal(rest.codes, old.codes.ravel()):
            later += [(old.ravel(), *change) for change in reversed(changes)]
        else:
            now.append((old, new))
    overwrite([old for old, _ in now], [new for _, new in now])
    for old, condition, chosen in later:
        with graph.block(graph.current.mask & condition) as block:
            write(old, _chosen(condition, chosen, old))
        graph.add(Branch(graph.current, NOTHING, (block.mask,), block))


def _chosen(condition: Node, a: View, b: View) -> View:
    view = computed(partial(where, condition), [a, b], a.dtype, is_pure=False)
    (source,) = view.sources
    assert isinstance(source, Computed)
    source.condition = condition
    return view


def _peeled(view: View, changing: set[int]) -> tuple[list[tuple[Node, View]], View]:
    """Take off the choices of values that wait in other memory, latest first, and return what they fall back on."""
    view = view.ravel()
    changes = []
    while len(view.sources) == 1 and isinstance(source := view.sources[0], Computed) and source.condition is not None:
        chosen, otherwise = (operand[view.positions] for operand in source.operands)
        if (chosen := chosen.resolved()).pending() or changing.intersection(chosen.numbers):
            break
        changes.append((source.condition, chosen))
        view = otherwise
    return changes, view


def _select_long(graph: Trace, condition: Node, chosen: Sequence[Value], otherwise: Sequence[Value]) -> list[Value]:
    def pick(a: View, b: View) -> View:
        if np.array_equal(a.codes, b.codes):
            return a
        return _chosen(condition, a, b)

    pairs = zip(chosen, otherwise, strict=True)
    return [
        pick(to_view(graph, a), to_view(graph, b)) if _is_rolled(graph, a) and not is_undefined(b) else a
        for a, b in pairs
    ]


def _hoisted(values: Sequence[Value]) -> list[Value]:
    """Evaluate what a loop would otherwise compute on every pass."""
    return [evaluated(value) if isinstance(value, View) and value.pending() else value for value in values]


def trace_branches(graph: Trace, run: Run, cond: Branches[Value]) -> list[Value]:
    """Add a `cond`."""
    index = to_scalars(graph, cond.index).item()
    branches = cond.functions
    if isinstance(index, Constant):
        return run(branches[np.clip(index.value, 0, len(branches) - 1)], cond.operands)
    if index.applies("convert") and index.args[0].dtype == BOOL and len(branches) == 2:
        conditions = [~index.args[0], index.args[0]]
    else:
        middle = [index.apply("eq", k) for k in range(1, len(branches) - 1)]
        conditions = [index <= 0, *middle, index >= len(branches) - 1]
    results = None
    for condition, branch in zip(conditions, branches, strict=True):
        take = _blend if graph.form.is_straight else _branch
        results = take(graph, condition, partial(run, branch, cond.operands), results)
    return results or []


def _blend(graph: Trace, condition: Node, body: Callable[[], list[Value]], others: list[Value] | None) -> list[Value]:
    """Run one branch in every lane, and keep its results where `condition` holds."""
    results = body()
    return results if others is None else map_nodes(graph, partial(select, condition), results, others)


def _branch(graph: Trace, condition: Node, body: Callable[[], list[Value]], others: list[Value] | None) -> list[Value]:
    """Run one branch where `condition` holds, and blend its results into those of the earlier ones."""
    mask = graph.current.mask & condition
    older = len(graph.sources)

    def portable(view: View) -> View:
        """What is pending on the branch's own values must be evaluated before it ends."""
        if any(n >= older and isinstance(graph.sources[n], Computed | Repeated) for n in view.numbers):
            view = evaluated(view)
        return copied(view) if view.numbers[-1] >= older and isinstance(view.sources[-1], Repeated) else view

    with graph.block(mask) as block:
        inside = [portable(to_view(graph, x)) if _is_rolled(graph, x) and not is_undefined(x) else x for x in body()]
        inside = map_nodes(graph, lambda node: node, inside)
        if others is not None:
            inside = map_nodes(graph, partial(select, condition), inside, others)
    branch = graph.add(Branch(graph.current, NOTHING, (mask,), block, is_rare=condition in graph.rare))

    def merge(node: Node, otherwise: Node | None = None) -> Node:
        if node.block is not block:
            return node
        return graph.add(Merge(graph.current, node.dtype, (branch, node, otherwise or node.like(0))))

    if others is None:
        return map_nodes(graph, merge, inside)
    others = map_nodes(graph, lambda node: node, others)
    return _select_long(graph, condition, map_nodes(graph, merge, inside, others), others)


def trace_while_loop(graph: Trace, run: Run, loop: WhileLoop[Value]) -> list[Value]:
    """Add a `while`."""
    test_constants = _hoisted(loop.test_constants)
    body_constants = _hoisted(loop.body_constants)
    initial = map_nodes(graph, lambda node: node, carry_long(graph, loop.state))
    outer = graph.current
    carries = []

    def carry(node: Node) -> Node:
        carries.append(Carry(graph.current, node.dtype, (node,)))
        return carries[-1]

    def close(old: Node, new: Node) -> Node:
        old.args += (select(active, new, old),)
        return old

    with graph.block(outer.mask, repeats_in=outer) as test:
        state = map_nodes(graph, carry, initial)
        active = to_scalars(graph, run(loop.test, test_constants + state)[0]).item()
        with graph.block(outer.mask & active, repeats_in=outer) as body:
            following = run(loop.body, body_constants + state)
            map_nodes(graph, close, state, following)
            update_long(graph, state, _select_long(graph, active, following, state))
    graph.add(While(outer, NOTHING, (body.mask,), body, carries, test))
    for node in carries:
        node.block = outer
    return state


def trace_scan(graph: Trace, run: Run, scan: Scan[Value]) -> list[Value]:
    """Add a `scan`, as a loop or with its passes written out."""
    constants, state, sequences = scan.constants, scan.state, scan.sequences
    carried = len(state)
    length = scan.length
    rows = [shape_of(atom.aval) for atom in open_jaxpr(scan.body)[0].outvars[carried:]]
    order = slice(None, None, -1 if scan.is_reversed else 1)
    if length and not cost.is_unrolled(scan.body, length):
        constants = _hoisted(constants)
        stacks = [View.allocate(graph, (length, *row.shape), checked_dtype(row.dtype)) for row in rows]
        xs = [to_view(graph, x)[order] if x.size else np.empty(x.shape, object) for x in sequences]

        def body(values: list[Value]) -> list[Value]:
            with graph.shaped(graph.form._replace(is_settled=False)):
                return run(scan.body, constants + values)

        return [*_loop_over(graph, body, length, state, xs, [stack[order] for stack in stacks]), *stacks]
    sliced = [to_view(graph, x) if graph.is_long(x) else to_scalars(graph, x) for x in sequences]
    passes = []
    for index in range(length)[order]:
        results = run(scan.body, constants + state + [x[index, ...] for x in sliced])
        state = results[:carried]
        passes.append(results[carried:])
    stacked = [[results[k] for results in passes[order]] for k in range(len(rows))]
    return [*state, *(_stacked(graph, values, (length, *row.shape)) for values, row in zip(stacked, rows, strict=True))]


def _stacked(graph: Trace, rows: list[Value], shape: tuple[int, ...]) -> Value:
    if not math.prod(shape):
        return np.empty(shape, object)
    if not graph.is_long(rows[0]):
        return np.stack([to_scalars(graph, row) for row in rows])
    views = [to_view(graph, row) for row in rows]
    return views[0].with_codes(np.stack([view.codes for view in views]))


def _loop_over(
    graph: Trace,
    body: Callable[[list[Value]], list[Value]],
    length: int,
    state: list[Value],
    xs: list[View | np.ndarray],
    ys: list[View],
) -> list[Value]:
    """Run a scan as a loop, which reads a row of each of `xs` and writes one of each of `ys`."""
    state = carry_long(graph, state)
    readers = [_row_reader(graph, x) for x in xs]

    def flatten(values: Sequence[Value]) -> list[Element]:
        return [item for value in values if _is_written_out(graph, value) for item in to_scalars(graph, value).flat]

    def restore(items: Sequence[Element]) -> list[Value]:
        remaining = iter(items)
        return [
            collect([next(remaining) for _ in range(x.size)], x.shape) if _is_written_out(graph, x) else x
            for x in state
        ]

    def step(counter: Index, carried: list[Element]) -> list[Element]:
        results = body(restore(carried) + [read(counter) for read in readers])
        for stack, row in zip(ys, results[len(state) :], strict=True):
            if stack.size:
                _write_row(graph, stack.reshape(length, -1), counter, row)
        following = flatten(results[: len(state)])
        update_long(graph, [x if _is_rolled(graph, x) else np.empty(0) for x in state], results[: len(state)])
        return following

    return restore(count(graph, 0, length, step, flatten(state)))


def _row_reader(graph: Trace, x: View | np.ndarray) -> Callable[[Index], Value]:
    shape = x.shape[1:]
    size = math.prod(x.shape[1:])
    if isinstance(x, np.ndarray):
        return lambda counter: np.empty(shape, object)
    rows = Strided.of(x.reshape(x.shape[0], size))

    def read(counter: Index) -> Value:
        if not graph.is_long(x[0, ...]):
            return collect([rows.read(graph, counter, Index(j)) for j in range(size)], shape)
        row = View.allocate(graph, (size,), x.dtype)
        count(graph, 0, size, lambda j, _: Cursor(graph).write(row[:1], rows.read(graph, counter, j), j))
        return row.reshape(*shape)

    return read


def _write_row(graph: Trace, stack: View, counter: Index, row: Value) -> None:
    shift = counter * int(stack.positions[1, 0] - stack.positions[0, 0])
    if graph.is_long(row):
        write(stack[0], to_view(graph, row), shift)
        return
    for j, scalar in enumerate(to_scalars(graph, row).flat):
        Cursor(graph).write(stack[0, j : j + 1], scalar, shift)
