import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode import Status
from jaxode.methods import BDF, MEBDF, Adams, Formula, Hemker, LinearMultistep
from jaxode.problems import PROBLEMS
from tests.helpers import decay, measured_order

ENZYME = PROBLEMS["hemker_7_6"]

COUNTERS = {
    ("robertson_long", "bdf"): (350, 649, 24),
    ("robertson_long", "mebdf"): (336, 1327, 18),
    ("robertson_long", "multistep"): (351, 656, 25),
    ("enright_d4", "bdf"): (30, 50, 4),
    ("enright_d4", "mebdf"): (34, 134, 4),
    ("enright_d4", "multistep"): (30, 55, 4),
    ("gupta_wallace", "bdf"): (105, 134, 5),
    ("gupta_wallace", "mebdf"): (88, 294, 4),
    ("gupta_wallace", "multistep"): (104, 170, 4),
    ("kidney_0.99", "bdf"): (107, 246, 17),
    ("kidney_0.99", "mebdf"): (98, 568, 25),
    ("kidney_0.99", "multistep"): (95, 271, 17),
}


@pytest.mark.parametrize(("name", "method"), COUNTERS)
def test_work_counters_stay_as_pinned(name, method):
    """Steps, evaluations and Jacobians at 1e-6, with room for another machine's rounding."""
    stats = PROBLEMS[name].solve(method=method, rtol=1e-6, atol=1e-6).check().stats
    np.testing.assert_allclose([stats.steps, stats.f_evals, stats.jacobians], COUNTERS[name, method], rtol=0.12, atol=1)


def test_hemkers_worked_example(backend):
    sol = ENZYME.solve(method=Hemker(), rtol=1e-6, atol=1e-6, min_step=1e-3, max_step=0.5, backend=backend)
    assert sol.stats.violations == 12
    assert sol.stats.largest_violation == pytest.approx(0.333, abs=5e-4)
    np.testing.assert_allclose(sol.y, ENZYME.reference, atol=2e-6)


def test_hemkers_rules_need_a_smallest_step():
    with pytest.raises(ValueError, match="need min_step"):
        ENZYME.solve(method=Hemker())


def test_a_methods_own_first_step_is_lengthened_until_it_advances_the_time():
    sol = jaxode.solve(lambda t, y, args: -y, (0.0, 2.0), 1.0, method=Hemker(), min_step=1e-18, breakpoints=[1.0])
    assert sol.y == pytest.approx(np.exp(-2), abs=1e-6)


@pytest.mark.parametrize("method", ["multistep", "auto", Hemker()])
def test_a_resumed_solve_keeps_its_order_and_step(method, backend):
    options = {"method": method, "rtol": 1e-6, "atol": 1e-6, "backend": backend}
    options |= {"min_step": 1e-3, "max_step": 0.5} if method == Hemker() else {}
    first = ENZYME.solve(resume=True, **options)
    resumed = jaxode.solve(ENZYME.f, (25.0, 50.0), first.y, resume=first, **options)
    moved = jaxode.solve(ENZYME.f, (25.0, 50.0), first.y * (1 + 1e-12), resume=first, **options)
    for sol in (resumed, moved):
        np.testing.assert_allclose(sol.y, [0.765878320273, 0.433710353581], atol=2e-5)
    assert resumed.stats.stiff_steps == resumed.stats.steps < moved.stats.steps
    with pytest.raises(ValueError, match="same method"):
        jaxode.solve(ENZYME.f, (25.0, 50.0), first.y, resume=first, method="bdf")


def test_orders_climb_to_their_limits():
    def highest(method, problem):
        return PROBLEMS[problem].solve(method=method, rtol=1e-12, atol=1e-12, dense=True).check().dense.order.max()

    assert highest("adams", "hemker_7_2") >= 10
    assert (highest("bdf", "kaps"), highest(BDF(max_order=6), "kaps"), highest("mebdf", "kaps")) == (5, 6, 7)


def test_a_batch_skips_the_jacobians_that_no_member_needs():
    calls = []

    @jax.custom_jvp
    def spy(y):
        return y

    @spy.defjvp
    def _(primals, tangents):
        jax.debug.callback(lambda: calls.append(1))
        return primals[0], tangents[0]

    sol = jax.vmap(lambda k: jaxode.solve(lambda t, y, k: -k * spy(y), (0, 5), 1.0, k, method="bdf"))(
        jnp.array([1.0, 1.1])
    )
    jax.effects_barrier()
    assert 0 < len(calls) <= sol.stats.jacobians.sum() < sol.stats.steps.min() / 4


