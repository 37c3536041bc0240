"""The standard sweeps at matched error, beside diffrax and numbalsoda. Times are microseconds for each member."""

import subprocess
import sys
from functools import partial

import jax
import numpy as np

import jaxode
from benchmarks import peers
from benchmarks.harness import CORES, STANDARD, in_turn, main, matched, ours, pin, race, row, seconds, usual
from jaxode.problems import SWEEPS

MEMBERS = 20_000


def cores() -> None:
    """The gain from all the cores, with `auto`."""
    row("sweep", "one core", f"{len(CORES)} cores", "times faster")
    for name in STANDARD:
        run, times = matched(SWEEPS[name], partial(ours, SWEEPS[name]), MEMBERS), []
        for count in (1, len(CORES)):
            pin(count)
            times += race(run)
        pin(1)
        row(name, *times, times[0] / times[1])


def xla() -> None:
    """backend="xla"."""
    row("sweep", "xla", "diffrax", "times faster", "first result: xla, diffrax (s)")
    for name in STANDARD:
        sweep, (_, peer) = SWEEPS[name], peers.best_diffrax(SWEEPS[name])
        result = matched(sweep, partial(ours, sweep, method=usual(sweep), backend="xla"), 4096)
        mine, theirs = race(result, peer)
        row(name, mine, theirs, theirs / mine, f"{result.first_result:.1f}, {peer.first_result:.1f}")


def numbalsoda() -> None:
    """Beside LSODA, or DOP853, in a compiled loop."""
    row("sweep", "numbalsoda", "by hand", "times faster", "bdf or adams", "times faster")
    for name in STANDARD:
        sweep = SWEEPS[name]
        entrants = [matched(sweep, partial(peers.numbalsoda_solver, sweep), 500)]
        methods = usual(sweep), "bdf" if sweep.stiff else "adams"
        entrants += [matched(sweep, partial(ours, sweep, method=method), 4000) for method in methods]
        peer, picked, multistep = race(*entrants)
        row(name, peer, picked, peer / picked, multistep, peer / multistep)


def single() -> None:
    """One jitted Robertson trajectory, call overhead included."""
    sweep = SWEEPS["robertson"]
    ours_rtol = matched(sweep, partial(ours, sweep), 8).rtol
    solver, k = peers.numbalsoda_solver(sweep), sweep.parameters(1)
    peer = 1e6 * seconds(solver, k, matched(sweep, lambda: solver, 8).rtol, repeats=300)
    run = jax.jit(lambda k: sweep.solve(k, ours_rtol).y)
    mine = 1e6 * seconds(run, jax.device_put(k[0]), repeats=300)
    row("jaxode", "numbalsoda", "times faster")
    row(mine, peer, peer / mine)


def uneven() -> None:
    """1% of the members take 100 times as many steps as the rest."""

    def run(end: float) -> jaxode.Solution:
        return jaxode.solve(lambda t, y, _: (y[1], -jax.numpy.sin(y[0])), (0.0, end), (1.0, 0.0))

    run_all, costs = jax.jit(jax.vmap(run)), []
    for ends in (np.full(100_000, 20.0), np.where(np.random.default_rng(0).random(100_000) < 0.01, 2000.0, 20.0)):
        stats = run_all(ends).stats
        costs.append(seconds(run_all, ends) / float(np.sum(stats.steps + stats.rejected)))
    row("time over that predicted by the step count", costs[1] / costs[0])


_MEMORY = """
import sys, jax
from benchmarks.harness import peak_memory
jax.config.update("jax_enable_x64", True)
from jaxode.problems import SWEEPS
sweep = SWEEPS["robertson"]
solution = jax.block_until_ready(jax.jit(jax.vmap(lambda k: sweep.solve(k, 1e-4)))(sweep.parameters(int(sys.argv[1]))))
print(peak_memory(), sum(x.nbytes for x in jax.tree.leaves(solution)))
"""


def scaling() -> None:
    """Robertson with ten times the members."""
    sweep = SWEEPS["robertson"]
    few, many = in_turn(*(partial(ours(sweep), jax.device_put(sweep.parameters(n)), 1e-5) for n in (10**5, 10**6)))
    row("time for 1,000,000 over time for 100,000", many / few)
    runs = [
        subprocess.check_output([sys.executable, "-c", _MEMORY, str(size)], text=True) for size in (10**6, 3 * 10**6)
    ]
    peak, outputs = np.diff([list(map(float, run.split())) for run in runs], axis=0)[0] / 2e6
    row("bytes for each further member: peak memory, inputs and outputs", float(peak), float(outputs) + 8)


if __name__ == "__main__":
    main(__doc__, cores, xla, numbalsoda, single, uneven, scaling)
