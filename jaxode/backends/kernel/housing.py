"""Find the values that can be written straight into the slot of the state that they will become.

Left to itself, LLVM copies a state to the stack to carry it past a branch, and copies it back at the end of
the pass. For a Newton matrix that few passes change, those copies cost more than the step.
"""

from collections.abc import Iterator
from itertools import count

from jaxode.backends.kernel.stages import Stages
from jaxode.scalar.graph import BOOL, Block, Node, inner_blocks, walk

_END = 2**62


def find_homes(stages: Stages) -> dict[Node, Node]:
    """Map values of the main loop to the state whose slot they live in."""
    made: dict[Node, int] = {}
    last_use: dict[Node, int] = {}
    for position, node, reads in _reads(stages.advance, stages.live):
        made[node] = position
        last_use.update(dict.fromkeys(reads, position))
    last_use.update(dict.fromkeys([stages.continues, *(state.args[1] for state in stages.states)], _END))
    homes: dict[Node, Node] = {}
    for state in stages.states:
        # Go back from the new value through those that it falls back on, while each is dead before the next is made.
        node, vacated = state.args[1], _END
        while node in made and node not in homes and node.dtype != BOOL:
            if made[node] < last_use.get(state, 0) or last_use[node] > vacated:
                break
            homes[node] = state
            if node.op != "merge":
                break
            node, vacated = node.args[2], made[node]
    return homes


def _reads(block: Block, live: set[Node]) -> Iterator[tuple[int, Node, list[Node]]]:
    """Yield each operation's position and all that it reads. A branch with its merges is a single operation."""
    positions = count(1)
    position = 0
    for node in block.nodes:
        if node in live:
            position = position if node.op == "merge" else next(positions)
            nested = [inner for block in inner_blocks(node) for inner in walk(block) if inner in live]
            carries = [carry for loop in (node, *nested) if loop.op == "loop" for carry in loop.attr[2]]
            yield position, node, [arg for reader in (node, *nested, *carries) for arg in reader.args]
