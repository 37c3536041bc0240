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

from jaxode.algebra.field import Scalar, Vector, finite
from jaxode.core.lists import replaced
from jaxode.jaxprs.interpreter import Interpreter, all_equations
from jaxode.jaxprs.liveness import Flags, needs
from jaxode.jaxprs.private import AnyJaxpr, Constant, Scan, bind, evaluate_jaxpr, shape_of
from jaxode.jaxprs.straight import straightened
from jaxode.jaxprs.table import LINEAR, Nature, nature_of

# A gather may fill in a constant, which is no part of the higher coefficients; `.at[].apply` is a scatter.
_LINEAR = LINEAR - {"gather", "scatter"}

# An array or a constant of the trace, of any dtype; or None for a coefficient that is known to be zero.
Coefficient = Any
Operation = Callable[..., list[Coefficient]]  # A primitive with its parameters: from its operands to its results.


class Series:
    """The Taylor coefficients u_k of one value along the curve. `series[k]` computes u_k when first asked for it.

    Attributes:
        known: The coefficients so far, from the value u_0 on. None stands for zero.
        rule: Computes u_k from k, and may read lower coefficients; or None if the value is constant.
    """

    def __init__(self, value: Coefficient, rule: Callable[[int], Coefficient] | None = None) -> None:
        self.known = [value]
        self.rule = rule

    def __getitem__(self, k: int) -> Coefficient:
        if self.rule is None:
            return self.known[0] if k == 0 else None
        while len(self.known) <= k:
            self.known.append(self.rule(len(self.known)))
        return self.known[k]

    def rate(self) -> Series:
        """Return the series of the derivative along the curve, whose coefficient k is (k + 1) u_(k+1)."""
        return Series(_filled(self, 1), lambda k: _scaled(self[k + 1], k + 1))


def _filled(series: Series, k: int) -> Coefficient:
    """Return coefficient k, with an array of zeros in place of None."""
    return jnp.zeros_like(series[0]) if series[k] is None else series[k]


def _scaled(x: Coefficient, factor: float) -> Coefficient:
    return x if x is None or factor == 1 else lax.mul(x, x.dtype.type(factor))


def _is_inexact(x: Coefficient) -> bool:
    """Tell whether a value is of a floating type, real or complex. Integers and flags have no series."""
    return jnp.issubdtype(jnp.result_type(x), jnp.inexact)


def _convolve(multiply: Operation, a: Series, b: Series, k: int, first: int = 0) -> Coefficient:
    """Return the sum of a[j] b[k - j] for j from `first` to k. From 0, that is coefficient k of the product."""
    pairs = [(a[j], b[k - j]) for j in range(first, k + 1) if a[j] is not None and b[k - j] is not None]
    total = None
    for pair in pairs:
        total = multiply(*pair)[0] if total is None else lax.add(total, multiply(*pair)[0])
    return total


class _Expansion(Interpreter[Series]):
    """The series of all the intermediate values of one function along one curve.

    Attributes:
        shared: The series made so far, by what they were made from, so that equal expressions get the same one.
    """

    unused = Series(None)

    def __init__(self) -> None:
        self.shared: dict[Any, Any] = {}

    def equations(self, closed: AnyJaxpr, wanted: Flags | None) -> list[tuple[JaxprEqn, Flags]]:
        """List the equations that the wanted results, or their derivatives, need."""
        return needs(closed, wanted, differentiated=True).equations

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> Series:
        """Return a constant's series. Equal scalars share one, so that expressions that use them can be shared too."""
        if shape.shape or isinstance(value, Array):
            return Series(value)
        return self.shared.setdefault((repr(value), shape), Series(jnp.asarray(value, shape.dtype)))

    def apply(self, equation: JaxprEqn, operands: list[Series], used: Flags) -> Sequence[Series]:
        """Return the series of an equation's results: those of an equal equation, if there has been one."""
        key = equation.primitive, tuple(equation.params.items()), used, *operands
        if key not in self.shared:
            self.shared[key] = super().apply(equation, operands, used)
        return self.shared[key]

    def call(self, equation: JaxprEqn, called: AnyJaxpr, operands: list[Series], used: Flags) -> Sequence[Series]:
        """Enter a called function, unless it has its own derivative rule, which must then be used."""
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
        """Apply one operation to the operands' values, and give each result the rule for its higher coefficients."""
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

        # This gives coefficient k of all the results at once.
        rule = cache(partial(_linear, apply, operands)) if name in _LINEAR else self._by_derivative(apply, operands)

        def of_result(index: int, k: int) -> Coefficient:
            return rule(k)[index]

        return [Series(value, partial(of_result, i) if _is_inexact(value) else None) for i, value in enumerate(values)]

    def _by_derivative(self, apply: Operation, operands: list[Series]) -> Callable[[int], list[Coefficient]]:
        """Return the rule for the results u = g(x) of any operation: u_k is coefficient k - 1 of g'(x) x', over k."""
        moving = [i for i, operand in enumerate(operands) if operand.rule is not None]

        def derivative(values: list[Coefficient], rates: list[Coefficient]) -> list[Coefficient]:
            """Return g'(x) x', from all the operands' values and the rates of those that move."""

            def of_moving(*moved: Coefficient) -> list[Coefficient]:
                results = apply(*replaced(values, moving, moved))
                return [result if _is_inexact(result) else 0.0 for result in results]

            return jax.jvp(of_moving, [values[i] for i in moving], rates)[1]

        @cache
        def result_rates() -> list[Series]:
            """Expand `derivative` in its turn. This waits until it is needed, or it would recurse without end."""
            rates = [self.shared.setdefault(("rate", operands[i]), operands[i].rate()) for i in moving]
            jaxpr = jax.make_jaxpr(derivative)([x[0] for x in operands], [x[0] for x in rates])
            return self.run(jaxpr, operands + rates)

        return cache(lambda k: [_scaled(rate[k - 1], 1 / k) for rate in result_rates()])


