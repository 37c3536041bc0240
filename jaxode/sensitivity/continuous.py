"""The continuous adjoint: integrate the adjoint equations backwards over the steps on a tape.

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
from jaxode.driver.stepping import Attempt, Stepper, StepState, Ticks
from jaxode.driver.timeline import Segment
from jaxode.driver.transients import tightened
from jaxode.methods.switching_rule import SwitchingState
from jaxode.sensitivity.active import flat
from jaxode.sensitivity.costate import Costate, Undoing
from jaxode.sensitivity.equations import AdjointEquations
from jaxode.status import RUNNING

_ATTEMPTS_PER_STEP = 10  # The adjoint may make this many for each step that the solve took, or max_steps allows it.
_STRUGGLING = 50  # Attempts beyond that allowance, from which rounding is suspected.
_ROUNDINGS = 32


class _Linear(Field):
    """The adjoint equations. A step is differentiated only by the direction, on which the costate does not depend."""

    def __call__(self, t: Scalar, y: Vector) -> Vector:
        return self.function(t, lax.stop_gradient(y))

    def derivative(self, t: Scalar, y: Vector, v: Vector) -> Vector:
        """They are linear, so they are their own derivative."""
        return finite(self(t, v))


class ContinuousState(NamedTuple):
    """Where the sweep stands.

    Its time is split in two, because a boundary layer can be far thinner than the spacing of the time itself.

    Attributes:
        integrals: Those that are solved for along with the costate.
        through_f: If one combination stands in for them there, all the integrals; else None.
        step: The step of the solve that it is in.
        entering: Whether it has yet to undo what ended that step.
        anchor: The last time at which it landed.
        t: The time since then.
        carried: The size of the next attempt, or 0 after a jump; and what the method remembers.
        floor: The size of the final state, or 1 if it is smaller; it scales the absolute tolerance.
        largest: The largest entry that an instant has left in the costate. An output's cotangent does not tell that,
            since the output may be a time or have other units than the state.
        noise: For each integral, the most that rounding in the state has been seen to add in a step.
        peak: The largest that each has been.
    """

    costate: Costate
    integrals: Vector
    through_f: Vector | None
    step: Array
    entering: Array
    anchor: Scalar
    t: Scalar
    carried: Continuation
    control: controllers.ErrorHistory | Ticks
    floor: Scalar
    largest: Scalar
    noise: Vector
    peak: Vector
    attempts: Array
    failed: Array

    @property
    def x(self) -> Vector:
        """The state of the adjoint equations."""
        return jnp.concatenate([self.costate.by_state, self.integrals])

    @property
    def scale(self) -> Scalar:
        """The factor in the absolute tolerances, which would suit a costate of size 1."""
        return jnp.where((self.largest > 0) & (self.largest < 1), self.largest, 1)

    def after_instants(self, costate: Costate) -> "ContinuousState":
        """Take the costate that some instants have left."""
        has_jumped = jnp.any(costate.by_state != self.costate.by_state)
        return self._replace(
            costate=costate,
            carried=self.carried._replace(h=jnp.where(has_jumped, 0, self.carried.h)),
            largest=larger(self.largest, jnp.where(has_jumped, jnp.max(jnp.abs(costate.by_state)), 0)),
        )


@dataclass(frozen=True)
class Continuous:
    """The backward sweep of one member."""

    undo: Undoing
    equations: AdjointEquations
    direction: list[Array] | None

    @property
    def driver(self) -> Driver:
        """That of the solve."""
        return self.undo.driver

    def begin(self, last: State, costate: Costate) -> ContinuousState:
        """Set out from the last state of a solve."""
        equations = self.equations
        zero = jnp.zeros_like(last.t)
        every = jnp.zeros(equations.active.size, zero.dtype)
        integrals = every[:1] if equations.combines else every
        mode = SwitchingState.fresh(last.work.stiff_steps > 0, zero) if equations.options.method.switches else ()
        return ContinuousState(
            costate,
            integrals,
            through_f=every if equations.combines else None,
            step=last.work.steps - 1,
            entering=jnp.bool(True),
            anchor=last.t,
            t=zero,
            carried=Continuation(zero, mode),
            control=controllers.ErrorHistory.fresh(zero),
            floor=larger(jnp.max(jnp.abs(last.y)), 1),
            largest=jnp.max(jnp.abs(costate.by_state)),
            noise=integrals,
            peak=integrals,
            attempts=jnp.int32(0),
            failed=jnp.bool(False),
        )

    def sweep(self, progress: ContinuousState, tape: Tape, low: Array) -> ContinuousState:
        """Go back to the start of step `low`."""

        def once(progress: ContinuousState) -> ContinuousState:
            segment = read_rows(tape, progress.step % self.driver.replay)
            progress = when(progress.entering, partial(self._enter, segment), progress)
            return self._step(segment, self._saves(segment, progress))

        return loop(lambda progress: (progress.step >= low) & ~progress.failed, once, progress)

    def through_f(self, progress: ContinuousState) -> Vector:
        """Return the integrals; or NaN for one that grew huge in a narrow pulse, and whose error outweighs the rest."""
        if progress.through_f is not None:
            return progress.through_f
        if not self.driver.problem.found.has_pulses:
            return progress.integrals
        sizes = flat(self.equations.active.sizes(self.driver.p), progress.t.dtype)
        loss = progress.scale * progress.floor
        return unless_cancelled(progress.integrals, progress.peak, sizes, loss, self.driver.settings.rtol)

    def _enter(self, segment: Segment, progress: ContinuousState) -> ContinuousState:
        """On arriving at the end of a step, undo all that happened there."""
        progress = progress.after_instants(self.undo.jumps(segment, progress.costate))
        end = segment.end
        costate = self.undo.projection(segment.window, end, segment.state(end), progress.costate)
        if len(self.driver.watcher.rules) > len(
            self.driver.problem.events
        ):  # Set out from this side of a surface in f.
            crossing = present(segment.crossing)
            end = jnp.where(crossing.fired[-1], segment.t + crossing.near * segment.h, end)
        return progress._replace(costate=costate, entering=jnp.bool(False), anchor=end)

    def _saves(self, segment: Segment, progress: ContinuousState) -> ContinuousState:
        """Take in the cotangents of what was saved at the time where the sweep has landed."""
        if self.driver.settings.saveat is None:
            return progress

        def is_due(costate: Costate) -> Array:
            inside, t = self.undo.next_save(segment, progress.step, costate)
            return inside & (t == progress.anchor)

        def take_in(costate: Costate) -> Costate:
            by_state, costate = self.undo.save(segment, progress.anchor, costate)
            return costate._replace(by_state=costate.by_state + by_state)

        return progress.after_instants(loop(is_due, take_in, progress.costate))

    def _field(
        self, segment: Segment, progress: ContinuousState, target: Scalar, direction: list[Array] | None
    ) -> Field:
        driver = self.driver
        equations = self.equations
        coefficients = present(segment.coefficients)
        offset = progress.anchor - segment.t
        rate = 1 / jnp.where(segment.h == 0, 1, segment.h)

        def solution(t: Scalar) -> tuple[Scalar, Vector]:
            true_time = driver.timeline.true_time(progress.anchor + t, segment.window)
            return true_time, evaluate(coefficients, (offset + t) * rate)

        def rates(t: Scalar, x: Vector) -> Vector:
            return equations.rates(*solution(t), driver.p, x[: driver.problem.size], direction)

        def entries(t: Scalar, x: Vector) -> Array:
            return equations.jacobian(*solution(t), driver.p)

        window = jnp.zeros_like(rate), target - progress.anchor
        tolerances = tightened(*self._tolerances(progress), segment.tightening)
        return _Linear(
            rates, rates, equations.structure, *tolerances, *window, driver.target, interpolated=False, entries=entries
        )

    def _tolerances(self, progress: ContinuousState) -> tuple[Scalar, Vector]:
        """Convert the solve's: the costate has the units of 1 / y, and each integral those of 1 / p."""
        equations = self.equations
        driver = self.driver
        floor = progress.floor
        info = jnp.finfo(progress.t.dtype)
        rtol = larger(jnp.min(driver.settings.rtol), 10 * info.eps)
        tightest = jnp.min(jnp.atleast_1d(driver.settings.atol)[: driver.problem.structure.size])
        atol = progress.scale * larger(jnp.minimum(tightest, rtol * floor), rtol * 1e-12)
        scales = jnp.ones(1, info.dtype) if equations.combines else flat(equations.active.scales(driver.p), info.dtype)
        # An input may be so large, as the sentinels among the stops are, that its tolerance would underflow.
        integrals = larger(larger(atol / scales, info.tiny), progress.noise)
        return rtol, jnp.concatenate([jnp.full(driver.problem.size, larger(atol / floor, info.tiny)), integrals])

    def _with_noise(self, segment: Segment, h: Scalar, progress: ContinuousState) -> ContinuousState:
        """Measure how rounding the time and the state moves the integrals in a step. No step could do better.

        It matters for an input that is small by its units, whose integrand is a huge multiple of a small difference.
        """
        driver = self.driver
        t = progress.anchor + progress.t
        y = segment.state(t)
        true_time = driver.timeline.true_time(t, segment.window)
        rounding = _ROUNDINGS * jnp.finfo(y.dtype).eps * irregular(len(y), y.dtype)
        later = driver.timeline.true_time(t + rounding[0] * t, segment.window)
        exact, rounded = (
            self.equations.rates(*point, driver.p, progress.costate.by_state, self.direction)[len(y) :]
            for point in [(true_time, y), (later, y + rounding * y)]
        )
        return progress._replace(noise=larger(progress.noise, finite(jnp.abs(h * (rounded - exact)))))

    def _size(self, f: Field, segment: Segment, progress: ContinuousState) -> Scalar:
        """After a jump, a stiff costate has a boundary layer. Any other can take the solve's own step."""
        method = self.equations.options.method
        jumped = progress.carried.h == 0
        h = jnp.where(jumped, jnp.abs(segment.h), progress.carried.h)
        if not method.may_be_stiff:
            return h
        stiff = progress.carried.memory.stiff if method.switches else True
        return when(jumped & stiff, lambda _: estimate_first_step(f, progress.t, progress.x, method.error_order), h)

    def _step(self, segment: Segment, progress: ContinuousState) -> ContinuousState:
        """Attempt one step towards the next save time, or the start of the solve's step."""
        settings = self.driver.settings
        size = self.driver.problem.size
        target = segment.t
        saving = jnp.bool(False)
        if settings.saveat is not None:
            saving, t = self.undo.next_save(segment, progress.step, progress.costate)
            target = jnp.where(saving, t, target)
        stepper = Stepper(self.equations.options, settings._replace(dt=None, min_step=None, max_step=None))
        method = stepper.options.method
        x = progress.x
        h = self._size(self._field(segment, progress, target, self.direction), segment, progress)

        def attempt(direction: list[Array] | None) -> tuple[Scalar, Attempt]:
            f = self._field(segment, progress, target, direction)
            memory = method.recall(method.init(f, progress.t, x, h)[0], progress.carried.memory)
            result = stepper.attempt(f, progress.t, x, StepState(h, memory, progress.control))
            return result.y[-1], result._replace(step=None)  # type: ignore[arg-type]  # It holds a function.

        if progress.through_f is None:
            result = attempt(None)[1]
        else:  # The step is linear in the direction, so its gradient is the step of every integral.
            changes, result = jax.grad(attempt, has_aux=True)(self.direction)
            through_f = progress.through_f + flat(changes, x.dtype)
            progress = select(result.accepted & (result.h != 0), progress._replace(through_f=through_f), progress)
        if len(progress.noise):
            is_struggling = ~result.accepted & (progress.attempts > _STRUGGLING)
            progress = when(is_struggling, partial(self._with_noise, segment, result.h), progress, rare=True)
        leaves = result.landed & ~saving
        exhausted = progress.attempts // _ATTEMPTS_PER_STEP > jnp.maximum(settings.max_steps, 10_000)
        return progress._replace(
            costate=progress.costate._replace(by_state=result.y[:size]),
            integrals=result.y[size:],
            peak=larger(progress.peak, jnp.abs(result.y[size:])),
            step=progress.step - leaves,
            entering=leaves,
            anchor=jnp.where(result.landed, target, progress.anchor),
            t=jnp.where(result.landed, 0, jnp.where(result.accepted, result.end, progress.t)),
            carried=stepper.suspend(result.step_state),
            control=result.step_state.control,
            attempts=jnp.maximum(progress.attempts + 1 - _ATTEMPTS_PER_STEP * leaves, 0),
            failed=(result.failure != RUNNING) | exhausted,
        )
