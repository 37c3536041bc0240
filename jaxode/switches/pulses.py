"""Limit steps so that they do not pass over a narrow smooth pulse or front.

Pulses and fronts come from a few functions that are flat but for a short *active range* of their argument, as exp(-x)
and tanh(x) are. So a step may take that argument up to the range, but only a little way through it. For
tanh(1000 (t - 5)), a step from t = 0 may reach t = 4.984, and steps of 0.002 then cross the front.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.jaxprs.degree import AFFINE
from jaxode.switches.flat import Operation


class _ActiveRange(NamedTuple):
    """The range of a function's argument outside which the function is taken to be flat.

    Attributes:
        reach: How far from 0 the range extends, on each side.
        stride: How far the argument may move within the range, in one step.
    """

    reach: float
    stride: float


# But for atan, which levels out slowly, the reach is about where the function comes within float64's eps of its limit:
# exp(-36) and 2**-52 are both 2e-16. A shorter stride would sample a pulse more finely, at the cost of more steps.
_ACTIVE_RANGES = {
    **dict.fromkeys(("exp", "expm1", "logistic", "cosh"), _ActiveRange(reach=36.0, stride=4.0)),
    "exp2": _ActiveRange(reach=52.0, stride=6.0),
    "tanh": _ActiveRange(reach=18.0, stride=2.0),
    "erf": _ActiveRange(reach=6.0, stride=1.5),
    "erfc": _ActiveRange(reach=6.0, stride=1.5),
    "atan": _ActiveRange(reach=2.0, stride=2.0),
}
# The adjoint's probe mixes all inputs, and a large one can hide the slope by the position of a front. So its strides
# are shorter, by _FINE_STRIDE, within the share of the reach that holds all but 1e-5 of that slope.
_FINE_STRIDE = 0.2
_FINE_REACH = 1 / 3
_HIGH_POWER = 6  # From this power on, a power of a wave counts as a train of pulses.
_TOWARDS_A_POLE = 0.9  # The share of the way to 0 that a denominator may go in one step.


class AllowedChange(NamedTuple):
    """How far the argument of a sharp operation may move in one step. Both are positive, and may be inf.

    Attributes:
        fall: The most by which each element may fall.
        rise: The most by which each element may rise.
    """

    fall: Array
    rise: Array


def is_sharp(operation: Operation) -> bool:
    """Tell whether an operation can make a narrow pulse or front of a smooth argument.

    Functions with an active range can, and high powers. So can a division by what is curved, as in 1 / (1e-6 + t**2).
    """
    name = operation.name
    degrees = [value.degree for value in operation.inputs]
    if not any(degrees) or operation.outputs[0].shape.dtype.kind != "f":
        return False
    if name == "integer_pow" and operation.equation is not None:
        power = operation.params["y"]
        return power >= _HIGH_POWER or (power < 0 and degrees[0] > AFFINE)
    if name == "pow":
        exponent = operation.inputs[1].known
        if degrees[1] or exponent is None:
            return True
        return bool(np.any(exponent >= _HIGH_POWER) or (np.any(exponent < 0) and degrees[0] > AFFINE))
    if name in ("div", "rsqrt"):
        return degrees[-1] > AFFINE
    return name in _ACTIVE_RANGES


def levels_out(operation: Operation) -> bool:
    """Tell whether a sharp operation is flat outside an active range of its one operand."""
    return operation.name in _ACTIVE_RANGES


def _has_moving_exponent(operation: Operation) -> bool:
    """Tell whether an operation is a**b with b moving, which is treated as exp(b log a)."""
    return operation.name == "pow" and bool(operation.inputs[1].degree)


def argument(operation: Operation, *operands: Array) -> Array:
    """Return the quantity of a sharp operation that must not move too fast, in the shape of the result.

    It is the denominator of a quotient, b log a for a**b with b moving, and otherwise the first operand.
    """
    if _has_moving_exponent(operation):
        base, exponent = operands
        return exponent * jnp.log(base)
    x = operands[-1] if operation.name == "div" else operands[0]
    return jnp.broadcast_to(x, operation.outputs[0].shape.shape)


def allowed_change(operation: Operation, *operands: Array, is_fine: bool = False) -> AllowedChange:
    """Return how far the `argument` of a sharp operation may move in one step.

    With `is_fine`, the steps resolve the slope of a front without help from error control.
    """
    x = argument(operation, *operands)
    if levels_out(operation):
        return _change_near_range(x, _ACTIVE_RANGES[operation.name], is_fine)
    if _has_moving_exponent(operation):
        return _change_near_range(x, _ACTIVE_RANGES["exp"], is_fine)
    if operation.name == "pow":
        exponent = operands[1]
    elif operation.name == "integer_pow" and operation.equation is not None:
        exponent = operation.params["y"]
    else:
        return _change_of_base(x, jnp.asarray(-1, x.dtype))  # For a division, only the exponent's sign matters.
    return _change_of_base(x, jnp.asarray(exponent, x.dtype))


def _allowed_fall(x: Array, reach: float, stride: float) -> Array:
    """Return how far x may fall: to the active range and a stride into it, or without limit once it is below."""
    return jnp.where(x < -reach, jnp.inf, jnp.maximum(x - reach, 0) + stride)


def _change_near_range(x: Array, active: _ActiveRange, is_fine: bool) -> AllowedChange:
    """Return how far x may move, given an active range. The range is symmetric, so a rise of x is a fall of -x."""
    fall, rise = (_allowed_fall(side, active.reach, active.stride) for side in (x, -x))
    if is_fine:
        reach = _FINE_REACH * active.reach
        stride = _FINE_STRIDE * active.stride
        negated = -x
        fall = jnp.minimum(fall, _allowed_fall(x, reach, stride))
        rise = jnp.minimum(rise, _allowed_fall(negated, reach, stride))
    return AllowedChange(fall=fall, rise=rise)


def _change_of_base(x: Array, exponent: Array) -> AllowedChange:
    """Return how far x may move in x**n, for an exponent n that does not move.

    A high power of a wave is a train of pulses, each where the wave is near 1 or -1. Since |x|**n = exp(n log |x|), the
    active range of exp begins at |x| = exp(-reach / n), and its stride becomes stride / n. A negative power has a pole
    at 0, so x may go only part of the way there.
    """
    reach, stride = _ACTIVE_RANGES["exp"]
    to_crest = jnp.maximum(jnp.exp(-reach / exponent) - jnp.abs(x), 0) + stride / exponent
    to_crest = jnp.where((exponent >= _HIGH_POWER) & (jnp.abs(x) <= 1), to_crest, jnp.inf)
    fall, rise = (jnp.where((exponent < 0) & (side > 0), _TOWARDS_A_POLE * side, to_crest) for side in (x, -x))
    return AllowedChange(fall=fall, rise=rise)
