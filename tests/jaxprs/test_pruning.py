"""Cutting a function down to some entries of its result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxode.jaxprs.interpreter import all_equations
from jaxode.jaxprs.pruning import only_entries

Y = np.array([0.3, 0.7, 1.1])


def formulas(y):
    return jnp.array([jnp.sin(y[0]) * y[1], jnp.exp(y[2]), jax.nn.relu(y[1]) + jnp.cos(y[0])])


SPELLINGS = {
    "plain": formulas,
    "scaled": lambda y: 2 * formulas(y) / Y,
    "jit": jax.jit(formulas),
    "checkpoint": jax.checkpoint(formulas),
    "cond": lambda y: lax.cond(y[0] > 0, formulas, jnp.zeros_like, y),
    "rearranged": lambda y: jnp.concatenate([y, formulas(y)[::-1]]).reshape(2, 3)[1, ::-1],
}


@pytest.mark.parametrize("function", SPELLINGS.values(), ids=SPELLINGS)
def test_the_other_formulas_are_left_out(function):
    wanted = np.array([True, False, True])
    pruned = only_entries(function, wanted)
    names = {equation.primitive.name for equation in all_equations(jax.make_jaxpr(pruned)(Y))}
    assert {"sin", "cos"} <= names and "exp" not in names
    np.testing.assert_allclose(jax.jit(pruned)(Y), wanted * function(Y), rtol=1e-15)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(pruned))(Y), wanted[:, None] * jax.jacfwd(function)(Y), rtol=1e-15)


def test_what_mixes_the_entries_keeps_them_all():
    def mixed(y):
        return jnp.cumsum(formulas(y)) + formulas(y)[1]

    np.testing.assert_allclose(only_entries(mixed, np.array([False, False, True]))(Y), [0, 0, mixed(Y)[2]])
