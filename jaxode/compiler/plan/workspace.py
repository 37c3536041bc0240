"""Lay out a thread's working memory. Vectors whose lives do not overlap share it, so that it stays in the cache."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxode.compiler.graph.memory import Memory, Rows, Vector
from jaxode.compiler.graph.nodes import BOOL, Block, Constant, Node
from jaxode.compiler.graph.operations import (
    Get,
    Kernel,
    Load,
    Loop,
    Store,
    inner_blocks,
    vectors_read,
    vectors_written,
    walk,
)

WORD = np.dtype(np.int32)  # In the workspace, a mask is kept as one of these.
SLOT_BYTES = 8  # Enough for a scalar of any dtype. Everything in the workspace begins at a multiple of this.


def held_as(dtype: np.dtype) -> np.dtype:
    """Return the dtype in which the workspace holds a value."""
    return WORD if dtype == BOOL else dtype


@dataclass
class Workspace:
    """Where things live, in bytes for each lane. It begins with the number of the member in each lane.

    Attributes:
        size: The bytes that have been reserved so far.
        end_of_vectors: Where the vectors end. The scratch rows follow, of which a member may use only a few.
        offsets: Where each thing begins. A key is a memory, a node, or a name that `emit` has chosen.
    """

    size: int = SLOT_BYTES
    end_of_vectors: int = SLOT_BYTES
    offsets: dict[Hashable, int] = field(default_factory=lambda: {"members": 0})

    def reserve(self, key: Hashable, size: int = SLOT_BYTES) -> int:
        """Return where something lives, making room for it on first use."""
        if key not in self.offsets:
            self.offsets[key] = self.size
            self.size += size + -size % SLOT_BYTES
        return self.offsets[key]

    def copy(self) -> "Workspace":
        """Return a layout that can be added to."""
        return Workspace(size=self.size, end_of_vectors=self.end_of_vectors, offsets=dict(self.offsets))


def lane_bytes(memory: Memory) -> int:
    """Return the size of one member's cells in the workspace."""
    return memory.cells * held_as(memory.cell_dtype).itemsize


@dataclass(eq=False, slots=True)
class _Span:
    """The times at which an operation, with all that it holds, begins and ends. Time is counted in operations."""

    first: int
    last: int


class _Tenant(NamedTuple):
    """The latest vector to have been given some part of the workspace, and the time of its last use."""

    vector: Vector
    until: int


def _lifetimes(body: Block) -> dict[Vector, tuple[int, int]]:
    """Find when each vector is first and last used in a stage or a function.

    A vector that is used both inside a loop and outside it lives through the whole of that loop.
    """
    # For each use of a vector: the spans of the loops around it, outermost first, and then the span of the use itself.
    uses: dict[Vector, list[list[_Span]]] = defaultdict(list)
    clock = 0

    def follow(block: Block, loops: list[_Span]) -> None:
        """Record the uses in a block that lies within some loops."""
        nonlocal clock
        for node in block.nodes:
            clock += 1
            span = _Span(first=clock, last=clock)
            for vector in [*vectors_read(node), *vectors_written(node)]:
                uses[vector].append([*loops, span])
            for inner in inner_blocks(node):
                follow(inner, [*loops, span] if isinstance(node, Loop) else loops)
            span.last = clock

    follow(body, loops=[])
    lifetimes = {}
    for vector, nests in uses.items():
        first_use = nests[0]
        last_use = nests[-1]
        depth = 0  # Skip the loops that hold both the first use and the last, and so every use.
        while depth < min(len(first_use), len(last_use)) - 1 and first_use[depth] is last_use[depth]:
            depth += 1
        lifetimes[vector] = first_use[depth].first, last_use[depth].last
    return lifetimes


def lay_out(kernel: Kernel) -> Workspace:
    """Place the vectors and the scratch rows. Single values get their slots as they are emitted."""
    workspace = Workspace()
    _place_vectors(kernel, workspace)
    workspace.end_of_vectors = workspace.size
    for body in kernel.bodies:
        for node in walk(body):
            if isinstance(node, Load | Store) and isinstance(node.memory, Rows) and node.memory.output is None:
                workspace.reserve(node.memory, lane_bytes(node.memory))
    return workspace


def _place_vectors(kernel: Kernel, workspace: Workspace) -> None:
    """Reserve room for each vector. Within one stage or function, a vector takes over from a dead one of its size."""
    lifetimes_by_body = [_lifetimes(body) for body in kernel.bodies]
    bodies_using = Counter(vector for lifetimes in lifetimes_by_body for vector in lifetimes)
    parameters = {parameter for function in kernel.functions for parameter in function.parameters}
    for lifetimes in lifetimes_by_body:
        tenants: dict[int, list[_Tenant]] = defaultdict(list)  # By size in bytes.
        for vector, (first, last) in sorted(lifetimes.items(), key=lambda item: item[1]):
            size = lane_bytes(vector)
            if vector in parameters:  # It stands for memory of the caller's.
                continue
            if vector.is_fixed or bodies_using[vector] > 1:  # It outlives this body, so it shares with nothing.
                workspace.reserve(vector, size)
                continue
            dead = [tenant for tenant in tenants[size] if tenant.until < first]
            if dead:
                latest = max(dead, key=lambda tenant: tenant.until)
                tenants[size].remove(latest)
                workspace.offsets[vector] = workspace.offsets[latest.vector]
            else:
                workspace.reserve(vector, size)
            tenants[size].append(_Tenant(vector=vector, until=last))


def find_kept(kernel: Kernel) -> set[Node]:
    """Find the values that one stage or function computes and another reads, and which so need a slot."""
    results = {
        kernel.advance: [kernel.continues, *(state.following for state in kernel.states)],
        kernel.finish: [kernel.had_phases],
    }
    foreign: set[Node] = set()
    for body in kernel.bodies:
        computed = set(walk(body))
        read = [arg for node in computed for arg in node.args] + results.get(body, [])
        foreign.update(node for node in read if node not in computed)
    return {node for node in foreign if not _is_available_anywhere(node)}


def _is_available_anywhere(node: Node) -> bool:
    """Tell whether a value is a constant, or can be read again from its vector wherever it is used."""
    return isinstance(node, Constant) or (isinstance(node, Get) and node.is_stable)
