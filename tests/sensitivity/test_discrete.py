"""The adjoint that transposes the steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode.methods import Richardson, named
from tests.helpers import matrix, slow


def pendulum(t, y, p):
    return y[1], -p[0] * jnp.sin(y[0]) + p[1] * jnp.cos(t)


@pytest.mark.parametrize(
    ("method", "backend"),
    [
        ("euler", "kernel"),
        slow("rodas4", "kernel"),
        slow("verlet", "kernel"),
        slow("rosenbrock3", "xla"),
        slow("radau5", "kernel"),
        *(matrix(name, "kernel") for name in ("auto", "rk4", "dop853", "calahan", "taylor", "symplectic4")),
        *(matrix(name, "kernel") for name in ("gauss4", "trapezoidal", "obrechkoff", "liniger_willoughby")),
        *(matrix(name, "kernel") for name in ("lambert_euler", "ashour_hanna")),
        matrix(Richardson(named("implicit_midpoint")), "kernel"),
        matrix("implicit_euler", "xla"),
    ],
)
def test_with_dt_it_is_the_derivative_of_the_steps(method, backend):
    """The steps are so long that the derivative of the exact solution would be far off."""

    def loss(p):
        doses = jaxode.Doses([1.2], (p[2:3], np.zeros(1)))
        options = {"method": method, "backend": backend, "sensitivity": "adjoint", "doses": doses}
        sol = jaxode.solve(pendulum, (0, 3), (p[3], 0.0), p, dt=0.5, saveat=[0, 0.1, 0.2, 1.7, 3], **options)
        return jnp.cos(np.arange(5)) @ sol.ys[0] + sol.y[1]

    p, h = np.array([2.0, 0.5, 0.3, 1.0]), 1e-5
    above, below = jax.vmap(loss)(np.concatenate([p + h * np.eye(4), p - h * np.eye(4)])).reshape(2, 4)
    np.testing.assert_allclose(jax.grad(loss)(p), (above - below) / (2 * h), rtol=1e-8, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", matrix("bdf")])
def test_the_small_entries_of_a_gradient_have_right_digits(method):
    times, weights = np.linspace(0.25, 5, 20), np.cos(np.arange(160)).reshape(20, 8)

    def loss(k):
        options = {"method": method, "saveat": times, "sensitivity": "adjoint"}
        return jnp.sum(
            weights * jaxode.solve(lambda t, y, k: k * (jnp.sin(t) - y), (0, 5), np.ones(8), k, **options).ys
        )

    def exact(k):
        t, share = times[:, None], k / (1 + k**2)
        return jnp.sum(weights * (share * (k * np.sin(t) - np.cos(t)) + (1 + share) * jnp.exp(-k * t)))

    k = np.logspace(0, 5, 8)
    np.testing.assert_allclose(jax.grad(loss)(k), jax.grad(exact)(k), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, matrix({"method": "radau5", "dt": 0.01})], ids=["adaptive", "fixed"])
def test_a_long_swing_of_a_pendulum_of_index_3(options):
    """The expected value is from the equation for the angle."""

    def across(g):
        def f(t, state, g):
            x, y, u, v, tension = state
            return [u, v, -tension * x, -tension * y - g, x**2 + y**2 - 1]

        mass = np.diag([1, 1, 1, 1, 0])
        return jaxode.solve(f, (0, 30), [1, 0, 0, 0, 0], g, mass=mass, sensitivity="adjoint", **options).y[0]

    assert jax.grad(across)(9.81) == pytest.approx(3.97316, rel=3e-4)


@pytest.mark.parametrize("method", [slow("rodas5p"), matrix("auto")])
def test_a_mode_that_rests_beside_one_that_moves(method):
    """The solution's steps suit the slow decay. Only the derivative by the oscillator's start shows its frequency."""

    def final(y0):
        def f(t, y, _):
            return jnp.array([-y[0], 30 * y[2], -30 * y[1]])

        return jnp.sum(jaxode.solve(f, (0, 2), y0, method=method, sensitivity="adjoint").y[:2])

    np.testing.assert_allclose(jax.grad(final)(np.eye(3)[0]), [np.exp(-2), np.cos(60), np.sin(60)], atol=1e-3)


@pytest.mark.slow
def test_what_follows_the_last_value_in_the_loss_is_not_replayed():
    """Between the two saves the solution crosses a front that is too steep for any derivative."""

    def saved(k):
        def f(t, y, k):
            return -(1 + k) * y * (2 - jnp.tanh((y - 0.3) / 1e-30))

        return jaxode.solve(f, (0, 2), 1.0, k, saveat=[0.5, 1.5], method="tsit5", sensitivity="adjoint").ys

    np.testing.assert_allclose(jax.jacrev(saved)(0.0), [-0.5 * np.exp(-0.5), np.nan], rtol=1e-5)


@pytest.mark.parametrize("method", ["tsit5", slow("auto"), matrix("adams")])
def test_a_fast_mode_that_nothing_excites_does_not_blow_up_the_costate(method):
    """Two equal cells exchange quickly, and a third species is absent. Explicit steps are stable for the solution."""

    def final(k, exchange, binding):
        def f(t, y, k):
            flux = exchange * (y[0] - y[1])
            return jnp.array([-k * y[0] - flux + y[2], -k * y[1] + flux, -binding * k * y[2]])

        return jaxode.solve(f, (0, 5), [1, 1, 0], k, method=method, sensitivity="adjoint").y[0]

    gradients = jax.vmap(jax.grad(final), (None, 0, 0))(1.0, np.array([100, 1e4, 0]), np.array([1, 1, 1e4]))
    np.testing.assert_allclose(gradients, -5 * np.exp(-5), rtol=1e-5)


@pytest.mark.slow
def test_fixed_steps_that_are_unstable_for_such_a_mode_give_nan():
    def final(k, exchange):
        def f(t, y, k):
            return -k * y + exchange * (y[::-1] - y)

        sol = jaxode.solve(f, (0, 1), [1, 1], k, method="rk4", dt=0.02, saveat=[0.7], sensitivity="adjoint")
        return sol.ys[0, 0]

    gradients = jax.vmap(jax.grad(final), (None, 0))(1.0, np.array([1, 60, 100, 150, 200.0]))
    np.testing.assert_allclose(gradients[:2], -0.7 * np.exp(-0.7), rtol=1e-7)
    assert np.isnan(gradients[2:]).all()


def test_members_of_uneven_length_keep_their_own_gradients():
    """The adjoint runs the members in order of their numbers of steps."""

    def final(w):
        options = {"method": "tsit5", "sensitivity": "adjoint", "rtol": 1e-9}
        return jaxode.solve(lambda t, y, w: (w * y[1], -w * y[0]), (0, 1), (0.0, 1.0), w, **options).y[0]

    frequencies = 30 * np.cos(np.arange(20)) ** 2
    np.testing.assert_allclose(jax.vmap(jax.grad(final))(frequencies), np.cos(frequencies), atol=1e-6)
