"""Watch the events of a solve, and record and apply those that fire."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector, larger
from jaxode.algebra.polynomial import combine, evaluate
from jaxode.core.flow import Buffer, loop, masked, select, when
from jaxode.core.types import Flag, Parameters, present
from jaxode.driver.crossings import Crossing, CrossingSearch, Sides, find_sides
from jaxode.driver.problem import EventRule, FlatProblem, Moment, Point
from jaxode.driver.state import EventState, State
from jaxode.driver.timeline import Segment, Timeline, Window
from jaxode.status import Status
from jaxode.switches.intervals import Interval, enclose
from jaxode.switches.state import Place, StateSurfaces

_MARGIN = 1.02  # Bounds are taken over a slightly wider interval, so that rounding cannot hide a root at its very end.
_CLEARANCE = 64  # Widths of a bracket, by which its near end is moved back from a kink.
_DIFFERENCE_STEP = 1e-3  # Of a step. It gives the rate of a condition that has no forward derivative.
_PILED_UP = 64  # Roundings of the time, within which a repeated event counts as the same one.


class Watcher(NamedTuple):
    """Deals with one member's events.

    Attributes:
        rules: The user's events. For a derivative, one more may follow, which stands for all the switches on the
            state in f: a derivative must stop at those, where a plain solve leaves them to error control.
    """

    problem: FlatProblem
    rules: tuple[EventRule, ...]
    p: Parameters
    timeline: Timeline

    def begin(self, state: State, opening: Moment, recording: bool) -> EventState:
        """Return the state of the events at the `opening` moment. Only if `recording` are occurrences kept."""
        rules = self.rules
        report = jax.eval_shape(self.problem.end.reported, opening, self.p)
        return EventState(
            sides=self._sides(state, last=None, coasts=False),
            last=jnp.full(len(rules), jnp.inf, state.t.dtype),
            counts=jnp.zeros(len(rules), jnp.int32),
            records=tuple(Buffer.empty(rule.keep, report) for rule in self.problem.events) if recording else (),
            final=jnp.zeros_like(report),
        )

    def cut(self, segment: Segment, watch: EventState, accepted: Array) -> Segment:
        """End a step at the first crossing in it, if there is one."""
        t = segment.t
        h = segment.h
        window = segment.window
        coefficients = present(segment.coefficients)

        def conditions(theta: Scalar) -> Array:
            y = evaluate(coefficients, theta)
            return self._conditions(t + theta * h, y, window, self._point(t, coefficients[0], window))

        search = CrossingSearch(
            rules=self.rules, conditions=conditions, bounds=self._bounds(segment), sides=watch.sides, t=t, h=h
        )
        crossing = search.locate(accepted & (h != 0))
        if len(self.rules) > len(self.problem.events):
            crossing = self._at_switch_in_f(segment, crossing)
        fired = jnp.any(crossing.fired)
        end = jnp.where(fired & (crossing.far < 1), t + crossing.far * h, segment.end)
        return segment._replace(end=end, at_stop=segment.at_stop & ~fired, crossing=crossing)

    def _at_switch_in_f(self, segment: Segment, crossing: Crossing) -> Crossing:
        """Adjust a crossing for the last rule, which stands for the switches in f."""
        # An event on the same surface accounts for the jump already.
        is_alone = crossing.fired[-1] & ~jnp.any(crossing.fired[:-1])
        crossing = crossing._replace(fired=crossing.fired.at[-1].set(is_alone))
        if self._surfaces.kinks:
            crossing = when(crossing.fired[-1], partial(self._off_kinks, segment), crossing, rare=True)
        return when(crossing.fired[-1], partial(_with_clearance, segment), crossing, rare=True)

    @property
    def _surfaces(self) -> StateSurfaces:
        return present(self.problem.found.surfaces(self.timeline.order))

    def _off_kinks(self, segment: Segment, crossing: Crossing) -> Crossing:
        """Widen a bracket until each end is strictly on its own side of the kinks that it crosses."""

        def place(theta: Scalar) -> Place:
            y = evaluate(present(segment.coefficients), theta)
            point = self._point(segment.t + theta * segment.h, y, segment.window)
            return point.side, point.y

        def widened(carry: tuple[Array, Crossing]) -> tuple[Array, Crossing]:
            _, bracket = carry
            near, far = bracket.near, bracket.far
            on_near, on_far = self._surfaces.ends_on_a_kink(self.problem.operands_at(self.p), place(near), place(far))
            on_near = on_near & (near > 0)
            on_far = on_far & (far < 1)
            width = larger(far - near, jnp.finfo(segment.h.dtype).eps)
            near = jnp.maximum(near - on_near * width, 0)
            far = jnp.minimum(far + on_far * width, 1)
            return on_near | on_far, bracket._replace(near=near, far=far)

        _, crossing = loop(lambda carry: carry[0], widened, (jnp.bool(True), crossing))  # Until neither end moves.
        # The adjoint sets out from the near end, and rounds the state there in its own way.
        return crossing._replace(near=jnp.maximum(crossing.near - _CLEARANCE * (crossing.far - crossing.near), 0))

    def fire(self, segment: Segment, before: State, state: State) -> State:
        """Apply the events that end a step, in order, and find the conditions' sides afresh.

        `before` is the state before any dose.
        """
        crossing = present(segment.crossing)
        moment = self.timeline.at_crossing(segment)
        y_before = jnp.where(jnp.any(crossing.fired), moment.far.y, before.y)
        values_before = self._conditions(state.t, y_before, before.window)
        arrival = moment.far.y[: self.problem.structure.size]
        state = state.ended_by((jnp.any(crossing.fired) & self._is_lost_in_rounding(moment), Status.NOT_FINITE))
        for index, fired in enumerate(crossing.fired):
            state = masked(fired, partial(self._fire_one, index, moment), state)
            moment = moment.after_jump(fired, state.y)
        coasts = jnp.all(state.y[: len(arrival)] == arrival)
        sides = self._sides(state, crossing._replace(noise=crossing.noise + jnp.abs(values_before)), coasts)
        # A condition that nothing has moved stays on its side, even if rounding has just now taken it to the surface.
        is_unmoved = self._conditions(state.t, state.y, state.window) == values_before
        keeps_side = is_unmoved & ~crossing.fired & (jnp.abs(crossing.signs) == 1)
        sides = select(keeps_side, present(before.watch).sides, sides)
        return state._replace(watch=present(state.watch)._replace(sides=sides))

    def _fire_one(self, index: int, moment: Moment, state: State) -> State:
        """Apply one event's reset, and record it. End the solve if the event is terminal or cannot be passed."""
        rule = self.rules[index]
        watch = present(state.watch)
        state = state._replace(y=rule.instant.jumped(moment, self.p))
        if not rule.keep:  # It is a switch in f.
            state = state._replace(watch=watch._replace(counts=watch.counts.at[index].add(1)))
            return state.ended_by((self._slides(moment, state), Status.CHATTERING))
        records = list(watch.records)
        if records:
            records[index] = records[index].write(watch.counts[index], rule.instant.reported(moment, self.p))
        piled_up = jnp.abs(state.t - watch.last[index]) <= _PILED_UP * jnp.finfo(state.t.dtype).eps * jnp.abs(state.t)
        watch = watch._replace(
            last=watch.last.at[index].set(state.t),
            counts=watch.counts.at[index].add(1),
            records=tuple(records),
            final=watch.final if rule.ending is None else rule.ending.reported(moment, self.p),
        )
        return state._replace(watch=watch).ended_by(
            (rule.ending is not None, Status.EVENT), (piled_up, Status.EVENTS_PILED_UP)
        )

    def _slides(self, moment: Moment, after: State) -> Flag:
        """Tell whether the flow beyond a jump in f leads straight back. No derivative is known along such a slide."""
        jumps = self.problem.found.jumps
        size = self.problem.structure.size
        if jumps is None:
            return False
        near = moment.near
        far = moment.far
        sign = self.timeline.direction
        slope_beyond = self.problem.own_slope(far.side, after.y[:size], self.p)

        def margins(t: Scalar, y: Vector) -> Array:
            return jumps.clocks(self.problem.operands_at(self.p), (t, y), (far.side, far.y))

        _, rates = jax.jvp(margins, (near.side, near.y[:size]), (sign, sign * slope_beyond))
        # At an equilibrium on the surface the flow leads back too, but only because the step overshot it.
        return jnp.any(rates > 0) & self._slope_jumps(near, slope_beyond)

    def _is_lost_in_rounding(self, moment: Moment) -> Flag:
        """Tell whether a second derivative has met a jump like x / |x|, beside which it has an error of eps / x**2."""
        jumps = self.problem.found.jumps
        near = moment.near
        far = moment.far
        if self.timeline.order < 2 or jumps is None or not jumps.poles:
            return False
        beyond = self.problem.own_slope(far.side, far.y[: self.problem.structure.size], self.p)
        is_passed = jumps.passes_a_pole(self.problem.operands_at(self.p), (near.side, near.y), (far.side, far.y))
        return is_passed & self._slope_jumps(near, beyond)

    def _slope_jumps(self, near: Point, beyond: Vector) -> Array:
        """Tell whether y' at a point differs from a slope beyond it, by enough to matter over the whole span."""
        settings = self.timeline.settings
        size = len(beyond)
        duration = jnp.abs(jnp.where(jnp.isinf(settings.span), near.t - self.timeline.inputs.t0, settings.span))
        tolerance = (settings.atol + settings.rtol * jnp.abs(near.y))[:size]
        change = beyond - self.problem.own_slope(near.side, near.y[:size], self.p)
        return jnp.any(jnp.abs(change) * duration > tolerance)

    def _point(self, t: Scalar, y: Vector, window: Window) -> Point:
        """Return the point at a time that is counted from t0."""
        return self.timeline.moment(self.timeline.inputs.t0 + t, y, window).near

    def _conditions(self, t: Scalar, y: Vector, window: Window, origin: Point | None = None) -> Array:
        """Evaluate the condition of each rule.

        That for the switches in f is 1 while f is on the same branches as at the `origin` of the step, and else -1.
        """
        point = self._point(t, y, window)
        values = [rule.instant.clock(point, self.p, None) for rule in self.problem.events]
        if len(self.rules) == len(values):
            return jnp.stack(values)
        inputs = self.problem.operands_at(self.p)
        surfaces = self._surfaces
        differs = origin is not None and surfaces.differ(inputs, (origin.side, origin.y), (point.side, point.y))
        return jnp.stack([*values, jnp.where(differs, -1, jnp.ones_like(t))])

    def _bounds(self, segment: Segment) -> Callable[[Scalar, Scalar], Interval]:
        """Return a function that encloses each condition between two fractions of a step."""

        def condition(rule: EventRule, t: Scalar, y: Vector) -> Scalar:
            t = self.timeline.inputs.t0 + t
            return rule.instant.clock(Point(t=t, y=y, side=t), self.p, None)

        def bound_one(rule: EventRule, near: Scalar, far: Scalar) -> Interval:
            if not rule.bounded:
                return Interval(near, far)  # Never read.
            if rule.affine:  # Then the condition is a polynomial itself, whose bounds are far tighter.
                y, slope, *higher = present(segment.coefficients)
                value, linear = jax.linearize(partial(condition, rule), segment.t, y)
                terms = [value, linear(segment.h, slope), *(linear(jnp.zeros_like(segment.h), c) for c in higher)]
                return _enclosed(jnp.stack(terms), near, far)
            times = _enclosed(jnp.stack([segment.t, segment.h]), near, far)
            return enclose(partial(condition, rule), times, _enclosed(present(segment.coefficients), near, far))

        def bound_all(near: Scalar, far: Scalar) -> Interval:
            lows, highs = zip(*(bound_one(rule, near, far) for rule in self.rules), strict=True)
            return Interval(jnp.stack(lows), jnp.stack(highs))

        return bound_all

    def _sides(self, state: State, last: Crossing | None, coasts: Flag) -> Sides:
        """Evaluate the conditions and their rates of change at a state, and settle their sides with `find_sides`."""
        sign = self.timeline.direction
        time = self.timeline.true_time(state.t, state.window)
        conditions = partial(self._conditions, window=state.window)
        y = state.y[: self.problem.structure.size]
        slope = jnp.pad(self.problem.own_slope(time, y, self.p), (0, len(state.y) - len(y)))
        if all(rule.has_jvp for rule in self.rules):
            values, rates = jax.jvp(conditions, (state.t, state.y), (sign, sign * slope))
        else:  # Only the signs of the rates matter.
            values = conditions(state.t, state.y)
            h = sign * _DIFFERENCE_STEP * state.step_state.h
            rates = conditions(state.t + h, state.y + h * slope) - values
        return find_sides(self.rules, values, rates, last, coasts)


