"""Derivatives by the time of an instant, in a problem so stiff that f is useless for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxode
from jaxode import Doses, Event
from tests.helpers import matrix, slow

RATES = np.repeat([1.0, 1e4, 1e8], 8)
INPUTS = np.stack([np.tile(np.linspace(0.5, 4, 8), 3), np.full(24, 1.2)], axis=1)  # A time, and an amplitude.


def exact(x):
    return x[1] * jnp.sin(x[0])


def solve(x, rate, t1=5.0, f=lambda t, slope: slope, **options):
    """The second component is amplitude * sin t at any rate. The third is there to keep a copy of it."""

    def field(t, y, _):
        return f(t, jnp.array([1.0, rate * (x[1] * jnp.sin(y[0]) - y[1]) + x[1] * jnp.cos(y[0]), 0.0]))

    return jaxode.solve(field, (0, t1), jnp.zeros(3), **{"rtol": 1e-8, "atol": 1e-11} | options)


def copy(t, y, *_):
    return y.at[2].set(y[1])


def at_the_end(x, rate, **options):
    return solve(x, rate, t1=x[0], **options).y[1]


def at_a_save(x, rate, **options):
    return solve(x, rate, saveat=x[:1], **options).ys[0, 1]


def at_an_event(x, rate, **options):
    return solve(x, rate, events=Event(lambda t, y, _: y[0] - x[0]), **options).y[1]


def at_a_reset(x, rate, **options):
    return solve(x, rate, events=Event(lambda t, y, _: y[0] - x[0], terminal=False, reset=copy), **options).y[2]


def at_a_dose(x, rate, **options):
    return solve(x, rate, doses=Doses(x[:1], jnp.zeros(1), apply=copy), **options).y[2]


def at_a_switch(x, rate, **options):
    return solve(x, rate, f=lambda t, slope: jnp.where(t < x[0], slope, 0), **options).y[1]


@pytest.mark.parametrize(
    ("value", "sensitivity", "method"),
    [
        slow(at_a_save, "forward", "rodas5p"),
        matrix(at_a_save, "adjoint", "bdf"),
        matrix(at_the_end, "forward", "radau5"),
        slow(at_the_end, "adjoint", "auto"),
        matrix(at_an_event, "forward", "rodas5p"),
        matrix(at_an_event, "adjoint", "rodas5p"),
        slow(at_a_reset, "forward", "bdf"),
        matrix(at_a_dose, "forward", "auto"),
        slow(at_a_switch, "adjoint", "rodas5p"),
    ],
)
def test_two_derivatives_of_a_fast_component_by_a_time(value, sensitivity, method):
    def gradient_twice(x, rate):
        gradient = jax.grad(value)(x, rate, method=method, sensitivity=sensitivity)
        return gradient, gradient

    hessians, gradients = jax.vmap(jax.jacfwd(gradient_twice, has_aux=True))(INPUTS, RATES)
    np.testing.assert_allclose(gradients, jax.vmap(jax.grad(exact))(INPUTS), atol=1e-4)
    np.testing.assert_allclose(hessians, jax.vmap(jax.hessian(exact))(INPUTS), atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
def test_the_time_at_which_a_fast_component_reaches_a_level(sensitivity, backend):
    def time(x, rate):
        event = Event(lambda t, y, _: y[1] - x[0] / 5)
        return solve(x, rate, events=event, sensitivity=sensitivity, method="rodas5p", backend=backend).t

    expected = jax.vmap(jax.grad(lambda x: jnp.arcsin(x[0] / 5 / x[1])))(INPUTS)
    np.testing.assert_allclose(jax.vmap(jax.grad(time))(INPUTS, RATES), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["implicit_midpoint", slow("calahan")])
def test_a_method_of_first_order_in_fast_components_gives_nan_for_their_curvature(method):
    def curvature(time, rate):
        return jax.hessian(lambda time: at_a_save(jnp.array([time, 1.0]), rate, method=method, rtol=1e-5))(time)

    of_slow, of_fast = jax.vmap(curvature, (None, 0))(1.0, np.array([1.0, 1e8]))
    assert of_slow == pytest.approx(-np.sin(1), abs=1e-3) and np.isnan(of_fast)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["forward", slow("adjoint")])
def test_such_a_method_has_second_derivatives_across_a_switch_that_stays_put(sensitivity):
    def value(root):
        options = {"method": "rosenbrock2", "rtol": 1e-5, "sensitivity": sensitivity}
        return at_a_switch(jnp.array([1.0, root**2]), 1e8, **options)

    assert jax.hessian(value)(1.1) == pytest.approx(2 * np.sin(1), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("sensitivity", "method"), [("forward", "bdf"), ("adjoint", "rodas5p")])
def test_the_second_derivative_by_a_dose_that_sets_off_a_fast_transient(sensitivity, method):
    def f(t, y, rate):
        return [-y[0] + y[1], rate * (y[0] ** 2 - y[1] - y[1] ** 3)]

    def final(time, rate):
        doses = Doses(time[None], np.array([[0.9, 0.0]]))
        options = {"doses": doses, "method": method, "sensitivity": sensitivity}
        return jaxode.solve(lambda *args: jnp.array(f(*args)), (0, 2), jnp.zeros(2), rate, **options).y[0]

    def reference(rate):
        """From rest, the result depends on 2 - time alone, so its curvature is that of the solution at the end."""
        x = solve_ivp(f, (0, 1.02), [0.9, 0], "Radau", args=(rate,), t_eval=[0.98, 1, 1.02], rtol=1e-11, atol=1e-13).y[
            0
        ]
        return (x[0] - 2 * x[1] + x[2]) / 0.02**2

    rates = np.array([1e2, 1e4, 1e6])
    hessians = jax.vmap(jax.hessian(final), (None, 0))(jnp.array(1.0), rates)
    np.testing.assert_allclose(hessians, list(map(reference, rates)), atol=3e-4)


@pytest.mark.slow
def test_the_second_derivative_by_a_level_at_which_the_slope_of_a_stiff_system_jumps():
    """y[1] follows y[0] closely. Without that lag, y' = 0.4 - y above the level and -y below it."""

    def final(level):
        def f(t, y, level):
            return jnp.array([0.4 * (y[0] > level) - y[1], 1e6 * (y[0] - y[1])])

        return jaxode.solve(f, (0, 3), [1.5, 1.5], level, method="rodas5p").y[0]

    def exact(level):
        return np.exp(-3) * 1.1 * level / (level - 0.4)

    levels = np.linspace(0.6, 1.2, 100)
    np.testing.assert_allclose(jax.vmap(jax.hessian(final))(levels), jax.vmap(jax.hessian(exact))(levels), rtol=1e-3)


@pytest.mark.matrix
def test_closing_in_on_that_level_is_not_taken_for_a_steep_front():
    """tanh could be one, and the adjoint of a second derivative gives up within a front."""

    def final(level):
        def f(t, y, level):
            return jnp.array([0.4 * (y[0] > level) - y[0], jnp.tanh(y[0]) - y[1]])

        return jaxode.solve(f, (0, 3), [1.5, 0], level, method="rodas5p", sensitivity="adjoint").y[0]

    assert jax.hessian(final)(0.9) == pytest.approx(np.exp(-3) * 1.1 * 0.8 / 0.5**3, rel=1e-3)
