"""The discrete adjoint: go back over the steps on a tape, and transpose each with its interpolant.

One step back answers each step forward, however many values were saved in it. The result is the derivative that a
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
from jaxode.driver.state import State, Tape
from jaxode.driver.timeline import Segment
from jaxode.methods.base import Method
from jaxode.methods.switching import Switching
from jaxode.sensitivity.active import flat
from jaxode.sensitivity.costate import Costate, Undoing
from jaxode.sensitivity.transposed import transpose_step


class DiscreteState(NamedTuple):
    """Where the sweep stands.

    Attributes:
        through_f: The derivative by the active leaves that f holds, through the steps which have been transposed.
        step: The index of the next step to transpose.
        peak: If f has pulses, the largest that each entry of `through_f` has been.
        loss: Then also the most that the loss would change by, were the state at any step changed by its own size.
            It is kept for fixed explicit steps too, which may be unstable for a mode that only the costate holds.
        direct: For those, the most that it would change by through the outputs of that one step.
    """

    costate: Costate
    through_f: Vector
    step: Array
    failed: Array
    peak: Vector | None = None
    loss: Scalar | None = None
    direct: Scalar | None = None


@dataclass(frozen=True)
class Discrete:
    """The backward sweep of one member."""

    undo: Undoing

    def begin(self, last: State, costate: Costate) -> DiscreteState:
        """Set out from the last state of a solve."""
        through_f = jnp.zeros(self.undo.active.in_f.size, last.y.dtype)
        progress = DiscreteState(costate=costate, through_f=through_f, step=last.work.steps - 1, failed=jnp.bool(False))
        driver = self.undo.driver
        if driver.settings.dt is not None and not driver.options.method.stiff:
            return progress._replace(loss=jnp.zeros_like(last.t), direct=jnp.sum(jnp.abs(costate.by_state * last.y)))
        if driver.settings.dt is None and driver.problem.found.has_pulses:
            return progress._replace(peak=through_f, loss=jnp.zeros_like(last.t))
        return progress

    def sweep(self, progress: DiscreteState, tape: Tape, low: Array) -> DiscreteState:
        """Go back to the start of step `low`."""

        def once(progress: DiscreteState) -> DiscreteState:
            return self._step(read_rows(tape, progress.step % self.undo.driver.replay), progress)

        return loop(lambda progress: (progress.step >= low) & ~progress.failed, once, progress)

    def through_f(self, progress: DiscreteState) -> Vector:
        """Return the part of the gradient that the costate does not hold; or NaN where all its digits cancelled."""
        gradient = progress.through_f
        driver = self.undo.driver
        if progress.loss is None:
            return gradient
        sizes = flat(self.undo.active.in_f.sizes(driver.p), gradient.dtype)
        if progress.peak is not None:
            return unless_cancelled(gradient, progress.peak, sizes, progress.loss, driver.settings.rtol)
        effects = jnp.abs(gradient) * jnp.where(sizes > 0, sizes, 1) + present(progress.direct)
        is_rounding = (gradient != 0) & (effects < jnp.finfo(gradient.dtype).eps ** 0.6 * progress.loss)
        return jnp.where(is_rounding, jnp.nan, gradient)

    def _step(self, segment: Segment, progress: DiscreteState) -> DiscreteState:
        costate, by_coefficients = self._end(segment, self.undo.jumps(segment, progress.costate))
        if has_saves := self.undo.driver.settings.saveat is not None:
            costate, by_coefficients = self._saves(segment, progress.step, costate, by_coefficients)
        by_end = costate.by_state
        is_interpolated = has_saves or segment.crossing is not None

        def transposed(method: Method, sums: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            active = self.undo.active.in_f
            driver = self.undo.driver
            cotangents = by_end, by_coefficients if is_interpolated else None
            by_start, by_inputs = transpose_step(method, active, driver, segment, *cotangents)
            return by_start, sums[1] + by_inputs

        sums = by_end + by_coefficients[0], progress.through_f  # So it is for a step of no length.
        for method, is_used in self._methods(segment):
            sums = when(is_used & (segment.h != 0), partial(transposed, method), sums)
        if progress.loss is not None:
            progress = progress._replace(loss=larger(progress.loss, _effect(segment, sums[0])))
        if progress.peak is not None:
            progress = progress._replace(peak=larger(progress.peak, jnp.abs(sums[1])))
        if progress.direct is not None:
            added = by_end + by_coefficients[0] - progress.costate.by_state
            progress = progress._replace(direct=larger(progress.direct, _effect(segment, added)))
        return progress._replace(costate=costate._replace(by_state=sums[0]), through_f=sums[1], step=progress.step - 1)

    def _methods(self, segment: Segment) -> list[tuple[Method, Flag]]:
        """List the methods that may have taken a step, each with whether it did."""
        method = self.undo.driver.options.method
        if isinstance(method, Switching):
            return [
                (method.explicit, jnp.logical_not(present(segment.stiff))),
                (method.implicit, present(segment.stiff)),
            ]
        return [(method, True)]

    def _end(self, segment: Segment, costate: Costate) -> tuple[Costate, Array]:
        """Hand the costate to the step's last state; or, if an event cut the step short, to its interpolant."""
        projected = self.undo.projection(segment.window, segment.end, segment.state(segment.end), costate)
        if segment.crossing is None:
            return projected, jnp.zeros_like(present(segment.coefficients))
        is_cut = jnp.any(segment.crossing.fired)
        nothing = jnp.zeros_like(costate.by_state)
        by_coefficients = _spread(segment, segment.crossing.far, jnp.where(is_cut, costate.by_state, nothing))
        return select(is_cut, costate._replace(by_state=nothing), projected), by_coefficients

    def _saves(self, segment: Segment, step: Array, costate: Costate, by_coefficients: Array) -> tuple[Costate, Array]:
        """Hand the cotangents of all that was saved in a step to its interpolant."""

        def take_in(state: tuple[Costate, Array]) -> tuple[Costate, Array]:
            t = self.undo.next_save(segment, step, state[0])[1]
            by_state, following = self.undo.save(segment, t, state[0])
            return following, state[1] + _spread(segment, segment.fraction(t), by_state)

        return loop(lambda state: self.undo.next_save(segment, step, state[0])[0], take_in, (costate, by_coefficients))


def _effect(segment: Segment, costate: Vector) -> Scalar:
    """Bound what the loss would change by, were the state in a step changed by its own size."""
    return jnp.sum(jnp.abs(costate) * jnp.sum(jnp.abs(present(segment.coefficients)), axis=0))


def _spread(segment: Segment, fraction: Scalar, cotangent: Vector) -> Array:
    """Transpose the evaluation of an interpolant."""
    return jnp.stack([power * cotangent for power in powers_of(fraction, len(present(segment.coefficients)))])
