"""The operations beyond arithmetic: memory accesses, control flow and calls."""

from __future__ import annotations

import collections
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxode.compiler.graph.memory import Input, Memory, Rows, Table, Vector
from jaxode.compiler.graph.nodes import Arithmetic, Block, Constant, Node


@dataclass(frozen=True, slots=True)
class Index:
    """A position that is the same in every lane: `offset + sum(node * stride for node, stride in terms)`.

    Each node is a `Counter` or a `Lookup`. Without terms, the position is known while compiling.
    """

    offset: int = 0
    terms: tuple[tuple[Node, int], ...] = ()

    @staticmethod
    def of(node: Node) -> Index:
        """Return the position that a counter, a lookup or a constant holds."""
        return Index(int(node.value)) if isinstance(node, Constant) else Index(0, ((node, 1),))

    @property
    def nodes(self) -> tuple[Node, ...]:
        """The counters and lookups that the position depends on."""
        return tuple(node for node, _ in self.terms)

    def __add__(self, other: Index | int) -> Index:
        if isinstance(other, Index):
            return Index(self.offset + other.offset, self.terms + other.terms)
        return Index(self.offset + other, self.terms)

    def __mul__(self, factor: int) -> Index:
        return Index(self.offset * factor, tuple((node, stride * factor) for node, stride in self.terms if factor))

    def __sub__(self, other: Index | int) -> Index:
        return self + other * -1


@dataclass(eq=False, repr=False, slots=True)
class Given(Node):
    """A value that comes from outside its block: a mask, a routine's parameter, or a direction to differentiate in."""


@dataclass(eq=False, repr=False, slots=True)
class Library(Node):
    """A function of the C library, called in double precision for one lane at a time. `args` begin with a mask."""

    name: str


@dataclass(eq=False, repr=False, slots=True)
class Lookup(Node):
    """A cell that is the same for every member. It may serve in an `Index`."""

    memory: Table | Input
    index: Index


@dataclass(eq=False, repr=False, slots=True)
class Get(Node):
    """A cell of a vector."""

    memory: Vector
    index: Index

    @property
    def is_stable(self) -> bool:
        """Whether the cell is known and cannot change within its function, so that it can be read at each use."""
        return (self.memory.is_argument or self.memory.is_fixed) and not self.index.terms


@dataclass(eq=False, repr=False, slots=True)
class Put(Node):
    """Write `args[0]` to a cell of a vector, in all lanes."""

    memory: Vector
    index: Index


@dataclass(eq=False, repr=False, slots=True)
class Load(Node):
    """The cell at `args[0] + offset`, a position that may differ from lane to lane."""

    memory: Memory
    offset: int


@dataclass(eq=False, repr=False, slots=True)
class Store(Node):
    """Write consecutive cells from a position that may differ by lane. `args` are (mask, position, *cells)."""

    memory: Rows | Vector


@dataclass(eq=False, repr=False, slots=True)
class Fill(Node):
    """Blank a member's output with zeros, or else with NaN."""

    memory: Rows
    with_zeros: bool


@dataclass(eq=False, repr=False, slots=True)
class Branch(Node):
    """Run `body` if `args[0]` holds in any lane. `is_rare` hints that it seldom does."""

    body: Block
    is_rare: bool = False


@dataclass(eq=False, repr=False, slots=True)
class Merge(Node):
    """Bring a value out of a branch. `args` are the branch, the value inside, and the value if it was skipped."""

    @property
    def branch(self) -> Branch:
        """The branch that the value comes out of."""
        assert isinstance(self.args[0], Branch)
        return self.args[0]

    @property
    def inside(self) -> Node:
        """The value if the branch ran."""
        return self.args[1]

    @property
    def otherwise(self) -> Node:
        """The value if the branch was skipped."""
        return self.args[2]


@dataclass(eq=False, repr=False, slots=True)
class Carry(Node):
    """A value that a loop carries. A carry of the main loop is called a *state*, and is set afresh for each member."""

    @property
    def initial(self) -> Node:
        """Its value before the first pass."""
        return self.args[0]

    @property
    def following(self) -> Node:
        """Its value after each pass."""
        return self.args[1]


@dataclass(eq=False, repr=False, slots=True)
class Counter(Node):
    """Counts the passes of a `Repeat`. It may serve in an `Index`."""


@dataclass(eq=False, repr=False, slots=True)
class Loop(Node):
    """The base of `While` and `Repeat`: a body, and the values that are carried from each pass to the next."""

    body: Block
    carries: list[Carry]


@dataclass(eq=False, repr=False, slots=True)
class While(Loop):
    """Run `test`, and then the body, for as long as `args[0]` holds in any lane."""

    test: Block


@dataclass(eq=False, repr=False, slots=True)
class Repeat(Loop):
    """Run the body for each value of the counter from `start` up to `stop`."""

    counter: Counter
    start: Index
    stop: Index


