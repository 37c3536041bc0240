import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxode
from jaxode.algebra.series import solution_series
from jaxode.methods import Taylor

FUNCTIONS = {
    "tan": lambda t, y: jnp.tan(y) + jnp.arctan(t * y),
    "at": lambda t, y: y.at[0].set(y[1] * t).at[1].multiply(y[0]),
    "quotient": lambda t, y: jnp.exp(-y) / (2 + jnp.sin(t + y[::-1])) + jnp.log(2 + y) * jnp.sqrt(1 + t),
    "powers of zero": lambda t, y: 1 + (y - y[0]) ** 2 + (y[0] - 0.3) ** 3.0 + t * y**2,
    "custom_jvp": lambda t, y: jax.nn.softplus(y) + jax.nn.relu(y - t) * jnp.tanh(y),
    "cond": lambda t, y: lax.cond(y[0] > 0, lambda: y * y, lambda: -y) + jnp.where(y > 0.4, t, jnp.abs(y)),
    "map": lambda t, y: lax.map(lambda x: jnp.sin(t * x) * y[0], y),
    "solve": lambda t, y: jnp.linalg.solve(jnp.eye(2) + jnp.outer(y, y), y),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_series_against_nested_derivatives(name):
    f, t, y, h, order = (
        FUNCTIONS[name],
        jnp.asarray(0.1),
        jnp.array([0.3, 0.5]),
        jnp.asarray(0.7),
        3 if name == "solve" else 4,
    )
    terms = [lambda t, y: y]
    for j in range(1, order + 1):
        terms.append(lambda t, y, g=terms[-1], j=j: jax.jvp(g, (t, y), (h, h * f(t, y)))[1] / j)
    expected = jax.jit(lambda: [term(t, y) for term in terms])()
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(jax.jit(lambda: solution_series(f, t, y, h, order))(), expected, rtol=1e-11)


def test_the_cost_grows_as_the_square_of_the_order():
    def size(order):
        return len(
            jax.make_jaxpr(lambda y: solution_series(FUNCTIONS["quotient"], y[0], y, y[1], order))(jnp.ones(2)).eqns
        )

    assert size(20) < 4.5 * size(10)


def test_pytrees_and_powers_of_a_state_that_is_zero(backend):
    def f(t, y, args):
        return {"tan": 1 + y["tan"] ** 2.0, "area": y["tan"]}

    sol = jaxode.solve(f, (0, 1), {"tan": 0.0, "area": 0.0}, method=Taylor(10), rtol=1e-12, atol=1e-12, backend=backend)
    np.testing.assert_allclose([sol.y["tan"], sol.y["area"]], [np.tan(1), -np.log(np.cos(1))], rtol=1e-10)
