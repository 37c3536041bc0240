"""Keep roots and fractional powers finite where their base is zero, or as good as zero.

A state that should be zero comes out slightly negative now and then. Where that alone makes a base negative, the
power is taken as if the state were zero. A state that is negative beyond its tolerance still gives NaN.

For derivatives, a root also gets a slope of zero at zero, where it is infinite. Such a slope usually meets a factor of
zero, as in |v| v at rest or a tank that fills from empty, and the product would be NaN. Anywhere else it holds for an
instant only, which adds nothing to an integral. A root of the parameters alone is left as it is: its slope would hold
throughout, and the derivative really is infinite.

To tell why a base is negative, the function is traced a second time on the *cleaned* state, in which the slightly
negative components are zero. If the base is negative for the real state but not for the cleaned one, the solver's error
is to blame, and the cleaned base is used.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from jaxode.algebra.field import larger
from jaxode.core.layout import is_traced
from jaxode.frontend.overflow import guarded_equations, held, may_overflow, with_guard
from jaxode.frontend.tracing import Flat
from jaxode.jaxprs.extremes import bind_with_safe_slope, has_extremes
from jaxode.jaxprs.interpreter import Carried, Rewriter, all_equations, inner_jaxprs
from jaxode.jaxprs.liveness import Flags
from jaxode.jaxprs.private import (
    CUSTOM_DERIVATIVES,
    AnyJaxpr,
    Constant,
    bind,
    jitted_name,
    open_jaxpr,
    shape_of,
    stored_call,
)
from jaxode.jaxprs.table import MOVING

Results = TypeVar("Results")

_ROOTS = ("sqrt", "cbrt", "pow")
_NEVER_NEGATIVE = {"abs", "square", "exp", "exp2", "sqrt", "rsqrt", "cosh", "logistic"}
_KEEP_THE_SIGN = MOVING | {"add", "mul", "div", "reduce_sum", "min", "integer_pow", "pow", "convert_element_type"}
_LONGEST_CHAIN = 50  # Operations that may wait to be traced, each of which takes a few frames of Python's stack.


class Use(Enum):
    """What a function is evaluated for."""

    FIELD = auto()  # It is f, for steps and their Jacobians.
    DERIVATIVE = auto()  # It is f, to be differentiated; so its roots get finite slopes, as do its quotients.
    INSTANT = auto()  # It gives an output or a new state, whose derivative really is infinite at a root of zero.
    OUTPUT = auto()  # It is `observe`. Its roots are treated as for INSTANT, and its quotients as for DERIVATIVE.


_GUARDED = Use.DERIVATIVE, Use.OUTPUT  # The uses that also get the guards of `overflow.py`.


def _is_root(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _ROOTS and shape_of(equation.outvars[0].aval).dtype.kind == "f"


def has_roots(closed: AnyJaxpr) -> bool:
    """Tell whether a function holds a root or a power with a real exponent."""
    return any(map(_is_root, all_equations(closed)))


def evaluate_roots_safely(
    closed: AnyJaxpr, operands: Sequence[Array], time: int, tolerance: Array | float, use: Use
) -> list[Array]:
    """Evaluate a function whose operand at one position is the time, and whose next is the state.

    Components of the state down to `-tolerance` count as zero.
    """
    y = operands[time + 1]
    terms = [_Term(x) for x in operands]
    terms[time] = _Term(operands[time], moves=True)
    cleaned = jnp.where(y < -tolerance, y, larger(y, 0))
    terms[time + 1] = _Term(y, moves=True, cleaned=lambda: cleaned, is_state=True)
    return [term.value for term in _SafeRoots(use).run(closed, terms)]


def with_finite_slopes(f: Flat) -> Flat:
    """Return a function of the time and the flat state whose roots have no infinite slope.

    It is for taking the derivatives of constraints. Whether a component is too far below zero is left to f itself.
    """

    def regularised(t: Array, y: Array) -> Array:
        closed = jax.make_jaxpr(f)(t, y)
        return evaluate_roots_safely(closed, [t, y], 0, jnp.inf, Use.DERIVATIVE)[0] if has_roots(closed) else f(t, y)

    return regularised


def left_as_it_is(function: Callable[[Array, Array], Results]) -> Callable[[Array, Array], Results]:
    """Mark a function whose roots all come from `with_finite_slopes`. To treat them again would quadruple its size."""

    def roots_made_safe(t: Array, y: Array) -> Results:
        return function(t, y)

    return jax.jit(roots_made_safe)


@dataclass(frozen=True)
class _Term:
    """An array, and what is known of it.

    Attributes:
        value: The array.
        moves: Whether it depends on the time or the state.
        cleaned: Traces its value for the state without its slightly negative components; or None if that is the same.
            Few values lead to a root, so this is put off until one asks for it.
        waiting: The length of the longest chain of operations that `cleaned` has put off.
        is_state: Whether it consists of components of the state, so that `cleaned` differs only where it is negative.
        is_nonnegative: Whether it is known never to be negative.
        is_whole: Whether it is known to hold whole numbers.
    """

    value: Array
    moves: bool = False
    cleaned: Callable[[], Array] | None = None
    waiting: int = 0
    is_state: bool = False
    is_nonnegative: bool = False
    is_whole: bool = False

    def clean(self) -> Array:
        """Return the cleaned value."""
        return self.value if self.cleaned is None else self.cleaned()

    def standing_for(self, value: Array) -> _Term:
        """Return the term for an equal array. Where cleaning changes nothing, slopes pass through that one."""
        cleaned = None if self.cleaned is None else lambda: jnp.where(self.clean() == value, value, self.clean())
        return replace(self, value=value, cleaned=cleaned)


class _SafeRoots(Rewriter[_Term]):
    """Traces a function again with its roots replaced."""

    def __init__(self, use: Use) -> None:
        self.use = use
        self._guarded: dict[int, bool] = {}  # What `guarded_equations` has found in the traces entered so far.

    def run(self, closed: AnyJaxpr, operands: Sequence[_Term], wanted: Flags | None = None) -> list[_Term]:
        if self.use in _GUARDED:
            self._guarded |= guarded_equations(closed)
        return super().run(closed, operands, wanted)

    def _needs_care(self, closed: AnyJaxpr) -> bool:
        """Tell whether an inner trace holds anything that must be replaced."""
        return has_roots(closed) or has_extremes(closed) or self.use in _GUARDED and may_overflow(closed)

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> _Term:
        if is_traced(value) or not jnp.issubdtype(shape.dtype, jnp.number) or shape.dtype.kind == "c":
            return _Term(value)  # type: ignore[arg-type]
        known = np.asarray(value)
        is_nonnegative = bool(np.all(known >= 0))
        is_whole = bool(np.all(known == np.round(known)))
        return _Term(value, is_nonnegative=is_nonnegative, is_whole=is_whole)  # type: ignore[arg-type]

    def array(self, value: _Term) -> Array:
        return value.value

    def to_carried(self, value: _Term) -> Carried:
        return value.value, value.clean()

    def from_carried(self, arrays: Carried, sources: Sequence[_Term]) -> _Term:
        value, cleaned = arrays
        return _Term(value, moves=any(source.moves for source in sources), cleaned=lambda: cleaned)

    def apply(self, equation: JaxprEqn, operands: list[_Term], used: Flags) -> Sequence[_Term]:
        """Enter only what must change, and leave a user's own derivative rule as it is."""
        name = equation.primitive.name
        is_kept = name in CUSTOM_DERIVATIVES or jitted_name(equation) == "roots_made_safe"
        if is_kept or not any(map(self._needs_care, inner_jaxprs(equation))):
            return self.primitive(equation, operands, used)
        if name in ("cond", "while", "scan"):
            for operand in operands:  # What is first traced inside them could not be used afterwards.
                operand.clean()
        return super().apply(equation, operands, used)

    def primitive(self, equation: JaxprEqn, operands: list[_Term], used: Flags) -> Sequence[_Term]:
        """Apply one equation, and pass on what is known of its operands to its results."""
        values = self._guarded_results(equation, operands)
        cleaned = cache(lambda: self._of_cleaned(equation, [operand.clean() for operand in operands]))
        cleaning_matters = not equation.effects and any(operand.cleaned is not None for operand in operands)
        waiting = 1 + max((operand.waiting for operand in operands), default=0)
        if cleaning_matters and waiting > _LONGEST_CHAIN:
            cleaned()
            waiting = 0

        def cleaned_result(position: int) -> Array:
            return cleaned()[position]

        keeps_values = equation.primitive.name in MOVING or equation.primitive.name == "convert_element_type"
        return [
            _Term(
                value,
                moves=any(operand.moves for operand in operands),
                cleaned=partial(cleaned_result, position) if cleaning_matters else None,
                waiting=waiting,
                is_state=_only_rearranges(equation) and all(operand.is_state for operand in operands),
                is_nonnegative=_is_nonnegative(equation, operands),
                is_whole=keeps_values and all(operand.is_whole for operand in operands),
            )
            for position, value in enumerate(values)
        ]

    def _guarded_results(self, equation: JaxprEqn, operands: list[_Term]) -> list[Array]:
        """Apply an equation to the values of its operands, with a guard against overflow if it needs one."""
        arrays = [operand.value for operand in operands]
        if id(equation) not in self._guarded:
            return self._results(equation, operands, arrays)

        def result(*arrays: Array) -> Array:
            return self._results(equation, operands, arrays)[0]

        return [with_guard(equation, result, arrays, is_chosen=self._guarded[id(equation)])]

    def _of_cleaned(self, equation: JaxprEqn, cleaned: list[Array]) -> list[Array]:
        """Apply an equation to its cleaned operands. If its result may be dropped, this copy needs the guard too."""
        if self._guarded.get(id(equation)):
            return [with_guard(equation, lambda *arrays: bind(equation)(*arrays)[0], cleaned, is_chosen=True)]
        return bind_with_safe_slope(equation)(*cleaned)

    def _results(self, equation: JaxprEqn, operands: list[_Term], arrays: Sequence[Array]) -> list[Array]:
        """Apply an equation to some arrays, which equal the values of its operands."""
        if not _is_root(equation) or not operands[0].moves:
            return bind_with_safe_slope(equation)(*arrays)
        pairs = zip(operands, arrays, strict=True)
        return [self._root(equation, *(term if term.value is x else term.standing_for(x) for term, x in pairs))]

    def _root(self, equation: JaxprEqn, base: _Term, exponent: _Term | None = None) -> Array:
        """Take a root or a power of a base that depends on the time or the state."""
        x = cleaned = base.value
        accepts_negative = equation.primitive.name == "cbrt" or exponent is not None and exponent.is_whole
        is_spurious = None  # Where the base is negative only through the solver's error.
        if not accepts_negative and not base.is_nonnegative and base.cleaned is not None:
            is_spurious = (x < 0) & (base.clean() >= 0)
            cleaned = base.clean() if base.is_state else jnp.where(is_spurious, base.clean(), x)
        others = [] if exponent is None else [jnp.asarray(exponent.value)]

        def root(x: Array) -> Array:
            return bind(equation)(x, *others)[0]

        if self.use in (Use.INSTANT, Use.OUTPUT):
            return root(x) if is_spurious is None else _flat_where(is_spurious, root, cleaned)
        if exponent is None:
            return _flat_where(cleaned == 0, root, cleaned) if self.use is Use.DERIVATIVE else root(cleaned)
        (power,) = others
        if is_spurious is not None and power.dtype.kind == "f":
            # A whole power is defined below zero. To cut it off would hide the component from the Jacobian.
            x = jnp.where(power == jnp.floor(power), x, cleaned)
        return _power_with_finite_slopes(x, power, cleaned) if self.use is Use.DERIVATIVE else root(x)


