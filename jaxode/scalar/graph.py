"""The scalar graph. Building it folds constants and shares equal expressions."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Literal

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}


class Unsupported(Exception):
    """The function cannot be expressed as a scalar graph; the message says why."""


@dataclass(eq=False)
class Memory:
    """An array that is read or written by index, rather than held as separate scalars.

    Each member has its own `input` and `output`, each lane its own `scratch`; a `table` is constant. All lanes go
    through a `vector` together, so its elements are kept side by side.
    """

    kind: Literal["input", "output", "scratch", "table", "vector"]
    shape: tuple[int, ...]
    dtype: np.dtype
    position: int = 0
    contents: Any = None

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)


@dataclass(eq=False)
class Block:
    """Operations that run together. Their effects apply to the lanes in `mask`."""

    graph: Graph
    mask: Any = None
    nodes: list[Node] = field(default_factory=list)
    is_open: bool = True
    is_rare: bool = False
    depth: int = 0
    repeats_in: Block | None = None  # For the test or the body of a loop, the block that holds the loop.


class Node:
    """One operation, and the scalar that it yields.

    Besides arithmetic, `op` may be:

    - `const`: the value `attr`.
    - `anything`: a value that will not matter.
    - `load`, `store`, `fill`: an access to the memory `attr`.
    - `branch`: run the block `attr` if `args[0]` holds in any lane. A `merge` of (branch, inside,
      otherwise) brings a value out of it.
    - `loop`: `attr` is (test block, body block, carries), repeated while `args[0]` holds in any lane.
      A `carry` is `args[0]` at first and `args[1]` after each pass. If `args[0]` is a `counter`, the loop
      makes `attr` passes instead.
    - `get`, `put`: an access to a vector. `attr` is the memory and a position for each pass of the counter, which
      is the last argument; a single position needs no counter. An `entry` likewise picks from the constants `attr`.
    - `state`: a carry of the outermost loop, whose lanes are refilled.
    """

    __slots__ = ("args", "attr", "block", "dtype", "op")

    def __init__(self, op: str, args: tuple[Node, ...], dtype: Any, attr: Any, block: Block) -> None:
        self.op, self.args, self.dtype, self.attr, self.block = op, args, dtype, attr, block

    def equals(self, value: float) -> bool:
        """Tell whether this is known to be the given constant."""
        return self.op == "const" and self.attr == value

    def like(self, value: Any) -> Node:
        """Return `value` as a node of this one's dtype."""
        return value if isinstance(value, Node) else self.block.graph.const(value, self.dtype)

    def apply(self, op: str, *others: Any) -> Node:
        """Apply an operation whose operands all have this node's dtype."""
        dtype = BOOL if op in COMPARISONS else self.dtype
        return self.block.graph.make(op, (self, *map(self.like, others)), dtype)

    def astype(self, dtype: Any) -> Node:
        """Convert the value; floats saturate when they become integers."""
        if np.dtype(dtype) == self.dtype:
            return self
        return self.apply("ne", 0) if dtype == BOOL else self.block.graph.make("convert", (self,), dtype)

    def view(self, dtype: Any) -> Node:
        """Reinterpret the bits."""
        return self.block.graph.make("bitcast", (self,), dtype)

    def __add__(self, other: Any) -> Node:
        return self.apply("add", other)

    def __sub__(self, other: Any) -> Node:
        return self.apply("sub", other)

    def __mul__(self, other: Any) -> Node:
        return self.apply("mul", other)

    def __truediv__(self, other: Any) -> Node:
        return self.apply("div", other)

    def __rsub__(self, other: Any) -> Node:
        return self.like(other) - self

    def __rtruediv__(self, other: Any) -> Node:
        return self.like(other) / self

    def __neg__(self) -> Node:
        return self.apply("neg") if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> Node:
        return self.apply("abs") if self.dtype.kind == "f" else where(self < 0, -self, self)

    def __and__(self, other: Any) -> Node:
        return self.apply("and", other)

    def __or__(self, other: Any) -> Node:
        return self.apply("or", other)

    def __xor__(self, other: Any) -> Node:
        return self.apply("xor", other)

    def __invert__(self) -> Node:
        return self ^ ~np.zeros((), self.dtype)

    def __lt__(self, other: Any) -> Node:
        return self.apply("lt", other)

    def __le__(self, other: Any) -> Node:
        return self.apply("le", other)

    def __gt__(self, other: Any) -> Node:
        return self.apply("gt", other)

    def __ge__(self, other: Any) -> Node:
        return self.apply("ge", other)

    __radd__, __rmul__ = __add__, __mul__


