"""The core of the variable-order methods (Nordsieck 1962; Gear 1971).

The past is one polynomial of degree q, with coefficients z_j = h**j y^(j) / j!, kept in a `History`. A step has
four parts:

1. Predict: expand the polynomial about the new time.
2. Solve for the change x in z_1 that makes it satisfy the differential equation there. A formula with several
   derivatives solves for z_2, z_3 and so on as well.
3. Correct: add l x to z. Nordsieck's vector l keeps the past data that the formula uses, and so defines the formula.
   For the trapezoidal rule, l = (1/2, 1, 1/2).
4. Estimate the errors at degrees q - 1, q and q + 1, from which `order_choice.py` picks the next step and degree.

A subclass lists its formulas in `families`, and does the second part in `correct`.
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
from jaxode.algebra.newton import Iteration, NewtonMatrix
from jaxode.algebra.series import solution_series
from jaxode.core.choices import check_choice
from jaxode.core.flow import select, take, when
from jaxode.core.types import Flag
from jaxode.methods.base import Context, Method, Step
from jaxode.methods.formulas import Stencil
from jaxode.methods.history import FIRST_WAIT, History
from jaxode.methods.order_choice import RULES, choose_step_and_order
from jaxode.work import Work

# So many rejections in a row say that the history itself is wrong, as it is after a kink in f. Its own slope is
# tried before a new one: on a stiff problem, f magnifies the rounding in y.
_FAILURES_TO_DEGREE_1 = 3
_FAILURES_TO_RESTART = 5
_RATIO_AT_DEGREE_1 = 0.2  # The step shrinks at least this much with each such rejection.
_RATIO_IF_DIVERGED = 0.25  # As in Hemker's (1971) and Brown's (1974) programs.
FIXED_STEP_ORDER = 4  # The order with `dt`, unless the user gives another.
# The Taylor polynomial is a sound start only if |h| times the spectral radius is below this. Beyond it, the terms of
# a fast mode grow.
_STIFFEST_TAYLOR_START = 2


class Correction(NamedTuple):
    """The solution of a step's equations.

    Attributes:
        iteration: The iteration's outcome. Its x is the change in z_1, or has a row for each of z_1, z_2 and so on.
        matrix: The Newton matrix after the iteration, or None if the method uses none.
        work: The work done.
    """

    iteration: Iteration
    matrix: NewtonMatrix | None
    work: Work


@dataclass(frozen=True, kw_only=True)
class Nordsieck(Method):
    """Variable step and order, over one or more families of formulas. A family has a formula for each degree from 1.

    Attributes:
        max_order: The highest order to use.
        order: The order to climb to and keep; or None to vary it.
        order_choice: The name of the rule that chooses the order, a key of `order_choice.RULES`.
        highest_order: The highest order that the class offers.
        order_gain: By how much the order exceeds the degree.
        starts_high: Whether adaptive solves, like fixed ones, start from the Taylor polynomial.
    """

    max_order: int
    order: Any = None
    order_choice: str = "butcher"
    controller = None
    sees_end = True
    highest_order = 12
    order_gain = 0
    starts_high = False

    def __post_init__(self) -> None:
        orders = range(1 + self.order_gain, self.highest_order + 1)
        check_choice("max_order", self.max_order, orders)
        check_choice("order_choice", self.order_choice, list(RULES))
        if self.order is not None:
            check_choice("order", self.order, orders)

    def families(self) -> list[list[Stencil]]:
        """List the formulas of each family, by degree."""
        raise NotImplementedError

    def correct(self, f: Field, t: Scalar, h: Scalar, history: History, weights: Vector) -> Correction:
        """Solve the formula's equations at t + h.

        Args:
            f: The system.
            t: The start of the step.
            h: The step.
            history: The predicted polynomial, about t + h.
            weights: The reciprocal of the error that each component is allowed.
        """
        raise NotImplementedError

    def blank_matrix(self, f: Field, t: Scalar, y: Vector) -> NewtonMatrix | None:
        """Return a placeholder for the Newton matrix, if one is used."""
        return None

    def adjust(
        self, f: Field, t: Scalar, tried: History, new: History, ratio: Scalar, result: Iteration
    ) -> tuple[History, Scalar]:
        """Let a subclass amend the next attempt's history and step ratio, and return both.

        Args:
            f: The system.
            t: The start of the step just attempted.
            tried: That attempt's predicted polynomial.
            new: The history proposed for the next attempt.
            ratio: The proposed next h over this one.
            result: The outcome of the attempt's iteration.
        """
        return new, ratio

    def is_stiff(self, history: History) -> Flag:
        """Tell whether the current formula is one for stiff problems."""
        return self.stiff

    @property
    def error_order(self) -> int:
        """The power of h in the error estimate, at the degree at which an adaptive solve starts."""
        return self.max_degree + 1 if self.starts_high else 2

    @property
    def max_degree(self) -> int:
        """The highest degree."""
        return (self.order or self.max_order) - self.order_gain

    def specialised(self, context: Context) -> Method:
        """Fix the order, if the steps are fixed."""
        if context.fixed and self.order is None:
            return replace(self, order=min(self.max_order, FIXED_STEP_ORDER))
        return self

    def lookup(self, table: np.ndarray, history: History) -> Array:
        """Read the current formula's entry from a table that has one for each family and degree."""
        dtype = history.z.dtype if table.dtype.kind != "c" else jnp.result_type(history.z.dtype, 1j)
        rows = jnp.asarray(table.reshape(-1, *table.shape[2:]), dtype)
        return take(rows, history.family * self.max_degree + history.degree - 1)

    @cached_property
    def vectors(self) -> np.ndarray:
        """Nordsieck's vectors l, of shape (families, degrees, derivatives, highest degree + 2).

        For a formula of degree q, entries 0 to q are l itself. Entry q + 1 is l_q / (q + 1), which estimates the
        coefficient above the degree. The last entry repeats l_q, so that it is found at one place for any q.
        """
        families = self.families()
        derivatives = max(stencil.derivatives for stencils in families for stencil in stencils)
        table = np.zeros((len(families), self.max_degree, derivatives, self.max_degree + 2))
        for family, stencils in enumerate(families):
            for degree, stencil in enumerate(stencils, 1):
                rows = table[family, degree - 1, : stencil.derivatives]
                leading = stencil.corrections[:, -1]
                rows[:, : degree + 2] = np.column_stack([stencil.corrections, leading / (degree + 1)])
                rows[:, -1] = leading
        return table

    @cached_property
    def constants(self) -> np.ndarray:
        """The constants for choosing an order, of shape (families, degrees, 2, 3).

        At degree q, the three columns are for the formulas of degree q - 1, q and q + 1, and are 0 where there is none.
        The first row holds |C| q!, with C each one's error constant. The second holds its cost, in derivatives.
        """
        table = np.zeros((len(self.families()), self.max_degree, 2, 3))
        for family, stencils in enumerate(self.families()):
            for index, column in np.ndindex(len(stencils), 3):
                neighbour = index + column - 1
                if 0 <= neighbour < len(stencils):
                    error_factor = abs(stencils[neighbour].formula.error_constant) * factorial(index + 1)
                    table[family, index, :, column] = error_factor, stencils[neighbour].derivatives
        return table

    def lead(self, history: History) -> Array:
        """Return l_0, how far y moves with each of the coefficients that the equations determine: one a derivative."""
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
            is_sound, taylor, taylor_degree = self._taylor_start(f, t, y, h)
            z, degree = select(is_sound, (taylor, taylor_degree), (z, degree))
        zero = jnp.int32(0)
        matrix = self.blank_matrix(f, t, y)
        history = History(
            z=z,
            h=h,
            degree=degree,
            family=zero,
            wait=jnp.int32(FIRST_WAIT),
            failures=zero,
            setbacks=zero,
            change=jnp.zeros_like(y),
            matrix=matrix,
        )
        return history, Work(f_evals=1)

    def _taylor_start(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[Array, Array, Array]:
        """Return whether the solution's Taylor polynomial is a sound start, its coefficients, and the degree to use."""
        taylor = solution_series(f.slope, t, y, h, self.max_degree)
        is_finite = jnp.all(jnp.isfinite(taylor))
        is_sound = is_finite & (replace(f, function=f.slope).stiffness(t, y, h) < _STIFFEST_TAYLOR_START)
        # A degree whose term is lost in rounding would only magnify that rounding as the step grows.
        is_above_rounding = jnp.any(jnp.abs(taylor) > jnp.finfo(h.dtype).eps * jnp.abs(taylor[1]), axis=1)
        is_usable = is_above_rounding | (not f.adaptive)
        degree = jnp.max(jnp.where(is_usable[1:], jnp.arange(1, len(taylor), dtype=jnp.int32), 1))
        return is_sound, taylor, degree

    def tangent_line(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> Array:
        """Return the z of degree 1: y, h y', and then rows of zeros."""
        return jnp.pad(jnp.stack([y, h * f.slope(t, y)]), ((0, self.max_degree - 1), (0, 0)))

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: History) -> Step:
        """Predict, correct, and choose the next step and order."""
        predicted = memory.scaled(y, h).predicted()
        weights = 1 / f.scale(y, predicted.z[0])
        correction = self.correct(f, t, h, predicted, weights)
        corrected = self.corrected(predicted, correction.iteration.x)

        converged = correction.iteration.converged
        errors = self.errors(memory, corrected, lambda v: f.norm(v * weights))
        passed = converged & (errors[1] <= 1) if f.adaptive else converged
        if_accepted = corrected._replace(wait=memory.wait - 1, failures=jnp.int32(0))
        if_rejected = memory._replace(failures=memory.failures + converged)  # Only failed error tests count.
        new = select(passed, if_accepted, if_rejected)._replace(matrix=correction.matrix)

        if f.adaptive:
            new, ratio = self._adapt(f, t, y, new, errors, converged, passed)
            new, ratio = self.adjust(f, t, predicted, new, ratio, correction.iteration)
        else:
            new = new._replace(degree=jnp.minimum(new.degree + 1, self.max_degree))
            ratio = jnp.ones_like(h)
        return Step(
            y=corrected.z[0],
            error=errors[1],
            interpolant=partial(corrected.interpolant, y),
            work=correction.work,
            memory=new,
            retry=new,
            ratio=ratio,
            converged=converged,
            stiff=self.is_stiff(memory),
            order=memory.degree + self.order_gain,
        )

    def corrected(self, predicted: History, x: Array) -> History:
        """Add sum_j l_j x_j to z, where x_j is the change in z_j. x has shape (derivatives, n), or (n,) for one."""
        x = jnp.atleast_2d(x)
        vectors = self.lookup(self.vectors, predicted)
        changes = jnp.sum(vectors[:, :, None] * x[:, None], axis=0)
        return predicted._replace(z=predicted.z + changes[:-1], change=changes[-1])

    def errors(self, before: History, after: History, norm: Callable[[Vector], Scalar]) -> Array:
        """Estimate the errors of a step at degrees q - 1, q and q + 1, as an array of three (Brown 1974).

        With D the step's correction to z_q, they are |C| q! times the norms of z_q, of D, and of D less the last step's
        D. C is the error constant at each degree. `before` and `after` are the histories on either side of the step.
        """
        differences = after.leading(), after.change, after.change - before.change
        sizes = [norm(difference) for difference in differences]
        error_factors = self.lookup(self.constants, before)[0]
        return error_factors * jnp.stack(sizes)

    def restarted(self, f: Field, t: Scalar, y: Vector, history: History) -> History:
        """Forget the past, and start again at degree 1 from a new evaluation of f."""
        return _at_degree_1(history._replace(z=self.tangent_line(f, t, y, history.h)))

    def _adapt(
        self, f: Field, t: Scalar, y: Vector, history: History, errors: Array, converged: Array, passed: Array
    ) -> tuple[History, Scalar]:
        """Return the next attempt's history and step ratio: by the rule, unless this attempt has failed badly."""
        costs = self.lookup(self.constants, history)[1]
        history, ratio = choose_step_and_order(
            self.order_choice,
            history,
            errors,
            costs,
            converged=converged,
            passed=passed,
            climbing=self.order is not None,
        )

        ratio = jnp.where(converged, ratio, _RATIO_IF_DIVERGED)
        if history.matrix is not None:  # A failed iteration first gets a new Jacobian, and only then a shorter step.
            ratio = jnp.where(~converged & (history.matrix.age > 0), 1, ratio)
            history = history._replace(matrix=history.matrix.expired(~converged))

        is_history_wrong = history.failures >= _FAILURES_TO_DEGREE_1
        history = select(is_history_wrong, _at_degree_1(history), history)
        history = when(history.failures >= _FAILURES_TO_RESTART, partial(self.restarted, f, t, y), history)
        return history, jnp.where(is_history_wrong, jnp.minimum(ratio, _RATIO_AT_DEGREE_1), ratio)


def _at_degree_1(history: History) -> History:
    return history._replace(degree=jnp.int32(1), wait=jnp.int32(FIRST_WAIT))
