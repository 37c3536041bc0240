from functools import partial

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxode
from jaxode import Event
from jaxode.problems import PROBLEMS
from tests.helpers import decay, matrix, scipy_solution, slow

TIGHT = {"rtol": 1e-9, "atol": 1e-11}


@pytest.fixture(
    params=[
        ("forward", "kernel"),
        ("adjoint", "kernel"),
        matrix(("forward", "xla")),
        slow(("adjoint", "xla")),
    ],
    ids="-".join,
)
def options(request):
    return dict(zip(("sensitivity", "backend"), request.param, strict=True)) | TIGHT


def test_the_error_of_a_derivative_falls_with_the_tolerance(options):
    def final(a, tolerance):
        def f(t, y, a):
            return a * y[0] - y[0] * y[1], y[0] * y[1] - a * y[1]

        return jaxode.solve(f, (0, 10), (1.0, 1.0), a, **options | {"rtol": tolerance, "atol": tolerance}).y[0]

    tolerances = jnp.array([1e-4, 1e-7, 1e-10])
    errors = jax.vmap(jax.grad(final), (None, 0))(1.0, tolerances) - (1 - np.cos(10) + np.sin(10))
    assert np.all(np.abs(errors) < 30 * tolerances)


def test_rejected_steps_leave_no_nan(options):
    gradient = jax.grad(
        lambda k: jaxode.solve(lambda t, y, k: -k * jnp.sqrt(y), (0, 1.9), 1.0, k, first_step=1.9, **options).y
    )(1.0)
    assert gradient == pytest.approx(-0.095, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
def test_a_matrix_of_orders_and_a_species_that_is_absent(sensitivity):
    """JAX gives 0 ** 0 a slope of NaN. Only XLA would meet it here, since the kernel folds it away."""

    def f(t, y, p):
        return jnp.array([-p[0], 0]) * jnp.prod(y ** np.array([[1.0, 0], [0, 0.5]]), axis=1) - y * y[1] ** p[1]

    options = {"method": "tsit5", "sensitivity": sensitivity, "backend": "xla"}
    gradient = jax.grad(lambda p: jaxode.solve(f, (0, 1), np.array([1.0, 0]), p, **options).y[0])(np.array([2.0, 0.5]))
    np.testing.assert_allclose(gradient, [-np.exp(-2), 0], rtol=1e-5)


@pytest.mark.slow
def test_each_member_keeps_to_its_own_span(options):
    def final(p, span):
        return jaxode.solve(
            lambda t, y, p: p * jnp.where((t >= span[0]) & (t <= span[1]), 1, jnp.nan), span, 0.0, p, **options
        ).y

    spans = jnp.array([[0, 1], [0.3, 5.1], [2, 2]])
    np.testing.assert_allclose(jax.vmap(jax.grad(final), (None, 0))(2.0, spans), [1, 4.8, 0])


@pytest.mark.slow
def test_gradients_in_the_times(options):
    def outputs(t0, t1, saveat):
        sol = jaxode.solve(
            lambda t, y, _: jnp.cos(1.5 * t), (t0, t1), 0.0, saveat=saveat, observe=lambda t, y, _: t * y, **options
        )
        return sol.y, sol.ys, sol.t, sol.ts

    def exact(t0, t1, saveat):
        return (
            (jnp.sin(1.5 * t1) - jnp.sin(1.5 * t0)) / 1.5,
            saveat * (jnp.sin(1.5 * saveat) - jnp.sin(1.5 * t0)) / 1.5,
            t1,
            saveat,
        )

    for times in [(0.2, 2.0, jnp.array([0.2, 0.5, 0.5, 2.0])), (2.0, 0.2, jnp.array([1.9, 1.0, 0.5, 0.2]))]:
        for ours, expected in zip(
            *(jax.tree.leaves(jax.jacrev(f, (0, 1, 2))(*times)) for f in (outputs, exact)), strict=True
        ):
            np.testing.assert_allclose(ours, expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
@pytest.mark.parametrize(
    ("outer", "inner"),
    [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev), (jax.jacfwd, jax.jacfwd), (jax.jacrev, jax.jacfwd)],
)
def test_second_derivatives_with_an_integer_in_args(outer, inner, sensitivity):
    def final(x):
        return (
            jaxode.solve(
                lambda t, y, p: -p[0] * p[1] * y,
                (0, x[2]),
                x[1],
                (x[0], jnp.int32(1)),
                method="tsit5",
                sensitivity=sensitivity,
                **TIGHT,
            ).y
            ** 2
        )

    x = jnp.array([0.7, 2.0, 1.0])
    np.testing.assert_allclose(
        outer(inner(final))(x), jax.hessian(lambda x: (x[1] * jnp.exp(-x[0] * x[2])) ** 2)(x), rtol=1e-6
    )


@pytest.mark.slow
def test_a_stiff_hessian_by_different_inputs(options):
    def final(k, y0):
        return jaxode.solve(
            lambda t, y, k: (-k * y[0] ** 2, -1e5 * (y[1] - y[0]) - k * y[0] ** 2), (0, 1), (y0, y0), k, **options
        ).y[1]

    mixed = jax.jit(jax.vmap(jax.jacfwd(jax.grad(final), 1), (0, None)))(jnp.array([1.0, 3.0]), 2.0)
    np.testing.assert_allclose(mixed, [-4 / 27, -4 / 343], rtol=1e-5)


def test_a_failed_member_adds_nothing(options):
    def loss(k):
        sol = jax.vmap(lambda y0: jaxode.solve(lambda t, y, k: k * y * y, (0, 1), y0, k, saveat=[0.9], **options))(
            jnp.array([0.1, 0.2, 2])
        )
        return jnp.sum(jnp.where(sol.ok, sol.y**2 + 0 * sol.ys[:, 0] ** 2, 0))

    assert jax.jit(jax.grad(loss))(1.0) == pytest.approx(2 / 9**3 + 2 / 4**3, rel=1e-7)


def test_a_derivative_that_fails_alone_is_nan_and_the_value_stands(options):
    value, gradient = jax.value_and_grad(
        lambda k: jaxode.solve(lambda t, y, k: jnp.sqrt(k) - y, (0, 1), 1.0, k, **options).y
    )(0.0)
    assert value == pytest.approx(np.exp(-1)) and np.isnan(gradient)


@pytest.mark.slow
def test_the_gradient_in_a_breakpoint(options):
    def final(stop):
        return jaxode.solve(
            lambda t, y, stop: jnp.where(t < stop, -2 * y, 0), (0, 1), 3.0, stop, breakpoints=[stop], **options
        ).y

    assert jax.grad(final)(0.4) == pytest.approx(-6 * np.exp(-0.8), rel=1e-7)


@pytest.mark.slow
def test_event_times_and_resets(options):
    def outputs(x):
        bounce = Event(
            lambda t, y, e: y[0], direction=-1, terminal=False, reset=lambda t, y, e: (y[0], -e * y[1]), keep=1
        )
        apex = Event(lambda t, y, e: y[1] - 0.1, direction=-1)
        sol = jaxode.solve(lambda t, y, e: (y[1], -9.81), (0, 5), (x[0], 0.0), x[1], events=[bounce, apex], **options)
        return jnp.array([sol.events[0].t[0], sol.events[0].y[1][0], sol.t, sol.y[0]])

    def exact(x):
        speed = jnp.sqrt(2 * 9.81 * x[0])
        return jnp.array(
            [speed / 9.81, -speed, (speed + x[1] * speed - 0.1) / 9.81, ((x[1] * speed) ** 2 - 0.01) / 19.62]
        )

    x = jnp.array([2.0, 0.8])
    np.testing.assert_allclose(jax.jacrev(outputs)(x), jax.jacrev(exact)(x), rtol=1e-7, atol=1e-9)
    if options["backend"] == "kernel":
        np.testing.assert_allclose(jax.hessian(outputs)(x), jax.hessian(exact)(x), rtol=1e-6, atol=1e-8)


def test_closed_over_values(options):
    def final(k, c):
        return jaxode.solve(lambda t, y, _: -k * c * y, (0, 1), 1 + 0j, **options).y.real

    expected = jax.grad(lambda k, c: jnp.exp(-k * c).real, (0, 1))(0.5, 1 + 2j)
    np.testing.assert_allclose(jax.jit(jax.grad(final, (0, 1)))(0.5, 1 + 2j), expected, rtol=1e-7)


@pytest.mark.slow
def test_a_component_held_at_zero_forgets_its_past(options):
    def final(x):
        return jaxode.solve(lambda t, y, k: k * (t - 3), (0, 5), x[0], x[1], nonnegative=True, **options).y

    np.testing.assert_allclose(jax.grad(final)(jnp.array([2.5, 1.0])), [0, 2], atol=1e-5)


@pytest.mark.slow
def test_dense_output_is_differentiable():
    gradient = jax.grad(
        lambda k, t0, t: jaxode.solve(decay, (t0, 2), 1.0, k, dense=True, **TIGHT).evaluate(t), (0, 1, 2)
    )(2.0, 0.2, 0.7)
    np.testing.assert_allclose(gradient, np.exp(-1) * np.array([-0.5, 2, -2]), rtol=1e-6)


@pytest.mark.slow
def test_inside_a_scan_and_with_a_resumed_solve():
    def final(k):
        y = jax.lax.scan(lambda y, _: (jaxode.solve(decay, (0, 0.5), y, k, **TIGHT).y, None), 1.0, length=2)[0]
        first = jaxode.solve(decay, (0, 0.5), y, k, method="adams", resume=True, **TIGHT)
        return jaxode.solve(decay, (0.5, 1), first.y, k, method="adams", resume=first, **TIGHT).y

    assert jax.grad(final)(1.0) == pytest.approx(-2 * np.exp(-2), rel=1e-6)


@pytest.mark.parametrize("name", ["robertson", pytest.param("hires", marks=pytest.mark.slow)])
def test_against_differences_of_scipy(name, options):
    problem = PROBLEMS[name]
    low, high = (
        scipy_solution(problem.f, problem.t_span, problem.y0, problem.args * x, atol=1e-18).y[0, -1]
        for x in (0.9999, 1.0001)
    )
    gradient = jax.grad(lambda k: jaxode.solve(problem.f, problem.t_span, problem.y0, k, **options).y[0])(problem.args)
    assert gradient == pytest.approx((high - low) / (2e-4 * problem.args), rel=1e-5)


@pytest.mark.slow
def test_the_adjoint_of_pollution_matches_the_directional_derivative():
    problem = PROBLEMS["pollution"]

    def ozone(k):
        return jaxode.solve(
            problem.f, problem.t_span, problem.y0, k, method="rodas5p", rtol=1e-7, atol=1e-11, backend="kernel"
        ).y[3]

    directions = jnp.diag(problem.args)
    forward = jax.vmap(lambda v: jax.jvp(ozone, (problem.args,), (v,))[1])(directions)
    np.testing.assert_allclose(jax.grad(ozone)(problem.args) * problem.args, forward, rtol=1e-5, atol=1e-9)


def test_the_adjoint_outlasts_its_tape_in_bounded_memory(backend):
    def final(w, max_steps=10**6):
        options = {
            "method": "tsit5",
            "sensitivity": "adjoint",
            "backend": backend,
            "max_steps": max_steps,
            "saveat": [300, 500],
        }
        return (
            jaxode.solve(lambda t, y, w: (w * y[1], -w * y[0]), (0, 500), (0.0, 1.0), w, **options, **TIGHT).ys[0].sum()
        )

    assert jax.grad(final)(1.0) == pytest.approx(500 * np.cos(500) + 300 * np.cos(300), rel=1e-5)
    small, large = (
        jax.jit(jax.grad(final), static_argnums=1).lower(1.0, n).compile().memory_analysis() for n in (100, 10**9)
    )
    assert small.temp_size_in_bytes == large.temp_size_in_bytes


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tsit5", "auto", "rodas5p"])
def test_many_parameters_are_under_error_control_from_rest(method):
    """Nothing moves, and the costate is constant: only the integrals can limit the steps."""
    waves = np.linspace(1, 8, 100)
    gradient = jax.grad(
        lambda p: jaxode.solve(lambda t, y, p: p @ jnp.cos(waves * t), (0, 3), 0.0, p, method=method, **TIGHT).y
    )(jnp.zeros(100))
    np.testing.assert_allclose(gradient, np.sin(3 * waves) / waves, atol=1e-7)


def test_f_with_only_a_reverse_derivative():
    scale = jax.custom_vjp(lambda k, y: -k * y)
    scale.defvjp(lambda k, y: (-k * y, (k, y)), lambda saved, c: (-c * saved[1], -c * saved[0]))
    assert jax.grad(lambda k: jaxode.solve(lambda t, y, k: scale(k, y), (0, 1), 1.0, k).y)(2.0) == pytest.approx(
        -np.exp(-2), rel=1e-5
    )


def fit(loss, start, optimiser, steps):
    def update(carry, _):
        value, gradient = jax.value_and_grad(loss)(carry[0])
        change, state = optimiser.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], change), state), value

    (result, _), losses = jax.jit(lambda: jax.lax.scan(update, (start, optimiser.init(start)), length=steps))()
    return result, losses


