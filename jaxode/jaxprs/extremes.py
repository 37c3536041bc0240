"""Differentiate `jnp.max` and `jnp.min` in a way that rounding cannot spoil.

JAX's own rule takes the slopes of the entries that equal the result. But XLA may compute the entries twice, once for
the result and once for that test, and round them differently. Then none is equal, and the slope comes out as NaN or as
zero. The rule here compares the entries only with each other.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxode.jaxprs.interpreter import ArrayRewriter, all_equations, inner_jaxprs
from jaxode.jaxprs.liveness import Flags
from jaxode.jaxprs.private import CUSTOM_DERIVATIVES, AnyJaxpr, bind, evaluate_jaxpr, shape_of


def _is_extreme(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in ("reduce_max", "reduce_min"):
        return False
    operand = shape_of(equation.invars[0].aval)
    return operand.size > 0 and jnp.issubdtype(operand.dtype, jnp.floating)


def has_extremes(closed: AnyJaxpr) -> bool:
    """Tell whether a function takes the largest or the least entry of a real array."""
    return any(map(_is_extreme, all_equations(closed)))


def bind_with_safe_slope(equation: JaxprEqn) -> Callable[..., list[Array]]:
    """Return a function that applies an equation, as `bind` does, but with this module's rule for an extreme."""
    if not _is_extreme(equation):
        return bind(equation)
    axes = equation.params["axes"]
    sign = 1 if equation.primitive.name == "reduce_max" else -1

    @jax.custom_jvp
    def extreme(x: Array) -> Array:
        return bind(equation)(x)[0]

    @extreme.defjvp
    def extreme_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (x,), (dx,) = primals, tangents
        value = extreme(x)

        def as_rows(array: Array) -> Array:
            """Merge the reduced axes into the first."""
            count = math.prod(array.shape[axis] for axis in axes)
            return jnp.moveaxis(array, axes, range(len(axes))).reshape(count, *value.shape)

        return value, _slope_of_largest(as_rows(sign * lax.stop_gradient(x)), as_rows(dx))

    return lambda x: [extreme(x)]


def _slope_of_largest(values: Array, slopes: Array) -> Array:
    """Return the slope of the largest value along the first axis. For a tie that is the mean, as it is in JAX.

    Each round compares the first half of the rows with the second half, and keeps the larger of each pair.
    """
    ties = jnp.ones_like(values)  # How many entries share each value. `slopes` holds the sum of theirs.
    missing = 2 ** math.ceil(math.log2(len(values))) - len(values)  # Rows that count for nothing fill a power of 2.
    padding = [(0, missing), *[(0, 0)] * (values.ndim - 1)]
    values = jnp.pad(values, padding, constant_values=-jnp.inf)
    slopes, ties = jnp.pad(slopes, padding), jnp.pad(ties, padding)
    while len(values) > 1:
        half = len(values) // 2
        first, second = values[:half], values[half:]
        slopes, ties = (
            jnp.where(first < second, 0, x[:half]) + jnp.where(second < first, 0, x[half:]) for x in (slopes, ties)
        )
        values = jnp.maximum(first, second)
    return slopes[0] / ties[0]


def evaluate_with_safe_slopes(closed: AnyJaxpr, *operands: Array) -> list[Array]:
    """Apply a jaxpr to arrays, with this module's rule for its extremes."""
    return _SafeExtremes().run(closed, operands) if has_extremes(closed) else evaluate_jaxpr(closed, *operands)


def with_safe_slopes(function: Callable[..., Array]) -> Callable[..., Array]:
    """Return the same function of some arrays, with this module's rule for its extremes."""

    def safe(*operands: Array) -> Array:
        closed = jax.make_jaxpr(function)(*operands)
        return _SafeExtremes().run(closed, operands)[0] if has_extremes(closed) else function(*operands)

    return safe


class _SafeExtremes(ArrayRewriter):
    """Traces a function again with the rule for its extremes replaced."""

    def apply(self, equation: JaxprEqn, operands: list[Array], used: Flags) -> Sequence[Array]:
        """Enter only what must change, and leave a user's own derivative rule as it is."""
        if equation.primitive.name in CUSTOM_DERIVATIVES or not any(map(has_extremes, inner_jaxprs(equation))):
            return self.primitive(equation, operands, used)
        return super().apply(equation, operands, used)

    def primitive(self, equation: JaxprEqn, operands: list[Array], used: Flags) -> Sequence[Array]:
        return bind_with_safe_slope(equation)(*operands)
