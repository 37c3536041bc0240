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
        """Join some lists."""
        bounds = np.append(0, np.cumsum(list(map(len, lists)), dtype=int))
        return Ragged(bounds, np.fromiter(chain.from_iterable(lists), int, bounds[-1]))

    @staticmethod
    def joined(rows: Sequence[np.ndarray]) -> Ragged:
        """Join some arrays."""
        return Ragged(np.append(0, np.cumsum(list(map(len, rows)))), np.concatenate(rows))

    @staticmethod
    def by_label(labels: np.ndarray) -> Ragged:
        """List the positions that hold each label."""
        return Ragged(np.append(0, np.cumsum(np.bincount(labels))), np.argsort(labels, kind="stable"))

    def row(self, index: int) -> np.ndarray:
        """Return one list."""
        return self.columns[self.bounds[index] : self.bounds[index + 1]]


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries, in row-major order. `sparse` lists the columns in each row; None stands for all of them."""

    size: int
    sparse: Ragged | None

    @staticmethod
    def of(matrix: np.ndarray | csr_array) -> Pattern:
        """Return the pattern of a matrix's non-zeros."""
        rows = csr_array(matrix != 0)
        rows.sort_indices()
        return Pattern(matrix.shape[0], Ragged(rows.indptr.astype(int), rows.indices.astype(int)))

    @cached_property
    def rows(self) -> Ragged:
        """The columns in each row."""
        return self.sparse or Ragged(np.arange(self.size + 1) * self.size, np.tile(np.arange(self.size), self.size))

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
        """A colour for each column, such that no row has two entries of one colour (Curtis, Powell and Reid)."""
        if self.sparse is None or np.diff(self.sparse.bounds).max() == self.size:
            return np.arange(self.size)
        touching = self.transposed.rows
        colours = np.zeros(self.size, int)
        used = [0] * self.size
        for j in range(self.size):
            rows = touching.row(j).tolist()
            taken = 0
            for i in rows:
                taken |= used[i]
            free = ~taken & (taken + 1)
            colours[j] = free.bit_length() - 1
            for i in rows:
                used[i] |= free
        return colours

    def including(self, other: np.ndarray) -> Pattern:
        """Add the non-zero entries of a matrix."""
        return self if self.sparse is None else Pattern.of(self.matrix + csr_array(other != 0))
