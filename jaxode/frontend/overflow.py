"""Keep the derivative of a quotient finite where its denominator is huge or tiny, as in a steep Hill term.

A power or an exponential may overflow there, and leave a quotient of zero. Its slope is then zero too, but the chain
rule would multiply that by infinity. JAX's own rule also squares the denominator, which halves the range of floats.

The same holds for the side of a `where` that is not taken, as in where(x > 0, x ** n, 0). It may be NaN or infinite,
and in reverse the chain rule would multiply that by its cotangent of zero.

The equations at which either can happen are *guarded*: no slope passes them while they are not finite.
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
_NOT_ALWAYS_FINITE = _EXPONENTIALS | {"sqrt", "rsqrt", "log", "log1p", "asin", "acos", "acosh", "atanh"}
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
    """Among the equations whose results only a `where` reads, list those that may not be finite, and their products."""
    guarded = []
    may_be_infinite: set[int] = set()
    for equation in _read_only_by_choices(closed):
        name = equation.primitive.name
        is_quotient = name == "div" or (name == "integer_pow" and equation.params["y"] < 0)
        is_source = name in _NOT_ALWAYS_FINITE or (is_quotient and not isinstance(equation.invars[-1], Literal))
        if is_source or not may_be_infinite.isdisjoint(map(id, equation.invars)):
            may_be_infinite.update(map(id, equation.outvars))
            is_plain = len(equation.outvars) == 1 and _is_real(equation) and not inner_jaxprs(equation)
            if is_plain and (is_source or name in _PRODUCTS):
                guarded.append(equation)
    return guarded


def _read_only_by_choices(closed: AnyJaxpr) -> list[JaxprEqn]:
    """List, in order, the equations whose results reach the outputs only as a side of some `where`."""
    jaxpr = open_jaxpr(closed)[0]
    always_read = set(map(id, jaxpr.outvars))
    found = []
    for equation in reversed(jaxpr.eqns):
        if always_read.isdisjoint(map(id, equation.outvars)):
            found.append(equation)
        else:  # Of a choice, only the condition is always read.
            is_choice = equation.primitive.name == "select_n" or jitted_name(equation) == "_where"
            always_read.update(map(id, equation.invars[:1] if is_choice else equation.invars))
    return found[::-1]


def _in_denominators(closed: AnyJaxpr) -> list[JaxprEqn]:
    """List the quotients whose denominators may overflow, and the exponentials and products that those are made of."""
    equations = [x for x in open_jaxpr(closed)[0].eqns if x.outvars and _is_real(x)]
    growing = _growing(equations, _quotients(closed))
    guarded = []
    in_denominator = set()
    for equation in reversed(equations):
        name = equation.primitive.name
        operands = equation.invars
        if name == "div" and id(operands[1]) in growing:
            guarded.append(equation)
            in_denominator.add(id(operands[1]))
        elif any(id(result) in in_denominator for result in equation.outvars):
            if name not in _SUMS:
                guarded.append(equation)
            if name not in _EXPONENTIALS:
                in_denominator.update(growing.intersection(map(id, operands)))
    return guarded


def _growing(equations: Sequence[JaxprEqn], quotients: Collection[int]) -> set[int]:
    """Return the ids of the values that may overflow: exponentials, high powers, and sums and products of those."""
    growing: set[int] = set()
    for equation in equations:
        name = equation.primitive.name
        operands = equation.invars
        is_fixed_power = name == "pow" and isinstance(operands[1], Literal)
        is_exponential = (name in _EXPONENTIALS and not is_fixed_power) or _is_power_of_quotient(equation, quotients)
        if is_exponential or (name in _PRODUCTS | _SUMS and growing.intersection(map(id, operands))):
            growing.update(map(id, equation.outvars))
    return growing


def _is_real(equation: JaxprEqn) -> bool:
    return jnp.issubdtype(shape_of(equation.outvars[0].aval).dtype, jnp.floating)


def may_overflow(closed: AnyJaxpr) -> bool:
    """Tell whether a function holds any equation that needs a guard, outside the user's own derivative rules."""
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
    """Differentiate q = a / b as (da - q db) / b, which never squares the denominator."""
    numerator, denominator = primals
    d_numerator, d_denominator = tangents
    value = _quotient(numerator, denominator)
    reciprocal = _quotient(jnp.ones_like(denominator), denominator)
    change = jnp.zeros_like(value) if isinstance(d_numerator, SymbolicZero) else d_numerator
    if not isinstance(d_denominator, SymbolicZero):
        change = change - value * d_denominator
    return value, reciprocal * change
