"""The text of an LLVM function on vectors, and the workspace where values wait between functions."""

from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from jaxode.backends.kernel.instructions import Instructions, literal, scalar_type
from jaxode.scalar.graph import BOOL, Node

WORD = np.dtype(np.int32)  # A mask is kept in memory as one of these.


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


class Builder:
    """A function under construction, for all lanes at once or for the single lane `%lane`.

    Attributes:
        names: The operands for the nodes that this function has computed. Others are read from the workspace.
        homes: The nodes that live in the slot of a state.
    """

    def __init__(self, lanes: int, workspace: Workspace, declarations: dict[str, str]) -> None:
        self.lanes, self.workspace = lanes, workspace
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

    def once(self, instruction: str) -> str:
        """Like `emit`, unless the current basic block already has the instruction."""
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
        if node.op == "anything":
            return "undef"
        if node in self.names:
            return self.names[node]
        if node not in self._local:
            self._local[node] = self.read(self.slot(self.homes.get(node, node), node.dtype), node.dtype)
        return self._local[node]

    def define(self, node: Node, operand: str) -> None:
        """Record the operand for a node."""
        if node in self.homes:
            self.keep(self.homes[node], operand)
        (self._local if node in self.homes else self.names)[node] = operand

    def keep(self, node: Node, operand: str) -> None:
        """Store a value that crosses from one function, or one pass, to another."""
        self.write(self.slot(node, node.dtype), node.dtype, operand)

    def slot(self, key: Any, dtype: np.dtype, length: int = 1) -> str:
        """Return the address of so many vectors in the workspace, or of this lane's part of the first."""
        base, stored = "%work", WORD if dtype == BOOL else dtype
        if self.lanes == 1:
            base = self.once(f"getelementptr {scalar_type(stored)}, ptr %work, i64 %lane")
        return self.once(f"getelementptr i8, ptr {base}, i64 {self.workspace.reserve(key, length * stored.itemsize)}")

    def read(self, address: str, dtype: np.dtype) -> str:
        """Load a vector."""
        if dtype == BOOL:
            return self.emit(f"icmp slt {self.spell.type(WORD)} {self.read(address, WORD)}, zeroinitializer")
        return self.emit(f"load {self.spell.type(dtype)}, ptr {address}, align 1")

    def write(self, address: str, dtype: np.dtype, operand: str) -> None:
        """Store a vector."""
        if dtype == BOOL:
            dtype, operand = WORD, self.emit(f"sext {self.spell.type(BOOL)} {operand} to {self.spell.type(WORD)}")
        # Without this, LLVM fuses a select and a store into a masked store, which is very slow on AMD's CPUs.
        operand = self.emit(f"freeze {self.spell.type(dtype)} {operand}")
        self.lines.append(f"store {self.spell.type(dtype)} {operand}, ptr {address}, align 1")

    def splat(self, operand: str, dtype: np.dtype) -> str:
        """Put a scalar in every lane."""
        kind = self.spell.type(dtype)
        first = self.once(f"insertelement {kind} poison, {scalar_type(dtype)} {operand}, i64 0")
        return self.once(f"shufflevector {kind} {first}, {kind} poison, {self.spell.type(WORD)} zeroinitializer")

    def table(self, contents: np.ndarray) -> str:
        """Return the address of some constants."""
        data = np.ascontiguousarray(contents).tobytes()
        key, name = "\\" + data.hex("\\"), f"@table{len(self.spell.globals)}"
        definition = f'{name} = private constant [{len(data)} x i8] c"{key}", align 16'
        return self.spell.globals.setdefault(key, definition).partition(" ")[0]

    def bits(self, node: Node) -> str:
        """Return a mask as an i64 with one bit for each lane."""
        packed = self.emit(f"bitcast {self.spell.type(BOOL)} {self.value(node)} to i{self.lanes}")
        return self.emit(f"zext i{self.lanes} {packed} to i64")
