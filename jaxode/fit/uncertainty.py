"""Standard errors from the Fisher information, and the parameters that it shows to be undetermined."""

from typing import NamedTuple

import numpy as np

_ROUNDINGS = 100  # An eigenvalue of the correlation-scaled information below so many is taken for zero.


class IdentifiabilityWarning(UserWarning):
    """The data do not determine some parameters."""


class Uncertainty(NamedTuple):
    """That of the optimiser's variables.

    Attributes:
        errors: The standard error of each; inf if it can change, with others or alone, and not change the prediction.
        is_undetermined: Whether that is so, or its error is wider than its bounds.
    """

    errors: np.ndarray
    is_undetermined: np.ndarray


def from_information(information: np.ndarray, widths: np.ndarray, is_at_a_bound: np.ndarray) -> Uncertainty:
    """Return the uncertainty, given the width between each variable's bounds. One with no width is not estimated.

    The objective does not level out where a bound holds a variable, so that one is fixed for the errors of the others.
    """
    if not np.isfinite(information).all():
        return Uncertainty(np.full(len(widths), np.nan), np.zeros(len(widths), bool))
    errors = _deviations(information, widths > 0)
    errors = np.where(is_at_a_bound | np.isinf(errors), errors, _deviations(information, ~is_at_a_bound))
    return Uncertainty(errors, np.isinf(errors) | (errors > widths))


def _deviations(information: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Return the roots of the diagonal of the inverse for some variables: inf where there is none, and 0 for others."""
    eps = np.finfo(information.dtype).eps
    matrix = information[np.ix_(is_free, is_free)].astype(float)
    sizes = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    eigenvalues, axes = np.linalg.eigh(matrix / sizes / sizes[:, None])
    is_flat = eigenvalues < _ROUNDINGS * eps
    finite = np.sqrt(np.sum(axes[:, ~is_flat] ** 2 / eigenvalues[~is_flat], axis=1)) / sizes
    deviations = np.zeros(len(is_free))
    deviations[is_free] = np.where(np.sum(axes[:, is_flat] ** 2, axis=1) > eps**0.5, np.inf, finite)
    return deviations
