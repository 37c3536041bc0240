"""Drop-in replacements for `jax.experimental.ode.odeint` and `scipy.integrate.solve_ivp`."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxode.events import Event
from jaxode.frontend.layout import float_dtype, is_traced
from jaxode.frontend.times import check_span
from jaxode.methods.catalogue import NAMES
from jaxode.solution import Solution
from jaxode.solve import solve
from jaxode.status import Status

__all__ = ["odeint", "solve_ivp"]

_METHODS = {"RK45": "dopri5", "RK23": "bs3", "DOP853": "dop853", "Radau": "radau5", "BDF": "bdf", "LSODA": "multistep"}
_JACOBIAN_OPTIONS = {"jac", "jac_sparsity", "lband", "uband"}
_MOST_STEPS = 2**21


def odeint(
    func: Callable[..., Any],
    y0: Any,
    t: Any,
    *args: Any,
    rtol: Any = 1.4e-8,
    atol: Any = 1.4e-8,
    mxstep: Any = np.inf,
    hmax: Any = np.inf,
) -> Any:
    """Solve y' = func(y, t, *args), stiff or not, and return y at each time in `t`.

    It takes `jax.experimental.ode.odeint`'s arguments, and has forward derivatives too. Times that a failed solve
    did not reach give NaN. In float32, `rtol` is raised to what that can resolve.
    """
    leaves, tree = jax.tree.flatten(y0)
    t = t if is_traced(t) else np.asarray(t)

    def f(t: Any, y: Any, args: Any) -> Any:
        slopes = jax.tree.leaves(func(jax.tree.unflatten(tree, y), t, *args))
        if len(slopes) != len(y):
            return slopes  # `solve` says how they differ.
        return tuple(jnp.reshape(slope, leaf.shape) for slope, leaf in zip(slopes, y, strict=True))

    budget = jnp.minimum(jnp.asarray(mxstep, float) * max(len(t) - 1, 1), _MOST_STEPS)
    rtol = jnp.maximum(rtol, 2 * jnp.finfo(float_dtype(leaves)).eps)
    solution = solve(
        f, (t[0], t[-1]), tuple(leaves), args, saveat=t, rtol=rtol, atol=atol, max_step=hmax, max_steps=budget
    )
    return jax.tree.unflatten(tree, solution.ys)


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
    """
    name = getattr(method, "__name__", method)
    if name not in _METHODS and name not in NAMES:
        raise ValueError(f"`method` must be one of {', '.join(_METHODS)}, or a jaxode name; got {method!r}.")
    check_span(t_span)
    y0 = np.asarray(y0, complex if np.iscomplexobj(y0) else float)
    if y0.ndim != 1 or not np.isfinite(y0).all():
        raise ValueError("`y0` must be 1-dimensional and finite.")
    known = {key: options.pop(key) for key in ("rtol", "atol", "first_step", "min_step", "max_step") if key in options}
    if unused := options.keys() - _JACOBIAN_OPTIONS:
        warnings.warn(f"These arguments have no effect: {', '.join(sorted(unused))}.", stacklevel=2)
    known = {"atol": 1e-6, **known, "rtol": np.maximum(known.get("rtol", 1e-3), 100 * np.finfo(float).eps)}
    watched = [] if events is None else [events] if callable(events) else list(events)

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
        limits = [int(getattr(event, "terminal", 0)) for event in watched]
        stops = [times[limit - 1] for (times, _), limit in zip(records, limits, strict=True) if 1 < limit <= len(times)]
        if stops:
            end = min(stops, key=lambda stop: abs(stop - t_span[0]))
            reached = partial(_is_reached, t_span[0], end)
            records = [(times[reached(times)], ys[reached(times)]) for times, ys in records]
            solution = run(end, None if t_eval is None else np.asarray(t_eval)[reached(t_eval)])
        return _result(solution, None if events is None else records, bool(stops), dense_output)


def _is_reached(start: float, end: float, times: Any) -> np.ndarray:
    return np.abs(np.asarray(times) - start) <= abs(end - start)


def _with_room(f: Any, span: Any, y0: Any, args: Any, watched: list[Any], dense: bool, **options: Any) -> Solution:
    """Solve, with larger buffers until all the steps and occurrences fit."""
    steps, keep = 2**12 if dense else _MOST_STEPS, 64

    def convert(event: Any) -> Event:
        return Event(
            lambda t, y, args: jnp.reshape(jnp.asarray(event(t, y, *args)), ()),
            direction=int(np.sign(getattr(event, "direction", 0))),
            terminal=getattr(event, "terminal", False) == 1,
            keep=keep,
        )

    while True:
        solution = solve(f, span, y0, args, events=list(map(convert, watched)), dense=dense, max_steps=steps, **options)
        most = max((int(event.count) for event in solution.events), default=0)
        if int(solution.status) in (Status.MAX_STEPS, Status.STIFF) and steps < _MOST_STEPS:
            steps *= 8
        elif most > keep:
            keep = 2 ** most.bit_length()
        else:
            return solution


class _Interpolant:
    """Stands in for SciPy's `OdeSolution`."""

    def __init__(self, solution: Solution, ts: np.ndarray) -> None:
        self._solution, self.ts, self.t_min, self.t_max = solution, ts, ts.min(), ts.max()

    def __call__(self, t: Any) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self._solution.evaluate(t)).T


def _result(solution: Solution, records: Any, stopped: bool, dense_output: bool) -> Any:
    from scipy.optimize import OptimizeResult  # Slow to import, and needed only here.

    interpolant, status = None, Status.EVENT if stopped and solution.ok else Status(int(solution.status))
    if solution.dense is not None:
        ends = np.asarray(solution.dense.t0) + np.append(0, np.asarray(solution.dense.end)[: int(solution.stats.steps)])
        ends[-1] = solution.t
        interpolant = _Interpolant(solution, ends)
    if solution.ts is None:
        t, y = ends, np.column_stack([interpolant(ends[:-1]), solution.y_last])  # type: ignore[misc]
    else:
        reached = ~np.isnan(solution.ts)
        t, y = np.asarray(solution.ts)[reached], np.asarray(solution.ys)[reached].T
    return OptimizeResult(
        t=t,
        y=y,
        sol=interpolant if dense_output else None,
        t_events=records and [times for times, _ in records],
        y_events=records and [ys if len(ys) else np.array([]) for _, ys in records],
        nfev=int(solution.stats.f_evals),
        njev=int(solution.stats.jacobians),
        nlu=int(solution.stats.factorizations),
        status=int(status) if solution.ok else -1,
        message=status.advice,
        success=bool(solution.ok),
    )
