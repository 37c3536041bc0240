"""Where the entries of a matrix's factors lie, for a fixed order of pivots or for any exchange of rows.

Elimination goes row by row. Row i *meets* pivot k if it has an entry in column k by the time that the earlier pivots
have been dealt with. A multiple of row k of U is then subtracted from it, so it gains that row's columns, and the
multiplier is the entry (i, k) of L. Here that is done on the patterns alone, before any number is known.

A set of columns is held as the bits of an integer, in which bit j stands for column j.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from jaxode.sparse.ordering import fill_reducing
from jaxode.sparse.panels import Runs, find_runs, group_rows
from jaxode.sparse.pattern import Pattern, Ragged

# With exchanges, the operations that it takes to update one entry of a row, and to choose between two rows at a pivot.
_OPERATIONS_TO_UPDATE = 3
_OPERATIONS_TO_CHOOSE = 8


@dataclass(frozen=True, eq=False)
class Elimination:
    """A plan for the LU factors. Rows and columns are counted in the order in which they are eliminated.

    The factors are one vector: U without its diagonal, the reciprocals of the pivots, L, and then, with exchanges, a
    flag for each entry of L that says whether the two rows changed places.

    Attributes:
        exchanges: Whether rows are exchanged at run time. U then has room for whichever of them ends up in it.
        rows: The row of the matrix that comes i-th.
        columns: The column of the matrix that comes j-th.
        matrix: The columns in each row of the matrix, after that reordering.
        sources: Where each of those entries is in the matrix's own pattern.
        lower: The pattern of L: the pivots that each row meets.
        upper: The pattern of U: the columns to the right of each pivot.
        upper_rows: For each row, the row of U that it becomes. Without exchanges, row i becomes row i.
        groups: The bounds of the groups of rows that are eliminated together.
    """

    exchanges: bool
    rows: np.ndarray
    columns: np.ndarray
    matrix: Ragged
    sources: np.ndarray
    lower: Ragged
    upper: Ragged
    upper_rows: np.ndarray
    groups: np.ndarray

    @property
    def size(self) -> int:
        """The number of equations."""
        return len(self.rows)

    @property
    def first_pivot(self) -> int:
        """Where the pivots begin in the factors."""
        return len(self.upper.columns)

    @property
    def first_multiplier(self) -> int:
        """Where L begins in the factors."""
        return self.first_pivot + self.size

    @property
    def first_swap(self) -> int:
        """Where the flags of the exchanges begin in the factors."""
        return self.first_multiplier + len(self.lower.columns)

    @property
    def length(self) -> int:
        """The length of the factors."""
        flags = len(self.lower.columns) if self.exchanges else 0
        return self.first_swap + flags

    @cached_property
    def operations(self) -> int:
        """The operations in one factorisation, with a fused multiply-add as one."""
        upper_lengths = np.diff(self.upper.bounds)
        updates = int(upper_lengths[self.lower.columns].sum())
        if self.exchanges:
            return _OPERATIONS_TO_UPDATE * updates + _OPERATIONS_TO_CHOOSE * len(self.lower.columns)
        return updates + len(self.upper.columns) + self.size  # Each row of U is scaled by its pivot's reciprocal.

    @cached_property
    def runs(self) -> tuple[Runs, Runs]:
        """For each group of rows, the entries of L that they share; and for each row, its others."""
        return find_runs(self.lower, self.upper, self.groups)


class _FactorPatterns(NamedTuple):
    """The patterns of L and U, and the row of U that each row becomes: the fields of `Elimination` with these names."""

    lower: Ragged
    upper: Ragged
    upper_rows: np.ndarray


def _to_bits(columns: np.ndarray, size: int) -> int:
    """Return a set of columns, all less than `size`, as the bits of an integer."""
    flags = np.zeros(size, bool)
    flags[columns] = True
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def _from_bits(bits: int) -> np.ndarray:
    """Return the columns in a set, in increasing order."""
    octets = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(octets, bitorder="little"))


def _lowest(bits: int) -> int:
    """Return the first column in a set, or -1 if the set is empty."""
    return (bits & -bits).bit_length() - 1


def _with_fixed_pivots(matrix: Ragged, most: int) -> _FactorPatterns | None:
    """Find the patterns of L and U for pivots on the diagonal; or return None if they have over `most` entries.

    The columns of row i are found by a search: each column k < i in the row brings in the columns of row k of U.

    The search is shortened by Eisenstat and Liu's pruning. Once a row i has met pivot k, and row k of U holds column
    i, row i holds all of row k's columns beyond i. So from then on, k need bring in only its columns up to i, which
    are often just one. Column i brings in the rest.
    """
    size = len(matrix.bounds) - 1
    brings_in: list[int] = []  # For each pivot, the columns of its row of U that the search must follow.
    is_pruned = np.zeros(size, bool)
    lower = []
    upper = []
    entries = 0
    for i in range(size):
        diagonal = 1 << i
        before_diagonal = diagonal - 1
        up_to_diagonal = before_diagonal | diagonal

        row = _to_bits(matrix.row(i), size) | diagonal
        unvisited = row & before_diagonal
        while unvisited:
            k = unvisited.bit_length() - 1
            fill = brings_in[k] & ~row
            row |= fill
            unvisited ^= 1 << k
            unvisited |= fill & before_diagonal

        columns = _from_bits(row)
        pivots = columns[columns < i]
        lower.append(pivots)
        upper.append(columns[columns > i])
        brings_in.append(row & ~up_to_diagonal)
        for k in pivots[~is_pruned[pivots]].tolist():
            if brings_in[k] & diagonal:
                brings_in[k] &= up_to_diagonal
                is_pruned[k] = True
        entries += len(columns)
        if entries > most:
            return None
    return _FactorPatterns(lower=Ragged.joined(lower), upper=Ragged.joined(upper), upper_rows=np.arange(size))


def _with_exchanges(matrix: Ragged, most: int) -> _FactorPatterns | None:
    """Find patterns that suit any exchange of rows; or return None if the factors would have over `most` entries.

    When a row meets a pivot's row, either may stay as the pivot's. So both get the columns of either (George and Ng).
    A row goes on until its first column has no pivot yet, and then becomes that column's row of U.
    """
    size = len(matrix.bounds) - 1
    upper: dict[int, int] = {}  # For each column that has a pivot so far, the other columns in the pivot's row.
    lower = []
    upper_rows = []
    entries = 0  # Each entry of L counts twice, since it has a flag as well as a multiplier.
    for i in range(size):
        row = _to_bits(matrix.row(i), size)
        pivots = []
        k = _lowest(row)
        while k in upper:
            pivots.append(k)
            upper[k] |= row ^ (1 << k)
            row = upper[k]
            k = _lowest(row)
        if k < 0:  # The matrix is singular whatever its entries, and a pivot of zero will say so.
            k = min(set(range(size)) - upper.keys())
        upper[k] = row & ~(1 << k)
        lower.append(np.array(pivots, int))
        upper_rows.append(k)
        entries += 2 * len(pivots) + row.bit_count()
        if entries > most:
            return None
    # The rows of U have grown since they were counted.
    if sum(row.bit_count() for row in upper.values()) + 2 * sum(map(len, lower)) > most:
        return None
    upper_columns = [_from_bits(upper[k]) for k in range(size)]
    return _FactorPatterns(
        lower=Ragged.joined(lower), upper=Ragged.joined(upper_columns), upper_rows=np.array(upper_rows)
    )


def _rows_for_exchanges(pattern: Pattern, columns: np.ndarray) -> np.ndarray:
    """Order the rows by their last column, in the order of `columns`, and then by their length.

    Short rows thus go first, and do not take on the columns of long ones.
    """
    i, j = pattern.entries
    last_column = np.zeros(pattern.size, int)
    np.maximum.at(last_column, i, np.argsort(columns)[j])
    return np.lexsort((np.diff(pattern.rows.bounds), last_column))


def _reordered(pattern: Pattern, rows: np.ndarray, columns: np.ndarray) -> tuple[Ragged, np.ndarray]:
    """Return the pattern of `A[rows][:, columns]`, and the position of each of its entries among those of A."""
    i, j = pattern.entries
    new_i = np.argsort(rows)[i]
    new_j = np.argsort(columns)[j]
    sources = np.argsort(new_i, kind="stable")
    bounds = np.append(0, np.cumsum(np.bincount(new_i, minlength=pattern.size)))
    return Ragged(bounds=bounds, columns=new_j[sources]), sources


@lru_cache(maxsize=64)
def plan_elimination(pattern: Pattern, exchanges: bool, most: int) -> Elimination | None:
    """Plan the LU factorisation of a matrix, or return None if the factors would have over `most` entries.

    With `exchanges`, the plan allows rows to be exchanged at run time. Otherwise the pivots are on the diagonal.
    """
    if pattern.count > most:
        return None
    columns = fill_reducing(pattern, exchanges)
    rows = _rows_for_exchanges(pattern, columns) if exchanges else columns
    matrix, sources = _reordered(pattern, rows, columns)
    factors = _with_exchanges(matrix, most) if exchanges else _with_fixed_pivots(matrix, most)
    if factors is None:
        return None
    if exchanges:
        lower = factors.lower
        groups = np.arange(pattern.size + 1)  # Each row by itself.
    else:
        lower, groups = group_rows(factors.lower, factors.upper)
    return Elimination(
        exchanges=exchanges,
        rows=rows,
        columns=columns,
        matrix=matrix,
        sources=sources,
        lower=lower,
        upper=factors.upper,
        upper_rows=factors.upper_rows,
        groups=groups,
    )
