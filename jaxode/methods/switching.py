"""The default method, `auto`: explicit steps or stiff ones, whichever gets a member further for the work.

This file takes the steps. `switching_costs.py` chooses the stiff method before the solve, and `switching_rule.py`
holds the policy that moves a member between the two methods during it.

Each method's step is a branch, which a batch skips if none of its members needs it. A member that does not take a
branch gets a placeholder of the same shapes from it, and then selects the results of the branch that it did take.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.core.flow import select, undefined, when
from jaxode.core.types import Flag, present
from jaxode.methods.base import Context, Method, Step
from jaxode.methods.explicit_rk import ExplicitRK
from jaxode.methods.history import FIRST_WAIT, History
from jaxode.methods.multistep import BDF
from jaxode.methods.rosenbrock import Rodas
from jaxode.methods.switching_costs import stiff_cost
from jaxode.methods.switching_rule import BDF_TRIAL, RODAS_TRIAL, StiffnessSigns, SwitchingRule, SwitchingState
from jaxode.work import Work

_TIGHT_RTOL = 1e-8  # Below this rtol, order 8 takes much less work than order 5.


class _SwitchingMemory(NamedTuple):
    """What `Switching` carries from step to step.

    Attributes:
        choice: Which method is in use, and the evidence for the other.
        slope: f at the start of the next step. It is kept up only for explicit steps, whose first stage it is.
        history: BDF's memory; or None if the stiff method is Rodas, which has none.
    """

    choice: SwitchingState
    slope: Vector
    history: History | None


class _Attempt(NamedTuple):
    """A step of one of the two methods, as arrays only, so that a branch can return it.

    Attributes:
        y: The new state.
        error: The error, which passes at 1 or less.
        rate: An estimate of the largest |eigenvalue| of df/dy.
        stages: What the interpolant is made from; for BDF, one array of the coefficients themselves.
        work: The work done.
        favours_other: Whether the step favours the method that did not take it.
        failed_far_unstable: Whether it was an explicit step that failed, far beyond the bound of stability.
        history: For BDF, its memory after the step.
        ratio: For BDF, its next h over this one.
        converged: For BDF, whether its equations were solved.
    """

    y: Vector
    error: Scalar
    rate: Scalar
    stages: list[Array]
    work: Work
    favours_other: Array
    failed_far_unstable: Array
    history: History | None = None
    ratio: Scalar | None = None
    converged: Flag = True

    @staticmethod
    def placeholder(y: Vector, stage_shapes: list[tuple[int, ...]]) -> "_Attempt":
        """Return the stand-in for a step that a member does not take. It counts no work, and has no values to read."""
        return _Attempt(
            y=undefined(y.shape, y.dtype),
            error=undefined((), y.dtype),
            rate=undefined((), y.dtype),
            stages=[undefined(shape, y.dtype) for shape in stage_shapes],
            work=Work().as_arrays(),
            favours_other=jnp.bool(False),
            failed_far_unstable=jnp.bool(False),
        )


@dataclass(frozen=True)
class Switching(Method):
    """Each member moves between two methods as it runs.

    Attributes:
        explicit: The method for stretches that are not stiff, of order 5 or 8.
        implicit: The method for stiff stretches.
        tight: The method that takes the place of `explicit` at tight tolerances, if any.
        ratio: The cost of a stiff step, in explicit steps.
        reason: Why these two were chosen, in words for `explain`.
        reaches_end: Whether the solve will go to the end of its span, since no event can stop it.
    """

    explicit: ExplicitRK
    implicit: Rodas | BDF
    tight: ExplicitRK | None = None
    ratio: int = 3
    reason: str = field(default="", compare=False)
    reaches_end: bool = field(default=False, metadata={"set_by_solve": True})
    switches = True
    sees_end = True
    accepts_mass = True
    controller = "auto"

    @property
    def order(self) -> int:
        """The order of the explicit method."""
        return self.explicit.order

    @property
    def error_order(self) -> int:
        """The power of h in the explicit method's error estimate."""
        return self.explicit.error_order

    def specialised(self, context: Context) -> Method:
        """Choose the two methods, or just one: the implicit with a mass matrix, and the explicit with no Jacobian."""
        if context.mass:
            return self.implicit
        is_tight = self.tight is not None and context.rtol < _TIGHT_RTOL and not context.fixed
        explicit = present(self.tight) if is_tight else self.explicit
        if not context.linearizable():
            return explicit

        cost = stiff_cost(context.costs(), explicit_stages=len(explicit.b), is_fixed=context.fixed)
        explicit_name = f"dop853, as rtol is below {_TIGHT_RTOL:g}" if is_tight else "tsit5"
        stiff_name = "bdf" if cost.uses_bdf else "rodas5p"
        reason = (
            f"{explicit_name}; or where stiff steps are cheaper, {stiff_name}, as the Jacobian and its factors cost "
            f"{cost.matrix_in_stages:.2g} times as much as f and a solve. "
            f"A stiff step costs about {cost.ratio} explicit ones."
        )
        return Switching(
            explicit=explicit,
            implicit=BDF() if cost.uses_bdf else self.implicit,
            tight=None,
            ratio=cost.ratio,
            reason=reason,
            reaches_end=context.reaches_end,
        )

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[_SwitchingMemory, Work]:
        """Begin with the explicit method."""
        history = self.implicit.init(f, t, y, h)[0] if isinstance(self.implicit, BDF) else None
        choice = SwitchingState.fresh(stiff=False, like=h)
        return _SwitchingMemory(choice=choice, slope=f(t, y), history=history), Work(f_evals=1)

    def remember(self, memory: _SwitchingMemory) -> SwitchingState:
        """Keep the choice of method."""
        return memory.choice

    def recall(self, memory: _SwitchingMemory, kept: SwitchingState) -> _SwitchingMemory:
        """Restore the choice of method."""
        return memory._replace(choice=kept)

    def after_jump(self, memory: _SwitchingMemory, old: _SwitchingMemory) -> _SwitchingMemory:
        """Keep the choice, as a system that was stiff most likely still is. A trial would no longer be fair."""
        return memory._replace(choice=old.choice.without_trial())

    def had_phases(self, memory: _SwitchingMemory, work: Work) -> Array:
        """Tell whether a member took a fair share of explicit steps, and then turned stiff for good."""
        return memory.choice.had_phases(work)

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: _SwitchingMemory) -> Step:
        """Step with the current method, and ask the rule which method takes the next attempt."""
        stiff, explicit, implicit = self._attempt(f, t, y, h, memory)
        y_new = jnp.where(stiff, implicit.y, explicit.y)
        error = jnp.where(stiff, implicit.error, explicit.error)
        signs = StiffnessSigns(
            rate=jnp.where(stiff, implicit.rate, explicit.rate),
            favours_other=jnp.where(stiff, implicit.favours_other, explicit.favours_other),
            failed_far_unstable=explicit.failed_far_unstable,
        )

        choice, repeats_step = self._rule.decide(f, t, h, memory.choice._replace(stiff=stiff), signs)

        # Give the method that takes over what it needs to start. A stiff step has no use for the slope at its end.
        turns_explicit = stiff & ~choice.stiff
        slope = when(turns_explicit, lambda _: f(t + h, y_new), explicit.stages[-1])
        history = implicit.history
        if history is not None:
            turns_stiff = ~stiff & choice.stiff
            history = _restart_bdf_if(turns_stiff, history, h, memory.slope)

        # An explicit step that fails by instability is evidence too. But only a step that passes leaves a slope.
        choice_if_rejected = select(stiff, memory.choice, choice)
        step = Step(
            y=y_new,
            error=error,
            interpolant=partial(self._interpolant, f, t, y, h, stiff, explicit, implicit),
            work=explicit.work + implicit.work + Work(f_evals=turns_explicit),
            memory=_SwitchingMemory(choice=choice, slope=slope, history=history),
            retry=_SwitchingMemory(choice=choice_if_rejected, slope=memory.slope, history=history),
            ratio=repeats_step.astype(h.dtype),  # 1 repeats this h, and 0 leaves the next h to the controller.
            stiff=stiff,
        )
        return self._with_stiff_control(step, stiff, implicit)

    @property
    def _rule(self) -> SwitchingRule:
        """The policy for this pair of methods."""
        return SwitchingRule(
            explicit_order=self.order,
            ratio=self.ratio,
            trial_length=BDF_TRIAL if isinstance(self.implicit, BDF) else RODAS_TRIAL,
            reaches_end=self.reaches_end,
        )

    def _attempt(
        self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: _SwitchingMemory
    ) -> tuple[Array, _Attempt, _Attempt]:
        """Return whether the stiff method's step is the one that counts, the explicit step, and the stiff step."""
        placeholder = _Attempt.placeholder(y, [y.shape] * (len(self.explicit.b) + 1))
        explicit = when(~memory.choice.stiff, lambda _: self._explicit_step(f, t, y, h, memory.slope), placeholder)

        stiff = memory.choice.stiff
        if not f.adaptive:  # An unstable fixed step cannot be rejected, so it is taken again at once.
            stiff = stiff | explicit.favours_other
        implicit = when(stiff, partial(self._stiff_step, f, t, y, h), self._stiff_placeholder(y, memory.history))
        return stiff, explicit, implicit

    def _explicit_step(self, f: Field, t: Scalar, y: Vector, h: Scalar, slope: Vector) -> _Attempt:
        """Take a step of the explicit method, given `slope` = f(t, y)."""
        values, slopes = self.explicit.stages(f, t, y, h, slope)
        step = self.explicit.conclude(f, t, y, h, values, slopes)
        error = present(step.error)
        signs = self._rule.explicit_signs(f, y, h, values, slopes, error)
        return _Attempt(
            y=step.y,
            error=error,
            rate=signs.rate,
            stages=slopes,
            work=step.work.as_arrays(),
            favours_other=signs.favours_other,
            failed_far_unstable=signs.failed_far_unstable,
        )

    def _stiff_placeholder(self, y: Vector, history: History | None) -> _Attempt:
        """Return the stand-in for a stiff step. BDF's history passes through it unchanged."""
        if isinstance(self.implicit, Rodas):
            return _Attempt.placeholder(y, [y.shape] * len(self.implicit.a))
        placeholder = _Attempt.placeholder(y, [(self._degree + 1, len(y))])
        return placeholder._replace(history=history, ratio=jnp.ones((), y.dtype), converged=jnp.bool(True))

    def _stiff_step(self, f: Field, t: Scalar, y: Vector, h: Scalar, attempt: _Attempt) -> _Attempt:
        """Take a step of the stiff method, and fill in the placeholder `attempt` with it."""
        if isinstance(self.implicit, Rodas):
            jacobian = f.jacobian(t, y)
            step, stages = self.implicit.step_with(f, jacobian, h)
        else:
            step = self.implicit.step(f, t, y, h, present(attempt.history))
            jacobian = step.memory.matrix.jacobian
            stages = [self._padded(step.interpolant())]
            attempt = attempt._replace(history=step.memory, ratio=step.ratio, converged=step.converged)
        # The diagonal is free, is the same in any units, and in most stiff systems holds the fastest rate.
        rate = jnp.max(jnp.abs(f.diagonal(jacobian)))
        is_calm = self._rule.is_calm(jnp.abs(h) * rate)
        return attempt._replace(
            y=step.y,
            error=present(step.error),
            rate=rate,
            stages=stages,
            work=step.work.as_arrays(),
            favours_other=is_calm,
        )

    def _with_stiff_control(self, step: Step, stiff: Array, implicit: _Attempt) -> Step:
        """Add what step control must know of a stiff step: BDF's own choice of h, or the order of Rodas's estimate."""
        if isinstance(self.implicit, BDF):
            ratio = jnp.where(stiff, present(implicit.ratio), present(step.ratio))
            return step._replace(ratio=ratio, converged=implicit.converged)
        if self.implicit.error_order == self.error_order:
            return step
        return step._replace(error_order=jnp.where(stiff, self.implicit.error_order, jnp.float32(self.error_order)))

    @property
    def _degree(self) -> int:
        """The degree to which both methods' interpolants are padded."""
        return max(self.order - 1, self.implicit.max_degree if isinstance(self.implicit, BDF) else 0)

    def _interpolant(
        self, f: Field, t: Scalar, y: Vector, h: Scalar, stiff: Array, explicit: _Attempt, implicit: _Attempt
    ) -> Array:
        """Return the interpolant's coefficients, of shape (degree + 1, n). Most steps pass no save, and never ask."""

        def of_explicit(_: Array) -> Array:
            step = self.explicit.conclude(f, t, y, h, [explicit.y], explicit.stages)
            return self._padded(step.interpolant())

        def of_implicit(_: Array) -> Array:
            if isinstance(self.implicit, Rodas):
                return self._padded(self.implicit.curve(y, implicit.stages).coefficients())
            return implicit.stages[0]

        is_explicit = ~stiff
        coefficients = undefined((self._degree + 1, len(y)), y.dtype)
        coefficients = when(stiff, of_implicit, coefficients)
        return when(is_explicit, of_explicit, coefficients)

    def _padded(self, coefficients: Array) -> Array:
        """Append rows of zeros to a polynomial's coefficients, up to the common degree."""
        return jnp.pad(coefficients, ((0, self._degree + 1 - len(coefficients)), (0, 0)))


def _restart_bdf_if(condition: Array, history: History, h: Scalar, slope: Vector) -> History:
    """Start BDF afresh if the condition holds: at order 1 along `slope`, and with a new Jacobian."""
    z = jnp.zeros_like(history.z).at[1].set(h * slope)  # The next step fills in z[0], which is y.
    one = jnp.int32(1)
    # The Newton matrix is kept out of the branch: only its age changes.
    fresh = history._replace(z=z, h=h, degree=one, wait=FIRST_WAIT * one, failures=0 * one, matrix=None)
    restarted = when(condition, lambda _: fresh, history._replace(matrix=None))
    return restarted._replace(matrix=history.matrix.expired(condition))
