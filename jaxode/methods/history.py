"""The past of a variable-order method, as one polynomial in Nordsieck's form.

About the current time t, the solution is y(t + x h) = sum_j z_j x**j, with z_j = h**j y^(j) / j!. So changing the step
by a ratio r multiplies z_j by r**j, and moving on by one step expands the polynomial about x = 1.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.algebra.polynomial import powers_of, shift

FIRST_WAIT = 2  # The steps that a fresh history takes before its step and order are first reviewed.


class History(NamedTuple):
    """The polynomial, and the state of the step and order control.

    Attributes:
        z: The coefficients, scaled for `h`, of shape (highest degree + 1, n). Rows above the degree are no part of
            the polynomial, but after a step the first of them estimates the next coefficient. So changing the order
            means only changing `degree`.
        h: The last step.
        degree: The degree of the polynomial, which picks the formula.
        family: Which family of formulas is in use, as an index into `Nordsieck.families`.
        wait: The steps left until step and order are next reviewed.
        failures: The rejections in a row.
        setbacks: The rejections since the step was last held for a full wait.
        change: The last correction to the leading coefficient.
        matrix: The Newton matrix, or None.
    """

    z: Array
    h: Scalar
    degree: Array
    family: Array
    wait: Array
    failures: Array
    setbacks: Array
    change: Vector
    matrix: Any

    def scaled(self, y: Vector, h: Scalar) -> History:
        """Rescale for a step h that starts at y, and zero the rows above the degree.

        With those rows zero, all orders can run the same arithmetic.
        """
        factors = powers_of(h / self.h, len(self.z))
        for j in range(2, len(factors)):  # The degree is at least 1.
            factors[j] = jnp.where(j <= self.degree, factors[j], 0)
        z = self.z * jnp.stack(factors)[:, None]
        return self._replace(z=z.at[0].set(y), h=h)

    def trimmed(self) -> History:
        """Set the rows above the degree to zero."""
        return self._replace(z=jnp.where(jnp.arange(len(self.z))[:, None] <= self.degree, self.z, 0))

    def predicted(self) -> History:
        """Expand the polynomial about the end of the step: z_i becomes sum_j binom(j, i) z_j."""
        return self._replace(z=shift(self.z, 1))

    def leading(self) -> Vector:
        """Return the leading coefficient, by selects rather than a gather."""
        leading = self.z[1]
        for j in range(2, len(self.z)):
            leading = jnp.where(self.degree == j, self.z[j], leading)
        return leading

    def interpolant(self, y: Vector) -> Array:
        """Expand the polynomial about the start of the step just taken, and tilt it to pass through y there."""
        coefficients = shift(self.trimmed().z, -1)
        # Moving the miss from the constant term to the linear one leaves the value at the end of the step as it is.
        return coefficients.at[1].add(coefficients[0] - y).at[0].set(y)
