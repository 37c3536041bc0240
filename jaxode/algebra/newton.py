"""Modified Newton iteration, and the policy for keeping its matrix from step to step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Factors, Field, Jacobian, Scalar, Vector, larger
from jaxode.core.flow import loop, when
from jaxode.core.types import Flag
from jaxode.work import Work

# A Jacobian that is far too large makes corrections tiny, which looks like convergence. So it is
# renewed after this many steps, or this much growth of the step, even if nothing has gone wrong.
_OLDEST_JACOBIAN = 30
_GREATEST_GROWTH = 10.0
_GREATEST_DRIFT = 0.3  # In h, before the matrix is factored again.
_FIXED_STEP_ITERATIONS = 50


class LinearisedSystem(Protocol):
    """The linearised equations of an implicit method, such as M - hJ."""

    def factor(self, f: Field, jacobian: Jacobian, h: Scalar) -> Any:
        """Factor the matrix."""

    def solve(self, f: Field, jacobian: Jacobian, factors: Any, h: Scalar, residual: Array) -> Array:
        """Return the correction for a residual. The factors may be for a slightly different h."""


@dataclass(frozen=True)
class OneStage:
    """The matrix M - hJ. The caller folds the formula's leading weight into h."""

    def factor(self, f: Field, jacobian: Jacobian, h: Scalar) -> Factors:
        """Factor M / h - J."""
        return f.factor(jacobian, 1 / h)

    def solve(self, f: Field, jacobian: Jacobian, factors: Factors, h: Scalar, residual: Array) -> Array:
        """With factors for another h, split the error evenly between the stiff and the slow components."""
        return f.solve(jacobian, factors, residual * (2 * factors.shift / (1 + h * factors.shift)))


class NewtonMatrix(NamedTuple):
    """A Newton matrix, and what decides when to renew it.

    Attributes:
        jacobian: The Jacobian.
        factors: The factors of the system.
        h: The step that they are for.
        jacobian_h: The step at which the Jacobian was evaluated.
        age: The steps attempted since then.
        rate: The factor by which the iteration last shrank its corrections.
    """

    jacobian: Jacobian
    factors: Any
    h: Scalar
    jacobian_h: Scalar
    age: Array
    rate: Scalar

    @staticmethod
    def blank(f: Field, system: LinearisedSystem, t: Scalar, y: Vector) -> "NewtonMatrix":
        """Return a placeholder that is renewed on first use."""
        shapes = jax.eval_shape(lambda: (f.jacobian(t, y), system.factor(f, f.jacobian(t, y), t)))
        one = jnp.ones((), y.dtype)
        jacobian, factors = jax.tree.map(jnp.zeros_like, shapes)
        return NewtonMatrix(
            jacobian=jacobian, factors=factors, h=one, jacobian_h=one, age=jnp.int32(_OLDEST_JACOBIAN), rate=one
        )

    def informed(self, result: "Iteration") -> "NewtonMatrix":
        """Note an iteration's rate. One quick iteration is weak evidence, so the rate falls only slowly."""
        return self._replace(rate=jnp.where(result.passes > 1, larger(0.3 * self.rate, result.rate), self.rate))

    def expired(self, condition: Flag) -> "NewtonMatrix":
        """Ask for a new Jacobian on the next attempt, if the condition holds."""
        return self._replace(age=jnp.where(condition, _OLDEST_JACOBIAN, self.age))


def _factored(f: Field, system: LinearisedSystem, matrix: NewtonMatrix, h: Scalar) -> NewtonMatrix:
    return matrix._replace(factors=system.factor(f, matrix.jacobian, h), h=h, rate=jnp.ones_like(h))


