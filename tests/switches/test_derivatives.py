"""A derivative through a jump or a kink is right, however that is spelled; or it is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxode
from tests.helpers import matrix, quick_only, scipy_solution, slow

MODES = ["forward", "adjoint"]
# Ways to write sign(x).
SIGNS = {
    "quotient": lambda x: x / jnp.abs(x),
    "shifted quotient": lambda x: ((x + 1) - 1) / jnp.abs((x + 1) - 1),
    "root of a square": lambda x: x / jnp.sqrt(x**2),
    "norm": lambda x: x / jnp.linalg.norm(x[None]),
    "copysign": lambda x: jnp.copysign(1.0, x),
    "argmax": lambda x: 2.0 * jnp.argmax(jnp.array([0, x])) - 1,
    "argsort": lambda x: jnp.array([-1.0, 1])[jnp.argsort(jnp.array([0, x]))[1]],
    "arctan2": lambda x: (jnp.arctan2(x, -1.0) + jnp.arctan(x)) / np.pi,
    "xor": lambda x: 2.0 * ((x > 0) ^ (x > 100)) - 1,
    "slope of a maximum": lambda x: 2 * jax.grad(lambda x: jnp.maximum(x, 0))(x) - 1,
    "repeated knot": lambda x: jnp.interp(x, jnp.array([-9.0, 0, 0, 9]), jnp.array([-1.0, -1, 1, 1])),
    "steep tanh": lambda x: jnp.tanh(x / 1e-9),
    "steep ramp": lambda x: jnp.clip(x / 1e-9, -1, 1),
    "steep quotient": lambda x: x / jnp.sqrt(x**2 + 1e-18),
}


@pytest.mark.parametrize(
    ("sensitivity", "method", "backend"),
    [slow("forward", "tsit5", "auto"), slow("adjoint", "auto", "auto"), matrix("forward", "bdf", "xla")],
)
def test_every_spelling_of_a_sign(sensitivity, method, backend):
    """Each component has a spelling, and crosses zero at its own time."""
    starts = np.linspace(0.3, 1.7, len(SIGNS))

    def f(t, y, args):
        return 2 + jnp.stack([sign(x) for sign, x in zip(SIGNS.values(), y, strict=True)])

    def final(p):
        return jaxode.solve(f, (0, 2), -p * starts, sensitivity=sensitivity, method=method, backend=backend).y

    slopes = jax.jacrev(final)(1.0) / starts
    assert dict(zip(SIGNS, slopes.tolist(), strict=True)) == pytest.approx(dict.fromkeys(SIGNS, -3), rel=1e-3)


@pytest.mark.parametrize("sensitivity", quick_only(["forward"], MODES))
def test_a_jump_that_cannot_be_located_gives_nan_only_if_it_is_crossed(sensitivity):
    def f(t, y, args):
        return 2 + lax.while_loop(lambda n: n < y, lambda n: n + 1, 0.0)

    def final(y0):
        return jaxode.solve(f, (0, 0.2), y0, sensitivity=sensitivity, method="tsit5").y

    values, gradients = jax.vmap(jax.value_and_grad(final))(np.array([0.1, 0.7]))
    np.testing.assert_allclose(values, [0.7, 1.4], rtol=1e-4)
    np.testing.assert_allclose(gradients, [1, np.nan])
    assert "NaN across any other jump" in repr(jaxode.explain(f, (0, 1), 0.0, derivative="grad"))


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", MODES)
def test_a_kink_that_looks_like_a_jump_in_two_equal_components(sensitivity):
    def final(p, y0):
        return jaxode.solve(
            lambda t, y, p: p - jax.nn.hard_tanh(y), (0, 3), y0, p, sensitivity=sensitivity, rtol=1e-8
        ).y[0]

    by_p, by_start = jax.grad(final, (0, 1))(2.0, np.zeros(2))
    np.testing.assert_allclose([by_p, *by_start], [3.5 - np.log(2), 0.5, 0], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("sensitivity", "mode"),
    [("forward", jax.jacfwd), *(pytest.param(x, jax.grad, marks=pytest.mark.slow) for x in MODES)],
)
def test_jumps_that_coincide_spoil_only_the_derivatives_that_would_part_them(sensitivity, mode):
    def final(rate, times):
        def f(t, y, p):
            return p[0] * (t > p[1]) + 3 * (t > p[2])

        return jaxode.solve(f, (0, 2), 0.0, jnp.append(rate, times), sensitivity=sensitivity, method="tsit5").y

    by_rate, by_times = jax.vmap(mode(final, (0, 1)), (None, 0))(2.0, np.array([[0.5, 0.5], [0.5, 1.5]]))
    np.testing.assert_allclose(by_rate, [1.5, 1.5])
    np.testing.assert_allclose(by_times, [[np.nan, np.nan], [-2, -3]])


@pytest.mark.slow
def test_rounding_in_a_tangent_does_not_part_jumps_that_coincide():
    """An exchange of rows can leave such rounding. A direction that is small as a whole does part them."""

    def f(t, y, args):
        return jnp.append(1 + 0.5 * (y[:2] > 1.5), -y[2:])

    def change(direction):
        return jax.jvp(lambda y0: jaxode.solve(f, (0, 1), y0, rtol=1e-8).y[2], (np.ones(12),), (direction,))[1]

    directions = np.pad([[1e-17, 0, 1], [1e-10, 0, 1], [1e-17, 0, 0]], ((0, 0), (0, 9)))
    changes = [change(direction) for direction in directions]
    np.testing.assert_allclose(changes, [1 / np.e, np.nan, np.nan], rtol=1e-6)


# Ways to write max(x, 0).
KINKS = [
    lambda x: jnp.maximum(x, 0),
    jax.nn.relu,
    lambda x: (x + jnp.abs(x)) / 2,
    lambda x: jnp.where(x > 0, x, 0),
    lambda x: jnp.max(jnp.array([x, 0])),
    lambda x: jnp.interp(x, jnp.array([-9.0, 0, 9]), jnp.array([0.0, 0, 9])),
]


@pytest.mark.parametrize(
    ("sensitivity", "backend"),
    [slow("forward", "auto"), matrix("adjoint", "auto"), matrix("forward", "xla")],
)
def test_second_derivatives_through_kinks_on_time_and_on_the_state(sensitivity, backend):
    """y' = max(t - s p, 0) gives (2 - s p)**2 / 2. The last component is a clock."""
    shares = np.linspace(0.4, 1.5, 2 * len(KINKS)).reshape(2, -1)

    def f(t, y, p):
        rates = [
            kink(now - s * p)
            for now, own in zip((t, y[-1]), shares, strict=True)
            for kink, s in zip(KINKS, own, strict=True)
        ]
        return jnp.stack([*rates, 1.0])

    def total(p):
        options = {"sensitivity": sensitivity, "backend": backend, "method": "tsit5"}
        return jaxode.solve(f, (0, 2), np.zeros(shares.size + 1), p, **options).y.sum()

    assert jax.hessian(total)(1.0) == pytest.approx(np.sum(shares**2), rel=1e-6)


