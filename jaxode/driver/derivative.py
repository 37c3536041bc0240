"""The driver's extra work in a solve that serves a derivative.

The driver's loop calls the methods of `Derivative` at fixed places in a step. They pass the work on to `tangents.py`,
`probe.py`, `cancellation.py` and `transients.py`.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Vector
from jaxode.core.flow import when
from jaxode.core.types import Flag, Parameters, present
from jaxode.driver import cancellation, probe, tangents, transients
from jaxode.driver.problem import FlatProblem, Instant
from jaxode.driver.state import SPARE_FOR_A_RESTART, Front, State, Transient, is_running
from jaxode.driver.stepping import Attempt
from jaxode.driver.timeline import Segment, Timeline
from jaxode.status import RUNNING, Status

_MOST_CROSSINGS = 100_000  # So many crossings of switches on the state earn spare attempts. More may be piling up.


class Derivative(NamedTuple):
    """The extra work for one member. In a plain solve, these methods change nothing and cost nothing."""

    problem: FlatProblem
    p: Parameters
    timeline: Timeline

    @property
    def _size(self) -> int:
        """The length of the user's own state, and so of each tangent."""
        return self.problem.structure.size

    def first_atol(self, y: Vector) -> Vector | None:
        """Return the absolute tolerances for a start from y, if they will vary."""
        settings = self.timeline.settings
        if not self.problem.order or settings.dt is not None:
            return None
        return tangents.loosened(settings, self._size, settings.atol, y)

    def begin(self, state: State) -> State:
        """Add the parts of the loop's state that a derivative needs. End the solve if it could not be trusted."""
        found = self.problem.found
        order = self.timeline.order
        if not order:
            return state
        if found.fronts is not None and self.timeline.settings.dt is None:
            state = state._replace(since_rejection=jnp.int32(0))
        if state.since_rejection is not None or self._reports_tangents(state) and found.has_pulses:
            state = state._replace(front=Front(attempts=jnp.int32(0), entry=jnp.zeros_like(state.t)))
        if self.problem.order and self.problem.may_lose_tangents(order):
            state = state._replace(is_lost=jnp.zeros(len(self.problem.structure.levels), bool))
        if self.timeline.has_defects and any(instant.is_moved for instant in self._ends_of_windows(state)):
            state = state._replace(defects=jnp.zeros((order, len(state.y)), state.y.dtype))
        has_transients = self.timeline.has_defects and self._may_jump(state)
        if order > 1 and state.atol is not None and (has_transients or self._tightens_in_pulses):
            transient = Transient(usual_size=jnp.ones_like(state.t), tightening=jnp.ones_like(state.t))
            state = state._replace(transient=transient)
            if self.problem.start.is_moved:
                state = transients.after_jump(self.problem, self.timeline.settings, jnp.zeros_like(state.y), state)
        return state.ended_by((found.invalidates_derivative(order), Status.NOT_FINITE))

    def _reports_tangents(self, state: State) -> bool:
        """Tell whether there are tangents under error control that are wanted for their own sake."""
        return state.atol is not None and not self.problem.has_probe

    @property
    def _tightens_in_pulses(self) -> bool:
        return self.problem.order > 1 and self.problem.found.has_pulses

    def _may_jump(self, state: State) -> bool:
        """Tell whether the state or its tangents can jump: at a stop, a moving start or an event."""
        has_windows = state.window.last is not None
        return has_windows or self.problem.start.is_moved or bool(self.problem.rules(self.timeline.order))

    def _ends_of_windows(self, state: State) -> list[Instant]:
        """List the kinds of instant at which a window of this solve can end."""
        stops = [] if state.window.stop is None else [self.problem.stop]
        switches = [] if state.window.switches is None else [self.problem.switch]
        return [self.problem.end, *stops, *switches]

    def after_landing(self, state: State, attempt: Attempt, segment: Segment) -> State:
        """Note the defects, if a step has reached the end of its window."""
        if state.defects is None:
            return state

        def defects(_: Array) -> Array:
            moment = self.timeline.moment(self.timeline.inputs.t0 + attempt.end, attempt.y, segment.window)
            curve = segment._replace(coefficients=attempt.interpolant())
            return present(self.timeline.moving(moment, curve, attempt.end).defects)

        return state._replace(defects=when(attempt.landed, defects, state.defects, rare=True))

    def after_pulse_check(self, state: State, is_slowed: Array) -> State:
        """Note whether a pulse on time has held the step back."""
        if state.front is None or not self._reports_tangents(state):
            return state
        return cancellation.note_front(self.timeline.settings, self._size, state, is_slowed)

    def after_attempt(self, f: Field, state: State, attempt: Attempt, earlier: Vector) -> State:
        """Bring the tolerances up to date after an attempt from an `earlier` y, and end a spoiled derivative."""
        settings, order = self.timeline.settings, self.timeline.order
        if self.problem.has_probe:  # No input's size would limit what noise could add to its tolerance.
            state = state._replace(atol=tangents.loosened(settings, self._size, present(state.atol), state.y))
            if not self.timeline.method.stiff:
                was_explicit = attempt.accepted & ~jnp.bool(attempt.work.stiff_steps)
                state = when(was_explicit, partial(probe.perturbed, f), state)
        elif state.atol is not None:
            state = state._replace(atol=tangents.loosened_after_attempt(f, settings, state, ~attempt.accepted))
        if state.transient is not None:
            state = transients.relaxed(self.problem, settings, state)
            if self._tightens_in_pulses:
                state = transients.in_a_pulse(self.problem, settings, state)
        if state.since_rejection is not None:
            state = state._replace(since_rejection=jnp.where(attempt.accepted, state.since_rejection + 1, 0))
        if state.front is not None:
            state = self._within_front(state, attempt, earlier)
        if order > 1 and self.problem.is_held is not None:
            # A second derivative needs the times at which `nonnegative` starts and stops holding a component. Those are
            # not located.
            is_held = self.problem.is_held(self.timeline.true_time(state.t, state.window), state.y, self.p)
            state = state.ended_by((is_held, Status.NOT_FINITE))
        return state

    def _within_front(self, state: State, attempt: Attempt, earlier: Vector) -> State:
        """Follow the solve through a steep front, and end it if its tangents grow too large there."""
        settings = self.timeline.settings
        state = cancellation.note_front(settings, self._size, state, attempt.verdict.skips_a_front)
        blur = jnp.zeros_like(state.t)
        if self._reports_tangents(state):
            blur = cancellation.blur(settings, self._size, state, attempt.y - earlier, attempt.h)
        state, is_within, fatal = cancellation.count_attempt(settings, state, self.timeline.method.error_order, blur)
        if not self._reports_tangents(state):
            return state
        is_replay = self.timeline.order > self.problem.order
        return cancellation.check_growth(settings, self._size, state, is_within, fatal, is_replay)

    def after_failure(self, f: Field, state: State, attempt: Attempt, has_fired: Array) -> tuple[State, Flag]:
        """If no step will do, give up a tangent rather than the solve. Tell whether the method must start afresh."""
        if not self.problem.has_roots or state.atol is None:
            return state, False
        # Near t = 0 steps could shrink until the change in the state underflows. Those would pass, and go nowhere.
        shortest = jnp.finfo(state.t.dtype).tiny ** 0.75 * self.timeline.settings.time_scale
        is_stalled = ~attempt.accepted & (state.step_state.h < shortest)
        state = state.ended_by((is_stalled, Status.STEP_TOO_SMALL))
        has_failed = ~has_fired & (attempt.failure != RUNNING) | is_stalled
        if self.problem.has_probe:
            state = when(has_failed, probe.cleared_at_zeros, state, rare=True)
        else:
            state = when(has_failed, partial(tangents.without_the_worst, f, attempt.step.y), state, rare=True)
        return state, has_failed & is_running(state)

    def after_jump(self, before: State, state: State, segment: Segment) -> State:
        """Update the tangents' bookkeeping after a dose, a switch or an event. `before` is the state before it."""
        if self.problem.found.surfaces(self.timeline.order) is not None:
            state = self._after_surface(state, present(segment.crossing).fired[-1])
        if state.is_lost is not None:
            state = tangents.set_aside(self.problem, state)
        if state.atol is not None:
            state = state._replace(atol=tangents.loosened(self.timeline.settings, self._size, state.atol, state.y))
        if state.transient is not None:
            state = transients.after_jump(self.problem, self.timeline.settings, before.y, state)
        return state

    def _after_surface(self, state: State, has_crossed: Array) -> State:
        """Stops on the state do not use up max_steps, until there are so many that they may be piling up."""
        crossings = present(state.watch).counts[-1]
        dt = self.timeline.settings.dt
        state = state.with_spare(SPARE_FOR_A_RESTART * (has_crossed & (crossings <= _MOST_CROSSINGS)))
        if dt is None:
            return state
        # With dt, max_steps is far too large to end crossings that pile up.
        return state.ended_by((crossings > _MOST_CROSSINGS + jnp.abs(state.t) / dt, Status.CHATTERING))
