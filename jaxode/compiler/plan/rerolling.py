"""Turn long straight code back into loops over tables, so that LLVM's time does not grow with the model.

A large model does a few kinds of thing many times. A network of reactions, written scalar by scalar, has a thousand
lines such as

    flux_0 = k_0 * y_3 * y_7
    flux_1 = k_1 * y_2 * y_3

which become one loop that finds its operands in a shared vector, through constant tables:

    for i in range(1000):
        values[flux[i]] = values[rate[i]] * values[first[i]] * values[second[i]]

This module finds the stretches of straight code in each function, and replaces those for which `cost.py` says that it
pays. `grouping.py` finds the expressions in a stretch that are alike, and `looping.py` writes their loops. A long sum
is then added from left to right, however it was bracketed, so its rounding may change.
"""

from collections import Counter
from collections.abc import Iterator

from jaxode.compiler import cost
from jaxode.compiler.graph.builder import Graph
from jaxode.compiler.graph.memory import Memory
from jaxode.compiler.graph.nodes import Block, Node
from jaxode.compiler.graph.operations import Call, Function, Get, Kernel, Put, is_pure, walk, within
from jaxode.compiler.plan.grouping import Grouping
from jaxode.compiler.plan.looping import LoopWriter


def reroll(kernel: Kernel) -> bool:
    """Rewrite the long stretches in a kernel's functions, and tell whether any function has changed in length."""
    graph = kernel.start.graph
    assert isinstance(graph, Graph)
    lengths = [len(function.body.nodes) for function in kernel.functions]
    graph.forget_expressions()
    start = kernel.start.nodes
    for function in kernel.functions:
        if not cost.may_reroll(len(function.body.nodes)):
            continue
        old_end = len(start)
        _reroll_block(graph, function.body)
        # What the loops need once for each member has been appended to the start. But the start may call the function
        # itself, so move that code before the first such call. All that the function reads has been computed by then.
        setup = start[old_end:]
        del start[old_end:]
        callers = (position for position, node in enumerate(start) if _calls(node, function))
        position = next(callers, len(start))
        start[position:position] = setup
    return lengths != [len(function.body.nodes) for function in kernel.functions]


def _reroll_block(graph: Graph, body: Block) -> None:
    """Replace each stretch in the body of a function by loops, where that pays."""
    uses = Counter(arg for node in walk(body) for arg in node.args)
    rewritten: list[Node] = []
    for stretch in _stretches(body.nodes):
        if cost.may_reroll(len(stretch)):
            rewritten += _reroll_stretch(graph, body, stretch, uses)
        else:
            rewritten += stretch
    body.nodes = rewritten


def _reroll_stretch(graph: Graph, body: Block, stretch: list[Node], uses: Counter[Node]) -> list[Node]:
    """Return the operations that replace a stretch, or the stretch itself if loops would not be much shorter.

    The rest of `body` is made to read the results from their slots, and `uses`, which counts the reads of each value
    in `body`, is updated to match.
    """
    uses_inside = Counter(arg for node in stretch for arg in node.args)
    results = [node for node in stretch if uses[node] > uses_inside[node] and not isinstance(node, Get)]
    grouping = Grouping(stretch, uses + Counter(results))  # The extra use makes each result the root of an expression.
    if not cost.is_rerolled(len(stretch), grouping.looped_length()):
        return stretch

    writer = LoopWriter(graph, grouping, results)
    with graph.block(body.mask) as loops:
        writer.write(stretch)
        fetched = {node: writer.read(node) for node in results}
    if fetched:
        for node in walk(body):
            node.args = tuple(fetched.get(arg, arg) for arg in node.args)
    uses.update({new: uses[old] for old, new in fetched.items()})
    reads = [node for node in stretch if isinstance(node, Get)]  # Later code may use them. If not, `prune` drops them.
    return [*reads, *loops.nodes]


def _stretches(nodes: list[Node]) -> Iterator[list[Node]]:
    """Split a block into runs of straight code, in none of which a cell is written and then used again.

    Such a run can be reordered freely, provided that its reads of vectors come first. Each operation that is not
    straight forms a run of its own.
    """
    run: list[Node] = []
    written: set[tuple[Memory, int]] = set()
    for node in nodes:
        cell = (node.memory, node.index.offset) if isinstance(node, Get | Put) else None
        if run and (not _is_straight(node) or not _is_straight(run[-1]) or cell in written):
            yield run
            run = []
            written = set()
        run.append(node)
        if cell is not None and isinstance(node, Put):
            written.add(cell)
    yield run


def _is_straight(node: Node) -> bool:
    """Tell whether an operation is pure, or else reads or writes a known cell of a vector."""
    if isinstance(node, Get | Put):
        return not node.index.terms
    return is_pure(node)


def _calls(node: Node, function: Function) -> bool:
    """Tell whether an operation calls a function: directly, from a block that it holds, or through other functions."""
    called = {inner.function for inner in within(node) if isinstance(inner, Call)}
    return function in called or any(_calls(inner, function) for other in called for inner in other.body.nodes)
