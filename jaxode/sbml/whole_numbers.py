"""Make a logarithm, a root or a power exact where its true value is a whole number.

In floating point, ln(1000) / ln(10) is 2.9999999999999996. That is harmless until it is compared or rounded.
"""

from collections.abc import Iterable, Sequence
from types import ModuleType

import numpy as np
from jax import lax

from jaxode.sbml.formulas import COMPARISONS, Formula, Formulas, Value

ROUNDINGS = ("floor", "ceiling", "quotient", "rem")
_DECIDING = {*COMPARISONS, *ROUNDINGS, "factorial", "and", "or", "xor", "not", "implies"}
_ERROR = 4  # In roundings: of two logarithms and their quotient, or of a power, with some to spare.


def is_inexact(formulas: Formulas, formula: Formula) -> bool:
    """Tell whether a formula's last operation can miss a whole number that is its true value."""
    terms = formulas.terms
    operation, operands, _, _ = terms[formula]
    if operation == "divide":  # A change of base.
        return all(terms[x].operation in ("ln", "log") for x in operands)
    if operation == "power":  # Products and square roots are exact if their results can be.
        exponent = terms[operands[1]]
        return exponent.operation != "number" or (exponent.value % 1 != 0 and exponent.value != 0.5)
    if operation == "root":
        degree = terms[operands[0]]
        return degree.value != 2
    return operation in ("log", "ln", "exp")


def decided_on(formulas: Formulas, roots: Iterable[Formula]) -> set[Formula]:
    """Return the parts of some formulas that lead to a comparison, a rounding or a truth."""
    terms = formulas.terms
    operands = list[Formula]()
    for part in formulas.reach(roots):
        if terms[part].operation in _DECIDING:
            operands += terms[part].operands
        elif terms[part].operation == "if":
            operands.append(terms[part].operands[0])
    return set(formulas.reach(operands))


def snapped(xp: ModuleType, operation: str, operands: Sequence[Value], result: Value) -> Value:
    """Return an operation's result, or the whole number that it is within its error of. The derivative is unchanged.

    Args:
        xp: `numpy` or `jax.numpy`.
        operation: The last operation of a formula for which `is_inexact` holds.
        operands: The values of the operation's operands.
        result: The value that the operation gave.
    """
    eps = xp.finfo(result.dtype).eps
    whole = xp.round(result)
    size = xp.abs(whole)
    # A rounding in the exponent of q = b^x changes q by ln(q) roundings.
    roundings = _ERROR + xp.log(xp.maximum(size, 1)) if operation in ("power", "root", "exp") else _ERROR
    is_close = xp.abs(whole - result) <= roundings * eps * size
    if (
        operation == "log"
    ):  # A logarithm is so flat that 10^14 - 1 would pass too, so check that base^whole gives x back.
        base, x = operands
        is_close &= xp.abs(xp.power(base, whole) - x) <= size * eps * x
    if xp is np:
        return whole if is_close else result
    return result + lax.stop_gradient(xp.where(is_close, whole - result, 0))
