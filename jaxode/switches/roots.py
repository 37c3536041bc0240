"""Find the first time at which any of some margins reaches zero, without passing over a root.

Sampling could miss two roots that are close together. So interval arithmetic gives a lower bound r on the rate of each
margin m over a trial interval. Where r < 0, the margin stays positive for at least m / -r, and the search advances by
the least such distance. It converges on a root from one side.

Throughout, u is the time or its negative, so that it rises; `first` is the u at which the search began; and
`time_scale` is the length of the whole solve, or 1 if that is infinite.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar
from jaxode.core.flow import loop
from jaxode.switches.intervals import Interval, enclose

Margins = Callable[[Scalar], Array]  # From u to the vector of all margins.

_MOST_TRIALS = 100  # A search that takes more ends with a stop where it has got to, which does no harm.
# The next trial interval, as a multiple of the last: shorter if only a part of that was proved safe, since bounds are
# tighter on a short interval; and else longer, to cover the ground in few trials.
_SHRINK = 0.5
_GROW = 4
_OVERSHOOT = 2  # A trial interval is at most this many times the distance to the root that the tangents predict.
_ROUNDINGS = 4  # Times that differ by fewer rounding errors than this are not told apart.
# The uncertainty of a root is widened by this factor at a time, and up to eps to this power, relative to the time.
_WIDENING = 16
_WIDEST_POWER = 0.7


class _RootSearch(NamedTuple):
    """The state of `first_root`.

    Attributes:
        trials: How many intervals have been tried.
        u: The point up to which there is no root.
        width: The length of the next trial interval.
    """

    trials: Array
    u: Scalar
    width: Scalar


def _distance_to_zero(margins: Array, rates: Array) -> Scalar:
    """Return the least margin / -rate among the margins that fall and are not NaN, or inf if there are none."""
    is_falling = (rates < 0) & (margins == margins)
    return jnp.min(jnp.where(is_falling, jnp.maximum(margins, 0) / jnp.where(is_falling, -rates, 1), jnp.inf))


def _with_rates(margins: Margins, u: Scalar) -> tuple[Array, Array]:
    """Return the margins at u, and their derivatives by u."""
    return jax.jvp(margins, (u,), (jnp.ones_like(u),))


def distance_if_linear(margins: Margins, u: Scalar) -> Scalar:
    """Return the distance from u to the first root of the margins' tangents. It is exact for affine margins."""
    return _distance_to_zero(*_with_rates(margins, u))


def _resolution(first: Scalar, u: Scalar, time_scale: Scalar) -> Scalar:
    """Return the least distance near u that rounding leaves meaningful. Its last term keeps it positive at u = 0."""
    eps = jnp.finfo(u.dtype).eps
    return _ROUNDINGS * eps * (jnp.abs(first) + jnp.abs(u)) + eps**1.5 * time_scale


def first_root(margins: Margins, first: Scalar, last: Scalar, time_scale: Scalar) -> Scalar:
    """Return the first root of any margin after `first`, or a point beyond `last` if there is none up to there."""

    def is_unfinished(search: _RootSearch) -> Array:
        may_go_on = (search.trials < _MOST_TRIALS) & (search.u <= last)
        return may_go_on & (search.width > _resolution(first, search.u, time_scale))

    def advance(search: _RootSearch) -> _RootSearch:
        """Move over as much of the trial interval as is proved to hold no root, and choose the next interval."""
        trials, u, width = search
        lowest_rates = enclose(lambda u: _with_rates(margins, u)[1], Interval(low=u, high=u + width)).low
        values = margins(u)
        lowest_rates = jnp.where(lowest_rates == lowest_rates, lowest_rates, -jnp.inf)  # NaN bounds nothing.
        safe = _distance_to_zero(values, lowest_rates)
        u += jnp.where(safe < width, safe, width)
        trials += 1
        width = jnp.where(safe < width, _SHRINK, _GROW) * width
        width = jnp.minimum(width, _OVERSHOOT * distance_if_linear(margins, u))
        return _RootSearch(trials=trials, u=u, width=width)

    width = jnp.minimum(time_scale, _OVERSHOOT * distance_if_linear(margins, first))
    return loop(is_unfinished, advance, _RootSearch(trials=jnp.int32(0), u=first, width=width)).u


def root_uncertainty(margins: Margins, first: Scalar, root: Scalar, time_scale: Scalar, exists: Array) -> Scalar:
    """Return how far from a root one must go for f, with its own rounding, to be on the expected side.

    The width starts at the resolution of the time, and is widened only if the root `exists`.
    """
    widest = jnp.finfo(root.dtype).eps ** _WIDEST_POWER * (jnp.abs(root) + time_scale)

    def is_too_narrow(width: Scalar) -> Array:
        """Tell whether some margin is crossed already at root - width, or none is yet at root + width."""
        is_in_search = root - width > first
        has_fallen_to_zero = (margins(root - width) <= 0) & (margins(root - width) < margins(first))
        is_crossed_before = is_in_search & jnp.any(has_fallen_to_zero)
        may_widen = exists & (_WIDENING * width < widest)
        is_crossed_after = jnp.any(margins(root + width) < 0)
        return may_widen & (is_crossed_before | ~is_crossed_after)

    return loop(is_too_narrow, lambda width: _WIDENING * width, _resolution(first, root, time_scale))
