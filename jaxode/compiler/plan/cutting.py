"""Cut long functions into pieces, so that LLVM's time stays in proportion to their length."""

from collections import defaultdict
from collections.abc import Sequence

from jaxode.compiler import cost
from jaxode.compiler.graph.memory import Input, Table
from jaxode.compiler.graph.nodes import NOTHING, Arithmetic, Block, Node
from jaxode.compiler.graph.operations import Call, Function, Get, Invoke, Kernel, Library, Load, Merge, Place, within


def cut(kernel: Kernel) -> None:
    """Replace the body of each long function by calls to its pieces, which share its parameters and its mask."""
    for function in list(kernel.functions):
        body = function.body
        groups = _in_groups(_depth_first(body))
        if len(groups) == 1:
            body.nodes = groups[0]
            continue
        pieces = [Function(f"{function.name}.{k}", Block(body.graph), function.parameters) for k in range(len(groups))]
        for piece, nodes in zip(pieces, groups, strict=True):
            piece.body.mask = body.mask
            piece.body.nodes = nodes
        places = [Place(parameter) for parameter in function.parameters]
        body.nodes = [Call(body, NOTHING, (body.mask,), piece, places) for piece in pieces]
        kernel.functions += pieces


def can_wait(node: Node) -> bool:
    """Tell whether an operation gives the same at any later place in its block."""
    if isinstance(node, Get):
        return node.is_stable
    return (
        isinstance(node, Arithmetic | Invoke | Library)
        or isinstance(node, Load)
        and isinstance(node.memory, Input | Table)
    )


def release(needed: Sequence[Node], waiting: set[Node]) -> list[Node]:
    """Take out of `waiting` all that some values need, and list it depth first."""
    order = []
    stack = [node for node in reversed(needed) if node in waiting]
    while stack:
        if missing := [arg for arg in stack[-1].args if arg in waiting]:
            stack += missing[::-1]
        elif (ready := stack.pop()) in waiting:
            waiting.remove(ready)
            order.append(ready)
    return order


def _depth_first(block: Block) -> list[Node]:
    """Put off each operation until it is needed. A trace goes array by array, which would keep every value alive."""
    waiting = set(filter(can_wait, block.nodes))
    order = []
    merges: dict[Node, list[Node]] = defaultdict(list)
    for node in block.nodes:
        if isinstance(node, Merge):
            merges[node.branch].append(node)
    for node in [node for node in block.nodes if node not in waiting and not isinstance(node, Merge)]:
        needed = [arg for reader in [*within(node), *merges[node]] for arg in reader.args]
        order += [*release(needed, waiting), node, *merges[node]]
    return order


def _in_groups(nodes: list[Node]) -> list[list[Node]]:
    groups: list[list[Node]] = [[]]
    length = 0
    for node in nodes:
        if length >= cost.LONGEST_PIECE and not isinstance(node, Merge):
            groups.append([])
            length = 0
        groups[-1].append(node)
        length += len(within(node))
    return groups
