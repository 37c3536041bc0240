"""Find which entries of a Jacobian can be non-zero."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxode.compiler.dependence import find_dependence
from jaxode.sparse.pattern import Pattern


def find_pattern(function: Callable[[Array, Any], Array], y: Array | jax.ShapeDtypeStruct, others: Any) -> Pattern:
    """Trace which components of y each component of `function(y, others)` depends on.

    The diagonal is always included. What cannot be traced is taken to be dense.
    """

    def product(v: Array, y: Array, others: Any) -> Array:
        return jax.jvp(lambda y: function(y, others), (y,), (v,))[1]

    return Pattern(1, None) if y.size == 1 else find_dependence(jax.make_jaxpr(product)(y, y, others))
