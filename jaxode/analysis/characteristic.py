"""On y' = lambda y, a method's solution grows like the roots w of a polynomial in w and z = h lambda."""

from functools import singledispatch
from math import factorial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from jaxode.methods import formulas
from jaxode.methods.base import Method
from jaxode.methods.catalogue import named
from jaxode.methods.doubling import Doubled
from jaxode.methods.explicit_rk import ExplicitRK
from jaxode.methods.explicit_stiff import LambertEuler
from jaxode.methods.formulas import Formula
from jaxode.methods.general_linear import GeneralLinear
from jaxode.methods.implicit_rk import ImplicitRK
from jaxode.methods.lambert_sigurdsson import LambertSigurdsson
from jaxode.methods.linear_multistep import LinearMultistep
from jaxode.methods.multiderivative import OneStepFormula
from jaxode.methods.multistep import MEBDF
from jaxode.methods.nordsieck import Nordsieck
from jaxode.methods.rosenbrock import Rodas, TwoStageRosenbrock
from jaxode.methods.tableau import square
from jaxode.methods.taylor import Taylor

Analysed = str | Method | Formula


def resolve(method: Analysed) -> Any:
    """Return the one formula that a name or a method stands for."""
    found = method if isinstance(method, Formula) else named(method)
    if getattr(found, "switches", False):
        raise ValueError("A method that switches has no single formula. Analyse those that it switches between.")
    if found.order is None:
        raise ValueError(f"This method varies its order. Choose one, as in {type(found).__name__}(order=4).")
    return found


def characteristic_polynomial(method: Analysed) -> np.ndarray:
    """Return the array whose entry (i, j) is the coefficient of w**i z**j.

    Args:
        method: A method's name, or a method object.

    Returns:
        The coefficients. At each z = h lambda, the roots w are the factors by which a step multiplies a solution.

    Example:
        >>> from jaxode import analysis
        >>> print(analysis.characteristic_polynomial("euler").shape)
        (2, 2)
    """
    polynomial = _polynomial(resolve(method))
    return polynomial[np.flatnonzero(polynomial.any(1))[0] :, : np.flatnonzero(polynomial.any(0))[-1] + 1]


def stability_function(method: Analysed) -> tuple[Polynomial, Polynomial]:
    """Return the numerator and the denominator of R(z), for a method that has just one non-zero root.

    Args:
        method: A method's name, or a method object.

    Returns:
        The two polynomials. A step multiplies the solution of y' = lambda y by R(h lambda).

    Example:
        >>> from jaxode import analysis
        >>> numerator, denominator = analysis.stability_function("euler")
        >>> print(numerator(-0.5) / denominator(-0.5))
        0.5
    """
    polynomial = characteristic_polynomial(method)
    if len(polynomial) != 2:
        raise ValueError("This method has several roots, and so no stability function. Use characteristic_polynomial.")
    return Polynomial(-polynomial[0] / polynomial[1, 0]).trim(), Polynomial(polynomial[1] / polynomial[1, 0]).trim()


def _sum(*terms: np.ndarray) -> np.ndarray:
    total = np.zeros(np.max([term.shape for term in terms], axis=0))
    for term in terms:
        total[: term.shape[0], : term.shape[1]] += term
    return total


def _product(a: Any, b: Any) -> np.ndarray:
    return _sum(*(np.pad(value * np.asarray(b, float), [(i, 0), (j, 0)]) for (i, j), value in np.ndenumerate(a)))


def _rational(numerator: Any, denominator: Any) -> np.ndarray:
    return _sum(-np.array([numerator], float), _product([[0], [1]], [denominator]))


@singledispatch
def _polynomial(method: Any) -> np.ndarray:
    raise ValueError(f"{type(method).__name__} is not a linear method whose coefficients are known.")


def _of_tableau(a: np.ndarray, b: Any) -> np.ndarray:
    """R = 1 + z b (I - zA)^-1 1. Newton's identities give det(I - zA); that times the series of R is the numerator."""
    powers = [np.linalg.matrix_power(a, k) for k in range(len(a) + 1)]
    denominator = [1.0]
    for k in range(1, len(a) + 1):
        denominator.append(-sum(np.trace(powers[j]) * denominator[k - j] for j in range(1, k + 1)) / k)
    numerator = np.convolve([1, *(np.sum(b @ power) for power in powers[:-1])], denominator)[: len(a) + 1]
    polynomial = _rational(numerator, denominator)
    return np.where(abs(polynomial) > 1e-13 * np.triu(a).any(), polynomial, 0)


