"""The default method: explicit steps or stiff ones, whichever gets a member further for the work."""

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
from jaxode.methods.history import History
from jaxode.methods.multistep import BDF
from jaxode.methods.rosenbrock import Rodas
from jaxode.methods.switching_rule import SwitchingRule, SwitchingState
from jaxode.work import Work

# Bounds on |h| times the spectral radius. The explicit method is stable up to 3.5, or at order 8 to 6. But a dormant
# mode, one far faster than the solution itself, costs it accuracy, and so step size, long before that.
_UNSTABLE = {5: 2.5, 8: 4.5}
_DORMANT = {5: ((8, 0.6), (100, 0.08)), 8: ((100, 1.0),)}  # How many times faster, and the bound then.
_HOPELESS = 30  # A step that fails this far beyond the bound is tried again at once, as it is, by a cheap stiff method.
_TRIAL = 6
_BDF_TRIAL = 40  # Attempts in which a method reaches the step that suits it.
_TIGHT = 1e-8  # Below this rtol, order 8 takes much less work than order 5.
_MOSTLY_FACTORS = 10  # If the Jacobian and factors cost so many times the stages, keeping them outweighs more steps.


class _SwitchingMemory(NamedTuple):
    choice: SwitchingState
    slope: Vector
    history: History | None


class _Attempt(NamedTuple):
    """A step of one of the two methods.

    Attributes:
        rate: An estimate of the system's fastest.
        stages: What its interpolant is made from; for BDF, the coefficients themselves.
        contrary: Whether it speaks for the other method.
        is_hopeless: Whether it failed, far beyond the explicit method's bound.
    """

    y: Vector
    error: Scalar
    rate: Scalar
    stages: list[Array]
    work: Work
    contrary: Array
    is_hopeless: Array
    history: History | None = None
    ratio: Scalar | None = None
    converged: Flag = True

    @staticmethod
    def skipped(y: Vector, shapes: list[tuple[int, ...]]) -> "_Attempt":
        """Return what stands for the step of a member that takes the other kind, given the shapes of the stages."""
        end, error, rate, *stages = (undefined(shape, y.dtype) for shape in (y.shape, (), (), *shapes))
        return _Attempt(
            y=end,
            error=error,
            rate=rate,
            stages=stages,
            work=Work().as_arrays(),
            contrary=jnp.bool(False),
            is_hopeless=jnp.bool(False),
        )


