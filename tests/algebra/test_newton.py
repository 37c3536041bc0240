"""With a fixed step, the iteration must stop at rounding, however far below that atol lies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import factorial

import jaxode
from tests.helpers import matrix, slow

OTHERS = ("implicit_euler", "gauss4", "bdf", "brown", "obrechkoff", "irks")


def chain(t, y, rate):
    """Each state feeds the next, so from the first alone they follow Poisson's distribution."""
    return rate * (jnp.pad(y[:-1], (1, 0)) - y)


def solve_chain(rate, start=1.0, unit=1.0, **options):
    y0 = jnp.zeros(6).at[0].set(start / unit)
    return jaxode.solve(chain, (0, 1), y0, rate / unit, dt=1e-3, **options)


COUNTS = np.arange(6)
POISSON = 0.7**COUNTS * np.exp(-0.7) / factorial(COUNTS)


@pytest.mark.parametrize("method", ["radau5", slow("adams"), *map(matrix, OTHERS)])
def test_states_that_leave_zero_converge_with_any_atol(method):
    sol = jax.vmap(lambda atol: solve_chain(0.7, method=method, atol=atol))(np.array([1e-9, 1e-22, 0])).check()
    np.testing.assert_allclose(sol.y, np.tile(POISSON, (3, 1)), rtol=3e-2 if method == "implicit_euler" else 1e-4)


@pytest.mark.parametrize("method", [slow("radau5"), *map(matrix, ("adams", *OTHERS))])
def test_so_do_the_tangents_of_inputs_in_small_units(method):
    unit = 1e-14

    def final(p):
        return solve_chain(p[0], p[1], unit, method=method).y

    by_rate, by_start = jax.jacfwd(final)(np.array([0.7, 1]) * unit).T * unit
    rtol = 3e-2 if method == "implicit_euler" else 1e-4
    np.testing.assert_allclose([by_rate, by_start], [POISSON * (COUNTS / 0.7 - 1), POISSON], rtol=rtol)
