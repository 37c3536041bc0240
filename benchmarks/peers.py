"""Other solvers on the same sweeps, each with a compiled right-hand side and its best settings."""

from functools import cache, partial
from itertools import count
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import sympy
from scipy.integrate import solve_ivp

from benchmarks.harness import Measurement, Solver, matched
from jaxode.problems import Sweep, models

# On stiff problems this controller is 2 to 5 times faster than diffrax's default.
_STIFF = {"pcoeff": 0.3, "icoeff": 0.3}
DIFFRAX = {True: {"Kvaerno4": _STIFF, "Kvaerno5": _STIFF}, False: {"Tsit5": {}, "Dopri8": {}}}


def diffrax_solve(sweep: Sweep, name: str, k: Any, rtol: Any, **options: Any) -> Any:
    """Return one member's final state."""
    controller = diffrax.PIDController(rtol=rtol, atol=sweep.floor * rtol, **DIFFRAX[sweep.stiff][name])
    options = {"stepsize_controller": controller, "throw": False, "max_steps": 4096} | options
    term, y0 = diffrax.ODETerm(sweep.f), jnp.asarray(sweep.y0)
    return diffrax.diffeqsolve(term, getattr(diffrax, name)(), *sweep.t_span, None, y0, k, **options).ys[0]


def diffrax_solver(sweep: Sweep, name: str) -> Solver:
    """Return diffrax under `jit` and `vmap`."""
    return jax.jit(jax.vmap(partial(diffrax_solve, sweep, name), (0, None)))


@cache
def best_diffrax(sweep: Sweep) -> tuple[str, Measurement]:
    """Try its solvers, at a batch that fits the cache and at a larger one, and return the fastest."""
    sizes = (128, 512) if sweep.stiff else (512, 4096)
    tried = []
    for name in DIFFRAX[sweep.stiff]:
        runs = [matched(sweep, partial(diffrax_solver, sweep, name), size) for size in sizes]
        # Only the first has to trace the solver, as ours does.
        tried += [(name, run._replace(first_result=runs[0].first_result)) for run in runs]
    return min(tried, key=lambda pair: pair[1].microseconds)


def _symbolic(sweep: Sweep) -> tuple[list[Any], list[Any]]:
    """Run a model on symbols, so that every peer gets the very same equations. The parameter is the last symbol."""
    symbols = sympy.symbols([*(f"y{i}" for i in range(len(sweep.y0))), "k"])
    stand_in = SimpleNamespace(array=np.array, concatenate=np.concatenate, roll=np.roll, exp=sympy.exp)
    with patch.object(models, "jnp", stand_in):
        return symbols, [sympy.sympify(x) for x in sweep.f(0, np.array(symbols[:-1]), symbols[-1])]


def numbalsoda_solver(sweep: Sweep) -> Solver:
    """Return LSODA, or DOP853 for a non-stiff sweep, in a compiled loop on one core."""
    import numba
    import numbalsoda

    symbols, rates = _symbolic(sweep)
    shared, rates = sympy.cse(rates)
    lines = [f"{symbol} = u[{i}]" for i, symbol in enumerate(symbols[:-1])] + ["k = p[0]"]
    lines += [f"{name} = {value}" for name, value in shared] + [f"du[{i}] = {rate}" for i, rate in enumerate(rates)]
    scope: dict[str, Any] = {"exp": np.exp}
    exec("def rhs(t, u, du, p):\n    " + "\n    ".join(lines), scope)
    address = numba.cfunc(numbalsoda.lsoda_sig)(scope["rhs"]).address
    method = numbalsoda.lsoda if sweep.stiff else numbalsoda.dop853
    y0, span, floor = sweep.y0, np.array(sweep.t_span), sweep.floor

    @numba.njit
    def solver(parameters: np.ndarray, rtol: float) -> np.ndarray:
        results = np.empty((len(parameters), len(y0)))
        for i in range(len(parameters)):
            results[i] = method(
                address, y0.copy(), span.copy(), parameters[i : i + 1].copy(), rtol, floor * rtol, 100_000
            )[0][-1]
        return results

    return solver


def scipy_solver(sweep: Sweep) -> Solver:
    """Return `solve_ivp` with LSODA and an exact Jacobian, or DOP853."""
    symbols, rates = _symbolic(sweep)
    signature = ["t", symbols[:-1], symbols[-1]]
    f = sympy.lambdify(signature, rates, "math", cse=True)
    jacobian = sympy.lambdify(signature, sympy.Matrix(rates).jacobian(symbols[:-1]), "numpy", cse=True)
    options = {"method": "LSODA", "jac": jacobian} if sweep.stiff else {"method": "DOP853"}

    def bounded() -> Any:
        """LSODA can stall in its non-stiff mode, and `solve_ivp` has no limit on steps."""
        calls = count()

        def limited(*arguments: Any) -> Any:
            if next(calls) > 100_000:
                raise RuntimeError("SciPy has stalled.")
            return f(*arguments)

        return limited

    def solver(parameters: np.ndarray, rtol: float) -> np.ndarray:
        runs = (
            solve_ivp(bounded(), sweep.t_span, sweep.y0, args=(k,), rtol=rtol, atol=sweep.floor * rtol, **options)
            for k in parameters
        )
        return np.array([run.y[:, -1] for run in runs])

    return solver


def heyoka_solver(sweep: Sweep) -> Solver:
    """Return its Taylor integrator in batch mode, on one core. Each tolerance compiles anew, untimed."""
    import heyoka

    symbols, rates = _symbolic(sweep)
    variables, width = heyoka.make_vars(*map(str, symbols[:-1])), 4 * heyoka.recommended_simd_size()
    expressions = sympy.lambdify(symbols, rates, [{"exp": heyoka.exp}])(*variables, heyoka.par[0])
    start = np.repeat(sweep.y0[:, None], width, axis=1)

    @cache
    def integrator(rtol: float) -> Any:
        return heyoka.taylor_adaptive_batch(
            list(zip(variables, expressions, strict=True)), start, tol=rtol, fast_math=True
        )

    def solver(parameters: np.ndarray, rtol: float) -> np.ndarray:
        batch, groups = integrator(rtol), np.resize(parameters, (-(-len(parameters) // width), width))
        state, pars, results = batch.state, batch.pars, np.empty((len(groups), len(sweep.y0), width))
        for group, result in zip(groups, results, strict=True):
            state[:], pars[0] = start, group
            batch.set_time(sweep.t_span[0])
            batch.propagate_until(sweep.t_span[1])
            result[:] = state
        return results.transpose(0, 2, 1).reshape(-1, len(sweep.y0))[: len(parameters)]

    return solver


def diffsol_solver(sweep: Sweep) -> Solver:
    """Return its BDF, or Tsit45 for a non-stiff sweep, on one core."""
    import pydiffsol

    symbols, rates = _symbolic(sweep)
    states = ", ".join(f"{symbol} = {float(value)!r}" for symbol, value in zip(symbols, sweep.y0, strict=False))
    code = f"in {{ k = 1 }}\nu_i {{ {states} }}\nF_i {{ {', '.join(map(sympy.ccode, rates))} }}"
    method = pydiffsol.bdf if sweep.stiff else pydiffsol.tsit45
    ode, end = pydiffsol.Ode(code, matrix_type=pydiffsol.nalgebra_dense, ode_solver=method), np.array(sweep.t_span[1:])

    def solver(parameters: np.ndarray, rtol: float) -> np.ndarray:
        ode.rtol, ode.atol = rtol, sweep.floor * rtol
        return np.array([ode.solve_dense(np.array([k]), end).ys[:, -1] for k in parameters])

    return solver
