"""Events and switches on a random path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxode
from jaxode import Event, Noise, Status
from tests.helpers import slow
from tests.stochastic.checks import assert_mean, assert_variance, ensemble, nothing, unit


def rising(t, y, args):
    return jnp.ones_like(y)


def test_a_first_passage_has_its_exact_distribution_however_long_the_step(backend):
    def member(key):
        options = {"dt": 0.5, "noise": Noise(unit, key), "events": Event(lambda t, y, _: y - 1), "backend": backend}
        return jaxode.solve(rising, (0, jnp.inf), 0.0, **options)

    sol = ensemble(member, 20_000)
    assert np.all(sol.status == Status.EVENT) and stats.kstest(sol.t, stats.invgauss(1).cdf).pvalue > 0.01
    np.testing.assert_allclose([sol.y, sol.events[0].y[:, 0], sol.events[0].t[:, 0] / sol.t], 1)


def test_the_exit_from_a_disc_lies_on_its_edge_and_takes_the_mean_time():
    def member(key):
        edge = Event(lambda t, y, args: jnp.sqrt(y @ y) - 1)
        return jaxode.solve(nothing, (0, 20), [0.5, 0.0], dt=0.01, noise=Noise(unit, key), events=edge)

    sol = ensemble(member, 20_000)
    np.testing.assert_allclose(np.sum(sol.y**2, axis=1), 1, atol=1e-6)
    assert_mean(sol.t, (1 - 0.5**2) / 2, bias=0.002)
    assert_mean(sol.y, [0.5, 0])


@pytest.mark.slow
def test_a_reset_starts_an_independent_passage_and_leaves_the_other_components_their_variance():
    def member(key, saveat=None):
        spike = Event(lambda t, y, _: y[0] - 1, terminal=False, reset=lambda t, y, _: y.at[0].set(0), keep=3)
        return jaxode.solve(rising, (0, 25), [0.0, 0.0], dt=0.25, noise=Noise(unit, key), events=spike, saveat=saveat)

    sol = ensemble(lambda key: member(key, np.linspace(0, 25, 38)), 10_000)
    intervals = np.diff(sol.events[0].t, prepend=0)
    assert_mean(intervals, 1)
    assert_variance(intervals, 1)
    assert_mean(intervals[:, 0] * intervals[:, 1], 1)
    assert_mean(sol.y[:, 0] + sol.events[0].count, 25)
    assert_variance(sol.y[:, 1], 25)
    np.testing.assert_array_equal(ensemble(member, 10_000).y, sol.y)


def test_an_event_that_only_counts_leaves_the_path_alone_and_twins_fire_together():
    def member(key, events):
        return jaxode.solve(nothing, (0, 1), 0.0, dt=0.2, noise=Noise(unit, key), events=events)

    counting = [Event(lambda t, y, _: y - 1, direction=1, terminal=False) for _ in range(2)]
    counted, plain = (ensemble(lambda key, x=x: member(key, x), 20_000) for x in (counting, None))
    np.testing.assert_array_equal(counted.y, plain.y)
    np.testing.assert_array_equal(counted.events[0].t, counted.events[1].t)
    assert_mean(counted.events[0].count > 0, 2 * stats.norm.sf(1))


def test_an_event_and_a_switch_on_the_time_happen_at_their_times():
    def member(key):
        pulse = lambda t, y, _: jnp.where((t > 0.11) & (t < 0.12), 100.0, 0)  # noqa: E731
        stop = Event(lambda t, y, _: t**2 - 0.49)
        return jaxode.solve(pulse, (0, 1), 0.0, dt=0.5, noise=Noise(unit, key), events=stop, saveat=[0.1, 0.6, 0.8])

    sol = ensemble(member, 20_000)
    np.testing.assert_allclose(sol.t, 0.7, rtol=1e-8)
    assert np.isnan(sol.ys[:, 2]).all()
    ys = np.column_stack([sol.ys[:, :2], sol.y])
    assert_mean(ys, [0, 1, 1])
    assert_variance(ys, [0.1, 0.6, 0.7])


def test_a_reset_that_stays_on_its_surface_piles_up():
    def reflected(key):
        wall = Event(lambda t, y, _: y, direction=-1, terminal=False, reset=lambda t, y, _: abs(y))
        return jaxode.solve(nothing, (0, 1), 0.1, dt=0.01, noise=Noise(unit, key), events=wall)

    sol = ensemble(reflected, 200)
    assert np.all(np.where(sol.ok, sol.y > 0, sol.status == Status.EVENTS_PILED_UP)) and 0 < sol.ok.sum() < 50


def test_a_ball_with_noise_in_its_speed_bounces_until_the_bounces_are_shorter_than_a_step():
    def member(key):
        bounce = Event(
            lambda t, y, _: y[0], direction=-1, terminal=False, reset=lambda t, y, _: y * jnp.array([1, -0.5])
        )
        noise = Noise(lambda t, y, _, dw: jnp.array([0, 1e-4 * dw[1]]), key)
        return jaxode.solve(
            lambda t, y, _: jnp.array([y[1], -2]), (0, 5), [1.0, 0], dt=0.01, noise=noise, events=bounce
        )

    sol = ensemble(member, 50)
    assert np.all(sol.status == Status.EVENTS_PILED_UP)
    np.testing.assert_allclose(sol.events[0].t[:, :3], np.broadcast_to([1, 2, 2.5], (50, 3)), atol=2e-3)


@pytest.mark.parametrize(
    "condition, dtype",
    [
        (lambda y: jax.nn.sigmoid(10 * (y - 1)) - 0.5, np.float32),
        slow(lambda y: y**3 - 1, np.float64),
        slow(lambda y: np.exp(3) - jnp.exp(3 * y), np.float64),
    ],
)
def test_the_spelling_of_a_level_and_the_direction_make_no_difference(condition, dtype):
    def member(key):
        level = Event(lambda t, y, _: condition(y), direction=-1)
        return jaxode.solve(rising, (0, jnp.inf), dtype(0), dt=0.1, noise=Noise(unit, key), events=level)

    sol = ensemble(member, 40_000)
    np.testing.assert_allclose(sol.y, 1, rtol=1e-3)
    assert stats.kstest(sol.t, stats.invgauss(1).cdf).pvalue > 0.01


def test_a_level_that_moves_with_the_time():
    def member(key):
        level = Event(lambda t, y, _: jnp.tanh(y + t - 1))
        return jaxode.solve(nothing, (0, jnp.inf), 0.0, dt=0.5, noise=Noise(unit, key), events=level)

    sol = ensemble(member, 20_000)
    np.testing.assert_allclose(sol.y + sol.t, 1)
    assert stats.kstest(sol.t, stats.invgauss(1).cdf).pvalue > 0.01
