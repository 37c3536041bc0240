"""How stiff a problem is along a solution, and how accurate that solution is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.core.layout import Layout, as_arrays, float_dtype
from jaxode.core.types import UserFunction
from jaxode.frontend.options import check_tolerances, finest_rtol
from jaxode.solution import Solution
from jaxode.solve import solve

_ROUNDING_MARGIN = 10  # A rate of decay within so many roundings of the largest eigenvalue counts as zero.
# How much more accurate the second solve of `global_error` is. More would sharpen the estimate, and cost more steps.
_TIGHTER = 100
_SHORTER = 8


class Stiffness(NamedTuple):
    """The stiffness of a problem along a solution.

    Attributes:
        eigenvalues: The eigenvalues of df/dy, of shape (save times, n), most negative first.
        ratio: The fastest rate of decay over the slowest, at each save time.
    """

    eigenvalues: np.ndarray
    ratio: np.ndarray


def stiffness(f: UserFunction, solution: Solution, args: Any = None) -> Stiffness:
    """Find the eigenvalues along one member's solution, which must have saved its states.

    Modes that do not decay, such as those of conservation laws, are left out of the ratio. Times that were not
    reached give NaN.

    Args:
        f: The right-hand side that was solved.
        solution: The result of that solve.
        args: The args of that solve.

    Returns:
        The `eigenvalues` at each save time, most negative first; and the `ratio` of the fastest decay to the slowest.

    Examples:
        >>> import jaxode
        >>> def f(t, y, k):
        ...     return -k * y
        >>> rates = np.array([1.0, 100.0])
        >>> sol = jaxode.solve(f, (0.0, 1.0), [1.0, 1.0], rates, saveat=[1.0])
        >>> print(jaxode.analysis.stiffness(f, sol, rates).ratio)
        [100.]
    """
    if solution.ts is None or solution.ts.ndim != 1:
        raise ValueError("stiffness needs one member's solution, with its states saved at saveat.")
    layout = Layout.of(solution.y, solution.ts.dtype)

    def jacobian(t: Array, y: Any) -> Array:
        """Return df/dy as a matrix, at a saved state y, which is a pytree."""
        flat = layout.pack_result("What was saved", y)
        return jax.jacfwd(lambda y: layout.pack_result("What f returns", f(t, layout.unpack(y), args)))(flat)

    matrices = np.asarray(jax.vmap(jacobian)(solution.ts, solution.ys))
    is_reached = np.isfinite(matrices).all(axis=(1, 2))
    eigenvalues = np.full(matrices.shape[:2], np.nan, complex)
    eigenvalues[is_reached] = np.sort(np.linalg.eigvals(matrices[is_reached]))

    rates = -eigenvalues.real
    rounding = _ROUNDING_MARGIN * np.finfo(matrices.dtype).eps * np.abs(eigenvalues).max(axis=1, keepdims=True)
    decays = rates > rounding
    fastest = rates[:, 0]
    slowest = np.where(decays, rates, np.inf).min(axis=1)
    return Stiffness(eigenvalues=eigenvalues, ratio=np.where(decays.any(axis=1), fastest / slowest, np.nan))


class GlobalError(NamedTuple):
    """A solution, and estimates of its signed errors: computed less exact.

    Attributes:
        solution: What `solve` returned.
        y: The error in `solution.y`, as a pytree like it.
        ys: The error in `solution.ys`, as a pytree like it.
    """

    solution: Solution
    y: Any
    ys: Any


def global_error(f: UserFunction, t_span: Any, y0: Any, args: Any = None, **options: Any) -> GlobalError:
    """Solve as `solve` does, and estimate the error from a second solve: 100 times tighter, or with dt / 8.

    The tolerances bound the error of each step only; this shows what those errors grow to. It works under `vmap`.

    Args:
        f: The right-hand side, `f(t, y, args)`.
        t_span: The start and the end of the span.
        y0: The initial state.
        args: The last argument of f.
        **options: Any options of `solve`.

    Returns:
        The `solution`, and estimates of the signed errors in its `y` and `ys`.

    Examples:
        >>> estimate = global_error(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0, rtol=1e-3)
        >>> print(abs(estimate.y) < 1e-3)
        True
    """
    solution = solve(f, t_span, y0, args, **options)
    tighter = _tighter_tolerances(y0, options)
    finer = tighter if options.get("dt") is None else {"dt": options["dt"] / _SHORTER}
    options |= finer | {"max_steps": None, "dense": False}
    better = solve(f, t_span, y0, args, **options)
    y_error, ys_error = jax.tree.map(jnp.subtract, (solution.y, solution.ys), (better.y, better.ys))
    return GlobalError(solution=solution, y=y_error, ys=ys_error)


def _tighter_tolerances(y0: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Return the `rtol` and `atol` of the second solve, from those in `options` or else the defaults."""
    start = as_arrays("y0", y0)
    state = Layout.of(start, float_dtype(start))
    defaults = check_tolerances(state, rtol=None, atol=None)
    rtol, atol = (defaults[name] if options.get(name) is None else as_arrays(name, options[name]) for name in defaults)
    return {
        "rtol": jax.tree.map(lambda x: jnp.maximum(x / _TIGHTER, 2 * finest_rtol(state.dtype)), rtol),
        "atol": jax.tree.map(lambda x: x / _TIGHTER, atol),
    }
