"""Implicit formulas that use y'' and higher derivatives at the new point (Brown 1974, and those he surveys).

Each solves y = known + sum_j B_j u_j, where u_j = h**j y^(j) / j!. Eliminating the u_j would leave a
polynomial in hJ as the Newton matrix, whose powers drown the slow modes in rounding. So they stay unknowns,
each tied to the one before by a single factor hJ, and the system splits like a Runge-Kutta method's.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra import newton
from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.algebra.newton import Iteration, LinearisedSystem, NewtonMatrix, StageEquations
from jaxode.algebra.polynomial import combine, rescale
from jaxode.algebra.series import existing_terms, implied_series, solution_series
from jaxode.algebra.stages import Diagonal, decouple
from jaxode.core.choices import check_choice
from jaxode.methods import formulas
from jaxode.methods.base import Method, Step, sampled_interpolant
from jaxode.methods.formulas import Formula, Stencil
from jaxode.methods.history import History
from jaxode.methods.implicit_rk import MAX_ITERATIONS, newton_tolerance
from jaxode.methods.nordsieck import Correction, Nordsieck
from jaxode.work import Work

# For the variable-order methods. A tighter share of the tolerance, or more passes, would make each step more expensive.
_ITERATION_SHARE = 1 / 30
_VARIABLE_ORDER_ITERATIONS = 5


def stage_matrix(leads: np.ndarray) -> np.ndarray:
    """Return A in du = residual + A hJ du, given the weights B.

    u_1 = h f(y) moves with y, so the first row is B. Each later u_j moves by hJ du_(j-1) / j.
    """
    matrix = np.diag(1 / np.arange(2, len(leads) + 1), -1)
    matrix[0] = leads
    return matrix


def _equations(
    f: Field, system: LinearisedSystem, t: Scalar, h: Scalar, y: Vector, u: Array, leads: Array, weights: Vector
) -> StageEquations:
    """Pose the equations for the change x in the derivatives u, which moves y by sum_j B_j x_j.

    They say that each u_j + x_j is what the differential equation implies, given y and the lower derivatives.

    Args:
        f: The system of differential equations.
        system: The linearisation of these equations, from `stage_matrix`.
        t: The new time.
        h: The step.
        y: The guess at the new state.
        u: The guesses at h**j y^(j) / j! from j = 1, of shape (derivatives, n).
        leads: The weights B. A derivative whose weight is 0 is padding, and is left alone.
        weights: The reciprocal of the error that the iteration may leave in each component.
    """

    def moved(x: Array) -> Vector:
        return y + jnp.sum(leads[:, None] * x, axis=0)

    def residual(x: Array) -> Array:
        implied = implied_series(f.function, t, jnp.concatenate([moved(x)[None], (u + x)[:-1]]), h)
        return jnp.where(leads[:, None] != 0, implied - u - x, 0)

    def measure(dx: Array, weights: Vector) -> Scalar:
        return f.norm(jnp.max(jnp.abs(leads[:, None] * dx), axis=0) * weights)

    return StageEquations(
        system=system, h=h, residual=residual, point=lambda x: (t, moved(x)), measure=measure, weights=weights
    )


@dataclass(frozen=True, kw_only=True)
class MultiDerivative(Nordsieck):
    """A variable-order method whose formulas use several derivatives."""

    stiff = True
    starts_high = True

    @cached_property
    def modes(self) -> list[np.ndarray]:
        """Tables of `values`, `left` and `right` for each formula's `Diagonal`, in the form that `lookup` reads.

        They are padded to a common size with modes of zero weight.
        """
        (stencils,) = self.families()
        diagonals = [Diagonal.of(stage_matrix(stencil.corrections[:, 0])) for stencil in stencils]
        most_modes = max(len(diagonal.values) for diagonal in diagonals)
        most_derivatives = self.vectors.shape[2]
        values = np.ones((1, self.max_degree, most_modes), complex)
        left = np.zeros((1, self.max_degree, most_modes, most_derivatives), complex)
        right = np.zeros_like(left)
        for index, diagonal in enumerate(diagonals):
            modes, derivatives = np.shape(diagonal.left)
            values[0, index, :modes] = diagonal.values
            left[0, index, :modes, :derivatives] = diagonal.left
            right[0, index, :modes, :derivatives] = diagonal.right
        return [values, left, right]

    def blank_matrix(self, f: Field, t: Scalar, y: Vector) -> NewtonMatrix:
        """Return a placeholder for the Newton matrix."""
        return NewtonMatrix.blank(f, Diagonal(*(table[0, 0] for table in self.modes)), t, y)

    def correct(self, f: Field, t: Scalar, h: Scalar, history: History, weights: Vector) -> Correction:
        """Solve for the derivatives. A failed iteration shortens the step at once."""
        z = history.z
        leads = self.lead(history)
        system = Diagonal(*(self.lookup(table, history) for table in self.modes))
        u = z[1 : len(leads) + 1]
        equations = _equations(f, system, t + h, h, z[0], u, leads, weights * (1 / _ITERATION_SHARE))
        result, matrix, work = newton.solve_step(
            f, equations, history.matrix, t + h, z[0], jnp.zeros_like(u), _VARIABLE_ORDER_ITERATIONS
        )
        # Passing the Jacobian off as new spares a failure the retry at the same h.
        matrix = matrix._replace(age=jnp.where(result.converged, matrix.age, 0))
        return Correction(iteration=result, matrix=matrix, work=work)

    def adjust(
        self, f: Field, t: Scalar, tried: History, new: History, ratio: Scalar, result: Iteration
    ) -> tuple[History, Scalar]:
        """Have the matrix factored again if the order changes, by marking its factors as being for h = 0."""
        factored_h = jnp.where(new.degree == tried.degree, new.matrix.h, 0)
        return new._replace(matrix=new.matrix._replace(h=factored_h)), ratio


# The steps and the derivatives of Brown's formula of each order, from 1.
_BROWN = ((1, 1), (2, 1), (2, 2), (3, 2), (4, 2), (4, 3), (5, 3), (5, 4), (6, 4), (7, 4), (8, 4))
_A_STABLE_SUBSTITUTES = {(4, 2): (3, 3), (5, 3): (4, 4)}  # For orders 5 and 7.
_HIGHEST_A_STABLE = 8


@dataclass(frozen=True, kw_only=True)
class Brown(MultiDerivative):
    """Brown's program D4: orders 1 to 11, from past values and up to four derivatives at the new point.

    He claimed that all eleven formulas are A-stable. Those of order 5, 7, 9, 10 and 11 miss by up to 0.64 degrees.

    Args:
        max_order: The highest order to use.
        order: Climb to this order and keep it. With `dt` the default is 4.
        a_stable: Keep to A-stable formulas, which end at order 8. Orders 5 and 7 then use his formulas with one
            step fewer and one derivative more.
        order_choice: As for `Adams`.

    Examples:
        >>> from jaxode import analysis, methods
        >>> analysis.is_a_stable(methods.Brown(order=4))
        True
    """

    max_order: int = 11
    a_stable: bool = False
    highest_order = 11

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.a_stable:
            object.__setattr__(self, "max_order", min(self.max_order, _HIGHEST_A_STABLE))
            check_choice("With a_stable=True, order", self.order or 1, range(1, _HIGHEST_A_STABLE + 1))

    def families(self) -> list[list[Stencil]]:
        """List the formulas."""
        substitutes = _A_STABLE_SUBSTITUTES if self.a_stable else {}
        shapes = [substitutes.get(shape, shape) for shape in _BROWN[: self.max_degree]]
        return [[formulas.backward(steps, derivatives) for steps, derivatives in shapes]]


@dataclass(frozen=True, kw_only=True)
class Enright(MultiDerivative):
    """Enright's (1974) second-derivative formulas. The formula of k steps, from 1 to 7, has order k + 2.

    Args:
        max_order: The highest order to use, up to 9. Orders 3 and 4 are A-stable; BDF serves for 1 and 2.
        order: Climb to this order and keep it. With `dt` the default is 4.
        order_choice: As for `Adams`.

    Examples:
        >>> from jaxode import analysis, methods
        >>> analysis.is_a_stable(methods.Enright(order=4))
        True
    """

    max_order: int = 9
    highest_order = 9

    def families(self) -> list[list[Stencil]]:
        """List the formulas."""
        return [[formulas.backward(q) if q < 3 else formulas.enright(q - 2) for q in range(1, self.max_degree + 1)]]


class _Derivatives(NamedTuple):
    """What a `OneStepFormula` carries from step to step.

    Attributes:
        z: The rows h**j y^(j) / j! at the current point, from j = 0.
        h: The step that they are scaled for.
        matrix: The Newton matrix.
    """

    z: Array
    h: Scalar
    matrix: NewtonMatrix


class OneStepFormula(Method):
    """A formula with derivatives at both ends of a single step. Steps adapt by doubling."""

    formula: Any
    stiff = True
    has_estimate = False
    controller = "gustafsson"

    @property
    def order(self) -> int:
        """The formula's order."""
        return self.formula.order

    @cached_property
    def weights(self) -> np.ndarray:
        """The weights of h**j y^(j) / j! from j = 1, in two rows: at the new point, and at the old one."""
        rows = (self.formula.beta, *self.formula.higher)
        return np.array([[x * math.factorial(j) for x in row] for j, row in enumerate(rows, 1)], float).T

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[_Derivatives, Work]:
        """Differentiate once. Later derivatives come from the iteration, which does not magnify errors in y."""
        new_weights, _ = self.weights
        z = existing_terms(solution_series(f.function, t, y, h, len(new_weights)))
        matrix = NewtonMatrix.blank(f, decouple(stage_matrix(new_weights)), t, y)
        return _Derivatives(z=z, h=h, matrix=matrix), Work(f_evals=1)

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: _Derivatives) -> Step:
        """Solve y_new = y + sum_j (new_j u_j(t + h) + old_j u_j(t)), where `new` and `old` are the `weights`."""
        new, old = self.weights
        u = rescale(memory.z, h / memory.h)[1:]
        # Start from the old derivatives, but with the slope that leaves y where it is: that is safe however stiff.
        u = u.at[0].add(-combine((new + old) / new[0], u))
        weights = 1 / (newton_tolerance(f) * f.scale(y, y))
        equations = _equations(f, decouple(stage_matrix(new)), t + h, h, y, u, jnp.asarray(new, y.dtype), weights)
        result, matrix, work = newton.solve_step(f, equations, memory.matrix, t, y, jnp.zeros_like(u), MAX_ITERATIONS)
        _, y_new = equations.point(result.x)
        retry = memory._replace(matrix=matrix)
        following = _Derivatives(z=jnp.concatenate([y_new[None], u + result.x]), h=h, matrix=matrix)

        def interpolant() -> Array:
            return sampled_interpolant(self, self.order, f, t, y, h, retry, y_new)

        return Step(
            y=y_new,
            error=None,
            interpolant=interpolant,
            work=work,
            memory=following,
            retry=retry,
            converged=result.converged,
        )


