"""Implicit Runge-Kutta methods (Hairer and Wanner, Solving ODEs II, sections IV.5 and IV.8)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Legendre

from jaxode.algebra import newton
from jaxode.algebra.field import Field, Scalar, Vector, larger
from jaxode.algebra.newton import Iteration, LinearisedSystem, NewtonMatrix, StageEquations
from jaxode.algebra.polynomial import Curve, cardinal, combine, evaluate, transform
from jaxode.algebra.stages import decouple
from jaxode.core.types import MethodMemory
from jaxode.methods.base import Method, Step, interior_defect, sampled_interpolant
from jaxode.methods.tableau import checked_order, normalise, square
from jaxode.work import Work

MAX_ITERATIONS = 7  # For an adaptive step. More would save a few rejections, and waste more on those that remain.
# Bounds on the iteration's share of the tolerance. Going below a thousandth, as Hairer does, costs passes and saves no
# steps.
_LEAST_SHARE = 1e-3
_MOST_SHARE = 0.03


def newton_tolerance(f: Field) -> Scalar:
    """Return Hairer's share of the tolerance that is left to the iteration: sqrt(rtol), kept above rounding."""
    rtol = jnp.min(f.rtol)
    share = larger(jnp.sqrt(rtol), 10 * jnp.finfo(rtol.dtype).eps / rtol)
    return jnp.clip(share, _LEAST_SHARE, _MOST_SHARE)


@dataclass(frozen=True)
class ImplicitRK(Method):
    """The method Y_i = y + h sum_j a_ij f(t + c_j h, Y_j), y_new = y + h sum_i b_i f(t + c_i h, Y_i).

    Steps adapt by doubling. Triangular, singular and full matrices are all allowed.

    Args:
        a: The rows of the matrix.
        b: The weights.
        c: The nodes, if you want them checked against the row sums.
        order: The order, if you want it checked. It is computed from the order conditions.

    Examples:
        >>> ImplicitRK(a=[["1/2"]], b=[1]).order
        2
    """

    a: Any
    b: Any
    c: Any = None
    order: Any = None
    stiff = True
    has_estimate = False
    controller = "gustafsson"

    def __post_init__(self) -> None:
        normalise(self, "a", "b", "c")
        object.__setattr__(self, "order", checked_order(self.a, self.b, self.c, self.order))
        object.__setattr__(self, "stiff_order", self._stage_order())

    @cached_property
    def nodes(self) -> list[float]:
        """The row sums of a."""
        return [round(sum(row), 15) for row in self.a]

    def _stage_order(self) -> int:
        """Return the highest q for which sum_j a_ij c_j^(k - 1) = c_i^k / k for all k up to q."""
        a = square(self.a)
        c = np.array(self.nodes)
        order = 1
        while order < self.order and np.allclose(a @ c**order, c ** (order + 1) / (order + 1)):
            order += 1
        return order

    @cached_property
    def system(self) -> LinearisedSystem:
        """The Newton system of all the stages."""
        return decouple(square(self.a))

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[MethodMemory, Work]:
        """Return a placeholder for the Newton matrix, which is all the memory."""
        return NewtonMatrix.blank(f, self.system, t, y), Work()

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory) -> Step:
        """Take one step."""
        guess = jnp.zeros((len(self.b), len(y)), y.dtype)
        result, matrix, work = self._solve(f, t, y, h, memory, guess)
        # If some weights d have d A = b, then y_new = y + sum_i d_i Z_i. A singular A may have none.
        weights = np.linalg.lstsq(square(self.a).T, self.b)[0].round(14)
        if np.allclose(weights @ square(self.a), self.b, rtol=0, atol=1e-12):
            y_new = y + combine(weights, result.x)  # Evaluating f instead would magnify the iteration's error.
        else:
            y_new = y + h * combine(self.b, self._slopes(f, t, y, h, result.x))
            work = work + Work(f_evals=len(self.b))

        def interpolant() -> Array:
            return sampled_interpolant(self, self.order, f, t, y, h, matrix, y_new)

        return Step(
            y=y_new,
            error=None,
            interpolant=interpolant,
            work=work,
            memory=matrix,
            retry=matrix,
            converged=result.converged,
        )

    def _slopes(self, f: Field, t: Scalar, y: Vector, h: Scalar, z: Array) -> list[Vector]:
        """Evaluate f at each stage, given the increments z of shape (stages, n)."""
        return [f(t + c * h, y + increment) for c, increment in zip(self.nodes, z, strict=True)]

    def _solve(
        self, f: Field, t: Scalar, y: Vector, h: Scalar, matrix: NewtonMatrix, guess: Array
    ) -> tuple[Iteration, NewtonMatrix, Work]:
        """Solve M Z_i = h sum_j a_ij f(t + c_j h, y + Z_j) for the increments Z_i = Y_i - y, of shape (stages, n)."""
        strictness = 1 / newton_tolerance(f)

        def residual(z: Array) -> Array:
            return h * transform(self.a, self._slopes(f, t, y, h, z)) - jax.vmap(f.mass)(z)

        def measure(dz: Array, weights: Vector) -> Scalar:
            largest_of_any_stage = reduce(larger, jnp.abs(dz))
            return f.norm(largest_of_any_stage * weights) * strictness

        equations = StageEquations(
            system=self.system,
            h=h,
            residual=residual,
            point=lambda z: (t + self.nodes[-1] * h, y + z[-1]),
            measure=measure,
            weights=f.weights(y, y + guess[-1]),
            evaluations=len(self.b),
        )
        # One Jacobian serves all the stages, so a new one is taken at the middle stage.
        middle = len(guess) // 2
        t_middle = t + self.nodes[middle] * h
        y_middle = y + guess[middle]
        return newton.solve_step(f, equations, matrix, t_middle, y_middle, guess, MAX_ITERATIONS)


