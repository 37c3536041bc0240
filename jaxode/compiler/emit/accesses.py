"""On a CPU: operations that touch each member's own memory, or that go through the lanes one at a time."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from jaxode.compiler.emit.instructions import scalar_type, suffix
from jaxode.compiler.emit.text import LONG, Text, stored_dtype
from jaxode.compiler.graph.memory import Input, Memory, Rows, Table, Vector
from jaxode.compiler.graph.nodes import BOOL, Node
from jaxode.compiler.graph.operations import Fill, Library, Load, Store


def _data(code: Text, buffers: str, position: int) -> str:
    """Return the data pointer of an XLA_FFI_Buffer."""
    buffer = code.once(f"load ptr, ptr {code.shifted(buffers, 8 * position)}")
    return code.once(f"load ptr, ptr {code.shifted(buffer, 24)}")


def base(code: Text, memory: Memory) -> str:
    """Return where a memory begins."""
    if isinstance(memory, Table):
        return code.module.table(memory)
    if isinstance(memory, Vector):
        return code.shifted(*code.origin(memory))
    if isinstance(memory, Input):
        return _data(code, "%inputs", memory.position + 1)
    assert isinstance(memory, Rows)
    if memory.output is None:
        return code.shifted("%work", code.module.offset(memory))
    return _data(code, "%outputs", memory.output)


def _first_cells(code: Text, memory: Memory) -> str:
    """Return, for each lane, how many cells lie before its member's first."""
    long = code.spell.type(LONG)
    if isinstance(memory, Table) or isinstance(memory, Input) and memory.is_shared:
        return "zeroinitializer"
    if isinstance(memory, Vector) or isinstance(memory, Rows) and memory.output is None:
        every = "0" if code.lanes == 1 else f"<{', '.join(f'i64 {lane}' for lane in range(code.lanes))}>"
        owner = "%lane" if code.is_one_of_many else every
    else:
        owner = code.once(f"load {long}, ptr {code.slot('members', LONG)}, align 8")
    stride = code.spell.constant(np.int64(1 if isinstance(memory, Vector) else memory.cells))
    if isinstance(memory, Input):  # The first input says which of the others have a batch axis.
        flag = code.shifted(_data(code, "%inputs", 0), 4 * (memory.position + 1))
        batched = code.once(f"zext i32 {code.once(f'load i32, ptr {flag}')} to i64")
        stride = code.splat(code.once(f"mul i64 {batched}, {memory.cells}"), LONG)
    return code.once(f"mul {long} {owner}, {stride}")


def _spacing(code: Text, memory: Memory) -> int:
    """Return how many scalars lie from one of a member's cells to the next."""
    return code.module.lanes if isinstance(memory, Vector) else 1


def _pointers(code: Text, memory: Memory, position: Node | None) -> str:
    """Return each lane's address of a cell: a vector of pointers, or in one lane a pointer."""
    long = code.spell.type(LONG)
    cells = _first_cells(code, memory)
    if position is not None and not position.equals(0):
        wide = code.once(f"zext {code.spell.type(position.dtype)} {code.value(position)} to {long}")
        spaced = code.once(f"mul {long} {wide}, {code.spell.constant(np.int64(_spacing(code, memory)))}")
        cells = code.once(f"add {long} {cells}, {spaced}")
    return code.once(f"getelementptr {scalar_type(stored_dtype(memory))}, ptr {base(code, memory)}, {long} {cells}")


def load(code: Text, node: Load) -> str:
    """Read a cell in each lane."""
    dtype = stored_dtype(node.memory)
    lanes = code.lanes
    corner = _pointers(code, node.memory, node.args[0])
    kind = code.spell.type(dtype)
    offset = node.offset * _spacing(code, node.memory)
    if lanes == 1:
        loaded = code.emit(f"load {kind}, ptr {code.shifted(corner, offset * dtype.itemsize)}, align {dtype.itemsize}")
    else:
        pointers = code.emit(f"getelementptr {scalar_type(dtype)}, <{lanes} x ptr> {corner}, i64 {offset}")
        arguments = [(f"<{lanes} x ptr>", pointers), ("i32", "1"), (code.spell.type(BOOL), "splat (i1 true)")]
        name = f"llvm.masked.gather.{suffix(dtype, lanes)}.v{lanes}p0"
        loaded = code.emit(code.spell.call(kind, name, [*arguments, (kind, "poison")]))
    return code.from_cell(loaded, node.memory)


