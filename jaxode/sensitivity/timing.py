"""How the time of an instant moves with the state before it, and with the inputs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra.field import Scalar, Vector
from jaxode.core.types import Parameters
from jaxode.driver.problem import Instant, Point, Problem

# Takes (y, p). The derivative of its first result is that of the time. That of its second is 0, unless several
# surfaces are crossed at once and would move apart.
Delay = Callable[[Vector, Parameters], tuple[Scalar, Scalar]]


def approach(
    problem: Problem, instant: Instant, near: Point, p: Parameters, which: Point | Array | None
) -> tuple[Vector, Delay]:
    """Return y' just before an instant, and how its time moves."""
    slope, one = problem.slope(near.side, near.y, p), jnp.ones_like(near.t)

    def clock(point: Point, p: Parameters) -> Array:
        return instant.clock(point, p, which)

    if instant.timing is not None:
        rate = one
    elif problem.has_tangents or jax.eval_shape(clock, near, p).ndim:
        rate = jax.jvp(lambda point: clock(point, p), (near,), (Point(one, slope, one),))[1]
    else:
        by_point = jax.grad(clock)(near, p)
        rate = by_point.t + by_point.side + jnp.sum(by_point.y * slope)

    def delay(y: Vector, p: Parameters) -> tuple[Scalar, Scalar]:
        values = clock(near._replace(y=y), p)
        if not values.ndim:
            return -values / rate, jnp.zeros_like(values)
        is_crossed = rate != 0
        each = jnp.where(is_crossed, -values / jnp.where(is_crossed, rate, 1), 0)
        mean = jnp.sum(each) / jnp.maximum(jnp.sum(is_crossed), 1).astype(each.dtype)
        irregular = (np.arange(1, len(each) + 1) * np.sqrt(2) % 1).astype(each.dtype)
        return mean, jnp.sum(jnp.where(is_crossed, irregular * (each - mean), 0))

    return slope, delay


def agreed(change: Array, discord: Array) -> Array:
    """Return a change that surfaces agree on. If they would move apart, there is no telling whose jump is whose."""
    is_close = jnp.abs(discord) <= jnp.finfo(change.dtype).eps ** 0.4 * jnp.abs(change)
    return change * lax.stop_gradient(jnp.where(is_close, 1, jnp.nan)).astype(change.dtype)
