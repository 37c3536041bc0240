"""The fixed grid of a stochastic equation, and its pieces between doses and switches.

A place on the grid is a time since t0 in units of dt. Saves cut nothing, so they cannot change the path.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.core.flow import take, when
from jaxode.core.types import Parameters, present
from jaxode.driver.problem import Settings
from jaxode.driver.timeline import Timeline, Window
from jaxode.stochastic.brownian import FINEST_PARTS, BrownianStep, Increment
from jaxode.stochastic.dynamics import PathDynamics, Piece, State
from jaxode.stochastic.generator import Stream

_ROUNDINGS = 4  # A time that is so near to a point of the grid, or of a step's finest parts, is taken to be on it.


class GridPosition(NamedTuple):
    """Where a path stands.

    Attributes:
        step: The index of the step that it is in.
        fraction: How much of that step is done.
        pieces: How many pieces lie behind it.
        odd: The increment over the odd step of the latest pair.
        window: The stretch up to the next dose or switch.
        window_end: The place at which that ends.
        saves: How many save times lie behind it.
        next_save: The place of the next, or infinity; or None without `saveat`.
        resets: How many times events have reset the state in this step; or None without events. After each, the rest
            of the step has new noise, since the old has been used to find the event.
    """

    y: State
    step: Array
    fraction: Array
    pieces: Array
    odd: Increment
    window: Window
    window_end: Array
    saves: Array
    next_save: Array | None
    resets: Array | None


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """The times and the noise of one member."""

    dynamics: PathDynamics
    p: Parameters
    settings: Settings

    @cached_property
    def timeline(self) -> Timeline:
        """Finds the windows. They are the same for a path and its derivatives."""
        path = self.dynamics.path
        return Timeline(
            problem=path.problem, p=self.dynamics.inputs(self.p), settings=self.settings, order=0, method=path.method
        )

    @property
    def _dt(self) -> Array:
        return present(self.settings.dt)

    def stream(self, cursor: GridPosition) -> Stream:
        """Return the random numbers that are in use."""
        stream = Stream.of(present(self.settings.key))
        return stream if cursor.resets is None else stream.branch(cursor.resets)

    def _place(self, elapsed: Array) -> Array:
        """A Brownian path magnifies a rounding in the time to its square root, unless round times are made exact."""
        place = elapsed / self._dt
        rounding = _ROUNDINGS * jnp.finfo(place.dtype).eps * place
        for spacing in (1 / FINEST_PARTS, 1):
            nearest = jnp.round(place / spacing) * spacing
            place = jnp.where(jnp.abs(place - nearest) <= rounding, nearest, place)
        return place

    def _place_of_save(self, index: Array) -> Array:
        times = present(self.settings.saveat)
        return jnp.where(index < len(times), self._place(take(times, index)), jnp.inf)

    def first(self) -> GridPosition:
        """Return the cursor at the start."""
        window = self.timeline.first_window()
        zero = jnp.int32(0)
        nothing = jnp.zeros(self.dynamics.path.structure.sources, self._dt.dtype)
        return GridPosition(
            y=self.dynamics.initial(self.p),
            step=zero,
            fraction=jnp.zeros_like(self._dt),
            pieces=zero,
            odd=self._needed([Increment(nothing, nothing)])[0],
            window=window,
            window_end=self._place(window.end),
            saves=zero,
            next_save=None if self.settings.saveat is None else self._place_of_save(zero),
            resets=zero if self.dynamics.path.problem.events else None,
        )

    def time(self, cursor: GridPosition) -> Array:
        """Return the true time."""
        return self.timeline.inputs.t0 + (cursor.step.astype(self._dt.dtype) + cursor.fraction) * self._dt

    def _as_fraction(self, cursor: GridPosition, place: Array) -> Array:
        return place - cursor.step.astype(place.dtype)

    def reach(self, cursor: GridPosition) -> tuple[Array, Array]:
        """Return the fraction of the step at which the next piece ends, and whether that ends the window."""
        end = self._as_fraction(cursor, cursor.window_end)
        lands = end <= 1
        return jnp.where(lands, jnp.where(end > cursor.fraction, end, cursor.fraction), 1), lands

    def piece(self, cursor: GridPosition, end: Array) -> tuple[Piece, GridPosition]:
        """Return the piece up to a fraction of the step, which is mostly the whole; and the cursor with new noise."""
        uncut = self._brownian(cursor._replace(resets=None))
        drawn = when(cursor.step & 1 == 0, lambda _: self._needed(uncut.with_neighbour()), [cursor.odd, cursor.odd])
        is_cut = (
            end - cursor.fraction < 1 if cursor.resets is None else (end - cursor.fraction < 1) | (cursor.resets > 0)
        )
        increment = when(is_cut, lambda _: self._between(cursor, end), drawn[0], rare=True)
        return self._piece(cursor, end, increment), cursor._replace(odd=drawn[1])

    def part(self, cursor: GridPosition, end: Array) -> Piece:
        """Like `piece`, for one that is mostly not the whole step. An end before the cursor is taken to be there."""
        end = jnp.maximum(end, cursor.fraction)
        return self._piece(cursor, end, self._between(cursor, end))

    def _between(self, cursor: GridPosition, end: Array) -> Increment:
        return self._needed([self._brownian(cursor).between(cursor.fraction, end, cursor.pieces)])[0]

    def _needed(self, increments: Sequence[Increment]) -> list[Increment]:
        """Leave H empty for a method that does without, so that it is neither drawn nor kept."""
        return [x if self.dynamics.path.method.needs_H else x._replace(H=x.H[:0]) for x in increments]

    def _brownian(self, cursor: GridPosition) -> BrownianStep:
        return BrownianStep(
            stream=self.stream(cursor),
            step=cursor.step,
            sources=self.dynamics.path.structure.sources,
            dtype=self._dt.dtype,
        )

    def _piece(self, cursor: GridPosition, end: Array, increment: Increment) -> Piece:
        return Piece(
            t=self.time(cursor),
            h=(end - cursor.fraction) * self._dt,
            increment=increment.scaled(jnp.sqrt(self._dt)),
            low=cursor.window.low,
            high=cursor.window.high,
        )

    def save_fraction(self, cursor: GridPosition) -> Array:
        """Return the fraction of the step at which the next save falls, which may be beyond 1."""
        return self._as_fraction(cursor, present(cursor.next_save))

    def save_time(self, cursor: GridPosition) -> Array:
        """Return the true time of the next save."""
        return take(present(self.timeline.inputs.saveat), cursor.saves)

    def past_save(self, cursor: GridPosition) -> GridPosition:
        """Count one more save."""
        return cursor._replace(saves=cursor.saves + 1, next_save=self._place_of_save(cursor.saves + 1))

    def moved(self, cursor: GridPosition, end: Array, y: State) -> GridPosition:
        """Return the cursor at the end of a piece."""
        ends_step = end >= 1
        return cursor._replace(
            y=y,
            step=cursor.step + ends_step,
            fraction=jnp.where(ends_step, 0, end),
            pieces=cursor.pieces + 1,
            resets=None if cursor.resets is None else jnp.where(ends_step, 0, cursor.resets),
        )

    def stop_at_end(self, window: Window) -> tuple[Array, Callable[[State, Parameters], State]] | None:
        """Return whether a window ends at a dose or a breakpoint, and what that does; or None if there are none."""
        if window.stop is None or self.timeline.inputs.doses is None:
            return None
        t = take(present(self.timeline.inputs.stops), window.stop)
        is_stop = ~present(window.last) if window.switches is None else ~present(window.last) & ~window.switches
        return is_stop, lambda y, p: self.dynamics.dosed(t, present(window.stop), y, p)

    def into_next_window(self, cursor: GridPosition) -> GridPosition:
        """Give any dose that ends a window, and begin the next."""
        y = cursor.y
        if (stop := self.stop_at_end(cursor.window)) is not None:
            y = when(stop[0], lambda y: stop[1](y, self.p), y)
        window = self.timeline.next_window(cursor.window, ignored=None)
        return cursor._replace(y=y, window=window, window_end=self._place(window.end))
