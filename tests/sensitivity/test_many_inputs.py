"""Jacobians in many inputs: tangents in groups, inputs that need none, and the choice between the two modes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode.backends.task import Task
from jaxode.sensitivity import groups
from jaxode.sensitivity.forward import ForwardMode
from tests.helpers import matrix, slow

TIMES = np.array([0.3, 1.0, 2.0])
RATES = np.linspace(0.5, 2, 7)
# Seven rates, a number that nothing reads, the time at which a source starts, and three that only `observe` reads.
INPUTS = np.array([*RATES, 5.0, 0.6, 3.0, 0.5, 0.2])


def observed(x, **options):
    def f(t, y, x):
        return -x[:7] * y + jnp.where(t > x[8], 1.0, 0)

    options = {
        "method": "tsit5",
        "rtol": 1e-8,
        "saveat": TIMES,
        "observe": lambda t, y, x: x[9] * y + x[10] * t + x[11],
    } | options
    return jaxode.solve(f, (0, 2), np.ones(7), x, **options).ys


def exact(x):
    t, k = TIMES[:, None], x[:7]
    return x[9] * (jnp.exp(-k * t) - jnp.expm1(-k * jnp.maximum(t - x[8], 0)) / k) + x[10] * t + x[11]


@pytest.fixture
def tasks(monkeypatch):
    """The titles of the programs that are run, each with its number of members."""
    seen, kernel = [], Task.kernel

    def noting(task, platform, batched, members):
        seen.append((task.title, members))
        return kernel(task, platform, batched, members)

    monkeypatch.setattr(Task, "kernel", noting)
    return seen


@pytest.mark.parametrize(
    "options",
    [
        {},
        slow({"method": "auto"}),
        matrix({"backend": "xla"}),
        *(matrix({"method": method}) for method in ("rodas5p", "radau5", "bdf", "taylor")),
        matrix({"method": "rk4", "dt": 0.01}),
    ],
    ids=str,
)
def test_both_jacobians_in_a_batch(options):
    members = np.outer([1, 1.1, 0.9], INPUTS)
    for jacobian in (jax.jacfwd, jax.jacrev):
        with jax.numpy_rank_promotion("raise"):
            got = jax.jit(jax.vmap(jacobian(partial(observed, **options))))(members)
        np.testing.assert_allclose(got, jax.vmap(jax.jacfwd(exact))(members), atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("jacobian", [matrix(jax.jacfwd), jax.jacrev])
def test_the_jacobian_of_a_batch_that_shares_its_inputs(jacobian):
    def of_batch(function, x):
        return jax.vmap(lambda scale: function(scale * x))(np.array([1, 1.1]))

    got, expected = (jacobian(partial(of_batch, function))(INPUTS) for function in (observed, exact))
    np.testing.assert_allclose(got, expected, atol=2e-6)


def test_jacrev_of_many_outputs_takes_tangents_for_the_inputs_that_reach_the_dynamics(tasks):
    """Eight inputs reach the dynamics, which makes two groups. One more solve serves `observe`."""
    jax.jit(jax.jacrev(observed)).lower(INPUTS)
    assert sorted(set(tasks)) == [("forward derivative", 1), ("forward derivative", 2), ("solve", 1)]


@pytest.mark.slow
def test_few_outputs_take_the_adjoint_in_either_mode(tasks):
    waves = np.linspace(1, 4, 100)

    def final(p):
        return jaxode.solve(lambda t, y, p: p @ jnp.cos(waves * t), (0, 3), 0.0, p, method="tsit5", rtol=1e-8).y

    for derivative in (jax.jacfwd, jax.grad):
        np.testing.assert_allclose(jax.jit(derivative(final))(np.ones(100)), np.sin(3 * waves) / waves, atol=1e-6)
    assert {title for title, _ in tasks} == {"solve", "gradient"}


def test_a_few_inputs_among_many_that_do_not_reach_the_dynamics_ride_along(tasks):
    def loss(x):
        options = {"method": "tsit5", "saveat": [1.0], "observe": lambda t, y, x: x[2:] * y, "rtol": 1e-8}
        return jnp.sum(jaxode.solve(lambda t, y, x: -jnp.exp(x)[1] * y, (0, 1), 1.0, x, **options).ys)

    x = np.array([7.0, 0, *[1] * 18])
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(x), np.array([0, -18, *[1] * 18]) / np.e, rtol=1e-6)
    assert {title for title, _ in tasks} == {"solve", "forward derivative"}


@pytest.mark.slow
@pytest.mark.parametrize("used", [3, 14], ids=["few", "more than the inputs"])
def test_directions_that_are_zero_take_no_steps(used, monkeypatch):
    steps, solve = [], ForwardMode._solve

    def counting(self, directions, *inputs):
        result, columns = solve(self, directions, *inputs)
        if len(directions.carried) > 1:
            jax.debug.callback(lambda count: steps.append(int(count)), result.work.steps)
        return result, columns

    monkeypatch.setattr(ForwardMode, "_solve", counting)
    monkeypatch.setattr(groups, "in_groups_with_retries", groups.in_groups)
    mixing = np.zeros((12, 30))
    mixing[:, 1 : 2 * used : 2] = np.cos(np.arange(12 * used).reshape(12, used) ** 2)
    got, expected = (
        jax.jit(jax.jacfwd(lambda x, function=function: function(INPUTS + mixing @ x)))(np.zeros(30))
        for function in (observed, exact)
    )
    np.testing.assert_allclose(got, expected, atol=1e-5)
    jax.effects_barrier()
    assert np.count_nonzero(steps) == (1 if used == 3 else 2) and len(steps) == 2


@pytest.mark.slow
@pytest.mark.parametrize("jacobian", [jax.jacfwd, matrix(jax.jacrev)])
def test_a_tangent_that_fails_leaves_the_others_of_its_group(jacobian):
    """The last input drives a wave that only its own tangent sees, and that outlasts max_steps."""

    def saved(x):
        def f(t, y, x):
            return -x[:7] * y + x[7] * jnp.cos(1e5 * t)

        return jaxode.solve(f, (0, 2), np.ones(7), x, method="tsit5", saveat=TIMES, max_steps=200).ys

    got = jacobian(saved)(np.append(RATES, 0))
    np.testing.assert_allclose(got[..., :7], jax.jacfwd(lambda k: jnp.exp(-k * TIMES[:, None]))(RATES), atol=1e-5)
    assert np.isnan(got[..., 7]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outer", "inner", "sensitivity"),
    [
        (jax.jacfwd, jax.jacfwd, "auto"),
        matrix(jax.jacfwd, jax.jacrev, "auto"),
        matrix(jax.jacrev, jax.jacfwd, "auto"),
        matrix(jax.jacfwd, jax.jacrev, "forward"),
        matrix(jax.jacrev, jax.jacrev, "forward"),
    ],
)
def test_a_second_derivative_where_a_direction_is_zero_but_its_change_is_not(outer, inner, sensitivity):
    def loss(function, x):
        return jnp.sum(function(INPUTS + x**2 + x * (np.arange(12) % 2)) ** 2)

    got, expected = (
        outer(inner(partial(loss, function)))(np.zeros(12))
        for function in (partial(observed, sensitivity=sensitivity), exact)
    )
    np.testing.assert_allclose(got, expected, rtol=1e-5, atol=1e-4)


@pytest.mark.slow
def test_save_times_and_the_end_need_no_tangents():
    def outputs(times):
        sol = jaxode.solve(lambda t, y, _: -y, (0, times[-1]), 1.0, saveat=times[:-1], rtol=1e-9, method="rodas5p")
        return jnp.append(sol.ys, sol.y)

    for times in (np.linspace(0.1, 2, 5), np.linspace(0.1, 2, 40)):
        np.testing.assert_allclose(jax.jacfwd(outputs)(times), np.diag(-np.exp(-times)), atol=1e-7)


@pytest.mark.slow
def test_six_inputs_that_take_the_adjoint_need_no_more_steps_allowed(tasks):
    def final(k, most):
        sol = jaxode.solve(lambda t, y, k: -k * y, (0, 2), np.ones(6), k, method="tsit5", rtol=1e-9, max_steps=most)
        return jnp.sum(sol.y), sol.stats.steps + sol.stats.rejected

    attempts = final(RATES[:6], 1000)[1]
    gradient, more = jax.grad(final, has_aux=True)(RATES[:6], attempts)
    np.testing.assert_allclose(gradient, -2 * np.exp(-2 * RATES[:6]), rtol=1e-8)
    assert more > attempts and {title for title, _ in tasks} == {"solve", "gradient"}


@pytest.mark.slow
def test_rounding_in_an_entry_that_should_be_zero_does_not_hold_a_tangent_back():
    """A large pool gains and loses the same flux, which is computed in two ways."""

    def f(t, y, rate):
        source, pool = y
        return jnp.array([-rate * source, rate * source * 0.3 + rate * source * 0.7 - rate * source + 1e11 - pool])

    def final(rate):
        sol = jaxode.solve(f, (0, 2), jnp.array([1e11, 1e11]), rate, rtol=1e-8, atol=1e-12, method="rodas5p")
        return sol.y, sol.stats

    by_rate, stats = jax.jacfwd(final, has_aux=True)(1.5)
    np.testing.assert_allclose(by_rate, [-2e11 * np.exp(-3), 0], rtol=1e-7, atol=1e-2)
    assert stats.steps + stats.rejected < 200
