"""Elementary functions as branch-free arithmetic, so that they run in SIMD lanes.

Each reduces its argument to a short interval and sums a truncated series there. The series are
Taylor's, a term or two longer than minimax fits would be, which leaves no table to get wrong.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import partial

import numpy as np

from jaxode.compiler.graph.nodes import Node, select

_DOUBLE = np.dtype(np.float64)
_LN2 = Fraction("0.693147180559945309417232121458176568075500134360255254120680")
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910487472")
_LARGEST_REDUCED_ANGLE = {4: 1e5, 8: 1e9}  # By the bytes in a float.
_LARGEST_EXPONENT = 12  # Beyond it, the rounding in the logarithm's series would cost a power over 3 ulp.


def _split(value: Fraction, dtype: np.dtype, parts: int) -> list[float]:
    """Write a constant as a sum of floats of falling size."""
    terms = []
    for _ in range(parts):
        terms.append(float(dtype.type(float(value))))
        value -= Fraction(terms[-1])
    return terms


def _fma(a: Node, b: Node | float, c: Node | float) -> Node:
    return a.apply("fma", b, c)


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Sum the even and odd terms apart: two short chains of dependent operations beat one long one."""

    def horner(terms: Sequence[float]) -> Node:
        total = x.like(terms[-1])
        for term in terms[-2::-1]:
            total = _fma(total, x * x, term)
        return total

    return _fma(horner(coefficients[1::2]), x, horner(coefficients[::2]))


def _unsigned(x: Node) -> np.dtype:
    return np.dtype(f"u{x.dtype.itemsize}")


def _nearest(x: Node, factor: float) -> tuple[Node, Node]:
    """Round x * factor to an integer; return it as a float, and in the low bits of a word."""
    shifter = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    shifted = _fma(x, factor, shifter)
    return shifted - shifter, shifted.view(_unsigned(x))


def _power_of_two(word: Node, dtype: np.dtype) -> Node:
    info = np.finfo(dtype)
    return (word + (info.maxexp - 1)).apply("shl", info.nmant).view(dtype)


def _reduce_exponent(x: Node, tail: Node | float = 0) -> tuple[Node, Node]:
    """Return p, and k in the low bits of a word, with exp(x + tail) = (1 + p) 2**k."""
    k, word = _nearest(x, 1 / math.log(2))
    high, low = _split(_LN2, x.dtype, 2)
    r = _fma(k, -low, _fma(k, -high, x)) + tail
    degree = 13 if x.dtype == _DOUBLE else 7
    return _fma(r * r, polynomial(r, [1 / math.factorial(j) for j in range(2, degree + 1)]), r), word


def _scaled_exponent(x: Node, tail: Node | float = 0) -> tuple[Node, Node, Node]:
    """Return p, s and t with exp(x + tail) = (1 + p) s t. Two scales reach both ends of the range."""
    limit = 1.1 * np.finfo(x.dtype).maxexp * math.log(2)
    x = select(x > limit, limit, x)
    p, word = _reduce_exponent(select(x < -limit, -limit, x), tail)
    half = word.apply("shr", 1)
    return p, _power_of_two(half, x.dtype), _power_of_two(word - half, x.dtype)


def exp(x: Node, tail: Node | float = 0) -> Node:
    """Return e to the power x, which may have a tail below its last digit."""
    p, s, t = _scaled_exponent(x, tail)
    return _fma(p, s, s).apply("rounded_mul", t)


def expm1(x: Node) -> Node:
    """Return exp(x) - 1, accurately near zero."""
    p, s, t = _scaled_exponent(x)
    scale = s.apply("rounded_mul", t)
    return select(x > 40, _fma(p, s, s) * t, _fma(p, scale, scale - 1)).apply("copysign", x)


def tanh(x: Node) -> Node:
    """Return the hyperbolic tangent."""
    p, s, t = _scaled_exponent(-2 * abs(x))
    u = _fma(p, s * t, s * t - 1)
    return (u / (u + 2)).apply("copysign", x)


def _reduce_logarithm(x: Node) -> tuple[Node, Node]:
    """Return k and f with x = (1 + f) 2**k, where 1 + f lies within a factor sqrt(2) of one."""
    info = np.finfo(x.dtype)
    word = _unsigned(x)
    one, root_half = (int(x.dtype.type(value).view(word)) for value in (1, math.sqrt(0.5)))
    bits = x.view(word) + (one - root_half)
    # Placing the exponent in a float's low bits avoids an integer conversion that AVX2 lacks.
    shifter = 2.0**info.nmant
    exponent = (bits.apply("shr", info.nmant) | x.like(shifter).view(word)).view(x.dtype)
    return exponent - (shifter + info.maxexp - 1), ((bits & (2**info.nmant - 1)) + root_half).view(x.dtype) - 1


