"""Interval arithmetic encloses every value that a function takes, and is not far wider."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxode.switches import complex_parts
from jaxode.switches.intervals import Interval, enclose

FUNCTIONS = {
    "a real power": lambda x: lax.pow(jnp.abs(x) + 0.5, 1.5),
    "a whole power of a negative base": lambda x: lax.pow(x, 2.0),
    "a pole": lambda x: lax.pow(x, -1.0),
    "a remainder": lambda x: lax.rem(x, 0.7),
    "an equality": lambda x: jnp.where(jnp.floor(x) == 1, 3.0, -1.0),
    "an inequality": lambda x: jnp.where(jnp.floor(x) != 1, 3.0, -1.0),
    "a negation": lambda x: jnp.where(~(x > 0.3), 2.0, 5.0),
    "a branch": lambda x: lax.cond(x > 0.3, lambda: 2 * x, lambda: -x),
}
LOWS = np.random.default_rng(0).uniform(-2, 2, 200)
WIDTHS = np.repeat([1.5, 1e-6], 100)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_bounds_hold_all_samples_and_shrink_with_the_interval(name):
    function = FUNCTIONS[name]
    low, high = jax.jit(jax.vmap(lambda a, b: enclose(function, Interval(a, b))))(LOWS, LOWS + WIDTHS)
    samples = jax.jit(jax.vmap(jax.vmap(function)))(np.linspace(LOWS, LOWS + WIDTHS, 101))
    slack = 1e-12 * np.abs(samples)
    assert not np.any(samples < low - slack) and not np.any(samples > high + slack)  # A bound of NaN says nothing.
    assert np.median((high - low)[WIDTHS < 1]) < 1e-4


@pytest.mark.parametrize(
    ("in_parts", "expected"),
    [
        *((lambda z, n=n: complex_parts._whole_power(z, n), lambda z, n=n: z**n) for n in (-3, 0, 1, 4, 5)),
        (lambda z: complex_parts._power(z, (0.5, -1.5)), lambda z: z ** (0.5 - 1.5j)),
        (complex_parts._tanh, np.tanh),
    ],
    ids=["z**-3", "z**0", "z**1", "z**4", "z**5", "z**w", "tanh"],
)
def test_complex_functions_in_real_parts_give_numpys_values(in_parts, expected):
    z = np.array([0.3 + 0.4j, -1.2 + 0.1j, -0.5 - 2j])
    real, imaginary = in_parts((z.real, z.imag))
    np.testing.assert_allclose(real + 1j * imaginary, expected(z), rtol=1e-13)
