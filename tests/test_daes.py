"""Mass matrices that vary, and indices above 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode.problems import DAES
from tests.helpers import matrix, quick_only, scipy_solution

TIMES = np.linspace(0, 10, 21)


@pytest.mark.slow
@pytest.mark.parametrize("method", [matrix("bdf"), "auto", matrix("radau5")])
def test_the_transistor_amplifier_at_every_tolerance(method):
    problem, tolerances = DAES["transistor"], np.geomspace(1e-3, 1e-9, 25)
    sol = jax.vmap(lambda tolerance: problem.solve(method=method, rtol=tolerance, atol=tolerance))(tolerances).check()
    assert np.all(np.abs(sol.y[:, 7] - problem.reference[7]) < 30 * tolerances)


@pytest.mark.parametrize("name", quick_only(["pendulum3"], ["pendulum2", "pendulum3"]))
@pytest.mark.parametrize("method", quick_only(["auto"], ["auto", "radau5", "bdf"]))
def test_the_pendulum_follows_its_exact_solution(name, method):
    backend = "xla" if (name, method) == ("pendulum2", "auto") else "kernel"
    problem = DAES[name]
    sol = problem.solve(method=method, rtol=1e-7, atol=1e-7, saveat=TIMES, backend=backend).check()
    np.testing.assert_allclose(sol.ys[:, :2], problem.exact(TIMES)[:, :2], atol=5e-4 if method == "bdf" else 5e-5)
    x, y, u, v, _ = sol.ys.T
    np.testing.assert_allclose([x * u + y * v, (x**2 + y**2 - 1) * (name == "pendulum3")], 0, atol=1e-10)


def rod(t, state, length):
    (q, v), tension = state["motion"], state["tension"]
    return {"motion": (v, -tension * q - jnp.array([0, 9.81])), "tension": q @ q - length**2}


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
def test_an_inconsistent_start_and_the_gradient(sensitivity):
    y0 = {"motion": (np.array([3.0, 0]), np.array([2.0, 0])), "tension": 5.0}
    options = {"mass": np.diag([1.0, 1, 1, 1, 0]), "rtol": 1e-8, "sensitivity": sensitivity}

    def exact(length):
        return length * DAES["pendulum3"].exact(1 / length**0.5)[1]

    value, gradient = jax.value_and_grad(lambda x: jaxode.solve(rod, (0, 1), y0, x, **options).y["motion"][0][1])(2.0)
    np.testing.assert_allclose([value, gradient], [exact(2.0), (exact(2.0001) - exact(1.9999)) / 2e-4], rtol=1e-5)


def test_a_system_with_no_differential_equation():
    sol = jaxode.solve(lambda t, y, _: y**3 - t, (1, 8), np.ones(1), mass=np.zeros((1, 1)))
    np.testing.assert_allclose(sol.y, 2, rtol=1e-6)


def test_a_higher_index_is_refused():
    with pytest.raises(ValueError, match="index above 3: equation 3"):
        jaxode.solve(lambda t, y, _: [*y[1:], y[0] - jnp.sin(t)], (0, 1), np.zeros(4), mass=np.diag([1.0, 1, 1, 0]))


def test_a_higher_index_in_another_form_is_refused():
    """Each constraint holds an algebraic variable, but it is the same one."""
    with pytest.raises(ValueError, match="not in Hessenberg form"):
        jaxode.solve(lambda t, y, _: [y[2], y[1] - t, y[1] - y[0]], (0, 1), np.zeros(3), mass=np.diag([1.0, 0, 0]))


def inertia(t, y, k):
    return jnp.array([[2 + jnp.cos(y[1]), k], [k, 1 + t]])


def test_a_regular_mass_function():
    def f(t, y, k):
        return jnp.array([y[1], -jnp.sin(y[0])])

    ks = np.array([0.0, 0.5])
    sol = jax.vmap(lambda k: jaxode.solve(f, (0, 3), np.ones(2), k, mass=inertia, rtol=1e-9, backend="kernel"))(ks)
    for k, y in zip(ks, sol.y, strict=True):
        plain = scipy_solution(lambda t, y, k: jnp.linalg.solve(inertia(t, y, k), f(t, y, k)), (0, 3), np.ones(2), k)
        np.testing.assert_allclose(y, plain.y[:, -1], rtol=1e-6)


@pytest.mark.parametrize("turning", quick_only([False], [False, True]))
def test_a_singular_mass_function(turning):
    """With y = (a, a^2), the one differential equation is (1 + 2 a w) a' = -a, where w is 1 or a."""

    def mass(t, y, _):
        return jnp.outer(jnp.array([1 + t, y[1]]), jnp.array([1, y[0] if turning else 1]))

    def f(t, y, _):
        return jnp.array([-(1 + t) * y[0], -y[1] * y[0] + y[1] - y[0] ** 2])

    a = jaxode.solve(f, (0, 1), np.ones(2), mass=mass, rtol=1e-9).check().y[0]
    np.testing.assert_allclose(np.log(a) + (a**2 - 1 if turning else 2 * a - 2), -1, rtol=1e-6)


