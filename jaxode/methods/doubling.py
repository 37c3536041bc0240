"""Step doubling and Richardson extrapolation, for any one-step method."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.algebra.polynomial import evaluate
from jaxode.core.types import MethodMemory
from jaxode.methods.base import INTERIOR_WEIGHT, Context, Method, Step, sampled_interpolant
from jaxode.work import Work


@dataclass(frozen=True)
class Doubled(Method):
    """Take each step whole and in two halves, and keep the result of the halves.

    For a method of order p, the error of that result is about (y(h/2) - y(h)) / (2**p - 1).

    Attributes:
        method: The one-step method that takes the three steps.
        extrapolates: Whether the estimate is added to the result, which gains an order.
    """

    method: Any
    extrapolates = False

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method) or self.method.controller is None:
            raise ValueError(f"method must be a one-step method of fixed order; got {self.method!r}.")
        for name in ("stiff", "stiff_order", "controller"):
            object.__setattr__(self, name, getattr(self.method, name))

    @property
    def order(self) -> int:
        """The order of the result."""
        return self.method.order + self.extrapolates

    @property
    def error_order(self) -> int:
        """The power of h in the estimate, which is of the error before any extrapolation."""
        return self.method.order + 1

    def specialised(self, context: Context) -> Method:
        """Specialise the method inside."""
        return replace(self, method=self.method.specialised(context))

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[MethodMemory, Work]:
        """Start the method inside."""
        return self.method.init(f, t, y, h)

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: MethodMemory) -> Step:
        """Take three steps of the method inside."""
        whole = self.method.step(f, t, y, h, memory)
        # The halves start from t again, as a retry would, and so may reuse a Newton matrix.
        memory_at_t = memory if whole.retry is None else whole.retry
        first = self.method.step(f, t, y, h / 2, memory_at_t)
        second = self.method.step(f, t + h / 2, first.y, h / 2, first.memory)
        estimate = (second.y - whole.y) * (1 / (2**self.method.order - 1))
        y_new = second.y + estimate if self.extrapolates else second.y

        # An odd degree has no node at the midpoint, and its error is greatest there.
        degree = self.order if self.order % 2 else self.order + 1
        interpolant = partial(sampled_interpolant, self.method, degree, f, t, y, h, memory, y_new)
        if self.stiff and f.adaptive:
            # A stiff method's steps could outgrow any polynomial, so test the interpolant against the first half.
            coefficients = interpolant()
            estimate = jnp.abs(estimate) + INTERIOR_WEIGHT * jnp.abs(evaluate(coefficients, 0.5) - first.y)
            interpolant = partial(jnp.asarray, coefficients)
        return Step(
            y=y_new,
            error=f.error(estimate, y, y_new),
            interpolant=interpolant,
            work=whole.work + first.work + second.work,
            memory=second.memory,
            retry=first.retry,
            converged=whole.converged & first.converged & second.converged,
        )


@dataclass(frozen=True)
class Richardson(Doubled):
    """Raise the order of a one-step method by one: y(h/2) + (y(h/2) - y(h)) / (2**p - 1).

    Args:
        method: The method, as an object: `Richardson(named("rk4"))`. Extrapolation can spoil the
            stability of one that is A-stable but not L-stable; `jaxode.analysis` will tell.

    Examples:
        >>> from jaxode import analysis, methods
        >>> analysis.order(methods.Richardson(methods.named("rk4")))
        5
    """

    extrapolates = True
