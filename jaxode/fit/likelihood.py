"""The likelihood of independent measurements, and the objective's derivatives as the optimiser needs them.

With T the identity or a logarithm, the residual of a measurement m is r = (T(y) - T(m)) / sigma, for a prediction y.
Minus its log-likelihood is r^2 / 2 for normal noise or |r| for Laplace noise, plus log sigma and a constant.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.fit.parameters import Space

# For each kind of noise: whether it is Laplace's, and T over the natural logarithm, or 0 if T is the identity.
NOISES = {
    f"{prefix}{family}": (family == "laplace", factor)
    for family in ("normal", "laplace")
    for prefix, factor in (("", 0.0), ("log-", 1.0), ("log10-", 1 / math.log(10)))
}
_NARROWEST_KINK = 1e-6  # |r| is given the curvature 1 / |r|, as in reweighted least squares; but no more than for this.


class Prediction(NamedTuple):
    """What a model gives for one vector of parameters.

    Attributes:
        values: One for each measurement, missing or not.
        sigma: The size of the noise in each.
        status: The `Status` of a solve that failed, or 0.
    """

    values: Array
    sigma: Array
    status: Array


class Measurements(NamedTuple):
    """The data as one vector, in which NaN is a missing value; and the name of the noise in each entry."""

    values: np.ndarray
    noises: np.ndarray


class Evaluation(NamedTuple):
    """The objective at a point, the sum of the squared residuals, and the prediction's status."""

    objective: Array
    chi2: Array
    status: Array


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A model with its data. `values` are the parameters themselves, and `variables` the optimiser's."""

    space: Space
    measurements: Measurements
    predict: Callable[[Array], Prediction]

    @cached_property
    def present(self) -> np.ndarray:
        """The places of the measurements that are not missing."""
        return np.flatnonzero(~np.isnan(self.measurements.values))

    @cached_property
    def _noise(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries of `NOISES` for those."""
        kinds = np.reshape([NOISES[name] for name in self.measurements.noises[self.present]], (-1, 2))
        return kinds[:, 0] > 0, kinds[:, 1]

    @cached_property
    def _constant(self) -> float:
        """The part of minus the log-likelihood that depends on no parameter. It includes -log T'(m)."""
        (is_laplace, factors) = self._noise
        measured = self.measurements.values[self.present]
        normalising = np.where(is_laplace, math.log(2), math.log(2 * math.pi) / 2)
        return float(np.sum(normalising) + np.sum(np.log(measured[factors > 0] / factors[factors > 0])))

    def _errors(self, prediction: Prediction) -> tuple[Array, Array]:
        """Return T(y) - T(m) and sigma, for the measurements that are present."""
        values = prediction.values
        sigma = prediction.sigma
        dtype = prediction.values.dtype
        if len(self.present) < len(values):
            values = values[self.present]
            sigma = sigma[self.present]
        factors = self._noise[1].astype(dtype)
        measured = self.measurements.values[self.present].astype(dtype)
        if not (is_log := factors > 0).any():
            return values - measured, sigma
        ratios = jnp.where(is_log, values / np.where(is_log, measured, 1), 1)
        return jnp.where(is_log, factors * jnp.log(ratios), values - measured), sigma

    def _misfit(self, prediction: Prediction) -> tuple[Array, Array]:
        """Return minus the log-likelihood, and chi2."""
        errors, sigma = self._errors(prediction)
        r = errors / sigma
        terms = jnp.where(self._noise[0], jnp.abs(r), r * r / 2)
        return jnp.sum(terms) + (jnp.sum(jnp.log(sigma)) + self._constant), jnp.sum(r * r)

    def log_likelihood(self, values: Array) -> Array:
        """Return that of all the measurements."""
        return -self._misfit(self.predict(values))[0]

    def evaluate(self, values: Array) -> Evaluation:
        """Return minus the log-likelihood, less the log-prior."""
        prediction = self.predict(values)
        misfit, chi2 = self._misfit(prediction)
        return Evaluation(
            objective=misfit - jnp.sum(self.space.log_priors(values)), chi2=chi2, status=prediction.status
        )

    def at(self, variables: Array) -> Evaluation:
        """Evaluate at the optimiser's variables."""
        return self.evaluate(self.space.values(variables))

    def gradient(self, variables: Array) -> Array:
        """Return the objective's gradient."""
        return jax.grad(lambda variables: self.at(variables).objective)(variables)

    def _linearised(self, variables: Array) -> tuple[Array, Array, Array]:
        """Return r, the Jacobian of T(y) over sigma, and the Jacobian of log sigma."""

        def errors(variables: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            pair = self._errors(self.predict(self.space.values(variables)))
            return pair, pair

        (of_errors, of_sigma), (error, sigma) = jax.jacfwd(errors, has_aux=True)(variables)
        return error / sigma, of_errors / sigma[:, None], of_sigma / sigma[:, None]

    def _prior_derivatives(self, variables: Array) -> tuple[Array, Array]:
        """Return the gradient of minus the log-prior, and its Hessian, which is diagonal, without what is negative."""
        gradient = jax.grad(lambda variables: -jnp.sum(self.space.log_priors(self.space.values(variables))))
        slopes, curvatures = jax.jvp(gradient, (variables,), (jnp.ones_like(variables),))
        return slopes, jnp.diag(jnp.maximum(curvatures, 0))

    def gauss_newton(self, variables: Array) -> tuple[Array, Array]:
        """Return the objective's gradient, and its Gauss-Newton matrix.

        The matrix also has the second derivative of r by log sigma, which is as large as the product of the first ones.
        """
        r, of_errors, of_log_sigma = self._linearised(variables)
        is_laplace = self._noise[0]
        of_r = of_errors - r[:, None] * of_log_sigma
        weights = jnp.where(is_laplace, 1 / jnp.maximum(jnp.abs(r), _NARROWEST_KINK), 1)
        slopes, curvature = self._prior_derivatives(variables)
        gradient = jnp.sum((weights * r)[:, None] * of_r + of_log_sigma, axis=0) + slopes
        return gradient, _squared(of_r, weights) + _squared(of_log_sigma, jnp.where(is_laplace, 0, r * r)) + curvature

    def information(self, variables: Array) -> Array:
        """Return the expected Fisher information of the data, plus the curvature of minus the log-prior."""
        r, of_errors, of_log_sigma = self._linearised(variables)
        of_noise = _squared(of_log_sigma, np.where(self._noise[0], 1, 2).astype(r.dtype))
        return _squared(of_errors, jnp.ones_like(r)) + of_noise + self._prior_derivatives(variables)[1]


def _squared(jacobian: Array, weights: Array | np.ndarray) -> Array:
    """Return J^T diag(weights) J."""
    return jnp.matmul(jacobian.T, weights[:, None] * jacobian, precision="highest")
