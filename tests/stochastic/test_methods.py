"""Orders of convergence, exact moments, and the choice of a method."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import jaxode
from jaxode import Noise, Status
from jaxode.stochastic.brownian import Increment
from jaxode.stochastic.methods import METHODS, STRATONOVICH, Equation
from tests.helpers import slow
from tests.stochastic.checks import assert_mean, assert_variance, ensemble, nothing, proportional, unit

NOISES = {
    "additive": lambda t, y, v: 0.5 * v,
    "diagonal": lambda t, y, v: 0.5 * jnp.cos(y) * v,
    "general": lambda t, y, v: 0.5 * jnp.cos(y[::-1]) * v,
}


def equation_for(method, noise):
    """A nonlinear Itô equation, converted here by differences so as to share nothing with the solver's conversion."""

    def drift(t, y):
        own = jnp.sin(y[::-1]) - y + jnp.cos(t)
        columns = [(v, noise(t, y, v)) for v in np.eye(len(y))]
        correction = sum(noise(t, y + 1e-5 * g, v) - noise(t, y - 1e-5 * g, v) for v, g in columns) / 4e-5
        return own - correction if method.calculus == STRATONOVICH else own

    def solve(t, y, factor, b):
        return jaxode.algebra.lu.solve_dense(jnp.eye(len(y)) - factor * jax.jacfwd(partial(drift, t))(y), b)

    return Equation(drift, noise, solve)


@partial(jax.jit, static_argnums=(0, 1))
def end_of_path(method, noise, W, H):
    def step(state, increment):
        t, y = state
        return (t + 1 / len(W), method.advanced(equation_for(method, noise), t, y, 1 / len(W), increment)), None

    return jax.lax.scan(step, (0.0, jnp.array([0.3, 1.0])), Increment(W, H))[0][1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, kind, order",
    [
        *[(name, kind, 1 if kind == "additive" else 0.5) for name in list(METHODS)[:3] for kind in list(NOISES)[:2]],
        *[("shark", "additive", 1.5), ("shark", "diagonal", 1), ("shark", "general", 0.5)],
        *[("sriw1", "additive", 1.5), ("sriw1", "diagonal", 1.5), ("sriw1", "general", 0.5)],
    ],
)
def test_strong_order(name, kind, order):
    W, H = np.random.default_rng(0).normal(size=(2, 300, 2**13, 2)) * 2**-6.5
    H /= 12**0.5
    ends = lambda method: jax.vmap(partial(end_of_path, METHODS[method], NOISES[kind]))(W, H)  # noqa: E731
    exact, errors = ends("shark" if kind == "general" else "sriw1"), {}
    while W.shape[1] > 64:
        W, H = W[:, ::2] + W[:, 1::2], (H[:, ::2] + H[:, 1::2]) / 2 + (W[:, ::2] - W[:, 1::2]) / 4
        if W.shape[1] in (64, 512):
            errors[W.shape[1]] = np.sqrt(np.mean((ends(name) - exact) ** 2))
    assert order - 0.1 < np.log2(errors[64] / errors[512]) / 3 < order + 0.35


@pytest.mark.parametrize(
    "name, kind, order",
    [("euler", "diagonal", 1), ("shark", "additive", 2), ("sriw1", "diagonal", 1.5)]
    + [slow(name, "additive", 1) for name in list(METHODS)[:3]]
    + [slow("shark", "diagonal", 1), slow("sriw1", "additive", 2)],
)
def test_weak_order(name, kind, order):
    """One step's error in a moment, by quadrature over (W, H), against the Taylor series in the generator."""
    method, noise, y0 = METHODS[name], NOISES[kind], jnp.array([0.7])
    ito = equation_for(METHODS["euler"], noise)

    def generator(u):
        def applied(t, y):
            by_y = jax.grad(u, 1)
            spread = noise(t, y[None], jnp.ones(1))[0] ** 2 / 2 * jax.grad(by_y, 1)(t, y)
            return jax.grad(u)(t, y) + ito.drift(t, y[None])[0] * by_y(t, y) + spread

        return applied

    moment = lambda t, y: y**3  # noqa: E731
    terms = jax.jit(lambda: [u(0.0, y0[0]) for u in (moment, generator(moment), generator(generator(moment)))])()
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)

    @jax.jit
    def error(h):
        def end(w, z):
            increment = Increment(h**0.5 * w[None], (h / 12) ** 0.5 * z[None])
            return method.advanced(equation_for(method, noise), 0.0, y0, h, increment)[0]

        ends = jax.vmap(jax.vmap(end, (None, 0)), (0, None))(nodes, nodes)
        return jnp.abs(weights @ ends**3 @ weights / (2 * np.pi) - terms[0] - h * terms[1] - h**2 / 2 * terms[2])

    h = 2.0 ** (-9 if order == 2 else -15)  # The leading term must stand clear of both the next and rounding.
    assert abs(np.log2(error(h) / error(h / 2)) - 1 - order) < 0.1


