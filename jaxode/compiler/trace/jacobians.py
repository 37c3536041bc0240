"""The entries of a sparse Jacobian J, given the function that multiplies it by a direction v.

A long, regular function is evaluated *by colours*. Columns that share no row have one colour, so the product with the
sum of their unit vectors holds all their entries.

Any other function is differentiated *by structure*. It is unrolled once, and is then a network of sums whose weights
do not depend on the direction. For f[i] = y[i] s, where s is the sum of the y[j], the network is:

    ds = v[0] + v[1] + ...                an *intermediate*, since several sums use it
    (J v)[i] = s v[i] + y[i] ds           an output

The entry J[i, j] is the sum, over all paths from v[j] to output i, of the product of the weights on the path. That is
taken backwards from each output. A dense intermediate, such as a density or a third body, then costs one row.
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
from jaxode.compiler.trace.looped.forms import Value, to_scalars
from jaxode.compiler.trace.scalars import collect
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.tables import Cells, Loops
from jaxode.jaxprs.private import shape_of
from jaxode.sparse.pattern import Pattern, Ragged

# The weight of each variable in a sum. The variables are numbered: the direction's components, then the intermediates.
WeightedSum = dict[int, Node]

_MOST_SCALED_TERMS = 8  # A sum of up to this many terms is scaled term by term. A longer one becomes an intermediate.
_POLYNOMIAL_DEPTH = 3  # How many operations deep `_is_polynomial` looks. Giving up costs only a check at run time.
_INLINING_ALLOWANCE = 3  # A Jacobian is inlined up to this many times the usual length: it shares its work with f.


class _NotANetwork(Exception):
    """The product is no network of weighted sums within the pattern, as can happen with a custom derivative rule."""


class _Network:
    """The weighted sums that lead from a direction to the product.

    Attributes:
        size: The length of the direction.
        intermediates: The sums that others use as variables, each after those that it uses.
        outputs: The components of the product.
    """

    def __init__(self, direction: Sequence[Node], product: Sequence[Node], nodes: Sequence[Node]) -> None:
        """Read the network from `nodes`, the operations that compute the product from the direction, in order."""
        self.size = len(direction)
        self.intermediates: list[WeightedSum] = []
        self._one = direction[0].like(1)
        # The sum that each node equals. A node that is missing here does not depend on the direction.
        self._sums: dict[Node, WeightedSum] = {node: {j: self._one} for j, node in enumerate(direction)}
        self._uses = Counter(product)  # Of each node that the product needs.
        for node in reversed(nodes):
            if node in self._uses:
                self._uses.update(node.args)
        for node in nodes:
            if node in self._uses and any(arg in self._sums for arg in node.args):
                terms = self._sum_of(node)
                is_worth_sharing = self._uses[node] > 1 and len(terms) > 1
                self._sums[node] = self._as_intermediate(terms) if is_worth_sharing else terms
        self.outputs = [self._sums.get(node, {}) for node in product]

    def _as_intermediate(self, terms: WeightedSum) -> WeightedSum:
        """Make a sum a new variable, and return the equal sum that has that variable as its only term."""
        variable = self.size + len(self.intermediates)
        self.intermediates.append(terms)
        return {variable: self._one}

    def _scaled(self, node: Node, scale: Callable[[Node], Node]) -> WeightedSum:
        """Return a node's sum with `scale` applied to each weight."""
        terms = self._sums.get(node, {})
        if len(terms) > _MOST_SCALED_TERMS:
            terms = self._as_intermediate(terms)
        return {j: scale(weight) for j, weight in terms.items()}

    def _plus(
        self, node: Node, other: WeightedSum, combine: Callable[[Node, Node], Node] = operator.add
    ) -> WeightedSum:
        """Add another sum to a node's sum, or subtract it if `combine` does.

        A sum that nothing else uses is extended in place, so that a long one takes linear time.
        """
        terms = self._sums.get(node, {})
        if self._uses[node] != 1:
            terms = dict(terms)
        for j, weight in other.items():
            terms[j] = combine(terms.get(j) or weight.like(0), weight)
        return terms

    def _sum_of(self, node: Node) -> WeightedSum:
        """Return the sum that an operation equals, from those of its operands. Raise if it is not linear in them."""
        if not isinstance(node, Arithmetic) or node.dtype.kind != "f":
            raise _NotANetwork
        name = node.operator
        args = node.args
        depends = [arg in self._sums for arg in args]  # On the direction.
        if name in ("add", "sub"):
            return self._plus(args[0], self._sums.get(args[1], {}), combine=getattr(operator, name))
        if name == "neg":
            return {j: -weight for j, weight in self._sums[args[0]].items()}
        if name == "convert":
            return {j: weight.astype(node.dtype) for j, weight in self._sums[args[0]].items()}
        if name in ("mul", "rounded_mul", "fma") and not (depends[0] and depends[1]):
            tangent, factor = (args[0], args[1]) if depends[0] else (args[1], args[0])
            terms = self._scaled(tangent, lambda weight: weight.astype(node.dtype) * factor)
            return self._plus(args[2], terms) if name == "fma" else terms
        if name == "div" and not depends[1]:
            return self._scaled(args[0], lambda weight: weight.astype(node.dtype) * (1 / args[1]))
        if name == "select" and not depends[0]:
            condition, *cases = args
            chosen, otherwise = (self._scaled(case, lambda weight: weight.astype(node.dtype)) for case in cases)
            zero = node.like(0)
            return {j: select(condition, chosen.get(j, zero), otherwise.get(j, zero)) for j in chosen | otherwise}
        raise _NotANetwork

    def intermediates_by_output(self, pattern: Pattern) -> list[list[int]]:
        """List, for each output, the intermediates that lead to it, latest first.

        Raise if an output depends on a component of the direction that the pattern leaves out of its row.
        """
        # For each variable and then each output, the set of variables that lead to it, as the bits of an integer.
        ancestors = [0] * self.size
        for terms in [*self.intermediates, *self.outputs]:
            ancestors.append(reduce(operator.or_, (ancestors[j] | (1 << j) for j in terms), 0))
        of_outputs = ancestors[self.size + len(self.intermediates) :]
        if pattern.sparse is not None:
            direction_bits = (1 << self.size) - 1
            for i, bits in enumerate(of_outputs):
                columns = _set_bits(bits & direction_bits)
                if not set(columns) <= set(pattern.rows.row(i).tolist()):
                    raise _NotANetwork
        return [_set_bits(bits >> self.size) for bits in of_outputs]


