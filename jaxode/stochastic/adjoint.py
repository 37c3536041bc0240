"""The gradient of a path: transpose its pieces one by one, from the last to the first.

The noise of any piece can be drawn again, so only states are kept, in a fixed number of checkpoints. Written in base
32, the index of a piece ends in some zeros and has a digit before them; those two numbers name its checkpoint. On the
way back, each stretch is solved again from the checkpoint before it, which fills in the finer ones. So n pieces are
solved about log(n) / log(32) times.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.core.flow import Buffers, loop, read_rows, take, when, write_rows
from jaxode.core.program import Program, Target
from jaxode.core.types import Parameters, present
from jaxode.driver.problem import Settings, Values
from jaxode.sensitivity.active import Leaves
from jaxode.stochastic.driver import matrix_bytes
from jaxode.stochastic.dynamics import PathDynamics, State
from jaxode.stochastic.grid import GridPosition, TimeGrid

_DIGIT_BITS = 5
_BASE = 2**_DIGIT_BITS
_MOST_ZEROS = 6  # At the end of a 31-bit index. The digit before so many is 0 or 1.
_CHECKPOINTS = _MOST_ZEROS * _BASE + 2


class Cotangents(NamedTuple):
    """The derivatives of the loss by the state, and by the active inputs through what has been transposed so far."""

    state: State
    inputs: list[Array]


class Reversal(NamedTuple):
    """The state of the loop.

    Attributes:
        cursor: Where the solve that fills the checkpoints stands.
        left: How many pieces have yet to be transposed.
    """

    cursor: GridPosition
    checkpoints: Buffers[GridPosition]
    left: Array
    cotangents: Cotangents


def _last_zeros(index: Array) -> Array:
    """Count the zeros that an index ends in, in base 32."""
    are_zeros = jnp.stack([index & (_BASE**count - 1) == 0 for count in range(1, _MOST_ZEROS + 1)])
    return jnp.sum(are_zeros, dtype=jnp.int32)


def _checkpoint_of(index: Array) -> Array:
    zeros = _last_zeros(index)
    return zeros * _BASE + (index >> _DIGIT_BITS * zeros & _BASE - 1)


@dataclass(frozen=True, eq=False)
class Adjoint:
    """The gradient of <weights, values> for one member, whose solve took `settings.earlier_steps` pieces."""

    dynamics: PathDynamics
    active: Leaves
    p: Parameters
    settings: Settings
    weights: Values

    @cached_property
    def _grid(self) -> TimeGrid:
        return TimeGrid(self.dynamics, self.p, self.settings)

    def start(self) -> Reversal:
        """Set out from the initial state, with nothing transposed."""
        cursor = self._grid.first()
        checkpoints = Buffers.empty(_CHECKPOINTS, cursor)
        nothing = Cotangents(*jax.tree.map(jnp.zeros_like, (cursor.y, self.active.pick(self.p))))
        return Reversal(
            cursor=cursor, checkpoints=checkpoints, left=present(self.settings.earlier_steps), cotangents=nothing
        )

    def advance(self, reversal: Reversal) -> Reversal:
        """Solve one piece further; and if the next is the last that is left, transpose it."""
        reversal = when(reversal.cursor.pieces < reversal.left - 1, self._forwards, reversal)
        return when(reversal.cursor.pieces == reversal.left - 1, self._backwards, reversal)

    def finish(self, reversal: Reversal) -> list[Array]:
        """Transpose the start."""
        by_inputs = self.active.vjp(lambda _, p: self.dynamics.initial(p), None, self.p)[1](reversal.cotangents.state)[
            1
        ]
        return jax.tree.map(jnp.add, reversal.cotangents.inputs, by_inputs)

    def _forwards(self, reversal: Reversal) -> Reversal:
        grid = self._grid
        cursor = reversal.cursor
        checkpoints = write_rows(reversal.checkpoints, _checkpoint_of(cursor.pieces), cursor)
        end, lands = grid.reach(cursor)
        piece, cursor = grid.piece(cursor, end)
        y = self.dynamics.stepped(piece, cursor.y, self.p)
        if cursor.next_save is not None:
            cursor = loop(lambda cursor: grid.save_fraction(cursor) <= end, grid.past_save, cursor)
        cursor = grid.moved(cursor, end, y)
        if cursor.window.last is not None:
            cursor = when(lands, grid.into_next_window, cursor, rare=True)
        return reversal._replace(cursor=cursor, checkpoints=checkpoints)

    def _backwards(self, reversal: Reversal) -> Reversal:
        grid = self._grid
        cursor = reversal.cursor
        cotangents = reversal.cotangents
        end, lands = grid.reach(cursor)
        y, pullback = self.active.vjp(partial(self.dynamics.stepped, grid.piece(cursor, end)[0]), cursor.y, self.p)
        if (stop := grid.stop_at_end(cursor.window)) is not None:
            cotangents = when(lands & stop[0], partial(self._through, stop[1], y), cotangents, rare=True)
        is_last = reversal.left == present(self.settings.earlier_steps)
        cotangents = when(is_last, partial(self._from_end, y), cotangents, rare=True)
        by_state, by_inputs = pullback(cotangents.state)
        cotangents = Cotangents(by_state, jax.tree.map(jnp.add, cotangents.inputs, by_inputs))
        if cursor.next_save is not None:
            cotangents = loop(lambda x: grid.save_fraction(x[0]) <= end, self._from_save, (cursor, cotangents))[1]
        earlier = jnp.maximum(cursor.pieces - (1 << _DIGIT_BITS * _last_zeros(cursor.pieces)), 0)
        cursor = read_rows(reversal.checkpoints, _checkpoint_of(earlier))
        return Reversal(cursor=cursor, checkpoints=reversal.checkpoints, left=reversal.left - 1, cotangents=cotangents)

    def _through(self, jump: Callable[[State, Parameters], State], y: State, cotangents: Cotangents) -> Cotangents:
        by_state, by_inputs = self.active.vjp(jump, y, self.p)[1](cotangents.state)
        return Cotangents(by_state, jax.tree.map(jnp.add, cotangents.inputs, by_inputs))

    def _from_output(
        self, output: Callable[[State, Parameters], State], y: State, weight: State, cotangents: Cotangents
    ) -> Cotangents:
        return jax.tree.map(jnp.add, cotangents, Cotangents(*self.active.vjp(output, y, self.p)[1](weight)))

    def _from_end(self, y: State, cotangents: Cotangents) -> Cotangents:
        final = partial(self.dynamics.final, self.dynamics.inputs(self.p).t1)
        return self._from_output(final, y, self.weights.final, cotangents)

    def _from_save(self, state: tuple[GridPosition, Cotangents]) -> tuple[GridPosition, Cotangents]:
        """Add the share of one save, which is a step of its own from the start of the piece."""
        grid = self._grid
        (cursor, cotangents) = state
        piece = grid.piece(cursor, jnp.maximum(grid.save_fraction(cursor), cursor.fraction))[0]

        def saved(y: State, p: Parameters) -> State:
            return self.dynamics.saved(grid.save_time(cursor), self.dynamics.stepped(piece, y, p), p)

        weight = jax.tree.map(partial(take, index=cursor.saves), self.weights.saved)
        return grid.past_save(cursor), self._from_output(saved, cursor.y, weight, cotangents)


def build_adjoint(dynamics: PathDynamics, active: Leaves, target: Target) -> Program:
    """Return the program for a gradient. Its inputs are (p, settings, weights)."""
    adjoint = partial(Adjoint, dynamics, active)
    return Program(
        start=lambda inputs: adjoint(*inputs).start(),
        running=lambda reversal: reversal.left > 0,
        advance=lambda inputs, reversal: adjoint(*inputs).advance(reversal),
        finish=lambda inputs, reversal: adjoint(*inputs).finish(reversal),
        matrix_bytes=matrix_bytes(dynamics, target),
        length=dynamics.path.problem.size,
    )
