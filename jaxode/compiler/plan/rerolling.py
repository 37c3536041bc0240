"""Turn long straight code back into loops over tables, so that LLVM's time does not grow with the model.

A large model does a few kinds of thing many times. Operations that only one other uses are joined into *trees*, and
chains of additions into *sums*. Each waits for a certain number of others, its level. All those of one level and shape
then become one loop, which finds its operands in a shared vector through a table.
"""

from __future__ import annotations

import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from itertools import count

import numpy as np

from jaxode.compiler import cost
from jaxode.compiler.graph.builder import Graph
from jaxode.compiler.graph.memory import Input, Memory, Table, Vector
from jaxode.compiler.graph.nodes import INDEX, NOTHING, Arithmetic, Constant, Node
from jaxode.compiler.graph.operations import (
    Call,
    Function,
    Get,
    Index,
    Invoke,
    Kernel,
    Library,
    Load,
    Put,
    Routine,
    walk,
    within,
)
from jaxode.sparse.blocks import SIDE_BY_SIDE, Blocks

_LARGEST_TREE = 8  # Operations. Larger trees store less, but fewer of them are alike.
_SHORTEST_SUM = 5  # Terms.
_FEWEST_PASSES = 4  # So few trees are as short written out as in a loop.


@dataclass(eq=False)
class _Item:
    """A tree or a sum.

    Attributes:
        root: The operation that it ends in.
        shape: What it shares with those that one loop can compute.
        leaves: What it reads. A tree's constants are among them. A sum's are the one or two factors of each term.
        weights: For a sum, the constant in each term.
    """

    root: Node
    shape: Hashable
    leaves: list[Node]
    weights: list[float]


def _is_straight(node: Node) -> bool:
    if isinstance(node, Get | Put):
        return not node.index.terms
    return (
        isinstance(node, Arithmetic | Invoke | Library)
        or isinstance(node, Load)
        and isinstance(node.memory, Input | Table)
    )


def _shared_input(node: Node) -> Input | None:
    """Return the input that a value is a cell of, if that is the same for all members."""
    is_cell = isinstance(node, Load) and node.args[0].equals(0)
    return node.memory if is_cell and isinstance(node.memory, Input) and node.memory.is_shared else None  # type: ignore[attr-defined]


def _stretches(nodes: list[Node]) -> Iterator[list[Node]]:
    """Split a block into runs of straight code, in none of which a cell is written and then used again."""
    run: list[Node] = []
    written: set[tuple[Memory, int]] = set()
    for node in nodes:
        cell = (node.memory, node.index.offset) if isinstance(node, Get | Put) else None
        if run and (not _is_straight(node) or not _is_straight(run[-1]) or cell in written):
            yield run
            run = []
            written = set()
        run.append(node)
        if cell is not None and isinstance(node, Put):
            written.add(cell)
    yield run


def _kind(node: Node) -> Hashable:
    if isinstance(node, Arithmetic):
        return node.operator, node.dtype
    own = (field.name for field in fields(node)[len(fields(Node)) :] if field.name != "index")
    return type(node), node.dtype, *(getattr(node, name) for name in own)


