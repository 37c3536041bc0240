"""Find which entries of a Jacobian can be non-zero."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from scipy.sparse import csr_array

from jaxode.compiler.dependence import find_dependence
from jaxode.sparse.pattern import Pattern


def find_pattern(function: Callable[[Array, Any], Array], y: Array | jax.ShapeDtypeStruct, others: Any) -> Pattern:
    """Trace which components of y each component of `function(y, others)` depends on.

    The diagonal is always included. What cannot be traced is taken to be dense.
    """

    def product(v: Array, y: Array, others: Any) -> Array:
        return jax.jvp(lambda y: function(y, others), (y,), (v,))[1]

    return Pattern(size=1, sparse=None) if y.size == 1 else find_dependence(jax.make_jaxpr(product)(y, y, others))


def find_dependence_exactly(function: Callable[[Array, Any], Array], y: jax.ShapeDtypeStruct, others: Any) -> csr_array:
    """Like `find_pattern`, but the diagonal is included only where it belongs."""
    size = y.shape[0]

    def shifted(both: Array, others: Any) -> Array:
        return jnp.concatenate([jnp.zeros(size, y.dtype), function(both[:size], others)])

    return csr_array(
        find_pattern(shifted, jax.ShapeDtypeStruct((2 * size,), y.dtype), others).matrix[size:, :size] != 0
    )
