"""Hemker's MULTISTEP with its original strategy (Mathematisch Centrum, Amsterdam, 1971).

An attempt ends in one of three ways, each with its own rule for the next: it is accepted, it fails the error test, or
its iteration does not converge. The solve starts with Adams formulas, and turns to BDF for good when an attempt fails
at `min_step`.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.algebra.newton import NewtonMatrix, OneStage
from jaxode.core.flow import loop, select, when
from jaxode.core.types import Flag, MethodMemory, present
from jaxode.methods.base import Context, Method, Step
from jaxode.methods.history import FIRST_WAIT, History
from jaxode.methods.multistep import BACKWARD, FUNCTIONAL, NEWTON, Multistep
from jaxode.work import Work

# These are Hemker's own values.
_SAFETY = np.array([0.75, 0.80, 0.70])  # On the step ratios for the orders below, at and above the current one.
_MAX_ITERATIONS = 3
_WORTHWHILE_RATIO = 1.1  # Step and order change only if the step can grow by more than this.
_STEPS_BETWEEN_REVIEWS = 10  # After a review that changed nothing.
_FAILURES_TO_RESTART = 3
_RATIO_IF_DIVERGED = 0.25
# These are as in Brown's (1974) program.
_MOST_RATIO = 1e4
_NEAR_MIN_STEP = 1.1  # A step of up to so many times `min_step` counts as being at it.


class _HemkerMemory(NamedTuple):
    """What `Hemker` carries from step to step.

    Attributes:
        history: The polynomial. Its matrix has age 0 when new, and is rebuilt if the age is negative.
        largest: The largest |y| so far, for each component.
    """

    history: History
    largest: Vector


class _Passes(NamedTuple):
    """The state of the corrector's iteration.

    Attributes:
        change: The sum of the corrections to z_1 so far.
        done: The passes made.
        converged: Whether the last correction was small enough.
    """

    change: Vector
    done: Array
    converged: Array


@dataclass(frozen=True, kw_only=True)
class Hemker(Multistep):
    """Hemker's own rules, for reproducing his results. Prefer `Multistep` for new work.

    His eps is `rtol`, and errors are measured against the largest |y| so far, which starts from
    `atol / rtol`. The solve begins at `min_step`, and finds stiffness only by being driven back to it.
    A step that BDF of order 1 cannot make accurate at `min_step` is **accepted**, and counted in
    `stats.violations`.

    Args:
        max_order: The highest order of the Adams formulas. BDF goes to 6.
        stiff_start: Begin with BDF.

    Examples:
        >>> import jaxode
        >>> method = jaxode.methods.Hemker()
        >>> sol = jaxode.solve(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0, method=method, min_step=1e-6)
        >>> print(f"{sol.y:.3f}")
        0.135
    """

    max_order: int = 7
    stiff_start: bool = False
    highest_bdf = 6

    def specialised(self, context: Context) -> Method:
        """Refuse fixed steps."""
        if context.fixed:
            raise ValueError("Hemker's rules choose their own steps; give min_step and max_step instead of dt.")
        return self

    def first_step(self, f: Field, t: Scalar, y: Vector) -> Scalar:
        """Start at the smallest step."""
        if f.min_step is None:
            raise ValueError('Hemker\'s rules need min_step, at which they switch to BDF; or use method="multistep".')
        return f.min_step

    def remember(self, memory: MethodMemory) -> MethodMemory:
        """Keep all but the Newton matrix."""
        return memory._replace(history=super().remember(memory.history))

    def recall(self, memory: MethodMemory, kept: MethodMemory) -> MethodMemory:
        """Restore the polynomial and its order."""
        return kept._replace(history=super().recall(memory.history, kept.history))

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[MethodMemory, Work]:
        """Start at order 1."""
        history, work = super().init(f, t, y, h)
        family = jnp.int32(BACKWARD if self.stiff_start else FUNCTIONAL)
        history = _rebuild_matrix_if(True, history._replace(family=family))
        return _HemkerMemory(history=history, largest=jnp.maximum(jnp.abs(y), f.atol / f.rtol)), work

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory) -> Step:
        """Predict, correct, and apply his rules."""
        before = memory.history.scaled(y, h)
        weights = 1 / (f.rtol * memory.largest)
        after, converged, work = self._correct(f, t + h, before.predicted(), weights)
        before = before._replace(matrix=after.matrix)
        y_new = after.z[0]

        errors = self.errors(before, after, lambda v: jnp.linalg.norm(v * weights))
        ratios = self._candidate_ratios(before, errors)
        at_min_step = jnp.abs(h) <= _NEAR_MIN_STEP * present(f.min_step)
        violated = converged & (errors[1] > 1) & at_min_step & (before.family == BACKWARD) & (before.degree == 1)
        passed = (converged & (errors[1] <= 1)) | violated

        if_rejected = self._after_rejection(f, t, y, before, ratios, at_min_step)
        if_failed = select(converged, if_rejected, _after_divergence(before, at_min_step))
        history, ratio = select(passed, _after_acceptance(after, ratios, violated), if_failed)
        is_new_formula = (history.degree != before.degree) | (history.family != before.family)
        history = _rebuild_matrix_if(is_new_formula, history)

        largest = jnp.where(passed, jnp.maximum(memory.largest, jnp.abs(y_new)), memory.largest)
        new = _HemkerMemory(history=history, largest=largest)
        work += Work(violations=violated, largest_violation=jnp.where(violated, errors[1] * jnp.min(f.rtol), 0))
        return Step(
            y=y_new,
            error=jnp.where(violated, 1, errors[1]),  # So that the driver, too, accepts a violation.
            interpolant=partial(after.interpolant, y),
            work=work,
            memory=new,
            retry=new,
            ratio=ratio,
            converged=converged,
            stiff=self.is_stiff(before),
            order=before.degree,
        )

    def _candidate_ratios(self, history: History, errors: Array) -> Array:
        """Return safety * error**(-1 / (q + 1)) for the orders q below, at and above this one, or 0 if none."""
        dtype = history.h.dtype
        error_orders = (history.degree + jnp.arange(3)).astype(dtype)
        ratios = _SAFETY.astype(dtype) * errors ** (-1 / error_orders)
        exists = self.lookup(self.constants, history)[0] > 0
        return jnp.where(exists, ratios, 0)

    def _correct(self, f: Field, t: Scalar, history: History, weights: Vector) -> tuple[History, Array, Work]:
        """Return the corrected polynomial at the new time t, whether the iteration converged, and the work.

        Each pass corrects z_1 by d = W^-1 (h f(t, z_0) - z_1), and z_0 by l_0 d. W is I for functional iteration, and
        I - l_0 h J for Newton's. At order q with n equations, it has converged once every |d| times its weight is below
        1 / (2 n (q + 2)).
        """
        z = history.z
        h = history.h
        (lead,) = self.lead(history)
        uses_matrix = history.family != FUNCTIONAL

        def build(matrix: NewtonMatrix) -> NewtonMatrix:
            jacobian = f.jacobian(t, z[0])
            return matrix._replace(jacobian=jacobian, factors=OneStage().factor(f, jacobian, h * lead))

        rebuilds = uses_matrix & (history.matrix.age < 0)
        age = jnp.where(rebuilds, 0, jnp.abs(history.matrix.age) + 1)
        matrix = when(rebuilds, build, history.matrix)._replace(age=age)

        def one_pass(state: _Passes) -> _Passes:
            residual = h * f(t, z[0] + lead * state.change) - z[1] - state.change
            d = when(
                uses_matrix, lambda r: f.solve(matrix.jacobian, matrix.factors, r * matrix.factors.shift), residual
            )
            return _Passes(
                change=state.change + d,
                done=state.done + 1,
                converged=jnp.all(jnp.abs(d) * weights * (2 * len(d) * (history.degree + 2)) < 1),
            )

        start = _Passes(change=jnp.zeros_like(z[0]), done=jnp.int32(0), converged=jnp.bool(False))
        end = loop(lambda state: ~state.converged & (state.done < _MAX_ITERATIONS), one_pass, start)
        work = Work(f_evals=end.done, jacobians=rebuilds, factorizations=rebuilds, newton_iterations=end.done)
        return self.corrected(history._replace(matrix=matrix), end.change), end.converged, work

    def _after_rejection(
        self, f: Field, t: Scalar, y: Vector, history: History, ratios: Array, at_min_step: Array
    ) -> tuple[History, Scalar]:
        """Return the history and the step ratio that follow a failed error test.

        Take the better of this order and the one below, with its ratio divided by the failures in a row. After too
        many, restart at order 1 and `min_step`. A failure at `min_step` restarts with BDF.
        """
        failures = history.failures + 1
        degree = history.degree - (ratios[0] > ratios[1])
        retried = history._replace(degree=degree, failures=failures, wait=degree + 1)
        retry_ratio = jnp.max(ratios[:2]) / failures

        family = jnp.where(at_min_step, BACKWARD, history.family)
        restarted = self.restarted(f, t, y, history._replace(family=family, failures=jnp.int32(0)))
        restart_ratio = jnp.where(at_min_step, 1, present(f.min_step) / jnp.abs(history.h))

        restarts = at_min_step | (failures >= _FAILURES_TO_RESTART)
        return select(restarts, (restarted, restart_ratio), (retried, retry_ratio))


def _rebuild_matrix_if(condition: Flag, history: History) -> History:
    """Have the next attempt form a new Jacobian and factors, if the condition holds."""
    age = jnp.where(condition, -1, history.matrix.age)
    return history._replace(matrix=history.matrix._replace(age=age))


def _after_acceptance(history: History, ratios: Array, violated: Array) -> tuple[History, Scalar]:
    """Return the history and the step ratio that follow an accepted step.

    Once the wait is over, take the order with the largest ratio, if worthwhile, and keep it for order + 1 steps.
    """
    wait = jnp.where(violated, FIRST_WAIT, history.wait - 1)
    changes = (wait <= 0) & (jnp.max(ratios) > _WORTHWHILE_RATIO)
    degree = history.degree + jnp.where(changes, jnp.argmax(ratios).astype(jnp.int32) - 1, 0)
    wait = jnp.where(changes, degree + 1, jnp.where(wait <= 0, _STEPS_BETWEEN_REVIEWS, wait))
    ratio = jnp.where(changes, jnp.minimum(jnp.max(ratios), _MOST_RATIO), 1)
    return history._replace(degree=degree, wait=wait, failures=jnp.int32(0)), ratio


def _after_divergence(history: History, at_min_step: Array) -> tuple[History, Scalar]:
    """Return the history and the step ratio that follow an iteration that did not converge.

    If the matrix was old, try again with a new one. If not, shorten the step and use Newton's iteration; or, at
    `min_step`, turn to BDF of order 1.
    """
    was_stale = (history.family != FUNCTIONAL) & (history.matrix.age > 0)
    to_bdf = ~was_stale & at_min_step & (history.family != BACKWARD)
    family = jnp.where(to_bdf, BACKWARD, jnp.maximum(history.family, NEWTON))
    history = history._replace(family=family, degree=jnp.where(to_bdf, 1, history.degree))
    history = _rebuild_matrix_if(True, history)
    return history, jnp.where(was_stale | to_bdf, 1, _RATIO_IF_DIVERGED).astype(history.h.dtype)
