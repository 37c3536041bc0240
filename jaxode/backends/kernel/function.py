"""Write one stage of a kernel as an LLVM function."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from jaxode.backends.kernel.instructions import Instructions, literal, scalar_type, suffix
from jaxode.scalar.arithmetic import real_dtype
from jaxode.scalar.graph import BOOL, Block, Memory, Node, walk

_LONG, _BYTE, _WORD = np.dtype(np.int64), np.dtype(np.uint8), np.dtype(np.int32)
# A branch over fewer operations than this costs more than it skips.
_SHORTEST_BRANCH = 12


@dataclass
class Workspace:
    """The layout of a thread's heap memory, which begins with the member index of each lane."""

    lanes: int
    size: int = 0
    offsets: dict[Any, int] = field(default_factory=dict)

    def reserve(self, key: Any, lane_bytes: int = 8) -> int:
        """Return where something lives, making room for it in every lane on first use."""
        if key not in self.offsets:
            self.offsets[key] = self.size
            self.size += self.lanes * -(-lane_bytes // 8) * 8
        return self.offsets[key]


class Function:
    """A stage under construction, for all lanes at once or for the single lane `%lane`.

    Values that cross from one stage to another are kept in the workspace.
    """

    def __init__(self, lanes: int, live: set[Node], workspace: Workspace, declarations: dict[str, str]) -> None:
        self.lanes, self.live, self.workspace = lanes, live, workspace
        self.spell = Instructions(lanes, declarations)
        self.lines: list[str] = []
        self.names: dict[Node, str] = {}
        self.homes: dict[Node, Node] = {}
        self._numbers = count()
        self.label = "entry"
        self._local: dict[Any, str] = {}  # What is known to be available in the current basic block.

    def emit(self, instruction: str) -> str:
        """Add an instruction and return the name of its result."""
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _once(self, instruction: str) -> str:
        if instruction not in self._local:
            self._local[instruction] = self.emit(instruction)
        return self._local[instruction]

    def fresh_labels(self, number: int) -> list[str]:
        """Name some basic blocks."""
        return [f"b{next(self._numbers)}" for _ in range(number)]

    def enter(self, jump: str, label: str) -> None:
        """End the current basic block with a jump, and begin another."""
        self.lines += [jump, f"{label}:"]
        self.label, self._local = label, {}

    def value(self, node: Node) -> str:
        """Return the operand for a node."""
        if node.op == "const":
            return f"splat ({scalar_type(node.dtype)} {literal(node.attr)})"
        if node in self.names:
            return self.names[node]
        if node in self._local:
            return self._local[node]
        if node.dtype != BOOL:
            slot = self._slot(self.homes.get(node, node), node.dtype)
            self._local[node] = self.emit(f"load {self.spell.type(node.dtype)}, ptr {slot}, align 4")
            return self._local[node]
        words = self._once(f"load {self.spell.type(_WORD)}, ptr {self._slot(node, _WORD)}, align 4")
        return self._once(f"icmp slt {self.spell.type(_WORD)} {words}, zeroinitializer")

    def keep(self, node: Node, operand: str) -> None:
        """Store a shared value."""
        dtype = _WORD if node.dtype == BOOL else node.dtype
        if node.dtype == BOOL:
            operand = self.emit(f"sext {self.spell.type(BOOL)} {operand} to {self.spell.type(_WORD)}")
        self.lines.append(f"store {self.spell.type(dtype)} {operand}, ptr {self._slot(node, dtype)}, align 4")

    def _define(self, node: Node, operand: str) -> None:
        if node in self.homes:
            self.keep(self.homes[node], operand)
        (self._local if node in self.homes else self.names)[node] = operand

    def _slot(self, key: Any, dtype: np.dtype) -> str:
        base = "%work"
        if self.lanes == 1:
            base = self._once(f"getelementptr {scalar_type(dtype)}, ptr %work, i64 %lane")
        return self._once(f"getelementptr i8, ptr {base}, i64 {self.workspace.reserve(key)}")

    def bits(self, node: Node) -> str:
        """Return a mask as an i64 with one bit for each lane."""
        packed = self.emit(f"bitcast {self.spell.type(BOOL)} {self.value(node)} to i{self.lanes}")
        return self.emit(f"zext i{self.lanes} {packed} to i64")

    def _any(self, node: Node) -> str:
        return self.emit(f"icmp ne i64 {self.bits(node)}, 0")

    def block(self, block: Block) -> None:
        """Add the live operations of a block."""
        special = {"branch": self._branch, "loop": self._loop, "store": self._store, "fill": self._fill}
        valued = {"load": self._load, "library": self._library}
        for node in block.nodes:
            if node not in self.live or node.op == "merge":
                continue
            if node.op in special:
                special[node.op](node)
            elif node.op in valued:
                self._define(node, valued[node.op](node))
            else:
                self._define(node, self.emit(self.spell.arithmetic(node, [self.value(arg) for arg in node.args])))

    def _branch(self, node: Node) -> None:
        merges = [m for m in node.block.nodes if m.op == "merge" and m.args[0] is node and m in self.live]
        if sum(inner in self.live for inner in walk(node.attr)) < _SHORTEST_BRANCH:
            self.block(node.attr)
            self._define_all(merges, [self.value(merge.args[1]) for merge in merges])
            return
        # A merge that shares a slot with the value that it falls back on costs nothing when the branch is skipped.
        in_place = dict.fromkeys(m for m in merges if self.homes.get(m) is self.homes.get(m.args[2], m.args[2]))
        merges = [merge for merge in merges if merge not in in_place]
        taken, after = self.fresh_labels(2)
        skipped = [f"[{self.value(merge.args[2])}, %{self.label}]" for merge in merges]
        self.enter(f"br i1 {self._any(node.args[0])}, label %{taken}, label %{after}", taken)
        self.block(node.attr)
        computed = [f"[{self.value(merge.args[1])}, %{self.label}]" for merge in merges]
        self._define_all(in_place, [self.value(merge.args[1]) for merge in in_place])
        self.enter(f"br label %{after}", after)
        sources = zip(merges, skipped, computed, strict=True)
        self._define_all(merges, [self.emit(f"phi {self.spell.type(m.dtype)} {a}, {b}") for m, a, b in sources])

    def _define_all(self, nodes: Iterable[Node], operands: list[str]) -> None:
        for node, operand in zip(nodes, operands, strict=True):
            self._define(node, operand)

    def _loop(self, node: Node) -> None:
        test, body, carries = node.attr
        carries = [carry for carry in carries if carry in self.live]
        head, inside, after = self.fresh_labels(3)
        entries = [f"[{self.value(carry.args[0])}, %{self.label}]" for carry in carries]
        self.enter(f"br label %{head}", head)
        first = len(self.lines)
        for carry, entry in zip(carries, entries, strict=True):
            self.names[carry] = self.emit(f"phi {self.spell.type(carry.dtype)} {entry}")
        self.block(test)
        self.enter(f"br i1 {self._any(node.args[0])}, label %{inside}, label %{after}", inside)
        self.block(body)
        for line, carry in enumerate(carries, first):
            following = self.value(carry.args[1])
            self.lines[line] += f", [{following}, %{self.label}]"
        self.enter(f"br label %{head}", after)

    def _data(self, buffers: str, position: int) -> str:
        """Return the data pointer of an XLA_FFI_Buffer."""
        buffer = self._once(f"load ptr, ptr {self._once(f'getelementptr ptr, ptr {buffers}, i64 {position}')}")
        return self._once(f"load ptr, ptr {self._once(f'getelementptr i8, ptr {buffer}, i64 24')}")

    def _splat(self, operand: str) -> str:
        kind = self.spell.type(_LONG)
        first = self._once(f"insertelement {kind} poison, i64 {operand}, i64 0")
        return self._once(f"shufflevector {kind} {first}, {kind} poison, {self.spell.type(_WORD)} zeroinitializer")

    def _pointers(self, memory: Memory, index: Node | None) -> str:
        """Return each lane's address of an element."""
        long, dtype = self.spell.type(_LONG), _stored(memory)
        length = memory.size * (memory.dtype.itemsize // dtype.itemsize)
        stride, owner = f"splat (i64 {length})", "zeroinitializer"
        if memory.kind == "table":
            base = self._table(memory)
        elif memory.kind == "scratch":
            offset = self.workspace.reserve(memory, length * dtype.itemsize)
            base = self._once(f"getelementptr i8, ptr %work, i64 {offset}")
            every = f"<{', '.join(f'i64 {lane}' for lane in range(self.lanes))}>"
            owner = self._splat("%lane") if self.lanes == 1 else every
        else:
            owner = self._once(f"load {long}, ptr {self._slot('members', _LONG)}, align 8")
            base = self._data(
                *(("%inputs", memory.position + 1) if memory.kind == "input" else ("%outputs", memory.position))
            )
        if memory.kind == "input":  # The first input says which of the others have a batch axis.
            flag = self._once(f"getelementptr i32, ptr {self._data('%inputs', 0)}, i64 {memory.position + 1}")
            batched = self._once(f"zext i32 {self._once(f'load i32, ptr {flag}')} to i64")
            stride = self._splat(self._once(f"mul i64 {batched}, {length}"))
        position = self._once(f"mul {long} {owner}, {stride}")
        if index is not None:
            wide = self._once(f"zext {self.spell.type(index.dtype)} {self.value(index)} to {long}")
            position = self._once(f"add {long} {position}, {wide}")
        return self._once(f"getelementptr {scalar_type(dtype)}, ptr {base}, {long} {position}")

    def _table(self, memory: Memory) -> str:
        contents = np.ascontiguousarray(memory.contents).tobytes()
        key = "\\" + contents.hex("\\")
        name = f"@table{len(self.spell.globals)}"
        definition = f'{name} = private constant [{len(contents)} x i8] c"{key}", align 16'
        return self.spell.globals.setdefault(key, definition).split()[0]

    def _load(self, node: Node) -> str:
        (memory, offset), lanes = node.attr, self.lanes
        dtype, corner = _stored(memory), self._pointers(memory, node.args[0])
        pointers = self.emit(f"getelementptr {scalar_type(dtype)}, <{lanes} x ptr> {corner}, i64 {offset}")
        kind = self.spell.type(dtype)
        arguments = [(f"<{lanes} x ptr>", pointers), ("i32", "1"), (self.spell.type(BOOL), "splat (i1 true)")]
        if lanes == 1:
            loaded = self.emit(f"load {kind}, ptr {self.emit(f'extractelement <1 x ptr> {pointers}, i64 0')}, align 1")
        else:
            name = f"llvm.masked.gather.{suffix(dtype, lanes)}.v{lanes}p0"
            loaded = self.emit(self.spell.call(kind, name, [*arguments, (kind, "poison")]))
        return self.emit(f"icmp ne {kind} {loaded}, zeroinitializer") if node.dtype == BOOL else loaded

    @contextmanager
    def _each_lane(self, mask: Node) -> Iterator[list[str]]:
        """Skip to the end unless some lane is in the mask. What is added after `_next_lane` runs for each."""
        bits = self.bits(mask)
        prepare, head, after = self.fresh_labels(3)
        self.enter(f"br i1 {self.emit(f'icmp ne i64 {bits}, 0')}, label %{prepare}, label %{after}", prepare)
        yield [bits, head]
        self.lines.append(f"%{head}.less = add i64 %{head}.left, -1")
        self.lines.append(f"%{head}.rest = and i64 %{head}.left, %{head}.less")
        self.enter(f"br i1 {self.emit(f'icmp ne i64 %{head}.rest, 0')}, label %{head}, label %{after}", after)

    def _next_lane(self, bits: str, head: str) -> str:
        before = self.label
        self.enter(f"br label %{head}", head)
        self.lines.append(f"%{head}.left = phi i64 [{bits}, %{before}], [%{head}.rest, %{head}]")
        return self.emit(f"call i64 @llvm.cttz.i64(i64 %{head}.left, i1 true)")

    def _stage(self, key: Any, kind: str, operand: str) -> str:
        """Put a vector in the workspace, from where its lanes can be read one at a time."""
        place = self.emit(f"getelementptr i8, ptr %work, i64 {self.workspace.reserve(('staged', key))}")
        self.lines.append(f"store {kind} {operand}, ptr {place}, align 4")
        return place

    def _lane_of(self, place: str, kind: str, lane: str) -> str:
        return self.emit(f"load {kind}, ptr {self.emit(f'getelementptr {kind}, ptr {place}, i64 {lane}')}")

    def _store(self, node: Node) -> None:
        mask, index, *row = node.args
        dtype = _stored(node.attr)
        kind, vector = scalar_type(dtype), self.spell.type(dtype)
        with self._each_lane(mask) as lanes:
            operands = [self.value(item) for item in row]
            if node.attr.dtype == BOOL:
                operands = [self.emit(f"zext {self.spell.type(BOOL)} {item} to {vector}") for item in operands]
            places = [self._stage(offset, vector, operand) for offset, operand in enumerate(operands)]
            addresses = self._stage("addresses", f"<{self.lanes} x ptr>", self._pointers(node.attr, index))
            lane = self._next_lane(*lanes)
            corner = self._lane_of(addresses, "ptr", lane)
            for offset, place in enumerate(places):
                target = self.emit(f"getelementptr {kind}, ptr {corner}, i64 {offset}")
                self.lines.append(f"store {kind} {self._lane_of(place, kind, lane)}, ptr {target}")

    def _library(self, node: Node) -> str:
        kind = self.spell.type(node.dtype)
        result = self._stage("result", kind, "zeroinitializer")
        with self._each_lane(node.args[0]) as lanes:
            places = [self._stage(k, kind, self.value(arg)) for k, arg in enumerate(node.args[1:])]
            lane = self._next_lane(*lanes)
            arguments = [("double", self._lane_of(place, "double", lane)) for place in places]
            value = self.emit(self.spell.call("double", node.attr, arguments))
            self.lines.append(
                f"store double {value}, ptr {self.emit(f'getelementptr double, ptr {result}, i64 {lane}')}"
            )
        return self.emit(f"load {kind}, ptr {result}, align 4")

    def _fill(self, node: Node) -> None:
        """Blank a member's output. A float with every bit set is NaN."""
        start = self.emit(f"extractelement <1 x ptr> {self._pointers(node.attr, None)}, i64 0")
        byte, length = "0" if node.args[0].equals(0) else "-1", node.attr.size * node.attr.dtype.itemsize
        arguments = [("ptr", start), ("i8", byte), ("i64", str(length)), ("i1", "false")]
        self.lines.append(self.spell.call("void", "llvm.memset.p0.i64", arguments))


def _stored(memory: Memory) -> np.dtype:
    return _BYTE if memory.dtype == BOOL else real_dtype(memory.dtype)
