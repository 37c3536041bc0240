"""Integrate the adjoint equations backwards over the steps on a tape, undoing each instant on the way."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxode.algebra.field import Field, Scalar, Vector, larger
from jaxode.algebra.polynomial import evaluate
from jaxode.driver import controllers
from jaxode.driver.first_step import estimate_first_step
from jaxode.driver.loop import Driver, State, after_jump
from jaxode.driver.problem import Continuation, Instant, Moment, Values
from jaxode.driver.stepping import Attempt, Pace, Stepper
from jaxode.driver.timeline import Segment
from jaxode.flow import loop, masked, read_rows, select, take, when
from jaxode.sensitivity.active import flat, unflat
from jaxode.sensitivity.costate import Plan
from jaxode.status import RUNNING, Status

_ATTEMPTS_PER_STEP = 10  # The adjoint may make this many attempts for each that max_steps allows the solve.


class _Equations(Field):
    """The adjoint equations. A step is differentiated only for the probe, on which the costate does not depend."""

    def __call__(self, t: Scalar, y: Vector) -> Vector:
        return self.function(t, lax.stop_gradient(y))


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
    """

    x: Vector
    gradient: list[Array]
    step: Array
    entering: Array
    anchor: Scalar
    t: Scalar
    saves: Array
    counts: Any
    carried: Continuation
    control: controllers.Memory
    floor: Scalar
    attempts: Array
    failed: Array


