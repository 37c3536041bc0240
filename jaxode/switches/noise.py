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
from jaxode.switches.flat import Flat, Function, Kind, Operation, Value, inputs_of, outputs_of
from jaxode.switches.surfaces import Held, margins_of, split_by_operation

_SAMPLES = (0.0017, 0.3137, 0.9311)  # Fractions of a stretch of time, which no period is likely to divide.
_ROUNDINGS = 256  # Each intermediate value is changed by about so many rounding errors, to find a margin's noise.
# These combine the elements of one array, so that one operand is several paths.
_COMBINING = ("reduce_sum", "dot_general", "cumsum", "reduce_max", "reduce_min", "argmax", "argmin", "sort")


def can_cancel(flat: Flat, operations: Sequence[Operation]) -> list[Operation]:
    """Pick the operations that the time reaches along several paths. Only in those can it cancel out."""
    several = 2  # Paths are counted no further.
    paths_to_value: dict[Value, int] = {value: int(value.kind == Kind.TIME) for value in flat.inputs}
    paths_to_operation: dict[Operation, int] = {}
    for operation in flat.behind(outputs_of(operations)):
        paths = sum(paths_to_value.get(value, 0) for value in operation.inputs if value.degree)
        if operation.name in _COMBINING:
            paths *= several
        paths_to_operation[operation] = min(paths, several)
        paths_to_value |= dict.fromkeys(operation.outputs, paths_to_operation[operation])
    return [operation for operation in operations if paths_to_operation[operation] == several]


def is_noise(
    held: Held, operations: Sequence[Operation], inputs: Callable[[Scalar], Sequence[Array]], t: Scalar, length: Scalar
) -> dict[Operation, list[Array]]:
    """Tell for each margin of some operations whether it is within its own rounding error from t to t + length.

    With the modes held a margin is analytic, so a few samples decide that. The rounding error is the margin's
    derivative in a relative change of every intermediate value, each with an irregular weight.

    Args:
        held: The function f, with its modes held as they are at t.
        operations: The operations whose margins are tested.
        inputs: Gives the inputs of f at a time.
        t: The start of the stretch of time.
        length: Its length, with its sign.

    Returns:
        For each operation, an array of flags for each of its margins.
    """
    if not operations:
        return {}
    wanted = inputs_of(operations)
    replacements = held.replacements
    rounded = [x for x in held.flat.behind(wanted) if x.moves and x.outputs[0].degree]

    def margins(t: Scalar, change: Scalar) -> list[list[Array]]:
        """Evaluate the margins, with a relative `change` in every value that moves."""
        perturbed = {x: partial(_perturbed, replacements.get(x, x.apply), k, change) for k, x in enumerate(rounded)}
        arrays = held.flat.evaluate(wanted, inputs(t), replacements | perturbed)
        pairs = zip(operations, split_by_operation(operations, arrays), strict=True)
        return [margins_of(operation, held.modes[operation], *operands) for operation, operands in pairs]

    def is_noise_at(fraction: Scalar) -> list[list[Array]]:
        rounding = jnp.asarray(_ROUNDINGS * jnp.finfo(t.dtype).eps, t.dtype)
        values, errors = jax.jvp(partial(margins, t + fraction * length), (jnp.zeros_like(t),), (rounding,))
        return jax.tree.map(lambda x, error: jnp.isfinite(x) & (jnp.abs(x) <= jnp.abs(error)), values, errors)

    at_each_sample = lax.map(is_noise_at, np.array(_SAMPLES, t.dtype))
    flags = jax.tree.map(partial(jnp.all, axis=0), at_each_sample)
    return dict(zip(operations, flags, strict=True))


def _perturbed(function: Function, position: int, change: Scalar, *operands: Array) -> list[Array]:
    """Apply a function, and multiply each float in its results by 1 + change * weight.

    The weights have sizes between 1 and 2, and irregular signs. They differ with the element and with the operation's
    `position` in f, so that the changes are unlikely to cancel as the values do.
    """

    def perturb(x: Array) -> Array:
        if x.dtype.kind != "f":
            return x
        phases = (position + 1) ** 1.5 + 2.4 * np.arange(x.size).reshape(x.shape)
        weights = np.cos(phases) + np.sign(np.cos(phases))
        return x + x * (change.astype(x.dtype) * weights.astype(x.dtype))

    return list(map(perturb, function(*operands)))
