"""Tell from its trace whether a function is affine in some of its arguments."""

from collections.abc import Collection, Sequence

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var

from jaxode.algebra.series import LINEAR
from jaxode.core.jax_versions import AnyJaxpr, needed_equations, open_jaxpr, shape_of

_OTHER = 2  # A value has degree 0 if it is constant, 1 if it is affine, and more if it is anything else.


def is_affine(closed: AnyJaxpr, positions: Collection[int]) -> bool:
    """Tell whether a jaxpr is certainly affine in the inputs at some positions."""
    return max(_degrees(closed, [int(index in positions) for index in range(len(closed.in_avals))])) < _OTHER


def _degrees(closed: AnyJaxpr, operands: Sequence[int]) -> list[int]:
    jaxpr, _ = open_jaxpr(closed)
    degrees = dict(zip(jaxpr.invars, operands, strict=True))

    def lookup(atom: Var | Literal) -> int:
        return 0 if isinstance(atom, Literal) else degrees.get(atom, 0)

    for equation in needed_equations(jaxpr):
        given = list(map(lookup, equation.invars))
        if equation.primitive.name == "jit":
            degrees.update(zip(equation.outvars, _degrees(equation.params["jaxpr"], given), strict=True))
        elif any(given):
            degrees.update(dict.fromkeys(equation.outvars, _degree(equation, given)))
    return list(map(lookup, jaxpr.outvars))


def _degree(equation: JaxprEqn, operands: list[int]) -> int:
    name = equation.primitive.name
    if not jnp.issubdtype(shape_of(equation.outvars[0].aval).dtype, jnp.inexact):
        return _OTHER
    if name in ("mul", "dot_general") or name == "div" and not operands[1]:
        return sum(operands)
    return max(operands) if name in LINEAR else _OTHER
