"""The derivative of a steady state, which is that of the equilibrium itself and not of the point where a solve stopped.

A few very long implicit Euler steps lead from the one to the other. They forget all that decays, and keep what is
conserved. Only their derivative is used.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra.field import Vector
from jaxode.algebra.lu import Mass, solve_dense
from jaxode.algebra.pencil import solve_sparse, sparse_jacobian
from jaxode.sparse.pattern import Pattern

_STEPS = 4


def equilibrium(
    f: Callable[[Vector], Vector], frozen: Callable[[Vector], Vector], mass: Mass, pattern: Pattern | None, y: Vector
) -> Vector:
    """Return y, with the derivative of the equilibrium beside it.

    `frozen` is f with its parameters held constant. With no pattern, f has no forward derivative.
    """
    still = lax.stop_gradient(y)
    size = len(y)
    rows, columns = (pattern or Pattern(size=size, sparse=None)).entries
    if pattern is None:
        jacobian = jax.jacrev(frozen)(still).ravel()
    else:
        jacobian = sparse_jacobian(lambda v: jax.jvp(frozen, (still,), (v,))[1], y.dtype, pattern, pattern, True)
    weights = (
        np.asarray(rows == columns, y.dtype) if mass is None else lax.stop_gradient(jnp.asarray(mass[rows, columns]))
    )
    # Slower than any mode that has decayed, but not so slow that rounding would move what is conserved.
    fastest = jnp.max(jnp.abs(jacobian) * (rows == columns)) / jnp.max(jnp.abs(weights))
    entries = jnp.finfo(y.dtype).eps ** 0.6 * jnp.where(fastest > 0, fastest, 1) * weights - jacobian

    def step(x: Vector, _: None) -> tuple[Array, None]:
        if pattern is None:
            return x + solve_dense(entries.reshape(size, size), f(x)), None
        return x + solve_sparse(pattern, entries, f(x)), None

    settled = lax.scan(step, y, length=_STEPS)[0]
    return still + (settled - lax.stop_gradient(settled))
