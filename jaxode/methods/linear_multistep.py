"""Any linear multistep formula, or predictor-corrector pair, at a fixed step."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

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


class _Past(NamedTuple):
    values: Array  # Newest first.
    slopes: Array
    known: Array  # How many of them are spaced by h.
    h: Scalar


class _Result(NamedTuple):
    y: Vector
    slope: Vector
    converged: Array
    work: Work


def root_condition_failure(alpha: Any) -> str | None:
    """Say how a characteristic polynomial breaks the condition for zero-stability, if it does."""
    roots = np.roots(np.array(alpha, float))
    for root in sorted(roots, key=abs, reverse=True):
        shown = f"{np.real_if_close(root).item():.6g}"
        if abs(root) > 1 - 1e-4 and np.sum(abs(roots - root) < 1e-4) > 1:
            return f"the root {shown} on the unit circle is repeated"
        if abs(root) > 1 + 1e-9:
            return f"the root {shown} lies outside the unit circle"
    return None


@dataclass(frozen=True)
class LinearMultistep(Method):
    """Run a formula at the fixed step `dt`.

    A Runge-Kutta method of sufficient order takes the first steps and a shortened last one, and fills in
    saved values.

    Args:
        formula: The formula. If it is implicit and has no predictor, Newton's method solves it.
        predictor: An explicit formula, for the modes P(EC)^m and P(EC)^m E.
        corrections: m.
        final_evaluation: Whether the mode ends with E.

    Example:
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
        """Milne's pair of order 4. It is only weakly stable: errors grow where the solution decays."""
        simpson = Formula([1, 0, -1], ["1/3", "4/3", "1/3"])
        return LinearMultistep(
            formula=simpson,
            predictor=Formula([1, 0, 0, 0, -1], [0, "8/3", "-4/3", "8/3"]),
            corrections=corrections,
            final_evaluation=final_evaluation,
        )

    @property
    def order(self) -> int:
        """The formula's order, unless too few corrections leave the predictor's showing."""
        return (
            min(self.formula.order, self.predictor.order + self.corrections) if self.predictor else self.formula.order
        )

    @property
    def steps(self) -> int:
        """How many past values are kept."""
        return max(self.formula.steps, (self.predictor or self.formula).steps)

    @cached_property
    def starter(self) -> Method:
        """A one-step method whose local error is no larger than the formula's global error."""
        if self.stiff or self.order > 9:
            return ImplicitRK(**collocation(radau_nodes(self.order // 2 + 1)))
        data = load("explicit_rk")["rk4" if self.order <= 4 else "dop853"]
        return ExplicitRK(data["a"], data["b"])

    def specialised(self, context: Context) -> Method:
        """Refuse to adapt."""
        if not context.fixed:
            raise ValueError('LinearMultistep takes fixed steps: give dt, or use method="adams" or "bdf".')
        return self

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[_Past, Work]:
        """Begin with one known point."""
        return _Past(
            values=jnp.tile(y, (self.steps, 1)), slopes=jnp.tile(f(t, y), (self.steps, 1)), known=jnp.int32(1), h=h
        ), Work(f_evals=1)

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: _Past) -> Step:
        """Take a step by the formula if enough points are known, else by the starter."""
        known = jnp.where(h == memory.h, memory.known, 1)
        past = memory._replace(values=memory.values.at[0].set(y))
        ready = known >= self.steps

        def start(_: _Result) -> _Result:
            fresh, work = self.starter.init(f, t, y, h)
            step = self.starter.step(f, t, y, h, fresh)
            return _Result(
                y=step.y,
                slope=f(t + h, step.y),
                converged=jnp.bool(step.converged),
                work=(work + step.work + Work(1)).as_arrays(),
            )

        def interpolant() -> Array:
            return sampled_interpolant(self.starter, self.order, f, t, y, h, self.starter.init(f, t, y, h)[0], result.y)

        result = when(
            ready,
            lambda _: self._apply(f, t + h, h, past),
            _Result(y=y, slope=y, converged=jnp.bool(True), work=Work().as_arrays()),
        )
        if self.steps > 1:
            result = when(~ready, start, result)
        values, slopes = (jnp.concatenate([new[None], old[:-1]]) for new, old in zip(result[:2], past[:2], strict=True))
        following = _Past(values=values, slopes=slopes, known=jnp.minimum(known + 1, self.steps), h=h)
        return Step(
            y=result.y,
            error=None,
            interpolant=interpolant,
            work=result.work,
            memory=following,
            converged=result.converged,
        )

    def _apply(self, f: Field, t: Scalar, h: Scalar, past: _Past) -> _Result:
        def known(formula: Formula) -> Vector:
            return h * combine(formula.beta[1:], past.slopes) - combine(formula.alpha[1:], past.values)

        lead = float(self.formula.beta[0])
        base = known(self.formula)
        converged = jnp.bool(True)
        if self.stiff:
            y = past.values[0]
            equations = corrector(f, t, h, y, (y - base) / lead, lead, 1 / f.scale(y, y))
            result, _, work = newton.solve(f, equations, NewtonMatrix.blank(f, OneStage(), t, y), jnp.zeros_like(y), 0)
            y_new = y + lead * result.x
            return _Result(
                y=y_new, slope=(y_new - base) / (lead * h), converged=result.converged, work=work.as_arrays()
            )
        if self.predictor is None:
            return _Result(y=base, slope=f(t, base), converged=converged, work=Work(f_evals=1).as_arrays())
        y_new = known(self.predictor)
        for _ in range(self.corrections):
            slope = f(t, y_new)
            y_new = base + lead * h * slope
        work = Work(f_evals=self.corrections + self.final_evaluation)
        return _Result(
            y=y_new, slope=f(t, y_new) if self.final_evaluation else slope, converged=converged, work=work.as_arrays()
        )
