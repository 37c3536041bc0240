"""The size of a first step."""

from dataclasses import replace

import jax.numpy as jnp

from jaxode.algebra.field import Field, Scalar, Vector, larger
from jaxode.algebra.powers import exp2, log2

_EULER_CHANGE = 0.01  # The Euler step that measures y'' changes the state by at most this share, as in Hairer's rule.
_EULER_SHARE_OF_SPAN = 1e-3  # It is also no longer than this share of the span.
_MOST_EULER_STEPS = 100  # What it has measured is trusted for so many times its length, as in Hairer's rule.
_LEAST_RTOL = 1e-8  # Stands in for a smaller rtol, which may be 0.
_SAFETY = 0.7
_FALLBACK = 1e-6  # The share of the span to take if the estimate comes out as 0 or NaN.


def estimate_first_step(f: Field, t: Scalar, y: Vector, k: int) -> Scalar:
    """Return |h| for a method whose error varies as h**k. This evaluates f twice.

    Measure sizes in units of the tolerance. A solution of amplitude A that changes at a rate r has an error of about
    A (r h)**k, which is 1 for h = A**(-1/k) / r. The rate is the larger of |y'| / A and sqrt(|y''| / A).

    As in Hairer's rule, one short Euler step measures y''. Here every quantity is kept in proportion to
    the span or to the solution's own rates, so that the answer does not depend on the unit of time.

    Tangents are left out. They set out from zero, which would make the step far shorter than need be.
    """
    if f.own_slope is not None:
        own = slice(f.structure.size)
        rtol, atol = (tolerance[own] if tolerance.ndim else tolerance for tolerance in (f.rtol, f.atol))
        without_tangents = replace(f, slope=f.own_slope, own_slope=None, rtol=rtol, atol=atol)
        return estimate_first_step(without_tangents, t, y[own], k)
    span = jnp.where(jnp.isinf(f.end), 1, jnp.abs(f.end - t))
    weights = 1 / f.scale(y, y)
    slope = f.slope(t, y)

    def norm(v: Vector) -> Scalar:
        return jnp.max(jnp.abs(v) * weights)  # Squares could overflow in float32.

    speed = norm(slope)
    amplitude = larger(norm(y), 1 / larger(jnp.max(f.rtol), _LEAST_RTOL))
    euler_size = jnp.minimum(_EULER_CHANGE * amplitude / speed, _EULER_SHARE_OF_SPAN * span)
    euler_h = jnp.where(f.end < t, -euler_size, euler_size)
    change_in_slope = norm(f.slope(t + euler_h, y + euler_h * slope) - slope)

    # A state that starts near zero is judged by how far it will travel before its slope changes.
    amplitude = larger(amplitude, speed * jnp.minimum(span, euler_size * (speed / change_in_slope)))
    rate = larger(speed / amplitude, jnp.sqrt(change_in_slope / amplitude) / jnp.sqrt(euler_size))
    h = _SAFETY * exp2(log2(amplitude) * (-1 / k)).astype(y.dtype) / rate
    h = jnp.where(jnp.isfinite(change_in_slope), jnp.minimum(h, _MOST_EULER_STEPS * euler_size), euler_size)
    return jnp.where(h > 0, h, _FALLBACK * span)
