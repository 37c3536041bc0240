"""Factor and solve a large sparse system in band form, with loops whose code does not grow with it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxode.algebra.lu import eliminate, exchange
from jaxode.algebra.sparsity import Pattern
from jaxode.flow import Buffer, loop, take
from jaxode.program import Program


@dataclass(frozen=True, eq=False)
class Banded:
    """Elimination with partial pivoting, on a window that slides down the band.

    Attributes:
        pattern: The entries of the matrix.
        order: The numbering of the unknowns in which the band is narrow.
        lower: The number of diagonals below the main one, in that numbering.
        upper: The number above it.
        run: Runs the loops, which the kernel can do even for a solve that is too large for it as a whole.
    """

    pattern: Pattern
    order: np.ndarray
    lower: int
    upper: int
    run: Any = None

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

    @partial(jax.jit, static_argnums=0)
    def factor(self, jacobian: Array, shift: Array, mass: Any) -> tuple[Array, ...]:
        """Return the record of each column's elimination."""
        band = self._band(jacobian, shift, mass)
        window = jnp.stack([jnp.roll(band[i], i - self.lower) for i in range(self.lower)])
        return self.run(_factor, (window, jnp.pad(band[self.lower :], ((0, self.lower), (0, 0)))))

    @partial(jax.jit, static_argnums=0)
    def solve(self, factors: tuple[Array, ...], b: Array) -> Array:
        """Substitute forwards, then backwards."""
        b = b[self.order]
        (x,) = self.run(_substitute, (b[: self.lower], jnp.pad(b[self.lower :], (0, self.lower)), *factors))
        return x[np.argsort(self.order)]


def _sweep(step: Callable[..., Any], window: Array, rows: Any, buffers: Any, reverse: bool = False) -> Any:
    """Slide a window over some rows, like `lax.scan`, writing each step's results into the buffers."""
    length = len(rows[0])

    def once(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        index = length - 1 - state[0] if reverse else state[0]
        window, results = step(state[1], *(take(x, index) for x in rows))
        return state[0] + 1, window, [buffer.write(index, x) for buffer, x in zip(state[2], results, strict=True)]

    return loop(lambda state: state[0] < length, once, (jnp.int32(0), window, buffers))[2]


def _in_one_pass(rows: Callable[[Any], Any], work: Callable[[Any, Any], Any], first_output: int) -> Program:
    """Make a program that allocates buffers for rows shaped like `rows(inputs)`, and fills them by `work`."""
    return Program(
        start=lambda inputs: (jnp.bool(True), [Buffer.empty(len(inputs[1]), row) for row in rows(inputs)]),
        running=lambda state: state[0],
        advance=lambda inputs, state: (jnp.bool(False), work(inputs, state[1])),
        finish=lambda inputs, state: tuple(buffer.rows for buffer in state[1][first_output:]),
    )


def _slide(window: Array, row: Array) -> tuple[Array, Any]:
    record, rest = eliminate(jnp.concatenate([window, row[None]]))
    return jnp.pad(rest, ((0, 0), (0, 1))), record


def _down(window: Array, entry: Array, here: Array, multipliers: Array) -> tuple[Array, Any]:
    top, rest = exchange(jnp.append(window, entry), here)
    return rest - multipliers * top, [top]


def _up(window: Array, top: Array, reciprocal: Array, entries: Array) -> tuple[Array, Any]:
    x = (top - jnp.sum(entries * window)) * reciprocal
    return jnp.append(x, window[:-1]), [x]


def _down_and_up(inputs: tuple[Array, ...], buffers: list[Buffer]) -> list[Buffer]:
    tops = _sweep(_down, inputs[0], inputs[1:4], buffers[:1])
    return tops + _sweep(_up, jnp.zeros_like(inputs[-1][0]), (tops[0].rows, *inputs[4:]), buffers[1:], reverse=True)


_factor = _in_one_pass(
    lambda inputs: _slide(inputs[0], inputs[1][0])[1],
    lambda inputs, buffers: _sweep(_slide, inputs[0], inputs[1:], buffers),
    0,
)
_substitute = _in_one_pass(lambda inputs: [inputs[0][0]] * 2, _down_and_up, 1)
