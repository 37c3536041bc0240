"""Runge-Kutta and general linear methods with options, and a user's own."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode.methods import (
    ExplicitRK,
    GeneralLinear,
    ImplicitRK,
    Method,
    Richardson,
    Step,
    Work,
    euler_extrapolation,
    named,
)
from jaxode.methods.general_linear import PREDICTORS
from jaxode.methods.tableau import load
from jaxode.problems import PROBLEMS
from tests.helpers import decay, measured_order, quick_only

GAMMA = (3 + 3**0.5) / 6
TURN = np.array([[0.75, 0.25], [0.25, 0.75]])
OWN = {
    "explicit": (ExplicitRK([[], [1], [0.25, 0.25]], ["1/6", "1/6", "2/3"], c=[0, 1, 0.5]), 3),
    "singly diagonal": (ImplicitRK([[GAMMA], [1 - 2 * GAMMA, GAMMA]], [0.5, 0.5]), 3),
    "singular": (ImplicitRK([["1/3", 0], [1, 0]], ["3/4", "1/4"]), 3),
    "defective": (ImplicitRK(TURN @ [[0.25, 0], [0.5, 0.25]] @ np.linalg.inv(TURN), [0.5, 0.5]), 2),
    "hybrid": (GeneralLinear.hybrid(), 3),
    "extrapolated Euler": (euler_extrapolation(3), 3),
    "extrapolated explicit": (Richardson(named("heun")), 3),
    "extrapolated implicit": (Richardson(named("implicit_euler")), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OWN)
def test_own_methods_have_their_order_and_adapt(name):
    method, order = OWN[name]
    assert method.order == order
    assert measured_order(method, between=True) == pytest.approx(order, abs=0.3)
    assert PROBLEMS["riccati"].error(PROBLEMS["riccati"].solve(method=method, rtol=1e-8).y) < 2e-5


@pytest.mark.parametrize("name", quick_only(["s2o1a", "s3o2a"], load("irks")))
def test_lees_tableaux_have_their_stated_orders(name):
    method = GeneralLinear.irks(name)
    assert method.has_estimate and method.order == int(name[3])
    margin = 0 if name == "s4o3d" else 5  # Its error constant is so small that only the finest steps show it.
    assert measured_order(method, between=True, margin=margin) == pytest.approx(method.order, abs=0.3)
    assert PROBLEMS["kaps"].error(PROBLEMS["kaps"].solve(method=method, rtol=1e-8, atol=1e-12).check().y) < 3e-3


def test_irks_estimator_and_predictor_weights():
    method = GeneralLinear.irks("s4o3b")
    np.testing.assert_allclose(method.estimator, np.array([-32, -64, 16, 64, 16]) / 256)
    np.testing.assert_allclose(method.guesses[2], [1, 53 / 288, 0, 0, 5 / 36, -7 / 96], atol=1e-12)


@pytest.mark.slow
def test_better_predictors_save_iterations():
    runs = [PROBLEMS["hires"].solve(method=GeneralLinear.irks(predictor=predictor)).check() for predictor in PREDICTORS]
    counts = [int(run.stats.newton_iterations) for run in runs]
    assert counts[0] > counts[1] > max(counts[2:])


def test_the_hybrid_is_lees_formula():
    y, h = 1.0, 0.1
    before = -(1 + h / 2)  # The slope half a step back, from the starting derivatives.
    for _ in range(10):
        middle = y + h * (-3 * y - before) / 4
        y, before = y + h * (-7 * middle + 2 * y + before) / 6, -middle
    assert jaxode.solve(decay, (0, 1), 1.0, 1.0, method=GeneralLinear.hybrid(), dt=h).y == pytest.approx(y, rel=1e-14)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: ExplicitRK([[], [1]], [0.5, 0.6]), r"fails sum\(b\) = 1"),
        (lambda: ExplicitRK([[], [1]], [0.5, 0.5], order=3), r"fails b . \(c \* c\) = 1/3"),
        (lambda: ExplicitRK([[], [1]], [0.5, 0.5], c=[0, 0.5]), "c = row sums"),
        (lambda: ExplicitRK([[], [1]], [1]), "a row of a for each weight"),
        (lambda: ExplicitRK([[0.5]], [1]), "strictly lower triangular"),
        (lambda: ExplicitRK([[], [1]], [0.5, 0.5], error=[1, 0]), r"sum\(error\) = 0"),
        (lambda: ImplicitRK([[np.nan]], [1]), "finite real numbers"),
        (lambda: GeneralLinear([[0]], [[1, 0]], [[1], [1]], [[1, 0]]), "must have shape"),
        (lambda: GeneralLinear([[0]], [[1, 1]], [[1], [1]], [[1, 1], [0, 0]]), "not consistent"),
        (lambda: GeneralLinear([[0]], [[1, 1]], [[1], [3]], [[1, 0], [0, -2]]), "not zero-stable"),
        (lambda: Richardson(named("bdf")), "one-step method"),
    ],
)
def test_malformed_methods_are_refused(build, reason):
    with pytest.raises(ValueError, match=reason):
        build()


@pytest.mark.parametrize(
    ("name", "steps", "y"),
    [("lambert_1", 500, [-0.012829, 0.006436, 0.006393]), ("lambert_2", 528, [-0.109499, 0.099777])],
)
def test_lamberts_rule_reproduces_purba(name, steps, y):
    sol = PROBLEMS[name].solve(method="lambert_euler", max_step=0.04)
    assert sol.stats.steps == steps + 1  # His count leaves out the partial step to the end.
    np.testing.assert_allclose(sol.y, y, atol=1e-6)


def test_ashour_and_hanna_reproduce_purba():
    """His counts, with his two faults mended and without his 20 output steps."""
    assert PROBLEMS["lambert_1"].solve(method="ashour_hanna", rtol=1e-4).stats.steps == pytest.approx(9645, rel=0.005)
    sol = PROBLEMS["lambert_2"].solve(method="ashour_hanna", rtol=1e-6, first_step=1e-3)  # His first step.
    assert sol.stats.steps == pytest.approx(7840, rel=0.03)
    np.testing.assert_allclose(sol.y, PROBLEMS["lambert_2"].reference, atol=4e-6)


def test_ashour_and_hanna_follow_a_tangent_while_the_state_is_at_rest():
    def f(t, y, a):
        return jnp.array([a * y[0] - y[0] * y[1], y[0] * y[1] - a * y[1]])

    def final(a):
        return jaxode.solve(f, (0.0, 3.0), jnp.ones(2), a, method="ashour_hanna", rtol=1e-6).y[0]

    assert jax.jacfwd(final)(1.0) == pytest.approx(1 - np.cos(3) + np.sin(3), abs=3e-5)


@dataclass(frozen=True)
class Midpoint(Method):
    order = 2
    has_estimate = False

    def step(self, f, t, y, h, memory):
        change = h * f(t + h / 2, y + h / 2 * f(t, y))
        return Step(y + change, None, lambda: jnp.stack([y, change]), Work(f_evals=2))


def test_a_users_method_adapts_and_differentiates(backend):
    gradient = jax.grad(lambda k: jaxode.solve(decay, (0, 1), 1.0, k, method=Midpoint(), rtol=1e-9, backend=backend).y)(
        2.0
    )
    assert gradient == pytest.approx(-np.exp(-2), rel=1e-5)
