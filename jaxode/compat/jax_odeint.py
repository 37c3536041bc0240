"""`odeint`, with the arguments of JAX's own."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxode.compat.ivp import MOST_STEPS
from jaxode.core.layout import float_dtype, is_traced
from jaxode.solve import solve

_FINEST_RTOL = 2  # In rounding errors of the state.


def odeint(
    func: Callable[..., Any],
    y0: Any,
    t: Array | np.ndarray | Sequence[float],
    *args: Any,
    rtol: ArrayLike = 1.4e-8,
    atol: ArrayLike = 1.4e-8,
    mxstep: ArrayLike = np.inf,
    hmax: ArrayLike = np.inf,
) -> Any:
    """Solve y' = func(y, t, *args), stiff or not, and return y at each time in `t`.

    It takes `jax.experimental.ode.odeint`'s arguments, and has forward derivatives too. Times that a failed solve
    did not reach give NaN. In float32, `rtol` is raised to what that can resolve.

    Args:
        func: The right-hand side, which takes the state first.
        y0: The state at `t[0]`: any pytree.
        t: The times, in order.
        *args: Passed on to `func`.
        rtol: The relative tolerance.
        atol: The absolute tolerance.
        mxstep: The most steps for each interval between two times.
        hmax: The longest step.

    Returns:
        A pytree like `y0`, with a leading axis for the times.

    Examples:
        >>> print(f"{odeint(lambda y, t: -y, 1.0, jnp.array([0.0, 1.0]))[-1]:.4f}")
        0.3679
    """
    leaves, tree = jax.tree.flatten(y0)
    t = t if is_traced(t) else np.asarray(t)

    def f(t: Array, y: tuple[Array, ...], args: tuple[Any, ...]) -> Sequence[Array]:
        """Call `func` as `solve` calls its f. A slope need only have the size of its leaf of y, not the shape."""
        slopes = jax.tree.leaves(func(jax.tree.unflatten(tree, y), t, *args))
        if len(slopes) != len(y):
            return slopes  # `solve` says how they differ.
        return tuple(jnp.reshape(slope, leaf.shape) for slope, leaf in zip(slopes, y, strict=True))

    intervals = max(len(t) - 1, 1)
    budget = jnp.minimum(jnp.asarray(mxstep, float) * intervals, MOST_STEPS)
    rtol = jnp.maximum(rtol, _FINEST_RTOL * jnp.finfo(float_dtype(leaves)).eps)
    solution = solve(
        f, (t[0], t[-1]), tuple(leaves), args, saveat=t, rtol=rtol, atol=atol, max_step=hmax, max_steps=budget
    )
    return jax.tree.unflatten(tree, solution.ys)
