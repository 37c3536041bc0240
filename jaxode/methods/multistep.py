"""Adams, BDF, the switch between them, and Cash's modified extended BDF, all of variable order.

`nordsieck.py` does the stepping. The classes here list their formulas, and solve the corrector equation.
"""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra import newton
from jaxode.algebra.field import Field, Scalar, Vector, larger
from jaxode.algebra.newton import Iteration, NewtonMatrix, OneStage, StageEquations
from jaxode.core.flow import select, when
from jaxode.core.types import present
from jaxode.methods import formulas
from jaxode.methods.base import Context, Method
from jaxode.methods.formulas import Stencil
from jaxode.methods.history import History
from jaxode.methods.nordsieck import FIXED_STEP_ORDER, Correction, Nordsieck
from jaxode.work import Work

MAX_ITERATIONS = 4  # For an adaptive step. More would spare some retries, and waste more passes on those that remain.
# The share of the tolerance for the error that the iteration leaves in y. The error estimate is a high difference of
# the values, and magnifies that error: a looser share takes more steps, and in the end more evaluations too.
_ITERATION_SHARE = 0.06
# Functional iteration gains little with each pass, so it is given fewer, and a share five times as large.
_FUNCTIONAL_ITERATIONS = 3
_FUNCTIONAL_TIGHTNESS = 0.2
# A fixed step cannot be shortened, so it iterates longer and further.
_FIXED_STEP_ITERATIONS = 50
_FIXED_STEP_TIGHTNESS = 20
_FASTEST_FUNCTIONAL = 0.5  # The rate of functional iteration that a new step size may be expected to have.
_RATE_FLOOR = 1e-3  # Added to a measured rate, which may be 0, before dividing by it.

# Where f is smooth, MEBDF's step that looks ahead is corrected about as much as the one before. So many times more
# is taken for a jump in f.
_ROUGH_AHEAD = 100
_STEPS_TO_LOOK_AHEAD = 2 - 1e-6  # Two must fit before the end, allowing for rounding.

_STIFF = 2.5  # |h| times the spectral radius. Below it, Adams of a lower order is stable and beats BDF.
# `Multistep` goes back to functional iteration below this share of the stiffness at which it leaves it. The gap keeps
# it from going to and fro.
_SHARE_TO_GO_BACK = 0.2
_RATIO_ON_TURNING_TO_NEWTON = 0.5  # For the retry, when functional iteration has failed.


def corrector(
    f: Field, t: Scalar, h: Scalar, y: Vector, slope: Vector, lead: Scalar | float, weights: Vector
) -> StageEquations:
    """Pose the corrector equation M (slope + x) = h f(t, y + lead x), for the change x in h y'.

    Args:
        f: The system.
        t: The new time.
        h: The step.
        y: The predicted state, z_0.
        slope: The predicted h y', which is z_1.
        lead: The formula's weight of h f at the new time, l_0.
        weights: The reciprocal of the error that each component is allowed.
    """
    return StageEquations(
        system=OneStage(),
        h=h * lead,
        residual=lambda x: h * f(t, y + lead * x) - f.mass(slope + x),
        point=lambda x: (t, y + lead * x),
        measure=lambda dx, weights: f.norm(dx * weights) * (lead * (1 / _ITERATION_SHARE)),
        weights=weights,
    )


def iterate_functionally(f: Field, equations: StageEquations, y: Vector) -> tuple[Iteration, Work]:
    """Solve without a matrix, by adding the residual to x again and again. x starts as zeros shaped like y."""
    tightness = _FUNCTIONAL_TIGHTNESS if f.adaptive else _FIXED_STEP_TIGHTNESS
    result = newton.iterate(
        f,
        correct=equations.residual,
        x=jnp.zeros_like(y),
        measure=lambda x, dx: tightness * equations.size(f, x, dx),
        rate=jnp.ones((), y.dtype),
        limit=_FUNCTIONAL_ITERATIONS if f.adaptive else _FIXED_STEP_ITERATIONS,
    )
    return result, Work(f_evals=result.passes, newton_iterations=result.passes)


