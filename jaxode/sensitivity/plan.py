"""The adjoint equations: c' = -J^T c for the costate, and q' = -(df/dp)^T c for the gradient.

They have their own steps and error control, and q is part of their state: then a stiff method integrates it
rightly even across a boundary layer of c that it steps over.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.algebra.sparsity import find_pattern
from jaxode.algebra.structure import Structure
from jaxode.compiler import primitives
from jaxode.core.types import Parameters, present
from jaxode.driver.controllers import CONTROLLERS
from jaxode.driver.problem import Instant, Moment, Options, Point
from jaxode.jaxprs.liveness import needs
from jaxode.methods.catalogue import named
from jaxode.methods.switching import Switching
from jaxode.sensitivity.active import Active, flat
from jaxode.sensitivity.columns import weighted
from jaxode.sensitivity.timing import agreed, approach, is_felt

# How many integrals are carried along with the costate. A stiff step is dearer to differentiate, and so carries more.
_MOST_INTEGRALS, _MOST_STIFF_INTEGRALS = 64, 2_000


@dataclass(frozen=True, eq=False)
class Plan:
    """What is static about an adjoint."""

    active: Active
    forward: Options

    @cached_property
    def options(self) -> Options:
        """A one-step method of the same kind as the solve's: steps must end wherever the solve's did."""
        method, problem = self.forward.method, self.active.problem
        if method.switches and problem.has_jvp:
            method = Switching(named("tsit5"), named("rodas5p"), ratio=getattr(method, "ratio", Switching.ratio))
        else:
            method = named("rodas5p" if method.stiff and problem.has_jvp else "tsit5")
        return Options(method, CONTROLLERS[str(method.controller)], self.forward.backend, "adjoint")

    @cached_property
    def _point(self) -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
        t = self.active.problem.inputs(self.active.problem.parameters).t0
        return t, jax.ShapeDtypeStruct((self.active.problem.size,), t.dtype)

    @cached_property
    def integrated(self) -> Active:
        """The active leaves that f depends on; only they need an integral."""
        problem = self.active.problem
        closed = jax.make_jaxpr(problem.slope)(*self._point, problem.parameters)
        is_used = needs(closed, differentiated=True).inputs[len(self._point) :]
        return Active(problem, tuple(position for position in self.active.positions if is_used[position]))

    @property
    def probed(self) -> bool:
        """Whether there are too many integrals to carry. One combination then stands in for them in the error."""
        most = _MOST_STIFF_INTEGRALS if self.options.method.may_be_stiff else _MOST_INTEGRALS
        return self.integrated.size > most and self.active.problem.has_jvp

    @cached_property
    def structure(self) -> Structure:
        """The shape of the costate's Jacobian."""
        t, y = self._point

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

    def probe(self, p: Parameters) -> list[Array] | None:
        """If it is probed, return a direction in the integrated leaves: irregular, and as large as a typical change."""
        if not self.probed:
            return None
        return [
            scale * np.cos(np.arange(scale.size) ** 1.5 + position).reshape(scale.shape).astype(scale.dtype)
            for position, scale in zip(self.integrated.positions, self.integrated.scales(p), strict=True)
        ]

    @cached_property
    def rates(self) -> Callable[..., Vector]:
        """The function of (t, y, p, c, probe) that gives the rates of the costate c, and then of the integrals."""
        slope = self.active.problem.tamed_slope

        def rates(t: Scalar, y: Vector, p: Parameters, c: Vector, probe: list[Array]) -> Vector:
            by_state, by_inputs = self.integrated.vjp(lambda y, p: slope(t, y, p), y, p)[1](-c)
            if self.probed:
                by_inputs = [-jnp.sum(c * self.integrated.jvp(lambda _, p: slope(t, y, p), (), p, (), probe))]
            return jnp.concatenate([by_state, flat(by_inputs, c.dtype)])

        return jax.jit(rates)

    def pull(
        self, instant: Instant, moment: Moment, p: Parameters, reported: Vector | None, costate: Vector | None
    ) -> tuple[Vector, list[Array]]:
        """Transpose an instant: from the cotangents of its report and of the state after its jump, either of which
        may be None, return those of the state before it and of the active leaves."""
        problem, near = self.active.problem, moment.near

        def hooks(
            place: tuple[tuple[Point, Point], Array | None], p: Parameters
        ) -> tuple[Vector | None, Vector | None]:
            here = Moment(*place[0], moment.which, place[1])
            return (
                None if reported is None else (instant.differentiated or instant.reported)(here, p),
                None if costate is None else instant.jumped(here, p),
            )

        (_, after), pullback = self.active.vjp(hooks, ((near, moment.far), moment.without_last_defect().defects), p)
        (points, by_defects), by_inputs = pullback((reported, costate))
        by_state = points[0].y + points[1].y
        if not self.active.moves(instant):
            return by_state, by_inputs
        slope, delay = approach(problem, instant, moment, p)
        by_time = sum(point.t + point.side for point in points)
        if instant.timing != "t0":
            by_time += jnp.sum(by_state * slope)
        if by_defects is not None:
            by_time += jnp.sum(weighted(present(moment.defects)[1:], by_defects))
        later = None if costate is None else problem.slope(moment.far.side, after, p)
        if costate is not None and later is not None:
            by_time -= jnp.sum(costate * later)
        pullback, nothing = self.active.vjp(delay, near.y, p)[1], jnp.zeros_like(by_time)
        by_moving = pullback((by_time, nothing))
        if jax.eval_shape(instant.clock, near, p, moment.which).ndim:
            agree = partial(agreed, is_felt=is_felt(problem, near, p, later))
            by_moving = jax.tree.map(agree, by_moving, pullback((nothing, by_time)))
        return jax.tree.map(jnp.add, (by_state, by_inputs), by_moving)
