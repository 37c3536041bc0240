"""The adjoint equations: c' = -J^T c for the costate, and q' = -(df/dp)^T c for the gradient.

They have their own steps and error control, and q is part of their state: then a stiff method integrates it
rightly even across a boundary layer of c that it steps over.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.algebra.sparsity import find_pattern
from jaxode.algebra.structure import Structure
from jaxode.compiler import primitives
from jaxode.core.types import Parameters
from jaxode.driver.problem import Options
from jaxode.sensitivity.active import Active, flat

# How many integrals are carried along with the costate. A stiff step is dearer to differentiate, and so carries more.
_MOST_INTEGRALS = 64
_MOST_STIFF_INTEGRALS = 2_000


@dataclass(frozen=True, eq=False)
class AdjointEquations:
    """What is static about them.

    Attributes:
        active: The active leaves that f depends on; only they need an integral.
        options: The method that solves them, which must be a one-step method: its steps end wherever the solve's did.
    """

    active: Active
    options: Options

    @property
    def combines(self) -> bool:
        """Whether there are too many integrals to carry. One combination then stands in for them in the error."""
        most = _MOST_STIFF_INTEGRALS if self.options.method.may_be_stiff else _MOST_INTEGRALS
        return self.active.size > most and self.active.problem.has_jvp

    @cached_property
    def structure(self) -> Structure:
        """The shape of the costate's Jacobian."""
        t, y = self.active.problem.point

        def pulled(c: Vector, point: tuple[Scalar, Vector, Parameters]) -> Vector:
            t, y, p = point
            return jax.vjp(lambda y: self.active.problem.slope(t, y, p), y)[1](c)[0]

        if self._is_transposed:
            return Structure.of(y.size, lambda: self.active.problem.structure.pattern().transposed)
        return Structure.of(y.size, lambda: find_pattern(pulled, y, (t, y, self.active.problem.parameters)))

    @property
    def _is_transposed(self) -> bool:
        """Whether the costate's Jacobian is just the solve's own, negated and transposed."""
        return not self.active.problem.has_mass and len(self.active.problem.structure.levels) == 1

    def jacobian(self, t: Scalar, y: Vector, p: Parameters) -> Array:
        """For the kernel, return the entries of the costate's Jacobian."""
        problem = self.active.problem
        if self._is_transposed:
            return -problem.jacobian(t, y, p)[np.lexsort(problem.structure.pattern().entries)]

        def pulled(c: Vector) -> Vector:
            return jax.vjp(lambda y: problem.slope(t, y, p), y)[1](-c)[0]

        return primitives.jacobian(pulled, y, self.structure.pattern())

    def direction(self, p: Parameters) -> list[Array] | None:
        """If it combines them, return the direction for that: irregular, and as large as a typical change."""
        return self.active.irregular(self.active.scales(p)) if self.combines else None

    @cached_property
    def rates(self) -> Callable[..., Vector]:
        """The function of (t, y, p, c, direction) that gives the rates of the costate c, and then of the integrals."""
        slope = self.active.problem.regularised_slope

        def rates(t: Scalar, y: Vector, p: Parameters, c: Vector, direction: list[Array]) -> Vector:
            by_state, by_inputs = self.active.vjp(lambda y, p: slope(t, y, p), y, p)[1](-c)
            if self.combines:
                by_inputs = [-jnp.sum(c * self.active.jvp(lambda _, p: slope(t, y, p), (), p, (), direction))]
            return jnp.concatenate([by_state, flat(by_inputs, c.dtype)])

        return jax.jit(rates)
