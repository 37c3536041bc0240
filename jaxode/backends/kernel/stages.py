"""Turn a program into scalar form, and drop what its results do not need."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax

from jaxode.flow import is_buffer
from jaxode.program import Program
from jaxode.scalar.arithmetic import dtype_of, parts
from jaxode.scalar.control import carry_long, map_nodes, update_long
from jaxode.scalar.graph import BOOL, INDEX, Block, Graph, Memory, Node, inner_blocks, walk
from jaxode.scalar.interpret import evaluate
from jaxode.scalar.memory import Value, checked_dtype, scalars, store
from jaxode.scalar.rolled.forms import to_view, write_row
from jaxode.scalar.sinking import sink

# LLVM takes about ten seconds over this many operations, and longer than linearly beyond.
BUDGET = 60_000
LONGEST = 24  # In a rolled kernel, the most elements of an array that are written out.


@dataclass
class Stages:
    """A program as three blocks of scalar operations.

    Attributes:
        start: Runs once for each member. It also holds everything that depends on the inputs alone.
        advance: One pass of the main loop.
        finish: Stores the outputs.
        states: The values that the main loop carries.
        begins: Whether the loop is entered.
        continues: Whether it makes another pass.
        live: The operations that are needed.
        had_phases: As in `Program`.
    """

    start: Block
    advance: Block
    finish: Block
    states: list[Node]
    begins: Node
    continues: Node
    live: set[Node]
    had_phases: Node


def scalarise(program: Program, inputs: Any, rolled: bool) -> Stages:
    """Build the stages for inputs of the given shapes, or raise `Unsupported`. If `rolled`, long arrays get loops."""
    graph = Graph(BUDGET, LONGEST) if rolled else Graph(BUDGET)
    operands: list[Value] = [
        Memory("input", leaf.shape, checked_dtype(leaf.dtype), position)
        for position, leaf in enumerate(jax.tree.leaves(inputs))
    ]

    def run(function: Callable[..., Any], shapes: tuple[Any, ...], values: list[Value]) -> list[Value]:
        return evaluate(graph, jax.make_jaxpr(function)(*shapes), values)

    def ask(question: Callable[[Any], Any], values: list[Value]) -> Node:
        return scalars(graph, run(question, (state,), values)[0]).item()

    traced, state = jax.make_jaxpr(program.start, return_shape=True)(inputs)
    initial, blanks = _allocate_buffers(graph, evaluate(graph, traced, operands), state)
    begins = ask(program.running, initial)
    lanes, states = Block(graph), []

    def carry(node: Node) -> Node:
        states.append(Node("state", (node,), node.dtype, None, lanes))
        return states[-1]

    def close(old: Node, new: Node) -> Node:
        if new.dtype != old.dtype:
            raise TypeError(f"A method's memory must keep its dtypes, but {old.dtype} became {new.dtype}.")
        old.args += (new,)
        return old

    current = map_nodes(graph, carry, carry_long(graph, initial))
    with graph.block(Node("occupied", (), BOOL, None, lanes)) as advance:
        following = run(program.advance, (inputs, state), operands + current)
        map_nodes(graph, close, current, following)
        continues = ask(program.running, following)
        update_long(graph, current, following)
    with graph.block(graph.root.mask) as finish:
        _store_outputs(graph, run(program.finish, (inputs, state), operands + current), blanks)
        had_phases = ask(program.had_phases, current)
    graph.sources.clear()  # They take far more memory than the graph, which outlives this call.
    find_live = partial(_find_live, [graph.root, advance, finish], [begins, continues, had_phases])
    live = find_live()
    if graph.rare:
        sink(advance, live, [continues, *(state for state in states if state in live)])
        live = find_live()
    return Stages(graph.root, advance, finish, [s for s in states if s in live], begins, continues, live, had_phases)


def _allocate_buffers(graph: Graph, values: list[Value], state: Any) -> tuple[list[Value], dict[Memory, Node]]:
    """Put the state's buffers in memory. Return the new state, and what each buffer starts out holding."""
    blanks = {}
    for position, leaf in enumerate(jax.tree.leaves(state, is_leaf=is_buffer)):
        if is_buffer(leaf) and leaf.rows.size:
            memory = Memory("scratch", leaf.rows.shape, checked_dtype(leaf.rows.dtype))
            blanks[memory] = parts(scalars(graph, values[position]).flat[0])[0]
            values[position] = memory
    return values, blanks


def _store_outputs(graph: Graph, outputs: list[Value], blanks: dict[Memory, Node]) -> None:
    """A buffer that is returned lives in its output from the start. Only such buffers are blanked."""
    first = graph.const(0, INDEX)
    for position, value in enumerate(outputs):
        if isinstance(value, Memory) and value in blanks:
            value.kind, value.position = "output", position
            graph.root.nodes.insert(0, Node("fill", (blanks[value],), None, value, graph.root))
        elif graph.is_long(value):
            view = to_view(graph, value)
            write_row(Memory("output", view.shape, view.dtype, position), first, view, graph.root.mask)
        elif value.size:
            row = list(scalars(graph, value).flat)
            store(graph, Memory("output", value.shape, dtype_of(row[0]), position), first, row, graph.root.mask)


def _find_live(blocks: list[Block], roots: list[Node]) -> set[Node]:
    nodes = [node for block in blocks for node in walk(block)]
    owners = {inner: node for node in nodes for inner in inner_blocks(node)}
    pending = roots + [node for node in nodes if node.op in ("store", "fill")]
    puts = defaultdict(list)
    for node in nodes:
        if node.op == "put":
            puts[node.attr[0]].append(node)
    live: set[Node] = set()
    while pending:
        node = pending.pop()
        if node not in live:
            live.add(node)
            pending += node.args
            if node.op == "carry":
                pending.append(node.attr)
            if node.op == "get":
                pending += puts.pop(node.attr[0], ())
            if node.block in owners:
                pending.append(owners[node.block])
    return live
