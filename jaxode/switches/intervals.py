"""Bound a JAX function over intervals of its arguments. Rounding is not directed, so callers leave some slack."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxode.jaxprs.interpreter import Interpreter
from jaxode.jaxprs.liveness import Flags
from jaxode.jaxprs.private import (
    Branches,
    Constant,
    bind,
    library_function,
    shape_of,
)
from jaxode.jaxprs.table import MOVING, Nature, name_of, named


class Interval(NamedTuple):
    """Bounds on each element of an array. For truths, `low` means certainly and `high` possibly."""

    low: Array
    high: Array


class Unbounded(Exception):
    """There is no rule for a primitive, which the message names."""


Operand = Interval | Array
Apply = Callable[..., list[Array]]

_INDEXED = named(Nature.INDEXES) - {"select_n", "scatter-sub"}
_LOGICAL = {"and", "or", "not", "xor", "reduce_and", "reduce_or"}
_RISING = {*MOVING, *_INDEXED, "add", "add_any", "reduce_sum", "cumsum", "max", "min", "clamp", "convert_element_type"}
_RISING |= {"reduce_max", "reduce_min", "floor", "ceil", "round", "truncate", "sign", "exp", "exp2", "expm1", "log"}
_RISING |= {"log2", "log1p", "sqrt", "cbrt", "tanh", "logistic", "erf", "erf_inv", "atan", "sinh", "asinh", "asin"}
_RISING |= {"atanh", "acosh", "and", "or", "reduce_and", "reduce_or"}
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
    ends = _corners(apply, base, exponent)
    (low, high) = _wide(base)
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
    (low, high) = _wide(a)
    size = _magnitude(_wide(b)).high
    ends = Interval(apply(low, _wide(b).low)[0], apply(high, _wide(b).low)[0])
    wraps = (high - low >= size) | (ends.low > ends.high) | (_wide(b).low != _wide(b).high)
    return Interval(jnp.where(wraps, jnp.where(low < 0, -size, 0), ends.low), jnp.where(wraps, size, ends.high))


def _equal(a: Operand, b: Operand) -> Interval:
    (a_low, a_high) = _wide(a)
    (b_low, b_high) = _wide(b)
    return Interval((a_low == b_high) & (a_high == b_low), (a_low <= b_high) & (b_low <= a_high))


def _negated(x: Interval) -> Interval:
    return Interval(~x.high, ~x.low)


def _select(apply: Apply, which: Operand, *cases: Operand) -> Interval:
    if not isinstance(which, Interval):
        return Interval(*(apply(which, *(_wide(case)[end] for case in cases))[0] for end in (0, 1)))
    return _any_of(which, cases)


def _any_of(which: Interval, cases: Sequence[Operand]) -> Interval:
    """Bound the case that an index picks."""
    first, last = (jnp.clip(end.astype(np.int32), 0, len(cases) - 1) for end in which)
    low, high = _wide(cases[0])
    for k, case in enumerate(map(_wide, cases[1:]), 1):
        low = jnp.where(first >= k, case.low, jnp.where(last >= k, jnp.minimum(low, case.low), low))
        high = jnp.where(first >= k, case.high, jnp.where(last >= k, jnp.maximum(high, case.high), high))
    return Interval(low, high)


def _product(apply: Apply, a: Operand, b: Operand) -> Interval:
    """Bound a sum of products by the middles and the radii of its factors."""
    (a_middle, a_radius), (b_middle, b_radius) = (
        ((x.low + x.high) / 2, (x.high - x.low) / 2) for x in map(_wide, (a, b))
    )
    terms = [apply(jnp.abs(a_middle), b_radius)[0]] if isinstance(b, Interval) else []
    terms += [apply(a_radius, jnp.abs(b_middle) + b_radius)[0]] if isinstance(a, Interval) else []
    middle = apply(a_middle if isinstance(a, Interval) else a, b_middle if isinstance(b, Interval) else b)[0]
    radius = reduce(jnp.add, terms)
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
    "xor": _corners,
    "is_finite": lambda apply, x: Interval(apply(x.low)[0] & apply(x.high)[0], jnp.ones(x.low.shape, bool)),
    "select_n": _select,
    "dot_general": _product,
}
BOUNDED = {*_RISING, *_FALLING, *_RULES, "integer_pow"}


def _bound(equation: JaxprEqn, operands: list[Operand]) -> Sequence[Operand]:
    name = name_of(equation)
    apply = bind(equation)
    result = shape_of(equation.outvars[0].aval)
    kinds = {x.low.dtype.kind for x in operands if isinstance(x, Interval)}
    is_sound = name in BOUNDED and "c" not in {*kinds, result.dtype.kind}
    is_sound &= kinds == {"b"} if name in _LOGICAL else True
    is_sound &= kinds == {"f"} if name in _INDEXED or name in ("div", "rem") else True
    if not is_sound:
        raise Unbounded(name)
    if equation.primitive.name == "convert_element_type" and result.dtype == bool:
        return [_negated(_equal(operands[0], jnp.zeros_like(_wide(operands[0]).low)))]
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


class _Bounds(Interpreter[Operand]):
    """Carries an interval for each value that varies, and the array itself for the others."""

    unused = Interval(low=None, high=None)  # type: ignore[arg-type]

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> Operand:
        return jnp.asarray(value, shape.dtype)

    def apply(self, equation: JaxprEqn, operands: list[Operand], used: Flags) -> Sequence[Operand]:
        if not any(isinstance(x, Interval) for x in operands):
            return bind(equation)(*operands)
        if library_function(equation) == "signbit" and isinstance(operands[0], Interval):
            return [Interval(jnp.signbit(operands[0].high), jnp.signbit(operands[0].low))]
        if library_function(equation) == "searchsorted" and not isinstance(operands[0], Interval):
            return [Interval(*(bind(equation)(operands[0], end)[0] for end in _wide(operands[1])))]
        return super().apply(equation, operands, used)

    def primitive(self, equation: JaxprEqn, operands: list[Operand], used: Flags) -> Sequence[Operand]:
        results = _bound(equation, operands)
        return list(map(_without_nan, results)) if equation.primitive.name in _MAY_GIVE_NAN else results

    def branches(self, equation: JaxprEqn, cond: Branches[Operand]) -> Sequence[Operand] | None:
        if cond.is_by_platform:
            return None
        results = [self.run(function, cond.operands) for function in cond.functions]
        return [_any_of(_wide(cond.index), cases) for cases in zip(*results, strict=True)]


_MAY_GIVE_NAN = {"mul", "div", "pow", "dot_general", "rem", "sqrt", "rsqrt", "log", "log2", "log1p", "asin", "acos"}
_MAY_GIVE_NAN |= {"atanh", "acosh", "tan", "erf_inv"}


def enclose(function: Callable[..., Array], *arguments: Interval) -> Interval:
    """Bound a function's result, or raise `Unbounded`. A bound that is NaN says nothing."""
    return _wide(_Bounds().run(jax.make_jaxpr(function)(*(x.low for x in arguments)), arguments)[0])
