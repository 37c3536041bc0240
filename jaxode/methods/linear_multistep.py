"""Any linear multistep formula, or predictor-corrector pair, at a fixed step."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra import newton
from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.algebra.newton import NewtonMatrix, OneStage
from jaxode.algebra.polynomial import combine
from jaxode.core.choices import check_choice
from jaxode.core.flow import when
from jaxode.methods.base import Context, Method, Step, sampled_interpolant
from jaxode.methods.explicit_rk import ExplicitRK
from jaxode.methods.formulas import Formula
from jaxode.methods.implicit_rk import ImplicitRK, collocation, radau_nodes
from jaxode.methods.multistep import corrector
from jaxode.methods.tableau import load
from jaxode.work import Work

# Rounding splits a repeated root by far more than it moves a simple one. So roots this close count as one.
_SAME_ROOT = 1e-4
_ROOT_ROUNDING = 1e-9
_HIGHEST_EXPLICIT_START = 9  # DOP853, the explicit method of highest order here, has a local error of h**9.


class _Past(NamedTuple):
    """The points that a formula reaches back to, newest first.

    Attributes:
        values: The states, of shape (steps, n).
        slopes: f at each.
        known: How many of the points are spaced by h.
        h: The last step.
    """

    values: Array
    slopes: Array
    known: Array
    h: Scalar


class _NewPoint(NamedTuple):
    """The end of a step, by the formula or by the starter.

    Attributes:
        y: The new state.
        slope: The value of f to keep for it.
        converged: Whether the implicit equations, if any, were solved.
        work: The work done.
    """

    y: Vector
    slope: Vector
    converged: Array
    work: Work


def root_condition_failure(alpha: Sequence[float] | np.ndarray) -> str | None:
    """Say how a polynomial breaks the condition for zero-stability, or return None if it does not.

    The roots must lie in the unit disc, and be simple if on its edge. `alpha` starts with the highest power.
    """
    roots = np.roots(np.array(alpha, float))
    for root in sorted(roots, key=abs, reverse=True):
        shown = f"{np.real_if_close(root).item():.6g}"
        multiplicity = np.sum(abs(roots - root) < _SAME_ROOT)
        if abs(root) > 1 - _SAME_ROOT and multiplicity > 1:
            return f"the root {shown} on the unit circle is repeated"
        if abs(root) > 1 + _ROOT_ROUNDING:
            return f"the root {shown} lies outside the unit circle"
    return None


@dataclass(frozen=True)
class LinearMultistep(Method):
    """Run a formula at the fixed step `dt`.

    A Runge-Kutta method of sufficient order takes the first steps and a shortened last one, and fills in
    saved values.

    Args:
        formula: The formula. If it is implicit and has no predictor, Newton's method solves it.
        predictor: An explicit formula, for the modes P(EC)^m and P(EC)^m E: predict, and then evaluate f and
            correct, m times.
        corrections: The number m of corrections, from 1 to 10.
        final_evaluation: Whether the mode ends with E, an evaluation of f at the corrected state.

    Examples:
        >>> LinearMultistep(Formula.adams_moulton(4), predictor=Formula.adams_bashforth(3)).order
        4
    """

    formula: Formula
    predictor: Formula | None = None
    corrections: int = 1
    final_evaluation: bool = True
    controller = None

    def __post_init__(self) -> None:
        check_choice("corrections", self.corrections, range(1, 11))
        for name, formula in {"formula": self.formula, "predictor": self.predictor or self.formula}.items():
            if not isinstance(formula, Formula) or formula.higher:
                raise ValueError(f"{name} must be a Formula with first derivatives only; got {formula!r}.")
        if self.formula.order < 1:
            failed = "sum(alpha) = 0" if self.formula.order < 0 else "sum(beta) = -sum(i * alpha[i])"
            raise ValueError(f"The formula is not consistent: it fails {failed}.")
        if reason := root_condition_failure(self.formula.alpha):
            raise ValueError(f"The formula is not zero-stable, so it cannot converge: {reason}.")
        if self.predictor is not None and (self.predictor.beta[0] or self.predictor.order < 0):
            raise ValueError("predictor must be explicit, with beta[0] = 0, and have sum(alpha) = 0.")
        object.__setattr__(self, "stiff", self.predictor is None and self.formula.beta[0] != 0)

    @staticmethod
    def milne(corrections: int = 1, final_evaluation: bool = True) -> "LinearMultistep":
        """Build Milne's pair of order 4. It is only weakly stable: errors grow where the solution decays.

        Args:
            corrections: How many times Simpson's rule corrects the prediction.
            final_evaluation: Whether f is evaluated at the corrected state.

        Returns:
            The method, to give to `solve` with `dt`.

        Examples:
            >>> LinearMultistep.milne().order
            4
        """
        return LinearMultistep(
            formula=Formula(alpha=[1, 0, -1], beta=["1/3", "4/3", "1/3"]),
            predictor=Formula(alpha=[1, 0, 0, 0, -1], beta=[0, "8/3", "-4/3", "8/3"]),
            corrections=corrections,
            final_evaluation=final_evaluation,
        )

    @property
    def order(self) -> int:
        """The formula's order; or, if less, the predictor's order plus one for each correction."""
        if self.predictor is None:
            return self.formula.order
        return min(self.formula.order, self.predictor.order + self.corrections)

    @property
    def steps(self) -> int:
        """How many past values are kept."""
        return max(self.formula.steps, (self.predictor or self.formula).steps)

    @cached_property
    def starter(self) -> Method:
        """A one-step method whose local error is no larger than the formula's global error."""
        if self.stiff or self.order > _HIGHEST_EXPLICIT_START:
            return ImplicitRK(**collocation(radau_nodes(self.order // 2 + 1)))
        data = load("explicit_rk")["rk4" if self.order <= 4 else "dop853"]
        return ExplicitRK(a=data["a"], b=data["b"])

    def specialised(self, context: Context) -> Method:
        """Refuse to adapt."""
        if not context.fixed:
            raise ValueError('LinearMultistep takes fixed steps: give dt, or use method="adams" or "bdf".')
        return self

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[_Past, Work]:
        """Begin with one known point."""
        values = jnp.tile(y, (self.steps, 1))
        slopes = jnp.tile(f(t, y), (self.steps, 1))
        return _Past(values=values, slopes=slopes, known=jnp.int32(1), h=h), Work(f_evals=1)

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: _Past) -> Step:
        """Take a step by the formula if enough points are known, else by the starter."""
        known = jnp.where(h == memory.h, memory.known, 1)
        past = memory._replace(values=memory.values.at[0].set(y))
        is_ready = known >= self.steps

        new = _NewPoint(y=y, slope=y, converged=jnp.bool(True), work=Work().as_arrays())  # One branch replaces this.
        new = when(is_ready, lambda _: self._by_formula(f, t + h, h, past), new)
        if self.steps > 1:
            new = when(~is_ready, lambda _: self._by_starter(f, t, y, h), new)

        def interpolant() -> Array:
            starter_memory, _ = self.starter.init(f, t, y, h)
            return sampled_interpolant(self.starter, self.order, f, t, y, h, starter_memory, new.y)

        following = _Past(
            values=jnp.concatenate([new.y[None], past.values[:-1]]),
            slopes=jnp.concatenate([new.slope[None], past.slopes[:-1]]),
            known=jnp.minimum(known + 1, self.steps),
            h=h,
        )
        return Step(
            y=new.y, error=None, interpolant=interpolant, work=new.work, memory=following, converged=new.converged
        )

    def _by_starter(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> _NewPoint:
        """Step from (t, y) with the one-step method."""
        memory, work = self.starter.init(f, t, y, h)
        step = self.starter.step(f, t, y, h, memory)
        return _NewPoint(
            y=step.y,
            slope=f(t + h, step.y),
            converged=jnp.bool(step.converged),
            work=(work + step.work + Work(f_evals=1)).as_arrays(),
        )

    def _by_formula(self, f: Field, t_new: Scalar, h: Scalar, past: _Past) -> _NewPoint:
        """Solve y_new = base + beta_0 h f(t_new, y_new), where `base` holds the formula's terms from the past."""

        def past_terms(formula: Formula) -> Vector:
            return h * combine(formula.beta[1:], past.slopes) - combine(formula.alpha[1:], past.values)

        lead = float(self.formula.beta[0])
        base = past_terms(self.formula)
        converged = jnp.bool(True)
        if self.stiff:
            return _by_newton(f, t_new, h, past.values[0], base, lead)
        if self.predictor is None:
            return _NewPoint(y=base, slope=f(t_new, base), converged=converged, work=Work(f_evals=1).as_arrays())

        y_new = past_terms(self.predictor)
        for _ in range(self.corrections):
            slope = f(t_new, y_new)
            y_new = base + lead * h * slope
        if self.final_evaluation:
            slope = f(t_new, y_new)
        work = Work(f_evals=self.corrections + self.final_evaluation)
        return _NewPoint(y=y_new, slope=slope, converged=converged, work=work.as_arrays())


def _by_newton(f: Field, t_new: Scalar, h: Scalar, guess: Vector, base: Vector, lead: float) -> _NewPoint:
    """Solve y_new = base + lead h f(t_new, y_new) by Newton's method."""
    equations = corrector(f, t_new, h, guess, (guess - base) / lead, lead, weights=1 / f.scale(guess, guess))
    matrix = NewtonMatrix.blank(f, OneStage(), t_new, guess)
    # A fixed step forms its own matrix, and has its own limit on the passes.
    result, _, work = newton.solve(f, equations, matrix, jnp.zeros_like(guess), limit=0)
    y_new = guess + lead * result.x
    return _NewPoint(y=y_new, slope=(y_new - base) / (lead * h), converged=result.converged, work=work.as_arrays())
