"""Rough logarithms and powers for step control, which is on the critical path of every step.

Both read or write the exponent field of a float32 and correct the mantissa with a parabola. They are
good to under 1%, which a safety factor absorbs, and take a tenth of the time of `pow`.
"""

import jax.numpy as jnp
from jax import Array, lax

# A float32 is a sign bit, 8 bits of exponent plus a bias, and 23 bits of mantissa.
_EXPONENT_BITS = 8
_BIAS = 127
_MANTISSA = 1 << 23  # One unit of the exponent, when the bits are read as an integer.
_ONE = _BIAS * _MANTISSA  # The bits of 1.0.
_ALL_BUT_SIGN = 0x7FFFFFFF
# For m from 0 to 1, log2(1 + m) is about m + 0.346 m (1 - m), and 2**m is about 1 + m - 0.34 m (1 - m).
_LOG_CURVATURE = 0.346
_EXP_CURVATURE = 0.34


def clip(x: Array, low: Array | float, high: Array | float) -> Array:
    """Clip in two instructions. NaN becomes `high`."""
    x = jnp.where(x < high, x, high)
    return jnp.where(x > low, x, low)


def log2(x: Array) -> Array:
    """Return log2(x) as a float32 within [-100, 100]. NaN counts as huge."""
    bits = lax.bitcast_convert_type(clip(x.astype(jnp.float32), 2.0**-100, 2.0**100), jnp.int32)
    linear = (bits - _ONE).astype(jnp.float32) * (1 / _MANTISSA)  # Exact at powers of 2, and straight between them.
    fraction = linear - jnp.floor(linear)
    return linear + _LOG_CURVATURE * fraction * (1 - fraction)


def exp2(x: Array) -> Array:
    """Return 2**x as a float32, for x within [-126, 127]."""
    fraction = x - jnp.floor(x)
    # Adding 256 puts the biased exponent and 15 bits of fraction in the mantissa, ready to shift up.
    fixed_point = x - _EXP_CURVATURE * fraction * (1 - fraction) + (_BIAS + 256)
    bits = lax.shift_left(lax.bitcast_convert_type(fixed_point, jnp.int32), jnp.int32(_EXPONENT_BITS))
    return lax.bitcast_convert_type(bits & _ALL_BUT_SIGN, jnp.float32)
