"""Long arrays in a looped kernel, against XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxode
from jaxode.compiler.graph.operations import walk
from jaxode.compiler.passes import make_plan
from jaxode.compiler.trace.stages import Stages
from jaxode.core.program import Program
from jaxode.problems import models
from tests.helpers import by_family, on_kernel

SIZE = 120
RANDOM = np.random.default_rng(2)
SHUFFLE = RANDOM.permutation(SIZE)
REPEATS = RANDOM.integers(-SIZE, SIZE, 300)  # Indices, many of which occur more than once.
DENSE = RANDOM.normal(size=(SIZE, SIZE)) / SIZE
STOICHIOMETRY = RANDOM.integers(-2, 3, (SIZE, SIZE)) * (RANDOM.random((SIZE, SIZE)) < 0.03) * 1.0
METHODS = ["tsit5", "bdf", "mebdf", "multistep", "radau5", "taylor", "brown", "irks", "gauss4", "lambert_sigurdsson"]


def smooth(x):
    return jnp.tanh(jnp.roll(x, 1) - 0.5 * x + jnp.roll(x, -1))


def swap_until_small(x, y):
    """Each array of the state reads the other, and at other positions."""
    return lax.while_loop(lambda s: jnp.max(jnp.abs(s[0])) > 0.3, lambda s: (s[1][::-1], 0.3 * smooth(s[0])), (x, y))[1]


def deep(x, y):
    """A chain of operations that is too long to be fused into one loop."""
    for _ in range(400):
        x = 0.5 * jnp.abs(x) + y
    return x


# Each takes two vectors of length SIZE.
OPERATIONS = {
    "stencils": lambda x, y: smooth(smooth(smooth(x) * y)) + jnp.diff(jnp.pad(y, 1, mode="edge"), 2),
    "plane": lambda x, y: jnp.diff(jnp.pad(jnp.exp(x).reshape(10, 12), 1), 2, axis=0)[:, 1:-1].T * y.reshape(12, 10),
    "network": lambda x, y: jnp.zeros_like(x).at[REPEATS].add(x[REPEATS[::-1]] * y[REPEATS])[SHUFFLE],
    "edges": lambda x, y: (x * y).at[0].set(y[5]).at[-3:].mul(x[7]).at[::4].add(1),
    "rows": lambda x, y: (x.reshape(3, 40).sum(0), jnp.sin(y).reshape(3, 40).max(1), jnp.any(x > 2), jnp.prod(x / y)),
    "mean field": lambda x, y: jnp.mean(jnp.sin(x)) * jnp.cos(y) + jnp.arange(SIZE) * x[0],
    "taken apart": lambda x, y: jnp.stack([a * b for a, b in zip(smooth(x), y[::-1], strict=True)]) + x,
    "branches": lambda x, y: lax.switch(
        (x[0] + 1).astype(int), [smooth, lambda v: v, lambda v: jnp.full(SIZE, v[3])], y
    ),
    "shared": lambda x, y: (lambda v: lax.cond(x[0] > 0, lambda: smooth(v), lambda: y) + smooth(v))(jnp.exp(x) * y),
    "while": swap_until_small,
    "long scan": lambda x, y: lax.scan(lambda c, v: (0.5 * c + v, (c * y[:2], v > 0)), y[0], x * y, reverse=True),
    "short scan": lambda x, y: lax.fori_loop(0, 5, lambda _, v: smooth(v) + y, x),
    "complex": lambda x, y: jnp.roll(jnp.exp(1j * x) * y, 3) * np.exp(2j * SHUFFLE) + jnp.sum(x + 1j * y),
    "other rules": lambda x, y: jnp.cumsum(x * y) + x[jnp.argmax(y)] + jnp.arctan(y),
    "deep": deep,
    "not a number": lambda x, y: jnp.where(x > 0, y, jnp.nan) + jnp.append(x[1:], jnp.nan),
    "patchwork": lambda x, y: jnp.concatenate([-x[:60], -y[:60]]) * jnp.concatenate([-y[:30], -x[:90]])[SHUFFLE],
    "products": lambda x, y: (DENSE @ x, jnp.tanh(y @ DENSE), x.reshape(10, 12) @ y.reshape(12, 10)),
    "sparse products": lambda x, y: STOICHIOMETRY @ (x * jnp.exp(STOICHIOMETRY.T @ jnp.tanh(y))),
    "indexed": lambda x, y: y.at[(70 * x).astype(int)].add(x[(50 * y).astype(int)]),
    "by hand": lambda x, y: jnp.stack([x[i] * y[j] / (1 + x[j] ** 2) - 0.01 * i * y[i] for i, j in enumerate(SHUFFLE)]),
    "solve": lambda x, y: jnp.linalg.solve(jnp.eye(10)[::-1] + 0.05 * x[:100].reshape(10, 10), y[:10]),
    "fft": lambda x, y: jnp.fft.irfft(jnp.fft.rfft(x[:64]) * y[:33]),
}


@pytest.mark.slow
@pytest.mark.newest
def test_every_operation():
    def function(x, y):
        return {name: operation(x, y) for name, operation in OPERATIONS.items()}

    batches = RANDOM.normal(size=(2, 11, SIZE))
    expected = jax.tree.leaves_with_path(jax.jit(jax.vmap(function))(*batches))
    results = jax.tree.leaves(on_kernel(function, *batches, looped=True))
    for (path, value), result in zip(expected, results, strict=True):
        np.testing.assert_allclose(result, value, rtol=1e-10, atol=1e-12, err_msg=str(path))


def test_the_code_does_not_grow_with_the_arrays():
    def advance(_, x):
        return lax.scan(lambda c, v: (c + v, c), 0.0, smooth(smooth(x)))[1] / jnp.linalg.norm(x)

    program = Program(start=lambda x: x, running=lambda x: x[0] > 0, advance=advance, finish=lambda _, x: x, length=100)

    def operations(size):
        kernel = make_plan(Stages.of(program, jnp.zeros(size))).kernel
        return sum(len(walk(body)) for body in kernel.bodies)

    assert operations(3_000) == operations(10_000)


@pytest.mark.slow
@pytest.mark.parametrize("method", by_family(["auto", *METHODS]))
def test_a_whole_solve_with_saves_doses_and_an_event(method):
    y0 = models.brusselator_start(30)
    options = {
        "method": method,
        "saveat": np.linspace(0, 2, 9),
        "doses": jaxode.Doses([0.7], 0.1 * y0[None]),
        "events": [jaxode.Event(lambda t, y, b: y[0, 7] - 2.5, terminal=False)],
    }
    bs = jnp.linspace(2.5, 3.5, 5)

    def solve_all(backend):
        return jax.vmap(lambda b: jaxode.solve(models.brusselator, (0, 2), y0, b, backend=backend, **options))(bs)

    looped = solve_all("kernel")
    expected = solve_all("xla")
    assert looped.ok.all() and np.all(looped.events[0].count > 0)
    np.testing.assert_allclose(looped.ys, expected.ys, rtol=1e-4)
    np.testing.assert_allclose(looped.events[0].t, expected.events[0].t, rtol=1e-4)
