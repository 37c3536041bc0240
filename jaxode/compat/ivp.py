"""`solve_ivp`, with SciPy's arguments. Errors begin as SciPy's do, since programs match on that."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxode.compat.results import EventRecord, empty_result, to_result
from jaxode.core.types import UserFunction
from jaxode.events import Event
from jaxode.frontend.times import check_span
from jaxode.methods.catalogue import NAMES
from jaxode.solution import Solution
from jaxode.solve import solve
from jaxode.status import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

EventFunction = Callable[..., ArrayLike]  # Of (t, y, *args), as in SciPy.

_METHODS = {"RK45": "dopri5", "RK23": "bs3", "DOP853": "dop853", "Radau": "radau5", "BDF": "bdf", "LSODA": "multistep"}
# With these shares of the tolerances, our methods meet the bounds on accuracy in SciPy's own tests.
_TOLERANCE_SHARES = {"Radau": 0.1, "BDF": 0.25, "LSODA": 0.25}
_STEP_OPTIONS = ("rtol", "atol", "first_step", "min_step", "max_step")
_JACOBIAN_OPTIONS = {"jac", "jac_sparsity", "lband", "uband"}  # These are ignored without a warning.
# As in SciPy: the default tolerances, and the least rtol.
_DEFAULT_RTOL = 1e-3
_DEFAULT_ATOL = 1e-6
_FINEST_RTOL = 100 * np.finfo(float).eps

MOST_STEPS = 2**21  # SciPy has no limit on the steps, and by default nor has JAX's `odeint`. This stands for none.
# SciPy's lists grow, where jaxode's arrays have a fixed size. So a solve begins with space for so many steps, and for
# so many occurrences of each event, and is run again if they overflow. Larger sizes would cost every solve more memory.
_FIRST_STEPS = 2**12
_STEPS_GROWTH = 8
_FIRST_OCCURRENCES = 64


def solve_ivp(
    fun: Callable[..., Any],
    t_span: Sequence[float],
    y0: ArrayLike,
    method: str | type = "RK45",
    t_eval: ArrayLike | None = None,
    dense_output: bool = False,
    events: EventFunction | Iterable[EventFunction] | None = None,
    vectorized: bool = False,
    args: Iterable[Any] | None = None,
    **options: Any,
) -> "OptimizeResult":
    """Solve y' = fun(t, y, *args) with SciPy's arguments, and return SciPy's kind of result, in float64.

    `fun` and the events must be written with `jax.numpy`. `method` may also be any of jaxode's names. The
    Jacobian comes from automatic differentiation, so `jac` and its like are ignored. An event that is zero
    at the start does not count as occurring there.

    Args:
        fun: The right-hand side.
        t_span: The start and the end.
        y0: The initial state, as a vector.
        method: One of SciPy's names or solver classes, or one of jaxode's names.
        t_eval: The times to save at. By default, the end of each step.
        dense_output: Whether to return the interpolant, as `sol`.
        events: Functions of (t, y, *args), which may have the attributes `terminal` and `direction`.
        vectorized: Whether `fun` takes states as the columns of a matrix. It is then given one column.
        args: A tuple to pass on to `fun` and the events.
        **options: SciPy's options `rtol`, `atol`, `first_step`, `min_step` and `max_step`. Others have no effect.

    Returns:
        An object with SciPy's fields, such as `t`, `y`, `success` and `message`. `y` has a column for each time in `t`.

    Examples:
        >>> print(f"{solve_ivp(lambda t, y: -y, (0, 1), [1.0], rtol=1e-6).y[0, -1]:.4f}")
        0.3679
    """
    name: str = getattr(method, "__name__", method)  # type: ignore[arg-type]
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
    step_options = _step_options(name, options)
    event_functions = _as_list(events)
    stop_counts = list(map(_occurrences_to_stop, event_functions))
    if not len(y0):
        event_count = None if events is None else len(event_functions)
        return empty_result(t_span, t_eval, event_count=event_count, dense_output=dense_output)
    start = t_span[0]

    def f(t: Array, y: Array, args: tuple[Any, ...]) -> Array:
        slope = jnp.asarray(fun(t, y[:, None] if vectorized else y, *args))
        return slope.reshape(y.shape) if slope.size == y.size else slope

    def solve_until(end: float, saveat: ArrayLike | None) -> Solution:
        return _solve_until_it_fits(
            f,
            (start, end),
            y0,
            args=() if args is None else tuple(args),
            event_functions=event_functions,
            dense=dense_output or t_eval is None,  # Without t_eval, the steps are read from the dense output.
            method=_METHODS.get(name, name),
            saveat=saveat,
            **step_options,
        )

    with jax.enable_x64(True):
        solution = solve_until(t_span[1], t_eval)
        records = _event_records(solution)
        # SciPy can stop at an event's n-th occurrence. Find that first, then solve again up to it.
        pairs = zip(records, stop_counts, strict=True)
        stops = [record.t[count - 1] for record, count in pairs if 1 < count <= len(record.t)]
        if stops:
            end = min(stops, key=lambda stop: abs(stop - start))
            records = [_record_until(record, start, end) for record in records]
            saveat = None if t_eval is None else np.asarray(t_eval)[_is_reached(t_eval, start, end)]
            solution = solve_until(end, saveat)
        return to_result(
            solution, None if events is None else records, was_cut_short=bool(stops), dense_output=dense_output
        )


def _step_options(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """Turn SciPy's options into those of `solve`. Warn the caller of `solve_ivp` of any that have no effect."""
    if unused := options.keys() - {*_STEP_OPTIONS, *_JACOBIAN_OPTIONS}:
        warnings.warn(f"These arguments have no effect: {', '.join(sorted(unused))}.", stacklevel=3)
    rtol = options.get("rtol", _DEFAULT_RTOL)
    atol = options.get("atol", _DEFAULT_ATOL)
    if np.any(np.less(rtol, _FINEST_RTOL)):
        message = f"At least one element of `rtol` is below {_FINEST_RTOL:.1e}, and is raised to that."
        warnings.warn(message, stacklevel=3)
    share = _TOLERANCE_SHARES.get(method, 1)
    given = {key: options[key] for key in _STEP_OPTIONS if key in options}
    return given | {"atol": np.multiply(share, atol), "rtol": np.maximum(np.multiply(share, rtol), _FINEST_RTOL)}


