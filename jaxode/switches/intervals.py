"""Bound a JAX function over intervals of its arguments, by interval arithmetic.

`enclose` traces the function, and replaces each primitive by a rule that maps bounds on its operands to bounds on its
result: x in [1, 2] gives exp(x) in [e, e^2]. The bounds hold, but may be loose: x - x gives [-1, 1]. Rounding is not
directed, so callers leave some slack.

Each rule takes `apply`, which applies the primitive to arrays and lists its results, and then the operands.
"""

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
    """Bounds on each element of an array.

    Attributes:
        low: The lower bounds. For an array of truths, whether each is certainly true.
        high: The upper bounds. For an array of truths, whether each is possibly true.
    """

    low: Array
    high: Array


class Unbounded(Exception):
    """There is no rule for a primitive, which the message names."""


Operand = Interval | Array  # A plain array is a value that does not vary.
Apply = Callable[..., list[Array]]

_INDEXED = named(Nature.INDEXES) - {"select_n", "scatter-sub"}
_LOGICAL = {"and", "or", "not", "xor", "reduce_and", "reduce_or"}
# The primitives whose results never fall as any operand rises; and, below, those whose results never rise.
_RISING = {*MOVING, *_INDEXED, "add", "add_any", "reduce_sum", "cumsum", "max", "min", "clamp", "convert_element_type"}
_RISING |= {"reduce_max", "reduce_min", "floor", "ceil", "round", "truncate", "sign", "exp", "exp2", "expm1", "log"}
_RISING |= {"log2", "log1p", "sqrt", "cbrt", "tanh", "logistic", "erf", "erf_inv", "atan", "sinh", "asinh", "asin"}
_RISING |= {"atanh", "acosh", "and", "or", "reduce_and", "reduce_or"}
_FALLING = {"neg", "rsqrt", "erfc", "acos", "not"}


def _as_interval(x: Operand) -> Interval:
    return x if isinstance(x, Interval) else Interval(x, x)


def _hull(*values: Array) -> Interval:
    """Return the least interval that holds all of some values."""
    return Interval(reduce(jnp.minimum, values), reduce(jnp.maximum, values))


def _unbounded_where(condition: Array, x: Interval) -> Interval:
    """Widen an interval to (-inf, inf) where a condition holds."""
    return Interval(jnp.where(condition, -jnp.inf, x.low), jnp.where(condition, jnp.inf, x.high))


def _spans_zero(x: Interval) -> Array:
    return (x.low <= 0) & (x.high >= 0)


def _corners(apply: Apply, a: Operand, b: Operand) -> Interval:
    """Bound a function that is monotonic in each operand while the other is held: its extremes are at the corners."""
    lefts, rights = (x if isinstance(x, Interval) else (x,) for x in (a, b))
    return _hull(*(apply(left, right)[0] for left in lefts for right in rights))


def _magnitude(x: Interval) -> Interval:
    """Bound |x|."""
    return Interval(jnp.maximum(jnp.maximum(x.low, -x.high), 0), jnp.maximum(-x.low, x.high))


def _even(apply: Apply, x: Interval) -> Interval:
    """Bound a function that depends only on |x|, and is monotonic in that."""
    return _hull(*(apply(end)[0] for end in _magnitude(x)))


def _integer_power(apply: Apply, x: Interval, exponent: int) -> Interval:
    """Bound x**exponent. An odd power is monotonic, but for the pole at 0 of a negative one."""
    if exponent % 2 == 0:
        return _even(apply, x)
    return _unbounded_where(_spans_zero(x) & (exponent < 0), _hull(apply(x.low)[0], apply(x.high)[0]))


def _power(apply: Apply, base: Operand, exponent: Operand) -> Interval:
    """Bound base**exponent. A negative base has a whole exponent, so the power is monotonic on each side of zero."""
    at_ends = _corners(apply, base, exponent)
    low, high = _as_interval(base)
    nearest_zero = _corners(apply, jnp.clip(0, low, high), exponent)
    holds_pole = (low < 0) & (high >= 0) & (_as_interval(exponent).low < 0)
    return _unbounded_where(holds_pole, _hull(*at_ends, *nearest_zero))


def _wave(apply: Apply, x: Interval, crest: float) -> Interval:
    """Bound sin or cos, which is 1 at `crest`: by its values at the ends, unless a crest or a trough lies between."""
    ends = _hull(apply(x.low)[0], apply(x.high)[0])

    def reaches(phase: float) -> Array:
        """Tell whether x holds phase + 2 pi k, for some whole k."""
        return jnp.ceil((x.low - phase) / (2 * np.pi)) <= (x.high - phase) / (2 * np.pi)

    low = jnp.where(reaches(crest + np.pi), -1, ends.low)
    high = jnp.where(reaches(crest), 1, ends.high)
    return Interval(low=low, high=high)


