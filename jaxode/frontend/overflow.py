"""Keep the derivative of a quotient finite where its denominator is huge or tiny, as in a steep Hill term.

A power or an exponential may overflow there, and leave a quotient of zero. Its slope is then zero too, but the chain
rule would multiply that by infinity. JAX's own rule also squares the denominator, which halves the range of floats.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn, Literal

from jaxode.jaxprs.interpreter import inner_jaxprs
from jaxode.jaxprs.private import CUSTOM_DERIVATIVES, AnyJaxpr, open_jaxpr, shape_of
from jaxode.jaxprs.table import MOVING

_EXPONENTIALS = {"exp", "exp2", "expm1", "cosh", "sinh", "pow"}
_PRODUCTS = {"mul", "integer_pow", "square"}
_SUMS = MOVING | {"add", "sub", "neg", "reduce_sum", "convert_element_type"}


def guarded_equations(closed: AnyJaxpr) -> list[JaxprEqn]:
    """List the quotients whose denominators may overflow, and the exponentials and products that those are made of."""
    equations = [x for x in open_jaxpr(closed)[0].eqns if x.outvars and _is_real(x)]
    growing: set[int] = set()
    for equation in equations:
        name, operands = equation.primitive.name, equation.invars
        is_exponential = name in _EXPONENTIALS and not (name == "pow" and isinstance(operands[1], Literal))
        if is_exponential or name in _PRODUCTS | _SUMS and growing.intersection(map(id, operands)):
            growing.update(map(id, equation.outvars))
    guarded, dividing = [], set()
    for equation in reversed(equations):
        name, operands = equation.primitive.name, equation.invars
        if name == "div" and id(operands[1]) in growing:
            guarded.append(equation)
            dividing.add(id(operands[1]))
        elif any(id(result) in dividing for result in equation.outvars):
            guarded += [equation] * (name not in _SUMS)
            dividing.update(() if name in _EXPONENTIALS else growing.intersection(map(id, operands)))
    return guarded


def _is_real(equation: JaxprEqn) -> bool:
    return jnp.issubdtype(shape_of(equation.outvars[0].aval).dtype, jnp.floating)


def may_overflow(closed: AnyJaxpr) -> bool:
    """Tell whether a function holds such a quotient, outside the user's own derivative rules."""
    equations = (x for x in open_jaxpr(closed)[0].eqns if x.primitive.name not in CUSTOM_DERIVATIVES)
    return bool(guarded_equations(closed)) or any(may_overflow(inner) for x in equations for inner in inner_jaxprs(x))


def with_guard(equation: JaxprEqn, function: Callable[..., Array], operands: Sequence[Array]) -> Array:
    """Apply the function of a guarded equation, so that no slope passes through what is infinite."""
    if equation.primitive.name == "div":
        numerator, denominator = jnp.broadcast_arrays(*operands)
        return _quotient(numerator, held(jnp.isinf(denominator), denominator))
    is_infinite = jnp.isinf(lax.stop_gradient(function(*operands)))
    return function(*(held(is_infinite, x) if isinstance(x, jax.core.Tracer) else x for x in operands))


def held(is_held: Array, value: Array) -> Array:
    """Return a value, with no slope where a flag is set."""
    return jnp.where(is_held, lax.stop_gradient(value), value)


@jax.custom_jvp
def _quotient(numerator: Array, denominator: Array) -> Array:
    return lax.div(numerator, denominator)


@partial(_quotient.defjvp, symbolic_zeros=True)
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, reciprocal = _quotient(*primals), _quotient(jnp.ones_like(primals[1]), primals[1])
    change = jnp.zeros_like(value) if isinstance(tangents[0], SymbolicZero) else tangents[0]
    return value, reciprocal * (change if isinstance(tangents[1], SymbolicZero) else change - value * tangents[1])
