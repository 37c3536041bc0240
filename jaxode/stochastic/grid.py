"""The fixed grid of a stochastic equation, and its pieces between doses and switches.

A "place" on the grid is a time since t0 in units of dt. Its whole part is the index of a step, and the rest is a
"fraction" of that step. A dose or a switch cuts a step into pieces: with dt = 0.1, a dose at t0 + 0.25 has the place
2.5, and cuts step 2 into the pieces from 0 to 0.5 and from 0.5 to 1. Saves cut nothing, so they cannot change the path.
"""

from collections.abc import Callable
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
from jaxode.stochastic.dynamics import DynamicsState, PathDynamics, Piece
from jaxode.stochastic.generator import Stream

_ROUNDINGS = 4  # A time within so many eps of a point of the grid, or of a step's finest parts, is taken to be on it.


class GridPosition(NamedTuple):
    """Where a path stands.

    Attributes:
        y: The state.
        step: The index of the step that the path is in.
        fraction: How much of that step is done.
        pieces: How many pieces have been taken.
        odd_increment: The increment over the odd step of the latest pair. Steps draw their noise two at a time.
        window: The stretch up to the next dose or switch.
        window_end: The place at which that window ends.
        saves: How many save times have been passed.
        next_save: The place of the next save, or infinity after the last; or None without `saveat`.
        resets: How many times events have reset the state in this step; or None without events. After each, the rest
            of the step has new noise, since the old has been used to find the event.
    """

    y: DynamicsState
    step: Array
    fraction: Array
    pieces: Array
    odd_increment: Increment
    window: Window
    window_end: Array
    saves: Array
    next_save: Array | None
    resets: Array | None


