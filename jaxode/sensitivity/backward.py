"""Integrate the adjoint equations backwards over the steps on a tape, undoing each instant on the way."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxode.algebra.field import Field, Scalar, Vector, finite, irregular, larger
from jaxode.algebra.polynomial import evaluate
from jaxode.core.flow import loop, masked, read_rows, select, take, when
from jaxode.core.types import present
from jaxode.driver import controllers
from jaxode.driver.cancellation import fatal_growth
from jaxode.driver.first_step import estimate_first_step
from jaxode.driver.loop import Driver
from jaxode.driver.problem import Continuation, Values
from jaxode.driver.state import State, Tape
from jaxode.driver.stepping import Attempt, Pace, Stepper
from jaxode.driver.timeline import Segment
from jaxode.driver.transients import tightened
from jaxode.methods.switching import Choice
from jaxode.sensitivity.active import flat, unflat
from jaxode.sensitivity.costate import Costate, Undoing
from jaxode.sensitivity.plan import Plan
from jaxode.status import RUNNING, Status

_ATTEMPTS_PER_STEP = 10  # The adjoint may make this many for each step that the solve took, or max_steps allows it.
_SHARE_OF_ERROR = 0.1
_STRUGGLING = 50  # Attempts beyond that allowance, from which rounding is suspected.
_ROUNDINGS = 32


class _Equations(Field):
    """The adjoint equations. A step is differentiated only for the probe, on which the costate does not depend."""

    def __call__(self, t: Scalar, y: Vector) -> Vector:
        return self.function(t, lax.stop_gradient(y))

    def derivative(self, t: Scalar, y: Vector, v: Vector) -> Vector:
        """They are linear, so they are their own derivative."""
        return finite(self(t, v))


@dataclass(frozen=True)
class Backward:
    """The backward sweep of one member, for its cotangents divided by `size`."""

    plan: Plan
    driver: Driver
    cotangents: Values
    size: Scalar
    probe: list[Array] | None

    @property
    def length(self) -> int:
        """The length of the costate."""
        return self.driver.problem.size

    @property
    def undo(self) -> Undoing:
        """What happens to the costate between steps."""
        return Undoing(self.plan, self.driver, self.cotangents, self.size)

    def blank(self, state: State) -> Costate:
        """Return a costate of zero at the point where a solve stands."""
        plan, zero, no = self.plan, jnp.zeros_like(state.t), jnp.bool(False)
        x = jnp.zeros(self.length + (1 if plan.probed else plan.integrated.size), zero.dtype)
        times, sign = self.driver.settings.saveat, self.driver.timeline.direction
        saves = jnp.int32(0) if times is None else _count_until(times, state.t, sign)
        mode = Choice.fresh(state.work.stiff_steps > 0, zero) if plan.options.method.switches else ()
        return Costate(
            x,
            list(map(jnp.zeros_like, plan.active.pick(self.driver.p))),
            step=state.work.steps - 1,
            entering=~no,
            anchor=state.t,
            t=zero,
            saves=saves,
            counts=None if state.watch is None else state.watch.counts,
            carried=Continuation(zero, mode),
            control=controllers.Memory.fresh(zero),
            floor=larger(jnp.max(jnp.abs(state.y)), 1),
            largest=zero,
            noise=x[self.length :],
            peak=x[self.length :],
            attempts=jnp.int32(0),
            failed=no,
        )

    def begin(self, last: State) -> Costate:
        """Start from the end of the solve. A terminal event is undone later, with the step that it ended."""
        end = self.driver.problem.end
        segment = read_rows(present(last.tape), (last.work.steps - 1) % self.driver.replay)
        moment = self.undo.completed(end, self.driver.closing(last), segment, last.t)
        undo = partial(self.undo.report, end, moment, self.cotangents.final)
        return masked(last.status == Status.SUCCESS, undo, self.blank(last))

    def sweep(self, costate: Costate, tape: Tape, low: Array) -> Costate:
        """Go back to the start of step `low`."""

        def once(costate: Costate) -> Costate:
            segment = read_rows(tape, costate.step % self.driver.replay)
            return self._step(segment, self.undo.saves(segment, self.undo.enter(segment, costate)))

        return loop(lambda costate: (costate.step >= low) & ~costate.failed, once, costate)

    def gradient(self, costate: Costate) -> list[Array]:
        """Undo the start, and add up the gradient; it is NaN if the sweep failed."""
        costate = self.undo.jump(self.driver.problem.start, self.driver.opening()[1], None, costate)
        if not self.plan.probed:
            integrals = unflat(self._unless_cancelled(costate), self.plan.integrated.pick(self.driver.p))
            costate = self._with_integrals(costate, integrals)
        return [jnp.where(costate.failed, jnp.nan, x) for x in costate.gradient]

    def _unless_cancelled(self, costate: Costate) -> Vector:
        """Return the integrals; or NaN for one that grew huge in a narrow pulse, and whose error outweighs the rest."""
        integrals, forcing = costate.x[self.length :], self.driver.problem.found.forcing
        if forcing is None or not forcing.sharp:
            return integrals
        sizes = flat(self.plan.integrated.sizes(self.driver.p), integrals.dtype)
        typical = jnp.abs(integrals) + costate.scale * costate.floor / jnp.where(sizes > 0, sizes, 1)
        return jnp.where(costate.peak > fatal_growth(self.driver.settings.rtol) * typical, jnp.nan, integrals)

    def _with_integrals(self, costate: Costate, integrals: list[Array]) -> Costate:
        parts = dict(zip(self.plan.integrated.positions, integrals, strict=True))
        pairs = zip(self.plan.active.positions, costate.gradient, strict=True)
        return costate._replace(gradient=[x + parts[i] if i in parts else x for i, x in pairs])

    def _field(self, segment: Segment, costate: Costate, target: Scalar, probe: list[Array] | None) -> Field:
        driver, plan, coefficients = self.driver, self.plan, present(segment.coefficients)
        offset, rate = costate.anchor - segment.t, 1 / jnp.where(segment.h == 0, 1, segment.h)

        def solution(t: Scalar) -> tuple[Scalar, Vector]:
            true_time = driver.timeline.true_time(costate.anchor + t, segment.window)
            return true_time, evaluate(coefficients, (offset + t) * rate)

        def rates(t: Scalar, x: Vector) -> Vector:
            return plan.rates(*solution(t), driver.p, x[: self.length], probe)

        def entries(t: Scalar, x: Vector) -> Array:
            return plan.jacobian(*solution(t), driver.p)

        window, tolerances = (
            (jnp.zeros_like(rate), target - costate.anchor),
            tightened(*self._tolerances(costate, coefficients[0]), segment.tightening),
        )
        return _Equations(
            rates, rates, plan.structure, *tolerances, *window, driver.target, interpolated=False, entries=entries
        )

    def _tolerances(self, costate: Costate, y: Vector) -> tuple[Scalar, Vector]:
        """Convert the solve's: the costate has the units of 1 / y, and each integral those of 1 / p."""
        plan, settings, floor, info = self.plan, self.driver.settings, costate.floor, jnp.finfo(y.dtype)
        rtol = larger(jnp.min(settings.rtol), 10 * info.eps)
        tightest = jnp.min(jnp.atleast_1d(settings.atol)[: self.driver.problem.structure.size])
        atol = costate.scale * larger(jnp.minimum(tightest, rtol * floor), rtol * 1e-12)
        own = atol / floor
        if plan.options.method.may_be_stiff:
            # Each step of the solve may itself change the loss by this much. To follow the layer behind each save
            # far below that would double the steps, and leave the gradient no better.
            allowed = rtol * jnp.sum(jnp.abs(costate.x[: self.length] * y))
            own = larger(own, _SHARE_OF_ERROR * allowed / larger(floor, jnp.max(jnp.abs(y))))
        scales = jnp.ones(1, y.dtype) if plan.probed else flat(plan.integrated.scales(self.driver.p), y.dtype)
        # An input may be so large, as the sentinels among the stops are, that its tolerance would underflow.
        integrals = larger(larger(atol / scales, info.tiny), costate.noise)
        return rtol, jnp.concatenate([jnp.full(self.length, larger(own, info.tiny)), integrals])

    def _with_noise(self, segment: Segment, h: Scalar, costate: Costate) -> Costate:
        """Measure how rounding the time and the state moves the integrals in a step. No step could do better.

        It matters for an input that is small by its units, whose integrand is a huge multiple of a small difference.
        """
        driver, t = self.driver, costate.anchor + costate.t
        y, true_time = segment.state(t), driver.timeline.true_time(t, segment.window)
        rounding = _ROUNDINGS * jnp.finfo(y.dtype).eps * irregular(len(y), y.dtype)
        later = driver.timeline.true_time(t + rounding[0] * t, segment.window)
        exact, rounded = (
            self.plan.rates(*point, driver.p, costate.x[: self.length], self.probe)[self.length :]
            for point in [(true_time, y), (later, y + rounding * y)]
        )
        return costate._replace(noise=larger(costate.noise, finite(jnp.abs(h * (rounded - exact)))))

    def _size(self, f: Field, segment: Segment, costate: Costate) -> Scalar:
        """After a jump, a stiff costate has a boundary layer. Any other can take the solve's own step."""
        method, jumped = self.plan.options.method, costate.carried.h == 0
        h = jnp.where(jumped, jnp.abs(segment.h), costate.carried.h)
        if not method.may_be_stiff:
            return h
        stiff = costate.carried.memory.stiff if method.switches else True
        return when(jumped & stiff, lambda _: estimate_first_step(f, costate.t, costate.x, method.error_order), h)

    def _step(self, segment: Segment, costate: Costate) -> Costate:
        """Attempt one step towards the next save time, or the start of the solve's step."""
        target, saving = segment.t, jnp.bool(False)
        if self.driver.settings.saveat is not None:
            saving, t = self.undo.next_save(segment, costate)
            target = jnp.where(saving, t, target)
        stepper = Stepper(self.plan.options, self.driver.settings._replace(dt=None, min_step=None, max_step=None))
        probe = self.probe
        method, h = stepper.options.method, self._size(self._field(segment, costate, target, probe), segment, costate)

        def attempt(probe: list[Array] | None) -> tuple[Scalar, Attempt]:
            f = self._field(segment, costate, target, probe)
            memory = method.recall(method.init(f, costate.t, costate.x, h)[0], costate.carried.memory)
            result = stepper.attempt(f, costate.t, costate.x, Pace(h, memory, costate.control))
            return result.y[-1], result._replace(step=None)  # type: ignore[arg-type]  # It holds a function.

        if self.plan.probed:  # The step is linear in the probe, so its gradient is the step of every integral.
            integrals, result = jax.grad(attempt, has_aux=True)(probe)
            costate = select(result.accepted & (result.h != 0), self._with_integrals(costate, integrals), costate)
        else:
            result = attempt(None)[1]
        if len(costate.noise):
            is_struggling = ~result.accepted & (costate.attempts > _STRUGGLING)
            costate = when(is_struggling, partial(self._with_noise, segment, result.h), costate, rare=True)
        leaves = result.landed & ~saving
        exhausted = costate.attempts // _ATTEMPTS_PER_STEP > jnp.maximum(self.driver.settings.max_steps, 10_000)
        return costate._replace(
            x=result.y,
            peak=larger(costate.peak, jnp.abs(result.y[self.length :])),
            step=costate.step - leaves,
            entering=leaves,
            anchor=jnp.where(result.landed, target, costate.anchor),
            t=jnp.where(result.landed, 0, jnp.where(result.accepted, result.end, costate.t)),
            carried=stepper.suspend(result.pace),
            control=result.pace.control,
            attempts=jnp.maximum(costate.attempts + 1 - _ATTEMPTS_PER_STEP * leaves, 0),
            failed=(result.failure != RUNNING) | exhausted,
        )


def _count_until(times: Array, t: Scalar, sign: Scalar) -> Array:
    """Count the sorted times that are not beyond t, by bisection."""

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) // 2
        return select((t - take(times, middle)) * sign >= 0, (middle + 1, bounds[1]), (bounds[0], middle))

    return loop(lambda bounds: bounds[0] < bounds[1], halve, (jnp.int32(0), jnp.int32(len(times))))[0]
