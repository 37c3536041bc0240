"""Tell a jump in f from a kink: by proof from the trace if possible, and else by the values at a crossing.

`where(y > 1, y - 1, 0)` has a surface at y = 1. The proof substitutes 1 for y in both branches and simplifies them.
Both come to 0, so f is continuous there, and a first derivative need not stop. Where the proof fails, `may_jump` is
true, and `crossed_margins` compares the branches' values when the solution crosses the surface.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.core.types import Flag
from jaxode.jaxprs.table import Nature
from jaxode.switches.flat import Flat, Operation, Value, divisors_in, inputs_of, is_same
from jaxode.switches.surface_rules import COMPARISONS, knot
from jaxode.switches.surfaces import Held, as_vector

# An expression is a number, a value, or a tuple of an operation's name, its parameters and its operands.
Expression = float | Value | tuple[object, ...]
# How many levels of a formula a proof looks into. Each further level can double its work.
_DEEPEST = 8
_VALUE_AT_ZERO: dict[str, float] = {
    "exp": 1,
    "cos": 1,
    "logistic": 0.5,
    **dict.fromkeys(("neg", "abs", "expm1", "log1p", "tanh", "sin", "sqrt", "square", "erf"), 0),
}
# The operations that are worked out when both their operands are numbers.
_FOLDS: dict[str, Callable[[float, float], float]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "max": max,
    "min": min,
}
_SIMPLIFIED = {"select_n", "div", "integer_pow", "pow", "slice", "squeeze", *_FOLDS, *_VALUE_AT_ZERO}
# The operations whose result can be zero because an operand is zero, or equals the other.
_ZERO_WITH_AN_OPERAND = {"sub", "mul", "integer_pow", *(name for name, value in _VALUE_AT_ZERO.items() if value == 0)}
# Two formulas that meet at a surface may differ there by this many times their change across it, and their rounding.
_MEETING_FACTOR = 1_000


def without_casts(value: Value) -> Value:
    """Return the value that another was made from by casts, copies and broadcasts of one number."""
    while (source := value.source) is not None:
        is_spread = source.name in ("broadcast_in_dim", "reshape") and source.inputs[0].shape.size == 1
        if not is_spread and source.name not in ("convert_element_type", "copy"):
            break
        value = source.inputs[0]
    return value


def _substitute(value: Value, old: Value, new: Expression, depth: int = _DEEPEST) -> Expression:
    """Return the formula for a value, with `new` in place of `old`, simplified.

    Two results that compare equal are equal as numbers. A part that is not understood, or lies more than `depth`
    levels down, stays a `Value`.
    """
    value = without_casts(value)
    if is_same(value, old):
        return new
    if value.known is not None and np.size(value.known) == 1:
        return float(np.asarray(value.known).real.item())
    source = value.source
    if source is None or not depth or len(source.outputs) > 1 or source.name not in _SIMPLIFIED:
        return value
    if source.name in ("slice", "squeeze"):
        # An element that is moved is no longer beside the element that was replaced, so nothing is replaced below.
        args = [_substitute(x, value, value, depth - 1) for x in source.inputs]
    else:
        args = [_substitute(x, old, new, depth - 1) for x in source.inputs]
    if source.name == "select_n":
        _, first, *others = args
        return first if all(case == first for case in others) else value
    return _simplified(source, args)


def _formula(value: Value, old: Value) -> Expression:
    """Return the simplified formula for a value, in which `old` stays as it is."""
    return _substitute(value, old, old)


def _simplified(operation: Operation, args: list[Expression]) -> Expression:
    """Apply an operation to expressions: fold numbers, and use identities such as 0 * x = 0 and x + 0 = x."""
    name = operation.name
    if name in _FOLDS and all(isinstance(x, float) for x in args):
        return float(_FOLDS[name](*args))  # type: ignore[arg-type]
    if _is_zero(operation, args):
        return 0.0
    if name in _VALUE_AT_ZERO and args[0] == 0.0:
        return float(_VALUE_AT_ZERO[name])
    if name == "add" and args[0] == 0.0:
        return args[1]
    if name in ("add", "sub") and args[1] == 0.0:
        return args[0]
    return name, repr(operation.params), *args


def _is_zero(operation: Operation, args: list[Expression]) -> bool:
    """Tell whether an operation on some expressions is 0 * x, 0 / x, x - x, or 0 to a positive power."""
    match operation.name:
        case "mul":
            return 0.0 in args
        case "div":
            return args[0] == 0.0 and args[1] != 0.0
        case "sub":
            return args[0] == args[1]
        case "integer_pow":
            return args[0] == 0.0 and operation.params["y"] > 0
        case "pow":
            return args[0] == 0.0 and isinstance(args[1], float) and args[1] > 0
    return False


class _Branch(NamedTuple):
    """Two values between which a step function chooses.

    Attributes:
        first: One branch of a `where`, or the factor that the step function multiplies.
        second: The other branch; or None, which stands for zero, in a product.
    """

    first: Value
    second: Value | None


def _choices(step: Value) -> list[_Branch] | None:
    """List the pairs that the result of a step function chooses between. Return None if it has any other use."""
    choices: list[_Branch] = []
    for user in step.users:
        is_same_shape = user.outputs[0].shape.shape == step.shape.shape or step.shape.size == 1
        if user.name == "select_n" and user.inputs[0] is step:
            choices += [_Branch(first=user.inputs[1], second=other) for other in user.inputs[2:]]
        elif user.name == "mul" and (factors := [x for x in user.inputs if x is not step]):
            choices.append(_Branch(first=factors[0], second=None))
        elif user.name in ("convert_element_type", "broadcast_in_dim", "not") and is_same_shape:
            if (further := _choices(user.outputs[0])) is None:
                return None
            choices += further
        else:
            return None
    return choices or None


def _choices_meet(step: Value, old: Value, new: Expression) -> bool:
    """Tell whether each pair that a step function chooses between is provably equal where `old` equals `new`."""
    choices = _choices(step)
    return choices is not None and all(
        _substitute(first, old, new) == (0.0 if second is None else _substitute(second, old, new))
        for first, second in choices
    )


def _divisors(operation: Operation) -> list[Value]:
    """List the moving divisors in every product that an operation's result goes into, as a factor or as a divisor.

    The result is not followed through a comparison, which only tests it.
    """
    waiting = list(operation.outputs)
    reached = set(operation.outputs)
    while waiting:
        results = {x for user in waiting.pop().users if user.name not in COMPARISONS for x in user.outputs}
        waiting += results - reached
        reached |= results
    return list({divisor for value in reached for divisor in divisors_in(value)})


def _equalities(operation: Operation) -> list[tuple[Value, Expression]]:
    """List pairs (old, new) that are equal on an operation's surface: for abs(a - b), a - b = 0, a = b and b = a."""
    if operation.name not in ("abs", "sign", "signbit", "max", "min", *COMPARISONS):
        return []
    operands = list(map(without_casts, operation.inputs))

    # Each way to make one operand zero counts if it makes all of them zero, as in abs(x) and max(x, -x).
    zeroing: list[tuple[Value, Expression]] = [(x, 0.0) for x in operands if x.degree]
    for operand in operands:
        if operand.source is not None and operand.source.name == "sub":
            zeroing += _equating(*operand.source.inputs)
    equalities = [(old, new) for old, new in zeroing if all(_substitute(x, old, new) == 0.0 for x in operands)]

    if len(operands) == 2:
        equalities += _equating(*operands)
    return equalities


