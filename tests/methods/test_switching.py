"""The choices that `auto` makes."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode.problems import SWEEPS


def test_the_size_of_one_state_does_not_hide_stiffness():
    def chain(t, y, s):
        return jnp.array([-0.01 * y[0], 0.01 * y[0] - 0.03 * y[1], y[1] / s - 6e4 * y[2]])

    sizes = np.geomspace(1, 1e9, 10)
    sol = jax.vmap(lambda s: jaxode.solve(chain, (0, 100), jnp.array([s, 0, 0]), s))(sizes)
    np.testing.assert_allclose(sol.y[:, 1] / sizes, (np.exp(-1) - np.exp(-3)) / 2, rtol=1e-5)
    assert sol.stats.steps.max() < 100


@pytest.mark.parametrize("name", ["robertson", "hires"])
def test_the_steps_do_not_depend_on_units(name):
    sweep = SWEEPS[name]

    def steps(units, clock):
        def f(t, y, k):
            return units * sweep.f(t / clock, y / units, k) / clock

        span, tolerances = (0, clock * sweep.t_span[1]), {"rtol": 1e-7, "atol": 1e-11 * units}
        return jaxode.solve(f, span, units * sweep.y0, sweep.bounds[1], **tolerances).stats.steps

    random = np.random.default_rng(0)
    counts = jax.vmap(steps)(10 ** random.uniform(-9, 9, (40, len(sweep.y0))), 10 ** random.uniform(-6, 6, 40))
    assert counts.max() <= 1.06 * counts.min()


def test_a_stiff_mode_that_no_estimate_sees():
    """The fast state is all but ignored by the tolerance, beside a slow one that is held tightly."""

    def f(t, y, _):
        return jnp.array([-1e6 * (y[0] - jnp.cos(y[1])), jnp.ones_like(t), -y[2]])

    sol = jaxode.solve(f, (0, 10), np.array([1.0, 0, 1]), atol=np.array([1e3, 1e-9, 1e-9]))
    assert sol.ok and sol.stats.steps < 1500
    np.testing.assert_allclose(sol.y[2], np.exp(-10), rtol=1e-4)


def test_the_pair_of_methods_follows_the_costs_and_the_tolerance():
    matrix = np.random.default_rng(0).normal(size=(400, 400))
    small = SWEEPS["robertson"].f, (0, 1), np.ones(3), 1.0
    assert "rodas5p" in str(loose := jaxode.explain(*small)) and "tsit5" in str(loose)
    assert "dop853" in str(jaxode.explain(*small, rtol=1e-10))
    assert "bdf" in str(jaxode.explain(lambda t, y, a: jnp.tanh(a @ y), (0, 1), np.ones(400), matrix, backend="xla"))


def test_a_dense_system_that_is_not_stiff_forms_no_jacobian():
    matrix = np.random.default_rng(0).normal(size=(60, 60)) / 8
    call = lambda t, y, a: jnp.tanh(a @ y) - y, (0, 20), np.ones(60), matrix  # noqa: E731
    auto, explicit = (jaxode.solve(*call, method=method) for method in ("auto", "tsit5"))
    assert auto.stats.jacobians == 0 and auto.stats.steps == explicit.stats.steps


def test_a_plainly_stiff_member_turns_stiff_at_once_unless_an_event_may_end_it():
    def explicit_steps(**options):
        sol = SWEEPS["robertson"].solve(1e4, 1e-8, **options).check()
        return sol.stats.steps - sol.stats.stiff_steps

    assert explicit_steps() <= 3 and explicit_steps(events=jaxode.Event(lambda t, y, _: y[2] - 2)) > 10


def test_a_long_oscillation_that_is_not_stiff_takes_few_stiff_steps():
    sweep = replace(SWEEPS["repressilator"], t_span=(0.0, 3000.0))
    stats = jax.vmap(lambda rtol: sweep.solve(2.5, rtol).stats)(np.array([1e-3, 1e-4, 1e-6]))
    assert np.all(stats.stiff_steps < 0.02 * stats.steps), stats


def test_a_relaxation_oscillator_stays_stiff_through_its_jumps():
    f = lambda t, y, mu: jnp.array([y[1], mu * ((1 - y[0] ** 2) * y[1] - y[0])])  # noqa: E731
    auto, stiff = (jaxode.solve(f, (0, 5), np.array([2.0, 0]), 1e6, rtol=1e-4, method=x) for x in ("auto", "rodas5p"))
    np.testing.assert_allclose(auto.y, stiff.y, rtol=1e-2)
    assert auto.stats.steps - auto.stats.stiff_steps <= 3 and auto.stats.steps <= 1.05 * stiff.stats.steps
