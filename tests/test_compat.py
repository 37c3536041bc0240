import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from jax.experimental import ode
from numpyro.distributions import Normal
from scipy import integrate

from jaxode import compat
from jaxode.problems import models


def pendulum(y, t, damping, drive):
    return [y[1], -jnp.sin(y[0]) - damping * y[1] + drive["size"] * jnp.cos(t)]


@pytest.mark.slow
def test_odeint_and_its_gradients_match_the_original():
    def loss(odeint, y0, t, *args):
        return jnp.sum(jnp.stack(odeint(pendulum, y0, t, *args)) ** 2)

    inputs = [1.0, 0.0], jnp.linspace(0, 5, 11), 0.2, {"size": 0.5}
    ours, theirs = (
        jax.tree.leaves(jax.value_and_grad(loss, (1, 2, 3, 4))(odeint, *inputs))
        for odeint in (compat.odeint, ode.odeint)
    )
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6)


def test_odeint_in_float32_with_its_defaults_and_limits():
    with jax.enable_x64(False):
        run = jax.vmap(
            lambda mxstep: compat.odeint(lambda y, t: -y, 1.0, jnp.array([0.0, 1, 9]), mxstep=mxstep, hmax=0.5)
        )
        np.testing.assert_allclose(run(jnp.array([jnp.inf, 1])), [np.exp([0, -1, -9]), [1, np.nan, np.nan]], rtol=1e-4)


def predation(t, y, a, b):
    return [a * y[0] - y[0] * y[1], y[0] * y[1] - b * y[1]]


@pytest.mark.parametrize("method", ["RK45", "RK23", "DOP853", "Radau", "BDF", integrate.LSODA])
def test_solve_ivp_matches_scipy(method):
    options = {
        "method": method,
        "t_eval": np.linspace(0, 5, 7),
        "dense_output": True,
        "args": (1.5, 3),
        "rtol": 1e-9,
        "atol": 1e-9,
    }
    with jax.enable_x64(False):
        ours = compat.solve_ivp(predation, (0, 5), [10, 5], **options)
    theirs = integrate.solve_ivp(predation, (0, 5), [10, 5], **options)
    assert ours.keys() == theirs.keys() and (ours.status, ours.success, ours.t_events) == (0, True, None)
    for a, b in [
        (ours.t, theirs.t),
        (ours.y, theirs.y),
        (ours.sol(1.1), theirs.sol(1.1)),
        (ours.sol([1, 2, 3]), theirs.sol([1, 2, 3])),
    ]:
        np.testing.assert_allclose(a, b, rtol=1e-5)


@pytest.mark.parametrize("terminal", [None, True, 3])
def test_solve_ivp_events_match_scipy(terminal):
    def falling(t, y):
        return y[0]

    def often(t, y):
        return y[1] - 0.5

    falling.terminal, falling.direction = terminal, -1
    call = lambda t, y: [y[1], -y[0]], (0, 300), [1, 0]  # noqa: E731
    ours, theirs = (
        solve(*call, events=[falling, often], rtol=1e-10, atol=1e-10)
        for solve in (compat.solve_ivp, integrate.solve_ivp)
    )
    assert ours.status == theirs.status and ours.t[0] == 0 and ours.t[-1] == pytest.approx(theirs.t[-1])
    np.testing.assert_allclose(ours.y, [np.cos(ours.t), -np.sin(ours.t)], atol=1e-7)
    for a, b in zip(ours.t_events + ours.y_events, theirs.t_events + theirs.y_events, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6)


def test_solve_ivp_reports_failure_and_untraceable_functions():
    result = compat.solve_ivp(lambda t, y: y**2, (0, 2), [1], vectorized=True)
    assert (result.status, result.success) == (-1, False) and result.t[-1] == pytest.approx(1, abs=1e-3)

    def filling(t, y):
        slope = np.zeros(1)
        slope[0] = -y[0]
        return slope

    for fun in (lambda t, y: np.array([-y[0]]), filling):
        with pytest.raises(TypeError, match="Use jax.numpy in place of numpy"):
            compat.solve_ivp(fun, (0, 1), [1])


@pytest.mark.slow
def test_nuts_through_a_stiff_solve():
    def predicted(log_k):
        return compat.odeint(
            lambda y, t, k: models.robertson(t, y, k),
            jnp.array([1.0, 0, 0]),
            np.append(0, np.logspace(0, 4, 9)),
            jnp.exp(log_k),
        )[:, 0]

    def model(data):
        numpyro.sample("y", Normal(predicted(numpyro.sample("log_k", Normal(8, 2))), 0.01), obs=data)

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_median),
        num_warmup=150,
        num_samples=150,
        progress_bar=False,
    )
    sampler.run(jax.random.key(0), predicted(np.log(1e4)) + 0.01 * np.random.default_rng(0).normal(size=10))
    samples = sampler.get_samples()["log_k"]
    assert samples.mean() == pytest.approx(np.log(1e4), abs=0.06) and 0.005 < samples.std() < 0.05


@pytest.mark.parametrize("terminal", [-1, 3.5])
def test_a_terminal_attribute_that_is_no_count(terminal):
    def event(t, y):
        return y[0]

    event.terminal = terminal
    with pytest.raises(ValueError, match="The `terminal` attribute"):
        compat.solve_ivp(lambda t, y: -y, (0, 1), [1], events=event)