def prepare(
    f: Field,
    system: LinearisedSystem,
    matrix: NewtonMatrix,
    t: Scalar,
    y: Vector,
    h: Scalar,
    wanted: Flag = True,
    changed: Flag = False,
) -> tuple[NewtonMatrix, Work]:
    """Renew as much of the matrix as this step needs. `changed` says that the system is a different one."""
    if not f.adaptive:  # The iteration renews the matrix for itself.
        return matrix, Work()
    # What an old Jacobian leaves unsolved of an algebraic equation does not shrink with the next step, as it does of a
    # differential one. It would be taken for that step's error, however short the step.
    matrix = matrix.expired(True) if f.is_algebraic else matrix
    stale = wanted & ((matrix.age >= _OLDEST_JACOBIAN) | (jnp.abs(h) > _GREATEST_GROWTH * jnp.abs(matrix.jacobian_h)))
    drifted = stale | wanted & (changed | (jnp.abs(h - matrix.h) > _GREATEST_DRIFT * jnp.abs(matrix.h)))
    jacobian = when(stale, lambda _: f.jacobian(t, y), matrix.jacobian)
    matrix = matrix._replace(
        jacobian=jacobian, jacobian_h=jnp.where(stale, h, matrix.jacobian_h), age=jnp.where(stale, 0, matrix.age + 1)
    )
    matrix = when(drifted, lambda matrix: _factored(f, system, matrix, h), matrix)
    return matrix, Work(jacobians=stale, factorizations=drifted)


class Iteration(NamedTuple):
    """The state, and then the outcome, of an iteration."""

    x: Array
    size: Scalar
    rate: Scalar
    passes: Array
    converged: Array
    diverged: Array

    @property
    def measured_rate(self) -> Scalar:
        """The rate, or 0 if a single pass gave none."""
        return jnp.where(self.passes > 1, self.rate, 0)


def _begin(x: Array, rate: Scalar) -> Iteration:
    return Iteration(
        x=x,
        size=jnp.full_like(rate, jnp.inf),
        rate=rate,
        passes=jnp.int32(0),
        converged=jnp.bool(False),
        diverged=jnp.bool(False),
    )


def iterate(
    f: Field,
    correct: Callable[[Array], Array],
    x: Array,
    measure: Callable[[Array, Array], Scalar],
    rate: Scalar,
    limit: int,
) -> Iteration:
    """Apply corrections until the error left, as `measure(x, correction)` sizes it, is estimated to be below 1.

    One that grows ends the iteration, if a shorter step can be tried.
    """

    def once(state: Iteration) -> Iteration:
        correction = correct(state.x)
        size = measure(state.x, correction)
        ratio = size / state.size
        rate = jnp.where(state.passes == 0, state.rate, ratio)
        # The remaining corrections form a geometric series. Before any rate is known, trust a small first one.
        assumed = jnp.where(state.passes == 0, jnp.minimum(rate, 0.5), jnp.minimum(rate, 0.999))
        converged = size * assumed <= 1 - assumed
        diverged = ~(ratio < 1) if f.adaptive else ~jnp.isfinite(size)
        return Iteration(
            x=state.x + correction,
            size=size,
            rate=rate,
            passes=state.passes + 1,
            converged=converged,
            diverged=diverged,
        )

    return loop(lambda state: ~state.converged & ~state.diverged & (state.passes < limit), once, _begin(x, rate))


class StageEquations(NamedTuple):
    """The implicit equations of one step.

    Attributes:
        system: Their linearisation.
        h: The step that it is scaled by.
        residual: What is left of them at x.
        point: The (t, y) at which to take the Jacobian, given x.
        measure: Sizes a correction, given the weight of each component; 1 is small enough.
        weights: Those weights, as known before the iteration.
        evaluations: The evaluations of f in one residual.
    """

    system: LinearisedSystem
    h: Scalar
    residual: Callable[[Array], Array]
    point: Callable[[Array], tuple[Scalar, Vector]]
    measure: Callable[[Array, Vector], Scalar]
    weights: Vector
    evaluations: int = 1

    def size(self, f: Field, x: Array, correction: Array) -> Scalar:
        """Measure the correction at x. A fixed step may go far, so its weights follow the iterate."""
        if f.adaptive:
            return self.measure(correction, self.weights)
        reached = self.point(x + correction)[1]
        return self.measure(correction, jnp.minimum(self.weights, _attainable_weights(f, reached)))

    def correction(self, f: Field, matrix: NewtonMatrix, x: Array) -> Array:
        """Return the Newton correction at x."""
        return self.system.solve(f, matrix.jacobian, matrix.factors, self.h, self.residual(x))


