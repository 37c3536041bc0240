"""How the time of an instant moves with the state before it, and with the inputs.

An instant (the start, a save, a dose, a switch, an event) happens at the time tau when its clock g(t, y, p) passes
through zero. Let the inputs change by dp, and the state just before tau by s. To keep g at zero, tau must change by

    dtau = -(g_y s + g_p dp) / rate,    where    rate = g_t + g_y y'

is how fast the clock runs along the solution. For example, a ball lands when its height y[0] is zero, so
dtau = -s[0] / y'[0]. A dose at a time T has the clock t - T, whose rate is 1, so dtau = dT.

This module expresses dtau as the derivative of the function -g(tau, y, p) / rate, with tau and the rate held fixed.
Tangents take the JVP of that function (`tangent_instants.py`), and the adjoint takes its VJP (`costate.py`).

A clock may be a vector, with an entry for each of several surfaces that may be crossed at once. Each crossed surface
then gives a dtau of its own, and the derivative exists only if they all agree.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra.field import Scalar, Vector
from jaxode.core.types import Flag, Parameters
from jaxode.driver.problem import FlatProblem, Instant, Moment, Point, Which
from jaxode.sensitivity.active import ActiveInputs, flat

# The rounding error that the steps before an instant may have gathered, in units of eps.
_GATHERED_ROUNDINGS = 100
# y' counts as jumping if it changes by more than eps to this power, relatively: that is, in the first half of its
# digits. A smaller power would miss small jumps, and a larger one would take rounding for a jump.
_JUMP_EXPONENT = 0.5
# Surfaces count as moving together if their dtau differ by less than eps to this power, relatively. A smaller power
# would pass surfaces that do part, and a larger one would give NaN for mere rounding.
_AGREEMENT_EXPONENT = 0.4


class MomentParts(NamedTuple):
    """The parts of a `Moment` that are differentiated: all but `which`. It also holds their tangents or cotangents.

    Attributes:
        near: The point just before the instant.
        far: The point just after it.
        defects: The corrections to y', y'' and so on in fast components, in rows; or None. See `driver/defects.py`.
    """

    near: Point
    far: Point
    defects: Array | None

    def as_moment(self, which: Which) -> Moment:
        """Return the whole moment, given the part that is not differentiated."""
        return Moment(near=self.near, far=self.far, which=which, defects=self.defects)


class TimeShift(NamedTuple):
    """Two scalars of which only the derivatives have a meaning.

    Attributes:
        time: Its derivative is dtau, the change in the time of the instant.
        disagreement: Its derivative is 0, unless several surfaces are crossed at once and would move apart.
    """

    time: Scalar
    disagreement: Scalar


class InstantMotion(NamedTuple):
    """What a derivative needs in order to follow an instant whose time moves.

    Attributes:
        slope: y' just before the instant.
        shift: The function to differentiate, of the state just before the instant and of p.
    """

    slope: Vector
    shift: Callable[[Vector, Parameters], TimeShift]


def find_motion(problem: FlatProblem, instant: Instant, moment: Moment, p: Parameters) -> InstantMotion:
    """Return y' just before an instant, and the function -g / rate, whose derivative is the change in its time."""
    near = moment.near
    is_scheduled = instant.timing is not None  # An input T sets the time, so the clock is t - T.
    one = jnp.ones_like(near.t)
    slope = problem.regularised_slope(near.side, near.y, p)
    if moment.defects is not None:
        slope += moment.defects[0]

    def clock(point: Point, p: Parameters) -> Array:
        return instant.clock(point, p, moment.which)

    velocity = Point(t=one, y=slope, side=one)
    rate = one if is_scheduled else _clock_rate(problem, clock, near, velocity, p)

    def shift(y: Vector, p: Parameters) -> TimeShift:
        """Return -g / rate, with the time and the rate held fixed."""
        readings = clock(near._replace(y=y), p)
        if is_scheduled:
            return TimeShift(time=-readings, disagreement=jnp.zeros_like(readings))
        return _shift_of_crossing(readings, rate, near.t, problem.inputs(p).t0, instant.has_margins)

    return InstantMotion(slope=slope, shift=shift)


def _clock_rate(
    problem: FlatProblem, clock: Callable[[Point, Parameters], Array], near: Point, velocity: Point, p: Parameters
) -> Array:
    """Return g_t + g_y y', shaped like the clock g. The `velocity` of the point `near` is (1, y', 1)."""
    if problem.has_tangents or jax.eval_shape(clock, near, p).ndim:
        _, rate = jax.jvp(lambda point: clock(point, p), (near,), (velocity,))
        return rate
    # The user's condition may have only a reverse derivative.
    by_point = jax.grad(clock)(near, p)
    return by_point.t + by_point.side + jnp.sum(by_point.y * velocity.y)


