import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode.methods.symplectic import SYMPLECTIC
from tests.helpers import quick_only, scipy_solution

START = np.array([0.5, 0]), np.array([0, 3**0.5])  # An orbit of eccentricity 0.5, and of period 2 pi.


def kepler(t, y, args):
    q, p = y
    return p, -q / (q @ q) ** 1.5


def energy(t, y, args):
    return y[1] @ y[1] / 2 - 1 / jnp.linalg.norm(y[0])


def driven(t, y, k):
    return (1 + 0.3 * jnp.cos(t)) * y[1], -k * jnp.sin(y[0]) + jnp.sin(2 * t)


def flat_driven(t, y, k):
    return jnp.array(driven(t, y, k))


@pytest.mark.parametrize("name", quick_only(["symplectic4"], SYMPLECTIC))
def test_the_order_with_time_in_both_halves(name):
    times, order = np.linspace(0, 6, 8), SYMPLECTIC[name].order
    exact = scipy_solution(flat_driven, (0, 6), [1.0, 0], 2.0, "DOP853", rtol=3e-14, t_eval=times).y[0]
    steps = np.array([2, 1]) * {6: 0.1, 8: 0.2}.get(order, 0.025)
    sol = jax.vmap(lambda dt: jaxode.solve(driven, (0, 6), (1.0, 0.0), 2.0, method=name, dt=dt, saveat=times))(steps)
    errors = np.abs(sol.ys[0] - exact).max(axis=1)
    assert np.log2(errors[0] / errors[1]) > order - 0.5


@pytest.mark.parametrize("name", quick_only(["verlet"], SYMPLECTIC))
def test_the_energy_does_not_drift_in_100000_orbits(name):
    end = 2e5 * np.pi
    options = {"method": name, "dt": 0.09, "saveat": np.linspace(0, end, 4001), "observe": energy}
    errors = np.abs(jaxode.solve(kepler, (0, end), START, **options).check().ys + 0.5)
    assert errors[-1000:].max() < 1.5 * errors[:1000].max() < 0.03


@pytest.mark.parametrize("sensitivity", quick_only(["forward"], ["forward", "adjoint"]))
def test_the_gradient_matches_its_closed_form(sensitivity, backend):
    options = {"method": "symplectic4", "dt": 0.02, "sensitivity": sensitivity, "backend": backend}
    gradient = jax.grad(
        lambda k: jaxode.solve(lambda t, y, k: (y[1], -k * k * y[0]), (0, 2), (1.0, 0.0), k, **options).y[0]
    )
    np.testing.assert_allclose(gradient(1.5), -2 * np.sin(3), rtol=1e-5)


@pytest.mark.parametrize(
    ("f", "y0", "options", "message"),
    [
        (lambda t, y, _: (y[1], -y[0] - 0.1 * y[1]), (1.0, 0.0), {"dt": 0.1}, "p' depends on p.*gauss4"),
        (lambda t, y, _: (y[1] * y[0], -y[0]), (1.0, 0.0), {"dt": 0.1}, "q' depends on q.*gauss4"),
        (lambda t, y, _: y[::-1], np.ones(2), {"dt": 0.1}, r"y0 = \(q, p\)"),
        (kepler, START, {}, "needs dt"),
    ],
)
def test_a_system_that_does_not_suit_is_refused(f, y0, options, message):
    with pytest.raises(ValueError, match=message):
        jaxode.solve(f, (0, 1), y0, method="verlet", **options)
