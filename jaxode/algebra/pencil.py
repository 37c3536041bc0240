"""Solve with M + Q J, the matrix that gives y' and consistent states where there is a mass matrix.

Unlike a step's own linear algebra this is differentiated, and is traced before the back end is known.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import mlir
from scipy.sparse import csr_array

from jaxode.algebra.lu import solve_dense
from jaxode.compiler.cost import MOST_FACTOR_ENTRIES
from jaxode.compiler.primitives import solve_p
from jaxode.core.flow import map_rows
from jaxode.sparse.elimination import Elimination, plan_elimination
from jaxode.sparse.pattern import Pattern

_SMALL = 8  # Up to so many equations, the matrix is inverted.


@dataclass(frozen=True, eq=False)
class Pencil:
    """Where M + Q J may be non-zero. Q is the projector of `constraints.py`, with Q M = 0.

    Attributes:
        pattern: The pattern of M + Q J.
        constraints: The pattern of Q J alone.
        is_large: Whether f is too large for its code to be repeated for each colour of columns.
    """

    pattern: Pattern
    constraints: Pattern
    is_large: bool

    @staticmethod
    def dense(size: int, is_large: bool) -> "Pencil":
        """Assume nothing of M."""
        return Pencil(
            pattern=Pattern(size=size, sparse=None), constraints=Pattern(size=size, sparse=None), is_large=is_large
        )

    @staticmethod
    def of(mass: np.ndarray, q: np.ndarray, jacobian: Callable[[], Pattern], is_large: bool) -> "Pencil":
        """Take the patterns from M and Q, which are known, and from the one that `jacobian` finds."""
        if len(mass) <= _SMALL or (q.any() and jacobian().sparse is None):
            return Pencil.dense(len(mass), is_large)
        constraints = Pattern.of(csr_array(q != 0) @ jacobian().matrix if q.any() else q)
        return Pencil(pattern=constraints.including(mass), constraints=constraints, is_large=is_large)

    def solve(self, mass: Array | np.ndarray, product: Callable[[Array], Array], b: Array) -> Array:
        """Solve for one right-hand side, given the function that multiplies by Q J."""
        if len(b) <= _SMALL:
            qj = jax.vmap(product, out_axes=1)(jnp.eye(len(b), dtype=b.dtype))
            return _solve_small(mass + qj, b)
        rows, columns = self.pattern.entries
        entries = jnp.asarray(mass[rows, columns])
        if self.constraints.count:
            entries += sparse_jacobian(product, b.dtype, self.constraints, self.pattern, self.is_large)
        return solve_sparse(self.pattern, entries, b)


def _solve_small(matrix: Array, b: Array) -> Array:
    """Solve differentiably, in few operations: a second derivative of a solve holds this a hundred times."""
    inverse = _inverse(lax.stop_gradient(matrix))
    return lax.custom_linear_solve(
        lambda x: jnp.sum(matrix * x[None], axis=1),
        b,
        solve=lambda _, b: jnp.sum(inverse * b[None], axis=1),
        transpose_solve=lambda _, b: jnp.sum(inverse * b[:, None], axis=0),
    )


@jax.jit
def _inverse(matrix: Array) -> Array:
    """Invert by Gauss-Jordan elimination, on the largest entry of each column. The rows stay in their places."""
    size = len(matrix)

    def eliminate(state: tuple[Array, Array], is_column: Array) -> tuple[tuple[Array, Array], Array]:
        """Clear the column that `is_column` marks, on the largest entry of the rows that have not been pivots."""
        rows, is_used = state
        column = jnp.sum(jnp.where(is_column[None], rows, 0), axis=1)
        is_pivot = jnp.arange(size) == jnp.argmax(jnp.where(is_used, -1, jnp.abs(column)))
        pivot_row = jnp.sum(jnp.where(is_pivot[:, None], rows, 0), axis=0, keepdims=True)
        pivot_row /= jnp.sum(jnp.where(is_pivot, column, 0))
        rows = jnp.where(is_pivot[:, None], pivot_row, rows - column[:, None] * pivot_row)
        return (rows, is_used | is_pivot), is_pivot

    augmented = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    none_used = jnp.zeros(size, bool)
    (rows, _), pivots = lax.scan(eliminate, (augmented, none_used), jnp.eye(size, 2 * size, dtype=bool))
    # Row k of the inverse is the right half of the row that was the pivot of column k.
    return jnp.sum(jnp.where(pivots[:, :, None], rows[None, :, size:], 0), axis=1)


def sparse_jacobian(
    product: Callable[[Array], Array], dtype: np.dtype, own: Pattern, wanted: Pattern, is_large: bool
) -> Array:
    """Find, differentiably, the entries of a sparse matrix from its products with a vector for each colour.

    Args:
        product: Multiplies a vector by the matrix.
        dtype: The dtype of such a vector.
        own: The matrix's pattern.
        wanted: A pattern that includes `own`.
        is_large: Whether `product` is too large for its code to be repeated for each colour.

    Returns:
        A value for each entry of `wanted`, which is 0 outside `own`.
    """
    rows, columns = wanted.entries
    colours = own.colours
    seeds = (np.arange(colours.max() + 1)[:, None] == colours).astype(dtype)
    compressed = map_rows(product, seeds, is_large=is_large)
    return jnp.where(own.matrix[rows, columns] != 0, compressed[colours[columns], rows], 0)


def solve_sparse(pattern: Pattern, entries: Array, b: Array) -> Array:
    """Solve one system, differentiably, given a value for each entry of its pattern."""
    rows, columns = pattern.entries
    held_entries = lax.stop_gradient(entries)

    def multiply(x: Array) -> Array:
        return jnp.zeros_like(x).at[rows].add(entries * x[columns])

    def solve(_: object, b: Array) -> Array:
        return _factor_and_solve(pattern, held_entries, b)

    def transpose_solve(_: object, b: Array) -> Array:
        by_columns = np.lexsort(pattern.entries)
        return _factor_and_solve(pattern.transposed, held_entries[by_columns], b)

    return lax.custom_linear_solve(multiply, b, solve=solve, transpose_solve=transpose_solve)


def _factor_and_solve(pattern: Pattern, entries: Array, b: Array) -> Array:
    """Solve by a primitive that the kernel makes a sparse elimination; or densely, if the factors are too large."""
    exchanges = True  # Passed by position, as elsewhere, so that the cache of plans is shared.
    plan = plan_elimination(pattern, exchanges, MOST_FACTOR_ENTRIES)
    if plan is None:
        return _solve_on_xla(entries, b, plan, pattern)
    return solve_p.bind(entries, b, plan=plan, pattern=pattern)


def _solve_on_xla(entries: Array, b: Array, plan: Elimination | None, pattern: Pattern) -> Array:
    """Solve as a dense system. This is how XLA runs `solve_p`, whose `plan` it has no use for."""
    matrix = jnp.zeros((pattern.size, pattern.size), entries.dtype).at[pattern.entries].set(entries)
    return solve_dense(matrix, b)


mlir.register_lowering(solve_p, mlir.lower_fun(_solve_on_xla, multiple_results=False))
