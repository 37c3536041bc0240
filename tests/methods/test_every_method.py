"""What every named method must do."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxode
from jaxode import Status
from jaxode.methods import NAMES, named
from jaxode.problems import PROBLEMS
from tests.helpers import FAMILIES, by_family, measured_order, quick_only, smooth, smooth_solution

every_method = pytest.mark.parametrize("name", quick_only(FAMILIES, NAMES))
each_family = pytest.mark.parametrize("name", by_family(NAMES))
each_family_some_quickly = pytest.mark.parametrize("name", by_family(NAMES, quick=("auto", "rodas5p", "bdf")))
UNCONTROLLED = ("lambert_euler", "ashour_hanna")  # They never reject a step.
RICCATI = PROBLEMS["riccati"]
TIMES = np.linspace(1, 2, 14)


def accuracy(name):
    """The error to expect at rtol 1e-8. With error control by step, a method of order p reaches rtol**(p / (p + 1))."""
    return {1: 1e-3, 2: 3e-5}.get(named(name).order, 3e-6)


@every_method
def test_order_of_the_steps_and_of_the_interpolant(name):
    method = named(name) if named(name).order else replace(named(name), order=4)
    span = (0.2, 0.9) if name == "ashour_hanna" else (0.0, 4.0)  # Its fit breaks down where a slope is zero.
    assert measured_order(method, span=span) == pytest.approx(method.order, abs=0.3)
    # These two have published interpolants of lower order. Every other keeps the method's.
    assert measured_order(method, between=True, span=span) > {"radau5": 4, "dop853": 7}.get(name, method.order) - 0.3


def loosely_and_tightly(name, backend):
    options = {"method": name, "saveat": TIMES, "backend": backend}
    sol = jax.vmap(lambda tolerance: RICCATI.solve(rtol=tolerance, atol=tolerance, **options))(jnp.array([1e-4, 1e-8]))
    return sol.check(), *np.abs(sol.ys - RICCATI.exact(TIMES)).max((1, 2))


@every_method
def test_error_falls_with_the_tolerance(name):
    _, loose, tight = loosely_and_tightly(name, "kernel")
    assert tight < min(loose / 30, accuracy(name))


@pytest.mark.slow
@each_family
def test_back_ends_agree(name):
    (kernel, loose, tight), (xla, *_) = (loosely_and_tightly(name, backend) for backend in ("kernel", "xla"))
    np.testing.assert_allclose(kernel.ys[0], xla.ys[0], rtol=0, atol=loose / 100)
    np.testing.assert_allclose(kernel.ys[1], xla.ys[1], rtol=0, atol=tight / 2)
    np.testing.assert_allclose(kernel.stats.steps, xla.stats.steps, rtol=0.05)


def at_rest(a, **options):
    """The solution is constant, so only the derivative has any error to control."""

    def f(t, y, a):
        return jnp.array([a * y[0] - y[0] * y[1], y[0] * y[1] - a * y[1]])

    return jaxode.solve(f, (0.0, 3.0), jnp.ones(2), a, rtol=1e-8, atol=1e-8, max_steps=10**6, **options).y[0]


@each_family_some_quickly
def test_gradient_from_rest(name):
    gradient = jax.grad(at_rest)(1.0, method=name, backend="kernel")
    assert gradient == pytest.approx(1 - np.cos(3) + np.sin(3), abs=3 * accuracy(name))


@pytest.mark.slow
@pytest.mark.parametrize(("sensitivity", "backend"), [("adjoint", "kernel"), ("forward", "xla")])
@each_family
def test_gradient_by_other_routes(name, sensitivity, backend):
    def final(k):
        options = {"method": name, "sensitivity": sensitivity, "backend": backend, "max_steps": 10**6}
        return jaxode.solve(smooth, (0.0, 1.0), smooth_solution(0.0), k, rtol=1e-8, atol=1e-8, **options).y[0]

    assert jax.grad(final)(1.0) == pytest.approx(
        float(jax.grad(lambda k: smooth_solution(1.0, k)[0])(1.0)), abs=3 * accuracy(name)
    )


@pytest.mark.slow
@each_family
def test_it_and_its_gradient_lower_for_accelerators(name):
    both = jax.vmap(lambda a: (at_rest(a, method=name), jax.grad(at_rest)(a, method=name)))
    text = export.export(jax.jit(both), platforms=["cuda", "tpu"])(jnp.ones(4)).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text


def trap(t, y, args):
    kind, rate, end = args
    cases = [
        rate * y,
        jnp.ones_like(y) * rate,
        jnp.where((t >= 0) & (t <= end), rate * y, jnp.nan),
        jnp.where(y > 20, jnp.nan, y),
        -jnp.sqrt(y),
        y * y,
    ]
    return jnp.select([kind == index for index in range(len(cases))], cases)


# Name: kind, rate, t0, t1, y0, and the answer.
TRAPS = {
    "empty span": (0, 1, 0, 0, 1, 1),
    "tiny span": (0, -1e12, 0, 1e-12, 1, np.exp(-1)),
    "huge span": (0, -1e-12, 0, 1e12, 1, np.exp(-1)),
    "backwards": (1, 1, 1, 0, 1, 0),
    "backwards decay": (0, 1, 1, 0, 1, np.exp(-1)),
    "NaN outside the span": (2, 2, 0, 1e-4, 1, np.exp(2e-4)),
    "NaN just beyond the end": (3, 1, 0, np.log(19.9), 1, 19.9),
    "root near zero": (4, 1, 0, 1.9, 1, 0.0025),
    "NaN in args": (0, np.nan, 0, 1, 1, np.nan),
    "before a blow-up": (5, 1, 0, 1, 0.1, 1 / 9),
    "blow-up": (5, 1, 0, 1, 2, np.nan),
    "constant slope": (1, 3, 0, 1, 0, 3),
}


@pytest.mark.parametrize(
    ("backend", "first_step"),
    [
        ("kernel", None),
        pytest.param("kernel", 1.9, marks=pytest.mark.slow),
        pytest.param("xla", None, marks=pytest.mark.slow),
    ],
)
@each_family_some_quickly
def test_awkward_members_are_right_or_fail(name, backend, first_step):
    if name in UNCONTROLLED and first_step:
        pytest.skip("A method that never rejects a step cannot recover from a bad first one.")

    def run(kind, rate, t0, t1, y0):
        # For the last three kinds, the given first step is too long: it meets NaN or a blow-up.
        first = first_step and jnp.where(kind >= 3, first_step, 1e-2 * jnp.abs(t1 - t0) + 1e-30)
        options = {"method": name, "backend": backend, "first_step": first, "saveat": jnp.array([t0, t1])}
        return jaxode.solve(trap, (t0, t1), y0, (kind, rate, t1), rtol=1e-8, atol=1e-10, max_steps=300_000, **options)

    *inputs, expected = np.array(list(TRAPS.values())).T
    sol, place = jax.vmap(run)(*inputs), {label: index for index, label in enumerate(TRAPS)}
    np.testing.assert_allclose(sol.y, expected, rtol=accuracy(name), atol=accuracy(name))
    np.testing.assert_array_equal(sol.ok, ~np.isnan(expected))
    np.testing.assert_array_equal(sol.ys[sol.ok], np.stack([inputs[4], sol.y], axis=1)[sol.ok])
    assert sol.status[place["NaN in args"]] == Status.INVALID_INPUT and sol.stats.steps[place["NaN in args"]] == 0
    assert sol.t[place["blow-up"]] == pytest.approx(0.5, abs=0.01)
    if name not in UNCONTROLLED:
        assert (
            sol.y[place["constant slope"]] == pytest.approx(3, rel=1e-13)
            and sol.stats.steps[place["constant slope"]] <= 10
        )


@each_family
def test_fixed_steps_have_no_unit_of_time(name):
    """It takes 1000 fixed steps, in both directions."""
    spans = jnp.array([1e-12, 1.0, -1e12])
    sol = jax.vmap(
        lambda span: jaxode.solve(lambda t, y, s: -y / s, (0, span), 1.0, span, dt=abs(span) / 1000, method=name)
    )(spans)
    np.testing.assert_array_equal(sol.stats.steps, 1000)
    np.testing.assert_allclose(sol.y, np.exp(-1), rtol=accuracy(name))


@each_family_some_quickly
def test_breakpoints_doses_and_events(name):
    """A narrow pulse between breakpoints, then a dose at a saved time, then a terminal event."""

    def f(t, y, args):
        return -y + jnp.where((t > 1) & (t < 1.05), 20, 0)

    options = {
        "breakpoints": [1, 1.05, 2],
        "doses": jaxode.Doses([2.0], [1.0]),
        "events": [jaxode.Event(lambda t, y, _: y - 0.3)],
    }
    sol = jaxode.solve(
        f, (0, 9), 1.0, method=name, rtol=1e-8, atol=1e-10, saveat=[2], max_steps=10**6, backend="kernel", **options
    )
    at_two = np.exp(-2) + 20 * (np.exp(-0.95) - np.exp(-1))
    assert at_two == pytest.approx(0.512567, abs=1e-6) and sol.status == Status.EVENT
    np.testing.assert_allclose([sol.ys[0], sol.t], [at_two, 2 + np.log((at_two + 1) / 0.3)], rtol=accuracy(name))


BLIND = ("midpoint", "gauss4", "rosenbrock3", "euler_extrapolation")  # They never evaluate f at the end of a step.


@pytest.mark.parametrize(
    "name", [*quick_only(BLIND[:1], BLIND), *by_family([x for x in NAMES if x not in BLIND + UNCONTROLLED], quick=())]
)
def test_a_switch_on_the_state_is_felt_wherever_in_a_step_it_lies(name):
    def f(t, y, args):
        level, kind = args
        x = y[0] - level
        return jnp.array([1.0, kind @ jnp.array([x > 0, jnp.maximum(x, 0), (1 + jnp.tanh(1e7 * x)) / 2])])

    levels, kinds = np.linspace(0.1, 1.9, 24), np.eye(3)
    run = jax.vmap(
        lambda level, kind: jaxode.solve(f, (0, 2), [0, 1], (level, kind), method=name, rtol=1e-8), (0, None)
    )
    sol = jax.vmap(run, (None, 0))(levels, kinds).check()
    exact = 1 + np.stack([2 - levels, (2 - levels) ** 2 / 2, 2 - levels])
    np.testing.assert_allclose(sol.y[..., 1], exact, rtol=10 * accuracy(name))
