"""One step of dy = f dt + G dW, given the increment of the Brownian path.

The state y has the shape (n,), and W and H (see `brownian.Increment`) have the shape (sources,). A method never needs
the matrix G, only its products with vectors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.methods.base import Method
from jaxode.stochastic.brownian import Increment

ITO = "ito"
STRATONOVICH = "stratonovich"


class Equation(NamedTuple):
    """A stochastic equation on a flat state, in the calculus of the method that is given it.

    Attributes:
        drift: f, from (t, y).
        noise: G(t, y) v, from (t, y, v), where v has an entry for each source of noise.
        solve: Solves (I - c J) x = b, from (t, y, c, b), where J is df/dy at (t, y).
    """

    drift: Callable[[Array, Array], Array]
    noise: Callable[[Array, Array, Array], Array]
    solve: Callable[[Array, Array, Array, Array], Array]


class StochasticMethod(Method):
    """The base of these methods, which define `advanced` in place of `step`.

    Attributes:
        calculus: The sense, Itô's or Stratonovich's, of the equation that its steps converge to.
        drifts: How many times a step evaluates the drift.
        needs_H: Whether a step uses the H of its increment, as well as W.
        needs_smooth_noise: Whether its order rests on derivatives of G.
    """

    calculus = ITO
    drifts = 1
    needs_H = False
    needs_smooth_noise = False

    def advanced(self, equation: Equation, t: Array, y: Array, h: Array, increment: Increment) -> Array:
        """Return the state at t + h. The length h may be zero."""
        raise NotImplementedError


@dataclass(frozen=True)
class EulerMaruyama(StochasticMethod):
    """y + h f + G W. Its strong order is 1/2, or 1 for additive noise, and its weak order 1."""

    def advanced(self, equation: Equation, t: Array, y: Array, h: Array, increment: Increment) -> Array:
        """Take one step."""
        return y + h * equation.drift(t, y) + equation.noise(t, y, increment.W)


@dataclass(frozen=True)
class LinearlyImplicit(StochasticMethod):
    """y + (I - theta h J)^-1 (h f(t + theta h, y) + G W), for a stiff drift. Its orders are those of Euler-Maruyama.

    Attributes:
        theta: With 1/2, a fast component has the right variance however long the step, but its transients die slowly.
            With 1, they die at once, and so does most of its variance.
    """

    theta: float
    stiff = True

    def advanced(self, equation: Equation, t: Array, y: Array, h: Array, increment: Increment) -> Array:
        """Take one step."""
        later = t + self.theta * h
        explicit = h * equation.drift(later, y) + equation.noise(t, y, increment.W)
        return y + equation.solve(later, y, self.theta * h, explicit)


@dataclass(frozen=True)
class ShARK(StochasticMethod):
    """The shifted additive-noise Runge-Kutta method of Foster, dos Reis and Strange (arXiv:2210.17543).

    For additive noise its strong order is 3/2 and its weak order 2. For other noise that commutes, both are 1.
    """

    calculus = STRATONOVICH
    drifts = 2
    needs_H = True
    needs_smooth_noise = True

    def advanced(self, equation: Equation, t: Array, y: Array, h: Array, increment: Increment) -> Array:
        """Take one step, with the stages a at the time t, and b at s = t + 5 h / 6.

        a  = y + G(t, y) H
        b  = a + 5/6 (h f(t, a) + G(t, a) W)
        y+ = y + h (2/5 f(t, a) + 3/5 f(s, b)) + G(t, a) (2/5 W + 6/5 H) + G(s, b) (3/5 W - 6/5 H)
        """
        f = equation.drift
        G = equation.noise
        W, H = increment
        a = y + G(t, y, H)
        drift_at_a = f(t, a)
        s = t + 5 / 6 * h
        b = a + 5 / 6 * (h * drift_at_a + G(t, a, W))
        drift = 2 / 5 * drift_at_a + 3 / 5 * f(s, b)
        return y + h * drift + G(t, a, 2 / 5 * W + 6 / 5 * H) + G(s, b, 3 / 5 * W - 6 / 5 * H)


@dataclass(frozen=True)
class SRIW1(StochasticMethod):
    """Rößler's method (SIAM J. Numer. Anal. 48, 2010), of strong order 3/2 for diagonal noise or a single source."""

    drifts = 2
    needs_H = True
    needs_smooth_noise = True

    def advanced(self, equation: Equation, t: Array, y: Array, h: Array, increment: Increment) -> Array:
        """Take one step, with two stages for the drift and four for the noise.

        For each source, A, B and C are the iterated integrals I_11 / sqrt(h), I_10 / h and I_111 / h:

            A = (W^2 - h) / (2 sqrt(h)),    B = W / 2 + H,    C = (W^3 - 3 h W) / (6 h)

        The stage g_i is the sum of the columns of G at y_i.
        """
        f = equation.drift
        G = equation.noise
        W, H = increment
        root_h = jnp.sqrt(h)
        ones = jnp.ones_like(W)
        over_root_h = 1 / jnp.where(h > 0, root_h, 1)
        A = (W**2 - h) * (over_root_h / 2)
        B = W / 2 + H
        C = (W**3 - 3 * h * W) * (over_root_h**2 / 6)

        f1 = f(t, y)
        g1 = G(t, y, ones)
        y2 = y + h / 4 * f1 + root_h / 2 * g1
        y3 = y + h * f1 - root_h * g1
        g2 = G(t + h / 4, y2, ones)
        g3 = G(t + h, y3, ones)
        y4 = y + h / 4 * f1 + root_h * (-5 * g1 + 3 * g2 + g3 / 2)
        f2 = f(t + 3 / 4 * h, y + 3 / 4 * h * f1 + 3 / 2 * G(t, y, B))
        noise = (
            G(t, y, -W - A + 2 * B - 2 * C)
            + G(t + h / 4, y2, (4 * W + 4 * A - 4 * B + 5 * C) * (1 / 3))
            + G(t + h, y3, (2 * W - A - 2 * B - 2 * C) * (1 / 3))
            + G(t + h / 4, y4, C)
        )
        return y + h / 3 * (f1 + 2 * f2) + noise


METHODS: dict[str, StochasticMethod] = {
    "euler": EulerMaruyama(),
    "linearly_implicit": LinearlyImplicit(theta=0.5),
    "linearly_implicit_euler": LinearlyImplicit(theta=1.0),
    "shark": ShARK(),
    "sriw1": SRIW1(),
}
