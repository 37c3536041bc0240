"""The Taylor series method, with its coefficients from automatic differentiation."""

import math
from dataclasses import dataclass
from typing import Any

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.algebra.polynomial import combine
from jaxode.algebra.series import existing_terms, solution_series
from jaxode.core.choices import check_choice
from jaxode.core.types import MethodMemory
from jaxode.methods.base import Context, Method, Step
from jaxode.work import Work

_ORDER_SPACING = 4  # The default order is a multiple of this, so that nearby tolerances get the same method.


@dataclass(frozen=True)
class Taylor(Method):
    """The method y_new = sum_j h**j y^(j) / j!, for non-stiff problems at high accuracy.

    Args:
        order: The degree of the series. By default it follows the tolerance, in steps of 4.

    Examples:
        >>> from jaxode import analysis, methods
        >>> analysis.order(methods.Taylor(order=8))
        8
    """

    order: Any = None
    sees_end = True

    def __post_init__(self) -> None:
        if self.order is not None:
            check_choice("order", self.order, range(1, 101))

    def specialised(self, context: Context) -> Method:
        """Take the order near -ln(rtol) / 2, which is the cheapest (Jorba and Zou 2005)."""
        if self.order:
            return self
        cheapest = -math.log(context.rtol) / 2
        return Taylor(order=_ORDER_SPACING * max(1, math.ceil(cheapest / _ORDER_SPACING)))

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory = ()) -> Step:
        """Sum the series, and check it against f at the far end.

        That defect is the first neglected term. Unlike the size of the last coefficients, it also
        notices a kink in f inside the step, and a series whose early terms vanish.
        """
        z = existing_terms(solution_series(f.function, t, y, h, self.order))
        highest_first = list(z)[::-1]
        y_new = combine([1] * len(highest_first), highest_first)
        # The series' own h y' at the far end is sum_j j z_j. It lacks (order + 1) times the first neglected term.
        defect = h * f(t + h, y_new) - combine(range(self.order, 0, -1), highest_first)
        return Step(
            y=y_new,
            error=f.error(defect, y, y_new) * (1 / (self.order + 1)),
            interpolant=lambda: z,
            work=Work(f_evals=2),
        )
