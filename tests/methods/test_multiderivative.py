from fractions import Fraction
from math import factorial

import jax
import numpy as np
import pytest

import jaxode
from jaxode.methods import Brown, Enright, LinigerWilloughby, Obrechkoff, Taylor, formulas
from jaxode.problems import PROBLEMS, SWEEPS
from tests.helpers import decay, measured_order


def test_taylor_reproduces_the_order_3_table():
    sol = jax.vmap(lambda dt: PROBLEMS["riccati"].solve(method=Taylor(3), dt=dt))(np.array([0.2, 0.1, 0.05]))
    np.testing.assert_allclose(sol.y[:, 0], [0.884745, 0.882631, 0.882386], atol=1e-6)


def test_taylor_order_follows_the_tolerance():
    orders = [
        jaxode.explain(decay, (0, 1), 1.0, 1.0, method="taylor", rtol=rtol).method.order for rtol in (1e-3, 1e-8, 1e-15)
    ]
    assert orders == [4, 12, 20]


def test_taylor_of_order_20(backend):
    sweep = SWEEPS["lorenz"]
    sol = sweep.solve(20.0, 1e-14, method=Taylor(20), backend=backend)
    assert sweep.error(sol.y, sweep.reference([20.0])[0]) < 1e-11 and sol.stats.steps < 40


def test_taylor_notices_a_kink_and_a_flat_start():
    sol = jaxode.solve(
        lambda t, y, _: (abs(t - 0.7), t**12), (0, 1), (0.0, 0.0), method=Taylor(8), rtol=1e-9, atol=1e-9
    )
    np.testing.assert_allclose(sol.y, [0.29, 1 / 13], atol=1e-7)


def test_browns_coefficients():
    """His order 8, with the two entries that he misprints."""
    stencil = formulas.backward(5, 4)
    assert stencil.formula.error_constant == Fraction(500, 6123971)
    np.testing.assert_allclose(
        np.array([stencil.corrections[0, 8], stencil.corrections[1, 7]], float), [-0.00268896, 0.07943472], atol=1e-8
    )


LOW = [Brown(order=q) for q in (1, 2, 3, 5)] + [
    Enright(order=3),
    Obrechkoff(0, 2),
    Obrechkoff(2, 2),
    LinigerWilloughby(1, 1),
    LinigerWilloughby(0, 1 / 3),
]
HIGH = (
    [Brown(order=q) for q in range(6, 12)]
    + [Brown(order=q, a_stable=True) for q in (5, 7)]
    + [Enright(order=q) for q in range(5, 10)]
)


@pytest.mark.slow
@pytest.mark.parametrize("method", LOW)
def test_low_orders_at_fixed_step(method):
    assert measured_order(method) == pytest.approx(method.order, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*HIGH, Obrechkoff(3, 3), Obrechkoff(3, 4)])
def test_high_orders_at_fixed_step(method):
    """Rounding hides these orders on most problems. On y = t**(p + 1), each step adds exactly C h**(p+1) y^(p+1)."""
    power = method.order + 1

    def error(dt, end):
        return (
            end**power
            - jaxode.solve(
                lambda t, y, _: power * t ** (power - 1), (-end, end), (-end) ** power, method=method, dt=dt, rtol=1e-14
            ).y
        )

    steps, end = np.array([0.25, 0.125, 0.25, 0.125]), np.array([1.0, 1.0, 2.0, 2.0])
    errors = jax.vmap(error)(steps, end)
    growth = (errors[2:] - errors[:2]) / 2  # For each unit of time, once the start has died away.
    assert np.log2(growth[0] / growth[1]) == pytest.approx(method.order, abs=0.3)
    assert growth[1] == pytest.approx(
        jaxode.analysis.error_constant(method) * factorial(power) * 0.125**method.order, rel=0.05
    )


@pytest.mark.parametrize("z", [-0.04, -3.0, -800.0])
def test_exponential_fitting_is_exact_where_fitted(z):
    assert jaxode.solve(decay, (0, 1), 1.0, -z, method=LinigerWilloughby.fitted(z), dt=1).y == pytest.approx(
        np.exp(z), abs=1e-15 * (1 + z * z)
    )  # The formula has terms of size z**2.
