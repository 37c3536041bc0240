"""Check from its trace that a noise function is linear in dw.

That takes two tests. If JAX can transpose g in dw, then g is affine in dw. If g also vanishes with dw, it is linear.
For example, `sigma * dw**2` fails the first test, and `sigma * dw + 1` the second.
"""

from collections.abc import Sequence
from enum import Enum, auto

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.core.layout import is_traced
from jaxode.jaxprs.interpreter import Interpreter
from jaxode.jaxprs.liveness import Flags, needs
from jaxode.jaxprs.private import AnyJaxpr, Branches, Constant, evaluate_jaxpr, shape_of
from jaxode.jaxprs.table import LINEAR, Nature, name_of, nature_of

_EXAMPLE = "as in `return sigma * y * dw`"


class _AtZero(Enum):
    """What a value is if dw is zero."""

    ZERO = auto()  # It is zero whatever dw is.
    VANISHES = auto()  # It depends on dw, and is zero with it.
    ANYTHING = auto()  # It is not known to be zero.


class _Vanishing(Interpreter[_AtZero]):
    """Follows zeros through a function that is known to be affine in dw."""

    unused = _AtZero.ANYTHING

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> _AtZero:
        is_known = not is_traced(value) and not jnp.issubdtype(shape.dtype, jax.dtypes.extended)
        return _AtZero.ZERO if is_known and not np.any(np.asarray(value)) else _AtZero.ANYTHING

    def primitive(self, equation: JaxprEqn, operands: list[_AtZero], used: Flags) -> Sequence[_AtZero]:
        """Classify an operation's results. As g is affine, any operation but a sum can only scale what vanishes."""
        name = name_of(equation)
        if nature_of(name) is Nature.INDEXES:  # Its indices and conditions only say where the numbers go.
            kinds = (shape_of(atom.aval).dtype.kind for atom in equation.invars)
            operands = [operand for operand, kind in zip(operands, kinds, strict=True) if kind in "fc"]
        if name in LINEAR:
            return [_sum_of(operands)] * len(used)
        if _AtZero.VANISHES in operands:
            return [_AtZero.VANISHES] * len(used)
        is_zero = nature_of(name) is Nature.PRODUCT and _AtZero.ZERO in operands
        return [_AtZero.ZERO if is_zero else _AtZero.ANYTHING] * len(used)

    def branches(self, equation: JaxprEqn, cond: Branches[_AtZero]) -> Sequence[_AtZero]:
        results = [self.run(function, cond.operands) for function in cond.functions]
        return [_sum_of(cases) for cases in zip(*results, strict=True)]


def _sum_of(terms: Sequence[_AtZero]) -> _AtZero:
    """Classify a sum of some values, or a choice among them."""
    if _AtZero.ANYTHING in terms or not terms:
        return _AtZero.ANYTHING
    return _AtZero.VANISHES if _AtZero.VANISHES in terms else _AtZero.ZERO


def check_linear(g: AnyJaxpr, closure: Sequence[Constant]) -> None:
    """Raise an error unless g is linear in its last input, dw. Its first inputs have the values in `closure`."""
    *others, dw = map(shape_of, g.in_avals)
    analysis = _Vanishing()
    operands = [analysis.constant(value, shape) for value, shape in zip(closure, others, strict=False)]
    operands += [_AtZero.ANYTHING] * (len(others) - len(closure)) + [_AtZero.VANISHES]
    (result,) = analysis.run(g, operands)
    if result is not _AtZero.ZERO and not needs(g).inputs[-1]:
        raise ValueError(f"The noise's g(t, y, args, dw) ignores dw. It must multiply by it, {_EXAMPLE}.")

    def transposed(others: list[jax.Array], cotangent: jax.Array) -> tuple[jax.Array]:
        return jax.linear_transpose(lambda dw: evaluate_jaxpr(g, *others, dw)[0], dw)(cotangent)

    try:
        jax.eval_shape(transposed, others, shape_of(g.out_avals[0]))
    except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
        raise ValueError(f"The noise's g(t, y, args, dw) must be linear in dw, {_EXAMPLE}.") from error
    if result is _AtZero.ANYTHING:
        raise ValueError(
            "The noise's g(t, y, args, dw) must be linear in dw, but it holds a term without dw. "
            "Move that term to f; for a component that has no noise, write 0."
        )
