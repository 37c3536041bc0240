"""The costate, and how it changes at the instants of the solve. Both kinds of adjoint share this."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.core.flow import masked, take, when
from jaxode.core.types import Parameters, present
from jaxode.driver.loop import Driver
from jaxode.driver.problem import Instant, Moment, Point, Values
from jaxode.driver.state import State
from jaxode.driver.timeline import Segment, Window
from jaxode.sensitivity.active import Active
from jaxode.sensitivity.columns import weighted
from jaxode.sensitivity.timing import agreement, approach, is_felt, rounding_by_input
from jaxode.status import Status


class Costate(NamedTuple):
    """The derivative of the loss, at the point that a backward sweep has reached.

    Attributes:
        by_state: That by the state there.
        by_inputs: That by the active leaves, through the instants which have been undone.
        saves: How many save times are still to be met.
        counts: How many occurrences of each event are.
    """

    by_state: Vector
    by_inputs: list[Array]
    saves: Array
    counts: Array | None

    def plus(self, by_inputs: list[Array]) -> "Costate":
        """Add to the derivative by the inputs."""
        return self._replace(by_inputs=jax.tree.map(jnp.add, self.by_inputs, by_inputs))


class Loss(NamedTuple):
    """The cotangents of a solve's results, and how far into the solve they reach.

    Attributes:
        size: The largest of them.
        saves: The number of save times up to the last one that has a cotangent.
        needs_end: Whether the final state or any event has one.
    """

    cotangents: Values
    size: Scalar
    saves: Array
    needs_end: Array

    @staticmethod
    def of(cotangents: Values) -> "Loss":
        """Look the cotangents over. NaN counts as one."""
        size = jnp.max(jnp.stack([jnp.max(jnp.abs(x), initial=0) for x in jax.tree.leaves(cotangents)]))
        needs_end = jnp.any(jnp.stack([jnp.any(x != 0) for x in (cotangents.final, *cotangents.events)]))
        if cotangents.saved is None:
            return Loss(cotangents=cotangents, size=size, saves=jnp.int32(0), needs_end=needs_end)
        numbers = jnp.arange(1, len(cotangents.saved) + 1, dtype=jnp.int32)
        saves = jnp.max(jnp.where(jnp.any(cotangents.saved != 0, axis=1), numbers, 0), initial=0)
        return Loss(cotangents, size, saves, needs_end)


class Undoing(NamedTuple):
    """Undoes one member's outputs, doses and events. Its cotangents are divided by their size."""

    active: Active
    driver: Driver
    loss: Loss

    def blank(self, state: State) -> Costate:
        """Return a costate of zero at the point where a solve stands."""
        by_inputs = list(map(jnp.zeros_like, self.active.pick(self.driver.p)))
        return Costate(
            by_state=jnp.zeros_like(state.y),
            by_inputs=by_inputs,
            saves=self.loss.saves,
            counts=None if state.watch is None else state.watch.counts,
        )

    def end(self, last: State, segment: Segment) -> Costate:
        """Start from the end of the solve. A terminal event is undone later, with the step that it ended."""
        end = self.driver.problem.end
        moment = self._completed(end, self.driver.closing(last), segment, last.t)
        undo = partial(self._report, end, moment, self.loss.cotangents.final)
        return masked(last.status == Status.SUCCESS, undo, self.blank(last))

    def start(self, costate: Costate) -> Costate:
        """Go back through the setting of the initial state."""
        return self._jump(self.driver.problem.start, self.driver.opening()[1], None, costate)

    def jumps(self, segment: Segment, costate: Costate) -> Costate:
        """Go back through the switch, the dose or the events at the end of a step."""
        problem = self.driver.problem
        timeline = self.driver.timeline
        window = segment.window
        switches = False if window.switches is None else window.switches

        def passing(instant: Instant, moment: Moment, costate: Costate) -> Costate:
            return self._jump(instant, self._completed(instant, moment, segment, segment.end), None, costate)

        def switch(costate: Costate) -> Costate:
            return passing(problem.switch, timeline.at_switch(segment.state(segment.end), window), costate)

        def stop(costate: Costate) -> Costate:
            return passing(problem.stop, timeline.at_stop(segment.state(segment.end), window), costate)

        if window.switches is not None:
            costate = when(segment.at_stop & switches, switch, costate, rare=True)
        if window.stop is not None:
            costate = when(segment.at_stop & jnp.logical_not(switches), stop, costate, rare=True)
        if segment.crossing is not None:
            costate = when(jnp.any(segment.crossing.fired), partial(self._events, segment), costate, rare=True)
        return costate

    def projection(self, window: Window, t: Scalar, y: Vector, costate: Costate) -> Costate:
        """Go back through what moved the state y into its allowed range, or on to its constraints."""
        problem = self.driver.problem
        if problem.restore is None and problem.project is None:
            return costate
        true_time = self.driver.timeline.true_time(t, window)
        by_state, by_inputs = _pull_projection(self.active, true_time, y, self.driver.p, costate.by_state)
        return costate._replace(by_state=by_state).plus(by_inputs)

    def next_save(self, segment: Segment, step: Array, costate: Costate) -> tuple[Array, Scalar]:
        """Tell whether the latest save that is still to be met lies in a step of some index, and give its time."""
        t = take(present(self.driver.settings.saveat), jnp.maximum(costate.saves - 1, 0))
        inside = ((t - segment.t) * self.driver.timeline.direction > 0) | (step == 0)
        return (costate.saves > 0) & inside, t

    def save(self, segment: Segment, t: Scalar, costate: Costate) -> tuple[Vector, Costate]:
        """Take in the cotangent of that save, at time t. What it adds to that of the state there is returned apart."""
        timeline = self.driver.timeline
        save = self.driver.problem.save
        index = costate.saves - 1
        y = segment.state(t)
        moment = timeline.moment(take(present(timeline.inputs.saveat), index), y, segment.window, index)
        cotangent = take(present(self.loss.cotangents.saved), index)
        own = costate._replace(by_state=jnp.zeros_like(y), saves=index)
        own = self._report(save, self._completed(save, moment, segment, t), cotangent, own)
        own = self.projection(segment.window, t, y, own)
        return own.by_state, own._replace(by_state=costate.by_state)

    def _completed(self, instant: Instant, moment: Moment, segment: Segment, t: Scalar) -> Moment:
        """Add the defects to a moment at time t of a step, if any derivative follows a change in that time."""
        is_moved = instant.is_moved or self.active.moves(instant)
        return self.driver.timeline.moving(moment, segment, t) if is_moved else moment

    def _events(self, segment: Segment, costate: Costate) -> Costate:
        rules = self.driver.watcher.rules
        fired = present(segment.crossing).fired
        cotangents = self.loss.cotangents
        moments = [self.driver.timeline.at_crossing(segment)]
        for index, rule in enumerate(rules[:-1]):
            moments.append(moments[-1].after_jump(fired[index], rule.instant.jumped(moments[-1], self.driver.p)))
        unended = jnp.bool(True)
        for index, rule in reversed(list(enumerate(rules))):
            occurrence = present(costate.counts)[index] - 1
            cotangent = None
            if rule.keep:
                cotangent = jnp.where(occurrence < rule.keep, take(cotangents.events[index], occurrence), 0)
            costate = masked(fired[index], partial(self._jump, rule.instant, moments[index], cotangent), costate)
            if rule.ending is not None:
                undo = partial(self._report, rule.ending, moments[index], cotangents.final)
                costate = masked(fired[index] & unended, undo, costate)
                unended = unended & ~fired[index]
        return costate._replace(counts=present(costate.counts) - fired)

    def _report(self, instant: Instant, moment: Moment, cotangent: Vector, costate: Costate) -> Costate:
        """Take in the cotangent of an output."""
        by_state, by_inputs = self._pull(instant, moment, cotangent / self.loss.size, None)
        return costate._replace(by_state=costate.by_state + by_state).plus(by_inputs)

    def _jump(self, instant: Instant, moment: Moment, cotangent: Vector | None, costate: Costate) -> Costate:
        """Go back through a change of state, and take in the cotangent of any output there."""
        reported = None if cotangent is None else cotangent / self.loss.size
        by_state, by_inputs = self._pull(instant, moment, reported, costate.by_state)
        return costate._replace(by_state=by_state).plus(by_inputs)

    def _pull(
        self, instant: Instant, moment: Moment, reported: Vector | None, after: Vector | None
    ) -> tuple[Vector, list[Array]]:
        """Transpose an instant: from the cotangents of its report and of the state after its jump, either of which
        may be None, return those of the state before it and of the active leaves."""
        active = self.active
        problem = self.driver.problem
        p = self.driver.p
        near = moment.near

        def hooks(place: tuple[tuple[Point, Point], Array | None], p: Parameters) -> tuple[Vector | None, ...]:
            here = Moment(*place[0], moment.which, place[1])
            return (
                None if reported is None else (instant.differentiated or instant.reported)(here, p),
                None if after is None else instant.jumped(here, p),
            )

        (_, jumped), pullback = active.vjp(hooks, ((near, moment.far), moment.without_last_defect().defects), p)
        (points, by_defects), by_inputs = pullback((reported, after))
        by_state = points[0].y + points[1].y
        if not active.moves(instant):
            return by_state, by_inputs
        slope, delay = approach(problem, instant, moment, p)
        by_time = sum(point.t + point.side for point in points)
        if instant.timing != "t0":
            by_time += jnp.sum(by_state * slope)
        if by_defects is not None:
            by_time += jnp.sum(weighted(present(moment.defects)[1:], by_defects))
        later = None if after is None else problem.slope(moment.far.side, jumped, p)
        if after is not None and later is not None:
            by_time -= jnp.sum(after * later)
        pullback = active.vjp(delay, near.y, p)[1]
        nothing = jnp.zeros_like(by_time)
        by_moving = pullback((by_time, nothing))
        if jax.eval_shape(instant.clock, near, p, moment.which).ndim:
            felt = is_felt(problem, near, p, later)
            discords = pullback((nothing, by_time))
            roundings = 0, [jnp.abs(by_time) * x for x in rounding_by_input(active, near, p)]
            by_moving = jax.tree.map(
                lambda x, discord, rounding: x * agreement(x, discord, felt, rounding), by_moving, discords, roundings
            )
        return jax.tree.map(jnp.add, (by_state, by_inputs), by_moving)


@partial(jax.jit, static_argnums=0)
def _pull_projection(
    active: Active, t: Scalar, y: Vector, p: Parameters, cotangent: Vector
) -> tuple[Vector, list[Array]]:
    return active.vjp(partial(active.problem.projected, t), y, p)[1](cotangent)