@pytest.mark.parametrize("method", ["bdf", "implicit_euler"])
def test_equations_without_a_solution_give_a_status(method):
    assert jaxode.solve(lambda t, y, _: 1 + y * y, (0, 2), 1.0, method=method, dt=1).status == Status.NEWTON_FAILED


def test_an_iteration_that_fails_shrinks_the_step_and_then_says_so():
    run = jax.vmap(lambda least: jaxode.solve(decay, (0, 1), 1.0, 1e3, method="adams", first_step=0.5, min_step=least))
    np.testing.assert_array_equal(run(jnp.array([0, 0.1])).status, [Status.SUCCESS, Status.NEWTON_FAILED])


BASHFORTH, MOULTON = Formula.adams_bashforth, Formula.adams_moulton
FIXED = [
    (LinearMultistep(BASHFORTH(1)), 1),
    (LinearMultistep(BASHFORTH(5)), 5),
    (LinearMultistep(MOULTON(4)), 4),
    (LinearMultistep(Formula.bdf(3)), 3),
    (LinearMultistep(Formula.bdf(6)), 6),
    (LinearMultistep.milne(), 4),
    (LinearMultistep(Formula([1, 0, -1], [0, 2])), 2),
    (LinearMultistep(MOULTON(4), BASHFORTH(2)), 3),
    (LinearMultistep(MOULTON(4), BASHFORTH(2), corrections=2, final_evaluation=False), 4),
    (Adams(order=6), 6),
    (BDF(order=2), 2),
    (MEBDF(order=2), 2),
    (MEBDF(order=5), 5),
]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "order"), FIXED)
def test_fixed_step_formulas_start_without_loss_of_order(method, order):
    assert method.order == order
    assert measured_order(method, between=True) == pytest.approx(order, abs=0.3)


def test_the_adams_pair_against_a_plain_loop(backend):
    h = 0.2
    y = list((1 - h + h**2 / 2 - h**3 / 6 + h**4 / 24) ** np.arange(4))
    for _ in range(2):
        predicted = y[-1] - h * (55 * y[-1] - 59 * y[-2] + 37 * y[-3] - 9 * y[-4]) / 24
        y.append(y[-1] - h * (9 * predicted + 19 * y[-1] - 5 * y[-2] + y[-3]) / 24)
    sol = jaxode.solve(
        decay, (0, 1), 1.0, 1.0, method=LinearMultistep(MOULTON(4), BASHFORTH(4)), dt=0.2, backend=backend
    )
    assert sol.y == pytest.approx(y[-1], rel=1e-14)


def test_a_shortened_last_step_keeps_its_accuracy():
    assert jaxode.solve(decay, (0, 1.013), 1.0, 1.0, method=LinearMultistep(BASHFORTH(4)), dt=0.02).y == pytest.approx(
        np.exp(-1.013), abs=1e-7
    )


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        (Formula([1, 4, -5], [0, 4, 2]), "not zero-stable.*root -5 lies outside"),
        (Formula.bdf(7), "not zero-stable.*outside"),
        (Formula([1, -2, 1], [0, 1, -1]), "not zero-stable.*repeated"),
        (Formula([1, -1], [0, 2]), "not consistent.*sum\\(beta\\)"),
    ],
)
def test_unsound_formulas_are_refused(formula, reason):
    with pytest.raises(ValueError, match=reason):
        LinearMultistep(formula)


@pytest.mark.slow
def test_a_jump_ahead_does_not_turn_mebdf_back():
    """The state falls slowly to a level, and four times as fast below it."""

    def run(rtol):
        def f(t, y, args):
            return -y + 0.45 * (y > 0.6)

        return jaxode.solve(f, (0, 3), 1.5, method="mebdf", rtol=rtol, atol=1e-3 * rtol)

    tolerances = np.geomspace(1e-9, 1e-4, 200)
    sol = jax.vmap(run)(tolerances).check()
    assert np.all(np.abs(sol.y - 0.6 * 7 * np.exp(-3)) < 100 * tolerances)
    assert np.max(sol.stats.steps + sol.stats.rejected) < 300