@pytest.mark.slow
def test_a_mechanism_with_a_mass_function():
    """The pendulum, with both of its momentum equations mixed by a matrix that turns with it."""
    problem = DAES["pendulum3"]

    def mass(t, y, _):
        return jnp.asarray(problem.mass).at[2:4, 2:4].set(jnp.array([[2 + y[0], y[1]], [y[1], 3]]))

    def f(t, y, _):
        value = problem.f(t, y, None)
        return value.at[2:4].set(mass(t, y, None)[2:4, 2:4] @ value[2:4])

    sol = jaxode.solve(f, problem.t_span, problem.y0, mass=mass, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(sol.y[:2], problem.reference[:2], atol=5e-5)


def test_a_mass_that_gains_rank_is_no_success():
    def mass(t, y, _):
        return jnp.diag(jnp.array([1, jnp.maximum(t - 50, 0)]))

    sol = jaxode.solve(lambda t, y, _: jnp.array([1, y[0] - y[1]]), (0, 60), np.zeros(2), mass=mass)
    assert not sol.ok and 49 < sol.t < 51


@pytest.mark.parametrize("transform", [lambda run: run, jax.jit], ids=["eager", "jit"])
def test_a_dose_keeps_the_total_whether_or_not_the_volumes_are_known(transform):
    def run(volumes):
        options = {"mass": lambda t, y, v: jnp.stack([v, 0 * v]), "doses": jaxode.Doses([1.0], [[7.0, 0]])}
        return jaxode.solve(lambda t, c, v: [-c[0] / 2, c[1] - 2 * c[0]], (0, 2), [0, 0], volumes, **options).y

    np.testing.assert_allclose(transform(run)(jnp.array([1.0, 3])), np.exp(-1 / 14) * np.array([1, 2]), rtol=1e-5)


def test_a_mass_function_is_sampled_where_it_is_defined():
    def mass(t, y, _):
        return jnp.diag(jnp.array([jnp.sqrt(y[0] - 273), jnp.sqrt(t - 2), jnp.exp(1 - 1000 / y[2]) * 1000 / y[2] ** 2]))

    def run(y0, t0):
        return jaxode.solve(lambda t, y, _: [-1, 1, 1e-3], (t0, 103), y0, mass=mass, method="tsit5", rtol=1e-8).y

    exact = [273 + 850 ** (2 / 3), 2 * 101**0.5 - 2, 1000 / (1 - np.log(np.exp(-1) + 0.1))]
    np.testing.assert_allclose(jax.jit(run)(np.array([373.0, 0, 500]), 3.0), exact, rtol=1e-6)


@pytest.mark.parametrize("sensitivity", quick_only([None], [None, "forward", "adjoint"]))
def test_a_step_in_a_source_shares_out_charge_as_a_steep_ramp_would(sensitivity):
    """Two capacitors in series leak. With b, the second stores (1 + b v2) times as much for each volt."""

    def run(start, b):
        def f(t, y, p):
            first, second, current = y
            return [current - first, (current - 9 * second) / (1 + p[1] * second), first + second - 10 * (t > p[0])]

        options = {"mass": np.diag([1.0, 9, 0]), "saveat": [1 + 1e-9, 2], "sensitivity": sensitivity or "auto"}
        return jaxode.solve(f, (0, 2), np.zeros(3), (start, b), rtol=1e-8, **options).ys[:, :2]

    if sensitivity is None:
        second = (np.sqrt(100 + 180) - 10) / 9  # The root of 10 - v = 9 (v + v**2 / 2).
        after_the_step = jax.vmap(run, (None, 0))(1.0, np.array([0.0, 1]))[:, 0]
        np.testing.assert_allclose(after_the_step, [[9, 1], [10 - second, second]], rtol=1e-6)
    else:
        assert jax.grad(lambda b: run(1.0, b)[0, 1])(0.0) == pytest.approx(-0.45, rel=1e-5)


@pytest.mark.slow
def test_a_tank_that_starts_empty_beside_a_constraint_of_index_2():
    """XLA does not fold away the zero that meets the root's infinite slope."""

    def f(t, y, args):
        return [y[1], y[0] - t, jnp.sqrt(y[3]), 1.0]

    sol = jaxode.solve(f, (0, 1), np.zeros(4), mass=np.diag([1.0, 0, 1, 1]), method="rodas4", backend="xla")
    np.testing.assert_allclose(sol.y, [1, 1, 2 / 3, 1], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "bdf"])
