"""The core of the variable-order methods (Nordsieck 1962; Gear 1971).

The past is one polynomial. A step shifts it to the new time, and corrects it to satisfy the equation there
while keeping the data of the formula's stencil.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import factorial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.algebra.newton import Iteration
from jaxode.algebra.series import solution_series
from jaxode.core.choices import check_choice
from jaxode.core.flow import select, take, when
from jaxode.methods.base import Context, Method, Step
from jaxode.methods.formulas import Stencil
from jaxode.methods.history import History
from jaxode.methods.order_choice import RULES, review
from jaxode.work import Work

# So many rejections in a row say that the history itself is wrong, as it is after a kink in f. Its own slope is
# tried before a new one: on a stiff problem, f magnifies the rounding in y.
_FAILURES_TO_DEGREE_1 = 3
_FAILURES_TO_RESTART = 5


class Correction(NamedTuple):
    """The solution of a step's equations.

    Attributes:
        iteration: Its outcome, whose x is the change in z_1, or has a row for each of z_1, z_2 and so on.
        matrix: The Newton matrix after it.
        work: The work done.
    """

    iteration: Iteration
    matrix: Any
    work: Work


@dataclass(frozen=True, kw_only=True)
class Nordsieck(Method):
    """Variable step and order over a ladder of formulas, one for each degree from 1 on."""

    max_order: int
    order: Any = None
    order_choice: str = "butcher"
    controller = None
    sees_end = True
    highest_order = 12
    order_gain = 0  # By how much the order exceeds the degree.
    starts_high = False  # Whether adaptive solves, too, start from the Taylor polynomial.

    def __post_init__(self) -> None:
        orders = range(1 + self.order_gain, self.highest_order + 1)
        check_choice("max_order", self.max_order, orders)
        check_choice("order_choice", self.order_choice, list(RULES))
        if self.order is not None:
            check_choice("order", self.order, orders)

    def ladders(self) -> list[list[Stencil]]:
        """List the formulas of each family, by degree."""
        raise NotImplementedError

    def correct(self, f: Field, t: Scalar, h: Scalar, history: History, weights: Vector) -> Correction:
        """Correct the predicted polynomial at t + h. `weights` are the reciprocals of the allowed errors."""
        raise NotImplementedError

    def blank_matrix(self, f: Field, t: Scalar, y: Vector) -> Any:
        """Make room for the Newton matrix, if one is used."""
        return None

    def adjust(
        self, f: Field, t: Scalar, tried: History, new: History, ratio: Scalar, result: Iteration
    ) -> tuple[History, Scalar]:
        """Have the last word on the next attempt's history and step ratio."""
        return new, ratio

    def is_stiff(self, history: History) -> Any:
        """Tell whether the current formula is one for stiff problems."""
        return self.stiff

    @property
    def error_order(self) -> int:
        """That of the degree at which an adaptive solve starts."""
        return self.top + 1 if self.starts_high else 2

    @property
    def top(self) -> int:
        """The highest degree."""
        return (self.order or self.max_order) - self.order_gain

    def specialised(self, context: Context) -> Method:
        """Fixed steps need a fixed order."""
        return replace(self, order=min(self.max_order, 4)) if context.fixed and self.order is None else self

    def lookup(self, table: np.ndarray, history: History) -> Array:
        """Read the current formula's entry from a table that has one for each family and degree."""
        dtype = history.z.dtype if table.dtype.kind != "c" else jnp.result_type(history.z.dtype, 1j)
        rows = jnp.asarray(table.reshape(-1, *table.shape[2:]), dtype)
        return take(rows, history.family * self.top + history.degree - 1)

    @cached_property
    def vectors(self) -> np.ndarray:
        """Nordsieck's vectors, by family, degree, derivative and coefficient.

        Each goes on to estimate the coefficient above its degree, and a last column repeats its leading entry.
        """
        ladders = self.ladders()
        derivatives = max(stencil.derivatives for ladder in ladders for stencil in ladder)
        table = np.zeros((len(ladders), self.top, derivatives, self.top + 2))
        for family, ladder in enumerate(ladders):
            for degree, stencil in enumerate(ladder, 1):
                rows = table[family, degree - 1, : stencil.derivatives]
                leading = stencil.corrections[:, -1]
                rows[:, : degree + 2] = np.column_stack([stencil.corrections, leading / (degree + 1)])
                rows[:, -1] = leading
        return table

    @cached_property
    def constants(self) -> np.ndarray:
        """|C| q! for the formulas below, at and above each degree q, or 0 where there is none; then their costs."""
        table = np.zeros((len(self.ladders()), self.top, 2, 3))
        for family, ladder in enumerate(self.ladders()):
            for index, neighbour in np.ndindex(len(ladder), 3):
                if 0 <= (other := index + neighbour - 1) < len(ladder):
                    size = abs(ladder[other].formula.error_constant) * factorial(index + 1)
                    table[family, index, :, neighbour] = size, ladder[other].derivatives
        return table

    def lead(self, history: History) -> Array:
        """Return how far y moves with each of the coefficients that the equations determine."""
        return self.lookup(self.vectors, history)[:, 0]

    def remember(self, memory: History) -> History:
        """Keep all but the Newton matrix."""
        return memory._replace(matrix=None)

    def recall(self, memory: History, kept: History) -> History:
        """Restore the polynomial and its order."""
        return kept._replace(matrix=memory.matrix)

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[History, Work]:
        """Start at degree 1; or from the Taylor polynomial, if that is wanted and the step resolves every mode."""
        z = self.tangent_line(f, t, y, h)
        degree = jnp.int32(1)
        if self.starts_high or not f.adaptive:
            taylor = solution_series(f.slope, t, y, h, self.top)
            sound = jnp.all(jnp.isfinite(taylor)) & (replace(f, function=f.slope).stiffness(t, y, h) < 2)
            # A degree whose term is lost in rounding would only magnify that rounding as the step grows.
            telling = jnp.any(jnp.abs(taylor) > jnp.finfo(h.dtype).eps * jnp.abs(taylor[1]), axis=1) | (not f.adaptive)
            highest = jnp.max(jnp.where(telling[1:], jnp.arange(1, len(taylor), dtype=jnp.int32), 1))
            z, degree = select(sound, (taylor, highest), (z, degree))
        zero = jnp.int32(0)
        matrix = self.blank_matrix(f, t, y)
        return History(
            z=z,
            h=h,
            degree=degree,
            family=zero,
            wait=jnp.int32(2),
            failures=zero,
            setbacks=zero,
            change=jnp.zeros_like(y),
            matrix=matrix,
        ), Work(f_evals=1)

    def tangent_line(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> Array:
        """Return the polynomial of degree 1."""
        return jnp.pad(jnp.stack([y, h * f.slope(t, y)]), ((0, self.top - 1), (0, 0)))

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: History) -> Step:
        """Predict, correct, and choose the next step and order."""
        predicted = memory.scaled(y, h).predicted()
        weights = 1 / f.scale(y, predicted.z[0])
        result = self.correct(f, t, h, predicted, weights)
        corrected = self.corrected(predicted, result.iteration.x)
        converged = result.iteration.converged
        errors = self.errors(memory, corrected, lambda v: f.norm(v * weights))
        passed = converged & (errors[1] <= 1) if f.adaptive else converged
        accepted = corrected._replace(wait=memory.wait - 1, failures=jnp.int32(0))
        new = select(passed, accepted, memory._replace(failures=memory.failures + converged))
        new = new._replace(matrix=result.matrix)
        if f.adaptive:
            new, ratio = self._adapt(f, t, y, new, errors, converged, passed)
            new, ratio = self.adjust(f, t, predicted, new, ratio, result.iteration)
        else:
            new = new._replace(degree=jnp.minimum(new.degree + 1, self.top))
            ratio = jnp.ones_like(h)
        step = Step(
            y=corrected.z[0],
            error=errors[1],
            interpolant=partial(corrected.interpolant, y),
            work=result.work,
            memory=new,
            retry=new,
            ratio=ratio,
        )
        return step._replace(converged=converged, stiff=self.is_stiff(memory), order=memory.degree + self.order_gain)

    def corrected(self, predicted: History, x: Array) -> History:
        """Apply Nordsieck's vectors to the change x in the first coefficients."""
        x = jnp.atleast_2d(x)
        vectors = self.lookup(self.vectors, predicted)
        changes = jnp.sum(vectors[:, :, None] * x[:, None], axis=0)
        return predicted._replace(z=predicted.z + changes[:-1], change=changes[-1])

    def errors(self, before: History, after: History, norm: Callable[[Vector], Scalar]) -> Array:
        """Estimate the step's error, and before and after it those of the formulas one degree lower and higher."""
        sizes = [norm(v) for v in (after.leading(), after.change, after.change - before.change)]
        return self.lookup(self.constants, before)[0] * jnp.stack(sizes)

    def restarted(self, f: Field, t: Scalar, y: Vector, history: History) -> History:
        """Forget the past."""
        return history._replace(z=self.tangent_line(f, t, y, history.h), degree=jnp.int32(1), wait=jnp.int32(2))

    def _adapt(
        self, f: Field, t: Scalar, y: Vector, history: History, errors: Array, converged: Array, passed: Array
    ) -> tuple[History, Scalar]:
        costs = self.lookup(self.constants, history)[1]
        climbing = self.order is not None
        history, ratio = review(self.order_choice, history, errors, costs, converged, passed, climbing)
        ratio = jnp.where(converged, ratio, 0.25)
        if history.matrix is not None:  # A failed iteration first gets a new Jacobian, and only then a shorter step.
            ratio = jnp.where(~converged & (history.matrix.age > 0), 1, ratio)
            history = history._replace(matrix=history.matrix.expired(~converged))
        lost = history.failures >= _FAILURES_TO_DEGREE_1
        history = select(lost, history._replace(degree=jnp.int32(1), wait=jnp.int32(2)), history)
        history = when(history.failures >= _FAILURES_TO_RESTART, partial(self.restarted, f, t, y), history)
        return history, jnp.where(lost, jnp.minimum(ratio, 0.2), ratio)
