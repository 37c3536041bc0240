"""Mass matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Jaxpr

import jaxode
from jaxode import Status
from jaxode.problems import PROBLEMS, models

METHODS = ["auto", "rodas4", "radau5", "bdf"]
SINGULAR = np.diag([1.0, 0])


def cubic(t, y, args):
    return jnp.array([3 * t**2, y[0] - y[1]])


def conserving(t, y, k):
    return models.robertson(t, y, k).at[2].set(y.sum() - 1)


@pytest.mark.parametrize("method", METHODS)
def test_the_algebraic_variable_between_steps(method, backend):
    times = np.linspace(0, 2, 9)
    sol = jaxode.solve(cubic, (0, 2), [0, 5], mass=SINGULAR, method=method, saveat=times, rtol=1e-8, backend=backend)
    np.testing.assert_allclose(sol.ys, np.stack([times**3] * 2, 1), atol=1e-6)  # The inconsistent 5 is corrected.


@pytest.mark.parametrize("method", METHODS)
def test_robertson_as_a_dae_with_its_equations_in_any_order(method):
    def run(mixing):
        mass = mixing @ np.diag([1.0, 1, 0])
        return jaxode.solve(
            lambda t, y, k: mixing @ conserving(t, y, k),
            (0, 40),
            [1, 0, 0],
            1e4,
            mass=mass,
            method=method,
            rtol=1e-8,
            atol=1e-12,
        )

    mixings = np.array([np.eye(3), np.eye(3)[[2, 0, 1]], np.eye(3)[::-1], [[0, 2, 1], [1, 1, 0], [1, 0, 3]]])
    assert PROBLEMS["robertson"].error(jax.vmap(run)(mixings).check().y, floor=0) < 1e-6


def test_constraints_that_cannot_be_met_are_reported(backend):
    run = jax.vmap(
        lambda c: jaxode.solve(
            lambda t, y, c: [-y[0], y[1] ** 2 - c], (0, 1), [1, 3], c, mass=SINGULAR, backend=backend
        )
    )
    sol = run(jnp.array([4.0, -4.0]))
    np.testing.assert_array_equal(sol.status, [Status.SUCCESS, Status.INCONSISTENT])
    np.testing.assert_allclose(sol.y[0], [np.exp(-1), 2], rtol=1e-6)


def test_index_2_needs_a_known_mass():
    def run(mass):
        return jaxode.solve(lambda t, y, _: [y[1], y[0] - t], (0, 1), [0, 1], mass=mass)

    np.testing.assert_allclose(run(SINGULAR).y, 1)
    assert jax.jit(run)(SINGULAR).status == Status.INCONSISTENT


def test_a_tiny_mass_is_not_taken_for_zero():
    sol = jaxode.solve(lambda t, y, _: -y, (0, 1e-20), [1, 1], mass=np.diag([1, 1e-20]))
    np.testing.assert_allclose(sol.y, [1, np.exp(-1)], rtol=1e-5)


def test_a_complex_mass():
    assert jaxode.solve(lambda t, y, _: y, (0, 1), 1 + 0j, mass=[[1j]]).y == pytest.approx(np.exp(-1j), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
def test_derivatives_through_constraints_a_dose_and_the_mass(sensitivity, backend):
    def solved(inputs):
        m, k, y0, when = inputs
        options = {
            "mass": m * SINGULAR,
            "doses": jaxode.Doses(when[None], [[1.0, 0]]),
            "sensitivity": sensitivity,
            "backend": backend,
        }
        return jaxode.solve(lambda t, y, k: [-y[1], y[1] - k * y[0]], (0, 1), [y0, 0], k, rtol=1e-9, **options).y[1]

    def exact(inputs):
        m, k, y0, when = inputs
        return k * (y0 * jnp.exp(-k / m) + jnp.exp(-k / m * (1 - when)))

    inputs = jnp.array([2.0, 3.0, 1.5, 0.4])
    np.testing.assert_allclose(jax.grad(solved)(inputs), jax.grad(exact)(inputs), rtol=1e-6)


def test_other_methods_refuse():
    with pytest.raises(ValueError, match="'tsit5' cannot take a mass matrix.*rodas5p"):
        jaxode.solve(cubic, (0, 1), [0, 0], mass=SINGULAR, method="tsit5")


@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
@pytest.mark.parametrize("options", [{"mass": np.diag([1.0, 0])}, {"nonnegative": True}])
def test_tracing_a_derivative_prints_no_jaxpr(options, sensitivity, monkeypatch):
    """JAX prints a callable that has no name, and for a large one that takes minutes."""
    printed = []
    monkeypatch.setattr(Jaxpr, "pretty_print", lambda *args, **named: printed.append(args) or "")

    def end(rate):
        f = lambda t, y, k: jnp.array([-k.sum() * y[0], y[0] ** 2 - 1.375 * y[1]])  # noqa: E731
        return jaxode.solve(f, (0, 1), np.ones(2), rate, method="radau5", sensitivity=sensitivity, **options).y[1]

    jax.jit(jax.grad(end)).trace(np.ones(12))
    assert not printed