def _equating(a: Value, b: Value) -> list[tuple[Value, Expression]]:
    """List the substitutions (old, new) that express a = b: b for a, and a for b. Only what moves is replaced."""
    a = without_casts(a)
    b = without_casts(b)
    return [(old, _formula(other, old)) for old, other in ((a, b), (b, a)) if old.degree]


def vanishes_in_a_divisor(operation: Operation) -> bool:
    """Tell whether a divisor is sure to be zero on an operation's surface, as in x / |x|, |x| / x and max(x, 0) / x."""
    if not (equalities := _equalities(operation)):
        return False
    return any(_substitute(x, old, new) == 0.0 for x in _divisors(operation) for old, new in equalities)


def _possible_zeros(value: Value, depth: int = _DEEPEST) -> Iterator[Value]:
    """Yield a value, and the parts of its formula that could make it zero."""
    value = without_casts(value)
    yield value
    if value.source is not None and value.source.name in _ZERO_WITH_AN_OPERAND and depth:
        for operand in value.source.inputs:
            yield from _possible_zeros(operand, depth - 1)


def may_vanish_in_a_divisor(flat: Flat, operation: Operation) -> bool:
    """Tell whether a divisor may be zero on an operation's surface.

    It may if a value that could make the divisor zero also decides where the surface is.
    """
    suspects = [x for divisor in _divisors(operation) for x in _possible_zeros(divisor) if x.degree]
    if not suspects:
        return False
    deciding = [x for x in inputs_of(flat.behind(operation.outputs)) if x.degree]
    return any(is_same(a, b) for a in suspects for b in deciding) or vanishes_in_a_divisor(operation)


def _is_infinite(value: Value) -> bool:
    known = without_casts(value).known
    return known is not None and bool(np.all(np.isinf(known)))


def _is_tested_for_equality(value: Value) -> bool:
    """Tell whether a value is an operand of == or !=, other than in a test for NaN or infinity.

    Such a test turns a kink into a jump. The derivative of a maximum, for one, asks which operand the maximum equals.
    """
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
    sorts_only_keys = operation.name == "sort" and len(operation.inputs) == 1
    if operation.nature is Nature.KINK or sorts_only_keys:
        return _is_tested_for_equality(result)
    if operation.name in ("sign", "signbit"):
        return not _choices_meet(result, without_casts(operation.inputs[0]), 0.0)
    if operation.name not in COMPARISONS:
        return True
    # On the surface of a comparison its two sides are equal. Replace the side that has the higher kind.
    old, other = sorted(map(without_casts, operation.inputs), key=lambda value: -value.kind)
    return not _choices_meet(result, old, _formula(other, old))


