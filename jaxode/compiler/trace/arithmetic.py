"""JAX's elementwise primitives on single scalars, with XLA's results in the corner cases."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import TypeVar

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.graph.nodes import BOOL, COMPARISONS, Constant, Node, Operator, select
from jaxode.compiler.trace import elementary
from jaxode.compiler.trace.elements import Complex, Element, Rule, convert, maximum, minimum, where
from jaxode.compiler.trace.special import bessel, gamma, incomplete
from jaxode.compiler.trace.special.building import in_double
from jaxode.compiler.trace.special.derivatives import register_derivatives
from jaxode.compiler.trace.special.inverse_erf import inverse_erf
from jaxode.jaxprs.private import shape_of

register_derivatives()

RealOrComplex = TypeVar("RealOrComplex", Node, Complex)

_LARGEST_SIMPLE_EXPONENT = 6  # Products are faster than exp(y log x), but their rounding grows with the exponent.


def integer_power(x: RealOrComplex, exponent: int) -> RealOrComplex:
    """Raise to a whole power by repeated squaring."""
    if exponent < 0:
        return x.like(1) / integer_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.like(1)
    half = integer_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def is_simple_exponent(y: Node) -> bool:
    """Tell whether a power with this exponent is a few products, and perhaps a square root."""
    if not isinstance(y, Constant):
        return False
    exponent = float(y.value)
    return abs(exponent) <= _LARGEST_SIMPLE_EXPONENT and (2 * exponent).is_integer()


def _power(x: Node, y: Node) -> Node:
    """Return x**y: by products and a square root if y is a small, known multiple of 1/2, or else as exp(y log x)."""
    if not isinstance(y, Constant) or not is_simple_exponent(y):
        return elementary.power(x, y.astype(x.dtype))
    whole, half = divmod(abs(float(y.value)), 1)
    power = integer_power(x, int(whole)) * (x.apply("sqrt") if half else 1)
    return 1 / power if y.value < 0 else power


def _divide(name: Operator, a: Node, b: Node) -> Node:
    """Return the quotient for "div", or the remainder for "rem".

    The two integer cases that trap in hardware get XLA's values. Dividing by 0 gives all bits set, with the remainder
    a. Dividing the most negative integer by -1 gives that integer, with the remainder 0.
    """
    if a.dtype.kind == "f":
        return a / b if name == "div" else elementary.library("fmod", a, b)
    all_bits_set = ~a.like(0)  # That is -1, if the dtype has a sign.
    by_zero = b.apply("eq", 0)
    overflows = a.apply("eq", np.iinfo(a.dtype).min) & b.apply("eq", all_bits_set) & (a < 0)
    value = a.apply(name, select(by_zero | overflows, 1, b))
    return select(by_zero, all_bits_set if name == "div" else a, value)


def _shift(name: Operator, kind: str, a: Node, b: Node) -> Node:
    """Shift a by b bits, left for "shl" or right for "shr". A shift by the whole width or more moves all bits out.

    `kind` is "u" to fill with zeros, or "i" to fill with the sign bit.
    """
    size = a.dtype.itemsize
    width = 8 * size
    amount = b.astype(f"u{size}")
    word = a.astype(f"{kind}{size}")
    shifted = word.apply(name, minimum(amount, amount.like(width - 1)).astype(word.dtype))
    if kind == "u":
        shifted = select(amount < width, shifted, 0)
    return shifted.astype(a.dtype)


def _sign(x: Node) -> Node:
    """Return 1 or -1; or x itself if it is zero or NaN."""
    return select(x > 0, 1, x if x.dtype.kind == "u" else select(x < 0, -1, x))


def _round(x: Node, rounding_method: lax.RoundingMethod) -> Node:
    """Round to the nearest integer. A tie goes to the even one, or away from zero."""
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return x.apply("rint")
    whole = x.apply("trunc")
    return select(abs(x - whole) >= 0.5, whole + x.like(1).apply("copysign", x), whole)


def _select(which: Node, *cases: Element) -> Element:
    """Return `cases[which]`. An index that is out of range takes the nearest case."""
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    chosen = cases[0]
    for index, case in enumerate(cases[1:], 1):
        chosen = where(which >= index, case, chosen)
    return chosen


def total_order(x: Node) -> Node:
    """Map a float to an integer that sorts like it, with NaN beyond infinity."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    # The bits of a negative float grow with its magnitude, so all but its sign are flipped.
    return select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _next_after(x: Node, target: Node) -> Node:
    """Return the neighbour of x towards a target. Floats of one sign are in the order of their bits."""
    word = f"i{x.dtype.itemsize}"
    all_but_sign = np.iinfo(word).max
    bits = x.view(word)
    target_bits = target.view(word)
    magnitude = bits & all_but_sign
    target_magnitude = target_bits & all_but_sign
    shrinks = (magnitude > target_magnitude) | ((bits ^ target_bits) < 0)  # The second test is for opposite signs.
    next_from_zero = (target_bits ^ target_magnitude) | 1  # The smallest float that has the target's sign.
    moved = select(magnitude.apply("eq", 0), next_from_zero, select(shrinks, bits - 1, bits + 1))
    has_arrived = bits.apply("eq", target_bits) | (magnitude | target_magnitude).apply("eq", 0)
    is_nan = x.apply("ne", x) | target.apply("ne", target)
    return select(is_nan, np.nan, select(has_arrived, target, moved.view(x.dtype)))