@pytest.mark.slow
def test_optax_recovers_robertsons_constants():
    def observed(logs):
        def f(t, y, k):
            a, b, c = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
            return [c - a, a - b - c, b]

        return jnp.log(
            jaxode.solve(f, (0, 1e4), [1, 0, 0], jnp.exp(logs), saveat=np.logspace(-3, 4, 60), atol=1e-12).ys
        )

    truth = np.log([0.04, 3e7, 1e4])
    data = observed(truth) + 0.02 * np.random.default_rng(0).normal(size=(60, 3))
    result, _ = fit(
        lambda logs: jnp.mean((observed(logs) - data) ** 2), truth + np.array([1, -1.5, 1]), optax.adam(0.1), 300
    )
    np.testing.assert_allclose(np.exp(result), np.exp(truth), rtol=0.03)


@pytest.mark.slow
def test_a_neural_ode_learns():
    weights, rest = equinox.partition(
        equinox.nn.MLP(2, 2, 24, 1, activation=jnp.tanh, key=jax.random.key(0)), equinox.is_array
    )
    starts = jax.random.normal(jax.random.key(1), (8, 2))

    def loss(weights):
        ends = jax.vmap(
            lambda y0: jaxode.solve(lambda t, y, net: net(y), (0, 1), y0, equinox.combine(weights, rest), rtol=1e-4).y
        )(starts)
        return jnp.mean((ends - starts[:, ::-1] * jnp.array([1, -1])) ** 2)

    _, losses = fit(loss, weights, optax.adam(0.03), 80)
    assert losses[-1] < losses[0] / 30


