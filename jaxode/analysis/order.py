"""Order conditions, order and error constants."""

from math import factorial
from typing import NamedTuple

import numpy as np

from jaxode.algebra.trees import Tree, density, describe, rooted_trees, stage_weights
from jaxode.analysis.characteristic import Analysed, characteristic_polynomial, resolve
from jaxode.methods.explicit_rk import ExplicitRK
from jaxode.methods.general_linear import GeneralLinear
from jaxode.methods.implicit_rk import ImplicitRK
from jaxode.methods.rosenbrock import Rodas
from jaxode.methods.tableau import square

_IRKS_ROUNDING = 1e-8  # How far rounded coefficients may miss the conditions for inherent Runge-Kutta stability.


class OrderCondition(NamedTuple):
    """One order condition.

    Attributes:
        tree: The rooted tree that it belongs to, as `rooted_trees` gives it.
        text: The condition, as in `b . (c * A(c)) = 1/8`.
        residual: Its left side less its right, for the method.
    """

    tree: Tree
    text: str
    residual: float


def order_conditions(method: Analysed, order: int) -> list[OrderCondition]:
    """List the conditions of exactly this order, for a Runge-Kutta or Rodas method.

    For a Rodas method, read A as alpha + Gamma wherever a vertex has a single branch.

    Args:
        method: A method's name, or a method object.
        order: The number of vertices in each tree.

    Returns:
        For each tree, the `tree`, its condition as `text`, and the `residual` by which the method misses it.

    Examples:
        >>> from jaxode import analysis
        >>> len(analysis.order_conditions("rk4", 4))
        4
    """
    method = resolve(method)
    if isinstance(method, Rodas):
        alpha, beta, b = method.classical
        weights = stage_weights(alpha, linear=beta)
    elif isinstance(method, ExplicitRK | ImplicitRK):
        weights = stage_weights(square(method.a))
        b = method.b
    else:
        raise ValueError(
            "Trees index the conditions of Runge-Kutta and Rodas methods. For others, use order and error_constant."
        )
    return [
        OrderCondition(tree=tree, text=describe(tree), residual=float(b @ weights(tree) - 1 / density(tree)))
        for tree in rooted_trees(order)
    ]


def order(method: Analysed) -> int:
    """Return the order of the global error.

    Args:
        method: A method's name, or a method object.

    Returns:
        The p for which the error falls as h**p.

    Examples:
        >>> from jaxode import analysis
        >>> analysis.order("tsit5")
        5
    """
    return int(resolve(method).order)


def error_constant(method: Analysed) -> float:
    """Return C in exact - computed = C (h lambda)**(p + 1) y, the error that each step adds on y' = lambda y.

    Args:
        method: A method's name, or a method object.

    Returns:
        The constant C, where p is the method's order.

    Examples:
        >>> from jaxode import analysis
        >>> analysis.error_constant("euler")
        0.5
    """
    polynomial = characteristic_polynomial(method)
    power = order(method) + 1
    # The residual is the coefficient of z**(p + 1) in the polynomial at the exact w = exp(z). Dividing it by the
    # polynomial's derivative in w gives the error of the root.
    # Centring the powers of w = exp(z) keeps the terms small, and changes nothing at leading order.
    shifts = np.arange(len(polynomial)) - (len(polynomial) - 1) / 2
    residual = sum(
        column @ shifts ** (power - j) / factorial(power - j) for j, column in enumerate(polynomial.T[: power + 1])
    )
    return float(residual / (polynomial[:, 0] @ shifts))


def has_inherent_rk_stability(method: Analysed) -> bool:
    """Tell whether a general linear method has Butcher and Wright's IRKS property.

    That is: V has one non-zero eigenvalue, and BA = XB and BU = XV - VX hold below the first row for
    some doubly companion matrix X.

    Args:
        method: A method's name, or a method object.

    Returns:
        Whether it has that property. Any other kind of method raises `ValueError`.

    Examples:
        >>> from jaxode import analysis
        >>> analysis.has_inherent_rk_stability("irks")
        True
    """
    method = resolve(method)
    if not isinstance(method, GeneralLinear):
        raise ValueError("Inherent Runge-Kutta stability is a property of general linear methods.")
    a, u, b, v = method.matrices

    def defect(last_column: np.ndarray) -> np.ndarray:
        """Return BA - XB and BU - (XV - VX) below the first row, for the X that has this last column."""
        x = np.eye(len(v), k=-1) + np.outer(last_column, np.eye(len(v))[-1])
        return np.hstack([b @ a - x @ b, b @ u - x @ v + v @ x])[1:].ravel()

    # The defect is affine in that column, so least squares finds the best one.
    base = defect(np.zeros(len(v)))
    slopes = np.transpose([defect(unit) - base for unit in np.eye(len(v))])
    best = np.linalg.lstsq(slopes, -base)[0]
    conditions_hold = np.allclose(defect(best), 0, atol=_IRKS_ROUNDING)
    # V's first column is (1, 0, ...), so its other eigenvalues are all 0 if the block that remains is nilpotent.
    has_one_eigenvalue = np.allclose(np.linalg.matrix_power(v[1:, 1:], len(v)), 0, atol=_IRKS_ROUNDING)
    return bool(conditions_hold and has_one_eigenvalue)
