"""Rosenbrock methods, which solve linear systems with the exact Jacobian and never iterate.

See Hairer and Wanner, Solving ODEs II, sections IV.7 and VI.4.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxode.algebra.field import Field, Jacobian, Scalar, Vector
from jaxode.algebra.polynomial import Curve, combine
from jaxode.algebra.trees import order_of, stage_weights
from jaxode.core.types import MethodMemory
from jaxode.methods.base import Method, Step, sampled_interpolant, with_interior_error
from jaxode.methods.tableau import Row, Rows, square
from jaxode.work import Work


class ClassicalForm(NamedTuple):
    """A Rosenbrock method's coefficients in the form in which the order conditions are written.

    Attributes:
        alpha: The weights of the earlier stages in the argument of f, like a Runge-Kutta method's A.
        beta: alpha + Gamma, where Gamma holds the weights of the stages in the product with J.
        b: The weights of the stages in the result.
    """

    alpha: np.ndarray
    beta: np.ndarray
    b: np.ndarray


@dataclass(frozen=True)
class Rodas(Method):
    """A stiffly accurate method, whose last stage is also its error estimate.

    With u_i = y + sum_j a_ij k_j, each stage solves
    (M / (gamma h) - J) k_i = f(t + c_i h, u_i) + h d_i df/dt + M sum_j coupling_ij k_j / h.
    The result is the last u plus the last k.

    Attributes:
        gamma: The one value on the diagonal, which lets all the stages share a matrix.
        a: The weights of the earlier stages in each u.
        coupling: The weights of the earlier stages on each right side.
        c: The nodes.
        d: The weights of df/dt.
        dense: The weights of the stages in each higher term of the interpolant.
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
    def classical(self) -> ClassicalForm:
        """The coefficients in the form in which the order conditions are written."""
        gamma = np.linalg.inv(np.eye(len(self.a)) / self.gamma - square(self.coupling))
        alpha = square(self.a) @ gamma
        return ClassicalForm(alpha=alpha, beta=alpha + gamma, b=alpha[-1] + gamma[-1])

    @cached_property
    def order(self) -> int:
        """The order, from the order conditions."""
        alpha, beta, b = self.classical
        weights = stage_weights(alpha, linear=beta)
        return order_of(lambda tree: b @ weights(tree))

    @property
    def error_order(self) -> int:
        """The power of h in the estimate. The embedded formula is one order lower than the method."""
        return self.order

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory = ()) -> Step:
        """Take one linearly implicit step."""
        return self.step_with(f, f.jacobian(t, y), h)[0]

    def step_with(self, f: Field, jacobian: Jacobian, h: Scalar) -> tuple[Step, list[Vector]]:
        """Step from where a Jacobian was taken, and return the stages too. They all share one factorisation."""
        t = jacobian.t
        y = jacobian.y
        inverse_h = 1 / h
        factors = f.factor(jacobian, inverse_h * (1 / self.gamma))
        solve = partial(f.solve, jacobian, factors)
        drift = h * f.time_derivative(t, y)

        k = [solve(f(t, y) + self.d[0] * drift)]
        u = y
        for i in range(1, len(self.a)):
            adds_last_stage = self.a[i] == (*self.a[i - 1], 1)  # The last rows do, which saves a sum.
            u = u + k[-1] if adds_last_stage else y + combine(self.a[i], k)
            slope = f(t + self.c[i] * h, u) + self.d[i] * drift
            k.append(solve(slope + inverse_h * f.mass(combine(self.coupling[i], k))))

        y_new = u + k[-1]
        estimate = k[-1]
        curve = self.curve(y, k)
        if f.has_integrals(y):  # The adjoint reads no interpolant, so the curve needs no such shares.
            solution_weights, estimate_weights = self._integral_weights
            solution_share = f.integrals_share(jacobian, factors, combine(solution_weights, k))
            estimate_share = f.integrals_share(jacobian, factors, combine(estimate_weights, k))
            y_new = y_new + solution_share
            estimate = estimate + estimate_share
        error = with_interior_error(f, estimate, solve, t, h, curve, y_new)
        work = Work(f_evals=len(k) + f.adaptive, jacobians=1, factorizations=1)
        return Step(y=y_new, error=error, interpolant=curve.coefficients, work=work), k

    def curve(self, y: Vector, stages: list[Vector]) -> Curve:
        """Return the interpolant of a step from y."""
        return Curve(y=y, basis=self._basis, vectors=stages)

    @cached_property
    def _integral_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """How much of what is added to an integral in each stage reaches the solution, and the estimate.

        No stage feeds the integrals back into f, so these two sums stand for a product with df/dy in every stage.
        """
        reach = np.linalg.inv(np.eye(len(self.a)) - self.gamma * square(self.coupling))
        return np.array([*self.a[-1], 1]) @ reach, reach[-1]

    @cached_property
    def _basis(self) -> np.ndarray:
        """Expand y + theta (y_new - y) + theta (1 - theta) (K_1 + theta K_2 + ...), where K = dense @ k."""
        # K_j adds to the power j of theta, and is taken from the power j + 1. y_new - y adds to the first power.
        added = np.vstack([self.dense, np.zeros(len(self.a))])
        taken = np.vstack([-np.array([*self.a[-1], 1]), self.dense])
        return added - taken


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
    def classical(self) -> ClassicalForm:
        """The coefficients for the order conditions. They leave out c1, which moves the second stage's Jacobian."""
        alpha = np.array([[0, 0], [self.b1, 0]])
        return ClassicalForm(alpha=alpha, beta=alpha + np.diag([self.a1, self.a2]), b=np.array([1 - self.w2, self.w2]))

    @cached_property
    def order(self) -> int:
        """The order, from the conditions up to 3, the most that two stages can reach."""
        alpha, beta, b = self.classical
        weights = stage_weights(alpha, linear=beta)
        # Moving the Jacobian adds to one condition only: that of f''(f, f), the tree with two leaves on its root.
        from_moved_jacobian = 2 * self.w2 * self.a2 * self.c1
        return order_of(lambda tree: b @ weights(tree) + from_moved_jacobian * (tree == ((), ())), highest=3)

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
            t_moved = t + self.c1 * h
            y_moved = y + self.c1 * k1
            jacobian = f.jacobian(t_moved, y_moved)
            drift = f.time_derivative(t_moved, y_moved)
        has_second_matrix = bool(self.c1) or self.a2 != self.a1
        if has_second_matrix:
            factors = f.factor(jacobian, 1 / (self.a2 * h))
        k2 = f.solve(jacobian, factors, slope * (1 / self.a2) + h * drift)
        y_new = y + combine([1 - self.w2, self.w2], [k1, k2])
        work = Work(f_evals=2, jacobians=1 + bool(self.c1), factorizations=1 + has_second_matrix)
        return Step(
            y=y_new,
            error=None,
            interpolant=lambda: sampled_interpolant(self, self.order, f, t, y, h, memory=(), y_new=y_new),
            work=work,
        )
