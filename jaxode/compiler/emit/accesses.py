"""On a CPU: operations that touch each member's own memory, or that go through the lanes one at a time."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from jaxode.compiler.emit.instructions import scalar_type, suffix
from jaxode.compiler.emit.text import LONG, POINTER_BYTES, Text, stored_dtype
from jaxode.compiler.graph.memory import Input, Memory, Rows, Table, Vector
from jaxode.compiler.graph.nodes import BOOL, Node
from jaxode.compiler.graph.operations import Fill, Library, Load, Store

_DATA_OFFSET = 24  # Of the field `data` in an XLA_FFI_Buffer, in bytes: see xla/ffi/api/c_api.h.
# The first operand is the layout, an array of int32: the number of members, and whether each input has a batch axis.
_LAYOUT_ENTRY_BYTES = 4
_UNALIGNED = ("i32", "1")  # The argument of a gather or a scatter that gives its alignment.


def _data(code: Text, buffers: str, position: int) -> str:
    """Return the data pointer of the XLA_FFI_Buffer `buffers[position]`."""
    buffer = code.once(f"load ptr, ptr {code.shifted(buffers, POINTER_BYTES * position)}")
    return code.once(f"load ptr, ptr {code.shifted(buffer, _DATA_OFFSET)}")


def base(code: Text, memory: Memory) -> str:
    """Return where a memory begins."""
    if isinstance(memory, Table):
        return code.module.table(memory)
    if isinstance(memory, Vector):
        return code.shifted(*code.origin(memory))
    if isinstance(memory, Input):
        return _data(code, "%inputs", memory.position + 1)  # The layout comes before the program's inputs.
    assert isinstance(memory, Rows)
    if memory.output is None:
        return code.shifted("%work", code.module.offset(memory))
    return _data(code, "%outputs", memory.output)


def _first_cells(code: Text, memory: Memory) -> str:
    """Return, for each lane, how many cells of a memory lie before the first that belongs to the lane's member."""
    long = code.spell.type(LONG)
    if isinstance(memory, Table) or (isinstance(memory, Input) and memory.is_shared):
        return "zeroinitializer"
    # The workspace has a part for each lane, and XLA's buffers have a part for each member.
    is_in_workspace = isinstance(memory, Vector) or (isinstance(memory, Rows) and memory.output is None)
    if is_in_workspace:
        part = _lane_numbers(code)
    else:
        part = code.once(f"load {long}, ptr {code.slot('members', LONG)}, align 8")
    if isinstance(memory, Input):  # Without a batch axis, its stride is 0.
        flag_address = code.shifted(_data(code, "%inputs", 0), _LAYOUT_ENTRY_BYTES * (memory.position + 1))
        flag = code.once(f"load i32, ptr {flag_address}")
        is_batched = code.once(f"zext i32 {flag} to i64")
        stride = code.splat(code.once(f"mul i64 {is_batched}, {memory.cells}"), LONG)
    else:
        stride = code.spell.constant(np.int64(1 if isinstance(memory, Vector) else memory.cells))
    return code.once(f"mul {long} {part}, {stride}")


def _lane_numbers(code: Text) -> str:
    """Return the number of each lane that a function works on, as i64."""
    if code.is_one_of_many:
        return "%lane"
    if code.lanes == 1:
        return "0"
    numbers = ", ".join(f"i64 {lane}" for lane in range(code.lanes))
    return f"<{numbers}>"


def _spacing(code: Text, memory: Memory) -> int:
    """Return how many scalars lie from one of a member's cells to the next."""
    return code.module.lanes if isinstance(memory, Vector) else 1


def _pointers(code: Text, memory: Memory, position: Node | None) -> str:
    """Return each lane's address of a cell: a vector of pointers, or in one lane a pointer. None means cell 0."""
    long = code.spell.type(LONG)
    cells = _first_cells(code, memory)
    if position is not None and not position.equals(0):
        wide = code.once(f"zext {code.spell.type(position.dtype)} {code.value(position)} to {long}")
        spacing = code.spell.constant(np.int64(_spacing(code, memory)))
        spaced = code.once(f"mul {long} {wide}, {spacing}")
        cells = code.once(f"add {long} {cells}, {spaced}")
    return code.once(f"getelementptr {scalar_type(stored_dtype(memory))}, ptr {base(code, memory)}, {long} {cells}")


def load(code: Text, node: Load) -> str:
    """Read a cell in each lane, by a gather if there are several lanes."""
    dtype = stored_dtype(node.memory)
    lanes = code.lanes
    origins = _pointers(code, node.memory, node.args[0])
    kind = code.spell.type(dtype)
    offset = node.offset * _spacing(code, node.memory)
    if lanes == 1:
        address = code.shifted(origins, offset * dtype.itemsize)
        loaded = code.emit(f"load {kind}, ptr {address}, align {dtype.itemsize}")
    else:
        pointers = code.emit(f"getelementptr {scalar_type(dtype)}, <{lanes} x ptr> {origins}, i64 {offset}")
        every_lane = (code.spell.type(BOOL), "splat (i1 true)")
        arguments = [(f"<{lanes} x ptr>", pointers), _UNALIGNED, every_lane, (kind, "poison")]
        name = f"llvm.masked.gather.{suffix(dtype, lanes)}.v{lanes}p0"
        loaded = code.emit(code.spell.call(kind, name, arguments))
    return code.from_cell(loaded, node.memory)