def _with_clearance(segment: Segment, crossing: Crossing) -> Crossing:
    """Widen the bracket of a surface in f, whose sides are told again by code that may round in another way."""
    width = jnp.finfo(segment.h.dtype).eps ** 0.8 * (jnp.abs(segment.t / segment.h) + crossing.far)
    return crossing._replace(near=jnp.maximum(crossing.near - width, 0), far=jnp.minimum(crossing.far + width, 1))


def _enclosed(coefficients: Array, near: Scalar, far: Scalar) -> Interval:
    """Bound a polynomial P between two points in [0, 1], by Taylor's theorem about their middle m.

    Within a radius r, |P(x) - P(m)| <= r |P'(m)| + r**2 max|P''| / 2; and on [0, 1], the last factor is at most the sum
    of j (j - 1) / 2 |c_j|.
    """
    middle = (near + far) / 2
    radius = _MARGIN * (far - near) / 2
    *lower, value = jnp.unstack(coefficients)
    slope = jnp.zeros_like(value)
    for coefficient in reversed(lower):  # Horner's rule, for P(m) and P'(m) together.
        value, slope = value * middle + coefficient, slope * middle + value
    curvature = combine([j * (j - 1) / 2 for j in range(len(coefficients))], jnp.abs(coefficients))
    reach = radius * (jnp.abs(slope) + radius * curvature)
    return Interval(value - reach, value + reach)
