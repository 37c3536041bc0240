"""Apply the Jacobian of a solve's results, some of whose columns may be NaN.

A derivative can exist in one input and not in another. Since 0 * NaN is NaN, a plain product would let the missing
column spoil every direction. The products here leave out whatever has a weight of zero.

A Jacobian is a `Values`. Where a leaf of the results has the shape (..., m), its leaf has the shape (..., inputs, m).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxode.core.types import Parameters
from jaxode.driver.problem import Values
from jaxode.sensitivity.active import perturbed
from jaxode.sensitivity.linear import LinearOperator, linear_map


def multiply(jacobian: Values, dp: Array, may_lack_columns: bool) -> Values:
    """Return the change of the results in the direction dp, of shape (inputs,).

    With `may_lack_columns`, a column that is NaN spoils only the directions that use it.
    """
    if not may_lack_columns:
        return _sum_columns(jnp.multiply, jacobian, dp)
    like = jax.tree.map(lambda columns: columns[..., 0, :], jacobian)
    forward = LinearOperator(apply=partial(_sum_columns, weighted))
    backward = LinearOperator(apply=multiply_transposed)
    return linear_map(forward, backward, jacobian, dp, like)


def weighted(columns: Array, weights: Array) -> Array:
    """Return columns * weights, but with NaN * 0 = 0."""
    return jnp.where(jnp.isnan(columns) & (weights == 0), 0, columns) * weights


def combined(weights: Array, stack: Array) -> Array:
    """Return sum_j weights[i, j] stack[j] for each i. It is NaN only where a term with a weight is not finite."""
    is_finite = jnp.isfinite(stack)
    product = partial(jnp.tensordot, axes=1, precision="highest")
    bad_terms = product((weights != 0).astype(jnp.float32), (~is_finite).astype(jnp.float32))
    is_spoiled = bad_terms > 0
    finite_sums = product(weights.astype(stack.dtype), jnp.where(is_finite, stack, 0))
    return jnp.where(is_spoiled, jnp.nan, finite_sums)


def _sum_columns(product: Callable[[Array, Array], Array], jacobian: Values, dp: Array) -> Values:
    """Return the sum over the inputs j of `product(column j, dp[j])`."""

    def of_leaf(columns: Array) -> Array:
        leading_axes = (1,) * (columns.ndim - 2)
        return jnp.sum(product(columns, dp.reshape(*leading_axes, -1, 1)), axis=-2)

    return jax.tree.map(of_leaf, jacobian)


def multiply_transposed(jacobian: Values, cotangents: Values) -> Array:
    """Return the gradient, of shape (inputs,), from the results' cotangents. A result without one cannot spoil it."""

    def of_leaf(columns: Array, cotangent: Array) -> Array:
        all_but_inputs = (*range(columns.ndim - 2), -1)
        return jnp.sum(weighted(columns, cotangent[..., None, :]), axis=all_but_inputs)

    return jax.tree.reduce(jnp.add, jax.tree.map(of_leaf, jacobian, cotangents))


@jax.custom_jvp
def keeping_nan(jacobian: Values, p: Parameters) -> Values:
    """Return a Jacobian unchanged, but make its own derivative in p NaN wherever the Jacobian is NaN.

    A solve gives a derivative of zero to a result that it did not reach, so that a loss can mask it. Without this, a
    first derivative that failed would have a second derivative of zero.
    """
    return jacobian


@partial(keeping_nan.defjvp, symbolic_zeros=True)
def _keeping_nan_jvp(primals: tuple[Values, Parameters], tangents: tuple[Values, Parameters]) -> tuple[Values, Values]:
    """Add NaN * sum(dp) to the tangent of each entry that is NaN. That is linear in dp, so JAX can transpose it."""
    jacobian, p = primals
    d_jacobian, d_parameters = tangents
    _, dp = perturbed(d_parameters)
    total = sum(jnp.sum(leaf) for leaf in dp)

    def spoiled(columns: Array, change: Array | SymbolicZero) -> Array:
        nans = (jnp.where(jnp.isnan(columns), jnp.nan, 0) * total).astype(columns.dtype)
        return nans if isinstance(change, SymbolicZero) else change + nans

    return keeping_nan(jacobian, p), jax.tree.map(spoiled, jacobian, d_jacobian)
