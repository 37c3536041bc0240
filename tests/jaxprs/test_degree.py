"""Which event conditions count as affine."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from jaxode.jaxprs.degree import is_affine


@jax.custom_jvp
def disguised(x):
    """The identity, with a derivative rule that says it is constant."""
    return x


disguised.defjvp(lambda primals, tangents: (primals[0], 0 * tangents[0]))


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (lambda t, y, k: y[0] - 2, True),
        (lambda t, y, k: jnp.sum(y) / jnp.exp(k) - k * t, True),
        (lambda t, y, k: jnp.where(k > 0, y @ jnp.array([k, 1]), -y[1]), True),
        (lambda t, y, k: k, True),
        (lambda t, y, k: t * y[0], False),
        (lambda t, y, k: y @ y, False),
        (lambda t, y, k: k / y[0], False),
        (lambda t, y, k: y[0] - jnp.sin(t), False),
        (lambda t, y, k: jnp.where(y[0] > 0, 1.0, -1.0), False),
        (lambda t, y, k: y[0].astype(int) - 0.5, False),
        (lambda t, y, k: y[t.astype(int)], False),
        (lambda t, y, k: lax.stop_gradient(y[0]), False),
        (lambda t, y, k: disguised(y[0]), False),
    ],
)
def test_a_condition_counts_as_affine_only_if_its_derivative_gives_its_coefficients(condition, expected):
    assert is_affine(jax.make_jaxpr(condition)(0.0, jnp.ones(2), 1.0), (0, 1)) == expected
