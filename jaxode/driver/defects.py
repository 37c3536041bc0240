"""The time derivatives of the solution at an instant, for the components whose f cannot be trusted to give them.

To differentiate by the time of an instant needs y' there, and to do so twice needs y''. If the state is off by e, f is
off by |J| e. In a stiff problem that can be more than y' itself, and each further derivative brings another |J|.
The interpolant of a step of length h loses only a factor of about 1 / h each time. So the fast components take their
derivatives from it. The defect is what must be added to f for that: P'(t) - f(t, P(t)), for the interpolant P.
"""

from collections.abc import Callable
from functools import partial
from math import factorial

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector, finite, irregular
from jaxode.algebra.polynomial import evaluate
from jaxode.core.types import Parameters
from jaxode.driver.problem import FlatProblem, Point, Settings

# The |h J| from which the interpolant is the better of the two. Its slope magnifies an error by about its degree / h.
_FAST = 10


def find_defects(
    problem: FlatProblem, p: Parameters, settings: Settings, point: Point, interpolant: Array, h: Scalar, count: int
) -> Array:
    """Return the defect and its time derivatives, `count` rows in all. They are 0 for the slow components.

    `interpolant` holds the coefficients of P(point.t + x h) in powers of x, as far as they are of any accuracy.
    """

    def slope_along(series: Array, delay: Scalar) -> Vector:
        return problem.regularised_slope(point.side + delay, evaluate(series, delay), p)

    now = jnp.zeros_like(point.side)
    is_fast = _is_fast(problem, p, settings, point, interpolant, h)
    series = [point.y]  # The Taylor coefficients of the solution, each from the better source.
    defects = []
    for order in range(1, count + 1):
        from_f = _derivative(partial(slope_along, jnp.stack(series)), order - 1)(now)
        if order < len(interpolant):
            defect = finite(factorial(order) * interpolant[order] / h**order - from_f)
        else:  # Neither source will do.
            defect = jnp.full_like(from_f, jnp.nan)
        defects.append(jnp.where(is_fast, defect, 0))
        series.append((from_f + defects[-1]) / factorial(order))
    return jnp.stack(defects)


def _is_fast(
    problem: FlatProblem, p: Parameters, settings: Settings, point: Point, interpolant: Array, h: Scalar
) -> Array:
    """Tell for each component whether errors as large as the tolerances would spoil its f more than its P'."""
    size = problem.structure.size
    tolerance = (settings.atol + settings.rtol * jnp.sum(jnp.abs(interpolant), axis=0))[:size]
    error = tolerance * irregular(size, tolerance.dtype)
    change = jax.jvp(lambda y: problem.own_slope(point.side, y, p), (point.y[:size],), (error,))[1]
    return jnp.tile(jnp.abs(h * change) > _FAST * jnp.abs(error), len(problem.structure.levels))


def _derivative(function: Callable[[Scalar], Vector], order: int) -> Callable[[Scalar], Vector]:
    """Return the derivative of some order of a function of one number."""
    if not order:
        return function
    return lambda x: jax.jvp(_derivative(function, order - 1), (x,), (jnp.ones_like(x),))[1]