def where(condition: Node, chosen: Any, otherwise: Any) -> Any:
    """Choose between two scalars, either of which may be a Python number."""
    if hasattr(chosen, "imag_part"):
        parts = (chosen.real_part, otherwise.real_part), (chosen.imag_part, otherwise.imag_part)
        return type(chosen)(*(where(condition, *pair) for pair in parts))
    model = chosen if isinstance(chosen, Node) else otherwise
    operands = (condition, model.like(chosen), model.like(otherwise))
    return condition.block.graph.make("select", operands, model.dtype)


def inner_blocks(node: Node) -> tuple[Block, ...]:
    """List the blocks that a branch or a loop holds."""
    return (node.attr,) if node.op == "branch" else node.attr[:2] if node.op == "loop" else ()


def walk(block: Block) -> Iterator[Node]:
    """Yield a block's operations, and those of the blocks nested in it."""
    for node in block.nodes:
        yield node
        for inner in inner_blocks(node):
            yield from walk(inner)


class Graph:
    """A graph under construction, which gives up once it holds `budget` operations.

    Arrays of more than `longest` elements are worked on by loops; `sources` lists what they are made of.
    """

    def __init__(self, budget: int, longest: float = math.inf) -> None:
        self.budget, self.count, self.longest = budget, 0, longest
        self.sources: list[Any] = []
        self.rare: set[Node] = set()  # Conditions that seldom hold.
        self.root = self.current = Block(self)
        self._known: dict[Any, Node] = {}
        self.spilled: dict[Any, Any] = {}
        self.root.mask = self.const(True, BOOL)

    def require(self, operations: int) -> None:
        """Give up unless there is room for so many more operations."""
        if self.count + operations > self.budget:
            raise Unsupported(f"the system is too large: it needs over {self.budget:,} scalar operations")

    def is_long(self, array: Any) -> bool:
        """Tell whether an array is too long to be held as separate scalars."""
        return array.size > self.longest

    def const(self, value: Any, dtype: Any) -> Node:
        """Return the node for a constant."""
        dtype = np.dtype(dtype)
        value = dtype.type(value)
        key = (dtype.char, value.tobytes())
        if key not in self._known:
            self._known[key] = Node("const", (), dtype, value, self.root)
        return self._known[key]

    def make(self, op: str, args: tuple[Node, ...], dtype: Any, attr: Any = None) -> Node:
        """Return the node for an operation without effects, reusing or simplifying where possible."""
        key = (op, args, dtype, attr)
        known = self._known.get(key)
        if known is None and op in _COMMUTATIVE:
            known = self._known.get((op, args[::-1], dtype, attr))
        if known is not None and known.block.is_open:
            return known
        dtype = np.dtype(dtype)
        node = self._fold(op, args, dtype) or _simplify(op, args)
        if node is None:
            node = self.append(op, args, dtype, attr, self._outermost(args))
        self._known[key] = node
        return node

    def _outermost(self, args: tuple[Node, ...]) -> Block:
        """An operation leaves the loops that do not change it. On inputs alone, it runs once for each member."""
        if all(arg.block is self.root for arg in args):
            return self.root
        block = self.current
        while block.repeats_in is not None and all(arg.block.depth <= block.repeats_in.depth for arg in args):
            block = block.repeats_in
        return block

    def append(self, op: str, args: tuple[Node, ...], dtype: Any, attr: Any, block: Block | None = None) -> Node:
        """Add an operation as it is, by default to the current block."""
        self.require(1)
        self.count += 1
        node = Node(op, args, dtype, attr, block or self.current)
        node.block.nodes.append(node)
        return node

    @contextmanager
    def block(self, mask: Node, repeats_in: Block | None = None) -> Iterator[Block]:
        """Collect operations in a block nested in the current one."""
        outer, self.current = self.current, Block(self, mask, depth=self.current.depth + 1, repeats_in=repeats_in)
        try:
            yield self.current
        finally:
            self.current.is_open = False
            self.current = outer

    @contextmanager
    def at_root(self) -> Iterator[None]:
        """Add operations that run once for each member, whatever block is open."""
        outer, self.current = self.current, self.root
        try:
            yield
        finally:
            self.current = outer

    @contextmanager
    def written_out(self) -> Iterator[None]:
        """Hold every array as separate scalars, however long."""
        longest, self.longest = self.longest, math.inf
        try:
            yield
        finally:
            self.longest = longest

    def _fold(self, op: str, args: tuple[Node, ...], dtype: np.dtype) -> Node | None:
        if op not in FOLDS and op not in ("convert", "bitcast") or any(a.op != "const" for a in args):
            return None
        values = [arg.attr for arg in args]
        with np.errstate(all="ignore"):
            if op == "bitcast":
                return self.const(values[0].view(dtype), dtype)
            if op == "convert":
                return self.const(_convert(values[0], dtype), dtype)
            return self.const(FOLDS[op](*values), dtype)


