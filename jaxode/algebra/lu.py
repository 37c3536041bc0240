"""Factor and solve with `shift * M - J`. The shift may be complex.

In the kernel a Jacobian is the entries of its pattern. On XLA it is compressed: columns that share no row have the same
colour and are stored together, so that entry (i, j) is `jacobian[colours[j], i]`.

`structure.py` chooses among the solvers here and the one in `banded.py`.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.compiler import primitives
from jaxode.sparse.elimination import Elimination
from jaxode.sparse.ordering import Pivot, markowitz
from jaxode.sparse.pattern import Pattern

Mass = Array | np.ndarray | None  # None stands for the identity.
SolverFactors = Any  # The pytree that a `LinearSolver` factors into. Only that solver reads it.

# A pivot below this fraction of the shift has lost that much to cancellation between M and J.
_SMALLEST_PIVOT = 1e-3
BLOCK = 4  # Pivots that are taken together. More take longer to compile, and fewer take more launches.
_MOST_ELEMENTWISE = 20  # Equations, in `solve_dense`. Elementwise code needs no library, but grows with their number.


class LinearSolver(Protocol):
    """A way to factor one family of matrices."""

    def factor(self, jacobian: Array, shift: Array, mass: Mass) -> SolverFactors:
        """Factor `shift * mass - jacobian`."""

    def solve(self, factors: SolverFactors, b: Array) -> Array:
        """Solve for one right-hand side."""


def magnitude(x: Array) -> Array:
    """Return a cheap stand-in for |x|, within a factor sqrt(2) of it."""
    return jnp.abs(x.real) + jnp.abs(x.imag) if jnp.iscomplexobj(x) else jnp.abs(x)


@dataclass(frozen=True, eq=False)
class Sparse:
    """The kernel's elimination, for any pattern. Without exchanges, a small pivot is treated as in `Unrolled`.

    Attributes:
        pattern: Where the Jacobian may be non-zero.
        plan: The order of elimination, and where the factors fill in.
    """

    pattern: Pattern
    plan: Elimination

    def factor(self, jacobian: Array, shift: Array, mass: Mass) -> tuple[Array, Array | None]:
        """Return the factors, as one vector; and with a mass matrix, the numbers that the rows were multiplied by.

        An algebraic equation may have any scale. Were it small, its pivots would go to rows that swamp it.
        """
        rows, columns = self.pattern.entries
        entries = -jacobian.astype(shift.dtype)
        scales = None
        if mass is None:
            entries = lax.select(rows == columns, entries + shift, entries)
        else:
            entries += shift * jnp.asarray(mass[rows, columns], shift.dtype)
            scales = 1 / jnp.zeros(self.pattern.size, jacobian.dtype).at[rows].add(magnitude(entries))
            entries *= scales[rows]
        return primitives.factor(entries, _SMALLEST_PIVOT * magnitude(shift), self.plan), scales

    def solve(self, factors: tuple[Array, Array | None], b: Array) -> Array:
        """Substitute forwards, then backwards; for a right-hand side, or for each in a stack."""
        lu, scales = factors
        return primitives.substitute(lu, b if scales is None else b * jnp.broadcast_to(scales, b.shape), self.plan)


def solve_transposed(solver: LinearSolver, factors: SolverFactors, b: Array) -> Array:
    """Solve with the transpose of a matrix, given the matrix's own factors."""
    if not isinstance(solver, Sparse):
        _, transposed = jax.vjp(partial(solver.solve, factors), jnp.zeros_like(b))
        return transposed(b)[0]
    lu, scales = factors
    x = primitives.substitute(lu, b, solver.plan, is_transposed=True)
    return x if scales is None else x * scales


