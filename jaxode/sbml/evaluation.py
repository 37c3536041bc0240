"""Evaluate formulas with JAX. What depends on no traced value is worked out at once, in NumPy."""

import math
from collections.abc import Callable, Collection, Container, Mapping, Sequence
from functools import partial, reduce
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.sbml.formulas import TIME, Formula, Formulas, Value
from jaxode.sbml.whole_numbers import is_inexact, snapped

Rule = Callable[..., Value]  # Computes an operation. It takes `numpy` or `jax.numpy`, and then the operands.

_LARGEST_FACTORIAL = 170  # 171! overflows a float64.
_FACTORIALS = np.array([float(math.factorial(n)) for n in range(_LARGEST_FACTORIAL + 1)] + [math.inf])
_LARGEST_INTEGER_POWER = 64  # Up to this, a whole exponent is applied by multiplications and not by `power`.
_MANY_TERMS = 50  # Sums with more terms than this in all become one product with a sparse matrix, which traces faster.


def _factorial(xp: ModuleType, x: Value) -> Value:
    """Look up x!, which is NaN unless x is a whole number that is not negative."""
    table = xp.asarray(_FACTORIALS)
    index = xp.clip(xp.nan_to_num(x), 0, len(_FACTORIALS) - 1).astype(np.int32)
    value = table[index]
    return xp.where((x >= 0) & (x == xp.floor(x)), value.astype(x.dtype), np.nan)


def _named(name: str) -> Rule:
    """Return the rule that calls the function of this name, in `numpy` or `jax.numpy`."""
    return lambda xp, *operands: getattr(xp, name)(*operands)


def _reciprocal(name: str) -> Rule:
    """Return the rule for 1 / g(x), given the name of g."""
    return lambda xp, x: 1 / getattr(xp, name)(x)


def _of_reciprocal(name: str) -> Rule:
    """Return the rule for g(1 / x), given the name of g."""
    return lambda xp, x: getattr(xp, name)(1 / x)


def _power(xp: ModuleType, x: Value, exponent: Value) -> Value:
    """Return x^exponent. For a traced x and a constant exponent, use a square root or products where those will do."""
    if xp is np or not isinstance(exponent, np.generic):
        return xp.power(x, exponent)
    if exponent == 0.5:
        return xp.sqrt(x)
    if -_LARGEST_INTEGER_POWER <= exponent <= _LARGEST_INTEGER_POWER and exponent % 1 == 0:
        return lax.integer_pow(x, int(exponent))
    return xp.power(x, exponent)


def _root(xp: ModuleType, degree: Value, x: Value) -> Value:
    """Return x^(1 / degree). If the degree is constant and odd, x may be negative."""
    is_odd = isinstance(degree, np.generic) and degree % 2 == 1
    return xp.sign(x) * _power(xp, xp.abs(x), 1 / degree) if is_odd else _power(xp, x, 1 / degree)


def _chained(name: str) -> Rule:
    """Return the rule that applies a function of two operands to any number of them, from the left."""
    return lambda xp, *operands: reduce(getattr(xp, name), operands)


def _xor(xp: ModuleType, a: Value, b: Value) -> Value:
    """Return a xor b, by `and`, `or` and `not`. Those are monotonic, and so can be bounded over a step."""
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


class _Arithmetic(NamedTuple):
    """One of + - * /.

    Attributes:
        on_constants: The operation in NumPy.
        on_traced: The operation in `lax`.
        neutral: The right operand that changes nothing.
    """

    on_constants: Callable[..., Value]
    on_traced: Callable[..., Value]
    neutral: float


# These are nearly all of a large model, so they skip `jax.numpy`, which takes twice as long to trace.
_ARITHMETIC = {
    "plus": _Arithmetic(on_constants=np.add, on_traced=lax.add, neutral=0),
    "minus": _Arithmetic(on_constants=np.subtract, on_traced=lax.sub, neutral=0),
    "times": _Arithmetic(on_constants=np.multiply, on_traced=lax.mul, neutral=1),
    "divide": _Arithmetic(on_constants=np.divide, on_traced=lax.div, neutral=1),
}
LOGICAL = set(_ON_TRUTHS)


