"""The random numbers, and the one path that they give for each key."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxode
from jaxode import Doses, Noise
from jaxode.stochastic.brownian import Increment, split
from jaxode.stochastic.generator import Stream, threefry, uniform_below_one
from tests.helpers import matrix, slow
from tests.stochastic.checks import assert_mean, assert_variance, ensemble, keys, nothing, proportional, unit


def test_threefry_gives_the_published_words_and_those_of_jax():
    zero = jnp.uint32(0)
    assert [int(word) for word in threefry((zero, zero), (zero, zero))] == [0x6B200159, 0x99BA4EFE]
    key, counter = np.random.default_rng(0).integers(0, 2**32, (2, 2), np.uint32)
    np.testing.assert_array_equal(threefry(jnp.asarray(key), jnp.asarray(counter)), threefry_2x32(key, counter))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normal_numbers_are_normal_and_independent(dtype):
    first, second = Stream.of(jnp.zeros(2, jnp.uint32)).normals(jnp.int32(3), 200_000, np.dtype(dtype))
    assert first.dtype == dtype and min(stats.kstest(x, "norm").pvalue for x in (first, second)) > 0.01
    assert_mean(np.stack([first * second, first**2 * second**2 - 1, first[::-1] * first, first**4 - 3], axis=1), 0)
    assert uniform_below_one(jnp.uint32(2**32 - 1), np.dtype(dtype)) < 1


@pytest.mark.parametrize("a", [0.5, 0.1, 0.97])
def test_the_parts_of_a_split_increment_are_independent_with_the_right_variances(a):
    h, z = 0.3, np.eye(4)
    left, right = split(Increment(h**0.5 * z[0], (h / 12) ** 0.5 * z[1]), h**0.5, a, z[2], z[3])
    parts = np.array([*left, *right])
    np.testing.assert_allclose(parts @ parts.T, h * np.diag([a, a / 12, 1 - a, (1 - a) / 12]), atol=1e-15)


def brownian(key, saveat, dt=1.0, span=(0, 2), **options):
    return jaxode.solve(nothing, span, 0.0, dt=dt, noise=Noise(unit, key), saveat=saveat, **options)


def test_saves_inside_a_step_have_the_covariance_of_brownian_motion():
    times = np.array([0, 0.1, 0.101, 0.5, 0.77, 1, 1.3, 2])
    ys = ensemble(lambda key: brownian(key, times).ys, 40_000)
    assert_mean(ys[:, :, None] * ys[:, None, :], np.minimum.outer(times, times))
    assert_variance(np.diff(ys), np.diff(times))


def test_the_integral_of_the_path_is_exact_across_a_cut():
    """ShARK integrates (W, its integral) exactly, which needs the right H for each piece."""

    def member(key):
        noise = Noise(lambda t, y, args, dw: jnp.array([dw, 0]), key, shape=())
        f = lambda t, y, args: jnp.array([0, y[0]])  # noqa: E731
        cut, whole = (
            jaxode.solve(f, (0, 1), [0.0, 0.0], dt=1, noise=noise, saveat=[0.7], breakpoints=x) for x in ([0.3], None)
        )
        return cut, whole

    cut, whole = ensemble(member, 20_000)
    np.testing.assert_allclose(np.array([cut.y, cut.ys[:, 0]]), np.array([whole.y, whole.ys[:, 0]]), atol=1e-13)
    assert_variance(cut.ys[:, 0], [0.7, 0.7**3 / 3])


def test_a_pulse_of_noise_far_shorter_than_the_step_has_its_variance():
    def g(t, y, args, dw):
        return jnp.where((t > 0.3) & (t < 0.3 + 1e-6), 1e3, 0) * dw

    assert_variance(ensemble(lambda key: jaxode.solve(nothing, (0, 1), 0.0, dt=1, noise=Noise(g, key)).y, 20_000), 1)


def test_a_late_start_does_not_repeat_the_noise():
    assert_variance(ensemble(lambda key: brownian(key, None, 0.001, (1e6, 1e6 + 1)).y, 4000), 1)


def logistic(key, y0=(0.5, 0.2, 0.9), **options):
    noise = Noise(proportional, key)
    return jaxode.solve(lambda t, y, args: y * (1 - y), (0, 1.05), jnp.asarray(y0), 0.4, dt=0.1, noise=noise, **options)


def test_what_is_saved_changes_neither_the_path_nor_the_other_saves():
    few, many, none = (logistic(jax.random.key(1), saveat=x) for x in ([0.33], [0.2, 0.31, 0.33, 0.38, 1.05], None))
    np.testing.assert_array_equal([few.y, many.y, many.ys[-1]], [none.y] * 3)
    np.testing.assert_array_equal(few.ys[0], many.ys[2])


def test_a_dose_cuts_a_step_without_changing_the_brownian_path():
    times, doses = [0.25, 0.3, 0.35, 1.0, 2.0], Doses([0, 0.3, 1.0, 2.0], [1.0, 10.0, 100.0, 1000.0])
    dosed, plain = (brownian(jax.random.key(2), times, doses=x) for x in (doses, None))
    np.testing.assert_allclose(dosed.ys - plain.ys, [1, 1, 11, 11, 111], atol=1e-12)


def test_a_path_is_the_same_alone_in_any_batch_and_on_any_number_of_threads():
    member = lambda key: logistic(key, saveat=[0.33, 1.0]).ys  # noqa: E731
    batch = ensemble(member, 300)
    np.testing.assert_array_equal(member(keys(300)[7]), batch[7])
    np.testing.assert_array_equal(member(jax.random.key_data(keys(300)[7])), batch[7])
    try:
        jaxode.set_num_threads(3)
        np.testing.assert_array_equal(jax.vmap(member)(keys(300)[::-1])[::-1], batch)
    finally:
        jaxode.set_num_threads()


@pytest.mark.parametrize("method", [slow("sriw1"), *map(matrix, ["euler", "shark", "linearly_implicit"])])
def test_a_path_is_the_same_on_xla(method):
    options = {"saveat": [0.33, 1.0], "doses": Doses([0.45], jnp.ones((1, 3))), "method": method}
    kernel, xla = (ensemble(lambda key, x=x: logistic(key, backend=x, **options), 5) for x in ("kernel", "xla"))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), kernel, xla)


def test_float32_follows_the_same_path(backend):
    single = ensemble(lambda key: logistic(key, np.float32([0.5, 0.2, 0.9]), saveat=[0.33], backend=backend), 50)
    double = ensemble(lambda key: logistic(key, saveat=[0.33]), 50)
    assert single.y.dtype == np.float32
    np.testing.assert_allclose([single.y, single.ys[:, 0]], [double.y, double.ys[:, 0]], rtol=1e-4)
