"""Choose the products that are fused into a sum, and so rounded along with it.

LLVM would choose by itself, but its choice changes with its level of optimisation. A member's result must not.
"""

from collections.abc import Mapping

from jaxode.compiler.graph.nodes import Arithmetic, Node
from jaxode.compiler.graph.operations import Kernel, all_blocks


def find_fused(kernel: Kernel, uses: Mapping[Node, int]) -> set[Node]:
    """Find the products that one sum or difference alone reads, in their own block. Each of those takes one at most."""
    fused = set()
    for block in (block for body in kernel.bodies for block in all_blocks(body)):
        products = set()
        for node in block.nodes:
            if not isinstance(node, Arithmetic):
                continue
            if node.operator == "mul" and uses[node] == 1 and node.dtype.kind == "f":
                products.add(node)
            elif node.operator in ("add", "sub") and not products.isdisjoint(node.args):
                fused.add(node.args[0] if node.args[0] in products else node.args[1])
    return fused