@dataclass(frozen=True)
class Obrechkoff(OneStepFormula):
    """The formula whose stability function is a Pade approximant of exp, of order `numerator + denominator`.

    Args:
        numerator: The derivatives used at the old point. Equal to `denominator`, the formula is A-stable; one
            or two fewer, it is L-stable.
        denominator: The derivatives used at the new point, up to 6.

    Examples:
        >>> from jaxode import analysis, methods
        >>> analysis.order(methods.Obrechkoff(2, 2))
        4
    """

    numerator: int = 2
    denominator: int = 3

    def __post_init__(self) -> None:
        check_choice("denominator", self.denominator, range(1, 7))
        a_stable_numerators = range(max(self.denominator - 2, 0), self.denominator + 1)
        check_choice("For A-stability, numerator", self.numerator, a_stable_numerators)
        object.__setattr__(self, "formula", formulas.pade(self.numerator, self.denominator).formula)


@dataclass(frozen=True)
class LinigerWilloughby(OneStepFormula):
    """y_new = y + h/2 [(1 - a) y' + (1 + a) y'_new] + h**2/4 [(b - a) y'' - (b + a) y''_new].

    Args:
        a: At least 0. The formula is L-stable if a = b.
        b: At least 0. The order is 3 if b = 1/3, and 4 if also a = 0; otherwise it is 2.

    Examples:
        >>> from jaxode import analysis, methods
        >>> analysis.is_l_stable(methods.LinigerWilloughby())
        True
    """

    a: float = 1 / 3
    b: float = 1 / 3

    def __post_init__(self) -> None:
        if not (0 <= self.a < math.inf and 0 <= self.b < math.inf):
            raise ValueError(f"a and b must be at least 0 for A-stability; got a={self.a}, b={self.b}.")
        a = Fraction(self.a)
        b = Fraction(self.b)
        higher = [[-(b + a) / 4, (b - a) / 4]] if a or b else []
        object.__setattr__(self, "formula", Formula(alpha=[1, -1], beta=[(1 + a) / 2, (1 - a) / 2], higher=higher))

    @staticmethod
    def fitted(z: float) -> "LinigerWilloughby":
        """Fit the formula of order 3 to one decaying mode, y' = lambda y.

        Args:
            z: The negative value of h lambda at which a step is to be exact.

        Returns:
            The method, with b = 1/3. Its a goes from 0 to 1/3 as z goes from 0 to minus infinity.

        Examples:
            >>> print(f"{LinigerWilloughby.fitted(-50.0).a:.3f}")
            0.307
        """
        if not z < 0:
            raise ValueError(f"z, the step times the eigenvalue to fit, must be negative; got {z}.")
        if z > -0.05:  # The closed form cancels to nothing here, so use its series.
            return LinigerWilloughby(a=-z / 30 * (1 - z * z / 140))
        exp_z = math.exp(z)
        numerator = z * z + 6 * z + 12 - exp_z * (z * z - 6 * z + 12)
        denominator = 3 * z * (exp_z * (z - 2) + z + 2)
        return LinigerWilloughby(a=numerator / denominator)
