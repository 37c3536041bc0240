"""The default method: explicit steps or stiff ones, whichever gets a member further for the work.

Estimates of the fastest rate only prompt a change. Each change is a trial: after a few steps the new method's step is
set against the old one's, and if it loses, the member goes back and waits longer before it tries again. A member that
takes very many steps tries the other method whatever the estimates say.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.core.flow import select, when
from jaxode.core.types import Flag
from jaxode.methods.base import Context, Method, Step
from jaxode.methods.explicit_rk import ExplicitRK
from jaxode.methods.history import History
from jaxode.methods.multistep import BDF
from jaxode.methods.rosenbrock import Rodas
from jaxode.work import Work

# Bounds on |h| times the spectral radius. The explicit method is stable up to 3.5, or at order 8 to 6. But a dormant
# mode, one far faster than the solution itself, costs it accuracy, and so step size, long before that.
_UNSTABLE, _CALM = {5: 2.5, 8: 4.5}, 0.5
_DORMANT = {5: ((8, 0.6), (100, 0.08)), 8: ((100, 1.0),)}  # How many times faster, and the bound then.
_HOPELESS = 30  # A step that fails this far beyond the bound is tried again at once, as it is, by a cheap stiff method.
_STEPS_TO_STIFF, _STEPS_TO_CALM = 3, 8
_CHEAP = 6  # A stiff step that costs at most so many explicit ones is taken as soon as it may help.
_TRIAL, _BDF_TRIAL = 6, 40  # Attempts in which a method reaches the step that suits it.
# A trial without evidence comes after this many times its own cost, so that it wastes little even in a batch.
_UNPROMPTED, _LONGEST_WAIT = 50, 20_000
_TIGHT = 1e-8  # Below this rtol, order 8 takes much less work than order 5.
_MOSTLY_FACTORS = 10  # If the Jacobian and factors cost so many times the stages, keeping them outweighs more steps.


class Choice(NamedTuple):
    """Which method is in use, and what may change that.

    Attributes:
        evidence: How many recent steps speak for the other method.
        since: The attempts since the last change.
        wait: How many there must be before the next.
        rival: During a trial, the step that the other method took; else 0.
    """

    stiff: Array
    evidence: Array
    since: Array
    wait: Array
    rival: Scalar

    @staticmethod
    def fresh(stiff: Flag, like: Scalar) -> "Choice":
        """Set out with one method, and no history."""
        return Choice(jnp.asarray(stiff), jnp.int32(0), jnp.int32(0), jnp.int32(0), jnp.zeros_like(like))


class _Memory(NamedTuple):
    choice: Choice
    slope: Vector
    history: History | None


class _Attempt(NamedTuple):
    y: Vector
    error: Scalar
    coefficients: Array
    work: Work
    slope: Vector
    contrary: Array  # Whether this step speaks for the other method.
    is_hopeless: Flag = False
    history: History | None = None
    ratio: Scalar = None
    converged: Flag = True


@dataclass(frozen=True)
class Switching(Method):
    """Each member moves between two methods as it runs.

    Attributes:
        ratio: The cost of a stiff step, in explicit steps.
        reason: Why these two were chosen.
    """

    explicit: ExplicitRK
    implicit: Rodas | BDF
    tight: ExplicitRK | None = None  # Takes the place of `explicit` at tight tolerances.
    ratio: int = 3
    reason: str = field(default="", compare=False)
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
        costs, stages = context.costs(), len(explicit.b)
        explicit_step = stages * (costs.f + stages * costs.size)
        matrix, stage = costs.jacobian + costs.factor, costs.f + costs.solve + 12 * costs.size
        keeps_matrix = matrix > _MOSTLY_FACTORS * 9 * stage and not context.fixed
        stiff_step = 0.2 * matrix + 3 * stage if keeps_matrix else matrix + 9 * stage
        ratio = max(round(stiff_step / explicit_step), 1)
        first = f"dop853, as rtol is below {_TIGHT:g}" if is_tight else "tsit5"
        second = f"{'bdf' if keeps_matrix else 'rodas5p'}, as the Jacobian and its factors cost"
        reason = (
            f"{first}; or where stiff steps are cheaper, {second} {matrix / stage:.2g} times as much as f and a solve. "
            f"A stiff step costs about {ratio} explicit ones."
        )
        return Switching(explicit, BDF() if keeps_matrix else self.implicit, None, ratio, reason)

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[_Memory, Work]:
        """Begin explicitly."""
        history = self.implicit.init(f, t, y, h)[0] if isinstance(self.implicit, BDF) else None
        return _Memory(Choice.fresh(False, h), f(t, y), history), Work(f_evals=1)

    def remember(self, memory: _Memory) -> Choice:
        """Keep the choice of method."""
        return memory.choice

    def recall(self, memory: _Memory, kept: Choice) -> _Memory:
        """Restore the choice of method."""
        return memory._replace(choice=kept)

    def after_jump(self, memory: _Memory, old: _Memory) -> _Memory:
        """A system that was stiff most likely still is. But a trial would no longer be fair."""
        return memory._replace(choice=old.choice._replace(rival=jnp.zeros_like(old.choice.rival)))

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: _Memory) -> Step:
        """Step with the current method, and weigh the evidence for the other."""
        coefficients, no = jnp.zeros((self._degree + 1, len(y)), y.dtype), jnp.bool(False)
        attempt = _Attempt(y, jnp.zeros_like(h), coefficients, Work().as_arrays(), memory.slope, no, no)
        attempt = when(~memory.choice.stiff, lambda _: self._explicit(f, t, y, h, memory.slope), attempt)
        if memory.history is not None:
            attempt = attempt._replace(history=memory.history, ratio=jnp.ones_like(h), converged=~no)
        # An unstable fixed step cannot be rejected, so it is taken again at once.
        stiff = memory.choice.stiff if f.adaptive else memory.choice.stiff | attempt.contrary
        attempt = when(stiff, lambda attempt: self._implicit(f, t, y, h, attempt), attempt)
        choice = self._review(f, t, h, memory.choice._replace(stiff=stiff), attempt.contrary)
        hurries = attempt.is_hopeless & (choice.wait == 0)
        choice = select(hurries, Choice.fresh(True, h), choice)
        leaves, history = stiff & ~choice.stiff, attempt.history
        slope = when(leaves, lambda _: f(t + h, attempt.y), attempt.slope)
        if history is not None:
            history = self._entered(history, ~stiff & choice.stiff, h, memory.slope)
        # An explicit step that fails by instability is evidence too. But only one that passes leaves a slope.
        retry = _Memory(select(stiff, memory.choice, choice), memory.slope, history)
        step = Step(attempt.y, attempt.error, lambda: attempt.coefficients, attempt.work + Work(f_evals=leaves))
        step = step._replace(memory=_Memory(choice, slope, history), retry=retry, stiff=stiff)
        ratio = hurries.astype(h.dtype)
        if history is not None:
            return step._replace(ratio=jnp.where(stiff, attempt.ratio, ratio), converged=attempt.converged)
        if self.implicit.error_order == self.error_order:
            return step._replace(ratio=ratio)
        order = jnp.where(stiff, self.implicit.error_order, jnp.float32(self.error_order))
        return step._replace(ratio=ratio, error_order=order)

    @property
    def _degree(self) -> int:
        """That of the interpolants."""
        return max(self.order - 1, self.implicit.top if isinstance(self.implicit, BDF) else 0)

    @property
    def _handicap(self) -> float:
        """How many times longer a stiff step must be to win. A batch that holds both kinds pays for both, so a
        member leans towards the stiff method, which every member can use."""
        return max(self.ratio - 2.5, 0.7)

    def _review(self, f: Field, t: Scalar, h: Scalar, choice: Choice, contrary: Array) -> Choice:
        """Decide the method for the next attempt."""
        stiff, size, since = choice.stiff, jnp.abs(h), choice.since + 1
        evidence = jnp.where(contrary, choice.evidence + 1, jnp.where(stiff, 0, jnp.maximum(choice.evidence - 1, 0)))
        trial = _BDF_TRIAL if isinstance(self.implicit, BDF) else _TRIAL
        price = min(trial * self.ratio, _LONGEST_WAIT // 10)
        # A dear trial waits until as much has been wasted, unless it is small beside the way that is still to go.
        is_cheap = True if self.ratio <= _CHEAP else jnp.abs(f.end - t) > _UNPROMPTED * price * size
        prompted = evidence >= jnp.where(stiff, _STEPS_TO_CALM, jnp.where(is_cheap, _STEPS_TO_STIFF, price))
        if not f.adaptive:
            return choice._replace(stiff=stiff ^ prompted, evidence=jnp.where(prompted, 0, evidence))
        due = jnp.where(
            choice.rival > 0, trial, choice.wait + jnp.where(prompted, 0, min(_UNPROMPTED * price, _LONGEST_WAIT))
        )

        def reconsider(choice: Choice) -> Choice:
            is_trial, is_whole = choice.rival > 0, size < jnp.abs(f.end - t)  # A step that was cut short says nothing.
            loses = jnp.where(stiff, size < self._handicap * choice.rival, self._handicap * size < choice.rival)
            changes = jnp.where(is_trial, loses & is_whole, True)
            wait = jnp.where(is_trial & changes, jnp.minimum(2 * choice.wait + price, 2**28), choice.wait)
            rival = jnp.where(is_trial | ~is_whole, 0, size)
            return Choice(stiff ^ changes, jnp.where(changes, 0, evidence), jnp.where(changes, 0, since), wait, rival)

        return when(since >= due, reconsider, choice._replace(evidence=evidence, since=since))

    def _explicit(self, f: Field, t: Scalar, y: Vector, h: Scalar, slope: Vector) -> _Attempt:
        values, k = self.explicit.stages(f, t, y, h, slope)
        step, weights = self.explicit.conclude(f, t, y, h, values, k), f.weights(y, values[-1])

        is_cheap = f.adaptive and self.ratio <= _CHEAP

        def beyond(part: slice) -> tuple[Array, Array]:
            """Tell whether the step is beyond its bound, and whether it is far beyond."""
            # The last two stages are at the same time, and differ mostly along the fastest mode. Each component is
            # measured against its tolerance, so that its units do not matter.
            pairs = (k[-1], k[-2]), (values[-1], values[-2]), (k[-1], k[0]), (values[-1], y)
            change, distance, turn, travel = (jnp.sum((jnp.abs(a - b) * weights)[part]) for a, b in pairs)
            bound = jnp.full_like(h, _UNSTABLE[self.order])
            for ratio, limit in _DORMANT[self.order] if is_cheap else ():
                bound = jnp.where(change * travel > ratio * turn * distance, limit, bound)
            return ~(jnp.abs(h) * change <= bound * distance), ~(jnp.abs(h) * change <= _HOPELESS * distance)

        size, blocks = f.structure.size, len(f.structure.levels)
        stiff, is_far = beyond(slice(size))
        if blocks > 1:  # A system at rest shows its stiffness in its tangents alone.
            stiff |= beyond(slice(size, size * blocks))[0]
        is_hopeless = is_far & ~(step.error <= 1) if is_cheap else jnp.bool(False)
        return _Attempt(step.y, step.error, self._padded(step), step.work.as_arrays(), step.memory, stiff, is_hopeless)

    def _implicit(self, f: Field, t: Scalar, y: Vector, h: Scalar, before: _Attempt) -> _Attempt:
        if isinstance(self.implicit, Rodas):
            jacobian = f.jacobian(t, y)
            step = self.implicit.step_with(f, jacobian, h)
        else:
            assert before.history is not None
            step = self.implicit.step(f, t, y, h, before.history)
            jacobian = step.memory.matrix.jacobian
            before = before._replace(history=step.memory, ratio=step.ratio, converged=step.converged)
        # The diagonal is free, is the same in any units, and in most stiff systems holds the fastest rate.
        calm = jnp.abs(h) * jnp.max(jnp.abs(f.diagonal(jacobian))) < _CALM * max(self._handicap, 1)
        work = (before.work + step.work).as_arrays()
        return before._replace(y=step.y, error=step.error, coefficients=self._padded(step), work=work, contrary=calm)

    def _padded(self, step: Step) -> Array:
        coefficients = step.interpolant()
        return jnp.pad(coefficients, ((0, self._degree + 1 - len(coefficients)), (0, 0)))

    def _entered(self, history: History, enters: Array, h: Scalar, slope: Vector) -> History:
        """Start BDF afresh, at order 1."""
        z, one = jnp.zeros_like(history.z).at[1].set(h * slope), jnp.int32(1)
        fresh = history._replace(z=z, h=h, degree=one, wait=2 * one, failures=0 * one, matrix=None)
        return when(enters, lambda _: fresh, history._replace(matrix=None))._replace(
            matrix=history.matrix.expired(enters)
        )
