"""The jump conditions for tangents, and the derivatives of what an instant reports.

At the time tau of an instant, the state may jump from y- to y+ = a(tau, y-, p), and an output r(tau, y-, p) may be
reported. Let s- be the tangent just before, in the direction dp, and let tau move by dtau (see `timing.py`). Then

    dy = s- + y'- dtau                                 carry the tangent along the old slope to the new time
    dr = r_t dtau + r_y dy + r_p dp
    s+ = a_t dtau + a_y dy + a_p dp - y'+ dtau         and after the jump, carry it back along the new slope

Where only f switches, a is the identity, and this is s+ = s- + (y'- - y'+) dtau. Where the time is fixed, dtau = 0 and
it is the chain rule. `costate.py` holds the transpose of these equations.

The functions a and r are the instant's hooks, `jump` and `report`.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Vector
from jaxode.core.types import Parameters, present
from jaxode.driver.problem import EventRule, Hook, Instant, Moment, Point, Which
from jaxode.sensitivity.columns import weighted
from jaxode.sensitivity.directions import TangentLayout
from jaxode.sensitivity.timing import MomentParts, changes_slope, find_motion, one_or_nan, rounding_in_time


def tangent_instant(layout: TangentLayout, instant: Instant) -> Instant:
    """Return the instant of the tangent problem for one of the base problem. Its hooks also return their tangents."""

    def clock(point: Point, p: Parameters, which: Which) -> Array:
        # A kink in f is a jump in the equation of its tangents, so the tangent problem's clock counts kinks too.
        base_clock = instant.clock_with_kinks or instant.clock
        return base_clock(layout.base_point(point), layout.base_parameters(p), layout.base_which(which))

    def extended(hook: Hook | None, is_jump: bool, differentiated: Hook | None = None) -> Hook | None:
        """Return a hook that also gives its tangents: those of `differentiated`, if that is not None."""
        if hook is None:
            return None
        return _TangentHook(
            layout=layout, instant=instant, hook=hook, differentiated=differentiated or hook, is_jump=is_jump
        )

    return Instant(
        clock=clock,
        timing=instant.timing,
        report=extended(instant.report, is_jump=False, differentiated=instant.differentiated),
        jump=extended(instant.jump, is_jump=True),
        differentiated=extended(instant.differentiated, is_jump=False),
        is_moved=instant.is_moved or layout.active.moves(instant),
        has_margins=instant.has_margins,
    )


def tangent_event(layout: TangentLayout, rule: EventRule) -> EventRule:
    """Return the event of the tangent problem for one of the base problem."""
    ending = None if rule.ending is None else tangent_instant(layout, rule.ending)
    return rule._replace(instant=tangent_instant(layout, rule.instant), ending=ending)


@dataclass(frozen=True, eq=False)
class _TangentHook:
    """A hook of the tangent problem: it returns the value of a base hook, followed by its tangents.

    Attributes:
        layout: Where the tangents lie in the state.
        instant: The base problem's instant.
        hook: The base hook that gives the value.
        differentiated: The base hook that gives the tangents. It has the same value, and mostly is `hook` itself.
        is_jump: Whether the value is the state to go on from, rather than an output.
    """

    layout: TangentLayout
    instant: Instant
    hook: Hook
    differentiated: Hook
    is_jump: bool

    def __call__(self, moment: Moment, p: Parameters) -> Vector:
        """Return [y+, s+_1, ...] for a jump, or [r, dr_1, ...] for a report."""
        layout = self.layout
        which = layout.base_which(moment.which)
        defects = None if moment.defects is None else moment.defects[:, : layout.base.size]
        base_moment = Moment(
            near=layout.base_point(moment.near), far=layout.base_point(moment.far), which=which, defects=defects
        )
        base_p = layout.base_parameters(p)
        # This derivative uses up one row of the defects. Any others are for the derivatives within the base hook.
        inner = base_moment.without_last_defect()

        def value_and_change(rows: Array, dp: list[Array]) -> tuple[Vector, Vector]:
            """Differentiate in one direction. The rows are its tangent of the state, and then those of the defects."""
            s = rows[0]
            d_defects = None if inner.defects is None else rows[1:]
            if layout.active.moves(self.instant):
                return self._at_moving_time(base_moment, inner, base_p, s, d_defects, dp)
            return self._at_fixed_time(inner, base_p, s, d_defects, dp)

        # The defects that the base hook reads have tangents too, laid out as the state's are. They go in further rows.
        if inner.defects is None:
            stack = moment.near.y[None]
        else:
            stack = jnp.vstack([moment.near.y, present(moment.defects)[:-1]])
        values, changes = layout.map_tangents(value_and_change, stack, p, is_report=not self.is_jump)
        value = values[0] if self.hook is self.differentiated else self.hook(inner, base_p)
        return jnp.concatenate([value, changes.ravel()])

    def _at_fixed_time(
        self, moment: Moment, p: Parameters, s: Vector, d_defects: Array | None, dp: list[Array]
    ) -> tuple[Vector, Vector]:
        """Return the base hook's value a, and its change a_y s + a_p dp. The times get no tangent, not even zero."""

        def hook(states: tuple[Vector, Vector, Array | None], p: Parameters) -> Vector:
            near_y, far_y, defects = states
            near = moment.near._replace(y=near_y)
            far = moment.far._replace(y=far_y)
            return self.differentiated(moment._replace(near=near, far=far, defects=defects), p)

        states = moment.near.y, moment.far.y, moment.defects
        return self.layout.active.value_and_jvp(hook, states, p, (s, s, d_defects), dp)

    def _at_moving_time(
        self, moment: Moment, inner: Moment, p: Parameters, s: Vector, d_defects: Array | None, dp: list[Array]
    ) -> tuple[Vector, Vector]:
        """Return the base hook's value, and its change by the equations at the top of this file.

        Args:
            moment: The base problem's moment, with all its defects.
            inner: The same without the last defect, as the base hook takes it.
            p: The base problem's parameters.
            s: The tangent of the state just before the instant.
            d_defects: The tangent of `inner.defects`, at a fixed time.
            dp: The direction, shaped like the active leaves.
        """
        active = self.layout.active
        base = self.layout.base
        near = moment.near
        motion = find_motion(base, self.instant, moment, p)
        shift = active.jvp(motion.shift, near.y, p, s, dp)
        dtau = shift.time

        # The state at the start is y0 whenever that is, so it does not slide along a slope.
        dy = s if self.instant.timing == "t0" else s + motion.slope * dtau
        moved = Point(t=dtau, y=dy, side=dtau)
        if d_defects is not None:  # Each row of the defects is the time derivative of the row before.
            d_defects += weighted(present(moment.defects)[1:], dtau)

        def hook(parts: MomentParts, p: Parameters) -> Vector:
            return self.differentiated(parts.as_moment(moment.which), p)

        parts = MomentParts(near=near, far=moment.far, defects=inner.defects)
        d_parts = MomentParts(near=moved, far=moved, defects=d_defects)
        value, change = active.value_and_jvp(hook, parts, p, d_parts, dp)
        slope_after = None
        if self.is_jump:
            slope_after = base.regularised_slope(moment.far.side, value, p)
            change -= slope_after * dtau

        has_several_surfaces = jax.eval_shape(self.instant.clock, near, p, moment.which).ndim > 0
        if not has_several_surfaces:
            return value, change
        rounding = rounding_in_time(active, near, motion.slope, p, s, dp)
        matters = changes_slope(base, near, p, slope_after)
        return value, change * one_or_nan(dtau, shift.disagreement, matters, rounding)
