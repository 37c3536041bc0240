"""The equations of the continuous adjoint, for y' = f(t, y, p) and J = df/dy:

    c' = -J^T c           the costate
    q' = -(df/dp)^T c     the integrals, which at t0 are the gradient through f

With a mass matrix, f here stands for y'. The equations have their own steps and error control, and q is part of their
state: then a stiff method integrates q rightly even across a boundary layer of c that it steps over.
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
from jaxode.sensitivity.active import ActiveInputs, flat

# Up to so many integrals are carried along with the costate. Beyond that each step is differentiated to find them, and
# a stiff step is more expensive to differentiate, so it carries more.
_MOST_INTEGRALS = 64
_MOST_STIFF_INTEGRALS = 2_000


@dataclass(frozen=True, eq=False)
class AdjointEquations:
    """The adjoint equations of a problem, and all about them that is known while tracing.

    Attributes:
        active: The active leaves that f depends on; only they need an integral.
        options: The method that solves the equations. It must be a one-step method, since its steps end wherever the
            solve's did.
    """

    active: ActiveInputs
    options: Options

    @property
    def combines(self) -> bool:
        """Whether there are too many integrals to carry. One combination of them then stands in for error control."""
        most = _MOST_STIFF_INTEGRALS if self.options.method.may_be_stiff else _MOST_INTEGRALS
        return self.active.size > most and self.active.problem.has_jvp

    @cached_property
    def structure(self) -> Structure:
        """The size and sparsity of the costate's Jacobian."""
        problem = self.active.problem
        t, y = problem.point

        def transposed_product(c: Vector, point: tuple[Scalar, Vector, Parameters]) -> Vector:
            t, y, p = point
            _, pullback = jax.vjp(lambda y: problem.slope(t, y, p), y)
            return pullback(c)[0]

        if self._shares_jacobian:
            return Structure.of(y.size, lambda: problem.structure.pattern().transposed)
        return Structure.of(y.size, lambda: find_pattern(transposed_product, y, (t, y, problem.parameters)))

    @property
    def _shares_jacobian(self) -> bool:
        """Whether the costate's Jacobian is the solve's own, negated and transposed: no mass, and no tangents."""
        return not self.active.problem.has_mass and len(self.active.problem.structure.levels) == 1

    def jacobian(self, t: Scalar, y: Vector, p: Parameters) -> Array:
        """For the kernel, return the entries of the costate's Jacobian -J^T, in the order of its pattern."""
        problem = self.active.problem
        if self._shares_jacobian:
            by_columns = np.lexsort(problem.structure.pattern().entries)
            return -problem.jacobian(t, y, p)[by_columns]

        def costate_rate(c: Vector) -> Vector:
            _, pullback = jax.vjp(lambda y: problem.slope(t, y, p), y)
            return pullback(-c)[0]

        return primitives.jacobian(costate_rate, y, self.structure.pattern())

    def direction(self, p: Parameters) -> list[Array] | None:
        """Return the weights that combine the integrals, if `combines`: irregular, and as large as a typical change."""
        return self.active.irregular(self.active.scales(p)) if self.combines else None

    @cached_property
    def rates(self) -> Callable[[Scalar, Vector, Parameters, Vector, list[Array] | None], Vector]:
        """The function of (t, y, p, c, direction) that gives [c', q']. If `combines`, q' is -c . (df/dp) direction."""
        slope = self.active.problem.regularised_slope

        def rates(t: Scalar, y: Vector, p: Parameters, c: Vector, direction: list[Array]) -> Vector:
            _, pullback = self.active.vjp(lambda y, p: slope(t, y, p), y, p)
            costate_rate, integrands = pullback(-c)
            if self.combines:
                along_direction = self.active.jvp(lambda _, p: slope(t, y, p), (), p, (), direction)
                integrands = [-jnp.sum(c * along_direction)]
            return jnp.concatenate([costate_rate, flat(integrands, c.dtype)])

        return jax.jit(rates)
