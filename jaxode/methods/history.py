"""The past of a variable-order method, as one polynomial with coefficients z_j = h**j y^(j) / j!."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.algebra.polynomial import powers_of, shift


class History(NamedTuple):
    """The polynomial, and the state of the step and order control.

    Attributes:
        z: The coefficients, scaled for `h`. Rows above the degree are no part of the polynomial, but after a step
            the first of them estimates the next coefficient. So changing the order means only changing `degree`.
        h: The last step.
        degree: The degree of the polynomial, which picks the formula.
        family: Which ladder of formulas is in use.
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
        """Set out from y with the step h. This also trims, so that all orders can run the same arithmetic."""
        factors = powers_of(h / self.h, len(self.z))
        factors = [factor if j < 2 else jnp.where(j <= self.degree, factor, 0) for j, factor in enumerate(factors)]
        return self._replace(z=(self.z * jnp.stack(factors)[:, None]).at[0].set(y), h=h)

    def trimmed(self) -> History:
        """Set the rows above the degree to zero."""
        return self._replace(z=jnp.where(jnp.arange(len(self.z))[:, None] <= self.degree, self.z, 0))

    def predicted(self) -> History:
        """Move on by one step."""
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
        return coefficients.at[1].add(coefficients[0] - y).at[0].set(y)
