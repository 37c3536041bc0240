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


class NoiseModel(NamedTuple):
    """A kind of noise.

    Attributes:
        is_laplace: Whether the noise is Laplace's, as opposed to normal.
        log_factor: The c in T(y) = c log y; or 0 if T is the identity.
    """

    is_laplace: bool
    log_factor: float


NOISES = {
    f"{prefix}{family}": NoiseModel(is_laplace=family == "laplace", log_factor=factor)
    for family in ("normal", "laplace")
    for prefix, factor in (("", 0.0), ("log-", 1.0), ("log10-", 1 / math.log(10)))
}
# |r| is given the curvature 1 / |r|, as in reweighted least squares. A smaller |r| than this counts as this.
_NARROWEST_KINK = 1e-6


class Prediction(NamedTuple):
    """What a model gives for one vector of parameters.

    Attributes:
        values: The prediction of each measurement, missing or not.
        sigma: The size of the noise in each.
        status: The `Status` of a solve that failed, or 0.
    """

    values: Array
    sigma: Array
    status: Array


class Measurements(NamedTuple):
    """The data, as vectors with an entry for each measurement.

    Attributes:
        values: What was measured. NaN is a missing value.
        noises: The name of each measurement's noise, among `NOISES`.
    """

    values: np.ndarray
    noises: np.ndarray


