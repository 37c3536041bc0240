"""What it costs to find the switches in f. Times are microseconds for each member."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxode
from benchmarks.harness import in_turn, main, row

RATES = np.random.default_rng(0).uniform(0.5, 2, 2000)
DAYS, FINE = np.arange(101.0), np.linspace(0, 100, 200_000)
RAIN = np.random.default_rng(1).exponential(size=len(DAYS)) * (np.random.default_rng(2).random(len(DAYS)) < 0.3)
WEIGHTS = np.random.default_rng(3).normal(size=(2, 16)) / 4
Input = Callable[[Array, Array], Array]


def _compare(name: str, source: Input, **other: object) -> None:
    """Drive two compartments with an input, by default and with `switches=False` and the other options."""

    def f(t: Array, y: Array, k: Array) -> Array:
        return jnp.array([source(t, y) - k * y[0], k * y[0] - y[1] / (1 + y[1] ** 2)])

    def compiled(**options: object) -> Callable[[], jaxode.Solution]:
        return partial(jax.jit(jax.vmap(lambda k: jaxode.solve(f, (0, 100), np.ones(2), k, **options))), RATES)

    runs = compiled(), compiled(switches=False, **other)
    steps = [float(run().check().stats.steps.mean()) for run in runs]
    found, plain = (1e6 * time / len(RATES) for time in in_turn(*runs))
    row(name, found, plain, found / plain, *steps)


def found() -> None:
    """Beside the same solve with breakpoints given by hand."""
    row("input", "found", "by hand", "ratio", "steps: found", "by hand")
    _compare("an infusion", lambda t, y: jnp.where((t > 50) & (t < 50.5), 1.0, 0), breakpoints=[50, 50.5])
    doses = np.sort(np.concatenate([np.arange(0, 100, 8.0)[1:], np.arange(0, 100, 8.0) + 0.5]))
    _compare("one every 8 hours", lambda t, y: jnp.where(t % 8 < 0.5, 1.0, 0), breakpoints=doses)
    _compare("daily rain", lambda t, y: 0.3 * jnp.interp(t, DAYS, RAIN), breakpoints=DAYS[1:-1])


def smooth() -> None:
    """Beside `switches=False`, where there is nothing to find."""
    row("input", "default", "switches=False", "ratio", "steps: default", "switches=False")
    _compare("none", lambda t, y: jnp.full_like(t, 0.2))
    _compare("a relu network", lambda t, y: 0.2 + 0.1 * jnp.tanh(WEIGHTS[1] @ jax.nn.relu(y @ WEIGHTS)))
    _compare("sin t", lambda t, y: 0.2 + 0.2 * jnp.sin(t))
    _compare("200,000 points", lambda t, y: jnp.interp(t, FINE, 0.2 + 0.2 * np.sin(FINE)))


if __name__ == "__main__":
    main(__doc__, found, smooth)
