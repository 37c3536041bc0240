"""The gradient of a path: transpose its pieces one by one, from the last to the first.

Piece k maps the state as y_(k+1) = F_k(y_k, p), where the noise is part of F_k. With the costate c_k = d(loss)/dy_k,

    c_k       = (dF_k/dy)^T c_(k+1) + what the saves within piece k add
    gradient += (dF_k/dp)^T c_(k+1) + what those saves add

The noise of any piece can be drawn again, so only states are kept, in a fixed number of checkpoints. Written in base
32, the index of a piece ends in some zeros and has a digit before them; those two numbers name its checkpoint. On the
way back, each stretch is solved again from the checkpoint before it, which fills in the finer ones. So n pieces are
solved about log(n) / log(32) times.

In base 10 the scheme would go as follows. On reaching piece 342, the checkpoints hold the pieces 0; 100, 200 and 300;
310 to 340; and 341. So 342, 341 and 340 are transposed at once. Then 339 is reached from 330, which keeps 331 to 338.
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
from jaxode.stochastic.dynamics import DynamicsState, PathDynamics
from jaxode.stochastic.grid import GridPosition, TimeGrid

_DIGIT_BITS = 5  # A larger base would take more memory, and a smaller one would solve each piece more often.
_BASE = 2**_DIGIT_BITS
_MOST_ZEROS = 6  # At the end of a 31-bit index. The digit before so many is 0 or 1.
_CHECKPOINTS = _MOST_ZEROS * _BASE + 2


class PathCotangents(NamedTuple):
    """The derivatives of the loss, at the point that the backward sweep has reached.

    Attributes:
        by_state: The costate: the derivative with respect to the state there.
        by_inputs: The derivative with respect to the active leaves, through all that has been transposed so far.
    """

    by_state: DynamicsState
    by_inputs: list[Array]

    def pulled_back(self, pullback: Callable[[DynamicsState], tuple[DynamicsState, list[Array]]]) -> "PathCotangents":
        """Go back through a function of the state and the inputs, given its pullback."""
        by_state, by_inputs = pullback(self.by_state)
        return PathCotangents(by_state=by_state, by_inputs=jax.tree.map(jnp.add, self.by_inputs, by_inputs))


class PathAdjointState(NamedTuple):
    """The state of the adjoint program's loop.

    Attributes:
        position: Where the solve that fills the checkpoints stands.
        checkpoints: Earlier positions, each in the row that `_checkpoint_row` gives.
        remaining: How many pieces have yet to be transposed.
        cotangents: The derivatives of the loss after the last of those pieces.
    """

    position: GridPosition
    checkpoints: Buffers[GridPosition]
    remaining: Array
    cotangents: PathCotangents


def _trailing_zeros(index: Array) -> Array:
    """Count the zeros that an index ends in, in base 32."""
    is_multiple = jnp.stack([(index & (_BASE**power - 1)) == 0 for power in range(1, _MOST_ZEROS + 1)])
    return jnp.sum(is_multiple, dtype=jnp.int32)


def _checkpoint_row(index: Array) -> Array:
    """Return the row of the checkpoints that holds the start of the piece with some index."""
    zeros = _trailing_zeros(index)
    first_row = zeros * _BASE
    digit = (index >> (_DIGIT_BITS * zeros)) & (_BASE - 1)
    return first_row + digit


def _checkpoint_before(index: Array) -> Array:
    """Return the index of the latest piece before some piece that has a checkpoint: lower its last nonzero digit."""
    place_value = 1 << (_DIGIT_BITS * _trailing_zeros(index))
    return jnp.maximum(index - place_value, 0)


@dataclass(frozen=True, eq=False)
class PathAdjoint:
    """The gradient of <weights, values> for one member: the `start`, `advance` and `finish` of its program.

    Attributes:
        dynamics: The functions that the path is made of.
        active: The leaves of p that the gradient is taken in.
        p: The parameters of the solve.
        settings: Its settings. `earlier_steps` is the number of pieces that it took.
        weights: The cotangents of its results.
    """

    dynamics: PathDynamics
    active: Leaves
    p: Parameters
    settings: Settings
    weights: Values

    @cached_property
    def _grid(self) -> TimeGrid:
        return TimeGrid(dynamics=self.dynamics, p=self.p, settings=self.settings)

    def start(self) -> PathAdjointState:
        """Set out from the initial state, with nothing transposed."""
        position = self._grid.first()
        checkpoints = Buffers.empty(_CHECKPOINTS, position)
        like = PathCotangents(by_state=position.y, by_inputs=self.active.pick(self.p))
        return PathAdjointState(
            position=position,
            checkpoints=checkpoints,
            remaining=present(self.settings.earlier_steps),
            cotangents=jax.tree.map(jnp.zeros_like, like),
        )

    def advance(self, state: PathAdjointState) -> PathAdjointState:
        """Solve one piece further; and if the piece after that is the last that remains, transpose it."""
        state = when(state.position.pieces < state.remaining - 1, self._solve_piece, state)
        return when(state.position.pieces == state.remaining - 1, self._transpose_piece, state)

    def finish(self, state: PathAdjointState) -> list[Array]:
        """Go back through the setting of the initial state, and return the gradient in the active leaves."""
        _, pullback = self.active.vjp(lambda _, p: self.dynamics.initial(p), None, self.p)
        _, by_inputs = pullback(state.cotangents.by_state)
        return jax.tree.map(jnp.add, state.cotangents.by_inputs, by_inputs)

    def _solve_piece(self, state: PathAdjointState) -> PathAdjointState:
        """Keep a checkpoint, and take the next piece as the solve did. Saves are only counted."""
        grid = self._grid
        position = state.position
        checkpoints = write_rows(state.checkpoints, _checkpoint_row(position.pieces), position)
        end, ends_window = grid.end_of_piece(position)
        piece, position = grid.piece(position, end)
        y = self.dynamics.stepped(piece, position.y, self.p)
        if position.next_save is not None:
            position = loop(lambda position: grid.save_fraction(position) <= end, grid.past_save, position)
        position = grid.moved(position, end, y)
        if position.window.last is not None:
            position = when(ends_window, grid.into_next_window, position, rare=True)
        return state._replace(position=position, checkpoints=checkpoints)

    def _transpose_piece(self, state: PathAdjointState) -> PathAdjointState:
        """Go back through the next piece, with any dose or output in it. Then return to the checkpoint before it."""
        grid = self._grid
        position = state.position
        cotangents = state.cotangents
        end, ends_window = grid.end_of_piece(position)
        piece, _ = grid.piece(position, end)
        y_end, step_pullback = self.active.vjp(partial(self.dynamics.stepped, piece), position.y, self.p)

        if (dose := grid.dose_at_end(position.window)) is not None:
            through_dose = partial(self._through_jump, dose.apply, y_end)
            cotangents = when(ends_window & dose.is_due, through_dose, cotangents, rare=True)
        is_last_piece = state.remaining == present(self.settings.earlier_steps)
        cotangents = when(is_last_piece, partial(self._add_final, y_end), cotangents, rare=True)
        cotangents = cotangents.pulled_back(step_pullback)
        if position.next_save is not None:
            cotangents = self._add_saves(position, end, cotangents)

        checkpoint = read_rows(state.checkpoints, _checkpoint_row(_checkpoint_before(position.pieces)))
        return state._replace(position=checkpoint, remaining=state.remaining - 1, cotangents=cotangents)

    def _through_jump(
        self, jump: Callable[[DynamicsState, Parameters], DynamicsState], y: DynamicsState, cotangents: PathCotangents
    ) -> PathCotangents:
        """Go back through `jump(y, p)`."""
        _, pullback = self.active.vjp(jump, y, self.p)
        return cotangents.pulled_back(pullback)

    def _add_output(
        self,
        output: Callable[[DynamicsState, Parameters], DynamicsState],
        y: DynamicsState,
        weight: DynamicsState,
        cotangents: PathCotangents,
    ) -> PathCotangents:
        """Add the derivatives of <weight, output(y, p)>."""
        _, pullback = self.active.vjp(output, y, self.p)
        by_state, by_inputs = pullback(weight)
        return jax.tree.map(jnp.add, cotangents, PathCotangents(by_state=by_state, by_inputs=by_inputs))

    def _add_final(self, y: DynamicsState, cotangents: PathCotangents) -> PathCotangents:
        """Add the share of the final state y."""
        final = partial(self.dynamics.final, self.dynamics.inputs(self.p).t1)
        return self._add_output(final, y, self.weights.final, cotangents)

    def _add_saves(self, start: GridPosition, end: Array, cotangents: PathCotangents) -> PathCotangents:
        """Add the shares of the saves in the piece from `start` to the fraction `end` of its step.

        Each save is a shorter step of its own from the start of the piece, so its share goes to the costate there.
        """
        grid = self._grid

        def is_due(state: tuple[GridPosition, PathCotangents]) -> Array:
            position, _ = state
            return grid.save_fraction(position) <= end

        def add_save(state: tuple[GridPosition, PathCotangents]) -> tuple[GridPosition, PathCotangents]:
            position, cotangents = state
            piece, _ = grid.piece(position, jnp.maximum(grid.save_fraction(position), position.fraction))

            def saved(y: DynamicsState, p: Parameters) -> DynamicsState:
                return self.dynamics.saved(grid.save_time(position), self.dynamics.stepped(piece, y, p), p)

            weight = jax.tree.map(partial(take, index=position.saves), self.weights.saved)
            return grid.past_save(position), self._add_output(saved, position.y, weight, cotangents)

        _, cotangents = loop(is_due, add_save, (start, cotangents))
        return cotangents


def build_adjoint(dynamics: PathDynamics, active: Leaves, target: Target) -> Program:
    """Return the program for a gradient. Its inputs are (p, settings, weights)."""
    adjoint = partial(PathAdjoint, dynamics, active)
    return Program(
        start=lambda inputs: adjoint(*inputs).start(),
        running=lambda state: state.remaining > 0,
        advance=lambda inputs, state: adjoint(*inputs).advance(state),
        finish=lambda inputs, state: adjoint(*inputs).finish(state),
        matrix_bytes=matrix_bytes(dynamics, target),
        length=dynamics.path.problem.size,
    )
