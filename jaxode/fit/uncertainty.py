"""Standard errors from the Fisher information, and the parameters that it shows to be undetermined."""

from typing import NamedTuple

import numpy as np

# With the information scaled to a unit diagonal, an eigenvalue below so many rounding errors is taken for zero.
_ROUNDINGS = 100


class IdentifiabilityWarning(UserWarning):
    """The data do not determine some parameters.

    `Result.errors` and `Profile.interval` give this warning. Its message names the parameters.

    Examples:
        Only the product of a and b affects this prediction.

        >>> import warnings
        >>> from jaxode import fit
        >>> free = {"a": fit.Free(1, 10), "b": fit.Free(1, 10)}
        >>> result = fit.Problem(lambda p: p["a"] * p["b"], 6.0, free).fit({"a": 2.0, "b": 2.0})
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", fit.IdentifiabilityWarning)
        ...     errors = result.errors
        >>> print(caught[0].message)
        The data do not determine a, b. Look at the profile likelihood.
    """


class Uncertainty(NamedTuple):
    """The uncertainty of the optimiser's variables.

    Attributes:
        errors: The standard error of each; inf if it can change, with others or alone, and not change the prediction.
        is_undetermined: Whether each error is infinite, or wider than the variable's bounds.
    """

    errors: np.ndarray
    is_undetermined: np.ndarray


def from_information(information: np.ndarray, widths: np.ndarray, is_at_a_bound: np.ndarray) -> Uncertainty:
    """Return the uncertainty of n variables. Their errors are NaN if the information is not finite.

    The objective does not level out where a bound holds a variable, so that one is fixed for the errors of the others.

    Args:
        information: The Fisher information at the estimate, of shape (n, n).
        widths: The distance between each variable's bounds. A variable with no width is not estimated.
        is_at_a_bound: Whether each variable's estimate is at a bound.
    """
    if not np.isfinite(information).all():
        return Uncertainty(errors=np.full(len(widths), np.nan), is_undetermined=np.zeros(len(widths), bool))
    with_all_free = _standard_errors(information, is_free=widths > 0)
    with_bounds_held = _standard_errors(information, is_free=~is_at_a_bound)
    errors = np.where(is_at_a_bound | np.isinf(with_all_free), with_all_free, with_bounds_held)
    return Uncertainty(errors=errors, is_undetermined=np.isinf(errors) | (errors > widths))


def _standard_errors(information: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Return sqrt(diag(F^-1)), for the block F of the information that belongs to the free variables; 0 for others.

    F is scaled to a unit diagonal, and written as V diag(eigenvalues) V^T. An eigenvector whose eigenvalue is zero is a
    direction in which the prediction does not change, so each variable that takes part in one has an error of inf.
    """
    eps = np.finfo(information.dtype).eps
    matrix = information[np.ix_(is_free, is_free)].astype(float)
    scales = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    eigenvalues, vectors = np.linalg.eigh(matrix / scales / scales[:, None])
    is_flat = eigenvalues < _ROUNDINGS * eps
    scaled_variances = np.sum(vectors[:, ~is_flat] ** 2 / eigenvalues[~is_flat], axis=1)
    share_in_flat = np.sum(vectors[:, is_flat] ** 2, axis=1)
    errors = np.zeros(len(is_free))
    errors[is_free] = np.where(share_in_flat > eps**0.5, np.inf, np.sqrt(scaled_variances) / scales)
    return errors