@contextmanager
def _each_lane(code: Text, mask: Node) -> Iterator[str]:
    """Run what is added for each lane in a mask that is not empty."""
    bits = code.bits(mask)
    before = code.label
    (head, after) = code.fresh_labels(2)
    code.enter(f"br label %{head}", head)
    code.lines.append(f"%{head}.left = phi i64 [{bits}, %{before}], [%{head}.rest, %{head}]")
    yield code.emit(code.spell.call("i64", "llvm.cttz.i64", [("i64", f"%{head}.left"), ("i1", "true")]))
    code.lines.append(f"%{head}.rest = and i64 %{head}.left, {code.emit(f'add i64 %{head}.left, -1')}")
    code.enter(f"br i1 {code.emit(f'icmp ne i64 %{head}.rest, 0')}, label %{head}, label %{after}", after)


def _stage(code: Text, key: Hashable, kind: str, operand: str) -> str:
    """Put a vector in the workspace, from where its lanes can be read one at a time."""
    place = code.shifted("%work", code.module.offset(("staged", key)))
    code.lines.append(f"store {kind} {operand}, ptr {place}, align 4")
    return place


def _lane_of(code: Text, place: str, kind: str, lane: str) -> str:
    return code.emit(f"load {kind}, ptr {code.emit(f'getelementptr {kind}, ptr {place}, i64 {lane}')}")


def store(code: Text, node: Store) -> None:
    """Write a row in each lane of a mask."""
    (mask, position, *row) = node.args
    dtype = stored_dtype(node.memory)
    lanes = code.lanes
    kind = scalar_type(dtype)
    vector = code.spell.type(dtype)
    step = dtype.itemsize * _spacing(code, node.memory)

    with code.if_any(mask):
        pointers = _pointers(code, node.memory, position)
        if lanes == 1:
            for k, item in enumerate(row):
                code.lines.append(
                    f"store {vector} {code.to_cell(item, node.memory)}, ptr {code.shifted(pointers, k * step)}"
                )
            return
        if len(row) == 1:
            arguments = [(vector, code.to_cell(row[0], node.memory)), (f"<{lanes} x ptr>", pointers), ("i32", "1")]
            name = f"llvm.masked.scatter.{suffix(dtype, lanes)}.v{lanes}p0"
            code.lines.append(code.spell.call("void", name, [*arguments, (code.spell.type(BOOL), code.value(mask))]))
            return
        places = [_stage(code, k, vector, code.to_cell(item, node.memory)) for k, item in enumerate(row)]
        addresses = _stage(code, "addresses", f"<{lanes} x ptr>", pointers)
        with _each_lane(code, mask) as lane:
            corner = _lane_of(code, addresses, "ptr", lane)
            for k, place in enumerate(places):
                code.lines.append(
                    f"store {kind} {_lane_of(code, place, kind, lane)}, ptr {code.shifted(corner, k * step)}"
                )


def library(code: Text, node: Library) -> str:
    """Call the C library for each lane of a mask."""
    kind = code.spell.type(node.dtype)
    result = _stage(code, "result", kind, "zeroinitializer")
    with code.if_any(node.args[0]):
        places = [_stage(code, k, kind, code.value(arg)) for k, arg in enumerate(node.args[1:])]
        with _each_lane(code, node.args[0]) as lane:
            arguments = [("double", _lane_of(code, place, "double", lane)) for place in places]
            value = code.emit(code.spell.call("double", node.name, arguments))
            code.lines.append(
                f"store double {value}, ptr {code.emit(f'getelementptr double, ptr {result}, i64 {lane}')}"
            )
    return code.emit(f"load {kind}, ptr {result}, align 4")


def fill(code: Text, node: Fill) -> None:
    """Blank a member's output. A float with every bit set is NaN."""
    byte = "0" if node.with_zeros else "-1"
    length = node.memory.size * node.memory.dtype.itemsize
    arguments = [("ptr", _pointers(code, node.memory, None)), ("i8", byte), ("i64", str(length)), ("i1", "false")]
    code.lines.append(code.spell.call("void", "llvm.memset.p0.i64", arguments))
