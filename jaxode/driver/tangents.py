"""What the driver does for the tangents in a state: it adapts their tolerances, and lets each fail alone.

The state is made of blocks of one `size`: first the user's own state, and then each tangent.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra.field import Field, Vector, irregular, larger
from jaxode.core.flow import take, when
from jaxode.core.types import present
from jaxode.driver.problem import FlatProblem, Settings
from jaxode.driver.state import State
from jaxode.status import RUNNING

_REJECTIONS_PER_ESTIMATE = 4  # An estimate of the noise takes five evaluations of f, so most rejections go without.
_CLEARANCE = 100  # Steps are free of noise only if the tolerance is well above it.
# A tangent's atol, over rtol times its largest entry. An input of zero has no size that would limit it, so it gets the
# ratio of the default tolerances.
_SHARE = 10.0
_SHARE_AT_ZERO = 1e-3


def loosened(settings: Settings, size: int, atol: Vector, y: Vector, least: Array | float = 0) -> Vector:
    """Raise the absolute tolerances `atol` to suit the tangents in the state y.

    A small input may be small by its units, as a capacitance is, or may just be passing through zero. So its tangent
    starts with the tolerance for an input of size 1. This is raised in proportion to the largest that the tangent has
    been, and by a factor of at `least` so much; but never above the tolerance for the input's own size. That limit
    includes the rounding of the state, which an entry that should be 0 gathers from the large terms that cancel in it.
    """
    loosest = present(settings.loosest_atol)
    shares = jnp.where(jnp.isfinite(loosest.reshape(-1, size)[:, :1]), _SHARE, _SHARE_AT_ZERO)
    factors = larger(shares * jnp.min(settings.rtol) * _largest(settings, size, y), least)
    in_proportion = (factors * settings.atol.reshape(-1, size)).ravel()
    rounding = jnp.finfo(y.dtype).eps * jnp.abs(y[:size]) * (1 / settings.atol[:size])
    limit = (loosest.reshape(-1, size) * (1 + rounding[None])).ravel()
    wanted = larger(atol, in_proportion)
    raised = jnp.where(wanted < limit, wanted, jnp.where(jnp.isinf(limit), atol, limit))
    return jnp.concatenate([atol[:size], raised[size:]])


def loosened_after_attempt(f: Field, settings: Settings, state: State, is_rejected: Array) -> Vector:
    """Like `loosened`; but if steps are being rejected, go as far as rounding makes necessary."""
    atol = present(state.atol)
    size = f.structure.size
    is_due = is_rejected & (state.work.rejected % _REJECTIONS_PER_ESTIMATE == 1)
    is_due &= jnp.any(atol < present(settings.loosest_atol))
    least = jnp.zeros((len(atol) // size, 1), atol.dtype)
    least = when(is_due, lambda _: _CLEARANCE * _largest(settings, size, _noise(f, state)), least, rare=True)
    is_stalling = is_rejected & (state.step_state.h < jnp.finfo(atol.dtype).eps ** 0.75 * jnp.abs(state.t))
    return loosened(settings, size, atol, state.y, jnp.where(is_stalling, jnp.inf, least))


def _largest(settings: Settings, size: int, values: Vector) -> Array:
    """Return a column with the largest entry of each block, in units of its tightest tolerance."""
    return jnp.max((jnp.abs(values) / settings.atol).reshape(-1, size), axis=1, keepdims=True)


def _noise(f: Field, state: State) -> Vector:
    """Estimate the rounding in df/dp, summed over the time that is left.

    With the tangents set to zero, their equations give df/dp. Over five points that lie close together, a fourth
    difference of that leaves nothing but its rounding (More and Wild 2011).
    """
    size = f.structure.size
    remaining = jnp.where(jnp.isinf(f.end), state.t, f.end - state.t)
    y = jnp.pad(state.y[:size], (0, len(state.y) - size))
    eps = jnp.finfo(state.y.dtype).eps
    dt = jnp.sign(remaining) * eps ** (1 / 3) * jnp.minimum(state.step_state.h, jnp.abs(remaining))
    dy = eps**0.75 * irregular(len(y), y.dtype) * y
    slopes = lax.map(lambda k: f.slope(state.t + k * dt, y + k * dy), np.arange(5, dtype=y.dtype))
    return remaining * jnp.diff(slopes, n=4, axis=0)[0]


def set_aside(problem: FlatProblem, state: State) -> State:
    """Note the tangents that a jump has made NaN, and let zeros stand in for them so that the others can go on."""
    blocks = state.y.reshape(-1, problem.structure.size)
    is_lost = jnp.any(jnp.isnan(blocks), axis=1).at[0].set(False)
    return state._replace(y=jnp.where(is_lost[:, None], 0, blocks).ravel(), is_lost=present(state.is_lost) | is_lost)


def without_the_worst(f: Field, tried: Vector, state: State) -> State:
    """After a step to `tried` has failed for good, give up the tangent that changed most in it, and go on.

    Beside a root of zero one tangent may have no finite slope, while those that were asked for are sound. Those of
    higher order that depend on it go with it.
    """

    def largest(change: Vector) -> Array:
        blocks = (jnp.abs(change) / f.scale(state.y, state.y)).reshape(-1, f.structure.size)
        return jnp.max(jnp.where(jnp.isnan(blocks), jnp.inf, blocks), axis=1)

    levels = np.array(f.structure.levels)
    is_candidate = (levels > 0) & ~present(state.is_lost)
    changes = largest(tried - state.y)
    # A step can be so short that the root's slope overflows, and spoils a whole order. Then look a little further.
    h = jnp.finfo(tried.dtype).eps * jnp.where(jnp.isinf(f.end), jnp.sign(f.end), f.end - state.t)
    further = largest(h * f.slope(state.t + h, state.y + h * f.slope(state.t, state.y)))
    changes = jnp.where(jnp.all(jnp.isinf(changes) | ~is_candidate | (levels < levels.max())), further, changes)
    dependents = np.array([[block <= other for other in f.structure.blocks] for block in f.structure.blocks])
    is_given_up = is_candidate & take(jnp.asarray(dependents), jnp.argmax(jnp.where(is_candidate, changes, -1)))
    rows = jnp.repeat(is_given_up, f.structure.size)
    return state._replace(
        y=jnp.where(rows, jnp.nan, state.y),
        atol=jnp.where(rows, jnp.finfo(state.y.dtype).max, present(state.atol)),
        status=jnp.where(jnp.any(is_given_up), RUNNING, state.status).astype(jnp.int32),
    )


def with_lost_as_nan(state: State, values: Array) -> Array:
    """Put NaN back in the tangents that were set aside, along the last axis of some values."""
    if state.is_lost is None:
        return values
    size = values.shape[-1] // len(state.is_lost)
    return jnp.where(jnp.repeat(state.is_lost, size), jnp.nan, values)
