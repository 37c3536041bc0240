"""Narrow smooth pulses and fronts.

They come from a few functions that are flat but for a short stretch of their argument, as exp(-x) and tanh(x) are. So
a step may take that argument up to the stretch, but only a little way through it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.jaxprs.degree import AFFINE
from jaxode.switches.flat import Operation

# How far from 0 the stretch reaches, and how far the argument may move in it.
_STRETCHES = dict.fromkeys(("exp", "expm1", "logistic", "cosh"), (36.0, 4.0))
_STRETCHES |= {"exp2": (52.0, 6.0), "tanh": (18.0, 2.0), "erf": (6.0, 1.5), "erfc": (6.0, 1.5), "atan": (2.0, 2.0)}
# The adjoint's probe mixes all inputs, and a large one can hide the slope in the place of a front. So its steps are
# finer, by this factor, in the share of the stretch that holds all but 1e-5 of that slope.
_FINE = 0.2
_CORE = 1 / 3
_HIGH_POWER = 6
_TOWARDS_A_POLE = 0.9  # Of the way to 0 that a denominator may go in one step.


class Room(NamedTuple):
    """How far an argument may fall, and rise, in one step."""

    down: Array
    up: Array


def is_sharp(operation: Operation) -> bool:
    """Tell whether an operation can make a narrow feature of a smooth argument."""
    name = operation.name
    degrees = [value.degree for value in operation.inputs]
    if not any(degrees) or operation.outputs[0].shape.dtype.kind != "f":
        return False
    if name == "integer_pow" and operation.equation is not None:
        return (
            operation.equation.params["y"] >= _HIGH_POWER or operation.equation.params["y"] < 0 and degrees[0] > AFFINE
        )
    if name == "pow" and not degrees[1] and (exponent := operation.inputs[1].known) is not None:
        return bool(np.any(exponent >= _HIGH_POWER) or np.any(exponent < 0) and degrees[0] > AFFINE)
    return name in _STRETCHES or name == "pow" or name in ("div", "rsqrt") and degrees[-1] > AFFINE


def levels_out(operation: Operation) -> bool:
    """Tell whether a sharp operation is flat outside a stretch of its one operand."""
    return operation.name in _STRETCHES


def argument(operation: Operation, *operands: Array) -> Array:
    """Return what must not move too fast."""
    if operation.name == "pow" and operation.inputs[1].degree:
        return operands[1] * jnp.log(operands[0])
    return jnp.broadcast_to(operands[-1 if operation.name == "div" else 0], operation.outputs[0].shape.shape)


def _room_towards(x: Array, reach: float, stride: float) -> Array:
    """Return how far x may fall: to the stretch and a stride into it, or without limit once it is past."""
    return jnp.where(x < -reach, jnp.inf, jnp.maximum(x - reach, 0) + stride)


def room(operation: Operation, *operands: Array, is_fine: bool = False) -> Room:
    """Return the room that its argument has. If it `is_fine`, steps resolve the slope there with no error control."""
    name = operation.name
    x = argument(operation, *operands)
    if name in _STRETCHES or name == "pow" and operation.inputs[1].degree:
        reach, stride = _STRETCHES.get(name, _STRETCHES["exp"])
        down, up = (_room_towards(y, reach, stride) for y in (x, -x))
        if is_fine:
            in_core = (_room_towards(y, _CORE * reach, _FINE * stride) for y in (x, -x))
            down, up = map(jnp.minimum, (down, up), in_core)
        return Room(down, up)
    exponent = operation.equation.params["y"] if name == "integer_pow" and operation.equation is not None else -1
    exponent = jnp.asarray(operands[1] if name == "pow" else exponent, x.dtype)
    # A high power of a wave is a train of pulses, each where the wave is near 1 or -1.
    reach, stride = _STRETCHES["exp"]
    crest = jnp.maximum(jnp.exp(-reach / exponent) - jnp.abs(x), 0) + stride / exponent
    crest = jnp.where((exponent >= _HIGH_POWER) & (jnp.abs(x) <= 1), crest, jnp.inf)
    down, up = (jnp.where((exponent < 0) & (y > 0), _TOWARDS_A_POLE * y, crest) for y in (x, -x))
    return Room(down, up)
