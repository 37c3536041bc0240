"""The inverse of the error function."""

import math

import numpy as np

from jaxode.compiler.graph.nodes import Node, select
from jaxode.compiler.trace.elementary import exp, library, log1p
from jaxode.compiler.trace.special.building import invoke

_WINITZKI = 0.147  # The constant a in erf(x)**2 ≈ 1 - exp(-x**2 (4/π + a x**2) / (1 + a x**2)): Winitzki (2008).
_HALLEY_STEPS = 3  # That approximation gives x to 0.2 %. Two steps would fall just short of rounding near 1.


def _inverse_erf(y: Node) -> Node:
    """Solve erf(x) = y, refining Winitzki's approximation by Halley's method.

    With L = -log(1 - y**2), the approximation is the quadratic a x**4 + (4/π - a L) x**2 = L in x**2. Since
    erf''(x) = -2 x erf'(x), Halley's step is Newton's step d over 1 + x d. Near 1, the residual comes from erfc to keep
    its digits.
    """
    size = abs(y)
    exponent = -log1p(-size * size)
    half_slope = 2 / math.pi - (_WINITZKI / 2) * exponent  # Half the coefficient of x**2.
    root = (half_slope * half_slope + _WINITZKI * exponent).apply("sqrt")
    x = (exponent / (half_slope + root)).apply("sqrt")
    is_small = size < 0.5
    for _ in range(_HALLEY_STEPS):
        near_zero = library("erf", x, only=is_small) - size
        near_one = (1 - size) - library("erfc", x, only=~is_small)
        residual = select(is_small, near_zero, near_one)
        newton = residual * exp(x * x) * (math.sqrt(math.pi) / 2)
        x -= newton / (1 + x * newton)
    return select(size.apply("eq", 1), np.inf, x).apply("copysign", y)


def inverse_erf(y: Node) -> Node:
    """Return the x with erf(x) = y."""
    return invoke(_inverse_erf, y)
