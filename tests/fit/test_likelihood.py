"""The objective, against SciPy's densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxode import fit
from jaxode.fit import Free, Prior, priors

T = np.array([0.5, 1.0, 2.0, 3.0])
DATA = np.array([1.4, np.nan, 0.6, 0.2])
FREE = {"a": Free(0, 10), "k": Free(1e-2, 1e2, log=True)}
P = {"a": 2.0, "k": 0.7}
Y = 2 * np.exp(-0.7 * T)


def decay(p):
    return p["a"] * jnp.exp(-p["k"] * T)


DENSITIES = {
    "normal": stats.norm(Y, 0.3),
    "laplace": stats.laplace(Y, 0.3),
    "log-normal": stats.lognorm(0.3, scale=Y),
    "log-laplace": stats.loglaplace(1 / 0.3, scale=Y),
    "log10-normal": stats.lognorm(0.3 * np.log(10), scale=Y),
    "log10-laplace": stats.loglaplace(1 / (0.3 * np.log(10)), scale=Y),
}


@pytest.mark.parametrize("noise", DENSITIES)
def test_each_noise_with_a_missing_value(noise):
    problem = fit.Problem(decay, DATA, FREE, sigma=0.3, noise=noise)
    assert problem.log_likelihood(P) == pytest.approx(np.nansum(DENSITIES[noise].logpdf(DATA)), rel=1e-13)


@pytest.mark.parametrize("noise", ["normal", "log-laplace"])
def test_the_gradient_that_comes_with_the_gauss_newton_matrix(noise):
    free = FREE | {"s": Free(0.01, 1, log=True, prior=Prior("log-normal", -1, 2))}
    likelihood = fit.Problem(decay, DATA, free, sigma=lambda p, y: 0.1 + p["s"] * y, noise=noise)._likelihood
    x = np.array([2.1, -0.2, -0.6])
    steps = 1e-6 * np.eye(3)
    values = jax.jit(jax.vmap(likelihood.at))(np.vstack([x + steps, x - steps])).objective
    np.testing.assert_allclose(jax.jit(likelihood.gauss_newton)(x)[0], (values[:3] - values[3:]) / 2e-6, rtol=1e-7)


def test_data_in_a_pytree_each_leaf_with_its_own_noise():
    data = {"low": np.ma.masked_invalid(DATA), "pair": [[1.0, 2.5]]}
    problem = fit.Problem(
        lambda p: {"low": decay(p), "pair": p["w"][None] * p["a"]},
        data,
        FREE | {"w": Free([0, 0], 5), "s": Free(0.01, 1)},
        sigma={"low": "s", "pair": [0.1, 0.2]},
        noise={"low": "log-normal", "pair": "normal"},
    )
    p = P | {"w": np.array([0.6, 1.2]), "s": 0.3}
    expected = (
        np.nansum(DENSITIES["log-normal"].logpdf(DATA)) + stats.norm([1.2, 2.4], [0.1, 0.2]).logpdf([1, 2.5]).sum()
    )
    assert problem.objective(p) == pytest.approx(-expected, rel=1e-13)
    assert problem.chi2(p) == pytest.approx(np.nansum(np.log(Y / DATA) ** 2) / 0.09 + 4.25)
    np.testing.assert_allclose(problem.simulate(p)["pair"], [[1.2, 2.4]])


def test_the_objective_under_jit_vmap_and_grad():
    problem = fit.Problem(decay, DATA, FREE, sigma=0.5)
    gradients = jax.jit(jax.vmap(jax.grad(problem.objective)))({"a": np.array([2.0, 0.0]), "k": np.array([0.7, 0.7])})
    np.testing.assert_allclose(gradients["a"], [np.nansum((y - DATA) * Y / 2) / 0.25 for y in (Y, 0)], rtol=1e-13)


PRIORS = [
    Prior("uniform", 0.5, 7),
    Prior("log-uniform", 0.5, 3),
    Prior("normal", -30, 2),
    Prior("laplace", 2, 3),
    Prior("cauchy", 2, 3),
    Prior("log-normal", 1, 2),
    Prior("log-laplace", 1, 2),
    Prior("exponential", 3),
    Prior("gamma", 3, 2),
    Prior("chisquare", 4),
    Prior("rayleigh", 3),
]


def test_a_truncated_prior_has_a_total_of_one_and_its_starts_follow_it():
    low = np.full(len(PRIORS), 1.0)
    high = np.full(len(PRIORS), 5.0)
    density = jax.jit(lambda x: jnp.exp(priors.LogDensities(PRIORS, low, high)(x + 0 * low)))
    np.testing.assert_allclose(integrate.quad_vec(density, 0.5, 6, points=[1, 2, np.e, 3, 5])[0], 1, rtol=1e-8)
    for k, prior in enumerate(PRIORS):
        (quartile,) = priors.quantiles(prior, np.array([0.25]), 1, 5)
        assert integrate.quad(lambda x, k=k: density(x)[k], 1, quartile)[0] == pytest.approx(0.25, rel=1e-6)


def test_a_prior_on_the_logarithm_and_one_with_no_bounds():
    free = {
        "a": Free(-np.inf, np.inf, prior=Prior("normal", 1, 2)),
        "k": Free(0.1, 1, prior=Prior("normal", 0, 3, scale="log10", truncated=False)),
    }
    problem = fit.Problem(decay, DATA, free)
    expected = stats.norm(1, 2).logpdf(2) + stats.norm(0, 3).logpdf(np.log10(0.7))
    assert problem.log_prior(P) == pytest.approx(expected, rel=1e-14)
    assert problem.objective(P) == pytest.approx(-float(problem.log_likelihood(P)) - expected, rel=1e-14)


MISTAKES = {
    "must not be above": lambda: Free(2, 1),
    "above 0; got 0": lambda: Free(0, 1, log=True),
    "no probability": lambda: Free(5, 6, prior=Prior("uniform", 0, 1)),
    "scale of a normal prior must be positive": lambda: Prior("normal", 0, 0),
    "must map names to fit.Free": lambda: fit.Problem(decay, DATA, {"a": (0, 1)}),
    r"shaped like data, array\(3,\); got array\(4,\)": lambda: fit.Problem(decay, DATA[:3], FREE),
    "at least one number": lambda: fit.Problem(decay, np.full(4, np.nan), FREE),
    r"above 0; got -1.4 at the index \(0,\)": lambda: fit.Problem(decay, -DATA, FREE, noise="log-normal"),
    "noise must be one of": lambda: fit.Problem(decay, DATA, FREE, noise="gauss"),
    "sigma must be positive": lambda: fit.Problem(decay, DATA, FREE, sigma=[1, 1, 0, 1]),
    "sigma names 's'": lambda: fit.Problem(decay, DATA, FREE, sigma="s"),
    r"broadcast to \(4,\)": lambda: fit.Problem(decay, DATA, FREE, sigma=[1, 2]),
    "lack 'k'": lambda: fit.Problem(decay, DATA, FREE).objective({"a": 1}),
    "'kk' is not an estimated parameter. Did you mean 'k'": lambda: fit.Problem(decay, DATA, FREE).chi2(P | {"kk": 1}),
    "starts must be a whole number": lambda: fit.Problem(decay, DATA, FREE).fit(0),
    "Start 1 has a = 11": lambda: fit.Problem(decay, DATA, FREE).fit({"a": [1, 11], "k": 1}),
    "No starts can be drawn for 'a'": lambda: fit.Problem(decay, DATA, FREE | {"a": Free(0, np.inf)}).fit(),
}


def test_a_name_that_predict_misses_is_set_beside_those_given():
    with pytest.raises(KeyError, match="predict is given are 'a', 'rate'"):
        fit.Problem(decay, DATA, {"a": FREE["a"], "rate": FREE["k"]})


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
