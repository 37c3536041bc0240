"""The logarithm of the gamma function, its derivatives, and Hurwitz's zeta function.

Equations are numbered as in NIST's Digital Library of Mathematical Functions (DLMF).
"""

import math
from fractions import Fraction
from functools import cache

import numpy as np

from jaxode.compiler.graph.nodes import Node, select
from jaxode.compiler.trace.elementary import circular, exp, log, polynomial, power
from jaxode.compiler.trace.special.building import invoke, iterate

ASYMPTOTIC = 10  # From this argument on, the series in Bernoulli's numbers reach rounding within `_BERNOULLI_TERMS`.
_BERNOULLI_TERMS = 11
_TAYLOR_TERMS = 28  # About 2, the terms of log Γ fall by a factor 4 or more within a distance of 1/2.
_MOST_ZETA_TERMS = 64  # If the exponent is too large for the asymptotic series by then, the rest is below rounding.


@cache
def _bernoulli() -> dict[int, float]:
    """Return Bernoulli's numbers B(n) by n = 2, 4, ..., from the sum over k <= n of binomial(n + 1, k) B(k) = 0."""
    numbers = [Fraction(1)]
    for n in range(1, 2 * _BERNOULLI_TERMS + 1):
        earlier_terms = sum(math.comb(n + 1, k) * number for k, number in enumerate(numbers))
        numbers.append(-earlier_terms / Fraction(n + 1))
    return {n: float(numbers[n]) for n in range(2, len(numbers), 2)}


def _is_whole(x: Node) -> Node:
    return x.apply("eq", x.apply("rint"))


def _is_pole(x: Node) -> Node:
    return (x <= 0) & _is_whole(x)


def stirling_correction(x: Node) -> Node:
    """Return log Γ(x) - (x - 1/2) log x + x - log(2π) / 2, for x >= `ASYMPTOTIC` (DLMF 5.11.1).

    That is the sum over even n >= 2 of B(n) / (n (n - 1) x**(n - 1)).
    """
    inverse = 1 / x
    return inverse * polynomial(inverse * inverse, [number / (n * (n - 1)) for n, number in _bernoulli().items()])


def log_gamma_about_two(z: Node) -> Node:
    """Return log Γ(2 + z) = (1 - γ) z + the sum over k >= 2 of ζ(k, 2) (-z)**k / k, for |z| <= 1/2 (DLMF 5.7.3)."""
    from scipy.special import zeta as hurwitz  # Slow to import, and seldom needed.

    terms = [(-1) ** k * float(hurwitz(k, 2)) / k for k in range(2, _TAYLOR_TERMS + 1)]
    return z * polynomial(z, [1 - np.euler_gamma, *terms])


def _log_gamma(x: Node) -> Node:
    """Return log |Γ(x)|: by Stirling's series for large x, and otherwise by Γ(x + 1) = x Γ(x) from within 1/2 of 2.

    That keeps the relative accuracy at the zeros 1 and 2. Below -1/2, Γ(x) Γ(-x) = -π / (x sin πx).
    """
    is_reflected = x < -0.5
    w = select(is_reflected, -x, x)
    whole = w.apply("rint")
    z = w - whole
    # |Γ(w)| is Γ(2 + z) over this product if whole < 2, and otherwise Γ(2 + z) times it.
    product = select(whole < 1, abs(w) * (1 + w), select(whole < 2, w, 1))
    for k in range(2, ASYMPTOTIC):
        product = select(whole > k, product * (z + k), product)
    is_large = w >= ASYMPTOTIC
    logarithm = log(select(is_large, w, product))  # One logarithm serves both cases.
    by_stirling = (w - 0.5) * (logarithm - 1) + (stirling_correction(w) + (math.log(2 * math.pi) - 1) / 2)
    by_recurrence = log_gamma_about_two(z) + select(whole < 2, -logarithm, logarithm)
    value = select(is_large, by_stirling, by_recurrence)
    reflected = -log(abs(w * circular("sin", math.pi * z)) / math.pi) - value
    return select(_is_pole(x), np.inf, select(is_reflected, reflected, value))


def log_gamma(x: Node) -> Node:
    """Return log |Γ(x)|."""
    return invoke(_log_gamma, x)


