"""Find which entries of a Jacobian can be non-zero."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from scipy.sparse import csr_array

from jaxode.compiler.dependence import find_dependence
from jaxode.core.types import Parameters
from jaxode.sparse.pattern import Pattern


def find_pattern(
    function: Callable[[Array, Parameters], Array], y: Array | jax.ShapeDtypeStruct, others: Parameters
) -> Pattern:
    """Trace which components of y each component of `function(y, others)` depends on.

    The diagonal is always included. What cannot be traced is taken to be dense.
    """

    def product(v: Array, y: Array, others: Parameters) -> Array:
        return jax.jvp(lambda y: function(y, others), (y,), (v,))[1]

    if y.size == 1:
        return Pattern(size=1, sparse=None)
    return find_dependence(jax.make_jaxpr(product)(y, y, others))


def find_dependence_exactly(
    function: Callable[[Array, Parameters], Array], y: jax.ShapeDtypeStruct, others: Parameters
) -> csr_array:
    """Like `find_pattern`, but the diagonal is included only where it belongs."""
    size = y.shape[0]

    # In a system of twice the size, the Jacobian is the lower left block, which the diagonal does not touch.
    def shifted(both: Array, others: Parameters) -> Array:
        return jnp.concatenate([jnp.zeros(size, y.dtype), function(both[:size], others)])

    doubled = find_pattern(shifted, jax.ShapeDtypeStruct((2 * size,), y.dtype), others)
    return csr_array(doubled.matrix[size:, :size] != 0)
