"""Bound a JAX function over intervals of its arguments. Rounding is not directed, so callers leave some slack."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from jaxode.core.jax_versions import AnyJaxpr, bind, called_jaxpr, needs, open_jaxpr, shape_of


class Interval(NamedTuple):
    """Bounds on each element of an array. For truths, `low` means certainly and `high` possibly."""

    low: Array
    high: Array


class Unbounded(Exception):
    """There is no rule for a primitive, which the message names."""


Operand = Interval | Array
Apply = Callable[..., list[Array]]

MOVES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "pad", "concatenate", "stack"}
MOVES |= {"unstack", "split", "tile", "copy", "stop_gradient", "name", "optimization_barrier", "pvary"}
INDEXED = {"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add"}
_RISING = MOVES | INDEXED | {"add", "add_any", "reduce_sum", "cumsum", "max", "min", "clamp", "convert_element_type"}
_RISING |= {"reduce_max", "reduce_min", "floor", "ceil", "round", "sign", "exp", "exp2", "expm1", "log", "log2"}
_RISING |= {"log1p", "sqrt", "cbrt", "tanh", "logistic", "erf", "atan", "sinh", "asinh", "asin", "atanh", "acosh"}
_RISING |= {"and", "or", "reduce_and", "reduce_or"}
_FALLING = {"neg", "rsqrt", "erfc", "acos", "not"}


def _wide(x: Operand) -> Interval:
    return x if isinstance(x, Interval) else Interval(x, x)


def _hull(*values: Array) -> Interval:
    return Interval(reduce(jnp.minimum, values), reduce(jnp.maximum, values))


def _anything_if(condition: Array, x: Interval) -> Interval:
    return Interval(jnp.where(condition, -jnp.inf, x.low), jnp.where(condition, jnp.inf, x.high))


def _spans_zero(x: Interval) -> Array:
    return (x.low <= 0) & (x.high >= 0)


def _corners(apply: Apply, a: Operand, b: Operand) -> Interval:
    """Bound a function that is monotonic in each operand while the other is held."""
    lefts, rights = (x if isinstance(x, Interval) else (x,) for x in (a, b))
    return _hull(*(apply(left, right)[0] for left in lefts for right in rights))


def _magnitude(x: Interval) -> Interval:
    return Interval(jnp.maximum(jnp.maximum(x.low, -x.high), 0), jnp.maximum(-x.low, x.high))


def _even(apply: Apply, x: Interval) -> Interval:
    return _hull(*(apply(end)[0] for end in _magnitude(x)))


def _integer_power(apply: Apply, x: Interval, exponent: int) -> Interval:
    if exponent % 2 == 0:
        return _even(apply, x)
    return _anything_if(_spans_zero(x) & (exponent < 0), _hull(apply(x.low)[0], apply(x.high)[0]))


def _power(apply: Apply, base: Operand, exponent: Operand) -> Interval:
    """A negative base has a whole exponent, and then the power is monotonic on each side of zero."""
    ends, (low, high) = _corners(apply, base, exponent), _wide(base)
    at_zero = _corners(apply, jnp.clip(0, low, high), exponent)
    return _anything_if((low < 0) & (high >= 0) & (_wide(exponent).low < 0), _hull(*ends, *at_zero))


def _wave(apply: Apply, x: Interval, crest: float) -> Interval:
    ends = _hull(apply(x.low)[0], apply(x.high)[0])

    def reaches(phase: float) -> Array:
        return jnp.ceil((x.low - phase) / (2 * np.pi)) <= (x.high - phase) / (2 * np.pi)

    return Interval(jnp.where(reaches(crest + np.pi), -1, ends.low), jnp.where(reaches(crest), 1, ends.high))


def _tangent(apply: Apply, x: Interval) -> Interval:
    ends = Interval(apply(x.low)[0], apply(x.high)[0])
    return _anything_if((x.high - x.low >= np.pi) | (ends.low > ends.high), ends)


def _remainder(apply: Apply, a: Operand, b: Operand) -> Interval:
    (low, high), size = _wide(a), _magnitude(_wide(b)).high
    ends = Interval(apply(low, _wide(b).low)[0], apply(high, _wide(b).low)[0])
    wraps = (high - low >= size) | (ends.low > ends.high) | (_wide(b).low != _wide(b).high)
    return Interval(jnp.where(wraps, jnp.where(low < 0, -size, 0), ends.low), jnp.where(wraps, size, ends.high))


def _equal(a: Operand, b: Operand) -> Interval:
    (a_low, a_high), (b_low, b_high) = _wide(a), _wide(b)
    return Interval((a_low == b_high) & (a_high == b_low), (a_low <= b_high) & (b_low <= a_high))


def _negated(x: Interval) -> Interval:
    return Interval(~x.high, ~x.low)


def _select(apply: Apply, which: Operand, *cases: Operand) -> Interval:
    if isinstance(which, Interval) and len(cases) > 2:
        raise Unbounded("select_n")
    lows, highs = ([apply(x, *(_wide(case)[end] for case in cases))[0] for x in _wide(which)] for end in (0, 1))
    return Interval(jnp.minimum(*lows), jnp.maximum(*highs))


def _product(apply: Apply, a: Operand, b: Operand) -> Interval:
    """Bound a sum of products by the middles and the radii of its factors."""
    (a_middle, a_radius), (b_middle, b_radius) = (
        ((x.low + x.high) / 2, (x.high - x.low) / 2) for x in map(_wide, (a, b))
    )
    terms = [apply(jnp.abs(a_middle), b_radius)[0]] if isinstance(b, Interval) else []
    terms += [apply(a_radius, jnp.abs(b_middle) + b_radius)[0]] if isinstance(a, Interval) else []
    middle, radius = (
        apply(a_middle if isinstance(a, Interval) else a, b_middle if isinstance(b, Interval) else b)[0],
        reduce(jnp.add, terms),
    )
    return Interval(middle - radius, middle + radius)


_RULES: dict[str, Callable[..., Interval]] = {
    **dict.fromkeys(("abs", "square", "cosh", "one_minus_square"), _even),
    **dict.fromkeys(("mul", "sub", "lt", "le", "gt", "ge"), _corners),
    "div": lambda apply, a, b: _anything_if(_spans_zero(_wide(b)), _corners(apply, a, b)),
    "pow": _power,
    "sin": lambda apply, x: _wave(apply, x, np.pi / 2),
    "cos": lambda apply, x: _wave(apply, x, 0),
    "tan": _tangent,
    "rem": _remainder,
    "eq": lambda _, a, b: _equal(a, b),
    "ne": lambda _, a, b: _negated(_equal(a, b)),
    "is_finite": lambda apply, x: Interval(apply(x.low)[0] & apply(x.high)[0], jnp.ones(x.low.shape, bool)),
    "select_n": _select,
    "dot_general": _product,
}
BOUNDED = {*_RISING, *_FALLING, *_RULES, "integer_pow"}


def _bound(equation: JaxprEqn, operands: list[Operand]) -> Sequence[Operand]:
    name, apply, result = equation.primitive.name, bind(equation), shape_of(equation.outvars[0].aval)
    kinds = {x.low.dtype.kind for x in operands if isinstance(x, Interval)}
    is_sound = name in BOUNDED and "c" not in {*kinds, result.dtype.kind}
    is_sound &= kinds == {"b"} if name in ("and", "or", "not", "reduce_and", "reduce_or") else True
    is_sound &= kinds == {"f"} if name in INDEXED or name in ("div", "rem") else True
    if not is_sound or name == "convert_element_type" and result.dtype == bool and kinds != {"b"}:
        raise Unbounded(name)
    if name in ("mul", "ne") and equation.invars[0] is equation.invars[1]:
        return [_even(lambda x: apply(x, x), _wide(operands[0])) if name == "mul" else jnp.zeros(result.shape, bool)]
    if name in _RISING or name in _FALLING:
        lows, highs = (apply(*(_wide(x)[end] for x in operands)) for end in ((0, 1) if name in _RISING else (1, 0)))
        return list(map(Interval, lows, highs))
    if name == "integer_pow":
        return [_integer_power(apply, _wide(operands[0]), equation.params["y"])]
    return [_RULES[name](apply, *operands)]


def _without_nan(x: Operand) -> Operand:
    if not isinstance(x, Interval) or x.low.dtype.kind != "f":
        return x
    return Interval(jnp.where(x.low == x.low, x.low, -jnp.inf), jnp.where(x.high == x.high, x.high, jnp.inf))


def _run(closed: AnyJaxpr, operands: Sequence[Operand], wanted: tuple[bool, ...] | None = None) -> list[Operand]:
    jaxpr, constants = open_jaxpr(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))

    def lookup(atom: Var | Literal) -> Operand:
        return jnp.asarray(atom.val, shape_of(atom.aval).dtype) if isinstance(atom, Literal) else values.get(atom)  # type: ignore[return-value]

    for equation, used in needs(closed, wanted).equations:
        given, name = list(map(lookup, equation.invars)), equation.primitive.name
        is_exact = not any(isinstance(x, Interval) or x is None for x in given)
        if not is_exact and (called := called_jaxpr(equation)) is not None:
            results: Sequence[Operand] = _run(called, given, used)
        else:
            results = bind(equation)(*given) if is_exact else _bound(equation, given)
            results = list(map(_without_nan, results)) if name in _MAY_GIVE_NAN else results
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(lookup, jaxpr.outvars))


_MAY_GIVE_NAN = {"mul", "div", "pow", "dot_general", "rem", "sqrt", "rsqrt", "log", "log2", "log1p", "asin", "acos"}
_MAY_GIVE_NAN |= {"atanh", "acosh", "tan"}


def enclose(function: Callable[..., Array], *arguments: Interval) -> Interval:
    """Bound a function's result, or raise `Unbounded`. A bound that is NaN says nothing."""
    return _wide(_run(jax.make_jaxpr(function)(*(x.low for x in arguments)), arguments)[0])
