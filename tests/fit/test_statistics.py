"""For a model that is linear in its parameters, the estimates, errors and intervals are known exactly."""

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from scipy import optimize, stats

from jaxode import fit, plot
from jaxode.fit import Free, IdentifiabilityWarning, Prior

matplotlib.use("agg")
T = np.linspace(0, 4, 25)
X = np.vander(T, 3, increasing=True)
DATA = X @ [1.0, 2.0, -0.5] + 0.3 * np.random.default_rng(0).normal(size=len(T))
ESTIMATE, (SQUARES,) = np.linalg.lstsq(X, DATA)[:2]
UNIT_ERRORS = np.sqrt(np.diag(np.linalg.inv(X.T @ X)))


def fitted(free=None, **options):
    """Fit a quadratic to the data, with its coefficients as the parameter "w"."""
    problem = fit.Problem(lambda p: X @ p["w"], DATA, {"w": free or Free(np.full(3, -10), 10)}, **options)
    return problem.fit(8, progress=False)


@pytest.fixture(scope="module")
def known():
    return fitted(sigma=0.3)


def test_known_noise_gives_the_errors_and_intervals_of_least_squares(known):
    np.testing.assert_allclose(known.best["w"], ESTIMATE, rtol=1e-9)
    np.testing.assert_allclose(known.errors["w"], 0.3 * UNIT_ERRORS, rtol=1e-9)
    for level in (0.5, 0.95, 0.999):
        intervals = [profile.interval(level) for profile in known.profiles(progress=False).values()]
        np.testing.assert_allclose(intervals, np.transpose(stats.norm.interval(level, ESTIMATE, 0.3 * UNIT_ERRORS)))
    assert "8 of 8 starts" in str(known) and f"{ESTIMATE[1]:.6g}" in str(known)


def test_estimated_noise_gives_the_exact_errors_and_profiles():
    result = fitted(sigma=Free(1e-3, 10, log=True))
    count = len(T)
    sigma = np.sqrt(SQUARES / count)
    threshold = stats.chi2.ppf(0.95, 1)
    np.testing.assert_allclose([*result.best["w"], result.best["sigma"]], [*ESTIMATE, sigma], rtol=1e-5)
    np.testing.assert_allclose(result.errors["w"], sigma * UNIT_ERRORS, rtol=1e-5)
    assert result.errors["sigma"] == pytest.approx(sigma / np.sqrt(2 * count), rel=1e-5)
    half_width = UNIT_ERRORS[1] * np.sqrt(SQUARES * np.expm1(threshold / count))
    np.testing.assert_allclose(result.profile("w[1]").interval(), ESTIMATE[1] + [-half_width, half_width], rtol=1e-5)

    def excess(s):
        return count * (2 * np.log(s / sigma) + (sigma / s) ** 2 - 1) - threshold

    ends = optimize.brentq(excess, sigma / 9, sigma), optimize.brentq(excess, sigma, 9 * sigma)
    np.testing.assert_allclose(result.profile("sigma").interval(), ends, rtol=1e-5)


def test_a_normal_prior_gives_ridge_regression():
    result = fitted(Free(np.full(3, -np.inf), np.inf, prior=Prior("normal", 0, 0.2)), sigma=0.3)
    covariance = np.linalg.inv(X.T @ X / 0.09 + np.eye(3) / 0.04)
    np.testing.assert_allclose(result.best["w"], covariance @ X.T @ DATA / 0.09, rtol=1e-9)
    np.testing.assert_allclose(result.errors["w"], np.sqrt(np.diag(covariance)), rtol=1e-9)


def test_a_parameter_at_a_bound_counts_as_fixed():
    result = fitted(Free([-10, -10, -0.2], 10), sigma=0.3)
    line = X[:, :2]
    np.testing.assert_allclose(result.best["w"], [*np.linalg.lstsq(line, DATA + 0.2 * T**2)[0], -0.2], rtol=1e-9)
    np.testing.assert_allclose(result.errors["w"][:2], 0.3 * np.sqrt(np.diag(np.linalg.inv(line.T @ line))))
    assert "at its lower bound" in str(result).splitlines()[-1]
    with pytest.warns(IdentifiabilityWarning, match=r"do not limit w\[2\] from below"):
        assert result.profile("w[2]").interval()[0] == -0.2


def test_laplace_noise_gives_the_median():
    problem = fit.Problem(lambda p: jnp.full(25, p["m"]), DATA, {"m": Free(-10, 10)}, sigma=0.5, noise="laplace")
    result = problem.fit(8, progress=False)
    assert result.best["m"] == pytest.approx(np.median(DATA), abs=1e-4) and result.errors["m"] == pytest.approx(0.1)


def test_parameters_that_the_data_cannot_determine_are_named():
    free = {"a": Free(1e-2, 1e2, log=True), "b": Free(1e-3, 1e3, log=True), "offset": Free(-9, 9), "unused": Free(0, 1)}
    result = fit.Problem(lambda p: p["a"] * p["b"] * T + p["offset"], DATA + T, free, sigma=0.3).fit(8, progress=False)
    with pytest.warns(IdentifiabilityWarning, match="do not determine a, b, unused"):
        errors = result.errors
    assert np.isinf([errors["a"], errors["b"], errors["unused"]]).all()
    assert errors["offset"] == pytest.approx(0.3 * np.sqrt(np.linalg.inv(X[:, :2].T @ X[:, :2])[0, 0]))
    with pytest.warns(IdentifiabilityWarning, match="do not limit a"):
        assert result.profile("a").interval() == (1e-2, 1e2)


def test_the_plots_show_the_starts_the_fit_and_the_profiles(known):
    np.testing.assert_allclose(plot.waterfall(known).lines[0].get_ydata(), np.zeros(8), atol=1e-9)
    points, curve = plot.fit(known, T)[0].lines
    np.testing.assert_allclose([points.get_ydata(), curve.get_ydata(), curve.get_xdata()], [DATA, X @ ESTIMATE, T])
    x, rise = plot.profiles(known.profiles(progress=False))[2].lines[0].get_data()
    np.testing.assert_allclose(rise, ((x - ESTIMATE[2]) / (0.3 * UNIT_ERRORS[2])) ** 2 / 2, atol=1e-8)
    matplotlib.pyplot.close("all")
