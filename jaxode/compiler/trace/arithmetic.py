"""JAX's elementwise primitives on single scalars, with XLA's results in the corner cases."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import TypeVar

import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.graph.memory import real_dtype
from jaxode.compiler.graph.nodes import BOOL, COMPARISONS, Constant, Node, Operator, select
from jaxode.compiler.trace import elementary
from jaxode.compiler.trace.special import bessel, gamma, incomplete
from jaxode.compiler.trace.special.building import in_double
from jaxode.compiler.trace.special.derivatives import register_derivatives
from jaxode.compiler.trace.special.inverse_erf import inverse_erf
from jaxode.jaxprs.private import shape_of

register_derivatives()


@dataclass(eq=False)
class Complex:
    """A complex scalar, as two real ones."""

    real_part: Node
    imag_part: Node

    def like(self, value: float) -> Complex:
        """Return a real number as a complex scalar of this one's precision."""
        return Complex(self.real_part.like(value), self.real_part.like(0))

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real_part + other.real_part, self.imag_part + other.imag_part)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real_part - other.real_part, self.imag_part - other.imag_part)

    def __neg__(self) -> Complex:
        return Complex(-self.real_part, -self.imag_part)

    def __mul__(self, other: Complex) -> Complex:
        a = self.real_part
        b = self.imag_part
        c = other.real_part
        d = other.imag_part
        return Complex(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: Complex) -> Complex:
        c = other.real_part
        d = other.imag_part
        if d.equals(0):
            return Complex(self.real_part / c, self.imag_part / c)
        scale = 1 / (abs(c) + abs(d))  # Keeps the squares in range.
        c = c * scale
        d = d * scale
        factor = scale / (c * c + d * d)
        return self * Complex(c * factor, -d * factor)

    def __abs__(self) -> Node:
        a = abs(self.real_part)
        b = abs(self.imag_part)
        large = maximum(a, b)
        small = minimum(a, b)
        ratio = select(large.apply("eq", small), 1, small / large)
        return large * (1 + ratio * ratio).apply("sqrt")


Element = Node | Complex
Either = TypeVar("Either", Node, Complex)
Rule = Callable[..., Element]


def where(condition: Node, chosen: Element, otherwise: Element) -> Element:
    """Choose between two scalars, real or complex."""
    if isinstance(chosen, Node) and isinstance(otherwise, Node):
        return select(condition, chosen, otherwise)
    return assemble([select(condition, *pair) for pair in zip(parts(chosen), parts(otherwise), strict=True)])


def parts(value: Element) -> tuple[Node, ...]:
    """List the real scalars that make up a scalar."""
    return (value.real_part, value.imag_part) if isinstance(value, Complex) else (value,)


def assemble(nodes: Sequence[Node]) -> Element:
    """Undo `parts`."""
    return Complex(*nodes) if len(nodes) == 2 else nodes[0]


def dtype_of(value: Element) -> np.dtype:
    """Return a scalar's dtype."""
    return np.result_type(value.real_part.dtype, np.complex64) if isinstance(value, Complex) else value.dtype


def convert(x: Element, dtype: np.dtype) -> Element:
    """Convert between any two supported dtypes."""
    converted = [part.astype(real_dtype(dtype)) for part in parts(x)]
    return assemble([*converted, converted[0].like(0)][: 2 if dtype.kind == "c" else 1])


def _extreme(beats: Operator, a: Node, b: Node) -> Node:
    if a.dtype == BOOL:
        return a | b if beats == "gt" else a & b
    a, b = (b, a) if isinstance(a, Constant) else (a, b)
    value = select(b.apply(beats, a), b, a)
    return select(b.apply("ne", b), b, value) if a.dtype.kind == "f" else value


maximum = partial(_extreme, "gt")
minimum = partial(_extreme, "lt")


def integer_power(x: Either, exponent: int) -> Either:
    """Raise to a whole power by repeated squaring."""
    if exponent < 0:
        return x.like(1) / integer_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.like(1)
    half = integer_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def is_simple_exponent(y: Node) -> bool:
    """Tell whether a power with this exponent is a few products, and perhaps a square root."""
    return isinstance(y, Constant) and abs(float(y.value)) <= 6 and 2 * float(y.value) % 1 == 0


def _power(x: Node, y: Node) -> Node:
    if not isinstance(y, Constant) or not is_simple_exponent(y):
        return elementary.power(x, y.astype(x.dtype))
    whole, half = divmod(abs(float(y.value)), 1)
    power = integer_power(x, int(whole)) * (x.apply("sqrt") if half else 1)
    return 1 / power if y.value < 0 else power


def _divide(op: Operator, a: Node, b: Node) -> Node:
    """Divide or take the remainder. The two integer cases that trap in hardware get XLA's values."""
    if a.dtype.kind == "f":
        return a / b if op == "div" else elementary.library("fmod", a, b)
    by_zero = b.apply("eq", 0)
    overflows = a.apply("eq", np.iinfo(a.dtype).min) & b.apply("eq", ~a.like(0)) & (a < 0)
    value = a.apply(op, select(by_zero | overflows, 1, b))
    return select(by_zero, ~a.like(0) if op == "div" else a, value)


