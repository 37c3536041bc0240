"""Estimate how much of an equation's work is on zeros, which unrolled code folds away and a loop does not.

An array's *density* is the share of its elements that do not fold away: 1 for the state, and the share of non-zeros for
a constant. `cost.py` follows densities through a jaxpr with these rules, one equation at a time.
"""

import math
from typing import NamedTuple

from jax.extend.core import JaxprEqn, Literal, Var

from jaxode.jaxprs.table import MOVING

_JOINS = {"concatenate", "stack", "pad"}
_FREE = MOVING | {"gather", "dynamic_slice", "iota", "convert_element_type"}  # Counted as taking no operations.
_PRODUCTS = {"mul", "pow", "div", "and", "select_n"}  # Counted as folding wherever their sparsest operand is zero.


class Content(NamedTuple):
    """What is known of an array's elements.

    Attributes:
        density: The share of them that do not fold away.
        is_constant: Whether all are known while the kernel is built.
    """

    density: float = 1.0
    is_constant: bool = False


class OperationCount(NamedTuple):
    """The operations in one equation, with an elementary function as one.

    Attributes:
        unrolled: Those that are left once zeros have folded away.
        looped: Those that a loop runs.
        density: The density of the result.
    """

    unrolled: float
    looped: float
    density: float


def length_of(atom: Var | Literal) -> int:
    """Return the number of elements in an operand or a result."""
    return math.prod(getattr(atom.aval, "shape", ()))


def result_if_free(equation: JaxprEqn, operands: list[Content]) -> Content | None:
    """Return the content of the result if an equation only moves data or works on constants, and otherwise None."""
    name = equation.primitive.name
    is_constant = all(operand.is_constant for operand in operands)
    if name in _JOINS:
        length = length_of(equation.outvars[0])
        filled = sum(x.density * length_of(atom) for x, atom in zip(operands, equation.invars, strict=True))
        padding = operands[1].density * length if name == "pad" else 0
        return Content(density=min((filled + padding) / max(length, 1), 1), is_constant=is_constant)
    if name in _FREE or not operands:
        return Content(density=operands[0].density if operands else 1, is_constant=is_constant)
    if is_constant:  # What is derived from a sparse constant stays as repetitive, even if it is no longer zero.
        return Content(density=min(operand.density or 1 for operand in operands), is_constant=True)
    return None


def count_operations(equation: JaxprEqn, operands: list[Content]) -> OperationCount:
    """Count the operations in an equation that is not free."""
    name = equation.primitive.name
    length = max(length_of(equation.outvars[0]), 1)
    densities = [operand.density for operand in operands]
    if name == "dot_general":
        return _count_in_dot(equation, operands, length)
    if name.startswith("scatter"):  # The operands are the array, the indices and the updates.
        updates = length_of(equation.invars[2])
        changed = updates * densities[2]
        density = min(densities[0] + changed / length, 1)
        return OperationCount(unrolled=changed, looped=updates + length, density=density)
    if name.startswith(("reduce", "arg", "cum")):
        terms = length_of(equation.invars[0])
        nonzero_terms = terms * densities[0]
        return OperationCount(unrolled=nonzero_terms, looped=terms, density=min(nonzero_terms / length, 1))
    if name in _PRODUCTS and (name != "select_n" or operands[0].is_constant):
        density = min((share for share in densities if share), default=0)
        return OperationCount(unrolled=length * density, looped=length, density=density)
    if name in ("add", "add_any", "sub"):  # An addition is left only where neither term is zero.
        return OperationCount(unrolled=length * min(densities), looped=length, density=min(sum(densities), 1))
    return OperationCount(unrolled=length * max(densities), looped=length, density=max(densities))


def _count_in_dot(equation: JaxprEqn, operands: list[Content], length: int) -> OperationCount:
    """Count a multiplication and an addition for each term of a matrix product with `length` results.

    A loop too skips the zeros of a constant matrix.
    """
    left_shape = getattr(equation.invars[0].aval, "shape", ())
    (left_contracted_axes, _), _ = equation.params["dimension_numbers"]
    terms = length * math.prod(left_shape[axis] for axis in left_contracted_axes)
    nonzero_terms = terms * math.prod(operand.density for operand in operands)
    looped_share = math.prod(operand.density for operand in operands if operand.is_constant)
    return OperationCount(
        unrolled=2 * nonzero_terms, looped=2 * terms * looped_share, density=min(nonzero_terms / length, 1)
    )
