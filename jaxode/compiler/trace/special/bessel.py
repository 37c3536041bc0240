"""The modified Bessel functions of orders 0 and 1, scaled by exp(-|x|).

Equations are numbered as in NIST's Digital Library of Mathematical Functions (DLMF).
"""

import math

from jaxode.compiler.graph.nodes import Node, select
from jaxode.compiler.trace.elementary import exp, polynomial
from jaxode.compiler.trace.special.building import invoke

_ASYMPTOTIC = 20  # The asymptotic series can come no closer than about exp(-2x), which is below rounding from here.
# The terms that each series needs at that argument.
_POWER_TERMS = 36
_ASYMPTOTIC_TERMS = 26


def _scaled_bessel(order: int, x: Node) -> Node:
    """Return exp(-x) I(order, x) for x >= 0, by the power series (DLMF 10.25.2) or the asymptotic one (10.40.1).

    For the order v, which is 0 or 1:

        I(v, x) = (x / 2)**v * the sum over k of (x**2 / 4)**k / (k! (k + v)!)
        exp(-x) I(v, x) ~ the sum over k of c(k) / x**k, over sqrt(x)

    with c(0) = 1 / sqrt(2π) and c(k) = c(k - 1) ((2k - 1)**2 - 4 v**2) / (8k).
    """
    power_coefficients = [1 / (math.factorial(k) * math.factorial(k + order)) for k in range(_POWER_TERMS)]
    near = exp(-x) * polynomial(0.25 * x * x, power_coefficients) * (0.5 * x if order else 1)
    c = [1 / math.sqrt(2 * math.pi)]
    for k in range(1, _ASYMPTOTIC_TERMS):
        c.append(c[-1] * ((2 * k - 1) ** 2 - 4 * order**2) / (8 * k))
    is_near = x < _ASYMPTOTIC
    far = polynomial(1 / x, c) / x.apply("sqrt")
    return select(is_near, near, far)


def _i0e(x: Node) -> Node:
    return _scaled_bessel(0, abs(x))


def _i1e(x: Node) -> Node:
    return _scaled_bessel(1, abs(x)).apply("copysign", x)


def i0e(x: Node) -> Node:
    """Return exp(-|x|) I0(x)."""
    return invoke(_i0e, x)


def i1e(x: Node) -> Node:
    """Return exp(-|x|) I1(x)."""
    return invoke(_i1e, x)
