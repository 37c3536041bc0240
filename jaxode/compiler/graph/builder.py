"""Build a graph. As each operation is added, constants are folded, equal expressions are shared, and work that a loop
does not change is moved out of the loop.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import cast

import numpy as np
from numpy.typing import DTypeLike

from jaxode.compiler.graph.folding import COMMUTATIVE, fold, rewrite
from jaxode.compiler.graph.memory import Input, Memory, Rows, Table, Vector
from jaxode.compiler.graph.nodes import (
    BOOL,
    INDEX,
    NOTHING,
    Arithmetic,
    Block,
    Constant,
    Node,
    Number,
    Operation,
    Operator,
)
from jaxode.compiler.graph.operations import (
    Carry,
    Counter,
    Get,
    Given,
    Index,
    Invoke,
    Library,
    Load,
    Lookup,
    Put,
    Repeat,
    Routine,
    Store,
)


class Unsupported(Exception):
    """The kernel cannot run a program. The message says why, and `remedy` what would help, if anything would."""

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(reason)
        self.remedy = remedy


class Graph:
    """A graph under construction, which gives up once it would hold over `most` operations.

    Attributes:
        count: How many operations have been added, including any that will prove dead.
        root: The block that runs once for each member. Whatever depends on the inputs alone goes there.
        current: The block that operations are being added to.
    """

    def __init__(self, most: int) -> None:
        self.most = most
        self.count = 0
        self.root = self.current = Block(self)
        self._known: dict[Hashable, Node] = {}
        self._tables: dict[Hashable, Table] = {}
        self._routines: dict[Hashable, Routine] = {}
        self.root.mask = self.constant(True, BOOL)

    def require(self, operations: float) -> None:
        """Raise `Unsupported` if adding this many operations would take the graph over its limit."""
        if self.count + operations > self.most:
            raise Unsupported(
                f"the code is too large: it would need over {self.most:,} operations",
                "Write f with operations on whole arrays, and sort no long ones.",
            )

    def add(self, node: Operation) -> Operation:
        """Add an operation, as it is, to its block."""
        self.count += 1
        if self.count > self.most:
            self.require(0)
        node.block.nodes.append(node)
        return node

    def forget_expressions(self) -> None:
        """Stop sharing operations with those built so far, which a pass may have dropped."""
        self._known = {key: node for key, node in self._known.items() if isinstance(node, Constant)}

    def constant(self, value: Number, dtype: DTypeLike) -> Node:
        """Return the node for a constant."""
        number = cast(np.number, np.array(value, dtype)[()])
        key = number.dtype.char, number.tobytes()
        if key not in self._known:
            self._known[key] = Constant(block=self.root, dtype=number.dtype, args=(), value=number)
        return self._known[key]

    def table(self, values: np.ndarray) -> Table:
        """Return the memory for some constants."""
        data = values.tobytes()
        key = values.dtype, values.shape, data
        if key not in self._tables:
            frozen = np.frombuffer(data, values.dtype).reshape(values.shape)
            self._tables[key] = Table(shape=values.shape, dtype=values.dtype, values=frozen)
        return self._tables[key]

    def arithmetic(self, name: Operator, args: tuple[Node, ...], dtype: np.dtype) -> Node:
        """Return the node for an operator, or a simpler one that equals it."""
        key = name, args, dtype
        known = self._known.get(key)
        if known is None and name in COMMUTATIVE:
            known = self._known.get((name, args[::-1], dtype))
        if known is not None and known.block.is_open:
            return known
        value = fold(name, args, dtype) if isinstance(args[0], Constant) else None
        node = rewrite(name, args) if value is None else self.constant(value, dtype)
        if node is None:
            node = self.add(Arithmetic(block=self._outermost(args), dtype=dtype, args=args, operator=name))
        self._known[key] = node
        return node

    def library(self, name: str, args: tuple[Node, ...]) -> Node:
        """Call the C library. `args` are a mask and doubles."""

        def make(block: Block) -> Library:
            return Library(block=block, dtype=args[1].dtype, args=args, name=name)

        return self._shared((Library, name, args), args, make)

    def invoke(self, name: str, function: Callable[..., Node], args: tuple[Node, ...]) -> Node:
        """Apply a function of real scalars, whose code is written only once."""
        key = name, *(arg.dtype for arg in args)
        if key not in self._routines:
            with self.block(self.root.mask) as body:
                parameters: list[Node] = [Given(block=body, dtype=arg.dtype, args=()) for arg in args]
                result = function(*parameters)
                self._routines[key] = Routine(name=name, body=body, parameters=parameters, result=result)
        routine = self._routines[key]

        def make(block: Block) -> Invoke:
            return Invoke(block=block, dtype=routine.result.dtype, args=args, routine=routine)

        return self._shared((routine, args), args, make)

    def lookup(self, memory: Table | Input, index: Index) -> Node:
        """Read a cell that is the same for every member."""
        if not index.terms:
            return self.load(memory, self.constant(0, INDEX), index.offset)
        args = index.nodes

        def make(block: Block) -> Lookup:
            return Lookup(block=block, dtype=memory.cell_dtype, args=args, memory=memory, index=index)

        return self._shared((memory, index), args, make)

    def entry(self, positions: np.ndarray | Table, index: Index) -> Index:
        """Return `positions[index]`, as an index that can be used in turn."""
        table = positions if isinstance(positions, Table) else self.table(positions.astype(INDEX))
        return Index.of(self.lookup(table, index))

    def get(self, vector: Vector, index: Index) -> Node:
        """Read a cell of a vector."""
        return self.add(Get(block=self.current, dtype=vector.cell_dtype, args=index.nodes, memory=vector, index=index))

    def put(self, vector: Vector, index: Index, value: Node) -> None:
        """Write a cell of a vector."""
        self.add(Put(block=self.current, dtype=NOTHING, args=(value, *index.nodes), memory=vector, index=index))

    def load(self, memory: Memory, position: Node, offset: int) -> Node:
        """Read the cell at `position + offset`, where the position may differ from lane to lane."""
        if isinstance(position, Constant):
            offset += int(position.value)
            position = position.like(0)
            if isinstance(memory, Table):
                return self.constant(memory.cell(offset), memory.cell_dtype)
            if isinstance(memory, Vector):
                return self.get(memory, Index(offset))

        def make(block: Block) -> Load:
            return Load(block=block, dtype=memory.cell_dtype, args=(position,), memory=memory, offset=offset)

        if isinstance(memory, Table | Input):
            return self._shared((memory, position, offset), (position,), make)
        return self.add(make(self.current))  # Memory that is written to must be read in order, and afresh each time.

    def store(self, memory: Rows | Vector, position: Node, cells: Sequence[Node], enabled: Node) -> None:
        """Write consecutive cells, in the lanes that are enabled."""
        mask = self.current.mask & enabled
        self.add(Store(block=self.current, dtype=NOTHING, args=(mask, position, *cells), memory=memory))

    def each(self, passes: int, body: Callable[[Index], None]) -> None:
        """Add the loop `for position in range(passes): body(position)`, which carries nothing between passes."""

        def step(position: Index, state: list[Node]) -> list[Node]:
            body(position)
            return state

        self.repeat(Index(), Index(passes), step)

    def repeat(
        self, start: Index, stop: Index, step: Callable[[Index, list[Node]], Sequence[Node]], state: Sequence[Node] = ()
    ) -> list[Node]:
        """Add the loop `for position in range(start, stop): state = step(position, state)`, and return the last state.

        `step` is called once, to build the body. If there is known to be at most one pass, no loop is made.
        """
        if not start.terms and not stop.terms and stop.offset - start.offset <= 1:
            return list(step(start, list(state)) if stop.offset > start.offset else state)
        outer = self.current
        with self.block(outer.mask, repeats_in=outer) as body:
            counter = Counter(block=body, dtype=np.dtype(np.int64), args=())
            carries = [Carry(block=body, dtype=node.dtype, args=(node,)) for node in state]
            following = step(Index.of(counter), list(carries))
        bounds = start.nodes + stop.nodes
        loop = Repeat(
            block=outer, dtype=NOTHING, args=bounds, body=body, carries=carries, counter=counter, start=start, stop=stop
        )
        self.add(loop)
        for carry, node in zip(carries, following, strict=True):
            carry.args = (carry.initial, node)
            carry.block = outer  # From here on, the carry stands for its value after the loop.
        return list(carries)

    @contextmanager
    def block(self, mask: Node | None, repeats_in: Block | None = None) -> Iterator[Block]:
        """Collect operations in a new block, which the caller must then put in a branch, a loop or a function.

        Args:
            mask: The lanes to which its effects apply; or None if it is given them when it runs, as a function is.
            repeats_in: For the test or the body of a loop, the block that will hold the loop.
        """
        outer = self.current
        block = Block(graph=self, depth=self.current.depth + 1, repeats_in=repeats_in)
        block.mask = Given(block=block, dtype=BOOL, args=()) if mask is None else mask
        self.current = block
        try:
            yield block
        finally:
            block.is_open = False
            self.current = outer

    @contextmanager
    def at_root(self) -> Iterator[None]:
        """Add operations that run once for each member, whatever block is open."""
        outer = self.current
        self.current = self.root
        try:
            yield
        finally:
            self.current = outer

    def _shared(self, key: Hashable, args: tuple[Node, ...], make: Callable[[Block], Node]) -> Node:
        """Return the operation without effects that `key` stands for. Unless an open block has it, `make` builds it."""
        if key not in self._known or not self._known[key].block.is_open:
            self._known[key] = self.add(make(self._outermost(args)))
        return self._known[key]

    def _outermost(self, args: tuple[Node, ...]) -> Block:
        """Return the block for an operation on `args`: the current one, less the loops that change none of them.

        An operation on the inputs alone goes to the root, and so runs once for each member.
        """
        for arg in args:  # This runs for every operation, and `all` would take five times as long.
            if arg.block is not self.root:
                break
        else:
            return self.root
        block = self.current
        while block.repeats_in is not None and all(_is_available_in(block.repeats_in, arg) for arg in args):
            block = block.repeats_in
        return block


def _is_available_in(block: Block, node: Node) -> bool:
    """Tell whether a value of some open block is computed in `block` or around it, rather than deeper inside."""
    return node.block.depth <= block.depth
