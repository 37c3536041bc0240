"""Choose the products that are fused into a sum, and so rounded along with it.

LLVM would choose by itself, but its choice changes with its level of optimisation. A member's result must not.
"""

from collections.abc import Mapping

from jaxode.compiler.graph.nodes import Arithmetic, Node
from jaxode.compiler.graph.operations import Kernel, all_blocks


def find_fused(kernel: Kernel, uses: Mapping[Node, int]) -> set[Node]:
    """Find the products `a * b` that are to be computed as part of `a * b + c` or `a * b - c`, in either order.

    A product qualifies if its only reader is a sum or a difference in the same block. A sum of two such products
    takes the first. `uses` says how often each value is read.
    """
    fused = set()
    blocks = [block for body in kernel.bodies for block in all_blocks(body)]
    for block in blocks:
        products = set()
        for node in block.nodes:
            if not isinstance(node, Arithmetic):
                continue
            if node.operator == "mul" and uses[node] == 1 and node.dtype.kind == "f":
                products.add(node)
            elif node.operator in ("add", "sub") and not products.isdisjoint(node.args):
                left, right = node.args
                fused.add(left if left in products else right)
    return fused
