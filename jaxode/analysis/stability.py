"""Regions of absolute stability: the z = h lambda at which no root w of the characteristic polynomial exceeds 1.

The edges of a region are found by search. A grid brackets the edge, and finer grids inside the bracket narrow it.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from jaxode.analysis.characteristic import Analysed, characteristic_polynomial
from jaxode.methods.linear_multistep import root_condition_failure

_ROUNDING = 1e-9  # A root may exceed 1 by this much, and still count as stable.
_TINY = 1e-100  # Stands for a leading coefficient of 0, so that the root at infinity comes out huge.
_RIGHT_ANGLE_ROUNDING = 1e-6  # An angle within so many degrees of 90 counts as A-stable.
# The grids of the searches. More points would find narrower gaps in a region, and take longer.
_AXIS_GRID = (1e-6, 1e8, 5000)  # The first and last -z, and the points, which are spaced geometrically.
_AXIS_ROUNDS = 6
_CIRCLE_GRID = (1e-2, np.pi - 1e-4, 4000)  # The first and last angle of w, and the points. At 0, z has no direction.
_CIRCLE_ROUNDS = 3
_FINER_POINTS = 100


def _roots(coefficients: np.ndarray) -> np.ndarray:
    """Find the roots of many polynomials, as the eigenvalues of their companion matrices.

    The coefficients ascend along the first axis, and the roots lie along the last axis of the result.
    """
    rows = np.moveaxis(coefficients, 0, -1).astype(complex)
    degree = len(coefficients) - 1
    leading = np.where(rows[..., -1:] == 0, _TINY, rows[..., -1:])
    companion = np.zeros((*rows.shape[:-1], degree, degree), complex) + np.eye(degree, k=-1)
    companion[..., -1] = -rows[..., :-1] / leading
    return np.linalg.eigvals(companion)


def _amplification(polynomial: np.ndarray, z: ArrayLike) -> np.ndarray:
    """Return the largest |w| of any root of a characteristic polynomial, at each z."""
    return np.abs(_roots(polyval(np.asarray(z), polynomial.T))).max(-1)


def _locus(polynomial: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return the z at which each w is a root of a characteristic polynomial, with a column for each branch."""
    return _roots(polyval(w, polynomial))


def amplification(method: Analysed, z: ArrayLike) -> np.ndarray:
    """Return the factor by which a step multiplies the solution of y' = lambda y in the long run, at z = h lambda.

    Args:
        method: A method's name, or a method object.
        z: Values of h lambda: a number or an array, real or complex.

    Returns:
        The largest size of any root, shaped like `z`. The method is stable where that is at most 1.

    Examples:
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

    Examples:
        >>> from jaxode import analysis
        >>> analysis.boundary_locus("rk4", points=100).shape
        (100, 4)
    """
    w = np.exp(2j * np.pi * (np.arange(points) + 0.5) / points)
    return _locus(characteristic_polynomial(method), w)


def is_zero_stable(method: Analysed) -> bool:
    """Tell whether the roots at z = 0 are within the unit circle, and simple if on it.

    Args:
        method: A method's name, or a method object.

    Returns:
        Whether it is zero-stable, as a method must be to converge.

    Examples:
        >>> from jaxode import analysis
        >>> analysis.is_zero_stable("rk4")
        True
    """
    at_zero = characteristic_polynomial(method)[:, 0]
    return root_condition_failure(at_zero[::-1]) is None


def real_interval(method: Analysed) -> float:
    """Return the left end of the stretch of the negative axis on which the method is stable: -inf if it is all.

    Args:
        method: A method's name, or a method object.

    Returns:
        That value of h lambda.

    Examples:
        >>> from jaxode import analysis
        >>> print(f"{analysis.real_interval('rk4'):.3f}")
        -2.785
    """
    polynomial = characteristic_polynomial(method)
    x = np.append(0, np.geomspace(*_AXIS_GRID))  # -z. The first point is always a stable one.
    for _ in range(_AXIS_ROUNDS):
        is_unstable = _amplification(polynomial, -x[1:]) > 1 + _ROUNDING
        if not is_unstable.any():
            return -np.inf
        last_stable = np.argmax(is_unstable)
        x = np.linspace(x[last_stable], x[last_stable + 1], _FINER_POINTS)
    return -float(x[0].round(8)) + 0.0  # Adding 0 turns -0.0 into 0.0.


def stability_angle(method: Analysed) -> float | None:
    """Return the alpha of A(alpha)-stability in degrees, which is 90 if A-stable; None if no sector is stable.

    Args:
        method: A method's name, or a method object.

    Returns:
        That angle, measured from the negative real axis.

    Examples:
        >>> from jaxode import analysis
        >>> analysis.stability_angle("radau5")
        90.0
    """
    if real_interval(method) > -np.inf:
        return None
    # The sector ends where the boundary locus comes closest in angle to the negative axis. By symmetry, half will do.
    polynomial = characteristic_polynomial(method)
    theta = np.linspace(*_CIRCLE_GRID)
    for _ in range(_CIRCLE_ROUNDS):
        z = _locus(polynomial, np.exp(1j * theta))
        angles = np.degrees(np.abs(np.angle(-z))).min(-1)
        closest = int(np.argmin(angles))
        theta = np.linspace(theta[max(closest - 1, 0)], theta[min(closest + 1, len(theta) - 1)], _FINER_POINTS)
    return 90.0 if angles[closest] > 90 - _RIGHT_ANGLE_ROUNDING else float(angles[closest])


def is_a_stable(method: Analysed) -> bool:
    """Tell whether the whole left half-plane is stable.

    Args:
        method: A method's name, or a method object.

    Returns:
        Whether it is A-stable.

    Examples:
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

    Examples:
        >>> from jaxode import analysis
        >>> analysis.is_l_stable("radau5")
        True
    """
    # The highest power of z decides, and its roots are all 0 if it has only the highest power of w.
    return is_a_stable(method) and not characteristic_polynomial(method)[:-1, -1].any()
