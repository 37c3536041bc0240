"""What every operation has, and the arithmetic that Python's operators build."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import DTypeLike

if TYPE_CHECKING:
    from jaxode.compiler.graph.builder import Graph

BOOL = np.dtype(bool)
INDEX = np.dtype(np.int32)
NOTHING = np.dtype("V")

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


@dataclass(eq=False, repr=False)
class Block:
    """Operations that run together.

    Attributes:
        mask: The lanes to which their effects apply.
        depth: How many blocks enclose it.
        repeats_in: For the test or the body of a loop, the block that holds the loop.
        is_open: Whether it is still being built, so that what it has computed can be used again.
    """

    graph: Graph
    depth: int = 0
    repeats_in: Block | None = None
    is_open: bool = True
    nodes: list[Node] = field(default_factory=list)
    mask: Node = field(init=False)


@dataclass(eq=False, repr=False, slots=True)
class Node:
    """One operation, and the scalar that it yields in each lane. `args` lists all that it reads."""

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


def select(condition: Node, chosen: Node | Number, otherwise: Node | Number) -> Node:
    """Choose between two real scalars, one of which may be a Python number."""
    model = chosen if isinstance(chosen, Node) else otherwise
    assert isinstance(model, Node)
    return condition.block.graph.arithmetic(
        "select", (condition, model.like(chosen), model.like(otherwise)), model.dtype
    )
