"""Times, saving, limits and status. The traps that depend on the method are in the suite for every method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode import Status
from jaxode.driver.controllers import CONTROLLERS
from jaxode.problems import PROBLEMS
from tests.helpers import decay


def test_the_end_is_also_a_save_time_and_a_breakpoint(backend):
    sol = jaxode.solve(decay, (0, 1000), 1.0, 1e-3, saveat=[0, 500, 1000, 1000], breakpoints=[0, 1000], backend=backend)
    np.testing.assert_allclose(sol.ys, np.exp([0, -0.5, -1, -1]), rtol=1e-6)


def test_members_run_both_ways_and_see_true_times(backend):
    def run(end):
        options = {"saveat": jnp.linspace(1, end, 4), "observe": lambda t, y, _: {"t": t, "y": y}, "backend": backend}
        return jaxode.solve(lambda t, y, _: 2 * t, (1.0, end), 1.0, **options)

    sol = jax.vmap(run)(jnp.array([0.0, 3.0, -2.0]))
    np.testing.assert_array_equal(sol.ys["t"], sol.ts)
    np.testing.assert_allclose(sol.ys["y"], sol.ts**2, atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "rodas5p", "bdf"])
def test_steps_below_the_spacing_of_time(method, backend):
    with jax.enable_x64(False):
        sol = jaxode.solve(decay, (1e8, 1e8 + 16), 1.0, 1.0, method=method, rtol=1e-6, atol=0, backend=backend)
    assert sol.y.dtype == np.float32 and sol.y == pytest.approx(np.exp(-16), rel=3e-4)


def test_a_span_that_float32_cannot_tell_apart():
    assert jaxode.solve(decay, (1e9, 1e9 + 1), np.float32(1), 1.0).y == pytest.approx(np.exp(-1), rel=1e-3)


def test_traced_save_times_set_a_status(backend):
    times = jnp.array([[0.2, 0.8], [0.8, 0.2], [0.2, 1.5], [np.nan, 0.5]])
    sol = jax.vmap(lambda ts: jaxode.solve(decay, (0, 1), 1.0, 1.0, saveat=ts, backend=backend))(times)
    np.testing.assert_array_equal(sol.status, [Status.SUCCESS] + [Status.INVALID_SAVEAT] * 3)
    assert np.isnan(sol.ys[1:]).all() and np.isnan(sol.ts[1:]).all()


def test_bad_values_fail_their_own_member_at_once(backend):
    rows = np.tile([0.0, 1, 1, 1, 1e-6], (8, 1))
    rows[[1, 2, 3, 4, 5, 6, 7], [0, 1, 2, 3, 2, 4, 4]] = [np.nan] * 4 + [np.inf, -1, 1e-20]
    sol = jax.vmap(lambda r: jaxode.solve(decay, (r[0], r[1]), r[2], r[3], rtol=r[4], backend=backend))(rows)
    np.testing.assert_array_equal(
        sol.status, [Status.SUCCESS] + [Status.INVALID_INPUT] * 5 + [Status.INVALID_OPTION] * 2
    )
    assert not sol.stats.steps[1:].any() and np.isnan(sol.y[1:]).all()


@pytest.mark.parametrize("method", ["tsit5", "rodas5p", "bdf"])
def test_a_blow_up_is_named_wherever_it_falls(method):
    sol = jax.vmap(lambda y0: jaxode.solve(lambda t, y, _: y * y, (0, 1), y0, method=method))(
        jnp.linspace(1.1, 9, 2000)
    )
    np.testing.assert_array_equal(sol.status, Status.STEP_TOO_SMALL)


def test_a_failure_leaves_the_others_as_if_alone(backend):
    def run(y0):
        return jaxode.solve(lambda t, y, _: y * y, (0, 1), y0, saveat=[0.25, 0.75], backend=backend)

    sol, alone = jax.vmap(run)(jnp.array([0.1, 0.2, 2])), jax.vmap(run)(jnp.array([0.1, 0.2, 0.1]))
    np.testing.assert_array_equal(sol.ys[:2], alone.ys[:2])
    np.testing.assert_allclose(sol.ys[2], [4, np.nan], rtol=1e-5)
    assert np.isnan(sol.y[2]) and sol.y_last[2] > 1e6
    with pytest.raises(
        jaxode.SolveError, match=r"1 of 3 members failed.\nSTEP_TOO_SMALL: member 2 at t = 0.5.*\n.*blow up"
    ):
        sol.check()


@pytest.mark.parametrize("method", ["tsit5", "rk4", "adams"])
def test_an_explicit_method_names_stiffness(method, backend):
    robertson = PROBLEMS["robertson"]
    sol = jaxode.solve(robertson.f, (0, 1e5), robertson.y0, 1e4, method=method, max_steps=5000, backend=backend)
    assert sol.status == Status.STIFF and "rodas5p" in Status.STIFF.advice


def test_running_out_of_steps_is_not_called_stiffness():
    assert (
        jaxode.solve(PROBLEMS["hemker_7_2"].f, (0, 1e4), [0, 1], method="tsit5", max_steps=100).status
        == Status.MAX_STEPS
    )


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("method", ["rodas4", "implicit_euler"])
def test_a_zero_on_the_diagonal(method, fixed, backend):
    """With h = 1/4, gamma h J[0, 0] is exactly or nearly 1."""
    lead = 16 if method == "rodas4" else 4
    matrices = np.array([[[lead * (1 + tiny), -40], [40, -30.0]] for tiny in (0, 1e-15, 1e-9)])
    options = {"dt": 0.25} if fixed else {"first_step": 0.25, "rtol": 1e-9}
    sol = jax.vmap(
        lambda a: jaxode.solve(
            lambda t, y, a: a @ y, (0, 0.25), jnp.ones(2), a, method=method, backend=backend, **options
        )
    )(matrices)
    for a, y in zip(matrices, sol.y, strict=True):
        rates, modes = np.linalg.eig(a)
        top, bottom = jaxode.analysis.stability_function(method)
        growth = top(rates / 4) / bottom(rates / 4) if fixed else np.exp(rates / 4)
        np.testing.assert_allclose(
            y, (modes @ (growth * np.linalg.solve(modes, np.ones(2)))).real, atol=1e-9 if fixed else 1e-4
        )


@pytest.mark.parametrize("method", ["auto", "rodas5p", "bdf"])
def test_an_infinite_slope_at_the_start(method):
    sol = jaxode.solve(lambda t, y, _: (1 - jnp.sqrt(y[0]), jnp.sqrt(t)), (0, 1), (0.0, 0.0), method=method, rtol=1e-8)
    root = np.sqrt(sol.y[0])
    np.testing.assert_allclose([-2 * root - 2 * np.log(1 - root), sol.y[1]], [1, 2 / 3], rtol=1e-6)


def test_saving_does_not_change_the_steps():
    plain, saved = (PROBLEMS["hires"].solve(saveat=times) for times in (None, np.linspace(0, 300, 500)))
    assert dict(plain.stats) == dict(saved.stats)


def test_step_limits_and_the_shortened_last_step():
    limited = jaxode.solve(decay, (0, 1), 1.0, 0.01, first_step=0.01, max_step=0.1, dense=True)
    assert limited.dense.h[0] == 0.01 and np.nanmax(limited.dense.h) <= 0.1 * (1 + 1e-6)
    assert jaxode.solve(decay, (0, 1), 1.0, 100.0, min_step=0.1).status == Status.STEP_TOO_SMALL
    fixed = jaxode.solve(decay, (0, 1), 1.0, 1.0, method="euler", dt=0.3)
    assert (fixed.stats.steps, fixed.t) == (4, 1) and fixed.y == pytest.approx(0.7**3 * 0.9)


def test_each_component_can_have_its_own_tolerance():
    def run(rtol):
        return jaxode.solve(
            lambda t, y, _: {"slow": -y["slow"], "fast": -9 * y["fast"]},
            (0, 1),
            {"slow": 1.0, "fast": 1.0},
            rtol=rtol,
            atol=0,
        )

    sol = jax.vmap(run)({"slow": jnp.array([1e-8, 1e-8]), "fast": jnp.array([1e-8, 1e-2])})
    assert sol.stats.steps[0] > 3 * sol.stats.steps[1]
    np.testing.assert_allclose(sol.y["slow"], np.exp(-1), rtol=1e-7)


@pytest.mark.parametrize(("method", "controller"), [*(("rodas4", name) for name in CONTROLLERS), ("bdf", "butcher")])
def test_each_controller_is_accurate_and_rejects_few_steps(method, controller):
    sol = PROBLEMS["vdpol"].solve(method=method, controller=controller, rtol=1e-7, atol=1e-7).check()
    assert PROBLEMS["vdpol"].error(sol.y) < 3e-5 and sol.stats.rejected < sol.stats.steps / 5


def test_dense_output_interpolates_within_the_span(backend):
    problem, times = PROBLEMS["hemker_7_2"], np.array([[0, 0.3, 9.99], [10, -1, 11]])
    run = jax.vmap(
        lambda end: jaxode.solve(problem.f, (0, end), problem.y0, rtol=1e-9, dense=True, max_steps=400, backend=backend)
    )
    values = run(jnp.array([10.0, -2.0])).evaluate(times)
    inside = np.array([(times >= 0) & (times <= 10), times <= 0])
    np.testing.assert_allclose(values, np.where(inside[..., None], problem.exact(times), np.nan), atol=1e-7)
    with pytest.raises(ValueError, match="dense=True"):
        problem.solve().evaluate(1.0)


@pytest.mark.parametrize("method", ["auto", "rodas5p", "bdf"])
def test_chosen_components_stay_nonnegative(method, backend):
    times = np.linspace(0, 5, 21)
    options = {"method": method, "saveat": times, "nonnegative": [True, False], "backend": backend}
    sol = jaxode.solve(lambda t, y, _: jnp.full(2, t - 3), (0, 5), [2.5, 2.5], **options).check()
    free = 2.5 + times**2 / 2 - 3 * times
    np.testing.assert_allclose(
        sol.ys, np.stack([np.where(times < 3, np.maximum(free, 0), free + 2), free], 1), atol=3e-5
    )
    assert sol.ys[:, 0].min() >= 0


@pytest.mark.parametrize("method", ["auto", "rodas5p", "bdf", "radau5"])
def test_complex_states_with_f_not_holomorphic(method, backend):
    def f(t, y, args):
        return 1j * jnp.abs(y[0]) ** 2 * y[0], -1e4 * (y[1] - jnp.conj(y[0])) + jnp.conj(args * y[0])

    sol = jaxode.solve(f, (0, 1), (2 + 0j, 2 + 0j), 4j, method=method, rtol=1e-8, backend=backend)
    np.testing.assert_allclose(sol.y, 2 * np.exp([4j, -4j]), atol=1e-5)


def test_saving_each_step():
    def run(k, **options):
        return jaxode.solve(lambda t, y, k: -k * y, (1, 3), 1.0, k, saveat="steps", max_steps=50, **options)

    sol = jax.vmap(run)(np.array([0.5, 3.0]))
    assert sol.ts.shape == (2, 51) and sol.dense is None
    for k, ts, ys, steps in zip([0.5, 3], sol.ts, sol.ys, sol.stats.steps, strict=True):
        assert (
            ts[0] == 1 and ts[steps] == 3 and np.all(np.diff(ts[: steps + 1]) > 0) and np.isnan(ts[steps + 1 :]).all()
        )
        np.testing.assert_allclose(ys, np.exp(-k * (ts - 1)), rtol=1e-5)
    slope = jax.grad(lambda k: jnp.nansum(run(k, method="rk4", dt=0.05, observe=lambda t, y, k: jnp.log(y)).ys))
    np.testing.assert_allclose(slope(1.0), -np.linspace(0, 2, 41).sum(), rtol=1e-5)
