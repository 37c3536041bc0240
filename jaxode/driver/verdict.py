"""Two cases at a jump in f in which a step's error estimate is overruled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector, larger
from jaxode.core.flow import when
from jaxode.core.types import Flag, Parameters, present
from jaxode.driver.problem import Problem
from jaxode.driver.state import State
from jaxode.driver.stepping import Verdict
from jaxode.driver.timeline import Timeline
from jaxode.switches.state import Place

_SHORTEST = 16  # Roundings of the time.
_SHARE_OF_RTOL = 0.01  # To cross a switch early by this share of rtol, relative to the time, is well within it.
_SMALL_CHANGE, _FRESH_START = 0.01, 1e3  # Between these relative changes a component may be blowing up.
_WARY_ATTEMPTS = 4  # After a rejection. Error control rejects some steps before it passes any jump that matters.


class Judge(NamedTuple):
    """Reviews the step that one member attempts from a state."""

    problem: Problem
    p: Parameters
    timeline: Timeline
    f: Field
    state: State

    def __call__(self, end: Scalar, y: Vector, is_sound: Array, passes: Array) -> Verdict:
        """Review a step to (end, y). This is a `Review`."""
        return Verdict(
            accepts=self._is_unavoidable(end, y, is_sound & ~passes),
            rejects=self._skips_a_front(end, y, is_sound & passes),
        )

    def _place(self, t: Scalar, y: Vector) -> Place:
        return self.timeline.true_time(t, self.state.window), y[: self.problem.structure.size]

    def _is_unavoidable(self, end: Scalar, y: Vector, fails: Array) -> Flag:
        """Tell whether a step crosses a known jump, and is as short as is of any use.

        A component that leaves zero there, and has a tiny atol, would fail any step that the time can resolve.
        """
        jumps, state, eps = self.problem.found.jumps, self.state, jnp.finfo(y.dtype).eps
        if jumps is None:
            return False
        shortest = larger(jnp.minimum(_SHARE_OF_RTOL * jnp.min(self.f.rtol), eps**0.7), _SHORTEST * eps)

        def crosses(_: Array) -> Array:
            start, finish = self._place(state.t, state.y), self._place(end, y)
            change, size = jnp.abs(finish[1] - start[1]), jnp.abs(start[1])
            is_tame = jnp.all((change <= _SMALL_CHANGE * size) | (change >= _FRESH_START * size))
            return is_tame & jumps.differ(self.problem.operands_at(self.p), start, finish)

        is_short = jnp.abs(end - state.t) <= shortest * jnp.abs(state.t)
        return when(fails & is_short, crosses, jnp.bool(False), rare=True)

    def _skips_a_front(self, end: Scalar, y: Vector, passes: Array) -> Flag:
        state, size = self.state, self.problem.structure.size
        if state.since_rejection is None:
            return False

        def skips(_: Array) -> Array:
            # A jump in y' matters if, kept up over the span, it would move y by more than the tolerance.
            negligible = self.f.scale(state.y, y)[:size] / jnp.abs(self.timeline.settings.span)
            return present(self.problem.found.fronts).is_passed_over(
                self.problem.operands_at(self.p),
                self._place(state.t, state.y),
                self._place(end, y),
                jnp.min(self.f.rtol),
                0 * negligible if self.problem.has_mass else negligible,
            )

        return when(passes & (state.since_rejection < _WARY_ATTEMPTS), skips, jnp.bool(False), rare=True)
