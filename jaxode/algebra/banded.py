"""Factor and solve a large sparse system in band form on XLA, with loops whose code does not grow with it."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxode.algebra.lu import Mass, eliminate, exchange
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
            candidates.append(
                Banded(pattern=pattern, order=order, lower=max(-int(offsets.min()), 1), upper=int(offsets.max()))
            )
        return min(candidates, key=lambda band: band.width)

    @property
    def width(self) -> int:
        """The number of diagonals."""
        return self.lower + self.upper + 1

    def _band(self, jacobian: Array, shift: Array, mass: Mass) -> Array:
        """Return each row's entries, from `lower` places left of the diagonal on."""
        rows, columns = self.pattern.entries
        place = np.argsort(self.order)
        sources = np.full((self.pattern.size, self.width), len(rows))
        sources[place[rows], place[columns] - place[rows] + self.lower] = np.arange(len(rows))
        weights = rows == columns if mass is None else mass[rows, columns]
        entries = shift * jnp.asarray(weights, shift.dtype) - jacobian[self.pattern.colours[columns], rows]
        return jnp.append(entries, 0)[sources]

    @partial(jax.jit, static_argnums=0)
    def factor(self, jacobian: Array, shift: Array, mass: Mass) -> tuple[Array, ...]:
        """Return the record of each column's elimination."""
        band = self._band(jacobian, shift, mass)
        window = jnp.stack([jnp.roll(band[i], i - self.lower) for i in range(self.lower)])
        return _factor(window, jnp.pad(band[self.lower :], ((0, self.lower), (0, 0))))

    @partial(jax.jit, static_argnums=0)
    def solve(self, factors: tuple[Array, ...], b: Array) -> Array:
        """Substitute forwards, then backwards."""
        b = b[self.order]
        x = _substitute(b[: self.lower], jnp.pad(b[self.lower :], (0, self.lower)), factors)
        return x[np.argsort(self.order)]


def _factor(first: Array, others: Array) -> tuple[Array, ...]:
    """Given the first rows as a window, slide it over the others."""

    def slide(window: Array, row: Array) -> tuple[Array, tuple[Array, ...]]:
        record, rest = eliminate(jnp.concatenate([window, row[None]]))
        return jnp.pad(rest, ((0, 0), (0, 1))), record

    return lax.scan(slide, first, others)[1]


def _substitute(first: Array, others: Array, factors: tuple[Array, ...]) -> Array:
    here, multipliers, reciprocals, upper = factors

    def down(window: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        entry, here, multipliers = row
        top, rest = exchange(jnp.append(window, entry), here)
        return rest - multipliers * top, top

    def up(window: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        x, reciprocal, entries = row
        for entry, known in zip(entries[::-1], window[::-1], strict=True):  # The latest last: only it is waited for.
            x -= entry * known
        return jnp.append(x * reciprocal, window[:-1]), x * reciprocal

    tops = lax.scan(down, first, (others, here, multipliers))[1]
    return lax.scan(up, jnp.zeros_like(upper[0]), (tops, reciprocals, upper), reverse=True)[1]