def test_a_source_that_a_state_switches(method):
    """The last component is a clock. After the step, 10 v1' = -v1."""

    def f(t, y, start):
        first, second, current, clock = y
        return [current - first, current, first + second - 10 * (clock > start), 1.0]

    run = jax.vmap(
        lambda start: jaxode.solve(f, (0, 5), np.zeros(4), start, mass=np.diag([1.0, 9, 0, 1]), method=method)
    )
    starts = np.array([0.0, 1.3, 4.9])
    np.testing.assert_allclose(run(starts).check().y[:, 0], 9 * np.exp((starts - 5) / 10), rtol=2e-5)


@pytest.mark.slow
def test_the_steps_of_a_dae_do_not_depend_on_the_unit_of_time():
    """The derivative of the constraint has one more factor of that unit than the other equations have."""

    def solve(unit):
        def f(t, y, _):
            slow, fast, v1, v2, current = y
            return jnp.array([-fast - v2, 1e4 * (slow - fast), current, current - v2, v1 + v2]) / unit

        return jaxode.solve(f, (0, unit), [1, 0, 0, 0, 0], mass=np.diag([1, 1, 1, 4, 0]), backend="kernel")

    sol = jax.vmap(solve)(np.array([1, 1e-12, 1e11, 1e14])).check()
    np.testing.assert_allclose(sol.y[:, 0], np.exp(-1), rtol=1e-5)
    assert sol.stats.steps.max() < 1.5 * sol.stats.steps[0]


@pytest.mark.slow
def test_kinks_outside_a_differentiated_constraint_are_no_jumps():
    """As jumps they would coincide, and a derivative in the start of one twin would be NaN."""

    def f(t, y, args):
        twins, (charge, current) = y[:2], y[2:]
        return jnp.concatenate([2 - jnp.minimum(twins, 1), jnp.array([current, charge - jnp.sin(t)])])

    def final(first):
        y0 = jnp.array([first, 0, 0, 1])
        return jaxode.solve(f, (0, 2), y0, mass=np.diag([1.0, 1, 1, 0]), rtol=1e-9, atol=1e-12).y

    np.testing.assert_allclose(jax.jacfwd(final)(0.0), [0.5, 0, 0, 0], atol=1e-6)