@pytest.mark.slow
def test_an_input_that_is_small_by_its_units_and_one_that_only_passes_through_zero(options):
    """A lag with R C = 1e-9 is run until it has long settled; beside it, a state rests but for a tiny drive."""

    def loss(p):
        def f(t, y, p):
            return jnp.array([(1 - y[0]) / (1e3 * p[0]), 1e7 * p[1] * jnp.cos(1e7 * t)])

        sol = jaxode.solve(f, (0, 1e-5), [0, 1], p, saveat=[1e-9], **options | {"rtol": 1e-6, "atol": 1e-9})
        return sol.ys[0, 0] + sol.y.sum()

    np.testing.assert_allclose(jax.grad(loss)(np.array([1e-12, 1e-14])), [-1e12 / np.e, np.sin(100)], rtol=1e-3)


@pytest.mark.slow
def test_newton_iterations_with_a_tolerance_of_zero():
    """The tangent of a dose's time has a tolerance of zero where the times are padded with infinity."""

    def final(times):
        doses = jaxode.Doses(times, np.ones((2, 2)) * [1, 0])
        return jaxode.solve(decay, (0, 1), [1, 0], 1.0, doses=doses, method="radau5", atol=0).y[0]

    np.testing.assert_allclose(jax.grad(final)(np.array([0.5, np.inf])), [np.exp(-0.5), 0], rtol=1e-5)


