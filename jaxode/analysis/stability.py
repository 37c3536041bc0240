"""Regions of absolute stability."""

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from jaxode.analysis.characteristic import Analysed, characteristic_polynomial
from jaxode.methods.linear_multistep import root_condition_failure

_ROUNDING = 1e-9


def _roots(coefficients: np.ndarray) -> np.ndarray:
    """Find the roots of many polynomials, whose coefficients ascend along the first axis."""
    rows = np.moveaxis(coefficients, 0, -1).astype(complex)
    degree = len(coefficients) - 1
    companion = np.zeros((*rows.shape[:-1], degree, degree), complex) + np.eye(degree, k=-1)
    companion[..., -1] = -rows[..., :-1] / np.where(rows[..., -1:] == 0, 1e-100, rows[..., -1:])
    return np.linalg.eigvals(companion)


def _amplification(polynomial: np.ndarray, z: Any) -> np.ndarray:
    return np.abs(_roots(polyval(z, polynomial.T))).max(-1)


def amplification(method: Analysed, z: Any) -> np.ndarray:
    """Return the factor by which a step multiplies the solution of y' = lambda y in the long run, at z = h lambda.

    Args:
        method: A method's name, or a method object.
        z: Values of h lambda: a number or an array, real or complex.

    Returns:
        The largest size of any root, shaped like `z`. The method is stable where that is at most 1.

    Example:
        >>> from jaxode import analysis
        >>> print(analysis.amplification("euler", -0.5))
        0.5
    """
    return _amplification(characteristic_polynomial(method), z)


def boundary_locus(method: Analysed, points: int = 1000) -> np.ndarray:
    """Return the z at which some root lies on the unit circle, a column for each branch.

    Args:
        method: A method's name, or a method object.
        points: How many angles round the circle to take.

    Returns:
        Complex numbers, with a row for each angle.

    Example:
        >>> from jaxode import analysis
        >>> analysis.boundary_locus("rk4", points=100).shape
        (100, 4)
    """
    return _roots(polyval(np.exp(2j * np.pi * (np.arange(points) + 0.5) / points), characteristic_polynomial(method)))


def is_zero_stable(method: Analysed) -> bool:
    """Tell whether the roots at z = 0 are within the unit circle, and simple if on it.

    Args:
        method: A method's name, or a method object.

    Returns:
        Whether it is zero-stable, as a method must be to converge.

    Example:
        >>> from jaxode import analysis
        >>> analysis.is_zero_stable("rk4")
        True
    """
    return root_condition_failure(characteristic_polynomial(method)[::-1, 0]) is None


def real_interval(method: Analysed) -> float:
    """Return the left end of the stretch of the negative axis on which the method is stable: -inf if it is all.

    Args:
        method: A method's name, or a method object.

    Returns:
        That value of h lambda.

    Example:
        >>> from jaxode import analysis
        >>> print(f"{analysis.real_interval('rk4'):.3f}")
        -2.785
    """
    polynomial = characteristic_polynomial(method)
    x = np.append(0, np.geomspace(1e-6, 1e8, 5000))
    for _ in range(6):
        unstable = _amplification(polynomial, -x[1:]) > 1 + _ROUNDING
        if not unstable.any():
            return -np.inf
        x = np.linspace(x[np.argmax(unstable)], x[np.argmax(unstable) + 1], 100)
    return -float(x[0].round(8)) + 0.0


def stability_angle(method: Analysed) -> float | None:
    """Return the alpha of A(alpha)-stability in degrees, which is 90 if A-stable; None if no sector is stable.

    Args:
        method: A method's name, or a method object.

    Returns:
        That angle, measured from the negative real axis.

    Example:
        >>> from jaxode import analysis
        >>> analysis.stability_angle("radau5")
        90.0
    """
    if real_interval(method) > -np.inf:
        return None
    polynomial = characteristic_polynomial(method)
    theta = np.linspace(1e-2, np.pi - 1e-4, 4000)
    for _ in range(3):
        z = _roots(polyval(np.exp(1j * theta), polynomial))
        angles = np.degrees(np.abs(np.angle(-z))).min(-1)
        best = int(np.argmin(angles))
        theta = np.linspace(theta[max(best - 1, 0)], theta[min(best + 1, len(theta) - 1)], 100)
    return 90.0 if angles[best] > 90 - 1e-6 else float(angles[best])


def is_a_stable(method: Analysed) -> bool:
    """Tell whether the whole left half-plane is stable.

    Args:
        method: A method's name, or a method object.

    Returns:
        Whether it is A-stable.

    Example:
        >>> from jaxode import analysis
        >>> analysis.is_a_stable("radau5"), analysis.is_a_stable("rk4")
        (True, False)
    """
    return stability_angle(method) == 90


def is_l_stable(method: Analysed) -> bool:
    """Tell whether the method is A-stable, and every root tends to 0 as z grows.

    Args:
        method: A method's name, or a method object.

    Returns:
        Whether it is L-stable.

    Example:
        >>> from jaxode import analysis
        >>> analysis.is_l_stable("radau5")
        True
    """
    return is_a_stable(method) and not characteristic_polynomial(method)[:-1, -1].any()
