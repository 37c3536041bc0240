"""Choose what the solver must watch, so that no change of a trigger is missed, even one that lasts an instant.

The solver finds where a comparison's two sides cross. A sawtooth such as `time - 24 floor(time / 24)` jumps to 0
without crossing it, and `abs(time - 5)` only touches it. So each is written in terms of something that does cross:
the floor's argument a whole number, and `time - 5` zero.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from jaxode.sbml.formulas import COMPARISONS, TIME, Formula, Formulas
from jaxode.sbml.whole_numbers import ROUNDINGS, is_inexact

_STEPWISE = {*COMPARISONS, "floor", "ceiling", "quotient", "and", "or", "xor", "not", "implies"}


class Watched(NamedTuple):
    """The formulas whose values are held between resets. In each list, one that lies within another comes first.

    Attributes:
        comparisons: Those whose truth is held.
        floors: Those whose whole number is held.
        derived: The comparisons that can change only when something else that is held does.
        delicate: The comparisons and floors that may decide a trigger for just an instant, and whose rounding is
            more than the sizes of their terms show.
        aliases: For a comparison in the rates that was rewritten, the one that is held in its place.
    """

    comparisons: list[Formula]
    floors: list[Formula]
    derived: set[Formula]
    delicate: list[Formula]
    aliases: dict[Formula, Formula]


def choose_watched(
    formulas: Formulas, triggers: Sequence[Formula], in_rates: dict[Formula, Formula], states: Collection[str]
) -> Watched:
    """Decide what to hold.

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
    sliding = _sliding(formulas, roots, moving)
    floors = {floor for part in comparisons for floor in _floors_to_hold(formulas, part, sliding)}
    held = {*comparisons, *floors}
    derived = set()
    delicate = floors & of_states
    equalities = {part for trigger in triggers for part in _equalities(formulas, trigger)}
    for part in comparisons:
        inputs = formulas.reach(terms[part].operands, stop=held.__contains__)
        if not any(terms[x].name in moving for x in inputs):
            derived.add(part)
        elif not floors.isdisjoint(inputs) or part in equalities and part in of_states:
            delicate.add(part)
    return Watched(
        comparisons=comparisons,
        floors=sorted(floors),
        derived=derived,
        delicate=sorted(delicate),
        aliases={old: new for old, new in in_rates.items() if old != new},
    )


def moving_floors(formulas: Formulas, roots: Sequence[Formula], moving: Collection[str]) -> list[Formula]:
    """List the floors in some formulas whose arguments vary continuously with the `moving` symbols."""
    terms = formulas.terms
    sliding = _sliding(formulas, roots, moving)
    return [x for x in formulas.reach(roots) if terms[x].operation == "floor" and terms[x].operands[0] in sliding]


def rewritten(formulas: Formulas, root: Formula, moving: Collection[str]) -> Formula:
    """Return an equal formula, in which `floor` is the only rounding of what varies with the `moving` symbols.

    Where such a formula is compared with 0, its absolute values and even powers give way to comparisons too.
    """
    sliding = _sliding(formulas, [root], moving)
    zero = formulas.number(0)
    new: dict[Formula, Formula] = {}
    for part in formulas.reach([root]):
        operation, old_operands = formulas.terms[part][:2]
        operands = [new[x] for x in old_operands]
        slides = not sliding.isdisjoint(old_operands)
        if slides and operation in ROUNDINGS:
            new[part] = _by_floor(formulas, operation, *operands)
        elif slides and operation in COMPARISONS and zero in operands:
            new[part] = formulas.apply(operation, *(_of_same_sign(formulas, side) for side in operands))
        else:
            new[part] = formulas.apply(operation, *operands) if operands else part
    return new[root]


def is_nonzero(formulas: Formulas, x: Formula) -> Formula:
    """Return the truth of x > 0 or x < 0."""
    zero = formulas.number(0)
    return formulas.apply("or", formulas.apply("gt", x, zero), formulas.apply("gt", zero, x))


def _by_floor(formulas: Formulas, operation: str, *operands: Formula) -> Formula:
    """ceiling(x) = -floor(-x), quotient(a, b) = sign(a / b) floor(|a / b|), and rem(a, b) = a - b quotient(a, b)."""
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
    """Return a formula with the sign of another, in which each factor |x|, x^2n or x x is 1, or 0 where x is."""
    terms = formulas.terms
    new: dict[Formula, Formula] = {}
    keeping = ("abs", "power", "root", "times", "divide", "negative")
    for part in formulas.reach([root], stop=lambda part: terms[part].operation not in keeping):
        operation, operands = terms[part][:2]
        exponent = terms[operands[1]].value if operation == "power" else 0.0  # It is 0 unless it is a plain number.
        if operation == "abs" or exponent > 0 and exponent % 2 == 0:
            new[part] = _sign_of_square(formulas, new[operands[0]])
        elif exponent > 0 or operation == "root" and terms[operands[0]].value > 0:
            new[part] = formulas.apply(operation, *(new[x] for x in operands))
        elif operation == "times":
            factors = [_sign_of_square(formulas, new[x]) if operands.count(x) % 2 == 0 else new[x] for x in operands]
            new[part] = formulas.apply(operation, *factors)
        elif operation in ("divide", "negative"):
            new[part] = formulas.apply(operation, new[operands[0]], *operands[1:])
        else:
            new[part] = part
    return new[root]


def _sliding(formulas: Formulas, roots: Iterable[Formula], moving: Collection[str]) -> set[Formula]:
    """Return the parts of some formulas that vary continuously with the `moving` symbols, and not just by steps."""
    found: set[Formula] = set()
    for part in formulas.reach(roots):
        term = formulas.terms[part]
        operands = term.operands[1:] if term.operation == "if" else term.operands
        if term.name in moving or term.operation not in _STEPWISE and not found.isdisjoint(operands):
            found.add(part)
    return found


def _floors_to_hold(formulas: Formulas, comparison: Formula, sliding: set[Formula]) -> list[Formula]:
    """Return the floors in a comparison that need it. Each step of a floor that is held restarts the solver.

    A lone staircase, as in floor(1000 time) >= 5, keeps each value for a while and needs none of that; unless it is
    the floor of a logarithm or a root, which may lie a rounding short of its step.
    """
    terms = formulas.terms
    sides = formulas.terms[comparison].operands
    parts = formulas.reach(sides, stop=lambda part: terms[part].operation in COMPARISONS)
    floors = [x for x in parts if terms[x].operation == "floor" and terms[x].operands[0] in sliding]
    if len(floors) > 1 or not sliding.isdisjoint(sides):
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
