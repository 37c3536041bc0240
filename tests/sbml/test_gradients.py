"""Gradients of models whose triggers rest on their boundaries, as those of published models often do."""

import jax
import numpy as np
import pytest

from jaxode import sbml
from tests.helpers import matrix
from tests.sbml.writing import text_of

CHAIN = {"species": {"A": 1, "B": 0, "C": 0}, "reactions": {"A -> B": "k * A", "B -> C": "2 * B"}}


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
def test_a_species_that_leaves_zero_at_the_start_with_no_slope(sensitivity):
    """The event gives z the value k at once, and B is k (e^-kt - e^-2t) / (2 - k)."""
    events = [{"when": "C > 0", "then": {"z": "k"}}]
    model = sbml.load(text_of(**CHAIN, parameters={"k": 1, "z": 0}, events=events))

    def result(k):
        y = model.solve((0, 1), {"k": k}, sensitivity=sensitivity).y
        return y["B"] + y["z"]

    assert jax.grad(result)(1.0) == pytest.approx(np.exp(-1) - 2 * np.exp(-2) + 1, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
def test_an_event_beside_a_comparison_that_rests_on_its_boundary(sensitivity):
    """x rises from the time k, and then from when it reaches 1/2, twice as fast."""
    events = [{"when": "time >= k && x == 0", "then": {"on": "1"}}, {"when": "x >= 0.5 && w <= 0", "then": {"on": "2"}}]
    parts = {"parameters": {"k": 1, "x": 0, "w": 0, "on": 0}, "rules": ["x' = on", "w' = 0 * x"]}
    model = sbml.load(text_of(**parts, events=events))
    value, slope = jax.value_and_grad(lambda k: model.solve((0, 3), {"k": k}, sensitivity=sensitivity).y["x"])(1.0)
    assert (value, slope) == pytest.approx((3.5, -2), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
@pytest.mark.parametrize("second", [{"when": "time >= k2"}, matrix({"when": "time >= 0.5", "delay": "k2 - 0.5"})])
def test_events_that_coincide_spoil_only_the_derivatives_that_would_part_them(sensitivity, second):
    """x(2) is k3 (2 - k1) + 10 (2 - k2). To share the whole jump between k1 and k2 would give -5.5 for each."""
    events = [{"when": "time >= k1", "then": {"a": "k3"}}, {**second, "then": {"b": "10"}}]
    parameters = {"k1": 1, "k2": 1, "k3": 1, "a": 0, "b": 0, "x": 0}
    model = sbml.load(text_of(parameters=parameters, rules=["x' = a + b"], events=events))

    def x(p):
        given = {"k1": p[0] + p[2], "k2": p[1] + p[2], "k3": p[3]}
        return model.solve((0, 2), given, sensitivity=sensitivity).y["x"]

    together, apart = jax.vmap(jax.grad(x))(np.array([[1, 1, 0, 1], [1, 1.5, 0, 1]]))
    np.testing.assert_allclose(apart, [-1, -10, -11, 1], rtol=1e-6)
    assert np.isnan(together[:2]).all() and together[3] == pytest.approx(1, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
@pytest.mark.parametrize(
    "rate, k, expected",
    [
        # A Hill term of a species that starts at zero. Its integral is 10 - k arctan(10 / k).
        ("1 / (1 + (k / s)^2)", 2.0, 20 / 104 - np.arctan(5)),
        # The same, with an exponent that is not known to be whole.
        ("1 / (1 + (k / s)^(2 * k / k))", 2.0, 20 / 104 - np.arctan(5)),
        # A Hill term of a parameter that is zero, which switches it off.
        ("k + s / (1 + (k / (0 * 1))^10)", 2.0, 10),
        # A smooth step, whose exponential is just short of overflow for a while. Its integral is 10 - k.
        ("1 / (1 + exp(-100 * (s - k)))", 9.0, -1),
        # Pulses that begin with the first period. The last runs from 1 + 2 k to the end.
        ("piecewise(1, time >= 1 && time - 1 - floor((time - 1) / k) * k < 1, 0)", 4.2, -2),
    ],
)
def test_usual_spellings_of_inputs_have_their_gradients(sensitivity, rate, k, expected):
    model = sbml.load(text_of(parameters={"k": k, "s": 0, "x": 0}, rules=["s' = 1", f"x' = {rate}"]))
    slope = jax.grad(lambda k: model.solve((0, 10), {"k": k}, sensitivity=sensitivity, max_step=0.01).y["x"])(k)
    assert slope == pytest.approx(expected, rel=1e-4)
