"""Factor and solve a large sparse system in band form, with loops whose code does not grow with it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxode.algebra.lu import eliminate, exchange
from jaxode.algebra.sparsity import Pattern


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
        graph = csr_array((np.ones(len(rows)), (rows, columns)))
        candidates = []
        for order in (np.arange(pattern.size), reverse_cuthill_mckee(graph)):
            place = np.argsort(order)
            offsets = place[columns] - place[rows]
            candidates.append(Banded(pattern, order, max(-int(offsets.min()), 1), int(offsets.max())))
        return min(candidates, key=lambda band: band.width)

    @property
    def width(self) -> int:
        """The number of diagonals."""
        return self.lower + self.upper + 1

    def _band(self, jacobian: Array, shift: Array, mass: Any) -> Array:
        """Return each row's entries, from `lower` places left of the diagonal on."""
        rows, columns = self.pattern.entries
        place = np.argsort(self.order)
        sources = np.full((self.pattern.size, self.width), len(rows))
        sources[place[rows], place[columns] - place[rows] + self.lower] = np.arange(len(rows))
        weights = rows == columns if mass is None else mass[rows, columns]
        entries = shift * jnp.asarray(weights, shift.dtype) - jacobian[self.pattern.colours[columns], rows]
        return jnp.append(entries, 0)[sources]

    @property
    def _stretches(self) -> tuple[int, int]:
        """How many stretches the rows are cut into, and how long each is."""
        length = math.isqrt(self.pattern.size)
        return -(-self.pattern.size // length), length

    def _cut(self, rows: Array) -> Array:
        """Reshape rows to (place in the stretch, ..., stretch)."""
        return jnp.moveaxis(rows.reshape(*self._stretches, *rows.shape[1:]), 0, -1)

    @partial(jax.jit, static_argnums=0)
    def factor(self, jacobian: Array, shift: Array, mass: Any) -> tuple["_Recurrence", "_Recurrence"]:
        """Return the recurrences of forward and of back substitution."""

        def slide(window: Array, row: Array) -> tuple[Array, Any]:
            record, rest = eliminate(jnp.concatenate([window, row[None]]))
            return jnp.pad(rest, ((0, 0), (0, 1))), record

        # Rows of the identity fill up the last stretch, and the window as it leaves the matrix.
        spare = math.prod(self._stretches) - self.pattern.size + self.lower
        band = self._band(jacobian, shift, mass)
        band = jnp.concatenate([band, jnp.zeros((spare, self.width), band.dtype).at[:, self.lower].set(1)])
        window = jnp.stack([jnp.roll(band[i], i - self.lower) for i in range(self.lower)])
        records = [self._cut(part) for part in lax.scan(slide, window, band[self.lower :])[1]]
        backwards = [part[::-1, ..., ::-1] for part in records[2:]]
        return _Recurrence.of(_down, records[:2], self.lower), _Recurrence.of(_up, backwards, self.width - 1)

    @partial(jax.jit, static_argnums=0)
    def solve(self, factors: tuple["_Recurrence", "_Recurrence"], b: Array) -> Array:
        """Substitute forwards, then backwards."""
        b = jnp.pad(b[self.order], (0, math.prod(self._stretches) - len(b) + self.lower))
        tops = factors[0].run(_down, b[: self.lower], self._cut(b[self.lower :]))
        x = factors[1].run(_up, jnp.zeros(self.width - 1, b.dtype), tops[::-1, ::-1])
        return x[::-1, ::-1].T.ravel()[np.argsort(self.order)]


def _down(window: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
    entry, here, multipliers = row
    top, rest = exchange(jnp.concatenate([window, entry[None]]), here)
    return rest - multipliers * top[None], top


def _up(window: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
    top, reciprocal, entries = row
    x = (top - sum(entries * window)) * reciprocal
    return jnp.concatenate([x[None], window[:-1]]), x


class _Recurrence(NamedTuple):
    """A linear recurrence, run on all its stretches at once: about 2 sqrt(n) passes of a loop in place of n.

    Each stretch is run from a window of zeros, and then corrected for the window that it really starts from.

    Attributes:
        coefficients: Those of each row.
        transfer: For each stretch, its last window as a matrix times its first.
        response: Likewise, each of its outputs.
    """

    coefficients: list[Array]
    transfer: Array
    response: Array

    @staticmethod
    def of(step: Callable[..., Any], coefficients: list[Array], width: int) -> "_Recurrence":
        inputs = jnp.zeros_like(coefficients[-1][:, 0])
        units = jnp.broadcast_to(jnp.eye(width, dtype=inputs.dtype)[..., None], (width, width, inputs.shape[1]))
        transfer, response = jax.vmap(lambda window: lax.scan(step, window, (inputs, *coefficients)))(units)
        return _Recurrence(coefficients, jnp.moveaxis(transfer, -1, 0), response)

    def run(self, step: Callable[..., Any], window: Array, inputs: Array) -> Array:
        def across(window: Array, stretch: tuple[Array, Array]) -> tuple[Array, Array]:
            return stretch[0] + sum(stretch[1] * window[:, None]), window

        ends, outputs = lax.scan(step, jnp.zeros((len(window), inputs.shape[1]), inputs.dtype), (inputs, *self.coefficients))
        starts = lax.scan(across, window, (ends.T, self.transfer))[1]
        return outputs + sum(self.response * starts.T[:, None])