class DoseAtEnd(NamedTuple):
    """The stop that may end a window.

    Attributes:
        is_due: Whether the window does end at a dose or a breakpoint, rather than at a switch or at t1.
        apply: Gives the state after that stop, from the state before it and p.
    """

    is_due: Array
    apply: Callable[[DynamicsState, Parameters], DynamicsState]


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """The times and the noise of one member.

    Attributes:
        dynamics: The functions that the path is made of.
        p: Their parameters.
        settings: The step dt, the save times, the stops and the key.
    """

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

    def stream(self, position: GridPosition) -> Stream:
        """Return the random numbers in use at a position. Each reset within a step moves on to another branch."""
        stream = Stream.of(present(self.settings.key))
        return stream if position.resets is None else stream.branch(position.resets)

    def _place(self, elapsed: Array) -> Array:
        """Convert a time since t0 to a place, and make it exact if it is a round one but for rounding.

        Otherwise the Brownian path would magnify the rounding in the time to its square root.
        """
        place = elapsed / self._dt
        rounding = _ROUNDINGS * jnp.finfo(place.dtype).eps * place
        for spacing in (1 / FINEST_PARTS, 1):
            nearest = jnp.round(place / spacing) * spacing
            place = jnp.where(jnp.abs(place - nearest) <= rounding, nearest, place)
        return place

    def _place_of_save(self, index: Array) -> Array:
        """Return the place of the save with some index, or infinity if there are no more."""
        times = present(self.settings.saveat)
        return jnp.where(index < len(times), self._place(take(times, index)), jnp.inf)

    def first(self) -> GridPosition:
        """Return the position at the start."""
        window = self.timeline.first_window()
        zero = jnp.int32(0)
        no_noise = jnp.zeros(self.dynamics.path.structure.sources, self._dt.dtype)
        return GridPosition(
            y=self.dynamics.initial(self.p),
            step=zero,
            fraction=jnp.zeros_like(self._dt),
            pieces=zero,
            odd_increment=self._trimmed(Increment(W=no_noise, H=no_noise)),
            window=window,
            window_end=self._place(window.end),
            saves=zero,
            next_save=None if self.settings.saveat is None else self._place_of_save(zero),
            resets=zero if self.dynamics.path.problem.events else None,
        )

    def time(self, position: GridPosition) -> Array:
        """Return the true time at a position."""
        place = position.step.astype(self._dt.dtype) + position.fraction
        return self.timeline.inputs.t0 + place * self._dt

    def _as_fraction(self, position: GridPosition, place: Array) -> Array:
        """Convert a place to a fraction of the step that a position is in. It may be beyond 1."""
        return place - position.step.astype(place.dtype)

    def end_of_piece(self, position: GridPosition) -> tuple[Array, Array]:
        """Return the fraction of the step at which the next piece ends, and whether that ends the window."""
        window_end = self._as_fraction(position, position.window_end)
        ends_window = window_end <= 1
        not_behind = jnp.where(window_end > position.fraction, window_end, position.fraction)
        return jnp.where(ends_window, not_behind, 1), ends_window

    def piece(self, position: GridPosition, end: Array) -> tuple[Piece, GridPosition]:
        """Return the piece from a position to the fraction `end` of its step; and the position, with any new noise.

        This is fast where the piece is the whole step, as it mostly is. An even step then draws its own increment and
        the next step's, and an odd step uses the one that was kept.
        """
        uncut = self._brownian(position._replace(resets=None))

        def draw_pair(_: object) -> tuple[Increment, Increment]:
            even, odd = uncut.pair_of_increments()
            return self._trimmed(even), self._trimmed(odd)

        is_even = (position.step & 1) == 0
        whole, odd = when(is_even, draw_pair, (position.odd_increment, position.odd_increment))
        is_cut = end - position.fraction < 1
        if position.resets is not None:
            is_cut |= position.resets > 0
        increment = when(is_cut, lambda _: self._increment_up_to(position, end), whole, rare=True)
        return self._piece_with(position, end, increment), position._replace(odd_increment=odd)

    def short_piece(self, position: GridPosition, end: Array) -> Piece:
        """Return a piece that is mostly not the whole step. An `end` before the position is taken to be at it."""
        end = jnp.maximum(end, position.fraction)
        return self._piece_with(position, end, self._increment_up_to(position, end))

    def _increment_up_to(self, position: GridPosition, end: Array) -> Increment:
        """Return the increment from a position to the fraction `end` of its step, with dt as the unit of time."""
        return self._trimmed(self._brownian(position).between(position.fraction, end, position.pieces))

    def _trimmed(self, increment: Increment) -> Increment:
        """Leave H empty for a method that does without, so that it is neither drawn nor kept."""
        return increment if self.dynamics.path.method.needs_H else increment._replace(H=increment.H[:0])

    def _brownian(self, position: GridPosition) -> BrownianStep:
        """Return the Brownian path over the step that a position is in."""
        return BrownianStep(
            stream=self.stream(position),
            step=position.step,
            sources=self.dynamics.path.structure.sources,
            dtype=self._dt.dtype,
        )

    def _piece_with(self, position: GridPosition, end: Array, increment: Increment) -> Piece:
        """Return a piece in true units of time, given its increment with dt as the unit."""
        return Piece(
            t=self.time(position),
            h=(end - position.fraction) * self._dt,
            increment=increment.scaled(jnp.sqrt(self._dt)),
            low=position.window.low,
            high=position.window.high,
        )

    def save_fraction(self, position: GridPosition) -> Array:
        """Return the fraction of the step at which the next save falls, which may be beyond 1."""
        return self._as_fraction(position, present(position.next_save))

    def save_time(self, position: GridPosition) -> Array:
        """Return the true time of the next save."""
        return take(present(self.timeline.inputs.saveat), position.saves)

    def past_save(self, position: GridPosition) -> GridPosition:
        """Count one more save."""
        return position._replace(saves=position.saves + 1, next_save=self._place_of_save(position.saves + 1))

    def moved(self, position: GridPosition, end: Array, y: DynamicsState) -> GridPosition:
        """Return the position after a piece that ends at the fraction `end` of its step, with the state y."""
        ends_step = end >= 1
        return position._replace(
            y=y,
            step=position.step + ends_step,
            fraction=jnp.where(ends_step, 0, end),
            pieces=position.pieces + 1,
            resets=None if position.resets is None else jnp.where(ends_step, 0, position.resets),
        )

    def dose_at_end(self, window: Window) -> DoseAtEnd | None:
        """Return the stop that may end a window; or None if the solve has no doses."""
        if window.stop is None or self.timeline.inputs.doses is None:
            return None
        t = take(present(self.timeline.inputs.stops), window.stop)
        is_due = ~present(window.last)
        if window.switches is not None:
            is_due &= ~window.switches
        return DoseAtEnd(is_due=is_due, apply=lambda y, p: self.dynamics.dosed(t, present(window.stop), y, p))

    def into_next_window(self, position: GridPosition) -> GridPosition:
        """Give any dose that ends a window, and begin the next window."""
        y = position.y
        if (dose := self.dose_at_end(position.window)) is not None:
            y = when(dose.is_due, lambda y: dose.apply(y, self.p), y)
        window = self.timeline.next_window(position.window, ignored=None)
        return position._replace(y=y, window=window, window_end=self._place(window.end))
