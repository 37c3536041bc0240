"""What a step of `rodas5p` costs, against the processor's limit of two vector operations in a cycle."""

import re
from functools import partial
from pathlib import Path

import jax
import numpy as np

from benchmarks.harness import chosen, in_turn, main, row
from benchmarks.workloads import networks
from jaxode.backends import native
from jaxode.compiler import passes
from jaxode.compiler.graph.nodes import Arithmetic, Block, Node
from jaxode.compiler.graph.operations import Call, Invoke, Kernel, Repeat, count_uses
from jaxode.compiler.plan.fusing import find_fused

MEMBERS = 256
SMALL = ("Borghans", "Boehm", "Fujita", "Brannmark", "Zheng", "Bachmann", "Isensee")


def _counts(block: Block, fused: set[Node]) -> np.ndarray:
    """Count the operations on floats that always run, with a fused product and sum as one; and the divisions."""
    total = np.zeros(2, int)
    for node in block.nodes:
        if isinstance(node, Arithmetic) and node.args[-1].dtype.kind == "f" and node not in fused:
            total += 1, node.operator in ("div", "sqrt")
        elif isinstance(node, Call | Invoke):
            total += _counts((node.function if isinstance(node, Call) else node.routine).body, fused)
        elif isinstance(node, Repeat):
            total += (node.stop.offset - node.start.offset) * _counts(node.body, fused)
    return total


def cycles() -> None:
    """Cycles are at the nominal clock, for as many members as one register holds, with their starts and saves."""
    hertz = 1e6 * float(re.findall(r"cpu MHz\s*: ([\d.]+)", Path("/proc/cpuinfo").read_text())[0])
    lanes = 8 if "+avx512f" in native.processor()[2] else 4
    print(f"{hertz / 1e9:.2f} GHz, {lanes} lanes")
    row("network", "operations", "divisions", "cycles", "cycles an operation", "over the limit", "gain from the lanes")
    for name in chosen(SMALL):
        network, kernels = networks.Network(name), list[Kernel]()
        members = jax.device_put(network.near_the_fit(MEMBERS))
        solve = partial(network.solve, rtol=1e-8, method="rodas5p")
        batch, one_by_one = jax.jit(jax.vmap(solve)), jax.jit(partial(jax.lax.map, solve))
        passes.OBSERVERS.append(kernels.append)
        stats = batch(members).stats
        passes.OBSERVERS.pop()
        operations, divisions = _counts(kernels[-1].advance, find_fused(kernels[-1], count_uses(kernels[-1]))).tolist()
        together, alone = in_turn(partial(batch, members), partial(one_by_one, members))
        spent = hertz * together * lanes / float(np.sum(stats.steps + stats.rejected))
        row(name, operations, divisions, spent, spent / operations, 2 * spent / operations, alone / together)


if __name__ == "__main__":
    main(__doc__, cycles)
