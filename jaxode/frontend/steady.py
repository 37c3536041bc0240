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

_STEPS = 4  # Each divides what is left of a decaying mode by the ratio of its rate to 1 / h.


def equilibrium(
    f: Callable[[Vector], Vector], frozen: Callable[[Vector], Vector], mass: Mass, pattern: Pattern | None, y: Vector
) -> Vector:
    """Return y, with the derivative of the equilibrium beside it.

    Each step is x <- x + (M / h - J)^-1 f(x), where J is the Jacobian at y.

    Args:
        f: The right-hand side, as a function of the state.
        frozen: The same, with its parameters held constant.
        mass: The mass matrix, or None.
        pattern: Where J is not zero; or None if f has no forward derivative.
        y: The state at which the solve stopped.
    """
    still = lax.stop_gradient(y)
    size = len(y)
    rows, columns = (pattern or Pattern(size=size, sparse=None)).entries
    if pattern is None:
        jacobian = jax.jacrev(frozen)(still).ravel()
    else:
        jacobian = sparse_jacobian(lambda v: jax.jvp(frozen, (still,), (v,))[1], y.dtype, pattern, pattern, True)
    is_diagonal = rows == columns
    mass_entries = (
        np.asarray(is_diagonal, y.dtype) if mass is None else lax.stop_gradient(jnp.asarray(mass[rows, columns]))
    )
    fastest_rate = jnp.max(jnp.abs(jacobian) * is_diagonal) / jnp.max(jnp.abs(mass_entries))
    # Slower than any mode that has decayed, but not so slow that rounding would move what is conserved.
    inverse_h = jnp.finfo(y.dtype).eps ** 0.6 * jnp.where(fastest_rate > 0, fastest_rate, 1)
    entries = inverse_h * mass_entries - jacobian

    def step(x: Vector, _: None) -> tuple[Array, None]:
        if pattern is None:
            return x + solve_dense(entries.reshape(size, size), f(x)), None
        return x + solve_sparse(pattern, entries, f(x)), None

    settled = lax.scan(step, y, length=_STEPS)[0]
    return still + (settled - lax.stop_gradient(settled))
