"""The core of the variable-order methods (Nordsieck 1962; Gear 1971).

The past is one polynomial, held as z_j = h**j y^(j) / j!. A step shifts it to the new time, and corrects
it to satisfy the equation there while keeping the data of the formula's stencil. Rows of z above the
current order are zero, so that members at different orders run the same arithmetic.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import factorial, log2
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra import powers
from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.algebra.polynomial import rescale, shift
from jaxode.algebra.series import solution_series
from jaxode.flow import select, take, when
from jaxode.methods.base import Context, Method, Step, check_choice
from jaxode.methods.formulas import Stencil
from jaxode.work import Work

_SAFETY = np.log2([1.3, 1.2, 1.4])  # Gear's biases against the lower, the same and the higher order.
_FULL_GROWTH = log2(Method.max_growth)
_STEADY_DEGREE = 3
_WORTHWHILE = 1.1  # Less growth than this does not pay for disturbing the history.


class History(NamedTuple):
    """The polynomial, and the state of the step and order control.

    Attributes:
        z: The coefficients, scaled for `h`.
        h: The last step.
        degree: The degree of the polynomial, which picks the formula.
        family: Which ladder of formulas is in use.
        wait: The steps left until step and order are next reviewed.
        failures: The rejections in a row.
        setbacks: The rejections since the step was last held for a full wait.
        change: The last correction to the leading coefficient.
        matrix: The Newton matrix, or None.
    """

    z: Array
    h: Scalar
    degree: Array
    family: Array
    wait: Array
    failures: Array
    setbacks: Array
    change: Vector
    matrix: Any


class Correction(NamedTuple):
    """The corrected polynomial.

    Attributes:
        z: Its coefficients.
        converged: Whether the equations were solved.
        rate: How fast the iteration converged.
        matrix: The Newton matrix after it.
        work: The work done.
        error: A further error estimate that the step must pass, if the method has one.
    """

    z: Array
    converged: Array
    rate: Scalar
    matrix: Any
    work: Work
    error: Scalar = None


@dataclass(frozen=True)
class Nordsieck(Method):
    """Variable step and order over a ladder of formulas, one for each degree from 1 on."""

    max_order: int
    order: Any = None
    order_choice: str = field(default="butcher", kw_only=True)
    controller = None
    highest_order = 12
    order_gain = 0  # By how much the order exceeds the degree.

    def __post_init__(self) -> None:
        orders = range(1 + self.order_gain, self.highest_order + 1)
        check_choice("max_order", self.max_order, orders)
        check_choice("order_choice", self.order_choice, ("gear", "butcher"))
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
        self, f: Field, t: Scalar, tried: History, new: History, ratio: Scalar, result: Correction
    ) -> tuple[History, Scalar]:
        """Have the last word on the next attempt's history and step ratio."""
        return new, ratio

    def is_stiff(self, history: History) -> Any:
        """Tell whether the current formula is one for stiff problems."""
        return self.stiff

    @property
    def error_order(self) -> int:
        """An adaptive solve starts at degree 1."""
        return 2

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
        """Nordsieck's vectors, by family, degree, derivative and coefficient."""
        ladders = self.ladders()
        table = np.zeros(
            (len(ladders), self.top, max(s.derivatives for ladder in ladders for s in ladder), self.top + 1)
        )
        for family, ladder in enumerate(ladders):
            for index, stencil in enumerate(ladder):
                table[family, index, : stencil.derivatives, : index + 2] = stencil.corrections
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

    def remember(self, memory: History) -> History:
        """Keep all but the Newton matrix."""
        return memory._replace(matrix=None)

    def recall(self, memory: History, kept: History) -> History:
        """Restore the polynomial and its order."""
        return kept._replace(matrix=memory.matrix)

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[History, Work]:
        """Start at degree 1; or, with a fixed step that resolves every mode, from the Taylor polynomial."""
        z, degree = self.tangent_line(f, t, y, h), jnp.int32(1)
        if not f.adaptive:
            taylor = solution_series(f.slope, t, y, h, self.top)
            sound = jnp.all(jnp.isfinite(taylor)) & (replace(f, function=f.slope).stiffness(t, y, h) < 2)
            z, degree = select(sound, (taylor, jnp.int32(self.top)), (z, degree))
        zero = jnp.int32(0)
        return History(
            z, h, degree, zero, jnp.int32(2), zero, zero, jnp.zeros_like(y), self.blank_matrix(f, t, y)
        ), Work(1)

    def tangent_line(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> Array:
        """Return the polynomial of degree 1."""
        return jnp.pad(jnp.stack([y, h * f.slope(t, y)]), ((0, self.top - 1), (0, 0)))

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: History) -> Step:
        """Predict, correct, and choose the next step and order."""
        before = memory._replace(z=rescale(memory.z, h / memory.h).at[0].set(y), h=h)
        predicted = before._replace(z=shift(before.z, 1))
        weights = 1 / f.scale(y, y)
        result = self.correct(f, t, h, predicted, weights)
        leading, change = row(result.z, before.degree), row(result.z - predicted.z, before.degree)
        sizes = jnp.stack([f.norm(x * weights) for x in (leading, change, change - before.change)])
        constants, costs = self.lookup(self.constants, before)
        errors = constants * sizes
        if result.error is not None:
            errors *= jnp.maximum(1, result.error / jnp.maximum(errors[1], 1e-30))
        passed = result.converged & (errors[1] <= 1) if f.adaptive else result.converged
        advanced = before._replace(z=result.z, change=change, wait=before.wait - 1, failures=jnp.int32(0))
        new = select(passed, advanced, before._replace(failures=before.failures + 1))._replace(matrix=result.matrix)
        if f.adaptive:
            new, ratio = self._review(new, errors, costs, passed, result)
            # The history's own slope is tried first: on a stiff problem, f magnifies the rounding in y.
            new = when(new.failures >= 3, lambda new: with_degree(new._replace(wait=jnp.int32(2)), jnp.int32(1)), new)
            new = when(new.failures >= 5, lambda new: self._restart(f, t, y, new), new)
            new, ratio = self.adjust(
                f, t, before, new, jnp.where(new.failures >= 3, jnp.minimum(ratio, 0.2), ratio), result
            )
        else:
            new, ratio = with_degree(new, jnp.minimum(new.degree + 1, self.top)), jnp.ones_like(h)
        order = before.degree + self.order_gain
        interpolant = partial(interpolant_from, y, result.z)
        return Step(
            result.z[0],
            errors[1],
            interpolant,
            result.work,
            new,
            new,
            ratio,
            result.converged,
            self.is_stiff(before),
            order,
        )

    def _restart(self, f: Field, t: Scalar, y: Vector, history: History) -> History:
        """Many rejections in a row say that the history itself is wrong, as it is after a kink in f."""
        return history._replace(z=self.tangent_line(f, t, y, history.h), degree=jnp.int32(1), wait=jnp.int32(2))

    def _review(
        self, history: History, errors: Array, costs: Array, passed: Array, result: Correction
    ) -> tuple[History, Scalar]:
        """Choose among the degrees below, at and above the current one."""
        degrees = (history.degree + jnp.arange(-1, 2, dtype=jnp.int32)).astype(jnp.float32)
        allowed = (costs > 0) & jnp.stack([(self.order is None) | ~passed, True, passed])
        if self.order_choice == "butcher":
            costs, degrees = costs.astype(jnp.float32), jnp.maximum(degrees, 1)
            logs = powers.clip(powers.log2(costs / (2 * degrees * errors)) / (degrees + 1), -10, _FULL_GROWTH)
            merits = logs + powers.log2(degrees / ((degrees + 1) * costs))
            # Where the step can already grow in full, a higher order would be fitted to rounding noise.
            allowed &= jnp.stack([True, True, (logs[1] < _FULL_GROWTH) | (self.order is not None)])
            logs = jnp.minimum(logs, -powers.log2(errors) / (degrees + 1) - 0.15)
        else:
            merits = logs = -powers.log2(errors) / (degrees + 1) - _SAFETY.astype(np.float32)
        merits = jnp.where(allowed, merits, -jnp.inf)
        climb = allowed[2] & ((self.order is not None) | (merits[2] > jnp.maximum(merits[0], merits[1])))
        # At high order, cutting the step again and again is itself unstable, and only a lower order ends that.
        setbacks = jnp.where(passed & (history.wait <= 0), 0, history.setbacks + ~passed)
        descend = ~climb & ((merits[0] > merits[1]) | ~passed & (setbacks > 2) & (history.degree > _STEADY_DEGREE))
        ratio = powers.exp2(jnp.where(climb, logs[2], jnp.where(descend, logs[0], logs[1]))).astype(history.h.dtype)
        due = history.wait <= 0
        changes = result.converged & (~passed | due & ((ratio >= _WORTHWHILE) | climb & (self.order is not None)))
        degree = history.degree + jnp.where(changes, climb.astype(jnp.int32) - descend, 0)
        ratio = powers.clip(jnp.where(changes, ratio, 1), 0.1, jnp.where(passed, self.max_growth, 0.9))
        # A straight line that is all but exact gives no reason to creep up from the cautious first step.
        ratio = jnp.where(changes & (degree == 1) & (history.degree == 1) & (errors[1] < 1e-7), 1e3, ratio)
        stale = False if history.matrix is None else history.matrix.age > 0
        if history.matrix is not None:  # A failed iteration first gets a new Jacobian, and only then a shorter step.
            history = history._replace(matrix=history.matrix.expired(~result.converged))
        wait = jnp.where(changes | ~passed, degree + 1, jnp.where(due, 1, history.wait))
        failures = jnp.where(result.converged, history.failures, history.failures - 1)
        history = with_degree(history._replace(wait=wait, failures=failures, setbacks=setbacks), degree)
        return history, jnp.where(result.converged, ratio, jnp.where(stale, 1, 0.25))


def row(z: Array, index: Array) -> Vector:
    """Pick one coefficient, by selects rather than a gather."""
    return jnp.sum(jnp.where((jnp.arange(1, len(z)) == index)[:, None], z[1:], 0), axis=0)


def with_degree(history: History, degree: Array) -> History:
    """Drop the coefficients above `degree`, or estimate one more from the last correction."""
    index = jnp.arange(len(history.z))[:, None]
    appended = jnp.where(index > history.degree, history.change[None] * (1 / degree.astype(history.h.dtype)), history.z)
    z = jnp.concatenate([history.z[:2], jnp.where(index > degree, 0, appended)[2:]])
    return history._replace(z=z, degree=degree)


def interpolant_from(y: Vector, z: Array) -> Array:
    """Expand the polynomial about the start of the step, and tilt it to pass through y there."""
    coefficients = shift(z, -1)
    return coefficients.at[1].add(coefficients[0] - y).at[0].set(y)
