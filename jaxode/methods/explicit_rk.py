"""Explicit Runge-Kutta methods (Hairer, Norsett and Wanner, Solving ODEs I, sections II.1 to II.6)."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector, larger
from jaxode.algebra.polynomial import combine, hermite, transform
from jaxode.algebra.trees import order_of, stage_weights
from jaxode.core.choices import check_choice
from jaxode.methods.base import Method, Step, sampled_interpolant
from jaxode.methods.tableau import ROUNDING, Rows, checked_order, normalise, square
from jaxode.work import Work

_HIGHEST_HERMITE_ORDER = 4  # The cubic through both ends of a step errs by h**4, which serves up to this order.
_ROUGH_WEIGHT = 0.01  # Hairer's weight for the square of DOP853's estimate of lower order.


@dataclass(frozen=True)
class ExplicitRK(Method):
    """The method k_i = f(t + c_i h, y + h sum_j a_ij k_j), y_new = y + h sum_i b_i k_i.

    f at y_new serves as one more stage, and as the first of the next step.

    Args:
        a: The rows of the strictly lower triangular matrix; trailing zeros may be left out.
        b: The weights.
        c: The nodes, if you want them checked against the row sums.
        error: Weights e for the estimate h sum_i e_i k_i. Without them, steps adapt by doubling.
        dense: For each stage, the coefficients of theta, theta**2, ... in its weight b_i(theta).
        order: The order, if you want it checked. It is computed from the order conditions.

    Examples:
        >>> ExplicitRK(a=[[], [0.5]], b=[0, 1]).order
        2
    """

    a: Any
    b: Any
    c: Any = None
    error: Any = None
    dense: Any = None
    order: Any = None

    def __post_init__(self) -> None:
        normalise(self, "a", "b", "c", "error", "dense")
        object.__setattr__(self, "order", checked_order(self.a, self.b, self.c, self.order))
        stages = len(self.b)
        # `error` and `dense` may have one more entry, for f at y_new.
        if np.triu(square(self.a)).any():
            raise ValueError("a must be strictly lower triangular for an explicit method; use ImplicitRK.")
        if self.error is not None and (
            np.shape(self.error) not in ((stages,), (stages + 1,))
            or abs(sum(self.error)) > ROUNDING
            or not any(self.error)
        ):
            raise ValueError(
                f"error must have a weight for each stage, not all 0, and sum(error) = 0; got {self.error}."
            )
        if self.dense is not None and (
            len(self.dense) not in (stages, stages + 1)
            or not np.allclose(list(map(sum, self.dense)), [*self.b, 0][: len(self.dense)], atol=ROUNDING)
        ):
            raise ValueError("dense must have a row for each stage, and fails b_i(1) = b_i.")

    @property
    def has_estimate(self) -> bool:  # type: ignore[override]
        """Whether error weights were given."""
        return self.error is not None

    @property
    def sees_end(self) -> bool:  # type: ignore[override]
        """Whether a stage at the end of the step has a weight in the estimate."""
        if self.error is None:
            return False
        nodes = [*map(sum, self.a), 1]
        return any(weight and abs(c - 1) < ROUNDING for c, weight in zip(nodes, self.error, strict=False))

    @cached_property
    def error_order(self) -> int:
        """One more than the order of the embedded formula."""
        if self.error is None:
            return self.order + 1
        weights = stage_weights(square((*self.a, self.b)))
        b, error = square((self.b, self.error), size=len(self.b) + 1)
        embedded = b - error
        return min(order_of(lambda tree: embedded @ weights(tree)), self.order) + 1

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[Vector, Work]:
        """Evaluate the first stage."""
        return f(t, y), Work(f_evals=1)

    def stages(self, f: Field, t: Scalar, y: Vector, h: Scalar, slope: Vector) -> tuple[list[Vector], list[Vector]]:
        """Return the stage values after y, which end with y_new; and the slopes k, from `slope` = f(t, y) on."""
        return _add_stages((*self.a[1:], self.b), f, t, y, h, [slope])

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: Vector) -> Step:
        """Take one step. The memory is f(t, y)."""
        values, k = self.stages(f, t, y, h, memory)
        return self.conclude(f, t, y, h, values, k)

    def conclude(self, f: Field, t: Scalar, y: Vector, h: Scalar, values: list[Vector], k: list[Vector]) -> Step:
        """Add the error estimate and the interpolant to what `stages` returned. Only the last of `values` is read."""
        y_new = values[-1]
        error = self._estimate(f, y, y_new, h, k) if self.has_estimate else None
        return Step(
            y=y_new,
            error=error,
            interpolant=lambda: self._interpolant(f, t, y, y_new, h, k),
            work=Work(f_evals=len(self.b)),
            memory=k[-1],
        )

    def _estimate(self, f: Field, y: Vector, y_new: Vector, h: Scalar, k: list[Vector]) -> Scalar:
        return f.error(h * combine(self.error, k), y, y_new)

    def _interpolant(self, f: Field, t: Scalar, y: Vector, y_new: Vector, h: Scalar, k: list[Vector]) -> Array:
        """Return the coefficients of y(t + theta h): from `dense`, or Hermite's cubic, or else from shorter steps."""
        if self.dense is not None:
            return jnp.concatenate([y[None], h * transform(np.transpose(self.dense), k)])
        if self.order <= _HIGHEST_HERMITE_ORDER:
            return hermite(y, y_new, h * k[0], h * k[-1]).coefficients()
        return sampled_interpolant(self, self.order, f, t, y, h, k[0], y_new)


