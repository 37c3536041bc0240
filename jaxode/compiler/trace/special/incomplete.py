"""The regularised incomplete gamma and beta functions, by series and continued fractions.

Equations are numbered as in NIST's Digital Library of Mathematical Functions (DLMF). A continued fraction
1 / (b(0) + a(1) / (b(1) + ...)) is summed by Steed's method, as the differences Δ(n) between its convergents:

    D(n) = 1 / (b(n) + a(n) D(n - 1)),    Δ(n) = -a(n) D(n) D(n - 1) Δ(n - 1),    D(0) = Δ(0) = 1 / b(0).
"""

import math
from typing import NamedTuple

import numpy as np

from jaxode.compiler.graph.nodes import Node, select
from jaxode.compiler.trace.elementary import exp, expm1, log, log1p, log1p_less_f
from jaxode.compiler.trace.special.building import ROUNDING, invoke, iterate
from jaxode.compiler.trace.special.gamma import ASYMPTOTIC, digamma, log_gamma, log_gamma_about_two, stirling_correction

_SMALL_SHAPE = 0.5  # Below it, P(a, x) may be so near 1 where the series is used that 1 - P would lose digits.
_ALTERNATING_TERMS = 22  # 1.5**n / n! is below rounding by then.


class _Sum(NamedTuple):
    """A series or a continued fraction, and its derivative in the shape parameter a."""

    value: Node
    slope: Node


def _poisson_weight(a: Node, x: Node, log_factorial: Node) -> Node:
    """Return x**a exp(-x) / Γ(a + 1), given `log_factorial` = log Γ(a + 1).

    For large a, the terms of its logarithm nearly cancel. Stirling's series cancels them exactly: with u = x / a - 1,
    the weight is exp(a (log(1 + u) - u) - `stirling_correction(a)`) / sqrt(2πa).
    """
    is_large = a >= ASYMPTOTIC
    logarithm = log(select(is_large, x / a, x))
    u = (x - a) / a
    is_near = (u > math.sqrt(0.5) - 1) & (u < math.sqrt(2) - 1)  # Where `log1p_less_f` holds.
    stirling = a * select(is_near, log1p_less_f(u), logarithm - u) - stirling_correction(a)
    exponential = exp(select(is_large, stirling, a * logarithm - x - log_factorial))
    return select(is_large, exponential / (2 * math.pi * a).apply("sqrt"), exponential)


def _weight(a: Node, x: Node) -> Node:
    """Return the *weight* x**a exp(-x) / Γ(a + 1), which is a factor of both P(a, x) and Q(a, x)."""
    return invoke(_poisson_weight, a, x, log_gamma(a + 1))


def _lower_series(a: Node, x: Node, needed: Node, with_slope: bool) -> _Sum:
    """Return P(a, x) over the weight: the sum over n >= 0 of x**n / ((a + 1) ... (a + n)) (DLMF 8.7.1).

    Only the lanes in `needed` are summed. The slope is reliable only `with_slope`, when it decides where the sum ends.
    """

    def add_term(n: Node, total: Node, slope: Node, term: Node, term_slope: Node) -> tuple[list[Node], Node]:
        """Add term n, given term n - 1. Each slope is a derivative in a."""
        inverse = 1 / (a + n)
        term_slope = (term_slope - term * inverse) * (x * inverse)
        term = term * (x * inverse)
        goes_on = abs(term_slope) > ROUNDING * abs(slope) if with_slope else term > ROUNDING * total
        return [total + term, slope + term_slope, term, term_slope], goes_on

    zero = a.like(0)
    one = a.like(1)
    total, slope, *_ = iterate(add_term, [one, zero, one, zero], needed, reads=[a, x])
    return _Sum(value=total, slope=slope)