_polynomial.register(ExplicitRK | ImplicitRK, lambda method: _of_tableau(square(method.a), method.b))
_polynomial.register(Rodas | TwoStageRosenbrock, lambda method: _of_tableau(*method.classical[1:]))
_polynomial.register(
    Taylor | LambertEuler, lambda method: _rational([1 / factorial(j) for j in range(method.order + 1)], [1])
)
_polynomial.register(OneStepFormula, lambda method: _polynomial(method.formula))
_polynomial.register(Nordsieck, lambda method: _polynomial(method.ladders()[0][-1].formula))
_polynomial.register(LambertSigurdsson, lambda method: _rational(*method.rational()))


@_polynomial.register
def _of_formula(formula: Formula) -> np.ndarray:
    rows = np.array([formula.alpha, formula.beta, *formula.higher], float)
    return np.vstack([rows[0], -rows[1:]]).T[::-1]


@_polynomial.register
def _of_doubling(method: Doubled) -> np.ndarray:
    top, bottom = stability_function(method.method)
    half = Polynomial([0, 0.5])
    weight = method.extrapolates / (2**method.method.order - 1)
    numerator = (1 + weight) * top(half) ** 2 * bottom - weight * top * bottom(half) ** 2
    return _rational(numerator.coef, (bottom(half) ** 2 * bottom).coef)


@_polynomial.register
def _of_modes(method: LinearMultistep) -> np.ndarray:
    """Lambert's (1973) polynomials for P(EC)^m E and P(EC)^m."""
    if method.predictor is None:
        return _polynomial(method.formula)
    pair = (np.pad(_polynomial(x), [(method.steps - x.steps, 0), (0, 0)]) for x in (method.formula, method.predictor))
    (corrector, predictor) = pair
    lead = float(method.formula.beta[0])
    m = method.corrections
    repeated = _product([lead ** np.arange(m)], corrector)
    z_power = np.eye(m + 1)[-1:]
    if method.final_evaluation:
        return _sum(repeated, _product(lead**m * z_power, predictor))
    crossed = _product(corrector[:, :1], predictor[:, 1:]) - _product(predictor[:, :1], corrector[:, 1:])
    return _sum(np.pad(repeated, [(method.steps, 0), (0, 0)]), _product(lead ** (m - 1) * z_power, crossed))


@_polynomial.register
def _of_extension(method: MEBDF) -> np.ndarray:
    """Eliminate the two BDF stages, each of which divides by d = 1 - z beta."""
    steps = method.top
    plain = formulas.backward(method.top).formula
    weights = {key: float(x) for key, x in formulas.extended(steps).weights.items()}
    beta = float(plain.beta[0])
    d = np.array([[1, -beta]])
    past = -np.array(plain.alpha[:0:-1], float)[:, None]
    ahead = _sum(past[-1] * past, _product(d, np.vstack([[0], past[:-1]])))
    known = np.array([[weights[-i, 0]] for i in range(steps, 0, -1)])
    slopes = _sum((weights[0, 1] - beta) * _product(d, past), weights[1, 1] * ahead)
    return _sum(_product(_product(d, d), _sum(np.pad(d, [(steps, 0), (0, 0)]), -known)), _product([[0, -1]], slopes))


@_polynomial.register
def _of_general_linear(method: GeneralLinear) -> np.ndarray:
    """det(I - zA) det(wI - M(z)), recovered from its values at roots of unity."""
    a, u, b, v = method.matrices
    ws, zs = (np.exp(2j * np.pi * np.arange(len(x) + 1) / (len(x) + 1)) for x in (v, a))
    values = [
        [np.linalg.det(np.block([[np.eye(len(a)) - z * a, -u], [-z * b, w * np.eye(len(v)) - v]])) for z in zs]
        for w in ws
    ]
    polynomial = np.fft.fft2(values).real / np.size(values)
    return np.where(abs(polynomial) > 1e-10, polynomial, 0)
