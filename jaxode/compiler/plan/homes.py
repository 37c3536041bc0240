"""Find the values that can be written straight into the slot of the state that they will become: their *home*.

Left to itself, LLVM copies a state to the stack to carry it past a branch, and copies it back at the end of
the pass. For a Newton matrix that few passes change, those copies cost more than the step.
"""

from collections.abc import Iterable
from itertools import count

from jaxode.compiler.graph.nodes import BOOL, Block, Node
from jaxode.compiler.graph.operations import Branch, Kernel, Loop, Merge, within

_END = 2**62


class _Lifetimes:
    """When each value of the main loop is made and last read. An inner loop counts as a single operation."""

    def __init__(self, kernel: Kernel) -> None:
        self.made: dict[Node, int] = {}
        self.last_read: dict[Node, int] = {}
        self._clock = count(1)
        self._follow(kernel.advance)
        self._read([kernel.continues, *(state.following for state in kernel.states)], _END)

    def _follow(self, block: Block) -> None:
        merged_at = 0
        for node in block.nodes:
            self.made[node] = merged_at if isinstance(node, Merge) else next(self._clock)
            if isinstance(node, Merge):
                self._read([node.inside], merged_at)
                self._read([node.otherwise], self.made[node.branch])
            elif isinstance(node, Branch):
                self._read(node.args, self.made[node])
                self._follow(node.body)
                merged_at = next(self._clock)
            elif isinstance(node, Loop):
                self._read((arg for reader in within(node) for arg in reader.args), self.made[node])
            else:
                self._read(node.args, self.made[node])

    def _read(self, nodes: Iterable[Node], time: int) -> None:
        for node in nodes:
            if self.last_read.get(node, 0) < time:
                self.last_read[node] = time

    def can_replace(self, new: Node, old: Node) -> bool:
        """Tell whether `old` is dead by the time that `new` is made."""
        return new in self.made and self.last_read.get(old, 0) <= self.made[new]


def find_homes(kernel: Kernel) -> dict[Node, Node]:
    """Map values of the main loop to the state whose slot they live in."""
    lives = _Lifetimes(kernel)
    homes: dict[Node, Node] = {}
    for state in kernel.states:
        node = state.following
        if state.dtype == BOOL or node in homes or not lives.can_replace(node, state):
            continue
        homes[node] = state
        # Go back through the values that it falls back on when a branch is skipped.
        while isinstance(node, Merge):
            inside = node.inside
            old = node.otherwise
            if old is not state and (old in homes or not lives.can_replace(old, state)):
                break
            if not lives.can_replace(node, old):
                break
            if inside.block is node.branch.body and inside not in homes and lives.can_replace(inside, old):
                homes[inside] = state
            if old is not state:
                homes[old] = state
            node = old
    return homes
