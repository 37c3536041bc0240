"""Keep the derivative of a quotient finite where its denominator is huge or tiny, as in a steep Hill term.

A power or an exponential may overflow there, and leave a quotient of zero. Its slope is then zero too, but the chain
rule would multiply that by infinity. JAX's own rule also squares the denominator, which halves the range of floats.

Likewise for the side of a `where` that is not taken, as in where(x > 0, x ** n, 0). It may be NaN or infinite, and in
reverse the chain rule would multiply that by its cotangent of zero.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn, Literal

from jaxode.jaxprs.interpreter import inner_jaxprs
from jaxode.jaxprs.private import CUSTOM_DERIVATIVES, AnyJaxpr, jitted_name, open_jaxpr, shape_of
from jaxode.jaxprs.table import MOVING

_EXPONENTIALS = {"exp", "exp2", "expm1", "cosh", "sinh", "pow"}
_PARTIAL = _EXPONENTIALS | {"sqrt", "rsqrt", "log", "log1p", "asin", "acos", "acosh", "atanh"}  # Not always finite.
_PRODUCTS = {"mul", "integer_pow", "square"}
_SUMS = MOVING | {"add", "sub", "neg", "reduce_sum", "convert_element_type"}


def guarded_equations(closed: AnyJaxpr) -> dict[int, bool]:
    """Find the equations through which no slope may pass while they are not finite.

    Return, by the id of each, whether what reads it then drops it, as a `where` does.
    """
    overflowing = _in_denominators(closed)
    dropped = [*_poles_in_powers(closed, overflowing), *_in_choices(closed)]
    return dict.fromkeys(map(id, overflowing), False) | dict.fromkeys(map(id, dropped), True)


def _is_power_of_quotient(equation: JaxprEqn, quotients: Collection[int]) -> bool:
    """Tell whether it is (a / x)^n, for an n that is not known to be 1 or less."""
    name = equation.primitive.name
    if name == "pow":
        exponent = equation.invars[1]
        is_high = not isinstance(exponent, Literal) or exponent.val > 1
    else:
        is_high = name == "square" or name == "integer_pow" and equation.params["y"] > 1
    return is_high and id(equation.invars[0]) in quotients


def _quotients(closed: AnyJaxpr) -> dict[int, list[JaxprEqn]]:
    """Find the quotients whose divisors may be 0, by the ids of their results; each with the equations that make it.

    One may be written as a product with a reciprocal, and that may have been worked out already.
    """
    found: dict[int, list[JaxprEqn]] = {}
    for equation in open_jaxpr(closed)[0].eqns:
        name = equation.primitive.name
        operands = equation.invars
        if name not in ("div", "mul") or not _is_real(equation):
            continue
        inner = [part for x in operands for part in found.get(id(x), ())] if name == "mul" else []
        divides = name == "div" and (not isinstance(operands[1], Literal) or operands[1].val == 0)
        if divides or inner or any(isinstance(x, Literal) and np.isinf(x.val) for x in operands):
            found[id(equation.outvars[0])] = list({id(x): x for x in [*inner, equation]}.values())
    return found


def _poles_in_powers(closed: AnyJaxpr, overflowing: Sequence[JaxprEqn]) -> list[JaxprEqn]:
    """List the quotients K / x in Hill terms 1 / (1 + (K / x)^n). At x = 0 the term and its slopes are 0."""
    quotients = _quotients(closed)
    powers = [x for x in overflowing if _is_power_of_quotient(x, quotients)]
    return [part for power in powers for part in quotients[id(power.invars[0])]]


def _in_choices(closed: AnyJaxpr) -> list[JaxprEqn]:
    """List those that may not be finite, among the equations whose results only a `where` reads."""
    jaxpr = open_jaxpr(closed)[0]
    guarded = []
    always_read = set(map(id, jaxpr.outvars))
    chosen = []
    for equation in reversed(jaxpr.eqns):
        is_choice = equation.primitive.name == "select_n" or jitted_name(equation) == "_where"
        if always_read.isdisjoint(map(id, equation.outvars)):
            chosen.append(equation)
        else:
            always_read.update(map(id, equation.invars[:1] if is_choice else equation.invars))
    doubtful: set[int] = set()
    for equation in reversed(chosen):
        name = equation.primitive.name
        is_quotient = name == "div" or name == "integer_pow" and equation.params["y"] < 0
        is_partial = name in _PARTIAL or is_quotient and not isinstance(equation.invars[-1], Literal)
        if is_partial or not doubtful.isdisjoint(map(id, equation.invars)):
            doubtful.update(map(id, equation.outvars))
            is_plain = len(equation.outvars) == 1 and _is_real(equation) and not inner_jaxprs(equation)
            guarded += [equation] if is_plain and (is_partial or name in _PRODUCTS) else []
    return guarded


def _in_denominators(closed: AnyJaxpr) -> list[JaxprEqn]:
    """List the quotients whose denominators may overflow, and the exponentials and products that those are made of."""
    equations = [x for x in open_jaxpr(closed)[0].eqns if x.outvars and _is_real(x)]
    growing = set[int]()
    quotients = _quotients(closed)
    for equation in equations:
        name = equation.primitive.name
        operands = equation.invars
        is_exponential = name in _EXPONENTIALS and not (name == "pow" and isinstance(operands[1], Literal))
        is_exponential |= _is_power_of_quotient(equation, quotients)
        if is_exponential or name in _PRODUCTS | _SUMS and growing.intersection(map(id, operands)):
            growing.update(map(id, equation.outvars))
    guarded = []
    dividing = set()
    for equation in reversed(equations):
        name = equation.primitive.name
        operands = equation.invars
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
    """Tell whether a function holds such equations, outside the user's own derivative rules."""
    equations = (x for x in open_jaxpr(closed)[0].eqns if x.primitive.name not in CUSTOM_DERIVATIVES)
    return bool(guarded_equations(closed)) or any(may_overflow(inner) for x in equations for inner in inner_jaxprs(x))


