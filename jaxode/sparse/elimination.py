"""Where the entries of a matrix's factors lie, for a fixed order of pivots or for any exchange of rows.

Sets of columns are held as the bits of an integer.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from jaxode.sparse.ordering import fill_reducing
from jaxode.sparse.panels import Runs, find_runs, group_rows
from jaxode.sparse.pattern import Pattern, Ragged


@dataclass(frozen=True, eq=False)
class Elimination:
    """A plan for the LU factors. Rows and columns are counted in the order in which they are eliminated.

    The factors are one vector: U without its diagonal, the reciprocals of the pivots, L, and then, with exchanges, a
    flag for each entry of L that says whether the two rows changed places.

    Attributes:
        exchanges: Whether rows are exchanged at run time. U then has room for whichever of them ends up in it.
        rows: The row of the matrix that comes i-th.
        columns: Likewise its column.
        matrix: The columns of each row of the matrix.
        sources: Where each of those entries is in the matrix's own pattern.
        lower: The pivots that each row meets.
        upper: The columns to the right of each pivot.
        homes: The pivot whose row each row becomes; without exchanges, its own.
        groups: The bounds of the groups of rows that are eliminated together.
    """

    exchanges: bool
    rows: np.ndarray
    columns: np.ndarray
    matrix: Ragged
    sources: np.ndarray
    lower: Ragged
    upper: Ragged
    homes: np.ndarray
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
        """Where L begins."""
        return self.first_pivot + self.size

    @property
    def first_swap(self) -> int:
        """Where the flags begin."""
        return self.first_multiplier + len(self.lower.columns)

    @property
    def length(self) -> int:
        """The length of the factors."""
        return self.first_swap + self.exchanges * len(self.lower.columns)

    @cached_property
    def operations(self) -> int:
        """The operations in one factorisation, with a fused multiply-add as one."""
        updates = int(np.diff(self.upper.bounds)[self.lower.columns].sum())
        return 3 * updates + 8 * len(self.lower.columns) if self.exchanges else updates + self.first_multiplier

    @cached_property
    def runs(self) -> tuple[Runs, Runs]:
        """For each group of rows, the entries of L that they share; and for each row, its others."""
        return find_runs(self.lower, self.upper, self.groups)


def _to_bits(columns: np.ndarray, size: int) -> int:
    flags = np.zeros(size, bool)
    flags[columns] = True
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def _from_bits(bits: int) -> np.ndarray:
    octets = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(octets, bitorder="little"))


def _lowest(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def _with_fixed_pivots(matrix: Ragged, most: int) -> tuple[Ragged, Ragged, np.ndarray] | None:
    """Once a later row i has met pivot k, and k's row holds column i, row i stands for k's columns from i on.

    So k need lead a search only to the columns up to i (Eisenstat and Liu's pruning), which are often just one.
    """
    size = len(matrix.bounds) - 1
    leads: list[int] = []
    is_pruned = np.zeros(size, bool)
    lower = []
    upper = []
    entries = 0
    for i in range(size):
        row = _to_bits(matrix.row(i), size) | 1 << i
        earlier = (1 << i) - 1
        waiting = row & earlier
        while waiting:
            k = waiting.bit_length() - 1
            new = leads[k] & ~row
            row = row | new
            waiting = waiting ^ 1 << k | new & earlier
        columns = _from_bits(row)
        lower.append(columns[columns < i])
        upper.append(columns[columns > i])
        leads.append(row >> i + 1 << i + 1)
        for k in lower[i][~is_pruned[lower[i]]].tolist():
            if leads[k] >> i & 1:
                leads[k] = leads[k] & (2 << i) - 1
                is_pruned[k] = True
        if (entries := entries + len(columns)) > most:
            return None
    return Ragged.joined(lower), Ragged.joined(upper), np.arange(size)


def _with_exchanges(matrix: Ragged, most: int) -> tuple[Ragged, Ragged, np.ndarray] | None:
    """Two rows that meet both get the columns of either (George and Ng). A row stops at the first vacant pivot."""
    size = len(matrix.bounds) - 1
    held: dict[int, int] = {}
    lower = []
    homes = []
    entries = 0
    for i in range(size):
        row = _to_bits(matrix.row(i), size)
        met = []
        while (k := _lowest(row)) in held:
            row = held[k] = held[k] | row ^ 1 << k
            met.append(k)
        if k < 0:  # The matrix is singular whatever its entries, and a pivot of zero will say so.
            k = min(set(range(size)) - held.keys())
        held[k] = row & ~(1 << k)
        lower.append(np.array(met, int))
        homes.append(k)
        if (entries := entries + 2 * len(met) + row.bit_count()) > most:
            return None
    if sum(row.bit_count() for row in held.values()) + 2 * sum(map(len, lower)) > most:
        return None
    return Ragged.joined(lower), Ragged.joined([_from_bits(held[k]) for k in range(size)]), np.array(homes)


@lru_cache(maxsize=64)
def plan_elimination(pattern: Pattern, exchanges: bool, most: int) -> Elimination | None:
    """Return the plan, or None if the factors would have over `most` entries."""
    if pattern.count > most:
        return None
    rows = columns = fill_reducing(pattern, exchanges)
    (i, j) = pattern.entries
    place = np.argsort(columns)
    if exchanges:  # Short rows go first, so that they do not take on the columns of long ones.
        last = np.zeros(pattern.size, int)
        np.maximum.at(last, i, place[j])
        rows = np.lexsort((np.diff(pattern.rows.bounds), last))
    turn = np.argsort(rows)[i]
    sources = np.argsort(turn, kind="stable")
    matrix = Ragged(np.append(0, np.cumsum(np.bincount(turn, minlength=pattern.size))), place[j[sources]])
    factors = (_with_exchanges if exchanges else _with_fixed_pivots)(matrix, most)
    if factors is None:
        return None
    lower, upper, homes = factors
    lower, groups = (lower, np.arange(pattern.size + 1)) if exchanges else group_rows(lower, upper)
    return Elimination(exchanges, rows, columns, matrix, sources, lower, upper, homes, groups)
