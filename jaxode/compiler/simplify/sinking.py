"""Move work that only rare branches need into those branches.

An event's condition reads one component of the interpolant on every step, but the others only when it fires.
"""

from collections.abc import Iterator
from dataclasses import replace

from jaxode.compiler.graph.nodes import Arithmetic, Block, Node, Undefined
from jaxode.compiler.graph.operations import Branch, Invoke, Kernel, Merge, walk


def sink(kernel: Kernel) -> bool:
    """Give each rare branch of the main loop its own copies of such operations, which leaves the originals dead.

    Tell whether there was any such branch.
    """
    main = kernel.advance
    rare = [node for node in main.nodes if isinstance(node, Branch) and node.is_rare]
    if not rare:
        return False
    readers = {branch: walk(branch.body) for branch in rare}
    inside = {node for nodes in readers.values() for node in nodes}
    movable = set()
    owners = {}
    for node in _outside_loops(main):
        if isinstance(node, Branch):
            owners[node.body] = node
        elif node not in inside and (isinstance(node, Arithmetic | Invoke) or _is_merge_of_other(node, rare)):
            movable.add(node)
    pending = [kernel.continues, *kernel.states, *(node for node in walk(main) if node not in movable)]
    visited = set(inside)
    while pending:
        if (node := pending.pop()) not in visited:
            visited.add(node)
            movable.discard(node)
            pending += node.args
    for branch, nodes in readers.items():
        _Copier(branch.body, movable, owners).rewire(nodes)
    return True


def _is_merge_of_other(node: Node, branches: list[Branch]) -> bool:
    return isinstance(node, Merge) and node.branch not in branches


def _outside_loops(block: Block) -> Iterator[Node]:
    for node in block.nodes:
        yield node
        if isinstance(node, Branch):
            yield from _outside_loops(node.body)


class _Copier:
    """Copies movable operations to the head of one branch. `owners` gives the branch that each block belongs to."""

    def __init__(self, target: Block, movable: set[Node], owners: dict[Block, Branch]) -> None:
        self.target = target
        self.movable = movable
        self.owners = owners
        self.head: list[Node] = []
        self.known: dict[Node, Node] = {}

    def rewire(self, readers: list[Node]) -> None:
        """Make the branch's operations read the copies."""
        for node in readers:
            node.args = tuple(self._copy(arg) if arg in self.movable else arg for arg in node.args)
        self.target.nodes[:0] = self.head

    def _copy(self, node: Node) -> Node:
        if node not in self.known:
            self.known[node] = self._moved(node) if node in self.movable else self._exported(node)
        return self.known[node]

    def _moved(self, node: Node) -> Node:
        if isinstance(node, Merge):  # Where its branch was skipped, no lane is in the mask.
            node = Arithmetic(
                block=node.block,
                dtype=node.dtype,
                args=(node.branch.args[0], node.inside, node.otherwise),
                operator="select",
            )
        copy = replace(node, block=self.target, args=tuple(map(self._copy, node.args)))
        self.head.append(copy)
        return copy

    def _exported(self, node: Node) -> Node:
        """Bring a value out of the branches that it was computed in."""
        while node.block in self.owners:
            branch = self.owners[node.block]
            node = Merge(
                branch.block, node.dtype, (branch, node, Undefined(block=branch.block, dtype=node.dtype, args=()))
            )
            branch.block.nodes.insert(branch.block.nodes.index(branch) + 1, node)
        return node