@dataclass(frozen=True, eq=False)
class Unrolled:
    """Sparse elimination for XLA, unrolled entry by entry, on diagonal pivots chosen beforehand.

    A pivot that proves too small becomes NaN. That rejects the step, and a shorter one moves the matrix
    towards the identity.
    """

    pattern: Pattern

    @cached_property
    def pivots(self) -> list[Pivot]:
        """The order of elimination."""
        return markowitz(self.pattern)

    @property
    def operations(self) -> int:
        """The multiplications in one factorisation."""
        return sum(len(pivot.rows) * (len(pivot.columns) + 1) for pivot in self.pivots)

    @partial(jax.jit, static_argnums=0)
    def factor(self, jacobian: Array, shift: Array, mass: None) -> dict[tuple[int, int], Array]:
        """Return L, U and the reciprocals of the pivots, by position."""
        negated = [jnp.unstack(row) for row in -jacobian.astype(shift.dtype)]
        positions = np.transpose(self.pattern.entries).tolist()
        a = {(i, j): negated[self.pattern.colours[j]][i] for i, j in positions}
        floor = _SMALLEST_PIVOT * magnitude(shift)
        for k, below, right in self.pivots:
            pivot = lax.add(a[k, k], shift)
            a[k, k] = 1 / jnp.where(magnitude(pivot) > floor, pivot, jnp.nan)
            for i in below:
                a[i, k] = lax.mul(a[i, k], a[k, k])
                for j in right:
                    update = lax.mul(a[i, k], a[k, j])
                    a[i, j] = lax.sub(a[i, j], update) if (i, j) in a else lax.neg(update)
        return a

    @partial(jax.jit, static_argnums=0)
    def solve(self, factors: dict[tuple[int, int], Array], b: Array) -> Array:
        """Substitute forwards, then backwards."""
        x = list(jnp.unstack(b))
        for k, below, _ in self.pivots:
            for i in below:
                x[i] = lax.sub(x[i], lax.mul(factors[i, k], x[k]))
        for k, _, right in reversed(self.pivots):
            for j in right:
                x[k] = lax.sub(x[k], lax.mul(factors[k, j], x[j]))
            x[k] = lax.mul(x[k], factors[k, k])
        return jnp.stack(x)


@dataclass(frozen=True, eq=False)
class Inverted:
    """For XLA on an accelerator: invert by Gauss-Jordan elimination, a few diagonal pivots at a time.

    The GPU's compiler takes minutes over `Unrolled` for 20 equations, as it weighs fusing each entry into each stage.
    Here there are few operations, all on whole matrices. A small pivot is treated as in `Unrolled`.
    """

    pattern: Pattern

    def factor(self, jacobian: Array, shift: Array, mass: Mass) -> Array:
        """Return the inverse. Each entry of the diagonal gets the shift only when it is a pivot."""
        size = self.pattern.size
        a = -_expanded(jacobian, self.pattern).astype(shift.dtype)
        identity = np.eye(size, dtype=shift.dtype)
        # The inverse is built in place. With P the block of pivots, R the rest of its rows, C the rest of its columns
        # and D all else, a round turns [[P, R], [C, D]] into [[P^-1, P^-1 R], [-C P^-1, D - C P^-1 R]].
        for pivots in np.array_split(np.arange(size), math.ceil(size / BLOCK)):
            block = slice(pivots[0], pivots[-1] + 1)
            is_pivot = np.isin(np.arange(size), pivots)
            block_solver = _dense_unrolled(len(pivots))
            factors = block_solver.factor(
                -a[block, block].T, shift, None
            )  # As a compressed Jacobian, and with no mass.
            solve_columns = jax.vmap(partial(block_solver.solve, factors), in_axes=1, out_axes=1)
            rows = solve_columns(jnp.where(is_pivot, identity[block], a[block]))  # [P^-1, P^-1 R]
            columns = jnp.where(is_pivot[:, None], -identity[:, block], a[:, block])  # [-I, C], as a column
            a = jnp.where(is_pivot | is_pivot[:, None], 0, a)
            for column, row in zip(columns.T, rows, strict=True):
                a -= column[:, None] * row
        return a

    def solve(self, factors: Array, b: Array) -> Array:
        """Multiply by the inverse."""
        return jnp.sum(factors * b[None], axis=1)


@cache
def _dense_unrolled(size: int) -> Unrolled:
    return Unrolled(Pattern(size=size, sparse=None))


def _expanded(jacobian: Array, pattern: Pattern) -> Array:
    """Return a compressed Jacobian as a matrix."""
    if pattern.sparse is None:
        return jacobian.T
    in_pattern = np.zeros((pattern.size, pattern.size), bool)
    in_pattern[pattern.entries] = True
    return jnp.where(in_pattern, jacobian[pattern.colours].T, 0)


