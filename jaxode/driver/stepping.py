"""One attempt at a step: its length, whether it passes, and what to try next."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector, larger
from jaxode.algebra.powers import log2
from jaxode.core.flow import select
from jaxode.core.types import Flag, MethodMemory, present
from jaxode.driver import controllers
from jaxode.driver.first_step import estimate_first_step
from jaxode.driver.problem import Continuation, Options, Settings
from jaxode.methods.base import Step
from jaxode.status import RUNNING, Status
from jaxode.work import Work

_SHORTEST_FIRST_STEP = 16  # Roundings of the time. Only error control may find that a step must be shorter.
_STRETCH = 1.01  # A step that comes this close to the end of its window is stretched to it, and leaves no sliver.
_MAX_STEP_SLACK = 1e-6  # Relative. A span of whole multiples of max_step must not end in a sliver, through rounding.
_LANDING_SLACK = 8  # Roundings of the time, within which a fixed step counts as reaching the end of its window.
_OVERRULED_ERROR = 1e3  # The error that is given to a step which is rejected against its own estimate.
_RATIO_WITHOUT_ESTIMATE = 0.25  # The cut in the step after such a rejection, or when a method proposes no ratio.
_RATIO_AFTER_DIVERGENCE = 0.5  # The cut after Newton's iteration has failed.
# Limits on a step, as factors from the ends of the range of floats. They leave room for the products in a method.
_ABOVE_UNDERFLOW = 1e3
_BELOW_OVERFLOW = 16


class FixedSteps(NamedTuple):
    """The time at which fixed steps began, and how many have been taken since."""

    origin: Scalar
    taken: Array


class StepState(NamedTuple):
    """What stepping carries from one attempt to the next.

    Attributes:
        h: The size of the next attempt, which is positive whichever way time runs.
        memory: The method's memory.
        control: The controller's memory; or for fixed steps, their count.
    """

    h: Scalar
    memory: MethodMemory
    control: controllers.ErrorHistory | FixedSteps


class Verdict(NamedTuple):
    """Whether a step must be accepted, or rejected, whatever its error estimate says.

    Attributes:
        accepts: Whether it must be accepted. A plain False means that this can never be.
        rejects: Whether it must be rejected.
        skips_a_front: Whether the reason for rejecting it is that it passed over a steep front.
    """

    accepts: Flag = False
    rejects: Flag = False
    skips_a_front: Flag = False


# Takes a step's end, its state there, whether that is finite and converged, and whether its error estimate passes.
Review = Callable[[Scalar, Vector, Array, Array], Verdict]


class Attempt(NamedTuple):
    """An attempted step.

    Attributes:
        step: What the method returned.
        h: Its length, which is zero between two stops that coincide.
        end: Where it ends.
        y: The state there, or the old one if it was rejected.
        accepted: Whether it was accepted.
        landed: Whether it was accepted and reaches the end of the window.
        step_state: What the next attempt starts from.
        failure: RUNNING, or why no further attempt can be made.
        work: The work done, with the attempt itself counted.
        verdict: Whether its error estimate was overruled. If it was accepted so, the method must start afresh.
    """

    step: Step
    h: Scalar
    end: Scalar
    y: Vector
    accepted: Array
    landed: Array
    step_state: StepState
    failure: Array
    work: Work
    verdict: Verdict = Verdict()

    def interpolant(self) -> Array:
        """Return the interpolant's coefficients. A step of no length may have divided by zero, and gets a constant."""
        coefficients = self.step.interpolant()
        return jnp.where(self.h == 0, jnp.zeros_like(coefficients).at[0].set(self.y), coefficients)


