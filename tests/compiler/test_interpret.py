"""The kernel against XLA, on what people write in a right-hand side."""

from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax, nn
from jax.scipy import linalg

from jaxode.compiler import cost
from tests.helpers import on_kernel, slow

RANDOM = np.random.default_rng(1)
MATRIX = RANDOM.normal(size=(4, 4))
KNOTS = np.linspace(-2, 2, 40)
VECTORS = RANDOM.normal(size=(2, 19, 4))


def index(x):
    """An index that is often out of range."""
    return (3 * x[0]).astype(jnp.int32)


def halve(x, y):
    return lax.while_loop(lambda v: jnp.sum(v * v) > 0.1, lambda v: 0.5 * jnp.tanh(v), x)


def mixed(x):
    """A matrix that is far from singular."""
    return 5 * jnp.eye(4, dtype=x.dtype) + jnp.sin(jnp.outer(x, x[::-1]))


# Each maps two vectors of length 4 to another.
OPERATIONS = {
    "arithmetic": lambda x, y: (x + y) * (x - 2 * y) / (1 + y**2),
    "powers": lambda x, y: (1 + jnp.abs(x)) ** jnp.tanh(y) + jnp.sqrt(1 + x * x) + (2 + jnp.cos(y)) ** -2,
    "waves": lambda x, y: jnp.sin(x) * jnp.cos(y) + jnp.exp(-x * x) + jnp.log1p(y * y),
    "library": lambda x, y: jnp.arctan2(x, y) + jax.scipy.special.erf(x) + jnp.arcsinh(y) + jnp.cbrt(x),
    "rounding": lambda x, y: jnp.floor(x) + jnp.round(y) + jnp.sign(x) + x % 0.7 + lax.round(y) + jnp.ceil(x),
    "where": lambda x, y: jnp.where((x > y) | (x < -1), x, jnp.clip(y, -0.5, 0.5)) + jnp.maximum(x, y),
    "cond": lambda x, y: lax.cond(x[0] > y[0], lambda: jnp.exp(-x * x), lambda: jnp.sin(y)),
    "switch": lambda x, y: lax.switch(index(x), [jnp.sin, jnp.cos, jnp.tanh], y),
    "platform": lambda x, y: lax.platform_dependent(x, tpu=jnp.cos, default=jnp.sin) + y,
    "while": halve,
    "vmapped while": lambda x, y: jax.vmap(halve)(x.reshape(2, 2), y[:2]).ravel(),
    "nested": lambda x, y: lax.cond(x[1] > 0, halve, jnp.add, x, y),
    "scan": lambda x, y: lax.scan(lambda c, v: (0.5 * c + v, c * v), y[0], x, reverse=True)[1],
    "shuffle": lambda x, y: jnp.roll(x, 1) + y[::-1] + jnp.stack([x[2], y[0], x[-1], y[1]]) + jnp.tile(x[:2], 2),
    "pad": lambda x, y: jnp.diff(jnp.pad(x, (1, 0))) + jnp.concatenate(jnp.split(y, 2)[::-1]),
    "gather": lambda x, y: x[jnp.array([3, 0, 0, 1])] + y[index(x)] + x.at[index(y)].get(mode="fill", fill_value=2),
    "scatter": lambda x, y: x.at[index(y)].set(y[1]).at[1:3].mul(y[2]).at[jnp.array([0, 0])].add(y[:2]),
    "window": lambda x, y: lax.dynamic_update_slice(x, lax.dynamic_slice(y, [index(y)], [2]), [index(x)]),
    "reduce": lambda x, y: x.sum() + y.max() * x - jnp.prod(jnp.tanh(y)) + jnp.cumsum(x) + jnp.all(x > -1),
    "order": lambda x, y: jnp.sort(x) + jnp.argmax(y) + jnp.argsort(y) + jnp.linalg.norm(x),
    "matrix": lambda x, y: MATRIX.astype(x.dtype) @ x + jnp.einsum("ij,j->i", jnp.outer(x, y).T, jnp.tanh(y)),
    "interp": lambda x, y: jnp.interp(x, KNOTS.astype(x.dtype), np.sin(KNOTS)) + jnp.interp(x[0], jnp.arange(4.0), y),
    "neural": lambda x, y: nn.relu(x) + nn.gelu(y) + nn.softplus(x) + nn.sigmoid(y) + nn.softmax(x) + nn.elu(y),
    "integers": lambda x, y: x + index(x) // index(y) + index(y) % index(x) + (index(x) << index(y) & 15),
    "complex": lambda x, y: jnp.abs(jnp.exp(1j * x) / (2 + jnp.conj(x + 1j * y) * 0.1j)) + ((x + 1j) ** 2).imag,
    "derivative": lambda x, y: jax.jvp(lambda v: jnp.tanh(v) * jnp.roll(v, 1), (x,), (y,))[1],
    "solve": lambda x, y: jnp.linalg.solve(mixed(x)[::-1], y) + jnp.linalg.inv(mixed(y)[:2, :2]).ravel(),
    "cholesky": lambda x, y: linalg.cho_solve(linalg.cho_factor(mixed(x) @ mixed(x).T), y),
    "tridiagonal": lambda x, y: lax.linalg.tridiagonal_solve(
        jnp.sin(x).at[0].set(0), 3 + jnp.cos(y), jnp.sin(y).at[-1].set(0), x[:, None]
    )[:, 0],
    "fft": lambda x, y: jnp.fft.irfft(jnp.fft.rfft(x) * 1j * y[:3]) + jnp.fft.ifft(jnp.fft.fft(x + 1j * y) ** 2).real,
    "complex table": lambda x, y: jnp.asarray(np.exp(1j * KNOTS), jnp.result_type(x, 1j))[index(x)].imag * y,
    "table gradient": lambda x, y: jax.grad(lambda v: jnp.interp(x, jnp.arange(4, dtype=x.dtype) - 1, v).sum() ** 2)(y),
}


