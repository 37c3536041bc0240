"""The first half of rerolling: find the expressions in straight code that one loop can compute.

An operation whose value is read only once is joined to its reader. That divides the code into *expressions*: small
trees of operations, and long sums. An expression's *level* is 1 more than the highest level among the expressions
that it reads, so those of one level do not depend on each other. Those of one level that also have the same *shape*,
which is everything but the values that they read, form a *group*. `looping.py` writes a loop for each group.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from jaxode.compiler.graph.memory import Input
from jaxode.compiler.graph.nodes import Arithmetic, Constant, Node, own_fields
from jaxode.compiler.graph.operations import Get, Load

_MOST_JOINED = 8  # Operations in a tree, beside its root. Larger trees store less, but fewer of them are alike.
_SHORTEST_SUM = 5  # Terms. A shorter chain of additions is treated as a tree.
FEWEST_PASSES = 4  # With fewer passes than this, unrolled code is as short as a loop.

# Rough lengths of the code that `looping.py` writes, in operations.
_SUM_LOOP_LENGTH = 40
_LENGTH_PER_LEAF = 3
_LENGTH_PER_TREE = 2


@dataclass(eq=False)
class Expression:
    """A tree of operations, or a sum of the form Σ_k weights[k] * (one or two factors).

    Attributes:
        root: The last operation, which yields the expression's value.
        shape: A key that is equal for expressions that one loop can compute.
        leaves: The values that the expression reads. For a tree, they are in depth-first order and include its
            constants. For a sum, they are the factors of each term in turn.
        weights: For a sum, the constant in each term, with the term's sign. For a tree, it is empty.
    """

    root: Node
    shape: Hashable
    leaves: list[Node]
    weights: list[float]

    @property
    def is_sum(self) -> bool:
        """Whether it is a sum, rather than a tree."""
        return bool(self.weights)


Group = list[Expression]  # Expressions of one level and shape.
_Term = tuple[float, Node]  # A sign, 1.0 or -1.0, and a value. It is made too often to be a record.


def shared_input(node: Node) -> Input | None:
    """Return the input that a value is a known cell of, if all members share that input; otherwise None."""
    if not isinstance(node, Load) or not node.args[0].equals(0):
        return None
    memory = node.memory
    return memory if isinstance(memory, Input) and memory.is_shared else None


def columns_of(group: Group) -> list[Sequence[Node]]:
    """Arrange the leaves of a group in columns, one for each operand of the group's loop.

    For trees, column j holds the j-th leaf of every tree. For sums, it holds the j-th factor of every term.
    """
    first = group[0]
    if not first.is_sum:
        return list(zip(*(tree.leaves for tree in group), strict=True))
    factors_per_term = len(first.leaves) // len(first.weights)
    leaves = [leaf for expression in group for leaf in expression.leaves]
    return [leaves[j::factors_per_term] for j in range(factors_per_term)]


def _kind_of_operation(node: Node) -> Hashable:
    """Return a key for what an operation does, whatever its arguments and whichever cell it writes."""
    if isinstance(node, Arithmetic):
        return node.operator, node.dtype
    details = (value for name, value in own_fields(node).items() if name != "index")
    return type(node), node.dtype, *details


class Grouping:
    """A stretch of straight code, divided into groups of expressions.

    Args:
        stretch: The operations, in order. A `Get` among them belongs to no expression, and counts as an input.
        uses: How often each value is read. A value that is read after the stretch must count as read more than once,
            so that it becomes the root of an expression.

    Attributes:
        groups: The groups, by increasing level, which is an order in which they can run.
        inputs: The values that the expressions read, and that none of them computes.
        joined: The operations that lie inside an expression, and are not its root.
    """

    def __init__(self, stretch: list[Node], uses: Counter[Node]) -> None:
        self._operations = {node for node in stretch if not isinstance(node, Get)}
        self._uses = uses
        self.joined: set[Node] = set()

        # Going backwards meets each reader before its operands. So an operation that is not yet joined is a root.
        expressions = []
        for node in reversed(stretch):
            if node in self._operations and node not in self.joined:
                expressions.append(self._sum_at(node) if self._is_long_sum(node) else self._tree_at(node))
        expressions.reverse()

        levels: dict[Node, int] = {}  # By root. An input has level 0.
        groups: dict[tuple[int, Hashable], Group] = defaultdict(list)
        for expression in expressions:
            level = 1 + max((levels.get(leaf, 0) for leaf in expression.leaves), default=0)
            levels[expression.root] = level
            groups[level, expression.shape].append(expression)
        self.groups = sorted(groups.values(), key=lambda group: levels[group[0].root])

        leaves = (leaf for group in self.groups for expression in group for leaf in expression.leaves)
        self.inputs = list(dict.fromkeys(leaf for leaf in leaves if leaf not in levels))

    def looped_length(self) -> int:
        """Estimate how many operations the code would have as loops."""
        total = 0
        for group in self.groups:
            if group[0].is_sum:
                total += _SUM_LOOP_LENGTH
            else:
                copies = len(group) if len(group) < FEWEST_PASSES else 1
                total += copies * (_LENGTH_PER_TREE + _LENGTH_PER_LEAF * len(group[0].leaves))
        return total

    def _can_join(self, node: Node) -> bool:
        """Tell whether an operation may become part of its reader's expression."""
        return node in self._operations and self._uses[node] == 1

    def _chain_at(self, root: Node) -> tuple[list[_Term], list[Node]]:
        """Flatten a chain such as `a - (b - c)`. Return its terms from left to right, and its additions, root first."""
        terms = []
        additions = []
        pending = [(1.0, root)]
        while pending:
            sign, node = pending.pop()
            is_addition = node.applies("add") or node.applies("sub")
            if is_addition and (node is root or self._can_join(node)):
                left, right = node.args
                pending.append((-sign if node.applies("sub") else sign, right))
                pending.append((sign, left))
                additions.append(node)
            else:
                terms.append((sign, node))
        return terms, additions

    def _is_long_sum(self, node: Node) -> bool:
        """Tell whether a value ends a chain of additions of floats that is long enough to be treated as a sum."""
        if node.dtype.kind != "f":
            return False
        terms, _ = self._chain_at(node)
        return len(terms) >= _SHORTEST_SUM

    def _tree_at(self, root: Node) -> Expression:
        """Grow a tree from its root, depth first, and record its other operations as joined."""
        leaves: list[Node] = []
        candidates = count()

        def shape_of_operation(node: Node) -> Hashable:
            return _kind_of_operation(node), tuple(map(shape_of_operand, node.args))

        def shape_of_operand(node: Node) -> Hashable:
            """Join an operand to the tree, or else make it a leaf. A leaf's shape says where it will be read from."""
            if self._can_join(node) and next(candidates) < _MOST_JOINED and not self._is_long_sum(node):
                self.joined.add(node)
                return shape_of_operation(node)
            leaves.append(node)
            return isinstance(node, Constant), node.dtype, shared_input(node)

        shape = shape_of_operation(root)
        return Expression(root=root, shape=shape, leaves=leaves, weights=[])

    def _sum_at(self, root: Node) -> Expression:
        """Put a chain of additions in the form Σ w_k a_k, or Σ w_k a_k b_k if most terms are products of two variables.

        The w_k are constants. A term that lacks a factor gets 1 in its place.
        """
        terms, additions = self._chain_at(root)
        one = root.like(1)
        products = {node for _, node in terms if node.applies("mul") and self._can_join(node)}
        of_two_variables = {node for node in products if not any(isinstance(arg, Constant) for arg in node.args)}
        factors_per_term = 2 if 2 * len(of_two_variables) > len(terms) else 1
        if factors_per_term == 1:
            products -= of_two_variables  # Each becomes the root of a tree, which the sum reads.
        self.joined.update(additions[1:], products)

        leaves = []
        weights = []
        for sign, node in terms:
            factors = node.args if node in products else (node,)
            constants = [factor.value for factor in factors if isinstance(factor, Constant)]
            weights.append(sign * float(np.prod(constants)))
            variables = [factor for factor in factors if not isinstance(factor, Constant)]
            # Shared inputs go first, since a column that holds nothing else can be read where it lies.
            variables.sort(key=lambda factor: not shared_input(factor))
            leaves += [*variables, one, one][:factors_per_term]
        first_factors = leaves[::factors_per_term]
        shape = factors_per_term, root.dtype, frozenset(map(shared_input, first_factors))
        return Expression(root=root, shape=shape, leaves=leaves, weights=weights)
