"""Recognise a margin that is zero but for rounding, as that of sin(t)**2 + cos(t)**2 > 1 is.

It has no root to find, and interval arithmetic could never prove as much.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra.field import Scalar
from jaxode.switches.flat import Flat, Function, Kind, Operation, Value
from jaxode.switches.surfaces import Held, inputs_of, margins_of, operands_of

_SAMPLES = (0.0017, 0.3137, 0.9311)  # Fractions of a stretch of time, which no period is likely to divide.
_ROUNDINGS = 256
_COMBINING = ("reduce_sum", "dot_general", "cumsum", "reduce_max", "reduce_min", "argmax", "argmin", "sort")


def can_cancel(flat: Flat, operations: Sequence[Operation]) -> list[Operation]:
    """Pick the operations that the time reaches along several paths. Only in those can it cancel out."""
    paths: dict[Value, int] = {value: int(value.kind == Kind.TIME) for value in flat.inputs}
    counts: dict[Operation, int] = {}
    for operation in flat.behind(value for last in operations for value in last.outputs):
        count = sum(paths.get(value, 0) for value in operation.inputs if value.degree)
        counts[operation] = min(2 * count if operation.name in _COMBINING else count, 2)
        paths |= dict.fromkeys(operation.outputs, counts[operation])
    return [operation for operation in operations if counts[operation] > 1]


def is_noise(
    held: Held, operations: Sequence[Operation], inputs: Callable[[Scalar], Sequence[Array]], t: Scalar, length: Scalar
) -> dict[Operation, list[Array]]:
    """Tell for each margin of some operations whether it is within its own rounding error from t to t + length.

    With the modes held a margin is analytic, so a few samples decide that. The rounding error is the margin's
    derivative in a relative change of every intermediate value, each with an irregular weight.
    """
    if not operations:
        return {}
    wanted = inputs_of(operations)
    functions = held.functions
    rounded = [x for x in held.flat.behind(wanted) if x.moves and x.outputs[0].degree]

    def margins(t: Scalar, change: Scalar) -> list[list[Array]]:
        changed = {x: partial(_changed, functions.get(x, x.apply), k, change) for k, x in enumerate(rounded)}
        operands = operands_of(operations, held.flat.evaluate(wanted, inputs(t), functions | changed))
        return [margins_of(x, held.modes[x], *own) for x, own in zip(operations, operands, strict=True)]

    def sample(fraction: Scalar) -> list[list[Array]]:
        rounding = jnp.asarray(_ROUNDINGS * jnp.finfo(t.dtype).eps, t.dtype)
        values, errors = jax.jvp(partial(margins, t + fraction * length), (jnp.zeros_like(t),), (rounding,))
        return jax.tree.map(lambda x, error: jnp.isfinite(x) & (jnp.abs(x) <= jnp.abs(error)), values, errors)

    flags = jax.tree.map(partial(jnp.all, axis=0), lax.map(sample, np.array(_SAMPLES, t.dtype)))
    return dict(zip(operations, flags, strict=True))


def _changed(function: Function, position: int, change: Scalar, *operands: Array) -> list[Array]:
    def scaled(x: Array) -> Array:
        phases = (position + 1) ** 1.5 + 2.4 * np.arange(x.size).reshape(x.shape)
        weights = np.cos(phases) + np.sign(np.cos(phases))
        return x + x * (change.astype(x.dtype) * weights.astype(x.dtype)) if x.dtype.kind == "f" else x

    return list(map(scaled, function(*operands)))
