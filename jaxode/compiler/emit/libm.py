"""The C library's functions in double precision, for a GPU, which has no such library. `fmod` is in `cuda.ll`.

They are good to about 1e-15, and take subnormal arguments as zero.
"""

import inspect
import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache, partial

import numpy as np
from numpy.polynomial import chebyshev

from jaxode.compiler.cost import MOST_OPERATIONS
from jaxode.compiler.graph.builder import Graph
from jaxode.compiler.graph.nodes import INDEX, Node, select
from jaxode.compiler.graph.operations import Given, Routine
from jaxode.compiler.trace.elementary import circular, exact_product, exp, log, log1p, log_of_power, polynomial

_DOUBLE = np.finfo(np.float64)
_BIAS = _DOUBLE.maxexp - 1  # What is added to a double's exponent in its bits.
_HUGE = 1e100  # Beside its square, 1 is lost.
_LARGEST_LOG = 750  # Beyond this, exp(x) overflows and exp(-x) is 0.
_ERFC_VANISHES = 28  # Beyond this, erfc(x) is 0.
# The lengths of the series, each of which is long enough for double precision on its range.
_ATAN_TERMS = 20  # After the first.
_ERF_TERMS = 18
_ERFC_NODES = 25
# The fractions of a turn need π to the 1024 bits of the largest exponent, and two doubles more.
_PI_BITS = 1200
_MACHIN_TERMS = 260  # Each gains log2(25) bits or more.


def _is_whole(x: Node) -> Node:
    return x.apply("eq", x.apply("rint"))


def _pow(x: Node, y: Node) -> Node:
    """Return x**y, as ±exp(y log|x|), with the special cases of C's `pow`."""
    size = abs(x)
    head, tail = log_of_power(size, y)  # y log|x| = head + tail
    in_range = (size >= _DOUBLE.tiny) & (size < np.inf) & (abs(head) < _LARGEST_LOG)
    ordinary = exp(head, tail)
    overflows = (size > 1) ^ (y < 0)
    value = select(in_range, ordinary, select(overflows, x.like(np.inf), 0))
    value = select(size.apply("eq", 1), 1, value)
    y_is_odd = _is_whole(y) & ~_is_whole(y * 0.5)
    value = select(y_is_odd, value.apply("copysign", x), value)
    is_complex = (x < 0) & (x > -np.inf) & ~_is_whole(y)
    is_undefined = is_complex | x.apply("ne", x) | y.apply("ne", y)
    is_one = y.apply("eq", 0) | x.apply("eq", 1)  # Even if the other argument is NaN.
    return select(is_one, 1, select(is_undefined, np.nan, value))


def _atan2(y: Node, x: Node) -> Node:
    """Return the angle of the point (x, y).

    By symmetry, only atan(s) for a slope s in [0, 1] is needed. Beyond tan(π/8), that is π/4 + atan((s - 1) / (s + 1)).
    So the series atan(u) = u - u³/3 + u⁵/5 - ... is used only for |u| <= tan(π/8).
    """
    rise = abs(y)
    run = abs(x)
    is_steep = rise > run
    slope = select(is_steep, run, rise) / select(is_steep, rise, run)
    slope = select(rise.apply("eq", run), select(rise > 0, x.like(1), 0), slope)  # Both may be zero, or infinite.
    is_far = slope > math.tan(math.pi / 8)
    u = select(is_far, (slope - 1) / (slope + 1), slope)
    coefficients = [(-1) ** j / (2 * j + 1) for j in range(1, _ATAN_TERMS + 1)]
    angle = u + u * u * u * polynomial(u * u, coefficients)
    angle = select(is_far, angle + math.pi / 4, angle)
    angle = select(is_steep, math.pi / 2 - angle, angle)
    is_left = x.view(np.int64) < 0  # By the sign bit, so that -0.0 counts.
    return select(is_left, math.pi - angle, angle).apply("copysign", y)


def _other_leg(x: Node) -> Node:
    """Return sqrt(1 - x²), in a form that stays accurate near |x| = 1."""
    return ((1 - x) * (1 + x)).apply("sqrt")


def _asinh(x: Node) -> Node:
    """Return asinh(x), which for x >= 0 is log1p(x + x² / (1 + sqrt(1 + x²))), or log(2x) if x is huge."""
    size = abs(x)
    moderate = log1p(size + size * size / (1 + (1 + size * size).apply("sqrt")))
    return select(size > _HUGE, log(size) + math.log(2), moderate).apply("copysign", x)


def _acosh(x: Node) -> Node:
    """Return acosh(x) = log1p(x - 1 + sqrt(x - 1) sqrt(x + 1)), or log(2x) if x is huge."""
    return select(x > _HUGE, log(x) + math.log(2), log1p((x - 1) + (x - 1).apply("sqrt") * (x + 1).apply("sqrt")))


def _atanh(x: Node) -> Node:
    """Return atanh(x), which for x >= 0 is log1p(2x / (1 - x)) / 2."""
    return (0.5 * log1p(2 * abs(x) / (1 - abs(x)))).apply("copysign", x)