class _Forest:
    """A stretch of code, as items in levels.

    Attributes:
        groups: The items of each level and shape, in an order in which they can run.
        inputs: What they read that none of them computes.
        inner: The operations that have been joined into an item.
    """

    def __init__(self, nodes: list[Node], uses: Counter[Node]) -> None:
        self._own = {node for node in nodes if not isinstance(node, Get)}
        self._uses = uses
        self.inner: set[Node] = set()
        items = [self._item(node) for node in reversed(nodes) if node in self._own and node not in self.inner]
        levels: dict[Node, int] = {}
        groups: dict[tuple[int, Hashable], list[_Item]] = defaultdict(list)
        for item in reversed(items):
            levels[item.root] = 1 + max((levels.get(leaf, 0) for leaf in item.leaves), default=0)
            groups[levels[item.root], item.shape].append(item)
        self.groups = [groups[key] for key in sorted(groups, key=lambda key: key[0])]
        leaves = (leaf for group in self.groups for item in group for leaf in item.leaves)
        self.inputs = list(dict.fromkeys(leaf for leaf in leaves if leaf not in levels))

    @property
    def code(self) -> int:
        """Roughly the operations that its loops take."""
        return sum(
            40 if x[0].weights else (2 + 3 * len(x[0].leaves)) * (len(x) if len(x) < _FEWEST_PASSES else 1)
            for x in self.groups
        )

    def _can_join(self, node: Node) -> bool:
        return node in self._own and self._uses[node] == 1

    def _terms(self, root: Node) -> tuple[list[tuple[float, Node]], list[Node]]:
        """Return the signed terms of a chain of additions, and the additions."""
        terms = []
        additions = []
        pending = [(1.0, root)]
        while pending:
            sign, node = pending.pop()
            if (node.applies("add") or node.applies("sub")) and (node is root or self._can_join(node)):
                pending += [(-sign if node.applies("sub") else sign, node.args[1]), (sign, node.args[0])]
                additions.append(node)
            else:
                terms.append((sign, node))
        return terms, additions

    def _is_sum(self, node: Node) -> bool:
        return node.dtype.kind == "f" and len(self._terms(node)[0]) >= _SHORTEST_SUM

    def _item(self, root: Node) -> _Item:
        if self._is_sum(root):
            return self._sum(root)
        leaves: list[Node] = []
        room = count(_LARGEST_TREE, -1)

        def shape(node: Node) -> Hashable:
            if node is not root and not (self._can_join(node) and next(room) > 0 and not self._is_sum(node)):
                leaves.append(node)
                return isinstance(node, Constant), node.dtype, _shared_input(node)
            if node is not root:
                self.inner.add(node)
            return _kind(node), tuple(map(shape, node.args))

        return _Item(root=root, shape=shape(root), leaves=leaves, weights=[])

    def _sum(self, root: Node) -> _Item:
        (terms, additions) = self._terms(root)
        one = root.like(1)
        products = {node for _, node in terms if node.applies("mul") and self._can_join(node)}
        pairs = {node for node in products if not any(isinstance(arg, Constant) for arg in node.args)}
        width = 2 if 2 * len(pairs) > len(terms) else 1
        products -= pairs if width == 1 else set()
        self.inner.update(additions[1:], products)
        leaves = []
        weights = []
        for sign, node in terms:
            factors = node.args if node in products else (node,)
            weights.append(sign * float(np.prod([x.value for x in factors if isinstance(x, Constant)])))
            varying = sorted((x for x in factors if not isinstance(x, Constant)), key=lambda x: not _shared_input(x))
            leaves += [*varying, one, one][:width]
        return _Item(
            root=root,
            shape=(width, root.dtype, frozenset(map(_shared_input, leaves[::width]))),
            leaves=leaves,
            weights=weights,
        )


def _columns(group: list[_Item]) -> list[Sequence[Node]]:
    """List the operands of a loop, each with its value in every pass."""
    if not group[0].weights:
        return list(zip(*(item.leaves for item in group), strict=True))
    width = len(group[0].leaves) // len(group[0].weights)
    leaves = [leaf for item in group for leaf in item.leaves]
    return [leaves[k::width] for k in range(width)]


def _is_stored(column: Sequence[Node]) -> bool:
    """Constants and shared inputs are read where they lie, and take no room in each lane."""
    inputs = set(map(_shared_input, column))
    return not all(isinstance(node, Constant) for node in column) and (len(inputs) > 1 or None in inputs)


