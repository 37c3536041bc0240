"""On y' = lambda y, a method's solution grows like the roots w of a polynomial in w and z = h lambda.

Such a polynomial is held as an array, whose entry (i, j) is the coefficient of w**i z**j. For instance, Euler's method
has w = 1 + z, so its polynomial w - 1 - z is [[-1, -1], [1, 0]]. Each family of methods registers the function that
derives its polynomial from its coefficients.
"""

from functools import singledispatch
from math import factorial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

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

# Smaller coefficients are taken for rounded zeros, which would otherwise raise the degree.
_TABLEAU_ROUNDING = 1e-13
_FOURIER_ROUNDING = 1e-10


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

    Examples:
        >>> from jaxode import analysis
        >>> print(analysis.characteristic_polynomial("euler").shape)
        (2, 2)
    """
    polynomial = _polynomial(resolve(method))
    # Drop the roots w = 0, and the powers of z above the degree.
    lowest_w_power = np.flatnonzero(polynomial.any(axis=1))[0]
    highest_z_power = np.flatnonzero(polynomial.any(axis=0))[-1]
    return polynomial[lowest_w_power:, : highest_z_power + 1]


def stability_function(method: Analysed) -> tuple[Polynomial, Polynomial]:
    """Return the numerator and the denominator of R(z), for a method that has just one non-zero root.

    Args:
        method: A method's name, or a method object.

    Returns:
        The two polynomials. A step multiplies the solution of y' = lambda y by R(h lambda).

    Examples:
        >>> from jaxode import analysis
        >>> numerator, denominator = analysis.stability_function("euler")
        >>> print(numerator(-0.5) / denominator(-0.5))
        0.5
    """
    polynomial = characteristic_polynomial(method)
    if len(polynomial) != 2:
        raise ValueError("This method has several roots, and so no stability function. Use characteristic_polynomial.")
    negated_numerator, denominator = polynomial / polynomial[1, 0]
    return Polynomial(-negated_numerator).trim(), Polynomial(denominator).trim()


def _sum(*terms: np.ndarray) -> np.ndarray:
    """Add polynomials in w and z, which may have different shapes."""
    total = np.zeros(np.max([term.shape for term in terms], axis=0))
    for term in terms:
        total[: term.shape[0], : term.shape[1]] += term
    return total


def _product(a: ArrayLike, b: ArrayLike) -> np.ndarray:
    """Multiply two polynomials in w and z."""
    b = np.asarray(b, float)
    return _sum(*(np.pad(value * b, [(i, 0), (j, 0)]) for (i, j), value in np.ndenumerate(np.asarray(a))))


def _times_w(polynomial: np.ndarray, power: int) -> np.ndarray:
    """Multiply a polynomial by w**power."""
    return np.pad(polynomial, [(power, 0), (0, 0)])


def _rational(numerator: ArrayLike, denominator: ArrayLike) -> np.ndarray:
    """Return w D(z) - N(z), for the stability function N / D. The coefficients of N and D ascend in z."""
    return _sum(-np.array([numerator], float), _times_w(np.array([denominator], float), 1))


@singledispatch
def _polynomial(method: Method | Formula) -> np.ndarray:
    """Derive a method's polynomial, by the function that is registered for its class."""
    raise ValueError(f"{type(method).__name__} is not a linear method whose coefficients are known.")


