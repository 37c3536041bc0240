"""One attempt at a step: its length, whether it passes, and what to try next."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector, larger
from jaxode.algebra.powers import log2
from jaxode.core.flow import select
from jaxode.core.types import Flag, MethodMemory
from jaxode.driver import controllers
from jaxode.driver.first_step import estimate_first_step
from jaxode.driver.problem import Continuation, Options, Settings
from jaxode.methods.base import Step
from jaxode.status import RUNNING, Status
from jaxode.work import Work

_SHORTEST_ESTIMATE = 16  # Roundings of the time. Only error control may find that a step must be shorter.
_OVERRULED_ERROR = 1e3
_OVERRULED_RATIO = 0.25  # For a step that is rejected against its own estimate.
_STRETCH = 1.01  # A step that comes this close to the end of its window is stretched to it.


class Ticks(NamedTuple):
    """Where fixed steps began, and how many have been taken."""

    origin: Scalar
    taken: Array


class StepState(NamedTuple):
    """What stepping carries from one attempt to the next.

    Attributes:
        h: The size of the next attempt.
        memory: The method's memory.
        control: The controller's memory; or for fixed steps, their count.
    """

    h: Scalar
    memory: MethodMemory
    control: controllers.ErrorHistory | Ticks


class Verdict(NamedTuple):
    """Whether a step must be accepted, or rejected, whatever its error estimate says.

    Attributes:
        skips_a_front: Whether that is why it is rejected.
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
        landed: Whether it was accepted and reaches the end of the window.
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
        """Return the coefficients. A step of no length may have divided by zero, and gets a constant."""
        coefficients = self.step.interpolant()
        return jnp.where(self.h == 0, jnp.zeros_like(coefficients).at[0].set(self.y), coefficients)


