"""Multistep and multi-derivative formulas, derived in exact arithmetic from the data that they use.

A formula is defined by its `Stencil`: the values and derivatives that a polynomial must match. Time is in steps, with
the new point at 0. For instance, BDF of order 2 matches y at -1 and -2, and y' at 0. That polynomial's value at 0 is
y_n = 4/3 y_(n-1) - 1/3 y_(n-2) + 2/3 h f_n, which a `Formula` holds as its alpha and beta.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import count
from math import factorial
from typing import Any

import numpy as np

from jaxode.algebra.polynomial import Condition, cardinal
from jaxode.core.choices import check_choice
from jaxode.methods.tableau import ROUNDING, numbers


@dataclass(frozen=True)
class Formula:
    """The formula sum_i alpha_i y_(n-i) = h sum_i beta_i f_(n-i), with i counted from 0.

    Args:
        alpha: The weights of the values, newest first: numbers, fractions, or strings such as "4/3".
        beta: The weights of the slopes; `beta[0]` is 0 in an explicit formula.
        higher: Further rows like `beta`, for h**2 y'', h**3 y''' and so on.

    Examples:
        >>> Formula(alpha=[1, -1], beta=["1/2", "1/2"]).order
        2
    """

    alpha: Any
    beta: Any
    higher: Any = ()

    def __post_init__(self) -> None:
        rows = [self.alpha, self.beta, *self.higher]
        if any(np.ndim(numbers("A formula", row)) != 1 or not len(row) for row in rows) or not _exact(rows[0][0]):
            raise ValueError(f"alpha and beta must be sequences of numbers, and alpha[0] not 0; got {rows}.")
        # Make the rows exact and of one length, with alpha[0] = 1.
        length = max(2, *map(len, rows))
        scale = _exact(self.alpha[0])
        padded = [[*row, *[0] * (length - len(row))] for row in rows]
        alpha, beta, *higher = (tuple(_exact(x) / scale for x in row) for row in padded)
        object.__setattr__(self, "alpha", alpha)
        object.__setattr__(self, "beta", beta)
        object.__setattr__(self, "higher", tuple(higher))

    @property
    def steps(self) -> int:
        """How many steps back the formula reaches."""
        return len(self.alpha) - 1

    def residual(self, power: int) -> Fraction:
        """Find how far the formula misses on y = t**power / power!, with h = 1 and the new point at t = 0.

        Args:
            power: The degree of that polynomial.

        Returns:
            The left side minus the right, exactly. It is 0 for every power up to the order.

        Examples:
            >>> Formula.bdf(1).residual(1), Formula.bdf(1).residual(2)
            (Fraction(0, 1), Fraction(-1, 2))
        """
        # Row j holds the weights of the j-th derivative, all moved to the left side.
        rows = [self.alpha, *([-weight for weight in row] for row in (self.beta, *self.higher))]
        total = Fraction(0)
        for j, row in enumerate(rows[: power + 1]):
            for i, weight in enumerate(row):
                total += weight * Fraction(-i) ** (power - j) / factorial(power - j)
        return total

    @cached_property
    def order(self) -> int:
        """The highest degree of polynomial for which it is exact, allowing for rounded coefficients."""
        misses = (p for p in count() if abs(self.residual(p)) * factorial(p) > ROUNDING * self.steps**p)
        return next(misses) - 1

    @property
    def error_constant(self) -> Fraction:
        """C in the error C h**(p+1) y^(p+1) that each step adds to the solution."""
        return self.residual(self.order + 1) / sum(self.beta)

    @staticmethod
    def adams_bashforth(order: int) -> Formula:
        """Derive an explicit Adams formula.

        Args:
            order: The order, from 1 to 12, which is also the number of past slopes.

        Returns:
            The formula, for `LinearMultistep` or `jaxode.analysis`.

        Examples:
            >>> print(*Formula.adams_bashforth(2).beta)
            0 3/2 -1/2
        """
        check_choice("order", order, range(1, 13))
        return Stencil(past=((-1, 0), *((-i, 1) for i in range(1, order + 1))), derivatives=0).formula

    @staticmethod
    def adams_moulton(order: int) -> Formula:
        """Derive an implicit Adams formula.

        Args:
            order: The order, from 1 to 12, which is also the number of slopes, with the new one.

        Returns:
            The formula, for `LinearMultistep` or `jaxode.analysis`.

        Examples:
            >>> print(*Formula.adams_moulton(3).beta)
            5/12 2/3 -1/12
        """
        check_choice("order", order, range(1, 13))
        return adams(order).formula

    @staticmethod
    def bdf(order: int) -> Formula:
        """Derive a backward differentiation formula.

        Args:
            order: The order, from 1 to 12. Beyond 6 the formula is not zero-stable, so it can only be analysed.

        Returns:
            The formula, for `LinearMultistep` or `jaxode.analysis`.

        Examples:
            >>> print(*Formula.bdf(2).alpha)
            1 -4/3 1/3
        """
        check_choice("order", order, range(1, 13))
        return backward(order).formula


def _exact(value: str | float | Fraction) -> Fraction:
    return Fraction(value if isinstance(value, str | int | Fraction) else float(value))


@dataclass(frozen=True)
class Stencil:
    """The data that determine a polynomial, whose value at 0 is the new solution.

    Attributes:
        past: Pairs (x, j), each for the j-th derivative at the time x, in units of h from the new point.
        derivatives: How many derivatives at 0 come from the differential equation.
    """

    past: tuple[Condition, ...]
    derivatives: int

    @property
    def conditions(self) -> tuple[Condition, ...]:
        """All the data, with the derivatives at 0 first."""
        return (*((0, j + 1) for j in range(self.derivatives)), *self.past)

    @property
    def weights(self) -> dict[Condition, Fraction]:
        """The weight of each datum in the new solution."""
        return dict(zip(self.conditions, cardinal(self.conditions)[0], strict=True))

    @cached_property
    def formula(self) -> Formula:
        """The formula in the usual notation, with weights alpha and beta."""
        steps = max(-int(x) for x, _ in self.conditions)
        highest = max(j for _, j in self.conditions)
        weights = self.weights
        values, slopes, *higher = ([weights.get((-i, j), 0) for i in range(steps + 1)] for j in range(highest + 1))
        return Formula(alpha=[1, *(-weight for weight in values[1:])], beta=slopes, higher=higher)

    @property
    def corrections(self) -> np.ndarray:
        """Nordsieck's vectors, of shape (derivatives, degree + 1).

        Row j is the polynomial that changes Taylor coefficient j + 1 at 0 by one, and leaves all the other data alone.
        """
        return np.array([cardinal(self.conditions)[:, j] * factorial(j + 1) for j in range(self.derivatives)])


def adams(order: int) -> Stencil:
    """The Adams-Moulton formula."""
    return Stencil(past=((-1, 0), *((-i, 1) for i in range(1, order))), derivatives=1)


def backward(steps: int, derivatives: int = 1) -> Stencil:
    """BDF, or with several derivatives Brown's formula, of order steps + derivatives - 1."""
    return Stencil(past=tuple((-i, 0) for i in range(1, steps + 1)), derivatives=derivatives)


def enright(steps: int) -> Stencil:
    """Enright's second-derivative formula, of order steps + 2."""
    return Stencil(past=adams(steps + 1).past, derivatives=2)


def pade(numerator: int, denominator: int) -> Stencil:
    """Obrechkoff's one-step formula whose stability function is the Pade approximant of exp with these degrees."""
    return Stencil(past=tuple((-1, j) for j in range(numerator + 1)), derivatives=denominator)


def extended(steps: int) -> Stencil:
    """Cash's extended BDF, of order steps + 1, which also uses the slope one step ahead."""
    return Stencil(past=(*backward(steps).past, (1, 1)), derivatives=1)
