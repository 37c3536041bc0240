"""Modified Newton iteration, and the policy for keeping its matrix from step to step.

A method poses its implicit equations as `StageEquations`, and carries a `NewtonMatrix` in its memory. For each step,
`prepare` renews the Jacobian if it is old, and the factors if h has drifted. Then `solve` iterates
x <- x + W^-1 residual(x), where W is the factored matrix. If the corrections shrink by a rate r, the error left after
one of size s is about s r / (1 - r), and the iteration ends once that is small enough.

An adaptive step gives up early, since a shorter one can be tried. A fixed step cannot, so it renews the matrix within
the iteration, and goes on to rounding level.
"""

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
# The relative change of h that the factors may lag behind. More saves factorisations, and slows the iteration.
_GREATEST_DRIFT = 0.3
_GREATEST_DRIFT_OF_STAGES = 1e-3  # A system of several stages needs factors for this very h.
# Such a system gets a new Jacobian for the next step if it took more than so many passes, at more than this rate.
_QUICK_PASSES = 2
_QUICK_RATE = 1e-3

_RATE_DECAY = 0.3  # One quick iteration is weak evidence, so the remembered rate falls at most to this share.
# Caps on the rate in the test for convergence. With the first, a first correction of size 1 or less always passes. The
# second keeps 1 - rate positive.
_MOST_FIRST_RATE = 0.5
_MOST_RATE = 0.999

# For a fixed step. The sizes are as `StageEquations.measure` gives them.
_FIXED_STEP_ITERATIONS = 50
_FIXED_STEP_SLOW_RATE = 0.05  # A slower iteration gets a new matrix. A lower bound trades passes for Jacobians.
_LARGE_FIRST_CORRECTION = 1e3  # After a larger one, the first matrix is too far from the root to keep.
_ROUNDING_MARGIN = 1e3  # A correction of so many roundings of y ends the iteration,
_MOST_NEGLIGIBLE = 1e-2  # as long as its size is no more than this.
_STALLED_RATE = 0.5  # A small correction that shrinks less than this, even with a new matrix, is rounding noise.

SystemFactors = Any  # The pytree that a `LinearisedSystem` factors into. Only that system reads it.


class LinearisedSystem(Protocol):
    """The linearised equations of an implicit method, such as M - hJ."""

    def factor(self, f: Field, jacobian: Jacobian, h: Scalar) -> SystemFactors:
        """Factor the matrix."""

    def solve(self, f: Field, jacobian: Jacobian, factors: SystemFactors, h: Scalar, residual: Array) -> Array:
        """Return the correction for a residual. The factors may be for a slightly different h."""


@dataclass(frozen=True)
class OneStage:
    """The matrix M - hJ. The caller folds the formula's leading weight into h."""

    def factor(self, f: Field, jacobian: Jacobian, h: Scalar) -> Factors:
        """Factor M / h - J."""
        return f.factor(jacobian, 1 / h)

    def solve(self, f: Field, jacobian: Jacobian, factors: Factors, h: Scalar, residual: Array) -> Array:
        """Return about (M - hJ)^-1 residual, from factors that may be for another step h_0 = 1 / shift.

        The factors are of M / h_0 - J. So the residual should be divided by h_0 for a slow component, and by h for a
        stiff one. Dividing by their mean splits the error evenly between the two.
        """
        return f.solve(jacobian, factors, residual * (2 * factors.shift / (1 + h * factors.shift)))


class NewtonMatrix(NamedTuple):
    """A Newton matrix, and what decides when to renew it.

    Attributes:
        jacobian: The Jacobian.
        factors: The factors of the system.
        h: The step that the factors are for.
        jacobian_h: The step at which the Jacobian was evaluated.
        age: The steps attempted since then.
        rate: The factor by which the iteration last shrank its corrections; 1 if the factors are new.
    """

    jacobian: Jacobian
    factors: SystemFactors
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
        """Note an iteration's rate, if it took the two passes that measure one."""
        has_rate = result.passes > 1
        rate = larger(_RATE_DECAY * self.rate, result.rate)
        return self._replace(rate=jnp.where(has_rate, rate, self.rate))

    def expired(self, condition: Flag) -> "NewtonMatrix":
        """Ask for a new Jacobian on the next attempt, if the condition holds."""
        return self._replace(age=jnp.where(condition, _OLDEST_JACOBIAN, self.age))