@pytest.mark.parametrize("output", ["observed", "time", pytest.param("state and time", marks=pytest.mark.slow)])
def test_the_adjoint_keeps_its_accuracy_whatever_the_units_of_an_output(output):
    """y = exp(k sin(40 t) - t), with t in units of 1e-14. At k = 0 the solve has no need to follow the wave."""
    unit, level = 1e-14, np.exp(-2)

    def f(t, y, k):
        return (40 * k * jnp.cos(40 * t / unit) - 1) * y / unit

    def value(k):
        solve = partial(jaxode.solve, f, y0=1.0, args=k, method="tsit5", sensitivity="adjoint")
        if output == "observed":
            return solve((0, 2 * unit), saveat=[2 * unit], observe=lambda t, y, k: y * unit).ys[0] / unit / level
        if output == "time":
            return solve((0, 3 * unit), events=Event(lambda t, y, k: y - level)).t / unit
        sol = solve((0, 2 * unit))
        return sol.y / level + sol.t / unit

    assert jax.grad(value)(0.0) == pytest.approx(np.sin(80), rel=1e-3)


@pytest.mark.parametrize(
    ("sensitivity", "backend", "method"),
    [
        ("adjoint", "kernel", "tsit5"),
        slow("forward", "kernel", "auto"),
        matrix("adjoint", "kernel", "rodas5p"),
        matrix("adjoint", "xla", "tsit5"),
        matrix("forward", "xla", "rodas5p"),
    ],
)
@pytest.mark.parametrize("spelling", ["hill", slow("exp")])
def test_a_denominator_near_or_beyond_the_range_of_floats(spelling, sensitivity, backend, method):
    """y[0] stays where it starts, and drives y[1] at the rate 1 / (1 + (k / y[0]) ** n) / (1 + y[0])."""

    def final(x):
        def f(t, y, x):
            z, k, n = y[0], x[1], x[2]
            if spelling == "hill":
                return jnp.array([0, z**n / ((k**n + z**n) * (1 + z))])
            return jnp.array([0, 1 / ((1 + jnp.exp(n * jnp.log(k / z))) * (1 + z))])

        options = {"sensitivity": sensitivity, "backend": backend, "method": method}
        return jaxode.solve(f, (0, 1), jnp.array([x[0], 0]), x, **options).y[1] + x[0]

    def exact(x):
        return jax.nn.sigmoid(x[2] * jnp.log(x[0] / x[1])) / (1 + x[0]) + x[0]

    members = np.array([[1, 2, 3], [100, 101, 100], [0.01, 0.0101, 100], [0.5, 10, 1000], [1, 1000, 80]])
    np.testing.assert_allclose(jax.vmap(jax.grad(final))(members), jax.vmap(jax.grad(exact))(members), atol=1e-9)


@pytest.mark.slow
def test_the_adjoint_equations_give_the_gradient_in_many_inputs():
    """A `custom_vjp` calls for them. With so many inputs, their integrals are not part of the state."""

    @jax.custom_vjp
    def identity(x):
        return x

    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    rates = np.linspace(0.001, 0.02, 100)
    weights = np.linspace(1, 2, 100)
    gradient = jax.grad(lambda k: jaxode.solve(lambda t, y, k: -(k @ weights) * identity(y), (0, 1), 1.0, k).y)(rates)
    np.testing.assert_allclose(gradient, -weights * np.exp(-rates @ weights), rtol=2e-5)


def test_an_input_that_only_steers_the_solver_has_a_derivative_of_zero():
    def final(rtol):
        return jaxode.solve(lambda t, y, k: -k * y, (0, 1), 1.0, 1.0, rtol=rtol, method="bs3").y

    value, slope = jax.jvp(final, (1e-7,), (1.0,))
    assert value == pytest.approx(np.exp(-1), rel=1e-5) and slope == 0
