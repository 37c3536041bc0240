"""Special functions in the kernel: their values against mpmath, their corner cases against XLA, and in solves."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats
from scipy import special as reference
from scipy.integrate import solve_ivp

import jaxode
from jaxode.algebra.sparsity import find_pattern
from jaxode.compiler import cost, passes
from jaxode.compiler.graph.operations import Invoke, Repeat, While, walk
from tests.cuda.emulator import emulated
from tests.helpers import matrix, on_kernel, quick_only

COUNT = 120
CORNERS = [0.0, -0.0, 1.0, 2.0, 3.0, 0.5, -0.5, -1.0, -2.0, -2.5, np.inf, -np.inf, np.nan]


def samples():
    """For each primitive: its exact form, its arguments, its tolerance, and the size below which that is absolute."""
    random = np.random.default_rng(0)

    def decades(low, high, count=COUNT):
        return 10 ** random.uniform(low, high, count)

    def mixed(*kinds):
        return np.concatenate([kind[: COUNT // len(kinds)] for kind in kinds])

    def lower(a, x):
        return mpmath.gammainc(a, 0, x, regularized=True) if x < a else 1 - upper(a, x)

    def upper(a, x):
        return mpmath.gammainc(a, x, regularized=True) if x >= a else 1 - lower(a, x)

    def slope(a, x):
        tail = (lambda a: lower(a, x)) if x < a else (lambda a: -upper(a, x))
        return (tail(a * (1 + mpmath.mpf(1e-12))) - tail(a * (1 - mpmath.mpf(1e-12)))) / (2 * a * 1e-12)

    def zeta(s, q):
        with mpmath.workdps(30 + int(s * np.log10(max(float(q), 1)))):  # Its error is absolute.
            return mpmath.zeta(s, q)

    def beta(a, b, x):
        return mpmath.betainc(a, b, 0, x, regularized=True)

    signs = random.choice([-1, 1], COUNT)
    positive = mixed(decades(-30, 30), random.uniform(0, 12, COUNT), random.choice([1, 2], COUNT) + decades(-6, -1))
    line = mixed(positive[::3], -decades(-8, 4), random.uniform(-12, 12, COUNT))
    wide = signs * mixed(decades(-20, 20), random.uniform(0, 30, COUNT))
    inside = signs * mixed(decades(-30, 0), random.uniform(0, 1, COUNT), 1 - decades(-15.9, 0))
    shape = mixed(decades(-8, 0), decades(-1, 1.5), random.integers(1, 15, COUNT), decades(1, 3.5))
    around = np.abs(shape + 3 * np.sqrt(shape + 1) * random.normal(size=COUNT))
    shapes = np.where(np.arange(COUNT) % 4, around, decades(-3, 1.5) + shape * (shape > 30))
    a = decades(-2, 2.5)
    b = decades(-2, 2.5)
    orders = random.integers(1, 7, COUNT).astype(float)
    return {
        "lgamma": (lax.lgamma, mpmath.loggamma, [positive], 2e-15, 0),
        "reflected lgamma": (lax.lgamma, lambda x: mpmath.loggamma(x).real, [line], 3e-15, 1),
        "digamma": (lax.digamma, mpmath.digamma, [line], 3e-15, 1),
        "polygamma": (lax.polygamma, lambda n, x: mpmath.psi(int(n), x), [orders, decades(-3, 5)], 3e-15, 0),
        "reflected trigamma": (lax.polygamma, mpmath.psi, [np.ones(COUNT), -decades(-3, 2.3)], 3e-15, 0),
        "zeta": (lax.zeta, zeta, [1 + decades(-5, 2), decades(-0.3, 2)], 3e-15, 0),
        "erf_inv": (lax.erf_inv, mpmath.erfinv, [inside], 1e-15, 0),
        "i0e": (lax.bessel_i0e, lambda x: mpmath.besseli(0, x) * mpmath.exp(-abs(x)), [wide], 3e-15, 0),
        "i1e": (lax.bessel_i1e, lambda x: mpmath.besseli(1, x) * mpmath.exp(-abs(x)), [wide], 3e-15, 0),
        "igamma": (lax.igamma, lower, [shape, shapes], 5e-14, 0),
        "igammac": (lax.igammac, upper, [shape, shapes], 5e-14, 0),
        "igamma_grad_a": (lax.igamma_grad_a, slope, [shape, shapes], 1e-13, 0),
        "betainc": (lax.betainc, beta, [a, b, np.clip(random.beta(a, b), 1e-6, 1 - 1e-6)], 1e-13, 0),
    }


@pytest.mark.parametrize("dtype", quick_only([np.float64], [np.float64, np.float32]))
def test_values_are_accurate(dtype):
    cases = samples()
    arguments = [np.stack(case[2], axis=1).astype(dtype) for case in cases.values()]
    results = on_kernel(lambda *rows: [c[0](*row) for c, row in zip(cases.values(), rows, strict=True)], *arguments)
    for (name, (_, exact, _, tolerance, floor)), rows, result in zip(cases.items(), arguments, results, strict=True):
        with mpmath.workdps(45):
            expected = np.array([float(exact(*map(mpmath.mpf, row.tolist()))) for row in rows])
        usable = (np.abs(expected) > np.finfo(dtype).tiny) & (np.abs(expected) < np.finfo(dtype).max)
        errors = np.abs(np.asarray(result)[usable] - expected[usable]) / np.maximum(np.abs(expected[usable]), floor)
        assert result.dtype == dtype and usable.sum() > COUNT / 2, name
        assert errors.max() < max(tolerance, np.finfo(dtype).eps), name


def test_corner_cases_are_as_in_xla():
    def functions(a, b, x):
        single = [lax.lgamma, lax.digamma, lax.erf_inv, lax.bessel_i0e, lax.bessel_i1e]
        double = [lax.polygamma, lax.zeta, lax.igamma, lax.igammac, lax.igamma_grad_a]
        results = {f.__name__: f(x) for f in single} | {f.__name__: f(a, x) for f in double}
        return results | {"betainc": lax.betainc(a, b, x), "nextafter": lax.nextafter(a, x).view(np.int64)}

    a, b, x = np.array(list(itertools.product(CORNERS, repeat=3))).T
    results = on_kernel(functions, a, b, x)
    expected = jax.jit(functions)(a, b, x)
    for name, limit in ("igamma", reference.gammainc), ("igammac", reference.gammaincc):
        # Where a is 0 or infinite, XLA gives the limit for some x and NaN for others.
        expected[name] = np.where(np.isnan(expected[name]) & (x >= 0), limit(a, x), expected[name])
    if not jax.__version__.startswith("0.10."):  # Later ones trade some of its NaNs for limits, and the reverse.
        changed = dict.fromkeys(("digamma", "polygamma", "zeta"), (x == 0) | np.isinf(x))
        changed |= dict.fromkeys(("igamma", "igammac"), np.isinf(a) & np.isinf(x))
        for name, is_changed in changed.items():
            results[name], expected[name] = results[name][~is_changed], expected[name][~is_changed]
    is_number = ~np.isnan(a) & ~np.isnan(x)
    np.testing.assert_array_equal(results.pop("nextafter")[is_number], expected["nextafter"][is_number])
    for name, result in results.items():
        np.testing.assert_allclose(result, expected[name], rtol=1e-12, atol=1e-14, err_msg=name)


def composites(x):
    """What JAX builds from the primitives, for 0 < x < 1."""
    return {
        "gamma": special.gamma(x - 2),
        "beta": special.beta(x, 3.0) + special.betaln(20 * x, 9.0),
        "factorial": special.factorial(4 * x),
        "polygamma": special.polygamma(2, x) + special.zeta(1 + x, 2.0),
        "normal": special.ndtr(x) + special.ndtri(x) + special.log_ndtr(-30 * x) + special.erfinv(x),
        "incomplete": special.gammainc(2.0, 6 * x) + special.gammaincc(x, 1.0) + special.betainc(2.0, 3.5, x),
        "bessel": special.i0(x) + special.i1(x) + jnp.i0(3 * x) + special.bessel_jn(5 * x, v=2)[2],
        "distributions": stats.gamma.pdf(x, 2.5) + stats.gamma.cdf(x, 2.5) + stats.norm.pdf(x) + stats.norm.cdf(x),
    }


@pytest.mark.parametrize("dtype", quick_only([np.float32], [np.float32, np.float64]))
@pytest.mark.parametrize("shape", quick_only([(30,)], [(), (30,)]), ids=str)
def test_what_jax_builds_from_them_runs_on_scalars_and_long_arrays(shape, dtype):
    x = np.random.default_rng(1).uniform(0.1, 0.9, (5, *shape)).astype(dtype)
    expected = jax.jit(jax.vmap(composites))(x.astype(float))
    with jax.enable_x64(dtype == np.float64):
        # The recurrence in bessel_jn overflows in single precision, on any back end.
        names = [name for name in expected if name != "bessel" or dtype == np.float64]
        results = on_kernel(lambda x: {name: composites(x)[name] for name in names}, x, looped=bool(shape))
    tolerance = 1e-12 if dtype == np.float64 else 3e-5
    for name, result in results.items():
        np.testing.assert_allclose(result, expected[name], rtol=tolerance, atol=tolerance, err_msg=name)


def transit(t, y, n):
    """Absorption through n transit compartments, which delivers P(n + 1, 2t) of the dose by the time t."""
    return 2 * jnp.exp(n * jnp.log(2 * t) - 2 * t - special.gammaln(n + 1))


@pytest.mark.parametrize("sensitivity", quick_only(["adjoint"], ["forward", "adjoint"]))
def test_transit_absorption_and_two_derivatives_in_the_number_of_compartments(sensitivity):
    def absorbed(n):
        options = {"method": "tsit5", "rtol": 1e-10, "atol": 1e-12, "backend": "kernel"}
        return jaxode.solve(transit, (0.5, 2), 0.0, n, sensitivity=sensitivity, **options).y

    def exact(n):
        return mpmath.gammainc(n + 1, 1, 4, regularized=True)

    (value, slope), (_, curvature) = jax.jvp(jax.value_and_grad(absorbed), (3.3,), (1.0,))
    expected = [float(mpmath.diff(exact, 3.3, order)) for order in range(3)]
    np.testing.assert_allclose([value, slope, curvature], expected, rtol=1e-7)


def test_functions_of_parameters_stay_out_of_the_step_loop(monkeypatch):
    def f(t, y, n):
        return transit(t, y, n) - y * (special.gammainc(n, 2.0) + special.polygamma(1, n) + special.i0e(n))

    kernels = []
    monkeypatch.setattr(passes, "OBSERVERS", [*passes.OBSERVERS, kernels.append])
    assert jaxode.explain(f, (0.5, 2), 0.0, 3.3, method="tsit5").backend == "kernel"

    def special_work(blocks):
        nodes = [node for block in blocks for node in walk(block)]
        names = {node.routine.name for node in nodes if isinstance(node, Invoke)} - {"exp", "log", "pow"}
        return names | {"iteration" for node in nodes if isinstance(node, While)}

    kernel = kernels[-1]
    assert special_work([kernel.start]) >= {"_log_gamma", "_i0e", "iteration"}
    assert not special_work([kernel.advance, *(function.body for function in kernel.functions)])


def chain(functions, t, y, k):
    """A chain of compartments, with special functions from JAX's module or from SciPy's."""
    inflow = jnp.concatenate([jnp.ones(1), y[:-1]]) if functions is special else np.append(1, y[:-1])
    return 50 * (functions.gammainc(2.5, 3 * inflow) - k * y * functions.i0e(y)) + functions.gammaln(1 + y + t) / 9


@pytest.mark.parametrize("size", [4, 300])
def test_the_jacobian_stays_sparse(size):
    pattern = find_pattern(lambda y, k: chain(special, 0.5, y, k), jnp.ones(size), 2.0)
    np.testing.assert_array_equal(pattern.matrix.toarray() != 0, np.eye(size) + np.eye(size, k=-1))


@pytest.mark.parametrize(("method", "size"), [("rodas5p", 3), pytest.param("bdf", 40, marks=pytest.mark.slow)])
def test_a_stiff_method_takes_functions_of_the_state(method, size):
    def f(t, y, k):
        return chain(special, t, y, k)

    y0 = np.linspace(0.3, 0.6, size)
    sol = jaxode.solve(f, (0, 1), y0, 2.0, method=method, rtol=1e-9, atol=1e-11, backend="kernel")
    expected = solve_ivp(lambda t, y: chain(reference, t, y, 2.0), (0, 1), y0, "LSODA", rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(sol.y, expected.y[:, -1], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, matrix(np.float32)])
@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
def test_derivatives_of_a_stiff_solve(sensitivity, dtype):
    y0 = np.linspace(0.3, 0.6, 3)
    step = 1e-3
    tolerance = 1e-10 if dtype == np.float64 else 1e-5

    def total(k):
        options = {"method": "rodas5p", "rtol": tolerance, "atol": tolerance, "backend": "kernel"}
        return jaxode.solve(
            partial(chain, special), (0, 1), y0.astype(dtype), k, sensitivity=sensitivity, **options
        ).y.sum()

    with jax.enable_x64(dtype == np.float64):
        derivatives = jax.jvp(jax.grad(total), (dtype(2),), (dtype(1),))
    below, at, above = (
        solve_ivp(partial(chain, reference), (0, 1), y0, "DOP853", args=(k,), rtol=1e-13, atol=1e-14).y[:, -1].sum()
        for k in (2 - step, 2, 2 + step)
    )
    expected = (above - below) / (2 * step), (above - 2 * at + below) / step**2
    np.testing.assert_allclose(derivatives, expected, rtol=1e-4 if dtype == np.float64 else 5e-3)


@pytest.mark.slow
def test_scalar_code_that_is_turned_back_into_loops(monkeypatch):
    def terms(x):
        total = [lax.lgamma(v) * lax.erf_inv(v) + lax.bessel_i1e(v) + jnp.exp(v) * jnp.sin(v) for v in x]
        return jnp.stack([*total, lax.igamma(x[0], x[1]), lax.zeta(1 + x[2], x[3])])

    kernels = []
    x = np.random.default_rng(2).uniform(0.1, 0.9, (3, 18))
    monkeypatch.setattr(passes, "OBSERVERS", [*passes.OBSERVERS, kernels.append])
    monkeypatch.setattr(cost, "_LONGEST_STRAIGHT", 20)
    monkeypatch.setattr(cost, "is_rerolled", lambda operations, as_loops: True)
    np.testing.assert_allclose(on_kernel(jax.jit(terms), x), jax.vmap(terms)(x), rtol=1e-12)
    assert any(isinstance(node, Repeat) for body in kernels[-1].bodies for node in walk(body))


@pytest.mark.slow
def test_values_and_corner_cases_in_the_cuda_kernel():
    with emulated() as emulator:
        test_values_are_accurate(np.float64)
        test_corner_cases_are_as_in_xla()
        assert emulator.kernels


def test_second_derivatives_of_the_incomplete_gamma_function():
    points = np.array([(0.01, 0.3), (0.5, 1e-4), (2.5, 0.0), (2.5, 2.0), (3.0, 9.0), (3.0, 900.0), (80.0, 75.0)])
    results = jax.jit(jax.vmap(jax.jacrev(lambda point: lax.igamma_grad_a(*point))))(points)

    def exact(a, x, orders):
        return mpmath.diff(lambda a, x: mpmath.gammainc(a, 0, x, regularized=True), (a, x), orders) if x else 0

    expected = [[float(exact(a, x, orders)) for orders in [(2, 0), (1, 1)]] for a, x in points.tolist()]
    np.testing.assert_allclose(results, expected, rtol=1e-11, atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rodas5p", "auto"])
def test_a_solve_has_two_derivatives_in_the_shape_of_a_gamma_distribution(method):
    def f(t, y, a):
        return special.gammainc(a, 2 * t) - y

    def final(a):
        return jaxode.solve(f, (0, 1), 0.0, a, method=method, rtol=1e-9, atol=1e-11, backend="kernel").y

    def exact(a):
        return mpmath.gammainc(a, 0, 2, regularized=True) - 2**a / mpmath.e * mpmath.gammainc(a, 0, 1, regularized=True)

    (value, slope), (_, curvature) = jax.jvp(jax.value_and_grad(final), (2.5,), (1.0,))
    expected = [float(mpmath.diff(exact, 2.5, order)) for order in range(3)]
    np.testing.assert_allclose([value, slope, curvature], expected, rtol=1e-6)


@pytest.mark.skipif(not hasattr(lax, "sinpi"), reason="These came with a later JAX.")
def test_the_primitives_of_the_newest_jax():
    def functions(x):
        names = "sinpi", "cospi", "tanpi", "asinpi", "acospi", "atanpi", "exp2m1", "log2p1"
        others = [lax.atan2pi(x, x - 1), lax.polynomial(x, [1.0, 2.0, 3.0]), special.jn(2, 9 * x)]
        return [getattr(lax, name)(x) for name in names] + others

    x = np.append(np.linspace(-3.03, 3.1, 61), [0, 1, -2])
    np.testing.assert_allclose(on_kernel(functions, x), jax.jit(functions)(x), rtol=1e-12, atol=1e-15)
