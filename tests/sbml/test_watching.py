"""Triggers that are periodic, or true only for an instant.

Any reset looks at every trigger, so no two triggers in one model share their instants: one would hide another's miss.
"""

import jax
import numpy as np
import pytest

from jaxode import sbml
from tests.sbml.writing import text_of

END = 250


def counting(triggers, parameters=None, rules=(), initial=True):
    """Return a model in which `n0` counts the firings of the first trigger, `sum0` adds up their times, and so on."""
    events = [
        {"when": trigger, "initial": initial, "then": {f"n{k}": f"n{k} + 1", f"sum{k}": f"sum{k} + time"}}
        for k, trigger in enumerate(triggers)
    ]
    counters = {f"{name}{k}": 0 for k in range(len(triggers)) for name in ("n", "sum")}
    return sbml.load(text_of(parameters=counters | (parameters or {}), rules=rules, events=events))


def assert_fires(times_by_trigger, parameters=None, rules=(), initial=True, accuracy=1e-7, **options):
    sol = counting(times_by_trigger, parameters, rules, initial).solve((0, END), **options).check()
    for k, (trigger, times) in enumerate(times_by_trigger.items()):
        assert sol.y[f"n{k}"] == len(times), trigger
        assert sol.y[f"sum{k}"] == pytest.approx(np.sum(times), rel=accuracy), trigger
    return sol


def every(period, first=None, end=END):
    return np.arange(period if first is None else first, end, period)


@pytest.mark.slow
def test_a_sawtooth_in_the_time_fires_once_in_each_period(backend):
    """libSBML spells `%` as COPASI does, by a piecewise on an xor."""
    expected = {
        "time % 28 >= 27": every(28, first=27),
        "time - 24 * floor(time / 24) == 0": every(24),
        "rem(time - 100.5, 23) == 0": every(23, first=8.5),
        "floor(time / 17.3) == ceil(time / 17.3)": every(17.3),
    }
    assert_fires(expected, backend=backend)


@pytest.mark.slow
def test_other_spellings_of_a_period():
    expected = {
        "floor(time / 24) == time / 24": every(24),
        "(time - 0.25) % 23 <= 0 && time > 1": every(23, first=23.25),
        "quotient(time, 19.1) * 19.1 == time": every(19.1),
        "!rem(time, 31.7)": every(31.7),
        "time % 29 == 28.6": every(29, first=28.6),
        "rem(time, 41.3) >= 41.3": [],
        "43.9 * ceil(time / 43.9) < time": [],
    }
    assert_fires(expected)


def test_any_period_may_be_given_even_one_that_switches_the_event_off():
    model = counting(["rem(time, k) == 0"], {"k": 1}, initial=False)
    periods = np.array([0.1, 1 / 3, 0.7, 0, np.inf])
    sol = jax.vmap(lambda k: model.solve((0, 10.05), {"k": k}))(periods).check()
    np.testing.assert_array_equal(sol.y["n0"], [101, 31, 15, 0, 1])


@pytest.mark.slow
def test_an_equality_on_a_state_that_rises_or_falls():
    expected = {
        "((up + 1000) / 24 - floor((up + 1000) / 24)) * 24 == 0": every(24, first=8),
        "rem(down, 23) == 0": every(23, first=8.5),
        "wave == 0": every(50, first=25),
    }
    rules = ["up' = 1", "down' = -1", "wave' = -pi / 50 * sin(pi * time / 50)"]
    assert_fires(expected, {"up": 0, "down": 100.5, "wave": 1}, rules, rtol=1e-10)


@pytest.mark.slow
def test_a_period_that_starts_with_tiny_steps():
    """A lone state that starts at 0 has a tiny tolerance. So -time / 23 is at first far below a rounding of 1."""
    assert_fires({"time % 23 == 0": every(23), "rem(x, 61) == 0": every(30.5)}, {"x": 0}, ["x' = 2"])


@pytest.mark.slow
def test_sides_that_only_touch():
    expected = {
        "cos(2 * pi * time / 24) == 1": every(24),
        "(time - 5)^2 <= 0": [5],
        "abs(down) == 0": [100.5],
    }
    assert_fires(expected, {"down": 100.5}, ["down' = -1"])


def test_a_lone_staircase_does_not_stop_the_solver_at_each_step():
    sol = assert_fires({"floor(1000 * time) >= 5": [0.005], "quotient(time, 0.001) > 7000": [7.001]})
    assert sol.stats.steps < 30


def test_what_an_event_computes_is_rounded_as_at_its_exact_time():
    then = {"day": "floor(time / 24)", "hour": "rem(time, 24)", "begun": "ceil(time / 24)"}
    text = text_of(parameters=dict.fromkeys(then, 9), events=[{"when": "time >= 48", "then": then}])
    assert sbml.load(text).solve((0, 50)).y == pytest.approx({"day": 2, "hour": 0, "begun": 2}, abs=1e-9)


@pytest.mark.slow
def test_rates_may_share_a_sawtooth_with_a_trigger_or_have_one_that_events_shift():
    rules = ["phase = rem(time, 4)", "root' = sqrt(phase)", "on' = piecewise(1, rem(time - shift, 4) < 0.01, 0)"]
    events = [{"when": "phase == 0", "then": {"shift": "-1"}}]
    text = text_of(parameters={"phase": None, "root": 0, "on": 0, "shift": -2}, rules=rules, events=events)
    y = sbml.load(text).solve((0, 12), rtol=1e-9, atol=1e-10).check().y
    assert (y["root"], y["on"]) == pytest.approx((16, 0.03), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
def test_the_gradient_in_a_period(sensitivity):
    model = counting(["time % k1 == 0", "rem(x, k2) == 0"], {"k1": 1, "k2": 1, "x": 0}, ["x' = 2"])

    def total(periods):
        y = model.solve((0, 10), periods, sensitivity=sensitivity).y
        return y["sum0"] + y["sum1"]

    assert jax.grad(total)({"k1": 2.3, "k2": 6.1}) == pytest.approx({"k1": 1 + 2 + 3 + 4, "k2": (1 + 2 + 3) / 2})


@pytest.mark.slow
def test_periods_in_single_precision():
    expected = {"time % 24 == 0": every(24), "rem(x, 23) == 0": every(23, first=22.5)}
    with jax.enable_x64(False):
        assert_fires(expected, {"x": 0.5}, ["x' = 1"], accuracy=1e-5)