@dataclass(frozen=True, kw_only=True)
class Adams(Nordsieck):
    """Adams-Moulton formulas with functional iteration, for non-stiff problems whose f is expensive.

    Args:
        max_order: The highest order to use, up to 12.
        order: Climb to this order and keep it. With `dt` the default is 4.
        order_choice: "butcher" weighs each order's error against its cost; "gear" takes the longest step.

    Examples:
        >>> from jaxode import analysis, methods
        >>> analysis.order(methods.Adams(order=5))
        5
    """

    max_order: int = 12

    def families(self) -> list[list[Stencil]]:
        """List the formulas."""
        return [[formulas.adams(q) for q in range(1, self.max_degree + 1)]]

    def correct(self, f: Field, t: Scalar, h: Scalar, history: History, weights: Vector) -> Correction:
        """Correct by functional iteration."""
        z = history.z
        (lead,) = self.lead(history)
        result, work = iterate_functionally(f, corrector(f, t + h, h, z[0], z[1], lead, weights), z[0])
        return Correction(iteration=result, matrix=None, work=work)

    def adjust(
        self, f: Field, t: Scalar, tried: History, new: History, ratio: Scalar, result: Iteration
    ) -> tuple[History, Scalar]:
        """Do not grow into a step at which the iteration would fail. Its rate is in proportion to h."""
        most_growth = _FASTEST_FUNCTIONAL / (result.measured_rate + _RATE_FLOOR)
        return new, jnp.minimum(ratio, larger(most_growth, 1))


@dataclass(frozen=True, kw_only=True)
class BDF(Nordsieck):
    """Backward differentiation formulas with modified Newton iteration, for large stiff problems.

    Args:
        max_order: The highest order to use: 5, or 6, which is stable only within 18 degrees of the negative axis.
        order: Climb to this order and keep it. With `dt` the default is 4.
        order_choice: As for `Adams`.

    Examples:
        >>> from jaxode import analysis, methods
        >>> analysis.is_a_stable(methods.BDF(order=2))
        True
    """

    max_order: int = 5
    order_choice: str = "gear"
    highest_order = 6
    stiff = True
    accepts_mass = True

    def families(self) -> list[list[Stencil]]:
        """List the formulas."""
        return [[formulas.backward(q) for q in range(1, self.max_degree + 1)]]

    def blank_matrix(self, f: Field, t: Scalar, y: Vector) -> NewtonMatrix:
        """Return a placeholder for the Newton matrix."""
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

    Examples:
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
        """The weights of the extended formula, of shape (1 family, degrees, highest degree + 3).

        The formula is y_n = sum_i a_i y_(n-i) + b_0 h f_n + b_1 h f_(n+1). A row holds b_0, b_1, and then the weight of
        each predicted z_m in the sum, since y_(n-i) = sum_m z_m (-i)**m.
        """
        table = np.zeros((1, self.max_degree, self.max_degree + 3))
        for steps in range(1, self.max_degree + 1):
            weights = formulas.extended(steps).weights
            of_coefficients = [sum(weights[-i, 0] * (-i) ** m for i in range(1, steps + 1)) for m in range(steps + 1)]
            table[0, steps - 1, : steps + 3] = weights[0, 1], weights[1, 1], *of_coefficients
        return table

    def correct(self, f: Field, t: Scalar, h: Scalar, history: History, weights: Vector) -> Correction:
        """Correct three times, unless looking ahead would pass the end of the span or a breakpoint.

        The first solve is a BDF step to t + h, and the second a BDF step on to t + 2h. With F_1 and F_2 the slopes that
        they find, and `extension`'s a and b, the third solves
        y_n = sum_i a_i y_(n-i) + lead h f(t + h, y_n) + (b_0 - lead) h F_1 + b_1 h F_2.
        """
        z = history.z
        (lead,) = self.lead(history)
        extension = self.lookup(self.extension, history)

        def extend(plain: Correction) -> Correction:
            """Do the second and third solves, given the first."""
            first_change = plain.iteration.x
            ahead = self.corrected(history, first_change).trimmed().predicted().z
            equations = corrector(f, t + 2 * h, h, ahead[0], ahead[1], lead, weights)
            second, matrix, second_work = newton.solve(
                f, equations, present(plain.matrix), jnp.zeros_like(z[0]), MAX_ITERATIONS
            )

            # As a corrector equation about z_0, the formula has the slope (z_0 - its known part) / lead. The weight of
            # z_0 in that known part is 1, so z_0 cancels.
            from_slopes = (extension[0] - lead) * (z[1] + first_change) + extension[1] * (ahead[1] + second.x)
            from_past = jnp.sum(extension[3:, None] * z[1:], axis=0)
            slope = -(from_slopes + from_past) / lead
            equations = corrector(f, t + h, h, z[0], slope, lead, weights)
            third, matrix, third_work = newton.solve(f, equations, matrix, first_change, MAX_ITERATIONS)
            third = third._replace(converged=second.converged & third.converged)

            if f.adaptive:
                # The slope ahead has a negative weight. From beyond a jump in f, it would push y back for ever.
                second_size = equations.size(f, first_change, second.x)
                first_size = equations.size(f, first_change, first_change)
                third = select(second_size > _ROUGH_AHEAD * first_size, plain.iteration, third)
            return Correction(iteration=third, matrix=matrix, work=(plain.work + second_work + third_work).as_arrays())

        plain = super().correct(f, t, h, history, weights)
        can_look_ahead = (f.end - t) / h > _STEPS_TO_LOOK_AHEAD
        return when(plain.iteration.converged & can_look_ahead, extend, plain._replace(work=plain.work.as_arrays()))


