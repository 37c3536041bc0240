"""Hemker's MULTISTEP with its original strategy (Mathematisch Centrum, Amsterdam, 1971)."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.algebra.newton import NewtonMatrix, OneStage
from jaxode.core.flow import loop, select, when
from jaxode.core.types import Flag, MethodMemory
from jaxode.methods.base import Context, Method, Step
from jaxode.methods.history import History
from jaxode.methods.multistep import BACKWARD, FUNCTIONAL, NEWTON, Multistep
from jaxode.work import Work

_SAFETY = np.array([0.75, 0.80, 0.70])
_MAX_ITERATIONS = 3


class _HemkerMemory(NamedTuple):
    history: History  # Its matrix has age 0 when new, and is rebuilt if the age is negative.
    largest: Vector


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

    Example:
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
        history = _rebuilt(history._replace(family=jnp.int32(BACKWARD if self.stiff_start else FUNCTIONAL)), True)
        return _HemkerMemory(history, jnp.maximum(jnp.abs(y), f.atol / f.rtol)), work

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory) -> Step:
        """Predict, correct, and apply his rules."""
        before = memory.history.scaled(y, h)
        weights = 1 / (f.rtol * memory.largest)
        after, converged, work = self._correct(f, t + h, before.predicted(), weights)
        before = before._replace(matrix=after.matrix)
        y_new = after.z[0]
        errors = self.errors(before, after, lambda v: jnp.linalg.norm(v * weights))
        ratios = _SAFETY.astype(h.dtype) * errors ** (-1 / (before.degree + jnp.arange(3)).astype(h.dtype))
        ratios = jnp.where(self.lookup(self.constants, before)[0] > 0, ratios, 0)
        at_floor = jnp.abs(h) <= 1.1 * f.min_step
        violated = converged & (errors[1] > 1) & at_floor & (before.family == BACKWARD) & (before.degree == 1)
        passed = converged & (errors[1] <= 1) | violated
        failure = select(converged, self._rejected(f, t, y, before, ratios, at_floor), _diverged(before, at_floor))
        history, ratio = select(passed, _accepted(after, ratios, violated), failure)
        history = _rebuilt(history, (history.degree != before.degree) | (history.family != before.family))
        new = _HemkerMemory(history, jnp.where(passed, jnp.maximum(memory.largest, jnp.abs(y_new)), memory.largest))
        work += Work(violations=violated, largest_violation=jnp.where(violated, errors[1] * jnp.min(f.rtol), 0))
        error = jnp.where(violated, 1, errors[1])
        interpolant = partial(after.interpolant, y)
        return Step(
            y=y_new,
            error=error,
            interpolant=interpolant,
            work=work,
            memory=new,
            retry=new,
            ratio=ratio,
            converged=converged,
            stiff=self.is_stiff(before),
            order=before.degree,
        )

    def _correct(self, f: Field, t: Scalar, history: History, weights: Vector) -> tuple[History, Array, Work]:
        z = history.z
        h = history.h
        (lead,) = self.lead(history)
        newton = history.family != FUNCTIONAL

        def build(matrix: NewtonMatrix) -> NewtonMatrix:
            jacobian = f.jacobian(t, z[0])
            return matrix._replace(jacobian=jacobian, factors=OneStage().factor(f, jacobian, h * lead))

        def once(state: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
            d = h * f(t, z[0] + lead * state[0]) - z[1] - state[0]
            d = when(newton, lambda d: f.solve(matrix.jacobian, matrix.factors, d * matrix.factors.shift), d)
            return state[0] + d, state[1] + 1, jnp.all(jnp.abs(d) * weights * (2 * len(d) * (history.degree + 2)) < 1)

        rebuild = newton & (history.matrix.age < 0)
        age = jnp.where(rebuild, 0, jnp.abs(history.matrix.age) + 1)
        matrix = when(rebuild, build, history.matrix)._replace(age=age)
        start = jnp.zeros_like(z[0]), jnp.int32(0), jnp.bool(False)
        total, count, converged = loop(lambda state: ~state[2] & (state[1] < _MAX_ITERATIONS), once, start)
        work = Work(f_evals=count, jacobians=rebuild, factorizations=rebuild, newton_iterations=count)
        return self.corrected(history._replace(matrix=matrix), total), converged, work

    def _rejected(
        self, f: Field, t: Scalar, y: Vector, history: History, ratios: Array, at_floor: Array
    ) -> tuple[History, Scalar]:
        failures = history.failures + 1
        degree = history.degree - (ratios[0] > ratios[1])
        shorter = history._replace(degree=degree, failures=failures, wait=degree + 1), jnp.max(ratios[:2]) / failures
        family = jnp.where(at_floor, BACKWARD, history.family)
        restarted = self.restarted(f, t, y, history._replace(family=family, failures=jnp.int32(0)))
        to_floor = jnp.where(at_floor, 1, f.min_step / jnp.abs(history.h))
        return select(at_floor | (failures >= 3), (restarted, to_floor), shorter)


def _rebuilt(history: History, condition: Flag) -> History:
    return history._replace(matrix=history.matrix._replace(age=jnp.where(condition, -1, history.matrix.age)))


def _accepted(history: History, ratios: Array, violated: Array) -> tuple[History, Scalar]:
    wait = jnp.where(violated, 2, history.wait - 1)
    changes = (wait <= 0) & (jnp.max(ratios) > 1.1)
    degree = history.degree + jnp.where(changes, jnp.argmax(ratios).astype(jnp.int32) - 1, 0)
    wait = jnp.where(changes, degree + 1, jnp.where(wait <= 0, 10, wait))
    ratio = jnp.where(changes, jnp.minimum(jnp.max(ratios), 1e4), 1)
    return history._replace(degree=degree, wait=wait, failures=jnp.int32(0)), ratio


def _diverged(history: History, at_floor: Array) -> tuple[History, Scalar]:
    stale = (history.family != FUNCTIONAL) & (history.matrix.age > 0)
    to_bdf = ~stale & at_floor & (history.family != BACKWARD)
    family = jnp.where(to_bdf, BACKWARD, jnp.maximum(history.family, NEWTON))
    history = history._replace(family=family, degree=jnp.where(to_bdf, 1, history.degree))
    return _rebuilt(history, True), jnp.where(stale | to_bdf, 1, 0.25).astype(history.h.dtype)
