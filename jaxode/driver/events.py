"""Watch the events of a solve, and record and apply those that fire."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.algebra.polynomial import evaluate
from jaxode.driver.crossings import Crossing, Sides, find_sides, locate
from jaxode.driver.problem import Moment, Problem
from jaxode.driver.state import State
from jaxode.driver.timeline import Segment, Timeline, Window
from jaxode.flow import Buffer, masked
from jaxode.status import Status

_PILED_UP = 64  # Roundings of the time, within which a repeated event counts as the same one.


class Watch(NamedTuple):
    """The state of the events.

    Attributes:
        last: When each last fired.
        records: What each reported, for its first occurrences; or nothing, in a replay.
        final: What the terminal event reported, once one has fired.
    """

    sides: Sides
    last: Array
    counts: Array
    records: tuple[Buffer, ...]
    final: Vector

    def after(self, crossing: Crossing) -> "Watch":
        """Note the signs that a step has left."""
        return self._replace(sides=self.sides._replace(signs=crossing.signs))


class Watcher(NamedTuple):
    """Deals with one member's events."""

    problem: Problem
    p: Any
    timeline: Timeline

    def begin(self, state: State, opening: Moment, recording: bool) -> Watch:
        """Set out with none fired."""
        rules, report = self.problem.events, jax.eval_shape(self.problem.end.report, opening, self.p)
        return Watch(
            sides=self._sides(state, None),
            last=jnp.full(len(rules), jnp.inf, state.t.dtype),
            counts=jnp.zeros(len(rules), jnp.int32),
            records=tuple(Buffer.empty(rule.keep, report) for rule in rules) if recording else (),
            final=jnp.zeros_like(report),
        )

    def cut(self, segment: Segment, watch: Watch, accepted: Array) -> Segment:
        """End a step at the first crossing in it, if there is one."""
        t, h = segment.t, segment.h

        def conditions(theta: Scalar) -> Array:
            return self._conditions(t + theta * h, evaluate(segment.coefficients, theta), segment.window)

        crossing = locate(
            self.problem.events, conditions, self._polynomial(segment), watch.sides, t, h, accepted & (h != 0)
        )
        fired = jnp.any(crossing.fired)
        end = jnp.where(fired & (crossing.far < 1), t + crossing.far * h, segment.end)
        return segment._replace(end=end, at_stop=segment.at_stop & ~fired, crossing=crossing)

    def fire(self, segment: Segment, state: State) -> State:
        """Apply the events that end a step, in order, and find the conditions' sides afresh."""
        crossing, moment = segment.crossing, self.timeline.at_crossing(segment)
        noise = crossing.noise + jnp.abs(self._conditions(state.t, moment.far.y, state.window))
        for index, fired in enumerate(crossing.fired):
            state = masked(fired, partial(self._fire_one, index, moment), state)
            moment = moment.after_jump(fired, state.y)
        return state._replace(watch=state.watch._replace(sides=self._sides(state, crossing._replace(noise=noise))))

    def _fire_one(self, index: int, moment: Moment, state: State) -> State:
        rule, watch = self.problem.events[index], state.watch
        records = list(watch.records)
        if records:
            records[index] = records[index].write(watch.counts[index], rule.instant.report(moment, self.p))
        piled_up = jnp.abs(state.t - watch.last[index]) <= _PILED_UP * jnp.finfo(state.t.dtype).eps * jnp.abs(state.t)
        watch = watch._replace(
            last=watch.last.at[index].set(state.t),
            counts=watch.counts.at[index].add(1),
            records=tuple(records),
            final=watch.final if rule.ending is None else rule.ending.report(moment, self.p),
        )
        state = state._replace(y=rule.instant.jump(moment, self.p), watch=watch)
        return state.ended_by((rule.ending is not None, Status.EVENT), (piled_up, Status.EVENTS_PILED_UP))

    def _conditions(self, t: Scalar, y: Vector, window: Window) -> Array:
        point = self.timeline.moment(self.timeline.inputs.t0 + t, y, window).near
        return jnp.stack([rule.instant.clock(point, self.p, None) for rule in self.problem.events])

    def _polynomial(self, segment: Segment) -> list[Array] | None:
        """Return the coefficients of the conditions along a step, if all are affine."""
        if not all(rule.affine for rule in self.problem.events):
            return None
        y, slope, *higher = segment.coefficients
        value, linear = jax.linearize(partial(self._conditions, window=segment.window), segment.t, y)
        return [value, linear(segment.h, slope), *(linear(jnp.zeros_like(segment.h), c) for c in higher)]

    def _sides(self, state: State, last: Crossing | None) -> Sides:
        sign, time = self.timeline.direction, self.timeline.true_time(state.t, state.window)
        velocity = sign, sign * self.problem.slope(time, state.y, self.p)
        values, rates = jax.jvp(partial(self._conditions, window=state.window), (state.t, state.y), velocity)
        return find_sides(self.problem.events, values, rates, last)