class Evaluation(NamedTuple):
    """How well one vector of parameters fits.

    Attributes:
        objective: Minus the log-likelihood, less the log-prior.
        chi2: The sum of the squared residuals.
        status: The `Status` of a solve that failed, or 0.
    """

    objective: Array
    chi2: Array
    status: Array


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A model with its data.

    In the methods, `values` is a vector of the n parameters themselves, and `variables` the same point on the
    optimiser's scale. There are m measurements that are not missing.

    Attributes:
        space: The parameters, with their scales and priors.
        measurements: The data.
        predict: The model, as a function of `values`.
    """

    space: Space
    measurements: Measurements
    predict: Callable[[Array], Prediction]

    @cached_property
    def present(self) -> np.ndarray:
        """The indices of the measurements that are not missing."""
        return np.flatnonzero(~np.isnan(self.measurements.values))

    @cached_property
    def _is_laplace(self) -> np.ndarray:
        """Whether the noise is Laplace's, for each measurement that is present."""
        return np.array([NOISES[name].is_laplace for name in self.measurements.noises[self.present]], bool)

    @cached_property
    def _log_factors(self) -> np.ndarray:
        """The `NoiseModel.log_factor` of each measurement that is present."""
        return np.array([NOISES[name].log_factor for name in self.measurements.noises[self.present]], float)

    @cached_property
    def _constant(self) -> float:
        """The part of minus the log-likelihood that depends on no parameter. It includes -log T'(m)."""
        measured = self.measurements.values[self.present]
        normalising = np.where(self._is_laplace, math.log(2), math.log(2 * math.pi) / 2)
        is_log = self._log_factors > 0
        change_of_variable = np.log(measured[is_log] / self._log_factors[is_log])
        return float(np.sum(normalising) + np.sum(change_of_variable))

    def _errors(self, prediction: Prediction) -> tuple[Array, Array]:
        """Return T(y) - T(m) and sigma, for the measurements that are present."""
        values = prediction.values
        sigma = prediction.sigma
        dtype = prediction.values.dtype
        if len(self.present) < len(values):
            values = values[self.present]
            sigma = sigma[self.present]
        factors = self._log_factors.astype(dtype)
        measured = self.measurements.values[self.present].astype(dtype)
        is_log = factors > 0
        if not is_log.any():
            return values - measured, sigma
        ratios = jnp.where(is_log, values / np.where(is_log, measured, 1), 1)
        return jnp.where(is_log, factors * jnp.log(ratios), values - measured), sigma

    def _misfit(self, prediction: Prediction) -> tuple[Array, Array]:
        """Return minus the log-likelihood, and chi2."""
        errors, sigma = self._errors(prediction)
        r = errors / sigma
        terms = jnp.where(self._is_laplace, jnp.abs(r), r * r / 2)
        misfit = jnp.sum(terms) + (jnp.sum(jnp.log(sigma)) + self._constant)
        return misfit, jnp.sum(r * r)

    def log_likelihood(self, values: Array) -> Array:
        """Return the log-likelihood of all the measurements."""
        misfit, _ = self._misfit(self.predict(values))
        return -misfit

    def evaluate(self, values: Array) -> Evaluation:
        """Return the objective, which is minus the log-likelihood less the log-prior, with chi2 and the status."""
        prediction = self.predict(values)
        misfit, chi2 = self._misfit(prediction)
        objective = misfit - jnp.sum(self.space.log_priors(values))
        return Evaluation(objective=objective, chi2=chi2, status=prediction.status)

    def at(self, variables: Array) -> Evaluation:
        """Do as `evaluate` does, at a point that is given in the optimiser's variables."""
        return self.evaluate(self.space.values(variables))

    def gradient(self, variables: Array) -> Array:
        """Return the objective's gradient."""
        return jax.grad(lambda variables: self.at(variables).objective)(variables)

    def _linearised(self, variables: Array) -> tuple[Array, Array, Array]:
        """Return the residuals r, of shape (m,), and two Jacobians by the variables, each of shape (m, n).

        They are E, the Jacobian of T(y) with each row divided by its sigma; and S, the Jacobian of log sigma.
        """

        def errors_and_sigma(variables: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            pair = self._errors(self.predict(self.space.values(variables)))
            return pair, pair  # One to differentiate, and one to keep.

        (d_errors, d_sigma), (errors, sigma) = jax.jacfwd(errors_and_sigma, has_aux=True)(variables)
        return errors / sigma, d_errors / sigma[:, None], d_sigma / sigma[:, None]

    def _prior_derivatives(self, variables: Array) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of minus the log-prior, with negative curvatures raised to 0."""
        gradient = jax.grad(lambda variables: -jnp.sum(self.space.log_priors(self.space.values(variables))))
        # The priors are independent, so the Hessian is diagonal, and its product with ones is that diagonal.
        slopes, curvatures = jax.jvp(gradient, (variables,), (jnp.ones_like(variables),))
        return slopes, jnp.diag(jnp.maximum(curvatures, 0))

    def gauss_newton(self, variables: Array) -> tuple[Array, Array]:
        """Return the objective's gradient, of shape (n,), and its Gauss-Newton matrix, (n, n).

        With E and S from `_linearised`, the Jacobian of r is J = E - diag(r) S. Let the weight w be 1 for normal noise,
        and 1 / |r| for Laplace noise. Then, with the prior's part added to each,

            gradient = J^T (w r) + S^T 1
            matrix   = J^T diag(w) J + S^T diag(r^2) S

        The last term is for normal noise only. It comes from the second derivative of r by log sigma, which is as
        large as the product of the first derivatives, and so cannot be dropped with the others.
        """
        r, d_errors, d_log_sigma = self._linearised(variables)
        jacobian = d_errors - r[:, None] * d_log_sigma
        weights = jnp.where(self._is_laplace, 1 / jnp.maximum(jnp.abs(r), _NARROWEST_KINK), 1)
        prior_gradient, prior_hessian = self._prior_derivatives(variables)
        gradient = jnp.sum((weights * r)[:, None] * jacobian + d_log_sigma, axis=0) + prior_gradient
        from_residuals = _gram(jacobian, weights)
        from_sigma = _gram(d_log_sigma, jnp.where(self._is_laplace, 0, r * r))
        return gradient, from_residuals + from_sigma + prior_hessian

    def information(self, variables: Array) -> Array:
        """Return the expected Fisher information of the data, plus the curvature of minus the log-prior: (n, n).

        With E and S from `_linearised`, the information is E^T E + S^T diag(c) S, where c is 2 for normal noise and 1
        for Laplace noise.
        """
        r, d_errors, d_log_sigma = self._linearised(variables)
        from_sigma = _gram(d_log_sigma, np.where(self._is_laplace, 1, 2).astype(r.dtype))
        from_data = _gram(d_errors, jnp.ones_like(r)) + from_sigma
        _, prior_hessian = self._prior_derivatives(variables)
        return from_data + prior_hessian


def _gram(jacobian: Array, weights: Array | np.ndarray) -> Array:
    """Return J^T diag(weights) J."""
    return jnp.matmul(jacobian.T, weights[:, None] * jacobian, precision="highest")
