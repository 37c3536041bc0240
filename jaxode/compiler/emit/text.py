"""The text of an LLVM function on vectors, and the addresses of what it keeps in the workspace."""

import hashlib
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from jaxode.compiler.emit.instructions import Instructions, scalar_type
from jaxode.compiler.graph.memory import Memory, Table, Vector
from jaxode.compiler.graph.nodes import BOOL, Constant, Node, Undefined
from jaxode.compiler.graph.operations import Get, Index, Routine
from jaxode.compiler.plan.workspace import SLOT_BYTES, WORD, Workspace, held_as

LONG = np.dtype(np.int64)
BYTE = np.dtype(np.uint8)
POINTER_BYTES = 8
_LARGEST_SPELLED = 2**16  # Bytes in a table. Each byte that is written in the text takes three characters.


def stored_dtype(memory: Memory) -> np.dtype:
    """Return the dtype in which a memory holds its cells."""
    if isinstance(memory, Vector):
        return held_as(memory.cell_dtype)
    return BYTE if memory.dtype == BOOL else memory.cell_dtype


@dataclass
class Module:
    """What the functions of one kernel share.

    Attributes:
        lanes: How many members run side by side.
        workspace: The layout of one lane's memory, which grows as values are given slots.
        kept: The values that are stored in a slot as soon as they are computed.
        fused: The products that are computed along with the sum that reads them.
        largest_spelled: The bytes in the largest table that is written in the text.
        declarations: The text of each global, by its name.
        tables: The name of each table.
        data: The contents of the tables that are too large for the text, by name. The loader supplies them.
        routines: The name of each routine that is called, at each width.
    """

    lanes: int
    workspace: Workspace
    kept: set[Node]
    fused: set[Node]
    largest_spelled: float = _LARGEST_SPELLED
    declarations: dict[str, str] = field(default_factory=dict)
    tables: dict[Table, str] = field(default_factory=dict)
    data: dict[str, bytes] = field(default_factory=dict)
    routines: dict[tuple[Routine, int], str] = field(default_factory=dict)

    def offset(self, key: Hashable, lane_bytes: int = SLOT_BYTES) -> int:
        """Return where something lives in the workspace, making room for it in every lane on first use."""
        return self.lanes * self.workspace.reserve(key, lane_bytes)

    def table(self, table: Table) -> str:
        """Return the address of some constants."""
        if table not in self.tables:
            data = table.values.tobytes()
            name = self.tables[table] = f"@jaxode_table_{hashlib.sha256(data).hexdigest()[:32]}"
            if len(data) > self.largest_spelled:
                self.data[name.removeprefix("@")] = data
                self.declarations[name] = f"{name} = external constant i8"
            else:
                escaped = "\\" + data.hex("\\")
                self.declarations[name] = f'{name} = private constant [{len(data)} x i8] c"{escaped}", align 16'
        return self.tables[table]


