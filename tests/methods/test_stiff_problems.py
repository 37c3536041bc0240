"""The stiff methods on the classical problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode.methods import NAMES, Brown, named
from jaxode.problems import PROBLEMS, SWEEPS, models
from tests.helpers import matrix, quick_only

STIFF = [name for name in NAMES if named(name).stiff] + ["auto"]
SEPARATE = [name for name in PROBLEMS if not name.startswith("kidney")]
HARD = ["robertson_long", "vdpol", "orego", "hires"]


def assert_reaches_reference(name, method):
    sol = PROBLEMS[name].solve(method=method, rtol=1e-10, atol=1e-16).check()
    assert PROBLEMS[name].error(sol.y, floor=1e-7) < 1e-6


@pytest.mark.parametrize("name", quick_only(HARD, SEPARATE))
def test_multistep_reaches_every_reference(name):
    assert_reaches_reference(name, "multistep")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "bdf", matrix("mebdf"), matrix("radau5")])
@pytest.mark.parametrize("name", SEPARATE)
def test_other_methods_reach_every_reference(name, method):
    assert_reaches_reference(name, method)


@pytest.mark.parametrize("method", quick_only(["brown"], ["brown", "enright", Brown(a_stable=True)]))
@pytest.mark.parametrize("name", HARD)
def test_multiderivative_methods_on_very_stiff_problems(name, method):
    problem, tolerances = PROBLEMS[name], jnp.array([1e-4, 1e-6, 1e-8])
    sol = jax.vmap(lambda rtol: problem.solve(method=method, rtol=rtol, atol=1e-8 * rtol))(tolerances).check()
    assert np.all(np.array([problem.error(y, floor=1e-8) for y in sol.y]) < 100 * tolerances)


@pytest.mark.parametrize("method", quick_only(["auto", "rodas5p", "radau5", "bdf"], STIFF))
def test_saved_values_on_a_slow_manifold(method):
    """The end of a step is accurate here however long it is, so only control of the interpolant keeps these right."""
    times = np.linspace(0, 10, 101)

    def run(rate):
        def f(t, y, rate):
            return -rate * (y - jnp.sin(t)) + jnp.cos(t)

        return jaxode.solve(f, (0, 10), 0.0, rate, method=method, rtol=1e-6, atol=1e-6, saveat=times)

    np.testing.assert_allclose(jax.vmap(run)(jnp.array([1e3, 1e6, 1e9])).check().ys - np.sin(times), 0, atol=1e-4)


@pytest.mark.parametrize("method", ["multistep", "auto"])
def test_only_some_kidneys_turn_stiff(method):
    kidneys = [problem for name, problem in PROBLEMS.items() if name.startswith("kidney")]
    sol = jax.vmap(lambda y0: jaxode.solve(models.kidney, (0, 1), y0, method=method, rtol=1e-11, atol=1e-15))(
        np.array([p.y0 for p in kidneys])
    )
    np.testing.assert_allclose(sol.y[:, 0], [problem.reference[0] for problem in kidneys], rtol=2e-6)
    assert np.all(sol.stats.stiff_steps[-2:] > 0) and np.any(sol.stats.stiff_steps == 0)


@pytest.mark.parametrize("method", ["auto", "multistep"])
def test_switching_goes_both_ways(method):
    def f(t, y, args):
        return -1e5 * jnp.exp(-((t - 5) ** 4)) * (y - jnp.sin(t)) + jnp.cos(t)

    options = {"method": method, "rtol": 1e-7, "atol": 1e-7, "first_step": 1e-4}
    sol = jax.vmap(lambda most: jaxode.solve(f, (0, 30), 0.0, max_steps=most, **options))(np.arange(1, 900))
    np.testing.assert_allclose(sol.y_last, np.sin(sol.t), atol=1e-5)
    early, late = (sol.stats.stiff_steps[sol.t <= t][-1] for t in (2, 15))
    assert early == 0 and 0 < sol.stats.stiff_steps[-1] == late
    assert sol.ok[-1] and sol.stats.steps[-1] < 600


def test_auto_forms_no_jacobian_for_a_large_calm_system():
    weights = np.random.default_rng(0).normal(size=(2, 300, 300)) / 20
    sol = jax.vmap(lambda y0: jaxode.solve(lambda t, y, w: w[1] @ jnp.tanh(w[0] @ y), (0, 3), y0, weights))(
        weights[0, :4]
    ).check()
    assert not sol.stats.jacobians.any()


def test_auto_pays_for_a_large_dense_jacobian_only_if_stiffness_lasts():
    def f(t, y, rate):
        return rate * (jnp.mean(y) - y) + 1

    y0 = np.linspace(-1, 1, 150)
    sol = jax.vmap(lambda rate: jaxode.solve(f, (0, 20), y0, rate))(jnp.array([10.0, 1e5]))
    np.testing.assert_allclose(sol.y, 20, rtol=1e-5)
    assert sol.stats.jacobians[0] == 0 and sol.stats.steps[1] < 300


@pytest.mark.parametrize("method", ["auto", "implicit_euler", "bdf", "radau5"])
def test_long_fixed_steps_on_a_stiff_problem(method):
    assert PROBLEMS["hemker_7_6"].error(PROBLEMS["hemker_7_6"].solve(method=method, dt=0.01).check().y) < 2e-3


@pytest.mark.parametrize("method", ["auto", "bdf"])
@pytest.mark.parametrize("name", quick_only(["robertson"], ["robertson", "hires", "pollution"]))
@pytest.mark.parametrize("backend", ["kernel", pytest.param("xla", marks=pytest.mark.slow)])
def test_stiff_sweeps_in_float32(name, method, backend):
    sweep = SWEEPS[name]
    parameters = sweep.parameters(200)
    reference = sweep.reference(parameters[:4])
    with jax.enable_x64(False):
        sol = jax.vmap(lambda k: sweep.solve(k, 1e-4, method=method, backend=backend))(
            parameters.astype(np.float32)
        ).check()
    assert sol.y.dtype == np.float32 and sweep.error(sol.y[:4], reference) < 3e-3