def log1p_less_f(f: Node) -> Node:
    """Return log(1 + f) - f for 1 + f within a factor sqrt(2) of one, from log(1 + f) = 2 atanh(f / (2 + f))."""
    s = f / (f + 2)
    terms = 10 if f.dtype == _DOUBLE else 4
    return s * _fma(s * s, polynomial(s * s, [2 / (2 * j + 3) for j in range(terms)]), -f)


def log(x: Node) -> Node:
    """Return the natural logarithm. Subnormal numbers count as zero, as they do in XLA on a CPU."""
    k, f = _reduce_logarithm(x)
    high, low = _split(_LN2, x.dtype, 2)
    value = select(x < np.finfo(x.dtype).tiny, -np.inf, _fma(k, high, _fma(k, low, log1p_less_f(f)) + f))
    return select(x < 0, np.nan, select(x < np.inf, value, x))


def log1p(x: Node) -> Node:
    """Return log(1 + x), accurately near zero."""
    u = x + 1
    corrected = log(u) + (x - (u - 1)) / u
    return select(x.apply("eq", 0), x, select((u > 0) & (u < np.inf), corrected, log(u)))


def exact_product(a: Node, b: Node | float) -> tuple[Node, Node]:
    """Return a product and its rounding error."""
    rounded = a.apply("rounded_mul", b)
    return rounded, _fma(a, b, -rounded)


def _sum(large: Node, small: Node) -> tuple[Node, Node]:
    """Return a sum and its rounding error."""
    rounded = large + small
    return rounded, (large - rounded) + small


def log_of_power(x: Node, y: Node) -> tuple[Node, Node]:
    """Return y log(x) as a head and a tail, since the power magnifies its error up to 700 times."""
    info = np.finfo(x.dtype)
    (k, f) = _reduce_logarithm(x)
    unit = 2 ** (info.nmant - info.nexp)
    high = Fraction(round(_LN2 * unit), unit)  # Short enough that k times it is exact.
    head, tail = _sum(k * float(high), f)
    head, tail = _sum(head, _fma(k, float(_LN2 - high), tail + log1p_less_f(f)))
    product, error = exact_product(y, head)
    return product, _fma(y, tail, error)


def power(x: Node, y: Node) -> Node:
    """Return x to the power y. Lanes with anything but a positive base and a moderate result go to the C library."""
    info = np.finfo(x.dtype)
    (head, tail) = log_of_power(x, y)
    p, word = _reduce_exponent(head, tail)
    scale = _power_of_two(word, x.dtype)
    usual = (x >= info.tiny) & (x < np.inf) & (abs(head) < -math.log(info.tiny) - 1) & (abs(y) <= _LARGEST_EXPONENT)
    vanishes = x.view(_unsigned(x)).apply("eq", 0) & (y > 0)  # A species that is absent. `library` gives 0.
    return select(usual, _fma(p, scale, scale), library("pow", x, y, only=~(usual | vanishes)))


def library(name: str, *args: Node, only: Node | None = None) -> Node:
    """Call the C library in double precision, one lane at a time, for the lanes in `only`; the others get 0."""
    graph = args[0].block.graph
    operands = (only or graph.root.mask, *(arg.astype(_DOUBLE) for arg in args))
    return graph.library(name, operands).astype(args[0].dtype)


def _reduce_angle(x: Node) -> tuple[Node, Node, Node]:
    """Return the sine and the cosine of what is left of an angle, and its quadrant in the low bits of a word."""
    (k, quadrant) = _nearest(x, 2 / math.pi)
    r = x
    for part in _split(_HALF_PI, x.dtype, 3):
        r = _fma(k, -part, r)
    r = select(k.apply("eq", 0), x, r)  # Keeps the sign of zero.
    terms = range(1, 9 if x.dtype == _DOUBLE else 6)
    sine = _fma(r * r * r, polynomial(r * r, [(-1) ** j / math.factorial(2 * j + 1) for j in terms]), r)
    cosine = _fma(r * r, polynomial(r * r, [(-1) ** j / math.factorial(2 * j) for j in terms]), 1)
    return sine.apply("copysign", r), cosine, quadrant


def _rotate(sine: Node, cosine: Node, quadrant: Node) -> Node:
    value = select((quadrant & 1).apply("eq", 0), sine, cosine)
    return (value.view(quadrant.dtype) ^ (quadrant & 2).apply("shl", 8 * sine.dtype.itemsize - 2)).view(sine.dtype)


def circular(name: str, x: Node) -> Node:
    """Return "sin", "cos" or "tan" of an angle that is not huge."""
    sine, cosine, quadrant = _reduce_angle(x)
    if name == "tan":
        even = (quadrant & 1).apply("eq", 0)
        return select(even, sine, -cosine) / select(even, cosine, sine)
    return _rotate(sine, cosine, quadrant + int(name == "cos"))


def _at_any_angle(name: str, x: Node) -> Node:
    huge = abs(x) > _LARGEST_REDUCED_ANGLE[x.dtype.itemsize]
    value = circular(name, x)
    return select(huge, library(name, x, only=huge), value)


sin, cos, tan = (partial(_at_any_angle, name) for name in ("sin", "cos", "tan"))
