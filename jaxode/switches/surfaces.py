"""The operations that have surfaces: their margins, and their values while their modes are held."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.switches.flat import STEPWISE, Flat, Operation, Value

COMPARISONS = {"lt": -1, "le": -1, "lt_to": -1, "le_to": -1, "gt": 1, "ge": 1}  # The sign of a - b where they hold.
KINKS = {"abs", "max", "min", "clamp"}
_ROUNDINGS = {"floor": (0, 1), "ceil": (-1, 0), "round": (-0.5, 0.5)}  # The operands that give 0.
SWITCHING = {*COMPARISONS, *KINKS, *_ROUNDINGS, "sign", "truncate", "rem", "searchsorted"}


def has_surface(operation: Operation) -> bool:
    """Tell whether an operation's mode can change as the time or the state moves."""
    return operation.name in SWITCHING and operation.moves and operation.inputs[-1].shape.dtype.kind == "f"


def _mode(operation: Operation, *operands: Array) -> Array:
    name, (result,) = operation.name, operation.apply(*operands)
    if name == "rem":
        return jnp.round((operands[0] - result) / operands[1])
    if name == "clamp":
        low, x, high = jnp.broadcast_arrays(*operands)
        return (x > high).astype(x.dtype) - (x < low).astype(x.dtype)
    if name in KINKS:
        return result == operands[0]
    return result


def _held(operation: Operation, mode: Array, *operands: Array) -> list[Array]:
    name = operation.name
    if name == "rem":
        return [operands[0] - mode * operands[1]]
    if name == "clamp":
        return [jnp.where(mode < 0, operands[0], jnp.where(mode > 0, operands[2], operands[1]))]
    if name in KINKS:
        return [jnp.where(mode, operands[0], -operands[0] if name == "abs" else operands[1])]
    return [mode]


def _between(x: Array, low: Array, high: Array) -> list[Array]:
    return [x - low, high - x]


def margins_of(operation: Operation, mode: Array, *operands: Array) -> list[Array]:
    """Return what stays positive for as long as the mode is right."""
    name, x = operation.name, operands[0]
    if name in COMPARISONS or name in ("max", "min", "abs"):
        gap = x if name == "abs" else (x - operands[1]) * COMPARISONS.get(name, -1 if name == "min" else 1)
        return [jnp.where(mode, gap, -gap)]
    if name == "clamp":
        low, x, high = operands
        return [jnp.where(mode < 0, low - x, x - low), jnp.where(mode > 0, x - high, high - x)]
    if name == "sign":
        return _between(x, jnp.where(mode < 0, -jnp.inf, 0 * mode), jnp.where(mode > 0, jnp.inf, 0 * mode))
    if name == "searchsorted":
        return _between(operands[1], knot(x, mode - 1), knot(x, mode))
    if name in _ROUNDINGS:
        return _between(x, *(mode + end for end in _ROUNDINGS[name]))
    x, whole = x / operands[1] if name == "rem" else x, mode.astype(x.dtype)
    return _between(x, jnp.where(whole > 0, whole, whole - 1), jnp.where(whole < 0, whole, whole + 1))


def knot(knots: Array, index: Array) -> Array:
    """Return an entry of a sorted array, which goes on to infinity at both ends."""
    inside = knots[jnp.clip(index, 0, len(knots) - 1)]
    return jnp.where(index < 0, -jnp.inf, jnp.where(index >= len(knots), jnp.inf, inside))


def joined(arrays: Sequence[Array], dtype: np.dtype) -> Array:
    """Make one vector of some arrays."""
    return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(x).astype(dtype) for x in arrays)])


class Held(NamedTuple):
    """A function with the modes of some operations held as they are at one point, which makes it smooth."""

    flat: Flat
    modes: Mapping[Operation, Array]

    @staticmethod
    def at(flat: Flat, operations: Sequence[Operation], inputs: Sequence[Array]) -> "Held":
        """Hold the modes of some operations, and of all that lead to them."""
        behind = flat.behind(value for operation in operations for value in operation.outputs)
        held = [x for x in behind if has_surface(x) or x.moves and x.name in STEPWISE]
        modes: dict[Operation, Array] = {}

        def noting(operation: Operation, *operands: Array) -> Sequence[Array]:
            modes[operation] = lax.stop_gradient(_mode(operation, *operands))
            return operation.apply(*operands)

        flat.evaluate([x.outputs[0] for x in held], inputs, {x: partial(noting, x) for x in held})
        return Held(flat, modes)

    def operands(self, operations: Sequence[Operation], inputs: Sequence[Array]) -> list[list[Array]]:
        """Evaluate the operands of some operations."""
        special = {operation: partial(_held, operation, mode) for operation, mode in self.modes.items()}
        values = iter(self.flat.evaluate([x for operation in operations for x in operation.inputs], inputs, special))
        return [[next(values) for _ in operation.inputs] for operation in operations]


