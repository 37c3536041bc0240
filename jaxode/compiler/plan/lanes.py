"""Choose how many members run side by side.

A short step needs several SIMD registers of lanes to hide the latency of its operations. But each lane adds to the
spills, and to the chance that some lane takes a branch or iterates once more. The thresholds here balance the two.
"""

from jaxode.compiler.cost import MOST_WORKSPACE
from jaxode.compiler.graph.operations import Branch, Call, Carry, Invoke, Kernel, Library, Loop, Merge, Repeat, walk

MOST_LANES = 32
# A step with branches or loops gets two registers if it changes at most so many states in every pass, and else one.
_MOST_STATES = 32
_MOST_STATES_WITH_LONG_CHAINS = 36  # A long chain of operations, as in a power, leaves more latency to hide.
# A step without branches or loops gets four registers, or two, if it has fewer operations than these; and else one.
_OPERATIONS_FOR_FOUR = 1000
_OPERATIONS_FOR_TWO = 4000


def choose_lanes(
    kernel: Kernel, lane_bytes: int, register_bytes: int, members: int, registers: int | None = None
) -> int:
    """Return the lanes that fill some SIMD registers; or fewer, if the members are few or their workspaces too large.

    Args:
        kernel: The kernel to run.
        lane_bytes: The size of one member's workspace.
        register_bytes: The size of one SIMD register.
        members: The size of the batch.
        registers: How many registers to fill, or None to judge by the kernel's code.
    """
    float_bytes = max((state.dtype.itemsize for state in kernel.states if state.dtype.kind == "f"), default=8)
    lanes_per_register = register_bytes // float_bytes
    lanes = min(lanes_per_register * (registers or _choose_registers(kernel)), MOST_LANES)
    if members == 1:
        return 1
    is_looped = any(isinstance(node, Repeat) for body in kernel.bodies for node in walk(body))
    while lanes > 1:
        is_too_large = lanes * lane_bytes > MOST_WORKSPACE
        is_half_empty = 2 * members <= lanes
        if not (is_too_large or (is_looped and is_half_empty)):
            break
        lanes //= 2
    return lanes


def _choose_registers(kernel: Kernel) -> int:
    """Return how many registers of lanes suit a kernel's step: 1, 2 or 4."""
    in_step = walk(kernel.advance)
    in_functions = [node for function in kernel.functions for node in walk(function.body)]
    everywhere = in_step + in_functions
    if any(isinstance(node, Repeat) for node in everywhere) or len(in_functions) > len(in_step):
        return 1
    if any(isinstance(node, Branch | Loop) for node in in_step):
        changing = sum(not _changes_only_in_a_branch(state) for state in kernel.states)
        has_long_chains = any(isinstance(node, Library | Invoke) for node in everywhere)
        most = _MOST_STATES_WITH_LONG_CHAINS if has_long_chains else _MOST_STATES
        return 2 if changing <= most else 1
    operations = len(in_step) + sum(len(node.function.body.nodes) for node in in_step if isinstance(node, Call))
    if operations < _OPERATIONS_FOR_FOUR:
        return 4
    return 2 if operations < _OPERATIONS_FOR_TWO else 1


def _changes_only_in_a_branch(state: Carry) -> bool:
    return isinstance(state.following, Merge) and state.following.otherwise is state
