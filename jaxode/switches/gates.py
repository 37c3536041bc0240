"""Find which parts of the forcing matter until the next switch.

A term that f does not use, because a `where` picks its other branch or a factor is zero, may switch as often as it
likes. A *gate* is such a choice or factor that the time alone decides. Its own switches end the window, so it stays
shut throughout. In `where(t > 5, sign(sin(1000 t)), 0)` the gate is t > 5, and no step stops at the sign before then.
"""

from collections.abc import Collection, Sequence

import jax.numpy as jnp
from jax import Array

from jaxode.core.types import Flag
from jaxode.jaxprs.degree import AFFINE
from jaxode.switches.continuity import without_casts
from jaxode.switches.flat import Flat, Kind, Operation, Value, outputs_of
from jaxode.switches.surfaces import Held, is_step_without_surface

_Samples = tuple[Array, Array]  # The values of a gate at two times.


class Gates:
    """The gates between some operations and the result of f.

    Args:
        flat: The function f.
        operations: The switches or pulses that gates may shut out.
        unwatched: Operations that can switch without ending a window. Nothing that depends on them is a gate.
    """

    def __init__(self, flat: Flat, operations: Sequence[Operation], unwatched: Collection[Operation]) -> None:
        self.flat = flat
        self.operations = operations
        self._ahead = flat.ahead(outputs_of(operations))
        self._affected = set(outputs_of([*operations, *self._ahead]))
        # An equality that holds at the start of a window, such as t == 0, stops holding without a switch.
        equalities = list(filter(is_step_without_surface, flat.operations))
        changing_unseen = outputs_of([*equalities, *unwatched])
        self._unreliable = {*changing_unseen, *outputs_of(flat.ahead(changing_unseen))}

    def in_use(self, now: Sequence[Array], later: Sequence[Array], for_derivative: bool) -> dict[Operation, Flag]:
        """Tell for each of the `operations` whether f depends on it in the current window.

        Args:
            now: The inputs of f at the start of the window.
            later: The inputs of f at any later time.
            for_derivative: Whether the derivatives of f count too.
        """
        positions = {operation: self._gate_positions(operation, for_derivative) for operation in self._ahead}
        gates = list(dict.fromkeys(operation.inputs[k] for operation in self._ahead for k in positions[operation]))
        held = Held.at(self.flat, [gate.source for gate in gates if gate.source is not None], now)
        # With the modes held, a factor that is affine and is zero at two times is zero at all times.
        at_both_times = zip(held.values(gates, now), held.values(gates, later), strict=True)
        samples = dict(zip(gates, at_both_times, strict=True))

        # Work back from the results. An operand is used if the operation is, and no gate there shuts the operand out.
        used: dict[Value, Flag] = dict.fromkeys(self.flat.results, True)

        def is_used(operation: Operation) -> Flag:
            return _any([used.get(value, False) for value in operation.outputs])

        for operation in reversed(self._ahead):
            own_gates = {k: samples[operation.inputs[k]] for k in positions[operation]}
            for value, passes in zip(operation.inputs, _passes(operation, own_gates), strict=True):
                if value in self._affected:
                    used[value] = _any([used.get(value, False), is_used(operation) & passes])
        return {operation: is_used(operation) for operation in self.operations}

    def _gate_positions(self, operation: Operation, for_derivative: bool) -> list[int]:
        """List the positions of the operands that can shut others out."""
        if operation.name not in ("select_n", "mul", "and", "or"):
            return []

        def is_gate(k: int) -> bool:
            """Tell whether operand k is a choice or a factor that the time decides, and is constant or affine."""
            value = operation.inputs[k]
            others = operation.inputs[:k] + operation.inputs[k + 1 :]
            if value.kind > Kind.TIME or value.degree > AFFINE or value in self._unreliable:
                return False
            if operation.name == "select_n":
                return k == 0 and not value.degree
            is_truth = without_casts(value).shape.dtype == bool
            # A factor that is a number may be zero and still have a derivative.
            may_be_number = operation.name == "mul" and not for_derivative and value.known is None
            return (is_truth or may_be_number) and not self._affected.isdisjoint(others)

        return list(filter(is_gate, range(len(operation.inputs))))


def _any(flags: Sequence[Flag]) -> Flag:
    """Return the logical or of some flags, without tracing anything for those that are plain bools."""
    result: Flag = False
    for flag in flags:
        if flag is True:
            return True
        if flag is not False:
            result = flag if result is False else result | flag
    return result


def _passes(operation: Operation, gates: dict[int, _Samples]) -> list[Flag]:
    """Tell for each operand whether it affects the result. `gates` holds the operands that are gates, by position."""
    if not gates:
        return [True] * len(operation.inputs)
    if operation.name == "select_n":
        now, _ = gates[0]
        index = now.astype(jnp.int32)
        return [True, *(jnp.any(index == k) for k in range(len(operation.inputs) - 1))]
    # In a product or an `and`, a gate of zero shuts the other operand out. In an `or`, a true one does.
    is_open: dict[int, Flag] = {
        k: ~jnp.all(now) if operation.name == "or" else jnp.any((now != 0) | (later != 0))
        for k, (now, later) in gates.items()
    }
    first_is_open = is_open.get(0, True)
    second_is_open = is_open.get(1, True)
    # If both are shut, the first must still be watched, or neither would be seen to open.
    first_passes = second_is_open if first_is_open is True else second_is_open | jnp.logical_not(first_is_open)
    return [first_passes, first_is_open]
