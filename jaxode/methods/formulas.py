"""Multistep and multi-derivative formulas, derived in exact arithmetic from the data that they use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import count
from math import factorial
from typing import Any

import numpy as np

from jaxode.algebra.polynomial import Condition, cardinal
from jaxode.core.choices import check_choice
from jaxode.methods.tableau import numbers


@dataclass(frozen=True)
class Formula:
    """The formula sum_i alpha_i y_(n-i) = h sum_i beta_i f_(n-i), with i counted from 0.

    Args:
        alpha: The weights of the values, newest first: numbers, fractions, or strings such as "4/3".
        beta: The weights of the slopes; `beta[0]` is 0 in an explicit formula.
        higher: Further rows like `beta`, for h**2 y'', h**3 y''' and so on.

    Example:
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
        length = max(2, *map(len, rows))
        rows = [tuple(_exact(x) / _exact(rows[0][0]) for x in [*row, *[0] * (length - len(row))]) for row in rows]
        for name, value in {"alpha": rows[0], "beta": rows[1], "higher": tuple(rows[2:])}.items():
            object.__setattr__(self, name, value)

    @property
    def steps(self) -> int:
        """How far back it reaches."""
        return len(self.alpha) - 1

    def residual(self, power: int) -> Fraction:
        """Return the left side minus the right on y = t**power / power!, with h = 1."""
        rows = [self.alpha, *([-x for x in row] for row in (self.beta, *self.higher))]
        terms = (
            x * Fraction(-i) ** (power - j) / factorial(power - j)
            for j, row in enumerate(rows[: power + 1])
            for i, x in enumerate(row)
        )
        return sum(terms, Fraction(0))

    @cached_property
    def order(self) -> int:
        """The highest degree of polynomial for which it is exact, allowing for rounded coefficients."""
        return next(p for p in count() if abs(self.residual(p)) * factorial(p) > 1e-10 * self.steps**p) - 1

    @property
    def error_constant(self) -> Fraction:
        """C in the error C h**(p+1) y^(p+1) that each step adds to the solution."""
        return self.residual(self.order + 1) / sum(self.beta)

    @staticmethod
    def adams_bashforth(order: int) -> Formula:
        """The explicit Adams formula of order 1 to 12."""
        check_choice("order", order, range(1, 13))
        return Stencil(past=((-1, 0), *((-i, 1) for i in range(1, order + 1))), derivatives=0).formula

    @staticmethod
    def adams_moulton(order: int) -> Formula:
        """The implicit Adams formula of order 1 to 12."""
        check_choice("order", order, range(1, 13))
        return adams(order).formula

    @staticmethod
    def bdf(order: int) -> Formula:
        """The backward differentiation formula; beyond order 6 it is not zero-stable."""
        check_choice("order", order, range(1, 13))
        return backward(order).formula


def _exact(value: Any) -> Fraction:
    return Fraction(value if isinstance(value, str | int | Fraction) else float(value))


@dataclass(frozen=True)
class Stencil:
    """The data that determine a polynomial, whose value at 0 is the new solution.

    Attributes:
        past: Values and derivatives at earlier steps, with time in units of h.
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
        """The same in the usual notation."""
        steps = max(-x for x, _ in self.conditions)
        highest = max(j for _, j in self.conditions)
        rows: Sequence[Any] = [[self.weights.get((-i, j), 0) for i in range(steps + 1)] for j in range(highest + 1)]
        return Formula(alpha=[1, *(-x for x in rows[0][1:])], beta=rows[1], higher=rows[2:])

    @property
    def corrections(self) -> np.ndarray:
        """Nordsieck's vectors: row j changes Taylor coefficient j + 1 at 0 by one, and leaves all other data."""
        return np.array([cardinal(self.conditions)[:, j] * factorial(j + 1) for j in range(self.derivatives)])


def adams(order: int) -> Stencil:
    """The Adams-Moulton formula."""
    return Stencil(past=((-1, 0), *((-i, 1) for i in range(1, order))), derivatives=1)


def backward(steps: int, derivatives: int = 1) -> Stencil:
    """BDF, or with several derivatives Brown's formula, of order steps + derivatives - 1."""
    return Stencil(tuple((-i, 0) for i in range(1, steps + 1)), derivatives)


def enright(steps: int) -> Stencil:
    """Enright's second-derivative formula, of order steps + 2."""
    return Stencil(past=adams(steps + 1).past, derivatives=2)


def pade(numerator: int, denominator: int) -> Stencil:
    """Obrechkoff's one-step formula whose stability function is that Pade approximant of exp."""
    return Stencil(tuple((-1, j) for j in range(numerator + 1)), denominator)


def extended(steps: int) -> Stencil:
    """Cash's extended BDF, of order steps + 1, which also uses the slope one step ahead."""
    return Stencil(past=(*backward(steps).past, (1, 1)), derivatives=1)
