from fractions import Fraction
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxode
from jaxode import analysis
from jaxode.analysis.table import method_table
from jaxode.methods import (
    BDF,
    MEBDF,
    Brown,
    Enright,
    Formula,
    GeneralLinear,
    ImplicitRK,
    LinearMultistep,
    LinigerWilloughby,
    Obrechkoff,
    Richardson,
    Taylor,
    named,
)
from jaxode.methods.tableau import load
from jaxode.problems import PROBLEMS
from tests.helpers import decay


def test_the_numbers_of_rooted_trees():
    assert [len(analysis.rooted_trees(order)) for order in range(1, 9)] == [1, 1, 2, 4, 9, 20, 48, 115]


@pytest.mark.parametrize(
    ("name", "order"),
    [("rk4", 4), ("fehlberg45", 5), ("dop853", 8), ("gauss4", 4), ("radau5", 5), ("rodas4", 4), ("rodas5p", 5)],
)
def test_order_conditions_hold_up_to_the_order_and_no_further(name, order):
    held, missed = (max(abs(c.residual) for c in analysis.order_conditions(name, p)) for p in (order, order + 1))
    assert analysis.order(name) == order and held < 1e-12 and missed > 1e-6


def test_real_intervals_of_stability_match_known_values():
    expected = {
        "euler": -2,
        "ralston": -2,
        "kutta3": -2.51275,
        "rk38": -2.78529,
        "merson": -3.54832,
        "butcher5": -3.38649,
        Taylor(10): -5.06952,
    }
    expected |= {
        ImplicitRK([["1/3", 0], [1, 0]], ["3/4", "1/4"]): -6,
        Formula.adams_bashforth(3): -6 / 11,
        Formula.adams_moulton(4): -3,
        "calahan": -np.inf,
    }
    np.testing.assert_allclose(list(map(analysis.real_interval, expected)), list(expected.values()), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "first", "angles"),
    [
        (BDF, 1, [90, 90, 86.0324, 73.3517, 51.8398, 17.8398]),
        (MEBDF, 2, [90, 90, 90, 88.355, 83.070, 74.479, 61.984, 42.868]),
        (Brown, 1, [90, 90, 90, 90, 89.363, 90, 89.933, 90, 89.997, 89.914, 89.586]),
        (Enright, 3, [90, 90, 87.883, 82.028, 73.097, 59.949, 37.608]),
    ],
)
def test_angles_of_stability_match_known_values(family, first, angles):
    methods = [family(order=order) for order in range(first, first + len(angles))]
    np.testing.assert_allclose(list(map(analysis.stability_angle, methods)), angles, atol=6e-4)
    assert list(map(analysis.is_a_stable, methods)) == [angle == 90 for angle in angles]


def test_brown_can_keep_to_a_stable_formulas():
    assert all(analysis.is_l_stable(Brown(order=order, a_stable=True)) for order in range(1, 9))


def test_error_constants_match_known_values():
    expected = {
        "rk4": "1/120",
        "butcher5": "-1/5760",
        "trapezoidal": "-1/12",
        "gauss4": "1/720",
        "rosenbrock3": "1/8",
        "irks": "1/256",
    }
    expected |= {
        BDF(order=4): "-1/5",
        Formula.adams_moulton(5): "-3/160",
        MEBDF(order=3): "185/972",
        Enright(order=4): "7/1440",
    }
    expected |= {
        Brown(order=6): "-24/14525",
        Brown(order=11): "548800/37945333437",
        LinigerWilloughby(1, 1): "1/6",
        Obrechkoff(1, 2): "1/72",
    }
    expected |= {GeneralLinear.irks("s4o3d"): "4163/7680000", GeneralLinear.irks("s3o2d"): "-7/108"}
    np.testing.assert_allclose(
        list(map(analysis.error_constant, expected)), [float(Fraction(x)) for x in expected.values()], rtol=1e-7
    )


def test_damping_at_infinity():
    limits = {
        "rosenbrock2": 0,
        "rosenbrock3": -0.8,
        "calahan": 1 - 3**0.5,
        "gauss4": 1,
        "lambert_sigurdsson": 0,
        GeneralLinear.irks("s3o2d"): -23 / 27,
    }
    for method, limit in limits.items():
        top, bottom = analysis.stability_function(method)
        assert top(-1e9) / bottom(-1e9) == pytest.approx(limit, abs=1e-7)
        assert analysis.is_a_stable(method) and analysis.is_l_stable(method) == (limit == 0)
    assert not analysis.is_a_stable(Richardson(named("trapezoidal")))


def test_all_of_lees_methods_but_one_have_inherent_stability():
    for name in load("irks"):
        method = GeneralLinear.irks(name)
        assert analysis.has_inherent_rk_stability(method) == analysis.is_l_stable(method) == (name != "s3o2d")


def test_zero_stability_and_the_boundary_locus():
    assert (
        analysis.is_zero_stable(Formula.bdf(6))
        and analysis.is_zero_stable(LinearMultistep.milne())
        and not analysis.is_zero_stable(Formula.bdf(7))
    )
    np.testing.assert_allclose(np.abs(analysis.boundary_locus("euler") + 1), 1)


PAIR = Formula.adams_moulton(3), Formula.adams_bashforth(2)


@pytest.mark.parametrize(
    "method",
    [
        LinearMultistep(*PAIR),
        LinearMultistep(*PAIR, 1, False),
        LinearMultistep(*PAIR, 2, False),
        MEBDF(order=4),
        GeneralLinear.hybrid(),
    ],
)
def test_the_amplification_is_what_the_solver_does(method):
    z = np.array([-0.3 + 0.4j, -0.9 + 0.2j])
    run = jax.vmap(
        lambda z: (
            jaxode.solve(decay, (0, 130), 1 + 1j, -z, method=method, dt=1, saveat=[100, 120], rtol=1e-10, atol=0).ys
        )
    )
    early, late = np.abs(run(z)).T
    np.testing.assert_allclose((late / early) ** (1 / 20), analysis.amplification(method, z), rtol=1e-3)


def test_methods_without_one_formula_are_refused():
    for method, message in (("bdf", r"BDF\(order=4\)"), ("auto", "switches"), ("ashour_hanna", "not a linear method")):
        with pytest.raises(ValueError, match=message):
            analysis.real_interval(method)


def test_stiffness_along_a_solution():
    problem = PROBLEMS["hemker_7_5"]
    result = analysis.stiffness(problem.f, problem.solve(saveat=[0, 1]))
    np.testing.assert_allclose(result.eigenvalues, [[-500 - 866.0254j, -500 + 866.0254j, -1]] * 2)
    np.testing.assert_allclose(result.ratio, 500)


@pytest.mark.parametrize("options", [{"rtol": 1e-4}, {"dt": 0.1, "method": "heun"}])
def test_the_global_error_estimate(options):
    problem = PROBLEMS["hemker_7_2"]
    estimate = analysis.global_error(problem.f, problem.t_span, problem.y0, **options)
    error = estimate.solution.y - problem.reference
    np.testing.assert_allclose(estimate.y, error, atol=0.05 * np.abs(error).max())


@pytest.mark.slow
def test_the_manual_holds_the_generated_table():
    assert method_table() in (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")
