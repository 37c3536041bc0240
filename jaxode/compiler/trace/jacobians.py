"""The entries of a sparse Jacobian, given the function that multiplies it by a direction.

A long, regular function is evaluated once for each colour of columns. Any other is written out once, and is then a
network of sums whose weights do not depend on the direction. Each entry is the sum over all paths through it, which
is taken backwards from each row. A dense intermediate, such as a density or a third body, then costs one row.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.compiler import cost
from jaxode.compiler.graph.memory import Vector
from jaxode.compiler.graph.nodes import Arithmetic, Constant, Node, select
from jaxode.compiler.graph.operations import Carry, Get, Given, Index, Load
from jaxode.compiler.trace.calls import call
from jaxode.compiler.trace.control import Run
from jaxode.compiler.trace.rolled.forms import Value, to_scalars
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.tables import Cells, Loops
from jaxode.compiler.trace.windows import collect
from jaxode.jaxprs.private import shape_of
from jaxode.sparse.pattern import Pattern, Ragged

Row = dict[int, Node]  # The weight of each column or intermediate in a sum. Intermediates are numbered after columns.

_SHORT_ROW = 8  # A sum with no more terms than this is scaled term by term.


class _Unsuited(Exception):
    """The product is no network of weighted sums within the pattern, as can happen with a custom derivative rule."""


class _Network:
    """The weighted sums that lead from a direction to the product.

    Attributes:
        intermediates: The sums that several others use, in order.
        outputs: The components of the product.
    """

    def __init__(self, direction: Sequence[Node], products: Sequence[Node], nodes: Sequence[Node]) -> None:
        self.size = len(direction)
        self.one = direction[0].like(1)
        self.intermediates: list[Row] = []
        self._rows: dict[Node, Row] = {node: {j: self.one} for j, node in enumerate(direction)}
        self._uses = Counter(products)
        for node in reversed(nodes):
            if node in self._uses:
                self._uses.update(node.args)
        for node in nodes:
            if node in self._uses and any(arg in self._rows for arg in node.args):
                row = self._combined(node)
                self._rows[node] = self._named(row) if self._uses[node] > 1 and len(row) > 1 else row
        self.outputs = [self._rows.get(node, {}) for node in products]

    def _named(self, row: Row) -> Row:
        self.intermediates.append(row)
        return {self.size + len(self.intermediates) - 1: self.one}

    def _scaled(self, node: Node, scale: Callable[[Node], Node]) -> Row:
        row = self._rows.get(node, {})
        return {j: scale(weight) for j, weight in (self._named(row) if len(row) > _SHORT_ROW else row).items()}

    def _sum(self, node: Node, other: Row, combine: Callable[[Node, Node], Node] = operator.add) -> Row:
        """A sum that nothing else uses is extended in place, so that a long one takes linear time."""
        row = self._rows.get(node, {})
        row = row if self._uses[node] == 1 else dict(row)
        for j, weight in other.items():
            row[j] = combine(row.get(j) or weight.like(0), weight)
        return row

    def _combined(self, node: Node) -> Row:
        if not isinstance(node, Arithmetic) or node.dtype.kind != "f":
            raise _Unsuited
        name = node.operator
        (a, *others) = node.args
        moving = [arg in self._rows for arg in node.args]
        if name in ("add", "sub"):
            return self._sum(a, self._rows.get(others[0], {}), getattr(operator, name))
        if name in ("neg", "convert"):
            return {j: (-weight if name == "neg" else weight.astype(node.dtype)) for j, weight in self._rows[a].items()}
        if name in ("mul", "rounded_mul", "fma") and not all(moving[:2]):
            tangent, factor = (a, others[0]) if moving[0] else (others[0], a)
            row = self._scaled(tangent, lambda weight: weight.astype(node.dtype) * factor)
            return self._sum(others[1], row) if name == "fma" else row
        if name == "div" and not moving[1]:
            return self._scaled(a, lambda weight: weight.astype(node.dtype) * (1 / others[0]))
        if name == "select" and not moving[0]:
            chosen, otherwise = (self._scaled(x, lambda weight: weight.astype(node.dtype)) for x in others)
            zero = node.like(0)
            return {j: select(a, chosen.get(j, zero), otherwise.get(j, zero)) for j in chosen | otherwise}
        raise _Unsuited

    def paths(self, pattern: Pattern) -> list[list[int]]:
        """List, for each output, the intermediates that lead to it, latest first."""
        reach = [0] * self.size
        for row in [*self.intermediates, *self.outputs]:
            reach.append(reduce(operator.or_, (reach[j] | 1 << j for j in row), 0))
        outputs = reach[len(reach) - len(self.outputs) :]
        for i, bits in enumerate(outputs if pattern.sparse is not None else ()):
            if not set(_bits_set(bits & (1 << self.size) - 1)) <= set(pattern.rows.row(i).tolist()):
                raise _Unsuited
        return [_bits_set(bits >> self.size) for bits in outputs]


def _bits_set(bits: int) -> list[int]:
    positions = []
    while bits:
        positions.append(bits.bit_length() - 1)
        bits ^= 1 << positions[-1]
    return positions


def _finite(x: Node) -> Node:
    """A slope may be infinite at a single point, as that of sqrt(y) is at 0. Error control makes up for it."""
    return select(abs(x) < math.inf, x, 0)


def _is_polynomial(node: Node, depth: int = 12) -> bool:
    """Tell whether a weight is certainly as finite as the state and the inputs are."""
    if isinstance(node, Arithmetic):
        is_safe = depth > 0 and node.operator in ("add", "sub", "mul", "neg")
        return is_safe and all(_is_polynomial(arg, depth - 4) for arg in node.args)
    if isinstance(node, Get | Load):
        return not isinstance(node.memory, Vector) or node.memory.is_argument
    return isinstance(node, Constant | Carry)


def _sum_paths(graph: Trace, network: _Network, pattern: Pattern, dtype: np.dtype) -> Value:
    sums = [*network.intermediates, *network.outputs]
    paths = network.paths(pattern)
    terms = Ragged.of([list(row) for row in sums])
    steps = Ragged.of(paths)
    lengths = np.diff(terms.bounds)
    loops = Loops(graph, cost.is_written_out(int(lengths[steps.columns].sum())))
    weights = loops.fresh(max(len(terms.columns), 1), dtype)
    for position, weight in enumerate(weight.astype(dtype) for row in sums for weight in row.values()):
        weights[Index(position)] = weight if _is_polynomial(weight) else _finite(weight)
    work = loops.zeros(pattern.size + len(sums), dtype)
    entries = loops.fresh(pattern.count, dtype)

    def take(position: Index) -> Node:
        value = work[position]
        work[position] = loops.zero(dtype)
        assert isinstance(value, Node)
        return value

    def add(factor: Node, e: Index) -> None:
        column = loops.entry(terms.columns, e)
        work[column] = operator.add(work[column], operator.mul(factor, weights[e]))

    def follow(step: Index) -> None:
        k = loops.entry(steps.columns, step)
        loops.along(terms, k, partial(add, take(k + pattern.size)))

    def one_row(i: Index) -> None:
        loops.along(terms, i + len(network.intermediates), partial(add, graph.constant(1, dtype)))
        loops.along(steps, i, follow)
        loops.along(pattern.rows, i, lambda e: entries.__setitem__(e, take(loops.entry(pattern.rows.columns, e))))

    loops.each(0, pattern.size, one_row)
    return entries.value()


def _by_structure(graph: Trace, product: Callable[[Value], Value], pattern: Pattern, dtype: np.dtype) -> Value:
    block = graph.current
    first = len(graph.current.nodes)
    direction: list[Node] = [Given(block, dtype, ()) for _ in range(pattern.size)]
    products = list(to_scalars(graph, product(collect(direction, [pattern.size]))))
    return _sum_paths(graph, _Network(direction, products, block.nodes[first:]), pattern, dtype)


def _by_colours(graph: Trace, product: Callable[[Value], Value], pattern: Pattern, dtype: np.dtype) -> Value:
    loops = Loops(graph, is_written_out=False)
    (rows, columns) = pattern.entries
    seeded = Ragged.by_label(pattern.colours)
    found = Ragged.by_label(pattern.colours[columns])
    seed = loops.zeros(pattern.size, dtype)
    entries = loops.fresh(pattern.count, dtype)

    def mark(colour: Index, value: float) -> None:
        loops.along(
            seeded, colour, lambda j: seed.__setitem__(loops.entry(seeded.columns, j), graph.constant(value, dtype))
        )

    def keep(result: Cells, position: Index) -> None:
        e = loops.entry(found.columns, position)
        value = result[loops.entry(rows, e)]
        assert isinstance(value, Node)
        entries[e] = _finite(value)

    def one_colour(colour: Index) -> None:
        mark(colour, 1)
        direction = seed.value()
        result = loops.given(product(direction if graph.is_long(direction) else to_scalars(graph, direction)))
        loops.along(found, colour, partial(keep, result))
        mark(colour, 0)

    loops.each(0, len(seeded.bounds) - 1, one_colour)
    return entries.value()


def jacobian(graph: Trace, run: Run, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Return the entries, in the order of the pattern. The product takes the operands, and then the direction."""
    jaxpr = equation.params["product"]
    pattern = equation.params["pattern"]
    size = cost.measure(jaxpr)
    dtype = shape_of(equation.outvars[0].aval).dtype
    by_structure = cost.is_differentiated_by_structure(size, pattern)
    straight = cost.form_of_function(size, graph.form)._replace(longest=math.inf, is_settled=True, is_straight=True)

    def body(given: list[Value]) -> list[Value]:
        def product(direction: Value) -> Value:
            return run(jaxpr, [*given, direction])[0]

        if by_structure:
            try:
                with graph.shaped(straight):
                    return [_by_structure(graph, product, pattern, dtype)]
            except _Unsuited:
                pass
        return [_by_colours(graph, product, pattern, dtype)]

    # A short one shares its work with f. But at the root, a direction would be taken for something fixed.
    if by_structure and not cost.is_called(size.inlined / 3) and graph.current is not graph.root:
        return body(operands)
    return call(graph, "jacobian", jaxpr, graph.form._replace(is_settled=False), body, operands)
