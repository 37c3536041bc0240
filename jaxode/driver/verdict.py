"""The cases, at a switch or a front on the state, in which a step's error estimate is overruled.

An error estimate assumes that f is smooth. Where f is not, a step that passes its test is rejected if it:

- passes over a steep front, or a switch, that none of its stages has felt;
- crosses a jump before it is short enough for a second derivative, or for a jump in a constraint.

A step that fails its test is accepted if it crosses a known jump or kink, and no shorter step could do better.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector, larger
from jaxode.core.flow import when
from jaxode.core.types import Flag, Parameters, present
from jaxode.driver.problem import FlatProblem
from jaxode.driver.state import State
from jaxode.driver.stepping import Verdict
from jaxode.driver.timeline import Timeline
from jaxode.switches.state import Place

_SHORTEST = 16  # Roundings of the time. No shorter step is of any use.
_SHARE_OF_RTOL = 0.01  # To cross a switch early by this share of rtol, relative to the time, is well within it.
# A component whose relative change in a very short step is between these two may be blowing up. With less it is
# smooth, and with more it has only just left zero.
_SMALL_CHANGE = 0.01
_FRESH_START = 1e3
_SLIGHT = 1e-4  # Of a tangent, or of the state if that is larger: what it may lose where rounding leaves no choice.
_ATTEMPTS_AFTER_REJECTION = 4  # So many are checked for a front. Error control rejects steps before any that matters.


class Reviewer(NamedTuple):
    """Reviews the step that one member attempts.

    In its methods, (end, y) is the end of that step.

    Attributes:
        f: The right-hand side, with the tolerances that are in force.
        state: The state from which the step is attempted.
        sees_end: Whether the method's estimate uses f at the end of the step.
    """

    problem: FlatProblem
    p: Parameters
    timeline: Timeline
    f: Field
    state: State
    sees_end: bool

    @property
    def is_needed(self) -> bool:
        """Whether f holds anything that could call for a verdict."""
        found = self.problem.found
        may_miss = not self.sees_end and (found.jumps_and_kinks is not None or found.fronts is not None)
        is_for_derivative = self.state.since_rejection is not None or self._has_kinks_for_tangents
        return self.f.adaptive and (found.jumps is not None or is_for_derivative or may_miss)

    @property
    def _has_kinks_for_tangents(self) -> bool:
        """Whether the equation of the tangents jumps where no stop is made. A second derivative does stop there."""
        found = self.problem.found.jumps_and_kinks
        return self.problem.order == self.timeline.order == 1 and found is not None and bool(found.kinks)

    def review(self, end: Scalar, y: Vector, is_sound: Array, passes: Array) -> Verdict:
        """Review a step, which `is_sound` if it is finite and has converged, and `passes` if its estimate does."""
        skips_a_front = self._skips_a_front(end, y, is_sound, passes)
        rejects = skips_a_front
        if not self.sees_end and self.problem.found.jumps_and_kinks is not None:
            rejects |= self._misses_a_switch(end, y, is_sound & passes)
        if self.timeline.order > 1 and self.timeline.has_defects and self.problem.found.jumps is not None:
            rejects |= self._blurs_a_jump(end, y, is_sound & passes)
        accepts = self._is_unavoidable(end, y, is_sound & ~passes)
        if self._has_kinks_for_tangents:
            accepts |= self._is_unavoidable_for_tangents(end, y, is_sound & ~passes & jnp.logical_not(rejects))
        if self.problem.restore is not None and self.problem.found.jumps is not None and not self.timeline.order:
            # No method feels a jump in a constraint, so close in on it as error control would. Derivatives locate it.
            has_jumped = self._constraint_jumps(end, y, is_sound & passes)
            is_short = self._is_short(end)
            accepts = accepts | has_jumped & is_short
            rejects = rejects | has_jumped & ~is_short
        return Verdict(accepts=accepts, rejects=rejects, skips_a_front=skips_a_front)

    def _is_short(self, end: Scalar) -> Array:
        """Tell whether a step is so short that to place a switch more closely would gain nothing."""
        t = self.state.t
        eps = jnp.finfo(self.state.t.dtype).eps
        share = larger(jnp.minimum(_SHARE_OF_RTOL * jnp.min(self.f.rtol), eps**0.7), _SHORTEST * eps)
        return jnp.abs(end - t) <= share * (jnp.abs(t) + eps * self.timeline.settings.time_scale)

    def _constraint_jumps(self, end: Scalar, y: Vector, passes: Array) -> Array:
        """Tell whether a step that `passes` crosses a switch at which f, with its constraints, really changes."""
        jumps = present(self.problem.found.jumps)
        inputs = self.problem.operands_at(self.p)
        start = self._place(self.state.t, self.state.y)
        finish = self._place(end, y)

        def changes(_: Array) -> Array:
            return jnp.any(jnp.abs(jumps.change_in_f(inputs, start, finish)) > 0)

        return when(passes & jumps.differ(inputs, start, finish), changes, jnp.bool(False), rare=True)

    def _place(self, t: Scalar, y: Vector) -> Place:
        """Return the true time, and the state without its tangents."""
        return self.timeline.true_time(t, self.state.window), y[: self.problem.structure.size]

    def _is_unavoidable(self, end: Scalar, y: Vector, fails: Array) -> Flag:
        """Tell whether a step crosses a known jump, and is as short as is of any use.

        A component that leaves zero there, and has a tiny atol, would fail any step that the time can resolve.
        """
        jumps = self.problem.found.jumps
        state = self.state
        if jumps is None:
            return False

        def crosses(_: Array) -> Array:
            start = self._place(state.t, state.y)
            finish = self._place(end, y)
            change = jnp.abs(finish[1] - start[1])
            size = jnp.abs(start[1])
            is_bounded = jnp.all((change <= _SMALL_CHANGE * size) | (change >= _FRESH_START * size))
            return is_bounded & jumps.differ(self.problem.operands_at(self.p), start, finish)

        return when(fails & self._is_short(end), crosses, jnp.bool(False), rare=True)

    def _is_unavoidable_for_tangents(self, end: Scalar, y: Vector, fails: Array) -> Array:
        """Tell whether a step of a few roundings crosses a kink, and changes no tangent by much.

        At the foot of a steep ramp, a tangent that leaves zero would fail any step that the time can resolve.
        """
        surfaces = present(self.problem.found.jumps_and_kinks)
        state = self.state
        size = self.problem.structure.size

        def largest_in_each_block(values: Vector) -> Array:
            return jnp.max((jnp.abs(values) / self.timeline.settings.atol).reshape(-1, size), axis=1)

        def crosses(_: Array) -> Array:
            change = y - state.y
            sizes = largest_in_each_block(y)
            changes = largest_in_each_block(change)
            is_slight = jnp.all(changes <= _SLIGHT * larger(sizes, sizes[0]))
            places = self._place(state.t, state.y), self._place(end, y)
            return is_slight & surfaces.differ(self.problem.operands_at(self.p), *places)

        is_shortest = jnp.abs(end - state.t) <= 2 * _SHORTEST * jnp.finfo(y.dtype).eps * jnp.abs(state.t)
        return when(fails & is_shortest, crosses, jnp.bool(False), rare=True)

    def _misses_a_switch(self, end: Scalar, y: Vector, passes: Array) -> Array:
        """Tell whether a step crosses a switch that, had the method not felt it at all, would cost the tolerance."""
        surfaces = present(self.problem.found.jumps_and_kinks)
        inputs = self.problem.operands_at(self.p)
        start = self._place(self.state.t, self.state.y)
        finish = self._place(end, y)
        allowed = self.f.scale(self.state.y, y)[: len(start[1])]

        def matters(_: Array) -> Array:
            return jnp.any(jnp.abs((end - self.state.t) * surfaces.change_in_f(inputs, start, finish)) > allowed)

        # A clamp on a component that wavers about zero, within its tolerance, is not crossed.
        short_of_finish = finish[0], finish[1] - jnp.clip(finish[1] - start[1], -allowed, allowed)
        return when(passes & surfaces.differ(inputs, start, short_of_finish), matters, jnp.bool(False), rare=True)

    def _blurs_a_jump(self, end: Scalar, y: Vector, passes: Array) -> Array:
        """Tell whether a step or its stages cross a jump, and it could be shorter.

        Such a step is wrong by as much as the tolerance, also before the jump. A second derivative needs y'' there, in
        which the fastest rate magnifies that error.
        """
        differ = partial(present(self.problem.found.jumps).differ, self.problem.operands_at(self.p))
        start = self._place(self.state.t, self.state.y)
        finish = self._place(end, y)
        by_euler = finish[0], start[1] + (end - self.state.t) * self.problem.own_slope(*start, self.p)
        return passes & (differ(start, finish) | differ(start, by_euler)) & ~self._is_short(end)

    def _skips_a_front(self, end: Scalar, y: Vector, is_sound: Array, passes: Array) -> Flag:
        """Tell whether a step passes over a steep front in f without resolving it. See `switches/fronts.py`.

        The check is not free. A method that sees the end of its step needs it only for
        a derivative, and then only near a rejection or a known front.
        """
        state = self.state
        fronts = self.problem.found.fronts
        is_for_derivative = self.state.since_rejection is not None
        if fronts is None or self.sees_end and not is_for_derivative:
            return False
        if self.problem.has_roots:
            is_sound &= ~self._is_at_the_start(end)

        def skips(_: Array) -> Array:
            # To the solution, a jump in y' matters by what it does in this step; to a derivative, in the whole span.
            duration = self.timeline.settings.span if is_for_derivative else end - state.t
            negligible = self.f.scale(state.y, y)[: self.problem.structure.size] / jnp.abs(duration)
            return fronts.is_passed_over(
                self.problem.operands_at(self.p),
                self._place(state.t, state.y),
                self._place(end, y),
                jnp.min(self.f.rtol),
                0 * negligible if self.problem.has_mass else negligible,
                is_strict,
            )

        # A front in the middle of a step passes the plain check, though the method may have no stage there. So once one
        # is known to be near, f must be resolved even where no tolerance asks for it.
        is_strict = is_for_derivative and present(state.front).attempts > 0
        if not self.sees_end:
            return when(is_sound & (passes | is_for_derivative), skips, jnp.bool(False))
        # A step that fails anyway is looked at too, in order to know that there is a front.
        is_due = ~passes | is_strict | (present(state.since_rejection) < _ATTEMPTS_AFTER_REJECTION)
        return when(is_sound & is_due, skips, jnp.bool(False), rare=True)

    def _is_at_the_start(self, end: Scalar) -> Array:
        """Tell whether a step ends within a rounding of the span from the start.

        A high root of what starts at zero rises like a jump, however short the step. But no input can move it.
        """
        rounding = jnp.finfo(end.dtype).eps * self.timeline.settings.time_scale
        return jnp.abs(end) <= rounding