def _set_bits(bits: int) -> list[int]:
    """List the positions of the ones in an integer, highest first."""
    positions = []
    while bits:
        highest = bits.bit_length() - 1
        positions.append(highest)
        bits ^= 1 << highest
    return positions


def _zero_unless_finite(x: Node) -> Node:
    """Replace an infinity or NaN by 0.

    A slope may be infinite at a single point, as that of sqrt(y) is at 0. Error control makes up for the change.
    """
    return select(abs(x) < math.inf, x, 0)


def _is_polynomial(node: Node, depth: int = _POLYNOMIAL_DEPTH) -> bool:
    """Tell whether a weight is a short polynomial in the state and the inputs, and so as finite as they are."""
    if isinstance(node, Arithmetic):
        is_safe = depth > 0 and node.operator in ("add", "sub", "mul", "neg")
        return is_safe and all(_is_polynomial(arg, depth - 1) for arg in node.args)
    if isinstance(node, Get | Load):  # Working memory could hold anything.
        return not isinstance(node.memory, Vector) or node.memory.is_argument
    return isinstance(node, Constant | Carry)


def _sum_paths(graph: Trace, network: _Network, pattern: Pattern, dtype: np.dtype) -> Value:
    """Return the Jacobian's entries, by a backward pass through the network for each row i.

    `slopes[j]` gathers the derivative of output i by variable j. It starts as the output's own weights. Then each
    intermediate, latest first, passes its slope on to the variables in its sum, times their weights. What is left on
    the direction's components is row i.
    """
    sums = [*network.intermediates, *network.outputs]
    intermediates = Ragged.of(network.intermediates_by_output(pattern))
    variables = Ragged.of([list(terms) for terms in sums])
    terms_by_sum = np.diff(variables.bounds)
    operations = int(terms_by_sum[intermediates.columns].sum())
    loops = Loops(graph, is_unrolled=cost.are_table_loops_unrolled(operations))

    weights = loops.fresh(max(len(variables.columns), 1), dtype)  # In the order of `variables.columns`.
    for e, weight in enumerate(weight.astype(dtype) for terms in sums for weight in terms.values()):
        weights[Index(e)] = weight if _is_polynomial(weight) else _zero_unless_finite(weight)
    slopes = loops.zeros(pattern.size + len(sums), dtype)
    entries = loops.fresh(pattern.count, dtype)

    def take_slope(j: Index) -> Node:
        """Read a slope, and leave a zero there for the next row."""
        value = slopes[j]
        slopes[j] = loops.zero(dtype)
        assert isinstance(value, Node)
        return value

    def add_term(slope_of_sum: Node, e: Index) -> None:
        j = loops.entry(variables.columns, e)
        slopes[j] = operator.add(slopes[j], operator.mul(slope_of_sum, weights[e]))

    def pass_slope_on(position: Index) -> None:
        k = loops.entry(intermediates.columns, position)
        slope = take_slope(k + pattern.size)
        loops.along(variables, k, partial(add_term, slope))

    def store_entry(e: Index) -> None:
        entries[e] = take_slope(loops.entry(pattern.rows.columns, e))

    def one_row(i: Index) -> None:
        output = i + len(network.intermediates)  # Its position in `sums`.
        loops.along(variables, output, partial(add_term, graph.constant(1, dtype)))
        loops.along(intermediates, i, pass_slope_on)
        loops.along(pattern.rows, i, store_entry)

    loops.each(0, pattern.size, one_row)
    return entries.value()


