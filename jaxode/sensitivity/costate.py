"""The costate, and its jump conditions at the instants of a solve. Both kinds of adjoint share this.

The costate c is d(loss)/dy. At the time tau of an instant, the state may jump from y- to y+ = a(tau, y-, p), and an
output r(tau, y-, p) may be reported, whose cotangent is w = d(loss)/dr. Going backwards, c+ is known, and

    u        = a_y^T c+ + r_y^T w                            what c- would be if tau were fixed
    by_time  = a_t . c+ + r_t . w + u . y'- - c+ . y'+       d(loss)/dtau
    c-       = u + by_time dtau/dy
    gradient += a_p^T c+ + r_p^T w + by_time dtau/dp

`timing.py` gives dtau/dy and dtau/dp. These equations are the transpose of those in `tangent_instants.py`. For example,
saving y at a fixed time has a = r = y, and so c- = c+ + w.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.core.flow import masked, take, when
from jaxode.core.types import Parameters, present
from jaxode.driver.loop import Driver
from jaxode.driver.problem import Instant, Moment, Values
from jaxode.driver.state import State
from jaxode.driver.timeline import Segment, Window
from jaxode.sensitivity.active import ActiveInputs
from jaxode.sensitivity.columns import weighted
from jaxode.sensitivity.timing import (
    InstantMotion,
    MomentParts,
    TimeShift,
    changes_slope,
    find_motion,
    one_or_nan,
    rounding_by_input,
)
from jaxode.status import Status


class Costate(NamedTuple):
    """The derivatives of the loss, at the point that a backward sweep has reached.

    Attributes:
        by_state: The costate c itself: the derivative with respect to the state there.
        by_inputs: The derivative with respect to the active leaves, through the instants that have been passed.
        saves: How many save times are still to be passed.
        counts: For each event, how many occurrences are still to be passed; or None without events.
    """

    by_state: Vector
    by_inputs: list[Array]
    saves: Array
    counts: Array | None

    def plus_inputs(self, by_inputs: list[Array]) -> "Costate":
        """Add to the derivative with respect to the inputs."""
        return self._replace(by_inputs=jax.tree.map(jnp.add, self.by_inputs, by_inputs))


class Loss(NamedTuple):
    """The cotangents of a solve's results, and how far into the solve they reach.

    Attributes:
        cotangents: The derivative of the loss with respect to each result.
        size: The largest absolute value among the cotangents.
        saves: The number of save times up to the last one whose cotangent is not zero.
        needs_end: Whether the final state or any event has a cotangent that is not zero.
    """

    cotangents: Values
    size: Scalar
    saves: Array
    needs_end: Array

    @staticmethod
    def of(cotangents: Values) -> "Loss":
        """Measure some cotangents. NaN counts as not zero."""
        size = jnp.max(jnp.stack([jnp.max(jnp.abs(x), initial=0) for x in jax.tree.leaves(cotangents)]))
        needs_end = jnp.any(jnp.stack([jnp.any(x != 0) for x in (cotangents.final, *cotangents.events)]))
        if cotangents.saved is None:
            return Loss(cotangents=cotangents, size=size, saves=jnp.int32(0), needs_end=needs_end)
        save_numbers = jnp.arange(1, len(cotangents.saved) + 1, dtype=jnp.int32)
        is_in_loss = jnp.any(cotangents.saved != 0, axis=1)
        saves = jnp.max(jnp.where(is_in_loss, save_numbers, 0), initial=0)
        return Loss(cotangents=cotangents, size=size, saves=saves, needs_end=needs_end)


class NextSave(NamedTuple):
    """The latest save that a backward sweep has still to pass.

    Attributes:
        is_in_step: Whether there is such a save, and it lies in the step at hand.
        t: Its time since t0.
    """

    is_in_step: Array
    t: Scalar


class InstantAdjoint(NamedTuple):
    """Carries one member's costate backwards through its outputs, doses, switches and events.

    Every cotangent is divided by `loss.size` as it enters, so the caller must multiply the gradient by that size.

    Attributes:
        active: The inputs that the gradient is taken in.
        driver: The driver of the forward solve, which holds the problem, p and the settings.
        loss: The cotangents of the results.
    """

    active: ActiveInputs
    driver: Driver
    loss: Loss

    def zero_costate(self, state: State) -> Costate:
        """Return a costate of zero at the point where a solve stands."""
        by_inputs = list(map(jnp.zeros_like, self.active.pick(self.driver.p)))
        return Costate(
            by_state=jnp.zeros_like(state.y),
            by_inputs=by_inputs,
            saves=self.loss.saves,
            counts=None if state.watch is None else state.watch.counts,
        )

    def final_costate(self, last: State, segment: Segment) -> Costate:
        """Return the costate at the end of the solve, given its last state and its last step.

        If a terminal event ended the solve, this is zero: the event is passed later, with the step that it ended.
        """
        end = self.driver.problem.end
        moment = self._with_defects(end, self.driver.closing(last), segment, last.t)
        add_final = partial(self._through_report, end, moment, self.loss.cotangents.final)
        return masked(last.status == Status.SUCCESS, add_final, self.zero_costate(last))

    def through_start(self, costate: Costate) -> Costate:
        """Go back through the setting of the initial state."""
        moment = self.driver.opening()[1]
        return self._through_jump(self.driver.problem.start, moment, costate)

    def through_jumps(self, segment: Segment, costate: Costate) -> Costate:
        """Go back through the switch, the dose or the events at the end of a step."""
        problem = self.driver.problem
        timeline = self.driver.timeline
        window = segment.window
        is_switch = False if window.switches is None else window.switches

        def through(instant: Instant, moment: Moment, costate: Costate) -> Costate:
            return self._through_jump(instant, self._with_defects(instant, moment, segment, segment.end), costate)

        def through_switch(costate: Costate) -> Costate:
            return through(problem.switch, timeline.at_switch(segment.state(segment.end), window), costate)

        def through_stop(costate: Costate) -> Costate:
            return through(problem.stop, timeline.at_stop(segment.state(segment.end), window), costate)

        if window.switches is not None:
            costate = when(segment.at_stop & is_switch, through_switch, costate, rare=True)
        if window.stop is not None:
            costate = when(segment.at_stop & jnp.logical_not(is_switch), through_stop, costate, rare=True)
        if segment.crossing is not None:
            costate = when(jnp.any(segment.crossing.fired), partial(self._through_events, segment), costate, rare=True)
        return costate

    def through_projection(self, window: Window, t: Scalar, y: Vector, costate: Costate) -> Costate:
        """Go back through the projection of the state y into its allowed range, or on to its constraints."""
        problem = self.driver.problem
        if problem.restore is None and problem.project is None:
            return costate
        true_time = self.driver.timeline.true_time(t, window)
        by_state, by_inputs = _pull_projection(self.active, true_time, y, self.driver.p, costate.by_state)
        return costate._replace(by_state=by_state).plus_inputs(by_inputs)

    def next_save(self, segment: Segment, step: Array, costate: Costate) -> NextSave:
        """Find the latest save that is still to be passed. `step` is the index of the segment; step 0 includes t0."""
        t = take(present(self.driver.settings.saveat), jnp.maximum(costate.saves - 1, 0))
        is_after_start = (t - segment.t) * self.driver.timeline.direction > 0
        is_inside = is_after_start | (step == 0)
        return NextSave(is_in_step=(costate.saves > 0) & is_inside, t=t)

    def through_save(self, segment: Segment, t: Scalar, costate: Costate) -> tuple[Vector, Costate]:
        """Go back through the `next_save`, whose time is t.

        Returns:
            What the save adds to d(loss)/dy at time t. It is kept apart, since the discrete adjoint hands it to the
            step's interpolant. And the costate with the save counted off, whose `by_state` is unchanged.
        """
        timeline = self.driver.timeline
        save = self.driver.problem.save
        index = costate.saves - 1
        y = segment.state(t)
        true_time = take(present(timeline.inputs.saveat), index)
        moment = timeline.moment(true_time, y, segment.window, index)
        cotangent = take(present(self.loss.cotangents.saved), index)
        of_save = costate._replace(by_state=jnp.zeros_like(y), saves=index)
        of_save = self._through_report(save, self._with_defects(save, moment, segment, t), cotangent, of_save)
        of_save = self.through_projection(segment.window, t, y, of_save)
        return of_save.by_state, of_save._replace(by_state=costate.by_state)

    def _with_defects(self, instant: Instant, moment: Moment, segment: Segment, t: Scalar) -> Moment:
        """Add the defects to a moment at time t of a step, if any derivative follows a change in that time."""
        is_moved = instant.is_moved or self.active.moves(instant)
        return self.driver.timeline.moving(moment, segment, t) if is_moved else moment

    def _event_moments(self, segment: Segment) -> list[Moment]:
        """List the moment that each event found at the end of a step: each sees the resets of those before it."""
        fired = present(segment.crossing).fired
        moments = [self.driver.timeline.at_crossing(segment)]
        for index, rule in enumerate(self.driver.watcher.rules[:-1]):
            moment = moments[-1]
            moments.append(moment.after_jump(fired[index], rule.instant.jumped(moment, self.driver.p)))
        return moments

    def _through_events(self, segment: Segment, costate: Costate) -> Costate:
        """Go back through the events that fired together at the end of a step, from the last to the first."""
        rules = self.driver.watcher.rules
        fired = present(segment.crossing).fired
        cotangents = self.loss.cotangents
        moments = self._event_moments(segment)
        is_final_pending = jnp.bool(True)  # The last terminal event that fired is the one that gave the final state.
        for index, rule in reversed(list(enumerate(rules))):
            occurrence = present(costate.counts)[index] - 1
            cotangent = None
            if rule.keep:
                is_recorded = occurrence < rule.keep
                cotangent = jnp.where(is_recorded, take(cotangents.events[index], occurrence), 0)
            through_event = partial(self._through_jump, rule.instant, moments[index], cotangent=cotangent)
            costate = masked(fired[index], through_event, costate)
            if rule.ending is not None:
                add_final = partial(self._through_report, rule.ending, moments[index], cotangents.final)
                costate = masked(fired[index] & is_final_pending, add_final, costate)
                is_final_pending = is_final_pending & ~fired[index]
        return costate._replace(counts=present(costate.counts) - fired)

    def _through_report(self, instant: Instant, moment: Moment, cotangent: Vector, costate: Costate) -> Costate:
        """Add the share of an output, given its cotangent, at an instant that leaves the state as it is."""
        by_state, by_inputs = self._transpose(instant, moment, by_report=cotangent / self.loss.size, by_jumped=None)
        return costate._replace(by_state=costate.by_state + by_state).plus_inputs(by_inputs)

    def _through_jump(
        self, instant: Instant, moment: Moment, costate: Costate, cotangent: Vector | None = None
    ) -> Costate:
        """Go back through a change of state. If the instant also has an output, `cotangent` is that output's."""
        by_report = None if cotangent is None else cotangent / self.loss.size
        by_state, by_inputs = self._transpose(instant, moment, by_report=by_report, by_jumped=costate.by_state)
        return costate._replace(by_state=by_state).plus_inputs(by_inputs)

    def _transpose(
        self, instant: Instant, moment: Moment, by_report: Vector | None, by_jumped: Vector | None
    ) -> tuple[Vector, list[Array]]:
        """Apply the jump conditions at the top of this file.

        Args:
            instant: What happens.
            moment: Where it happens.
            by_report: The cotangent w of its output; or None to leave the output out.
            by_jumped: The costate c+ after its jump; or None to leave the jump out.

        Returns:
            The costate c- before the instant, and what the instant adds to the gradient in the active leaves.
        """
        problem = self.driver.problem
        p = self.driver.p

        def report_and_jump(parts: MomentParts, p: Parameters) -> tuple[Vector | None, Vector | None]:
            """Return r and a, each only if it has a cotangent."""
            here = parts.as_moment(moment.which)
            report = None if by_report is None else (instant.differentiated or instant.reported)(here, p)
            jumped = None if by_jumped is None else instant.jumped(here, p)
            return report, jumped

        parts = MomentParts(near=moment.near, far=moment.far, defects=moment.without_last_defect().defects)
        (_, jumped), pullback = self.active.vjp(report_and_jump, parts, p)
        by_parts, by_inputs = pullback((by_report, by_jumped))
        by_state = by_parts.near.y + by_parts.far.y
        if not self.active.moves(instant):
            return by_state, by_inputs

        motion = find_motion(problem, instant, moment, p)
        by_time = cast(Scalar, sum(point.t + point.side for point in (by_parts.near, by_parts.far)))
        if instant.timing != "t0":  # The state at the start is y0 whenever that is.
            by_time += jnp.sum(by_state * motion.slope)
        if by_parts.defects is not None:  # Each row of the defects is the time derivative of the row before.
            by_time += jnp.sum(weighted(present(moment.defects)[1:], by_parts.defects))
        slope_after = None
        if by_jumped is not None:
            slope_after = problem.slope(moment.far.side, present(jumped), p)
            by_time -= jnp.sum(by_jumped * slope_after)
        through_time = self._transpose_time(instant, moment, motion, by_time, slope_after)
        return jax.tree.map(jnp.add, (by_state, by_inputs), through_time)

    def _transpose_time(
        self, instant: Instant, moment: Moment, motion: InstantMotion, by_time: Scalar, slope_after: Vector | None
    ) -> tuple[Vector, list[Array]]:
        """Return by_time dtau/dy and by_time dtau/dp, with NaN in the entries that would move surfaces apart."""
        p = self.driver.p
        near = moment.near
        _, pullback = self.active.vjp(motion.shift, near.y, p)
        zero = jnp.zeros_like(by_time)
        changes = pullback(TimeShift(time=by_time, disagreement=zero))
        has_several_surfaces = jax.eval_shape(instant.clock, near, p, moment.which).ndim > 0
        if not has_several_surfaces:
            return changes

        matters = changes_slope(self.driver.problem, near, p, slope_after)
        disagreements = pullback(TimeShift(time=zero, disagreement=by_time))
        input_roundings = [jnp.abs(by_time) * x for x in rounding_by_input(self.active, near, p)]
        roundings = 0, input_roundings  # For the state, and for the inputs.

        def checked(change: Array, disagreement: Array, rounding: Array | float) -> Array:
            return change * one_or_nan(change, disagreement, matters, rounding)

        return jax.tree.map(checked, changes, disagreements, roundings)


@partial(jax.jit, static_argnums=0)
def _pull_projection(
    active: ActiveInputs, t: Scalar, y: Vector, p: Parameters, cotangent: Vector
) -> tuple[Vector, list[Array]]:
    """From the cotangent of a projected state, return the cotangents of y and of the active leaves."""
    _, pullback = active.vjp(partial(active.problem.projected, t), y, p)
    return pullback(cotangent)
