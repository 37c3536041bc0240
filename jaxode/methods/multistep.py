"""Adams, BDF, the switch between them, and Cash's modified extended BDF, all of variable order."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra import newton
from jaxode.algebra.field import Field, Scalar, Vector, larger
from jaxode.algebra.newton import Iteration, NewtonMatrix, OneStage, StageEquations
from jaxode.core.flow import select, when
from jaxode.methods import formulas
from jaxode.methods.base import Context, Method
from jaxode.methods.formulas import Stencil
from jaxode.methods.history import History
from jaxode.methods.nordsieck import Correction, Nordsieck
from jaxode.work import Work

MAX_ITERATIONS = 4
# Of the tolerance, for the error that the iteration leaves in y. The error estimate is a high difference of the
# values, and magnifies it: a looser share takes more steps, and in the end more evaluations too.
_ITERATION_SHARE = 0.06
# Functional iteration gains little with each pass, so it is given fewer, and a share five times as large.
_FUNCTIONAL_ITERATIONS = 3
_FUNCTIONAL_TIGHTNESS = 0.2
_ROUGH_AHEAD = 100  # Where f is smooth, the step that looks ahead is corrected about as much as the one before.
_STIFF = 2.5  # |h| times the spectral radius. Below it, Adams of a lower order is stable and beats BDF.
_FASTEST_FUNCTIONAL = 0.5  # The rate of functional iteration that a new step size may be expected to have.


def corrector(
    f: Field, t: Scalar, h: Scalar, y: Vector, slope: Vector, lead: Scalar | float, weights: Vector
) -> StageEquations:
    """Pose M (slope + x) = h f(t, y + lead x), for the change x in z_1."""
    return StageEquations(
        OneStage(),
        h * lead,
        residual=lambda x: h * f(t, y + lead * x) - f.mass(slope + x),
        point=lambda x: (t, y + lead * x),
        measure=lambda dx, weights: f.norm(dx * weights) * (lead * (1 / _ITERATION_SHARE)),
        weights=weights,
    )


def iterate_functionally(f: Field, equations: StageEquations, y: Vector) -> tuple[Iteration, Work]:
    """Solve without a matrix. A fixed step cannot be shortened, so it iterates longer and further."""
    tightness, limit = (_FUNCTIONAL_TIGHTNESS, _FUNCTIONAL_ITERATIONS) if f.adaptive else (20, 50)
    result = newton.iterate(
        f,
        equations.residual,
        jnp.zeros_like(y),
        lambda x, dx: tightness * equations.size(f, x, dx),
        jnp.ones((), y.dtype),
        limit,
    )
    return result, Work(f_evals=result.passes, newton_iterations=result.passes)


@dataclass(frozen=True, kw_only=True)
class Adams(Nordsieck):
    """Adams-Moulton formulas with functional iteration, for non-stiff problems whose f is dear.

    Args:
        max_order: The highest order to use, up to 12.
        order: Climb to this order and keep it. With `dt` the default is 4.
        order_choice: "butcher" weighs each order's error against its cost; "gear" takes the longest step.

    Example:
        >>> from jaxode import analysis, methods
        >>> analysis.order(methods.Adams(order=5))
        5
    """

    max_order: int = 12

    def ladders(self) -> list[list[Stencil]]:
        """List the formulas."""
        return [[formulas.adams(q) for q in range(1, self.top + 1)]]

    def correct(self, f: Field, t: Scalar, h: Scalar, history: History, weights: Vector) -> Correction:
        """Correct by functional iteration."""
        z = history.z
        (lead,) = self.lead(history)
        result, work = iterate_functionally(f, corrector(f, t + h, h, z[0], z[1], lead, weights), z[0])
        return Correction(iteration=result, matrix=None, work=work)

    def adjust(
        self, f: Field, t: Scalar, tried: History, new: History, ratio: Scalar, result: Iteration
    ) -> tuple[History, Scalar]:
        """Do not grow into a step at which the iteration would fail."""
        return new, jnp.minimum(ratio, larger(_FASTEST_FUNCTIONAL / (result.measured_rate + 1e-3), 1))


@dataclass(frozen=True, kw_only=True)
class BDF(Nordsieck):
    """Backward differentiation formulas with modified Newton iteration, for large stiff problems.

    Args:
        max_order: The highest order to use: 5, or 6, which is stable only within 18 degrees of the negative axis.
        order: Climb to this order and keep it. With `dt` the default is 4.
        order_choice: As for `Adams`.

    Example:
        >>> from jaxode import analysis, methods
        >>> analysis.is_a_stable(methods.BDF(order=2))
        True
    """

    max_order: int = 5
    order_choice: str = "gear"
    highest_order = 6
    stiff = True
    accepts_mass = True

    def ladders(self) -> list[list[Stencil]]:
        """List the formulas."""
        return [[formulas.backward(q) for q in range(1, self.top + 1)]]

    def blank_matrix(self, f: Field, t: Scalar, y: Vector) -> NewtonMatrix:
        """Make room for the Newton matrix."""
        return NewtonMatrix.blank(f, OneStage(), t, y)

    def correct(self, f: Field, t: Scalar, h: Scalar, history: History, weights: Vector) -> Correction:
        """Correct by Newton's method."""
        z = history.z
        (lead,) = self.lead(history)
        equations = corrector(f, t + h, h, z[0], z[1], lead, weights)
        matrix, preparation = newton.prepare(f, equations.system, history.matrix, t + h, z[0], equations.h)
        result, matrix, work = newton.solve(f, equations, matrix, jnp.zeros_like(z[0]), MAX_ITERATIONS)
        return Correction(iteration=result, matrix=matrix, work=preparation + work)


