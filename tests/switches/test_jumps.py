"""Derivatives through jumps in f, chattering, and the edges of events and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode import Event, Status
from tests.helpers import decay, quick_only

both_ways = pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
one_way_quickly = pytest.mark.parametrize("sensitivity", quick_only(["adjoint"], ["forward", "adjoint"]))


@one_way_quickly
def test_a_jump_on_time_and_one_on_the_state(sensitivity, backend):
    def f(t, y, p):
        return jnp.stack([-y[0] + (t > p[0]), jnp.where(y[1] < 1, p[1], 0.5)])

    def final(p):
        return jaxode.solve(f, (0, 2), [0, 0], p, sensitivity=sensitivity, backend=backend, rtol=1e-8).y.sum()

    np.testing.assert_allclose(jax.grad(final)(jnp.array([1.0, 2.0])), [-1 / np.e, 0.125], rtol=1e-5)


@pytest.mark.slow
@both_ways
@pytest.mark.parametrize("method", ["tsit5", "bdf"])
def test_a_jump_is_counted_once_however_often_it_is_declared(sensitivity, method):
    def f(t, y, p):
        pulses = jnp.where(t % p[2] < 0.1, 1, 0) + jnp.interp(t - p[3], jnp.arange(3.0), jnp.array([0.0, 0, 1]))
        return jnp.stack([-y[0] + (t > p[0]) + 0 * (t <= p[0]), 1.25 + 0.75 * jnp.sign(p[1] - y[1]), pulses])

    def final(p):
        told = {"breakpoints": [p[0], 1.0], "events": Event(lambda t, y, p: y[1] - p[1], terminal=False)}
        return jaxode.solve(f, (0, 2), [0, 0, 0], p, sensitivity=sensitivity, method=method, rtol=1e-9, **told).y.sum()

    np.testing.assert_allclose(
        jax.grad(final)(jnp.array([1.0, 1.0, 0.65, 0.5])), [-1 / np.e, 0.75, -3, -0.5], rtol=1e-5
    )


@pytest.mark.slow
@both_ways
def test_jumps_that_coincide_but_could_move_apart_give_nan(sensitivity):
    def final(p):
        return jaxode.solve(
            lambda t, y, p: 1.0 * (t > p[0]) + 3 * (t > p[1]), (0, 2), 0.0, p, sensitivity=sensitivity
        ).y

    gradients = jax.vmap(jax.grad(final))(jnp.array([[1.0, 1.0], [1.0, 1.5]]))
    np.testing.assert_allclose(gradients, [[np.nan, np.nan], [-1, -3]])


@pytest.mark.slow
def test_a_second_derivative_through_a_jump():
    def final(s):
        return jaxode.solve(lambda t, y, s: -y + (t > s), (0, 2), 0.0, s, rtol=1e-9).y

    assert jax.hessian(final)(1.0) == pytest.approx(-1 / np.e, rel=1e-6)


@pytest.mark.parametrize("method", quick_only(["auto"], ["auto", "tsit5", "rodas5p", "bdf"]))
def test_friction_that_sticks_is_named(method):
    def f(t, y, args):
        return y[1], -y[0] - 0.15 * jnp.sign(y[1])

    sol = jax.vmap(lambda end: jaxode.solve(f, (0, end), (1.0, 0.0), method=method))(jnp.array([20.0, 9.0]))
    assert sol.status.tolist() == [Status.CHATTERING, Status.SUCCESS]
    assert sol.stats.steps[0] + sol.stats.rejected[0] <= 2000 and sol.y_last[0][0] == pytest.approx(-0.1, abs=1e-3)
    with pytest.raises(jaxode.SolveError, match="Smooth the switch"):
        sol.check()


def test_an_event_on_a_breakpoint(backend):
    def run(time):
        event = Event(lambda t, y, _: t - time)
        return jaxode.solve(decay, (0, 20), 1.0, 0.01, events=event, breakpoints=[time], backend=backend)

    times = np.append(np.arange(1, 2000) / 100, 0.057)
    sol = jax.vmap(run)(times)
    assert np.all(sol.status == Status.EVENT)
    np.testing.assert_allclose(sol.t, times, rtol=1e-14)


@pytest.mark.parametrize(
    "method", quick_only(["auto", "bdf"], ["auto", "bdf", "adams", "multistep", "mebdf", "brown", "irks"])
)
def test_resuming_from_a_solve_over_no_time(method):
    def onwards(sol, end):
        sol = jaxode.solve(decay, (sol.t, end), sol.y, 1.0, resume=sol, method=method, rtol=1e-7)
        return sol, sol.y

    first = jaxode.solve(decay, (0.0, 0.0), 1.0, 1.0, resume=True, method=method, rtol=1e-7)
    np.testing.assert_allclose(jax.lax.scan(onwards, first, jnp.array([1.0, 2.0]))[1], np.exp([-1, -2]), rtol=1e-5)


def test_a_dense_solution_in_args():
    first = jaxode.solve(decay, (0, 2), 1.0, 1.0, dense=True, max_steps=64)
    assert jaxode.solve(lambda t, y, sol: sol.evaluate(t), (0, 2), 0.0, first).y == pytest.approx(
        1 - np.exp(-2), rel=1e-5
    )


def test_f_never_sees_a_negative_component():
    sol = jaxode.solve(lambda t, h, _: -jnp.sqrt(h), (0, 3), 1.0, nonnegative=True)
    assert sol.ok and sol.y == pytest.approx(0, abs=1e-9)


@jax.custom_vjp
def opaque(x):
    """The identity, with a reverse derivative and no forward one."""
    return x


opaque.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxode runs")
def test_functions_that_have_no_forward_derivative():
    def f(t, y, k):
        return k - opaque(y)

    def rest(k):
        return jaxode.solve(f, (0, jnp.inf), 0.0, k, events=jaxode.steady_state(f, rtol=1e-4), rtol=1e-8).y

    def observed(k):
        return jaxode.solve(decay, (0, 1), 1.0, k, saveat=[1.0], observe=lambda t, y, k: opaque(y)).ys[0]

    np.testing.assert_allclose(jax.value_and_grad(rest)(2.0), [2, 1], rtol=2e-4)
    assert jax.grad(observed)(1.0) == pytest.approx(-1 / np.e, rel=1e-5)
    half = Event(lambda t, y, k: jax.pure_callback(lambda y: y - 0.5, y, y))
    assert jaxode.solve(decay, (0, 1), 1.0, 1.0, events=half).t == pytest.approx(np.log(2), rel=1e-5)


def test_two_roots_close_together(backend):
    conditions = [lambda t, y, gap: (y - 400) ** 2 - gap**2, lambda t, y, gap: jnp.cos((t - 700) / 300) - jnp.cos(gap)]
    events = [Event(condition, terminal=False, keep=2) for condition in conditions]
    gaps = np.array([1e-2, 1e-5])
    sol = jax.vmap(lambda gap: jaxode.solve(lambda *_: 1.0, (0, 1000), 0.0, gap, events=events, backend=backend))(gaps)
    np.testing.assert_allclose(sol.events[0].t, 400 + np.outer(gaps, [-1, 1]), rtol=1e-12)
    np.testing.assert_allclose(sol.events[1].t, 700 + 300 * np.outer(gaps, [-1, 1]), rtol=1e-9)


@one_way_quickly
def test_the_derivative_of_a_steady_state_with_a_conserved_total(sensitivity):
    def f(t, y, k):
        return jnp.array([1, -1]) * (y[1] - k * y[0])

    def rest(p, y0):
        event = jaxode.steady_state(f, rtol=1e-3)
        return jaxode.solve(f, (0, jnp.inf), p[1] * y0, p[0], events=event, sensitivity=sensitivity).y[0]

    starts = jnp.array([[1.0, 0.0], [0.25, 0.75], [0.25001, 0.74999]])
    gradients = jax.vmap(jax.grad(rest), (None, 0))(jnp.array([3.0, 1.0]), starts)
    np.testing.assert_allclose(gradients, [[-1 / 16, 1 / 4]] * 3, rtol=1e-5)


@pytest.mark.slow
@both_ways
def test_slopes_that_are_infinite_at_zero(sensitivity, backend):
    def f(t, y, p):
        drag = 1 - p[0] * jnp.linalg.norm(y[:1]) * y[0]
        tank = -p[2] * jnp.sqrt(jnp.maximum(y[3], 0))
        return jnp.stack([drag, p[1], jnp.sqrt(y[1]), tank, y[1] ** p[3]])

    def saved(p):
        options = {"saveat": [1.0], "sensitivity": sensitivity, "backend": backend, "rtol": 1e-8}
        return jaxode.solve(f, (0, 3), [0, 0, 0, 1, 0], p, **options).ys[0] @ jnp.array([1, 0, 1, 1, 1])

    expected = [-0.1708099, 1 / 3 + 0.7 / 1.7, -0.5, -1 / 1.7**2]
    np.testing.assert_allclose(jax.grad(saved)(jnp.array([1, 1, 1, 0.7])), expected, rtol=1e-5)