def _of_tableau(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Derive the polynomial for R(z) = 1 + z b (I - zA)^-1 1.

    The denominator is det(I - zA), which Newton's identities give from the traces of the powers of A. The numerator is
    that times the series of R, which is 1 + sum_k z**(k + 1) b A**k 1.
    """
    stages = len(a)
    powers = [np.linalg.matrix_power(a, k) for k in range(stages + 1)]
    denominator = [1.0]
    for k in range(1, stages + 1):
        denominator.append(-sum(np.trace(powers[j]) * denominator[k - j] for j in range(1, k + 1)) / k)
    series = [1, *(np.sum(b @ power) for power in powers[:-1])]
    numerator = np.convolve(series, denominator)[: stages + 1]
    polynomial = _rational(numerator, denominator)
    # An explicit method's denominator is exactly 1, so nothing cancels, and its tiny coefficients are real.
    is_implicit = np.triu(a).any()
    rounding = _TABLEAU_ROUNDING if is_implicit else 0
    return np.where(abs(polynomial) > rounding, polynomial, 0)


@_polynomial.register
def _of_runge_kutta(method: ExplicitRK | ImplicitRK) -> np.ndarray:
    return _of_tableau(square(method.a), method.b)


@_polynomial.register
def _of_rosenbrock(method: Rodas | TwoStageRosenbrock) -> np.ndarray:
    """On a linear problem, a Rosenbrock method is the Runge-Kutta method with A = alpha + Gamma."""
    return _of_tableau(method.classical.beta, method.classical.b)


@_polynomial.register
def _of_taylor(method: Taylor | LambertEuler) -> np.ndarray:
    """R is the series of exp(z), up to the method's order."""
    return _rational([1 / factorial(j) for j in range(method.order + 1)], [1])


@_polynomial.register
def _of_one_step_formula(method: OneStepFormula) -> np.ndarray:
    return _polynomial(method.formula)


@_polynomial.register
def _of_nordsieck(method: Nordsieck) -> np.ndarray:
    """Take the formula of the highest degree, which is that of the order that was given."""
    return _polynomial(method.families()[0][-1].formula)


@_polynomial.register
def _of_lambert_sigurdsson(method: LambertSigurdsson) -> np.ndarray:
    return _rational(*method.rational())


@_polynomial.register
def _of_formula(formula: Formula) -> np.ndarray:
    """For k steps, the polynomial is sum_i w**(k - i) (alpha_i - z beta_i - z**2 higher[0]_i - ...)."""
    rows = np.array([formula.alpha, formula.beta, *formula.higher], float)
    return np.vstack([rows[0], -rows[1:]]).T[::-1]


@_polynomial.register
def _of_doubling(method: Doubled) -> np.ndarray:
    """With R the inner method's function, a step gives (1 + weight) R(z/2)**2 - weight R(z)."""
    top, bottom = stability_function(method.method)
    half_z = Polynomial([0, 0.5])
    weight = method.extrapolates / (2**method.method.order - 1)
    numerator = (1 + weight) * top(half_z) ** 2 * bottom - weight * top * bottom(half_z) ** 2
    denominator = bottom(half_z) ** 2 * bottom
    return _rational(numerator.coef, denominator.coef)


@_polynomial.register
def _of_predictor_corrector(method: LinearMultistep) -> np.ndarray:
    """Derive Lambert's (1973) polynomials for the modes of a predictor and a corrector of k steps.

    Let the corrector's own polynomial be C = rho - z sigma, and the predictor's P = rho* - z sigma*. With H = z beta_0
    and S = 1 + H + ... + H**(m - 1), the mode P(EC)^m E has S C + H**m P. The mode P(EC)^m has
    w**k S C + z H**(m - 1) (rho* sigma - rho sigma*).
    """
    if method.predictor is None:
        return _polynomial(method.formula)
    corrector = _times_w(_polynomial(method.formula), method.steps - method.formula.steps)
    predictor = _times_w(_polynomial(method.predictor), method.steps - method.predictor.steps)
    lead = float(method.formula.beta[0])
    m = method.corrections
    corrected = _product([lead ** np.arange(m)], corrector)  # S C
    z_to_the_m = np.eye(m + 1)[-1:]
    if method.final_evaluation:
        return _sum(corrected, _product(lead**m * z_to_the_m, predictor))
    # The first column of each is its rho, and the second its -sigma.
    crossed = _product(corrector[:, :1], predictor[:, 1:]) - _product(predictor[:, :1], corrector[:, 1:])
    return _sum(_times_w(corrected, method.steps), _product(lead ** (m - 1) * z_to_the_m, crossed))


@_polynomial.register
def _of_mebdf(method: MEBDF) -> np.ndarray:
    """Eliminate the two BDF stages, each of which divides by d = 1 - z beta.

    Let the k past values be 1, w, ..., w**(k - 1). The BDF stages then give `first` / d and `second` / d**2. With the
    extended formula's weights a, b_0 and b_1, the last stage is
    d w**k = sum_i a_i w**(k - i) + z ((b_0 - beta) first / d + b_1 second / d**2), which is multiplied by d**2.
    """
    steps = method.max_degree
    bdf = formulas.backward(steps).formula
    weights = {condition: float(weight) for condition, weight in formulas.extended(steps).weights.items()}
    beta = float(bdf.beta[0])
    d = np.array([[1, -beta]])

    first = -np.array(bdf.alpha[:0:-1], float)[:, None]
    # The second stage has the first as its newest value, and the others one step on.
    second = _sum(first[-1] * first, _product(d, _times_w(first[:-1], 1)))

    past_terms = np.array([[weights[-i, 0]] for i in range(steps, 0, -1)])
    value_terms = _product(_product(d, d), _sum(_times_w(d, steps), -past_terms))
    slope_terms = _sum((weights[0, 1] - beta) * _product(d, first), weights[1, 1] * second)
    minus_z = [[0, -1]]
    return _sum(value_terms, _product(minus_z, slope_terms))


@_polynomial.register
def _of_general_linear(method: GeneralLinear) -> np.ndarray:
    """Derive det(I - zA) det(wI - M(z)), where a step multiplies x by M(z) = V + z B (I - zA)^-1 U.

    That is the determinant of one block matrix. A Fourier transform of its values at roots of unity gives its
    coefficients.
    """
    a, u, b, v = method.matrices

    def roots_of_unity(count: int) -> np.ndarray:
        return np.exp(2j * np.pi * np.arange(count) / count)

    def determinant(w: complex, z: complex) -> complex:
        return np.linalg.det(np.block([[np.eye(len(a)) - z * a, -u], [-z * b, w * np.eye(len(v)) - v]]))

    values = [[determinant(w, z) for z in roots_of_unity(len(a) + 1)] for w in roots_of_unity(len(v) + 1)]
    polynomial = np.fft.fft2(values).real / np.size(values)
    return np.where(abs(polynomial) > _FOURIER_ROUNDING, polynomial, 0)
