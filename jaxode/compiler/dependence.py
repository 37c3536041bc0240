"""Find which components of a direction each component of a linear function of it depends on.

The function is traced to a graph, which is then run on sets of components in place of numbers. All the passes of a
loop are run at once, as NumPy arrays of sets.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import numpy as np

from jaxode.compiler import cost
from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.graph.memory import Input, Memory, Table, Vector
from jaxode.compiler.graph.nodes import Block, Node
from jaxode.compiler.graph.operations import (
    Branch,
    Get,
    Index,
    Load,
    Lookup,
    Loop,
    Put,
    Repeat,
    Store,
    inner_blocks,
    vectors_read,
    vectors_written,
    walk,
)
from jaxode.compiler.trace.interpret import evaluate
from jaxode.compiler.trace.rolled.forms import Value, to_view, unpacked
from jaxode.compiler.trace.rolled.fusion import copied
from jaxode.compiler.trace.state import Trace
from jaxode.jaxprs.private import AnyJaxpr, open_jaxpr, shape_of
from jaxode.sparse.pattern import Pattern, Ragged

Components = frozenset[int]
_NONE: Components = frozenset()
_ALL: Components = frozenset([-1])
_MOST_LISTED = 1_000  # A row with more entries than this is taken to be full.
_MOST_PASSES = 2_000_000
_MOST_ROUNDS = 30


class _TooDense(Exception):
    """The search would cost more than knowing the pattern could save."""


def _join(a: Components, b: Components) -> Components:
    if a is b or not b or a is _ALL:
        return a
    if not a or b is _ALL:
        return b
    union = a | b
    return _ALL if len(union) > _MOST_LISTED else union


def _join_all(sets: np.ndarray) -> Components:
    distinct = {id(components): components for components in sets.flat}.values()
    if any(components is _ALL for components in distinct):
        return _ALL
    union = _NONE.union(*distinct)
    return _ALL if len(union) > _MOST_LISTED else union


_join_each = np.frompyfunc(_join, 2, 1)


def _filled(length: int, components: Components = _NONE) -> np.ndarray:
    sets = np.empty(length, object)
    sets.fill(components)
    return sets


class _Passes:
    """All the passes of one block, with each value as an array that has an entry for each.

    Attributes:
        outer: The passes of the block around it.
        parents: The pass of that block to which each of these belongs.
    """

    def __init__(self, cells: dict[Memory, np.ndarray], outer: _Passes | None, parents: np.ndarray) -> None:
        self.cells = cells
        self.outer = outer
        self.parents = parents
        self.sets: dict[Node, np.ndarray] = {}
        self.numbers: dict[Node, np.ndarray] = {}

    def _find(self, node: Node, table: Callable[[_Passes], dict[Node, np.ndarray]]) -> np.ndarray | None:
        if node in table(self) or self.outer is None:
            return table(self).get(node)
        found = self.outer._find(node, table)
        return None if found is None else found[self.parents]

    def depends(self, *nodes: Node) -> np.ndarray | None:
        """Return what some values depend on, or None if it is nothing."""
        found = [sets for node in nodes if (sets := self._find(node, lambda passes: passes.sets)) is not None]
        return reduce(_join_each, found) if found else None

    def position(self, index: Index) -> np.ndarray:
        """Return the value of an index."""
        total = np.full(len(self.parents), index.offset)
        for node, stride in index.terms:
            numbers = self._find(node, lambda passes: passes.numbers)
            assert numbers is not None
            total += stride * numbers
        return total

    def run(self, block: Block) -> None:
        """Go through a block's operations."""
        for node in block.nodes:
            if isinstance(node, Branch):
                self.run(node.body)
            elif isinstance(node, Loop):
                self._loop(node)
            elif (sets := self._operation(node)) is not None:
                self.sets[node] = sets

    def _operation(self, node: Node) -> np.ndarray | None:
        if isinstance(node, Lookup) and isinstance(node.memory, Table) and node.dtype.kind == "i":
            self.numbers[node] = node.memory.values.reshape(-1)[self.position(node.index)].astype(int)
        elif isinstance(node, Get) and node.memory in self.cells:
            return self.cells[node.memory][self.position(node.index)]
        elif isinstance(node, Load) and node.memory in self.cells:
            return _filled(len(self.parents), _join_all(self.cells[node.memory]))
        elif not isinstance(node, Put | Store):
            return self.depends(*node.args)
        elif (sets := self.depends(*node.args)) is not None:
            if node.memory not in self.cells:
                self.cells[node.memory] = _filled(node.memory.cells)
            if isinstance(node, Put):
                _join_each.at(self.cells[node.memory], self.position(node.index), sets)
            else:
                self.cells[node.memory] = _join_each(self.cells[node.memory], _filled(1, _join_all(sets)))
        return None

    def _inner(self, loop: Loop) -> tuple[_Passes, np.ndarray]:
        """Return the passes of a loop, and where those for each pass of this block begin."""
        lengths = np.ones(len(self.parents), int)
        if isinstance(loop, Repeat):
            lengths = np.maximum(self.position(loop.stop - loop.start), 0)
        if lengths.sum() > _MOST_PASSES:
            raise _TooDense
        bounds = np.append(0, np.cumsum(lengths))
        inner = _Passes(self.cells, self, np.repeat(np.arange(len(lengths)), lengths))
        if isinstance(loop, Repeat):
            inner.numbers[loop.counter] = (
                np.arange(bounds[-1]) + (self.position(loop.start) - bounds[:-1])[inner.parents]
            )
        return inner, bounds

    def _loop(self, loop: Loop) -> None:
        """A carry depends on all that any pass gives it. If passes feed one another, go round until that settles."""
        (inner, bounds) = self._inner(loop)
        nodes = [node for block in inner_blocks(loop) for node in walk(block)]
        rewritten = {x for node in nodes for x in vectors_read(node)} & {
            x for node in nodes for x in vectors_written(node)
        }
        is_reduction = not rewritten and _only_accumulates(loop, nodes)
        for carry in loop.carries:
            if (sets := self.depends(carry.initial)) is not None:
                self.sets[carry] = sets

        def progress() -> int:
            arrays = [*map(self.cells.get, rewritten), *map(self.sets.get, loop.carries)]
            return sum(len(x) + _MOST_LISTED * (x is _ALL) for sets in arrays if sets is not None for x in sets)

        for _ in range(_MOST_ROUNDS):
            before = progress()
            for block in inner_blocks(loop):
                inner.run(block)
            for carry in loop.carries:
                if (sets := inner.depends(carry.following)) is not None:
                    totals = np.fromiter(map(_join_all, np.split(sets, bounds[1:-1])), object, len(self.parents))
                    self.sets[carry] = _join_each(self.sets[carry], totals) if carry in self.sets else totals
            if is_reduction or progress() == before:
                return
        raise _TooDense