@dataclass(frozen=True, kw_only=True)
class MEBDF(BDF):
    """Cash's (1983) modified extended BDF: A-stable to order 4, and far more stable than BDF beyond.

    Two BDF steps look ahead, and a third solve with the same matrix gains an order from them.

    Args:
        max_order: The highest order to use, from 2 to 9.
        order: Climb to this order and keep it. With `dt` the default is 4.
        order_choice: As for `Adams`.

    Example:
        >>> from jaxode import analysis, methods
        >>> analysis.is_a_stable(methods.MEBDF(order=4))
        True
    """

    max_order: int = 7
    highest_order = 9
    order_gain = 1
    accepts_mass = False

    @cached_property
    def extension(self) -> np.ndarray:
        """The extended formula's weights for the slope now, the slope ahead, and each predicted coefficient."""
        table = np.zeros((1, self.top, self.top + 3))
        for steps in range(1, self.top + 1):
            weights = formulas.extended(steps).weights
            past = [sum(weights[-i, 0] * (-i) ** m for i in range(1, steps + 1)) for m in range(steps + 1)]
            table[0, steps - 1, : steps + 3] = weights[0, 1], weights[1, 1], *past
        return table

    def correct(self, f: Field, t: Scalar, h: Scalar, history: History, weights: Vector) -> Correction:
        """Correct three times, unless looking ahead would pass the end of the span or a breakpoint."""
        z = history.z
        (lead,) = self.lead(history)
        extension = self.lookup(self.extension, history)

        def extend(plain: Correction) -> Correction:
            first = plain.iteration.x
            ahead = self.corrected(history, first).trimmed().predicted().z
            equations = corrector(f, t + 2 * h, h, ahead[0], ahead[1], lead, weights)
            second, matrix, work = newton.solve(f, equations, plain.matrix, jnp.zeros_like(z[0]), MAX_ITERATIONS)
            # The weight of z_0 is 1, so it cancels from (z_0 - the known part of the formula) / lead.
            known = (extension[0] - lead) * (z[1] + first) + extension[1] * (ahead[1] + second.x)
            slope = -(known + jnp.sum(extension[3:, None] * z[1:], axis=0)) / lead
            equations = corrector(f, t + h, h, z[0], slope, lead, weights)
            third, matrix, more = newton.solve(f, equations, matrix, first, MAX_ITERATIONS)
            third = third._replace(converged=second.converged & third.converged)
            if f.adaptive:
                # The slope ahead has a negative weight. From beyond a jump in f, it would push y back for ever.
                is_rough = equations.size(f, first, second.x) > _ROUGH_AHEAD * equations.size(f, first, first)
                third = select(is_rough, plain.iteration, third)
            return Correction(iteration=third, matrix=matrix, work=(plain.work + work + more).as_arrays())

        plain = super().correct(f, t, h, history, weights)
        room = (f.end - t) / h > 2 - 1e-6
        return when(plain.iteration.converged & room, extend, plain._replace(work=plain.work.as_arrays()))


FUNCTIONAL, NEWTON, BACKWARD = range(3)


