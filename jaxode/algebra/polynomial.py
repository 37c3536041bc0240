"""Linear combinations of vectors, and polynomials with vector coefficients in ascending powers."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import cache
from math import comb, perm
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# (x, j): the j-th derivative at the point x.
Condition = tuple[float, int]
Weights = Iterable[float | Fraction]  # Constants, which are known while tracing.


def combine(weights: Weights, vectors: Sequence[Array] | Array) -> Array:
    """Sum vectors with constant weights. Zero weights and missing vectors are left out."""
    total = None
    for weight, vector in zip(weights, vectors, strict=False):
        if weight != 0:
            term = vector if weight == 1 else lax.mul(vector.dtype.type(weight), vector)
            total = term if total is None else lax.add(total, term)
    return jnp.zeros_like(vectors[0]) if total is None else total


def transform(matrix: Iterable[Weights], vectors: Sequence[Array] | Array) -> Array:
    """Apply a constant matrix to a stack of vectors, elementwise: an accelerator's matmul would round."""
    rows = list(vectors)
    return jnp.stack([combine(weights, rows) for weights in matrix])


def evaluate(coefficients: Array, x: Array | float) -> Array:
    """Return sum_j coefficients[j] x**j, by Horner's rule."""
    *lower, total = jnp.unstack(coefficients)
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total


def powers_of(x: Array, count: int) -> list[Array]:
    """List the first `count` of 1, x, x**2 and so on. Each is the product of two halves, to keep the chain short."""
    powers = [jnp.ones_like(x), x]
    for j in range(2, count):
        powers.append(powers[j // 2] * powers[j - j // 2])
    return powers[:count]


def rescale(coefficients: Array, ratio: Array) -> Array:
    """Return the coefficients of p(ratio * x)."""
    return coefficients * jnp.stack(powers_of(ratio, len(coefficients)))[:, None]


def centred(coefficients: Array, x: Array) -> Array:
    """Return the coefficients of p(x + s) as a polynomial in s, by repeated synthetic division."""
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
    """Return, exactly, the matrix that takes the values of the conditions to a polynomial that meets them.

    Column i holds the coefficients of the polynomial that gives 1 for condition i, and 0 for the others.

    Examples:
        The line through the values at 0 and 1 is y0 + (y1 - y0) x:

        >>> cardinal(((0, 0), (1, 0))).astype(int).tolist()
        [[1, 0], [-1, 1]]
    """
    size = len(conditions)
    rows = []
    for i, (x, j) in enumerate(conditions):
        of_powers = [perm(k, j) * Fraction(x) ** max(k - j, 0) for k in range(size)]  # The j-th derivative of x**k.
        of_identity = [Fraction(i == k) for k in range(size)]
        rows.append(of_powers + of_identity)
    # Gauss-Jordan elimination turns the identity into the inverse.
    for k in range(size):
        rows[k:] = sorted(rows[k:], key=lambda row: row[k] == 0)  # Bring up a pivot that is not zero.
        rows[k] = [entry / rows[k][k] for entry in rows[k]]
        for i in range(size):
            if i != k and rows[i][k]:
                rows[i] = [entry - rows[i][k] * top for entry, top in zip(rows[i], rows[k], strict=True)]
    return np.array([row[size:] for row in rows], object)


class Curve(NamedTuple):
    """The polynomial p(x) = y + sum_j x**(j + 1) (basis @ vectors)_j.

    Attributes:
        y: The value at 0, of shape (n,).
        basis: A constant matrix, of shape (degree, len(vectors)).
        vectors: Arrays of shape (n,), such as a step's stages.
    """

    y: Array
    basis: np.ndarray
    vectors: Sequence[Array]

    def coefficients(self) -> Array:
        """Return the coefficients of p, of shape (degree + 1, n)."""
        return jnp.concatenate([self.y[None], transform(self.basis, self.vectors)])

    def onward(self) -> Array:
        """Return the coefficients of (p(1 + x) - p(1)) / x, which continues p beyond the end of its step."""
        powers = range(1, len(self.basis) + 1)
        binomials = np.array([[comb(j, i) for j in powers] for i in powers])
        return transform(binomials @ self.basis, self.vectors)

    def value(self, x: float) -> Array:
        """Return p(x) at a constant point, which is cheaper than finding the coefficients."""
        return self.y + combine(x ** np.arange(1, len(self.basis) + 1) @ self.basis, self.vectors)

    def slope(self, x: float) -> Array:
        """Return dp/dx at a constant point."""
        powers = np.arange(len(self.basis))
        return combine((powers + 1) * x**powers @ self.basis, self.vectors)


def fit(y: Array, data: dict[Condition, Array]) -> Curve:
    """Return the polynomial that is y at 0 and meets the other conditions.

    `data` maps (x, j) to the j-th derivative at x.
    Working with differences from y keeps rounding in proportion to the change over the step.
    """
    differences = [value - y if j == 0 else value for (_, j), value in data.items()]
    # The difference at 0 is zero, and so is the constant term. That leaves out the first column and the first row.
    basis = cardinal(((0, 0), *data))[1:, 1:].astype(float)
    return Curve(y=y, basis=basis, vectors=differences)


def hermite(y: Array, y_new: Array, slope: Array, slope_new: Array) -> Curve:
    """Return the cubic with the given values and slopes at 0 and 1."""
    return fit(y, {(1, 0): y_new, (0, 1): slope, (1, 1): slope_new})