class _Previous(NamedTuple):
    """What `Radau5` keeps of the last step.

    Attributes:
        matrix: The Newton matrix.
        onward: That step's quartic, continued beyond its end, as `Curve.onward` gives it. Its shape is (4, n).
        h: That step's size.
    """

    matrix: NewtonMatrix
    onward: Array
    h: Scalar


@dataclass(frozen=True)
class Radau5(ImplicitRK):
    """Radau IIA with three stages, after Hairer's RADAU5 but with an error estimate one order higher.

    His estimate is the defect of the collocation cubic at t, filtered to damp its stiff components. Here that
    defect raises the cubic to a quartic, whose own filtered defect inside the step is the estimate.
    """

    has_estimate = True
    sees_end = True
    accepts_mass = True

    @property
    def error_order(self) -> int:
        """The quartic's error varies as h**5."""
        return 5

    @cached_property
    def _basis(self) -> np.ndarray:
        """The quartic's `Curve.basis`, of shape (4, 4).

        Three columns give the collocation cubic from the three increments. The fourth gives a polynomial that changes
        the slope at t, but neither the value there nor the slopes at the nodes.
        """
        cubic = cardinal(((0, 0), *((c, 0) for c in self.nodes)))[1:, 1:]
        bump = cardinal(((0, 0), (0, 1), *((c, 1) for c in self.nodes)))[1:, 1]
        return np.column_stack([np.vstack([cubic, np.zeros(3)]), bump]).astype(float)

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[_Previous, Work]:
        """Start from a constant polynomial."""
        matrix, work = super().init(f, t, y, h)
        return _Previous(matrix=matrix, onward=jnp.zeros((4, len(y)), y.dtype), h=h), work

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: _Previous) -> Step:
        """Take one step, starting the iteration from the last step's polynomial."""
        extrapolated = []
        for c in self.nodes:
            x = c * (h / memory.h)  # The node, in units of the last step.
            extrapolated.append(x * evaluate(memory.onward, x))
        guess = jnp.stack(extrapolated) if f.adaptive else jnp.zeros((3, len(y)), y.dtype)
        result, matrix, work = self._solve(f, t, y, h, memory.matrix, guess)
        y_new = y + result.x[-1]
        retry = memory._replace(matrix=matrix)
        real_factors = matrix.factors[0]  # For the one real eigenvalue of A.
        shift = real_factors.shift

        def quartic(solve: Callable[[Vector], Vector]) -> Curve:
            """Correct the cubic's slope at t by its defect there, filtered by `solve`, which inverts shift M - J."""
            z = list(result.x)
            defect = f(t, y) - f.mass(combine(self._basis[0], z)) * (1 / h)
            return Curve(y=y, basis=self._basis, vectors=[*z, solve(defect) * (h * shift)])

        def with_new_matrix() -> Array:
            """Interpolate a fixed step, which must be a smooth function of y. The iteration's own matrix is not."""
            jacobian = f.jacobian(t, y)
            return quartic(partial(f.solve, jacobian, f.factor(jacobian, shift))).coefficients()

        if not f.adaptive:
            return Step(
                y=y_new,
                error=jnp.zeros_like(h),
                interpolant=with_new_matrix,
                work=work,
                memory=retry,
                retry=retry,
                converged=result.converged,
            )
        solve = partial(f.solve, matrix.jacobian, real_factors)
        curve = quartic(solve)
        error = f.error(interior_defect(f, solve, t, h, curve), y, y_new)
        following = _Previous(matrix=matrix, onward=curve.onward(), h=h)
        return Step(
            y=y_new,
            error=error,
            interpolant=curve.coefficients,
            work=work + Work(f_evals=2),
            memory=following,
            retry=retry,
            converged=result.converged,
        )


def collocation(nodes: np.ndarray) -> dict[str, np.ndarray]:
    """Derive the tableau of the collocation method on the given nodes, as keyword arguments for `ImplicitRK`.

    With L_j the Lagrange polynomial that is 1 at node j, a_ij is its integral from 0 to c_i, and b_j from 0 to 1.
    """
    basis = cardinal(((0, 0), *((float(c), 1) for c in nodes)))[:, 1:].astype(float)
    values = np.vander([*nodes, 1], len(basis), increasing=True) @ basis
    return {"a": values[:-1], "b": values[-1]}


def gauss_nodes(stages: int) -> np.ndarray:
    """Return the nodes that give order 2 s for s stages: the roots of Legendre's P_s on [0, 1]."""
    return Legendre.basis(stages, domain=[0, 1]).roots().real


def radau_nodes(stages: int) -> np.ndarray:
    """Return the nodes that end at 1 and give order 2 s - 1 for s stages: the roots of P_s - P_(s-1) on [0, 1]."""
    roots = Legendre([0] * (stages - 1) + [-1, 1], domain=[0, 1]).roots().real
    return np.append(roots[:-1], 1)  # The last is exactly 1.
