"""Evaluate formulas with JAX. What depends on no traced value is worked out at once, in NumPy."""

import math
from collections.abc import Callable, Collection, Container, Mapping, Sequence
from functools import partial, reduce
from types import ModuleType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.sbml.formulas import TIME, Formula, Formulas, Value
from jaxode.sbml.whole_numbers import is_inexact, snapped

Rule = Callable[..., Value]  # Takes `numpy` or `jax.numpy`, and then the operands.

_FACTORIALS = np.array([float(math.factorial(n)) for n in range(171)] + [math.inf])
_MANY_TERMS = 50  # Sums with more terms than this in all become one product with a sparse matrix, which traces faster.


def _factorial(xp: ModuleType, x: Value) -> Value:
    value = xp.asarray(_FACTORIALS)[xp.clip(xp.nan_to_num(x), 0, len(_FACTORIALS) - 1).astype(np.int32)]
    return xp.where((x >= 0) & (x == xp.floor(x)), value.astype(x.dtype), np.nan)


def _named(name: str) -> Rule:
    return lambda xp, *operands: getattr(xp, name)(*operands)


def _reciprocal(name: str) -> Rule:
    return lambda xp, x: 1 / getattr(xp, name)(x)


def _of_reciprocal(name: str) -> Rule:
    return lambda xp, x: getattr(xp, name)(1 / x)


def _power(xp: ModuleType, x: Value, exponent: Value) -> Value:
    if xp is np or not isinstance(exponent, np.generic):
        return xp.power(x, exponent)
    if exponent == 0.5:
        return xp.sqrt(x)
    return lax.integer_pow(x, int(exponent)) if -64 <= exponent <= 64 and exponent % 1 == 0 else xp.power(x, exponent)


def _root(xp: ModuleType, degree: Value, x: Value) -> Value:
    is_odd = isinstance(degree, np.generic) and degree % 2 == 1
    return xp.sign(x) * _power(xp, xp.abs(x), 1 / degree) if is_odd else _power(xp, x, 1 / degree)


def _chained(name: str) -> Rule:
    return lambda xp, *operands: reduce(getattr(xp, name), operands)


def _xor(xp: ModuleType, a: Value, b: Value) -> Value:
    """Written with `and`, `or` and `not`, which are monotonic, and so can be bounded over a step."""
    return xp.logical_or(a, b) & xp.logical_not(xp.logical_and(a, b))


_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
UNARY: dict[str, Rule] = {
    **{name: _named(name) for name in ("abs", "exp", "floor", *_RECIPROCALS.values())},
    **{f"arc{name}": _named(f"arc{name}") for name in _RECIPROCALS.values()},
    **{name: _reciprocal(other) for name, other in _RECIPROCALS.items()},
    **{f"arc{name}": _of_reciprocal(f"arc{other}") for name, other in _RECIPROCALS.items()},
    "ceiling": _named("ceil"),
    "ln": _named("log"),
    "factorial": _factorial,
}
_ON_NUMBERS: dict[str, Rule] = {
    **UNARY,
    "negative": _named("negative"),
    "power": _power,
    "root": _root,
    "log": lambda xp, base, x: xp.log(x) / xp.log(base),
    "quotient": lambda xp, a, b: xp.trunc(a / b),
    "rem": _named("fmod"),
    "max": _chained("maximum"),
    "min": _chained("minimum"),
    "geq": _named("greater_equal"),
    "gt": _named("greater"),
}
_ON_TRUTHS: dict[str, Rule] = {
    **{name: _chained(f"logical_{name}") for name in ("and", "or")},
    "xor": lambda xp, *truths: reduce(partial(_xor, xp), truths),
    "not": _named("logical_not"),
    "implies": lambda xp, a, b: xp.logical_or(xp.logical_not(a), b),
}
# These are nearly all of a large model, so they skip `jax.numpy`, which takes twice as long to trace.
_ARITHMETIC: dict[str, tuple[Rule, Rule, float]] = {
    "plus": (np.add, lax.add, 0),
    "minus": (np.subtract, lax.sub, 0),
    "times": (np.multiply, lax.mul, 1),
    "divide": (np.divide, lax.div, 1),
}
LOGICAL = set(_ON_TRUTHS)


