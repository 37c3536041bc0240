"""Tell a jump in f from a kink: by proof from the trace if possible, and else by the values at a crossing."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.core.types import Flag
from jaxode.jaxprs.table import Nature
from jaxode.switches.flat import Flat, Operation, Value, divisors_in, is_same
from jaxode.switches.surfaces import COMPARISONS, Held, joined, knot

# An expression is a number, a value, or a tuple of an operation's name, its parameters and its operands.
Expression = float | Value | tuple[object, ...]
_DEEPEST = 8
_AT_ZERO: dict[str, float] = {"exp": 1, "cos": 1, "logistic": 0.5}
_AT_ZERO |= dict.fromkeys(("neg", "abs", "expm1", "log1p", "tanh", "sin", "sqrt", "square", "erf"), 0)
_FOLDS: dict[str, Callable[[float, float], float]] = {"add": np.add, "sub": np.subtract, "mul": np.multiply}
_FOLDS |= {"max": max, "min": min}
_ZERO_WITH_AN_OPERAND = {"sub", "mul", "integer_pow", *(name for name, value in _AT_ZERO.items() if value == 0)}
_ROUNDINGS = 1_000  # Two formulas that meet at a surface may differ there by so many times their change across it.


def plain(value: Value) -> Value:
    """Look through what changes no number."""
    while (source := value.source) is not None:
        is_spread = source.name in ("broadcast_in_dim", "reshape") and source.inputs[0].shape.size == 1
        if not is_spread and source.name not in ("convert_element_type", "copy"):
            break
        value = source.inputs[0]
    return value


def _on_surface(value: Value, old: Value, new: Expression, depth: int = _DEEPEST) -> Expression:
    """Write a value out with `old` replaced, and simplify it."""
    value = plain(value)
    if is_same(value, old):
        return new
    if value.known is not None and np.size(value.known) == 1:
        return float(np.asarray(value.known).real.item())
    if value.source is None or not depth or len(value.source.outputs) > 1:
        return value
    name, params = value.source.name, value.source.params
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
    is_zero_product = name == "mul" and 0.0 in args or name == "div" and args[0] == 0.0 != args[1]
    if is_zero_product or name == "sub" and args[0] == args[1] or is_power and args[0] == 0.0:
        return 0.0
    if name in _AT_ZERO and args[0] == 0.0:
        return float(_AT_ZERO[name])
    if name in ("add", "sub") and args[1] == 0.0 or name == "add" and args[0] == 0.0:
        return args[1] if args[0] == 0.0 else args[0]
    return name, repr(params), *args


class _Choice(NamedTuple):
    """Two values between which a step chooses. Where it multiplies the first, the second is None, for zero."""

    first: Value
    second: Value | None


def _choices(step: Value) -> list[_Choice] | None:
    """List all that a stepwise value chooses between, or return None if it has any other use."""
    choices: list[_Choice] = []
    for user in step.users:
        is_same_shape = user.outputs[0].shape.shape == step.shape.shape or step.shape.size == 1
        if user.name == "select_n" and user.inputs[0] is step:
            choices += [_Choice(user.inputs[1], other) for other in user.inputs[2:]]
        elif user.name == "mul" and (factors := [x for x in user.inputs if x is not step]):
            choices.append(_Choice(first=factors[0], second=None))
        elif user.name in ("convert_element_type", "broadcast_in_dim", "not") and is_same_shape:
            if (further := _choices(user.outputs[0])) is None:
                return None
            choices += further
        else:
            return None
    return choices or None


def _choices_meet(step: Value, old: Value, new: Expression) -> bool:
    """Tell whether all that a step chooses between is equal where `old` equals `new`."""
    choices = _choices(step)
    return choices is not None and all(
        _on_surface(first, old, new) == (0.0 if second is None else _on_surface(second, old, new))
        for first, second in choices
    )


def _divisors(operation: Operation) -> list[Value]:
    """List what moves, and divides an operation's result or is made from it. A mere test of the result is no use."""
    waiting = list(operation.outputs)
    reached = set(operation.outputs)
    while waiting:
        results = {x for user in waiting.pop().users if user.name not in COMPARISONS for x in user.outputs}
        waiting += results - reached
        reached |= results
    return list({divisor for value in reached for divisor in divisors_in(value)})


def _equalities(operation: Operation) -> list[tuple[Value, Expression]]:
    """List the values that are known on an operation's surface, each with what it equals there."""
    operands = list(map(plain, operation.inputs))
    if operation.name not in ("abs", "sign", "signbit", "max", "min", *COMPARISONS):
        return []
    differences = [x.source.inputs for x in operands if x.source is not None and x.source.name == "sub"]
    at_zero = [(x, 0.0) for x in operands if x.degree] + [pair for x in differences for pair in _equating(*x)]
    found = [pair for pair in at_zero if all(_on_surface(x, *pair) == 0.0 for x in operands)]  # As in max(x, -x).
    return found + (_equating(*operands) if len(operands) == 2 else [])


def _equating(a: Value, b: Value) -> list[tuple[Value, Expression]]:
    return [
        (old, _on_surface(other, old, old)) for old, other in (map(plain, x) for x in ((a, b), (b, a))) if old.degree
    ]


def vanishes_in_a_divisor(operation: Operation) -> bool:
    """Tell whether a divisor is sure to be zero on an operation's surface, as in x / |x|, |x| / x and max(x, 0) / x."""
    if not (equalities := _equalities(operation)):
        return False
    return any(_on_surface(x, old, new) == 0.0 for x in _divisors(operation) for old, new in equalities)