def _factored(f: Field, system: LinearisedSystem, matrix: NewtonMatrix, h: Scalar) -> NewtonMatrix:
    """Factor the system for h, with the matrix's present Jacobian."""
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
    """Renew as much of the matrix as this step needs, and return it with the work done.

    Args:
        f: The differential equations.
        system: The linearised implicit equations.
        matrix: The matrix that the last attempt left.
        t: The time at which to take a new Jacobian.
        y: The state at which to take it.
        h: The step that the system is scaled by.
        wanted: Whether this member uses a matrix at all in this step.
        changed: Whether to factor again regardless of the drift in h, as for a different system.
    """
    if not f.adaptive:  # The iteration renews the matrix for itself.
        return matrix, Work()
    if f.is_algebraic:
        # What an old Jacobian leaves unsolved of an algebraic equation does not shrink with the next step, as it does
        # of a differential one. It would be taken for that step's error, however short the step.
        matrix = matrix.expired(True)

    is_old = matrix.age >= _OLDEST_JACOBIAN
    is_outgrown = jnp.abs(h) > _GREATEST_GROWTH * jnp.abs(matrix.jacobian_h)
    needs_jacobian = wanted & (is_old | is_outgrown)
    has_drifted = jnp.abs(h - matrix.h) > _GREATEST_DRIFT * jnp.abs(matrix.h)
    needs_factors = needs_jacobian | (wanted & (changed | has_drifted))

    matrix = matrix._replace(
        jacobian=when(needs_jacobian, lambda _: f.jacobian(t, y), matrix.jacobian),
        jacobian_h=jnp.where(needs_jacobian, h, matrix.jacobian_h),
        age=jnp.where(needs_jacobian, 0, matrix.age + 1),
    )
    matrix = when(needs_factors, lambda matrix: _factored(f, system, matrix, h), matrix)
    return matrix, Work(jacobians=needs_jacobian, factorizations=needs_factors)


class Iteration(NamedTuple):
    """The state, and then the outcome, of an iteration.

    Attributes:
        x: The latest iterate.
        size: The size of the latest correction, where 1 is small enough.
        rate: That size over the one before. Until there are two, it is the rate that was expected.
        passes: The corrections made.
        converged: Whether x is close enough to the root.
        diverged: Whether the iteration has been given up.
    """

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
    """Return the state before the first pass, from a guess and the rate to expect."""
    return Iteration(
        x=x,
        size=jnp.full_like(rate, jnp.inf),
        rate=rate,
        passes=jnp.int32(0),
        converged=jnp.bool(False),
        diverged=jnp.bool(False),
    )


def _goes_on(state: Iteration, limit: int) -> Array:
    return ~state.converged & ~state.diverged & (state.passes < limit)


def iterate(
    f: Field,
    correct: Callable[[Array], Array],
    x: Array,
    measure: Callable[[Array, Array], Scalar],
    rate: Scalar,
    limit: int,
) -> Iteration:
    """Apply corrections until the error left is estimated to be below 1.

    A correction that grows ends the iteration, if a shorter step can be tried.

    Args:
        f: The differential equations.
        correct: Returns the correction at an iterate.
        x: The first guess.
        measure: Returns the size of a correction, given the iterate and that correction.
        rate: The rate to expect, until one has been measured.
        limit: The most passes.
    """

    def one_pass(state: Iteration) -> Iteration:
        correction = correct(state.x)
        size = measure(state.x, correction)
        ratio = size / state.size
        rate = jnp.where(state.passes == 0, state.rate, ratio)
        # The remaining corrections form a geometric series. Before any rate is known, trust a small first one.
        assumed_rate = jnp.where(state.passes == 0, jnp.minimum(rate, _MOST_FIRST_RATE), jnp.minimum(rate, _MOST_RATE))
        converged = size * assumed_rate <= 1 - assumed_rate
        diverged = ~(ratio < 1) if f.adaptive else ~jnp.isfinite(size)
        return Iteration(
            x=state.x + correction,
            size=size,
            rate=rate,
            passes=state.passes + 1,
            converged=converged,
            diverged=diverged,
        )

    return loop(partial(_goes_on, limit=limit), one_pass, _begin(x, rate))


