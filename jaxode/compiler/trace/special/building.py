"""The two ways in which a special function enters a graph: as a routine, and as an iteration.

Either runs once for each member, outside the step loop, if its arguments depend on the inputs alone.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext

import numpy as np

from jaxode.compiler.graph.nodes import NOTHING, Node, select
from jaxode.compiler.graph.operations import Carry, While

ROUNDING = 2.0**-54  # A term that is smaller than this share of a sum does not change it.
# Series and continued fractions take up to 9 sqrt(a) terms for a shape parameter a, so this serves up to a = 1e10.
_MOST_PASSES = 1_000_000

# Takes the number of the pass, counted from 1, and the state. Returns the next state, and the lanes that go on.
Pass = Callable[..., tuple[Sequence[Node], Node]]


def in_double(function: Callable[..., Node]) -> Callable[..., Node]:
    """Return a function that takes floats of any precision, given one that takes doubles."""
    return lambda *args: function(*(arg.astype(np.float64) for arg in args)).astype(args[0].dtype)


def invoke(function: Callable[..., Node], *args: Node) -> Node:
    """Apply a function as a routine, whose code a kernel holds only once, under the function's name.

    The function must neither `iterate` nor `invoke` another.
    """
    return args[0].block.graph.invoke(function.__name__, function, args)


def iterate(advance: Pass, initial: Sequence[Node], needed: Node, reads: Sequence[Node]) -> list[Node]:
    """Advance a state until each lane has converged, and return it. A lane that never does gets NaN.

    Args:
        advance: Adds one pass to the graph.
        initial: The first state, as doubles.
        needed: The lanes that take any pass at all.
        reads: All that `advance` reads besides the state, which decides whether the loop can leave the step loop.
    """
    graph = needed.block.graph
    is_fixed = all(node.block is graph.root for node in (*initial, needed, *reads))
    with graph.at_root() if is_fixed else nullcontext():
        outer = graph.current
        with graph.block(outer.mask, repeats_in=outer) as test:
            first_values = (needed, initial[0].like(1), *initial)
            carries = [Carry(block=test, dtype=node.dtype, args=(node,)) for node in first_values]
            unconverged, pass_number, *state = carries
            active = unconverged & (pass_number <= _MOST_PASSES)
            with graph.block(outer.mask & active, repeats_in=outer) as body:
                following, goes_on = advance(pass_number, *state)
                next_values = (goes_on, pass_number + 1, *following)
                for carry, node in zip(carries, next_values, strict=True):
                    carry.args += (select(active, node, carry),)  # A lane that has converged keeps its values.
        graph.add(While(block=outer, dtype=NOTHING, args=(body.mask,), body=body, carries=carries, test=test))
        for carry in carries:  # From here on, a carry stands for its final value.
            carry.block = outer
        return [select(unconverged, np.nan, node) for node in state]
