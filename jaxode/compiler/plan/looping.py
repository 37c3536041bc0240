"""The second half of rerolling: write a loop for each group of expressions that `grouping.py` has found.

A loop cannot name separate scalars. So each value that passes between expressions gets a *slot*, which is a cell of
one vector for each dtype, and a loop finds the slots of each pass in a constant table.
"""

import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from jaxode.compiler.graph.builder import Graph
from jaxode.compiler.graph.memory import Input, Memory, Vector
from jaxode.compiler.graph.nodes import INDEX, NOTHING, Block, Constant, Node, select
from jaxode.compiler.graph.operations import Get, Index, Invoke, Load, Put, Routine
from jaxode.compiler.plan.grouping import FEWEST_PASSES, Group, Grouping, columns_of, shared_input
from jaxode.sparse.blocks import SIDE_BY_SIDE, Blocks


def _needs_slots(column: Sequence[Node]) -> bool:
    """Tell whether a loop must read an operand from slots, given the operand's value in each pass.

    A column of constants, or of cells of one shared input, is read where it lies. That takes no room in each lane.
    """
    if all(isinstance(node, Constant) for node in column):
        return False
    inputs = set(map(shared_input, column))
    return len(inputs) > 1 or None in inputs


def _blocks_of(sums: Group) -> Blocks:
    """Lay out a group of sums side by side."""
    return Blocks.of(np.array([len(expression.weights) for expression in sums]))


def _is_padded(group: Group) -> bool:
    """Tell whether a group holds sums, of which some are shorter than the others in their block."""
    return group[0].is_sum and bool(_blocks_of(group).is_padding.any())


class _Slots(NamedTuple):
    """Where the values of a stretch of code are kept.

    Attributes:
        vectors: The vector for the values of each dtype.
        positions: The cell of each value in that vector.
        inputs: The values from outside the stretch that must be copied to their slots before the loops run.
    """

    vectors: dict[np.dtype, Vector]
    positions: dict[Node, int]
    inputs: list[Node]


def _assign_slots(grouping: Grouping, results: list[Node], start: Block) -> _Slots:
    """Give a slot to each root, and to each input that needs one.

    A slot is used again after the last group that reads it, so that the vectors stay in the cache.

    Args:
        grouping: The stretch of code.
        results: The values that are read after the stretch, and so keep their slots to the end.
        start: The block that runs as a member starts. Its values are stored only once, so their slots are not reused.
    """
    reads = [
        [node for column in columns_of(group) if _needs_slots(column) for node in column] for group in grouping.groups
    ]
    last_reader = {node: number for number, nodes in enumerate(reads) for node in nodes}
    last_reader |= dict.fromkeys(results, len(reads))
    inputs = [node for node in grouping.inputs if node in last_reader]
    # The padding of short sums reads a slot that holds zero.
    zeros = [group[0].root.like(0) for group in grouping.groups if _is_padded(group)]
    inputs = list(dict.fromkeys([*inputs, *zeros]))

    positions: dict[Node, int] = {}
    lengths: Counter[np.dtype] = Counter()
    free: dict[np.dtype, list[int]] = defaultdict(list)

    def assign(node: Node) -> None:
        if free[node.dtype]:
            positions[node] = free[node.dtype].pop()
        else:
            positions[node] = lengths[node.dtype]
            lengths[node.dtype] += 1

    for node in inputs:
        assign(node)
    for number, group in enumerate(grouping.groups):
        if group[0].root.dtype != NOTHING:  # A `Put` yields no value.
            for expression in group:
                assign(expression.root)
        for node in dict.fromkeys(reads[number]):
            if last_reader[node] == number and node.block is not start:
                free[node.dtype].append(positions[node])
    vectors = {dtype: Vector(shape=(length,), dtype=dtype) for dtype, length in lengths.items()}
    return _Slots(vectors=vectors, positions=positions, inputs=inputs)


def _source_of(node: Node, stretch: set[Node]) -> Memory | Node:
    """Return the memory from which an input can be read afresh as the stretch begins; if none, the input itself."""
    if isinstance(node, Get) and (node.is_stable or node in stretch):
        return node.memory
    if isinstance(node, Load) and isinstance(node.memory, Input) and node.args[0].equals(0):
        return node.memory
    return node


