"""Drop every operation, state and function that the results do not need."""

from collections import defaultdict

from jaxode.compiler.graph.memory import Rows, Vector
from jaxode.compiler.graph.nodes import Arithmetic, Block, Node
from jaxode.compiler.graph.operations import (
    Call,
    Fill,
    Function,
    Invoke,
    Kernel,
    Loop,
    Routine,
    Store,
    inner_blocks,
    vectors_read,
    vectors_written,
    walk,
)


class _LivenessSearch:
    """Follows what is needed, from the stores to the outputs back to the inputs.

    A live operation needs its arguments, the branch or loop around it, whatever it calls, and every write to a vector
    that it reads.

    Attributes:
        live: The operations that have been found to be needed.
        called: The functions and routines that live operations call, as the keys of a dict, which keeps their order.
    """

    def __init__(self) -> None:
        self.live: set[Node] = set()
        self.called: dict[Function | Routine, None] = {}
        self._pending: list[Node] = []
        self._holders: dict[Block | Node, Node] = {}  # The branch or loop that each block or carry belongs to.
        self._writers: dict[Vector, list[Node]] = defaultdict(list)

    def include(self, body: Block) -> None:
        """Note the branches, loops and writes of a stage or a function. Writes to a member's own rows are live."""
        for node in walk(body):
            if type(node) is Arithmetic:
                continue
            for inner in inner_blocks(node):
                self._holders[inner] = node
            if isinstance(node, Loop):
                self._holders.update(dict.fromkeys(node.carries, node))
            for vector in vectors_written(node):
                self._writers[vector].append(node)
            if isinstance(node, Store | Fill) and isinstance(node.memory, Rows):
                self._pending.append(node)

    def follow(self, roots: list[Node]) -> None:
        """Mark as live the `roots`, the writes that `include` has found, and all that those need."""
        pending = self._pending
        pending += roots
        while pending:
            node = pending.pop()
            if node in self.live:
                continue
            self.live.add(node)
            pending += node.args
            holder = self._holders.get(node) or self._holders.get(node.block)
            if holder is not None:
                pending.append(holder)
            if type(node) is Arithmetic:
                continue
            if isinstance(node, Call | Invoke):
                self._enter(node.function if isinstance(node, Call) else node.routine)
            for vector in vectors_read(node):
                pending += self._writers.pop(vector, ())

    def _enter(self, callee: Function | Routine) -> None:
        """Extend the search to a function or a routine, on its first call. All of its results are taken as live."""
        if callee in self.called:
            return
        self.called[callee] = None
        self.include(callee.body)
        if isinstance(callee, Routine):
            self._pending.append(callee.result)
        else:
            for parameter in callee.parameters:
                self._pending += self._writers.pop(parameter, ())


def prune(kernel: Kernel) -> None:
    """Drop what is dead, and list the functions and routines that are left."""
    search = _LivenessSearch()
    for stage in (kernel.start, kernel.advance, kernel.finish):
        search.include(stage)
    search.follow([kernel.begins, kernel.continues, kernel.had_phases])
    kernel.states = [state for state in kernel.states if state in search.live]
    kernel.functions = [callee for callee in search.called if isinstance(callee, Function)]
    kernel.routines = [callee for callee in search.called if isinstance(callee, Routine)]
    for body in kernel.bodies:
        _keep_only(search.live, body)


def _keep_only(live: set[Node], block: Block) -> None:
    """Drop all other operations and carries from a block, and from the blocks within it."""
    block.nodes = [node for node in block.nodes if node in live]
    for node in block.nodes:
        for inner in inner_blocks(node):
            _keep_only(live, inner)
        if isinstance(node, Loop):
            node.carries = [carry for carry in node.carries if carry in live]