@contextmanager
def _each_lane(code: Text, mask: Node) -> Iterator[str]:
    """Make a loop over the lanes of a mask that is not empty, and yield the operand for the lane's number.

    The loop's body is the code that is added within the `with`.
    """
    bits = code.bits(mask)
    before = code.label
    head, after = code.fresh_labels(2)
    left = f"%{head}.left"  # The bits of the lanes that have not had their turn.
    rest = f"%{head}.rest"  # The same without the lowest, which is `left & (left - 1)`.
    code.enter(f"br label %{head}", head)
    code.lines.append(f"{left} = phi i64 [{bits}, %{before}], [{rest}, %{head}]")
    yield code.emit(code.spell.call("i64", "llvm.cttz.i64", [("i64", left), ("i1", "true")]))
    one_less = code.emit(f"add i64 {left}, -1")
    code.lines.append(f"{rest} = and i64 {left}, {one_less}")
    goes_on = code.emit(f"icmp ne i64 {rest}, 0")
    code.enter(f"br i1 {goes_on}, label %{head}, label %{after}", after)


def _stage(code: Text, key: Hashable, kind: str, operand: str) -> str:
    """Put a vector of LLVM's type `kind` in the workspace, where its lanes can be read singly. Return its address."""
    place = code.shifted("%work", code.module.offset(("staged", key)))
    code.lines.append(f"store {kind} {operand}, ptr {place}, align 4")
    return place


def _lane_of(code: Text, place: str, kind: str, lane: str) -> str:
    """Read one lane, of LLVM's type `kind`, from a vector that `_stage` has put at `place`."""
    address = code.emit(f"getelementptr {kind}, ptr {place}, i64 {lane}")
    return code.emit(f"load {kind}, ptr {address}")


def store(code: Text, node: Store) -> None:
    """Write a row in each lane of a mask. Several lanes take a scatter for a single cell, and else a loop."""
    mask, position, *row = node.args
    memory = node.memory
    dtype = stored_dtype(memory)
    lanes = code.lanes
    scalar = scalar_type(dtype)
    vector = code.spell.type(dtype)
    stride = dtype.itemsize * _spacing(code, memory)  # In bytes, from one cell of the row to the next.

    with code.if_any(mask):
        pointers = _pointers(code, memory, position)
        if lanes == 1:
            for k, item in enumerate(row):
                value = code.to_cell(item, memory)
                code.lines.append(f"store {scalar} {value}, ptr {code.shifted(pointers, k * stride)}")
        elif len(row) == 1:
            values = (vector, code.to_cell(row[0], memory))
            enabled = (code.spell.type(BOOL), code.value(mask))
            name = f"llvm.masked.scatter.{suffix(dtype, lanes)}.v{lanes}p0"
            arguments = [values, (f"<{lanes} x ptr>", pointers), _UNALIGNED, enabled]
            code.lines.append(code.spell.call("void", name, arguments))
        else:
            places = [_stage(code, k, vector, code.to_cell(item, memory)) for k, item in enumerate(row)]
            addresses = _stage(code, "addresses", f"<{lanes} x ptr>", pointers)
            with _each_lane(code, mask) as lane:
                start = _lane_of(code, addresses, "ptr", lane)
                for k, place in enumerate(places):
                    value = _lane_of(code, place, scalar, lane)
                    code.lines.append(f"store {scalar} {value}, ptr {code.shifted(start, k * stride)}")


def library(code: Text, node: Library) -> str:
    """Call the C library for each lane of a mask. The other lanes get 0."""
    mask, *args = node.args
    kind = code.spell.type(node.dtype)
    result = _stage(code, "result", kind, "zeroinitializer")
    with code.if_any(mask):
        places = [_stage(code, k, kind, code.value(arg)) for k, arg in enumerate(args)]
        with _each_lane(code, mask) as lane:
            arguments = [("double", _lane_of(code, place, "double", lane)) for place in places]
            value = code.emit(code.spell.call("double", node.name, arguments))
            address = code.emit(f"getelementptr double, ptr {result}, i64 {lane}")
            code.lines.append(f"store double {value}, ptr {address}")
    return code.emit(f"load {kind}, ptr {result}, align 4")


def fill(code: Text, node: Fill) -> None:
    """Blank a member's output. A float with every bit set is NaN."""
    byte = "0" if node.with_zeros else "-1"
    length = node.memory.size * node.memory.dtype.itemsize
    start = _pointers(code, node.memory, position=None)
    arguments = [("ptr", start), ("i8", byte), ("i64", str(length)), ("i1", "false")]
    code.lines.append(code.spell.call("void", "llvm.memset.p0.i64", arguments))