class _Writer:
    """Writes a forest as loops, with one vector for the values of each dtype."""

    def __init__(self, graph: Graph, forest: _Forest, escaping: list[Node]) -> None:
        self.graph = graph
        self.forest = forest
        self.slots: dict[Node, int] = {}
        reads = [[x for column in _columns(group) if _is_stored(column) for x in column] for group in forest.groups]
        last = {node: k for k, nodes in enumerate(reads) for node in nodes} | dict.fromkeys(escaping, len(reads))
        self.inputs = [node for node in forest.inputs if node in last]
        lengths: Counter[np.dtype] = Counter()
        free: dict[np.dtype, list[int]] = defaultdict(list)

        def place(node: Node) -> None:
            self.slots[node] = free[node.dtype].pop() if free[node.dtype] else lengths[node.dtype]
            lengths[node.dtype] = max(lengths[node.dtype], self.slots[node] + 1)

        for node in self.inputs:
            place(node)
        for k, group in enumerate(forest.groups):  # A slot is used again, so that the vector stays in the cache.
            for item in group if group[0].root.dtype != NOTHING else ():
                place(item.root)
            for node in dict.fromkeys(reads[k]):
                if last[node] == k and node.block is not graph.root:
                    free[node.dtype].append(self.slots[node])
        self.vectors = {dtype: Vector((length,), dtype) for dtype, length in lengths.items()}

    def read(self, node: Node) -> Node:
        """Fetch a value from its slot."""
        return self.graph.get(self.vectors[node.dtype], Index(self.slots[node]))

    def _entry(self, positions: Sequence[int], counter: Index) -> Index:
        if not counter.terms:
            return Index(positions[counter.offset])
        if len(steps := set(np.diff(positions).tolist())) == 1:
            return counter * steps.pop() + positions[0]
        return self.graph.entry(np.array(positions), counter)

    def _column(self, nodes: Sequence[Node], counter: Index, is_stored: bool = False) -> Node:
        """Read this pass's one of some values."""
        if is_stored or _is_stored(nodes):
            return self.graph.get(self.vectors[nodes[0].dtype], self._entry([self.slots[x] for x in nodes], counter))
        if len(set(nodes)) == 1:
            return nodes[0]
        if (shared := _shared_input(nodes[0])) is None:
            return self.graph.lookup(
                self.graph.table(np.array([x.value for x in nodes if isinstance(x, Constant)])), counter
            )
        if not counter.terms:
            return nodes[counter.offset]
        return self.graph.lookup(shared, self._entry([x.offset for x in nodes if isinstance(x, Load)], counter))

    def _each(self, passes: int, body: Callable[[Index], None]) -> None:
        if passes < _FEWEST_PASSES:
            for k in range(passes):
                body(Index(k))
        else:
            self.graph.each(passes, body)

    def _keep(self, nodes: Sequence[Node], counter: Index, value: Node) -> None:
        self.graph.put(self.vectors[value.dtype], self._entry([self.slots[x] for x in nodes], counter), value)

    def _copy(self, nodes: list[Node]) -> None:
        """Fill the slots of some values from elsewhere: of one, or of several cells of one memory."""
        first = nodes[0]

        def copy(counter: Index) -> None:
            value = first
            if isinstance(first, Get) and len(nodes) > 1:
                cells = [node.index.offset for node in nodes if isinstance(node, Get)]
                value = self.graph.get(first.memory, self._entry(cells, counter))
            elif isinstance(first, Load) and len(nodes) > 1:
                offsets = np.array([node.offset for node in nodes if isinstance(node, Load)], INDEX)
                value = self.graph.load(first.memory, self.graph.lookup(self.graph.table(offsets), counter), 0)
            self._keep(nodes, counter, value)

        self._each(len(nodes), copy)

    def _trees(self, group: list[_Item], counter: Index) -> None:
        columns = iter(_columns(group))
        model = group[0]

        def build(node: Node) -> Node:
            if node is not model.root and node not in self.forest.inner:
                return self._column(next(columns), counter)
            args = tuple(map(build, node.args))
            if isinstance(node, Put):
                cells = [item.root.index.offset for item in group if isinstance(item.root, Put)]
                self.graph.put(node.memory, self._entry(cells, counter), args[0])
                return node
            if isinstance(node, Invoke) and counter.terms:
                return self._in_place(node.routine, args)
            return self.graph.add(replace(node, block=self.graph.current, args=args))

        value = build(model.root)
        if not isinstance(value, Put):
            self._keep([item.root for item in group], counter, value)

    def _in_place(self, routine: Routine, args: tuple[Node, ...]) -> Node:
        """Write a routine into a loop, where its constants stay in registers."""
        values = dict(zip(routine.parameters, args, strict=True))
        for node in routine.body.nodes:
            given = tuple(values.get(arg, arg) for arg in node.args)
            values[node] = self.graph.add(replace(node, block=self.graph.current, args=given))
        return values[routine.result]

    def _sums(self, group: list[_Item]) -> None:
        graph = self.graph
        zero = group[0].root.like(0)
        blocks = Blocks.of(np.array([len(x.weights) for x in group]))
        weights = np.array([weight for item in group for weight in item.weights], zero.dtype)
        weights = np.where(blocks.is_padding, 0, weights[blocks.terms])
        bounds = np.cumsum([0, *blocks.lengths]).tolist()

        def term(row: int, position: Index) -> Node:
            factors = [
                self._column([x[e] for e in blocks.terms[:, row]], position, _is_stored(x)) for x in _columns(group)
            ]
            return reduce(operator.mul, factors, self._column(list(map(zero.like, weights[:, row])), position))

        def one_block(counter: Index) -> None:
            start = self._entry(bounds, counter)
            stop = self._entry(bounds, counter + 1)
            sums = graph.repeat(
                start, stop, lambda e, sums: [x + term(row, e) for row, x in enumerate(sums)], [zero] * SIDE_BY_SIDE
            )
            for rows, total in zip(blocks.rows.T, sums, strict=True):
                self._keep([group[k].root for k in rows], counter, total)

        graph.each(len(blocks.lengths), one_block)

    def write(self, stretch: list[Node]) -> None:
        """Add the loops. What depends on the inputs alone is put in its slot just once, as a member starts."""
        graph = self.graph
        own = set(stretch)
        alike = defaultdict(list)
        for node in self.inputs:
            is_argument = isinstance(node, Get) and (node.is_stable or node in own)
            is_input = isinstance(node, Load) and isinstance(node.memory, Input) and node.args[0].equals(0)
            alike[
                node.block is graph.root,
                node.memory if isinstance(node, Get | Load) and (is_argument or is_input) else node,
            ].append(node)
        for (is_fixed, _), nodes in alike.items():
            with graph.at_root() if is_fixed else nullcontext():
                self._copy(nodes)
        for group in self.forest.groups:
            if group[0].weights:
                self._sums(group)
            else:
                self._each(len(group), partial(self._trees, group))