class Stepper(NamedTuple):
    """Runs a method under a controller, within the user's limits."""

    options: Options
    settings: Settings

    def begin(self, f: Field, t: Scalar, y: Vector, first_step: Scalar | None = None) -> tuple[StepState, Work]:
        """Start the method, as at the beginning or after a discontinuity."""
        method = self.options.method
        work = Work()
        size = first_step if f.adaptive else self.settings.dt
        if size is None and (size := method.first_step(f, t, y)) is None:
            size = estimate_first_step(f, t, y, method.error_order)
            work = Work(f_evals=2)
            size = larger(size, _SHORTEST_ESTIMATE * jnp.finfo(size.dtype).eps * jnp.abs(t))
        size = self._limited(size) if f.adaptive else size
        memory, more = method.init(f, t, y, jnp.where(f.end < t, -size, size))
        return StepState(
            h=size,
            memory=memory,
            control=controllers.ErrorHistory.fresh(size) if f.adaptive else Ticks(t, jnp.int32(0)),
        ), work + more

    def restart(self, f: Field, t: Scalar, y: Vector, before: StepState) -> tuple[StepState, Work]:
        """Start again after a discontinuity."""
        step_state, work = self.begin(f, t, y)
        return step_state._replace(memory=self.options.method.after_jump(step_state.memory, before.memory)), work

    def suspend(self, step_state: StepState) -> Continuation:
        """Keep what a later start can use."""
        return Continuation(step_state.h, self.options.method.remember(step_state.memory))

    def resume(self, step_state: StepState, earlier: Continuation) -> StepState:
        """Carry on from an earlier solve."""
        size = step_state.h if self.settings.dt is not None else self._limited(earlier.h)
        resumed = step_state._replace(h=size, memory=self.options.method.recall(step_state.memory, earlier.memory))
        return select(
            earlier.h > 0, resumed, step_state
        )  # A solve over no time has no step to hand on, and no history.

    def attempt(self, f: Field, t: Scalar, y: Vector, step_state: StepState, review: Review | None = None) -> Attempt:
        """Try one step towards the end of the window."""
        h, end, lands = self._adaptive_length(f, t, step_state) if f.adaptive else self._fixed_length(f, t, step_state)
        step = self.options.method.step(f, t, y, h, step_state.memory)
        verdict = Verdict()
        finite = jnp.isfinite(jnp.sum(step.y) + (step.error if f.adaptive else 0))
        passed = finite & step.converged
        threshold = self.options.controller.threshold if self.options.controller else 1
        if review is not None:
            verdict = review(end, step.y, passed, step.error <= threshold)
            step = _overruled(step, verdict, step_state.memory)
        control: controllers.ErrorHistory | Ticks
        if f.adaptive:
            passed &= step.error <= threshold
            size, control, stuck = self._adapt(f, t, h, step, step_state, passed)
            size = jnp.where(passed & lands, larger(size, step_state.h), size)
        else:
            assert isinstance(step_state.control, Ticks)
            size = step_state.h
            control = step_state.control._replace(taken=step_state.control.taken + 1)
            stuck = ~passed
        empty = lands & (h == 0)
        moved = passed & ~empty
        accepted = passed | empty
        memory = select(moved, step.memory, step_state.memory if step.retry is None else step.retry)
        cause = jnp.where(step.converged, Status.STEP_TOO_SMALL, Status.NEWTON_FAILED)
        cause = jnp.where(finite, cause, Status.NOT_FINITE)
        return Attempt(
            step,
            h,
            end,
            y=jnp.where(moved, step.y, y),
            accepted=accepted,
            landed=accepted & lands,
            step_state=StepState(h=jnp.where(empty, step_state.h, size), memory=memory, control=control),
            failure=jnp.where(stuck & ~(accepted & lands), cause, RUNNING).astype(jnp.int32),
            work=step.work + Work(steps=accepted, rejected=~accepted, stiff_steps=accepted & self._is_stiff(step)),
            verdict=verdict,
        )

    def _is_stiff(self, step: Step) -> Flag:
        return self.options.method.stiff if step.stiff is None else step.stiff

    def _adaptive_length(self, f: Field, t: Scalar, step_state: StepState) -> tuple[Scalar, Scalar, Array]:
        remaining = f.end - t
        longest = step_state.h * _STRETCH
        if f.max_step is not None:
            longest = jnp.minimum(longest, f.max_step * (1 + 1e-6))
        lands = longest >= jnp.abs(remaining)
        end = jnp.where(lands, f.end, t + jnp.where(remaining < 0, -step_state.h, step_state.h))
        return end - t, end, lands

    def _fixed_length(self, f: Field, t: Scalar, step_state: StepState) -> tuple[Scalar, Scalar, Array]:
        """Count the steps rather than sum them, so that rounding neither drifts nor leaves a sliver."""
        assert isinstance(step_state.control, Ticks)
        remaining = f.end - t
        h = jnp.where(remaining < 0, -step_state.h, step_state.h)
        end = step_state.control.origin + (step_state.control.taken + 1).astype(h.dtype) * h
        slack = jnp.minimum(8 * jnp.finfo(h.dtype).eps * jnp.abs(end), step_state.h / 2)
        lands = jnp.abs(remaining) <= step_state.h + slack
        short = jnp.abs(remaining) < step_state.h - slack
        return jnp.where(short, remaining, h), jnp.where(lands, f.end, end), lands

    def _adapt(
        self, f: Field, t: Scalar, h: Scalar, step: Step, step_state: StepState, passed: Array
    ) -> tuple[Scalar, controllers.ErrorHistory, Array]:
        """Return the next size, the controller's memory, and whether the step cannot be made any shorter."""
        assert isinstance(step_state.control, controllers.ErrorHistory)
        method = self.options.method
        controller = self.options.controller
        info = jnp.finfo(h.dtype)
        if controller is None:
            ratio = jnp.where(step.ratio > 0, step.ratio, 0.25)
            control = step_state.control
        else:
            error = jnp.where(passed | (step.error > 1) & step.converged, step.error, jnp.inf)
            order = method.error_order if step.error_order is None else step.error_order
            trial = controllers.Trial(log2(error), order, h, jnp.min(f.rtol), passed, self._is_stiff(step))
            ratio, control = controller.propose(trial, step_state.control, method.max_growth)
            ratio = jnp.where(step.converged, ratio, 0.5)
            if step.ratio is not None and method.switches:
                ratio = jnp.where(step.ratio > 0, step.ratio, ratio)
        # A retry shrinks what was asked for. Near the spacing of the time, h may round back up to the step that failed.
        size = self._limited(jnp.where(~passed & (step_state.h < jnp.abs(h)), step_state.h, jnp.abs(h)) * ratio)
        stuck = size < 2 * info.eps * jnp.abs(t) + 1e3 * info.tiny
        if f.min_step is not None:
            stuck |= ~passed & (ratio < 1) & (jnp.minimum(step_state.h, jnp.abs(h)) <= f.min_step * _STRETCH)
        return size, control, stuck

    def _limited(self, size: Scalar) -> Scalar:
        longest = jnp.finfo(size.dtype).max / 16 if self.settings.max_step is None else self.settings.max_step
        size = jnp.where(size < longest, size, longest)
        return size if self.settings.min_step is None else larger(size, self.settings.min_step)


def _overruled(step: Step, verdict: Verdict, memory: MethodMemory) -> Step:
    """Make a step look as the verdict says. The method took a step that is now rejected for a success."""
    if verdict.accepts is not False:
        step = step._replace(error=jnp.where(verdict.accepts, 0, step.error))
    if verdict.rejects is False:
        return step
    return step._replace(
        error=jnp.where(verdict.rejects, _OVERRULED_ERROR, step.error),
        ratio=None if step.ratio is None else jnp.where(verdict.rejects, _OVERRULED_RATIO, step.ratio),
        retry=None if step.retry is None else select(verdict.rejects, memory, step.retry),
    )