def _add_stages(
    rows: Rows, f: Field, t: Scalar, y: Vector, h: Scalar, k: list[Vector]
) -> tuple[list[Vector], list[Vector]]:
    """Take a stage for each row of a, given the slopes k so far. Return the new stages' values, and all the slopes."""
    values = []
    for row in rows:
        value = y + h * combine(row, k)
        c = round(sum(row), 14)  # So that a stage at the end of the step is at exactly 1.
        values.append(value)
        k = [*k, f(t + c * h, value)]
    return values, k


@dataclass(frozen=True)
class Dop853(ExplicitRK):
    """Dormand and Prince's method of order 8, with Hairer's double estimate and interpolant of order 7.

    Attributes:
        rough_error: The weights of a second estimate, of lower order than `error`.
        extra_stages: Further rows of a, for the stages that only the interpolant needs.
        extra_dense: The weights of all the stages in the interpolant's last four terms.
    """

    rough_error: Any = field(default=None, repr=False)
    extra_stages: Any = field(default=None, repr=False)
    extra_dense: Any = field(default=None, repr=False)

    @cached_property
    def error_order(self) -> int:
        """The two estimates together behave like one of order 7."""
        return 8

    def _estimate(self, f: Field, y: Vector, y_new: Vector, h: Scalar, k: list[Vector]) -> Scalar:
        """Combine the two estimates as fine**2 / sqrt(fine**2 + 0.01 rough**2)."""
        fine = f.error(h * combine(self.error, k), y, y_new)
        rough = f.error(h * combine(self.rough_error, k), y, y_new)
        return fine * fine / larger(jnp.sqrt(fine * fine + _ROUGH_WEIGHT * rough * rough), jnp.finfo(y.dtype).tiny)

    def _interpolant(self, f: Field, t: Scalar, y: Vector, y_new: Vector, h: Scalar, k: list[Vector]) -> Array:
        """Expand y + theta (T_0 + (1 - theta) (T_1 + theta (T_2 + (1 - theta) (T_3 + ...)))) in powers of theta."""
        change = y_new - y
        _, all_slopes = _add_stages(self.extra_stages, f, t, y, h, k)
        hermite_terms = [change, h * k[0] - change, 2 * change - h * (k[0] + k[-1])]
        terms = [*hermite_terms, *(h * transform(self.extra_dense, all_slopes))]
        # Term i is multiplied by the first i + 1 factors of theta (1 - theta) theta (1 - theta) ...
        theta = np.polynomial.Polynomial([0, 1])
        multipliers = [theta ** (i // 2 + 1) * (1 - theta) ** ((i + 1) // 2) for i in range(len(terms))]
        basis = square(tuple(tuple(multiplier.coef[1:]) for multiplier in multipliers))
        return jnp.concatenate([y[None], transform(basis.T, terms)])


def euler_extrapolation(order: int = 4) -> ExplicitRK:
    """Take 1, 2, 4, ... Euler steps and extrapolate to step zero; that is a Runge-Kutta method.

    With T_(i,0) the result of 2**i Euler steps, T_(i,m) = T_(i,m-1) + (T_(i,m-1) - T_(i-1,m-1)) / (2**m - 1).
    Args:
        order: The number of rows in the extrapolation table, from 2 to 7.

    Returns:
        The method, to give to `solve`.

    Examples:
        >>> from jaxode import analysis, methods
        >>> analysis.order(methods.euler_extrapolation(3))
        3
    """
    check_choice("order", order, range(2, 8))
    # Every value is held as its weights of the stages. All the sequences of Euler steps share the first stage.
    stages = 2**order - order
    unit = np.eye(stages)
    a = [np.zeros(stages)]
    table_row = [np.zeros(stages)]
    for level in range(order):
        substeps = 2**level
        value = unit[0] / substeps
        for _ in range(substeps - 1):
            a.append(value)
            value = value + unit[len(a) - 1] / substeps
        row_above = table_row
        table_row = [value]
        for m in range(1, level + 1):
            table_row.append(table_row[-1] + (table_row[-1] - row_above[m - 1]) / (2**m - 1))
    return ExplicitRK(a=a, b=table_row[-1], error=table_row[-1] - table_row[-2])
