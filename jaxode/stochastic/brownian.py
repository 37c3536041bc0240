"""One Brownian path for each key, which can be read at any time within a step without changing it elsewhere.

Each step of a fixed grid draws its own increment. The path within it follows from halving the step again and again
by the Brownian bridge, with random numbers that belong to the place of each half (Foster, thesis, Oxford, 2020).
For example, to read the path at 3/8 of a step, it splits [0, 1], then [0, 1/2], and then [1/4, 1/2].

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
# The branches of the stream. Branch 0 gives W for whole steps, and branch n splits the part whose number is n.
_BRANCH_FOR_H = 2 * FINEST_PARTS
_BRANCH_WITHIN_ONE_PART = _BRANCH_FOR_H + 1
FIRST_FREE_BRANCH = _BRANCH_FOR_H + 2


class Increment(NamedTuple):
    """What the methods need of the path over a stretch of length h. Both fields have the shape (sources,).

    Attributes:
        W: The change of the path, which is N(0, h).
        H: The mean over the stretch of the path less its chord, which is N(0, h / 12) and independent of W.
    """

    W: Array
    H: Array

    def scaled(self, factor: Array | float) -> "Increment":
        """Multiply W and H by a factor. To change the unit of time by dt, the factor is sqrt(dt)."""
        return Increment(W=factor * self.W, H=factor * self.H)


def split(whole: Increment, root_h: Array, a: Array | float, z1: Array, z2: Array) -> tuple[Increment, Increment]:
    """Split the increment over a length h at a fraction a < 1, given sqrt(h) and two standard normal vectors.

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
    return Increment(W=W1, H=H1), Increment(W=W2, H=H2)


class _PathSoFar(NamedTuple):
    """The path from the start of the step up to some time.

    Attributes:
        W: Its value at that time, less its value at the start.
        integral: The integral of that difference up to that time.
    """

    W: Array
    integral: Array

    def extended(self, part: Increment, length: Array) -> "_PathSoFar":
        """Append a part of some length. Over the part, the path's mean is its start, plus W / 2, plus H."""
        return _PathSoFar(W=self.W + part.W, integral=self.integral + length * (self.W + part.W / 2 + part.H))


class _StepPart(NamedTuple):
    """A part of a step, made by halving, which holds the time that is sought.

    Attributes:
        number: 1 for the whole step; the halves of part n are 2 n and 2 n + 1.
        length: Its length.
        root_length: The square root of its length.
        place: How far into the part the time is, as a fraction of the part.
        increment: The increment over the part.
        before: The path up to the start of the part.
    """

    number: Array
    length: Array
    root_length: Array
    place: Array
    increment: Increment
    before: _PathSoFar


class BrownianStep(NamedTuple):
    """The Brownian path over one step of the grid.

    Attributes:
        stream: The random numbers of the whole path.
        step: The index of the step.
        sources: How many independent sources of noise there are.
        dtype: The type of the floats.
    """

    stream: Stream
    step: Array
    sources: int
    dtype: np.dtype

    def pair_of_increments(self) -> tuple[Increment, Increment]:
        """Return the increments over the steps 2 k and 2 k + 1, of which this is one. Normal numbers come in pairs."""
        for_W = self.stream.normals(self.step >> 1, self.sources, self.dtype)
        for_H = self.stream.branch(0, _BRANCH_FOR_H).normals(self.step >> 1, self.sources, self.dtype)
        even, odd = (Increment(W=W, H=z * (1 / math.sqrt(12))) for W, z in zip(for_W, for_H, strict=True))
        return even, odd

    def between(self, start: Array, end: Array, count: Array) -> Increment:
        """Return the increment between two fractions of the step.

        With the path w and its integral I:

            W = w(end) - w(start),    H = (I(end) - I(start)) / (end - start) - w(start) - W / 2

        Two times within one of the finest parts are not tied to one another, so the stretch between them gets random
        numbers of its own. `count` picks those, and must differ between any two such stretches.
        """
        zeros = jnp.zeros(self.sources, self.dtype)
        even, odd = self.pair_of_increments()
        whole = select((self.step & 1) == 0, even, odd)
        to_start = when(start > 0, lambda _: self._path_up_to(whole, start), _PathSoFar(W=zeros, integral=zeros))
        to_end = self._path_up_to(whole, end)
        length = end - start
        W = to_end.W - to_start.W
        is_short = length * FINEST_PARTS < 1  # Then H is negligible, and its formula would give mostly rounding.
        mean = (to_end.integral - to_start.integral) / jnp.where(is_short, 1, length)
        H = mean - to_start.W - W / 2

        is_within_one_part = (start * FINEST_PARTS > jnp.floor(end * FINEST_PARTS)) & (length > 0)
        own_stream = self.stream.branch(0, _BRANCH_WITHIN_ONE_PART)

        def drawn_afresh(_: Array) -> Array:
            return jnp.sqrt(length) * own_stream.normals(count, self.sources, self.dtype)[0]

        W = when(is_within_one_part, drawn_afresh, W)
        return Increment(W=W, H=jnp.where(is_short, 0, H))

    def _split(self, part: _StepPart, fraction: Array | float) -> tuple[Increment, Increment]:
        """Split the increment of a part at a fraction of it, with the random numbers that belong to that part."""
        z1, z2 = self.stream.branch(0, part.number).normals(self.step, self.sources, self.dtype)
        return split(part.increment, part.root_length, fraction, z1, z2)

    def _halved(self, part: _StepPart) -> _StepPart:
        """Return the half of a part that holds the time."""
        left, right = self._split(part, 0.5)
        is_right = part.place >= 0.5
        return _StepPart(
            number=2 * part.number + is_right,
            length=part.length / 2,
            root_length=part.root_length * math.sqrt(0.5),
            place=2 * part.place - is_right,
            increment=select(is_right, right, left),
            before=select(is_right, part.before.extended(left, part.length / 2), part.before),
        )

    def _path_up_to(self, whole: Increment, fraction: Array) -> _PathSoFar:
        """Return the path up to a fraction of the step, given the increment over the whole step.

        It halves until the time is at the start of a part, or the part is one of the finest. That part is then split.
        """
        one = jnp.ones((), self.dtype)
        zeros = jnp.zeros(self.sources, self.dtype)
        empty = _PathSoFar(W=zeros, integral=zeros)
        part = _StepPart(
            number=jnp.int32(1),
            length=one,
            root_length=one,
            place=jnp.where(fraction < 1, fraction, 0),
            increment=whole,
            before=empty,
        )
        part = loop(lambda part: (part.place > 0) & (part.number < FINEST_PARTS), self._halved, part)
        up_to_time, _ = self._split(part, part.place)
        path = part.before.extended(up_to_time, part.place * part.length)
        return select(fraction < 1, path, empty.extended(whole, one))
