"""Gradients beside diffrax. The whole gradient is timed, with nothing recorded beforehand."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np

import jaxode
from benchmarks import peers
from benchmarks.harness import in_turn, main, matched, ours, row, warm_seconds
from jaxode.problems import SWEEPS, Sweep, models


def _compare(swept: Sweep, sweep: Sweep, parameters: np.ndarray) -> None:
    """Each solver keeps the tolerance at which its solution of `swept` meets the target."""

    def measure(
        solve: Callable[[Any], Any], members: int, differentiate: Callable[..., Any] = jax.grad
    ) -> tuple[float, float]:
        run = jax.jit(jax.vmap(differentiate(lambda k: solve(k)[0])))
        time = 1e6 * warm_seconds(run, parameters[:members]) / members
        return time, float(
            np.max(np.abs((run(parameters[:members])[:8] - exact) * parameters[:8]))
            / np.max(np.abs(exact * parameters[:8]))
        )

    exact = jax.vmap(jax.grad(lambda k: sweep.solve(k, 1e-11, method="rodas5p").y[0]))(parameters[:8])
    name, peer = peers.best_diffrax(swept)
    modes = (jax.grad, {}), (jax.jacfwd, {"adjoint": diffrax.ForwardMode()})
    tried = [
        measure(partial(peers.diffrax_solve, sweep, name, rtol=peer.rtol, **options), 128, mode)
        for mode, options in modes
    ]
    row("method", "solve", "gradient", "ratio", "its error", "diffrax", "its error", "times faster")
    for method in ("auto", "rodas5p"):
        rtol = matched(swept, partial(ours, swept, method=method), 8).rtol
        solve = partial(lambda k, rtol, method: sweep.solve(k, rtol, method=method).y, rtol=rtol, method=method)
        plain, (time, error) = (
            1e6 * warm_seconds(jax.jit(jax.vmap(solve)), parameters) / len(parameters),
            measure(solve, len(parameters)),
        )
        row(method, plain, time, time / plain, error, *min(tried), min(tried)[0] / time)


def robertson() -> None:
    """Robertson, one parameter; microseconds for each member."""
    sweep = SWEEPS["robertson"]
    _compare(sweep, sweep, sweep.parameters(20_000))


def pollution() -> None:
    """Pollution, all 25 rate constants; microseconds for each member."""
    sweep, rates = SWEEPS["pollution"], np.tile(models.POLLUTION_RATES, (4000, 1))
    rates[:, 0] = sweep.parameters(len(rates))
    _compare(sweep, replace(sweep, f=models.pollution), rates)


def neural() -> None:
    """A neural ODE with 10,000 weights on a batch of 256, in float32; both use Tsit5's steps at rtol 1e-4."""

    def f(t: Any, y: Any, network: Any) -> Any:
        return network(y)

    def with_jaxode(network: Any, y0: Any, **options: Any) -> Any:
        return jaxode.solve(f, (0.0, 5.0), y0, network, rtol=1e-4, atol=1e-6, **options).y

    def with_diffrax(network: Any, y0: Any) -> Any:
        controller = diffrax.PIDController(rtol=1e-4, atol=1e-6)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(f), diffrax.Tsit5(), 0.0, 5.0, None, y0, network, stepsize_controller=controller
        ).ys[0]

    row("solver", "milliseconds", "working memory (MB)", "gradient norm")
    with jax.enable_x64(False):
        network = equinox.nn.MLP(8, 8, 92, 2, activation=jnp.tanh, key=jax.random.key(0))
        weights, rest = equinox.partition(network, equinox.is_array)
        starts = jax.random.normal(jax.random.key(1), (256, 8))

        def compiled(solve: Any) -> Any:
            def loss(weights: Any, starts: Any) -> Any:
                return jnp.mean(jax.vmap(partial(solve, equinox.combine(weights, rest)))(starts) ** 2)

            return jax.jit(jax.grad(loss)).lower(weights, starts).compile()

        solvers = {"auto": with_jaxode, "tsit5": partial(with_jaxode, method="tsit5"), "diffrax": with_diffrax}
        runs = list(map(compiled, solvers.values()))
        times = in_turn(*(partial(run, weights, starts) for run in runs))
        for name, run, time in zip(solvers, runs, times, strict=True):
            norm = float(jnp.sqrt(sum(jnp.sum(x**2) for x in jax.tree.leaves(run(weights, starts)))))
            row(name, 1e3 * time, run.memory_analysis().temp_size_in_bytes / 1e6, f"{norm:.5g}")


if __name__ == "__main__":
    main(__doc__, robertson, pollution, neural)
