"""Choose the products that are fused into a sum, and so rounded along with it.

LLVM would choose by itself, but its choice changes with its level of optimisation. A member's result must not.
"""

from collections import Counter

from jaxode.compiler.graph.nodes import Arithmetic, Block, Node
from jaxode.compiler.graph.operations import Kernel, inner_blocks, walk


def find_fused(kernel: Kernel) -> set[Node]:
    """Find the products that one sum or difference alone reads, in their own block. Each of those takes one at most."""
    nodes = [node for body in kernel.bodies for node in walk(body)]
    uses = Counter(arg for node in [*nodes, *kernel.states] for arg in node.args)
    uses.update(routine.result for routine in kernel.routines)
    blocks: list[Block] = [*kernel.bodies, *(inner for node in nodes for inner in inner_blocks(node))]
    fused = set()
    for block in blocks:
        products = set()
        for node in block.nodes:
            if not isinstance(node, Arithmetic):
                continue
            if node.operator == "mul" and uses[node] == 1 and node.dtype.kind == "f":
                products.add(node)
            elif node.operator in ("add", "sub") and not products.isdisjoint(node.args):
                fused.add(node.args[0] if node.args[0] in products else node.args[1])
    return fused
