"""Transpose one step of a one-step method, by differentiating the method's own code in reverse.

The method is given a `Field` whose evaluations and linear solves have rules of their own. So no factorisation is
differentiated, and each stage costs one transposed substitution, and one call of each of two functions.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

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
from jaxode.sensitivity.active import Active, flat, unflat

_MOST_TERMS = 200  # Enough for an iteration that shrinks its corrections by a fifth.


class _Place(NamedTuple):
    """Where f is differentiated. The time is the true one."""

    t: Scalar
    y: Vector
    p: Parameters


@partial(jax.jit, static_argnums=0)
def _pull_value(active: Active, place: _Place, cotangent: Vector) -> tuple[Vector, Vector]:
    """Transpose f."""
    t, y, p = place
    by_state, by_inputs = active.vjp(partial(active.problem.regularised_field, t), y, p)[1](cotangent)
    return by_state, flat(by_inputs, y.dtype)


@partial(jax.jit, static_argnums=0)
def _pull_slope(active: Active, place: _Place, x: Vector | None, cotangent: Vector) -> tuple[Vector, Vector]:
    """Transpose the dependence of J x on the place; or without x, that of df/dt."""
    t, y, p = place
    f = active.problem.regularised_field

    def slope(y: Vector, p: Parameters) -> Vector:
        if x is None:
            return jax.jvp(lambda t: f(t, y, p), (t,), (jnp.ones_like(t),))[1]
        return jax.jvp(lambda y: f(t, y, p), (y,), (x,))[1]

    by_state, by_inputs = active.vjp(slope, y, p)[1](cotangent)
    if active.problem.has_roots or x is None:
        return finite(by_state), finite(flat(by_inputs, y.dtype))
    return by_state, flat(by_inputs, y.dtype)


def _pull_solve(
    active: Active, target: Target, is_pivoting: bool, kept: tuple[_Place, Any, Vector], cotangent: Vector
) -> tuple[Vector, Vector, Vector]:
    """Transpose x = (shift M - J)^-1 b, to b and to the place of J."""
    place, lu, x = kept
    by_b = solve_transposed(active.problem.structure.solver(target, is_pivoting), lu, cotangent)
    by_state, by_inputs = _pull_slope(active, place, x, by_b)
    return by_b, by_state, by_inputs


def _pull_fixed_point(iteration: AnyJaxpr, kept: tuple[Array, list[Constant], Array], cotangent: Array) -> tuple[Array]:
    """Transpose x = g(x), to the result of g: sum the series of (I - g')^-1, which converges as the iteration did."""
    x, constants, scale = kept
    pullback = jax.vjp(lambda x: evaluate_jaxpr(iteration, x, constants=constants)[0], x)[1]
    negligible = jnp.finfo(x.dtype).eps * jnp.max(jnp.abs(cotangent) * scale)

    def matters(term: Array) -> Array:
        return jnp.max(jnp.abs(term) * scale) > negligible

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        term = pullback(state[1])[0]
        return state[0] + 1, term, state[2] + term

    start = jnp.int32(0), cotangent, cotangent
    _, last, total = lax.while_loop(lambda state: matters(state[1]) & (state[0] < _MOST_TERMS), add, start)
    return (jnp.where(matters(last), jnp.nan, total),)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _with_rule(pull: Callable[[Any, Array], tuple[Array, ...]], value: Array, kept: Any, *sources: Array) -> Array:
    """Return a value whose cotangent goes to some sources, as `pull(kept, cotangent)` says."""
    return value


_with_rule.defvjp(
    lambda pull, value, kept, *sources: (value, kept),
    lambda pull, kept, cotangent: (None, None, *pull(kept, cotangent)),
)


@dataclass(frozen=True, kw_only=True)
class _Reversible(Field):
    """A field that reverse differentiation passes through.

    Attributes:
        fixed: The same field, with nothing in it differentiated. It gives all the values.
        inputs: The active leaves, as one vector that takes their cotangents.
        place: Converts the method's (t, y).
        is_matrix_fixed: Whether that of a linear solve counts as a constant, as it may in Newton's iteration.
    """

    fixed: Field
    active: Active
    inputs: Vector
    place: Callable[[Scalar, Vector], _Place]
    is_matrix_fixed: bool = False

    def __call__(self, t: Scalar, y: Vector) -> Vector:
        value = self.fixed(t, lax.stop_gradient(y))
        return _with_rule(partial(_pull_value, self.active), value, self.place(t, y), y, self.inputs)

    def time_derivative(self, t: Scalar, y: Vector) -> Vector:
        def pull(place: _Place, cotangent: Vector) -> tuple[Vector, Vector]:
            return _pull_slope(self.active, place, None, cotangent)

        return _with_rule(pull, self.fixed.time_derivative(t, lax.stop_gradient(y)), self.place(t, y), y, self.inputs)

    def jacobian(self, t: Scalar, y: Vector) -> Jacobian:
        return self.fixed.jacobian(t, lax.stop_gradient(y))._replace(y=y)

    def factor(self, jacobian: Jacobian, shift: Scalar) -> Factors:
        return self.fixed.factor(jacobian, shift)

    def solve(self, jacobian: Jacobian, factors: Factors, b: Vector) -> Vector:
        x = self.fixed.solve(lax.stop_gradient(jacobian), factors, lax.stop_gradient(b))
        if self.is_matrix_fixed:
            return _with_rule(lambda lu, cotangent: (solve_transposed(self._solver, lu, cotangent),), x, factors.lu, b)
        if self.active.includes("mass"):
            b -= factors.shift * self.mass(x)
        pull = partial(_pull_solve, self.active, self.target, self.is_pivoting)
        return _with_rule(pull, x, (self.place(jacobian.t, jacobian.y), factors.lu, x), b, jacobian.y, self.inputs)

    def iterated(self, search: Callable[[], tuple[Array, Found]], improve: Improve[Found]) -> tuple[Array, Found]:
        """The search is not differentiated. Its result moves as the fixed point of an iteration does."""
        closed, shapes = jax.make_jaxpr(search, return_shape=True)()
        results = evaluate_jaxpr(closed, constants=lax.stop_gradient(open_jaxpr(closed)[1]))
        x, found = jax.tree.unflatten(jax.tree.structure(shapes), results)
        once = partial(improve, replace(self, is_matrix_fixed=True), found)
        closed = jax.make_jaxpr(once)(x)
        kept = x, lax.stop_gradient(open_jaxpr(closed)[1]), jax.vmap(self.scale)(x, x)
        return _with_rule(partial(_pull_fixed_point, closed), x, kept, once(x)), found

    def repeat(self, count: int, update: Callable[[State], State], state: State) -> State:
        return lax.scan(lambda state, _: (update(state), None), state, length=count)[0]


def transpose_step(
    method: Method, active: Active, driver: Driver, segment: Segment, by_end: Vector, by_coefficients: Array | None
) -> tuple[Vector, Vector]:
    """From the cotangents of a step's end and of its interpolant, return those of its start and of the inputs."""
    t = segment.t
    h = segment.h
    window = segment.window
    p = driver.p
    fixed = driver.field(window, None)

    def place(t: Scalar, y: Vector) -> _Place:
        return _Place(t=driver.timeline.true_time(t, window), y=lax.stop_gradient(y), p=p)

    def step(y: Vector, inputs: Vector) -> tuple[Vector, Array | None]:
        moved = active.put(p, unflat(inputs, active.pick(p)))
        parts = {part.name: getattr(fixed, part.name) for part in fields(fixed)}
        f = _Reversible(**parts, fixed=fixed, active=active, inputs=inputs, place=place)
        f = replace(
            f,
            function=lambda t, y: active.problem.regularised_field(driver.timeline.true_time(t, window), y, moved),
            mass_matrix=active.problem.mass(moved if active.includes("mass") else p),
            interpolated=False,
        )
        result = method.step(f, t, y, h, method.init(f, t, y, h)[0])
        return result.y, None if by_coefficients is None else result.interpolant()

    y = segment.start
    (_, coefficients), pullback = jax.vjp(step, y, flat(active.pick(p), y.dtype))
    # A method that switches pads the interpolants of lower degree.
    return pullback((by_end, None if by_coefficients is None else by_coefficients[: len(present(coefficients))]))
