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
from jaxode.switches.flat import Flat, Operation
from jaxode.switches.state import Inputs, Place
from jaxode.switches.surfaces import Held

_STEEPER = 16  # Than the samples. From zero, the mth root is m times steeper than at its end, however short the step.
_RESOLVED = 1e-5  # Of f.
_ROUNDINGS = 1_000
_STEEP = ("sqrt", "cbrt", "pow", "div")


class Fronts:
    """The check for one f.

    Attributes:
        known: The operations whose jumps are dealt with elsewhere. Their modes are held.
    """

    def __init__(self, flat: Flat, known: list[Operation]) -> None:
        self.flat = flat
        self.known = known

    def is_passed_over(
        self, inputs: Inputs, start: Place, end: Place, rtol: Scalar, negligible: Vector, is_strict: Flag
    ) -> Array:
        """Tell whether f changes more between two places than its slopes allow, and by more than is `negligible`.

        If it `is_strict`, Simpson's rule on those slopes must also give the change, so that f is well resolved.
        """
        (t, y) = start
        held = Held.at(self.flat, self.known, inputs(*start))
        modes = [held.modes[operation] for operation in self.known]
        dt = end[0] - t
        dy = end[1] - y

        def sample(row: tuple[Scalar, Scalar, Vector]) -> tuple[Vector, Vector]:
            fraction, *direction = row
            point = t + fraction * dt, y + fraction * dy
            return jax.jvp(lambda t, y: self._held_f(modes, inputs(t, y)), point, tuple(direction))

        # The last direction is an irregular rounding of the state, which tells how much noise there is in f.
        rounding = _ROUNDINGS * jnp.finfo(y.dtype).eps
        rows = (
            np.array([0, 0.5, 1, 0], y.dtype),
            jnp.stack([dt, dt, dt, rounding * t]),
            jnp.stack([dy, dy, dy, rounding * irregular(len(y), y.dtype) * y]),
        )
        values, slopes = lax.map(sample, rows)
        change = values[2] - values[0]
        slack = jnp.abs(slopes[3]) + rtol * jnp.abs(values[0]) + negligible
        is_missed = jnp.any(jnp.abs(change) > _STEEPER * jnp.max(jnp.abs(slopes[:3]), axis=0) + slack)
        if is_strict is False:
            return is_missed
        mismatch = change - (slopes[0] + 4 * slopes[1] + slopes[2]) / 6
        return is_missed | is_strict & jnp.any(jnp.abs(mismatch) > _RESOLVED * jnp.abs(values[1]) + slack)

    @partial(jax.jit, static_argnums=0)
    def _held_f(self, modes: list[Array], inputs: Sequence[Array]) -> Vector:
        """Evaluate f, whose slope here is the true one even where the user has stopped a gradient."""
        functions = Held(self.flat, dict(zip(self.known, modes, strict=True))).functions
        functions |= {x: lambda *operands: operands for x in self.flat.operations if x.name == "stop_gradient"}
        steep = (x for x in self.flat.operations if x.name in _STEEP and x.outputs[0].shape.dtype.kind == "f")
        functions = {x: partial(_with_a_slope, x) for x in steep if x.moves} | functions
        return self.flat.evaluate(self.flat.results[:1], inputs, functions)[0]


def _with_a_slope(operation: Operation, *operands: Array) -> list[Array]:
    """Apply a root or a quotient. A slope of NaN would hide any front, and means that the result stands still.

    That is so for the root of what stays at zero, and for a quotient whose denominator has overflowed.
    """
    if operation.name == "div":  # Its slope holds the square of the denominator, which could leave the range of floats.
        scale = lax.stop_gradient(jnp.where(jnp.isfinite(operands[1]) & (operands[1] != 0), operands[1], 1))
        operands = tuple(x / scale for x in operands)
    return list(map(_still_if_nan, operation.apply(*operands)))


@jax.custom_jvp
def _still_if_nan(x: Array) -> Array:
    return x


_still_if_nan.defjvp(lambda primals, tangents: (primals[0], jnp.where(jnp.isnan(tangents[0]), 0, tangents[0])))