def _only_rearranges(equation: JaxprEqn) -> bool:
    """Tell whether an equation, or the function that it calls, moves data without changing it."""
    called = stored_call(equation)
    if called is None:
        return equation.primitive.name in MOVING
    return all(map(_only_rearranges, open_jaxpr(called)[0].eqns))


def _is_nonnegative(equation: JaxprEqn, operands: Sequence[_Term]) -> bool:
    """Tell whether an equation's result cannot be negative: by its kind, as a square, or by its operands."""
    name = equation.primitive.name
    flags = [operand.is_nonnegative for operand in operands]
    if name in ("mul", "dot_general") and equation.invars[0] is equation.invars[1]:
        return name == "mul" or shape_of(equation.invars[0].aval).ndim == 1
    if name == "integer_pow" and equation.params["y"] % 2 == 0:
        return True
    return name in _NEVER_NEGATIVE or (name == "max" and any(flags)) or (name in _KEEP_THE_SIGN and all(flags))


def _flat_where(is_flat: Array, root: Callable[[Array], Array], x: Array) -> Array:
    """Return root(x), with no slope where a flag is set. Selects on both sides keep NaN out of both modes."""
    return held(is_flat, root(held(is_flat, x)))


@jax.custom_jvp
def _power_with_finite_slopes(x: Array, exponent: Array, in_logarithm: Array) -> Array:
    """Return x ** exponent. Its slope in the exponent is that times the logarithm of `in_logarithm`, which is x."""
    return lax.pow(x, exponent)


@partial(_power_with_finite_slopes.defjvp, symbolic_zeros=True)
def _power_jvp(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """Differentiate the power. JAX's own slope is NaN for 0 ** 0 too, of which a matrix of reaction orders is full.

    Each choice here depends on x alone or on the exponent alone, so that the kernel folds it away for constant ones.
    """
    in_logarithm = primals[2]
    dx, d_exponent, _ = tangents
    value = _power_with_finite_slopes(*primals)
    change = jnp.zeros_like(value) if isinstance(dx, SymbolicZero) else _slope_of_power(*primals) * dx
    if not isinstance(d_exponent, SymbolicZero):
        change += jnp.log(jnp.where(in_logarithm == 0, 1, in_logarithm)) * value * d_exponent
    return value, change


def _slope_of_power(x: Array, exponent: Array, in_logarithm: Array) -> Array:
    """Return n x**(n - 1). For n < 1 that is taken as n x**n / x, with 1 / x replaced by 0 at x = 0."""
    is_steep = exponent < 1
    reciprocal = jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))
    lowered = _power_with_finite_slopes(x, jnp.where(is_steep, exponent, exponent - 1), in_logarithm)
    return exponent.astype(x.dtype) * lowered * jnp.where(is_steep, reciprocal, 1)
