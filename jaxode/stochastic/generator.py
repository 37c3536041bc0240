"""Random numbers that are a function of a key and a counter, in arithmetic that every back end does alike.

The bits come from Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, SC 2011). That is JAX's own generator,
implemented here because `jax.random` does not enter the kernel.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Words = tuple[Array, Array]  # Two arrays of uint32, of one shape.

# A draw is one long chain of operations, so a short step must run this many registers of members to fill the processor.
REGISTERS = 4
# The constants of Threefry-2x32: the bits by which its rounds rotate, and the word that extends its key.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_GROUPS_OF_FOUR_ROUNDS = 5
# The counter that turns a JAX key into a stream. `jax.random` counts up from zero, and no array is long enough to reach
# this counter, so the same key may also be used with `jax.random`.
_OWN_COUNTER = 0x6A61786F, 0x64652121
# Taylor's series for the sine and the cosine, which within a right angle of zero are good to the 32 bits of a word.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(8)]


def threefry(key: Words, counter: Words) -> Words:
    """Encrypt a counter with a key, which gives 64 random bits."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ np.uint32(_PARITY)
    left = counter[0] + schedule[0]
    right = counter[1] + schedule[1]
    for group in range(_GROUPS_OF_FOUR_ROUNDS):
        for bits in _ROTATIONS[group % 2]:
            left += right
            rotated = (right << np.uint32(bits)) | (right >> np.uint32(32 - bits))
            right = left ^ rotated
        left += schedule[(group + 1) % 3]
        right += schedule[(group + 2) % 3] + np.uint32(group + 1)
    return left, right


class Stream(NamedTuple):
    """A table of random numbers, with a row for each count. Any row can be had at any time, in any order.

    The entry in row `count` and some column is `threefry((first, second), (count, column))`.

    Attributes:
        first: The first word of the stream's key.
        second: The second word.
    """

    first: Array
    second: Array

    @staticmethod
    def of(key: Array) -> "Stream":
        """Return the stream for the two or four words of a JAX key."""
        counter = (key[2], key[3]) if len(key) == 4 else (jnp.uint32(_OWN_COUNTER[0]), jnp.uint32(_OWN_COUNTER[1]))
        first, second = threefry((key[0], key[1]), counter)
        return Stream(first=first, second=second)

    def branch(self, major: ArrayLike, minor: ArrayLike = 0) -> "Stream":
        """Return an independent stream for each pair of integers. The pair (0, 0) gives this one."""
        return Stream(first=self.first + _word(major), second=self.second + _word(minor))

    def words(self, count: Array, columns: ArrayLike) -> Words:
        """Return two random words for each of some columns of the row `count`. Both are shaped like `columns`."""
        return threefry(self, (jnp.broadcast_to(_word(count), np.shape(columns)), _word(columns)))

    def normals(self, count: Array, length: int, dtype: np.dtype) -> tuple[Array, Array]:
        """Return two vectors of independent standard normal numbers, from the first `length` columns of a row."""
        return _normal_pairs(self, count, length, dtype)


def _word(number: ArrayLike) -> Array:
    return jnp.asarray(number).astype(jnp.uint32)


def uniform(word: Array, dtype: np.dtype) -> Array:
    """Turn a random word w into the uniform number (w + 1/2) / 2^32. It is above 0; in float32 it may round to 1."""
    return word.astype(dtype) * 2.0**-32 + 2.0**-33


def uniform_below_one(word: Array, dtype: np.dtype) -> Array:
    """Like `uniform`, but with no more bits than the dtype holds, so that it is below 1."""
    dropped = max(32 - jnp.finfo(dtype).nmant, 0)
    return (word >> np.uint32(dropped)).astype(dtype) * 2.0 ** (dropped - 32) + 2.0 ** (dropped - 33)


@jax.jit(static_argnums=(2, 3))
def _normal_pairs(stream: Stream, count: Array, pairs: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Return r cos(a) and r sin(a), for r = sqrt(-2 ln u) and a uniform angle (Box and Muller, 1958).

    The tails end at 6.76 standard deviations. The series are summed for a / 2, which is within a right angle of zero;
    then cos(a) = 1 - 2 sin(a / 2)^2, and sin(a) = 2 sin(a / 2) cos(a / 2).
    """
    for_radius, for_angle = stream.words(count, jnp.arange(pairs, dtype=jnp.int32))
    radius = jnp.sqrt(-2 * jnp.log(uniform(for_radius, dtype)))
    half_angle = (for_angle.view(jnp.int32).astype(dtype) + 0.5) * (math.pi * 2.0**-32)
    sine = half_angle * _polynomial(_SINE, half_angle**2)
    cosine = _polynomial(_COSINE, half_angle**2)
    return radius * (1 - 2 * sine**2), radius * (2 * sine * cosine)


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """Return sum_k coefficients[k] x^k, by Horner's rule."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
