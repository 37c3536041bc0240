"""Taylor coefficients of any JAX function along a curve.

Linear operations, products and quotients have their usual recurrences. Every other operation u = g(x)
needs only its derivative rule, for u' = g'(x) x' gives each coefficient of u from lower ones of that
product. Equal expressions share one series, so exp, sin, tan and their like lead back to themselves,
and order k costs O(k**2). For a long loop or a linear solve the same step amounts to nested `jvp`.

`jax.experimental.jet` is not used: it lacks rules for common operations, ignores `custom_jvp`, and gives
NaN for powers of zero.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxode.algebra.field import finite
from jaxode.core.lists import replaced
from jaxode.jaxprs.interpreter import Interpreter, all_equations
from jaxode.jaxprs.liveness import Flags, needs
from jaxode.jaxprs.private import AnyJaxpr, Constant, Scan, bind, evaluate_jaxpr, shape_of
from jaxode.jaxprs.straight import straightened
from jaxode.jaxprs.table import LINEAR, Nature, nature_of

# A gather may fill in a constant, which is no part of the higher coefficients; `.at[].apply` is a scatter.
_LINEAR = LINEAR - {"gather", "scatter"}


class Series:
    """Coefficients that are computed when first asked for. None stands for zero."""

    def __init__(self, value: Any, rule: Callable[[int], Any] | None = None) -> None:
        self.known = [value]
        self.rule = rule

    def __getitem__(self, k: int) -> Any:
        while len(self.known) <= k and self.rule is not None:
            self.known.append(self.rule(len(self.known)))
        return self.known[k] if self.rule is not None or k == 0 else None

    def rate(self) -> Series:
        """Return the series of the derivative."""
        return Series(_filled(self, 1), lambda k: _scaled(self[k + 1], k + 1))


def _filled(series: Series, k: int) -> Any:
    return jnp.zeros_like(series[0]) if series[k] is None else series[k]


def _scaled(x: Any, factor: float) -> Any:
    return x if x is None or factor == 1 else lax.mul(x, x.dtype.type(factor))


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.inexact)


def _convolve(multiply: Callable[..., list[Any]], a: Series, b: Series, k: int, first: int = 0) -> Any:
    """Return the sum of a[j] b[k - j] from j = first on."""
    pairs = [(a[j], b[k - j]) for j in range(first, k + 1) if a[j] is not None and b[k - j] is not None]
    total = None
    for pair in pairs:
        total = multiply(*pair)[0] if total is None else lax.add(total, multiply(*pair)[0])
    return total


class _Expansion(Interpreter[Series]):
    """The series of all the intermediate values of one function along one curve."""

    unused = Series(None)

    def __init__(self) -> None:
        self.shared: dict[Any, Any] = {}

    def equations(self, closed: AnyJaxpr, wanted: Flags | None) -> list[tuple[JaxprEqn, Flags]]:
        return needs(closed, wanted, differentiated=True).equations

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> Series:
        if shape.shape or isinstance(value, Array):
            return Series(value)
        return self.shared.setdefault((repr(value), shape), Series(jnp.asarray(value, shape.dtype)))

    def apply(self, equation: JaxprEqn, operands: list[Series], used: Flags) -> Sequence[Series]:
        key = equation.primitive, tuple(equation.params.items()), used, *operands
        if key not in self.shared:
            self.shared[key] = super().apply(equation, operands, used)
        return self.shared[key]

    def call(self, equation: JaxprEqn, called: AnyJaxpr, operands: list[Series], used: Flags) -> Sequence[Series]:
        if equation.primitive.name == "custom_jvp_call":
            return self.primitive(equation, operands, used)
        return self.run(called, operands, used)

    def scan(self, equation: JaxprEqn, scan: Scan[Series]) -> Sequence[Series] | None:
        """Rewrite a scan that carries nothing as a `vmap`, whose operations have recurrences."""
        if scan.state:
            return None
        axes = [None] * len(scan.constants) + [0] * len(scan.sequences)
        mapped = jax.vmap(partial(evaluate_jaxpr, scan.body), axes, axis_size=scan.length)
        shapes = (shape_of(atom.aval) for atom in equation.invars)
        return self.run(jax.make_jaxpr(mapped)(*shapes), scan.constants + scan.sequences)

    def primitive(self, equation: JaxprEqn, operands: list[Series], used: Flags) -> Sequence[Series]:
        name = equation.primitive.name
        apply = bind(equation)
        if (straight := straightened(equation)) is not None and not _may_not_end(straight):
            return self.run(straight, operands, used)
        values = apply(*(operand[0] for operand in operands))
        if all(operand.rule is None for operand in operands) or name == "stop_gradient":
            return [Series(value) for value in values]
        if nature_of(name) is Nature.PRODUCT:
            return [Series(values[0], partial(_convolve, apply, operands[0], operands[1]))]
        if name == "div":
            return [_quotient(values[0], *operands)]
        if name == "pow" and operands[1].rule is None:
            apply = lambda x, exponent: [_power(x, exponent)]  # noqa: E731
        rule = cache(partial(_linear, apply, operands)) if name in _LINEAR else self._by_derivative(apply, operands)
        return [Series(v, (lambda k, i=i: rule(k)[i]) if _is_real(v) else None) for i, v in enumerate(values)]  # type: ignore[misc]

    def _by_derivative(self, apply: Callable[..., list[Any]], operands: list[Series]) -> Callable[[int], list[Any]]:
        moving = [i for i, operand in enumerate(operands) if operand.rule is not None]

        def derivative(values: list[Any], rates: list[Any]) -> list[Any]:
            def of_moving(*moved: Any) -> list[Any]:
                results = apply(*replaced(values, moving, moved))
                return [result if _is_real(result) else 0.0 for result in results]

            return jax.jvp(of_moving, [values[i] for i in moving], rates)[1]

        @cache
        def rates() -> list[Series]:
            inner = [self.shared.setdefault(("rate", operands[i]), operands[i].rate()) for i in moving]
            jaxpr = jax.make_jaxpr(derivative)([x[0] for x in operands], [x[0] for x in inner])
            return self.run(jaxpr, operands + inner)

        return cache(lambda k: [_scaled(rate[k - 1], 1 / k) for rate in rates()])


def _may_not_end(closed: AnyJaxpr) -> bool:
    """A `while` in a branch that is not taken may never end."""
    return any(equation.primitive.name == "while" for equation in all_equations(closed))


@jax.custom_jvp
def _power(x: Array, exponent: Array) -> Array:
    return lax.pow(x, exponent)


@_power.defjvp
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Stop lowering a constant exponent at 0: the next power is infinite where x is 0, and 0 times that is NaN."""
    x, exponent = primals
    return _power(x, exponent), exponent * _power(x, jnp.where(exponent == 0, 0, exponent - 1)) * tangents[0]


