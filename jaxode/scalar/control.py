"""Branches and loops. Each takes `run`, which adds a jaxpr to the graph and returns its results."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxode.jax_versions import open_jaxpr, scan_counts
from jaxode.scalar.arithmetic import Scalar, assemble, parts
from jaxode.scalar.graph import BOOL, Graph, Node, Unsupported, where
from jaxode.scalar.memory import checked_dtype, elementwise, is_in_place
from jaxode.scalar.rolled.forms import to_scalars, to_view
from jaxode.scalar.rolled.fusion import computed, copied, evaluated, overwrite
from jaxode.scalar.rolled.loops import Cursor, repeat
from jaxode.scalar.rolled.views import Computed, Repeated, View

Run = Callable[[Any, Sequence[Any]], list[Any]]


def _is_rolled(graph: Graph, value: Any) -> bool:
    return graph.is_long(value) and not is_in_place(value)


def map_nodes(graph: Graph, function: Callable[..., Node], *lists: Sequence[Any]) -> list[Any]:
    """Map over the real scalars of matching lists of arrays. Long ones, and those written in place, pass through."""

    def on_scalars(*items: Any) -> Any:
        return assemble([function(*nodes) for nodes in zip(*map(parts, items), strict=True)])

    return [
        values[0]
        if is_in_place(values[0]) or graph.is_long(values[0])
        else elementwise(on_scalars, *(to_scalars(graph, value) for value in values))
        for values in zip(*lists, strict=True)
    ]


def carry_long(graph: Graph, values: Sequence[Any]) -> list[Any]:
    """Give each long array of a loop's state a memory of its own."""
    return [copied(to_view(graph, value)) if _is_rolled(graph, value) else value for value in values]


def update_long(graph: Graph, state: Sequence[Any], following: Sequence[Any]) -> None:
    """Write the next values of those arrays."""
    pairs = [(old, to_view(graph, new)) for old, new in zip(state, following, strict=True) if isinstance(old, View)]
    overwrite([old for old, _ in pairs], [new for _, new in pairs])


def _select_long(graph: Graph, condition: Node, chosen: Sequence[Any], otherwise: Sequence[Any]) -> list[Any]:
    def pick(a: View, b: View) -> View:
        return a if np.array_equal(a.codes, b.codes) else computed(partial(where, condition), [a, b], a.dtype)

    pairs = zip(chosen, otherwise, strict=True)
    return [pick(to_view(graph, a), to_view(graph, b)) if _is_rolled(graph, a) else a for a, b in pairs]


def _hoisted(values: Sequence[Any]) -> list[Any]:
    """Evaluate what a loop would otherwise compute on every pass."""
    return [evaluated(value) if isinstance(value, View) and value.pending() else value for value in values]


def _cond(graph: Graph, run: Run, operands: list[Any], params: dict[str, Any]) -> list[Any]:
    index, branches = to_scalars(graph, operands[0]).item(), params["branches"]
    if params.get("branches_platforms") is not None:
        raise Unsupported("it has no rule for `lax.platform_dependent`")
    if index.op == "const":
        return run(branches[np.clip(index.attr, 0, len(branches) - 1)], operands[1:])
    if index.op == "convert" and index.args[0].dtype == BOOL and len(branches) == 2:
        conditions = [~index.args[0], index.args[0]]
    else:
        middle = [index.apply("eq", k) for k in range(1, len(branches) - 1)]
        conditions = [index <= 0, *middle, index >= len(branches) - 1]
    results = None
    for condition, branch in zip(conditions, branches, strict=True):
        results = _branch(graph, condition, partial(run, branch, operands[1:]), results)
    return results or []


def _branch(graph: Graph, condition: Node, body: Callable[[], list[Any]], others: Any) -> list[Any]:
    """Run one branch where `condition` holds, and blend its results into those of the earlier ones."""
    mask, older = graph.current.mask & condition, len(graph.sources)

    def portable(view: View) -> View:
        """What is pending on the branch's own values must be evaluated before it ends."""
        if any(n >= older and isinstance(graph.sources[n], Computed | Repeated) for n in view.numbers):
            view = evaluated(view)
        return copied(view) if view.numbers[-1] >= older and isinstance(view.sources[-1], Repeated) else view

    with graph.block(mask) as block:
        inside = [portable(to_view(graph, x)) if _is_rolled(graph, x) else x for x in body()]
        inside = map_nodes(graph, lambda node: node, inside)
        if others is not None:
            inside = map_nodes(graph, partial(where, condition), inside, others)
    block.is_rare = condition in graph.rare
    branch = graph.append("branch", (mask,), None, block)

    def merge(node: Node, otherwise: Node | None = None) -> Node:
        if node.block is not block:
            return node
        return graph.append("merge", (branch, node, otherwise or node.like(0)), node.dtype, None)

    if others is None:
        return map_nodes(graph, merge, inside)
    return _select_long(graph, condition, map_nodes(graph, merge, inside, others), others)


