"""Rosenbrock methods, which solve linear systems with the exact Jacobian and never iterate.

See Hairer and Wanner, Solving ODEs II, sections IV.7 and VI.4.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import jax.numpy as jnp
import numpy as np

from jaxode.algebra.field import Field, Jacobian, Scalar, Vector
from jaxode.algebra.polynomial import Curve, combine
from jaxode.algebra.trees import order_of, stage_weights
from jaxode.core.types import MethodMemory
from jaxode.methods.base import Method, Step, sampled_interpolant, with_interior_error
from jaxode.methods.tableau import Row, Rows, square
from jaxode.work import Work


@dataclass(frozen=True)
class Rodas(Method):
    """A stiffly accurate method, whose last stage is also its error estimate.

    With u_i = y + sum_j a_ij k_j, each stage solves
    (M / (gamma h) - J) k_i = f(t + c_i h, u_i) + h d_i df/dt + M sum_j coupling_ij k_j / h.
    """

    gamma: float
    a: Rows
    coupling: Rows
    c: Row
    d: Row
    dense: Rows
    stiff = True
    sees_end = True
    accepts_mass = True
    controller = "gustafsson"

    @cached_property
    def classical(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients alpha, alpha + Gamma and b, in which the order conditions are written."""
        gamma = np.linalg.inv(np.eye(len(self.a)) / self.gamma - square(self.coupling))
        alpha = square(self.a) @ gamma
        return alpha, alpha + gamma, alpha[-1] + gamma[-1]

    @cached_property
    def order(self) -> int:
        """The order, from the order conditions."""
        weights = stage_weights(*self.classical[:2])
        return order_of(lambda tree: self.classical[2] @ weights(tree))

    @property
    def error_order(self) -> int:
        """The embedded formula is one order lower."""
        return self.order

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory = ()) -> Step:
        """Take one linearly implicit step."""
        return self.step_with(f, f.jacobian(t, y), h)[0]

    def step_with(self, f: Field, jacobian: Jacobian, h: Scalar) -> tuple[Step, list[Vector]]:
        """Step from where a Jacobian was taken, and return the stages too. They all share one factorisation."""
        t = jacobian.t
        y = jacobian.y
        rate = 1 / h
        factors = f.factor(jacobian, rate * (1 / self.gamma))
        solve = partial(f.solve, jacobian, factors)
        drift = h * f.time_derivative(t, y)
        k = [solve(f(t, y) + self.d[0] * drift)]
        u = y
        previous = self.a[0]
        for a, coupling, c, d in zip(self.a[1:], self.coupling[1:], self.c[1:], self.d[1:], strict=True):
            u = u + k[-1] if a == (*previous, 1) else y + combine(a, k)
            k.append(solve(f(t + c * h, u) + d * drift + rate * f.mass(combine(coupling, k))))
            previous = a
        y_new = u + k[-1]
        estimate = k[-1]
        curve = self.curve(y, k)
        if f.has_integrals(y):  # The adjoint reads no interpolant.
            shares = [f.integrals_share(jacobian, factors, combine(weights, k)) for weights in self._shares]
            y_new = y_new + shares[0]
            estimate = estimate + shares[1]
        error = with_interior_error(f, estimate, solve, t, h, curve, y_new)
        work = Work(f_evals=len(k) + f.adaptive, jacobians=1, factorizations=1)
        return Step(y=y_new, error=error, interpolant=curve.coefficients, work=work), k

    def curve(self, y: Vector, stages: list[Vector]) -> Curve:
        """Return the interpolant of a step from y."""
        return Curve(y=y, basis=self._basis, vectors=stages)

    @cached_property
    def _shares(self) -> tuple[np.ndarray, np.ndarray]:
        """How much of what is added to an integral in each stage reaches the solution, and the estimate.

        No stage feeds the integrals back into f, so these two sums stand for a product with df/dy in every stage.
        """
        reach = np.linalg.inv(np.eye(len(self.a)) - self.gamma * square(self.coupling))
        return np.array([*self.a[-1], 1]) @ reach, reach[-1]

    @cached_property
    def _basis(self) -> np.ndarray:
        """Expand y + theta (y_new - y) + theta (1 - theta) (K_1 + theta K_2 + ...), where K = dense @ k."""
        return np.vstack([self.dense, np.zeros(len(self.a))]) - np.vstack([-np.array([*self.a[-1], 1]), self.dense])


@dataclass(frozen=True)
class TwoStageRosenbrock(Method):
    """Rosenbrock's (1963) and Calahan's (1968) methods, which have no error estimate of their own.

    (I - h a1 J(y)) k1 = h f(y), (I - h a2 J(y + c1 k1)) k2 = h f(y + b1 k1), y_new = y + (1 - w2) k1 + w2 k2.
    """

    a1: float
    a2: float
    b1: float
    c1: float
    w2: float
    stiff = True
    stiff_order = 1
    has_estimate = False
    controller = "gustafsson"

    @cached_property
    def classical(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients as in `Rodas.classical`. They leave out the moved Jacobian."""
        alpha = np.array([[0, 0], [self.b1, 0]])
        return alpha, alpha + np.diag([self.a1, self.a2]), np.array([1 - self.w2, self.w2])

    @cached_property
    def order(self) -> int:
        """The order, from the conditions up to 3, the most that two stages can reach."""
        weights = stage_weights(*self.classical[:2])
        moved = 2 * self.w2 * self.a2 * self.c1
        return order_of(lambda tree: self.classical[2] @ weights(tree) + moved * (tree == ((), ())), highest=3)

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory = ()) -> Step:
        """Take one step, treating t as one more component."""
        jacobian = f.jacobian(t, y)
        drift = f.time_derivative(t, y)
        factors = f.factor(jacobian, 1 / (self.a1 * h))
        k1 = f.solve(jacobian, factors, f(t, y) * (1 / self.a1) + h * drift)
        # Calahan's second stage lies before t. Where f may not be evaluated there, it is extrapolated.
        wanted = t + self.b1 * h
        allowed = jnp.where((wanted - f.begin) * h < 0, f.begin, wanted)
        slope = f(allowed, y + self.b1 * k1) + (wanted - allowed) * drift
        if self.c1:
            moved = t + self.c1 * h, y + self.c1 * k1
            jacobian = f.jacobian(*moved)
            drift = f.time_derivative(*moved)
        if separate := bool(self.c1) or self.a2 != self.a1:
            factors = f.factor(jacobian, 1 / (self.a2 * h))
        k2 = f.solve(jacobian, factors, slope * (1 / self.a2) + h * drift)
        y_new = y + combine([1 - self.w2, self.w2], [k1, k2])
        work = Work(f_evals=2, jacobians=1 + bool(self.c1), factorizations=1 + separate)
        return Step(
            y=y_new,
            error=None,
            interpolant=lambda: sampled_interpolant(self, self.order, f, t, y, h, (), y_new),
            work=work,
        )
