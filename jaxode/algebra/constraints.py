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

_MAX_ITERATIONS = 50  # Of Newton's method in `settle`, before it gives up.
_DIFFERENTIATED_STEPS = 2  # Newton steps from the root itself. Two make the first three derivatives exact.
_RAMP_STEPS = 24  # In `follow`. These follow a path that turns by a radian to about 1e-7.
_PROJECTIONS = 8  # The plain Newton steps that end `follow`. They are all taken, so more would only cost time.
Matrix = Array | np.ndarray
Function = Callable[[Scalar, Vector], Vector]


def constraints(mass: Matrix) -> tuple[Any, Any]:
    """Return Q, and a generalised inverse G with Q = I - M G. They are NumPy's arrays or JAX's, as M is.

    Rows are scaled first, so that a small entry, such as a capacitance, is not taken for zero. If the scaled matrix is
    U S V^T, its Q is U_0 U_0^T, where U_0 holds the columns whose singular values are rounding noise. Its G is
    V S^-1 U^T over the other columns.
    """
    xp: Any = np if isinstance(mass, np.ndarray) else jnp
    product: Callable[..., Matrix] = np.matmul if xp is np else times
    row_sizes = xp.max(xp.abs(mass), axis=1)
    row_sizes = xp.where(row_sizes > 0, row_sizes, 1)
    u, singular_values, vt = xp.linalg.svd(mass / row_sizes[:, None])

    noise = 4 * len(mass) * xp.finfo(mass.dtype).eps
    is_null = singular_values <= noise * singular_values[0]
    projector = product(u * is_null[None], u.T)
    v = vt.T
    reciprocals = ~is_null / (singular_values + is_null)  # 0 for a null value.
    inverse = product(v * reciprocals[None], u.T)

    row_factors = row_sizes[:, None]
    projector = xp.where(xp.abs(projector) > noise, projector, 0)
    return row_factors * projector / row_sizes[None, :], inverse / row_sizes[None, :]


def at_constant_rank(mass: Array, q: Array, inverse: Array) -> tuple[Array, Array]:
    """Return M and Q, with the derivatives that they have as long as M keeps its rank. No others exist.

    The values are unchanged. With G the `inverse`, dQ = -Q dM G, and dM loses the part Q dM (I - G M), which would
    raise the rank.
    """
    change = times(q, mass - lax.stop_gradient(mass))  # Zero, with the derivative Q dM.
    turn = times(change, inverse)
    return mass - change + times(turn, lax.stop_gradient(mass)), q - turn


def times(matrix: Matrix, x: Array) -> Array:
    """Multiply by a matrix at full precision, which an accelerator does not do unasked."""
    return jnp.matmul(matrix, x, precision="highest")


def _is_small(change: Vector, y: Vector) -> Array:
    """Tell whether a Newton step is so small that the next would be rounding."""
    return jnp.max(jnp.abs(change)) <= jnp.finfo(y.dtype).eps ** 0.5 * jnp.max(jnp.abs(y))


def slope(f: Function, pencil: Pencil, mass: Matrix, q: Matrix, t: Scalar, y: Vector) -> Vector:
    """Return y', from M y' = f and the derivative of Q f = 0: it solves (M + Q J) y' = f - Q (f + df/dt)."""
    value, linear = jax.linearize(f, t, y)  # So f is traced once: the driver asks for y' in very many places.
    time_derivative = linear(jnp.ones_like(t), jnp.zeros_like(y))

    def times_qj(v: Vector) -> Vector:
        return times(q, linear(jnp.zeros_like(t), v))

    return pencil.solve(mass, times_qj, value - times(q, value + time_derivative))


class _NewtonSearch(NamedTuple):
    """The state of Newton's method in `settle`.

    Attributes:
        passes: The steps taken.
        y: The latest iterate.
        converged: Whether the latest step was small.
    """

    passes: Array
    y: Vector
    converged: Array


