"""Move work that only rare branches need into those branches.

An event's condition reads one component of the interpolant on every step, but the others only when it fires.
"""

from collections.abc import Iterable, Iterator

from jaxode.scalar.graph import Block, Node, walk

_FIXED = {"branch", "loop", "load", "store", "fill", "library", "get", "put"}


def sink(main: Block, live: set[Node], needed: Iterable[Node]) -> None:
    """Give each rare branch of a block its own copies of such operations, which leaves the originals dead.

    `needed` lists what is read after the block.
    """
    rare = [node for node in main.nodes if node.op == "branch" and node.attr.is_rare and node in live]
    readers = {branch: [node for node in _with_carries(branch.attr) if node in live] for branch in rare}
    inside = {node for nodes in readers.values() for node in nodes}
    movable, owners = set(), {}
    for node in _outside_loops(main):
        if node.op == "branch":
            owners[node.attr] = node
        elif node.op not in _FIXED and node not in inside and not (node.op == "merge" and node.args[0] in rare):
            movable.add(node)
    pending = [*needed, *(node for node in _with_carries(main) if node in live and node not in movable)]
    visited = set(inside)
    while pending:
        if (node := pending.pop()) not in visited:
            visited.add(node)
            movable.discard(node)
            pending += node.args
    for branch, nodes in readers.items():
        _Copier(branch.attr, movable, owners).rewire(nodes)


def _with_carries(block: Block) -> Iterator[Node]:
    for node in walk(block):
        yield from [node, *node.attr[2]] if node.op == "loop" else [node]


def _outside_loops(block: Block) -> Iterator[Node]:
    for node in block.nodes:
        yield from [node, *_outside_loops(node.attr)] if node.op == "branch" else [node]


class _Copier:
    """Copies movable operations to the head of one branch. `owners` gives the branch that each block belongs to."""

    def __init__(self, target: Block, movable: set[Node], owners: dict[Block, Node]) -> None:
        self.target, self.movable, self.owners = target, movable, owners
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
        op, args = node.op, node.args
        if op == "merge":  # Where its branch was skipped, no lane is in the mask.
            op, args = "select", (args[0].args[0], *args[1:])
        copy = Node(op, tuple(map(self._copy, args)), node.dtype, node.attr, self.target)
        self.head.append(copy)
        return copy

    def _exported(self, node: Node) -> Node:
        """Bring a value out of the branches that it was computed in."""
        while node.block in self.owners:
            branch = self.owners[node.block]
            node = Node(
                "merge",
                (branch, node, Node("anything", (), node.dtype, None, branch.block)),
                node.dtype,
                None,
                branch.block,
            )
            branch.block.nodes.insert(branch.block.nodes.index(branch) + 1, node)
        return node
