"""The program for one path of a stochastic equation.

Each pass of its loop takes one piece: a step of the fixed grid, or the part of one up to a dose, a switch or an event.
It steps, looks for events, saves what falls within the piece, and passes any stop at its end.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.compiler.cost import check_size
from jaxode.core.flow import Buffers, loop, select, when, write_rows
from jaxode.core.program import Program, Target
from jaxode.core.types import Parameters, present
from jaxode.driver.problem import FlatSolution, Settings, Values
from jaxode.status import RUNNING, Status, first_ending
from jaxode.stochastic.dynamics import DynamicsState, PathDynamics
from jaxode.stochastic.generator import REGISTERS
from jaxode.stochastic.grid import GridPosition, TimeGrid
from jaxode.stochastic.passage import Passages, PassageState
from jaxode.work import Work

_SHORT_STEP = 200  # Up to so many operations in f and g, a step takes no longer than its draw of random numbers.
_BYTES_PER_MATRIX_ENTRY = 32  # Four float64 for each entry, to cover the Jacobian and its factors.


class PathState(NamedTuple):
    """The state of the loop.

    Attributes:
        position: Where the path stands, with its state.
        status: RUNNING, or why it has ended.
        saved: The values saved so far; or None without `saveat`.
        events: The state of the events; or None if there are none.
    """

    position: GridPosition
    status: Array
    saved: Buffers[DynamicsState] | None
    events: PassageState | None


class _SavesSoFar(NamedTuple):
    """The state of the loop over the saves in a piece: `saves` and `next_save` of the position, and the values."""

    saves: Array
    next_save: Array
    saved: Buffers[DynamicsState]


@dataclass(frozen=True, eq=False)
class PathDriver:
    """The solve of one member: the `start`, `advance` and `finish` of its program.

    Attributes:
        dynamics: The functions that the path is made of.
        p: Their parameters.
        settings: The step, the save times, the key and the limits.
    """

    dynamics: PathDynamics
    p: Parameters
    settings: Settings

    @cached_property
    def _grid(self) -> TimeGrid:
        return TimeGrid(dynamics=self.dynamics, p=self.p, settings=self.settings)

    @cached_property
    def _passages(self) -> Passages:
        return Passages(path=self.dynamics.path, p=self.dynamics.inputs(self.p))

    def start(self) -> PathState:
        """Set out from the initial state."""
        settings = self.settings
        position = self._grid.first()
        saved = None
        if settings.saveat is not None:
            row = jax.eval_shape(self.dynamics.saved, settings.span, position.y, self.p)
            saved = Buffers.empty(len(settings.saveat), row)
        status = first_ending(
            settings.status, (settings.span < 0, Status.INVALID_INPUT), (settings.max_steps <= 0, Status.MAX_STEPS)
        )
        events = self._passages.begin() if self.dynamics.path.problem.events else None
        return PathState(position=position, status=status, saved=saved, events=events)

    def advance(self, state: PathState) -> PathState:
        """Take one piece, and deal with all that happens in it."""
        grid = self._grid
        end, ends_window = grid.end_of_piece(state.position)
        piece, position = grid.piece(state.position, end)
        y_end = self.dynamics.stepped(piece, position.y, self.p)
        y_next = y_end  # The state to go on from, which a reset may change.
        is_finite = _is_finite(y_end)
        status = jnp.int32(RUNNING)
        is_cut = jnp.bool(False)

        events = state.events
        if events is not None:
            stream = grid.stream(position)
            events, outcome = self._passages.check(events, piece, position.y, y_end, stream, position.pieces)
            is_cut = outcome.is_cut
            end_if_cut = position.fraction + outcome.share * (end - position.fraction)
            end = jnp.where(is_cut, end_if_cut, end)
            y_end = outcome.before
            y_next = outcome.after
            status = outcome.status
            ends_window &= ~is_cut
            is_finite &= _is_finite(y_next)

        saved = state.saved
        if saved is not None:
            has_save = is_finite & (grid.save_fraction(position) <= end)
            position, saved = when(has_save, partial(self._save_all, end, y_end), (position, saved), rare=True)

        if position.resets is not None:
            position = position._replace(resets=position.resets + is_cut)
        position = select(is_finite, grid.moved(position, end, y_next), position)
        is_last_window = True if position.window.last is None else position.window.last
        status = first_ending(status, (~is_finite, Status.NOT_FINITE), (ends_window & is_last_window, Status.SUCCESS))
        if position.window.last is not None:
            position, status = when(ends_window & (status == RUNNING), self._pass_stop, (position, status), rare=True)
        status = first_ending(status, (position.pieces >= self.settings.max_steps, Status.MAX_STEPS))
        return PathState(position=position, status=status, saved=saved, events=events)

    def _pass_stop(self, state: tuple[GridPosition, Array]) -> tuple[GridPosition, Array]:
        """Take a position and a status into the next window. A dose that is not finite ends the path before it."""
        before, status = state
        after = self._grid.into_next_window(before)
        is_finite = _is_finite(after.y)
        return select(is_finite, after, before), first_ending(status, (~is_finite, Status.NOT_FINITE))

    def _save_all(
        self, end: Array, y_end: DynamicsState, state: tuple[GridPosition, Buffers[DynamicsState]]
    ) -> tuple[GridPosition, Buffers[DynamicsState]]:
        """Save at each time in the piece that ends at the fraction `end` of its step, with the state `y_end`.

        For a time inside the piece, a shorter step is taken from its start, on the same Brownian path. The solve does
        not go on from there, so saving never changes the path.
        """
        grid = self._grid
        start, saved = state

        def position_of(progress: _SavesSoFar) -> GridPosition:
            return start._replace(saves=progress.saves, next_save=progress.next_save)

        def is_due(progress: _SavesSoFar) -> Array:
            return grid.save_fraction(position_of(progress)) <= end

        def save_one(progress: _SavesSoFar) -> _SavesSoFar:
            position = position_of(progress)
            fraction = grid.save_fraction(position)
            y = when(fraction < end, lambda _: self._state_at(position, fraction), y_end, rare=True)
            row = self.dynamics.saved(grid.save_time(position), y, self.p)
            saved = write_rows(progress.saved, position.saves, row)
            position = grid.past_save(position)
            return _SavesSoFar(saves=position.saves, next_save=present(position.next_save), saved=saved)

        done = loop(is_due, save_one, _SavesSoFar(saves=start.saves, next_save=present(start.next_save), saved=saved))
        return position_of(done), done.saved

    def _state_at(self, position: GridPosition, fraction: Array) -> DynamicsState:
        """Step from a position to a later fraction of the same step."""
        return self.dynamics.stepped(self._grid.short_piece(position, fraction), position.y, self.p)

    def finish(self, state: PathState) -> FlatSolution:
        """Gather the results."""
        position = state.position
        events = state.events
        method = self.dynamics.path.method
        t = jnp.where(state.status == Status.SUCCESS, self.dynamics.inputs(self.p).t1, self._grid.time(position))
        values = Values(
            final=self.dynamics.final(t, position.y, self.p),
            saved=None if state.saved is None else state.saved.stacked,
            events=() if events is None else events.records.rows,
            coefficients=None,
        )
        stiff_steps = position.pieces * int(method.stiff)
        work = Work(
            steps=position.pieces,
            f_evals=method.drifts * position.pieces,
            jacobians=stiff_steps,
            factorizations=stiff_steps,
            stiff_steps=stiff_steps,
        )
        return FlatSolution(
            values=values,
            status=state.status,
            work=work.as_arrays(),
            saves=None if state.saved is None else position.saves,
            counts=None if events is None else events.records.counts,
            steps=None,
            continuation=None,
        )


def _is_finite(y: DynamicsState) -> Array:
    """Tell whether the state itself is finite, whatever its tangents are: those show in the derivative."""
    return jnp.isfinite(jnp.sum(jax.tree.leaves(y)[0]))


def matrix_bytes(dynamics: PathDynamics, target: Target) -> int:
    """Return what a member's dense matrices take: on XLA, an implicit step has the whole Jacobian and its factors."""
    path = dynamics.path
    return _BYTES_PER_MATRIX_ENTRY * path.problem.size**2 if path.method.stiff and not target.is_kernel else 0


def build_program(dynamics: PathDynamics, target: Target) -> Program:
    """Return the program that follows one path. Its inputs are (p, settings)."""
    problem = dynamics.path.problem
    if target.is_kernel:
        check_size(problem.size)
    work = problem.cost.work * 2**dynamics.order  # Each derivative doubles the state.
    return Program(
        start=lambda inputs: PathDriver(dynamics, *inputs).start(),
        running=lambda state: state.status == RUNNING,
        advance=lambda inputs, state: PathDriver(dynamics, *inputs).advance(state),
        finish=lambda inputs, state: PathDriver(dynamics, *inputs).finish(state),
        matrix_bytes=matrix_bytes(dynamics, target),
        length=problem.size,
        registers=REGISTERS if work <= _SHORT_STEP else None,
    )
