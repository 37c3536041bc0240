"""Rooted trees, which index the order conditions of Runge-Kutta-like methods (Butcher 1963).

A method has order p if b . Phi(tree) = 1 / density(tree) for every tree of up to p vertices. Phi has an entry for each
stage. It is 1 for a single vertex, and otherwise the product of A Phi(branch) over the branches on the root. For
instance, the root with two leaves is ((), ()), and its condition is b . (c * c) = 1/3.
"""

from collections.abc import Callable, Iterator
from functools import cache
from math import prod

import numpy as np

# A tree is the tuple of the subtrees on its root; () is a single vertex.
Tree = tuple["Tree", ...]

HIGHEST_ORDER = 10  # The highest order whose conditions are tested. Their number nearly triples with each order.
_CONDITION_ROUNDING = 1e-8  # The relative amount by which rounded coefficients may miss a condition.


@cache
def rooted_trees(order: int) -> tuple[Tree, ...]:
    """List the rooted trees with a given number of vertices.

    Args:
        order: The number of vertices.

    Returns:
        The trees. Each is the tuple of the subtrees on its root, so () is a single vertex.

    Examples:
        >>> rooted_trees(3)
        (((), ()), (((),),))
    """
    smaller = [tree for size in range(1, order) for tree in rooted_trees(size)]

    def forests(total: int, limit: int) -> Iterator[Tree]:
        """Yield each multiset of the first `limit` smaller trees that has `total` vertices in all, once."""
        if total == 0:
            yield ()
        for index, tree in enumerate(smaller[:limit]):
            if vertices(tree) > total:
                break
            yield from ((*rest, tree) for rest in forests(total - vertices(tree), index + 1))

    return tuple(forests(order - 1, len(smaller)))


@cache
def vertices(tree: Tree) -> int:
    """Count a tree's vertices."""
    return 1 + sum(map(vertices, tree))


@cache
def density(tree: Tree) -> int:
    """Return the reciprocal of a tree's weight in the exact solution."""
    return vertices(tree) * prod(map(density, tree))


def describe(tree: Tree) -> str:
    """Write a tree's order condition, as in `b . (c * A(c)) = 1/8`."""

    def factors(tree: Tree) -> str:
        return " * ".join(f"A({factors(branch)})" if branch else "c" for branch in tree)

    return f"b . ({factors(tree)}) = 1/{density(tree)}" if tree else "sum(b) = 1"


def stage_weights(a: np.ndarray, linear: np.ndarray | None = None) -> Callable[[Tree], np.ndarray]:
    """Return the function Phi, which gives each stage's weight for a tree.

    In a Rosenbrock method the matrix `linear` takes the place of A where a vertex has one branch.
    """

    @cache
    def weights(tree: Tree) -> np.ndarray:
        matrix = linear if linear is not None and len(tree) == 1 else a
        return prod((matrix @ weights(branch) for branch in tree), start=np.ones(len(a)))

    return weights


def first_failure(weight: Callable[[Tree], float], highest: int = HIGHEST_ORDER) -> Tree | None:
    """Return the smallest tree whose order condition fails, or None if all hold up to `highest`.

    `weight` gives the left side of a tree's condition, b . Phi(tree).
    """
    for order in range(1, highest + 1):
        for tree in rooted_trees(order):
            if not abs(weight(tree) * density(tree) - 1) < _CONDITION_ROUNDING:
                return tree
    return None


def order_of(weight: Callable[[Tree], float], highest: int = HIGHEST_ORDER) -> int:
    """Return the order up to which every condition holds. The arguments are as for `first_failure`."""
    failure = first_failure(weight, highest)
    return highest if failure is None else vertices(failure) - 1
