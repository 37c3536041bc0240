"""Which entries of a square matrix can be non-zero, and which of its columns can be computed together."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


class Ragged(NamedTuple):
    """Lists of integers, laid end to end: list i is `columns[bounds[i] : bounds[i + 1]]`."""

    bounds: np.ndarray
    columns: np.ndarray

    @staticmethod
    def of(lists: Sequence[Collection[int]]) -> Ragged:
        """Lay some lists of integers end to end."""
        bounds = np.append(0, np.cumsum(list(map(len, lists)), dtype=int))
        return Ragged(bounds=bounds, columns=np.fromiter(chain.from_iterable(lists), int, bounds[-1]))

    @staticmethod
    def joined(rows: Sequence[np.ndarray]) -> Ragged:
        """Lay one or more arrays of integers end to end. For arrays, this is quicker than `of`."""
        bounds = np.append(0, np.cumsum(list(map(len, rows))))
        return Ragged(bounds=bounds, columns=np.concatenate(rows))

    @staticmethod
    def by_label(labels: np.ndarray) -> Ragged:
        """List the positions that hold each label: list k is `np.flatnonzero(labels == k)`."""
        bounds = np.append(0, np.cumsum(np.bincount(labels)))
        return Ragged(bounds=bounds, columns=np.argsort(labels, kind="stable"))

    def row(self, index: int) -> np.ndarray:
        """Return one list."""
        return self.columns[self.bounds[index] : self.bounds[index + 1]]


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of a square matrix that can be non-zero. Their values are always listed in row-major order.

    Attributes:
        size: The number of rows, and of columns.
        sparse: The columns in each row, in increasing order; or None if the matrix is dense.
    """

    size: int
    sparse: Ragged | None

    @staticmethod
    def of(matrix: np.ndarray | csr_array) -> Pattern:
        """Return the pattern of a matrix's non-zeros."""
        rows = csr_array(matrix != 0)
        rows.sort_indices()
        sparse = Ragged(bounds=rows.indptr.astype(int), columns=rows.indices.astype(int))
        return Pattern(size=matrix.shape[0], sparse=sparse)

    @cached_property
    def rows(self) -> Ragged:
        """The columns in each row, whether the matrix is sparse or dense."""
        if self.sparse is not None:
            return self.sparse
        size = self.size
        return Ragged(bounds=np.arange(size + 1) * size, columns=np.tile(np.arange(size), size))

    @property
    def count(self) -> int:
        """The number of entries."""
        return self.size**2 if self.sparse is None else len(self.sparse.columns)

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry."""
        return np.repeat(np.arange(self.size), np.diff(self.rows.bounds)), self.rows.columns

    @property
    def matrix(self) -> csr_array:
        """A matrix of ones with this pattern."""
        return csr_array((np.ones(self.count), self.rows.columns, self.rows.bounds), (self.size, self.size))

    @cached_property
    def transposed(self) -> Pattern:
        """The pattern of the transpose. Its entries are this one's, in the order `np.lexsort(entries)`."""
        return self if self.sparse is None else Pattern.of(self.matrix.T)

    @cached_property
    def colours(self) -> np.ndarray:
        """A colour for each column, such that no row has two entries of one colour (Curtis, Powell and Reid).

        One product of the matrix with a vector then gives all the columns of a colour. The colours are 0, 1, 2 and so
        on, and each column in turn takes the lowest that none of its rows has yet.
        """
        if self.sparse is None or np.diff(self.sparse.bounds).max() == self.size:  # A full row needs every colour.
            return np.arange(self.size)
        rows_of_column = self.transposed.rows
        colours = np.zeros(self.size, int)
        used = [0] * self.size  # For each row, its colours so far, as the bits of an integer.
        for j in range(self.size):
            rows = rows_of_column.row(j).tolist()
            taken = 0
            for i in rows:
                taken |= used[i]
            lowest_free = ~taken & (taken + 1)  # The lowest bit that is clear in `taken`.
            colours[j] = lowest_free.bit_length() - 1
            for i in rows:
                used[i] |= lowest_free
        return colours

    def including(self, other: np.ndarray) -> Pattern:
        """Return the union of this pattern with the non-zeros of another matrix."""
        return self if self.sparse is None else Pattern.of(self.matrix + csr_array(other != 0))