class EliminatedColumn(NamedTuple):
    """The record of eliminating one column, from which a solve repeats it on a right-hand side.

    Attributes:
        is_pivot: Marks the row that was the pivot.
        multipliers: The multiple of that row that was taken from each other row.
        reciprocal: 1 / pivot.
        upper: The rest of the pivot's row, which is a row of U.
    """

    is_pivot: Array
    multipliers: Array
    reciprocal: Array
    upper: Array


def exchange(rows: Array, is_pivot: Array) -> tuple[Array, Array]:
    """Take out the row that `is_pivot` marks, and put the first row in its place. Return that row, and the others.

    This uses selects, because a gather would not vectorise across members.
    """
    is_pivot = is_pivot.reshape(-1, *[1] * (rows.ndim - 1))
    pivot_row = jnp.sum(jnp.where(is_pivot, rows, 0), axis=0)
    others = jnp.where(is_pivot[1:], rows[:1], rows[1:])
    return pivot_row, others


def eliminate(rows: Array) -> tuple[EliminatedColumn, Array]:
    """Eliminate the first column, on its largest entry. Return the record, and the matrix less a row and a column."""
    is_pivot = jnp.arange(len(rows)) == jnp.argmax(magnitude(rows[:, 0]))
    pivot_row, others = exchange(rows, is_pivot)
    reciprocal = 1 / pivot_row[0]
    multipliers = others[:, 0] * reciprocal
    column = EliminatedColumn(is_pivot=is_pivot, multipliers=multipliers, reciprocal=reciprocal, upper=pivot_row[1:])
    return column, others[:, 1:] - multipliers[:, None] * pivot_row[None, 1:]


@jax.jit
def _factor_elementwise(matrix: Array) -> list[EliminatedColumn]:
    """Factor a dense matrix by Gaussian elimination with partial pivoting, unrolled column by column."""
    columns = []
    for _ in range(len(matrix)):
        column, matrix = eliminate(matrix)
        columns.append(column)
    return columns


@jax.jit
def _solve_elementwise(columns: list[EliminatedColumn], b: Array) -> Array:
    """Repeat each elimination on b, and then substitute backwards."""
    eliminated = []
    for column in columns:
        entry, others = exchange(b, column.is_pivot)
        eliminated.append(entry)
        b = others - column.multipliers * entry
    x = b  # Empty by now. It grows from its last entry to its first.
    for entry, column in zip(eliminated[::-1], columns[::-1], strict=True):
        unknown = (entry - jnp.sum(column.upper * x)) * column.reciprocal
        x = jnp.concatenate([unknown[None], x])
    return x


@dataclass(frozen=True, eq=False)
class DenseSolver:
    """Elimination for XLA with partial pivoting: in elementwise operations, or by the platform's library."""

    pattern: Pattern
    elementwise: bool

    def factor(self, jacobian: Array, shift: Array, mass: Mass) -> SolverFactors:
        """Expand the Jacobian and factor."""
        size = self.pattern.size
        expanded = _expanded(jacobian, self.pattern)
        mass = jnp.eye(size, dtype=shift.dtype) if mass is None else jnp.asarray(mass, shift.dtype)
        matrix = shift * mass - expanded.astype(shift.dtype)
        if self.elementwise:
            return _factor_elementwise(matrix)
        lu, _, permutation = lax.linalg.lu(matrix)
        return lu, permutation

    def solve(self, factors: SolverFactors, b: Array) -> Array:
        """Substitute forwards, then backwards."""
        if self.elementwise:
            return _solve_elementwise(factors, b)
        lu, permutation = factors
        x = lax.linalg.triangular_solve(lu, b[permutation, None], left_side=True, lower=True, unit_diagonal=True)
        return lax.linalg.triangular_solve(lu, x, left_side=True)[:, 0]


def solve_dense(matrix: Array, b: Array) -> Array:
    """Solve one system, differentiably, and without a call to a library if it is small."""
    if len(b) <= _MOST_ELEMENTWISE:
        return _solve_elementwise(_factor_elementwise(matrix), b)
    return jnp.linalg.solve(matrix, b)