class Evaluator:
    """The values of formulas at one point. Each formula is computed when it is first needed, and only once.

    A value that is a NumPy scalar is a constant. Any other is a JAX array, which may be traced.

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
        self._by_reciprocal: set[Formula] = set()  # The quotients a / b that are computed as a (1 / b).

    def changed(
        self,
        *,
        symbols: Mapping[str, Value] | None = None,
        known: Mapping[Formula, Value] | None = None,
        exact: Container[Formula] | None = None,
    ) -> "Evaluator":
        """Return a fresh evaluator. `symbols` and `known` are added to this one's, and `exact` replaces this one's."""
        return Evaluator(
            self.formulas,
            {**self.symbols, **(symbols or {})},
            self.dtype,
            known={**self._known, **(known or {})},
            exact=self.exact if exact is None else exact,
        )

    def number(self, formula: Formula) -> Value:
        """Return a formula's value; a truth counts as 1 or 0."""
        return self._as_number(self._value(formula))

    def fix(self, formula: Formula, value: Value) -> None:
        """Give a formula a value, before anything that uses it has been computed."""
        self._values[formula] = self._known[formula] = value

    def multiply_by_reciprocals(self, roots: Sequence[Formula], moving: Collection[str]) -> None:
        """Within `roots`, compute a / b as a (1 / b) if b uses no `moving` symbol. That is far faster.

        It is done only where another rounding is harmless, which is where the quotient goes into nothing but + - * /.
        Where a quotient is compared, rounded or has a root taken, 49 / 49 must be exactly 1.
        """
        formulas = self.formulas
        terms = formulas.terms
        parts = formulas.reach(roots)
        of_functions = [x for part in parts if terms[part].operation not in _ARITHMETIC for x in terms[part].operands]
        quotients = {part for part in parts if terms[part].operation == "divide"}
        harmless = quotients - set(formulas.reach(of_functions))
        self._by_reciprocal = {x for x in harmless if set(formulas.symbols(terms[x].operands[1])).isdisjoint(moving)}

    def size(self, formula: Formula) -> Value:
        """Return |x| + |t dx/dt| for a formula x: its own size, and how much it moves as the time is rounded."""
        size = jnp.abs(self.number(formula))
        if not self.formulas.terms[formula].operands or TIME not in self.formulas.symbols(formula):
            return size

        def at(t: Array) -> Array:
            return jnp.asarray(self.changed(symbols={TIME: t}).number(formula))

        t = self.symbols[TIME]
        _, change = jax.jvp(at, (t,), (t,))
        return size + jnp.where(jnp.isfinite(change), jnp.abs(change), 0)

    def truth(self, formula: Formula) -> Value:
        """Return whether a formula holds; a number does if it is not 0."""
        return _as_truth(self._value(formula))

    def vector(self, roots: Sequence[Formula]) -> Array:
        """Return the values of some formulas, shaped (roots,).

        Many sums are computed as one product N v, where v holds their distinct terms and N the weights of those. For
        the rates of a network, N is the stoichiometric matrix and v the fluxes.
        """
        rows = [self._weighted_terms(root) for root in roots]
        terms_in_sums = sum(len(row) for row in rows if len(row) > 1)
        if terms_in_sums <= _MANY_TERMS:
            return stacked([self.number(root) for root in roots], self.dtype)
        parts = dict.fromkeys(part for row in rows for _, part in row)
        columns = {part: k for k, part in enumerate(parts)}
        matrix = np.zeros((len(rows), len(columns)), self.dtype)
        for i, row in enumerate(rows):
            for weight, part in row:
                matrix[i, columns[part]] += weight
        return jnp.matmul(matrix, stacked(list(map(self.number, columns)), self.dtype), precision="highest")

    def _weighted_terms(self, root: Formula) -> list[tuple[float, Formula]]:
        """Write a formula as a sum of weight * term, and list the pairs. The weight is a leading number, or else 1."""
        terms = self.formulas.terms
        row = []
        for part in terms[root].operands if terms[root].operation == "plus" else [root]:
            operation, operands, _, _ = terms[part]
            is_weighted = operation == "times" and len(operands) == 2 and terms[operands[0]].operation == "number"
            row.append((terms[operands[0]].value, operands[1]) if is_weighted else (1.0, part))
        return row

    def _value(self, root: Formula) -> Value:
        """Return a formula's value, a number or a truth, after computing the parts of it that have none yet."""
        with np.errstate(all="ignore"):
            for formula in self.formulas.reach([root], stop=self._values.__contains__):
                if formula not in self._values:
                    self._values[formula] = self._made_exact(formula, self._compute(formula))
        return self._values[root]

    def _made_exact(self, formula: Formula, value: Value) -> Value:
        """Return a formula's computed value; or, if it must be exact, any whole number that it missed by a rounding."""
        is_constant = isinstance(value, np.generic)
        if not (is_constant or formula in self.exact) or not is_inexact(self.formulas, formula):
            return value
        term = self.formulas.terms[formula]
        operands = [self._as_number(self._values[operand]) for operand in term.operands]
        return snapped(np if is_constant else jnp, term.operation, operands, value)

    def _as_number(self, value: Value) -> Value:
        return value if value.dtype == self.dtype else value.astype(self.dtype)

    def _compute(self, formula: Formula) -> Value:
        """Apply a formula's last operation. Its operands must have their values already."""
        term = self.formulas.terms[formula]
        if not term.operands:
            return self.symbols[term.name] if term.operation == "symbol" else self.dtype.type(term.value)
        operands = [self._values[operand] for operand in term.operands]
        if formula in self._by_reciprocal:
            dividend, divisor = map(self._as_number, operands)
            return _arithmetic("times", [dividend, _arithmetic("divide", [self.dtype.type(1), divisor])])
        if term.operation in _ARITHMETIC:
            return _arithmetic(term.operation, list(map(self._as_number, operands)))
        xp = np if all(isinstance(operand, np.generic) for operand in operands) else jnp
        if term.operation == "if":
            condition = _as_truth(operands[0])
            chosen, otherwise = map(self._as_number, operands[1:])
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
    """Apply one of + - * / from the left.

    Constants in a sum or product are joined, and a last 0 or 1 is dropped if it changes nothing.
    """
    on_constants, on_traced, neutral = _ARITHMETIC[name]
    known: list[Value] = [x for x in operands if isinstance(x, np.generic)]
    if len(known) == len(operands):
        return reduce(on_constants, known)
    if name in ("plus", "times") and known:
        operands = [*(x for x in operands if not isinstance(x, np.generic)), reduce(on_constants, known)]
    if isinstance(operands[-1], np.generic) and operands[-1] == neutral:
        operands = operands[:-1]
    return reduce(on_traced, operands)


def stacked(values: Sequence[Value | np.ndarray], dtype: np.dtype) -> Array:
    """Make a vector of some scalars."""
    if all(isinstance(value, np.generic) for value in values):
        return jnp.asarray(np.array(values, dtype))
    return jnp.stack(values).astype(dtype)
