"""Find which parts of the forcing matter until the next switch.

A term that f does not use, because a `where` picks its other branch or a factor is zero, may switch as often as it
likes. A *gate* is such a choice or factor that the time alone decides. Its own switches end the window, so it stays
shut throughout.
"""

from collections.abc import Collection, Sequence

import jax.numpy as jnp
from jax import Array

from jaxode.core.types import Flag
from jaxode.jaxprs.degree import AFFINE
from jaxode.jaxprs.table import Nature
from jaxode.switches.continuity import plain
from jaxode.switches.flat import Flat, Kind, Operation, Value
from jaxode.switches.surfaces import Held, has_surface


class Gates:
    """The gates between some operations and the result of f.

    Args:
        operations: The operations.
        unwatched: Operations whose every switch may not end a window, so that nothing after them is a gate.
    """

    def __init__(self, flat: Flat, operations: Sequence[Operation], unwatched: Collection[Operation]) -> None:
        self.flat = flat
        self.operations = operations
        self._ahead = flat.ahead(value for operation in operations for value in operation.outputs)
        self._affected = {value for operation in (*operations, *self._ahead) for value in operation.outputs}
        # An equality that holds at the start of a window, such as t == 0, stops holding without a switch.
        fleeting = [x for x in flat.operations if x.moves and x.nature is Nature.STEP and not has_surface(x)]
        sources = [value for operation in (*fleeting, *unwatched) for value in operation.outputs]
        self._unreliable = {*sources, *(value for operation in flat.ahead(sources) for value in operation.outputs)}

    def in_use(self, now: Sequence[Array], later: Sequence[Array], for_derivative: bool) -> dict[Operation, Flag]:
        """Tell for each operation whether f depends on it. `now` and `later` are the inputs of f at two times."""
        gates = {operation: self._gates_of(operation, for_derivative) for operation in self._ahead}
        values = list(dict.fromkeys(operation.inputs[k] for operation, own in gates.items() for k in own))
        held = Held.at(self.flat, [value.source for value in values if value.source is not None], now)
        # With the modes held, a factor that is affine and is zero at two times is zero at all times.
        samples = dict(zip(values, zip(held.values(values, now), held.values(values, later), strict=True), strict=True))
        used: dict[Value, Flag] = dict.fromkeys(self.flat.results, True)

        def is_used(operation: Operation) -> Flag:
            return _any([used.get(value, False) for value in operation.outputs])

        for operation in reversed(self._ahead):
            own = {k: samples[operation.inputs[k]] for k in gates[operation]}
            for value, passes in zip(operation.inputs, _passes(operation, own), strict=True):
                if value in self._affected:
                    used[value] = _any([used.get(value, False), is_used(operation) & passes])
        return {operation: is_used(operation) for operation in self.operations}

    def _gates_of(self, operation: Operation, for_derivative: bool) -> list[int]:
        """List the positions of the operands that can shut others out."""
        if operation.name not in ("select_n", "mul", "and", "or"):
            return []

        def is_gate(k: int) -> bool:
            value = operation.inputs[k]
            others = operation.inputs[:k] + operation.inputs[k + 1 :]
            if value.kind > Kind.TIME or value.degree > AFFINE or value in self._unreliable:
                return False
            if operation.name == "select_n":
                return k == 0 and not value.degree
            is_truth = plain(value).shape.dtype == bool
            # A factor that is a number may be zero and still have a derivative.
            may_be_number = operation.name == "mul" and not for_derivative and value.known is None
            return (is_truth or may_be_number) and not self._affected.isdisjoint(others)

        return list(filter(is_gate, range(len(operation.inputs))))


def _any(flags: Sequence[Flag]) -> Flag:
    """Combine flags, without tracing anything for those that are known."""
    result: Flag = False
    for flag in flags:
        if flag is True:
            return True
        result = result if flag is False else flag if result is False else result | flag
    return result


def _passes(operation: Operation, gates: dict[int, tuple[Array, Array]]) -> list[Flag]:
    """Tell for each operand whether it gets through, given the values of those that are gates at two times."""
    if not gates:
        return [True] * len(operation.inputs)
    if operation.name == "select_n":
        index = gates[0][0].astype(jnp.int32)
        return [True, *(jnp.any(index == k) for k in range(len(operation.inputs) - 1))]
    is_open: dict[int, Flag] = {
        k: ~jnp.all(now) if operation.name == "or" else jnp.any((now != 0) | (later != 0))
        for k, (now, later) in gates.items()
    }
    first = is_open.get(0, True)
    second = is_open.get(1, True)
    # If both are shut, one of them must still be watched, or neither would be seen to open.
    return [second if first is True else second | jnp.logical_not(first), first]