@dataclass(frozen=True, kw_only=True)
class Multistep(BDF):
    """Hemker's (1971) progression: Adams with functional iteration, Adams with Newton's, and then BDF.

    Each member moves on when stability rather than accuracy limits its step, and moves back when that
    has passed, much as in LSODA. `Hemker` follows his original rules instead.

    Args:
        max_order: The highest order of the Adams formulas, up to 12. BDF goes to 5.
        order: Climb to this order and keep it. With `dt` the default is 4, and BDF is used throughout.
        order_choice: As for `Adams`.

    Example:
        >>> import jaxode
        >>> method = jaxode.methods.Multistep(max_order=5)
        >>> sol = jaxode.solve(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0, method=method)
        >>> print(f"{sol.y:.3f}")
        0.135
    """

    max_order: int = 12
    highest_order = 12
    accepts_mass = False
    switches = True
    highest_bdf = 5

    def specialised(self, context: Context) -> Method:
        """A fixed step gives no evidence of stiffness, so it takes the safe family."""
        return BDF(order=self.order or min(self.max_order, 4)) if context.fixed else self

    def ladders(self) -> list[list[Stencil]]:
        """List the formulas of the three stages of the progression."""
        adams = [formulas.adams(q) for q in range(1, self.top + 1)]
        return [adams, adams, super().ladders()[0][: self.highest_bdf]]

    def is_stiff(self, history: History) -> Array:
        """Tell whether BDF is in use."""
        return history.family == BACKWARD

    @cached_property
    def reach(self) -> np.ndarray:
        """Half the |h| times spectral radius at which each Adams formula turns unstable, capped for the iteration."""
        ends = [
            [sum((-1) ** i * x for i, x in enumerate(row)) for row in (s.formula.alpha, s.formula.beta)]
            for s in self.ladders()[0]
        ]
        return np.tile([min(1, -a / b / 2) if a * b < 0 else 1 for a, b in ends], (3, 1)).astype(float)

    def iterate(self, f: Field, equations: StageEquations, history: History, y: Vector) -> tuple[Iteration, Work]:
        """Iterate with a prepared Newton matrix, or without one in the first family."""
        functional = history.family == FUNCTIONAL

        def correction(x: Vector) -> Vector:
            matrix: NewtonMatrix = history.matrix
            return when(
                ~functional,
                lambda r: equations.system.solve(f, matrix.jacobian, matrix.factors, equations.h, r),
                equations.residual(x),
            )

        def measure(x: Vector, dx: Vector) -> Scalar:
            return jnp.where(functional, _FUNCTIONAL_TIGHTNESS, 1) * equations.size(f, x, dx)

        rate = jnp.where(functional, 1, history.matrix.rate)
        result = newton.iterate(f, correction, jnp.zeros_like(y), measure, rate, MAX_ITERATIONS)
        return result, Work(f_evals=result.passes, newton_iterations=result.passes)

    def correct(self, f: Field, t: Scalar, h: Scalar, history: History, weights: Vector) -> Correction:
        """Correct by the iteration of the current family."""
        z = history.z
        (lead,) = self.lead(history)
        equations = corrector(f, t + h, h, z[0], z[1], lead, weights)
        wanted = history.family != FUNCTIONAL
        matrix, preparation = newton.prepare(f, equations.system, history.matrix, t + h, z[0], equations.h, wanted)
        result, work = self.iterate(f, equations, history._replace(matrix=matrix), z[0])
        return Correction(iteration=result, matrix=matrix.informed(result).expired(~wanted), work=preparation + work)

    def adjust(
        self, f: Field, t: Scalar, tried: History, new: History, ratio: Scalar, result: Iteration
    ) -> tuple[History, Scalar]:
        """Move between the families."""
        functional = tried.family == FUNCTIONAL
        reach = self.lookup(self.reach, new)
        reviewed = result.converged & ((tried.wait <= 1) | (new.failures > 0))
        measured = result.measured_rate / self.lead(tried)[0]
        stiffness = when(reviewed & ~functional, lambda _: f.stiffness(t + tried.h, tried.z[0], tried.h), measured)
        strained = reviewed & (stiffness * larger(ratio, 1) > reach)
        onward = jnp.where(
            functional, strained | ~result.converged, strained & (tried.family == NEWTON) & (stiffness > _STIFF)
        )
        back = reviewed & ~functional & (stiffness * larger(ratio, 1) < 0.2 * reach)
        family = jnp.where(back, FUNCTIONAL, tried.family + onward)
        degree = jnp.where(family == BACKWARD, jnp.minimum(new.degree, self.highest_bdf), new.degree)
        switched = new._replace(family=family, degree=degree, wait=degree + 1)
        ratio = jnp.where(functional & ~result.converged, 0.5, ratio)
        return select(family != tried.family, switched, new), ratio
