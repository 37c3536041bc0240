"""The cost of `sweep` in time and in memory."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial

import jax

import jaxode
from benchmarks.harness import in_turn, main, row
from jaxode.problems import SWEEPS


def _with_a_store(run: Callable[..., jaxode.Solution]) -> None:
    with tempfile.TemporaryDirectory() as store:
        run(store=store)


def overhead() -> None:
    """A million members, with the whole solution returned; seconds."""
    row("sweep", "vmap", "jaxode.sweep", "ratio", "with a store", "ratio")
    for name in ("lorenz", "robertson"):
        sweep = SWEEPS[name]
        parameters, tolerances = sweep.parameters(10**6), {"rtol": sweep.target, "atol": sweep.floor * sweep.target}
        problem = sweep.f, sweep.t_span, sweep.y0, jaxode.vary(parameters)
        run = partial(jaxode.sweep, *problem, progress=False, **tolerances)
        plain, chunked, stored = in_turn(
            partial(jax.jit(jax.vmap(partial(sweep.solve, rtol=sweep.target))), parameters),
            run,
            partial(_with_a_store, run),
        )
        row(name, plain, chunked, chunked / plain, stored, stored / plain)


_GRID = """
import sys, time, jax, numpy as np, jaxode
from benchmarks.harness import peak_memory
jax.config.update("jax_enable_x64", True)
y0 = [jaxode.vary(np.linspace(0.5, 1.5, int(sys.argv[1])), "x"), 0.0, 0.0]
rho = jaxode.vary(np.linspace(0, 21, 10_000), "rho")
start = time.perf_counter()
options = dict(atol=1e-6, reduce=lambda sol: sol.y[2], store=sys.argv[2], progress=False)
jaxode.sweep(jaxode.problems.models.lorenz, (0, 1), y0, rho, **options)
print(time.perf_counter() - start, peak_memory() / 2**20)
"""


def memory() -> None:
    """A grid of Lorenz members, with a reduce and a store."""
    row("members", "seconds", "peak memory (MiB)")
    for rows in (1000, 10_000):
        with tempfile.TemporaryDirectory() as store:
            printed = subprocess.check_output([sys.executable, "-c", _GRID, str(rows), store], text=True)
        row(f"{rows * 10_000:,}", *map(float, printed.split()))


if __name__ == "__main__":
    main(__doc__, overhead, memory)