def _sinh(x: Node) -> Node:
    """Return sinh x = 2 sinh(x/2) cosh(x/2), from u = exp(|x|/2) - 1.

    That keeps the digits near zero, and overflows no sooner than the result does.
    """
    u = elementary.expm1(abs(x) * 0.5)
    sinh_of_half = u * (0.5 + 0.5 / (u + 1))
    twice_cosh_of_half = u + 1 + 1 / (u + 1)
    return (sinh_of_half * twice_cosh_of_half).apply("copysign", x)


def _cosh(x: Node) -> Node:
    """Return cosh x = (r**2 + 1 / r**2) / 2, with r = exp(|x|/2), which overflows no sooner than the result does."""
    root = elementary.exp(abs(x) * 0.5)
    return 0.5 * root * root + 0.5 / (root * root)


def _sin_or_cos_pi(x: Node, is_cosine: bool) -> Node:
    """Return sin(pi x) or cos(pi x). Whole half turns are taken off exactly, so the zeros are exact."""
    whole = x.apply("rint")
    rest = x - whole
    is_odd = (whole * 0.5).apply("rint").apply("ne", whole * 0.5)
    half_turns = 0.5 - abs(rest) if is_cosine else rest  # cos(pi r) = sin(pi (1/2 - |r|))
    value = elementary.circular("sin", half_turns * math.pi)
    return select(is_odd, -value, value)


def _in_half_turns(name: str, *operands: Node) -> Node:
    """Return an inverse trigonometric function of the C library, over pi."""
    return elementary.library(name, *operands) / math.pi


def _operation(name: Operator) -> Callable[..., Node]:
    """Return the rule that applies one of the graph's own operators."""
    return lambda x, *others: x.apply(name, *others)


