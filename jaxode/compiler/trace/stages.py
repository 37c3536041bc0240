"""Trace a program's start, its step and its finish into one kernel."""

from collections.abc import Collection, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxode.compiler import cost
from jaxode.compiler.graph.memory import Input, Rows
from jaxode.compiler.graph.nodes import BOOL, INDEX, NOTHING, Block, Node
from jaxode.compiler.graph.operations import Carry, Fill, Given, Kernel, Load, walk
from jaxode.compiler.trace.carried import carry_looped, map_nodes, update_looped
from jaxode.compiler.trace.elements import dtype_of
from jaxode.compiler.trace.interpret import evaluate
from jaxode.compiler.trace.looped.forms import Value, known_values, to_scalars, to_view, write_row
from jaxode.compiler.trace.looped.views import View
from jaxode.compiler.trace.scalars import checked_dtype, store, without_repeats
from jaxode.compiler.trace.state import Trace
from jaxode.core.flow import is_buffer
from jaxode.core.program import Program
from jaxode.jaxprs.private import AnyJaxpr


class Blank(Enum):
    """What a buffer can be filled with by setting all its bytes alike."""

    ZEROS = auto()
    NAN = auto()


class Stages(NamedTuple):
    """A program as jaxprs, for inputs of fixed shapes.

    Attributes:
        inputs: The shapes of the inputs, flattened.
        buffers: The shapes of those leaves of the state that are written in place, by position.
        outputs: The shapes of what `finish` returns, as a pytree.
        length: The length of the vectors that the program's steps combine.
        registers: How many SIMD registers of members to run side by side; or None to judge by the code.
        start: From the inputs to the first state.
        running: From a state to whether it needs another pass.
        advance: From the inputs and a state to the next state.
        finish: From the inputs and the last state to the outputs.
        had_phases: From the last state to whether the member took one branch early on and another later.
    """

    inputs: list[jax.ShapeDtypeStruct]
    buffers: dict[int, jax.ShapeDtypeStruct]
    outputs: Any
    length: int
    registers: int | None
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
            inputs=jax.tree.leaves(inputs),
            buffers={position: leaf.rows for position, leaf in leaves if is_buffer(leaf) and leaf.rows.size},
            outputs=outputs,
            length=program.length,
            registers=program.registers,
            start=start,
            running=jax.make_jaxpr(program.running)(state),
            advance=jax.make_jaxpr(program.advance)(inputs, state),
            finish=finish,
            had_phases=jax.make_jaxpr(program.had_phases)(state),
        )


def build_kernel(stages: Stages, shared: Collection[int]) -> Kernel:
    """Build the graph, or raise `Unsupported`. The inputs at the `shared` positions are the same for all members."""
    graph = Trace(cost.form_of_program(stages.length))
    inputs: list[Value] = [
        Input(shape=x.shape, dtype=x.dtype, position=k, is_shared=k in shared) for k, x in enumerate(stages.inputs)
    ]

    def flag(predicate: AnyJaxpr, state: Sequence[Value]) -> Node:
        """Add a function from a state to one boolean, and return that."""
        return to_scalars(graph, evaluate(graph, predicate, state)[0]).item()

    initial, blanks = _start(graph, stages, inputs)
    begins = flag(stages.running, initial)
    main_loop = Block(graph)  # Owns what the main loop is given: its carries, and the mask of the running lanes.
    carries = []

    def new_carry(initial_value: Node) -> Node:
        carries.append(Carry(block=main_loop, dtype=initial_value.dtype, args=(initial_value,)))
        return carries[-1]

    def set_next_value(carry: Node, next_value: Node) -> Node:
        if next_value.dtype != carry.dtype:
            raise TypeError(f"A method's memory must keep its dtypes, but {carry.dtype} became {next_value.dtype}.")
        carry.args += (next_value,)
        return carry

    state = map_nodes(graph, new_carry, carry_looped(graph, initial))
    running_lanes = Given(block=main_loop, dtype=BOOL, args=())
    with graph.block(running_lanes) as advance:
        following = evaluate(graph, stages.advance, inputs + state)
        map_nodes(graph, set_next_value, state, following)
        continues = flag(stages.running, following)
        update_looped(graph, state, following)
    with graph.block(graph.root.mask) as finish:
        outputs = evaluate(graph, stages.finish, inputs + state)
        _store_outputs(graph, outputs, buffers=blanks)
        had_phases = flag(stages.had_phases, state)
    _fill_blanks(graph, finish, blanks)
    graph.forget_views()
    return Kernel(
        start=graph.root,
        advance=advance,
        finish=finish,
        states=carries,
        begins=begins,
        continues=continues,
        had_phases=had_phases,
    )


def _start(graph: Trace, stages: Stages, inputs: list[Value]) -> tuple[list[Value], dict[Rows, Blank | None]]:
    """Return the first state, with its buffers in memory; and the blank that each buffer starts out as.

    A buffer that starts out as anything else has no blank, and is written here.
    """
    values = evaluate(graph, stages.start, inputs)
    blanks = {}
    for position, rows in stages.buffers.items():
        memory = Rows(rows.shape, checked_dtype(rows.dtype))
        blanks[memory] = _blank_of(graph, values[position])
        if blanks[memory] is None:
            _write_all(graph, memory, values[position])
        values[position] = memory
    return values, blanks


def _blank_of(graph: Trace, value: Value) -> Blank | None:
    """Return which blank an array is known to be, if any. A broadcast axis is looked at only once."""
    if isinstance(value, View):
        value = value.with_codes(without_repeats(value.codes))
    elif isinstance(value, np.ndarray):
        value = without_repeats(value)
    if (known := known_values(value)) is None:
        return None
    if not any(known.tobytes()):  # By its bytes, since -0.0 is not blank.
        return Blank.ZEROS
    return Blank.NAN if np.isnan(known).all() else None


def _write_all(graph: Trace, memory: Rows, value: Value) -> None:
    """Copy an array into a member's memory of the same shape."""
    first = graph.constant(0, INDEX)
    everywhere = graph.root.mask
    if graph.is_long(value):
        write_row(memory, first, to_view(graph, value), everywhere)
    else:
        store(graph, memory, first, list(to_scalars(graph, value).flat), everywhere)


def _store_outputs(graph: Trace, outputs: list[Value], buffers: Collection[Rows]) -> None:
    """Copy each result of `finish` to its output. A buffer needs no copy: it lives in its output from the start."""
    for position, value in enumerate(outputs):
        if isinstance(value, Rows) and value in buffers and value.output is None:
            value.output = position
        elif value.size:
            dtype = dtype_of(value.flat[0]) if isinstance(value, np.ndarray) else checked_dtype(value.dtype)
            _write_all(graph, Rows(shape=value.shape, dtype=dtype, output=position), value)


def _fill_blanks(graph: Trace, finish: Block, blanks: dict[Rows, Blank | None]) -> None:
    """Blank the buffers that `finish` returns or reads.

    The others are scratch, such as the adjoint's tape, of which a step reads only the rows that have been written.
    """
    read = {node.memory for node in walk(finish) if isinstance(node, Load)}
    for memory, blank in blanks.items():
        if blank is not None and (memory.output is not None or memory in read):
            fill = Fill(block=graph.root, dtype=NOTHING, args=(), memory=memory, with_zeros=blank is Blank.ZEROS)
            graph.root.nodes.insert(0, fill)
