"""Roots and fractional powers of states that are zero, or as good as zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxode
from jaxode import Status
from jaxode.frontend.roots import Use, evaluate_roots_safely
from tests.helpers import quick_only, scipy_solution

WRAPPERS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "cond": lambda g: lambda x: lax.cond(x < 100, g, lambda x: x, x),
    "scan": lambda g: lambda x: lax.scan(lambda x, _: (g(x), None), x, length=1)[0],
    "map": lambda g: lambda x: lax.map(g, x[None])[0],
    "while": lambda g: lambda x: lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, g(s[1])), (0, x))[1],
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_roots_are_found_inside_calls_branches_and_loops(wrapper):
    closed = jax.make_jaxpr(lambda t, y: WRAPPERS[wrapper](lambda x: jnp.sqrt(x) + (x / 2) ** 0.7)(y[0]))(
        0.0, np.ones(1)
    )

    def f(x):
        return evaluate_roots_safely(closed, [0.0, x[None]], 0, 1e-9, Use.DERIVATIVE)[0]

    values, slopes = jax.jit(jax.vmap(lambda x: jax.jvp(f, (x,), (1.0,))))(np.array([0, -1e-10, -1e-8, 2]))
    np.testing.assert_allclose(values, [0, 0, np.nan, 2**0.5 + 1])
    np.testing.assert_allclose(slopes[np.array([0, 1, 3])], [0, 0, 8**-0.5 + 0.35])


def test_the_adjoint_of_a_tank_that_fills_under_checkpoint_and_cond():
    def f(t, y, k):
        return k - jnp.stack([WRAPPERS[name](jnp.sqrt)(x) for name, x in zip(("checkpoint", "cond"), y, strict=True)])

    gradient = jax.grad(
        lambda k: jaxode.solve(f, (0, 1), np.zeros(2), k, sensitivity="adjoint", method="tsit5").y.mean()
    )
    assert gradient(1.0) == pytest.approx(0.67351, abs=1e-5)


def chain(t, y, exponent):
    """Five steps from rest, the last of which feeds a Hill term."""
    hill = (y[4] / 0.1) ** exponent
    return jnp.concatenate([jnp.append(1.0 * (t > 1), y[:4]) - y[:5], (hill / (1 + hill))[None]])


def chain_by_scipy(exponent):
    clipped = lambda t, y, exponent: chain(2.0, jnp.maximum(y, 0), exponent)  # noqa: E731
    return scipy_solution(clipped, (1, 6), np.zeros(6), exponent).y[-1, -1]


@pytest.mark.parametrize("method", quick_only(["auto"], ["auto", "dop853", "bdf", "radau5"]))
def test_a_chain_from_rest_feeds_a_fractional_power(method):
    def run(last):
        observe = lambda t, y, exponent: y[4] ** exponent  # noqa: E731
        options = {"saveat": 1 + np.geomspace(1e-6, 5, 40), "observe": observe, "method": method}
        return jaxode.solve(chain, (0, 6), jnp.zeros(6).at[4].set(last), 3.5, **options)

    sol = jax.vmap(run)(np.array([0, -1e-20, -1e-6]))
    assert sol.status.tolist() == [Status.SUCCESS, Status.SUCCESS, Status.NOT_FINITE]
    np.testing.assert_allclose(sol.y[:2, -1], chain_by_scipy(3.5), rtol=2e-5)
    assert np.all(np.isfinite(sol.ys[:2]))


@pytest.mark.parametrize("sensitivity", quick_only(["forward"], ["forward", "adjoint"]))
def test_the_gradient_in_its_exponent(sensitivity):
    def final(exponent):
        options = {"saveat": [0.5], "observe": lambda t, y, n: y[4] ** n, "sensitivity": sensitivity, "method": "tsit5"}
        sol = jaxode.solve(chain, (0, 6), jnp.zeros(6).at[4].set(-1e-20), exponent, rtol=1e-8, **options)
        return sol.y[-1] + sol.ys[0]

    expected = [(chain_by_scipy(n + 1e-3) - chain_by_scipy(n - 1e-3)) / 2e-3 for n in (4.0, 3.5)]
    np.testing.assert_allclose(jax.vmap(jax.grad(final))(np.array([4.0, 3.5])), expected, rtol=1e-4)


@pytest.mark.parametrize("method", quick_only(["taylor"], ["taylor", "obrechkoff", "liniger_willoughby", "irks"]))
def test_methods_that_use_higher_derivatives_start_where_there_are_none(method):
    def f(t, y, args):
        return jnp.array([1 - jnp.linalg.norm(y[:1]) * y[0], jnp.sqrt(y[0])])

    sol = jaxode.solve(f, (0, 1), [0, 0], method=method, rtol=1e-8)
    root = np.sqrt(np.tanh(1))
    np.testing.assert_allclose(sol.y, [np.tanh(1), np.arctanh(root) - np.arctan(root)], rtol=2e-5)


@pytest.mark.slow
def test_a_tangent_that_has_no_finite_slope_does_not_spoil_the_others():
    """The derivative in the last link's start has the integrand t ** -0.9, and comes along with all of y0."""

    def final(start):
        def f(t, y, args):
            return jnp.array([-y[0] + y[3] ** 0.7, 1.0 * (t > 1), y[1], y[2]])

        return jaxode.solve(f, (0, 2), jnp.array([start, 0, 0, 0]), method="tsit5").y[0]

    assert jax.jacfwd(final)(1.0) == pytest.approx(np.exp(-2), rel=1e-5)


