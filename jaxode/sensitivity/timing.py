"""How the time of an instant moves with the state before it, and with the inputs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra.field import Scalar, Vector
from jaxode.core.types import Flag, Parameters
from jaxode.driver.problem import FlatProblem, Instant, Moment, Point
from jaxode.sensitivity.active import Active, flat

_ROUNDINGS = 100  # That the steps before an instant may have gathered.
# Takes (y, p). The derivative of its first result is that of the time. That of its second is 0, unless several
# surfaces are crossed at once and would move apart.
Delay = Callable[[Vector, Parameters], tuple[Scalar, Scalar]]


def approach(problem: FlatProblem, instant: Instant, moment: Moment, p: Parameters) -> tuple[Vector, Delay]:
    """Return y' just before an instant, and how its time moves."""
    near = moment.near
    which = moment.which
    one = jnp.ones_like(moment.near.t)
    slope = problem.regularised_slope(near.side, near.y, p)
    if moment.defects is not None:
        slope += moment.defects[0]

    def clock(point: Point, p: Parameters) -> Array:
        return instant.clock(point, p, which)

    if instant.timing is not None:
        rate = one
    elif problem.has_tangents or jax.eval_shape(clock, near, p).ndim:
        rate = jax.jvp(lambda point: clock(point, p), (near,), (Point(t=one, y=slope, side=one),))[1]
    else:
        by_point = jax.grad(clock)(near, p)
        rate = by_point.t + by_point.side + jnp.sum(by_point.y * slope)

    def delay(y: Vector, p: Parameters) -> tuple[Scalar, Scalar]:
        values = clock(near._replace(y=y), p)
        if instant.timing is not None:
            return -values, jnp.zeros_like(values)
        is_crossed = rate != 0
        each = jnp.where(is_crossed, -values / jnp.where(is_crossed, rate, 1), 0)
        mean = time = jnp.sum(each) / jnp.maximum(jnp.sum(is_crossed), 1).astype(each.dtype)
        if instant.has_margins or not values.ndim:
            time += _time_without_a_rate(~jnp.any(is_crossed), jnp.sum(values), near.t, problem.inputs(p).t0)
        if not values.ndim:
            return time, jnp.zeros_like(values)
        irregular = (np.arange(1, len(each) + 1) * np.sqrt(2) % 1).astype(each.dtype)
        return time, jnp.sum(jnp.where(is_crossed, irregular * (each - mean), 0))

    return slope, delay


def _time_without_a_rate(has_no_rate: Array, clock: Scalar, t: Scalar, t0: Scalar) -> Scalar:
    """Return what moves as an event does whose clock stands still; and for any other event, 0.

    What starts at zero with no slope leaves it at once, whatever the inputs, so that moves with the start. At any
    later time there is no telling how it moves: NaN.
    """
    unknown = jnp.where(has_no_rate & (t != t0), jnp.nan, jnp.zeros_like(t))
    return jnp.where(has_no_rate & (t == t0), t0, 0) + unknown * clock


def is_felt(problem: FlatProblem, near: Point, p: Parameters, after: Vector | None) -> Flag:
    """Tell whether the surfaces at a point change y', given its value after them.

    Only a second derivative needs to ask, since it stops at whatever might be a kink, even at the very start.
    """
    if not problem.order or after is None:
        return True
    before = problem.regularised_slope(near.side, near.y, p)
    inputs = problem.inputs(p)
    eps = jnp.finfo(after.dtype).eps
    length = jnp.where(jnp.isinf(inputs.t1), 0, jnp.abs(inputs.t1 - inputs.t0))
    changes = jnp.any(jnp.abs(after - before) > eps**0.5 * (jnp.abs(after) + jnp.abs(before)))
    return changes & (jnp.abs(near.t - inputs.t0) > eps * length)


def rounding_in_time(active: Active, near: Point, slope: Vector, p: Parameters, s: Vector, dp: list[Array]) -> Scalar:
    """Return how far rounding alone can move an instant, along a tangent s that belongs to the direction dp.

    Where rows are exchanged, it spreads from the large entries of s to those that should be 0. So this follows the
    relative change of the state; or that of the inputs if it is less, since a state may be passing through zero.
    """
    size = active.problem.structure.size
    elapsed = jnp.abs(near.t - active.problem.inputs(p).t0)
    states = (jnp.abs(near.y) + jnp.abs(slope) * elapsed)[:size]
    inputs = flat(active.sizes(p), s.dtype)
    of_state = jnp.max(jnp.where(states > 0, jnp.abs(s[:size]) / states, 0))
    of_inputs = jnp.max(jnp.abs(flat(dp, s.dtype)) / jnp.where(inputs > 0, inputs, 1))
    spread = _ROUNDINGS * jnp.finfo(s.dtype).eps * elapsed * jnp.minimum(of_state, of_inputs)
    direct = jnp.max(jnp.abs(flat(dp, s.dtype)) * flat(rounding_by_input(active, near, p), s.dtype))
    return lax.stop_gradient(jnp.maximum(spread, direct))


def rounding_by_input(active: Active, near: Point, p: Parameters) -> list[Array]:
    """Return how far a unit change in each input seems to move an instant, only because the time is rounded.

    At t = 5, floor((t - 5) / period) has no slope in the period; but it is evaluated a few roundings earlier.
    """
    return [_ROUNDINGS * jnp.finfo(near.t.dtype).eps * jnp.abs(near.t) / scale for scale in active.scales(p)]


def agreement(change: Array, discord: Array, is_felt: Flag, rounding: Scalar | float = 0) -> Array:
    """Return 1 if surfaces agree on a change. If they would move apart there is no telling whose jump is whose: NaN."""
    differs = is_felt & ~(jnp.abs(discord) <= jnp.finfo(change.dtype).eps ** 0.4 * jnp.abs(change) + rounding)
    return lax.stop_gradient(jnp.where(differs, jnp.nan, 1)).astype(change.dtype)
