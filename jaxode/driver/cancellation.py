"""Give up a derivative that cannot survive a narrow pulse or front.

Within one of width w, a derivative in its place can grow to 1 / w, and then nearly all of that cancels. The error that
rtol allowed at the peak does not. Nor does that from rounding, which blurs the place of the front by eps / w.

In these functions, `size` is the length of the user's own state. The tangents follow it, in blocks of that length.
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
_STEP_OVER_WIDTH = 0.1  # A front takes about ten steps, so the step size tells its width.


def fatal_growth(rtol: Array) -> Scalar:
    """Return by what factor a derivative may grow, and fall back, before it has too few right digits."""
    return larger(_ERROR / jnp.min(rtol), _LEAST_GROWTH)


def note_front(settings: Settings, size: int, state: State, is_held_back: Flag) -> State:
    """Start the count of attempts within a front afresh, if one has just held the step back."""
    front = present(state.front)
    entry = jnp.where(front.attempts > 0, front.entry, _sizes(settings, size, state)[1])
    attempts = jnp.where(is_held_back, _ATTEMPTS_IN_A_FRONT, front.attempts)
    return state._replace(front=Front(attempts=attempts, entry=entry))


def blur(settings: Settings, size: int, state: State, change: Vector, h: Scalar) -> Scalar:
    """Return by what share a rounding of the time changes the largest tangent, given the `change` in a step of h."""
    _, size_of_change = _sizes(settings, size, state._replace(y=change))
    _, size_of_tangent = _sizes(settings, size, state)
    share = size_of_change / size_of_tangent
    return finite(share * jnp.finfo(h.dtype).eps * jnp.abs(_span(settings, state) / h))


def _span(settings: Settings, state: State) -> Scalar:
    """Return the span; or the time so far, if the span is infinite."""
    return jnp.where(jnp.isinf(settings.span), state.t, settings.span)


def count_attempt(settings: Settings, state: State, error_order: int, blur: Scalar) -> tuple[State, Array, Scalar]:
    """After an attempt, tell whether the solve is still within a narrow front; if not, count the attempt off.

    A front is narrow if the span over its width, by which a derivative may grow there, exceeds the `fatal_growth`.

    Returns:
        The new state; whether it is within a narrow front; and the fatal growth at the tolerance that is in force.
    """
    front = present(state.front)
    span = _span(settings, state)
    rtol = jnp.min(settings.rtol)
    tightening = 1 if state.tightening is None else state.tightening
    usual_step = state.step_state.h * tightening ** (1 / error_order)  # At the user's own tolerance.
    width_over_span = usual_step / (_STEP_OVER_WIDTH * jnp.abs(span))
    is_within = (front.attempts > 0) & (width_over_span * fatal_growth(larger(rtol, blur)) < 1)
    fatal = fatal_growth(larger(rtol / tightening, blur))
    attempts = jnp.maximum(front.attempts - ~is_within, 0)
    return state._replace(front=front._replace(attempts=attempts)), is_within, fatal


def check_growth(
    settings: Settings, size: int, state: State, is_within: Array, fatal: Scalar, is_replay: bool
) -> State:
    """End a solve whose tangents have grown by more than a `fatal` factor within a narrow front."""
    own, tangents = _sizes(settings, size, state)
    has_grown = tangents > fatal * larger(own, present(state.front).entry)
    # The adjoint of a tangent would grow as a second derivative does, and out of sight.
    return state.ended_by((is_within & (is_replay | has_grown), Status.NOT_FINITE))


def unless_cancelled(gradient: Vector, peak: Vector, sizes: Vector, loss: Scalar, rtol: Array) -> Vector:
    """Put NaN in each entry of a gradient whose error at its `peak` outweighs what is left of it.

    An entry that is truly near zero must not be lost in that way. So each counts as at least `loss / sizes`, the slope
    at which a change of its input by that input's own size would matter to the loss.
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