def _while(graph: Graph, run: Run, operands: list[Any], params: dict[str, Any]) -> list[Any]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    constants, initial = _hoisted(operands[:second]), carry_long(graph, operands[second:])
    outer, carries = graph.current, []

    def carry(node: Node) -> Node:
        carries.append(Node("carry", (node,), node.dtype, None, graph.current))
        return carries[-1]

    def close(old: Node, new: Node) -> Node:
        old.args += (where(active, new, old),)
        return old

    with graph.block(outer.mask, repeats_in=outer) as test:
        state = map_nodes(graph, carry, initial)
        active = to_scalars(graph, run(params["cond_jaxpr"], constants[:first] + state)[0]).item()
        with graph.block(outer.mask & active, repeats_in=outer) as body:
            following = run(params["body_jaxpr"], constants[first:] + state)
            map_nodes(graph, close, state, following)
            update_long(graph, state, _select_long(graph, active, following, state))
    loop = graph.append("loop", (body.mask,), None, (test, body, carries))
    for node in carries:
        node.attr, node.block = loop, outer
    return state


def _scan(graph: Graph, run: Run, operands: list[Any], params: dict[str, Any]) -> list[Any]:
    """Write out either the passes of a scan, or if it is long, the arrays within one pass."""
    (fixed, carried), length = scan_counts(params), params["length"]
    constants, state, sequences = operands[:fixed], operands[fixed : fixed + carried], operands[fixed + carried :]
    rows = [atom.aval for atom in open_jaxpr(params["jaxpr"])[0].outvars[carried:]]
    order = slice(None, None, -1 if params["reverse"] else 1)
    if length > graph.longest:
        constants = [to_scalars(graph, x) if isinstance(x, View) else x for x in constants]
        stacked = [View.allocate(graph, (length, *row.shape), checked_dtype(row.dtype)) for row in rows]
        xs = [evaluated(to_view(graph, x))[order] if x.size else x for x in sequences]

        def body(values: list[Any]) -> list[Any]:
            with graph.written_out():
                return run(params["jaxpr"], constants + values)

        return [*_rolled_scan(graph, body, length, state, xs, [y[order] for y in stacked]), *stacked]
    graph.require(length)
    sequences = [to_scalars(graph, x) for x in sequences]
    stacks = [np.empty((length, *row.shape), object) for row in rows]
    for index in range(length)[order]:
        results = run(params["jaxpr"], constants + state + [x[index, ...] for x in sequences])
        state = results[:carried]
        for stack, row in zip(stacks, results[carried:], strict=True):
            stack[index, ...] = to_scalars(graph, row)
    return [*state, *stacks]


def _rolled_scan(
    graph: Graph, body: Callable[[list[Any]], list[Any]], length: int, state: list[Any], xs: list[Any], ys: list[View]
) -> list[np.ndarray]:
    def flatten(values: Sequence[Any]) -> list[Scalar]:
        return [scalar for value in values for scalar in to_scalars(graph, value).flat]

    def shaped(items: Sequence[Scalar], shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
        remaining = iter(items)
        return [np.fromiter(remaining, object, np.prod(shape, dtype=int)).reshape(shape) for shape in shapes]

    def columns(views: Sequence[View]) -> list[View]:
        return [view[(slice(None), *index)] for view in views for index in np.ndindex(view.shape[1:])]

    def step(cursor: Cursor, carried: list[Scalar]) -> list[Scalar]:
        results = body(shaped([*carried, *map(cursor.read, columns(xs))], shapes + [x.shape[1:] for x in xs]))
        for column, scalar in zip(columns(ys), flatten(results[len(state) :]), strict=True):
            cursor.write(column, scalar)
        return flatten(results[: len(state)])

    shapes = [value.shape for value in state]
    return shaped(repeat(graph, length, step, flatten(state)), shapes)


CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