def settle(f: Function, pencil: Pencil, mass: Matrix, q: Matrix, t: Scalar, y: Vector, frozen: Function) -> Vector:
    """Solve the algebraic equations without changing M y; give NaN if that fails.

    From an iterate x, Newton's step d solves (M + Q J) d = M (y - x) - Q f(t, x).

    `frozen` is f with its parameters held constant: the search is not differentiated, only two last
    Newton steps are, which makes the first three derivatives exact.
    """

    def newton_step(f: Function, mass: Matrix, q: Matrix, t: Scalar, start: Vector, x: Vector) -> Vector:
        residual, product = jax.linearize(lambda x: times(q, f(t, x)), x)
        # Given `product` itself, `vmap` would print its whole jaxpr in search of a name, which can take minutes.
        return pencil.solve(mass, lambda v: product(v), times(mass, start - x) - residual)

    def improve(search: _NewtonSearch) -> _NewtonSearch:
        held_mass, held_q = (x if isinstance(x, np.ndarray) else lax.stop_gradient(x) for x in (mass, q))
        change = newton_step(frozen, held_mass, held_q, lax.stop_gradient(t), lax.stop_gradient(y), search.y)
        return _NewtonSearch(
            passes=search.passes + 1, y=search.y + change, converged=_is_small(change, search.y + change)
        )

    start = _NewtonSearch(passes=jnp.int32(0), y=lax.stop_gradient(y), converged=jnp.bool(False))
    found = loop(lambda search: (search.passes < _MAX_ITERATIONS) & ~search.converged, improve, start)
    root = lax.fori_loop(0, _DIFFERENTIATED_STEPS, lambda _, x: x + newton_step(f, mass, q, t, y, x), found.y)
    return jnp.where(found.converged, root, jnp.nan)


def follow(newton_step: Callable[[Vector], Vector], y: Vector) -> Vector:
    """Move a state on to some constraints, differentiably, as if they had been ramped up; give NaN if that fails.

    `newton_step` gives the next iterate, and moves only in the directions in which an impulse could. Where those turn
    on the way, Newton's method alone would cut the corner. So, with r the share of the residual that is left,
    dy/dr = (y - newton_step(y)) / r is first integrated from 1 nearly to 0 (Davidenko 1953), by Kutta's four stages.
    """

    def take_stage(row: Array, path: _Path) -> _Path:
        """Take the Runge-Kutta stage that a row of `_stages` describes, and move y if it ends a step."""
        offset, factor, weight, ends_step = row
        point = path.y + offset * path.stage
        stage = factor * (jax.checkpoint(newton_step)(point) - point)
        total = path.total + weight * stage
        is_near = path.is_near | _is_small(stage, factor * point)
        return _Path(y=path.y + ends_step * total, stage=stage, total=(1 - ends_step) * total, is_near=is_near)

    def advance(path: _Path, row: Array) -> tuple[_Path, None]:
        """Take a row's stage, but skip the rest of the ramp once little is left."""
        is_newton = row[2] == 1  # Only a plain Newton step has the weight 1.
        path = path._replace(total=jnp.where(is_newton, 0, path.total))
        return when(is_newton | ~path.is_near, partial(take_stage, row), path), None

    start = _Path(y=y, stage=jnp.zeros_like(y), total=jnp.zeros_like(y), is_near=jnp.bool(False))
    path, _ = lax.scan(advance, start, jnp.asarray(_stages(), y.dtype))
    return jnp.where(_is_small(path.stage, path.y), path.y, jnp.nan)


class _Path(NamedTuple):
    """The state of `follow`.

    Attributes:
        y: The state at the start of the current step.
        stage: The latest stage, as a change of y.
        total: The weighted sum of the stages in this step so far.
        is_near: Whether so little is left that Newton's method alone will do.
    """

    y: Vector
    stage: Vector
    total: Vector
    is_near: Array


def _stages() -> np.ndarray:
    """Return a row for each stage of `follow`, and then one for each plain Newton step.

    A row holds the share of the previous stage in its point, its step in r over r, its weight, and 1 if it ends a step.
    """
    # The shares r of the residual at the ends of the steps. The steps shrink with r, since the equation divides by it.
    shares = np.linspace(1, 0, _RAMP_STEPS + 2)[:-1] ** 3
    rows = []
    for r, r_next in pairwise(shares):
        for offset, weight in [(0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)]:
            r_of_stage = r + offset * (r_next - r)
            rows.append((offset, (r - r_next) / r_of_stage, weight, offset == 1))
    newton_row = (0, 1, 1, True)
    return np.array(rows + [newton_row] * _PROJECTIONS, float)