@pytest.mark.parametrize("method", ["euler", "shark", "sriw1", slow("linearly_implicit")])
@pytest.mark.parametrize("calculus, mean", [("ito", 1), ("stratonovich", np.exp(0.5))])
def test_every_method_honours_the_calculus(method, calculus, mean):
    def member(key):
        noise = Noise(proportional, key, calculus=calculus)
        return jaxode.solve(nothing, (0, 1), 1.0, 1.0, dt=0.005, noise=noise, method=method).y

    assert_mean(ensemble(member, 20_000), mean)


@pytest.mark.parametrize("method, sources", [("euler", 2), slow("shark", 2), slow("euler", 12)])
def test_general_noise_is_converted_column_by_column(method, sources):
    """A rotation by Stratonovich's noise keeps the radius, and its mean decays."""

    def member(key):
        g = lambda t, y, args, dw: jnp.array([-y[1], y[0]]) * jnp.sum(dw) / sources**0.5  # noqa: E731
        noise = Noise(g, key, calculus="stratonovich", shape=sources)
        return jaxode.solve(nothing, (0, 1), [1.0, 0.0], dt=0.005, noise=noise, method=method).y

    ys = ensemble(member, 4000)
    assert_mean(ys, [np.exp(-0.5), 0])
    assert_mean(np.sum(ys**2, axis=1), 1, bias=0.005)  # The weak order is 1.


def test_the_default_follows_a_closed_form_to_its_order():
    """dy = (y / 2 + sqrt(1 + y^2)) dt + sqrt(1 + y^2) dW has the solution sinh(t + W)."""

    def error(key, dt):
        noise = Noise(lambda t, y, args, dw: {"y": jnp.sqrt(1 + y["y"] ** 2) * dw, "W": dw}, key, shape=())
        f = lambda t, y, args: {"y": y["y"] / 2 + jnp.sqrt(1 + y["y"] ** 2), "W": 0.0}  # noqa: E731
        sol = jaxode.solve(f, (0, 1), {"y": 0.0, "W": 0.0}, dt=dt, noise=noise, saveat=[0.777])
        return sol.ys["y"][0] - jnp.sinh(0.777 + sol.ys["W"][0])

    errors = ensemble(lambda key: jax.vmap(partial(error, key))(jnp.array([2.0**-5, 2.0**-9])), 1000)
    coarse, fine = np.sqrt(np.mean(errors**2, axis=0))
    assert fine < 2e-4 and 1.35 < np.log2(coarse / fine) / 4 < 1.7


def test_the_stationary_moment_of_a_double_well():
    member = lambda key: jaxode.solve(lambda t, y, _: y - y**3, (0, 10), 0.0, dt=0.02, noise=Noise(unit, key)).y  # noqa: E731
    assert_mean(ensemble(member, 40_000) ** 2, 0.8934649696)


@pytest.mark.slow
@pytest.mark.parametrize("method, share", [("linearly_implicit", 1), ("linearly_implicit_euler", 1 / 51)])
def test_the_variance_of_a_component_a_hundred_times_faster_than_the_step(method, share):
    def member(key):
        return jaxode.solve(lambda t, y, _: -100 * y, (0, 300), 0.0, dt=1, noise=Noise(unit, key), method=method).y

    assert_variance(ensemble(member, 10_000), share / 200)


