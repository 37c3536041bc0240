"""Rough logarithms and powers for step control, which is on the critical path of every step.

Both read or write the exponent field of a float32 and correct the mantissa with a parabola. They are
good to under 1%, which a safety factor absorbs, and take a tenth of the time of `pow`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_ONE = 127 << 23
_MANTISSA = 1 << 23


def clip(x: Array, low: Any, high: Any) -> Array:
    """Clip in two instructions. NaN becomes `high`."""
    x = jnp.where(x < high, x, high)
    return jnp.where(x > low, x, low)


def log2(x: Array) -> Array:
    """Return log2(x) as a float32 within [-100, 100]. NaN counts as huge."""
    bits = lax.bitcast_convert_type(clip(x.astype(jnp.float32), 2.0**-100, 2.0**100), jnp.int32)
    linear = (bits - _ONE).astype(jnp.float32) * (1 / _MANTISSA)
    fraction = linear - jnp.floor(linear)
    return linear + 0.346 * fraction * (1 - fraction)


def exp2(x: Array) -> Array:
    """Return 2**x as a float32, for x within [-126, 127]."""
    fraction = x - jnp.floor(x)
    # Adding 256 puts the biased exponent and 15 bits of fraction in the mantissa, ready to shift up.
    fixed = x - 0.34 * fraction * (1 - fraction) + (127 + 256)
    return lax.bitcast_convert_type(
        lax.shift_left(lax.bitcast_convert_type(fixed, jnp.int32), jnp.int32(8)) & 0x7FFFFFFF, jnp.float32
    )
