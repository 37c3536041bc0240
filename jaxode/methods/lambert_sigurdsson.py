"""Lambert and Sigurdsson's (1972) multistep formula with variable matrix coefficients."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.algebra.polynomial import combine
from jaxode.methods.base import Method, Step, sampled_interpolant
from jaxode.work import Work

_POLE = 2 + 2**0.5 * 1j  # A root of 1 - 2z/3 + z**2/6.
# On g(theta) = g0 + g1 theta + g2 theta**2, the formula's weights come to these, each less Z/6.
_MOMENTS = (1, 1 / 2, 1 / 3)


class _PastSteps(NamedTuple):
    """The two points before the current one, newest first.

    Attributes:
        values: The states there, of shape (2, n).
        slopes: f at each.
        gaps: The step that led from each.
        known: How many of the two exist yet.
    """

    values: Array
    slopes: Array
    gaps: Array
    known: Array


@dataclass(frozen=True)
class LambertSigurdsson(Method):
    """The L-stable three-step formula of order 3: one linear solve a step, and no iteration.

    With Z = hJ and g = f - J y, at a constant step it reads
    (1 - 2Z/3 + Z**2/6) y_n = (1 + Z/3) y_(n-1)
        + h [(23/12 - Z/2) g_(n-1) - (4/3 - Z/2) g_(n-2) + (5/12 - Z/6) g_(n-3)].
    The bracket depends on the g only through their parabola, which is how it extends to uneven steps.
    """

    order = 3
    stiff = True
    has_estimate = False
    controller = "gustafsson"
    max_growth = 4.0

    @staticmethod
    def rational() -> tuple[list[float], list[float]]:
        """Return the numerator and the denominator of its stability function, for which g vanishes."""
        linear = -2 * _POLE.real / abs(_POLE) ** 2
        quadratic = 1 / abs(_POLE) ** 2
        return [1, linear + _MOMENTS[0]], [1, linear, quadratic]

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[_PastSteps, Work]:
        """Begin with no past. The first two steps are of order 2, which costs the solution no order."""
        blank = jnp.zeros((2, len(y)), y.dtype)
        return _PastSteps(values=blank, slopes=blank, gaps=jnp.stack([h, h]), known=jnp.int32(0)), Work()

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: _PastSteps) -> Step:
        """Take one step; the quadratic in Z splits into a single complex factor."""
        slope = f(t, y)
        jacobian = f.jacobian(t, y)
        # g = f - J y at the two past points, less its value now.
        g = [
            past_slope - slope - f.derivative(t, y, past_value - y)
            for past_value, past_slope in zip(memory.values, memory.slopes, strict=True)
        ]

        # Fit slope + trend theta + bend theta**2, by divided differences. The points are at -near and -(near + far).
        near, far = memory.gaps / h
        bend = jnp.where(memory.known > 1, ((g[1] - g[0]) / far - g[0] / near) / (near + far), 0)
        trend = jnp.where(memory.known > 0, bend * near - g[0] / near, h * f.time_derivative(t, y))

        # By partial fractions, with p the pole, y_new = y - (6 / Im p) Im[(p / h - J)^-1 right_side].
        right_side = combine(_MOMENTS, [slope, trend, bend]) - _POLE / 6 * (slope + trend + bend)
        factors = f.factor(jacobian, _POLE / h)
        y_new = y - (6 / _POLE.imag) * f.solve(jacobian, factors, right_side).imag

        following = _PastSteps(
            values=jnp.stack([y, memory.values[0]]),
            slopes=jnp.stack([slope, memory.slopes[0]]),
            gaps=jnp.stack([h, memory.gaps[0]]),
            known=jnp.minimum(memory.known + 1, 2),
        )
        return Step(
            y=y_new,
            error=None,
            interpolant=lambda: sampled_interpolant(self, self.order, f, t, y, h, memory, y_new),
            work=Work(f_evals=1, jacobians=1, factorizations=1),
            memory=following,
        )