def _as_list(events: EventFunction | Iterable[EventFunction] | None) -> list[EventFunction]:
    if events is None:
        return []
    return [events] if callable(events) else list(events)


def _occurrences_to_stop(event: EventFunction) -> int:
    """Return at which occurrence an event ends the solve, or 0 if it never does."""
    terminal = getattr(event, "terminal", None) or 0
    if terminal < 0 or terminal != int(terminal):
        raise ValueError(f"The `terminal` attribute of an event must be a boolean or a count; got {terminal!r}.")
    return int(terminal)


def _event_records(solution: Solution) -> list[EventRecord]:
    """Return the occurrences of each event, without their padding."""
    records = []
    for event in solution.events:
        count = int(event.count)
        records.append(EventRecord(t=np.asarray(event.t)[:count], y=np.asarray(event.y)[:count]))
    return records


def _is_reached(times: ArrayLike, start: float, end: float) -> np.ndarray:
    """Tell which times a solve from `start` has reached by `end`, whichever way it runs."""
    return np.abs(np.asarray(times) - start) <= abs(end - start)


def _record_until(record: EventRecord, start: float, end: float) -> EventRecord:
    """Drop the occurrences that come after `end`."""
    is_kept = _is_reached(record.t, start, end)
    return EventRecord(t=record.t[is_kept], y=record.y[is_kept])


def _as_event(function: EventFunction, keep: int) -> Event:
    """Convert one of SciPy's events, to record up to `keep` occurrences. Only a first occurrence can be terminal."""
    return Event(
        lambda t, y, args: jnp.reshape(jnp.asarray(function(t, y, *args)), ()),
        direction=int(np.sign(getattr(function, "direction", 0))),
        terminal=_occurrences_to_stop(function) == 1,
        keep=keep,
    )


def _solve_until_it_fits(
    f: UserFunction,
    span: tuple[float, float],
    y0: ArrayLike,
    args: tuple[Any, ...],
    event_functions: list[EventFunction],
    dense: bool,
    **options: Any,
) -> Solution:
    """Solve, again and again with larger buffers, until all the steps and all the events' occurrences fit."""
    max_steps = _FIRST_STEPS if dense else MOST_STEPS
    keep = _FIRST_OCCURRENCES
    while True:
        events = [_as_event(function, keep) for function in event_functions]
        solution = solve(f, span, y0, args, events=events, dense=dense, max_steps=max_steps, **options)
        most_occurrences = max((int(event.count) for event in solution.events), default=0)
        if int(solution.status) in (Status.MAX_STEPS, Status.STIFF) and max_steps < MOST_STEPS:
            max_steps *= _STEPS_GROWTH
        elif most_occurrences > keep:
            keep = 2 ** most_occurrences.bit_length()
        else:
            return solution
