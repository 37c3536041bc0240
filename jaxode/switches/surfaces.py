"""Evaluate f with the modes of its switches held, and measure how far each switch is from its surface.

Take f = max(t - 1, 0) at t = 0. The mode of `max` there is "the second operand wins". With that mode *held*, f is 0 at
all times, and so is smooth. The margin is 1 - t: it is positive while the held mode is right, and its root is the
switch. So a search for a switch is a search for the first root of some smooth margins.

`surface_rules` gives the mode, the margins and the held result of each primitive.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.jaxprs.table import Nature
from jaxode.switches.flat import Flat, Function, Operation, Value, inputs_of, outputs_of
from jaxode.switches.surface_rules import RULES, first_result, held_step


def has_surface(operation: Operation) -> bool:
    """Tell whether an operation's mode can change as the time or the state moves, and there are rules for it."""
    if operation.name not in RULES or not operation.moves:
        return False
    if operation.name == "sort":
        deciding = operation.inputs[0]  # The keys. The rules cover one array of them, which must move.
        if operation.params["num_keys"] > 1 or not deciding.degree:
            return False
    else:
        deciding = operation.inputs[-1]
    return deciding.shape.dtype.kind == "f" and deciding.shape.size > 0


def is_step_without_surface(operation: Operation) -> bool:
    """Tell whether an operation is a step function of what moves, but has no margins: `t == 0`, for example."""
    return operation.moves and operation.nature is Nature.STEP and not has_surface(operation)


def margins_of(operation: Operation, mode: Array, *operands: Array) -> list[Array]:
    """Return an operation's margins: one or two arrays, which stay positive for as long as `mode` is right."""
    return RULES[operation.name].margins(operation, mode, *operands)


def as_vector(arrays: Sequence[Array], dtype: np.dtype) -> Array:
    """Flatten some arrays, of which there may be none, and join them into one vector."""
    return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(x).astype(dtype) for x in arrays)])


def split_by_operation(operations: Sequence[Operation], arrays: Sequence[Array]) -> list[list[Array]]:
    """Split the arrays that were evaluated for `inputs_of(operations)` into a list of operands for each operation."""
    remaining = iter(arrays)
    return [[next(remaining) for _ in operation.inputs] for operation in operations]


class Held(NamedTuple):
    """A function with the modes of some operations held as they are at one point, which makes it smooth.

    In every method, `inputs` are the arrays that the function takes, at the point where it is to be evaluated.

    Attributes:
        flat: The function.
        modes: The mode of each operation that is held.
    """

    flat: Flat
    modes: Mapping[Operation, Array]

    @staticmethod
    def at(flat: Flat, operations: Sequence[Operation], inputs: Sequence[Array]) -> "Held":
        """Hold the modes that some operations have at a point, and the modes of all that they depend on."""
        upstream = flat.behind(outputs_of(operations))
        to_hold = [x for x in upstream if has_surface(x) or is_step_without_surface(x)]
        modes: dict[Operation, Array] = {}

        def record_mode_and_apply(operation: Operation, *operands: Array) -> Sequence[Array]:
            find_mode = RULES[operation.name].mode if has_surface(operation) else first_result
            modes[operation] = lax.stop_gradient(find_mode(operation, *operands))
            return operation.apply(*operands)

        recorders = {operation: partial(record_mode_and_apply, operation) for operation in to_hold}
        flat.evaluate([operation.outputs[0] for operation in to_hold], inputs, recorders)
        return Held(flat=flat, modes=modes)

    @property
    def replacements(self) -> dict[Operation, Function]:
        """For each held operation, the smooth function of its operands that takes its place."""
        functions: dict[Operation, Function] = {}
        for operation, mode in self.modes.items():
            rule = RULES[operation.name].held if has_surface(operation) else held_step
            functions[operation] = partial(rule, operation, mode)
        return functions

    def values(self, wanted: Sequence[Value], inputs: Sequence[Array]) -> list[Array]:
        """Evaluate some of the function's values, with the modes held."""
        return self.flat.evaluate(wanted, inputs, self.replacements)

    def operands(self, operations: Sequence[Operation], inputs: Sequence[Array]) -> list[list[Array]]:
        """Return a list of operands for each of some operations, evaluated with the modes held."""
        return split_by_operation(operations, self.values(inputs_of(operations), inputs))

    def margins(self, operations: Sequence[Operation], inputs: Sequence[Array]) -> list[list[Array]]:
        """Return a list of margins for each of some held operations. A negative margin has been crossed."""
        pairs = zip(operations, self.operands(operations, inputs), strict=True)
        return [margins_of(operation, self.modes[operation], *operands) for operation, operands in pairs]
