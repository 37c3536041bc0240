"""The default method: explicit steps while they are stable, and Rosenbrock steps while they are not."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.flow import select, when
from jaxode.methods.base import Context, Method, Step
from jaxode.methods.explicit_rk import ExplicitRK
from jaxode.methods.rosenbrock import Rodas
from jaxode.work import Work

# Bounds on |h| times the spectral radius. The explicit method is stable up to 3.5. But a dormant mode, one
# far faster than the solution itself, costs it accuracy, and so step size, long before that.
_UNSTABLE, _CALM = 2.5, 0.5
_DORMANT = (8, 0.6), (100, 0.08)  # How many times faster, and the bound then.
_CHEAP_JACOBIAN = 50  # Equations. A larger system pays for the implicit method only when it must.
_STEPS_TO_STIFF, _STEPS_TO_CALM = 3, 8


class _Mode(NamedTuple):
    stiff: Array
    evidence: Array
    slope: Vector


class _Attempt(NamedTuple):
    y: Vector
    error: Scalar
    coefficients: Array
    work: Work
    slope: Vector
    contrary: Array  # Whether this step speaks for the other method.


def _patience(f: Field) -> int:
    """Return how many unstable steps to bear: for a large system, about what a few implicit ones would cost."""
    if f.structure.size <= _CHEAP_JACOBIAN:
        return _STEPS_TO_STIFF
    return max(_STEPS_TO_STIFF, int(f.structure.pattern().colours.max()))


@dataclass(frozen=True)
class Switching(Method):
    """Each member moves between two methods of the same order as it runs."""

    explicit: ExplicitRK
    implicit: Rodas
    switches = True
    accepts_mass = True

    @property
    def order(self) -> int:
        """The order of both methods."""
        return self.explicit.order

    @property
    def error_order(self) -> int:
        """The power of h in both estimates."""
        return self.explicit.error_order

    def specialised(self, context: Context) -> Method:
        """A mass matrix needs the implicit method, and a Jacobian that cannot be had leaves the explicit one."""
        return self.implicit if context.mass else self if context.linearizable() else self.explicit

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[_Mode, Work]:
        """Begin explicitly."""
        return _Mode(jnp.bool(False), jnp.int32(0), f(t, y)), Work(f_evals=1)

    def remember(self, memory: _Mode) -> Any:
        """Keep the choice of method."""
        return memory[:2]

    def recall(self, memory: _Mode, kept: Any) -> _Mode:
        """Restore the choice of method."""
        return memory._replace(stiff=kept[0], evidence=kept[1])

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: _Mode) -> Step:
        """Step with the current method, and weigh the evidence for the other."""
        coefficients = jnp.zeros((self.order, len(y)), y.dtype)
        attempt = _Attempt(y, jnp.zeros_like(h), coefficients, Work().as_arrays(), memory.slope, jnp.bool(False))
        attempt = when(~memory.stiff, lambda _: self._explicit(f, t, y, h, memory.slope), attempt)
        # An unstable fixed step cannot be rejected, so it is taken again at once.
        stiff = memory.stiff if f.adaptive else memory.stiff | attempt.contrary
        attempt = when(stiff, lambda attempt: self._implicit(f, t, y, h, attempt), attempt)
        patient = jnp.where(stiff, 0, jnp.maximum(memory.evidence - 1, 0))
        evidence = jnp.where(attempt.contrary, memory.evidence + 1, patient)
        switch = evidence >= jnp.where(stiff, _STEPS_TO_CALM, _patience(f))
        slope = when(switch & stiff, lambda _: f(t + h, attempt.y), attempt.slope)
        following = _Mode(stiff ^ switch, jnp.where(switch, 0, evidence), slope)
        work = attempt.work + Work(f_evals=switch & stiff)
        # An explicit step that fails by instability is evidence too.
        retry = select(stiff, memory, following._replace(slope=memory.slope))
        return Step(attempt.y, attempt.error, lambda: attempt.coefficients, work, following, retry, stiff=stiff)

    def _explicit(self, f: Field, t: Scalar, y: Vector, h: Scalar, slope: Vector) -> _Attempt:
        values, k = self.explicit.stages(f, t, y, h, slope)
        step = self.explicit.conclude(f, t, y, h, values, k)

        def is_stiff(part: slice) -> Array:
            # The last two stages are at the same time, and differ mostly along the fastest mode.
            pairs = (k[-1], k[-2]), (values[-1], values[-2]), (k[-1], k[0]), (values[-1], y)
            change, distance, turn, travel = (jnp.sum(jnp.abs(a - b)[part]) for a, b in pairs)
            bound = jnp.full_like(h, _UNSTABLE)
            for ratio, limit in _DORMANT if f.adaptive and f.structure.size <= _CHEAP_JACOBIAN else ():
                bound = jnp.where(change * travel > ratio * turn * distance, limit, bound)
            return ~(jnp.abs(h) * change <= bound * distance)

        size, blocks = f.structure.size, len(f.structure.levels)
        # A system at rest shows its stiffness in its tangents alone.
        stiff = is_stiff(slice(size)) | (blocks > 1 and is_stiff(slice(size, size * blocks)))
        return _Attempt(step.y, step.error, step.interpolant(), step.work.as_arrays(), step.memory, stiff)

    def _implicit(self, f: Field, t: Scalar, y: Vector, h: Scalar, before: _Attempt) -> _Attempt:
        jacobian = f.jacobian(t, y)
        step = self.implicit.step_with(f, jacobian, h)
        # The trace is a free lower bound on the size of the fastest modes, and settles most steps.
        doubtful = jnp.abs(h * f.trace(jacobian)) < _CALM * f.structure.size
        calm = when(doubtful, lambda _: f.stiffness(t, y, h) < _CALM, jnp.bool(False))
        return _Attempt(
            step.y, step.error, step.interpolant(), (before.work + step.work).as_arrays(), before.slope, calm
        )
