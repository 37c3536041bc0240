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


@dataclass(frozen=True)
class LambertEuler(Method):
    """Euler's method with Lambert's step h = min(h0, f.f / |f.Jf|).

    h0 is `max_step`. Without one, it is the span times the square root of `rtol`.
    """

    order = 1
    controller = None

    def first_step(self, f: Field, t: Scalar, y: Vector) -> Scalar:
        """Apply his rule."""
        slope = f(t, y)
        direction = slope / jnp.max(jnp.abs(slope))
        stable = jnp.sum(direction**2) / jnp.abs(jnp.sum(direction * f.derivative(t, y, direction)))
        longest = jnp.abs(f.end - f.begin) * jnp.sqrt(jnp.min(f.rtol)) if f.max_step is None else f.max_step
        return jnp.where(stable < longest, stable, longest)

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
            ratio=jnp.where(finite, ratio, 0.5),
        )


@dataclass(frozen=True)
class AshourHanna(Method):
    """Ashour and Hanna's (1990) method of order 2, which fits a decaying exponential to each component.

    The next step is h min(2, sqrt(rtol / e)), with e the relative difference from a formula of order 1.
    """

    order = 2
    controller = None

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory = ()) -> Step:
        """Take one step, and size the next."""
        rise = h * f(t, y)
        far = h * f(t + h, y + rise)
        decay = (rise - far) / jnp.where(rise != 0, rise, 1)
        fitted = (rise != 0) & (decay > 0)
        decay = jnp.where(fitted, decay, 1)

        def at(theta: float) -> Vector:
            return y + jnp.where(
                fitted, -rise * jnp.expm1(-theta * decay) / decay, theta * (rise + theta * (far - rise) / 2)
            )

        def interpolant() -> Array:
            return fit(y, {(theta, 0): at(theta) for theta in (0.05, 0.19, 0.39, 0.61, 0.81, 0.95, 1)}).coefficients()

        y_new = at(1)
        rough = jnp.where(fitted, y * jnp.exp(rise / (y + 1e-15)), y + rise)
        error = jnp.max(jnp.abs(y_new - rough) / (f.rtol * (jnp.abs(y_new) + 1e-15)))
        ratio = jnp.where(error < 1e6, jnp.minimum(2, 1 / jnp.sqrt(error)), 1e-3)
        return Step(y=y_new, error=jnp.zeros_like(h), interpolant=interpolant, work=Work(f_evals=2), ratio=ratio)