def _only_accumulates(loop: Loop, nodes: list[Node]) -> bool:
    """Tell whether each carry leads to nothing but its own next value."""
    leads: dict[Node, Node] = {carry: carry for carry in loop.carries}
    for node in nodes:
        origins = {leads[arg] for arg in node.args if arg in leads}
        if len(origins) > 1 or origins and isinstance(node, Put | Store) or isinstance(node, Loop) and loop.carries:
            return False
        if origins:
            leads[node] = origins.pop()
    return all(leads.get(carry.following, carry) is carry for carry in loop.carries)


def find_dependence(product: AnyJaxpr) -> Pattern:
    """Return the pattern, with its diagonal, of a jaxpr that is linear in its first input. If in doubt it is dense."""
    direction, *others = (shape_of(variable.aval) for variable in open_jaxpr(product)[0].invars)
    size = direction.size
    dense = Pattern(size=direction.size, sparse=None)
    form = cost.form_of_function(cost.measure(product), cost.form_of_program(size))
    graph = Trace(form._replace(invokes=True), makes_calls=False)
    seed = Vector((size,), direction.dtype)
    inputs: list[Value] = [
        Input(shape=x.shape, dtype=x.dtype, position=k, is_shared=True) for k, x in enumerate(others)
    ]
    cells: dict[Memory, np.ndarray] = {seed: np.fromiter((frozenset([j]) for j in range(size)), object, size)}
    try:
        with graph.block(None) as block:
            (result,) = copied(to_view(graph, evaluate(graph, product, [unpacked(graph, seed), *inputs])[0])).sources
        _Passes(cells, None, np.zeros(1, int)).run(block)
    except (Unsupported, _TooDense):
        return dense
    assert isinstance(result, Vector)
    rows = cells.get(result, _filled(size))
    if size > 100 and sum(size if row is _ALL else len(row) for row in rows) > size**2 // 2:
        return dense
    return Pattern(size, Ragged.of([range(size) if row is _ALL else sorted(row | {i}) for i, row in enumerate(rows)]))