class Text:
    """A function under construction, for all lanes at once or for the single lane `%lane`.

    Attributes:
        module: What it shares with the kernel's other functions.
        lanes: The width of its vectors, which is the module's or 1.
        spell: The instructions for that width.
        lines: Its text so far.
        label: The name of the basic block that is being written.
        names: The operands for the nodes that this function has computed. Others are read from the workspace.
        uniform: The scalar operands for its counters and lookups.
        homes: For each node that lives in the slot of a state, that state.
        factors: The operands of each fused product, until its sum is written.
        parameters: The pointers that it is given for some vectors.
    """

    undefined = "undef"  # The operand for a value that will not matter.

    def __init__(self, module: Module, lanes: int) -> None:
        self.module = module
        self.lanes = lanes
        self.spell = Instructions(lanes, module.declarations)
        self.lines: list[str] = []
        self.names: dict[Node, str] = {}
        self.uniform: dict[Node, str] = {}
        self.homes: dict[Node, Node] = {}
        self.factors: dict[Node, list[str]] = {}
        self.parameters: dict[Vector, str] = {}
        self.label = "entry"
        self._numbers = count()
        self._local: dict[Node | str, str] = {}  # What is known to be available in the current basic block.

    @property
    def is_one_of_many(self) -> bool:
        """Whether it works on a single lane of a wider workspace."""
        return self.lanes < self.module.lanes

    def emit(self, instruction: str) -> str:
        """Add an instruction and return the name of its result."""
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def once(self, instruction: str) -> str:
        """Like `emit`, unless the current basic block already has the instruction."""
        if instruction not in self._local:
            self._local[instruction] = self.emit(instruction)
        return self._local[instruction]

    def fresh_labels(self, number: int) -> list[str]:
        """Return unused names for a number of basic blocks."""
        return [f"b{next(self._numbers)}" for _ in range(number)]

    def enter(self, jump: str, label: str) -> None:
        """End the current basic block with a jump, and begin another."""
        self.lines += [jump, f"{label}:"]
        self.label = label
        self._local = {}

    def value(self, node: Node) -> str:
        """Return the operand for a node, loading it from the workspace if this function does not hold it."""
        if node in self.names:
            return self.names[node]
        if isinstance(node, Constant):
            return self.spell.constant(node.value)
        if isinstance(node, Undefined):
            return self.undefined
        if node in self.uniform:
            return self.splat(self.uniform[node], node.dtype)
        if node not in self._local:
            if isinstance(node, Get) and node.is_stable and node not in self.homes:
                address = self.cell(node.memory, node.index)
            else:
                address = self.slot(self.home_of(node), node.dtype)
            self._local[node] = self.read(address, node.dtype)
        return self._local[node]

    def home_of(self, node: Node) -> Node:
        """Return the node whose slot a value is stored in: a state, if the value lives there, and else itself."""
        return self.homes.get(node, node)

    def define(self, node: Node, operand: str) -> None:
        """Record the operand for a node, and store it in its slot if it has one."""
        if node in self.homes or node in self.module.kept:
            self.keep(self.home_of(node), operand)
        if node in self.homes:
            self._local[node] = operand
        else:
            self.names[node] = operand

    def keep(self, node: Node, operand: str) -> None:
        """Store a value that crosses from one function, or one pass, to another."""
        self.write(self.slot(node, node.dtype), node.dtype, operand)

    def shifted(self, pointer: str, offset: int | str) -> str:
        """Return the address `offset` bytes after a pointer."""
        return pointer if offset == 0 else self.once(f"getelementptr i8, ptr {pointer}, i64 {offset}")

    def _own_part(self, pointer: str, dtype: np.dtype) -> str:
        """Move a pointer from the first lane of a value to `%lane`, if this function works on that lane alone."""
        if not self.is_one_of_many:
            return pointer
        return self.once(f"getelementptr {scalar_type(held_as(dtype))}, ptr {pointer}, i64 %lane")

    def slot(self, key: Hashable, dtype: np.dtype) -> str:
        """Return the address of a value in the workspace, or of this lane's part of it."""
        return self.shifted(self._own_part("%work", dtype), self.module.offset(key))

    def origin(self, vector: Vector) -> tuple[str, int]:
        """Return where a vector begins, as a pointer and an offset from it."""
        if vector in self.parameters:
            return self.parameters[vector], 0
        return "%work", self.module.lanes * self.module.workspace.offsets[vector]

    def cell_bytes(self, vector: Vector) -> int:
        """Return the size of one cell, in all lanes."""
        return self.module.lanes * held_as(vector.cell_dtype).itemsize

    def cell(self, vector: Vector, index: Index) -> str:
        """Return the address of a cell, or of this lane's part of it."""
        pointer, offset = self.origin(vector)
        byte_offset = index * self.cell_bytes(vector) + offset
        return self.indexed(self._own_part(pointer, vector.cell_dtype), byte_offset)

    def indexed(self, pointer: str, offset: Index) -> str:
        """Return the address `offset` bytes on. The constant is added last, so that like accesses share the rest."""
        for node, stride in offset.terms:
            pointer = self.shifted(pointer, self._scaled(node, stride))
        return self.shifted(pointer, offset.offset)

    def position(self, index: Index) -> str:
        """Return an index as an i64."""
        total = str(index.offset)
        for node, stride in index.terms:
            total = self.once(f"add i64 {self._scaled(node, stride)}, {total}")
        return total

    def _scaled(self, node: Node, stride: int) -> str:
        """Return a counter or a lookup times its stride, as an i64."""
        operand = self.uniform[node]
        if node.dtype != LONG:
            operand = self.once(f"sext {scalar_type(node.dtype)} {operand} to i64")
        return operand if stride == 1 else self.once(f"mul nsw i64 {operand}, {stride}")

    def read(self, address: str, dtype: np.dtype) -> str:
        """Load a value from the workspace, in all of this function's lanes."""
        if dtype == BOOL:  # True is held as -1.
            words = self.read(address, WORD)
            return self.emit(f"icmp slt {self.spell.type(WORD)} {words}, zeroinitializer")
        return self.emit(f"load {self.spell.type(dtype)}, ptr {address}, align {dtype.itemsize}")

    def write(self, address: str, dtype: np.dtype, operand: str) -> None:
        """Store a value in the workspace, in all of this function's lanes."""
        if dtype == BOOL:
            dtype = WORD
            operand = self.emit(f"sext {self.spell.type(BOOL)} {operand} to {self.spell.type(WORD)}")
        # Without this, LLVM fuses a select and a store into a masked store, which is very slow on AMD's CPUs.
        operand = self.emit(f"freeze {self.spell.type(dtype)} {operand}")
        self.lines.append(f"store {self.spell.type(dtype)} {operand}, ptr {address}, align {dtype.itemsize}")

    def from_cell(self, loaded: str, memory: Memory) -> str:
        """Return the value of what was loaded from a memory, which holds a mask as an integer."""
        if memory.dtype != BOOL:
            return loaded
        return self.emit(f"icmp ne {self.spell.type(stored_dtype(memory))} {loaded}, zeroinitializer")

    def to_cell(self, node: Node, memory: Memory) -> str:
        """Return the operand to store in a memory for a node. A mask is widened to an integer."""
        if node.dtype != BOOL:
            return self.value(node)
        dtype = stored_dtype(memory)
        widen = "zext" if dtype == BYTE else "sext"
        return self.emit(f"{widen} {self.spell.type(BOOL)} {self.value(node)} to {self.spell.type(dtype)}")

    @contextmanager
    def if_any(self, mask: Node) -> Iterator[None]:
        """Make the code that is added within the `with` run only if some lane is in the mask."""
        if isinstance(mask, Constant) and mask.value:
            yield
            return
        inside, after = self.fresh_labels(2)
        self.enter(f"br i1 {self.any(mask)}, label %{inside}, label %{after}", inside)
        yield
        self.enter(f"br label %{after}", after)

    def any(self, mask: Node) -> str:
        """Return whether some lane is in a mask, as an i1."""
        return self.emit(f"icmp ne i64 {self.bits(mask)}, 0")

    def splat(self, operand: str, dtype: np.dtype) -> str:
        """Put a scalar in every lane."""
        if self.lanes == 1:
            return operand
        kind = self.spell.type(dtype)
        first = self.once(f"insertelement {kind} poison, {scalar_type(dtype)} {operand}, i64 0")
        return self.once(f"shufflevector {kind} {first}, {kind} poison, {self.spell.type(WORD)} zeroinitializer")

    def bits(self, node: Node) -> str:
        """Return a mask as an i64 with one bit for each lane."""
        packed = self.once(f"bitcast {self.spell.type(BOOL)} {self.value(node)} to i{self.lanes}")
        return self.once(f"zext i{self.lanes} {packed} to i64")

    def take_mask(self, node: Node, bits: str) -> None:
        """Define a mask from an i64 with one bit for each lane."""
        packed = self.emit(f"trunc i64 {bits} to i{self.lanes}")
        self.names[node] = self.emit(f"bitcast i{self.lanes} {packed} to {self.spell.type(BOOL)}")