def _by_structure(graph: Trace, product: Callable[[Value], Value], pattern: Pattern, dtype: np.dtype) -> Value:
    """Trace the product once, for a symbolic direction, and sum the paths through its operations."""
    block = graph.current
    first_new_node = len(block.nodes)
    direction: list[Node] = [Given(block=block, dtype=dtype, args=()) for _ in range(pattern.size)]
    result = to_scalars(graph, product(collect(direction, [pattern.size])))
    network = _Network(direction, list(result), nodes=block.nodes[first_new_node:])
    return _sum_paths(graph, network, pattern, dtype)


def _by_colours(graph: Trace, product: Callable[[Value], Value], pattern: Pattern, dtype: np.dtype) -> Value:
    """Loop over the colours. For the direction v that is 1 in the columns j of one colour, J[i, j] = (J v)[i]."""
    loops = Loops(graph, is_unrolled=False)
    row_of_entry, column_of_entry = pattern.entries
    columns_by_colour = Ragged.by_label(pattern.colours)
    entries_by_colour = Ragged.by_label(pattern.colours[column_of_entry])
    seed = loops.zeros(pattern.size, dtype)
    entries = loops.fresh(pattern.count, dtype)

    def set_seed(value: float, position: Index) -> None:
        seed[loops.entry(columns_by_colour.columns, position)] = graph.constant(value, dtype)

    def store_entry(result: Cells, position: Index) -> None:
        e = loops.entry(entries_by_colour.columns, position)
        value = result[loops.entry(row_of_entry, e)]
        assert isinstance(value, Node)
        entries[e] = _zero_unless_finite(value)

    def one_colour(colour: Index) -> None:
        loops.along(columns_by_colour, colour, partial(set_seed, 1))
        direction = seed.value()
        if not graph.is_long(direction):
            direction = to_scalars(graph, direction)
        result = loops.operand(product(direction))
        loops.along(entries_by_colour, colour, partial(store_entry, result))
        loops.along(columns_by_colour, colour, partial(set_seed, 0))

    colours = len(columns_by_colour.bounds) - 1
    loops.each(0, colours, one_colour)
    return entries.value()


def jacobian(graph: Trace, run: Run, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Apply the primitive `jaxode_jacobian`, whose one result holds the entries in the order of the pattern.

    Its parameter `product` is a jaxpr that takes the operands and then a direction v, and returns J v.
    """
    jaxpr = equation.params["product"]
    pattern = equation.params["pattern"]
    size = cost.measure(jaxpr)
    dtype = shape_of(equation.outvars[0].aval).dtype
    by_structure = cost.is_differentiated_by_structure(size, pattern)
    straight = cost.form_of_function(size, graph.form)._replace(longest=math.inf, is_settled=True, is_straight=True)

    def body(operands: list[Value]) -> list[Value]:
        def product(direction: Value) -> Value:
            return run(jaxpr, [*operands, direction])[0]

        if by_structure:
            try:
                with graph.in_form(straight):
                    return [_by_structure(graph, product, pattern, dtype)]
            except _NotANetwork:
                pass
        return [_by_colours(graph, product, pattern, dtype)]

    is_short = not cost.is_called(size.inlined / _INLINING_ALLOWANCE)
    # Inlined in the root block, the symbolic direction would be taken for something that depends on the inputs alone.
    if by_structure and is_short and graph.current is not graph.root:
        return body(operands)
    return call(graph, body, operands, name="jacobian", key=jaxpr, form=graph.form._replace(is_settled=False))