def _shift(op: Operator, kind: str, a: Node, b: Node) -> Node:
    size = a.dtype.itemsize
    amount = b.astype(f"u{size}")
    word = a.astype(f"{kind}{size}")
    shifted = word.apply(op, minimum(amount, amount.like(8 * size - 1)).astype(word.dtype))
    return (shifted if kind == "i" else select(amount < 8 * size, shifted, 0)).astype(a.dtype)


def _sign(x: Node) -> Node:
    return select(x > 0, 1, x if x.dtype.kind == "u" else select(x < 0, -1, x))


def _round(x: Node, rounding_method: int) -> Node:
    if rounding_method == 1:
        return x.apply("rint")
    whole = x.apply("trunc")
    return select(abs(x - whole) >= 0.5, whole + x.like(1).apply("copysign", x), whole)


def _select(which: Node, *cases: Element) -> Element:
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
    return select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _next_after(x: Node, target: Node) -> Node:
    """Return the neighbour of x towards a target. Floats of one sign are in the order of their bits."""
    word = f"i{x.dtype.itemsize}"
    bits = x.view(word)
    target_bits = target.view(word)
    size, target_size = (value & np.iinfo(word).max for value in (bits, target_bits))
    shrinks = (size > target_size) | ((bits ^ target_bits) < 0)
    smallest = (target_bits ^ target_size) | 1
    moved = select(size.apply("eq", 0), smallest, select(shrinks, bits - 1, bits + 1))
    has_arrived = bits.apply("eq", target_bits) | (size | target_size).apply("eq", 0)
    is_nan = x.apply("ne", x) | target.apply("ne", target)
    return select(is_nan, np.nan, select(has_arrived, target, moved.view(x.dtype)))


def _sinh(x: Node) -> Node:
    u = elementary.expm1(abs(x) * 0.5)
    return (u * (0.5 + 0.5 / (u + 1)) * (u + 1 + 1 / (u + 1))).apply("copysign", x)


def _cosh(x: Node) -> Node:
    root = elementary.exp(abs(x) * 0.5)
    return 0.5 * root * root + 0.5 / (root * root)


def _of_half_turns(quarters: int, x: Node) -> Node:
    """Return sin(pi x + quarters pi / 2). Whole half turns are taken off exactly, so its zeros are exact."""
    whole = x.apply("rint")
    rest = x - whole
    is_odd = (whole * 0.5).apply("rint").apply("ne", whole * 0.5)
    value = elementary.circular("sin", (0.5 - abs(rest) if quarters else rest) * math.pi)
    return select(is_odd, -value, value)


def _in_half_turns(name: str, *operands: Node) -> Node:
    return elementary.library(name, *operands) / math.pi


def _operation(name: Operator) -> Callable[..., Node]:
    return lambda x, *others: x.apply(name, *others)


_ALGEBRAIC: dict[str, Rule] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    "add_any": operator.add,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (x.like(1) - x) * (x.like(1) + x),
    "integer_pow": lambda x, y: integer_power(x, y),
    "convert_element_type": lambda x, new_dtype: convert(x, np.dtype(new_dtype)),
    "select_n": _select,
}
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
    "sinpi": partial(_of_half_turns, 0),
    "cospi": partial(_of_half_turns, 1),
    "tanpi": lambda x: _of_half_turns(0, x) / _of_half_turns(1, x),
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
    size = elementary.exp(z.real_part)
    return Complex(size * elementary.cos(z.imag_part), size * elementary.sin(z.imag_part))


def _complex_equal(a: Complex, b: Complex) -> Node:
    return a.real_part.apply("eq", b.real_part) & a.imag_part.apply("eq", b.imag_part)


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
_REWRITE = "Compute it outside f if it does not depend on t or y, or else write it with other operations."
_PARAMETERS = {
    "integer_pow": "y",
    "round": "rounding_method",
    "convert_element_type": "new_dtype",
    "bitcast_convert_type": "new_dtype",
}


def rule(equation: JaxprEqn) -> Rule:
    """Return the scalar form of an elementwise primitive."""
    name = equation.primitive.name
    params = equation.params
    result = shape_of(equation.outvars[0].aval).dtype
    dtypes = [shape_of(atom.aval).dtype for atom in equation.invars]
    is_complex = any(dtype.kind == "c" for dtype in dtypes)
    rules = COMPLEX_RULES if is_complex else REAL_RULES
    if name not in rules:
        raise Unsupported(f"it has no rule for the primitive '{name}'" + " on complex numbers" * is_complex, _REWRITE)
    if name == "bitcast_convert_type" and dtypes[0].itemsize != result.itemsize:
        raise Unsupported("it does not reinterpret bits across widths")
    if name == "mul" and params.get("out_dtype") is not None or name == "pow" and result.kind != "f":
        raise Unsupported(f"it has no rule for this form of the primitive '{name}'")
    if name in _PARAMETERS:
        return lambda x: rules[name](x, params[_PARAMETERS[name]])
    return rules[name]