class Stepper(NamedTuple):
    """Runs a method under a controller, within the user's limits."""

    options: Options
    settings: Settings

    def begin(self, f: Field, t: Scalar, y: Vector, first_step: Scalar | None = None) -> tuple[StepState, Work]:
        """Start the method, as at the beginning or after a discontinuity.

        The first size is the user's if there is one, else the method's own choice, else an estimate.
        """
        method = self.options.method
        work = Work()
        size = first_step if f.adaptive else self.settings.dt
        if size is None:
            size = method.first_step(f, t, y)
            if size is None:
                size = estimate_first_step(f, t, y, method.error_order)
                work = Work(f_evals=2)
            size = larger(size, _SHORTEST_FIRST_STEP * jnp.finfo(t.dtype).eps * jnp.abs(t))
        if f.adaptive:
            size = self._limited(size)
        memory, work_of_method = method.init(f, t, y, jnp.where(f.end < t, -size, size))
        control = controllers.ErrorHistory.fresh(size) if f.adaptive else FixedSteps(origin=t, taken=jnp.int32(0))
        return StepState(h=size, memory=memory, control=control), work + work_of_method

    def restart(self, f: Field, t: Scalar, y: Vector, before: StepState) -> tuple[StepState, Work]:
        """Start again after a discontinuity."""
        step_state, work = self.begin(f, t, y)
        return step_state._replace(memory=self.options.method.after_jump(step_state.memory, before.memory)), work

    def suspend(self, step_state: StepState) -> Continuation:
        """Keep the step size and the method's history, for a later solve to resume from."""
        return Continuation(h=step_state.h, memory=self.options.method.remember(step_state.memory))

    def resume(self, step_state: StepState, earlier: Continuation) -> StepState:
        """Carry on from an earlier solve."""
        size = step_state.h if self.settings.dt is not None else self._limited(earlier.h)
        resumed = step_state._replace(h=size, memory=self.options.method.recall(step_state.memory, earlier.memory))
        # A solve over no time has no step to hand on, and no history.
        return select(earlier.h > 0, resumed, step_state)

    def attempt(self, f: Field, t: Scalar, y: Vector, step_state: StepState, review: Review | None = None) -> Attempt:
        """Try one step from (t, y) towards the end of the window. A `review` may overrule its error estimate."""
        choose_length = self._adaptive_length if f.adaptive else self._fixed_length
        h, end, lands = choose_length(f, t, step_state)
        step = self.options.method.step(f, t, y, h, step_state.memory)

        is_finite = jnp.isfinite(jnp.sum(step.y) + (present(step.error) if f.adaptive else 0))
        passed = is_finite & step.converged
        threshold = self.options.controller.threshold if self.options.controller else 1
        verdict = Verdict()
        if review is not None:
            verdict = review(end, step.y, passed, present(step.error) <= threshold)
            step = _overruled(step, verdict, step_state.memory)

        control: controllers.ErrorHistory | FixedSteps
        if f.adaptive:
            passed &= present(step.error) <= threshold
            size, control, is_stuck = self._adapt(f, t, h, step, step_state, passed)
            # A step that was cut short to land says nothing against the size that was planned.
            size = jnp.where(passed & lands, larger(size, step_state.h), size)
        else:
            assert isinstance(step_state.control, FixedSteps)
            size = step_state.h
            control = step_state.control._replace(taken=step_state.control.taken + 1)
            is_stuck = ~passed

        # Between two stops that coincide, the step has no length. It is accepted, whatever the method made of it.
        is_empty = lands & (h == 0)
        has_moved = passed & ~is_empty
        accepted = passed | is_empty
        memory = select(has_moved, step.memory, step_state.memory if step.retry is None else step.retry)
        cause = jnp.where(step.converged, Status.STEP_TOO_SMALL, Status.NEWTON_FAILED)
        cause = jnp.where(is_finite, cause, Status.NOT_FINITE)
        return Attempt(
            step=step,
            h=h,
            end=end,
            y=jnp.where(has_moved, step.y, y),
            accepted=accepted,
            landed=accepted & lands,
            step_state=StepState(h=jnp.where(is_empty, step_state.h, size), memory=memory, control=control),
            failure=jnp.where(is_stuck & ~(accepted & lands), cause, RUNNING).astype(jnp.int32),
            work=step.work + Work(steps=accepted, rejected=~accepted, stiff_steps=accepted & self._is_stiff(step)),
            verdict=verdict,
        )

    def _is_stiff(self, step: Step) -> Flag:
        """Tell whether a step was taken with a formula for stiff problems."""
        return self.options.method.stiff if step.stiff is None else step.stiff

    def _adaptive_length(self, f: Field, t: Scalar, step_state: StepState) -> tuple[Scalar, Scalar, Array]:
        """Return the signed length of the next step, its end, and whether that is the end of the window.

        The length is taken from the rounded end, so that the state advances by exactly as much as the time.
        """
        remaining = f.end - t
        longest = step_state.h * _STRETCH
        if f.max_step is not None:
            longest = jnp.minimum(longest, f.max_step * (1 + _MAX_STEP_SLACK))
        lands = longest >= jnp.abs(remaining)
        end = jnp.where(lands, f.end, t + jnp.where(remaining < 0, -step_state.h, step_state.h))
        return end - t, end, lands

    def _fixed_length(self, f: Field, t: Scalar, step_state: StepState) -> tuple[Scalar, Scalar, Array]:
        """Return the signed length of the next fixed step, its end, and whether that is the end of the window.

        The steps are counted rather than summed, so that rounding neither drifts nor leaves a sliver.
        """
        fixed = step_state.control
        assert isinstance(fixed, FixedSteps)
        remaining = f.end - t
        h = jnp.where(remaining < 0, -step_state.h, step_state.h)
        end = fixed.origin + (fixed.taken + 1).astype(h.dtype) * h
        slack = jnp.minimum(_LANDING_SLACK * jnp.finfo(h.dtype).eps * jnp.abs(end), step_state.h / 2)
        lands = jnp.abs(remaining) <= step_state.h + slack
        is_shortened = jnp.abs(remaining) < step_state.h - slack
        return jnp.where(is_shortened, remaining, h), jnp.where(lands, f.end, end), lands

    def _adapt(
        self, f: Field, t: Scalar, h: Scalar, step: Step, step_state: StepState, passed: Array
    ) -> tuple[Scalar, controllers.ErrorHistory, Array]:
        """Return the next size, the controller's memory, and whether the step cannot be made any shorter."""
        assert isinstance(step_state.control, controllers.ErrorHistory)
        ratio, history = self._ratio(f, h, step, step_state.control, passed)
        # A retry shrinks what was asked for. Near the spacing of the time, h may round back up to the step that failed.
        tried = jnp.where(~passed & (step_state.h < jnp.abs(h)), step_state.h, jnp.abs(h))
        size = self._limited(tried * ratio)
        floats = jnp.finfo(h.dtype)
        is_stuck = size < 2 * floats.eps * jnp.abs(t) + _ABOVE_UNDERFLOW * floats.tiny
        if f.min_step is not None:
            is_stuck |= ~passed & (ratio < 1) & (jnp.minimum(step_state.h, jnp.abs(h)) <= f.min_step * _STRETCH)
        return size, history, is_stuck

    def _ratio(
        self, f: Field, h: Scalar, step: Step, history: controllers.ErrorHistory, passed: Array
    ) -> tuple[Scalar, controllers.ErrorHistory]:
        """Return the ratio of the next step to this one, from the controller or the method, and the new history."""
        method = self.options.method
        controller = self.options.controller
        if controller is None:
            own_ratio = present(step.ratio)
            return jnp.where(own_ratio > 0, own_ratio, _RATIO_WITHOUT_ESTIMATE), history
        estimate = present(step.error)
        # The estimate means nothing if the step failed for another reason, such as NaN.
        error = jnp.where(passed | (estimate > 1) & step.converged, estimate, jnp.inf)
        trial = controllers.Trial(
            error=log2(error),
            k=method.error_order if step.error_order is None else step.error_order,
            h=h,
            rtol=jnp.min(f.rtol),
            accepted=passed,
            stiff=self._is_stiff(step),
        )
        ratio, history = controller.propose(trial, history, method.max_growth)
        ratio = jnp.where(step.converged, ratio, _RATIO_AFTER_DIVERGENCE)
        if step.ratio is not None and method.switches:
            ratio = jnp.where(step.ratio > 0, step.ratio, ratio)
        return ratio, history

    def _limited(self, size: Scalar) -> Scalar:
        """Keep a step size between min_step and max_step. NaN becomes the longest."""
        longest = self.settings.max_step
        if longest is None:
            longest = jnp.finfo(size.dtype).max / _BELOW_OVERFLOW
        size = jnp.where(size < longest, size, longest)
        return size if self.settings.min_step is None else larger(size, self.settings.min_step)


def _overruled(step: Step, verdict: Verdict, memory: MethodMemory) -> Step:
    """Replace a step's error estimate by one that agrees with a verdict.

    If the step is now rejected, the method took it for a success. So its proposed ratio is replaced too, and a retry
    starts from the `memory` that it had before the step.
    """
    if verdict.accepts is not False:
        step = step._replace(error=jnp.where(verdict.accepts, 0, present(step.error)))
    if verdict.rejects is False:
        return step
    return step._replace(
        error=jnp.where(verdict.rejects, _OVERRULED_ERROR, present(step.error)),
        ratio=None if step.ratio is None else jnp.where(verdict.rejects, _RATIO_WITHOUT_ESTIMATE, step.ratio),
        retry=None if step.retry is None else select(verdict.rejects, memory, step.retry),
    )
