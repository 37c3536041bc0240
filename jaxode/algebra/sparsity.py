"""Find which entries of a Jacobian can be non-zero, and which columns can be computed together."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxode.scalar.graph import Block, Graph, Memory, Node, Unsupported, walk
from jaxode.scalar.interpret import evaluate
from jaxode.scalar.memory import Value, checked_dtype, scalars

LARGEST_TRACED = 20_000


@dataclass(frozen=True, eq=False)
class Pattern:
    """The columns in which each row of a square matrix may be non-zero. None stands for all of them."""

    size: int
    rows: tuple[frozenset[int], ...] | None

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry."""
        if self.rows is None:
            return np.divmod(np.arange(self.size**2), self.size)
        pairs = np.array([(i, j) for i, row in enumerate(self.rows) for j in sorted(row)])
        return pairs[:, 0], pairs[:, 1]

    @cached_property
    def colours(self) -> np.ndarray:
        """A colour for each column, such that no row has two entries of one colour (Curtis, Powell and Reid)."""
        if self.rows is None:
            return np.arange(self.size)
        touching: list[list[int]] = [[] for _ in range(self.size)]
        for i, j in zip(*self.entries, strict=True):
            touching[j].append(i)
        colours, used = np.zeros(self.size, int), [0] * self.size
        for j, rows in enumerate(touching):
            taken = 0
            for i in rows:
                taken |= used[i]
            free = ~taken & (taken + 1)
            colours[j] = free.bit_length() - 1
            for i in rows:
                used[i] |= free
        return colours

    def including(self, other: np.ndarray) -> "Pattern":
        """Add the non-zero entries of a matrix."""
        if self.rows is None:
            return self
        return Pattern(
            self.size, tuple(row | set(np.flatnonzero(other[i]).tolist()) for i, row in enumerate(self.rows))
        )


def find_pattern(function: Callable[[Array, Any], Array], y: Any, others: Any) -> Pattern:
    """Trace which components of y each component of `function(y, others)` depends on.

    The diagonal is always included. What cannot be traced is taken to be dense.
    """
    (size,) = y.shape
    if size == 1 or size > LARGEST_TRACED:
        return Pattern(size, None)
    traced = jax.make_jaxpr(lambda v, y, others: jax.jvp(lambda y: function(y, others), (y,), (v,))[1])(y, y, others)
    graph = Graph(budget=20_000 + 300 * size)
    direction = [Node("state", (), y.dtype, None, Block(graph)) for _ in range(size)]
    try:
        leaves = jax.tree.leaves((y, others))
        operands: list[Value] = [Memory("input", leaf.shape, checked_dtype(leaf.dtype)) for leaf in leaves]
        results = scalars(graph, evaluate(graph, traced, [np.array(direction, object), *operands])[0])
    except Unsupported:
        return Pattern(size, None)
    sources = _propagate(graph, {node: 1 << j for j, node in enumerate(direction)})
    masks = [sources.get(node, 0) | 1 << i for i, node in enumerate(results)]
    if size > 100 and sum(mask.bit_count() for mask in masks) > size**2 // 4:
        return Pattern(size, None)
    return Pattern(size, tuple(map(_members, masks)))


def _propagate(graph: Graph, sources: dict[Node, int]) -> dict[Node, int]:
    """Spread sets of components, held as bits, from operands to results; round loops until they settle."""
    nodes = list(walk(graph.root))
    carries = [carry for node in nodes if node.op == "loop" for carry in node.attr[2]]
    while True:
        before = [sources.get(carry, 0) for carry in carries]
        for node in nodes + carries:
            for operand in node.args:
                if operand in sources:
                    sources[node] = sources.get(node, 0) | sources[operand]
        if before == [sources.get(carry, 0) for carry in carries]:
            return sources


def _members(mask: int) -> frozenset[int]:
    members = []
    while mask:
        members.append(mask.bit_length() - 1)
        mask ^= 1 << members[-1]
    return frozenset(members)
