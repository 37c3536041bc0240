"""Diagonally implicit general linear methods, such as Lee's (2004) with inherent Runge-Kutta stability."""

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
from jaxode.methods.base import Method, Step, with_interior_error
from jaxode.methods.linear_multistep import root_condition_failure
from jaxode.methods.multistep import corrector
from jaxode.methods.tableau import load, normalise
from jaxode.work import Work

PREDICTORS = ("P1o0", "P2o1", "P3op", "P4op")
_MAX_ITERATIONS = 6
_TIGHTNESS = 2  # The error estimate is a high difference of the stages, so iterate further than BDF does.


class _Carried(NamedTuple):
    x: Array
    h: Scalar
    matrix: Any


def _powers(c: np.ndarray, count: int) -> np.ndarray:
    """Return c**m / m! for m below `count`."""
    return np.array([c**m / factorial(m) for m in range(count)]).T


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

    Example:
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
        object.__setattr__(self, "stiff", bool(a[0, 0]))
        object.__setattr__(self, "has_estimate", self.order == self.stage_order == r - 1 and len({0, *self.nodes}) >= r)

    @staticmethod
    def irks(name: str = "s4o3b", predictor: str = "P4op") -> "GeneralLinear":
        """Return one of Lee's 14 tableaux: s2o1a to d, s3o2a to e, or s4o3a to e, for stages and order."""
        check_choice("name", name, list(load("irks")))
        return GeneralLinear(**load("irks")[name], predictor=predictor)

    @staticmethod
    def hybrid() -> "GeneralLinear":
        """Return Lee's explicit hybrid of order 3, which steps through the midpoint.

        y_(n-1/2) = y_(n-1) + h (3 f_(n-1) - f_(n-3/2)) / 4, and
        y_n = y_(n-1) + h (7 f_(n-1/2) - 2 f_(n-1) + f_(n-3/2)) / 6.
        Here h f_(n-3/2) is carried as x_1 - x_2 / 2.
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
        """The times of the stages."""
        return (self.matrices[0].sum(1) + self.matrices[1][:, 1]).round(12).tolist()

    def _defects(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors of the stages and of the new x on y = t**m / m!, for m below `count`."""
        a, u, b, v = self.matrices
        values = _powers(np.array(self.nodes), count)
        carried = np.eye(len(v), count)
        slopes = np.pad(values[:, :-1], ((0, 0), (1, 0)))
        exact = np.array([[1 / factorial(m - j) if m >= j else 0 for m in range(count)] for j in range(len(v))])
        return values - a @ slopes - u @ carried, exact - b @ slopes - v @ carried

    @cached_property
    def stage_order(self) -> int:
        """The highest degree for which the stages and all of the new x are exact."""
        return int(np.argmax(np.abs(np.vstack(self._defects(20))).max(0) > 1e-9)) - 1

    @cached_property
    def _leading_error(self) -> float:
        """The part of the first defect that accumulates from step to step, rather than dying out."""
        values, vectors = np.linalg.eig(self.matrices[3].T)
        lasting = vectors[:, np.argmin(abs(values - 1))].real
        return float(lasting @ self._defects(self.stage_order + 2)[1][:, -1] / lasting[0])

    @cached_property
    def order(self) -> int:
        """The stage order, or one more if the first defect does not accumulate."""
        return self.stage_order + (self.stage_order > 0 and abs(self._leading_error) < 1e-9)

    @cached_property
    def estimator(self) -> np.ndarray:
        """The weights of x_1 and of each hF in the error: C times the least-norm difference for h**(p+1) y^(p+1)."""
        conditions = _powers(np.array([0, *self.nodes]), self.order + 1).T
        return self._leading_error * np.linalg.lstsq(conditions, np.eye(self.order + 1)[-1])[0]

    @cached_property
    def guesses(self) -> list[np.ndarray]:
        """For each stage, the weights of x and of the earlier hF in its first guess."""
        size = len(self.v)
        values = _powers(np.array(self.nodes), size)
        if self.predictor != "P4op":
            return list(values * (np.arange(size) < {"P1o0": 1, "P2o1": 2, "P3op": size}[self.predictor]))
        rows = []
        for i, target in enumerate(values):
            kept = max(size - i, 1)
            data = np.vstack([np.eye(kept, size), np.pad(values[:i, :-1], ((0, 0), (1, 0)))])
            weights = np.linalg.lstsq(data.T, target)[0].round(13)
            rows.append(np.concatenate([weights[:kept], np.zeros(size - kept), weights[kept:]]))
        return rows

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[_Carried, Work]:
        """Start from the derivatives of the solution. Those that do not exist there count as zero."""
        z = existing_terms(solution_series(f.function, t, y, h, len(self.v) - 1))
        x = transform(np.diag([factorial(j) for j in range(len(z))]), z)
        return _Carried(x=x, h=h, matrix=NewtonMatrix.blank(f, OneStage(), t, y) if self.stiff else None), Work(
            f_evals=1
        )

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: _Carried) -> Step:
        """Solve the stages in turn, all with one matrix."""
        x = [y, *rescale(memory.x, h / memory.h)[1:]]
        gamma = self.a[0][0]
        weights = _TIGHTNESS / f.scale(y, y)
        matrix = memory.matrix
        work = Work(f_evals=0 if self.stiff else len(self.a))
        converged = jnp.bool(True)
        if self.stiff:
            changed = jnp.abs(h / memory.h - 1) > 0.05
            matrix, work = newton.prepare(f, OneStage(), matrix, t, y, gamma * h, changed=changed)
        slopes: list[Vector] = []
        for a, u, c, guess in zip(self.a, self.u, self.nodes, self.guesses, strict=True):
            known = combine(u + a, x + slopes)
            if not self.stiff:
                slopes.append(h * f(t + c * h, known))
                continue
            start = combine(guess, x + slopes)
            slope = (start - known) * (1 / gamma)
            equations = corrector(f, t + c * h, h, start, slope, gamma, weights)
            result, matrix, more = newton.solve(f, equations, matrix, jnp.zeros_like(y), _MAX_ITERATIONS)
            slopes.append(slope + result.x)
            work = work + more
            converged = converged & result.converged
        new = transform(np.hstack([self.v, self.b]), x + slopes)
        estimate = combine(self.estimator, [x[1], *slopes])
        curve = hermite(y, new[0], x[1], new[1])
        error = f.error(estimate, y, new[0])
        if self.stiff:  # The filter keeps stiff components, which the method damps, from inflating the estimate.
            solve = partial(f.solve, matrix.jacobian, matrix.factors)
            error = with_interior_error(f, solve(estimate * matrix.factors.shift), solve, t, h, curve, new[0])
            work += Work(f_evals=int(f.adaptive))
            matrix = matrix.expired(~converged | (matrix.rate > 0.3) & (matrix.rate < 1))
        following = _Carried(x=new, h=h, matrix=matrix)
        retry = memory._replace(matrix=matrix)
        error = error if self.has_estimate else None
        return Step(
            y=new[0],
            error=error,
            interpolant=curve.coefficients,
            work=work,
            memory=following,
            retry=retry,
            converged=converged,
        )
