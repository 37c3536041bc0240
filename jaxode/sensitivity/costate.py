"""The state of the adjoint's backward sweep, and how it changes at the instants of the solve."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector, larger
from jaxode.core.flow import loop, masked, take, when
from jaxode.core.types import present
from jaxode.driver import controllers
from jaxode.driver.loop import Driver
from jaxode.driver.problem import Continuation, Instant, Moment, Values
from jaxode.driver.timeline import Segment
from jaxode.sensitivity.plan import Plan


class Costate(NamedTuple):
    """Where the backward sweep stands.

    Its time is split in two, because a boundary layer can be far thinner than the spacing of the time itself.

    Attributes:
        x: The costate, followed by the integrals.
        gradient: The part of the gradient that is not in the integrals.
        step: The step of the solve that it is in.
        entering: Whether it has yet to undo what ended that step.
        anchor: The last time at which it landed.
        t: The time since then.
        saves: How many save times are still to be met.
        counts: How many occurrences of each event are.
        carried: The size of the next attempt, or 0 after a jump; and what the method remembers.
        floor: The size of the final state, or 1 if it is smaller; it scales the absolute tolerance.
        largest: The largest entry that an instant has left in the costate. An output's cotangent does not tell that,
            since the output may be a time or have other units than the state.
        noise: For each integral, the most that rounding in the state has been seen to add in a step.
        peak: The largest that each has been.
    """

    x: Vector
    gradient: list[Array]
    step: Array
    entering: Array
    anchor: Scalar
    t: Scalar
    saves: Array
    counts: Array | None
    carried: Continuation
    control: controllers.Memory
    floor: Scalar
    largest: Scalar
    noise: Vector
    peak: Vector
    attempts: Array
    failed: Array

    @property
    def scale(self) -> Scalar:
        """The factor in the absolute tolerances, which would suit a costate of size 1."""
        return jnp.where((self.largest > 0) & (self.largest < 1), self.largest, 1)


class Undoing(NamedTuple):
    """Undoes one member's outputs, doses and events, for its cotangents divided by `size`."""

    plan: Plan
    driver: Driver
    cotangents: Values
    size: Scalar

    def report(self, instant: Instant, moment: Moment, cotangent: Vector, costate: Costate) -> Costate:
        """Take in the cotangent of an output."""
        by_state, by_inputs = self.plan.pull(instant, moment, self.driver.p, cotangent / self.size, None)
        return _changed(costate, self._own(costate) + by_state, by_inputs)

    def jump(self, instant: Instant, moment: Moment, cotangent: Vector | None, costate: Costate) -> Costate:
        """Go back through a change of state, and take in the cotangent of any output there."""
        reported = None if cotangent is None else cotangent / self.size
        return _changed(costate, *self.plan.pull(instant, moment, self.driver.p, reported, self._own(costate)))

    def enter(self, segment: Segment, costate: Costate) -> Costate:
        """On arriving at the end of a step, undo the dose, the events or the clipping there."""
        problem, entering = self.driver.problem, costate.entering
        window, timeline, y = segment.window, self.driver.timeline, segment.state(segment.end)
        switches = False if window.switches is None else window.switches
        if window.switches is not None:
            undo = partial(self._end_of_window, segment, problem.switch, timeline.at_switch(y, window))
            costate = when(entering & segment.at_stop & switches, undo, costate)
        if window.stop is not None:
            undo = partial(self._end_of_window, segment, problem.stop, timeline.at_stop(y, window))
            costate = when(entering & segment.at_stop & jnp.logical_not(switches), undo, costate)
        if segment.crossing is not None:
            costate = when(entering & jnp.any(segment.crossing.fired), partial(self._events, segment), costate)
        if problem.project is not None:
            (clipped,) = jax.vjp(problem.project, segment.state(segment.end))[1](self._own(costate))
            costate = costate._replace(x=jnp.where(entering, costate.x.at[: problem.size].set(clipped), costate.x))
        end = segment.end
        if len(self.driver.watcher.rules) > len(problem.events):  # Set out from this side of a surface in f.
            crossing = present(segment.crossing)
            end = jnp.where(crossing.fired[-1], segment.t + crossing.near * segment.h, end)
        return costate._replace(entering=jnp.bool(False), anchor=jnp.where(entering, end, costate.anchor))

    def _end_of_window(self, segment: Segment, instant: Instant, moment: Moment, costate: Costate) -> Costate:
        return self.jump(instant, self.completed(instant, moment, segment, segment.end), None, costate)

    def completed(self, instant: Instant, moment: Moment, segment: Segment, t: Scalar) -> Moment:
        """Add the defects to a moment at time t of a step, if any derivative follows a change in that time."""
        is_moved = instant.is_moved or self.plan.active.moves(instant)
        return self.driver.timeline.moving(moment, segment, t) if is_moved else moment

    def next_save(self, segment: Segment, costate: Costate) -> tuple[Array, Scalar]:
        """Tell whether the latest save that is still to be met lies in this step, and give its time."""
        t = take(present(self.driver.settings.saveat), jnp.maximum(costate.saves - 1, 0))
        inside = ((t - segment.t) * self.driver.timeline.direction > 0) | (costate.step == 0)
        return (costate.saves > 0) & inside, t

    def saves(self, segment: Segment, costate: Costate) -> Costate:
        """Take in the cotangents of what was saved at the time where the sweep has landed."""
        timeline = self.driver.timeline

        def due(costate: Costate) -> Array:
            inside, t = self.next_save(segment, costate)
            return inside & (t == costate.anchor)

        def undo(costate: Costate) -> Costate:
            index, y = costate.saves - 1, segment.state(costate.anchor)
            moment = timeline.moment(take(present(timeline.inputs.saveat), index), y, segment.window, index)
            moment = self.completed(self.driver.problem.save, moment, segment, costate.anchor)
            costate = self.report(
                self.driver.problem.save, moment, take(present(self.cotangents.saved), index), costate
            )
            return costate._replace(saves=index)

        return costate if timeline.settings.saveat is None else loop(due, undo, costate)

    def _events(self, segment: Segment, costate: Costate) -> Costate:
        assert segment.crossing is not None
        rules, fired = self.driver.watcher.rules, segment.crossing.fired
        moments = [self.driver.timeline.at_crossing(segment)]
        for index, rule in enumerate(rules[:-1]):
            moments.append(moments[-1].after_jump(fired[index], rule.instant.jumped(moments[-1], self.driver.p)))
        unended = jnp.bool(True)
        for index, rule in reversed(list(enumerate(rules))):
            occurrence = present(costate.counts)[index] - 1
            cotangent = None
            if rule.keep:
                cotangent = jnp.where(occurrence < rule.keep, take(self.cotangents.events[index], occurrence), 0)
            costate = masked(fired[index], partial(self.jump, rule.instant, moments[index], cotangent), costate)
            if rule.ending is not None:
                undo = partial(self.report, rule.ending, moments[index], self.cotangents.final)
                costate, unended = masked(fired[index] & unended, undo, costate), unended & ~fired[index]
        return costate._replace(counts=present(costate.counts) - fired)

    def _own(self, costate: Costate) -> Vector:
        return costate.x[: self.driver.problem.size]


def _changed(costate: Costate, by_state: Vector, by_inputs: list[Array]) -> Costate:
    x = jnp.concatenate([by_state, costate.x[len(by_state) :]])
    carried = costate.carried._replace(h=jnp.where(jnp.all(x == costate.x), costate.carried.h, 0))
    gradient = jax.tree.map(jnp.add, costate.gradient, by_inputs)
    return costate._replace(
        x=x, gradient=gradient, carried=carried, largest=larger(costate.largest, jnp.max(jnp.abs(by_state)))
    )
