"""Put off each operation of the main loop until it is needed.

A trace goes array by array, which keeps more values alive than there are registers. LLVM mends that in some blocks and
not in others, where it spills twice as many.
"""

from collections import Counter

from jaxode.compiler.graph.nodes import Block, Node
from jaxode.compiler.graph.operations import Kernel, Merge, inner_blocks, walk
from jaxode.compiler.plan.cutting import can_wait, release


def order(kernel: Kernel) -> None:
    """Reorder each block of the main loop. What is also read outside its block keeps its place."""
    readers = [*(node for body in kernel.bodies for node in walk(body)), *kernel.states]
    uses = Counter([kernel.continues, *(arg for node in readers for arg in node.args)])
    for block in [kernel.advance, *(inner for node in walk(kernel.advance) for inner in inner_blocks(node))]:
        _order_block(block, uses)


def _order_block(block: Block, uses: Counter[Node]) -> None:
    own_uses = Counter(arg for node in block.nodes if not isinstance(node, Merge) for arg in node.args)
    waiting = {node for node in block.nodes if can_wait(node) and 0 < own_uses[node] == uses[node]}
    anchors, block.nodes = [node for node in block.nodes if node not in waiting], []
    for node in anchors:
        block.nodes += [*release(node.args, waiting), node]