def _upper_fraction(a: Node, x: Node, needed: Node, with_slope: bool) -> _Sum:
    """Return Q(a, x) over a times the weight. Legendre's fraction has a(n) = n (a - n), b(n) = x - a + 2n + 1.

    Only the lanes in `needed` are summed. The slope is reliable only `with_slope`, when the sum also waits for it.
    """

    def add_term(
        n: Node, total: Node, slope: Node, d: Node, d_slope: Node, delta: Node, delta_slope: Node
    ) -> tuple[list[Node], Node]:
        """Add Δ(n), given d = D(n - 1) and delta = Δ(n - 1). Each slope is a derivative in a."""
        ratio = n * (a - n) * d  # a(n) D(n - 1)
        ratio_slope = n * (d + (a - n) * d_slope)
        d = 1 / (x - a + (2 * n + 1) + ratio)
        d_slope = (1 - ratio_slope) * d * d
        delta_slope = -(ratio_slope * d + ratio * d_slope) * delta - ratio * d * delta_slope
        delta = -ratio * d * delta
        goes_on = abs(delta) > ROUNDING * total
        if with_slope:  # For a whole number a the fraction ends, but its derivative does not.
            goes_on |= abs(delta_slope) > ROUNDING * abs(slope)
        return [total + delta, slope + delta_slope, d, d_slope, delta, delta_slope], goes_on

    first = 1 / (x - a + 1)  # The total, D and Δ all start as 1 / b(0).
    first_slope = first * first
    total, slope, *_ = iterate(add_term, [first, first_slope] * 3, needed, reads=[a, x])
    return _Sum(value=total, slope=slope)


class _Tails(NamedTuple):
    """The factors of P(a, x) = weight * series, or of Q(a, x) = a * weight * fraction.

    Attributes:
        is_lower: The lanes in which the series has been summed. In the others, the fraction has.
        weight: x**a exp(-x) / Γ(a + 1).
        series: The result of `_lower_series`.
        fraction: The result of `_upper_fraction`.
    """

    is_lower: Node
    weight: Node
    series: _Sum
    fraction: _Sum


def _tails(a: Node, x: Node, with_slope: bool = False) -> _Tails:
    """Sum, in each lane, whichever of the series and the fraction converges fast."""
    weight = _weight(a, x)
    is_lower = x < a + 1
    needed = (weight > 0) & (a >= 0)
    return _Tails(
        is_lower=is_lower,
        weight=weight,
        series=_lower_series(a, x, needed & is_lower, with_slope),
        fraction=_upper_fraction(a, x, needed & ~is_lower, with_slope),
    )


def _with_limits(a: Node, x: Node, value: Node, below: float, above: float) -> Node:
    """Correct a value of P or Q at the edges of its domain, and make it NaN outside.

    `below` is its limit where x is 0 or a is infinite, and `above` where a is 0 or x is infinite.
    """
    value = select(x.apply("eq", 0) | a.apply("eq", np.inf), below, value)
    value = select(a.apply("eq", 0) | x.apply("eq", np.inf), above, value)
    return select((a >= 0) & (x >= 0) & ((a > 0) | (x > 0)), value, np.nan)


def lower_gamma(a: Node, x: Node) -> Node:
    """Return P(a, x), the integral of t**(a - 1) exp(-t) / Γ(a) from 0 to x."""
    is_lower, weight, series, fraction = _tails(a, x)
    value = select(is_lower, weight * series.value, 1 - a * weight * fraction.value)
    return _with_limits(a, x, value, below=0, above=1)


def _upper_for_small_shape(a: Node, x: Node) -> Node:
    """Return Q(a, x) = 1 - x**a / Γ(a + 1) * (1 + a * the sum over n >= 1 of (-x)**n / (n! (a + n))) (DLMF 8.7.3)."""
    total = a.like(0)
    for n in range(_ALTERNATING_TERMS, 0, -1):
        total = (total + 1 / (a + n)) * x * (-1 / n)
    # This is x**a / Γ(a + 1) - 1, with Γ(a + 1) = Γ(2 + a) / (1 + a).
    factor_less_one = expm1(a * log(x) - (log_gamma_about_two(a) - log1p(a)))
    return -factor_less_one - (1 + factor_less_one) * a * total


