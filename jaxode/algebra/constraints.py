"""The algebraic equations hidden in M y' = f when M is singular.

With Q a projector for which Q M = 0, they are Q f = 0. The system has index 1 exactly when M + Q J is
regular, and that one matrix gives both y' and the Newton step towards a consistent state.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra.field import Scalar, Vector
from jaxode.algebra.pencil import Pencil
from jaxode.core.flow import loop, when

_MAX_ITERATIONS = 50
_PROJECTIONS = 8
_RAMP_STEPS = 24  # These follow a path that turns by a radian to about 1e-7.
Matrix = Array | np.ndarray
Function = Callable[[Scalar, Vector], Vector]


def constraints(mass: Any) -> tuple[Any, Any]:
    """Return Q, and a generalised inverse G with Q = I - M G.

    Rows are scaled first, so that a small entry, such as a capacitance, is not taken for zero.
    """
    xp: Any = np if isinstance(mass, np.ndarray) else jnp
    product = np.matmul if xp is np else times
    sizes = xp.max(xp.abs(mass), axis=1)
    sizes = xp.where(sizes > 0, sizes, 1)
    left, values, right = xp.linalg.svd(mass / sizes[:, None])
    noise = 4 * len(mass) * xp.finfo(mass.dtype).eps
    null = values <= noise * values[0]
    projector = product(left * null[None], left.T)
    inverse = product(right.T * (~null / (values + null))[None], left.T)
    return sizes[:, None] * xp.where(xp.abs(projector) > noise, projector, 0) / sizes[None, :], inverse / sizes[None, :]


def at_constant_rank(mass: Array, q: Array, inverse: Array) -> tuple[Array, Array]:
    """Return M and Q, with the derivatives that they have as long as M keeps its rank. No others exist."""
    change = times(q, mass - lax.stop_gradient(mass))
    turn = times(change, inverse)
    return mass - change + times(turn, lax.stop_gradient(mass)), q - turn


def times(matrix: Matrix, x: Array) -> Array:
    """Multiply by a matrix at full precision, which an accelerator does not do unasked."""
    return jnp.matmul(matrix, x, precision="highest")


def _is_small(change: Vector, y: Vector) -> Array:
    """Tell whether a Newton step is so small that the next would be rounding."""
    return jnp.max(jnp.abs(change)) <= jnp.finfo(y.dtype).eps ** 0.5 * jnp.max(jnp.abs(y))


def slope(f: Function, pencil: Pencil, mass: Matrix, q: Matrix, t: Scalar, y: Vector) -> Vector:
    """Return y', from M y' = f and the derivative of Q f = 0."""
    value, linear = jax.linearize(f, t, y)  # So f is traced once: the driver asks for y' in very many places.
    drift = linear(jnp.ones_like(t), jnp.zeros_like(y))
    return pencil.solve(mass, lambda v: times(q, linear(jnp.zeros_like(t), v)), value - times(q, value + drift))


def settle(f: Function, pencil: Pencil, mass: Matrix, q: Matrix, t: Scalar, y: Vector, frozen: Function) -> Vector:
    """Solve the algebraic equations without changing M y; give NaN if that fails.

    `frozen` is f with its parameters held constant: the search is not differentiated, only two last
    Newton steps are, which makes the first three derivatives exact.
    """

    def correction(f: Function, mass: Matrix, q: Matrix, t: Scalar, start: Vector, y: Vector) -> Vector:
        residual, product = jax.linearize(lambda y: times(q, f(t, y)), y)
        # Given `product` itself, `vmap` would print its whole jaxpr in search of a name, which can take minutes.
        return pencil.solve(mass, lambda v: product(v), times(mass, start - y) - residual)

    def search(guess: Vector) -> Vector:
        held_mass, held_q = (x if isinstance(x, np.ndarray) else lax.stop_gradient(x) for x in (mass, q))
        return correction(frozen, held_mass, held_q, lax.stop_gradient(t), lax.stop_gradient(y), guess)

    def improve(state: tuple[Array, Vector, Array]) -> tuple[Array, Vector, Array]:
        change = search(state[1])
        return state[0] + 1, state[1] + change, _is_small(change, state[1] + change)

    start = jnp.int32(0), lax.stop_gradient(y), jnp.bool(False)
    _, root, converged = loop(lambda state: (state[0] < _MAX_ITERATIONS) & ~state[2], improve, start)
    root = lax.fori_loop(0, 2, lambda _, root: root + correction(f, mass, q, t, y, root), root)
    return jnp.where(converged, root, jnp.nan)


def follow(newton_step: Callable[[Vector], Vector], y: Vector) -> Vector:
    """Move a state on to some constraints, differentiably, as if they had been ramped up; give NaN if that fails.

    `newton_step` gives the next iterate, and moves only in the directions in which an impulse could. Where those turn
    on the way, Newton's method alone would cut the corner. So, with r the share of the residual that is left,
    dy/dr = (y - newton_step(y)) / r is first integrated from 1 nearly to 0 (Davidenko 1953), by Kutta's four stages.
    """

    def take_stage(row: Array, path: _Path) -> _Path:
        offset, factor, weight, concludes = row
        point = path.y + offset * path.stage
        stage = factor * (jax.checkpoint(newton_step)(point) - point)
        total = path.total + weight * stage
        is_near = path.is_near | _is_small(stage, factor * point)
        return _Path(y=path.y + concludes * total, stage=stage, total=(1 - concludes) * total, is_near=is_near)

    def advance(path: _Path, row: Array) -> tuple[_Path, None]:
        is_newton = row[2] == 1
        path = path._replace(total=jnp.where(is_newton, 0, path.total))
        return when(is_newton | ~path.is_near, partial(take_stage, row), path), None

    start = _Path(y=y, stage=jnp.zeros_like(y), total=jnp.zeros_like(y), is_near=jnp.bool(False))
    path = lax.scan(advance, start, jnp.asarray(_stages(), y.dtype))[0]
    return jnp.where(_is_small(path.stage, path.y), path.y, jnp.nan)


class _Path(NamedTuple):
    """The state of `follow`: its latest stage, the weighted sum of those in the step, and whether little is left."""

    y: Vector
    stage: Vector
    total: Vector
    is_near: Array


def _stages() -> np.ndarray:
    """Return a row for each stage of `follow`, and then one for each plain Newton step.

    A row holds the share of the previous stage in its point, its step in r over r, its weight, and 1 if it ends a step.
    """
    left = np.linspace(1, 0, _RAMP_STEPS + 2)[:-1] ** 3  # The steps shrink with r, since the equation divides by it.
    rows = [
        (offset, (r - following) / (r + offset * (following - r)), weight, offset == 1)
        for r, following in pairwise(left)
        for offset, weight in [(0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)]
    ]
    return np.array(rows + [(0, 1, 1, 1)] * _PROJECTIONS, float)
