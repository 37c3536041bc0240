"""Factor and solve a large sparse system in band form on XLA, with loops whose code does not grow with it.

Eliminating a column involves only the next `lower` + 1 rows, and `width` columns of them. So the loop carries a window
of `lower` rows. Each pass appends the next row, eliminates the first column, and moves down and right by one.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxode.algebra.lu import EliminatedColumn, Mass, eliminate, exchange
from jaxode.sparse.pattern import Pattern


@dataclass(frozen=True, eq=False)
class Banded:
    """Elimination with partial pivoting, on a window that slides down the band.

    Attributes:
        pattern: The entries of the matrix.
        order: The numbering of the unknowns in which the band is narrow.
        lower: The number of diagonals below the main one, in that numbering.
        upper: The number above it.
    """

    pattern: Pattern
    order: np.ndarray
    lower: int
    upper: int

    @staticmethod
    def narrowest(pattern: Pattern) -> "Banded":
        """Keep the given numbering, or take Cuthill and McKee's if its band is narrower."""
        rows, columns = pattern.entries
        candidates = []
        for order in (np.arange(pattern.size), reverse_cuthill_mckee(pattern.matrix)):
            place = np.argsort(order)
            offsets = place[columns] - place[rows]
            lower = max(-int(offsets.min()), 1)  # The window needs a row.
            candidates.append(Banded(pattern=pattern, order=order, lower=lower, upper=int(offsets.max())))
        return min(candidates, key=lambda band: band.width)

    @property
    def width(self) -> int:
        """The number of diagonals."""
        return self.lower + self.upper + 1

    def _band(self, jacobian: Array, shift: Array, mass: Mass) -> Array:
        """Return `shift * M - J` with shape (size, width): each row from `lower` places left of the diagonal on."""
        rows, columns = self.pattern.entries
        place = np.argsort(self.order)
        # The index of the entry for each place in the band. A place with none points past them, at an appended 0.
        sources = np.full((self.pattern.size, self.width), len(rows))
        sources[place[rows], place[columns] - place[rows] + self.lower] = np.arange(len(rows))
        mass_entries = rows == columns if mass is None else mass[rows, columns]
        entries = shift * jnp.asarray(mass_entries, shift.dtype) - jacobian[self.pattern.colours[columns], rows]
        return jnp.append(entries, 0)[sources]

    @partial(jax.jit, static_argnums=0)
    def factor(self, jacobian: Array, shift: Array, mass: Mass) -> EliminatedColumn:
        """Return the records of all the columns' eliminations, stacked."""
        band = self._band(jacobian, shift, mass)
        window = jnp.stack([jnp.roll(band[i], i - self.lower) for i in range(self.lower)])  # Aligned at column 0.
        later_rows = jnp.pad(band[self.lower :], ((0, self.lower), (0, 0)))
        return _factor(window, later_rows)

    @partial(jax.jit, static_argnums=0)
    def solve(self, factors: EliminatedColumn, b: Array) -> Array:
        """Substitute forwards, then backwards."""
        b = b[self.order]
        x = _substitute(b[: self.lower], jnp.pad(b[self.lower :], (0, self.lower)), factors)
        return x[np.argsort(self.order)]


def _factor(window: Array, later_rows: Array) -> EliminatedColumn:
    """Slide the window of the first rows down over the later ones, eliminating a column at each."""

    def slide(window: Array, row: Array) -> tuple[Array, EliminatedColumn]:
        column, rest = eliminate(jnp.concatenate([window, row[None]]))
        return jnp.pad(rest, ((0, 0), (0, 1))), column

    _, columns = lax.scan(slide, window, later_rows)
    return columns


def _substitute(first_entries: Array, later_entries: Array, factors: EliminatedColumn) -> Array:
    """Solve for a right-hand side, which is split as the rows were for `_factor`."""

    def forwards(window: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """Repeat one column's elimination on a window of the right-hand side."""
        entry, is_pivot, multipliers = row
        pivot_entry, others = exchange(jnp.append(window, entry), is_pivot)
        return others - multipliers * pivot_entry, pivot_entry

    def backwards(window: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """Find one unknown, from a window of the unknowns after it."""
        x, reciprocal, upper = row
        # The unknown that was found last is used last, so that only it is waited for.
        for entry, known in zip(upper[::-1], window[::-1], strict=True):
            x -= entry * known
        return jnp.append(x * reciprocal, window[:-1]), x * reciprocal

    _, eliminated = lax.scan(forwards, first_entries, (later_entries, factors.is_pivot, factors.multipliers))
    none_known = jnp.zeros_like(factors.upper[0])
    _, x = lax.scan(backwards, none_known, (eliminated, factors.reciprocal, factors.upper), reverse=True)
    return x