def _may_not_end(closed: AnyJaxpr) -> bool:
    """Tell whether a trace holds a `while`. In a branch that should not have been taken, that may never end."""
    return any(equation.primitive.name == "while" for equation in all_equations(closed))


@jax.custom_jvp
def _power(x: Array, exponent: Array) -> Array:
    """Return x**exponent for a constant exponent, with a derivative rule that is safe to repeat at x = 0."""
    return lax.pow(x, exponent)


@_power.defjvp
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Stop lowering a constant exponent at 0: the next power is infinite where x is 0, and 0 times that is NaN."""
    x, exponent = primals
    return _power(x, exponent), exponent * _power(x, jnp.where(exponent == 0, 0, exponent - 1)) * tangents[0]


def _linear(apply: Operation, operands: list[Series], k: int) -> list[Coefficient]:
    """Return coefficient k of a linear operation: apply it to the operands' own, with indices and flags unchanged."""
    return apply(*(_filled(operand, k) if _is_inexact(operand[0]) else operand[0] for operand in operands))


def _quotient(value: Coefficient, numerator: Series, denominator: Series) -> Series:
    """Return the series of q = a / b, given q_0. From q b = a, q_k = (a_k - sum_(j >= 1) b_j q_(k-j)) / b_0."""

    def rule(k: int) -> Coefficient:
        terms = [_convolve(lambda a, b: [lax.mul(a, b)], denominator, quotient, k, first=1), numerator[k]]
        from_lower, a_k = (jnp.zeros_like(value) if term is None else term for term in terms)
        return lax.div(lax.sub(a_k, from_lower), denominator[0])

    quotient = Series(value, rule)
    return quotient


def _along(f: Callable[..., Array], t: Scalar, h: Scalar, y: Series) -> Series:
    """Return the series in x of f(t + x h, y(x))."""
    time = Series(t, lambda k: h if k == 1 else None)
    return _Expansion().run(jax.make_jaxpr(f)(t, y[0]), [time, y])[0]


def solution_series(f: Callable[..., Array], t: Scalar, y: Vector, h: Scalar, order: int) -> Array:
    """Return the rows z_j = h**j y^(j) / j! for j = 0 to `order`, where y' = f(t, y).

    Each is z_k = h f_(k-1) / k, and coefficient k - 1 of f needs only z_0 to z_(k-1).
    """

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


def implied_series(f: Callable[..., Array], t: Scalar, z: Array, h: Scalar) -> Array:
    """Return the coefficients 1 to len(z) that y' = f(t, y) implies, each from the lower ones in z."""

    @jax.jit
    def expand(z: Array) -> Array:
        slope = _along(f, t, h, Series(z[0], lambda k: z[k]))
        return jnp.stack([(h * (1 / (k + 1))) * _filled(slope, k) for k in range(len(z))])

    terms = expand(z)
    return jnp.concatenate([terms[:1], finite(terms[1:])])  # For the reason given in `existing_terms`.