# An expression is a number, a value, or a tuple of an operation's name, its parameters and its operands.
Expression = float | Value | tuple[object, ...]
_DEEPEST = 8
_AT_ZERO: dict[str, float] = {"exp": 1, "cos": 1, "logistic": 0.5}
_AT_ZERO |= dict.fromkeys(("neg", "abs", "expm1", "log1p", "tanh", "sin", "sqrt", "square", "erf"), 0)
_FOLDS: dict[str, Callable[[float, float], float]] = {"add": np.add, "sub": np.subtract, "mul": np.multiply}
_FOLDS |= {"max": max, "min": min}


def _plain(value: Value) -> Value:
    """Look through what changes no number."""
    while value.source is not None and value.source.name in ("broadcast_in_dim", "convert_element_type", "copy"):
        if value.source.name == "broadcast_in_dim" and value.source.inputs[0].shape.size > 1:
            break
        value = value.source.inputs[0]
    return value


def _on_surface(value: Value, old: Value, new: Expression, depth: int = _DEEPEST) -> Expression:
    """Write a value out with `old` replaced, and simplify it."""
    value = _plain(value)
    if value is old or _is_same(value, old):
        return new
    if value.known is not None and np.size(value.known) == 1:
        return float(np.asarray(value.known).real.item())
    if value.source is None or value.source.equation is None or not depth or len(value.source.outputs) > 1:
        return value
    name, params = value.source.name, value.source.equation.params
    if name not in ("select_n", "div", "integer_pow", "pow", "slice", "squeeze", *_FOLDS, *_AT_ZERO):
        return value
    args = [_on_surface(x, old, new, depth - 1) for x in value.source.inputs]
    if name in ("slice", "squeeze"):  # What is moved is no longer beside the element that was replaced.
        args = [_on_surface(x, value, value, depth - 1) for x in value.source.inputs]
    if name == "select_n":
        return args[1] if all(case == args[1] for case in args[2:]) else value
    if name in _FOLDS and all(isinstance(x, float) for x in args):
        return float(_FOLDS[name](*args))  # type: ignore[arg-type]
    is_power = name == "integer_pow" and params["y"] > 0 or name == "pow" and isinstance(args[1], float) and args[1] > 0
    if (
        name == "mul"
        and 0.0 in args
        or name == "sub"
        and args[0] == args[1]
        or args[0] == 0.0
        and (name == "div" or is_power)
    ):
        return 0.0
    if name in _AT_ZERO and args[0] == 0.0:
        return float(_AT_ZERO[name])
    if name in ("add", "sub") and args[1] == 0.0 or name == "add" and args[0] == 0.0:
        return args[1] if args[0] == 0.0 else args[0]
    return name, repr(params), *args


def _is_same(a: Value, b: Value) -> bool:
    """`y[0]` is traced afresh each time that it is written."""
    first, second = a.source, b.source
    if first is None or second is None or first.equation is None or second.equation is None:
        return a is b
    is_alike = first.name == second.name in ("slice", "squeeze") and first.equation.params == second.equation.params
    return a is b or is_alike and _is_same(first.inputs[0], second.inputs[0])


def _vanishes(value: Value, old: Value, new: Expression) -> bool:
    """Tell whether all that uses a stepwise value is continuous where `old` equals `new`."""

    def is_continuous(user: Operation) -> bool:
        if user.name == "select_n" and user.inputs[0] is value:
            first, *others = (_on_surface(case, old, new) for case in user.inputs[1:])
            return all(other == first for other in others)
        if user.name == "mul":
            return any(x is not value and _on_surface(x, old, new) == 0.0 for x in user.inputs)
        is_same_shape = user.outputs[0].shape.shape == value.shape.shape or value.shape.size == 1
        is_passed_on = user.name in ("convert_element_type", "broadcast_in_dim", "not") and is_same_shape
        return is_passed_on and _vanishes(user.outputs[0], old, new)

    return bool(value.users) and all(map(is_continuous, value.users))


def may_jump(operation: Operation) -> bool:
    """Tell whether f may be discontinuous at an operation's surface, for all that can be proved from the trace."""
    if operation.name in KINKS or {"custom_jvp_call", "custom_vjp_call"} & set(operation.within):
        return False  # A derivative that the user has defined is taken as it is.
    if operation.name == "sign":
        return not _vanishes(operation.outputs[0], _plain(operation.inputs[0]), 0.0)
    if operation.name not in COMPARISONS:
        return True
    old, other = sorted(map(_plain, operation.inputs), key=lambda value: -value.kind)
    return not _vanishes(operation.outputs[0], old, _on_surface(other, old, old))
