"""Tell from its trace whether a function is constant or affine in some of its arguments."""

from collections.abc import Collection, Sequence

import jax
from jax.extend.core import JaxprEqn

from jaxode.jaxprs.interpreter import Interpreter
from jaxode.jaxprs.liveness import Flags
from jaxode.jaxprs.private import CUSTOM_DERIVATIVES, AnyJaxpr, Constant
from jaxode.jaxprs.table import LINEAR, Nature, name_of, nature_of

# The degrees that a value can have, as a polynomial in some arguments.
CONSTANT = 0
AFFINE = 1
CURVED = 2  # Any higher degree, or no polynomial at all.


def degree_of(name: str, operands: Sequence[int]) -> int:
    """Return the degree of a primitive's result, given those of its operands."""
    if not any(operands):
        return CONSTANT
    if nature_of(name) is Nature.PRODUCT:
        return min(sum(operands), CURVED)
    is_linear = name in LINEAR or (name == "div" and operands[1] == CONSTANT)
    return max(operands) if is_linear else CURVED


class _Degrees(Interpreter[int]):
    """Carries the degree of each value.

    Callers find the coefficients of an affine function by differentiating it. So whatever changes a derivative, as a
    custom rule or `stop_gradient` does, counts as curved.
    """

    unused = CONSTANT

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> int:
        return CONSTANT

    def call(self, equation: JaxprEqn, called: AnyJaxpr, operands: list[int], used: Flags) -> Sequence[int]:
        if equation.primitive.name in CUSTOM_DERIVATIVES:
            return self.primitive(equation, operands, used)
        return self.run(called, operands, used)

    def primitive(self, equation: JaxprEqn, operands: list[int], used: Flags) -> Sequence[int]:
        name = name_of(equation)
        degree = CURVED if name == "stop_gradient" and any(operands) else degree_of(name, operands)
        return [degree] * len(used)


def is_affine(closed: AnyJaxpr, positions: Collection[int]) -> bool:
    """Tell whether a jaxpr is certainly affine in the inputs at some positions."""
    operands = [AFFINE if index in positions else CONSTANT for index in range(len(closed.in_avals))]
    return max(_Degrees().run(closed, operands)) <= AFFINE
