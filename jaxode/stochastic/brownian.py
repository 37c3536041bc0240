"""One Brownian path for each key, which can be read at any time within a step without changing it elsewhere.

Each step of a fixed grid draws its own increment. The path within it follows from halving the step again and again
by the Brownian bridge, with random numbers that belong to the place of each half (Foster, thesis, Oxford, 2020).
Times here are fractions of one step, whose length is taken as 1.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.core.flow import loop, select, when
from jaxode.stochastic.generator import Stream

# A step is halved until it has so many parts. Times in different parts have exactly the right joint distribution.
FINEST_PARTS = 2**12
_FOR_H = 2 * FINEST_PARTS  # Branches of the stream. W uses 0, and the halves those in between.
_WITHIN_ONE_PART = _FOR_H + 1
FIRST_FREE_BRANCH = _FOR_H + 2


class Increment(NamedTuple):
    """What the methods need of the path over a stretch of length h, for each source of noise.

    Attributes:
        W: Its change, which is N(0, h).
        H: The mean of the path less its chord, which is N(0, h / 12) and independent of W.
    """

    W: Array
    H: Array

    def scaled(self, factor: Array | float) -> "Increment":
        """Multiply both by the square root of a change in the unit of time."""
        return Increment(factor * self.W, factor * self.H)


def split(whole: Increment, root_h: Array, a: Array | float, z1: Array, z2: Array) -> tuple[Increment, Increment]:
    """Split the increment over a length h at a fraction a < 1, given two standard normal vectors.

    With b = 1 - a, r = sqrt(h a b) and d = sqrt(a^3 + b^3):

        W1 = a W + 6 a b H + r d z1
        H1 = a^2 H - r a^2 z1 / (2 d) + r b z2 / (sqrt(12) d)

    The second part follows from W = W1 + W2, and H = a H1 + b H2 + (b W1 - a W2) / 2.
    """
    b = 1 - a
    r = root_h * (a * b) ** 0.5
    d = (a**3 + b**3) ** 0.5
    W1 = a * whole.W + 6 * a * b * whole.H + r * d * z1
    H1 = a**2 * whole.H + r * (1 / d) * (b / math.sqrt(12) * z2 - a**2 / 2 * z1)
    W2 = whole.W - W1
    H2 = (whole.H - a * H1 - (b * W1 - a * W2) / 2) * (1 / b)
    return Increment(W1, H1), Increment(W2, H2)


class _Sums(NamedTuple):
    """The path at some time, and its integral up to then; both from the start of the step."""

    W: Array
    integral: Array

    def after(self, part: Increment, length: Array) -> "_Sums":
        return _Sums(self.W + part.W, self.integral + length * (self.W + part.W / 2 + part.H))


class _Descent(NamedTuple):
    """The part of a step that holds some time.

    Attributes:
        number: 1 for the whole step; the halves of part n are 2 n and 2 n + 1.
        place: How far into the part the time is, as a fraction of it.
        before: The sums up to the start of the part.
    """

    number: Array
    length: Array
    root_length: Array
    place: Array
    increment: Increment
    before: _Sums


class BrownianStep(NamedTuple):
    """The path over one `step` of the grid, for so many `sources` of noise."""

    stream: Stream
    step: Array
    sources: int
    dtype: np.dtype

    def with_neighbour(self) -> tuple[Increment, Increment]:
        """Return the increments over an even step and the next, of which this is one. Normal numbers come in pairs."""
        changes = self.stream.normals(self.step >> 1, self.sources, self.dtype)
        means = self.stream.branch(0, _FOR_H).normals(self.step >> 1, self.sources, self.dtype)
        even, odd = (Increment(W, z * (1 / math.sqrt(12))) for W, z in zip(changes, means, strict=True))
        return even, odd

    def between(self, start: Array, end: Array, count: Array) -> Increment:
        """Return the increment between two fractions of the step.

        Two times within one of the finest parts are not tied to one another, so the stretch between them gets numbers
        of its own. The `count` must differ between any two such stretches.
        """
        zeros = jnp.zeros(self.sources, self.dtype)
        even, odd = self.with_neighbour()
        whole = select(self.step & 1 == 0, even, odd)
        first = when(start > 0, lambda _: self._up_to(whole, start), _Sums(zeros, zeros))
        last = self._up_to(whole, end)
        length = end - start
        W = last.W - first.W
        is_short = length * FINEST_PARTS < 1  # Then H is negligible, and this difference would be mostly rounding.
        H = (last.integral - first.integral) / jnp.where(is_short, 1, length) - first.W - W / 2
        is_within_one_part = (start * FINEST_PARTS > jnp.floor(end * FINEST_PARTS)) & (length > 0)
        own = self.stream.branch(0, _WITHIN_ONE_PART)
        W = when(is_within_one_part, lambda _: jnp.sqrt(length) * own.normals(count, self.sources, self.dtype)[0], W)
        return Increment(W, jnp.where(is_short, 0, H))

    def _split(self, part: _Descent, fraction: Array | float) -> tuple[Increment, Increment]:
        normals = self.stream.branch(0, part.number).normals(self.step, self.sources, self.dtype)
        return split(part.increment, part.root_length, fraction, *normals)

    def _halved(self, part: _Descent) -> _Descent:
        """Go down to the half that holds the time."""
        left, right = self._split(part, 0.5)
        is_right = part.place >= 0.5
        return _Descent(
            number=2 * part.number + is_right,
            length=part.length / 2,
            root_length=part.root_length * math.sqrt(0.5),
            place=2 * part.place - is_right,
            increment=select(is_right, right, left),
            before=select(is_right, part.before.after(left, part.length / 2), part.before),
        )

    def _up_to(self, whole: Increment, fraction: Array) -> _Sums:
        one = jnp.ones((), self.dtype)
        zeros = jnp.zeros(self.sources, self.dtype)
        nothing = _Sums(zeros, zeros)
        part = _Descent(
            number=jnp.int32(1),
            length=one,
            root_length=one,
            place=jnp.where(fraction < 1, fraction, 0),
            increment=whole,
            before=nothing,
        )
        part = loop(lambda part: (part.place > 0) & (part.number < FINEST_PARTS), self._halved, part)
        sums = part.before.after(self._split(part, part.place)[0], part.place * part.length)
        return select(fraction < 1, sums, nothing.after(whole, one))
