"""Trace a program's start, its step and its finish into one kernel."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax

from jaxode.compiler import cost
from jaxode.compiler.graph.memory import Input, Rows
from jaxode.compiler.graph.nodes import BOOL, INDEX, NOTHING, Block, Node
from jaxode.compiler.graph.operations import Carry, Fill, Given, Kernel
from jaxode.compiler.trace.arithmetic import dtype_of, parts
from jaxode.compiler.trace.control import carry_long, map_nodes, update_long
from jaxode.compiler.trace.interpret import evaluate
from jaxode.compiler.trace.rolled.forms import Value, to_scalars, to_view, write_row
from jaxode.compiler.trace.rolled.views import View
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.windows import checked_dtype, store
from jaxode.core.flow import is_buffer
from jaxode.core.program import Program
from jaxode.jaxprs.private import AnyJaxpr


class Stages(NamedTuple):
    """A program as jaxprs, for inputs of fixed shapes.

    Attributes:
        inputs: Those shapes, flattened.
        buffers: The shapes of those leaves of the state that are written in place, by position.
        outputs: The shapes of what `finish` returns, as a pytree.
        length: As in `Program`.
    """

    inputs: list[jax.ShapeDtypeStruct]
    buffers: dict[int, jax.ShapeDtypeStruct]
    outputs: Any
    length: int
    start: AnyJaxpr
    running: AnyJaxpr
    advance: AnyJaxpr
    finish: AnyJaxpr
    had_phases: AnyJaxpr

    @staticmethod
    def of(program: Program, inputs: Any) -> "Stages":
        """Trace a program for a pytree of shapes."""
        start, state = jax.make_jaxpr(program.start, return_shape=True)(inputs)
        finish, outputs = jax.make_jaxpr(program.finish, return_shape=True)(inputs, state)
        leaves = enumerate(jax.tree.leaves(state, is_leaf=is_buffer))
        return Stages(
            jax.tree.leaves(inputs),
            {position: leaf.rows for position, leaf in leaves if is_buffer(leaf) and leaf.rows.size},
            outputs,
            program.length,
            start,
            jax.make_jaxpr(program.running)(state),
            jax.make_jaxpr(program.advance)(inputs, state),
            finish,
            jax.make_jaxpr(program.had_phases)(state),
        )


def build_kernel(stages: Stages, shared: Collection[int]) -> Kernel:
    """Build the graph, or raise `Unsupported`. The inputs at the `shared` positions are the same for all members."""
    graph = Trace(cost.form_of_program(stages.length))
    inputs: list[Value] = [Input(x.shape, x.dtype, k, k in shared) for k, x in enumerate(stages.inputs)]

    def ask(question: AnyJaxpr, values: Sequence[Value]) -> Node:
        return to_scalars(graph, evaluate(graph, question, values)[0]).item()

    initial, blanks = _start(graph, stages, inputs)
    begins, lanes, states = ask(stages.running, initial), Block(graph), []

    def carry(node: Node) -> Node:
        states.append(Carry(lanes, node.dtype, (node,)))
        return states[-1]

    def close(old: Node, new: Node) -> Node:
        if new.dtype != old.dtype:
            raise TypeError(f"A method's memory must keep its dtypes, but {old.dtype} became {new.dtype}.")
        old.args += (new,)
        return old

    current = map_nodes(graph, carry, carry_long(graph, initial))
    with graph.block(Given(lanes, BOOL, ())) as advance:
        following = evaluate(graph, stages.advance, inputs + current)
        map_nodes(graph, close, current, following)
        continues = ask(stages.running, following)
        update_long(graph, current, following)
    with graph.block(graph.root.mask) as finish:
        _store_outputs(graph, evaluate(graph, stages.finish, inputs + current), blanks)
        had_phases = ask(stages.had_phases, current)
    graph.forget()
    return Kernel(graph.root, advance, finish, states, begins, continues, had_phases)


def _start(graph: Trace, stages: Stages, inputs: list[Value]) -> tuple[list[Value], dict[Rows, bool]]:
    """Return the first state, with its buffers in memory; and whether each buffer starts out as zeros, or as NaN."""
    values, blanks = evaluate(graph, stages.start, inputs), {}
    for position, rows in stages.buffers.items():
        memory, value = Rows(rows.shape, checked_dtype(rows.dtype)), values[position]
        first = value[(0,) * len(rows.shape) + (...,)] if isinstance(value, View) else value
        blanks[memory] = parts(to_scalars(graph, first).flat[0])[0].equals(0)
        values[position] = memory
    return values, blanks


def _store_outputs(graph: Trace, outputs: list[Value], blanks: dict[Rows, bool]) -> None:
    """A buffer that is returned lives in its output from the start. Only such buffers are blanked."""
    first, everywhere = graph.constant(0, INDEX), graph.root.mask
    for position, value in enumerate(outputs):
        if isinstance(value, Rows) and value in blanks:
            value.output = position
            graph.root.nodes.insert(0, Fill(graph.root, NOTHING, (), value, blanks[value]))
        elif graph.is_long(value):
            view = to_view(graph, value)
            write_row(Rows(view.shape, view.dtype, position), first, view, everywhere)
        elif value.size:
            row = list(to_scalars(graph, value).flat)
            store(graph, Rows(value.shape, dtype_of(row[0]), position), first, row, everywhere)