def solve(
    f: Field, equations: StageEquations, matrix: NewtonMatrix, x: Array, limit: int
) -> tuple[Iteration, NewtonMatrix, Work]:
    """Solve with a prepared matrix, from the guess x."""
    if not f.adaptive:
        return _solve_fully(f, equations, matrix, x)
    result = iterate(f, partial(equations.correction, f, matrix), x, partial(equations.size, f), matrix.rate, limit)
    work = Work(f_evals=equations.evaluations * result.passes, newton_iterations=result.passes)
    return result, matrix.informed(result), work


def _attainable_weights(f: Field, y: Vector) -> Vector:
    """Return the weights at an iterate. One that has left zero cannot be found to within an atol below its rounding.

    A tangent's atol is that for an input of size 1. So its entries are judged beside the largest of them, too.
    """
    size = f.structure.size
    length = f.structure.size * len(f.structure.levels)
    if length == size:
        return f.weights(y, y)
    tangents, atol = (jnp.broadcast_to(x, y.shape)[size:length].reshape(-1, size) for x in (jnp.abs(y), f.atol))
    units = atol / jnp.max(atol, axis=1, keepdims=True)
    largest = jnp.minimum(units * jnp.max(tangents / units, 1, keepdims=True), jnp.max(tangents, 1, keepdims=True))
    noise = jnp.finfo(y.dtype).eps ** 0.5 * jnp.pad(largest.ravel(), (size, len(y) - length))
    return 1 / (f.scale(y, y) + noise)


def _solve_fully(
    f: Field, equations: StageEquations, matrix: NewtonMatrix, x: Array
) -> tuple[Iteration, NewtonMatrix, Work]:
    """A fixed step cannot be shortened, so renew the matrix whenever progress is slow, and go on to rounding level."""
    negligible = jnp.minimum(1e3 * jnp.finfo(x.dtype).eps / jnp.min(f.rtol), 1e-2)

    def once(carry: tuple[Iteration, NewtonMatrix, Array]) -> tuple[Iteration, NewtonMatrix, Array]:
        state, matrix, renewals = carry

        def renewed(matrix: NewtonMatrix) -> NewtonMatrix:
            return _factored(
                f, equations.system, matrix._replace(jacobian=f.jacobian(*equations.point(state.x))), equations.h
            )

        slow = state.rate > 0.05
        matrix = when(slow, renewed, matrix)
        correction = equations.correction(f, matrix, state.x)
        size = equations.size(f, state.x, correction)
        rate = jnp.where(state.passes == 0, size > 1e3, size / state.size).astype(size.dtype)
        converged = (size <= negligible) | (slow & (size <= 1) & (rate > 0.5))
        return (
            Iteration(
                x=state.x + correction,
                size=size,
                rate=rate,
                passes=state.passes + 1,
                converged=converged,
                diverged=jnp.isnan(size),
            ),
            matrix,
            renewals + slow,
        )

    def unfinished(carry: tuple[Iteration, NewtonMatrix, Array]) -> Array:
        return ~carry[0].converged & ~carry[0].diverged & (carry[0].passes < _FIXED_STEP_ITERATIONS)

    def search() -> tuple[Array, tuple[Iteration, NewtonMatrix, Array]]:
        found = loop(unfinished, once, (_begin(x, jnp.ones_like(matrix.rate)), matrix, jnp.int32(0)))
        return found[0].x, found

    root, (result, matrix, renewals) = f.iterated(search, lambda f, found, x: x + equations.correction(f, found[1], x))
    return (
        result._replace(x=root),
        matrix,
        Work(
            f_evals=equations.evaluations * result.passes,
            jacobians=renewals,
            factorizations=renewals,
            newton_iterations=result.passes,
        ),
    )


def solve_step(
    f: Field, equations: StageEquations, matrix: NewtonMatrix, t: Scalar, y: Vector, x: Array, limit: int
) -> tuple[Iteration, NewtonMatrix, Work]:
    """Prepare and solve, for a system of several stages: its iteration needs factors for this very h."""
    changed = jnp.abs(equations.h - matrix.h) > 1e-3 * jnp.abs(matrix.h)
    matrix, preparation = prepare(f, equations.system, matrix, t, y, equations.h, changed=changed)
    result, matrix, work = solve(f, equations, matrix._replace(rate=jnp.ones_like(matrix.rate)), x, limit)
    slow = ~result.converged | (result.passes > 2) & (result.rate > 1e-3)
    return result, matrix.expired(slow), preparation + work
