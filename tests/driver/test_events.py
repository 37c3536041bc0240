import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxode
from jaxode import Doses, Event, Status
from jaxode.problems import models
from tests.helpers import decay, scipy_solution, slow

G = 9.81


def fall(t, y, args):
    return y[1], -G


def height(t, y, args):
    return y[0]


@pytest.mark.parametrize("first_step", [None, 12.0])
def test_several_roots_in_one_step(first_step, backend):
    events = [
        Event(lambda t, y, _: y, terminal=False, direction=direction, keep=2 + (direction == 0))
        for direction in (0, 1, -1)
    ]
    sol = jaxode.solve(
        lambda t, y, _: 3 * t**2 + 12 * t - 4, (-8, 4), -120, events=events, first_step=first_step, backend=backend
    )
    for event, times in zip(sol.events, ([-6, -2, 2], [-6, 2], [-2, np.nan]), strict=True):
        np.testing.assert_allclose(event.t, times, atol=1e-10)
    assert [event.count for event in sol.events] == [3, 2, 1] and sol.y == pytest.approx(120)


def test_a_threshold_finds_what_sampling_finds():
    """The first condition is affine, so it is sampled only in steps where its polynomial could reach zero."""

    def run(level, bend):
        event = Event(lambda t, y, level: bend(y[0] + 0.01 * t - level), terminal=False)
        return jaxode.solve(lambda t, y, _: (y[1], -y[0]), (0, 20), (0.0, 1.0), level, events=[event], rtol=1e-3)

    levels = np.linspace(-1.1, 1.3, 500)
    plain, bent = (jax.vmap(lambda x, bend=bend: run(x, bend))(levels).events[0] for bend in (jnp.positive, jnp.arctan))
    assert set(plain.count.tolist()) >= {0, 2, 4, 6, 7}
    np.testing.assert_allclose(plain.t, bent.t, rtol=1e-9)


def test_the_earlier_of_two_events_wins(backend):
    def run(times):
        events = [Event(lambda t, y, times, i=i: t - times[i]) for i in range(2)]
        return jaxode.solve(
            lambda t, y, _: 1.0, (0, 50), 0.0, times, events=events, first_step=50, saveat=[0.25, 0.75], backend=backend
        )

    sol = jax.vmap(run)(jnp.array([[1, 0.5], [0.5, 1], [0.5, 0.5]]))
    np.testing.assert_allclose([sol.t, sol.y], 0.5)
    np.testing.assert_array_equal([event.count for event in sol.events], [[0, 1, 1], [1, 0, 1]])
    np.testing.assert_allclose(sol.ys, [[0.25, np.nan]] * 3)
    assert sol.ok.all() and (sol.status == Status.EVENT).all()


def test_an_event_very_soon(backend):
    sol = jaxode.solve(
        lambda t, y, _: (y[1], 1.76e20),
        (0, 1),
        (0.0, 0.0),
        events=[Event(lambda t, y, _: y[0] - 1e-6)],
        backend=backend,
    )
    assert sol.t == pytest.approx(np.sqrt(2e-6 / 1.76e20), rel=1e-9, abs=0)


def test_starting_on_the_surface(backend):
    speeds = jnp.array([1e-3, 1.0, 30.0])
    run = jax.vmap(
        lambda v: jaxode.solve(
            fall, (0, 100), (0.0, v), events=[Event(height, direction=-1)], first_step=100, backend=backend
        )
    )
    np.testing.assert_allclose(run(speeds).t, 2 * speeds / G, rtol=1e-10)


@pytest.mark.parametrize("direction", [0, -1])
def test_bounces_that_pile_up(direction, backend):
    bounce = Event(height, direction=direction, terminal=False, reset=lambda t, y, e: (y[0], -e * y[1]), keep=4)
    restitution, first = np.array([0.0, 0.5, 0.9]), np.sqrt(2 / G)
    sol = jax.vmap(lambda e: jaxode.solve(fall, (0, 20), (1.0, 0.0), e, events=[bounce], backend=backend))(restitution)
    np.testing.assert_array_equal(sol.status, Status.EVENTS_PILED_UP)
    np.testing.assert_allclose(sol.t, first * (1 + restitution) / (1 - restitution), rtol=1e-6)
    np.testing.assert_allclose(sol.events[0].t[1], first * np.array([1, 2, 2.5, 2.75]))
    assert sol.events[0].count[2] > 100 and (sol.y_last[0] > -1e-12).all()