def crossed_margins(
    flat: Flat, operations: Sequence[Operation], near: Sequence[Array], far: Sequence[Array], counts_kinks: bool
) -> tuple[Array, Array]:
    """Find which surfaces lie between two points that rounding just tells apart.

    Args:
        flat: The function f.
        operations: The operations whose surfaces are examined.
        near: The inputs of f at the first point.
        far: The inputs of f at the second point.
        counts_kinks: If false, a surface at which f turns out to be continuous counts as not crossed.

    Returns:
        Two vectors, with an entry for each margin of the operations: the margin at `near` if it is crossed, else 0;
        and whether it is crossed.
    """
    held = Held.at(flat, operations, near)
    before = held.margins(operations, near)
    after = lax.stop_gradient(held.margins(operations, far))
    jumps = {} if counts_kinks else _jumps(flat, operations, *lax.stop_gradient((near, far)))
    margins = []
    are_crossed = []
    for operation, near_margins, far_margins in zip(operations, before, after, strict=True):
        flags = jumps.get(operation, [True] * len(near_margins))
        for at_near, at_far, is_jump in zip(near_margins, far_margins, flags, strict=True):
            is_crossed = (at_far <= 0) & (at_far < at_near) & is_jump
            are_crossed.append(is_crossed)
            margins.append(jnp.where(is_crossed, at_near, 0))
    return as_vector(margins, flat.results[0].shape.dtype), as_vector(are_crossed, np.dtype(bool))


def _jumps(
    flat: Flat, operations: Sequence[Operation], near: Sequence[Array], far: Sequence[Array]
) -> dict[Operation, list[Flag]]:
    """Tell from the values of f's parts, on both sides of a surface, whether f jumps there.

    Returns:
        A flag for each margin, of the comparisons that choose between floats and of the searches in `interp`. The
        other operations are left out, since their values cannot tell.
    """
    operations = [x for x in operations if not may_vanish_in_a_divisor(flat, x)]
    choices = {x: pairs for x in operations if x.name in COMPARISONS and (pairs := _float_choices(x)) is not None}
    searches = [x for x in operations if x.name == "searchsorted" and x.is_in_interp]

    branches = list(dict.fromkeys(x for pairs in choices.values() for pair in pairs for x in pair if x is not None))
    held = Held.at(flat, [*searches, *(x.source for x in branches if x.source is not None)], near)
    at_near = dict(zip(branches, flat.evaluate(branches, near), strict=True))
    at_far = dict(zip(branches, flat.evaluate(branches, far), strict=True))
    held_at_far = dict(zip(branches, held.values(branches, far), strict=True))

    def differ(operation: Operation, choice: _Branch) -> Array:
        """Tell whether the gap between two branches is far more than its own smooth change from `near` to `far`."""
        near_gap = _gap(choice, at_near)
        far_gap = _gap(choice, at_far)
        held_gap = _gap(choice, held_at_far)
        rounding = _MEETING_FACTOR * jnp.finfo(near_gap.dtype).eps * jnp.abs(at_near[choice.first])
        size = jnp.abs(near_gap) + jnp.abs(far_gap)
        meet = size <= _MEETING_FACTOR * jnp.abs(held_gap - near_gap) + rounding
        is_elementwise = meet.shape == operation.outputs[0].shape.shape
        return ~meet if is_elementwise else ~jnp.all(meet)

    jumps: dict[Operation, list[Flag]] = {}
    for operation, pairs in choices.items():
        jumps[operation] = [reduce(jnp.logical_or, (differ(operation, choice) for choice in pairs))]
    for search, (knots, _) in zip(searches, held.operands(searches, near), strict=True):
        # `interp` jumps only where two knots coincide. The point lies between the knots at index - 1 and index.
        index = held.modes[search]
        jumps_below = knot(knots, index - 2) == knot(knots, index - 1)
        jumps_above = knot(knots, index) == knot(knots, index + 1)
        jumps[search] = [jumps_below, jumps_above]
    return jumps


def _gap(choice: _Branch, arrays: dict[Value, Array]) -> Array:
    """Return the first branch of a choice less the second, given the arrays of both."""
    return arrays[choice.first] - (0 if choice.second is None else arrays[choice.second])


def _float_choices(comparison: Operation) -> list[_Branch] | None:
    """List the pairs that a comparison chooses between, if that is its only use and all are floats; else None."""
    choices = _choices(comparison.outputs[0])
    if choices is None or not all(jnp.issubdtype(x.first.shape.dtype, jnp.inexact) for x in choices):
        return None
    return choices