def test_a_second_derivative_through_one_kink():
    def final(p):
        return jaxode.solve(lambda t, y, p: jnp.maximum(t - p, 0), (0, 2), 0.0, p, method="tsit5").y

    assert jax.hessian(final)(1.0) == pytest.approx(1)


@pytest.mark.slow
def test_smooth_functions_that_are_written_with_kinks_have_second_derivatives():
    def final(y0):
        return jaxode.solve(lambda t, y, _: 1 + jax.nn.softplus(y) - jax.nn.softplus(-y), (0, 1), y0, method="tsit5").y

    hessian = jax.hessian(lambda y0: final(y0).prod())(np.full(2, -0.5))
    np.testing.assert_allclose(hessian, np.e**2 * (1 - np.eye(2)), atol=1e-4)


@pytest.mark.parametrize("case", quick_only(["unlocated"], ["unlocated", "held at zero", "coincident"]))
def test_a_second_derivative_that_cannot_be_had_is_nan(case):
    f, options = {
        "unlocated": (lambda t, y, p: lax.cummax(jnp.array([0, t - p]))[1], {}),
        "held at zero": (lambda t, y, p: t - p, {"nonnegative": True}),
        "coincident": (lambda t, y, p: 1.0 * (t > p) + 3 * (t > 1), {}),
    }[case]
    assert np.isnan(jax.hessian(lambda p: jaxode.solve(f, (0, 2), 0.0, p, method="tsit5", **options).y)(1.0))
    if case == "unlocated":
        assert "second derivatives are NaN" in repr(jaxode.explain(f, (0, 2), 0.0, 1.0))


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", quick_only(["forward"], MODES))
def test_an_event_whose_condition_jumps_across_zero(sensitivity):
    conditions = [lambda t, y, k: jnp.floor(t / k) - 0.5 + 0.01 * t, lambda t, y, k: jnp.sign(y - 3 * k)]

    def times(k):
        events = [jaxode.Event(condition, terminal=False, keep=1) for condition in conditions]
        sol = jaxode.solve(lambda *_: 2.0, (0, 3), 0.0, k, events=events, sensitivity=sensitivity, method="tsit5")
        return sol.events[0].t[0] + 10 * sol.events[1].t[0]

    np.testing.assert_allclose(jax.value_and_grad(times)(0.7), [16 * 0.7, 16])


