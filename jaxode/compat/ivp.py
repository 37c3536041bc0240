"""`solve_ivp`, with SciPy's arguments. Errors begin as SciPy's do, since programs match on that."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxode.compat.results import of_nothing, to_result
from jaxode.events import Event
from jaxode.frontend.times import check_span
from jaxode.methods.catalogue import NAMES
from jaxode.solution import Solution
from jaxode.solve import solve
from jaxode.status import Status

_METHODS = {"RK45": "dopri5", "RK23": "bs3", "DOP853": "dop853", "Radau": "radau5", "BDF": "bdf", "LSODA": "multistep"}
# With these shares of the tolerances, our methods meet the bounds on accuracy in SciPy's own tests.
_TOLERANCE_SHARES = {"Radau": 0.1, "BDF": 0.25, "LSODA": 0.25}
_JACOBIAN_OPTIONS = {"jac", "jac_sparsity", "lband", "uband"}
MOST_STEPS = 2**21
_FINEST = 100 * np.finfo(float).eps


def solve_ivp(
    fun: Callable[..., Any],
    t_span: Any,
    y0: Any,
    method: Any = "RK45",
    t_eval: Any = None,
    dense_output: bool = False,
    events: Any = None,
    vectorized: bool = False,
    args: Any = None,
    **options: Any,
) -> Any:
    """Solve y' = fun(t, y, *args) with SciPy's arguments, and return SciPy's kind of result, in float64.

    `fun` and the events must be written with `jax.numpy`. `method` may also be any of jaxode's names. The
    Jacobian comes from automatic differentiation, so `jac` and its like are ignored. An event that is zero
    at the start does not count as occurring there.

    Args:
        fun: The right-hand side.
        t_span: The start and the end.
        y0: The initial state, as a vector.
        method: One of SciPy's names, or of jaxode's.
        t_eval: The times to save at. By default, the end of each step.
        dense_output: Whether to return the interpolant, as `sol`.
        events: Functions of (t, y, *args), which may have the attributes `terminal` and `direction`.
        vectorized: As in SciPy.
        args: A tuple to pass on to `fun` and the events.
        **options: SciPy's, such as `rtol`, `atol`, `first_step` and `max_step`.

    Returns:
        An object with SciPy's fields, such as `t`, `y`, `success` and `message`.

    Example:
        >>> print(f"{solve_ivp(lambda t, y: -y, (0, 1), [1.0], rtol=1e-6).y[0, -1]:.4f}")
        0.3679
    """
    name = getattr(method, "__name__", method)
    if name not in _METHODS and name not in NAMES:
        raise ValueError(f"`method` must be one of {', '.join(_METHODS)}, or a jaxode name; got {method!r}.")
    check_span(t_span)
    y0 = np.asarray(y0, complex if np.iscomplexobj(y0) else float)
    if y0.ndim != 1:
        raise ValueError("`y0` must be 1-dimensional.")
    if not np.isfinite(y0).all():
        raise ValueError("All components of the initial state `y0` must be finite.")
    if args is not None and not np.iterable(args):
        raise TypeError(f"Supplied 'args' cannot be unpacked. Give a tuple, such as args=({args},).")
    known = {key: options.pop(key) for key in ("rtol", "atol", "first_step", "min_step", "max_step") if key in options}
    if unused := options.keys() - _JACOBIAN_OPTIONS:
        warnings.warn(f"These arguments have no effect: {', '.join(sorted(unused))}.", stacklevel=2)
    if np.any(np.less(rtol := known.get("rtol", 1e-3), _FINEST)):
        warnings.warn(f"At least one element of `rtol` is below {_FINEST:.1e}, and is raised to that.", stacklevel=2)
    share = _TOLERANCE_SHARES.get(name, 1)
    known |= {
        "atol": np.multiply(share, known.get("atol", 1e-6)),
        "rtol": np.maximum(np.multiply(share, rtol), _FINEST),
    }
    watched = [] if events is None else [events] if callable(events) else list(events)
    limits = list(map(_occurrences_to_stop, watched))
    if not len(y0):
        return of_nothing(t_span, t_eval, None if events is None else len(watched), dense_output)

    def f(t: Any, y: Any, args: Any) -> Any:
        slope = jnp.asarray(fun(t, y[:, None] if vectorized else y, *args))
        return slope.reshape(y.shape) if slope.size == y.size else slope

    def run(end: Any, saveat: Any) -> Solution:
        problem = f, (t_span[0], end), y0, tuple(() if args is None else args)
        dense = dense_output or t_eval is None
        return _with_room(*problem, watched, dense, method=_METHODS.get(name, name), saveat=saveat, **known)

    with jax.enable_x64(True):
        solution = run(t_span[1], t_eval)
        records = [(np.asarray(e.t)[: int(e.count)], np.asarray(e.y)[: int(e.count)]) for e in solution.events]
        # SciPy can stop at an event's n-th occurrence. Find that first, then solve again up to it.
        stops = [times[limit - 1] for (times, _), limit in zip(records, limits, strict=True) if 1 < limit <= len(times)]
        if stops:
            end = min(stops, key=lambda stop: abs(stop - t_span[0]))
            reached = partial(_is_reached, t_span[0], end)
            records = [(times[reached(times)], ys[reached(times)]) for times, ys in records]
            solution = run(end, None if t_eval is None else np.asarray(t_eval)[reached(t_eval)])
        return to_result(solution, None if events is None else records, bool(stops), dense_output)


def _occurrences_to_stop(event: Callable[..., Any]) -> int:
    """Return at which occurrence an event ends the solve, or 0 if it never does."""
    terminal = getattr(event, "terminal", None) or 0
    if terminal < 0 or terminal != int(terminal):
        raise ValueError(f"The `terminal` attribute of an event must be a boolean or a count; got {terminal!r}.")
    return int(terminal)


def _is_reached(start: float, end: float, times: Any) -> np.ndarray:
    return np.abs(np.asarray(times) - start) <= abs(end - start)


def _with_room(f: Any, span: Any, y0: Any, args: Any, watched: list[Any], dense: bool, **options: Any) -> Solution:
    """Solve, with larger buffers until all the steps and occurrences fit."""
    steps = 2**12 if dense else MOST_STEPS
    keep = 64

    def convert(event: Any) -> Event:
        return Event(
            lambda t, y, args: jnp.reshape(jnp.asarray(event(t, y, *args)), ()),
            direction=int(np.sign(getattr(event, "direction", 0))),
            terminal=_occurrences_to_stop(event) == 1,
            keep=keep,
        )

    while True:
        solution = solve(f, span, y0, args, events=list(map(convert, watched)), dense=dense, max_steps=steps, **options)
        most = max((int(event.count) for event in solution.events), default=0)
        if int(solution.status) in (Status.MAX_STEPS, Status.STIFF) and steps < MOST_STEPS:
            steps *= 8
        elif most > keep:
            keep = 2 ** most.bit_length()
        else:
            return solution
