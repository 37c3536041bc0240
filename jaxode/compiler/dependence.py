"""Find which components of a direction each component of a linear function of it depends on.

The function is traced to a graph, which is then run on sets of components in place of numbers. All the passes of a
loop are run at once, as NumPy arrays of sets.

For v -> (v[0] * a, v[0] + v[1]), the inputs are the sets {0} and {1}, and each operation takes the union of its
operands' sets. The results, {0} and {0, 1}, are the rows of the Jacobian's pattern.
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
from jaxode.compiler.trace.looped.forms import Value, to_view, unpacked
from jaxode.compiler.trace.looped.fusion import copied
from jaxode.compiler.trace.state import Trace
from jaxode.jaxprs.private import AnyJaxpr, open_jaxpr, shape_of
from jaxode.sparse.pattern import Pattern, Ragged

Components = frozenset[int]  # The components of the direction that one value depends on.
_NONE: Components = frozenset()
_ALL: Components = frozenset([-1])  # Stands for every component, and is recognised by its identity.
_MOST_LISTED = 1_000  # A row with more entries than this is taken to be full.
# Limits on the memory and the time of the search, beyond which the pattern is taken to be dense.
_MOST_PASSES = 2_000_000  # Of one loop, over all passes of the loops around it.
_MOST_ROUNDS = 30  # Runs through a loop whose passes feed one another.
_LARGEST_NEARLY_DENSE = 100  # Equations. In a larger system, a pattern that is over half full is taken to be dense.


class _TooDense(Exception):
    """The search would cost more than knowing the pattern could save."""


def _join(a: Components, b: Components) -> Components:
    """Return the union of two sets, or `_ALL` if it is too large. Where it can, it reuses one of the two."""
    if a is b or not b or a is _ALL:
        return a
    if not a or b is _ALL:
        return b
    union = a | b
    return _ALL if len(union) > _MOST_LISTED else union


def _join_all(sets: np.ndarray) -> Components:
    """Return the union of an array of sets, or `_ALL` if it is too large."""
    distinct = {id(components): components for components in sets.flat}.values()
    if any(components is _ALL for components in distinct):
        return _ALL
    union = _NONE.union(*distinct)
    return _ALL if len(union) > _MOST_LISTED else union


_join_each = np.frompyfunc(_join, nin=2, nout=1)  # `_join`, element by element, on arrays of sets.


def _filled(length: int, components: Components = _NONE) -> np.ndarray:
    """Return an array whose every element is the same set."""
    sets = np.empty(length, object)
    sets.fill(components)
    return sets


class _LoopPasses:
    """All the passes of one block, over all the passes of the loops around it. Each value is an array over the passes.

    Attributes:
        cells: For each memory that depends on the direction, the set of each cell. All blocks share this dict.
        outer: The passes of the block around this one, or None for the outermost.
        parents: For each of these passes, the pass of the outer block to which it belongs.
        sets: For each value that depends on the direction, its set in each pass.
        numbers: For each counter, and each lookup that can serve in an index, its value in each pass.
    """

    def __init__(self, cells: dict[Memory, np.ndarray], outer: _LoopPasses | None, parents: np.ndarray) -> None:
        self.cells = cells
        self.outer = outer
        self.parents = parents
        self.sets: dict[Node, np.ndarray] = {}
        self.numbers: dict[Node, np.ndarray] = {}

    def _find(self, node: Node, table: Callable[[_LoopPasses], dict[Node, np.ndarray]]) -> np.ndarray | None:
        """Return a node's entry for each of these passes, from the `table` of this block or of one around it."""
        if node in table(self) or self.outer is None:
            return table(self).get(node)
        found = self.outer._find(node, table)
        return None if found is None else found[self.parents]

    def depends(self, *nodes: Node) -> np.ndarray | None:
        """Return the union of the sets of some values in each pass, or None if none depends on the direction."""
        found = [sets for node in nodes if (sets := self._find(node, lambda passes: passes.sets)) is not None]
        return reduce(_join_each, found) if found else None

    def position(self, index: Index) -> np.ndarray:
        """Return the value of an index in each pass."""
        total = np.full(len(self.parents), index.offset)
        for node, stride in index.terms:
            numbers = self._find(node, lambda passes: passes.numbers)
            assert numbers is not None
            total += stride * numbers
        return total

    def run(self, block: Block) -> None:
        """Go through a block's operations. Every branch is assumed to be taken."""
        for node in block.nodes:
            if isinstance(node, Branch):
                self.run(node.body)
            elif isinstance(node, Loop):
                self._run_loop(node)
            elif isinstance(node, Put | Store):
                self._write(node)
            elif isinstance(node, Lookup) and isinstance(node.memory, Table) and node.dtype.kind == "i":
                self.numbers[node] = node.memory.values.reshape(-1)[self.position(node.index)].astype(int)
            elif (sets := self._sets_of(node)) is not None:
                self.sets[node] = sets

    def _sets_of(self, node: Node) -> np.ndarray | None:
        """Return what the result of an operation depends on in each pass, or None if it is nothing."""
        if isinstance(node, Get) and node.memory in self.cells:
            return self.cells[node.memory][self.position(node.index)]
        if isinstance(node, Load) and node.memory in self.cells:  # Its position is unknown, so it may read any cell.
            return _filled(len(self.parents), _join_all(self.cells[node.memory]))
        return self.depends(*node.args)

    def _write(self, node: Put | Store) -> None:
        """Add to the sets of the cells that an operation may write. They keep what they depended on before."""
        sets = self.depends(*node.args)
        if sets is None:
            return
        memory = node.memory
        if memory not in self.cells:
            self.cells[memory] = _filled(memory.cells)
        if isinstance(node, Put):
            _join_each.at(self.cells[memory], self.position(node.index), sets)
        else:  # Its position is unknown, so it may write any cell.
            self.cells[memory] = _join_each(self.cells[memory], _filled(1, _join_all(sets)))

    def _passes_of(self, loop: Loop) -> tuple[_LoopPasses, np.ndarray]:
        """Return the passes of a loop, and their bounds: pass i of this block holds `bounds[i] : bounds[i + 1]`.

        A `While` counts as a single pass, which `_run_loop` repeats.
        """
        lengths = np.ones(len(self.parents), int)
        if isinstance(loop, Repeat):
            lengths = np.maximum(self.position(loop.stop - loop.start), 0)
        if lengths.sum() > _MOST_PASSES:
            raise _TooDense
        bounds = np.append(0, np.cumsum(lengths))
        parents = np.repeat(np.arange(len(lengths)), lengths)
        inner = _LoopPasses(self.cells, outer=self, parents=parents)
        if isinstance(loop, Repeat):
            shifts = self.position(loop.start) - bounds[:-1]  # From the number of a pass to the value of the counter.
            inner.numbers[loop.counter] = np.arange(bounds[-1]) + shifts[parents]
        return inner, bounds

    def _run_loop(self, loop: Loop) -> None:
        """Go through a loop. If its passes feed one another, go round again until no set grows."""
        inner, bounds = self._passes_of(loop)
        nodes = [node for block in inner_blocks(loop) for node in walk(block)]
        read = {vector for node in nodes for vector in vectors_read(node)}
        written = {vector for node in nodes for vector in vectors_written(node)}
        rewritten = read & written
        needs_one_round = not rewritten and _only_accumulates(loop, nodes)
        for carry in loop.carries:
            if (sets := self.depends(carry.initial)) is not None:
                self.sets[carry] = sets

        def total_size() -> int:
            """Count the components in all that one pass hands to the next. `_ALL` counts as more than any other set."""
            arrays = [*map(self.cells.get, rewritten), *map(self.sets.get, loop.carries)]
            every_set = (components for sets in arrays if sets is not None for components in sets)
            return sum(_MOST_LISTED + 1 if components is _ALL else len(components) for components in every_set)

        for _ in range(_MOST_ROUNDS):
            before = total_size()
            for block in inner_blocks(loop):
                inner.run(block)
            self._update_carries(loop, inner, bounds)
            if needs_one_round or total_size() == before:
                return
        raise _TooDense

    def _update_carries(self, loop: Loop, inner: _LoopPasses, bounds: np.ndarray) -> None:
        """Make each carry of a loop depend on all that any of the loop's passes gives it."""
        for carry in loop.carries:
            sets = inner.depends(carry.following)
            if sets is None:
                continue
            by_outer_pass = np.split(sets, bounds[1:-1])
            totals = np.fromiter(map(_join_all, by_outer_pass), object, len(self.parents))
            self.sets[carry] = _join_each(self.sets[carry], totals) if carry in self.sets else totals