def _reroll(graph: Graph, function: Function) -> list[Node]:
    """Rewrite one function. Return what must be added to the start."""
    body = function.body
    first = len(graph.root.nodes)
    uses = Counter(arg for node in walk(body) for arg in node.args)
    nodes: list[Node] = []
    for stretch in _stretches(body.nodes):
        if not cost.may_reroll(len(stretch)):
            nodes += stretch
            continue
        inside = Counter(arg for node in stretch for arg in node.args)
        escaping = [node for node in stretch if uses[node] > inside[node] and not isinstance(node, Get)]
        forest = _Forest(stretch, uses + Counter(escaping))
        if not cost.is_rerolled(len(stretch), forest.code):
            nodes += stretch
            continue
        writer = _Writer(graph, forest, escaping)
        with graph.block(body.mask) as block:
            writer.write(stretch)
            fetched = {node: writer.read(node) for node in escaping}
        nodes += [*(node for node in stretch if isinstance(node, Get)), *block.nodes]
        for node in walk(body) if fetched else ():
            node.args = tuple(fetched.get(arg, arg) for arg in node.args)
        uses.update({new: uses[old] for old, new in fetched.items()})
    body.nodes = nodes
    added = graph.root.nodes[first:]
    del graph.root.nodes[first:]
    return added


def reroll(kernel: Kernel) -> bool:
    """Rewrite the long stretches in a kernel's functions, and tell whether there were any."""
    graph = kernel.start.graph
    lengths = [len(function.body.nodes) for function in kernel.functions]
    graph.forget_expressions()
    for function in [function for function in kernel.functions if cost.may_reroll(len(function.body.nodes))]:
        added = _reroll(graph, function)
        start = kernel.start.nodes
        # The start may call the function itself. All that the function reads has been computed by then.
        callers = (k for k, node in enumerate(start) if _calls(node, function))
        position = next(callers, len(start))
        start[position:position] = added
    return lengths != [len(function.body.nodes) for function in kernel.functions]


def _calls(node: Node, function: Function) -> bool:
    called = {inner.function for inner in within(node) if isinstance(inner, Call)}
    return function in called or any(_calls(inner, function) for other in called for inner in other.body.nodes)