@dataclass(eq=False, repr=False)
class Function:
    """Code that is written once and called. It may also read what depends on the inputs alone.

    Attributes:
        name: Its name in LLVM's text.
        body: Its operations.
        parameters: The vectors that stand for the caller's vectors: the arguments, and then the results.
    """

    name: str
    body: Block
    parameters: list[Vector]


class Place(NamedTuple):
    """The cells of a vector from some offset on."""

    memory: Vector
    offset: int = 0


@dataclass(eq=False, repr=False, slots=True)
class Call(Node):
    """Run a function for the lanes in `args[0]`, with a place for each of its parameters."""

    function: Function
    places: list[Place]


@dataclass(eq=False, repr=False)
class Routine:
    """An elementary function that is written once, and takes and returns scalars."""

    name: str
    body: Block
    parameters: list[Node]
    result: Node


@dataclass(eq=False, repr=False, slots=True)
class Invoke(Node):
    """A routine applied to `args`."""

    routine: Routine


@dataclass(eq=False, repr=False)
class Kernel:
    """A whole program.

    Attributes:
        start: Runs once for each member. It also holds everything that depends on the inputs alone.
        advance: One pass of the main loop.
        finish: Stores the outputs.
        states: The values that the main loop carries.
        begins: Whether the loop is entered.
        continues: Whether it makes another pass.
        had_phases: Hints that the member took one branch early on and another later; see `Program`.
        functions: The functions that are called. `prune` lists them.
        routines: The routines that are invoked. `prune` lists them too.
    """

    start: Block
    advance: Block
    finish: Block
    states: list[Carry]
    begins: Node
    continues: Node
    had_phases: Node
    functions: list[Function] = field(default_factory=list)
    routines: list[Routine] = field(default_factory=list)

    @property
    def bodies(self) -> list[Block]:
        """The blocks that no other block holds."""
        called: list[Function | Routine] = [*self.functions, *self.routines]
        return [self.start, self.advance, self.finish, *(function.body for function in called)]


_WITH_BLOCKS = {Branch, While, Repeat}


def inner_blocks(node: Node) -> tuple[Block, ...]:
    """List the blocks that a branch or a loop holds."""
    if type(node) not in _WITH_BLOCKS:
        return ()
    assert isinstance(node, Branch | Loop)
    return (node.test, node.body) if isinstance(node, While) else (node.body,)


def within(node: Node) -> list[Node]:
    """List an operation and all that it holds, with a loop's carries after its body."""
    nodes = [node]
    for inner in inner_blocks(node):
        nodes += walk(inner)
    return nodes + node.carries if isinstance(node, Loop) else nodes


def walk(block: Block) -> list[Node]:
    """List a block's operations, and all that they hold."""
    nodes = []
    for node in block.nodes:
        if type(node) in _WITH_BLOCKS:
            nodes += within(node)
        else:
            nodes.append(node)
    return nodes


def all_blocks(block: Block) -> list[Block]:
    """List a block and all those within it."""
    holders = [node for node in walk(block) if type(node) in _WITH_BLOCKS]
    return [block, *(inner for node in holders for inner in inner_blocks(node))]


def count_uses(kernel: Kernel) -> dict[Node, int]:
    """Count how often each value is read: by an operation, by a state, or as the result of a pass or of a routine."""
    readers = [*(node for body in kernel.bodies for node in walk(body)), *kernel.states]
    results = [kernel.continues, *(routine.result for routine in kernel.routines)]
    return collections.Counter([*results, *(arg for node in readers for arg in node.args)])


def is_pure(node: Node) -> bool:
    """Tell whether a value depends on `args` alone: it is arithmetic, or is loaded from memory that never changes."""
    if isinstance(node, Arithmetic | Invoke | Library):
        return True
    return isinstance(node, Load) and isinstance(node.memory, Input | Table)


def vectors_read(node: Node) -> list[Vector]:
    """List the vectors that an operation reads."""
    if type(node) is Arithmetic:  # Nearly all are, and this is asked of each in several passes.
        return []
    if isinstance(node, Call):
        pairs = zip(node.places, node.function.parameters, strict=True)
        return [place.memory for place, parameter in pairs if parameter.is_argument]
    return [node.memory] if isinstance(node, Get | Load) and isinstance(node.memory, Vector) else []


def vectors_written(node: Node) -> list[Vector]:
    """List the vectors that an operation writes."""
    if type(node) is Arithmetic:
        return []
    if isinstance(node, Call):
        pairs = zip(node.places, node.function.parameters, strict=True)
        return [place.memory for place, parameter in pairs if not parameter.is_argument]
    return [node.memory] if isinstance(node, Put | Store) and isinstance(node.memory, Vector) else []
