"""Elementary functions in the kernel: their values against mpmath, and their special values against NumPy."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from tests.helpers import on_kernel

RANDOM = np.random.default_rng(0)
NAMES = ["exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "tan", "sinh", "cosh"]
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -2.0, 3.0, -3.0, 1e30, -1e30, 800.0, -800.0, np.inf, -np.inf, np.nan]


def ulps(computed, exact, dtype):
    """The largest error where the exact value is a normal number, in units of the last place."""
    info = np.finfo(dtype)
    pairs = [(c, e) for c, e in zip(np.asarray(computed), exact, strict=True) if e.imag == 0]
    pairs = [(c, e) for c, e in pairs if float(info.tiny) < abs(e) < float(info.max)]
    assert len(pairs) > 200
    return max(float(abs(mpmath.mpf(float(c)) - e) / float(np.spacing(abs(dtype(e))))) for c, e in pairs)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_functions_are_accurate_and_keep_special_values(dtype):
    sizes = np.concatenate([10 ** RANDOM.uniform(-12, 12, 300), RANDOM.uniform(0, 4, 400), RANDOM.uniform(0, 710, 200)])
    x = np.concatenate([sizes * RANDOM.choice([-1, 1], len(sizes)), np.arange(1, 50) * np.pi / 2]).astype(dtype)
    special = np.array(SPECIAL, dtype)
    results = on_kernel(lambda x: [getattr(jnp, name)(x) for name in NAMES], np.concatenate([x, special]))
    for name, result in zip(NAMES, results, strict=True):
        with mpmath.workprec(120):
            assert ulps(result[: len(x)], [getattr(mpmath, name)(float(v)) for v in x], dtype) < 4.5, name
        with np.errstate(all="ignore"):
            expected = getattr(np, name)(special)
        np.testing.assert_allclose(result[len(x) :], expected, rtol=5 * np.finfo(dtype).eps, err_msg=name)
        np.testing.assert_array_equal(np.signbit(result[len(x) :][:2]), np.signbit(expected[:2]), err_msg=name)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_powers_are_accurate_and_keep_special_values(dtype):
    x = np.concatenate([10 ** RANDOM.uniform(-30, 30, 400), RANDOM.uniform(0.5, 2, 400)]).astype(dtype)
    y = (RANDOM.uniform(-1, 1, 800) * np.log(np.finfo(dtype).max) / np.log(x)).astype(dtype)
    y[::2] = np.sign(y[::2]) * np.minimum(np.abs(y[::2]), RANDOM.uniform(0, 12, 400))
    bases, exponents = (grid.ravel().astype(dtype) for grid in np.meshgrid(SPECIAL, SPECIAL))
    result = on_kernel(jnp.power, np.concatenate([x, bases]), np.concatenate([y, exponents]))
    with mpmath.workprec(120):
        assert ulps(result[:800], [mpmath.mpf(float(a)) ** float(b) for a, b in zip(x, y, strict=True)], dtype) < 3
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(result[800:], np.power(bases, exponents), rtol=4 * np.finfo(dtype).eps)