def _shift_of_crossing(readings: Array, rate: Array, t: Scalar, t0: Scalar, has_margins: bool) -> TimeShift:
    """Return -g / rate, averaged over the surfaces that are crossed; and how far those surfaces differ in it.

    Args:
        readings: The clock g: a scalar, or a vector with an entry for each surface.
        rate: Its rate along the solution, of the same shape. It is 0 for a surface that is not crossed.
        t: The time of the instant.
        t0: The start of the solve.
        has_margins: Whether a vector of readings belongs to an event, rather than to the switches in f.
    """
    is_scalar = not readings.ndim
    is_crossed = rate != 0
    shifts = jnp.where(is_crossed, -readings / jnp.where(is_crossed, rate, 1), 0)
    mean = jnp.sum(shifts) / jnp.maximum(jnp.sum(is_crossed), 1).astype(shifts.dtype)
    time = mean
    if has_margins or is_scalar:
        has_no_rate = ~jnp.any(is_crossed)
        time += _shift_without_a_rate(has_no_rate, jnp.sum(readings), t, t0)
    if is_scalar:
        return TimeShift(time=time, disagreement=jnp.zeros_like(readings))
    # The deviations from the mean sum to zero. Weighted by the fractional parts of k sqrt(2), they are unlikely to.
    weights = (np.arange(1, len(shifts) + 1) * np.sqrt(2) % 1).astype(shifts.dtype)
    weighted_deviations = weights * (shifts - mean)
    return TimeShift(time=time, disagreement=jnp.sum(jnp.where(is_crossed, weighted_deviations, 0)))


def _shift_without_a_rate(has_no_rate: Array, reading: Scalar, t: Scalar, t0: Scalar) -> Scalar:
    """Return the term of `TimeShift.time` for an event whose clock has a rate of zero. For any other event it is 0.

    A clock that starts at zero with no slope leaves zero at once, whatever the inputs, so that event moves with t0. At
    any later time dtau is unknown, and the term is NaN times the clock's `reading`, whose derivative is NaN.
    """
    nan_if_unknown = jnp.where(has_no_rate & (t != t0), jnp.nan, jnp.zeros_like(t))
    start_if_at_start = jnp.where(has_no_rate & (t == t0), t0, 0)
    return start_if_at_start + nan_if_unknown * reading


def changes_slope(problem: FlatProblem, near: Point, p: Parameters, slope_after: Vector | None) -> Flag:
    """Tell whether y' jumps at the surfaces that are crossed at a point. If not, it does not matter how they move.

    Only a second derivative needs to ask, since it stops at whatever might be a kink, even at the very start. For a
    first derivative, or without `slope_after`, the answer is True.
    """
    if not problem.order or slope_after is None:
        return True
    slope_before = problem.regularised_slope(near.side, near.y, p)
    inputs = problem.inputs(p)
    eps = jnp.finfo(slope_after.dtype).eps
    span = jnp.where(jnp.isinf(inputs.t1), 0, jnp.abs(inputs.t1 - inputs.t0))
    jump = jnp.abs(slope_after - slope_before)
    size = jnp.abs(slope_after) + jnp.abs(slope_before)
    has_jump = jnp.any(jump > eps**_JUMP_EXPONENT * size)
    is_after_start = jnp.abs(near.t - inputs.t0) > eps * span
    return has_jump & is_after_start


def rounding_in_time(
    active: ActiveInputs, near: Point, slope: Vector, p: Parameters, s: Vector, dp: list[Array]
) -> Scalar:
    """Return how large a dtau rounding alone can give, along the tangent s that belongs to the direction dp.

    It is the larger of two effects:

    - Where a factorisation exchanges rows, rounding spreads from the large entries of s to those that should be 0. That
      gives some eps, times the elapsed time, times the relative change of the state. The relative change of the inputs
      is used if it is less, since a state may be passing through zero.
    - The time itself is rounded: see `rounding_by_input`.
    """
    size = active.problem.structure.size
    elapsed = jnp.abs(near.t - active.problem.inputs(p).t0)
    state_sizes = (jnp.abs(near.y) + jnp.abs(slope) * elapsed)[:size]
    input_sizes = flat(active.sizes(p), s.dtype)
    change_of_state = jnp.max(jnp.where(state_sizes > 0, jnp.abs(s[:size]) / state_sizes, 0))
    change_of_inputs = jnp.max(jnp.abs(flat(dp, s.dtype)) / jnp.where(input_sizes > 0, input_sizes, 1))
    rounding = _GATHERED_ROUNDINGS * jnp.finfo(s.dtype).eps
    from_tangent = rounding * elapsed * jnp.minimum(change_of_state, change_of_inputs)
    from_time = jnp.max(jnp.abs(flat(dp, s.dtype)) * flat(rounding_by_input(active, near, p), s.dtype))
    return lax.stop_gradient(jnp.maximum(from_tangent, from_time))


def rounding_by_input(active: ActiveInputs, near: Point, p: Parameters) -> list[Array]:
    """Return how far a unit change in each active input seems to move an instant, only because the time is rounded.

    For example, the switch of floor((t - 5) / period) at t = 5 does not move with the period. But its clock is
    evaluated a few roundings earlier, where it does. The result is shaped like the active leaves.
    """
    rounding = _GATHERED_ROUNDINGS * jnp.finfo(near.t.dtype).eps
    return [rounding * jnp.abs(near.t) / scale for scale in active.scales(p)]


def one_or_nan(change: Array, disagreement: Array, matters: Flag, rounding: Array | float = 0) -> Array:
    """Return a factor for a derivative: 1 where the surfaces crossed at once move together, and NaN where they part.

    If they part, there is no telling which share of the jump in y' belongs to which surface.

    Args:
        change: A derivative of `TimeShift.time`.
        disagreement: The same derivative of `TimeShift.disagreement`.
        matters: Whether y' jumps there at all, as `changes_slope` tells.
        rounding: How large a disagreement rounding alone can give.
    """
    relative_tolerance = jnp.finfo(change.dtype).eps ** _AGREEMENT_EXPONENT
    agree = jnp.abs(disagreement) <= relative_tolerance * jnp.abs(change) + rounding
    return lax.stop_gradient(jnp.where(matters & ~agree, jnp.nan, 1)).astype(change.dtype)
