"""Two explicit methods that were proposed for stiff problems, as Purba (1996) tested them.

Neither ever rejects a step, so neither holds the error to the tolerance. They are here for comparison.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.algebra.polynomial import fit
from jaxode.core.types import MethodMemory
from jaxode.methods.base import Method, Step
from jaxode.work import Work

_RATIO_IF_NOT_FINITE = 0.5
# In Ashour and Hanna's rule, as Purba gives it.
_TINY = 1e-15  # Added to a denominator that may be 0.
_MOST_RATIO = 2
# The ratio 1 / sqrt(error) stops at this value, which it reaches at this error. An error of NaN gets it too.
_LEAST_RATIO = 1e-3
_LARGEST_ERROR = 1e6
# Where in a step the interpolant meets the fitted exponentials: close to Chebyshev's points, for degree 7.
_NODES = (0.05, 0.19, 0.39, 0.61, 0.81, 0.95, 1)


@dataclass(frozen=True)
class LambertEuler(Method):
    """Euler's method with Lambert's step h = min(h0, f.f / |f.Jf|).

    h0 is `max_step`. Without one, it is the span times the square root of `rtol`.
    """

    order = 1
    controller = None

    def first_step(self, f: Field, t: Scalar, y: Vector) -> Scalar:
        """Apply Lambert's rule, which sizes every later step too."""
        slope = f(t, y)
        direction = slope / jnp.max(jnp.abs(slope))  # Scaled, so that its square does not overflow.
        stable = jnp.sum(direction**2) / jnp.abs(jnp.sum(direction * f.derivative(t, y, direction)))
        longest = jnp.abs(f.end - f.begin) * jnp.sqrt(jnp.min(f.rtol)) if f.max_step is None else f.max_step
        return jnp.where(stable < longest, stable, longest)  # Where f is 0, `stable` is NaN.

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory = ()) -> Step:
        """Take one step, and size the next."""
        y_new = y + h * f(t, y)
        ratio = self.first_step(f, t + h, y_new) / jnp.abs(h)
        finite = jnp.all(jnp.isfinite(y_new))
        return Step(
            y=y_new,
            error=jnp.zeros_like(h),
            interpolant=fit(y, {(1, 0): y_new}).coefficients,
            work=Work(f_evals=2),
            ratio=jnp.where(finite, ratio, _RATIO_IF_NOT_FINITE),
        )


@dataclass(frozen=True)
class AshourHanna(Method):
    """Ashour and Hanna's (1990) method of order 2, which fits a decaying exponential to each component.

    With f0 = f(t, y), f1 = f(t + h, y + h f0) and m = (f0 - f1) / (h f0), a component with m > 0 goes to
    y + f0 (1 - exp(-m h)) / m. Any other goes to y + h (f0 + f1) / 2.

    The next step is h min(2, sqrt(rtol / e)), with e the relative difference from a formula of order 1.
    """

    order = 2
    controller = None

    def first_step(self, f: Field, t: Scalar, y: Vector) -> Scalar | None:
        """Start very short if the state has tangents, and otherwise leave the size to the usual estimate.

        That estimate sees the state alone, and counts on a rejection if the step is too long for the tangents. This
        method would keep such a step. A short one costs little, since each next step may be twice as long.
        """
        if f.own_slope is None:
            return None
        span = jnp.where(jnp.isinf(f.end), 1, jnp.abs(f.end - t))
        return span * jnp.min(f.rtol)

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory = ()) -> Step:
        """Take one step, and size the next."""
        hf0 = h * f(t, y)
        hf1 = h * f(t + h, y + hf0)
        decay = (hf0 - hf1) / jnp.where(hf0 != 0, hf0, 1)  # m h
        decays = (hf0 != 0) & (decay > 0)
        decay = jnp.where(decays, decay, 1)

        def at(theta: float) -> Vector:
            """Return the state at t + theta h."""
            exponential = -hf0 * jnp.expm1(-theta * decay) / decay
            parabola = theta * (hf0 + theta * (hf1 - hf0) / 2)
            return y + jnp.where(decays, exponential, parabola)

        def interpolant() -> Array:
            return fit(y, {(theta, 0): at(theta) for theta in _NODES}).coefficients()

        y_new = at(1)
        first_order = jnp.where(decays, y * jnp.exp(hf0 / (y + _TINY)), y + hf0)
        error = jnp.max(jnp.abs(y_new - first_order) / (f.rtol * (jnp.abs(y_new) + _TINY)))
        ratio = jnp.where(error < _LARGEST_ERROR, jnp.minimum(_MOST_RATIO, 1 / jnp.sqrt(error)), _LEAST_RATIO)
        return Step(y=y_new, error=jnp.zeros_like(h), interpolant=interpolant, work=Work(f_evals=2), ratio=ratio)
