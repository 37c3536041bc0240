"""Logarithms, roots and powers whose true values are whole numbers."""

import jax
import numpy as np
import pytest

from jaxode import sbml
from tests.sbml.writing import text_of

# With k = 1000, each is exactly 3, and each misses that in floating point.
THREES = ["log10(k)", "ln(k) / ln(10)", "log(100, k^2)", "root(3, k) - 7", "k^(1/3) - 7", "log(5, k / 8)"]


@pytest.mark.parametrize("given", ["in the file", "known", "traced"])
def test_in_outputs_initial_assignments_rates_and_triggers(given):
    floors = " + ".join(f"floor({three}) + ceil({three})" for three in THREES)
    rules = [f"saved = {floors}", "truth = piecewise(1, log10(k) >= 3, 0)", f"rate' = {floors} + floor(k0)"]
    events = [{"when": "time >= floor(log10(k))", "then": {"fired": "time", "later": "floor(root(3, k))"}}]
    values = dict.fromkeys(["saved", "truth", "k0"]) | dict.fromkeys(["rate", "fired", "later"], 0)
    text = text_of(
        parameters=values | {"k": 1000 if given == "in the file" else 7},
        starts={"k0": "log10(k)"},
        rules=rules,
        events=events,
    )
    model, expected = sbml.load(text), {"saved": 36, "truth": 1, "rate": 4 * 39, "fired": 3, "later": 10}

    def run(k):
        return model.solve((0, 4), {} if given == "in the file" else {"k": k}, saveat=[4.0], select=[*expected]).ys

    ys = (jax.jit(run) if given == "traced" else run)(1000.0)
    assert {name: ys[name][0] for name in expected} == pytest.approx(expected)


def test_every_power_of_a_base_and_its_neighbours_and_the_derivative():
    rules = ["low = floor(log(k1, k2))", "high = ceil(log(k1, k2))", "both = log(k1, k2) + floor(log(k1, k2))"]
    model = sbml.load(text_of(parameters=dict.fromkeys(["low", "high", "both"]) | {"k1": 2, "k2": 2}, rules=rules))
    base, n, off = np.array([(b, n, off) for b in (3, 5, 7, 10) for n in range(2, 15) for off in (-1, 0, 1)], float).T

    def run(base, x):
        ys = model.solve((0, 1), {"k1": base, "k2": x}, saveat=[1.0], select=["low", "high", "both"]).ys
        return ys["both"][0], ys

    slope, ys = jax.vmap(jax.jacfwd(run, 1, has_aux=True))(base, base**n + off)
    np.testing.assert_array_equal(ys["low"][:, 0], n - (off < 0))
    np.testing.assert_array_equal(ys["high"][:, 0], n + (off > 0))
    np.testing.assert_allclose(slope, 1 / ((base**n + off) * np.log(base)))


def test_of_the_time_and_of_states():
    rules = ["x' = 0", "digits = floor(log10(time))", "rate' = floor(log10(dose))"]
    events = [{"when": "floor(log10(x)) >= 3 && time >= 990", "then": {"dose": "1000"}}]
    text = text_of(parameters={"x": 1000, "digits": None, "rate": 0, "dose": 1}, rules=rules, events=events)
    ys = sbml.load(text).solve((0, 1000), saveat=[999.0, 1000.0], select=["digits", "rate"]).ys
    np.testing.assert_allclose([ys["digits"], ys["rate"]], [[2, 3], [27, 30]])


def test_a_model_that_compares_nothing_does_no_work_for_it():
    text = text_of(parameters={"x": 1, "k": 2, "k0": None}, starts={"k0": "log10(k)"}, rules=["x' = -k0^k * x^k"])
    model = sbml.load(text)
    trace = str(jax.make_jaxpr(lambda k: model.solve((0, 1), {"k": k}, saveat=[1.0], select="x").ys)(2.0))
    assert " log " in trace and "round" not in trace