def _tangent(apply: Apply, x: Interval) -> Interval:
    """Bound tan(x), which rises between its poles."""
    ends = Interval(low=apply(x.low)[0], high=apply(x.high)[0])
    holds_pole = (x.high - x.low >= np.pi) | (ends.low > ends.high)
    return _unbounded_where(holds_pole, ends)


def _remainder(apply: Apply, a: Operand, b: Operand) -> Interval:
    """Bound rem(a, b). It rises with a until it wraps round; if it may wrap, or b varies, only |b| bounds it."""
    a = _as_interval(a)
    b = _as_interval(b)
    period = _magnitude(b).high
    ends = Interval(low=apply(a.low, b.low)[0], high=apply(a.high, b.low)[0])
    may_wrap = (a.high - a.low >= period) | (ends.low > ends.high) | (b.low != b.high)
    least = jnp.where(a.low < 0, -period, 0)
    return Interval(low=jnp.where(may_wrap, least, ends.low), high=jnp.where(may_wrap, period, ends.high))


def _equal(a: Operand, b: Operand) -> Interval:
    """Bound a == b. It is certain if both are the same single point, and possible if they overlap."""
    a = _as_interval(a)
    b = _as_interval(b)
    certainly = (a.low == b.high) & (a.high == b.low)
    possibly = (a.low <= b.high) & (b.low <= a.high)
    return Interval(low=certainly, high=possibly)


def _negated(x: Interval) -> Interval:
    """Bound `not x`, for truths."""
    return Interval(low=~x.high, high=~x.low)


def _select(apply: Apply, which: Operand, *cases: Operand) -> Interval:
    """Bound `select_n`, which picks the case with the index `which`."""
    if isinstance(which, Interval):
        return _any_of(which, cases)
    lows, highs = zip(*map(_as_interval, cases), strict=True)
    return Interval(low=apply(which, *lows)[0], high=apply(which, *highs)[0])


def _any_of(which: Interval, cases: Sequence[Operand]) -> Interval:
    """Return the hull of the cases whose indices lie within the bounds `which`."""
    first, last = (jnp.clip(end.astype(np.int32), 0, len(cases) - 1) for end in which)
    low, high = _as_interval(cases[0])
    for k, case in enumerate(map(_as_interval, cases[1:]), 1):
        low = jnp.where(first >= k, case.low, jnp.where(last >= k, jnp.minimum(low, case.low), low))
        high = jnp.where(first >= k, case.high, jnp.where(last >= k, jnp.maximum(high, case.high), high))
    return Interval(low, high)


def _middle_and_radius(x: Operand) -> tuple[Array, Array]:
    low, high = _as_interval(x)
    return (low + high) / 2, (high - low) / 2


def _product(apply: Apply, a: Operand, b: Operand) -> Interval:
    """Bound a matrix product by the middles m and the radii r of its factors.

    The result has the middle m_a m_b, and the radius |m_a| r_b + r_a (|m_b| + r_b).
    """
    a_middle, a_radius = _middle_and_radius(a)
    b_middle, b_radius = _middle_and_radius(b)
    terms = []
    if isinstance(b, Interval):
        terms.append(apply(jnp.abs(a_middle), b_radius)[0])
    if isinstance(a, Interval):
        terms.append(apply(a_radius, jnp.abs(b_middle) + b_radius)[0])
    middle = apply(a_middle if isinstance(a, Interval) else a, b_middle if isinstance(b, Interval) else b)[0]
    radius = reduce(jnp.add, terms)
    return Interval(low=middle - radius, high=middle + radius)


def _is_finite(apply: Apply, x: Interval) -> Interval:
    """Bound isfinite(x). It is certain if both ends are finite, and always possible."""
    return Interval(low=apply(x.low)[0] & apply(x.high)[0], high=jnp.ones(x.low.shape, bool))


_RULES: dict[str, Callable[..., Interval]] = {
    **dict.fromkeys(("abs", "square", "cosh", "one_minus_square"), _even),
    **dict.fromkeys(("mul", "sub", "lt", "le", "gt", "ge"), _corners),
    "div": lambda apply, a, b: _unbounded_where(_spans_zero(_as_interval(b)), _corners(apply, a, b)),
    "pow": _power,
    "sin": lambda apply, x: _wave(apply, x, crest=np.pi / 2),
    "cos": lambda apply, x: _wave(apply, x, crest=0),
    "tan": _tangent,
    "rem": _remainder,
    "eq": lambda _, a, b: _equal(a, b),
    "ne": lambda _, a, b: _negated(_equal(a, b)),
    "xor": _corners,
    "is_finite": _is_finite,
    "select_n": _select,
    "dot_general": _product,
}
BOUNDED = {*_RISING, *_FALLING, *_RULES, "integer_pow"}  # Every primitive that has a rule.
# These can give NaN at the end of an interval: outside their domain, or from 0 * inf.
_MAY_GIVE_NAN = {"mul", "div", "pow", "dot_general", "rem", "sqrt", "rsqrt", "log", "log2", "log1p", "asin", "acos"}
_MAY_GIVE_NAN |= {"atanh", "acosh", "tan", "erf_inv"}


