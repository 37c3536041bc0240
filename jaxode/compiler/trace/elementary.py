"""Elementary functions as branch-free arithmetic, so that they run in SIMD lanes.

Each reduces its argument to a short interval and sums a truncated series there. The series are
Taylor's, a term or two longer than minimax fits would be, which leaves no table to get wrong.

    exp:       x = k log 2 + r,     |r| <= log(2) / 2,               exp x = 2**k exp r
    log:       x = 2**k (1 + f),    1 / sqrt(2) <= 1 + f < sqrt(2),  log x = k log 2 + log(1 + f)
    sin, cos:  x = k pi / 2 + r,    |r| <= pi / 4,                   ± sin r or ± cos r, as k mod 4 says

Below, a *word* is an unsigned integer as wide as the float. A number that is given as a *head* and a *tail* is their
sum, where the tail holds what lies below the head's last digit.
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

# By the bytes in a float: how long each series must be to reach rounding on its interval.
_EXP_DEGREE = {4: 7, 8: 13}
_LOG_TERMS = {4: 4, 8: 10}  # Beyond the first.
_CIRCULAR_TERMS = {4: 5, 8: 8}  # Beyond the first.
_LARGEST_REDUCED_ANGLE = {4: 1e5, 8: 1e9}  # By the bytes in a float. Larger angles go to the C library.

_LARGEST_EXPONENT = 12  # Beyond it, the rounding in the logarithm's series would cost a power over 3 ulp.
_EXP_RANGE = 1.1  # Beyond this many times the logarithm of the largest float, either way, exp is infinite or zero.
_EXPM1_IS_EXP = 40  # Beyond this argument, 1 is below the rounding of exp(x).


def _split(value: Fraction, dtype: np.dtype, parts: int) -> list[float]:
    """Write a constant as a sum of so many floats, each of which is the rounded remainder of those before."""
    terms = []
    for _ in range(parts):
        terms.append(float(dtype.type(float(value))))
        value -= Fraction(terms[-1])
    return terms


def _fma(a: Node, b: Node | float, c: Node | float) -> Node:
    """Return a b + c, with a single rounding."""
    return a.apply("fma", b, c)


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Return the sum of coefficients[j] x**j.

    The even and the odd terms are summed apart: two short chains of dependent operations beat one long one.
    """

    def in_x_squared(terms: Sequence[float]) -> Node:
        """Return the sum of terms[j] x**(2j), by Horner's rule."""
        total = x.like(terms[-1])
        for term in reversed(terms[:-1]):
            total = _fma(total, x * x, term)
        return total

    odd = in_x_squared(coefficients[1::2])
    even = in_x_squared(coefficients[::2])
    return _fma(odd, x, even)


def _word_dtype(x: Node) -> np.dtype:
    return np.dtype(f"u{x.dtype.itemsize}")


def _nearest_integer(x: Node, factor: float) -> tuple[Node, Node]:
    """Round x * factor to an integer; return it as a float, and in the low bits of a word.

    Floats near the shifter lie 1 apart. So adding it rounds, and leaves the integer at the end of the mantissa.
    """
    shifter = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    shifted = _fma(x, factor, shifter)
    return shifted - shifter, shifted.view(_word_dtype(x))


def _power_of_two(word: Node, dtype: np.dtype) -> Node:
    """Return 2**k, for k in the low bits of a word, by moving k into the exponent of a float."""
    info = np.finfo(dtype)
    bias = info.maxexp - 1
    return (word + bias).apply("shl", info.nmant).view(dtype)


def _reduce_exponent(x: Node, tail: Node | float = 0) -> tuple[Node, Node]:
    """Return p, and k in the low bits of a word, with exp(x + tail) = (1 + p) 2**k.

    With r = x + tail - k log 2, that is p = r + r**2 (1/2! + r/3! + ...).
    """
    k, word = _nearest_integer(x, 1 / math.log(2))
    ln2_head, ln2_tail = _split(_LN2, x.dtype, parts=2)
    r = _fma(k, -ln2_head, x)
    r = _fma(k, -ln2_tail, r) + tail
    coefficients = [1 / math.factorial(j) for j in range(2, _EXP_DEGREE[x.dtype.itemsize] + 1)]
    p = _fma(r * r, polynomial(r, coefficients), r)
    return p, word


