"""The program for one path of a stochastic equation."""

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
from jaxode.stochastic.dynamics import PathDynamics, State
from jaxode.stochastic.generator import REGISTERS
from jaxode.stochastic.grid import GridPosition, TimeGrid
from jaxode.stochastic.passage import Passages, PassageState
from jaxode.work import Work

_SHORT_STEP = 200  # Operations in f and g, which is about what a draw takes.


class PathState(NamedTuple):
    """The state of the loop. Parts that a solve has no use for are None."""

    cursor: GridPosition
    status: Array
    saved: Buffers[State] | None
    watch: PassageState | None


@dataclass(frozen=True, eq=False)
class PathDriver:
    """A solve of one member."""

    dynamics: PathDynamics
    p: Parameters
    settings: Settings

    @cached_property
    def _grid(self) -> TimeGrid:
        return TimeGrid(self.dynamics, self.p, self.settings)

    @cached_property
    def _passages(self) -> Passages:
        return Passages(self.dynamics.path, self.dynamics.inputs(self.p))

    def start(self) -> PathState:
        """Set out from the initial state."""
        settings = self.settings
        cursor = self._grid.first()
        saved = None
        if settings.saveat is not None:
            row = jax.eval_shape(self.dynamics.saved, settings.span, cursor.y, self.p)
            saved = Buffers.empty(len(settings.saveat), row)
        status = first_ending(
            settings.status, (settings.span < 0, Status.INVALID_INPUT), (settings.max_steps <= 0, Status.MAX_STEPS)
        )
        return PathState(
            cursor=cursor,
            status=status,
            saved=saved,
            watch=self._passages.begin() if self.dynamics.path.problem.events else None,
        )

    def advance(self, progress: PathState) -> PathState:
        """Take one piece, and deal with all that happens in it."""
        grid = self._grid
        cursor = progress.cursor
        watch = progress.watch
        end, lands = grid.reach(cursor)
        piece, cursor = grid.piece(cursor, end)
        y = y_on = self.dynamics.stepped(piece, cursor.y, self.p)
        is_finite = _is_finite(y)
        status = jnp.int32(RUNNING)
        is_reset = jnp.bool(False)
        if watch is not None:
            watch, outcome = self._passages.check(watch, piece, cursor.y, y, grid.stream(cursor), cursor.pieces)
            end = jnp.where(outcome.is_cut, cursor.fraction + outcome.share * (end - cursor.fraction), end)
            y = outcome.before
            y_on = outcome.after
            status = outcome.status
            is_reset = outcome.is_cut
            lands &= ~outcome.is_cut
            is_finite &= _is_finite(y_on)
        saved = progress.saved
        if saved is not None:
            is_due = is_finite & (grid.save_fraction(cursor) <= end)
            cursor, saved = when(is_due, partial(self._save_all, end, y), (cursor, saved), rare=True)
        if cursor.resets is not None:
            cursor = cursor._replace(resets=cursor.resets + is_reset)
        cursor = select(is_finite, grid.moved(cursor, end, y_on), cursor)
        is_last = True if cursor.window.last is None else cursor.window.last
        status = first_ending(status, (~is_finite, Status.NOT_FINITE), (lands & is_last, Status.SUCCESS))
        if cursor.window.last is not None:
            cursor, status = when(lands & (status == RUNNING), self._pass_stop, (cursor, status), rare=True)
        status = first_ending(status, (cursor.pieces >= self.settings.max_steps, Status.MAX_STEPS))
        return PathState(cursor, status, saved, watch)

    def _pass_stop(self, state: tuple[GridPosition, Array]) -> tuple[GridPosition, Array]:
        cursor = self._grid.into_next_window(state[0])
        is_finite = _is_finite(cursor.y)
        return select(is_finite, cursor, state[0]), first_ending(state[1], (~is_finite, Status.NOT_FINITE))

    def _save_all(
        self, end: Array, y_at_end: State, state: tuple[GridPosition, Buffers[State]]
    ) -> tuple[GridPosition, Buffers[State]]:
        """Save at each time in a piece. For one inside it, a shorter step is taken on the same path, to one side."""
        grid = self._grid
        start = state[0]

        def save_one(state: tuple[Array, Array, Buffers[State]]) -> tuple[Array, Array, Buffers[State]]:
            cursor = start._replace(saves=state[0], next_save=state[1])
            fraction = grid.save_fraction(cursor)
            y = when(fraction < end, lambda _: self._state_at(cursor, fraction), y_at_end, rare=True)
            saved = write_rows(state[2], cursor.saves, self.dynamics.saved(grid.save_time(cursor), y, self.p))
            cursor = grid.past_save(cursor)
            return cursor.saves, present(cursor.next_save), saved

        def is_due(state: tuple[Array, Array, Buffers[State]]) -> Array:
            return grid.save_fraction(start._replace(next_save=state[1])) <= end

        saves, next_save, saved = loop(is_due, save_one, (start.saves, present(start.next_save), state[1]))
        return start._replace(saves=saves, next_save=next_save), saved

    def _state_at(self, cursor: GridPosition, fraction: Array) -> State:
        return self.dynamics.stepped(self._grid.part(cursor, fraction), cursor.y, self.p)

    def finish(self, progress: PathState) -> FlatSolution:
        """Gather the results."""
        cursor = progress.cursor
        watch = progress.watch
        method = self.dynamics.path.method
        t = jnp.where(progress.status == Status.SUCCESS, self.dynamics.inputs(self.p).t1, self._grid.time(cursor))
        values = Values(
            final=self.dynamics.final(t, cursor.y, self.p),
            saved=None if progress.saved is None else progress.saved.stacked,
            events=() if watch is None else watch.records.rows,
            coefficients=None,
        )
        stiff_steps = cursor.pieces * int(method.stiff)
        work = Work(
            steps=cursor.pieces,
            f_evals=method.drifts * cursor.pieces,
            jacobians=stiff_steps,
            factorizations=stiff_steps,
            stiff_steps=stiff_steps,
        )
        return FlatSolution(
            values,
            status=progress.status,
            work=work.as_arrays(),
            saves=None if progress.saved is None else cursor.saves,
            counts=None if watch is None else watch.records.counts,
            steps=None,
            continuation=None,
        )


def _is_finite(y: State) -> Array:
    """Look at the state itself. A tangent that is not finite shows in the derivative."""
    return jnp.isfinite(jnp.sum(jax.tree.leaves(y)[0]))


def matrix_bytes(dynamics: PathDynamics, target: Target) -> int:
    """Return what a member's dense matrices take: on XLA, an implicit step has the whole Jacobian and its factors."""
    path = dynamics.path
    return 32 * path.problem.size**2 if path.method.stiff and not target.is_kernel else 0


def build_program(dynamics: PathDynamics, target: Target) -> Program:
    """Return the program that follows one path. Its inputs are (p, settings)."""
    size = dynamics.path.problem.size
    if target.is_kernel:
        check_size(size)
    return Program(
        start=lambda inputs: PathDriver(dynamics, *inputs).start(),
        running=lambda progress: progress.status == RUNNING,
        advance=lambda inputs, progress: PathDriver(dynamics, *inputs).advance(progress),
        finish=lambda inputs, progress: PathDriver(dynamics, *inputs).finish(progress),
        matrix_bytes=matrix_bytes(dynamics, target),
        length=size,
        registers=REGISTERS if dynamics.path.problem.cost.work * 2**dynamics.order <= _SHORT_STEP else None,
    )
