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


class OrderCondition(NamedTuple):
    """A tree, its condition as text, and the amount by which a method misses it."""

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

    Example:
        >>> from jaxode import analysis
        >>> len(analysis.order_conditions("rk4", 4))
        4
    """
    method = resolve(method)
    if isinstance(method, Rodas):
        weights = stage_weights(*method.classical[:2])
        b = method.classical[2]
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

    Example:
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

    Example:
        >>> from jaxode import analysis
        >>> analysis.error_constant("euler")
        0.5
    """
    polynomial = characteristic_polynomial(method)
    power = order(method) + 1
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

    Example:
        >>> from jaxode import analysis
        >>> analysis.has_inherent_rk_stability("irks")
        True
    """
    method = resolve(method)
    if not isinstance(method, GeneralLinear):
        raise ValueError("Inherent Runge-Kutta stability is a property of general linear methods.")
    a, u, b, v = method.matrices

    def defect(last_column: np.ndarray) -> np.ndarray:
        x = np.eye(len(v), k=-1) + np.outer(last_column, np.eye(len(v))[-1])
        return np.hstack([b @ a - x @ b, b @ u - x @ v + v @ x])[1:].ravel()

    base = defect(np.zeros(len(v)))
    best = np.linalg.lstsq(np.transpose([defect(unit) - base for unit in np.eye(len(v))]), -base)[0]
    return bool(
        np.allclose(defect(best), 0, atol=1e-8) and np.allclose(np.linalg.matrix_power(v[1:, 1:], len(v)), 0, atol=1e-8)
    )
