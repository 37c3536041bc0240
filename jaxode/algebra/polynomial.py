"""Linear combinations of vectors, and polynomials with vector coefficients in ascending powers."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from math import comb, perm
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# (x, j): the j-th derivative at the point x.
Condition = tuple[Any, int]


def combine(weights: Any, vectors: Sequence[Array] | Array) -> Array:
    """Sum vectors with constant weights. Zero weights and missing vectors are left out."""
    total = None
    for weight, vector in zip(weights, vectors, strict=False):
        if weight != 0:
            term = vector if weight == 1 else lax.mul(vector.dtype.type(weight), vector)
            total = term if total is None else lax.add(total, term)
    return jnp.zeros_like(vectors[0]) if total is None else total


def transform(matrix: Any, vectors: Sequence[Array] | Array) -> Array:
    """Apply a constant matrix to a stack of vectors, elementwise: an accelerator's matmul would round."""
    rows = list(vectors)
    return jnp.stack([combine(weights, rows) for weights in matrix])


def evaluate(coefficients: Array, x: Any) -> Array:
    """Evaluate by Horner's rule."""
    *lower, total = jnp.unstack(coefficients)
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total


def powers_of(x: Array, count: int) -> list[Array]:
    """List 1, x, x**2 and so on."""
    powers = [jnp.ones_like(x), x]
    for j in range(2, count):
        powers.append(powers[j // 2] * powers[j - j // 2])
    return powers[:count]


def rescale(coefficients: Array, ratio: Array) -> Array:
    """Return the coefficients of p(ratio * x)."""
    return coefficients * jnp.stack(powers_of(ratio, len(coefficients)))[:, None]


def centred(coefficients: Array, x: Array) -> Array:
    """Return the coefficients of p(x + .), by repeated synthetic division."""
    rows = list(coefficients)
    for lowest in range(len(rows) - 1):
        for j in reversed(range(lowest, len(rows) - 1)):
            rows[j] = rows[j] + x * rows[j + 1]
    return jnp.stack(rows)


def shift(coefficients: Array, by: int) -> Array:
    """Return the coefficients of p(x + by), where `by` is 1 or -1."""
    size = len(coefficients)
    matrix = np.array([[comb(j, i) * by ** abs(j - i) for j in range(size)] for i in range(size)])
    return transform(matrix, coefficients)


@cache
def cardinal(conditions: tuple[Condition, ...]) -> np.ndarray:
    """Return, exactly, the matrix that takes the values of the conditions to a polynomial that meets them."""
    size = len(conditions)
    rows = [
        [perm(k, j) * Fraction(x) ** max(k - j, 0) for k in range(size)] + [Fraction(i == k) for k in range(size)]
        for i, (x, j) in enumerate(conditions)
    ]
    for k in range(size):
        rows[k:] = sorted(rows[k:], key=lambda row: row[k] == 0)
        rows[k] = [entry / rows[k][k] for entry in rows[k]]
        for i in range(size):
            if i != k and rows[i][k]:
                rows[i] = [entry - rows[i][k] * top for entry, top in zip(rows[i], rows[k], strict=True)]
    return np.array([row[size:] for row in rows], object)


class Curve(NamedTuple):
    """The polynomial y + sum_j x**(j + 1) (basis @ vectors)_j, for a constant matrix `basis`."""

    y: Array
    basis: np.ndarray
    vectors: Sequence[Array]

    def coefficients(self) -> Array:
        """Multiply it out."""
        return jnp.concatenate([self.y[None], transform(self.basis, self.vectors)])

    def onward(self) -> Array:
        """Return the coefficients of (p(1 + x) - p(1)) / x."""
        powers = range(1, len(self.basis) + 1)
        return transform(np.array([[comb(j, i) for j in powers] for i in powers]) @ self.basis, self.vectors)

    def value(self, x: float) -> Array:
        """Evaluate it at a constant point, which is cheaper than finding the coefficients."""
        return self.y + combine(x ** np.arange(1, len(self.basis) + 1) @ self.basis, self.vectors)

    def slope(self, x: float) -> Array:
        """Evaluate its derivative, likewise."""
        powers = np.arange(len(self.basis))
        return combine((powers + 1) * x**powers @ self.basis, self.vectors)


def fit(y: Array, data: dict[Condition, Array]) -> Curve:
    """Return the polynomial that is y at 0 and meets the other conditions.

    Working with differences from y keeps rounding in proportion to the change over the step.
    """
    differences = [value - y if j == 0 else value for (_, j), value in data.items()]
    return Curve(y=y, basis=cardinal(((0, 0), *data))[1:, 1:].astype(float), vectors=differences)


def hermite(y: Array, y_new: Array, slope: Array, slope_new: Array) -> Curve:
    """Return the cubic with the given values and slopes at 0 and 1."""
    return fit(y, {(1, 0): y_new, (0, 1): slope, (1, 1): slope_new})
