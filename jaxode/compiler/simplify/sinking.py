"""Move work that only rare branches need into those branches.

An event's condition reads one component of the interpolant on every step, but the others only when it fires.
"""

from collections.abc import Iterator
from dataclasses import replace

from jaxode.compiler.graph.nodes import Arithmetic, Block, Node, Undefined
from jaxode.compiler.graph.operations import Branch, Invoke, Kernel, Merge, walk


def sink(kernel: Kernel) -> bool:
    """Give each rare branch of the main loop its own copies of the operations that only rare branches need.

    That leaves the originals dead, for `prune` to drop. Return whether there was any rare branch.
    """
    main = kernel.advance
    rare = [node for node in main.nodes if isinstance(node, Branch) and node.is_rare]
    if not rare:
        return False
    contents = {branch: walk(branch.body) for branch in rare}
    in_rare = {node for nodes in contents.values() for node in nodes}
    movable = _find_movable(kernel, rare, in_rare)
    owners = {node.body: node for node in _outside_loops(main) if isinstance(node, Branch)}
    for branch, nodes in contents.items():
        _Copier(branch.body, movable, owners).rewire(nodes)
    return True


def _find_movable(kernel: Kernel, rare: list[Branch], in_rare: set[Node]) -> set[Node]:
    """Find the operations of the main loop that can be copied, and that nothing needs but those `in_rare` branches."""
    movable = set()
    for node in _outside_loops(kernel.advance):
        is_ordinary_merge = isinstance(node, Merge) and node.branch not in rare
        if node not in in_rare and (isinstance(node, Arithmetic | Invoke) or is_ordinary_merge):
            movable.add(node)

    # Whatever stays outside the rare branches keeps its arguments there too.
    staying = [kernel.continues, *kernel.states, *(node for node in walk(kernel.advance) if node not in movable)]
    visited = set(in_rare)
    while staying:
        node = staying.pop()
        if node not in visited:
            visited.add(node)
            movable.discard(node)
            staying += node.args
    return movable


def _outside_loops(block: Block) -> Iterator[Node]:
    """Yield the operations of a block and of its branches, without entering its loops."""
    for node in block.nodes:
        yield node
        if isinstance(node, Branch):
            yield from _outside_loops(node.body)


class _Copier:
    """Copies movable operations to the head of one rare branch.

    Attributes:
        target: The body of that branch.
        movable: The operations that only rare branches need.
        owners: For the body of each branch in the main loop, the branch.
        head: The copies so far, in an order in which they can run.
        replacements: For each value that has been met, the value to read in its place within `target`.
    """

    def __init__(self, target: Block, movable: set[Node], owners: dict[Block, Branch]) -> None:
        self.target = target
        self.movable = movable
        self.owners = owners
        self.head: list[Node] = []
        self.replacements: dict[Node, Node] = {}

    def rewire(self, readers: list[Node]) -> None:
        """Make the branch's operations read copies in place of the movable operations."""
        for node in readers:
            node.args = tuple(self._replacement(arg) if arg in self.movable else arg for arg in node.args)
        self.target.nodes[:0] = self.head

    def _replacement(self, node: Node) -> Node:
        if node not in self.replacements:
            self.replacements[node] = self._copy(node) if node in self.movable else self._export(node)
        return self.replacements[node]

    def _copy(self, node: Node) -> Node:
        """Copy a movable operation, after its arguments."""
        if isinstance(node, Merge):
            # A merge must stay beside its branch, so its copy is a select on the branch's mask. That is the same,
            # since no lane is in the mask where the branch was skipped.
            mask = node.branch.args[0]
            args = (mask, node.inside, node.otherwise)
            node = Arithmetic(block=node.block, dtype=node.dtype, args=args, operator="select")
        copy = replace(node, block=self.target, args=tuple(map(self._replacement, node.args)))
        self.head.append(copy)
        return copy

    def _export(self, node: Node) -> Node:
        """Bring a value that stays where it is out of the branches that it is computed in, with a merge for each."""
        while node.block in self.owners:
            branch = self.owners[node.block]
            outer = branch.block
            if_skipped = Undefined(block=outer, dtype=node.dtype, args=())
            node = Merge(block=outer, dtype=node.dtype, args=(branch, node, if_skipped))
            outer.nodes.insert(outer.nodes.index(branch) + 1, node)
        return node