# The rules that serve for real and complex numbers alike.
_ALGEBRAIC: dict[str, Rule] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    "add_any": operator.add,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (x.like(1) - x) * (x.like(1) + x),
    "integer_pow": lambda x, y: integer_power(x, y),
    "convert_element_type": lambda x, new_dtype: convert(x, np.dtype(new_dtype)),
    "select_n": _select,
}
# The primitives that are operators of the graph, functions of the C library, and special functions.
_OPERATORS: tuple[Operator, ...] = (*COMPARISONS, "and", "or", "xor", "sqrt", "floor", "ceil", "fma")
_LIBRARY = ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "cbrt", "erf", "erfc")
_SPECIAL: dict[str, Callable[..., Node]] = {
    "lgamma": gamma.log_gamma,
    "digamma": gamma.digamma,
    "polygamma": gamma.polygamma,
    "zeta": gamma.zeta,
    "igamma": incomplete.lower_gamma,
    "igammac": incomplete.upper_gamma,
    "igamma_grad_a": incomplete.lower_gamma_slope,
    "regularized_incomplete_beta": incomplete.incomplete_beta,
    "bessel_i0e": bessel.i0e,
    "bessel_i1e": bessel.i1e,
    "erf_inv": inverse_erf,
}
# By the name of the primitive, for operands that are all real.
REAL_RULES: dict[str, Rule] = {
    **_ALGEBRAIC,
    **{str(name): _operation(name) for name in _OPERATORS},
    **{name: getattr(elementary, name) for name in ("exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "tan")},
    **{name: partial(elementary.library, name) for name in _LIBRARY},
    **{name: in_double(function) for name, function in _SPECIAL.items()},
    "nextafter": _next_after,
    "fmuladd": _operation("fma"),
    "not": operator.invert,
    "div": partial(_divide, "div"),
    "rem": partial(_divide, "rem"),
    "pow": _power,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "sign": _sign,
    "round": _round,
    "is_finite": lambda x: abs(x) < np.inf,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "exp2": lambda x: elementary.power(x.like(2), x),
    "log2": lambda x: elementary.log(x) / math.log(2),
    "logistic": lambda x: 1 / (1 + elementary.exp(-x)),
    "sinpi": partial(_sin_or_cos_pi, is_cosine=False),
    "cospi": partial(_sin_or_cos_pi, is_cosine=True),
    "tanpi": lambda x: _sin_or_cos_pi(x, is_cosine=False) / _sin_or_cos_pi(x, is_cosine=True),
    **{f"{name}pi": partial(_in_half_turns, name) for name in ("asin", "acos", "atan", "atan2")},
    "exp2m1": lambda x: elementary.expm1(x * math.log(2)),
    "log2p1": lambda x: elementary.log1p(x) / math.log(2),
    "polynomial": lambda x, *terms: reduce(lambda total, term: total.apply("fma", x, term), reversed(terms)),
    "sinh": _sinh,
    "cosh": _cosh,
    "shift_left": partial(_shift, "shl", "u"),
    "shift_right_logical": partial(_shift, "shr", "u"),
    "shift_right_arithmetic": partial(_shift, "shr", "i"),
    "eq_to": lambda a, b: total_order(a).apply("eq", total_order(b)),
    "lt_to": lambda a, b: total_order(a) < total_order(b),
    "le_to": lambda a, b: total_order(a) <= total_order(b),
    "bitcast_convert_type": lambda x, new_dtype: x.view(new_dtype),
    "complex": Complex,
}


def _complex_exp(z: Complex) -> Complex:
    modulus = elementary.exp(z.real_part)
    return Complex(modulus * elementary.cos(z.imag_part), modulus * elementary.sin(z.imag_part))


def _complex_equal(a: Complex, b: Complex) -> Node:
    return a.real_part.apply("eq", b.real_part) & a.imag_part.apply("eq", b.imag_part)


# By the name of the primitive, for complex operands.
COMPLEX_RULES: dict[str, Rule] = {
    **_ALGEBRAIC,
    "div": operator.truediv,
    "real": lambda z: z.real_part,
    "imag": lambda z: z.imag_part,
    "conj": lambda z: Complex(z.real_part, -z.imag_part),
    "exp": _complex_exp,
    "log": lambda z: Complex(elementary.log(abs(z)), elementary.library("atan2", z.imag_part, z.real_part)),
    "eq": _complex_equal,
    "ne": lambda a, b: ~_complex_equal(a, b),
}
_REMEDY = "Compute it outside f if it does not depend on t or y, or else write it with other operations."
# For some primitives, the parameter that their rule takes as its second argument.
_PARAMETERS = {
    "integer_pow": "y",
    "round": "rounding_method",
    "convert_element_type": "new_dtype",
    "bitcast_convert_type": "new_dtype",
}


def rule(equation: JaxprEqn) -> Rule:
    """Return the function that applies an elementwise equation to single elements, or raise `Unsupported`."""
    name = equation.primitive.name
    params = equation.params
    result = shape_of(equation.outvars[0].aval).dtype
    dtypes = [shape_of(atom.aval).dtype for atom in equation.invars]
    is_complex = any(dtype.kind == "c" for dtype in dtypes)
    rules = COMPLEX_RULES if is_complex else REAL_RULES
    if name not in rules:
        qualifier = " on complex numbers" if is_complex else ""
        raise Unsupported(f"it has no rule for the primitive '{name}'{qualifier}", _REMEDY)
    if name == "bitcast_convert_type" and dtypes[0].itemsize != result.itemsize:
        raise Unsupported("it does not reinterpret bits across widths")
    if (name == "mul" and params.get("out_dtype") is not None) or (name == "pow" and result.kind != "f"):
        raise Unsupported(f"it has no rule for this form of the primitive '{name}'")
    if name in _PARAMETERS:
        return lambda x: rules[name](x, params[_PARAMETERS[name]])
    return rules[name]
