"""What every operation has, and the arithmetic that Python's operators build.

A `Node` is a symbolic scalar: `a * b + 1` adds two `Arithmetic` nodes to the graph that `a` belongs to. `==` and `!=`
keep their usual meaning of identity, so that nodes can be keys; `a.apply("eq", b)` compares values.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields
from typing import Literal, Protocol, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from jaxode.compiler.graph.memory import Memory, Table

BOOL = np.dtype(bool)
INDEX = np.dtype(np.int32)
NOTHING = np.dtype("V")  # The dtype of an operation that yields no value, such as a store.

# fmt: off
Operator = Literal[
    "add", "sub", "mul", "div", "rem", "neg", "abs", "fma", "sqrt", "copysign",
    "rounded_mul",  # A product that must not be fused into a later sum.
    "floor", "ceil", "rint", "trunc", "and", "or", "xor", "shl", "shr",
    "eq", "ne", "lt", "le", "gt", "ge", "select", "convert", "bitcast",
]
# fmt: on
COMPARISONS: dict[Operator, Callable[..., np.generic]] = {
    "eq": operator.eq,
    "ne": operator.ne,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
}
Number = float | np.generic
Operation = TypeVar("Operation", bound="Node")


class NodeBuilder(Protocol):
    """What code that holds only a node may ask of the node's graph. `builder.Graph` implements and documents it."""

    root: Block
    current: Block

    def require(self, operations: float) -> None: ...
    def add(self, node: Operation) -> Operation: ...
    def constant(self, value: Number, dtype: DTypeLike) -> Node: ...
    def table(self, values: np.ndarray) -> Table: ...
    def arithmetic(self, name: Operator, args: tuple[Node, ...], dtype: np.dtype) -> Node: ...
    def library(self, name: str, args: tuple[Node, ...]) -> Node: ...
    def invoke(self, name: str, function: Callable[..., Node], args: tuple[Node, ...]) -> Node: ...
    def load(self, memory: Memory, position: Node, offset: int) -> Node: ...
    def block(self, mask: Node | None, repeats_in: Block | None = None) -> AbstractContextManager[Block]: ...
    def at_root(self) -> AbstractContextManager[None]: ...


@dataclass(eq=False, repr=False)
class Block:
    """Operations that run together.

    Attributes:
        graph: The graph that the block belongs to.
        depth: How many blocks enclose it.
        repeats_in: For the test or the body of a loop, the block that holds the loop.
        is_open: Whether it is still being built, so that what it has computed can be used again.
        nodes: The operations, in the order in which they run.
        mask: The lanes to which their effects apply.
    """

    graph: NodeBuilder
    depth: int = 0
    repeats_in: Block | None = None
    is_open: bool = True
    nodes: list[Node] = field(default_factory=list)
    mask: Node = field(init=False)


@dataclass(eq=False, repr=False, slots=True)
class Node:
    """One operation, and the scalar that it yields in each lane.

    Attributes:
        block: The block in which it runs.
        dtype: The type of the scalar, which is never complex; or `NOTHING`.
        args: All the nodes that it reads.
    """

    block: Block
    dtype: np.dtype
    args: tuple[Node, ...]

    def equals(self, value: float) -> bool:
        """Tell whether this is known to be the given constant."""
        return False

    def applies(self, name: Operator) -> bool:
        """Tell whether this is the given arithmetic."""
        return False

    def like(self, value: Node | Number) -> Node:
        """Return `value` as a node of this one's dtype."""
        return value if isinstance(value, Node) else self.block.graph.constant(value, self.dtype)

    def apply(self, name: Operator, *others: Node | Number) -> Node:
        """Apply an operator whose operands all have this node's dtype."""
        # The first case is only a shortcut for binary operators, which nearly all are.
        args = (self, self.like(others[0])) if len(others) == 1 else (self, *map(self.like, others))
        return self.block.graph.arithmetic(name, args, BOOL if name in COMPARISONS else self.dtype)

    def astype(self, dtype: DTypeLike) -> Node:
        """Convert the value; floats saturate when they become integers."""
        if np.dtype(dtype) == self.dtype:
            return self
        if dtype == BOOL:
            return self.apply("ne", 0)
        return self.block.graph.arithmetic("convert", (self,), np.dtype(dtype))

    def view(self, dtype: DTypeLike) -> Node:
        """Reinterpret the bits."""
        return self.block.graph.arithmetic("bitcast", (self,), np.dtype(dtype))

    def __add__(self, other: Node | Number) -> Node:
        return self.apply("add", other)

    def __sub__(self, other: Node | Number) -> Node:
        return self.apply("sub", other)

    def __mul__(self, other: Node | Number) -> Node:
        return self.apply("mul", other)

    def __truediv__(self, other: Node | Number) -> Node:
        return self.apply("div", other)

    def __rsub__(self, other: float) -> Node:
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> Node:
        return self.like(other) / self

    def __neg__(self) -> Node:
        return self.apply("neg") if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> Node:
        return self.apply("abs") if self.dtype.kind == "f" else select(self < 0, -self, self)

    def __and__(self, other: Node | Number) -> Node:
        return self.apply("and", other)

    def __or__(self, other: Node | Number) -> Node:
        return self.apply("or", other)

    def __xor__(self, other: Node | Number) -> Node:
        return self.apply("xor", other)

    def __invert__(self) -> Node:
        return self ^ ~np.zeros((), self.dtype)

    def __lt__(self, other: Node | Number) -> Node:
        return self.apply("lt", other)

    def __le__(self, other: Node | Number) -> Node:
        return self.apply("le", other)

    def __gt__(self, other: Node | Number) -> Node:
        return self.apply("gt", other)

    def __ge__(self, other: Node | Number) -> Node:
        return self.apply("ge", other)

    __radd__ = __add__
    __rmul__ = __mul__


@dataclass(eq=False, repr=False, slots=True)
class Constant(Node):
    """The same value in every lane."""

    value: np.number

    def equals(self, value: float) -> bool:
        """Tell whether this is the given constant."""
        return bool(self.value == value)


@dataclass(eq=False, repr=False, slots=True)
class Undefined(Node):
    """A value that will not matter."""


@dataclass(eq=False, repr=False, slots=True)
class Arithmetic(Node):
    """An operator applied to `args`."""

    operator: Operator

    def applies(self, name: Operator) -> bool:
        """Tell whether this is the given arithmetic."""
        return self.operator == name


def own_fields(node: Node) -> dict[str, object]:
    """Return, by name, the fields that a node's class has added to those of `Node`."""
    added = fields(node)[len(fields(Node)) :]
    return {own.name: getattr(node, own.name) for own in added}


def select(condition: Node, chosen: Node | Number, otherwise: Node | Number) -> Node:
    """Return `chosen` where the condition holds, and else `otherwise`. One of the two may be a Python number."""
    typed = chosen if isinstance(chosen, Node) else otherwise
    assert isinstance(typed, Node)
    args = (condition, typed.like(chosen), typed.like(otherwise))
    return condition.block.graph.arithmetic("select", args, typed.dtype)
