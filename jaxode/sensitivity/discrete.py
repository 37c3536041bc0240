"""The discrete adjoint: go back over the steps on a tape, and transpose each with its interpolant.

A step maps its start y0 and p to its end y1, and to the coefficients P_k of its interpolant, sum_k P_k theta^k. A value
that is saved at the fraction theta, with the cotangent w, adds theta^k w to the cotangent of P_k. Then

    c0        = (dy1/dy0)^T c1 + (dP/dy0)^T by_P
    gradient += (dy1/dp)^T c1 + (dP/dp)^T by_P

So one step back answers each step forward, however many values were saved in it. The result is the derivative that a
tangent would have had on the same steps, so it is as accurate as those steps are for tangents: see `probe.py`.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector, larger
from jaxode.algebra.polynomial import powers_of
from jaxode.core.flow import loop, read_rows, select, when
from jaxode.core.types import Flag, present
from jaxode.driver.cancellation import unless_cancelled
from jaxode.driver.loop import Driver
from jaxode.driver.state import State, Tape
from jaxode.driver.timeline import Segment
from jaxode.methods.base import Method
from jaxode.methods.switching import Switching
from jaxode.sensitivity.active import flat
from jaxode.sensitivity.costate import Costate, InstantAdjoint
from jaxode.sensitivity.transposed import transpose_step

# After fixed explicit steps, an entry of the gradient counts as rounding if its effect on the loss is below eps to this
# power, relative to the costate's. A smaller power would give up more right entries, and a larger one pass more noise.
_ROUNDING_EXPONENT = 0.6


class DiscreteState(NamedTuple):
    """Where the backward sweep stands. The last three fields serve to notice a gradient whose digits have cancelled.

    Attributes:
        costate: The costate, and the gradient through the instants.
        through_f: The gradient in the active numbers that f depends on, through the steps that have been transposed.
        step: The index of the next step to transpose.
        failed: Whether the sweep has given up.
        peak: If f has pulses and the steps adapt, the largest that each entry of `through_f` has been; else None.
        state_effect: The most that the loss would change by, were the state at any step changed by its own size; or
            None. It is kept along with `peak`; and for fixed explicit steps, which may be unstable for a mode that only
            the costate holds.
        direct_effect: For fixed explicit steps, the same through the outputs of that one step alone; else None.
    """

    costate: Costate
    through_f: Vector
    step: Array
    failed: Array
    peak: Vector | None = None
    state_effect: Scalar | None = None
    direct_effect: Scalar | None = None


class _StepCotangents(NamedTuple):
    """The cotangents of the results of a step.

    Attributes:
        costate: Its `by_state` is the cotangent of the step's last state.
        by_coefficients: The cotangent of the interpolant's coefficients, of shape (degree + 1, n).
    """

    costate: Costate
    by_coefficients: Array


@dataclass(frozen=True)
class DiscreteAdjoint:
    """The backward pass of one member.

    Attributes:
        instants: Carries the costate through the instants.
    """

    instants: InstantAdjoint

    @property
    def driver(self) -> Driver:
        """The driver of the forward solve."""
        return self.instants.driver

    def begin(self, last: State, costate: Costate) -> DiscreteState:
        """Set out from the last state of a solve, and the costate there."""
        through_f = jnp.zeros(self.instants.active.in_f.size, last.y.dtype)
        progress = DiscreteState(costate=costate, through_f=through_f, step=last.work.steps - 1, failed=jnp.bool(False))
        has_dt = self.driver.settings.dt is not None
        if has_dt and not self.driver.options.method.stiff:
            return progress._replace(
                state_effect=jnp.zeros_like(last.t), direct_effect=jnp.sum(jnp.abs(costate.by_state * last.y))
            )
        if not has_dt and self.driver.problem.found.has_pulses:
            return progress._replace(peak=through_f, state_effect=jnp.zeros_like(last.t))
        return progress

    def sweep(self, progress: DiscreteState, tape: Tape, first_step: Array) -> DiscreteState:
        """Go back to the start of the step whose index is `first_step`."""

        def step_back(progress: DiscreteState) -> DiscreteState:
            segment = read_rows(tape, progress.step % self.driver.replay)
            return self._step_back(segment, progress)

        return loop(lambda progress: (progress.step >= first_step) & ~progress.failed, step_back, progress)

    def gradient_through_f(self, progress: DiscreteState) -> Vector:
        """Return the gradient through the steps, with NaN in each entry whose digits have all cancelled."""
        gradient = progress.through_f
        if progress.state_effect is None:
            return gradient
        input_sizes = flat(self.instants.active.in_f.sizes(self.driver.p), gradient.dtype)
        if progress.peak is not None:
            rtol = self.driver.settings.rtol
            return unless_cancelled(gradient, progress.peak, input_sizes, progress.state_effect, rtol)
        # Fixed explicit steps may have blown the costate up, until its rounding outweighs all that the inputs do.
        input_effects = jnp.abs(gradient) * jnp.where(input_sizes > 0, input_sizes, 1)
        effects = input_effects + present(progress.direct_effect)
        rounding = jnp.finfo(gradient.dtype).eps ** _ROUNDING_EXPONENT
        is_rounding = (gradient != 0) & (effects < rounding * progress.state_effect)
        return jnp.where(is_rounding, jnp.nan, gradient)

    def _step_back(self, segment: Segment, progress: DiscreteState) -> DiscreteState:
        """Go back through the instants at the end of a step, through the saves within it, and through the step."""
        costate = self.instants.through_jumps(segment, progress.costate)
        cotangents = self._through_end(segment, costate)
        if self.driver.settings.saveat is not None:
            cotangents = self._through_saves(segment, progress.step, cotangents)
        by_start, through_f = self._transpose(segment, cotangents, progress.through_f)

        if progress.state_effect is not None:
            progress = progress._replace(state_effect=larger(progress.state_effect, _effect(segment, by_start)))
        if progress.peak is not None:
            progress = progress._replace(peak=larger(progress.peak, jnp.abs(through_f)))
        if progress.direct_effect is not None:
            from_outputs = _by_start_of_empty_step(cotangents) - progress.costate.by_state
            progress = progress._replace(direct_effect=larger(progress.direct_effect, _effect(segment, from_outputs)))
        costate = cotangents.costate._replace(by_state=by_start)
        return progress._replace(costate=costate, through_f=through_f, step=progress.step - 1)

    def _transpose(self, segment: Segment, cotangents: _StepCotangents, through_f: Vector) -> tuple[Vector, Vector]:
        """Return the costate at the start of a step, and `through_f` with the step's share added."""
        is_interpolated = self.driver.settings.saveat is not None or segment.crossing is not None
        by_end = cotangents.costate.by_state
        by_coefficients = cotangents.by_coefficients if is_interpolated else None

        def transposed(method: Method, result: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            _, through_f = result
            in_f = self.instants.active.in_f
            by_start, by_inputs = transpose_step(method, in_f, self.driver, segment, by_end, by_coefficients)
            return by_start, through_f + by_inputs

        result = _by_start_of_empty_step(cotangents), through_f
        for method, took_step in self._methods(segment):
            result = when(took_step & (segment.h != 0), partial(transposed, method), result)
        return result

    def _methods(self, segment: Segment) -> list[tuple[Method, Flag]]:
        """List the methods that may have taken a step, each with whether it did."""
        method = self.driver.options.method
        if isinstance(method, Switching):
            is_stiff = present(segment.stiff)
            return [(method.explicit, jnp.logical_not(is_stiff)), (method.implicit, is_stiff)]
        return [(method, True)]

    def _through_end(self, segment: Segment, costate: Costate) -> _StepCotangents:
        """Hand the costate to the step's last state; or, if an event cut the step short, to its interpolant."""
        projected = self.instants.through_projection(segment.window, segment.end, segment.state(segment.end), costate)
        if segment.crossing is None:
            return _StepCotangents(costate=projected, by_coefficients=jnp.zeros_like(present(segment.coefficients)))
        is_cut = jnp.any(segment.crossing.fired)
        zeros = jnp.zeros_like(costate.by_state)
        by_interpolated = jnp.where(is_cut, costate.by_state, zeros)
        by_coefficients = _transpose_interpolation(segment, segment.crossing.far, by_interpolated)
        costate = select(is_cut, costate._replace(by_state=zeros), projected)
        return _StepCotangents(costate=costate, by_coefficients=by_coefficients)

    def _through_saves(self, segment: Segment, step: Array, cotangents: _StepCotangents) -> _StepCotangents:
        """Hand the cotangents of all that was saved in a step, whose index is `step`, to its interpolant."""

        def is_due(cotangents: _StepCotangents) -> Array:
            return self.instants.next_save(segment, step, cotangents.costate).is_in_step

        def through_save(cotangents: _StepCotangents) -> _StepCotangents:
            t = self.instants.next_save(segment, step, cotangents.costate).t
            by_state, costate = self.instants.through_save(segment, t, cotangents.costate)
            by_coefficients = _transpose_interpolation(segment, segment.fraction(t), by_state)
            return _StepCotangents(costate=costate, by_coefficients=cotangents.by_coefficients + by_coefficients)

        return loop(is_due, through_save, cotangents)


def _by_start_of_empty_step(cotangents: _StepCotangents) -> Vector:
    """Return the costate before a step of no length, whose end and constant coefficient are both its start."""
    return cotangents.costate.by_state + cotangents.by_coefficients[0]


def _effect(segment: Segment, costate: Vector) -> Scalar:
    """Bound what the loss would change by, were the state in a step changed by its own size: sum_i |c_i| max |y_i|."""
    costate_sizes = jnp.abs(costate)
    state_bounds = jnp.sum(jnp.abs(present(segment.coefficients)), axis=0)
    return jnp.sum(costate_sizes * state_bounds)


def _transpose_interpolation(segment: Segment, fraction: Scalar, cotangent: Vector) -> Array:
    """From the cotangent w of the value at a fraction theta of a step, return theta^k w for each coefficient k."""
    return jnp.stack([power * cotangent for power in powers_of(fraction, len(present(segment.coefficients)))])
