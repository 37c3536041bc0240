"""Nothing that the analysis of f adds makes a solve hang, crawl or fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxode
from jaxode import Status
from tests.helpers import quick_only


def attempts(sol):
    """Count the steps that a solve tried, accepted or not."""
    return sol.stats.steps + sol.stats.rejected


def test_margins_that_are_zero_throughout_hide_nothing_and_take_few_steps():
    def f(t, y, args):
        u = jnp.array([jnp.cos(t), jnp.sin(t)])
        wave = jnp.sin(t)
        level = [jnp.abs(wave - wave), jnp.maximum(0.1 * t * 10, t), jnp.where(u @ u >= 1, 1.0, u @ u)]
        return jnp.concatenate([u / jnp.maximum(1, jnp.linalg.norm(u)), jnp.array([*level, (t > 5) & (t < 5.001)])])

    ends = np.array([1.0001, 10])
    sol = jax.vmap(lambda end: jaxode.solve(f, (1, end), np.zeros(6), method="tsit5"))(ends).check()
    exact = [np.sin(ends) - np.sin(1), np.cos(1) - np.cos(ends), 0 * ends, (ends**2 - 1) / 2, ends - 1, [0, 0.001]]
    np.testing.assert_allclose(sol.y, np.transpose(exact), rtol=1e-5, atol=1e-12)
    assert attempts(sol)[0] < 10 and attempts(sol)[1] < 150


def buzz(t):
    """A forcing with 10,000 kinks in each unit of time."""
    return 1000 * jnp.abs(jnp.cos(1e4 * np.pi * t))


@pytest.mark.slow
def test_a_term_that_is_not_used_costs_no_steps():
    def f(t, y, zero):
        clicks = 1000.0 * (t % 1e-4 < 1e-5)
        terms = [
            jnp.where(t < 0.002, buzz(t), 0),
            buzz(t) * (t < 0.002),
            lax.cond(t >= 0.002, lambda: 0.0, lambda: buzz(t)),
            jnp.maximum(1 - t / 0.002, 0) * buzz(t) * 2,
            1000.0 * ((t % 1e-4 < 1e-5) & (t > 49.998)),
            zero * clicks,
            jnp.where(t < 0.002, 1000 * jnp.tanh(50 * jnp.sin(1e4 * np.pi * t)), 0),
        ]
        return jnp.stack(terms)

    sol = jaxode.solve(f, (0, 50), np.zeros(7), 0.0, method="tsit5", rtol=1e-7).check()
    np.testing.assert_allclose(sol.y, [4 / np.pi] * 4 + [0.2, 0, 0], atol=1e-5)
    assert attempts(sol) < 2000


@pytest.mark.slow
def test_a_gate_that_is_shut_for_an_instant_or_by_a_parameter_hides_nothing():
    def final(p):
        def f(t, y, p):
            pulses = t % 1 < 0.01
            return jnp.where(t == 0, 0.0, pulses) + p * (t % 2 < 0.01) + 1.0 * (t > 3) * (t > 4) * pulses

        return jaxode.solve(f, (0, 10), 0.0, p, method="tsit5").y

    np.testing.assert_allclose(jax.value_and_grad(final)(0.0), [0.16, 0.05], rtol=1e-5)


@pytest.mark.slow
def test_frequent_switches_that_change_nothing_are_passed_over():
    def f(t, y, args):
        fading = jnp.exp(-t / 1e-4) * jnp.abs(jnp.cos(1e5 * t))
        return jnp.array([jnp.floor(1e9 * t) / 1e9, 1.0 * (t > 0.5) * (t < 0.5001), 1 + fading])

    sol = jaxode.solve(f, (0, 1), np.zeros(3), method="tsit5").check()
    np.testing.assert_allclose(sol.y, [0.5, 1e-4, 1 + 2e-4 / np.pi], rtol=1e-5)
    assert attempts(sol) < 20_000


def test_a_slide_that_ends_is_no_chattering():
    """The heater stops at a time, or when its fuel has run out."""

    def f(t, y, until):
        heating = 10.0 * ((t < until) & (y[0] < 100) & (y[1] > 1000))
        return jnp.array([-0.01 * y[0] + heating, -heating])

    start = 100 * np.log(910 / 900)
    run = jax.vmap(lambda until, fuel: jaxode.solve(f, (0, 3650), [90, fuel], until, saveat=[100.0]))
    sol = run(np.array([3.0, 1e9]), 1000 + np.array([1e3, 10 * start + 3 - start])).check()
    np.testing.assert_allclose(sol.ys[:, 0, 0], 100 * np.exp(-0.97), rtol=1e-3)


@pytest.mark.slow
def test_a_slide_that_uses_up_the_steps_is_named():
    stop = jaxode.Event(lambda t, y, _: t - 100)
    sol = jaxode.solve(lambda t, y, _: -jnp.sign(y), (0, 10), 1.0, events=stop, max_steps=5000, method="tsit5")
    assert sol.status == Status.CHATTERING and attempts(sol) == 5000


@pytest.mark.parametrize("sensitivity", quick_only(["forward"], ["forward", "adjoint"]))
def test_the_derivative_of_a_slide_fails_at_once_and_the_value_stands(sensitivity):
    def final(friction, end):
        def f(t, y, friction):
            return y[1], -9.8 * friction * jnp.sign(y[1])

        return jaxode.solve(f, (0, end), (0.0, 10.0), friction, method="rk4", dt=0.02, sensitivity=sensitivity).y[0]

    values, gradients = jax.vmap(jax.value_and_grad(final), (None, 0))(0.3, np.array([2.0, 10]))
    np.testing.assert_allclose(values, [20 - 5.88, 100 / 5.88], rtol=1e-2)
    np.testing.assert_allclose(gradients, [-19.6, np.nan])


@pytest.mark.slow
@pytest.mark.parametrize("method", quick_only(["auto"], ["auto", "bdf"]))
def test_dense_output_holds_a_year_of_hourly_data(method):
    hours = np.arange(8761.0)
    data = 10 + np.random.default_rng(0).normal(size=len(hours))
    sol = jaxode.solve(lambda t, y, _: jnp.interp(t, hours, data), (0, 8760), 0.0, dense=True, method=method).check()
    assert sol.evaluate(8000.0) == pytest.approx(np.trapezoid(data[:8001]), rel=1e-4)


def test_dense_output_does_not_grow_for_knots_that_are_passed_over():
    knots = np.linspace(0, 20, 200_001)
    data = np.sin(knots)
    sol = jax.eval_shape(lambda: jaxode.solve(lambda t, y, _: jnp.interp(t, knots, data), (0, 20), 0.0, dense=True))
    assert len(sol.dense.h) == 2 * 4096


@pytest.mark.parametrize("method", quick_only(["auto"], ["auto", "bdf", "radau5"]))
def test_a_jump_on_the_state_is_passed_with_any_atol(method):
    def f(t, y, args):
        return jnp.array([1 - y[0], -y[1] + (y[0] >= 0.5)])

    sol = jax.vmap(lambda atol: jaxode.solve(f, (0, 2), [0, 0], atol=atol, method=method))(np.array([1e-24, 1e-40]))
    np.testing.assert_allclose(sol.check().y[:, 1], 1 - 2 * np.exp(-2), rtol=2e-5)