class LoopWriter:
    """Adds the loops for one stretch of code to a graph's current block.

    In its methods, `counter` is the number of the pass. If the loop is unrolled, the counter is a constant, which is an
    `Index` without terms.

    Args:
        graph: Where the loops are built.
        grouping: The stretch of code.
        results: The values that are read after the stretch.
    """

    def __init__(self, graph: Graph, grouping: Grouping, results: list[Node]) -> None:
        self.graph = graph
        self.grouping = grouping
        self.slots = _assign_slots(grouping, results, graph.root)

    def write(self, stretch: list[Node]) -> None:
        """Copy the inputs to their slots, and then add the loop of each group."""
        self._copy_inputs(set(stretch))
        for group in self.grouping.groups:
            if group[0].is_sum:
                self._write_sums(group)
            else:
                self._loop(len(group), partial(self._write_tree, group))

    def read(self, node: Node) -> Node:
        """Fetch one of the results from its slot, after `write`."""
        return self.graph.get(self.slots.vectors[node.dtype], Index(self.slots.positions[node]))

    def _loop(self, passes: int, body: Callable[[Index], None]) -> None:
        """Add `for counter in range(passes): body(counter)`, unrolled if the passes are few."""
        if passes < FEWEST_PASSES:
            for number in range(passes):
                body(Index(number))
        else:
            self.graph.each(passes, body)

    def _pick(self, positions: Sequence[int], counter: Index) -> Index:
        """Return `positions[counter]`. Evenly spaced positions need no table."""
        if not counter.terms:
            return Index(positions[counter.offset])
        strides = set(np.diff(positions).tolist())
        if len(strides) == 1:
            return counter * strides.pop() + positions[0]
        return self.graph.entry(np.array(positions), counter)

    def _slot(self, nodes: Sequence[Node], counter: Index) -> Index:
        """Return the position of the slot of `nodes[counter]`."""
        return self._pick([self.slots.positions[node] for node in nodes], counter)

    def _store(self, nodes: Sequence[Node], counter: Index, value: Node) -> None:
        """Put a value in the slot of `nodes[counter]`."""
        self.graph.put(self.slots.vectors[value.dtype], self._slot(nodes, counter), value)

    def _fetch(self, column: Sequence[Node], counter: Index, from_slots: bool = False) -> Node:
        """Return the value of `column[counter]`. `from_slots` is for a part of a longer column that needs slots."""
        graph = self.graph
        if from_slots or _needs_slots(column):
            return graph.get(self.slots.vectors[column[0].dtype], self._slot(column, counter))
        if len(set(column)) == 1:
            return column[0]
        shared = shared_input(column[0])
        if shared is None:
            constants = np.array([node.value for node in column if isinstance(node, Constant)])
            return graph.lookup(graph.table(constants), counter)
        if not counter.terms:
            return column[counter.offset]
        cells = [node.offset for node in column if isinstance(node, Load)]
        return graph.lookup(shared, self._pick(cells, counter))

    def _copy_inputs(self, stretch: set[Node]) -> None:
        """Fill the slots of the inputs, with one loop for those that come from the same memory.

        A value that depends on the kernel's inputs alone is copied just once, as a member starts.
        """
        graph = self.graph
        by_source: dict[tuple[bool, Memory | Node], list[Node]] = defaultdict(list)
        for node in self.slots.inputs:
            is_fixed = node.block is graph.root
            by_source[is_fixed, _source_of(node, stretch)].append(node)
        for (is_fixed, _), nodes in by_source.items():
            with graph.at_root() if is_fixed else nullcontext():
                self._loop(len(nodes), partial(self._copy_input, nodes))

    def _copy_input(self, nodes: list[Node], counter: Index) -> None:
        """Fill the slot of `nodes[counter]`. `nodes` is a single value, or several cells of one memory."""
        graph = self.graph
        first = nodes[0]
        if len(nodes) == 1:
            value = first
        elif isinstance(first, Get):
            cells = [node.index.offset for node in nodes if isinstance(node, Get)]
            value = graph.get(first.memory, self._pick(cells, counter))
        else:
            assert isinstance(first, Load)
            offsets = np.array([node.offset for node in nodes if isinstance(node, Load)], INDEX)
            position = graph.lookup(graph.table(offsets), counter)
            value = graph.load(first.memory, position, offset=0)
        self._store(nodes, counter, value)

    def _write_tree(self, group: Group, counter: Index) -> None:
        """Add the code that computes the tree `group[counter]`, by copying the operations of the group's first tree."""
        graph = self.graph
        columns = iter(columns_of(group))  # In depth-first order, as `copy` meets the leaves.
        template = group[0].root

        def copy(node: Node) -> Node:
            """Return the loop's version of one of the template's operations or leaves."""
            if node is not template and node not in self.grouping.joined:
                return self._fetch(next(columns), counter)
            args = tuple(map(copy, node.args))
            if isinstance(node, Invoke) and counter.terms:
                return self._inline(node.routine, args)
            return graph.add(replace(node, block=graph.current, args=args))

        roots = [tree.root for tree in group]
        if isinstance(template, Put):
            value = copy(template.args[0])
            cells = [root.index.offset for root in roots if isinstance(root, Put)]
            graph.put(template.memory, self._pick(cells, counter), value)
        else:
            self._store(roots, counter, copy(template))

    def _inline(self, routine: Routine, args: tuple[Node, ...]) -> Node:
        """Copy a routine's operations into a loop, where its constants stay in registers; return its result."""
        copies = dict(zip(routine.parameters, args, strict=True))
        for node in routine.body.nodes:
            operands = tuple(copies.get(arg, arg) for arg in node.args)
            copies[node] = self.graph.add(replace(node, block=self.graph.current, args=operands))
        return copies[routine.result]

    def _write_sums(self, group: Group) -> None:
        """Add the loops that compute a group of sums, `SIDE_BY_SIDE` at a time, as `Blocks` lays them out.

        for block in range(len(blocks.lengths)):
            totals = [0] * SIDE_BY_SIDE
            for position in range(bounds[block], bounds[block + 1]):
                for j in range(SIDE_BY_SIDE):  # Unrolled.
                    totals[j] += weights[position, j] * (the factors of term blocks.terms[position, j])
            (store the totals in the slots of the sums blocks.rows[block])
        """
        graph = self.graph
        zero = group[0].root.like(0)
        blocks = _blocks_of(group)
        all_weights = np.array([weight for expression in group for weight in expression.weights], zero.dtype)
        weights = np.where(blocks.is_padding, 0, all_weights[blocks.terms])
        bounds = np.cumsum([0, *blocks.lengths]).tolist()

        def term(j: int, position: Index) -> Node:
            """Return the term that the j-th sum of a block gains in one pass.

            In padding the factors are zero as well as the weight, since 0 * inf would be NaN.
            """
            is_padding = blocks.is_padding[:, j]
            factors: list[Node] = []
            unmasked = []  # Cells of a shared input, which has no cell of zero to read.
            for column in columns_of(group):
                part = [column[number] for number in blocks.terms[:, j]]
                if is_padding.any() and not _needs_slots(column) and shared_input(column[0]) is not None:
                    unmasked.append(len(factors))
                else:
                    part = [zero if pads else node for node, pads in zip(part, is_padding, strict=True)]
                factors.append(self._fetch(part, position, from_slots=_needs_slots(column)))
            weight = self._fetch(list(map(zero.like, weights[:, j])), position)
            for index in unmasked:
                factors[index] = select(abs(weight) > 0, factors[index], zero)
            return reduce(operator.mul, factors, weight)

        def add_terms(position: Index, totals: list[Node]) -> list[Node]:
            return [total + term(j, position) for j, total in enumerate(totals)]

        def one_block(block: Index) -> None:
            """Compute the sums of one block, and store them."""
            start = self._pick(bounds, block)
            stop = self._pick(bounds, block + 1)
            totals = graph.repeat(start, stop, add_terms, state=[zero] * SIDE_BY_SIDE)
            for numbers, total in zip(blocks.rows.T, totals, strict=True):
                self._store([group[number].root for number in numbers], block, total)

        graph.each(len(blocks.lengths), one_block)
