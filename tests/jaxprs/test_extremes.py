"""The slopes of `jnp.max` and `jnp.min`, which JAX's own rule loses when XLA rounds an operand in two ways."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxode
from jaxode.jaxprs.extremes import with_safe_slopes
from tests.helpers import quick_only


def ramp(x):
    """Return max(1.3 x - 0.855, 0). A fused multiply-add rounds the first entry differently."""
    return jnp.max(jnp.array([1.3 * x - 0.855, 0.0]))


SPELLINGS = {
    "max": ramp,
    "min": lambda x: -jnp.array([0.855 - 1.3 * x, 0.0, 9.0]).min(),
    "jit": jax.jit(ramp),
    "cond": lambda x: lax.cond(x > -9, ramp, jnp.zeros_like, x),
    "scan": lambda x: lax.scan(lambda total, _: (total + ramp(x) / 2, None), 0 * x, length=2)[0],
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_slope_of_a_computed_entry_is_never_lost(spelling):
    function = with_safe_slopes(lambda y: -0.279 * SPELLINGS[spelling](y[0] / 0.7) * jnp.array([1.0, 0.0]) + y)
    points = np.random.default_rng(0).uniform(1, 2, (20, 2))
    for derivative in (jax.jit(jax.jacfwd(function)), jax.jit(jax.jacrev(function))):
        np.testing.assert_allclose([derivative(y)[0, 0] for y in points], 1 - 0.279 * 1.3 / 0.7)


@pytest.mark.parametrize("extreme", [jnp.max, jnp.min])
@pytest.mark.parametrize("axis", [None, 1, (0, 2), ()])
def test_ties_and_axes_are_treated_as_in_jax(extreme, axis):
    x = np.random.default_rng(0).integers(1, 4, (2, 5, 3)).astype(float)

    def function(x):
        return jnp.sum(extreme(x, axis=axis) ** 3)

    def derivatives(f):
        return jax.jit(lambda x: (f(x), jax.grad(f)(x), jax.hessian(f)(x)))(x)

    for ours, expected in zip(derivatives(with_safe_slopes(function)), derivatives(function), strict=True):
        np.testing.assert_allclose(ours, expected)


def decay(t, y, k):
    return -k * jnp.array([ramp(y[0] / 0.7), 0.0])


def decay_beside_a_root(t, y, k):
    return jax.jit(decay)(t, y, k) * jnp.sqrt(y[1])


@pytest.mark.parametrize("backend", quick_only(["xla"], ["xla", "kernel"]))
@pytest.mark.parametrize("method", quick_only(["tsit5"], ["tsit5", "rodas5p", "taylor"]))
@pytest.mark.parametrize("f", [decay, decay_beside_a_root])
def test_a_solve_through_a_maximum_has_its_derivatives(f, method, backend):
    def end(k):
        return jaxode.solve(f, (0, 1), jnp.array([2.0, 1.0]), k, method=method, backend=backend, rtol=1e-8).y[0]

    rate = 1.3 / 0.7
    exact = -rate * (2 - 0.855 / rate) * np.exp(-0.4 * rate)
    np.testing.assert_allclose([jax.grad(end)(0.4), jax.jacfwd(end)(0.4)], exact, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["xla", "kernel"])
@pytest.mark.parametrize("is_event", [False, True])
def test_a_threshold_on_a_maximum_moves_with_the_parameters(is_event, backend):
    def time_of_crossing(k):
        def margin(t, y, k):
            return ramp(y[0] / 0.7) - 1

        def f(t, y, k):
            return jnp.array([-k * y[0], 1.0 if is_event else jnp.where(margin(t, y, k) > 0, 1.0, 0.0)])

        events = {"events": jaxode.Event(margin)} if is_event else {}
        return jaxode.solve(f, (0, 5), jnp.array([2.0, 0.0]), k, method="tsit5", backend=backend, **events).y[1]

    rates = np.linspace(0.3, 0.9, 16)
    exact = -np.log(2 * 1.3 / (0.7 * 1.855)) / rates**2
    for derivative in (jax.grad(time_of_crossing), jax.jacfwd(time_of_crossing)):
        np.testing.assert_allclose(list(map(jax.jit(derivative), rates)), exact, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["xla", "kernel"])
def test_a_dae_of_index_2_starts_although_f_holds_a_maximum(backend):
    def f(t, y, _):
        x, v1, v2, current = y / 1e-12
        return jnp.array([-0.279 * jnp.max(jnp.array([x - 0.855, 0.0])), current, current - v2, v1 + v2]) * 1e-12

    @jax.jit
    def run(x):
        y0 = jnp.array([x, 0, 0, 0]) * 1e-12
        return jaxode.solve(f, (0, 1), y0, mass=np.diag([1.0, 1, 4, 0]), atol=1e-21, backend=backend).y[0] / 1e-12

    starts = np.linspace(1.304, 2, 8)
    np.testing.assert_allclose(list(map(run, starts)), 0.855 + (starts - 0.855) * np.exp(-0.279), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["xla", "kernel"])
def test_a_constraint_of_index_2_and_a_mass_may_hold_a_maximum(backend):
    def constrained(t, y, k):
        return jnp.array([y[1], y[0] - k * ramp(t / 0.7)])

    def heavy(t, y, k):
        return jnp.array([[1 + ramp(y[0] / 0.7), 0.0], [0.0, 0.0]])

    def ends(k):
        first = jaxode.solve(constrained, (0, 2), jnp.zeros(2), k, mass=np.diag([1.0, 0]), backend=backend)
        second = jaxode.solve(
            lambda t, y, k: jnp.array([k, y[1] - y[0]]), (0, 1), jnp.ones(2), k, mass=heavy, backend=backend
        )
        return jnp.append(first.y, second.y[1])

    k, slope = 1.5, 1.3 / 0.7
    # The second obeys (0.145 + slope x) x' = k, from x = 1.
    mass_at_end = np.sqrt((0.145 + slope) ** 2 + 2 * slope * k)
    values, derivatives = jax.jvp(ends, (k,), (1.0,))
    np.testing.assert_allclose(values, [k * (2 * slope - 0.855), k * slope, (mass_at_end - 0.145) / slope], rtol=1e-5)
    np.testing.assert_allclose(derivatives, [2 * slope - 0.855, slope, 1 / mass_at_end], rtol=1e-5)