class Evaluator:
    """The values of formulas at one point.

    Args:
        formulas: Their graph.
        symbols: The value of each symbol.
        dtype: The dtype of the numbers.
        known: Values for some formulas, which then are not computed.
        exact: The formulas in which a logarithm, a root or a power must not miss a whole number by a rounding.
            Those that depend on no traced value never do.
    """

    def __init__(
        self,
        formulas: Formulas,
        symbols: Mapping[str, Value],
        dtype: np.dtype,
        known: Mapping[Formula, Value] | None = None,
        exact: Container[Formula] = (),
    ) -> None:
        self.formulas = formulas
        self.symbols = symbols
        self.dtype = dtype
        self.exact = exact
        self._known = dict(known or {})
        self._values = dict(self._known)
        self._scaled: set[Formula] = set()

    def changed(
        self, symbols: Mapping[str, Value], known: Mapping[Formula, Value], exact: Container[Formula] | None = None
    ) -> "Evaluator":
        """Return a fresh evaluator, with other values for some symbols and formulas."""
        exact = self.exact if exact is None else exact
        return Evaluator(self.formulas, {**self.symbols, **symbols}, self.dtype, {**self._known, **known}, exact)

    def number(self, formula: Formula) -> Value:
        """Return a formula's value; a truth counts as 1 or 0."""
        return self._as_number(self._value(formula))

    def fix(self, formula: Formula, value: Value) -> None:
        """Give a formula a value, before anything that uses it has been computed."""
        self._values[formula] = self._known[formula] = value

    def multiply_by_reciprocals(self, roots: Sequence[Formula], moving: Collection[str]) -> None:
        """Have some formulas divide by constants in that way, which is far faster, wherever rounding is harmless.

        It is not where a quotient is compared, rounded or has a root taken: there 49 / 49 must be exactly 1.
        """
        terms = self.formulas.terms
        parts = self.formulas.reach(roots)
        delicate = [x for part in parts if terms[part].operation not in _ARITHMETIC for x in terms[part].operands]
        quotients = {part for part in parts if terms[part].operation == "divide"} - set(self.formulas.reach(delicate))
        self._scaled = {x for x in quotients if set(self.formulas.symbols(terms[x].operands[1])).isdisjoint(moving)}

    def size(self, formula: Formula) -> Value:
        """Return the size of a value, and of how much it moves as the time is rounded."""
        size = jnp.abs(self.number(formula))
        if not self.formulas.terms[formula].operands or TIME not in self.formulas.symbols(formula):
            return size

        def at(t: Array) -> Array:
            return jnp.asarray(self.changed({TIME: t}, {}).number(formula))

        change = jax.jvp(at, (self.symbols[TIME],), (self.symbols[TIME],))[1]
        return size + jnp.where(jnp.isfinite(change), jnp.abs(change), 0)

    def truth(self, formula: Formula) -> Value:
        """Return whether a formula holds; a number does if it is not 0."""
        return _as_truth(self._value(formula))

    def vector(self, roots: Sequence[Formula]) -> Array:
        """Return the values of some formulas."""
        rows = [self._weighted(root) for root in roots]
        if sum(len(row) for row in rows if len(row) > 1) <= _MANY_TERMS:
            return stacked([self.number(root) for root in roots], self.dtype)
        columns = {part: k for k, part in enumerate(dict.fromkeys(part for row in rows for _, part in row))}
        matrix = np.zeros((len(rows), len(columns)), self.dtype)
        for i, row in enumerate(rows):
            for weight, part in row:
                matrix[i, columns[part]] += weight
        return jnp.matmul(matrix, stacked(list(map(self.number, columns)), self.dtype), precision="highest")

    def _weighted(self, root: Formula) -> list[tuple[float, Formula]]:
        """Split a sum into its terms, and a leading number off each."""
        terms = self.formulas.terms
        row = []
        for part in terms[root].operands if terms[root].operation == "plus" else [root]:
            operation, operands = terms[part][:2]
            is_weighted = operation == "times" and len(operands) == 2 and terms[operands[0]].operation == "number"
            row.append((terms[operands[0]].value, operands[1]) if is_weighted else (1.0, part))
        return row

    def _value(self, root: Formula) -> Value:
        with np.errstate(all="ignore"):
            for formula in self.formulas.reach([root], stop=self._values.__contains__):
                if formula not in self._values:
                    self._values[formula] = self._made_exact(formula, self._compute(formula))
        return self._values[root]

    def _made_exact(self, formula: Formula, value: Value) -> Value:
        is_constant = isinstance(value, np.generic)
        if not (is_constant or formula in self.exact) or not is_inexact(self.formulas, formula):
            return value
        term = self.formulas.terms[formula]
        operands = [self._as_number(self._values[operand]) for operand in term.operands]
        return snapped(np if is_constant else jnp, term.operation, operands, value)

    def _as_number(self, value: Value) -> Value:
        return value if value.dtype == self.dtype else value.astype(self.dtype)

    def _compute(self, formula: Formula) -> Value:
        term = self.formulas.terms[formula]
        if not term.operands:
            return self.symbols[term.name] if term.operation == "symbol" else self.dtype.type(term.value)
        operands = [self._values[operand] for operand in term.operands]
        if formula in self._scaled:
            dividend, divisor = map(self._as_number, operands)
            return _arithmetic("times", [dividend, _arithmetic("divide", [self.dtype.type(1), divisor])])
        if term.operation in _ARITHMETIC:
            return _arithmetic(term.operation, list(map(self._as_number, operands)))
        xp = np if all(isinstance(operand, np.generic) for operand in operands) else jnp
        if term.operation == "if":
            condition, chosen, otherwise = _as_truth(operands[0]), *map(self._as_number, operands[1:])
            if isinstance(condition, np.generic):
                return chosen if condition else otherwise
            return jnp.where(condition, chosen, otherwise)
        if term.operation in _ON_TRUTHS:
            return _ON_TRUTHS[term.operation](xp, *map(_as_truth, operands))
        result = _ON_NUMBERS[term.operation](xp, *map(self._as_number, operands))
        return cast(Value, np.asarray(result)[()]) if xp is np else result


def _as_truth(value: Value) -> Value:
    return value if value.dtype == bool else value != 0


def _arithmetic(name: str, operands: list[Value]) -> Value:
    on_constants, on_traced, neutral = _ARITHMETIC[name]
    known: list[Value] = [x for x in operands if isinstance(x, np.generic)]
    if len(known) == len(operands):
        return reduce(on_constants, known)
    if name in ("plus", "times") and known:
        operands = [*(x for x in operands if not isinstance(x, np.generic)), reduce(on_constants, known)]
    if isinstance(operands[-1], np.generic) and operands[-1] == neutral:
        operands = operands[:-1]
    return reduce(on_traced, operands)


def stacked(values: Sequence[Value], dtype: np.dtype) -> Array:
    """Make a vector of some scalars."""
    if all(isinstance(value, np.generic) for value in values):
        return jnp.asarray(np.array(values, dtype))
    return jnp.stack(values).astype(dtype)
