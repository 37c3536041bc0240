"""Apply the Jacobian of a solve's results, some of whose columns may be NaN.

Each leaf of a Jacobian is shaped like that of the results, with an axis for the inputs before its last.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxode.core.types import Parameters
from jaxode.driver.problem import Values
from jaxode.sensitivity.linear import Way, linear_map


def multiply(jacobian: Values, dp: Array, may_lack_columns: bool) -> Values:
    """Return the change of the results in a direction. A column that is NaN spoils only directions that use it."""
    if not may_lack_columns:
        return _forward(jnp.multiply, jacobian, dp)
    like = jax.tree.map(lambda columns: columns[..., 0, :], jacobian)
    return linear_map(Way(partial(_forward, weighted)), Way(multiply_transposed), jacobian, dp, like)


def weighted(columns: Array, weights: Array) -> Array:
    """Multiply, but let a weight of zero leave out what is NaN."""
    return jnp.where(jnp.isnan(columns) & (weights == 0), 0, columns) * weights


def combined(weights: Array, stack: Array) -> Array:
    """Return a sum of the arrays in a stack for each row of weights. As in `weighted`, zero leaves out what is NaN."""
    is_finite = jnp.isfinite(stack)
    product = partial(jnp.tensordot, axes=1, precision="highest")
    is_spoiled = product((weights != 0).astype(jnp.float32), (~is_finite).astype(jnp.float32)) > 0
    return jnp.where(is_spoiled, jnp.nan, product(weights.astype(stack.dtype), jnp.where(is_finite, stack, 0)))


def _forward(product: Callable[[Array, Array], Array], jacobian: Values, dp: Array) -> Values:
    def apply(columns: Array) -> Array:
        return jnp.sum(product(columns, dp.reshape(*[1] * (columns.ndim - 2), -1, 1)), axis=-2)

    return jax.tree.map(apply, jacobian)


def multiply_transposed(jacobian: Values, cotangents: Values) -> Array:
    """Return the gradient, given the cotangents of the results. A result without one cannot spoil it."""

    def pull(columns: Array, cotangent: Array) -> Array:
        return jnp.sum(weighted(columns, cotangent[..., None, :]), axis=(*range(columns.ndim - 2), -1))

    return jax.tree.reduce(jnp.add, jax.tree.map(pull, jacobian, cotangents))


@jax.custom_jvp
def keeping_nan(jacobian: Values, p: Parameters) -> Values:
    """Return a Jacobian whose own derivative in p is NaN wherever it is.

    A solve gives a derivative of zero to a result that it did not reach, so that a loss can mask it.
    """
    return jacobian


@partial(keeping_nan.defjvp, symbolic_zeros=True)
def _keeping_nan_jvp(primals: tuple[Values, Parameters], tangents: tuple[Values, Parameters]) -> tuple[Values, Values]:
    changes = jax.tree.leaves(tangents[1], is_leaf=lambda x: isinstance(x, SymbolicZero))
    total = sum(jnp.sum(x) for x in changes if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0)

    def spoiled(columns: Array, change: Array | SymbolicZero) -> Array:
        nans = (jnp.where(jnp.isnan(columns), jnp.nan, 0) * total).astype(columns.dtype)
        return nans if isinstance(change, SymbolicZero) else change + nans

    return keeping_nan(*primals), jax.tree.map(spoiled, primals[0], tangents[0])
