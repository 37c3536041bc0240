"""How stiff a problem is along a solution, and how accurate that solution is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxode.core.layout import Layout, as_arrays, float_dtype
from jaxode.core.types import UserFunction
from jaxode.frontend.options import check_tolerances, finest_rtol
from jaxode.solution import Solution
from jaxode.solve import solve


class Stiffness(NamedTuple):
    """The eigenvalues of df/dy at each save time, most negative first; and the fastest decay over the slowest."""

    eigenvalues: np.ndarray
    ratio: np.ndarray


def stiffness(f: UserFunction, solution: Solution, args: Any = None) -> Stiffness:
    """Find the eigenvalues along one member's solution, which must have saved its states.

    Modes that do not decay, such as those of conservation laws, are left out of the ratio. Times that were not
    reached give NaN.

    Args:
        f: The right-hand side that was solved.
        solution: The result of that solve.
        args: Its args.

    Returns:
        The `eigenvalues` at each save time, most negative first; and the `ratio` of the fastest decay to the slowest.

    Example:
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

    def jacobian(t: Any, y: Any) -> Any:
        flat = layout.pack_result("What was saved", y)
        return jax.jacfwd(lambda y: layout.pack_result("What f returns", f(t, layout.unpack(y), args)))(flat)

    matrices = np.asarray(jax.vmap(jacobian)(solution.ts, solution.ys))
    known = np.isfinite(matrices).all((1, 2))
    eigenvalues = np.full(matrices.shape[:2], np.nan, complex)
    eigenvalues[known] = np.sort(np.linalg.eigvals(matrices[known]))
    rates = -eigenvalues.real
    decaying = rates > 10 * np.finfo(matrices.dtype).eps * np.abs(eigenvalues).max(1, keepdims=True)
    return Stiffness(
        eigenvalues, np.where(decaying.any(1), rates[:, 0] / np.where(decaying, rates, np.inf).min(1), np.nan)
    )


class GlobalError(NamedTuple):
    """A solution, and estimates of the signed errors in its `y` and `ys`."""

    solution: Solution
    y: Any
    ys: Any


def global_error(f: UserFunction, t_span: Any, y0: Any, args: Any = None, **options: Any) -> GlobalError:
    """Solve as `solve` does, and estimate the error from a second solve: 100 times tighter, or with dt / 8.

    The tolerances bound the error of each step only; this shows what those errors grow to. It works under `vmap`.

    Args:
        f: As for `solve`.
        t_span: Likewise.
        y0: Likewise.
        args: Likewise.
        **options: Any options of `solve`.

    Returns:
        The `solution`, and estimates of the signed errors in its `y` and `ys`.

    Example:
        >>> estimate = global_error(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0, rtol=1e-3)
        >>> print(abs(estimate.y) < 1e-3)
        True
    """
    solution = solve(f, t_span, y0, args, **options)
    state = Layout.of(start := as_arrays("y0", y0), float_dtype(start))
    defaults = check_tolerances(state, None, None)
    rtol, atol = (defaults[name] if options.get(name) is None else as_arrays(name, options[name]) for name in defaults)
    finer: dict[str, Any] = {
        "rtol": jax.tree.map(lambda x: jnp.maximum(x / 100, 2 * finest_rtol(state.dtype)), rtol),
        "atol": jax.tree.map(lambda x: x / 100, atol),
    }
    if options.get("dt") is not None:
        finer = {"dt": options["dt"] / 8}
    options |= finer | {"max_steps": None, "dense": False}
    better = solve(f, t_span, y0, args, **options)
    return GlobalError(solution, *jax.tree.map(jnp.subtract, (solution.y, solution.ys), (better.y, better.ys)))