@dataclass(frozen=True)
class Switching(Method):
    """Each member moves between two methods as it runs.

    Attributes:
        ratio: The cost of a stiff step, in explicit steps.
        reason: Why these two were chosen.
        reaches_end: Whether the solve will go to the end of its span, since no event can stop it.
    """

    explicit: ExplicitRK
    implicit: Rodas | BDF
    tight: ExplicitRK | None = None  # Takes the place of `explicit` at tight tolerances.
    ratio: int = 3
    reason: str = field(default="", compare=False)
    reaches_end: bool = False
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
        """The power of h in its estimate."""
        return self.explicit.error_order

    def specialised(self, context: Context) -> Method:
        """Choose the two methods. A mass matrix needs the implicit one alone; without a Jacobian, it is the other."""
        if context.mass:
            return self.implicit
        is_tight = self.tight is not None and context.rtol < _TIGHT and not context.fixed
        explicit = self.tight if self.tight is not None and is_tight else self.explicit
        if not context.linearizable():
            return explicit
        costs = context.costs()
        stages = len(explicit.b)
        explicit_step = stages * (costs.f + stages * costs.size)
        matrix = costs.jacobian + costs.factor
        stage = costs.f + costs.solve + 12 * costs.size
        keeps_matrix = matrix > _MOSTLY_FACTORS * 9 * stage and not context.fixed
        stiff_step = 0.2 * matrix + 3 * stage if keeps_matrix else matrix + 9 * stage
        ratio = max(round(stiff_step / explicit_step), 1)
        first = f"dop853, as rtol is below {_TIGHT:g}" if is_tight else "tsit5"
        second = f"{'bdf' if keeps_matrix else 'rodas5p'}, as the Jacobian and its factors cost"
        reason = (
            f"{first}; or where stiff steps are cheaper, {second} {matrix / stage:.2g} times as much as f and a solve. "
            f"A stiff step costs about {ratio} explicit ones."
        )
        return Switching(
            explicit=explicit,
            implicit=BDF() if keeps_matrix else self.implicit,
            tight=None,
            ratio=ratio,
            reason=reason,
            reaches_end=context.reaches_end,
        )

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[_SwitchingMemory, Work]:
        """Begin explicitly."""
        history = self.implicit.init(f, t, y, h)[0] if isinstance(self.implicit, BDF) else None
        return _SwitchingMemory(choice=SwitchingState.fresh(False, h), slope=f(t, y), history=history), Work(f_evals=1)

    def remember(self, memory: _SwitchingMemory) -> SwitchingState:
        """Keep the choice of method."""
        return memory.choice

    def recall(self, memory: _SwitchingMemory, kept: SwitchingState) -> _SwitchingMemory:
        """Restore the choice of method."""
        return memory._replace(choice=kept)

    def after_jump(self, memory: _SwitchingMemory, old: _SwitchingMemory) -> _SwitchingMemory:
        """A system that was stiff most likely still is. But a trial would no longer be fair."""
        return memory._replace(choice=old.choice._replace(rival=jnp.zeros_like(old.choice.rival)))

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: _SwitchingMemory) -> Step:
        """Step with the current method, and weigh the evidence for the other."""
        skipped = _Attempt.skipped(y, [y.shape] * (len(self.explicit.b) + 1))
        explicit = when(~memory.choice.stiff, lambda _: self._explicit(f, t, y, h, memory.slope), skipped)
        # An unstable fixed step cannot be rejected, so it is taken again at once.
        stiff = memory.choice.stiff if f.adaptive else memory.choice.stiff | explicit.contrary
        implicit = when(stiff, partial(self._implicit, f, t, y, h), self._skipped_implicit(y, memory.history))
        end, error, rate, contrary = select(stiff, *((x.y, x.error, x.rate, x.contrary) for x in (implicit, explicit)))

        choice = self._rule.review(f, t, h, memory.choice._replace(stiff=stiff), contrary)
        repeats = explicit.is_hopeless & (choice.wait <= self._rule.price)
        choice = select(repeats, SwitchingState.fresh(True, h), choice)
        if f.adaptive and self._rule.is_cheap:
            choice = self._rule.hastened(choice, stiff, contrary, jnp.abs(h) * rate, jnp.abs(f.end - t) * rate)
        leaves = stiff & ~choice.stiff
        history = implicit.history
        slope = when(leaves, lambda _: f(t + h, end), explicit.stages[-1])  # A stiff step has no use for it.
        if history is not None:
            history = self._entered(history, ~stiff & choice.stiff, h, memory.slope)
        # An explicit step that fails by instability is evidence too. But only one that passes leaves a slope.
        retry = _SwitchingMemory(choice=select(stiff, memory.choice, choice), slope=memory.slope, history=history)
        interpolant = partial(self._coefficients, f, t, y, h, stiff, explicit, implicit)
        step = Step(
            y=end, error=error, interpolant=interpolant, work=explicit.work + implicit.work + Work(f_evals=leaves)
        )
        step = step._replace(memory=_SwitchingMemory(choice, slope, history), retry=retry, stiff=stiff)
        ratio = repeats.astype(h.dtype)
        if history is not None:
            return step._replace(ratio=jnp.where(stiff, implicit.ratio, ratio), converged=implicit.converged)
        if self.implicit.error_order == self.error_order:
            return step._replace(ratio=ratio)
        order = jnp.where(stiff, self.implicit.error_order, jnp.float32(self.error_order))
        return step._replace(ratio=ratio, error_order=order)

    @property
    def _degree(self) -> int:
        """That of the interpolants."""
        return max(self.order - 1, self.implicit.top if isinstance(self.implicit, BDF) else 0)

    @property
    def _rule(self) -> SwitchingRule:
        return SwitchingRule(
            ratio=self.ratio,
            trial=_BDF_TRIAL if isinstance(self.implicit, BDF) else _TRIAL,
            reaches_end=self.reaches_end,
        )

    def had_phases(self, memory: _SwitchingMemory, work: Work) -> Array:
        """Tell whether a member took a fair share of explicit steps, and then turned stiff for good."""
        fewer = jnp.minimum(work.stiff_steps, work.steps - work.stiff_steps)
        return memory.choice.stiff & (memory.choice.wait == 0) & (8 * fewer > work.steps)

    def _explicit(self, f: Field, t: Scalar, y: Vector, h: Scalar, slope: Vector) -> _Attempt:
        values, k = self.explicit.stages(f, t, y, h, slope)
        step = self.explicit.conclude(f, t, y, h, values, k)
        weights = f.weights(y, values[-1])
        is_cheap = f.adaptive and self._rule.is_cheap

        def beyond(part: slice) -> tuple[Array, Array, Array]:
            """Tell whether the step is beyond its bound, and whether far beyond; and estimate the fastest rate."""
            # The last two stages are at the same time, and differ mostly along the fastest mode. Each component is
            # measured against its tolerance, so that its units do not matter.
            pairs = (k[-1], k[-2]), (values[-1], values[-2]), (k[-1], k[0]), (values[-1], y)
            change, distance, turn, travel = (jnp.sum((jnp.abs(a - b) * weights)[part]) for a, b in pairs)
            bound = jnp.full_like(h, _UNSTABLE[self.order])
            for ratio, limit in _DORMANT[self.order] if is_cheap else ():
                bound = jnp.where(change * travel > ratio * turn * distance, limit, bound)
            is_beyond, is_far = (~(jnp.abs(h) * change <= limit * distance) for limit in (bound, _HOPELESS))
            return is_beyond, is_far, change / distance

        size = f.structure.size
        blocks = len(f.structure.levels)
        no = jnp.bool(False)
        stiff, is_far, rate = beyond(slice(size))
        if blocks > 1:  # A system at rest shows its stiffness in its tangents alone.
            stiff |= beyond(slice(size, size * blocks))[0]
        is_hopeless = is_far & ~(step.error <= 1) if is_cheap else no
        return _Attempt(
            y=step.y,
            error=step.error,
            rate=rate,
            stages=k,
            work=step.work.as_arrays(),
            contrary=stiff,
            is_hopeless=is_hopeless,
        )

    def _skipped_implicit(self, y: Vector, history: History | None) -> _Attempt:
        if isinstance(self.implicit, Rodas):
            return _Attempt.skipped(y, [y.shape] * len(self.implicit.a))
        skipped = _Attempt.skipped(y, [(self._degree + 1, len(y))])
        return skipped._replace(history=history, ratio=jnp.ones((), y.dtype), converged=jnp.bool(True))

    def _implicit(self, f: Field, t: Scalar, y: Vector, h: Scalar, before: _Attempt) -> _Attempt:
        if isinstance(self.implicit, Rodas):
            jacobian = f.jacobian(t, y)
            step, stages = self.implicit.step_with(f, jacobian, h)
        else:
            step = self.implicit.step(f, t, y, h, present(before.history))
            jacobian = step.memory.matrix.jacobian
            stages = [self._padded(step.interpolant())]
            before = before._replace(history=step.memory, ratio=step.ratio, converged=step.converged)
        # The diagonal is free, is the same in any units, and in most stiff systems holds the fastest rate.
        rate = jnp.max(jnp.abs(f.diagonal(jacobian)))
        calm = self._rule.is_calm(jnp.abs(h) * rate)
        work = step.work.as_arrays()
        return before._replace(y=step.y, error=step.error, rate=rate, stages=stages, work=work, contrary=calm)

    def _coefficients(
        self, f: Field, t: Scalar, y: Vector, h: Scalar, stiff: Array, explicit: _Attempt, implicit: _Attempt
    ) -> Array:
        """Return those of the interpolant. Most steps pass no save time, and never ask for them."""

        def of_explicit(_: Array) -> Array:
            return self._padded(self.explicit.conclude(f, t, y, h, [explicit.y], explicit.stages).interpolant())

        def of_implicit(_: Array) -> Array:
            if isinstance(self.implicit, Rodas):
                return self._padded(self.implicit.curve(y, implicit.stages).coefficients())
            return implicit.stages[0]

        return when(~stiff, of_explicit, when(stiff, of_implicit, undefined((self._degree + 1, len(y)), y.dtype)))

    def _padded(self, coefficients: Array) -> Array:
        return jnp.pad(coefficients, ((0, self._degree + 1 - len(coefficients)), (0, 0)))

    def _entered(self, history: History, enters: Array, h: Scalar, slope: Vector) -> History:
        """Start BDF afresh, at order 1."""
        z = jnp.zeros_like(history.z).at[1].set(h * slope)
        one = jnp.int32(1)
        fresh = history._replace(z=z, h=h, degree=one, wait=2 * one, failures=0 * one, matrix=None)
        return when(enters, lambda _: fresh, history._replace(matrix=None))._replace(
            matrix=history.matrix.expired(enters)
        )