def may_vanish_in_a_divisor(flat: Flat, operation: Operation) -> bool:
    """Tell whether one may be, since a value that could make it zero also decides where the surface is."""

    def zeroing(value: Value, depth: int = _DEEPEST) -> Iterator[Value]:
        yield (value := plain(value))
        if value.source is not None and value.source.name in _ZERO_WITH_AN_OPERAND and depth:
            for operand in value.source.inputs:
                yield from zeroing(operand, depth - 1)

    if not (suspects := [x for divisor in _divisors(operation) for x in zeroing(divisor) if x.degree]):
        return False
    deciding = [x for source in flat.behind(operation.outputs) for x in source.inputs if x.degree]
    return any(is_same(a, b) for a in suspects for b in deciding) or vanishes_in_a_divisor(operation)


def _is_infinite(value: Value) -> bool:
    known = plain(value).known
    return known is not None and bool(np.all(np.isinf(known)))


def _is_tested_for_equality(value: Value) -> bool:
    """The derivative of a maximum, for one, asks which operand it equals."""
    for user in value.users:
        is_test_for_nan = len(user.inputs) == 2 and user.inputs[0] is user.inputs[1]
        if user.name in ("eq", "ne") and not is_test_for_nan and not any(map(_is_infinite, user.inputs)):
            return True
        if user.nature is Nature.REARRANGES and any(map(_is_tested_for_equality, user.outputs)):
            return True
    return False


def may_jump(flat: Flat, operation: Operation) -> bool:
    """Tell whether f may be discontinuous at an operation's surface, for all that can be proved from the trace."""
    result = operation.outputs[0]
    if may_vanish_in_a_divisor(flat, operation):
        return True
    if operation.nature is Nature.KINK or operation.name == "sort" and len(operation.inputs) == 1:
        return _is_tested_for_equality(result)
    if operation.name in ("sign", "signbit"):
        return not _choices_meet(result, plain(operation.inputs[0]), 0.0)
    if operation.name not in COMPARISONS:
        return True
    old, other = sorted(map(plain, operation.inputs), key=lambda value: -value.kind)
    return not _choices_meet(result, old, _on_surface(other, old, old))


def crossed_margins(
    flat: Flat, operations: Sequence[Operation], near: Sequence[Array], far: Sequence[Array], counts_kinks: bool
) -> tuple[Array, Array]:
    """Return the margins at `near`, of the surfaces that lie between there and `far`, with 0 for the others; and which
    those are.

    `near` and `far` are the inputs of f at two points that rounding just tells apart. Unless it `counts_kinks`, a
    surface at which f turns out to be continuous counts as not crossed.
    """
    held = Held.at(flat, operations, near)
    before = held.margins(operations, near)
    after = lax.stop_gradient(held.margins(operations, far))
    jumps = {} if counts_kinks else _jumps(flat, operations, *lax.stop_gradient((near, far)))
    margins = []
    are_crossed = []
    for operation, near_margins, far_margins in zip(operations, before, after, strict=True):
        flags = jumps.get(operation, [True] * len(near_margins))
        for x, beyond, is_jump in zip(near_margins, far_margins, flags, strict=True):
            are_crossed.append((beyond <= 0) & (beyond < x) & is_jump)
            margins.append(jnp.where(are_crossed[-1], x, 0))
    return joined(margins, flat.results[0].shape.dtype), joined(are_crossed, np.dtype(bool))


def _jumps(
    flat: Flat, operations: Sequence[Operation], near: Sequence[Array], far: Sequence[Array]
) -> dict[Operation, list[Flag]]:
    """For each margin of the operations of which it can be told, tell whether f jumps there."""
    operations = [x for x in operations if not may_vanish_in_a_divisor(flat, x)]
    choices = {x: own for x in operations if x.name in COMPARISONS and (own := _real_choices(x)) is not None}
    tables = [x for x in operations if x.name == "searchsorted" and x.is_in_interp]
    values = list(dict.fromkeys(x for own in choices.values() for pair in own for x in pair if x is not None))
    held = Held.at(flat, [*tables, *(x.source for x in values if x.source is not None)], near)
    at_near, at_far, continued = (
        dict(zip(values, own, strict=True))
        for own in (flat.evaluate(values, near), flat.evaluate(values, far), held.values(values, far))
    )

    def differ(operation: Operation, choice: _Choice) -> Array:
        gap, far_gap, continued_gap = (
            own[choice.first] - (0 if choice.second is None else own[choice.second])
            for own in (at_near, at_far, continued)
        )
        rounding = _ROUNDINGS * jnp.finfo(gap.dtype).eps * jnp.abs(at_near[choice.first])
        meet = jnp.abs(gap) + jnp.abs(far_gap) <= _ROUNDINGS * jnp.abs(continued_gap - gap) + rounding
        return ~meet if meet.shape == operation.outputs[0].shape.shape else ~jnp.all(meet)

    jumps: dict[Operation, list[Flag]] = {
        operation: [reduce(jnp.logical_or, (differ(operation, choice) for choice in own))]
        for operation, own in choices.items()
    }
    for table, (knots, _) in zip(tables, held.operands(tables, near), strict=True):
        mode = held.modes[table]  # `interp` jumps only where two knots coincide.
        jumps[table] = [knot(knots, mode - 2) == knot(knots, mode - 1), knot(knots, mode) == knot(knots, mode + 1)]
    return jumps


def _real_choices(operation: Operation) -> list[_Choice] | None:
    choices = _choices(operation.outputs[0])
    is_real = choices is not None and all(jnp.issubdtype(x.first.shape.dtype, jnp.inexact) for x in choices)
    return choices if is_real else None
