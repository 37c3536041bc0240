"""Derivatives path by path."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode import Doses, Event, Noise
from tests.helpers import matrix, slow
from tests.stochastic.checks import assert_mean, ensemble, keys, nothing, proportional, unit

KEY, INPUTS = jax.random.key(3), jnp.array([0.8, 0.3, 0.5, 0.2, 1.5])


def loss(x, dt=0.013, size=2, **options):
    """It reads the drift, the noise, the start, a dose and what is observed, past a switch and saves of every kind."""

    def f(t, y, x):
        return x[0] * jnp.sin(jnp.roll(y, 1)) - y + jnp.where(t > 0.4, x[0], 0)

    sol = jaxode.solve(
        f,
        (0, 1),
        x[2] * jnp.linspace(1, 2, size),
        x,
        dt=dt,
        noise=Noise(lambda t, y, x, dw: x[1] * jnp.cos(y) * dw, KEY),
        doses=Doses([0.0, 0.5], x[3] * jnp.ones((2, size))),
        saveat=[0, 0.13, 0.2, 0.201, 0.5, 1],
        observe=lambda t, y, x: x[4] * y**2 + t,
        **options,
    )
    return jnp.sum(jnp.sin(sol.ys)) + jnp.sum(sol.y**2)


def differences(function, x, step=1e-6):
    nudged = jax.jit(jax.vmap(function))(x + step * jnp.vstack([jnp.eye(len(x)), -jnp.eye(len(x))]))
    return (nudged[: len(x)] - nudged[len(x) :]) / (2 * step)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "euler"},
        slow({"method": "shark"}),
        matrix({"method": "sriw1", "size": 30}),
        slow({"method": "linearly_implicit"}),
        slow({"method": "linearly_implicit", "size": 30}),
        matrix({"method": "euler", "backend": "xla"}),
    ],
    ids=str,
)
def test_tangents_and_the_adjoint_agree_with_differences_on_the_same_path(options):
    function = partial(loss, **{"backend": "kernel"} | options)
    expected = differences(function, INPUTS)
    np.testing.assert_allclose(jax.jacfwd(function)(INPUTS), expected, rtol=1e-6)
    np.testing.assert_allclose(jax.grad(partial(function, sensitivity="adjoint"))(INPUTS), expected, rtol=1e-6)


def test_the_adjoint_finds_its_checkpoints_for_any_number_of_steps():
    counts = jnp.array([1, 2, 31, 32, 33, 64, 65, 1023, 1024, 1025, 1057, 33_000])

    def end(sigma, count, sensitivity):
        options = {"dt": 1 / count, "noise": Noise(proportional, KEY), "method": "euler", "sensitivity": sensitivity}
        return jaxode.solve(lambda t, y, _: -(y**2), (0, 1), 1.0, sigma, **options).y

    forward, adjoint = (
        jax.vmap(jax.grad(partial(end, sensitivity=x)), (None, 0))(0.3, counts) for x in ("forward", "adjoint")
    )
    np.testing.assert_allclose(adjoint, forward, rtol=1e-9)


def test_the_mean_of_the_derivative_is_the_derivative_of_the_mean():
    def square(key, sigma):
        return jaxode.solve(lambda t, y, _: 0.1 * y, (0, 1), 1.0, sigma, dt=0.05, noise=Noise(proportional, key)).y ** 2

    assert_mean(ensemble(lambda key: jax.grad(partial(square, key))(0.3), 40_000), 0.6 * np.exp(0.29))


@pytest.mark.parametrize("sensitivity", ["forward", slow("adjoint")])
def test_square_root_noise_has_a_finite_derivative_where_it_reaches_zero(sensitivity):
    def end(key, level):
        noise = Noise(lambda t, v, _, dw: 0.3 * jnp.sqrt(v) * dw, key)
        options = {"dt": 0.01, "noise": noise, "nonnegative": True, "sensitivity": sensitivity}
        return jaxode.solve(lambda t, v, level: level - v, (0, 1), 0.04, level, **options).y

    slopes = ensemble(lambda key: jax.grad(partial(end, key))(0.04), 20_000)
    assert_mean(slopes, 1 - np.exp(-1), bias=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
def test_second_derivatives(sensitivity):
    function = partial(loss, method="euler", sensitivity=sensitivity)
    expected = differences(jax.grad(function), INPUTS)
    np.testing.assert_allclose(jax.hessian(function)(INPUTS), expected, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(jax.grad(lambda x: jax.grad(function)(x)[0])(INPUTS), expected[0], rtol=1e-5)


@pytest.mark.parametrize("sensitivity", ["forward", slow("adjoint")])
def test_a_failed_path_spoils_no_gradient_of_the_others(sensitivity):
    def total(sigma):
        def member(key):
            noise = Noise(lambda t, y, sigma, dw: sigma * jnp.sqrt(y) * dw, key)
            options = {"dt": 0.1, "noise": noise, "saveat": [0.55, 1], "sensitivity": sensitivity}
            return jaxode.solve(nothing, (0, 1), 0.5, sigma, **options)

        sol = jax.vmap(member)(keys(40))
        return jnp.sum(jnp.where(sol.ok[:, None], sol.ys, 0)), sol.ok

    slope, ok = jax.grad(total, has_aux=True)(1.0)
    assert 0 < ok.sum() < 40
    np.testing.assert_allclose(slope, (total(1 + 1e-7)[0] - total(1 - 1e-7)[0]) / 2e-7, rtol=1e-5)


@pytest.mark.parametrize(
    "changed, message",
    [
        (lambda x: {"events": Event(lambda t, y, x: y - x)}, "through an event"),
        (lambda x: {"f": lambda t, y, x: -x * jnp.sign(y)}, "may jump as the state moves"),
        (lambda x: {"noise": Noise(lambda t, y, x, dw: jnp.where(y > 0, x, 1) * dw, KEY)}, "may jump as the state"),
        (lambda x: {"f": lambda t, y, x: jnp.where(t > x, 1.0, 0.0)}, "the time of a switch"),
        (lambda x: {"noise": Noise(lambda t, y, x, dw: (t > x) * dw, KEY)}, "the time of a switch"),
        (lambda x: {"t_span": (0, x)}, "in t_span"),
        (lambda x: {"saveat": x[None]}, "in saveat"),
        (lambda x: {"doses": Doses(x[None], [1.0])}, "the time of a dose"),
    ],
)
def test_a_biased_derivative_is_refused(changed, message):
    def end(x):
        usual = {"f": nothing, "t_span": (0, 1), "y0": 0.1, "args": x, "dt": 0.1, "noise": Noise(unit, KEY)}
        return jaxode.solve(**usual | changed(x), backend="xla").y

    with pytest.raises(ValueError, match=message):
        jax.eval_shape(jax.grad(end), jnp.array(0.5))


def test_a_switch_whose_time_is_held_fixed_is_no_obstacle():
    def end(x):
        f = lambda t, y, x: jnp.where(t > jax.lax.stop_gradient(x[0]), x[1], 0)  # noqa: E731
        return jaxode.solve(f, (0, 1), 0.0, x, dt=0.1, noise=Noise(unit, KEY), method="euler").y

    np.testing.assert_allclose(jax.grad(end)(jnp.array([0.25, 2.0])), [0, 0.75])
