"""The derivative rule that JAX lacks for `igamma_grad_a`, the derivative of P(a, x) = gammainc(a, x) in a.

Once a solve is differentiated in a, that primitive is part of the right-hand side. Its Jacobian and its derivative in
time then need this rule, on any back end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad

# Beyond x = a + 10 sqrt(a) + 50, 1 - P(a, x) and its derivatives are below rounding.
_DEVIATIONS = 10
_MARGIN = 50
_MOST_TERMS = 1_000_000  # As in the kernel's own series.
_ROUNDING_MARGIN = 100  # The series ends at a weight this many times below the rounding of the first.


class _Series(NamedTuple):
    """The state of the sum in `_second_derivative`.

    Attributes:
        n: The number of the next term.
        weight: That term's w.
        growth: That term's g.
        growth_slope: That term's g'.
        total: The sum of the terms before it.
    """

    n: Array
    weight: Array
    growth: Array
    growth_slope: Array
    total: Array


def _mixed_derivative(a: Array, x: Array) -> Array:
    """Return the derivative of P in a and in x: x**(a - 1) exp(-x) / Γ(a) * (log x - ψ(a))."""
    vanishes = (x == 0) & (a > 1)
    logarithm = jnp.log(jnp.where(vanishes, 1, x))
    density = jnp.exp((a - 1) * logarithm - x - lax.lgamma(a))
    return jnp.where(vanishes, 0, density * (logarithm - lax.digamma(a)))


def _second_derivative(a: Array, x: Array) -> Array:
    """Return the second derivative of P in a. Where x is far above a, its error is small only in absolute terms.

    P is the sum over n >= 0 of the weights w = x**(a + n) exp(-x) / Γ(a + n + 1) (DLMF 8.7.1). The derivative of log w
    is g = log x - ψ(a + n + 1), so the second derivative of w is w (g**2 + g').
    """
    a, x = jnp.broadcast_arrays(a, x)
    vanishes = (x == 0) | (x > a + _DEVIATIONS * jnp.sqrt(a) + _MARGIN)
    x = jnp.where(vanishes, 1, x)
    first_weight = jnp.where(vanishes, 0, jnp.exp(a * jnp.log(x) - x - lax.lgamma(a + 1)))

    def is_unconverged(series: _Series) -> Array:
        negligible = jnp.finfo(x.dtype).eps / _ROUNDING_MARGIN * first_weight
        return jnp.any(series.weight > negligible) & (series.n < _MOST_TERMS)

    def add_term(series: _Series) -> _Series:
        """Add term n, and advance to the next by Γ(z + 1) = z Γ(z), with z = a + n + 1."""
        inverse = 1 / (a + series.n + 1)
        total = series.total + series.weight * (series.growth**2 + series.growth_slope)
        return _Series(
            n=series.n + 1,
            weight=series.weight * x * inverse,
            growth=series.growth - inverse,
            growth_slope=series.growth_slope + inverse**2,
            total=total,
        )

    growth = jnp.log(x) - lax.digamma(a + 1)
    growth_slope = -lax.polygamma(jnp.ones_like(a), a + 1)
    initial = _Series(
        n=jnp.zeros((), x.dtype),
        weight=first_weight,
        growth=growth,
        growth_slope=growth_slope,
        total=jnp.zeros_like(first_weight),
    )
    final = lax.while_loop(is_unconverged, add_term, initial)
    return jnp.where((final.n < _MOST_TERMS) & ~jnp.isnan(first_weight), final.total, jnp.nan)


def register_derivatives() -> None:
    """Give JAX the rule, unless it has one of its own."""
    if lax.igamma_grad_a_p not in ad.primitive_jvps:
        ad.defjvp(
            lax.igamma_grad_a_p,
            lambda tangent, a, x: tangent * _second_derivative(a, x),
            lambda tangent, a, x: tangent * _mixed_derivative(a, x),
        )