def test_a_stiff_sparse_system_has_its_stationary_covariance(backend):
    size = 30
    matrix = 100 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2.5 * np.eye(size))

    def member(key):
        options = {"dt": 0.02, "noise": Noise(unit, key), "method": "linearly_implicit", "backend": backend}
        return jaxode.solve(lambda t, y, _: matrix @ y, (0, 0.5), np.zeros(size), **options).y

    assert_variance(ensemble(member, 2000)[:, ::7], np.diag(solve_continuous_lyapunov(matrix, -np.eye(size)))[::7])


def square_root(key, **options):
    noise = Noise(lambda t, v, args, dw: jnp.sqrt(v) * dw, key)
    return jaxode.solve(lambda t, v, args: (0.04 - v) / 2, (0, 1), 0.04, dt=0.01, noise=noise, **options)


def test_a_path_that_becomes_nan_is_a_failure():
    sol = ensemble(partial(square_root, saveat=[0.0, 1.0]), 1000)
    assert 850 < np.sum(sol.status == Status.NOT_FINITE) == np.sum(np.isnan(sol.y)) == np.sum(np.isnan(sol.ys[:, 1]))
    assert np.isfinite(sol.y_last).all() and np.all((sol.t < 1) == ~sol.ok)


def test_nonnegative_gives_the_mean_of_square_root_noise():
    sol = ensemble(partial(square_root, nonnegative=True, saveat=[0.555]), 100_000)
    assert sol.ok.all() and sol.y.min() == sol.ys.min() == 0
    assert_mean(sol.y, 0.04, bias=0.001)


@pytest.mark.slow
def test_the_price_of_a_call_in_hestons_model():
    def f(t, y, args):
        return {"S": 0.0319 * y["S"], "v": 6.21 * (0.019 - y["v"])}

    def g(t, y, args, dw):
        return {
            "S": y["v"] ** 0.5 * y["S"] * dw["S"],
            "v": 0.61 * y["v"] ** 0.5 * (-0.7 * dw["S"] + 0.51**0.5 * dw["v"]),
        }

    def member(key):
        options = {"dt": 0.002, "noise": Noise(g, key), "nonnegative": {"S": False, "v": True}}
        return jaxode.solve(f, (0, 1), {"S": 100.0, "v": 0.010201}, **options).y["S"]

    assert_mean(np.exp(-0.0319) * np.maximum(ensemble(member, 200_000) - 100, 0), 6.806113)


def test_a_complex_state_has_real_noise():
    def member(key):
        noise = Noise(lambda t, z, args, dw: 1j * z * dw, key, calculus="stratonovich")
        return jaxode.solve(nothing, (0, 1), 1 + 0j, dt=0.01, noise=noise).y

    ys = ensemble(member, 4000)
    assert_mean(ys.real, np.exp(-0.5))
    np.testing.assert_allclose(np.abs(ys), 1, atol=0.05)


@pytest.mark.parametrize(
    "g, options, found",
    [
        (lambda t, y, a, dw: jnp.sin(t) * jnp.ones((2, 2)) @ dw, {}, "additive, in Itô's sense; the method is shark"),
        (proportional, {}, "diagonal, in Itô's sense; the method is sriw1"),
        (lambda t, y, a, dw: jnp.diag(jnp.sqrt(1 + y**2)) @ dw, {}, "diagonal, in Itô's sense; the method is sriw1"),
        (lambda t, y, a, dw: jnp.array([0, y[1] * dw[0]]), {}, "diagonal, in Itô's sense; the method is sriw1"),
        (lambda t, y, a, dw: y[::-1] * dw, {}, "general, in Itô's sense; the method is euler"),
        (lambda t, y, a, dw: y * dw[0], {}, "general, in Itô's sense; the method is euler"),
        (lambda t, y, a, dw: y[::-1] * dw, {"shape": 1}, "of one source, in Itô's sense; the method is sriw1"),
        (lambda t, y, a, dw: y**a * dw, {}, "diagonal, with a root, in Itô's sense; the method is euler"),
        (lambda t, y, a, dw: abs(y) * dw, {}, "diagonal, with a kink, in Itô's sense; the method is euler"),
        (lambda t, y, a, dw: jnp.where(y > 0, dw, 2 * dw), {}, "with a kink, in Itô's sense; the method is euler"),
        (proportional, {"calculus": "stratonovich"}, "diagonal, in Stratonovich's sense; the method is shark"),
    ],
)
def test_the_default_reads_the_kind_of_noise_from_the_trace(g, options, found):
    noise = Noise(g, jax.random.key(0), **options)
    assert (
        jaxode.explain(nothing, (0, 1), jnp.ones(2), 0.5, dt=0.1, noise=noise, backend="xla").found[0].endswith(found)
    )


