"""The rewrites that are applied as each operation is built.

They alone make a dense derivative sparse, since `0 * x` becomes 0 and `x + 0` becomes x. So `0 * inf` is 0 in a kernel.
"""

import operator
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from jaxode.compiler.graph.nodes import BOOL, COMPARISONS, Constant, Node, Number, Operator, Undefined, select

COMMUTATIVE = {"add", "mul", "and", "or", "xor", "eq", "ne"}


def _fused(a: np.floating, b: np.floating, c: np.floating) -> Number:
    """Return a * b + c, without rounding the product."""
    if not np.isfinite(a * b + c):
        return a * b + c
    return float(Fraction(float(a)) * Fraction(float(b)) + Fraction(float(c)))


def _divide(a: np.number, b: np.number) -> Number:
    """Divide as the kernel does, where a quotient of integers is rounded towards zero."""
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


FOLDS: dict[str, Callable[..., Number]] = {
    **{str(name): function for name, function in COMPARISONS.items()},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(np, name) for name in ("sqrt", "floor", "ceil", "rint", "trunc", "copysign")},
    "and": operator.and_,
    "or": operator.or_,
    "shl": operator.lshift,
    "shr": operator.rshift,
    "rounded_mul": operator.mul,
    "div": _divide,
    "rem": np.fmod,
    "fma": _fused,
}


def _convert(value: np.number, dtype: np.dtype) -> Number:
    """Convert as the kernel does: a float that becomes an integer saturates, and NaN becomes 0."""
    if value.dtype.kind == "f" and dtype.kind in "iu":
        limits = np.iinfo(dtype)
        return 0 if np.isnan(value) else int(min(max(float(value), limits.min), limits.max))
    return value.astype(dtype)


def fold(name: Operator, args: tuple[Node, ...], dtype: np.dtype) -> Number | None:
    """Return the value of an operation on constants, or None for any other."""
    values = [arg.value for arg in args if isinstance(arg, Constant)]
    if len(values) < len(args) or name == "select":
        return None
    with np.errstate(all="ignore"):
        if name == "bitcast":
            return values[0].view(dtype)
        if name == "convert":
            return dtype.type(_convert(values[0], dtype))
        return dtype.type(FOLDS[name](*values))


def rewrite(name: Operator, args: tuple[Node, ...]) -> Node | None:
    """Return a simpler node that equals the operation, if there is one."""
    if name == "select":
        return _rewrite_select(*args)
    if name == "neg" and args[0].applies("neg"):  # -(-x)
        return args[0].args[0]
    if len(args) != 2:
        return None
    a, b = args
    if name in COMMUTATIVE and isinstance(a, Constant):
        a, b = b, a
    if isinstance(b, Constant):
        return _rewrite_with_constant(name, a, b)
    if isinstance(a, Constant) and name in ("div", "sub") and a.dtype.kind == "f" and a.equals(0):  # 0 / x, 0 - x
        return a if name == "div" else -b
    if name in ("add", "sub") and b.applies("neg"):  # a + (-x), a - (-x)
        return a - b.args[0] if name == "add" else a + b.args[0]
    if a is b and name in ("and", "or") and a.dtype == BOOL:  # x & x, x | x
        return a
    return None


def _rewrite_with_constant(name: Operator, a: Node, b: Constant) -> Node | None:
    """Simplify a binary operation whose second operand is 0, 1, -1, or a truth value. Return None for any other."""
    if name in ("add", "sub", "or", "xor") and b.equals(0):
        return a
    if name in ("mul", "div") and b.equals(1):
        return a
    if name in ("mul", "and") and b.equals(0):
        return b
    if name == "mul" and a.dtype.kind == "f" and b.equals(-1):
        return -a
    if name in ("and", "or") and a.dtype == BOOL:  # False was dealt with above, so b is True.
        return a if name == "and" else b
    return None


def _rewrite_select(condition: Node, chosen: Node, otherwise: Node) -> Node | None:
    """Simplify `chosen if condition else otherwise`, or return None."""
    if isinstance(condition, Constant):
        return chosen if condition.value else otherwise
    if chosen is otherwise or isinstance(otherwise, Undefined):
        return chosen
    if condition.applies("xor") and condition.args[1].equals(True):  # The condition is a negation.
        return select(condition.args[0], otherwise, chosen)
    # An inner select on the same condition can go only one way.
    if chosen.applies("select") and chosen.args[0] is condition:
        return select(condition, chosen.args[1], otherwise)
    if otherwise.applies("select") and otherwise.args[0] is condition:
        return select(condition, chosen, otherwise.args[2])
    if chosen.dtype == BOOL and chosen.equals(True):
        return condition | otherwise
    if chosen.dtype == BOOL and otherwise.equals(False):
        return condition & chosen
    return None
