"""The XLA back end: its pool of lanes, and the replay that puts the batch axis last."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxode
from jaxode.backends.mirror import mirrored
from jaxode.jaxprs.interpreter import all_equations
from tests.compiler.test_interpret import OPERATIONS, VECTORS


@pytest.mark.slow
def test_a_batch_wider_than_the_pool_with_saves_and_an_event():
    rates, times = np.geomspace(0.1, 1e4, 700), np.array([0.5, 1.0])
    half = jaxode.Event(lambda t, y, k: y[0] - 0.5, terminal=False, keep=1)

    def run(k):
        def f(t, y, k):
            return jnp.stack([-k * y[0], k * y[0]])

        return jaxode.solve(f, (0, 1), [1, 0], k, saveat=times, events=[half], backend="xla")

    sol = jax.vmap(run)(rates).check()
    np.testing.assert_allclose(sol.ys[..., 1], 1 - np.exp(-np.outer(rates, times)), atol=1e-5)
    np.testing.assert_allclose(sol.events[0].t[:, 0], np.where(rates > np.log(2), np.log(2) / rates, np.nan), rtol=1e-4)


def shuffled(x):
    """Uses each primitive that has a rule for reversed axes, and some that have none."""
    a, b = jnp.split(jnp.pad(x[::-1, 1::2], ((1, 2), (0, 1))), [2])
    c = jnp.stack(jnp.unstack(b, axis=1)[::-1], axis=1) * a.max(0) + jnp.concatenate([a, a]).sum(1)[:, None]
    d = lax.while_loop(lambda v: jnp.any(v > 1), lambda v: v / 2, c.T.reshape(2, 3, 2).transpose(1, 0, 2))
    return lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, d), jnp.cumsum(c, axis=1), x[jnp.argmax(x[:, 0])]


def test_reversing_the_axes_changes_no_result():
    batch = np.random.default_rng(0).normal(size=(7, 3, 5))
    for largest in (7 * 10, 7 * 100):
        results = jax.jit(lambda x, largest=largest: mirrored(lambda: jax.vmap(shuffled)(x), largest))(batch)
        for result, expected in zip(results, jax.vmap(shuffled)(batch), strict=True):
            np.testing.assert_allclose(result, expected, rtol=1e-13)


@pytest.mark.slow
def test_reversing_the_axes_changes_no_result_of_what_people_write_in_f():
    def bits(x, y):
        return lax.bitcast_convert_type(x, jnp.uint16)

    def noise(x, y):
        return jax.vmap(jax.random.uniform)(jax.random.split(jax.random.key(jnp.argmax(x)), 3)[::-1])

    for name, operation in (OPERATIONS | {"bits": bits, "noise": noise}).items():
        batched = jax.vmap(operation)
        result = jax.jit(lambda x, y, batched=batched: mirrored(lambda: batched(x, y), 10**4))(*VECTORS)
        np.testing.assert_allclose(result, jax.jit(batched)(*VECTORS), rtol=1e-12, atol=1e-12, err_msg=name)


def test_the_batch_axis_ends_up_last():
    def grow(batch):
        return lax.while_loop(lambda x: x[0, 0] < 5, jax.vmap(lambda x: x + x[::-1] * x.sum()), batch)

    traced = jax.make_jaxpr(lambda x: mirrored(lambda: grow(x), 100))(jnp.ones((9, 2)))
    (loop,) = (equation for equation in traced.eqns if equation.primitive.name == "while")
    assert {equation.outvars[0].aval.shape[-1] for equation in all_equations(loop.params["body_jaxpr"])} == {9}


def test_a_loop_in_f_whose_length_differs_by_member():
    def f(t, y, halvings):
        return -lax.fori_loop(0, halvings, lambda _, x: x / 2, y)

    sol = jax.vmap(lambda n: jaxode.solve(f, (0, 1), jnp.ones(2), n, method="tsit5", backend="xla"))(jnp.arange(3))
    np.testing.assert_allclose(sol.y[:, 1], np.exp([-1, -0.5, -0.25]), rtol=1e-5)
