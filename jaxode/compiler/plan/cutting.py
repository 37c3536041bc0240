"""Cut long functions into pieces, so that LLVM's time stays in proportion to their length."""

from collections import defaultdict

from jaxode.compiler import cost
from jaxode.compiler.graph.nodes import NOTHING, Block, Node
from jaxode.compiler.graph.operations import Call, Function, Kernel, Merge, Place, within
from jaxode.compiler.plan.ordering import can_wait, release


def cut(kernel: Kernel) -> None:
    """Replace the body of each long function by calls to its pieces, which share its parameters and its mask.

    Every function, long or not, is first put in depth-first order.
    """
    for function in list(kernel.functions):
        body = function.body
        parts = _split(_depth_first(body))
        if len(parts) == 1:
            body.nodes = parts[0]
            continue
        places = [Place(parameter) for parameter in function.parameters]
        body.nodes = []
        for number, nodes in enumerate(parts):
            block = Block(graph=body.graph, nodes=nodes)
            block.mask = body.mask
            piece = Function(name=f"{function.name}.{number}", body=block, parameters=function.parameters)
            kernel.functions.append(piece)
            body.nodes.append(Call(block=body, dtype=NOTHING, args=(body.mask,), function=piece, places=places))


def _depth_first(block: Block) -> list[Node]:
    """List a block's operations with each put off until it is needed, and each branch followed by its merges.

    A trace goes array by array, which would keep every value alive.
    """
    waiting = set(filter(can_wait, block.nodes))
    merges: dict[Node, list[Node]] = defaultdict(list)
    for node in block.nodes:
        if isinstance(node, Merge):
            merges[node.branch].append(node)
    unmoved = [node for node in block.nodes if node not in waiting and not isinstance(node, Merge)]
    ordered = []
    for node in unmoved:
        needed = [arg for reader in [*within(node), *merges[node]] for arg in reader.args]
        ordered += [*release(needed, waiting), node, *merges[node]]
    return ordered


def _split(nodes: list[Node]) -> list[list[Node]]:
    """Split code into parts of about `cost.LONGEST_PIECE` operations, never between a branch and its merges."""
    parts: list[list[Node]] = [[]]
    length = 0
    for node in nodes:
        if length >= cost.LONGEST_PIECE and not isinstance(node, Merge):
            parts.append([])
            length = 0
        parts[-1].append(node)
        length += len(within(node))
    return parts
