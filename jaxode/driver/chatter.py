"""Tell when a solution slides along a switch in f, which it does in steps as short as the tolerance.

`CHATTERING` only stands in for running out of steps. A slide may end by itself, so a member gives up early only if
the slide would still be going on long after its steps are used up.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra.field import Scalar, Vector, larger
from jaxode.core.flow import select, when
from jaxode.core.types import Parameters, present
from jaxode.driver.problem import FlatProblem
from jaxode.driver.state import SlideEvidence, State
from jaxode.driver.timeline import Timeline
from jaxode.status import Status

_CHECK_EVERY = 128  # Attempts. A check evaluates f on both sides of each switch, so it is made seldom.
_CHECKS_TO_SLIDE = 6  # A single check can find a member trapped by chance, as it passes close to a switch.
_LOOKAHEAD = 32  # Steps, within which a member that slides is sure to meet its switch.
_MARGIN = 32  # A forecast looks so many times as far as max_steps would reach, since the steps may yet grow.
_FORECAST = (0, 1 / 32, 0.3, 1)  # The fractions of that distance at which the slide must still hold.
_NET_SHARE = 0.05  # A component that has kept less than this of its travel only goes to and fro across the switch.


class Chatter(NamedTuple):
    """Watches one member for a slide."""

    problem: FlatProblem
    p: Parameters
    timeline: Timeline

    def begin(self, state: State) -> SlideEvidence:
        """Return the evidence before any check has been made."""
        return SlideEvidence(checks=jnp.int32(0), attempts=jnp.int32(0), t=state.t, y=state.y)

    def check(self, state: State) -> State:
        """Look for a slide now and then, and end a solve whose slide would outlast its steps."""
        return when(state.attempts % _CHECK_EVERY == 0, self._check, state, rare=True)

    def diagnosed(self, state: State) -> Array:
        """Return the status, with `CHATTERING` if a slide is why the steps ran out or became too short."""
        is_stuck = jnp.isin(state.status, np.array([Status.STEP_TOO_SMALL, Status.NEWTON_FAILED], np.int32))
        is_trapped = when(is_stuck, lambda _: self._traps(state, state.t, state.y)[0], jnp.bool(False))
        ran_out = (state.status == Status.MAX_STEPS) & (present(state.slide).checks >= _CHECKS_TO_SLIDE)
        return jnp.where(is_trapped | ran_out, Status.CHATTERING, state.status).astype(jnp.int32)

    def _traps(self, state: State, t: Scalar, y: Vector) -> tuple[Array, Vector]:
        """Tell whether the flow near (t, y) leads into a switch from both sides; and how fast each component moves."""

        def slope(t: Scalar, y: Vector) -> Vector:
            return self.problem.slope(t, y, self.p)

        h = _LOOKAHEAD * self.timeline.direction * larger(state.step_state.h, jnp.finfo(t.dtype).eps * jnp.abs(t))
        inputs = self.problem.operands_at(self.p)
        true_time = self.timeline.true_time(t, state.window)
        return present(self.problem.found.jumps).is_sliding(inputs, slope, true_time, y, h)

    def _check(self, state: State) -> State:
        """Add one check to the evidence. Once enough agree, forecast whether the slide will end in time."""
        slide = present(state.slide)
        attempts = state.attempts
        slide = select(slide.checks == 0, self.begin(state)._replace(attempts=attempts), slide)
        is_trapped, speeds = self._traps(state, state.t, state.y)
        checks = jnp.clip(slide.checks + jnp.where(is_trapped, 1, -1), 0, 2 * _CHECKS_TO_SLIDE).astype(jnp.int32)
        state = state._replace(slide=slide._replace(checks=checks))
        found = self.problem.found
        if self.problem.events or found.hidden or found.has_pulses:
            return state  # Any of these could end the slide, and no forecast would show it.
        is_due = (checks >= _CHECKS_TO_SLIDE) & (attempts - slide.attempts >= (_CHECKS_TO_SLIDE - 1) * _CHECK_EVERY)
        gives_up = when(is_due, lambda _: self._outlasts(state, speeds), jnp.bool(False))
        # Each forecast goes by the latest steps alone. Earlier ones may be from before the slide began.
        renewed = self.begin(state)._replace(checks=checks, attempts=attempts)
        return state._replace(slide=select(is_due, renewed, state.slide)).ended_by((gives_up, Status.CHATTERING))

    def _outlasts(self, state: State, speeds: Vector) -> Array:
        """Tell whether the slide still holds as far as the steps could reach, if the state drifts on as it has."""
        slide = present(state.slide)
        y = state.y
        elapsed = state.t - slide.t
        moved = y - slide.y
        drift = jnp.where(jnp.abs(moved) > _NET_SHARE * speeds * jnp.abs(elapsed), moved, 0)
        attempts_made = (state.attempts - slide.attempts).astype(y.dtype)
        repeats = _MARGIN * self.timeline.settings.max_steps.astype(y.dtype) / attempts_made

        def holds(fraction: Scalar) -> Array:
            return self._traps(state, state.t + fraction * repeats * elapsed, y + fraction * repeats * drift)[0]

        is_far = jnp.abs(state.window.end - state.t) > repeats * jnp.abs(elapsed)
        return is_far & jnp.all(lax.map(holds, np.array(_FORECAST, y.dtype)))