def _only_accumulates(loop: Loop, nodes: list[Node]) -> bool:
    """Tell whether each carry of a loop leads to nothing but its own next value, as in a sum. `nodes` are its body."""
    carry_behind: dict[Node, Node] = {carry: carry for carry in loop.carries}  # The carry that each value comes from.
    for node in nodes:
        carries = {carry_behind[arg] for arg in node.args if arg in carry_behind}
        mixes_carries = len(carries) > 1
        stores_a_carry = carries and isinstance(node, Put | Store)
        may_hide_a_carry = isinstance(node, Loop) and loop.carries  # This search does not follow an inner loop.
        if mixes_carries or stores_a_carry or may_hide_a_carry:
            return False
        if carries:
            carry_behind[node] = carries.pop()
    return all(carry_behind.get(carry.following, carry) is carry for carry in loop.carries)


def find_dependence(product: AnyJaxpr) -> Pattern:
    """Return the pattern of J, with its diagonal, given the jaxpr of (v, ...) -> J v. If in doubt it is dense."""
    direction, *others = (shape_of(variable.aval) for variable in open_jaxpr(product)[0].invars)
    size = direction.size
    dense = Pattern(size=size, sparse=None)
    form = cost.form_of_function(cost.measure(product), cost.form_of_program(size))
    graph = Trace(form._replace(invokes=True), makes_calls=False)
    seed = Vector(shape=(size,), dtype=direction.dtype)
    inputs: list[Value] = [
        Input(shape=x.shape, dtype=x.dtype, position=k, is_shared=True) for k, x in enumerate(others)
    ]
    # Component j of the direction depends on itself alone.
    cells: dict[Memory, np.ndarray] = {seed: np.fromiter((frozenset([j]) for j in range(size)), object, size)}
    try:
        with graph.block(mask=None) as block:
            outputs = evaluate(graph, product, [unpacked(graph, seed), *inputs])
            (result,) = copied(to_view(graph, outputs[0])).sources
        _LoopPasses(cells, outer=None, parents=np.zeros(1, int)).run(block)
    except (Unsupported, _TooDense):
        return dense
    assert isinstance(result, Vector)
    rows = cells.get(result, _filled(size))
    entries = sum(size if row is _ALL else len(row) for row in rows)
    if size > _LARGEST_NEARLY_DENSE and entries > size**2 // 2:
        return dense
    columns = [range(size) if row is _ALL else sorted(row | {i}) for i, row in enumerate(rows)]
    return Pattern(size=size, sparse=Ragged.of(columns))
