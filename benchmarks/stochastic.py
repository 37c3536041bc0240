"""Stochastic equations beside diffrax and a loop by hand, and Gillespie's method beside RoadRunner and rebop."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxode
from benchmarks.harness import chosen, in_turn, main, peak_memory, row, seconds
from benchmarks.workloads.reactions import NETWORKS, Network
from jaxode import sbml

STEPS, PATHS, RUNS, PEER_RUNS = 1000, 4096, 512, 16


class Equation(NamedTuple):
    """dy = f(y) dt + g(y, dw) over a unit of time, where dw is shaped like y."""

    f: Callable[[Array], Array]
    g: Callable[[Array, Array], Array]
    y0: list[float]
    is_diagonal: bool = True


def _heston(y: Array, dw: Array) -> Array:
    root = jnp.sqrt(jnp.maximum(y[1], 0))
    return jnp.array([root * y[0] * dw[0], 0.61 * root * (-0.7 * dw[0] + 0.51**0.5 * dw[1])])


EQUATIONS = {
    "geometric": Equation(lambda y: 0.1 * y, lambda y, dw: 0.3 * y * dw, [1.0]),
    "lorenz": Equation(
        lambda y: jnp.array([10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]),
        lambda y, dw: 3 * dw,
        [1.0, 0.0, 0.0],
    ),
    "heston": Equation(
        lambda y: jnp.array([0.0319 * y[0], 6.21 * (0.019 - jnp.maximum(y[1], 0))]), _heston, [100.0, 0.010201], False
    ),
}


def ours(equation: Equation, key: Array, scale: Array | float = 1.0, **options: str | Array) -> jaxode.Solution:
    """Solve one path."""
    noise = jaxode.Noise(lambda t, y, scale, dw: scale * equation.g(y, dw), key)
    f = equation.f
    return jaxode.solve(lambda t, y, _: f(y), (0, 1), equation.y0, scale, dt=1 / STEPS, noise=noise, **options)


def by_hand(equation: Equation, key: Array) -> Array:
    """Euler-Maruyama in `lax.scan`, with a key for each step."""

    def step(y: Array, key: Array) -> tuple[Array, None]:
        return y + equation.f(y) / STEPS + equation.g(y, STEPS**-0.5 * jax.random.normal(key, y.shape)), None

    return lax.scan(step, jnp.array(equation.y0), jax.random.split(key, STEPS))[0]


def by_diffrax(equation: Equation, key: Array) -> Array:
    """Its fastest mode: the unsafe path, a diagonal operator where that applies, and no checkpoints."""
    import diffrax
    import lineax

    def diffusion(t: Array, y: Array, args: None) -> Array | lineax.AbstractLinearOperator:
        if equation.is_diagonal:
            return lineax.DiagonalLinearOperator(equation.g(y, jnp.ones_like(y)))
        return jax.jacfwd(partial(equation.g, y))(y)

    y0 = jnp.array(equation.y0)
    noise = diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath(y0.shape, key))
    terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, args: equation.f(y)), noise)
    options = {"adjoint": diffrax.ForwardMode(), "max_steps": STEPS + 1}
    return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, 1.0, 1 / STEPS, y0, **options).ys[-1]


def _batch(function: Callable[[Array], object], count: int) -> Callable[[], object]:
    run = partial(jax.jit(jax.vmap(function)), jax.random.split(jax.random.key(0), count))
    jax.block_until_ready(run())
    return run


def euler() -> None:
    """Nanoseconds for each path and step of Euler-Maruyama, and how many times faster ours is."""
    row("equation", "ours", "diffrax", "times", "by hand", "times")
    for name in chosen(EQUATIONS):
        equation = EQUATIONS[name]
        solvers = (
            lambda key, e=equation: ours(e, key, method="euler").y,
            partial(by_diffrax, equation),
            partial(by_hand, equation),
        )
        own, diffrax, scan = (1e9 * x / PATHS / STEPS for x in in_turn(*(_batch(solver, PATHS) for solver in solvers)))
        row(name, own, diffrax, diffrax / own, scan, scan / own)


def options() -> None:
    """The time of other methods and options, over that of Euler-Maruyama. The gradient is by the adjoint."""
    row("equation", "default", "100 saves on the grid", "100 saves off it", "gradient")
    for name in chosen(EQUATIONS):
        solve = partial(ours, EQUATIONS[name])
        plain = partial(solve, method="euler")
        solvers = [
            lambda key, plain=plain: plain(key).y,
            lambda key, solve=solve: solve(key).y,
            lambda key, plain=plain: plain(key, saveat=jnp.linspace(0, 1, 101)[1:]).ys,
            lambda key, plain=plain: plain(key, saveat=jnp.linspace(0, 1, 102)[1:-1]).ys,
            lambda key, plain=plain: jax.grad(lambda scale: plain(key, scale, sensitivity="adjoint").y[0])(1.0),
        ]
        first, *others = in_turn(*(_batch(solver, PATHS) for solver in solvers))
        row(name, *(x / first for x in others))


def memory() -> None:
    """Megabytes that a million paths of 1,000 steps add to the process's peak, and those of their keys and results."""
    solve = jax.jit(jax.vmap(lambda key: ours(EQUATIONS["geometric"], key, method="euler").y))
    keys = jax.block_until_ready(jax.random.split(jax.random.key(0), 10**6))
    compiled, before = solve.lower(keys).compile(), peak_memory()
    result = jax.block_until_ready(compiled(keys))
    row((peak_memory() - before) / 1e6, (result.nbytes + keys.nbytes) / 1e6)


def _roadrunner(network: Network) -> Callable[[], None]:
    import roadrunner

    runner = roadrunner.RoadRunner(network.as_sbml())
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False

    def run() -> None:
        for _ in range(PEER_RUNS):
            runner.reset()
            runner.simulate(0, network.end, 2)

    return run


def _rebop(network: Network) -> Callable[[], None]:
    """It gets the faster of its dense and its sparse form."""
    import rebop

    system = rebop.Gillespie()
    for reaction in network.reactions:
        system.add_reaction(*reaction)

    def run(is_sparse: bool, runs: int = PEER_RUNS) -> None:
        for seed in range(runs):
            system.run(network.start, network.end, 1, rng=seed, sparse=is_sparse)

    return partial(run, min((False, True), key=lambda is_sparse: seconds(run, is_sparse, 2)))


def gillespie() -> None:
    """Nanoseconds for each reaction event, from SBML. Runs are long, so that calls from Python count for little."""
    row("network", "reactions", "events in a run", "ours", "RoadRunner", "times", "rebop", "times")
    for name in chosen(NETWORKS):
        network = NETWORKS[name]
        model = sbml.load(network.as_sbml())
        run = _batch(lambda key, model=model, end=network.end: model.gillespie((0, end), key=key), RUNS)
        events = float(np.mean(run().check().stats.steps))
        times = in_turn(run, _roadrunner(network), _rebop(network))
        own, runner, rebop = (
            1e9 * x / runs / events for x, runs in zip(times, (RUNS, PEER_RUNS, PEER_RUNS), strict=True)
        )
        row(name, len(network.reactions), events, own, runner, runner / own, rebop, rebop / own)


if __name__ == "__main__":
    main(__doc__, memory, euler, options, gillespie)