def _exp_factors(x: Node, tail: Node | float = 0) -> tuple[Node, Node, Node]:
    """Return p, s and t with exp(x + tail) = (1 + p) s t, for any x.

    The powers of two s and t take half of 2**k each, since a single one could not reach both ends of the range.
    """
    limit = _EXP_RANGE * np.finfo(x.dtype).maxexp * math.log(2)
    x = select(x > limit, limit, x)
    x = select(x < -limit, -limit, x)
    p, word = _reduce_exponent(x, tail)
    half = word.apply("shr", 1)
    return p, _power_of_two(half, x.dtype), _power_of_two(word - half, x.dtype)


def exp(x: Node, tail: Node | float = 0) -> Node:
    """Return exp(x + tail), where the tail lies below the last digit of x."""
    p, s, t = _exp_factors(x, tail)
    return _fma(p, s, s).apply("rounded_mul", t)


def expm1(x: Node) -> Node:
    """Return exp(x) - 1 = p 2**k + (2**k - 1), which is accurate near zero, where k is 0."""
    p, s, t = _exp_factors(x)
    scale = s.apply("rounded_mul", t)
    is_large = x > _EXPM1_IS_EXP
    value = select(is_large, _fma(p, s, s) * t, _fma(p, scale, scale - 1))
    return value.apply("copysign", x)


def tanh(x: Node) -> Node:
    """Return the hyperbolic tangent, from tanh |x| = -u / (u + 2) with u = exp(-2 |x|) - 1."""
    p, s, t = _exp_factors(-2 * abs(x))
    scale = s * t
    u = _fma(p, scale, scale - 1)
    return (u / (u + 2)).apply("copysign", x)


def _reduce_logarithm(x: Node) -> tuple[Node, Node]:
    """Return k and f with x = (1 + f) 2**k, where 1 + f lies within a factor sqrt(2) of one."""
    info = np.finfo(x.dtype)
    word = _word_dtype(x)
    bits_of_one = int(x.dtype.type(1).view(word))
    bits_of_root_half = int(x.dtype.type(math.sqrt(0.5)).view(word))
    # This addition carries into the exponent just if the mantissa of x is sqrt(2) or more.
    bits = x.view(word) + (bits_of_one - bits_of_root_half)
    # Placing the exponent in a float's low bits avoids an integer conversion that AVX2 lacks.
    shifter = 2.0**info.nmant
    shifted_exponent = (bits.apply("shr", info.nmant) | x.like(shifter).view(word)).view(x.dtype)
    k = shifted_exponent - (shifter + info.maxexp - 1)
    mantissa_bits = bits & (2**info.nmant - 1)
    f = (mantissa_bits + bits_of_root_half).view(x.dtype) - 1
    return k, f


def log1p_less_f(f: Node) -> Node:
    """Return log(1 + f) - f, for 1 + f within a factor sqrt(2) of one.

    With s = f / (2 + f), log(1 + f) = 2 atanh s = 2 s + s**3 (2/3 + 2 s**2 / 5 + ...); and 2 s - f = -s f.
    """
    s = f / (f + 2)
    coefficients = [2 / (2 * j + 3) for j in range(_LOG_TERMS[f.dtype.itemsize])]
    return s * _fma(s * s, polynomial(s * s, coefficients), -f)


def log(x: Node) -> Node:
    """Return the natural logarithm. Subnormal numbers count as zero, as they do in XLA on a CPU."""
    k, f = _reduce_logarithm(x)
    ln2_head, ln2_tail = _split(_LN2, x.dtype, parts=2)
    is_zero = x < np.finfo(x.dtype).tiny
    small_terms = _fma(k, ln2_tail, log1p_less_f(f)) + f
    value = select(is_zero, -np.inf, _fma(k, ln2_head, small_terms))
    return select(x < 0, np.nan, select(x < np.inf, value, x))


def log1p(x: Node) -> Node:
    """Return log(1 + x), accurately near zero: the rounding error of u = 1 + x is added back, times the slope 1 / u."""
    u = x + 1
    corrected = log(u) + (x - (u - 1)) / u
    is_zero = x.apply("eq", 0)  # Which keeps its sign.
    is_regular = (u > 0) & (u < np.inf)
    return select(is_zero, x, select(is_regular, corrected, log(u)))


def exact_product(a: Node, b: Node | float) -> tuple[Node, Node]:
    """Return a product and its rounding error."""
    rounded = a.apply("rounded_mul", b)
    return rounded, _fma(a, b, -rounded)


def _exact_sum(large: Node, small: Node) -> tuple[Node, Node]:
    """Return a sum and its rounding error, given the term of larger magnitude first."""
    rounded = large + small
    return rounded, (large - rounded) + small