@pytest.mark.parametrize(
    "changed, error, message",
    [
        ({"dt": None}, ValueError, "noise needs dt"),
        ({"g": lambda t, y, a, dw: y * dw**2}, ValueError, "must be linear in dw"),
        ({"g": lambda t, y, a, dw: dw * dw}, ValueError, "must be linear in dw"),
        ({"g": lambda t, y, a, dw: jnp.maximum(dw, 0)}, ValueError, "must be linear in dw"),
        ({"g": lambda t, y, a, dw: jnp.where(dw > 0, dw, 0)}, ValueError, "must be linear in dw"),
        ({"g": lambda t, y, a, dw: jax.lax.cond(t > 0.5, lambda: dw, lambda: y + dw)}, ValueError, "a term without dw"),
        ({"g": lambda t, y, a, dw: y + dw}, ValueError, "a term without dw"),
        ({"g": lambda t, y, a, dw: jnp.array([1.0, dw[0]])}, ValueError, "a term without dw"),
        ({"g": lambda t, y, a, dw: 0.1 * y}, ValueError, "ignores dw"),
        ({"g": lambda t, y, a, dw: dw[0]}, ValueError, "shaped like y0"),
        ({"g": lambda t, y, a: y}, TypeError, "four arguments"),
        ({"g": lambda t, y, a, dw: jnp.sqrt(abs(y)) * dw, "method": "shark"}, ValueError, "needs a smooth g"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"key": jax.random.split(jax.random.key(0))}, ValueError, "use jax.vmap over the keys"),
        ({"calculus": "Ito"}, ValueError, "calculus must be one of"),
        ({"shape": 0}, ValueError, "shape must be that of dw"),
        ({"method": "tsit5"}, ValueError, "With noise, method must be one of"),
        ({"rtol": 1e-3}, ValueError, "rtol cannot go with noise"),
        ({"mass": np.eye(2)}, ValueError, "mass cannot go with noise"),
        ({"dense": True}, ValueError, "dense cannot go with noise"),
        ({"resume": True}, ValueError, "resume cannot go with noise"),
        ({"saveat": "steps"}, ValueError, "saveat must hold times"),
        ({"events": jaxode.steady_state(nothing)}, ValueError, "does not come to rest"),
        ({"t_span": (1, 0)}, ValueError, "forwards in time only"),
        ({"noise": unit}, TypeError, "noise must be jaxode.Noise"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changed, error, message):
    own = {"g": unit, "key": jax.random.key(0), "calculus": "ito", "shape": None}
    noise = Noise(**{name: changed.get(name, value) for name, value in own.items()})
    options = {"t_span": (0, 1), "y0": jnp.ones(2), "dt": 0.1, "noise": noise}
    with pytest.raises(error, match=message):
        jaxode.solve(nothing, **options | {name: x for name, x in changed.items() if name not in own})


def test_traced_bad_input_and_too_few_steps_give_a_status():
    def member(t1, dt, most):
        return jaxode.solve(nothing, (0, t1), 1.0, dt=dt, max_steps=most, noise=Noise(unit, jax.random.key(0))).status

    statuses = jax.vmap(member)(jnp.array([1, 0, -1, 1, 1.0]), jnp.array([0.1, 0.1, 0.1, -1, 0.01]), jnp.full(5, 10))
    assert list(statuses) == [0, 0, Status.INVALID_INPUT, Status.INVALID_OPTION, Status.MAX_STEPS]