@pytest.mark.slow
def test_a_second_derivative_that_is_infinite_and_unused_spoils_no_other():
    """The Jacobian in y0 has a column for the empty tank too. Its level depends on nothing that is asked for."""

    def final(start):
        def f(t, y, _):
            return jnp.array([-(y[0] ** 2), 0.7 - y[1] ** 0.5])

        return jaxode.solve(f, (0, 1), jnp.array([start, 0.0]), method="rodas5p").y[0]

    assert jax.hessian(final)(1.0) == pytest.approx(-2 / 2**3, rel=1e-4)


@pytest.mark.slow
def test_a_second_derivative_by_a_switch_that_a_root_of_zero_lies_behind():
    """The last component is (1 - at) ** 3.1 / 3.1, up to a factor."""

    def final(at):
        def f(t, y, at):
            return jnp.array([jnp.where(t > at, 1.0, 0.0), y[0], y[1], y[2] ** 0.7])

        return jaxode.solve(f, (0, 1), jnp.zeros(4), at, method="rodas5p").y[3] * 6**0.7

    assert jax.hessian(final)(0.4) == pytest.approx(2.1 * 0.6**1.1, rel=1e-3)


@pytest.mark.slow
def test_a_hessian_beside_starting_values_that_have_no_derivative():
    """The last of three integrators is s**3 / 6 at a time s after they are switched on, and feeds a power below 1.

    All of y0 is differentiated, since one entry of it is. With `at`, that is too many numbers to go forwards at first.
    """

    def final(p):
        def f(t, y, at):
            return jnp.array([y[3] ** 0.7, jnp.where(t > at, 1.0, 0), y[1], y[2], 0, 0])

        return jaxode.solve(f, (0, 2), jnp.zeros(6).at[0].set(p[0] ** 2), p[1], method="tsit5").y[0]

    def exact(p):
        return p[0] ** 2 + (2 - p[1]) ** 3.1 / 3.1 / 6**0.7

    p = np.array([1.0, 0.5])
    np.testing.assert_allclose(jax.grad(final)(p), jax.grad(exact)(p), rtol=1e-4)
    np.testing.assert_allclose(jax.hessian(final)(p), jax.hessian(exact)(p), rtol=1e-3, atol=1e-9)


@pytest.mark.slow
def test_the_hessian_of_a_tank_that_fills_from_empty_does_not_depend_on_the_unit_of_time():
    """The other component makes all of y0 an input, and the level has no second derivative in its own start."""

    def level(p, unit):
        def f(t, y, inflow):
            return jnp.array([inflow - jnp.sqrt(y[0]), -y[1]]) / unit

        return jaxode.solve(f, (0, 2 * unit), jnp.array([0, p[1]]), p[0]).y[0]

    def exact(q):
        """The root r of the level obeys t = -2 r - 2 q log(1 - r / q)."""
        r = q / 2
        for _ in range(30):
            r = q * (1 - jnp.exp(-(1 + r) / q))
        return r**2

    hessians = jax.vmap(jax.hessian(level), (None, 0))(np.array([0.8, 1.0]), np.array([1, 1e12, 1e-12]))
    np.testing.assert_allclose(hessians, [np.diag([jax.hessian(exact)(0.8), 0])] * 3, rtol=1e-4, atol=1e-9)


@pytest.mark.slow
def test_the_gradient_through_a_high_root_of_what_starts_at_zero():
    """z' = (k t^3 / 6)^n. So small an n makes that look like a jump at the start, however short the step."""
    n = 0.004

    def z(k):
        f = lambda t, y, k: jnp.array([k, y[0], y[1], y[2] ** n])  # noqa: E731
        return jaxode.solve(f, (0, 2), np.zeros(4), k, sensitivity="adjoint").y[3]

    assert jax.grad(z)(1.0) == pytest.approx(n * 6**-n * 2 ** (3 * n + 1) / (3 * n + 1), rel=1e-4)


UNTAKEN = {
    "a whole power of what is negative": (lambda x, n: x ** (n + 1), 3.0, -1 / 25),
    "a fractional one": (lambda x, n: n * x**n, 2.5, 1 / 3.5**2),
    "a logarithm": (lambda x, n: n * x**4 * jnp.log(x), 2.0, -1 / 25),
    "an overflow": (lambda x, n: n**2 * x**3 * jnp.exp(-1e4 * (x - jnp.abs(x))), 2.0, 1.0),
}


@pytest.mark.slow
@pytest.mark.parametrize(("side", "n", "expected"), UNTAKEN.values(), ids=UNTAKEN)
def test_the_side_of_a_where_that_is_not_taken_spoils_no_gradient(side, n, expected):
    """The derivative in n of the integral of that side over x from 0 to 1. It is also saved where it is not taken."""

    def f(t, y, n):
        return jnp.where(t - 1 > 0, side(t - 1, n), 0)

    def result(n):
        solution = jaxode.solve(f, (0, 2), 0.0, n, saveat=[0.5], observe=f, sensitivity="adjoint")
        return solution.y + solution.ys[0]

    assert jax.grad(result)(n) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_saved_quotient_whose_denominator_overflows():
    def observe(t, y, k):
        return y + 1 / (1 + jnp.exp(1e6 * k * y))

    solve = lambda k: jaxode.solve(lambda t, y, k: -k * y, (0, 1), 1.0, k, saveat=[1.0], observe=observe)  # noqa: E731
    assert jax.grad(lambda k: solve(k).ys[0])(1.0) == pytest.approx(-1 / np.e, rel=1e-5)
