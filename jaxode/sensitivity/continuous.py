"""The continuous adjoint: integrate the adjoint equations backwards over the steps on a tape.

With y(t) from the interpolants on the tape, it solves for x = [c, q], the costate and the integrals of the gradient:

    c' = -(df/dy)^T c,    q' = -(df/dp)^T c,    q = 0 at the end

It takes steps of its own, under error control of its own, but lands on each save time and on the start of each step of
the solve. There `costate.py` gives the jumps of c. Below, "segment" always means a step of the solve.

It serves where steps cannot be transposed, or cannot carry a probe: see `plan.py`.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxode.algebra.field import Field, Scalar, Vector, finite, irregular, larger
from jaxode.algebra.polynomial import evaluate
from jaxode.core.flow import loop, read_rows, select, when
from jaxode.core.types import present
from jaxode.driver import controllers
from jaxode.driver.cancellation import unless_cancelled
from jaxode.driver.first_step import estimate_first_step
from jaxode.driver.loop import Driver
from jaxode.driver.problem import Continuation
from jaxode.driver.state import State, Tape
from jaxode.driver.stepping import Attempt, FixedSteps, Stepper, StepState
from jaxode.driver.timeline import Segment
from jaxode.driver.transients import tightened
from jaxode.methods.switching_rule import SwitchingState
from jaxode.sensitivity.active import flat
from jaxode.sensitivity.costate import Costate, InstantAdjoint
from jaxode.sensitivity.equations import AdjointEquations
from jaxode.status import RUNNING

# The adjoint may make this many attempts for each step that the solve took, or that max_steps allows.
_ATTEMPTS_PER_STEP = 10
_LEAST_MAX_STEPS = 10_000  # A smaller max_steps counts as this. A higher floor would take longer to give up.
_ATTEMPTS_TO_SUSPECT_ROUNDING = 50  # Attempts beyond the allowance, from which rounding is suspected of causing them.
_ROUNDINGS_IN_STATE = 32  # How far y and t are perturbed to measure the effect of rounding, in units of eps.
# Floors for tolerances that are zero or too tight to meet. Lower floors would cost steps, and higher ones digits.
_LEAST_RTOL_IN_EPS = 10
_LEAST_ATOL_IN_RTOLS = 1e-12


class _AdjointField(Field):
    """The adjoint equations, as a method sees them.

    A step of them is differentiated only with respect to the direction, on which the costate does not depend.
    """

    def __call__(self, t: Scalar, y: Vector) -> Vector:
        return self.function(t, lax.stop_gradient(y))

    def derivative(self, t: Scalar, y: Vector, v: Vector) -> Vector:
        """Multiply v by the Jacobian. The equations are linear, so that is to evaluate them at v."""
        return finite(self(t, v))


class ContinuousState(NamedTuple):
    """Where the backward sweep stands.

    Its time is split in two, as anchor + t, because a boundary layer can be far thinner than the spacing of floats at
    the time itself.

    Attributes:
        costate: The costate c, and the gradient through the instants.
        integrals: The integrals q that are solved for along with the costate: all of them, or one combination.
        through_f: All the integrals, if `integrals` holds only a combination; else None.
        step: The index of the segment that the sweep is in.
        is_entering: Whether the sweep has yet to go back through the instants that ended that segment.
        anchor: The last time at which the sweep landed, counted from t0.
        t: The time since the anchor.
        continuation: The size of the next attempt, or 0 after a jump; and the method's memory.
        control: The step controller's memory.
        state_size: The largest entry of the final state, or 1 if that is smaller. It scales the absolute tolerance.
        costate_size: The largest entry that an instant has left in the costate. An output's cotangent does not tell
            that, since the output may be a time or have other units than the state.
        noise: For each integral, the most that rounding in the state has been seen to add in a step.
        peak: The largest absolute value that each integral has had.
        excess_attempts: The attempts made beyond the allowance for the segments passed so far.
        failed: Whether the sweep has given up.
    """

    costate: Costate
    integrals: Vector
    through_f: Vector | None
    step: Array
    is_entering: Array
    anchor: Scalar
    t: Scalar
    continuation: Continuation
    control: controllers.ErrorHistory | FixedSteps
    state_size: Scalar
    costate_size: Scalar
    noise: Vector
    peak: Vector
    excess_attempts: Array
    failed: Array

    @property
    def x(self) -> Vector:
        """The state [c, q] of the adjoint equations."""
        return jnp.concatenate([self.costate.by_state, self.integrals])

    @property
    def atol_factor(self) -> Scalar:
        """The size of the costate if it is below 1, else 1. Without it the absolute tolerances suit a size of 1."""
        return jnp.where((self.costate_size > 0) & (self.costate_size < 1), self.costate_size, 1)

    def after_instants(self, costate: Costate) -> "ContinuousState":
        """Take the costate that some instants have left. If it has jumped, the next step size is chosen afresh."""
        has_jumped = jnp.any(costate.by_state != self.costate.by_state)
        h = jnp.where(has_jumped, 0, self.continuation.h)
        size_after_jump = jnp.where(has_jumped, jnp.max(jnp.abs(costate.by_state)), 0)
        return self._replace(
            costate=costate,
            continuation=self.continuation._replace(h=h),
            costate_size=larger(self.costate_size, size_after_jump),
        )


@dataclass(frozen=True)
class ContinuousAdjoint:
    """The backward pass of one member.

    Attributes:
        instants: Carries the costate through the instants.
        equations: The adjoint equations, and the method that solves them.
        direction: The weights of the one combination of integrals, if `equations.combines`; else None.
    """

    instants: InstantAdjoint
    equations: AdjointEquations
    direction: list[Array] | None

    @property
    def driver(self) -> Driver:
        """The driver of the forward solve."""
        return self.instants.driver

    def begin(self, last: State, costate: Costate) -> ContinuousState:
        """Set out from the last state of a solve, and the costate there."""
        equations = self.equations
        zero = jnp.zeros_like(last.t)
        all_integrals = jnp.zeros(equations.active.size, zero.dtype)
        integrals = all_integrals[:1] if equations.combines else all_integrals
        # A method that switches starts as stiff if the solve took any stiff step.
        memory = SwitchingState.fresh(last.work.stiff_steps > 0, zero) if equations.options.method.switches else ()
        return ContinuousState(
            costate=costate,
            integrals=integrals,
            through_f=all_integrals if equations.combines else None,
            step=last.work.steps - 1,
            is_entering=jnp.bool(True),
            anchor=last.t,
            t=zero,
            continuation=Continuation(h=zero, memory=memory),
            control=controllers.ErrorHistory.fresh(zero),
            state_size=larger(jnp.max(jnp.abs(last.y)), 1),
            costate_size=jnp.max(jnp.abs(costate.by_state)),
            noise=integrals,
            peak=integrals,
            excess_attempts=jnp.int32(0),
            failed=jnp.bool(False),
        )

    def sweep(self, progress: ContinuousState, tape: Tape, first_step: Array) -> ContinuousState:
        """Go back to the start of the segment whose index is `first_step`."""

        def attempt_once(progress: ContinuousState) -> ContinuousState:
            segment = read_rows(tape, progress.step % self.driver.replay)
            progress = when(progress.is_entering, partial(self._enter, segment), progress)
            progress = self._through_saves(segment, progress)
            return self._step(segment, progress)

        return loop(lambda progress: (progress.step >= first_step) & ~progress.failed, attempt_once, progress)

    def gradient_through_f(self, progress: ContinuousState) -> Vector:
        """Return the integrals. One that grew so huge in a narrow pulse that its error outweighs the rest is NaN."""
        if progress.through_f is not None:
            return progress.through_f
        if not self.driver.problem.found.has_pulses:
            return progress.integrals
        input_sizes = flat(self.equations.active.sizes(self.driver.p), progress.t.dtype)
        loss_size = progress.atol_factor * progress.state_size
        return unless_cancelled(progress.integrals, progress.peak, input_sizes, loss_size, self.driver.settings.rtol)

    def _enter(self, segment: Segment, progress: ContinuousState) -> ContinuousState:
        """On arriving at the end of a segment, go back through all that happened there."""
        progress = progress.after_instants(self.instants.through_jumps(segment, progress.costate))
        end = segment.end
        costate = self.instants.through_projection(segment.window, end, segment.state(end), progress.costate)
        # Beyond the user's events there may be one more, the last: the crossing of a surface in f.
        watches_surfaces = len(self.driver.watcher.rules) > len(self.driver.problem.events)
        if watches_surfaces:  # If one was crossed, set out from this side of it.
            crossing = present(segment.crossing)
            end = jnp.where(crossing.fired[-1], segment.t + crossing.near * segment.h, end)
        return progress._replace(costate=costate, is_entering=jnp.bool(False), anchor=end)

    def _through_saves(self, segment: Segment, progress: ContinuousState) -> ContinuousState:
        """Add to the costate the cotangents of all that was saved at the anchor."""
        if self.driver.settings.saveat is None:
            return progress

        def is_due(costate: Costate) -> Array:
            save = self.instants.next_save(segment, progress.step, costate)
            return save.is_in_step & (save.t == progress.anchor)

        def through_save(costate: Costate) -> Costate:
            by_state, costate = self.instants.through_save(segment, progress.anchor, costate)
            return costate._replace(by_state=costate.by_state + by_state)

        return progress.after_instants(loop(is_due, through_save, progress.costate))

    def _field(
        self, segment: Segment, progress: ContinuousState, t_target: Scalar, direction: list[Array] | None
    ) -> Field:
        """Return the adjoint equations from the anchor back to `t_target`. Their time is counted from the anchor."""
        driver = self.driver
        equations = self.equations
        coefficients = present(segment.coefficients)
        anchor_in_segment = progress.anchor - segment.t
        over_h = 1 / jnp.where(segment.h == 0, 1, segment.h)

        def solution(t: Scalar) -> tuple[Scalar, Vector]:
            """Return the true time, and the state of the solve then."""
            true_time = driver.timeline.true_time(progress.anchor + t, segment.window)
            return true_time, evaluate(coefficients, (anchor_in_segment + t) * over_h)

        def rates(t: Scalar, x: Vector) -> Vector:
            true_time, y = solution(t)
            return equations.rates(true_time, y, driver.p, x[: driver.problem.size], direction)

        def jacobian_entries(t: Scalar, x: Vector) -> Array:
            true_time, y = solution(t)
            return equations.jacobian(true_time, y, driver.p)

        begin = jnp.zeros_like(over_h)
        end = t_target - progress.anchor
        rtol, atol = tightened(*self._tolerances(progress), segment.tightening)
        return _AdjointField(
            function=rates,
            slope=rates,
            structure=equations.structure,
            rtol=rtol,
            atol=atol,
            begin=begin,
            end=end,
            target=driver.target,
            interpolated=False,
            entries=jacobian_entries,
        )

    def _tolerances(self, progress: ContinuousState) -> tuple[Scalar, Vector]:
        """Return rtol, and an atol for each entry of [c, q], from the tightest tolerances of the solve.

        The costate has the units of 1 / y, and each integral those of 1 / p. So one absolute tolerance for the loss is
        divided by the size of the state for c, and by a typical change in its input for each q.
        """
        equations = self.equations
        driver = self.driver
        settings = driver.settings
        info = jnp.finfo(progress.t.dtype)
        rtol = larger(jnp.min(settings.rtol), _LEAST_RTOL_IN_EPS * info.eps)
        tightest_atol = jnp.min(jnp.atleast_1d(settings.atol)[: driver.problem.structure.size])
        atol_factor = progress.atol_factor
        capped_atol = jnp.minimum(tightest_atol, rtol * progress.state_size)
        loss_atol = atol_factor * larger(capped_atol, rtol * _LEAST_ATOL_IN_RTOLS)
        if equations.combines:  # The direction is as large as a typical change already.
            input_scales = jnp.ones(1, info.dtype)
        else:
            input_scales = flat(equations.active.scales(driver.p), info.dtype)
        # An input may be so large, as the sentinels among the stops are, that its tolerance would underflow.
        integrals_atol = larger(loss_atol / input_scales, info.tiny)
        integrals_atol = larger(integrals_atol, progress.noise)
        costate_atol = jnp.full(driver.problem.size, larger(loss_atol / progress.state_size, info.tiny))
        return rtol, jnp.concatenate([costate_atol, integrals_atol])

    def _with_noise(self, segment: Segment, h: Scalar, progress: ContinuousState) -> ContinuousState:
        """Measure how rounding the time and the state moves the integrals in a step of h. No step could do better.

        It matters for an input that is small by its units, whose integrand is a huge multiple of a small difference.
        """
        driver = self.driver
        t = progress.anchor + progress.t
        y = segment.state(t)

        def integrands(true_time: Scalar, y: Vector) -> Vector:
            return self.equations.rates(true_time, y, driver.p, progress.costate.by_state, self.direction)[len(y) :]

        true_time = driver.timeline.true_time(t, segment.window)
        rounding = _ROUNDINGS_IN_STATE * jnp.finfo(y.dtype).eps * irregular(len(y), y.dtype)
        rounded_time = driver.timeline.true_time(t + rounding[0] * t, segment.window)
        rounded_y = y + rounding * y
        exact = integrands(true_time, y)
        rounded = integrands(rounded_time, rounded_y)
        return progress._replace(noise=larger(progress.noise, finite(jnp.abs(h * (rounded - exact)))))

    def _step_size(self, f: Field, segment: Segment, progress: ContinuousState) -> Scalar:
        """Return the size of the next attempt.

        After a jump, a stiff costate has a boundary layer, so its step is estimated as a first step is. Any other
        costate can take the solve's own step.
        """
        method = self.equations.options.method
        has_jumped = progress.continuation.h == 0
        h = jnp.where(has_jumped, jnp.abs(segment.h), progress.continuation.h)
        if not method.may_be_stiff:
            return h
        is_stiff = progress.continuation.memory.stiff if method.switches else True

        def first_step(_: Scalar) -> Scalar:
            return estimate_first_step(f, progress.t, progress.x, method.error_order)

        return when(has_jumped & is_stiff, first_step, h)

    def _step(self, segment: Segment, progress: ContinuousState) -> ContinuousState:
        """Attempt one step towards the next save time, or else towards the start of the segment."""
        settings = self.driver.settings
        size = self.driver.problem.size
        t_target = segment.t
        aims_at_save = jnp.bool(False)
        if settings.saveat is not None:
            save = self.instants.next_save(segment, progress.step, progress.costate)
            aims_at_save = save.is_in_step
            t_target = jnp.where(aims_at_save, save.t, t_target)

        stepper = Stepper(self.equations.options, settings._replace(dt=None, min_step=None, max_step=None))
        result, progress = self._attempt(stepper, segment, t_target, progress)
        if len(progress.noise):
            suspects_rounding = ~result.accepted & (progress.excess_attempts > _ATTEMPTS_TO_SUSPECT_ROUNDING)
            progress = when(suspects_rounding, partial(self._with_noise, segment, result.h), progress, rare=True)

        leaves_segment = result.landed & ~aims_at_save
        excess_steps = progress.excess_attempts // _ATTEMPTS_PER_STEP
        is_exhausted = excess_steps > jnp.maximum(settings.max_steps, _LEAST_MAX_STEPS)
        return progress._replace(
            costate=progress.costate._replace(by_state=result.y[:size]),
            integrals=result.y[size:],
            peak=larger(progress.peak, jnp.abs(result.y[size:])),
            step=progress.step - leaves_segment,
            is_entering=leaves_segment,
            anchor=jnp.where(result.landed, t_target, progress.anchor),
            t=jnp.where(result.landed, 0, jnp.where(result.accepted, result.end, progress.t)),
            continuation=stepper.suspend(result.step_state),
            control=result.step_state.control,
            excess_attempts=jnp.maximum(progress.excess_attempts + 1 - _ATTEMPTS_PER_STEP * leaves_segment, 0),
            failed=(result.failure != RUNNING) | is_exhausted,
        )

    def _attempt(
        self, stepper: Stepper, segment: Segment, t_target: Scalar, progress: ContinuousState
    ) -> tuple[Attempt, ContinuousState]:
        """Run the method once. Return the attempt, and the progress with only `through_f` brought up to date."""
        method = stepper.options.method
        x = progress.x
        h = self._step_size(self._field(segment, progress, t_target, self.direction), segment, progress)

        def attempt(direction: list[Array] | None) -> tuple[Scalar, Attempt]:
            """Return the last entry of the new [c, q], which is any combination of the integrals; and the attempt."""
            f = self._field(segment, progress, t_target, direction)
            fresh_memory = method.init(f, progress.t, x, h)[0]
            memory = method.recall(fresh_memory, progress.continuation.memory)
            result = stepper.attempt(f, progress.t, x, StepState(h=h, memory=memory, control=progress.control))
            # The method's own step holds a function, which `jax.grad` could not return.
            return result.y[-1], result._replace(step=None)  # type: ignore[arg-type]

        if progress.through_f is None:
            _, result = attempt(direction=None)
            return result, progress
        # The combination is linear in the direction, so its gradient is this step's change in every integral.
        changes, result = jax.grad(attempt, has_aux=True)(self.direction)
        through_f = progress.through_f + flat(changes, x.dtype)
        has_moved = result.accepted & (result.h != 0)
        return result, select(has_moved, progress._replace(through_f=through_f), progress)
