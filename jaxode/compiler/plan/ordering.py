"""Put off each operation until it is needed.

A trace goes array by array, which keeps more values alive than there are registers. LLVM mends that in some blocks and
not in others, where it spills twice as many.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

from jaxode.compiler.graph.nodes import Block, Node
from jaxode.compiler.graph.operations import Get, Kernel, Merge, all_blocks, is_pure


def order(kernel: Kernel, uses: Mapping[Node, int]) -> None:
    """Reorder each block of the main loop, given how often each value is read in the whole kernel."""
    for block in all_blocks(kernel.advance):
        _order_block(block, uses)


def _order_block(block: Block, uses: Mapping[Node, int]) -> None:
    """Move operations to just before their first readers. One that is also read outside the block keeps its place."""
    uses_in_block = Counter(arg for node in block.nodes if not isinstance(node, Merge) for arg in node.args)
    waiting = {node for node in block.nodes if can_wait(node) and 0 < uses_in_block[node] == uses[node]}
    unmoved = [node for node in block.nodes if node not in waiting]
    block.nodes = []
    for node in unmoved:
        block.nodes += [*release(node.args, waiting), node]


def can_wait(node: Node) -> bool:
    """Tell whether an operation gives the same value at any later place in its block."""
    return node.is_stable if isinstance(node, Get) else is_pure(node)


def release(needed: Sequence[Node], waiting: set[Node]) -> list[Node]:
    """Remove from `waiting` the `needed` values and all that they read. List those depth first, arguments first."""
    released = []
    stack = [node for node in reversed(needed) if node in waiting]
    while stack:
        missing = [arg for arg in stack[-1].args if arg in waiting]
        if missing:
            stack += missing[::-1]
            continue
        ready = stack.pop()
        if ready in waiting:  # A value with several readers may be on the stack more than once.
            waiting.remove(ready)
            released.append(ready)
    return released