@pytest.mark.parametrize("sensitivity", quick_only(["forward"], MODES))
def test_a_derivative_that_cancels_within_a_narrow_pulse_is_right_or_nan(sensitivity):
    def final(start, width):
        def f(t, y, p):
            return -y + jnp.exp(-(((t - p[0]) / p[1]) ** 2)) / (p[1] * np.pi**0.5)

        return jaxode.solve(f, (0, 2), 0.0, (start, width), sensitivity=sensitivity, method="tsit5").y

    gradients = jax.vmap(jax.grad(final), (None, 0))(1.0, np.array([1e-2, 1e-9]))
    np.testing.assert_allclose(gradients, [1 / np.e, np.nan], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", MODES)
def test_a_second_derivative_in_the_place_of_a_front_is_right_or_nan(sensitivity):
    def final(level, width):
        def f(t, y, p):
            return jnp.array([1.0, (1 + jnp.tanh((y[0] - p[0]) / p[1])) / 2 - y[1]])

        return jaxode.solve(f, (0, 2), [0, 0], (level, width), sensitivity=sensitivity, method="tsit5", rtol=1e-8).y[1]

    np.testing.assert_allclose(
        jax.vmap(jax.hessian(final), (None, 0))(1.0, np.array([1e-2, 1e-9])), [-1 / np.e, np.nan], rtol=1e-3
    )


@pytest.mark.slow
def test_the_adjoint_never_meets_the_point_where_a_quotient_is_undefined():
    def final(level):
        def f(t, y, level):
            return 2 + (y - level) / jnp.abs(y - level)

        return jaxode.solve(f, (0, 3), 0.0, level, method="rodas5p", sensitivity="adjoint", rtol=1e-7).y

    np.testing.assert_allclose(jax.vmap(jax.grad(final))(np.linspace(0.3, 2.9, 200)), -2, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", quick_only(["forward"], MODES))
@pytest.mark.parametrize("has_event", quick_only([False], [False, True]))
def test_a_second_derivative_is_nan_only_if_the_state_crosses_a_jump_written_as_a_quotient(sensitivity, has_event):
    """Beside zero, the second derivative of x / |x| is a difference of terms of size 1 / x**2."""

    def final(root, t1):
        def f(t, y, level):
            return 2 + 0.7 * (y - level) / jnp.abs(y - level)

        events = [jaxode.Event(lambda t, y, level: y - level, terminal=False)] * has_event
        sol = jaxode.solve(f, (0, t1), root - 1, root**2, events=events, method="tsit5", sensitivity=sensitivity)
        return sol.y**2, sol.ok

    over_roots = jax.vmap(jax.hessian(final, has_aux=True), (0, None))
    hessians, are_ok = jax.vmap(over_roots, (None, 0))(np.linspace(1, 1.5, 50), np.array([0.5, 3]))
    np.testing.assert_allclose(hessians[0], 2, rtol=1e-5)
    # An event may leave the state exactly where f is 0 / 0, and then the solve itself fails.
    assert are_ok[1].any() and np.isnan(hessians[1, are_ok[1]]).all()


@pytest.mark.slow
def test_a_second_derivative_passes_a_quotient_that_does_not_jump():
    def final(level):
        def f(t, y, level):
            return jnp.array([1.0, (y[0] - level) ** 3 / jnp.abs(y[0] - level)])

        return jaxode.solve(f, (0, 3), jnp.zeros(2), level, method="tsit5").y[1]

    assert jax.hessian(final)(1.1) == pytest.approx(2 * (3 - 1.1) - 2 * 1.1, rel=1e-4)


@pytest.mark.slow
def test_the_adjoint_of_a_dae_never_meets_the_origin_of_an_arctan2():
    """The height relaxes towards 0.3 down to the level a, and then towards 0. It ends at a e^-3 / (a - 0.3)."""

    def final(level):
        def f(t, y, level):
            height, position, speed, force = y
            switch = jnp.arctan2(0.0, level - height) / np.pi
            return jnp.array([0.3 * switch - height, speed, -force - level, position - jnp.sin(t) + t])

        options = {"mass": np.diag([1.0, 1, 1, 0]), "method": "rodas5p", "sensitivity": "adjoint"}
        return jaxode.solve(f, (0, 3), jnp.array([1.3, 0, 0, 0]), level, **options).y[0]

    levels = np.linspace(0.5, 1.2, 20)
    np.testing.assert_allclose(jax.vmap(jax.grad(final))(levels), -0.3 * np.exp(-3) / (levels - 0.3) ** 2, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", MODES)
def test_a_front_that_falls_between_the_stages_of_a_step(sensitivity):
    """Where it falls is a matter of chance, so there are many members. y relaxes towards 0.4 / k, and then to 0."""

    def final(k):
        def f(t, y, k):
            return 0.4 * (1 + jnp.tanh((y - 0.9) / 1e-9)) / 2 - k * y

        return jaxode.solve(f, (0, 2), 1.5, k, method="tsit5", sensitivity=sensitivity).y

    def exact(k):
        return 0.9 * jnp.exp(-2 * k) * (1.5 - 0.4 / k) / (0.9 - 0.4 / k)

    rates = np.linspace(0.8, 1.8, 501)
    np.testing.assert_allclose(jax.vmap(jax.grad(final))(rates), jax.vmap(jax.grad(exact))(rates), rtol=1e-3)


@pytest.mark.parametrize("spelling", [slow("quotient"), *map(matrix, ["shifted quotient", "root of a square", "norm"])])
def test_rounding_beside_a_jump_does_not_reach_the_adjoint_of_a_stiff_method(spelling):
    """A step of a Rosenbrock method holds the Jacobian, so its derivative holds the second derivatives of f."""

    def final(level):
        def f(t, y, level):
            return jnp.array([0.7 * SIGNS[spelling](y[1] - level) - y[0], 1.0])

        return jaxode.solve(f, (0, 3), [0, 0], level, method="rodas5p", sensitivity="adjoint").y[0]

    levels = np.linspace(0.3, 2.9, 400)
    np.testing.assert_allclose(jax.vmap(jax.grad(final))(levels), -1.4 * np.exp(levels - 3), rtol=1e-3)


@pytest.mark.parametrize("sensitivity", [slow("forward"), matrix("adjoint")])
def test_a_tangent_that_leaves_zero_at_the_foot_of_a_steep_ramp(sensitivity):
    def final(level):
        def f(t, y, level):
            return jnp.array([0.7 * SIGNS["steep ramp"](y[1] - level) - y[0], 1.0])

        return jaxode.solve(f, (0, 3), [0, 0], level, method="tsit5", sensitivity=sensitivity).y[0]

    levels = np.linspace(0.3, 1.9, 200)
    np.testing.assert_allclose(jax.vmap(jax.grad(final))(levels), -1.4 * np.exp(levels - 3), rtol=1e-3)


@pytest.mark.slow
def test_a_kink_whose_margin_xla_rounds_in_two_ways():
    def final(k):
        def f(t, y, p):
            return -p[0] * y + 0.479 * 50 * (1 + jax.nn.hard_tanh((y - p[1]) / 50 - 1))

        return jaxode.solve(f, (0, 5), 1.465, (k, 0.903), method="tsit5", backend="xla", rtol=1e-7, atol=1e-10).y

    def exact(k):
        rest = 0.479 * 0.903 / (0.479 - k)
        return 0.903 * jnp.exp(-k * (5 - jnp.log((1.465 - rest) / (0.903 - rest)) / (k - 0.479)))

    hessian = jax.jit(jax.jacfwd(jax.jacfwd(final)))
    for k in (0.6, 0.7, 0.8):
        assert hessian(k) == pytest.approx(float(jax.hessian(exact)(k)), rel=1e-4)


@pytest.mark.parametrize("source_of_nan", [slow("mass"), slow("overflow"), matrix("root")])
def test_a_slope_of_nan_in_f_does_not_hide_a_front(source_of_nan):
    """y' = size - y above 0.8, and -y below. The mass is 1, and the root is that of a component which stays at 0."""

    def final(size):
        def f(t, y, size):
            x = (y[0] - 0.8) / 1e-9
            on = 1 / (1 + jnp.exp(-x)) if source_of_nan == "overflow" else (1 + jnp.tanh(x)) / 2
            return jnp.array([size * on - y[0] + (jnp.sqrt(y[1]) if source_of_nan == "root" else 0), -y[1]])

        mass = (lambda t, y, _: jnp.diag(jnp.array([1, 1 + t]))) if source_of_nan == "mass" else None
        return jaxode.solve(f, (0, 3), [1.5, 0], size, method="rodas5p", mass=mass, rtol=1e-7).y[0]

    sizes = np.linspace(0.1, 0.5, 9)
    np.testing.assert_allclose(jax.vmap(jax.grad(final))(sizes), 0.56 * np.exp(-3) / (0.8 - sizes) ** 2, rtol=1e-3)


@pytest.mark.slow
def test_the_adjoint_through_a_steep_front_whose_place_is_in_small_units():
    """f does not feel the place at most times, so its slope there cannot tell how far the probe should move it."""

    def final(at, unit, rtol):
        def f(t, y, at):
            return 40 * (1 + jnp.tanh((t - at / unit) / 1e-9)) / 2 - y

        options = {"method": "rodas5p", "sensitivity": "adjoint", "rtol": rtol, "atol": 1e-3 * rtol}
        return jaxode.solve(f, (0, 2), 1.0, at * unit, **options).y

    places, units, rtols = (x.ravel() for x in np.meshgrid([0.4, 0.803, 1.3], [1e-9, 1e-12], [1e-8, 1e-9]))
    np.testing.assert_allclose(jax.vmap(jax.grad(final))(places, units, rtols), -40 * np.exp(places - 2), rtol=1e-4)


@pytest.mark.parametrize("method", [slow("rodas5p"), matrix("auto"), matrix("dop853")])
@pytest.mark.parametrize("shape", ["fronts", "bell"])
def test_a_size_in_small_units_does_not_hide_the_place_of_its_pulse_from_the_adjoint(shape, method):
    """The pulse adds its size to y. Its width w adds a factor: exp(w^2 / 2), or sinh(w / 2) / (w / 2)."""
    width = 0.008

    def final(size, at, unit):
        def f(t, y, p):
            x = t - p[1]
            box = (jnp.tanh((x + width / 2) / 1e-9) - jnp.tanh((x - width / 2) / 1e-9)) / 2
            bell = jnp.exp(-((x / width) ** 2) / 2) / np.sqrt(2 * np.pi)
            return p[0] / unit * (box if shape == "fronts" else bell) / width - y

        return jaxode.solve(f, (0, 2), 1.0, (size * unit, at), method=method, sensitivity="adjoint", rtol=1e-8).y

    places, units = (x.ravel() for x in np.meshgrid([0.4, 0.803, 1.3], [1, 1e-6, 1e-12]))
    gain = np.sinh(width / 2) / (width / 2) if shape == "fronts" else np.exp(width**2 / 2)
    for slope in jax.vmap(jax.grad(final, (0, 1)), (None, 0, 0))(1.0, places, units):
        np.testing.assert_allclose(slope, gain * np.exp(places - 2), rtol=2e-4)


@pytest.mark.parametrize(("method", "unit"), [slow("rk4", 1.0), matrix("bdf", 1e-11)])
def test_a_second_derivative_that_grows_large_in_a_pulse_keeps_its_digits(method, unit):
    """The pulse adds 1 to y, and the derivative reaches 30,000 on the way. These methods' errors are near rtol."""
    width = 0.004

    def final(at):
        def f(t, y, at):
            return jnp.exp(-(((t - at / unit) / width) ** 2)) / (width * np.pi**0.5) - y

        return jaxode.solve(f, (0, 1), 1.0, at, method=method, rtol=1e-7).y

    assert jax.hessian(final)(0.4 * unit) * unit**2 == pytest.approx(np.exp(-0.6 + width**2 / 4), rel=1e-3)


@pytest.mark.slow
def test_a_second_derivative_is_nan_where_rounding_blurs_a_steep_front():
    """The front is so slight, and rtol so tight, that error control alone would leave enough digits."""

    def final(start, width):
        def f(t, y, args):
            return -1 - 5e-4 * (1 - jnp.tanh((y - 0.5) / width)) / 2

        return jaxode.solve(f, (0, 1), start, rtol=1e-10, atol=1e-13).y

    sharp, gentle = jax.vmap(jax.hessian(final), (None, 0))(1.0, np.array([1e-9, 1e-3]))
    assert np.isnan(sharp) and abs(gentle) < 1e-6


@pytest.mark.slow
def test_a_second_derivative_survives_a_pulse_in_which_its_tolerance_was_tightened():
    widths = np.array([5e-3, 1e-3, 1e-6])

    def final(at, width):
        def f(t, y, at):
            return -0.6 * y + 0.3 / width * jnp.exp(-(((t - at) / width) ** 2))

        return jaxode.solve(f, (3, 9), 1.5, at).y

    exact = 0.36 * 0.3 * np.sqrt(np.pi) * np.exp(-0.6 * 2.4 + 0.09 * widths**2)
    np.testing.assert_allclose(jax.vmap(jax.hessian(final), (None, 0))(6.6, widths), exact * [1, 1, np.nan], rtol=1e-4)


@pytest.mark.slow
def test_short_steps_at_a_kink_within_a_pulse_do_not_make_the_pulse_look_narrow():
    def f(t, y, at):
        return -0.724 * y + 0.496 * jnp.maximum(y - 0.837, 0) - 0.573 / 0.012 * jnp.exp(-(((t - at) / 0.012) ** 2))

    def final(at):
        return jaxode.solve(f, (0, 6), 1.594, at, method="rodas4", rtol=1e-7, atol=1e-10).y

    ends = [scipy_solution(f, (0, 6), [1.594], at, "DOP853", max_step=0.01).y[0, -1] for at in (0.929, 0.93, 0.931)]
    assert jax.hessian(final)(0.93) == pytest.approx(np.diff(ends, 2)[0] / 1e-6, rel=1e-3)


QUOTIENTS = {name: SIGNS[name] for name in ("quotient", "root of a square", "norm")}
QUOTIENTS |= {"inverse": lambda x: jnp.abs(x) / x, "scaled": lambda x: 0.3 * x / jnp.abs(x) / 0.3}


@pytest.mark.parametrize("on_state", [False, slow(True)])
@pytest.mark.parametrize("name", quick_only(["quotient"], QUOTIENTS))
def test_a_sign_written_as_a_quotient_adds_no_rounding_to_the_adjoint_in_a_tiny_input(name, on_state):
    def f(t, y, at):
        return jnp.array([QUOTIENTS[name]((y[1] if on_state else t) - at / 1e-12) - y[0], 1])

    def last(at):
        return jaxode.solve(f, (0, 3), np.array([1.0, 0]), at, method="tsit5", rtol=1e-8, sensitivity="adjoint").y[0]

    assert jax.grad(last)(1.7e-12) == pytest.approx(-2e12 * np.exp(-1.3), rel=1e-6)


# Ways to write sign(a - b): as a kink that is divided by zero; and, below, as a pole inside a function that levels out.
DIVIDED_KINKS = {
    "abs": lambda a, b: jnp.abs(a - b) / (a - b),
    "abs, reversed": lambda a, b: -jnp.abs(a - b) / (b - a),
    "abs, by a reciprocal": lambda a, b: jnp.abs(a - b) * (a - b) ** -1.0,
    "maximum": lambda a, b: 2 * (jnp.maximum(a, b) - b) / (a - b) - 1,
    "maximum of both signs": lambda a, b: (a - b) / jnp.maximum(a - b, b - a),
    "where": lambda a, b: (a - b) / jnp.where(a > b, a - b, b - a),
    "reduction": lambda a, b: 2 * jnp.max(jnp.array([a - b, 0])) * (1 / (a - b)) - 1,
    "interp": lambda a, b: jnp.interp(a - b, jnp.array([-9.0, 0, 9]), jnp.array([0.0, 0, 18])) / (a - b) - 1,
}
SATURATED_POLES = {
    "arctan": lambda a, b: (jnp.arctan(1 / (a - b)) + jnp.arctan(a - b)) * 2 / np.pi,
    "tanh": lambda a, b: jnp.tanh(100 / (a - b)),
    "sawtooth": lambda a, b: (a - b - 2 * jnp.arctan(jnp.tan((a - b + np.pi) / 2))) / np.pi,
}


@pytest.mark.parametrize(
    ("on_state", "sensitivity"),
    [slow(False, "forward"), slow(False, "adjoint"), slow(True, "forward"), matrix(True, "adjoint")],
)
def test_a_division_by_zero_makes_a_jump_of_what_is_continuous(on_state, sensitivity):
    """Each spelling is the sign of a - b, and drives its own component, at its own time."""
    signs = DIVIDED_KINKS if on_state else DIVIDED_KINKS | SATURATED_POLES
    offsets = np.linspace(0, 1, len(signs))

    def f(t, y, at):
        now = y[-1] if on_state else t
        return jnp.append(jnp.stack([sign(now, at + x) for sign, x in zip(signs.values(), offsets, strict=True)]), 1)

    def final(at):
        return jaxode.solve(f, (0, 3), np.zeros(len(signs) + 1), at, method="tsit5", sensitivity=sensitivity).y[:-1]

    slopes = jax.jacrev(final)(1.1)
    assert dict(zip(signs, slopes.tolist(), strict=True)) == pytest.approx(dict.fromkeys(signs, -2), rel=1e-4)


@pytest.mark.slow
def test_a_second_derivative_through_both_ends_of_a_clamp():
    """The state falls at a rate k to 2, decays at k y / 2 to 1, and then falls at k / 2."""

    def final(k):
        return jaxode.solve(lambda t, y, k: -k / 2 * lax.clamp(1.0, y, 2.0), (0, 3), 3.0, k, rtol=1e-9).y

    def third_phase(k):
        return 1 - (3 * k - 1 - 2 * np.log(2)) / 2

    assert final(1.0) == pytest.approx(third_phase(1.0), rel=1e-6)
    assert jax.grad(final)(1.0) == pytest.approx(-1.5, rel=1e-6)
    assert jax.hessian(final)(1.0) == pytest.approx(0, abs=1e-5)
