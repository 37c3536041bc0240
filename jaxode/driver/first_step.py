"""The size of a first step."""

from dataclasses import replace

import jax.numpy as jnp

from jaxode.algebra.field import Field, Scalar, Vector, larger
from jaxode.algebra.powers import exp2, log2


def estimate_first_step(f: Field, t: Scalar, y: Vector, k: int) -> Scalar:
    """Return |h| for a method whose error varies as h**k. This evaluates f twice.

    As in Hairer's rule, one short Euler step measures y''. Here every quantity is kept in proportion to
    the span or to the solution's own rates, so that the answer does not depend on the unit of time.

    Tangents are left out. They set out from zero, which would make the step far shorter than need be.
    """
    if f.own_slope is not None:
        own = slice(f.structure.size)
        rtol, atol = (x[own] if x.ndim else x for x in (f.rtol, f.atol))
        return estimate_first_step(replace(f, slope=f.own_slope, own_slope=None, rtol=rtol, atol=atol), t, y[own], k)
    reach = jnp.where(jnp.isinf(f.end), 1, jnp.abs(f.end - t))
    weights = 1 / f.scale(y, y)
    slope = f.slope(t, y)

    def size(v: Vector) -> Scalar:
        return jnp.max(jnp.abs(v) * weights)  # Squares could overflow in float32.

    speed = size(slope)
    amplitude = larger(size(y), 1 / larger(jnp.max(f.rtol), 1e-8))
    probe = jnp.minimum(0.01 * amplitude / speed, 1e-3 * reach)
    signed = jnp.where(f.end < t, -probe, probe)
    turn = size(f.slope(t + signed, y + signed * slope) - slope)
    # A state that starts near zero is judged by how far it will travel before its slope changes.
    amplitude = larger(amplitude, speed * jnp.minimum(reach, probe * (speed / turn)))
    rate = larger(speed / amplitude, jnp.sqrt(turn / amplitude) / jnp.sqrt(probe))
    h = 0.7 * exp2(log2(amplitude) * (-1 / k)).astype(y.dtype) / rate
    h = jnp.where(jnp.isfinite(turn), jnp.minimum(h, 100 * probe), probe)
    return jnp.where(h > 0, h, 1e-6 * reach)
