"""Transpose one step of a one-step method, by differentiating the method's own code in reverse.

The method is given a `Field` whose evaluations and linear solves have reverse rules of their own. With J = df/dy, and w
the cotangent of each result:

    v = f(t, y, p)              y and p get (df/dy)^T w and (df/dp)^T w
    x = (shift M - J)^-1 b      b gets u = (shift M - J)^-T w; y and p get the gradients of u . J(y, p) x
    x = g(x), by iteration      the result of g gets (I - dg/dx)^-T w

So no factorisation is differentiated, and each stage costs one transposed substitution, and one call of each of two
functions, `_pull_value` and `_pull_slope`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxode.algebra.field import Factors, Field, Found, Improve, Jacobian, Scalar, Vector, finite
from jaxode.algebra.lu import solve_transposed
from jaxode.core.flow import State
from jaxode.core.program import Target
from jaxode.core.types import Parameters, present
from jaxode.driver.loop import Driver
from jaxode.driver.timeline import Segment
from jaxode.jaxprs.private import AnyJaxpr, Constant, evaluate_jaxpr, open_jaxpr
from jaxode.methods.base import Method
from jaxode.sensitivity.active import ActiveInputs, flat, unflat

_MOST_TERMS = 200  # Of the series for a fixed point. Enough for an iteration that shrinks its corrections by a fifth.
Residuals = TypeVar("Residuals")  # What a reverse rule keeps from the forward pass.


class _LinearisationPoint(NamedTuple):
    """Where f is differentiated. The time is the true one, not that since t0."""

    t: Scalar
    y: Vector
    p: Parameters


class _SolveResiduals(NamedTuple):
    """What the reverse rule of x = (shift M - J)^-1 b keeps.

    Attributes:
        point: Where J was evaluated.
        lu: The factors of shift M - J, in the form that the target's solver takes.
        x: The solution.
    """

    point: _LinearisationPoint
    lu: object
    x: Vector


class _FixedPointResiduals(NamedTuple):
    """What the reverse rule of x = g(x) keeps.

    Attributes:
        x: The fixed point.
        constants: The arrays that the trace of g closes over.
        scale: The error that each entry of x is allowed.
    """

    x: Array
    constants: Sequence[Constant]
    scale: Array


class _PartialSum(NamedTuple):
    """A series so far: how many terms have been added after the first, the latest term, and the sum."""

    added: Array
    term: Array
    total: Array


@partial(jax.jit, static_argnums=0)
def _pull_value(active: ActiveInputs, point: _LinearisationPoint, cotangent: Vector) -> tuple[Vector, Vector]:
    """From the cotangent w of f, return (df/dy)^T w, and (df/dp)^T w as one vector."""
    t, y, p = point
    _, pullback = active.vjp(partial(active.problem.regularised_field, t), y, p)
    by_state, by_inputs = pullback(cotangent)
    return by_state, flat(by_inputs, y.dtype)


@partial(jax.jit, static_argnums=0)
def _pull_slope(
    active: ActiveInputs, point: _LinearisationPoint, x: Vector | None, cotangent: Vector
) -> tuple[Vector, Vector]:
    """From the cotangent w of J x, return the gradients of w . J x in y and in p. If x is None, use df/dt for J x."""
    t, y, p = point
    f = active.problem.regularised_field

    def slope(y: Vector, p: Parameters) -> Vector:
        if x is None:
            return jax.jvp(lambda t: f(t, y, p), (t,), (jnp.ones_like(t),))[1]
        return jax.jvp(lambda y: f(t, y, p), (y,), (x,))[1]

    _, pullback = active.vjp(slope, y, p)
    by_state, by_inputs = pullback(cotangent)
    if active.problem.has_roots or x is None:
        return finite(by_state), finite(flat(by_inputs, y.dtype))
    return by_state, flat(by_inputs, y.dtype)


def _pull_solve(
    active: ActiveInputs, target: Target, is_pivoting: bool, residuals: _SolveResiduals, cotangent: Vector
) -> tuple[Vector, Vector, Vector]:
    """From the cotangent of x = (shift M - J)^-1 b, return those of b, and of the y and p at which J was evaluated.

    This is the transpose of dx = (shift M - J)^-1 (db + dJ x).
    """
    solver = active.problem.structure.solver(target, is_pivoting)
    by_b = solve_transposed(solver, residuals.lu, cotangent)
    by_state, by_inputs = _pull_slope(active, residuals.point, residuals.x, by_b)
    return by_b, by_state, by_inputs


def _pull_fixed_point(iteration: AnyJaxpr, residuals: _FixedPointResiduals, cotangent: Array) -> tuple[Array]:
    """From the cotangent w of a fixed point x = g(x), return that of the result of g, whose trace is `iteration`.

    With G = dg/dx, that is (I - G)^-T w = w + G^T w + (G^T)^2 w + ..., which converges as the iteration did. The result
    is NaN if the series has not converged after `_MOST_TERMS` terms.
    """
    x, constants, scale = residuals
    _, pullback = jax.vjp(lambda x: evaluate_jaxpr(iteration, x, constants=constants)[0], x)
    negligible = jnp.finfo(x.dtype).eps * jnp.max(jnp.abs(cotangent) * scale)

    def matters(term: Array) -> Array:
        return jnp.max(jnp.abs(term) * scale) > negligible

    def goes_on(series: _PartialSum) -> Array:
        return matters(series.term) & (series.added < _MOST_TERMS)

    def add_term(series: _PartialSum) -> _PartialSum:
        (term,) = pullback(series.term)
        return _PartialSum(added=series.added + 1, term=term, total=series.total + term)

    series = lax.while_loop(goes_on, add_term, _PartialSum(added=jnp.int32(0), term=cotangent, total=cotangent))
    return (jnp.where(matters(series.term), jnp.nan, series.total),)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _with_rule(
    pull: Callable[[Residuals, Array], tuple[Array, ...]], value: Array, residuals: Residuals, *sources: Array
) -> Array:
    """Return `value`, with a reverse rule: the cotangents of the `sources` are `pull(residuals, cotangent)`."""
    return value


_with_rule.defvjp(
    lambda pull, value, residuals, *sources: (value, residuals),
    lambda pull, residuals, cotangent: (None, None, *pull(residuals, cotangent)),
)


@dataclass(frozen=True, kw_only=True)
class _ReversibleField(Field):
    """A field that reverse differentiation passes through, by the rules at the top of this file.

    Attributes:
        fixed: The same field, with nothing in it differentiated. It gives all the values.
        active: The active leaves that f depends on.
        inputs: The values of those leaves, as one vector, which receives their cotangents.
        point: Converts the method's (t, y) to the point at which f is differentiated.
        is_matrix_fixed: Whether the matrix of a linear solve counts as a constant, as it may in Newton's iteration.
    """

    fixed: Field
    active: ActiveInputs
    inputs: Vector
    point: Callable[[Scalar, Vector], _LinearisationPoint]
    is_matrix_fixed: bool = False

    def __call__(self, t: Scalar, y: Vector) -> Vector:
        value = self.fixed(t, lax.stop_gradient(y))
        return _with_rule(partial(_pull_value, self.active), value, self.point(t, y), y, self.inputs)

    def time_derivative(self, t: Scalar, y: Vector) -> Vector:
        """Return df/dt. Its cotangent goes to y and to the inputs."""

        def pull(point: _LinearisationPoint, cotangent: Vector) -> tuple[Vector, Vector]:
            return _pull_slope(self.active, point, x=None, cotangent=cotangent)

        value = self.fixed.time_derivative(t, lax.stop_gradient(y))
        return _with_rule(pull, value, self.point(t, y), y, self.inputs)

    def jacobian(self, t: Scalar, y: Vector) -> Jacobian:
        """Return df/dy as a constant. Only its record of y stays differentiable, for the rule of `solve`."""
        return self.fixed.jacobian(t, lax.stop_gradient(y))._replace(y=y)

    def factor(self, jacobian: Jacobian, shift: Scalar) -> Factors:
        return self.fixed.factor(jacobian, shift)

    def solve(self, jacobian: Jacobian, factors: Factors, b: Vector) -> Vector:
        """Solve (shift M - J) x = b. The cotangent goes to b; and unless the matrix is fixed, to y and the inputs."""
        x = self.fixed.solve(lax.stop_gradient(jacobian), factors, lax.stop_gradient(b))
        if self.is_matrix_fixed:
            return _with_rule(lambda lu, cotangent: (solve_transposed(self._solver, lu, cotangent),), x, factors.lu, b)
        if self.active.includes("mass"):  # A change in M acts as a change of -shift dM x in b. x is known already.
            b -= factors.shift * self.mass(x)
        pull = partial(_pull_solve, self.active, self.target, self.is_pivoting)
        residuals = _SolveResiduals(point=self.point(jacobian.t, jacobian.y), lu=factors.lu, x=x)
        return _with_rule(pull, x, residuals, b, jacobian.y, self.inputs)

    def iterated(self, search: Callable[[], tuple[Array, Found]], improve: Improve[Found]) -> tuple[Array, Found]:
        """Return what `search` finds, without differentiating it. The result moves as a fixed point of `improve`."""
        search_trace, shapes = jax.make_jaxpr(search, return_shape=True)()
        results = evaluate_jaxpr(search_trace, constants=_frozen_constants(search_trace))
        x, found = jax.tree.unflatten(jax.tree.structure(shapes), results)
        g = partial(improve, replace(self, is_matrix_fixed=True), found)
        g_trace = jax.make_jaxpr(g)(x)
        residuals = _FixedPointResiduals(x=x, constants=_frozen_constants(g_trace), scale=jax.vmap(self.scale)(x, x))
        return _with_rule(partial(_pull_fixed_point, g_trace), x, residuals, g(x)), found

    def repeat(self, count: int, update: Callable[[State], State], state: State) -> State:
        """Apply an update so many times, in a scan, which reverse differentiation can pass through."""
        return lax.scan(lambda state, _: (update(state), None), state, length=count)[0]


def _frozen_constants(trace: AnyJaxpr) -> Sequence[Constant]:
    """Return the arrays that a trace closes over, cut off from differentiation."""
    return lax.stop_gradient(open_jaxpr(trace)[1])


def transpose_step(
    method: Method,
    active: ActiveInputs,
    driver: Driver,
    segment: Segment,
    by_end: Vector,
    by_coefficients: Array | None,
) -> tuple[Vector, Vector]:
    """Take a step of the solve again, and transpose it.

    Args:
        method: The method that took the step.
        active: The active leaves that f depends on.
        driver: The driver of the solve.
        segment: The step.
        by_end: The cotangent of the state at its end, of shape (n,).
        by_coefficients: The cotangent of its interpolant, of shape (degree + 1, n); or None if nothing read that.

    Returns:
        The cotangent of the state at its start, and the cotangents of the active leaves as one vector.
    """
    problem = active.problem
    window = segment.window
    p = driver.p
    fixed = driver.field(window, None)

    def true_time(t: Scalar) -> Scalar:
        return driver.timeline.true_time(t, window)

    def point(t: Scalar, y: Vector) -> _LinearisationPoint:
        return _LinearisationPoint(t=true_time(t), y=lax.stop_gradient(y), p=p)

    def step(y: Vector, inputs: Vector) -> tuple[Vector, Array | None]:
        """Return the end of the step and its interpolant, as functions of its start and of the active numbers."""
        moved_p = active.put(p, unflat(inputs, active.pick(p)))
        parts = {part.name: getattr(fixed, part.name) for part in fields(fixed)}
        f = replace(
            _ReversibleField(**parts, fixed=fixed, active=active, inputs=inputs, point=point),
            function=lambda t, y: problem.regularised_field(true_time(t), y, moved_p),
            mass_matrix=problem.mass(moved_p if active.includes("mass") else p),
            interpolated=False,
        )
        memory = method.init(f, segment.t, y, segment.h)[0]
        result = method.step(f, segment.t, y, segment.h, memory)
        return result.y, None if by_coefficients is None else result.interpolant()

    y = segment.start
    (_, coefficients), pullback = jax.vjp(step, y, flat(active.pick(p), y.dtype))
    if by_coefficients is not None:  # A method that switches pads the interpolants of lower degree.
        by_coefficients = by_coefficients[: len(present(coefficients))]
    return pullback((by_end, by_coefficients))