def upper_gamma(a: Node, x: Node) -> Node:
    """Return Q(a, x) = 1 - P(a, x), accurately where it is small."""
    is_lower, weight, series, fraction = _tails(a, x)
    complement = select(a < _SMALL_SHAPE, invoke(_upper_for_small_shape, a, x), 1 - weight * series.value)
    value = select(is_lower, complement, a * weight * fraction.value)
    return _with_limits(a, x, value, below=1, above=0)


def lower_gamma_slope(a: Node, x: Node) -> Node:
    """Return the derivative of P(a, x) in a, by the product rule on the factors in `_Tails`."""
    is_lower, weight, series, fraction = _tails(a, x, with_slope=True)
    growth = invoke(log, x) - digamma(a + 1)  # The derivative of the weight's logarithm.
    lower = growth * series.value + series.slope
    upper = (1 + a * growth) * fraction.value + a * fraction.slope
    value = select(x.apply("eq", 0), 0, weight * select(is_lower, lower, -upper))
    return select((a > 0) & (x >= 0), value, np.nan)


def _beta_fraction(a: Node, b: Node, x: Node, excess: Node, needed: Node) -> Node:
    """Return I(x; a, b) B(a, b) / (x**a (1 - x)**b), given the excess a - (a + b) x.

    This is the even part of DLMF 8.17.22, as DiDonato and Morris (1992) write it so that its terms do not cancel.
    """

    def add_term(n: Node, total: Node, d: Node, delta: Node) -> tuple[list[Node], Node]:
        """Add Δ(n), given d = D(n - 1) and delta = Δ(n - 1)."""
        odd = a + (2 * n - 1)
        shared = n * (b - n) * x / odd
        ratio = (a + (n - 1)) * (a + b + (n - 1)) * x / odd * shared * d  # a(n) D(n - 1)
        denominator = n + shared + (a + n) * (excess + 1 + n * (2 - x)) / (odd + 2)  # b(n)
        d = 1 / (denominator + ratio)
        delta = -ratio * d * delta
        return [total + delta, d, delta], abs(delta) > ROUNDING * total

    first = (a + 1) / (a * (excess + 1))  # The total, D and Δ all start as 1 / b(0).
    return iterate(add_term, [first] * 3, needed, reads=[a, b, x, excess])[0]


def incomplete_beta(a: Node, b: Node, x: Node) -> Node:
    """Return I(x; a, b), the integral of t**(a - 1) (1 - t)**(b - 1) / B(a, b) from 0 to x.

    Beyond about the mean, the fraction converges faster for I(1 - x; b, a) = 1 - I(x; a, b).
    """
    both = a + b
    y = 1 - x
    # This is x**a y**b / B(a, b), in factors that stay accurate for large a and b.
    density = _weight(a, both * x) / _weight(both, both) * _weight(b, both * y) * (a / both * b)
    excess = a * y - b * x
    is_lower = x * (both + 2) < a + 1
    # At the edges of the domain, the beta distribution has all its mass at one end.
    is_all_at_zero = a.apply("eq", 0) | b.apply("eq", np.inf)
    is_all_at_one = b.apply("eq", 0) | a.apply("eq", np.inf)
    is_in_domain = (a >= 0) & (b >= 0) & (x >= 0) & (x <= 1) & ~(is_all_at_zero & is_all_at_one)
    tail = density * _beta_fraction(
        a=select(is_lower, a, b),
        b=select(is_lower, b, a),
        x=select(is_lower, x, y),
        excess=select(is_lower, excess, -excess),
        needed=is_in_domain & (density > 0),
    )
    value = select(is_all_at_zero, 1, select(is_all_at_one, 0, select(is_lower, tail, 1 - tail)))
    return select(is_in_domain, select(x.apply("eq", 0), 0, select(x.apply("eq", 1), 1, value)), np.nan)
