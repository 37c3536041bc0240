"""Orders of elimination that keep the factors sparse."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import eye_array
from scipy.sparse.linalg import spilu

from jaxode.sparse.pattern import Pattern

# Entries. Markowitz's rule finds the least fill, but takes time in proportion to the operations of the factorisation.
_MOST_FOR_MARKOWITZ = 3_000
_DOMINANCE = 10  # How many times a full row of ones the stand-in's diagonal is, so that no pivot of it is small.


class Pivot(NamedTuple):
    """A diagonal pivot, with the rows below it and the columns to its right that are not zero."""

    position: int
    rows: list[int]
    columns: list[int]


def markowitz(pattern: Pattern) -> list[Pivot]:
    """Order the diagonal pivots by Markowitz's rule, and return them in that order.

    A pivot with r other entries in its row and c in its column, among those not yet eliminated, can fill in at most
    r * c entries. Each time, the pivot with the least such product is taken.
    """
    # The entries off the diagonal that remain: the columns in each row, and the rows in each column.
    rows: dict[int, set[int]] = {i: set() for i in range(pattern.size)}
    columns: dict[int, set[int]] = {i: set() for i in range(pattern.size)}
    for i, j in np.transpose(pattern.entries).tolist():
        if i != j:
            rows[i].add(j)
            columns[j].add(i)
    order = []
    while rows:
        k = min(rows, key=lambda k: len(rows[k]) * len(columns[k]))
        below = columns.pop(k)
        right = rows.pop(k)
        for i in below:
            rows[i] = (rows[i] | right) - {i, k}
        for j in right:
            columns[j] = (columns[j] | below) - {j, k}
        order.append(Pivot(position=k, rows=sorted(below), columns=sorted(right)))
    return order


def fill_reducing(pattern: Pattern, exchanges: bool) -> np.ndarray:
    """Return the columns in an order that keeps the fill low: for diagonal pivots, or for any exchange of rows."""
    if pattern.sparse is None:
        return np.arange(pattern.size)
    if not exchanges and pattern.count <= _MOST_FOR_MARKOWITZ:
        return np.array([pivot.position for pivot in markowitz(pattern)])
    # SuperLU's orderings come only with a factorisation. An incomplete one that drops everything costs nothing.
    # It is given a stand-in with this pattern and a dominant diagonal.
    dominant = (pattern.matrix + _DOMINANCE * pattern.size * eye_array(pattern.size)).tocsc()
    rule = "COLAMD" if exchanges else "MMD_AT_PLUS_A"
    options = {"SymmetricMode": not exchanges}
    factors = spilu(dominant, drop_tol=1.0, fill_factor=1, permc_spec=rule, diag_pivot_thresh=0, options=options)
    return np.argsort(factors.perm_c)
