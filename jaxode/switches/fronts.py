"""Notice that a step has passed over a steep front, or over a jump that no analysis knows of.

The solution can be right after such a step while its derivative is wrong, since the tangent equation never sampled the
front. This check needs no list of primitives. If f is smooth along the chord of a step then, by the mean value theorem,
its change along the chord is at most its greatest slope there. So a change far beyond the slopes at the ends and the
middle means that something was missed. The step is then rejected: shorter ones resolve a front, and at a true jump
the derivative fails.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra.field import Scalar, Vector, irregular
from jaxode.core.types import Flag
from jaxode.switches.flat import Flat, Function, Operation
from jaxode.switches.state import Inputs, Place
from jaxode.switches.surfaces import Held

# How many times steeper than the samples f may be. From zero, the mth root is m times steeper along the chord than at
# its end, however short the step.
_STEEPER = 16
_RESOLVED = 1e-5  # In a strict check, the error that Simpson's rule may make, as a share of f.
_ROUNDINGS = 1_000  # The noise in f is taken as its change when t and y move by so many rounding errors.
_STEEP = ("sqrt", "cbrt", "pow", "div")  # The primitives whose slope can be NaN where their value is finite.
_START, _MIDDLE, _END, _NOISE = range(4)  # The rows of the samples that `is_passed_over` takes.


class Fronts:
    """The check for fronts in one f.

    Attributes:
        flat: The function f.
        known: The operations whose jumps are dealt with elsewhere. Their modes are held.
    """

    def __init__(self, flat: Flat, known: list[Operation]) -> None:
        self.flat = flat
        self.known = known

    def is_passed_over(
        self, inputs: Inputs, start: Place, end: Place, rtol: Scalar, negligible: Vector, is_strict: Flag
    ) -> Array:
        """Tell whether f changes more along the chord of a step than its slopes allow.

        Let g(s) be f at the fraction s of the chord. Something was missed if, in any component,

            |g(1) - g(0)| > _STEEPER * max(|g'(0)|, |g'(1/2)|, |g'(1)|) + slack

        Args:
            inputs: Gives the inputs of f at a time and a state.
            start: The time and the state at the start of the step.
            end: The time and the state at its end.
            rtol: The relative tolerance. The slack is rtol |g(0)|, plus the noise in f, plus `negligible`.
            negligible: For each component, a change in f that is too small to matter.
            is_strict: Whether Simpson's rule, (g'(0) + 4 g'(1/2) + g'(1)) / 6, must also give the change, so that f is
                well resolved.
        """
        t, y = start
        t_end, y_end = end
        held = Held.at(self.flat, self.known, inputs(t, y))
        modes = [held.modes[operation] for operation in self.known]
        dt = t_end - t
        dy = y_end - y

        def sample(row: tuple[Scalar, Scalar, Vector]) -> tuple[Vector, Vector]:
            """Return f at a fraction of the chord, and its derivative in a direction of (t, y)."""
            fraction, *direction = row
            point = t + fraction * dt, y + fraction * dy
            return jax.jvp(lambda t, y: self._held_f(modes, inputs(t, y)), point, tuple(direction))

        # The last direction is an irregular rounding of the state, which tells how much noise there is in f.
        rounding = _ROUNDINGS * jnp.finfo(y.dtype).eps
        fractions = np.array([0, 0.5, 1, 0], y.dtype)
        t_directions = jnp.stack([dt, dt, dt, rounding * t])
        y_directions = jnp.stack([dy, dy, dy, rounding * irregular(len(y), y.dtype) * y])
        values, slopes = lax.map(sample, (fractions, t_directions, y_directions))

        change = values[_END] - values[_START]
        slack = jnp.abs(slopes[_NOISE]) + rtol * jnp.abs(values[_START]) + negligible
        size = jnp.abs(change)
        steepest = jnp.max(jnp.abs(slopes[:_NOISE]), axis=0)
        is_missed = jnp.any(size > _STEEPER * steepest + slack)
        if is_strict is False:
            return is_missed
        simpson = (slopes[_START] + 4 * slopes[_MIDDLE] + slopes[_END]) / 6
        is_unresolved = jnp.any(jnp.abs(change - simpson) > _RESOLVED * jnp.abs(values[_MIDDLE]) + slack)
        return is_missed | (is_strict & is_unresolved)

    @partial(jax.jit, static_argnums=0)
    def _held_f(self, modes: list[Array], inputs: Sequence[Array]) -> Vector:
        """Evaluate f with the `known` operations held. Its slope is true even where the user stopped a gradient."""
        replacements: dict[Operation, Function] = {}
        for operation in self.flat.operations:
            if operation.name == "stop_gradient":
                replacements[operation] = lambda *operands: operands
            elif operation.name in _STEEP and operation.outputs[0].shape.dtype.kind == "f" and operation.moves:
                replacements[operation] = partial(_with_a_slope, operation)
        held = Held(flat=self.flat, modes=dict(zip(self.known, modes, strict=True)))
        return self.flat.evaluate(self.flat.results[:1], inputs, replacements | held.replacements)[0]


def _with_a_slope(operation: Operation, *operands: Array) -> list[Array]:
    """Apply a root or a quotient, with a slope of 0 in place of NaN, which would hide any front.

    A slope of NaN means that the result stands still: it comes from the root of what stays at zero, or from a quotient
    whose denominator has overflowed.
    """
    if operation.name == "div":  # Its slope holds the square of the denominator, which could leave the range of floats.
        denominator = operands[1]
        scale = lax.stop_gradient(jnp.where(jnp.isfinite(denominator) & (denominator != 0), denominator, 1))
        operands = tuple(x / scale for x in operands)
    return list(map(_zero_slope_if_nan, operation.apply(*operands)))


@jax.custom_jvp
def _zero_slope_if_nan(x: Array) -> Array:
    """Return x. Its tangent is passed on, with 0 in place of NaN."""
    return x


@_zero_slope_if_nan.defjvp
def _zero_slope_if_nan_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (slope,) = tangents
    return x, jnp.where(jnp.isnan(slope), 0, slope)