def _cbrt(x: Node) -> Node:
    """Return the cube root, as exp(log|x| / 3) followed by one step of Newton's method."""
    size = abs(x)
    root = exp(log(size) * (1 / 3))
    refined = root + (size / (root * root) - root) * (1 / 3)
    return select((root > 0) & (root < np.inf), refined, root).apply("copysign", x)


def _erfc(x: Node) -> Node:
    """Return erfc(x), by the method of Shepherd and Laframboise (1981).

    For x >= 0, (1 + 2x) exp(x²) erfc(x) is a mild function of (x - 4) / (x + 4), which is interpolated at Chebyshev
    points. For x < 0, erfc(x) = 2 - erfc(-x).
    """
    from scipy.special import erfcx  # Slow to import, and seldom needed.

    nodes = chebyshev.chebpts1(_ERFC_NODES)
    points = 4 * (1 + nodes) / (1 - nodes)
    samples = (1 + 2 * points) * erfcx(points)
    coefficients = chebyshev.cheb2poly(chebyshev.chebfit(nodes, samples, deg=len(nodes) - 1))
    size = select(abs(x) > _ERFC_VANISHES, _ERFC_VANISHES, abs(x))
    square, error = exact_product(size, size)
    factor = polynomial((size - 4) / (size + 4), coefficients.tolist())
    value = exp(-square, -error) * factor / (1 + 2 * size)
    return select(x < 0, 2 - value, value)


def _erf(x: Node) -> Node:
    """Return erf(x): for |x| < 1 by the series 2/√π Σ (-1)^j x^(2j+1) / (j! (2j+1)), and beyond that from erfc."""
    terms = [2 / math.sqrt(math.pi) * (-1) ** j / (math.factorial(j) * (2 * j + 1)) for j in range(_ERF_TERMS)]
    return select(abs(x) < 1, x * polynomial(x * x, terms), 1 - _erfc(abs(x))).apply("copysign", x)


def _turns() -> np.ndarray:
    """Tabulate the fractional part of 2**(e - 52) / 2π, for each exponent e from 0 up.

    That is the fraction of a turn in the last binary digit of an angle with that exponent. Each row holds it as the sum
    of two doubles, a head and a tail.
    """
    one = 2**_PI_BITS  # The series is summed in fixed point.

    def arc_cotangent(n: int) -> int:
        return sum((-1) ** j * (one // ((2 * j + 1) * n ** (2 * j + 1))) for j in range(_MACHIN_TERMS))

    turn = Fraction(32 * arc_cotangent(5) - 8 * arc_cotangent(239), one)  # 2π, by Machin's formula.
    fractions = [Fraction(2) ** (exponent - _DOUBLE.nmant) / turn % 1 for exponent in range(_DOUBLE.maxexp + 1)]
    return np.array([(float(x), float(x - Fraction(float(x)))) for x in fractions])


def _of_huge_angle(name: str, x: Node) -> Node:
    """Return the "sin", "cos" or "tan" of an angle that is too large for the kernel's usual reduction.

    The angle is m * 2**(e - 52), for a whole number m. Whole turns do not matter, so it may be replaced by m times the
    fraction of a turn that `_turns` gives for e.
    """
    graph = x.block.graph
    bits = abs(x).view(np.uint64)
    table = graph.table(_turns())
    exponent = bits.apply("shr", _DOUBLE.nmant).astype(INDEX) - _BIAS
    row = 2 * select(exponent < 0, 0, exponent)
    head = graph.load(table, row, offset=0)
    tail = graph.load(table, row, offset=1)
    leading_bit = 2**_DOUBLE.nmant
    m = ((bits & (leading_bit - 1)) | leading_bit).astype(x.dtype).apply("copysign", x)
    product, error = exact_product(m, head)
    turns = (product - product.apply("rint")) + m.apply("fma", tail, error)
    return select(abs(x) < np.inf, circular(name, 2 * math.pi * (turns - turns.apply("rint"))), np.nan)


_FUNCTIONS: dict[str, Callable[..., Node]] = {
    "pow": _pow,
    "atan2": _atan2,
    "atan": lambda x: _atan2(x, x.like(1)),
    "asin": lambda x: _atan2(x, _other_leg(x)),
    "acos": lambda x: _atan2(_other_leg(x), x),
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": _atanh,
    "cbrt": _cbrt,
    "erf": _erf,
    "erfc": _erfc,
    **{name: partial(_of_huge_angle, name) for name in ("sin", "cos", "tan")},
}


@cache
def routine(name: str) -> Routine:
    """Build the routine that stands in for the C library's function of this name."""
    graph = Graph(MOST_OPERATIONS)
    function = _FUNCTIONS[name]
    arity = len(inspect.signature(function).parameters)
    with graph.block(graph.root.mask) as body:
        parameters: list[Node] = [Given(block=body, dtype=_DOUBLE.dtype, args=()) for _ in range(arity)]
        return Routine(name=name, body=body, parameters=parameters, result=function(*parameters))
