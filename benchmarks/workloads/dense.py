"""Non-stiff systems whose f is made of matrix products, beside diffrax's Tsit5."""

import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxode
from benchmarks.workloads.base import Peer, Workload

FLOOR = 1e-2
# Takes a member's row, and returns its initial state and its args.
Setup = Callable[[Array], tuple[Array | np.ndarray, object]]


def _workload(f: Callable[..., Array], end: float, members: np.ndarray, setup: Setup) -> Workload:
    def solve(row: Array, rtol: float, **options: object) -> jaxode.Solution:
        return jaxode.solve(f, (0, end), *setup(row), rtol=rtol, atol=FLOOR * rtol, **options)

    def peer() -> Peer:
        import diffrax

        @jax.jit
        @partial(jax.vmap, in_axes=(0, None))
        def batch(row: Array, rtol: Array) -> Array:
            options = {"stepsize_controller": diffrax.PIDController(rtol, FLOOR * rtol), "max_steps": 100_000}
            y0, args = setup(row)
            return diffrax.diffeqsolve(
                diffrax.ODETerm(f), diffrax.Tsit5(), 0, end, None, jnp.asarray(y0), args, **options
            ).ys[0]

        def run(rows: np.ndarray, rtol: float) -> tuple[np.ndarray, float]:
            began = time.perf_counter()
            return np.asarray(batch(rows, rtol)), time.perf_counter() - began

        return Peer("diffrax", run, 1e-13)

    return Workload(members, solve, lambda solution: solution.y, FLOOR, peer)


def species() -> Workload:
    """Lotka and Volterra's y (1 + A y) for 50 species, each member with its own A."""
    matrices = np.random.default_rng(0).normal(size=(64, 50, 50)) * 0.5 / np.sqrt(50) - np.eye(50)
    return _workload(lambda t, y, a: y * (1 + a @ y), 20.0, matrices, lambda a: (np.full(50, 0.1), a))


def bodies() -> Workload:
    """30 gravitating bodies, with softened forces."""

    def f(t: Array, y: Array, masses: Array) -> Array:
        gaps = y[0][None] - y[0][:, None]
        pulls = masses * (jnp.sum(gaps**2, axis=-1) + 0.01) ** -1.5
        return jnp.stack([y[1], jnp.sum(pulls[..., None] * gaps, axis=1)])

    starts = np.random.default_rng(0).normal(size=(32, 2, 30, 3)) * np.array([1, 0.3])[:, None, None]
    return _workload(f, 4.0, starts, lambda y0: (y0, np.full(30, 1 / 30)))


def kuramoto() -> Workload:
    """200 oscillators, coupled by one dense matrix."""
    random = np.random.default_rng(0)
    coupling, phases = random.random((200, 200)) / 50, random.uniform(0, 2 * np.pi, 200)

    def f(t: Array, y: Array, rates: Array) -> Array:
        return rates + jnp.cos(y) * (coupling @ jnp.sin(y)) - jnp.sin(y) * (coupling @ jnp.cos(y))

    return _workload(f, 20.0, random.normal(size=(32, 200)), lambda rates: (phases, rates))


def network() -> Workload:
    """A 2-64-64-2 tanh network, from 256 starts."""
    random = np.random.default_rng(0)
    layers = [
        (random.normal(size=(m, n)) / np.sqrt(n), 0.1 * random.normal(size=m)) for m, n in ((64, 2), (64, 64), (2, 64))
    ]

    def f(t: Array, y: Array, layers: list[tuple[Array, Array]]) -> Array:
        for weights, bias in layers[:-1]:
            y = jnp.tanh(weights @ y + bias)
        return layers[-1][0] @ y + layers[-1][1]

    return _workload(f, 5.0, random.normal(size=(256, 2)), lambda y0: (y0, layers))
