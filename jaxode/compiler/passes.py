"""Run the passes that all targets share, from a program's jaxprs to a plan that `emit` can write."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from jaxode.compiler.graph.nodes import Node
from jaxode.compiler.graph.operations import Kernel, count_uses
from jaxode.compiler.plan.cutting import cut
from jaxode.compiler.plan.fusing import find_fused
from jaxode.compiler.plan.homes import find_homes
from jaxode.compiler.plan.ordering import order
from jaxode.compiler.plan.rerolling import reroll
from jaxode.compiler.plan.workspace import Workspace, find_kept, lay_out
from jaxode.compiler.simplify.liveness import prune
from jaxode.compiler.simplify.sinking import sink
from jaxode.compiler.trace.stages import Stages, build_kernel

OBSERVERS: list[Callable[[Kernel], None]] = []  # Each is shown the kernel after each pass. Tests add the checker.


class KernelPlan(NamedTuple):
    """A kernel that is ready to be emitted.

    Attributes:
        kernel: The graph.
        workspace: Where its vectors lie.
        kept: The values that wait in the workspace between functions.
        homes: The values of the main loop that are written straight into the slot of a state.
        fused: The products that are not rounded before they are added.
        registers: How many SIMD registers of members to run side by side, or None to judge by the code.
    """

    kernel: Kernel
    workspace: Workspace
    kept: set[Node]
    homes: dict[Node, Node]
    fused: set[Node]
    registers: int | None = None


def make_plan(stages: Stages, shared: Collection[int] = ()) -> KernelPlan:
    """Trace, simplify and plan; or raise `Unsupported`. The inputs at the `shared` positions have no batch axis."""
    kernel = build_kernel(stages, shared)
    prune(kernel)
    _observe(kernel)
    for rewrite in (sink, reroll):
        has_changed = rewrite(kernel)
        if has_changed:
            prune(kernel)
            _observe(kernel)
    workspace = lay_out(kernel)
    cut(kernel)
    uses = count_uses(kernel)
    order(kernel, uses)
    _observe(kernel)
    return KernelPlan(
        kernel=kernel,
        workspace=workspace,
        kept=find_kept(kernel),
        homes=find_homes(kernel),
        fused=find_fused(kernel, uses),
        registers=stages.registers,
    )


def _observe(kernel: Kernel) -> None:
    for observer in OBSERVERS:
        observer(kernel)
