"""Put off each operation of the main loop until it is needed.

A trace goes array by array, which keeps more values alive than there are registers. LLVM mends that in some blocks and
not in others, where it spills twice as many.
"""

from collections import Counter
from collections.abc import Mapping

from jaxode.compiler.graph.nodes import Block, Node
from jaxode.compiler.graph.operations import Kernel, Merge, all_blocks
from jaxode.compiler.plan.cutting import can_wait, release


def order(kernel: Kernel, uses: Mapping[Node, int]) -> None:
    """Reorder each block of the main loop. What is also read outside its block keeps its place."""
    for block in all_blocks(kernel.advance):
        _order_block(block, uses)


def _order_block(block: Block, uses: Mapping[Node, int]) -> None:
    own_uses = Counter(arg for node in block.nodes if not isinstance(node, Merge) for arg in node.args)
    waiting = {node for node in block.nodes if can_wait(node) and 0 < own_uses[node] == uses[node]}
    anchors = [node for node in block.nodes if node not in waiting]
    block.nodes = []
    for node in anchors:
        block.nodes += [*release(node.args, waiting), node]