def _linear(apply: Callable[..., list[Any]], operands: list[Series], k: int) -> list[Any]:
    return apply(*(_filled(operand, k) if _is_real(operand[0]) else operand[0] for operand in operands))


def _quotient(value: Any, numerator: Series, denominator: Series) -> Series:
    def rule(k: int) -> Any:
        terms = [_convolve(lambda a, b: [lax.mul(a, b)], denominator, quotient, k, first=1), numerator[k]]
        known, top = (jnp.zeros_like(value) if term is None else term for term in terms)
        return lax.div(lax.sub(top, known), denominator[0])

    quotient = Series(value, rule)
    return quotient


def _along(f: Callable[..., Array], t: Any, h: Any, y: Series) -> Series:
    time = Series(t, lambda k: h if k == 1 else None)
    return _Expansion().run(jax.make_jaxpr(f)(t, y[0]), [time, y])[0]


def solution_series(f: Callable[..., Array], t: Any, y: Array, h: Any, order: int) -> Array:
    """Return h**j y^(j) / j! for j = 0 to `order`, where y' = f(t, y)."""

    @jax.jit  # So that the kernel can make it a function, in the form that suits it.
    def expand(y: Array) -> Array:
        solution = Series(y, lambda k: (h * (1 / k)) * _filled(slope, k - 1))
        slope = _along(f, t, h, solution)
        return jnp.stack([solution[k] for k in range(order + 1)])

    return expand(y)


def existing_terms(z: Array) -> Array:
    """Leave out the terms beyond the slope that do not exist, as they do not where a tank starts to fill from empty.

    Error control makes up for that, whereas keeping them would reject every step from there.
    """
    return jnp.concatenate([z[:2], finite(z[2:])])


def implied_series(f: Callable[..., Array], t: Any, z: Array, h: Any) -> Array:
    """Return the coefficients 1 to len(z) that y' = f(t, y) implies, each from the lower ones in z."""

    @jax.jit
    def expand(z: Array) -> Array:
        slope = _along(f, t, h, Series(z[0], lambda k: z[k]))
        return jnp.stack([(h * (1 / (k + 1))) * _filled(slope, k) for k in range(len(z))])

    terms = expand(z)
    return jnp.concatenate([terms[:1], finite(terms[1:])])  # For the reason given in `existing_terms`.
