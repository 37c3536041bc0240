"""Operations that touch memory, or that go through the lanes one at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxode.backends.kernel.builder import WORD, Builder
from jaxode.backends.kernel.instructions import scalar_type, suffix
from jaxode.scalar.arithmetic import real_dtype
from jaxode.scalar.graph import BOOL, Memory, Node

_LONG, _BYTE = np.dtype(np.int64), np.dtype(np.uint8)


def _stored(memory: Memory) -> np.dtype:
    return _BYTE if memory.dtype == BOOL else real_dtype(memory.dtype)


def _data(code: Builder, buffers: str, position: int) -> str:
    """Return the data pointer of an XLA_FFI_Buffer."""
    buffer = code.once(f"load ptr, ptr {code.once(f'getelementptr ptr, ptr {buffers}, i64 {position}')}")
    return code.once(f"load ptr, ptr {code.once(f'getelementptr i8, ptr {buffer}, i64 24')}")


def _pointers(code: Builder, memory: Memory, index: Node | None) -> str:
    """Return each lane's address of an element."""
    long, dtype = code.spell.type(_LONG), _stored(memory)
    length = memory.size * (memory.dtype.itemsize // dtype.itemsize)
    stride, owner = f"splat (i64 {length})", "zeroinitializer"
    if memory.kind == "table":
        base = code.table(memory.contents)
    elif memory.kind == "scratch":
        offset = code.workspace.reserve(memory, length * dtype.itemsize)
        base = code.once(f"getelementptr i8, ptr %work, i64 {offset}")
        every = f"<{', '.join(f'i64 {lane}' for lane in range(code.lanes))}>"
        owner = code.splat("%lane", _LONG) if code.lanes == 1 else every
    else:
        owner = code.once(f"load {long}, ptr {code.slot('members', _LONG)}, align 8")
        base = _data(
            code, *(("%inputs", memory.position + 1) if memory.kind == "input" else ("%outputs", memory.position))
        )
    if memory.kind == "input":  # The first input says which of the others have a batch axis.
        flag = code.once(f"getelementptr i32, ptr {_data(code, '%inputs', 0)}, i64 {memory.position + 1}")
        batched = code.once(f"zext i32 {code.once(f'load i32, ptr {flag}')} to i64")
        stride = code.splat(code.once(f"mul i64 {batched}, {length}"), _LONG)
    position = code.once(f"mul {long} {owner}, {stride}")
    if index is not None:
        wide = code.once(f"zext {code.spell.type(index.dtype)} {code.value(index)} to {long}")
        position = code.once(f"add {long} {position}, {wide}")
    return code.once(f"getelementptr {scalar_type(dtype)}, ptr {base}, {long} {position}")


def _load(code: Builder, node: Node) -> str:
    (memory, offset), lanes = node.attr, code.lanes
    dtype, corner = _stored(memory), _pointers(code, memory, node.args[0])
    pointers = code.emit(f"getelementptr {scalar_type(dtype)}, <{lanes} x ptr> {corner}, i64 {offset}")
    kind = code.spell.type(dtype)
    arguments = [(f"<{lanes} x ptr>", pointers), ("i32", "1"), (code.spell.type(BOOL), "splat (i1 true)")]
    if lanes == 1:
        loaded = code.emit(f"load {kind}, ptr {code.emit(f'extractelement <1 x ptr> {pointers}, i64 0')}, align 1")
    else:
        name = f"llvm.masked.gather.{suffix(dtype, lanes)}.v{lanes}p0"
        loaded = code.emit(code.spell.call(kind, name, [*arguments, (kind, "poison")]))
    return code.emit(f"icmp ne {kind} {loaded}, zeroinitializer") if node.dtype == BOOL else loaded


@contextmanager
def _each_lane(code: Builder, mask: Node) -> Iterator[list[str]]:
    """Skip to the end unless some lane is in the mask. What is added after `_next_lane` runs for each."""
    bits = code.bits(mask)
    prepare, head, after = code.fresh_labels(3)
    code.enter(f"br i1 {code.emit(f'icmp ne i64 {bits}, 0')}, label %{prepare}, label %{after}", prepare)
    yield [bits, head]
    code.lines.append(f"%{head}.less = add i64 %{head}.left, -1")
    code.lines.append(f"%{head}.rest = and i64 %{head}.left, %{head}.less")
    code.enter(f"br i1 {code.emit(f'icmp ne i64 %{head}.rest, 0')}, label %{head}, label %{after}", after)


def _next_lane(code: Builder, bits: str, head: str) -> str:
    before = code.label
    code.enter(f"br label %{head}", head)
    code.lines.append(f"%{head}.left = phi i64 [{bits}, %{before}], [%{head}.rest, %{head}]")
    return code.emit(f"call i64 @llvm.cttz.i64(i64 %{head}.left, i1 true)")


def _stage(code: Builder, key: Any, kind: str, operand: str) -> str:
    """Put a vector in the workspace, from where its lanes can be read one at a time."""
    place = code.emit(f"getelementptr i8, ptr %work, i64 {code.workspace.reserve(('staged', key))}")
    code.lines.append(f"store {kind} {operand}, ptr {place}, align 4")
    return place


def _lane_of(code: Builder, place: str, kind: str, lane: str) -> str:
    return code.emit(f"load {kind}, ptr {code.emit(f'getelementptr {kind}, ptr {place}, i64 {lane}')}")


def _store(code: Builder, node: Node) -> None:
    mask, index, *row = node.args
    dtype = _stored(node.attr)
    kind, vector = scalar_type(dtype), code.spell.type(dtype)
    with _each_lane(code, mask) as lanes:
        operands = [code.value(item) for item in row]
        if node.attr.dtype == BOOL:
            operands = [code.emit(f"zext {code.spell.type(BOOL)} {item} to {vector}") for item in operands]
        places = [_stage(code, offset, vector, operand) for offset, operand in enumerate(operands)]
        addresses = _stage(code, "addresses", f"<{code.lanes} x ptr>", _pointers(code, node.attr, index))
        lane = _next_lane(code, *lanes)
        corner = _lane_of(code, addresses, "ptr", lane)
        for offset, place in enumerate(places):
            target = code.emit(f"getelementptr {kind}, ptr {corner}, i64 {offset}")
            code.lines.append(f"store {kind} {_lane_of(code, place, kind, lane)}, ptr {target}")


def _library(code: Builder, node: Node) -> str:
    kind = code.spell.type(node.dtype)
    result = _stage(code, "result", kind, "zeroinitializer")
    with _each_lane(code, node.args[0]) as lanes:
        places = [_stage(code, k, kind, code.value(arg)) for k, arg in enumerate(node.args[1:])]
        lane = _next_lane(code, *lanes)
        arguments = [("double", _lane_of(code, place, "double", lane)) for place in places]
        value = code.emit(code.spell.call("double", node.attr, arguments))
        code.lines.append(f"store double {value}, ptr {code.emit(f'getelementptr double, ptr {result}, i64 {lane}')}")
    return code.emit(f"load {kind}, ptr {result}, align 4")


def _fill(code: Builder, node: Node) -> None:
    """Blank a member's output. A float with every bit set is NaN."""
    start = code.emit(f"extractelement <1 x ptr> {_pointers(code, node.attr, None)}, i64 0")
    byte, length = "0" if node.args[0].equals(0) else "-1", node.attr.size * node.attr.dtype.itemsize
    arguments = [("ptr", start), ("i8", byte), ("i64", str(length)), ("i1", "false")]
    code.lines.append(code.spell.call("void", "llvm.memset.p0.i64", arguments))


def _picked(code: Builder, values: np.ndarray, counter: Node) -> str:
    """Return this pass's entry of some constants, as a scalar. Evenly spaced integers need no table."""
    kind, count = scalar_type(values.dtype), code.names[counter]
    if values.dtype == _LONG and np.ptp(np.diff(values)) == 0:
        return code.once(f"add i64 {code.once(f'mul i64 {count}, {values[1] - values[0]}')}, {values[0]}")
    return code.once(f"load {kind}, ptr {code.once(f'getelementptr {kind}, ptr {code.table(values)}, i64 {count}')}")


def _entry(code: Builder, node: Node) -> str:
    values = node.attr.astype(_BYTE) if node.dtype == BOOL else node.attr
    entries = code.splat(_picked(code, values, node.args[0]), values.dtype)
    return code.emit(f"icmp ne {code.spell.type(_BYTE)} {entries}, zeroinitializer") if node.dtype == BOOL else entries


def _element(code: Builder, node: Node) -> str:
    """Return the address of this pass's element of a vector."""
    (memory, positions), dtype = node.attr, real_dtype(node.attr[0].dtype)
    base = code.slot(memory, dtype, memory.size * (memory.dtype.itemsize // dtype.itemsize))
    # Counting from the first position lets accesses with the same pattern share their arithmetic.
    offset = _picked(code, positions - positions[0], node.args[-1]) if len(positions) > 1 else "0"
    row = f"[{code.workspace.lanes} x {scalar_type(WORD if dtype == BOOL else dtype)}]"
    first = code.once(f"getelementptr {row}, ptr {base}, i64 {positions[0]}")
    return code.once(f"getelementptr {row}, ptr {first}, i64 {offset}")


# Each returns the operand for its node, if that has a value.
ACCESSES: dict[str, Callable[[Builder, Node], Any]] = {
    "load": _load,
    "store": _store,
    "fill": _fill,
    "library": _library,
    "entry": _entry,
    "get": lambda code, node: code.read(_element(code, node), node.dtype),
    "put": lambda code, node: code.write(_element(code, node), node.args[0].dtype, code.value(node.args[0])),
}
