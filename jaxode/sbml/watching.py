"""Choose what the solver must watch, so that no change of a trigger is missed, even one that lasts an instant.

The solver finds where a comparison's two sides cross. A sawtooth such as `time - 24 floor(time / 24)` jumps to 0
without crossing it, and `abs(time - 5)` only touches it. So each is written in terms of something that does cross:
the floor's argument crosses a whole number, and `time - 5` crosses zero.

A comparison or a floor that is watched has its value stored in the state, and is held at that until the next reset.
The `moving` symbols are the time and the states that change continuously.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from jaxode.sbml.formulas import COMPARISONS, TIME, Formula, Formulas
from jaxode.sbml.whole_numbers import ROUNDINGS, is_inexact

_STEPWISE = {*COMPARISONS, "floor", "ceiling", "quotient", "and", "or", "xor", "not", "implies"}
# The operations whose sign follows from the signs of their operands, at least in the cases that `_of_same_sign` takes.
_OF_SIGNS = ("abs", "power", "root", "times", "divide", "negative")


class Watched(NamedTuple):
    """The formulas whose values are held between resets. In each list, one that lies within another comes first.

    Attributes:
        comparisons: The comparisons whose truths are held.
        floors: The floors whose whole numbers are held.
        derived: The comparisons that can change only when another held value does, and so need no margin.
        sensitive: The comparisons and floors that may decide a trigger for just an instant, and whose rounding is
            more than the sizes of their terms show. They allow for their `margins.propagated_size` too.
        aliases: For a comparison in the rates that was rewritten, the comparison that is held in its place.
    """

    comparisons: list[Formula]
    floors: list[Formula]
    derived: set[Formula]
    sensitive: list[Formula]
    aliases: dict[Formula, Formula]


def choose_watched(
    formulas: Formulas, triggers: Sequence[Formula], in_rates: dict[Formula, Formula], states: Collection[str]
) -> Watched:
    """Decide which comparisons and floors to hold.

    Args:
        formulas: The graph.
        triggers: The triggers, after `rewritten`.
        in_rates: The comparisons in the rates that must be held too, each with what `rewritten` made of it.
        states: The states that change continuously.
    """
    terms = formulas.terms
    moving = {TIME, *states}
    roots = [*triggers, *in_rates.values()]
    changing = formulas.dependents(roots, moving)
    of_states = formulas.dependents(roots, states)
    comparisons = sorted(part for part in changing if terms[part].operation in COMPARISONS)
    continuous = _continuous_parts(formulas, roots, moving)
    floors = {floor for part in comparisons for floor in _floors_to_hold(formulas, part, continuous)}
    held = {*comparisons, *floors}
    equalities = {part for trigger in triggers for part in _equalities(formulas, trigger)}
    derived = set()
    sensitive = floors & of_states
    for comparison in comparisons:
        inputs = formulas.reach(terms[comparison].operands, stop=held.__contains__)
        is_moving = any(terms[part].name in moving for part in inputs)
        has_held_floor = not floors.isdisjoint(inputs)
        is_equality_on_state = comparison in equalities and comparison in of_states
        if not is_moving:
            derived.add(comparison)
        elif has_held_floor or is_equality_on_state:
            sensitive.add(comparison)
    return Watched(
        comparisons=comparisons,
        floors=sorted(floors),
        derived=derived,
        sensitive=sorted(sensitive),
        aliases={old: new for old, new in in_rates.items() if old != new},
    )


def moving_floors(formulas: Formulas, roots: Sequence[Formula], moving: Collection[str]) -> list[Formula]:
    """List the floors in some formulas whose arguments vary continuously with the `moving` symbols."""
    continuous = _continuous_parts(formulas, roots, moving)
    return _floors_of(formulas, formulas.reach(roots), continuous)


def _floors_of(formulas: Formulas, parts: Iterable[Formula], arguments: set[Formula]) -> list[Formula]:
    """List the `parts` that are the floor of one of the `arguments`."""
    terms = formulas.terms
    return [part for part in parts if terms[part].operation == "floor" and terms[part].operands[0] in arguments]


def rewritten(formulas: Formulas, root: Formula, moving: Collection[str]) -> Formula:
    """Return an equal formula, in which `floor` is the only rounding of what varies with the `moving` symbols.

    Where such a formula is compared with 0, its absolute values and even powers give way to comparisons too.
    """
    continuous = _continuous_parts(formulas, [root], moving)
    zero = formulas.number(0)
    new: dict[Formula, Formula] = {}
    for part in formulas.reach([root]):
        operation, old_operands, _, _ = formulas.terms[part]
        operands = [new[x] for x in old_operands]
        is_of_continuous = not continuous.isdisjoint(old_operands)
        if is_of_continuous and operation in ROUNDINGS:
            new[part] = _by_floor(formulas, operation, *operands)
        elif is_of_continuous and operation in COMPARISONS and zero in operands:
            new[part] = formulas.apply(operation, *(_of_same_sign(formulas, side) for side in operands))
        else:
            new[part] = formulas.apply(operation, *operands) if operands else part
    return new[root]


def is_nonzero(formulas: Formulas, x: Formula) -> Formula:
    """Return the truth of x > 0 or x < 0."""
    zero = formulas.number(0)
    return formulas.apply("or", formulas.apply("gt", x, zero), formulas.apply("gt", zero, x))


def _by_floor(formulas: Formulas, operation: str, *operands: Formula) -> Formula:
    """Write one of the `ROUNDINGS` in terms of `floor`.

    ceiling(x) = -floor(-x)
    quotient(a, b) = sign(a / b) floor(|a / b|)
    rem(a, b) = a - b quotient(a, b)
    """
    apply = formulas.apply
    if operation == "floor":
        return apply("floor", *operands)
    if operation == "ceiling":
        return apply("negative", apply("floor", apply("negative", *operands)))
    dividend, divisor = operands
    ratio = apply("divide", dividend, divisor)
    whole = apply("floor", apply("abs", ratio))
    quotient = apply("if", apply("geq", ratio, formulas.number(0)), whole, apply("negative", whole))
    if operation == "quotient":
        return quotient
    remainder = apply("minus", dividend, apply("times", divisor, quotient))
    # A period of 0 or infinity may switch an event off, and there the product would be 0 times infinity.
    remainder = apply("if", apply("gt", formulas.number(math.inf), apply("abs", divisor)), remainder, dividend)
    return apply("if", is_nonzero(formulas, divisor), remainder, formulas.number(math.nan))


def _sign_of_square(formulas: Formulas, x: Formula) -> Formula:
    """Return what is 1 where x is not 0, 0 where it is, and NaN where it is NaN."""
    zero = formulas.number(0)
    otherwise = formulas.apply("if", formulas.apply("geq", x, zero), zero, formulas.number(math.nan))
    return formulas.apply("if", is_nonzero(formulas, x), formulas.number(1), otherwise)


def _of_same_sign(formulas: Formulas, root: Formula) -> Formula:
    """Return a formula that has the sign of `root`, in which no factor only touches zero.

    Each factor |x|, x^2n or x x is replaced by `_sign_of_square(x)`, which compares x itself with 0.
    """
    terms = formulas.terms
    new: dict[Formula, Formula] = {}
    for part in formulas.reach([root], stop=lambda part: terms[part].operation not in _OF_SIGNS):
        operation, operands, _, _ = terms[part]
        exponent = terms[operands[1]].value if operation == "power" else 0.0  # It is 0 unless it is a plain number.
        is_even_power = exponent > 0 and exponent % 2 == 0
        is_positive_root = operation == "root" and terms[operands[0]].value > 0
        if operation == "abs" or is_even_power:
            new[part] = _sign_of_square(formulas, new[operands[0]])
        elif exponent > 0 or is_positive_root:
            new[part] = formulas.apply(operation, *(new[x] for x in operands))
        elif operation == "times":
            factors = [_sign_of_square(formulas, new[x]) if operands.count(x) % 2 == 0 else new[x] for x in operands]
            new[part] = formulas.apply(operation, *factors)
        elif operation in ("divide", "negative"):
            new[part] = formulas.apply(operation, new[operands[0]], *operands[1:])
        else:
            new[part] = part
    return new[root]


def _continuous_parts(formulas: Formulas, roots: Iterable[Formula], moving: Collection[str]) -> set[Formula]:
    """Return the parts of some formulas that vary continuously with the `moving` symbols, and not just by steps."""
    found: set[Formula] = set()
    for part in formulas.reach(roots):
        term = formulas.terms[part]
        operands = term.operands[1:] if term.operation == "if" else term.operands  # A condition only makes it step.
        follows_operand = term.operation not in _STEPWISE and not found.isdisjoint(operands)
        if term.name in moving or follows_operand:
            found.add(part)
    return found


def _floors_to_hold(formulas: Formulas, comparison: Formula, continuous: set[Formula]) -> list[Formula]:
    """Return the floors in a comparison that must be held. Each step of a held floor restarts the solver.

    A lone staircase, as in floor(1000 time) >= 5, keeps each value for a while and need not be held; unless it is
    the floor of a logarithm or a root, which may lie a rounding short of its step.
    """
    terms = formulas.terms
    sides = terms[comparison].operands
    parts = formulas.reach(sides, stop=lambda part: terms[part].operation in COMPARISONS)
    floors = _floors_of(formulas, parts, continuous)
    if len(floors) > 1 or not continuous.isdisjoint(sides):
        return floors

    def is_of_inexact(floor: Formula) -> bool:
        (argument,) = terms[floor].operands
        is_ceiling = terms[argument].operation == "negative"
        return is_inexact(formulas, terms[argument].operands[0] if is_ceiling else argument)

    return list(filter(is_of_inexact, floors))


def _equalities(formulas: Formulas, trigger: Formula) -> list[Formula]:
    """List the comparisons in a trigger that share their two sides with another, as a >= b and b >= a do."""
    terms = formulas.terms
    sides = {x: frozenset(terms[x].operands) for x in formulas.reach([trigger]) if terms[x].operation in COMPARISONS}
    counts = Counter(sides.values())
    return [part for part, pair in sides.items() if counts[pair] > 1]