def _digamma(x: Node) -> Node:
    """Return ψ(x) ~ log x - 1 / (2x) - the sum over even n >= 2 of B(n) / (n x**n) (DLMF 5.11.2).

    A small x is first raised, by ψ(x) = ψ(x + 1) - 1 / x. Below 0, ψ(x) = ψ(1 - x) - π / tan πx.
    """
    w = select(x < 0, 1 - x, x)
    # The sum of 1 / (w + k) is the logarithmic derivative of the product of w + k, which takes only one division.
    product = w
    slope = w.like(1)
    for k in range(1, ASYMPTOTIC):
        product, slope = product * (w + k), slope * (w + k) + product
    is_small = w < ASYMPTOTIC
    shifted = select(is_small, w + ASYMPTOTIC, w)
    inverse = 1 / shifted
    series = inverse * polynomial(inverse * inverse, [number / n for n, number in _bernoulli().items()])
    value = log(shifted) - inverse * (0.5 + series) - select(is_small, slope / product, 0)
    reflected = value - math.pi / circular("tan", math.pi * (x - x.apply("rint")))
    return select(_is_pole(x), np.nan, select(x < 0, reflected, value))


def digamma(x: Node) -> Node:
    """Return ψ(x), the derivative of log Γ(x)."""
    return invoke(_digamma, x)


def _zeta_tail(s: Node, w: Node) -> Node:
    """Return ζ(s, w) by Euler and Maclaurin's formula (DLMF 25.11.43); or 0 if w is too small for that.

    That is w**(1 - s) times: 1 / (s - 1) + 1 / (2w) + the sum over even n >= 2 of B(n) s ... (s + n - 2) / (n! w**n).
    """
    inverse = 1 / w
    total = 1 / (s - 1) + 0.5 * inverse
    factor = s * inverse * inverse  # s (s + 1) ... (s + n - 2) / w**n
    for n, number in _bernoulli().items():
        total += factor * (number / math.factorial(n))
        factor *= (s + (n - 1)) * inverse * ((s + n) * inverse)
    return select(w < s + (ASYMPTOTIC - 1), 0, power(w, 1 - s) * total)


def zeta(s: Node, q: Node) -> Node:
    """Return ζ(s, q), the sum over k >= 0 of (q + k)**-s.

    The terms with a base near zero are added one by one. The asymptotic series gives those above them and, if q is
    far below zero, those below.
    """
    is_even = _is_whole(s * 0.5)
    # A negative base needs a whole exponent, and no base may be zero.
    is_defined = (s > 1) & (s < np.inf) & (q < np.inf) & ((q > 0) | (_is_whole(s) & ~_is_whole(q)))

    # The bases first, first + 1, ..., first + count - 1 are added one by one. None is over `reach` below zero.
    reach = select(s + ASYMPTOTIC < _MOST_ZETA_TERMS, s + ASYMPTOTIC, _MOST_ZETA_TERMS)
    is_far_below = q < -reach
    first = select(is_far_below, q + (-q - reach).apply("ceil"), q)
    count = (s + ASYMPTOTIC - first).apply("ceil")
    most = select(first < 0, (_MOST_ZETA_TERMS - first).apply("ceil"), _MOST_ZETA_TERMS)
    count = select(count < 0, 0, select(count < most, count, most))

    def add_term(k: Node, total: Node) -> tuple[list[Node], Node]:
        return [total + invoke(power, first + (k - 1), -s)], k < count

    (near,) = iterate(add_term, [s.like(0)], needed=is_defined & (count > 0), reads=[s, first, count])
    above = invoke(_zeta_tail, s, first + count)
    # The bases q, ..., first - 1, with their signs changed.
    below = invoke(_zeta_tail, s, 1 - first) - invoke(_zeta_tail, s, 1 - q)
    value = near + above + select(is_far_below, select(is_even, below, -below), 0)
    is_infinite = s.apply("eq", 1) | (_is_pole(q) & is_even & (abs(s) < np.inf))
    return select(is_infinite, np.inf, select(is_defined, value, np.nan))


def polygamma(n: Node, x: Node) -> Node:
    """Return the n-th derivative of ψ(x), which for n > 0 is (-1)**(n + 1) n! ζ(n + 1, x) (DLMF 25.11.12)."""
    factorial = invoke(exp, log_gamma(n + 1)).apply("rint")
    value = select(_is_whole(n * 0.5), -factorial, factorial) * zeta(n + 1, x)
    return select(_is_whole(n) & (n >= 0), select(n.apply("eq", 0), digamma(x), value), np.nan)