def with_guard(equation: JaxprEqn, function: Callable[..., Array], operands: Sequence[Array], is_chosen: bool) -> Array:
    """Apply the function of a guarded equation, which `is_chosen` if its result is dropped while not finite."""
    arrays = list(operands)
    is_quotient = equation.primitive.name == "div"
    if is_chosen or not is_quotient:
        value = lax.stop_gradient(function(*operands))
        is_lost = ~jnp.isfinite(value) if is_chosen else jnp.isinf(value)
        arrays = [held(is_lost, x) if isinstance(x, jax.core.Tracer) else x for x in operands]
    if is_quotient:
        numerator, denominator = jnp.broadcast_arrays(*arrays)
        # A denominator's slope overflows before it does itself. The quotient has long been negligible by then.
        huge = jnp.finfo(denominator.dtype).max ** 0.5
        size = jnp.abs(denominator)
        is_negligible = jnp.isinf(size) | (size > huge) & (size > huge * jnp.abs(numerator))
        return _quotient(numerator, held(is_negligible, denominator))
    if is_chosen and equation.primitive.name == "pow" and isinstance(arrays[1], jax.core.Tracer):
        # A whole power of a negative base is finite, but has no slope in its exponent.
        arrays[1] = held(arrays[0] < 0, arrays[1])
    return function(*arrays)


def held(is_held: Array, value: Array) -> Array:
    """Return a value, with no slope where a flag is set."""
    return jnp.where(is_held, lax.stop_gradient(value), value)


@jax.custom_jvp
def _quotient(numerator: Array, denominator: Array) -> Array:
    return lax.div(numerator, denominator)


@partial(_quotient.defjvp, symbolic_zeros=True)
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = _quotient(*primals)
    reciprocal = _quotient(jnp.ones_like(primals[1]), primals[1])
    change = jnp.zeros_like(value) if isinstance(tangents[0], SymbolicZero) else tangents[0]
    return value, reciprocal * (change if isinstance(tangents[1], SymbolicZero) else change - value * tangents[1])
