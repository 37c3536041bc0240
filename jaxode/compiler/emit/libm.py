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
_BIAS = _DOUBLE.maxexp - 1
_HUGE = 1e100  # Beside its square, 1 is lost.


def _is_whole(x: Node) -> Node:
    return x.apply("eq", x.apply("rint"))


def _pow(x: Node, y: Node) -> Node:
    size = abs(x)
    head, tail = log_of_power(size, y)
    in_range = (size >= _DOUBLE.tiny) & (size < np.inf) & (abs(head) < 750)
    value = select(in_range, exp(head, tail), select((size > 1) ^ (y < 0), x.like(np.inf), 0))
    value = select(size.apply("eq", 1), 1, value)
    value = select(_is_whole(y) & ~_is_whole(y * 0.5), value.apply("copysign", x), value)
    is_undefined = (x < 0) & (x > -np.inf) & ~_is_whole(y) | x.apply("ne", x) | y.apply("ne", y)
    return select(y.apply("eq", 0) | x.apply("eq", 1), 1, select(is_undefined, np.nan, value))


def _atan2(y: Node, x: Node) -> Node:
    rise = abs(y)
    run = abs(x)
    is_steep = rise > run
    slope = select(is_steep, run, rise) / select(is_steep, rise, run)
    slope = select(rise.apply("eq", run), select(rise > 0, x.like(1), 0), slope)  # Both may be zero, or infinite.
    is_far = slope > math.tan(math.pi / 8)
    u = select(is_far, (slope - 1) / (slope + 1), slope)
    angle = u + u * u * u * polynomial(u * u, [(-1) ** j / (2 * j + 1) for j in range(1, 21)])
    angle = select(is_far, angle + math.pi / 4, angle)
    angle = select(is_steep, math.pi / 2 - angle, angle)
    return select(x.view(np.int64) < 0, math.pi - angle, angle).apply("copysign", y)


def _other_leg(x: Node) -> Node:
    return ((1 - x) * (1 + x)).apply("sqrt")


def _asinh(x: Node) -> Node:
    size = abs(x)
    moderate = log1p(size + size * size / (1 + (1 + size * size).apply("sqrt")))
    return select(size > _HUGE, log(size) + math.log(2), moderate).apply("copysign", x)


def _acosh(x: Node) -> Node:
    return select(x > _HUGE, log(x) + math.log(2), log1p((x - 1) + (x - 1).apply("sqrt") * (x + 1).apply("sqrt")))


def _atanh(x: Node) -> Node:
    return (0.5 * log1p(2 * abs(x) / (1 - abs(x)))).apply("copysign", x)


def _cbrt(x: Node) -> Node:
    size = abs(x)
    root = exp(log(size) * (1 / 3))
    refined = root + (size / (root * root) - root) * (1 / 3)
    return select((root > 0) & (root < np.inf), refined, root).apply("copysign", x)


def _erfc(x: Node) -> Node:
    """(1 + 2x) exp(x**2) erfc(x) is a mild function of (x - 4) / (x + 4): Shepherd and Laframboise (1981)."""
    from scipy.special import erfcx  # Slow to import, and seldom needed.

    nodes = chebyshev.chebpts1(25)
    points = 4 * (1 + nodes) / (1 - nodes)
    coefficients = chebyshev.cheb2poly(chebyshev.chebfit(nodes, (1 + 2 * points) * erfcx(points), len(nodes) - 1))
    size = select(abs(x) > 28, 28, abs(x))
    square, error = exact_product(size, size)
    factor = polynomial((size - 4) / (size + 4), coefficients.tolist())
    value = exp(-square, -error) * factor / (1 + 2 * size)
    return select(x < 0, 2 - value, value)


def _erf(x: Node) -> Node:
    terms = [2 / math.sqrt(math.pi) * (-1) ** j / (math.factorial(j) * (2 * j + 1)) for j in range(18)]
    return select(abs(x) < 1, x * polynomial(x * x, terms), 1 - _erfc(abs(x))).apply("copysign", x)


def _turns() -> np.ndarray:
    """For each exponent from 0 up, return the fraction of a turn in a last digit, as a head and a tail."""
    one = 2**1200

    def arc_cotangent(n: int) -> int:
        return sum((-1) ** j * (one // ((2 * j + 1) * n ** (2 * j + 1))) for j in range(260))

    turn = Fraction(32 * arc_cotangent(5) - 8 * arc_cotangent(239), one)  # Machin's formula.
    fractions = [Fraction(2) ** (exponent - _DOUBLE.nmant) / turn % 1 for exponent in range(_DOUBLE.maxexp + 1)]
    return np.array([(float(x), float(x - Fraction(float(x)))) for x in fractions])


def _of_huge_angle(name: str, x: Node) -> Node:
    """The angle is a whole number of last digits, so their whole turns can be left out beforehand."""
    graph = x.block.graph
    bits = abs(x).view(np.uint64)
    table = graph.table(_turns())
    exponent = bits.apply("shr", _DOUBLE.nmant).astype(INDEX) - _BIAS
    head, tail = (graph.load(table, 2 * select(exponent < 0, 0, exponent), part) for part in (0, 1))
    digits = ((bits & (2**_DOUBLE.nmant - 1)) | 2**_DOUBLE.nmant).astype(x.dtype).apply("copysign", x)
    product, error = exact_product(digits, head)
    turns = (product - product.apply("rint")) + digits.apply("fma", tail, error)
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
    """Build one of the functions."""
    graph = Graph(MOST_OPERATIONS)
    function = _FUNCTIONS[name]
    with graph.block(graph.root.mask) as body:
        parameters: list[Node] = [Given(body, _DOUBLE.dtype, ()) for _ in inspect.signature(function).parameters]
        return Routine(name, body, parameters, function(*parameters))