def _convert(value: Any, dtype: np.dtype) -> Any:
    if value.dtype.kind == "f" and dtype.kind in "iu":
        limits = np.iinfo(dtype)
        return 0 if np.isnan(value) else int(min(max(float(value), limits.min), limits.max))
    return value.astype(dtype)


def _fused(a: Any, b: Any, c: Any) -> Any:
    if not np.isfinite(a * b + c):
        return a * b + c
    return float(Fraction(float(a)) * Fraction(float(b)) + Fraction(float(c)))


def _divide(a: Any, b: Any) -> Any:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


_COMMUTATIVE = {"add", "mul", "and", "or", "xor", "eq", "ne"}
FOLDS: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(np, name) for name in ("sqrt", "floor", "ceil", "rint", "trunc", "copysign")},
    "and": operator.and_,
    "or": operator.or_,
    "shl": operator.lshift,
    "shr": operator.rshift,
    "rounded_mul": operator.mul,  # A product that must not be fused into a later sum.
    "div": _divide,
    "rem": np.fmod,
    "fma": _fused,
}


def _simplify(op: str, args: tuple[Node, ...]) -> Node | None:
    """Apply the identities that turn dense derivatives into sparse ones."""
    if op == "select":
        return _simplify_select(*args)
    if op == "neg" and args[0].op == "neg":
        return args[0].args[0]
    if len(args) != 2:
        return None
    a, b = args[::-1] if op in _COMMUTATIVE and args[0].op == "const" else args
    if op in ("add", "sub", "or", "xor") and b.equals(0) or op in ("mul", "div") and b.equals(1):
        return a
    if op in ("mul", "and") and b.equals(0):
        return b
    if op == "div" and a.equals(0) and a.dtype.kind == "f":
        return a
    if a.dtype.kind == "f" and op == "sub" and a.equals(0):
        return -b
    if a.dtype.kind == "f" and op == "mul" and b.equals(-1):
        return -a
    if a.dtype == BOOL and op in ("and", "or") and (a is b or b.equals(True)):
        return a if op == "and" else b
    return None


def _simplify_select(condition: Node, chosen: Node, otherwise: Node) -> Node | None:
    if condition.op == "const":
        return chosen if condition.attr else otherwise
    if chosen is otherwise:
        return chosen
    if condition.op == "xor" and condition.args[1].equals(True):
        return where(condition.args[0], otherwise, chosen)
    if chosen.op == "select" and chosen.args[0] is condition:
        return where(condition, chosen.args[1], otherwise)
    if otherwise.op == "select" and otherwise.args[0] is condition:
        return where(condition, chosen, otherwise.args[2])
    if chosen.dtype == BOOL and (chosen.equals(True) or otherwise.equals(False)):
        return condition | otherwise if chosen.equals(True) else condition & chosen
    return None
