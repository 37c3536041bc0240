"""Networks of reactions, against their exact distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import jaxode
from jaxode import Doses, Event, Status, gillespie, vary
from tests.helpers import slow
from tests.stochastic.checks import assert_mean, assert_variance, ensemble, keys

KEY, DIMERISATION = jax.random.key(0), [[-2, 1], [2, -1]]


def dimerising(t, y, args):
    return jnp.array([0.001 * y[0] * (y[0] - 1) / 2, 0.01 * y[1]])


def dying(t, y, args):
    return y


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_dimerisation_has_its_published_moments(dtype, backend):
    y0 = np.array([100, 0], dtype)
    sol = ensemble(lambda key: gillespie(dimerising, DIMERISATION, (0, 50), y0, key=key, backend=backend), 20_000)
    assert sol.y.dtype == dtype and np.all(sol.y @ np.array([1, 2]) == 100)
    assert_mean(sol.y[:, 0], 28.542298)
    assert_variance(sol.y[:, 0], 4.789331**2)


def test_a_run_is_the_same_alone_on_xla_in_a_sweep_and_whatever_is_saved():
    def member(key, **options):
        return gillespie(dimerising, DIMERISATION, (0, 50), [100, 0], key=key, **options)

    times = [0, 3.3, 3.3, 50]
    batch = ensemble(lambda key: member(key, saveat=times), 40)
    np.testing.assert_array_equal(ensemble(lambda key: member(key, saveat=times, backend="xla"), 40).ys, batch.ys)
    np.testing.assert_array_equal([member(keys(40)[9]).y, batch.ys[9, -1]], [batch.y[9]] * 2)
    options = {"changes": DIMERISATION, "key": vary(keys(40)), "saveat": times, "chunk_size": 7}
    np.testing.assert_array_equal(jaxode.sweep(dimerising, (0, 50), [100, 0], **options).ys, batch.ys)


@pytest.mark.parametrize("size, backend", [(13, "kernel"), slow(150, "kernel"), slow(13, "xla")])
def test_a_large_network_has_the_means_of_its_linear_equation(size, backend):
    """Molecules hop round a ring in both directions, at rates that are mostly zero at first."""
    constants = np.random.default_rng(0).lognormal(size=(2, size))
    changes = np.vstack([np.roll(np.eye(size), shift, axis=1) - np.eye(size) for shift in (1, -1)])
    y0 = 40.0 * (np.arange(size) % 6 == 0)

    def member(key):
        return gillespie(lambda t, y, k: (k * y).ravel(), changes, (0, 1), y0, constants, key=key, backend=backend).y

    ys = ensemble(member, 2000)
    assert ys.min() == 0 and np.all(ys.sum(axis=1) == y0.sum())
    assert_mean(ys, expm(changes.T @ np.vstack(list(map(np.diag, constants)))) @ y0, bias=0.005)


def test_the_state_may_be_a_dict_and_be_observed():
    def member(key):
        changes = {"on": [1, -1, 0], "rna": [0, 0, 1]}
        rates = lambda t, y, k: [k * (1 - y["on"]), y["on"], 10 * y["on"]]  # noqa: E731
        options = {"saveat": [20.0], "observe": lambda t, y, k: {"off": 1 - y["on"]}}
        return gillespie(rates, changes, (0, 20), {"on": 0, "rna": 0}, 3.0, key=key, **options)

    sol = ensemble(member, 4000)
    assert_mean(sol.ys["off"], 0.25)
    assert_mean(sol.y["rna"], 7.5 * (20 - 0.25))


@pytest.mark.parametrize(
    "rate, total",
    [
        (lambda t, y: jnp.where((t > 3.3) & (t < 3.4), 100, 0), 10),
        (lambda t, y: 1 + jnp.sin(t), 11 - np.cos(10)),
        (lambda t, y: 1e4 * jnp.exp(-(((t - 7) / 1e-3) ** 2)), 10 * np.pi**0.5),
        slow(lambda t, y: jnp.interp(t, jnp.array([0, 2, 2.01, 2.02, 10]), jnp.array([0, 0, 500, 0, 0])), 5),
        slow(lambda t, y: jnp.array([1.0, 0, 3, 0.5])[(t // 2.5).astype(int)], 11.25),
        slow(lambda t, y: jnp.where(t % 2 < 0.01, 40 * t, 0), 0.4 * (20 + 0.025)),
        slow(lambda t, y: jnp.where(t > y[1], 2, 0), 12),
    ],
)
def test_births_at_a_rate_that_varies_are_poisson(rate, total, backend):
    def member(key):
        return gillespie(lambda t, y, _: rate(t, y), [[1, 0]], (0, 10), [0, 4], key=key, backend=backend)

    births = ensemble(member, 10_000).check().y[:, 0]
    assert_mean(births, total)
    assert_variance(births, total)


def test_a_rate_that_cannot_be_bounded_in_time_is_refused():
    with pytest.raises(ValueError, match="depend on the time through lgamma"):
        gillespie(lambda t, y, _: jax.lax.lgamma(3 + t), [[1]], (0, 1), [0], key=KEY)


def test_extinction_is_an_event_and_an_endless_span_ends_without_one():
    def member(key, events):
        return gillespie(dying, [[-1]], (0, jnp.inf), [5], key=key, events=events)

    sol = ensemble(lambda key: member(key, Event(lambda t, y, _: y[0])), 10_000)
    assert np.all(sol.status == Status.EVENT) and stats.kstest(sol.t, lambda t: (1 - np.exp(-t)) ** 5).pvalue > 0.01
    endless = member(KEY, None)
    assert (endless.status, endless.t, endless.y, endless.stats.steps) == (Status.SUCCESS, np.inf, 0, 5)


def test_doses_and_a_brief_event_on_the_time_between_two_reactions(backend):
    def member(key):
        refill = Event(lambda t, y, _: 1e-3 - abs(t - 2), direction=1, terminal=False, reset=lambda t, y, _: y + 10)
        options = {"doses": Doses([0.5], [[2]]), "events": refill, "saveat": [0.5, 1.5, 3], "backend": backend}
        return gillespie(dying, [[-1]], (0, 3), [0], key=key, **options)

    sol = ensemble(member, 4000)
    np.testing.assert_allclose(sol.events[0].t[:, 0], 1.999, rtol=1e-14)
    assert_mean(sol.ys[:, :, 0], [0, 2 * np.exp(-1), 2 * np.exp(-2.5) + 10 * np.exp(-1.001)])


def test_float32_keeps_time_when_waits_are_shorter_than_its_spacing():
    def member(key):
        burst = lambda t, y, _: jnp.where((t > 1024) & (t < 1026), 1e5, 0)  # noqa: E731
        return gillespie(burst, [[1]], (0, 1030), np.zeros(1, np.float32), key=key).y

    assert_mean(ensemble(member, 32), 2e5, bias=30)


def test_each_member_fails_by_itself():
    def member(birth, death, y0, most):
        return gillespie(
            lambda t, y, _: jnp.array([birth, death * y[0]]), [[1], [-1]], (0, 50), y0[None], key=KEY, max_steps=most
        )

    cases = [(0, 1, 5, 5), (0, 1, 5, 4), (1, -1, 5, 99), (1, np.nan, 5, 99), (0, 1, 2.5, 99), (1, 0, 2**53 + 2, 99)]
    sol = jax.vmap(member)(*jnp.array(cases).T)
    names = "SUCCESS MAX_STEPS NEGATIVE_RATE NOT_FINITE INVALID_AMOUNT INVALID_AMOUNT"
    assert [Status(int(status)).name for status in sol.status] == names.split()
    assert np.isnan(sol.y[1:]).all() and sol.y_last[1] == 1


@pytest.mark.parametrize(
    "changed, message",
    [
        ({"y0": [2.5, 0]}, "whole numbers of molecules"),
        ({"changes": [[-0.5, 1], [2, -1]]}, "changes must hold whole numbers; got -0.5"),
        ({"changes": [[-2, 1, 0], [2, -1, 0]]}, "must be transposed"),
        ({"changes": [[-2, 1]]}, "one rate for each of the 1 reactions"),
        ({"saveat": "steps"}, "saveat must hold times"),
        ({"t_span": (1, 0)}, "forwards in time only"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changed, message):
    with pytest.raises(ValueError, match=message):
        gillespie(dimerising, **{"changes": DIMERISATION, "t_span": (0, 1), "y0": [100, 0], "key": KEY} | changed)


def test_a_derivative_is_refused():
    with pytest.raises(ValueError, match="gillespie has no derivative"):
        jax.grad(lambda k: gillespie(lambda t, y, k: k * y, [[-1]], (0, 1), [5], k, key=KEY).y[0])(1.0)


def test_explain_tells_whether_the_rates_need_thinning():
    options = {"changes": [[1]], "key": KEY, "backend": "xla"}
    pulse, wave = (
        jaxode.explain(f, (0, 1), [0], **options) for f in (lambda t, y, _: 1.0 * (t > 0.5), lambda t, y, _: t)
    )
    assert "thinning" in wave.found[0] and pulse.found[0] == "reactions: by the direct method"
