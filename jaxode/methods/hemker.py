"""Hemker's MULTISTEP with its original strategy (Mathematisch Centrum, Amsterdam, 1971)."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.algebra.newton import Matrix, OneStage
from jaxode.algebra.polynomial import rescale, shift
from jaxode.flow import loop, select, when
from jaxode.methods.base import Context, Method, Step
from jaxode.methods.multistep import BACKWARD, FUNCTIONAL, MAX_ITERATIONS, NEWTON, Multistep
from jaxode.methods.nordsieck import History, interpolant_from, row, with_degree
from jaxode.work import Work

_SAFETY = np.array([0.75, 0.80, 0.70])


class _Memory(NamedTuple):
    history: History  # Its matrix has age 0 when new, and is rebuilt if the age is negative.
    largest: Vector


@dataclass(frozen=True)
class Hemker(Multistep):
    """Hemker's own rules, for reproducing his results. Prefer `Multistep` for new work.

    His eps is `rtol`, and errors are measured against the largest |y| so far, which starts from
    `atol / rtol`. The solve begins at `min_step`, and finds stiffness only by being driven back to it.
    A step that BDF of order 1 cannot make accurate at `min_step` is **accepted**, and counted in
    `stats.violations`.

    Args:
        max_order: The highest order of the Adams formulas. BDF goes to 6.
        stiff_start: Begin with BDF.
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

    def remember(self, memory: Any) -> Any:
        """Keep all but the Newton matrix."""
        return memory._replace(history=super().remember(memory.history))

    def recall(self, memory: Any, kept: Any) -> Any:
        """Restore the polynomial and its order."""
        return kept._replace(history=super().recall(memory.history, kept.history))

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[Any, Work]:
        """Start at order 1."""
        history, work = super().init(f, t, y, h)
        history = _rebuilt(history._replace(family=jnp.int32(BACKWARD if self.stiff_start else FUNCTIONAL)), True)
        return _Memory(history, jnp.maximum(jnp.abs(y), f.atol / f.rtol)), work

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: Any) -> Step:
        """Predict, correct, and apply his rules."""
        old, weights = memory.history, 1 / (f.rtol * memory.largest)
        before = old._replace(z=rescale(old.z, h / old.h).at[0].set(y), h=h)
        predicted = shift(before.z, 1)
        before, z, converged, work = self._correct(f, t + h, before, predicted, weights)
        change = row(z - predicted, before.degree)
        sizes = [jnp.linalg.norm(x * weights) for x in (row(z, before.degree), change, change - before.change)]
        constants = self.lookup(self.constants, before)[0]
        errors = constants * jnp.stack(sizes)
        ratios = jnp.where(
            constants > 0, _SAFETY.astype(h.dtype) * errors ** (-1 / (before.degree + jnp.arange(3)).astype(h.dtype)), 0
        )
        at_floor = jnp.abs(h) <= 1.1 * f.min_step
        violated = converged & (errors[1] > 1) & at_floor & (before.family == BACKWARD) & (before.degree == 1)
        passed = converged & (errors[1] <= 1) | violated
        failure = select(converged, self._rejected(f, t, y, before, ratios, at_floor), _diverged(before, at_floor))
        history, ratio = select(passed, _accepted(before._replace(z=z, change=change), ratios, violated), failure)
        history = _rebuilt(history, (history.degree != before.degree) | (history.family != before.family))
        new = _Memory(history, jnp.where(passed, jnp.maximum(memory.largest, jnp.abs(z[0])), memory.largest))
        work += Work(violations=violated, largest_violation=jnp.where(violated, errors[1] * jnp.min(f.rtol), 0))
        error, interpolant = jnp.where(violated, 1, errors[1]), partial(interpolant_from, y, z)
        return Step(z[0], error, interpolant, work, new, new, ratio, converged, self.is_stiff(before), before.degree)

    def _correct(
        self, f: Field, t: Scalar, history: History, z: Array, weights: Vector
    ) -> tuple[History, Array, Array, Work]:
        (vector,), h, newton = self.lookup(self.vectors, history), history.h, history.family != FUNCTIONAL

        def build(matrix: Matrix) -> Matrix:
            jacobian = f.jacobian(t, z[0])
            return matrix._replace(jacobian=jacobian, factors=OneStage().factor(f, jacobian, h * vector[0]))

        def once(state: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
            d = h * f(t, z[0] + vector[0] * state[0]) - z[1] - state[0]
            d = when(newton, lambda d: f.solve(matrix.jacobian, matrix.factors, d * matrix.factors.shift), d)
            return state[0] + d, state[1] + 1, jnp.all(jnp.abs(d) * weights * (2 * len(d) * (history.degree + 2)) < 1)

        rebuild = newton & (history.matrix.age < 0)
        matrix = when(rebuild, build, history.matrix)._replace(
            age=jnp.where(rebuild, 0, jnp.abs(history.matrix.age) + 1)
        )
        start = jnp.zeros_like(z[0]), jnp.int32(0), jnp.bool(False)
        total, count, converged = loop(lambda state: ~state[2] & (state[1] < MAX_ITERATIONS), once, start)
        return (
            history._replace(matrix=matrix),
            z + vector[:, None] * total[None],
            converged,
            Work(count, rebuild, rebuild, count),
        )

    def _rejected(
        self, f: Field, t: Scalar, y: Vector, history: History, ratios: Array, at_floor: Array
    ) -> tuple[History, Scalar]:
        failures = history.failures + 1
        degree = history.degree - (ratios[0] > ratios[1])
        shorter = (
            with_degree(history._replace(failures=failures, wait=degree + 1), degree),
            jnp.max(ratios[:2]) / failures,
        )
        family = jnp.where(at_floor, BACKWARD, history.family)
        restarted = self._restart(f, t, y, history._replace(family=family, failures=jnp.int32(0)))
        return select(
            at_floor | (failures >= 3), (restarted, jnp.where(at_floor, 1, f.min_step / jnp.abs(history.h))), shorter
        )


def _rebuilt(history: History, condition: Any) -> History:
    return history._replace(matrix=history.matrix._replace(age=jnp.where(condition, -1, history.matrix.age)))


def _accepted(history: History, ratios: Array, violated: Array) -> tuple[History, Scalar]:
    wait = jnp.where(violated, 2, history.wait - 1)
    changes = (wait <= 0) & (jnp.max(ratios) > 1.1)
    degree = history.degree + jnp.where(changes, jnp.argmax(ratios).astype(jnp.int32) - 1, 0)
    wait = jnp.where(changes, degree + 1, jnp.where(wait <= 0, 10, wait))
    ratio = jnp.where(changes, jnp.minimum(jnp.max(ratios), 1e4), 1)
    return with_degree(history._replace(wait=wait, failures=jnp.int32(0)), degree), ratio


def _diverged(history: History, at_floor: Array) -> tuple[History, Scalar]:
    stale = (history.family != FUNCTIONAL) & (history.matrix.age > 0)
    to_bdf = ~stale & at_floor & (history.family != BACKWARD)
    family = jnp.where(to_bdf, BACKWARD, jnp.maximum(history.family, NEWTON))
    history = with_degree(history._replace(family=family), jnp.where(to_bdf, 1, history.degree))
    return _rebuilt(history, True), jnp.where(stale | to_bdf, 1, 0.25).astype(history.h.dtype)