@dataclass(frozen=True)
class Backward:
    """The backward sweep of one member, for its cotangents divided by `size`."""

    plan: Plan
    driver: Driver
    cotangents: Values
    size: Scalar

    @property
    def length(self) -> int:
        """The length of the costate."""
        return self.driver.problem.size

    def blank(self, state: State) -> Costate:
        """Return a costate of zero at the point where a solve stands."""
        plan, zero, no = self.plan, jnp.zeros_like(state.t), jnp.bool(False)
        x = jnp.zeros(self.length + (1 if plan.probed else plan.integrated.size), zero.dtype)
        times, sign = self.driver.settings.saveat, self.driver.timeline.direction
        saves = jnp.int32(0) if times is None else _count_until(times, state.t, sign)
        mode = (state.work.stiff_steps > 0, jnp.int32(0)) if plan.options.method.switches else ()
        return Costate(
            x,
            list(map(jnp.zeros_like, plan.active.pick(self.driver.p))),
            step=state.work.steps - 1,
            entering=~no,
            anchor=state.t,
            t=zero,
            saves=saves,
            counts=state.watch and state.watch.counts,
            carried=Continuation(zero, mode),
            control=controllers.Memory.fresh(zero),
            floor=larger(jnp.max(jnp.abs(state.y)), 1),
            attempts=jnp.int32(0),
            failed=no,
        )

    def begin(self, last: State) -> Costate:
        """Start from the end of the solve. A terminal event is undone later, with the step that it ended."""
        undo = partial(self._report, self.driver.problem.end, self.driver.closing(last), self.cotangents.final)
        return masked(last.status == Status.SUCCESS, undo, self.blank(last))

    def sweep(self, costate: Costate, tape: Any, low: Array) -> Costate:
        """Go back to the start of step `low`."""

        def once(costate: Costate) -> Costate:
            segment = read_rows(tape, costate.step % self.driver.replay)
            return self._step(segment, self._undo_saves(segment, self._enter(segment, costate)))

        return loop(lambda costate: (costate.step >= low) & ~costate.failed, once, costate)

    def gradient(self, costate: Costate) -> list[Array]:
        """Undo the start, and add up the gradient; it is NaN if the sweep failed."""
        costate = self._jump(self.driver.problem.start, self.driver.opening()[1], None, costate)
        if not self.plan.probed:
            costate = self._with_integrals(
                costate, unflat(costate.x[self.length :], self.plan.integrated.pick(self.driver.p))
            )
        return [jnp.where(costate.failed, jnp.nan, x) for x in costate.gradient]

    def _with_integrals(self, costate: Costate, integrals: list[Array]) -> Costate:
        parts = dict(zip(self.plan.integrated.positions, integrals, strict=True))
        pairs = zip(self.plan.active.positions, costate.gradient, strict=True)
        return costate._replace(gradient=[x + parts[i] if i in parts else x for i, x in pairs])

    def _changed(self, costate: Costate, by_state: Vector, by_inputs: list[Array]) -> Costate:
        x = jnp.concatenate([by_state, costate.x[self.length :]])
        h = jnp.where(jnp.all(x == costate.x), costate.carried.h, 0)
        return costate._replace(
            x=x, gradient=jax.tree.map(jnp.add, costate.gradient, by_inputs), carried=costate.carried._replace(h=h)
        )

    def _report(self, instant: Instant, moment: Moment, cotangent: Vector, costate: Costate) -> Costate:
        by_state, by_inputs = self.plan.pull(instant, moment, self.driver.p, cotangent / self.size, None)
        return self._changed(costate, costate.x[: self.length] + by_state, by_inputs)

    def _jump(self, instant: Instant, moment: Moment, cotangent: Any, costate: Costate) -> Costate:
        reported = None if cotangent is None else cotangent / self.size
        return self._changed(
            costate, *self.plan.pull(instant, moment, self.driver.p, reported, costate.x[: self.length])
        )

    def _enter(self, segment: Segment, costate: Costate) -> Costate:
        """On arriving at the end of a step, undo the dose, the events or the clipping there."""
        problem, entering = self.driver.problem, costate.entering
        if segment.window.stop is not None:
            moment = self.driver.timeline.at_stop(segment.state(segment.end), segment.window)
            costate = when(entering & segment.at_stop, partial(self._jump, problem.stop, moment, None), costate)
        if segment.crossing is not None:
            costate = when(entering & jnp.any(segment.crossing.fired), partial(self._undo_events, segment), costate)
        if problem.project is not None:
            (clipped,) = jax.vjp(problem.project, segment.state(segment.end))[1](costate.x[: self.length])
            costate = costate._replace(x=jnp.where(entering, costate.x.at[: self.length].set(clipped), costate.x))
        return costate._replace(entering=jnp.bool(False), anchor=jnp.where(entering, segment.end, costate.anchor))

    def _undo_events(self, segment: Segment, costate: Costate) -> Costate:
        assert segment.crossing is not None
        rules, fired, moments = (
            self.driver.problem.events,
            segment.crossing.fired,
            [self.driver.timeline.at_crossing(segment)],
        )
        for index, rule in enumerate(rules[:-1]):
            moments.append(after_jump(moments[-1], fired[index], rule.instant.jump(moments[-1], self.driver.p)))
        unended = jnp.bool(True)
        for index, rule in reversed(list(enumerate(rules))):
            occurrence = costate.counts[index] - 1
            cotangent = jnp.where(occurrence < rule.keep, take(self.cotangents.events[index], occurrence), 0)
            costate = masked(fired[index], partial(self._jump, rule.instant, moments[index], cotangent), costate)
            if rule.ending is not None:
                undo = partial(self._report, rule.ending, moments[index], self.cotangents.final)
                costate, unended = masked(fired[index] & unended, undo, costate), unended & ~fired[index]
        return costate._replace(counts=costate.counts - fired)

    def _next_save(self, segment: Segment, costate: Costate) -> tuple[Array, Scalar]:
        """Tell whether the latest save that is still to be met lies in this step, and give its time."""
        t = take(self.driver.settings.saveat, jnp.maximum(costate.saves - 1, 0))
        return (costate.saves > 0) & (((t - segment.t) * self.driver.timeline.direction > 0) | (costate.step == 0)), t

    def _undo_saves(self, segment: Segment, costate: Costate) -> Costate:
        if self.driver.settings.saveat is None:
            return costate

        def due(costate: Costate) -> Array:
            inside, t = self._next_save(segment, costate)
            return inside & (t == costate.anchor)

        def undo(costate: Costate) -> Costate:
            index, timeline = costate.saves - 1, self.driver.timeline
            moment = timeline.moment(
                take(timeline.inputs.saveat, index), segment.state(costate.anchor), segment.window, index
            )
            return self._report(self.driver.problem.save, moment, take(self.cotangents.saved, index), costate)._replace(
                saves=index
            )

        return loop(due, undo, costate)

    def _field(self, segment: Segment, costate: Costate, target: Scalar, probe: Any) -> Field:
        driver, plan, settings = self.driver, self.plan, self.driver.settings
        offset, rate = costate.anchor - segment.t, 1 / jnp.where(segment.h == 0, 1, segment.h)

        def rates(t: Scalar, x: Vector) -> Vector:
            y = evaluate(segment.coefficients, (offset + t) * rate)
            return plan.rates(driver.timeline.true_time(costate.anchor + t, segment.window), y, driver.p, x, probe)

        # The costate has the units of 1 / y, and each integral those of 1 / p.
        rtol = larger(jnp.min(settings.rtol), 10 * jnp.finfo(rate.dtype).eps)
        atol = jnp.minimum(
            jnp.min(settings.atol[: driver.problem.structure.size] if settings.atol.ndim else settings.atol),
            rtol * costate.floor,
        )
        scales = jnp.ones(1, rate.dtype) if plan.probed else flat(plan.integrated.scales(driver.p), rate.dtype)
        atol = larger(atol, rtol * 1e-12) / jnp.concatenate([jnp.full(self.length, costate.floor), scales])
        return _Equations(
            rates,
            rates,
            plan.structure,
            rtol,
            atol,
            jnp.zeros_like(rate),
            target - costate.anchor,
            driver.target,
            interpolated=False,
        )

    def _step(self, segment: Segment, costate: Costate) -> Costate:
        """Attempt one step towards the next save time, or the start of the solve's step."""
        target, saving = segment.t, jnp.bool(False)
        if self.driver.settings.saveat is not None:
            saving, t = self._next_save(segment, costate)
            target = jnp.where(saving, t, target)
        stepper = Stepper(self.plan.options, self.driver.settings._replace(dt=None, min_step=None, max_step=None))
        probe = self.plan.probe(self.driver.p) if self.plan.probed else None
        f = self._field(segment, costate, target, probe)
        # After a jump, a stiff costate has a boundary layer. Any other can take the solve's own step.
        method, jumped = stepper.options.method, costate.carried.h == 0
        stiff = costate.carried.memory[0] if method.switches else method.stiff
        h = jnp.where(jumped, jnp.abs(segment.h), costate.carried.h)
        h = when(
            stiff is not False and jumped & stiff,
            lambda _: estimate_first_step(f, costate.t, costate.x, method.error_order),
            h,
        )

        def attempt(probe: Any) -> tuple[Scalar, Attempt]:
            f = self._field(segment, costate, target, probe)
            memory = method.recall(method.init(f, costate.t, costate.x, h)[0], costate.carried.memory)
            result = stepper.attempt(f, costate.t, costate.x, Pace(h, memory, costate.control))
            return result.y[-1], result._replace(step=None)

        if self.plan.probed:  # The step is linear in the probe, so its gradient is the step of every integral.
            integrals, result = jax.grad(attempt, has_aux=True)(probe)
            costate = select(result.accepted & (result.h != 0), self._with_integrals(costate, integrals), costate)
        else:
            result = attempt(None)[1]
        leaves = result.landed & ~saving
        exhausted = costate.attempts // _ATTEMPTS_PER_STEP > jnp.maximum(self.driver.settings.max_steps, 10_000)
        return costate._replace(
            x=result.y,
            step=costate.step - leaves,
            entering=leaves,
            anchor=jnp.where(result.landed, target, costate.anchor),
            t=jnp.where(result.landed, 0, jnp.where(result.accepted, result.end, costate.t)),
            carried=stepper.suspend(result.pace),
            control=result.pace.control,
            attempts=costate.attempts + 1,
            failed=(result.failure != RUNNING) | exhausted,
        )


def _count_until(times: Array, t: Scalar, sign: Scalar) -> Array:
    """Count the sorted times that are not beyond t, by bisection."""

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) // 2
        return select((t - take(times, middle)) * sign >= 0, (middle + 1, bounds[1]), (bounds[0], middle))

    return loop(lambda bounds: bounds[0] < bounds[1], halve, (jnp.int32(0), jnp.int32(len(times))))[0]
