"""Forcing is never stepped over, with no breakpoints given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.special import erf

import jaxode
from jaxode.methods import NAMES
from tests.helpers import by_family, quick_only

DAYS = np.arange(366.0)
RAIN = np.where(np.isin(DAYS, [100, 200, 300]), 20.0, 0.0)


def infusion(t, y, start):
    return -0.01 * y + jnp.where((t > start) & (t < start + 0.5), 10, 0)


def infused(start):
    """The exact solution of `infusion` at t = 100, from y = 0."""
    return 1000 * (1 - np.exp(-0.005)) * np.exp(-0.01 * (99.5 - start))


@pytest.mark.parametrize(
    "method", by_family([x for x in NAMES if x not in ("lambert_euler", "ashour_hanna")], quick=["auto", "bdf"])
)
def test_an_infusion_for_each_member(method):
    starts = np.array([50.0, 0.0, 13.37, 99.5])
    sol = jax.vmap(lambda start: jaxode.solve(infusion, (0, 100), 0.0, start, method=method, rtol=1e-7))(starts)
    np.testing.assert_allclose(sol.check().y, infused(starts), rtol=1e-3 if "euler" in method else 2e-5)
    assert infused(50.0) == pytest.approx(3.040248)


def test_a_dose_each_day_uses_up_no_steps(backend):
    def f(t, y, args):
        return -y + jnp.where(t % 24 < 0.5, 10, 0)

    times = 24 * np.arange(200) + 0.5
    sol = jaxode.solve(f, (0, times[-1]), 0.0, saveat=times, max_steps=100, backend=backend).check()
    np.testing.assert_allclose(sol.ys, 3.934693, rtol=1e-5)


def test_rain_from_a_table_for_each_member(backend):
    def f(t, y, rain):
        return jnp.stack([jnp.interp(t, DAYS, rain), rain[jnp.floor(t).astype(int)]]) - 0.001 * y

    sol = jax.vmap(lambda rain: jaxode.solve(f, (0, 365), [0, 0], rain, backend=backend))(np.outer([1, 3], RAIN))
    np.testing.assert_allclose(sol.check().y, np.outer([1, 3], [51.04335, 51.06887]), rtol=1e-6)


def bump(t):
    return jnp.exp(-((t - 50) ** 2))


def by_loop(t):
    """Three pulses of width 0.2, at t = 30, 50 and 70, summed by a loop."""
    return lax.fori_loop(0, 3, lambda k, total: total + jnp.where(jnp.abs(t - 20.0 * k - 30) < 0.1, 1.0, 0.0), 0.0)


# Each with its integral over (0, 100).
SPELLINGS = {
    "j5": (bump, np.sqrt(np.pi)),
    "expanded": (lambda t: jnp.exp(-t * t + 100 * t - 2500), np.sqrt(np.pi)),
    "power of ten": (lambda t: 10 ** (-9 * (t - 70) * (t - 70)), np.sqrt(np.pi / 9 / np.log(10))),
    "two fronts": (lambda t: jnp.tanh(50 * (t - 61)) - jnp.tanh(50 * (t - 61.2)), 0.4),
    "sigmoids": (lambda t: jax.nn.sigmoid(80 * (t - 33)) - 1 / (1 + jnp.exp(-80 * (t - 33.1))), 0.1),
    "sech": (lambda t: jnp.cosh(5 * (t - 41)) ** -2, 0.4),
    "lorentzian": (lambda t: 1e-6 / (1 + (1e4 * (t - 50)) ** 2) ** 2 * 1e10, np.pi / 2),
    "crests": (lambda t: jnp.sin(np.pi * t / 50) ** 4000, 100 * np.prod(1 - 0.5 / np.arange(1, 2001))),
    "cond": (lambda t: lax.cond(jnp.abs(t - 42) < 0.05, lambda: 3.0, lambda: 0.0), 0.3),
    "heaviside": (lambda t: jnp.heaviside(t - 7, 0.5) - jnp.heaviside(t - 7.01, 0.5), 0.01),
    "sign": (lambda t: jnp.sign(t - 80) - jnp.sign(t - 80.25), 0.5),
    "sine": (lambda t: 1.0 * (jnp.sin(t) > 0.9999), 16 * 2 * np.arccos(0.9999)),
    "square": (lambda t: 1.0 * ((t - 12) ** 2 < 1e-4), 0.02),
    "ramps": (lambda t: jnp.clip(10 * (t - 55), 0, 1) - jnp.clip(10 * (t - 55.3), 0, 1), 0.3),
    "triangle": (lambda t: jnp.maximum(0, 1 - 20 * jnp.abs(t - 91)), 0.05),
    "searchsorted": (lambda t: jnp.array([0.0, 5, 0])[jnp.searchsorted(jnp.array([17, 17.02]), t)], 0.1),
    "rounding": (lambda t: 1.0 * (jnp.round(10 * t) == 640) + (jnp.ceil(t * 100) == 7) + (t // 0.5 == 9), 0.61),
    "offset": (lambda t: 1.0 * ((t + 1e6) % 50 < 0.125), 0.25),
    "many": (lambda t: jnp.sum((t >= 10 * jnp.arange(9)) & (t < 10 * jnp.arange(9) + 0.01)) * 1.0, 0.09),
    "loop": (by_loop, 0.6),
    "complex": (lambda t: jnp.exp(-((t - 70) ** 2) + 0.3j).real, np.sqrt(np.pi) * np.cos(0.3)),
    "complex pole": (lambda t: (1e-4 / (t - 50 - 1e-4j)).imag ** 2, 1e-4 * np.pi / 2),
    "xor": (lambda t: 1.0 * ((t > 20) ^ (t > 20.01)), 0.01),
    "copysign": (lambda t: jnp.copysign(1.0, t - 30) - jnp.copysign(1.0, t - 30.01), 0.02),
    "arctan2": (lambda t: jnp.arctan2(0.0, 40 - t) - jnp.arctan2(0.0, 40.01 - t), 0.01 * np.pi),
    "argmax": (lambda t: 1.0 * jnp.argmax(jnp.array([(t - 60) ** 2, 1e-4])), 0.02),
    "largest": (lambda t: jnp.max(jnp.array([0, 1 - 20 * jnp.abs(t - 9)])), 0.05),
}


@pytest.mark.parametrize("name", quick_only(["j5", "sine", "ramps", "loop", "complex"], SPELLINGS))
def test_other_spellings_in_both_directions(name):
    forcing, integral = SPELLINGS[name]
    run = jax.vmap(lambda span: jaxode.solve(lambda t, y, _: forcing(t), span, 0.0, method="tsit5", rtol=1e-8))
    np.testing.assert_allclose(run(np.array([[0.0, 100], [100, 0]])).check().y, [integral, -integral], rtol=2e-6)


@pytest.mark.slow
def test_random_forcings_against_their_exact_integrals(backend):
    def f(t, y, p):
        (a, b, c, d), (w, v, u, z), period, table = p
        return (
            jnp.where((t >= a) & (t < a + w), 1 / w, 0)
            + jnp.where(t % period < v, 1 / v, 0)
            + jnp.exp(-(((t - b) / u) ** 2)) / u
            + jnp.clip((t - c) / z, 0, 1)
            - jnp.clip((t - c - w) / z, 0, 1)
            + jnp.interp(t - d / 10, 2 * np.arange(40.0), table)
        )

    random = np.random.default_rng(0)
    members = 300
    places = random.uniform(5, 90, (members, 4))
    widths = 10 ** random.uniform(-4, 0, (members, 4))
    periods = random.uniform(7, 40, members)
    tables = np.pad(random.random((members, 38)) < 0.1, ((0, 0), (1, 1))) * 1.0
    sol = jax.vmap(lambda *p: jaxode.solve(f, (0, 100), 0.0, p, rtol=1e-8, backend=backend))(
        places, widths, periods, tables
    )
    doses = 100 // periods + np.minimum(100 % periods / widths[:, 1], 1)
    pulse = np.sqrt(np.pi) / 2 * (erf((100 - places[:, 1]) / widths[:, 2]) + erf(places[:, 1] / widths[:, 2]))
    np.testing.assert_allclose(sol.check().y, 1 + doses + pulse + widths[:, 0] + 2 * tables.sum(1), rtol=2e-6)


@pytest.mark.parametrize("spelling", quick_only(["interp"], ["interp", "by hand"]))
def test_a_long_smooth_table_takes_few_steps_but_hides_nothing(spelling):
    knots = np.linspace(0, 20, 200_001)

    def f(t, y, table):
        if spelling == "interp":
            return jnp.interp(t, knots, table)
        position = jnp.floor(1e4 * t)
        index = position.astype(int)
        return table[index] + (1e4 * t - position) * (table[index + 1] - table[index])

    tables = np.sin(knots) + np.stack([0 * knots, knots == knots[123_456], 1e-2 * np.exp(-(((knots - 7) / 0.01) ** 2))])
    sol = jax.vmap(lambda table: jaxode.solve(f, (0, 20), 0.0, table, rtol=1e-8))(tables).check()
    np.testing.assert_allclose(sol.y, np.trapezoid(tables, knots), rtol=1e-6)
    assert sol.stats.steps[0] < 500


def test_breakpoints_doses_dense_output_and_fixed_steps_go_with_found_switches():
    doses = jaxode.Doses([50.0, 50.5], [1.0, 2.0])
    expected = infused(50.0) + np.exp(-0.5) + 2 * np.exp(-0.495)
    sol = jaxode.solve(infusion, (0, 100), 0.0, 50.0, doses=doses, breakpoints=[50.0, 50.25], dense=True).check()
    assert sol.evaluate(100.0) == pytest.approx(expected, rel=1e-6)
    assert jaxode.solve(infusion, (0, 100), 0.0, 50.2, method="rk4", dt=1.0).y == pytest.approx(infused(50.2))


def test_float32_and_a_switch_at_the_very_start():
    with jax.enable_x64(False):
        sol = jax.vmap(lambda start: jaxode.solve(infusion, (0, 100), 0.0, start))(np.float32([50, 0]))
    np.testing.assert_allclose(sol.check().y, infused(np.array([50.0, 0])), rtol=1e-3)


def test_it_can_be_turned_off_and_explain_tells_what_was_found():
    assert jaxode.solve(infusion, (0, 100), 0.0, 50.0, switches=False).y == 0

    def f(t, y, args):
        waited = lax.while_loop(lambda x: x < t, lambda x: x + 1, 0.0)
        return infusion(t, y, 1.0) + bump(t) + jnp.sign(y) + waited

    found = jaxode.explain(f, (0, 1), 0.0).found
    assert [line.split(": ")[1] for line in found] == ["comparison (2 times)", "exp", "sign", "while"]
    assert (
        jaxode.explain(
            lambda t, y, _: jnp.sin(t) - jax.nn.relu(y) - jax.nn.leaky_relu(y) + jax.nn.elu(y), (0, 1), 0.0
        ).found
        == ()
    )


def test_a_complex_pulse_drives_a_two_level_system_but_a_carrier_is_no_pulse():
    def f(t, y, args):
        drive = 0.1 * jnp.exp(-(((t - 700) / 5) ** 2) + 0.3j)
        return -1j * jnp.array([[0, drive], [jnp.conj(drive), 0]]) @ y

    sol = jaxode.solve(f, (0, 1000), np.array([1, 0j]), method="tsit5")
    assert abs(sol.y[0]) == pytest.approx(np.cos(np.sqrt(np.pi) / 2), rel=1e-5)
    assert jaxode.explain(lambda t, y, w: jnp.exp(1j * w * t) * y, (0, 1), 1j, 2.0, backend="xla").found == ()
