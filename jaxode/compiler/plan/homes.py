"""Find the values that can be written straight into the slot of the state that they will become: their *home*.

Left to itself, LLVM copies a state to the stack to carry it past a branch, and copies it back at the end of
the pass. For a Newton matrix that few passes change, those copies cost more than the step.
"""

from collections.abc import Iterable
from itertools import count

from jaxode.compiler.graph.nodes import BOOL, Block, Node
from jaxode.compiler.graph.operations import Branch, Carry, Kernel, Loop, Merge, within

_END_OF_PASS = 2**62  # Later than any operation.


class _Lifetimes:
    """When each value of the main loop is made and last read. An inner loop counts as a single operation.

    Attributes:
        made: The time at which each value is computed, counted in operations from the start of the pass.
        last_read: The time of its last reader.
    """

    def __init__(self, kernel: Kernel) -> None:
        self.made: dict[Node, int] = {}
        self.last_read: dict[Node, int] = {}
        self._clock = count(1)
        self._follow(kernel.advance)
        self._read([kernel.continues, *(state.following for state in kernel.states)], _END_OF_PASS)

    def _follow(self, block: Block) -> None:
        """Record the times of a block's operations, and of those in its branches."""
        merged_at = 0  # When the latest branch ended. All of its merges happen at once, then.
        for node in block.nodes:
            self.made[node] = merged_at if isinstance(node, Merge) else next(self._clock)
            if isinstance(node, Merge):
                self._read([node.inside], merged_at)
                self._read([node.otherwise], self.made[node.branch])  # It is read only if the branch is skipped.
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
        following = state.following
        if state.dtype != BOOL and following not in homes and lives.can_replace(following, state):
            homes[following] = state
            _extend_through_merges(state, lives, homes)
    return homes


def _extend_through_merges(state: Carry, lives: _Lifetimes, homes: dict[Node, Node]) -> None:
    """Add to `homes` the values that a state's next value is merged from, as far back as they can share its slot.

    If a merge and the value that it falls back on share a slot, skipping the branch costs nothing. If the value inside
    the branch shares the slot too, taking the branch needs no copy either.
    """
    node = state.following
    while isinstance(node, Merge):
        inside = node.inside
        fallback = node.otherwise
        can_live_there = fallback is state or (fallback not in homes and lives.can_replace(fallback, state))
        if not can_live_there or not lives.can_replace(node, fallback):
            break
        if inside.block is node.branch.body and inside not in homes and lives.can_replace(inside, fallback):
            homes[inside] = state
        if fallback is not state:
            homes[fallback] = state
        node = fallback
