"""Choose how many members run side by side."""

from jaxode.compiler.cost import MOST_WORKSPACE
from jaxode.compiler.graph.operations import Branch, Call, Invoke, Kernel, Library, Loop, Merge, Repeat, walk


def choose_lanes(kernel: Kernel, lane_bytes: int, register: int, members: int, registers: int | None = None) -> int:
    """Fill the registers, of so many bytes, unless the members are too few or their workspaces too large."""
    width = max((state.dtype.itemsize for state in kernel.states if state.dtype.kind == "f"), default=8)
    lanes = min(register // width * (registers or _registers(kernel)), 32)
    is_large = any(isinstance(node, Repeat) for body in kernel.bodies for node in walk(body))
    while lanes > 1 and (lanes * lane_bytes > MOST_WORKSPACE or members == 1 or is_large and 2 * members <= lanes):
        lanes //= 2
    return lanes


def _registers(kernel: Kernel) -> int:
    """A short step needs several registers of lanes to hide the latency of its operations.

    But each lane adds to the spills, and to the chance that some lane takes a branch or iterates once more.
    """
    nodes = walk(kernel.advance)
    called = [node for function in kernel.functions for node in walk(function.body)]
    if any(isinstance(node, Repeat) for node in nodes + called) or len(called) > len(nodes):
        return 1
    if any(isinstance(node, Branch | Loop) for node in nodes):
        resting = [s for s in kernel.states if isinstance(s.following, Merge) and s.following.otherwise is s]
        has_long_chains = any(isinstance(node, Library | Invoke) for node in nodes + called)  # As a power is.
        return 2 if len(kernel.states) - len(resting) <= (36 if has_long_chains else 32) else 1
    operations = len(nodes) + sum(len(node.function.body.nodes) for node in nodes if isinstance(node, Call))
    return 4 if operations < 1000 else 2 if operations < 4000 else 1
