"""Give up a derivative that cannot survive a narrow pulse or front.

Within one of width w, a derivative in its place can grow to 1 / w, and then nearly all of that cancels. The error that
rtol allowed at the peak does not. Nor does that from rounding, which blurs the place of the front by eps / w.
"""

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector, finite, larger
from jaxode.core.types import Flag, present
from jaxode.driver.problem import Settings
from jaxode.driver.state import Front, State
from jaxode.status import Status

_ATTEMPTS_IN_A_FRONT = 200  # Enough to pass one that has been noticed. Those with very short steps are not counted.
_ERROR = 1e-3  # The relative error from which a derivative is given up.
_LEAST_GROWTH = 1e3  # At a loose rtol such an error is what the user asked for, unless cancellation made it.
_NARROW = 0.1  # A front takes about ten steps.


def fatal_growth(rtol: Array) -> Scalar:
    """Return by what factor a derivative may grow, and fall back, before it has too few right digits."""
    return larger(_ERROR / jnp.min(rtol), _LEAST_GROWTH)


def noted(settings: Settings, size: int, state: State, is_held_back: Flag) -> State:
    """Note whether a front has just held the step back. The state has blocks of some `size`."""
    front = present(state.front)
    entry = jnp.where(front.attempts > 0, front.entry, _sizes(settings, size, state)[1])
    return state._replace(front=Front(jnp.where(is_held_back, _ATTEMPTS_IN_A_FRONT, front.attempts), entry))


def blur(settings: Settings, size: int, state: State, change: Vector, h: Scalar) -> Scalar:
    """Return by what share a rounding of the time changes the largest tangent, given the `change` in a step of h."""
    share = _sizes(settings, size, state._replace(y=change))[1] / _sizes(settings, size, state)[1]
    return finite(share * jnp.finfo(h.dtype).eps * jnp.abs(_span(settings, state) / h))


def _span(settings: Settings, state: State) -> Scalar:
    return jnp.where(jnp.isinf(settings.span), state.t, settings.span)


def counted(settings: Settings, state: State, error_order: int, blur: Scalar) -> tuple[State, Array, Scalar]:
    """After an attempt, tell whether the solve is still within a narrow front; if not, count the attempt off.

    The last result is the `fatal_growth` there, at the tolerance that is in force.
    """
    front = present(state.front)
    span = _span(settings, state)
    rtol = jnp.min(settings.rtol)
    tightening = 1 if state.tightening is None else state.tightening
    share_of_span = state.step_state.h * tightening ** (1 / error_order) / (_NARROW * jnp.abs(span))
    is_within = (front.attempts > 0) & (share_of_span * fatal_growth(larger(rtol, blur)) < 1)
    fatal = fatal_growth(larger(rtol / tightening, blur))
    return state._replace(front=front._replace(attempts=jnp.maximum(front.attempts - ~is_within, 0))), is_within, fatal


def checked(settings: Settings, size: int, state: State, is_within: Array, fatal: Scalar, is_replay: bool) -> State:
    """End a solve whose tangents have grown too large within a front."""
    own, tangents = _sizes(settings, size, state)
    has_grown = tangents > fatal * larger(own, present(state.front).entry)
    # The adjoint of a tangent would grow as a second derivative does, and out of sight.
    return state.ended_by((is_within & (is_replay | has_grown), Status.NOT_FINITE))


def unless_cancelled(gradient: Vector, peak: Vector, sizes: Vector, loss: Scalar, rtol: Array) -> Vector:
    """Put NaN in each entry of a gradient whose error at its `peak` outweighs what is left of it.

    An entry is small if a change of its input by that input's size hardly changes a `loss` of some size.
    """
    typical = jnp.abs(gradient) + loss / jnp.where(sizes > 0, sizes, 1)
    return jnp.where(peak > fatal_growth(rtol) * typical, jnp.nan, gradient)


def block_sizes(settings: Settings, size: int, state: State) -> Array:
    """Return the largest entry of the state, and of each tangent times its input's size, in units of atol."""
    loosest = present(settings.loosest_atol)
    blocks = (jnp.abs(state.y) / jnp.where(jnp.isinf(loosest), present(state.atol), loosest)).reshape(-1, size)
    sizes = jnp.max(blocks, axis=1)
    return sizes.at[0].set(larger(sizes[0], 1 / jnp.max(settings.rtol)))


def _sizes(settings: Settings, size: int, state: State) -> tuple[Scalar, Scalar]:
    """Return the size of the state, and that of its largest tangent."""
    if state.atol is None:
        return jnp.zeros_like(state.t), jnp.zeros_like(state.t)
    sizes = block_sizes(settings, size, state)
    return sizes[0], jnp.max(sizes[1:])
