"""Doses, events and large banded systems."""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint

import jaxode
from benchmarks.harness import in_turn, main, ours, row, seconds, tolerances
from jaxode.problems import PROBLEMS, SWEEPS, models


def _drug(t: Any, y: Any, clearance: Any) -> list[Any]:
    gut, central, peripheral = y
    return [-1.2 * gut, 1.2 * gut - (clearance + 0.3) * central + 0.1 * peripheral, 0.3 * central - 0.1 * peripheral]


def _loosest(run: Any, exact: np.ndarray, target: float) -> float:
    return next(rtol for rtol in tolerances() if np.max(np.abs(run(rtol) - exact) / (1 + np.abs(exact))) <= target)


def doses() -> None:
    """10,000 patients with 28 doses each, at error 1e-6; microseconds for each patient."""
    random = np.random.default_rng(0)
    clearances, amounts = random.uniform(0.05, 0.5, 10_000), random.uniform(50, 150, (10_000, 28))
    times = 12 * np.arange(28) + random.uniform(0, 2, (10_000, 28))

    def patient(clearance: Any, times: Any, amounts: Any, rtol: float) -> Any:
        given = jaxode.Doses(times, amounts[:, None] * np.array([1.0, 0, 0]))
        return jaxode.solve(_drug, (0.0, 336.0), np.zeros(3), clearance, doses=given, rtol=rtol, atol=rtol).y

    def restarted(count: int, rtol: float) -> np.ndarray:
        results = np.zeros((count, 3))
        for y, clearance, when, sizes in zip(results, clearances, times, amounts, strict=False):
            for start, end, size in zip(when, [*when[1:], 336], sizes, strict=True):
                path = odeint(_drug, y + [size, 0, 0], [start, end], (clearance,), tfirst=True, rtol=rtol, atol=rtol)
                y[:] = path[-1]
        return results

    run, exact = partial(jax.jit(jax.vmap(patient, (0, 0, 0, None))), clearances, times, amounts), restarted(8, 1e-12)
    mine = 1e6 * seconds(run, _loosest(lambda rtol: run(rtol)[:8], exact, 1e-6)) / 10_000
    peer = 1e6 * seconds(restarted, 50, _loosest(partial(restarted, 8), exact, 1e-6)) / 50
    row("jaxode", "SciPy's LSODA (odeint)", "times faster")
    row(mine, peer, peer / mine)


def events() -> None:
    """The Robertson sweep, with an event that never fires."""
    sweep, never = SWEEPS["robertson"], jaxode.Event(lambda t, y, k: y[0] - 2)
    for method in ("auto", "rodas5p"):
        solvers = (ours(sweep, method=method, events=given) for given in ([], [never]))
        plain, watched = in_turn(*(partial(solver, sweep.parameters(100_000), 10**-5.5) for solver in solvers))
        row(method, "time with it over time without", watched / plain)


def _banded_lsoda(points: int, b: float, rtol: float) -> np.ndarray:
    diffusion, edges = 0.02 * (points + 1) ** 2, np.array([[1.0, 3.0]])

    def f(y: np.ndarray, t: float) -> np.ndarray:
        y = y.reshape(points, 2)  # The species alternate, which makes the band narrow.
        padded, made = np.concatenate([edges, y, edges]), y[:, 0] * (y[:, 0] * y[:, 1] - b)
        change = diffusion * (padded[2:] - 2 * y + padded[:-2])
        change[:, 0] += 1 + made - y[:, 0]
        change[:, 1] -= made
        return change.ravel()

    start = models.brusselator_start(points).T.ravel()
    return odeint(f, start, [0, 10], ml=2, mu=2, rtol=rtol, atol=rtol, mxstep=10**5)[-1].reshape(points, 2).T


def banded() -> None:
    """The Brusselator to t = 10 in a batch of 32, at error 1e-6."""
    bs = np.linspace(2.8, 3.2, 32)

    def compiled(f: Any, y0: Any, end: float, method: str) -> tuple[Any, float]:
        start = time.perf_counter()
        run = jax.jit(
            jax.vmap(lambda b, rtol: jaxode.solve(f, (0.0, end), y0, b, method=method, rtol=rtol, atol=rtol), (0, None))
        )
        return partial(run.lower(bs, 1e-6).compile(), bs), time.perf_counter() - start

    compiled(models.lorenz, np.ones(3), 1.0, "bs3")  # The first compilation also loads the compilers.
    exact = _banded_lsoda(500, bs[0], 1e-12)
    peer = 1e3 * seconds(_banded_lsoda, 500, bs[0], _loosest(partial(_banded_lsoda, 500, bs[0]), exact, 1e-6))
    row(
        "method",
        "ms for each member",
        "banded LSODA",
        "times faster",
        "step on 1,000 over step on 100",
        "compile (s)",
        "over HIRES's",
    )
    for method in ("auto", "rodas5p", "bdf"):
        _, small = compiled(models.hires, PROBLEMS["hires"].y0, 321.8122, method)
        (few, _), (many, large) = (
            compiled(models.brusselator, models.brusselator_start(points), 10.0, method) for points in (50, 500)
        )
        rtol = _loosest(lambda rtol, many=many: many(rtol).y[0], exact, 1e-6)
        times = in_turn(partial(few, rtol), partial(many, rtol))
        steps = [time / float(jnp.max(run(rtol).stats.steps)) for time, run in zip(times, (few, many), strict=True)]
        row(method, 1e3 * times[1] / 32, peer, peer * 32 / (1e3 * times[1]), steps[1] / steps[0], large, large / small)


if __name__ == "__main__":
    main(__doc__, doses, events, banded)