class StageEquations(NamedTuple):
    """The implicit equations of one step, residual(x) = 0.

    Attributes:
        system: The linearised equations.
        h: The step that `system` is scaled by.
        residual: Returns the residual at x.
        point: Returns the (t, y) at which to take the Jacobian, given x.
        measure: Sizes a correction, given the weight of each component; 1 is small enough.
        weights: The weights of the components, as known before the iteration.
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
        _, reached = self.point(x + correction)
        return self.measure(correction, jnp.minimum(self.weights, _attainable_weights(f, reached)))

    def correction(self, f: Field, matrix: NewtonMatrix, x: Array) -> Array:
        """Return the Newton correction at x."""
        return self.system.solve(f, matrix.jacobian, matrix.factors, self.h, self.residual(x))


def solve(
    f: Field, equations: StageEquations, matrix: NewtonMatrix, x: Array, limit: int
) -> tuple[Iteration, NewtonMatrix, Work]:
    """Solve with a prepared matrix, from the guess x. An adaptive step makes up to `limit` passes."""
    if not f.adaptive:
        return _solve_fully(f, equations, matrix, x)
    result = iterate(
        f,
        correct=partial(equations.correction, f, matrix),
        x=x,
        measure=partial(equations.size, f),
        rate=matrix.rate,
        limit=limit,
    )
    work = Work(f_evals=equations.evaluations * result.passes, newton_iterations=result.passes)
    return result, matrix.informed(result), work


def _attainable_weights(f: Field, y: Vector) -> Vector:
    """Return the weights at an iterate. One that has left zero cannot be found to within an atol below its rounding.

    A tangent's atol is that for an input of size 1. So its entries are judged beside the largest of them, too.
    """
    size = f.structure.size
    blocks_end = size * len(f.structure.levels)
    if blocks_end == size:
        return f.weights(y, y)

    def by_tangent(v: Array) -> Array:
        return jnp.broadcast_to(v, y.shape)[size:blocks_end].reshape(-1, size)

    tangents = by_tangent(jnp.abs(y))
    atol = by_tangent(f.atol)
    # The ratios between a tangent's atols stand for the units of its components.
    units = atol / jnp.max(atol, axis=1, keepdims=True)
    largest_in_own_units = units * jnp.max(tangents / units, axis=1, keepdims=True)
    largest = jnp.minimum(largest_in_own_units, jnp.max(tangents, axis=1, keepdims=True))
    noise = jnp.finfo(y.dtype).eps ** 0.5 * jnp.pad(largest.ravel(), (size, len(y) - blocks_end))
    return 1 / (f.scale(y, y) + noise)


class _FullIteration(NamedTuple):
    """The state of a fixed step's iteration.

    Attributes:
        iteration: The iterate, and how it is converging.
        matrix: The latest Newton matrix.
        renewals: How many matrices have been formed.
    """

    iteration: Iteration
    matrix: NewtonMatrix
    renewals: Array


def _renewing_pass(f: Field, equations: StageEquations, negligible: Scalar, state: _FullIteration) -> _FullIteration:
    """Make one correction, with a new matrix if progress has been slow. One of `negligible` size is the last."""
    before = state.iteration

    def renewed(matrix: NewtonMatrix) -> NewtonMatrix:
        jacobian = f.jacobian(*equations.point(before.x))
        return _factored(f, equations.system, matrix._replace(jacobian=jacobian), equations.h)

    is_slow = before.rate > _FIXED_STEP_SLOW_RATE
    matrix = when(is_slow, renewed, state.matrix)
    correction = equations.correction(f, matrix, before.x)
    size = equations.size(f, before.x, correction)

    # The first pass has no rate. It counts as 1, which is slow, if the correction is large, and otherwise as 0.
    rate = jnp.where(before.passes == 0, size > _LARGE_FIRST_CORRECTION, size / before.size).astype(size.dtype)
    is_negligible = size <= negligible
    has_stalled = is_slow & (size <= 1) & (rate > _STALLED_RATE)
    converged = is_negligible | has_stalled
    after = Iteration(
        x=before.x + correction,
        size=size,
        rate=rate,
        passes=before.passes + 1,
        converged=converged,
        diverged=jnp.isnan(size),
    )
    return _FullIteration(iteration=after, matrix=matrix, renewals=state.renewals + is_slow)


def _solve_fully(
    f: Field, equations: StageEquations, matrix: NewtonMatrix, x: Array
) -> tuple[Iteration, NewtonMatrix, Work]:
    """Solve to rounding level, for a fixed step, which cannot be shortened if the iteration is slow."""
    negligible = jnp.minimum(_ROUNDING_MARGIN * jnp.finfo(x.dtype).eps / jnp.min(f.rtol), _MOST_NEGLIGIBLE)

    def search() -> tuple[Array, _FullIteration]:
        # A rate of 1 makes the first pass form a matrix.
        start = _FullIteration(iteration=_begin(x, jnp.ones_like(matrix.rate)), matrix=matrix, renewals=jnp.int32(0))
        end = loop(
            lambda state: _goes_on(state.iteration, _FIXED_STEP_ITERATIONS),
            partial(_renewing_pass, f, equations, negligible),
            start,
        )
        return end.iteration.x, end

    def improve(f: Field, end: _FullIteration, x: Array) -> Array:
        return x + equations.correction(f, end.matrix, x)

    root, end = f.iterated(search, improve)
    work = Work(
        f_evals=equations.evaluations * end.iteration.passes,
        jacobians=end.renewals,
        factorizations=end.renewals,
        newton_iterations=end.iteration.passes,
    )
    return end.iteration._replace(x=root), end.matrix, work


def solve_step(
    f: Field, equations: StageEquations, matrix: NewtonMatrix, t: Scalar, y: Vector, x: Array, limit: int
) -> tuple[Iteration, NewtonMatrix, Work]:
    """Call `prepare` at (t, y) and then `solve` from the guess x, for a system of several stages."""
    changed = jnp.abs(equations.h - matrix.h) > _GREATEST_DRIFT_OF_STAGES * jnp.abs(matrix.h)
    matrix, preparation = prepare(f, equations.system, matrix, t, y, equations.h, changed=changed)
    matrix = matrix._replace(rate=jnp.ones_like(matrix.rate))  # The last step's rate is not relied on.
    result, matrix, work = solve(f, equations, matrix, x, limit)
    was_slow = ~result.converged | ((result.passes > _QUICK_PASSES) & (result.rate > _QUICK_RATE))
    return result, matrix.expired(was_slow), preparation + work