def log_of_power(x: Node, y: Node) -> tuple[Node, Node]:
    """Return y log(x) as a head and a tail, since the power magnifies its error up to 700 times."""
    info = np.finfo(x.dtype)
    k, f = _reduce_logarithm(x)
    unit = 2 ** (info.nmant - info.nexp)
    ln2_head = Fraction(round(_LN2 * unit), unit)  # Short enough that k times it is exact.
    ln2_tail = _LN2 - ln2_head
    # log x = (k ln2_head + f) + (k ln2_tail + log(1 + f) - f)
    head, tail = _exact_sum(k * float(ln2_head), f)
    small_terms = _fma(k, float(ln2_tail), tail + log1p_less_f(f))
    head, tail = _exact_sum(head, small_terms)
    product, error = exact_product(y, head)
    return product, _fma(y, tail, error)


def power(x: Node, y: Node) -> Node:
    """Return x**y = exp(y log x). Lanes with anything but a positive base and a moderate result go to the C library."""
    info = np.finfo(x.dtype)
    head, tail = log_of_power(x, y)
    p, word = _reduce_exponent(head, tail)
    scale = _power_of_two(word, x.dtype)
    is_usual = (x >= info.tiny) & (x < np.inf)
    is_usual &= abs(head) < -math.log(info.tiny) - 1  # So that 2**k is a normal number.
    is_usual &= abs(y) <= _LARGEST_EXPONENT
    # A base of +0.0 is common too, for a species that is absent. `library` gives 0 in the lanes that it skips.
    vanishes = x.view(_word_dtype(x)).apply("eq", 0) & (y > 0)
    return select(is_usual, _fma(p, scale, scale), library("pow", x, y, only=~(is_usual | vanishes)))


def library(name: str, *args: Node, only: Node | None = None) -> Node:
    """Call the C library in double precision, one lane at a time, for the lanes in `only`; the others get 0."""
    graph = args[0].block.graph
    mask = only or graph.root.mask
    doubles = [arg.astype(_DOUBLE) for arg in args]
    return graph.library(name, (mask, *doubles)).astype(args[0].dtype)


def _reduce_angle(x: Node) -> tuple[Node, Node, Node]:
    """Return sin r, cos r, and the quadrant k in the low bits of a word, where x = k pi / 2 + r."""
    k, quadrant = _nearest_integer(x, 2 / math.pi)
    r = x
    for part in _split(_HALF_PI, x.dtype, parts=3):
        r = _fma(k, -part, r)
    r = select(k.apply("eq", 0), x, r)  # Keeps the sign of zero.
    terms = range(1, _CIRCULAR_TERMS[x.dtype.itemsize] + 1)
    sine_coefficients = [(-1) ** j / math.factorial(2 * j + 1) for j in terms]
    cosine_coefficients = [(-1) ** j / math.factorial(2 * j) for j in terms]
    sine = _fma(r * r * r, polynomial(r * r, sine_coefficients), r)
    cosine = _fma(r * r, polynomial(r * r, cosine_coefficients), 1)
    return sine.apply("copysign", r), cosine, quadrant


def _sine_in_quadrant(sine: Node, cosine: Node, quadrant: Node) -> Node:
    """Return sin(r + k pi / 2), which is sin r, cos r, -sin r or -cos r for k mod 4 = 0, 1, 2 or 3."""
    is_even = (quadrant & 1).apply("eq", 0)
    bits = select(is_even, sine, cosine).view(quadrant.dtype)
    width = 8 * sine.dtype.itemsize
    sign_flip = (quadrant & 2).apply("shl", width - 2)  # Moves the second bit of k to where the sign is.
    return (bits ^ sign_flip).view(sine.dtype)


def circular(name: str, x: Node) -> Node:
    """Return "sin", "cos" or "tan" of an angle that is not huge."""
    sine, cosine, quadrant = _reduce_angle(x)
    if name == "tan":
        is_even = (quadrant & 1).apply("eq", 0)
        return select(is_even, sine, -cosine) / select(is_even, cosine, sine)
    if name == "cos":  # cos x = sin(x + pi / 2)
        quadrant += 1
    return _sine_in_quadrant(sine, cosine, quadrant)


def _at_any_angle(name: str, x: Node) -> Node:
    """Return "sin", "cos" or "tan". Lanes with a huge angle go to the C library."""
    is_huge = abs(x) > _LARGEST_REDUCED_ANGLE[x.dtype.itemsize]
    value = circular(name, x)
    return select(is_huge, library(name, x, only=is_huge), value)


sin = partial(_at_any_angle, "sin")
cos = partial(_at_any_angle, "cos")
tan = partial(_at_any_angle, "tan")
