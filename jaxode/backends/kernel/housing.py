"""Find the values that can be written straight into the slot of the state that they will become.

Left to itself, LLVM copies a state to the stack to carry it past a branch, and copies it back at the end of
the pass. For a Newton matrix that few passes change, those copies cost more than the step.
"""

from itertools import count

from jaxode.backends.kernel.stages import Stages
from jaxode.scalar.graph import BOOL, Block, Node, inner_blocks, walk

_END = 2**62


class _Lifetimes:
    """When each value of the main loop is made and last read. An inner loop counts as a single operation."""

    def __init__(self, stages: Stages) -> None:
        self.made: dict[Node, int] = {}
        self.last_read: dict[Node, int] = {}
        self._live, self._clock = stages.live, count(1)
        self._follow(stages.advance)
        self._read([stages.continues, *(state.args[1] for state in stages.states)], _END)

    def _follow(self, block: Block) -> None:
        merged_at = 0
        for node in filter(self._live.__contains__, block.nodes):
            self.made[node] = merged_at if node.op == "merge" else next(self._clock)
            if node.op == "merge":
                self._read(node.args[1:2], merged_at)
                self._read(node.args[2:], self.made[node.args[0]])
            elif node.op == "branch":
                self._read(node.args, self.made[node])
                self._follow(node.attr)
                merged_at = next(self._clock)
            else:
                readers = [node, *(inner for block in inner_blocks(node) for inner in walk(block))]
                readers += [carry for loop in readers if loop.op == "loop" for carry in loop.attr[2]]
                self._read([arg for reader in readers if reader in self._live for arg in reader.args], self.made[node])

    def _read(self, nodes: list[Node] | tuple[Node, ...], time: int) -> None:
        self.last_read.update({node: max(time, self.last_read.get(node, 0)) for node in nodes})

    def can_replace(self, new: Node, old: Node) -> bool:
        """Tell whether `old` is dead by the time that `new` is made."""
        return new in self.made and self.last_read.get(old, 0) <= self.made[new]


def find_homes(stages: Stages) -> dict[Node, Node]:
    """Map values of the main loop to the state whose slot they live in."""
    lives, homes = _Lifetimes(stages), {}
    for state in stages.states:
        node = state.args[1]
        if state.dtype == BOOL or node in homes or not lives.can_replace(node, state):
            continue
        homes[node] = state
        # Go back through the values that it falls back on when a branch is skipped.
        while node.op == "merge":
            branch, inside, old = node.args
            if old is not state and (old in homes or not lives.can_replace(old, state)):
                break
            if not lives.can_replace(node, old):
                break
            if inside.block is branch.attr and inside not in homes and lives.can_replace(inside, old):
                homes[inside] = state
            if old is not state:
                homes[old] = state
            node = old
    return homes