def test_a_reset_that_parks_the_state_on_the_surface():
    def f(t, y, args):
        return -y[1], 0.0

    sol = jaxode.solve(f, (0, 3), (1.0, 1.0), events=[Event(height, terminal=False, reset=lambda t, y, _: (y[0], 0.0))])
    assert sol.status == Status.SUCCESS and sol.events[0].count == 1


@pytest.mark.parametrize("method", ["auto", slow("bdf")])
def test_event_times_against_scipy(method):
    def threshold(t, y, args=None):
        return y[0] - 100

    expected = scipy_solution(models.oregonator, (0, 360), [1, 2, 3], events=threshold).t_events[0]
    sol = jaxode.solve(
        models.oregonator, (0, 360), [1, 2, 3], events=[Event(threshold, terminal=False)], method=method, rtol=1e-9
    )
    np.testing.assert_allclose(sol.events[0].t[: sol.events[0].count], expected, rtol=1e-6)


def test_a_solve_stops_at_its_steady_state(backend):
    def f(t, y, args):
        return 2 - y

    run = jax.vmap(
        lambda y0: jaxode.solve(
            f, (0, np.inf), y0, events=[jaxode.steady_state(f, rtol=0, atol=1e-4)], rtol=1e-10, backend=backend
        )
    )
    sol = run(jnp.array([1.0, 2.0]))
    np.testing.assert_array_equal(sol.status, Status.EVENT)
    np.testing.assert_allclose(sol.t, [np.log(1e4), 0], atol=1e-4)


def test_an_endless_span_ends_with_a_status():
    assert not jaxode.solve(decay, (0, np.inf), 1.0, 1.0).ok


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
def test_repeated_doses_against_the_closed_form(sensitivity, backend):
    times = jnp.array([[0.0, 12, 6, 6, np.inf], [1, 2.5, 20, 24, -1]])
    amounts = jnp.array([[1.0, 2, 3, 4, 5], [2, 2, 1, 7, 9]])

    def matrix(k):
        return jnp.array([[-k - 0.3, 0.1], [0.3, -0.1]])

    def solved(k, times, amounts):
        doses = Doses(times, jnp.outer(amounts, jnp.array([1.0, 0])))
        options = {"doses": doses, "rtol": 1e-9, "sensitivity": sensitivity, "backend": backend}
        return jaxode.solve(lambda t, y, k: matrix(k) @ y, (0, 24), jnp.zeros(2), k, **options).y[1]

    def exact(k, times, amounts):
        given = (times >= 0) & (times < 24)
        return jnp.sum(
            given
            * amounts
            * jax.vmap(lambda t: jax.scipy.linalg.expm((24 - t) * matrix(k))[1, 0])(jnp.where(given, times, 0))
        )

    results = [
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1, 2)), (None, 0, 0)))(0.2, times, amounts) for f in (solved, exact)
    ]
    assert results[1][0][1] == pytest.approx(
        sum(a * expm((24 - t) * np.array(matrix(0.2)))[1, 0] for t, a in [(1, 2), (2.5, 2), (20, 1)])
    )
    for ours, expected in zip(*map(jax.tree.leaves, results), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-6, atol=1e-8)


def test_doses_with_their_own_rule_backwards_in_time():
    doses = Doses([1.0, 2.0], {"factor": [2.0, 3.0]}, apply=lambda t, y, dose, args: y * dose["factor"] + t)
    sol = jaxode.solve(lambda t, y, _: 0.0, (3, 0), 1.0, doses=doses, saveat=[2, 1.5, 0])
    np.testing.assert_allclose(sol.ys, [1, 5, 11])


def test_the_program_does_not_grow_with_the_number_of_doses():
    def length(count):
        doses = Doses(np.arange(count) / count, np.ones(count))
        return (
            jax.jit(lambda k: jaxode.solve(decay, (0, 1), 0.0, k, doses=doses, backend="xla"))
            .lower(1.0)
            .as_text()
            .count("\n")
        )

    assert length(100) <= 1.02 * length(1)


def test_a_restart_from_zero_under_a_tiny_atol():
    reset = jaxode.Event(lambda t, y, _: y - 1, terminal=False, reset=lambda t, y, _: 0 * y)
    sol = jaxode.solve(lambda t, y, _: 1.0, (0, 3.5), 0.0, events=[reset], atol=1e-40, method="tsit5")
    np.testing.assert_allclose([sol.y, sol.events[0].count], [0.5, 3])
