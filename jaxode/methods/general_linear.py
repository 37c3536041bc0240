"""Diagonally implicit general linear methods, such as Lee's (2004) with inherent Runge-Kutta stability.

Like a Runge-Kutta method, such a method has s stages Y with slopes F. Like a multistep method, it carries r vectors x
from step to step. Its order, error estimate and first guesses are all derived here from its four matrices, by asking
what they make of the polynomials y = t**m / m!.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from math import factorial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra import newton
from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.algebra.newton import NewtonMatrix, OneStage
from jaxode.algebra.polynomial import combine, hermite, rescale, transform
from jaxode.algebra.series import existing_terms, solution_series
from jaxode.core.choices import check_choice
from jaxode.core.types import present
from jaxode.methods.base import Method, Step, with_interior_error
from jaxode.methods.linear_multistep import root_condition_failure
from jaxode.methods.multistep import corrector
from jaxode.methods.tableau import load, normalise
from jaxode.work import Work

PREDICTORS = ("P1o0", "P2o1", "P3op", "P4op")
_MAX_ITERATIONS = 6
_TIGHTNESS = 2  # The error estimate is a high difference of the stages, so iterate further than BDF does.
_STEP_CHANGE_TO_REFACTOR = 0.05  # A larger relative change of h gets new factors; less would cost more of them.
_SLOW_RATE = 0.3  # An iteration that converges more slowly gets a new Jacobian for the next attempt.
_NEGLIGIBLE_DEFECT = 1e-9  # A defect below this is the rounding of the coefficients.
_POWERS_TESTED = 20  # In search of the stage order.


class _Carried(NamedTuple):
    """What a general linear method carries from step to step.

    Attributes:
        x: The rows y, h y', h**2 y'' and so on, without factorials.
        h: The step that they are scaled for.
        matrix: The Newton matrix, or None for an explicit method.
    """

    x: Array
    h: Scalar
    matrix: NewtonMatrix | None


class _Stages(NamedTuple):
    """The stages of one step.

    Attributes:
        slopes: h F for each stage.
        matrix: The Newton matrix after them, or None for an explicit method.
        work: The work done.
        converged: Whether all were solved.
    """

    slopes: list[Vector]
    matrix: NewtonMatrix | None
    work: Work
    converged: Array


def _powers(c: np.ndarray, count: int) -> np.ndarray:
    """Return c**m / m!, with a row for each node c and a column for each m below `count`."""
    return np.array([c**m / factorial(m) for m in range(count)]).T


def _derivatives(powers: np.ndarray) -> np.ndarray:
    """Differentiate what `_powers` returned. That moves each column one place to the right."""
    return np.pad(powers[:, :-1], ((0, 0), (1, 0)))


@dataclass(frozen=True)
class GeneralLinear(Method):
    """The method Y = A hF + U x, x_new = B hF + V x, on the vector x = (y, h y', h**2 y'', ...).

    The vector starts from exact derivatives, and a change of step rescales it. Steps adapt by an estimate
    from the stages if the order and stage order are both len(x) - 1, and otherwise by doubling.

    Args:
        a: Lower triangular, with one value all along the diagonal: 0 for an explicit method.
        u: The weights of x in the stages.
        b: The weights of the stages in the new x.
        v: The weights of x in the new x.
        predictor: The first guess for each stage: "P1o0" is y, "P2o1" the tangent line, "P3op" the Taylor
            polynomial, and "P4op" trades its highest terms for the earlier stages.
        max_growth: The largest sustained step ratio at which the method is stable.

    Examples:
        >>> from jaxode import analysis, methods
        >>> method = methods.named("irks")
        >>> isinstance(method, methods.GeneralLinear), analysis.has_inherent_rk_stability(method)
        (True, True)
    """

    a: Any
    u: Any
    b: Any
    v: Any
    predictor: str = "P4op"
    max_growth: float = 4.0

    def __post_init__(self) -> None:
        normalise(self, "a", "u", "b", "v")
        check_choice("predictor", self.predictor, PREDICTORS)
        self._check_matrices()
        object.__setattr__(self, "stiff", bool(self.a[0][0]))
        # The estimate is a difference of order r - 1 of the slopes, so it needs them at r different times.
        r = len(self.v)
        has_estimate = self.order == self.stage_order == r - 1 and len({0, *self.nodes}) >= r
        object.__setattr__(self, "has_estimate", has_estimate)

    def _check_matrices(self) -> None:
        """Refuse matrices that are malformed, inconsistent or not zero-stable."""
        s = len(self.a)
        r = len(self.v)
        for name, shape in {"a": (s, s), "u": (s, r), "b": (r, s), "v": (r, r)}.items():
            rows = getattr(self, name)
            if r < 2 or [np.shape(row) for row in rows] != [shape[1:]] * shape[0]:
                raise ValueError(
                    f"With {s} stages and {r} values (at least 2), {name} must have shape {shape}; got {rows}."
                )
        a, u, _, v = self.matrices
        if np.triu(a, 1).any() or np.ptp(np.diag(a)) > 0:
            raise ValueError("a must be lower triangular, with one value all along its diagonal.")
        if not np.allclose(u[:, 0], 1):
            raise ValueError("The method is not consistent: it fails u[:, 0] = 1.")
        if self.order < 1:
            raise ValueError(
                "The method is not consistent: it fails v[:, 0] = (1, 0, ...) or B 1 + v[:, 1] = (1, 1, 0, ...)."
            )
        if reason := root_condition_failure(np.poly(v)):
            raise ValueError(f"The method is not zero-stable: of the eigenvalues of v, {reason}.")

    @staticmethod
    def irks(name: str = "s4o3b", predictor: str = "P4op") -> "GeneralLinear":
        """Load one of Lee's (2004) 14 tableaux.

        Args:
            name: "s2o1a" to "s2o1d", "s3o2a" to "s3o2e", or "s4o3a" to "s4o3e", by stages and order.
            predictor: The first guess for each stage, as for the class.

        Returns:
            The method, to give to `solve`.

        Examples:
            >>> GeneralLinear.irks("s3o2a").order
            2
        """
        check_choice("name", name, list(load("irks")))
        return GeneralLinear(**load("irks")[name], predictor=predictor)

    @staticmethod
    def hybrid() -> "GeneralLinear":
        """Return Lee's explicit hybrid of order 3, which steps through the midpoint.

        y_(n-1/2) = y_(n-1) + h (3 f_(n-1) - f_(n-3/2)) / 4, and
        y_n = y_(n-1) + h (7 f_(n-1/2) - 2 f_(n-1) + f_(n-3/2)) / 6.
        Here h f_(n-3/2) is carried as x_1 - x_2 / 2.

        Returns:
            The method, to give to `solve`.

        Examples:
            >>> GeneralLinear.hybrid().order
            3
        """
        last = [1, "-1/6", "-1/12"]
        return GeneralLinear(
            a=[[0, 0], ["7/6", 0]],
            u=[[1, "1/2", "1/8"], last],
            b=[["7/6", 0], [0, 1], [-2, 2]],
            v=[last, [0] * 3, [0] * 3],
        )

    @cached_property
    def matrices(self) -> tuple[np.ndarray, ...]:
        """A, U, B and V."""
        return tuple(map(np.array, (self.a, self.u, self.b, self.v)))

    @cached_property
    def nodes(self) -> list[float]:
        """The times of the stages, as shares of the step: c = A 1 + U[:, 1]."""
        a, u, _, _ = self.matrices
        return (a.sum(1) + u[:, 1]).round(12).tolist()

    def _defects(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors of the stages and of the new x in a step from 0 to 1 along y = t**m / m!.

        The two arrays have shapes (s, count) and (r, count), with a column for each m.
        """
        a, u, b, v = self.matrices
        values = _powers(np.array(self.nodes), count)
        slopes = _derivatives(values)
        x_old = np.eye(len(v), count)
        x_new = np.array([[1 / factorial(m - j) if m >= j else 0 for m in range(count)] for j in range(len(v))])
        return values - a @ slopes - u @ x_old, x_new - b @ slopes - v @ x_old

    @cached_property
    def stage_order(self) -> int:
        """The highest degree for which the stages and all of the new x are exact."""
        largest_defects = np.abs(np.vstack(self._defects(_POWERS_TESTED))).max(0)
        first_inexact = int(np.argmax(largest_defects > _NEGLIGIBLE_DEFECT))
        return first_inexact - 1

    @cached_property
    def _leading_error(self) -> float:
        """The error constant C: the part of the first defect that accumulates from step to step, rather than dying out.

        That is its product with the left eigenvector of V for the eigenvalue 1.
        """
        _, _, _, v = self.matrices
        eigenvalues, eigenvectors = np.linalg.eig(v.T)
        lasting = eigenvectors[:, np.argmin(abs(eigenvalues - 1))].real
        _, x_defects = self._defects(self.stage_order + 2)
        return float(lasting @ x_defects[:, -1] / lasting[0])

    @cached_property
    def order(self) -> int:
        """The stage order, or one more if the first defect does not accumulate."""
        return self.stage_order + (self.stage_order > 0 and abs(self._leading_error) < _NEGLIGIBLE_DEFECT)

    @cached_property
    def estimator(self) -> np.ndarray:
        """The weights of x_1 and of each hF in the estimate of the error, C h**(p+1) y^(p+1).

        They are C d, where d is the least-norm solution of sum_i d_i c_i**m / m! = 0 for m below p, and 1 for m = p.
        x_1 is the slope at the node c = 0.
        """
        conditions = _powers(np.array([0, *self.nodes]), self.order + 1).T
        difference = np.linalg.lstsq(conditions, np.eye(self.order + 1)[-1])[0]
        return self._leading_error * difference

    @cached_property
    def guesses(self) -> list[np.ndarray]:
        """For each stage, the weights of x and of the earlier hF in its first guess."""
        size = len(self.v)
        values = _powers(np.array(self.nodes), size)
        if self.predictor != "P4op":
            terms = {"P1o0": 1, "P2o1": 2, "P3op": size}[self.predictor]  # Of the Taylor polynomial.
            return list(values * (np.arange(size) < terms))
        rows = []
        for i, target in enumerate(values):
            # Each earlier stage replaces one of the highest rows of x. The weights are exact for polynomials.
            kept = max(size - i, 1)
            data = np.vstack([np.eye(kept, size), _derivatives(values[:i])])
            weights = np.linalg.lstsq(data.T, target)[0].round(13)
            rows.append(np.concatenate([weights[:kept], np.zeros(size - kept), weights[kept:]]))
        return rows

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[_Carried, Work]:
        """Start from the derivatives of the solution. Those that do not exist there count as zero."""
        z = existing_terms(solution_series(f.function, t, y, h, len(self.v) - 1))
        x = transform(np.diag([factorial(j) for j in range(len(z))]), z)
        matrix = NewtonMatrix.blank(f, OneStage(), t, y) if self.stiff else None
        return _Carried(x=x, h=h, matrix=matrix), Work(f_evals=1)

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: _Carried) -> Step:
        """Find the stages, and from them the new x and the error."""
        x = [y, *rescale(memory.x, h / memory.h)[1:]]
        weights = _TIGHTNESS / f.scale(y, y)
        if self.stiff:
            slopes, matrix, work, converged = self._implicit_stages(f, t, h, x, memory, weights)
        else:
            slopes, matrix, work, converged = self._explicit_stages(f, t, h, x)

        x_new = transform(np.hstack([self.v, self.b]), x + slopes)
        estimate = combine(self.estimator, [x[1], *slopes])
        curve = hermite(y, x_new[0], x[1], x_new[1])
        error = f.error(estimate, y, x_new[0])
        if matrix is not None:
            # The filter (I - gamma h J)^-1 keeps stiff components, which the method damps, from inflating the estimate.
            solve = partial(f.solve, matrix.jacobian, matrix.factors)
            filtered = solve(estimate * matrix.factors.shift)
            error = with_interior_error(f, filtered, solve, t, h, curve, x_new[0])
            work += Work(f_evals=int(f.adaptive))
            # A rate of 1 means that none has been measured with these factors.
            matrix = matrix.expired(~converged | ((matrix.rate > _SLOW_RATE) & (matrix.rate < 1)))
        return Step(
            y=x_new[0],
            error=error if self.has_estimate else None,
            interpolant=curve.coefficients,
            work=work,
            memory=_Carried(x=x_new, h=h, matrix=matrix),
            retry=memory._replace(matrix=matrix),
            converged=converged,
        )

    def _explicit_stages(self, f: Field, t: Scalar, h: Scalar, x: list[Vector]) -> _Stages:
        """Evaluate hF_i = h f(t + c_i h, (U x + A hF)_i) for each stage in turn."""
        converged = jnp.bool(True)
        slopes: list[Vector] = []
        for a, u, c in zip(self.a, self.u, self.nodes, strict=True):
            value = combine((*u, *a), x + slopes)
            slopes.append(h * f(t + c * h, value))
        return _Stages(slopes=slopes, matrix=None, work=Work(f_evals=len(self.a)), converged=converged)

    def _implicit_stages(
        self, f: Field, t: Scalar, h: Scalar, x: list[Vector], memory: _Carried, weights: Vector
    ) -> _Stages:
        """Solve Y_i = known_i + gamma hF_i for each stage in turn, all with one matrix. gamma is A's diagonal."""
        y = x[0]
        gamma = self.a[0][0]
        converged = jnp.bool(True)
        changed = jnp.abs(h / memory.h - 1) > _STEP_CHANGE_TO_REFACTOR
        matrix, work = newton.prepare(f, OneStage(), present(memory.matrix), t, y, gamma * h, changed=changed)
        slopes: list[Vector] = []
        for a, u, c, guess_weights in zip(self.a, self.u, self.nodes, self.guesses, strict=True):
            known = combine((*u, *a), x + slopes)
            guess = combine(guess_weights, x + slopes)
            guessed_slope = (guess - known) * (1 / gamma)
            equations = corrector(f, t + c * h, h, guess, guessed_slope, gamma, weights)
            result, matrix, stage_work = newton.solve(f, equations, matrix, jnp.zeros_like(y), _MAX_ITERATIONS)
            slopes.append(guessed_slope + result.x)
            work = work + stage_work
            converged = converged & result.converged
        return _Stages(slopes=slopes, matrix=matrix, work=work, converged=converged)