def _has_rule(name: str, operands: list[Operand], result: jax.ShapeDtypeStruct) -> bool:
    """Tell whether a primitive has a rule that holds for the dtypes of the operands that vary."""
    kinds = {x.low.dtype.kind for x in operands if isinstance(x, Interval)}
    if name not in BOUNDED or "c" in {*kinds, result.dtype.kind}:
        return False
    if name in _LOGICAL:  # On integers these work bit by bit.
        return kinds == {"b"}
    if name in _INDEXED or name in ("div", "rem"):  # No index may vary, and no division of integers.
        return kinds == {"f"}
    return True


def _bound(equation: JaxprEqn, operands: list[Operand]) -> Sequence[Operand]:
    """Bound the results of one primitive, of which some operand is an interval; or raise `Unbounded`."""
    name = name_of(equation)
    apply = bind(equation)
    result = shape_of(equation.outvars[0].aval)
    if not _has_rule(name, operands, result):
        raise Unbounded(name)
    first = _as_interval(operands[0])
    if equation.primitive.name == "convert_element_type" and result.dtype == bool:
        return [_negated(_equal(first, jnp.zeros_like(first.low)))]

    # The general rules would let the two operands of x * x and of x != x vary independently.
    if name == "mul" and equation.invars[0] is equation.invars[1]:
        return [_even(lambda x: apply(x, x), first)]
    if name == "ne" and equation.invars[0] is equation.invars[1]:
        return [jnp.zeros(result.shape, bool)]

    if name in _RISING or name in _FALLING:
        lows, highs = zip(*map(_as_interval, operands), strict=True)
        if name in _FALLING:
            lows, highs = highs, lows
        return list(map(Interval, apply(*lows), apply(*highs)))
    if name == "integer_pow":
        return [_integer_power(apply, first, equation.params["y"])]
    return [_RULES[name](apply, *operands)]


def _without_nan(x: Operand) -> Operand:
    """Replace a lower bound of NaN by -inf, and an upper one by inf."""
    if not isinstance(x, Interval) or x.low.dtype.kind != "f":
        return x
    low = jnp.where(x.low == x.low, x.low, -jnp.inf)
    high = jnp.where(x.high == x.high, x.high, jnp.inf)
    return Interval(low=low, high=high)


class _Bounds(Interpreter[Operand]):
    """Carries an interval for each value that varies, and the array itself for the others."""

    unused = Interval(low=None, high=None)  # type: ignore[arg-type]

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> Operand:
        return jnp.asarray(value, shape.dtype)

    def apply(self, equation: JaxprEqn, operands: list[Operand], used: Flags) -> Sequence[Operand]:
        """Evaluate an equation in which nothing varies. Bound `signbit` and `searchsorted`, which are monotonic."""
        if not any(isinstance(x, Interval) for x in operands):
            return bind(equation)(*operands)
        if library_function(equation) == "signbit" and isinstance(operands[0], Interval):
            return [Interval(jnp.signbit(operands[0].high), jnp.signbit(operands[0].low))]
        if library_function(equation) == "searchsorted" and not isinstance(operands[0], Interval):
            return [Interval(*(bind(equation)(operands[0], end)[0] for end in _as_interval(operands[1])))]
        return super().apply(equation, operands, used)

    def primitive(self, equation: JaxprEqn, operands: list[Operand], used: Flags) -> Sequence[Operand]:
        results = _bound(equation, operands)
        return list(map(_without_nan, results)) if equation.primitive.name in _MAY_GIVE_NAN else results

    def branches(self, equation: JaxprEqn, cond: Branches[Operand]) -> Sequence[Operand] | None:
        """Bound a `cond` by the hull of the branches that it may take."""
        if cond.is_by_platform:
            return None
        results = [self.run(function, cond.operands) for function in cond.functions]
        return [_any_of(_as_interval(cond.index), cases) for cases in zip(*results, strict=True)]


def enclose(function: Callable[..., Array], *arguments: Interval) -> Interval:
    """Bound a function's result, for all arguments within some intervals. A bound that is NaN says nothing.

    Raises:
        Unbounded: If the function applies a primitive that has no rule to a value that varies.
    """
    closed = jax.make_jaxpr(function)(*(x.low for x in arguments))
    return _as_interval(_Bounds().run(closed, arguments)[0])
