"""For each primitive that has a surface: its mode, its margins, and its result while the mode is held.

| operation | mode                     | margins, positive while the mode is right | result with the mode held |
|-----------|--------------------------|-------------------------------------------|---------------------------|
| a > b     | The truth                | a - b if true, else b - a                 | The mode                  |
| floor(x)  | The whole number n       | x - n and n + 1 - x                       | n                         |
| abs(x)    | Whether x >= 0           | x if true, else -x                        | x if true, else -x        |
| max(a, b) | Whether a is the result  | a - b if true, else b - a                 | a if true, else b         |
| rem(a, b) | The whole quotient n     | As for truncating a / b to n              | a - n b                   |

The other primitives follow the same pattern. Every rule takes the `Operation` first, whether it needs it or not.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.switches.flat import Operation

# For each comparison of a with b, the sign of a - b where the comparison is true.
COMPARISONS = {"lt": -1, "le": -1, "lt_to": -1, "le_to": -1, "gt": 1, "ge": 1}
# For each way of rounding, the range of the operands that are rounded to 0.
_ROUNDED_TO_ZERO = {"floor": (0, 1), "ceil": (-1, 0), "round": (-0.5, 0.5)}


def first_result(operation: Operation, *operands: Array) -> Array:
    """Apply an operation, and return its first result. For a step function, that result is the mode."""
    return operation.apply(*operands)[0]


def held_step(operation: Operation, mode: Array, *operands: Array) -> list[Array]:
    """Return the result of a step function whose mode is held: the mode itself, whatever the operands."""
    return [mode]


class SurfaceRules(NamedTuple):
    """The rules for one primitive. The defaults suit a step function, such as a comparison.

    Attributes:
        margins: From (operation, mode, *operands), gives arrays that stay positive for as long as the mode is right.
        mode: From (operation, *operands), gives the mode.
        held: From (operation, mode, *operands), gives the results, continued smoothly beyond the surface.
    """

    margins: Callable[..., list[Array]]
    mode: Callable[..., Array] = first_result
    held: Callable[..., list[Array]] = held_step


def knot(knots: Array, index: Array) -> Array:
    """Return `knots[index]` for a sorted vector, with -inf before its first entry and inf after its last."""
    inside = knots[jnp.clip(index, 0, len(knots) - 1)]
    return jnp.where(index < 0, -jnp.inf, jnp.where(index >= len(knots), jnp.inf, inside))


def _signed(is_kept: Array, x: Array) -> Array:
    """Return x where a flag is set, and -x elsewhere."""
    return jnp.where(is_kept, x, -x)


def _margins_between(x: Array, low: Array, high: Array) -> list[Array]:
    """Return the two margins of low < x < high."""
    return [x - low, high - x]


# Step functions, whose mode is their result.


def _margins_of_comparison(operation: Operation, is_true: Array, a: Array, b: Array) -> list[Array]:
    positive_if_true = COMPARISONS[operation.name] * (a - b)
    return [_signed(is_true, positive_if_true)]


def _margins_of_rounding(operation: Operation, whole: Array, x: Array) -> list[Array]:
    below, above = _ROUNDED_TO_ZERO[operation.name]
    return _margins_between(x, whole + below, whole + above)


def _margins_of_truncation(operation: Operation, whole: Array, x: Array) -> list[Array]:
    """Rounding towards zero gives n > 0 on [n, n + 1), n < 0 on (n - 1, n], and 0 on (-1, 1)."""
    whole = whole.astype(x.dtype)
    low = jnp.where(whole > 0, whole, whole - 1)
    high = jnp.where(whole < 0, whole, whole + 1)
    return _margins_between(x, low, high)


def _margins_of_sign(operation: Operation, sign: Array, x: Array) -> list[Array]:
    """The sign is -1 on (-inf, 0), 1 on (0, inf), and 0 at 0 alone."""
    low = jnp.where(sign < 0, -jnp.inf, 0 * sign)
    high = jnp.where(sign > 0, jnp.inf, 0 * sign)
    return _margins_between(x, low, high)


def _margins_of_signbit(operation: Operation, is_negative: Array, x: Array) -> list[Array]:
    return [_signed(is_negative, -x)]


def _margins_of_search(operation: Operation, index: Array, knots: Array, x: Array) -> list[Array]:
    """`searchsorted(knots, x)` gives the index i while x lies between knots[i - 1] and knots[i]."""
    return _margins_between(x, knot(knots, index - 1), knot(knots, index))


# abs, max and min.


def _gives_first_operand(operation: Operation, *operands: Array) -> Array:
    """Return the mode of abs(a), max(a, b) or min(a, b): whether the result equals a."""
    return first_result(operation, *operands) == operands[0]


def _held_abs(operation: Operation, is_positive: Array, x: Array) -> list[Array]:
    """Return x or -x, as the mode says. This is also the margin, since it turns negative where the mode is wrong."""
    return [_signed(is_positive, x)]


def _margins_of_pick(sign: int, operation: Operation, gives_a: Array, a: Array, b: Array) -> list[Array]:
    """Return the margin of max(a, b) if `sign` is 1, or of min(a, b) if it is -1."""
    return [_signed(gives_a, sign * (a - b))]


def _held_pick(operation: Operation, gives_a: Array, a: Array, b: Array) -> list[Array]:
    return [jnp.where(gives_a, a, b)]


# clamp(low, x, high).


def _mode_of_clamp(operation: Operation, *operands: Array) -> Array:
    """Return -1 where x is below the range, 1 where it is above, and 0 within."""
    low, x, high = jnp.broadcast_arrays(*operands)
    return (x > high).astype(x.dtype) - (x < low).astype(x.dtype)


def _margins_of_clamp(operation: Operation, side: Array, low: Array, x: Array, high: Array) -> list[Array]:
    to_low = jnp.where(side < 0, low - x, x - low)
    to_high = jnp.where(side > 0, x - high, high - x)
    return [to_low, to_high]


def _held_clamp(operation: Operation, side: Array, low: Array, x: Array, high: Array) -> list[Array]:
    return [jnp.where(side < 0, low, jnp.where(side > 0, high, x))]


# rem(a, b) = a - n b, where the mode n is a / b rounded towards zero.


def _mode_of_remainder(operation: Operation, a: Array, b: Array) -> Array:
    """Recover n from the remainder itself, so that the two agree even where a / b is rounded to a whole number."""
    remainder = first_result(operation, a, b)
    return jnp.round((a - remainder) / b)


def _margins_of_remainder(operation: Operation, quotient: Array, a: Array, b: Array) -> list[Array]:
    return _margins_of_truncation(operation, quotient, a / b)


def _held_remainder(operation: Operation, quotient: Array, a: Array, b: Array) -> list[Array]:
    return [a - quotient * b]


# The greatest or least entry along some axes, and its index. The mode is that index.


def _candidates(operation: Operation, x: Array) -> Array:
    """Lay the entries that a reduction compares along the last axis. For a minimum, negate them: the greatest wins.

    Returns:
        An array of shape (*result's shape, candidates).
    """
    axes = operation.params["axes"]
    result_shape = operation.outputs[0].shape.shape
    rows = jnp.moveaxis(x, axes, range(-len(axes), 0)).reshape(*result_shape, -1)
    return -rows if operation.name.endswith("min") else rows


def _winners(index: Array, rows: Array) -> tuple[Array, Array]:
    """Return a mask, shaped like the `rows` of candidates, of the one at each row's `index`; and the values there."""
    positions = jnp.arange(rows.shape[-1], dtype=index.dtype).reshape(*[1] * index.ndim, -1)
    is_winner = positions == index[..., None]
    return is_winner, jnp.sum(jnp.where(is_winner, rows, 0), axis=-1)


def _mode_of_extreme(operation: Operation, x: Array) -> Array:
    return jnp.argmax(_candidates(operation, x), axis=-1)


def _margins_of_extreme(operation: Operation, index: Array, x: Array) -> list[Array]:
    """Return the winner's lead over each other candidate, and inf in the winner's own place."""
    rows = _candidates(operation, x)
    is_winner, best = _winners(index, rows)
    return [jnp.where(is_winner, jnp.inf, best[..., None] - rows)]


def _held_extreme(operation: Operation, index: Array, x: Array) -> list[Array]:
    _, best = _winners(index, _candidates(operation, x))
    return [-best if operation.name.endswith("min") else best]


# sort(keys, *others). The mode is the permutation that sorts the keys.


def _mode_of_sort(operation: Operation, keys: Array, *others: Array) -> Array:
    return jnp.argsort(keys, axis=operation.params["dimension"])


def _held_sort(operation: Operation, order: Array, *operands: Array) -> list[Array]:
    return [jnp.take_along_axis(x, order, operation.params["dimension"]) for x in operands]


def _margins_of_sort(operation: Operation, order: Array, keys: Array, *others: Array) -> list[Array]:
    """Return the gaps between neighbouring keys, taken in the held order."""
    (ordered,) = _held_sort(operation, order, keys)
    return [jnp.diff(ordered, axis=operation.params["dimension"])]


# atan2(y, x). The angle jumps across the negative x axis, and where a path runs through the origin.


def _quadrant(operation: Operation, y: Array, x: Array) -> Array:
    """Return the mode of an angle: the sign bits of y and of x, stacked along a new first axis."""
    return jnp.stack([jnp.signbit(side) for side in jnp.broadcast_arrays(y, x)])


def _margins_of_angle(operation: Operation, quadrant: Array, y: Array, x: Array) -> list[Array]:
    to_x_axis = _signed(quadrant[0], -y)
    to_y_axis = _signed(quadrant[1], -x)
    return [to_x_axis, to_y_axis]


def _held_angle(operation: Operation, quadrant: Array, y: Array, x: Array) -> list[Array]:
    """Return atan2(y, x) without the jumps that it makes as the point leaves a quadrant."""
    was_below, was_left = quadrant
    angle = first_result(operation, y, x)

    # Beyond the negative x axis, the angle goes on past half a turn.
    has_wrapped = (jnp.signbit(y) != was_below) & (x < 0)
    angle = jnp.where(has_wrapped, angle - 2 * np.pi * jnp.sign(angle), angle)

    # A point that passes through the origin along an axis keeps the angle that it had.
    passed_along_y = (x == 0) & (y != 0) & (jnp.signbit(y) != was_below)
    angle = jnp.where(passed_along_y, -angle, angle)
    angle_on_x_axis = jnp.where(was_left, jnp.where(was_below, -np.pi, np.pi), 0).astype(angle.dtype)
    passed_along_x = (y == 0) & (jnp.signbit(x) != was_left)
    return [jnp.where(passed_along_x, angle_on_x_axis, angle)]


_EXTREME = SurfaceRules(margins=_margins_of_extreme, mode=_mode_of_extreme, held=_held_extreme)
# The scaled Bessel functions hold a factor exp(-|x|), and so have a kink at 0. Their values are continuous, so the
# function itself serves as the held result on both sides.
_SCALED_BESSEL = SurfaceRules(
    margins=_margins_of_signbit,
    mode=lambda operation, x: jnp.signbit(x),
    held=lambda operation, mode, x: list(operation.apply(x)),
)
RULES = {
    **dict.fromkeys(COMPARISONS, SurfaceRules(margins=_margins_of_comparison)),
    **dict.fromkeys(_ROUNDED_TO_ZERO, SurfaceRules(margins=_margins_of_rounding)),
    "truncate": SurfaceRules(margins=_margins_of_truncation),
    "sign": SurfaceRules(margins=_margins_of_sign),
    "signbit": SurfaceRules(margins=_margins_of_signbit),
    "searchsorted": SurfaceRules(margins=_margins_of_search),
    "argmax": SurfaceRules(margins=_margins_of_extreme),
    "argmin": SurfaceRules(margins=_margins_of_extreme),
    "abs": SurfaceRules(margins=_held_abs, mode=_gives_first_operand, held=_held_abs),
    "max": SurfaceRules(margins=partial(_margins_of_pick, 1), mode=_gives_first_operand, held=_held_pick),
    "min": SurfaceRules(margins=partial(_margins_of_pick, -1), mode=_gives_first_operand, held=_held_pick),
    "clamp": SurfaceRules(margins=_margins_of_clamp, mode=_mode_of_clamp, held=_held_clamp),
    "rem": SurfaceRules(margins=_margins_of_remainder, mode=_mode_of_remainder, held=_held_remainder),
    "reduce_max": _EXTREME,
    "reduce_min": _EXTREME,
    "sort": SurfaceRules(margins=_margins_of_sort, mode=_mode_of_sort, held=_held_sort),
    "atan2": SurfaceRules(margins=_margins_of_angle, mode=_quadrant, held=_held_angle),
    "bessel_i0e": _SCALED_BESSEL,
    "bessel_i1e": _SCALED_BESSEL,
}
