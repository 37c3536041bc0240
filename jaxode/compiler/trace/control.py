"""JAX's `cond` and `while`, for members that run side by side in lanes.

A branch or a loop runs if any lane needs it, and selects then keep the right result in each lane.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from jaxode.compiler.graph.nodes import BOOL, NOTHING, Constant, Node, select
from jaxode.compiler.graph.operations import Branch, Carry, Merge, While
from jaxode.compiler.trace.carried import (
    carry_looped,
    evaluate_pending,
    is_looped,
    map_nodes,
    read_unrolled,
    select_looped,
    update_looped,
)
from jaxode.compiler.trace.looped.forms import Value, is_undefined, to_scalars, to_view
from jaxode.compiler.trace.looped.fusion import copied, evaluated
from jaxode.compiler.trace.looped.views import Computed, Repeated
from jaxode.compiler.trace.state import Trace
from jaxode.jaxprs.private import AnyJaxpr, Branches, WhileLoop

# Adds a jaxpr to the graph, given its operands, and returns its results.
Run = Callable[[AnyJaxpr, Sequence[Value]], list[Value]]


def trace_branches(graph: Trace, run: Run, cond: Branches[Value]) -> list[Value]:
    """Add a `cond`: each branch in turn, with its results blended into those of the earlier ones."""
    index = to_scalars(graph, cond.index).item()
    branches = cond.functions
    if isinstance(index, Constant):
        return run(branches[np.clip(index.value, 0, len(branches) - 1)], cond.operands)
    add_branch = _always_run if graph.form.is_straight else _run_if_needed
    results = None
    for condition, branch in zip(_conditions(index, len(branches)), branches, strict=True):
        results = add_branch(graph, condition, partial(run, branch, cond.operands), results)
    return results or []


def _conditions(index: Node, count: int) -> list[Node]:
    """Return the lanes that take each of so many branches. An index that is out of range takes the nearest."""
    if index.applies("convert") and index.args[0].dtype == BOOL and count == 2:
        predicate = index.args[0]
        return [~predicate, predicate]
    middle = [index.apply("eq", k) for k in range(1, count - 1)]
    return [index <= 0, *middle, index >= count - 1]


def _always_run(
    graph: Trace, condition: Node, body: Callable[[], list[Value]], earlier: list[Value] | None
) -> list[Value]:
    """Add a branch as straight code. Return its results where `condition` holds, and the `earlier` ones elsewhere."""
    results = body()
    return results if earlier is None else map_nodes(graph, partial(select, condition), results, earlier)


def _run_if_needed(
    graph: Trace, condition: Node, body: Callable[[], list[Value]], earlier: list[Value] | None
) -> list[Value]:
    """Add a branch that is skipped unless `condition` holds in some lane.

    Return its results in those lanes, and the `earlier` ones in the others. For the first branch, `earlier` is None.
    """
    mask = graph.current.mask & condition
    first_new_source = len(graph.sources)
    with graph.block(mask) as block:
        inside = [_usable_after_branch(graph, value, first_new_source) for value in body()]
        inside = read_unrolled(graph, inside)
        if earlier is not None:
            inside = map_nodes(graph, partial(select, condition), inside, earlier)
    is_rare = condition in graph.rare_conditions
    branch = graph.add(Branch(block=graph.current, dtype=NOTHING, args=(mask,), body=block, is_rare=is_rare))

    def merge(node: Node, if_skipped: Node | None = None) -> Node:
        """Bring a scalar out of the branch, unless it was computed before the branch."""
        if node.block is not block:
            return node
        return graph.add(Merge(block=graph.current, dtype=node.dtype, args=(branch, node, if_skipped or node.like(0))))

    if earlier is None:
        return map_nodes(graph, merge, inside)
    earlier = read_unrolled(graph, earlier)
    merged = map_nodes(graph, merge, inside, earlier)
    return select_looped(graph, condition, merged, earlier)


def _usable_after_branch(graph: Trace, value: Value, first_new_source: int) -> Value:
    """Write a looped result to memory if it needs the branch's own values, which are gone once the branch ends.

    The sources that the branch has made are those numbered from `first_new_source` on.
    """
    if not is_looped(graph, value) or is_undefined(value):
        return value
    view = to_view(graph, value)
    new_sources = [graph.sources[number] for number in view.source_numbers if number >= first_new_source]
    if any(isinstance(source, Computed | Repeated) for source in new_sources):
        view = evaluated(view)
    # `evaluated` leaves a single repeated scalar as it is.
    is_new_scalar = view.source_numbers[-1] >= first_new_source and isinstance(view.sources[-1], Repeated)
    return copied(view) if is_new_scalar else view


def trace_while_loop(graph: Trace, run: Run, loop: WhileLoop[Value]) -> list[Value]:
    """Add a `while`. It runs until its test fails in every lane, and a lane that is done keeps its state meanwhile."""
    test_constants = evaluate_pending(loop.test_constants)
    body_constants = evaluate_pending(loop.body_constants)
    initial = read_unrolled(graph, carry_looped(graph, loop.state))
    outer = graph.current
    carries = []

    def new_carry(initial_value: Node) -> Node:
        carries.append(Carry(block=graph.current, dtype=initial_value.dtype, args=(initial_value,)))
        return carries[-1]

    def set_next_value(carry: Node, next_value: Node) -> Node:
        carry.args += (select(active, next_value, carry),)
        return carry

    with graph.block(outer.mask, repeats_in=outer) as test:
        state = map_nodes(graph, new_carry, initial)
        (test_result,) = run(loop.test, test_constants + state)
        active = to_scalars(graph, test_result).item()
        with graph.block(outer.mask & active, repeats_in=outer) as body:
            following = run(loop.body, body_constants + state)
            map_nodes(graph, set_next_value, state, following)
            update_looped(graph, state, select_looped(graph, active, following, state))
    graph.add(While(block=outer, dtype=NOTHING, args=(body.mask,), body=body, carries=carries, test=test))
    for carry in carries:  # From here on, a carry stands for its final value.
        carry.block = outer
    return state