# The families of `Multistep`, as values of `History.family`.
FUNCTIONAL = 0  # Adams, with functional iteration.
NEWTON = 1  # Adams, with Newton's iteration.
BACKWARD = 2  # BDF.


@dataclass(frozen=True, kw_only=True)
class Multistep(BDF):
    """Hemker's (1971) progression: Adams with functional iteration, Adams with Newton's, and then BDF.

    Each member moves on when stability rather than accuracy limits its step, and moves back when that
    has passed, much as in LSODA. `Hemker` follows his original rules instead.

    Args:
        max_order: The highest order of the Adams formulas, up to 12. BDF goes to 5.
        order: Climb to this order and keep it. With `dt` the default is 4, and BDF is used throughout.
        order_choice: As for `Adams`.

    Examples:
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
        return BDF(order=self.order or min(self.max_order, FIXED_STEP_ORDER)) if context.fixed else self

    def families(self) -> list[list[Stencil]]:
        """List the formulas of the three stages of the progression."""
        adams = [formulas.adams(q) for q in range(1, self.max_degree + 1)]
        (bdf,) = super().families()
        return [adams, adams, bdf[: self.highest_bdf]]

    def is_stiff(self, history: History) -> Array:
        """Tell whether BDF is in use."""
        return history.family == BACKWARD

    @cached_property
    def stiffness_limits(self) -> np.ndarray:
        """The |h| times spectral radius that each Adams formula is allowed, of shape (3 families, degrees).

        A formula turns unstable where a root passes -1, at h lambda = sum_i (-1)**i alpha_i / sum_i (-1)**i beta_i, if
        that is negative. The limit is half of that, and at most 1 for the sake of the iteration.
        """
        limits = []
        for stencil in self.families()[FUNCTIONAL]:
            rho = sum((-1) ** i * alpha for i, alpha in enumerate(stencil.formula.alpha))
            sigma = sum((-1) ** i * beta for i, beta in enumerate(stencil.formula.beta))
            limits.append(min(1, -rho / sigma / 2) if rho * sigma < 0 else 1)
        return np.tile(limits, (3, 1)).astype(float)

    def iterate(self, f: Field, equations: StageEquations, history: History, y: Vector) -> tuple[Iteration, Work]:
        """Iterate with a prepared Newton matrix, or without one in the first family."""
        functional = history.family == FUNCTIONAL

        def correction(x: Vector) -> Vector:
            """Return the residual at x, solved with the Newton matrix unless the iteration is functional."""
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
        uses_matrix = history.family != FUNCTIONAL
        matrix, preparation = newton.prepare(
            f, equations.system, history.matrix, t + h, z[0], equations.h, wanted=uses_matrix
        )
        result, work = self.iterate(f, equations, history._replace(matrix=matrix), z[0])
        matrix = matrix.informed(result).expired(~uses_matrix)
        return Correction(iteration=result, matrix=matrix, work=preparation + work)

    def adjust(
        self, f: Field, t: Scalar, tried: History, new: History, ratio: Scalar, result: Iteration
    ) -> tuple[History, Scalar]:
        """Move on to the next family if the next step would be too stiff for this one, or back if far from that."""
        functional = tried.family == FUNCTIONAL
        limit = self.lookup(self.stiffness_limits, new)
        is_reviewed = result.converged & ((tried.wait <= 1) | (new.failures > 0))

        # Functional iteration converges at the rate lead |h| times the spectral radius, and so measures the stiffness
        # for free. Newton's iteration does not.
        from_rate = result.measured_rate / self.lead(tried)[0]
        stiffness = when(is_reviewed & ~functional, lambda _: f.stiffness(t + tried.h, tried.z[0], tried.h), from_rate)

        exceeds_limit = is_reviewed & (stiffness * larger(ratio, 1) > limit)
        to_newton = exceeds_limit | ~result.converged
        to_bdf = exceeds_limit & (tried.family == NEWTON) & (stiffness > _STIFF)
        moves_on = jnp.where(functional, to_newton, to_bdf)
        goes_back = is_reviewed & ~functional & (stiffness * larger(ratio, 1) < _SHARE_TO_GO_BACK * limit)

        family = jnp.where(goes_back, FUNCTIONAL, tried.family + moves_on)
        degree = jnp.where(family == BACKWARD, jnp.minimum(new.degree, self.highest_bdf), new.degree)
        switched = new._replace(family=family, degree=degree, wait=degree + 1)
        ratio = jnp.where(functional & ~result.converged, _RATIO_ON_TURNING_TO_NEWTON, ratio)
        return select(family != tried.family, switched, new), ratio
