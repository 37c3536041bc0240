"""Lay out a thread's working memory. Vectors whose lives do not overlap share it, so that it stays in the cache."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field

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
Span = tuple[int, int]


def held_as(dtype: np.dtype) -> np.dtype:
    """Return the dtype in which the workspace holds a value."""
    return WORD if dtype == BOOL else dtype


@dataclass
class Workspace:
    """Where things live, in bytes for each lane. It begins with the number of the member in each lane.

    Attributes:
        end_of_vectors: Where the vectors end. The scratch rows follow, of which a member may use only a few.
    """

    size: int = 8
    end_of_vectors: int = 8
    offsets: dict[Hashable, int] = field(default_factory=lambda: {"members": 0})

    def reserve(self, key: Hashable, size: int = 8) -> int:
        """Return where something lives, making room for it on first use."""
        if key not in self.offsets:
            self.offsets[key] = self.size
            self.size += -(-size // 8) * 8
        return self.offsets[key]

    def copy(self) -> "Workspace":
        """Return a layout that can be added to."""
        return Workspace(size=self.size, end_of_vectors=self.end_of_vectors, offsets=dict(self.offsets))


def lane_bytes(memory: Memory) -> int:
    """Return the size of one member's cells in the workspace."""
    return memory.cells * held_as(memory.cell_dtype).itemsize


def _lives(body: Block) -> dict[Vector, Span]:
    """Find when each vector is first and last used. One that a loop shares with what is outside lives through it."""
    uses: dict[Vector, list[list[list[int]]]] = defaultdict(list)  # For each use, the spans of its loops and its own.
    clock = 0

    def follow(block: Block, loops: list[list[int]]) -> None:
        nonlocal clock
        for node in block.nodes:
            clock += 1
            span = [clock, clock]
            for vector in [*vectors_read(node), *vectors_written(node)]:
                uses[vector].append([*loops, span])
            for inner in inner_blocks(node):
                follow(inner, [*loops, span] if isinstance(node, Loop) else loops)
            span[1] = clock

    follow(body, [])
    lives = {}
    for vector, nests in uses.items():
        first = nests[0]
        last = nests[-1]
        depth = 0
        while depth < min(len(first), len(last)) - 1 and first[depth] is last[depth]:
            depth += 1
        lives[vector] = first[depth][0], last[depth][1]
    return lives


def lay_out(kernel: Kernel) -> Workspace:
    """Place the vectors and the scratch rows. Single values get their slots as they are emitted."""
    workspace = Workspace()
    lives = [_lives(body) for body in kernel.bodies]
    users: dict[Vector, int] = defaultdict(int)
    for vector in (vector for own in lives for vector in own):
        users[vector] += 1
    parameters = {parameter for function in kernel.functions for parameter in function.parameters}
    for own in lives:
        taken: dict[int, list[tuple[int, Vector]]] = defaultdict(list)  # By size: until when, and by what.
        for vector, (first, last) in sorted(own.items(), key=lambda item: item[1]):
            size = lane_bytes(vector)
            if vector in parameters:
                continue
            if vector.is_fixed or users[vector] > 1:
                workspace.reserve(vector, size)
                continue
            free = [entry for entry in taken[size] if entry[0] < first]
            if free:
                latest = max(free, key=lambda entry: entry[0])
                taken[size].remove(latest)
                workspace.offsets[vector] = workspace.offsets[latest[1]]
            workspace.reserve(vector, size)
            taken[size].append((last, vector))
    workspace.end_of_vectors = workspace.size
    for node in (node for body in kernel.bodies for node in walk(body)):
        if isinstance(node, Load | Store) and isinstance(node.memory, Rows) and node.memory.output is None:
            workspace.reserve(node.memory, lane_bytes(node.memory))
    return workspace


def find_kept(kernel: Kernel) -> set[Node]:
    """Find the values that one function computes and another reads, and which so need a slot."""
    kept: set[Node] = set()
    results = {kernel.advance: [kernel.continues, *(state.following for state in kernel.states)]}
    for body in kernel.bodies:
        own = set(walk(body))
        read = [arg for node in own for arg in node.args] + (results | {kernel.finish: [kernel.had_phases]}).get(
            body, []
        )
        kept.update(node for node in read if node not in own)
    return {node for node in kept if not isinstance(node, Constant) and not (isinstance(node, Get) and node.is_stable)}