@pytest.fixture(params=[False, True], ids=["unrolled", "looped"], scope="module")
def looped(request):
    """Whether the kernel is looped. If so, the limits are lowered until even these short vectors count as long."""
    low_limits = patch.multiple(cost, LONGEST=2, _MOST_UNROLLED=40, _MOST_INLINED=20, LONGEST_PIECE=30)
    with low_limits if request.param else nullcontext():
        yield request.param


def assert_agrees(function, *batches, tolerance=1e-11, looped=False):
    expected = jax.jit(jax.vmap(function))(*batches)
    for name, result in on_kernel(function, *batches, looped=looped).items():
        np.testing.assert_allclose(result, expected[name], rtol=tolerance, atol=tolerance, err_msg=name)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), slow(np.float32, 2e-5)])
def test_every_operation(dtype, tolerance, looped):
    with jax.enable_x64(dtype == np.float64):
        batches = VECTORS.astype(dtype)
        assert_agrees(
            lambda x, y: {k: f(x, y) for k, f in OPERATIONS.items()}, *batches, tolerance=tolerance, looped=looped
        )


RANDOM_STEPS = st.lists(
    st.tuples(st.sampled_from(sorted(OPERATIONS)), st.integers(0, 9), st.integers(0, 9)), min_size=2, max_size=6
)


def random_program(steps, x, y):
    """Apply operations in turn. A step names one, and picks its two operands from the values so far."""
    values = [x, y]
    for name, first, second in steps:
        # The added input keeps values away from the exact ties at which rounding would pick a branch.
        result = OPERATIONS[name](values[first % len(values)], values[second % len(values)] + 0.01 * x)
        values.append(jnp.sin(result) + 0.3 * y)
    return {"result": values[-1]}


@settings(max_examples=15)
@given(steps=RANDOM_STEPS)
def test_random_programs(looped, steps):
    assert_agrees(partial(random_program, steps), *VECTORS, tolerance=1e-9, looped=looped)


def test_wild_indices_and_divisions_behave_as_in_xla():
    def wild(i, x):
        table = jnp.asarray(KNOTS)
        return {
            "read": table[i] + lax.dynamic_slice(table, [i], [3]).sum(),
            "write": jnp.zeros(20).at[i].set(1.0),
            "divide": jnp.stack([lax.div(i, i + 1), lax.div(i, -jnp.ones_like(i)), lax.rem(i, i + 1)]),
            "convert": x.astype(jnp.int32),
        }

    extremes = np.array([-(2**63), 2**63 - 1, -1, 0, 40, -41, 2**32 + 1])
    assert_agrees(wild, extremes, np.array([np.nan, np.inf, -np.inf, 1e30, -1e30, -1.9, 2.9]))


def test_an_unknown_primitive_is_named():
    with pytest.raises(ValueError, match="no rule for the primitive 'population_count'"):
        on_kernel(lax.population_count, np.arange(3))
