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


class Progress(NamedTuple):
    """Where the sweep stands.

    Attributes:
        through_f: The derivative by the active leaves that f holds, through the steps which have been transposed.
        step: The index of the next step to transpose.
        peak: If f has pulses, the largest that each entry of `through_f` has been.
        loss: Then also the most that the loss would change by, were the state at any step changed by its own size.
    """

    costate: Costate
    through_f: Vector
    step: Array
    failed: Array
    peak: Vector | None = None
    loss: Scalar | None = None


@dataclass(frozen=True)
class Discrete:
    """The backward sweep of one member."""

    undo: Undoing

    def begin(self, last: State, costate: Costate) -> Progress:
        """Set out from the last state of a solve."""
        through_f = jnp.zeros(self.undo.active.in_f.size, last.y.dtype)
        progress, driver = Progress(costate, through_f, last.work.steps - 1, jnp.bool(False)), self.undo.driver
        if not driver.problem.found.has_pulses or driver.settings.dt is not None:
            return progress
        return progress._replace(peak=through_f, loss=jnp.zeros_like(last.t))

    def sweep(self, progress: Progress, tape: Tape, low: Array) -> Progress:
        """Go back to the start of step `low`."""

        def once(progress: Progress) -> Progress:
            return self._step(read_rows(tape, progress.step % self.undo.driver.replay), progress)

        return loop(lambda progress: (progress.step >= low) & ~progress.failed, once, progress)

    def through_f(self, progress: Progress) -> Vector:
        """Return the part of the gradient that the costate does not hold."""
        if progress.peak is None:
            return progress.through_f
        sizes = flat(self.undo.active.in_f.sizes(self.undo.driver.p), progress.peak.dtype)
        return unless_cancelled(progress.through_f, progress.peak, sizes, progress.loss, self.undo.driver.settings.rtol)

    def _step(self, segment: Segment, progress: Progress) -> Progress:
        costate, by_coefficients = self._end(segment, self.undo.jumps(segment, progress.costate))
        if has_saves := self.undo.driver.settings.saveat is not None:
            costate, by_coefficients = self._saves(segment, progress.step, costate, by_coefficients)
        by_end, is_interpolated = costate.by_state, has_saves or segment.crossing is not None

        def transposed(method: Method, sums: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            active, driver = self.undo.active.in_f, self.undo.driver
            cotangents = by_end, by_coefficients if is_interpolated else None
            by_start, by_inputs = transpose_step(method, active, driver, segment, *cotangents)
            return by_start, sums[1] + by_inputs

        sums = by_end + by_coefficients[0], progress.through_f  # So it is for a step of no length.
        for method, is_used in self._methods(segment):
            sums = when(is_used & (segment.h != 0), partial(transposed, method), sums)
        if progress.peak is not None:
            loss = jnp.sum(jnp.abs(sums[0]) * jnp.sum(jnp.abs(present(segment.coefficients)), axis=0))
            progress = progress._replace(peak=larger(progress.peak, jnp.abs(sums[1])), loss=larger(progress.loss, loss))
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
        is_cut, nothing = jnp.any(segment.crossing.fired), jnp.zeros_like(costate.by_state)
        by_coefficients = _spread(segment, segment.crossing.far, jnp.where(is_cut, costate.by_state, nothing))
        return select(is_cut, costate._replace(by_state=nothing), projected), by_coefficients

    def _saves(self, segment: Segment, step: Array, costate: Costate, by_coefficients: Array) -> tuple[Costate, Array]:
        """Hand the cotangents of all that was saved in a step to its interpolant."""

        def take_in(state: tuple[Costate, Array]) -> tuple[Costate, Array]:
            t = self.undo.next_save(segment, step, state[0])[1]
            by_state, following = self.undo.save(segment, t, state[0])
            return following, state[1] + _spread(segment, segment.fraction(t), by_state)

        return loop(lambda state: self.undo.next_save(segment, step, state[0])[0], take_in, (costate, by_coefficients))


def _spread(segment: Segment, fraction: Scalar, cotangent: Vector) -> Array:
    """Transpose the evaluation of an interpolant."""
    return jnp.stack([power * cotangent for power in powers_of(fraction, len(present(segment.coefficients)))])
