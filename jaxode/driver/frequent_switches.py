"""Stop looking for switches on time that come very often, and that make no difference to y'.

A time that is rounded to nanoseconds has a switch in each. Error control alone passes those, whereas a stop at each
would never end. Switches that do change y' are always stopped at.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field
from jaxode.core.flow import when
from jaxode.core.types import Parameters, present
from jaxode.driver.problem import FlatProblem
from jaxode.driver.state import RecentSwitches, State
from jaxode.driver.timeline import Timeline
from jaxode.status import Status

MOST_SWITCHES = 10**7  # So many take some ten seconds. With fewer to come, a pulse that wakes later is worth the wait.
_MOST_MILD_KINKS = 1_000  # To pass one of these without a stop can cost time, but not accuracy.
_IN_A_ROW = 16  # Switches that must have made no difference before any is ignored.
_RIPPLE = 100  # Times rtol. Error control averages out a ripple in y' of this relative size.
_ROUNDINGS = 8  # Of the state. A smaller difference may be rounding alone.


class FrequentSwitches(NamedTuple):
    """Watches one member's switches on time.

    Attributes:
        affordable: How many switches the solve can afford to stop at.
    """

    problem: FlatProblem
    p: Parameters
    timeline: Timeline
    affordable: int

    def begin(self, state: State) -> RecentSwitches:
        """Return the record at the start, where no switch is ignored."""
        ignored = jnp.zeros(len(present(self.problem.found.forcing).repeating), bool)
        y = state.y[: self.problem.structure.size]
        return RecentSwitches(y=y, count=jnp.int32(0), since=state.t, ignored=ignored)

    def note(self, f: Field, state: State) -> State:
        """Take note of the switch at the end of the member's window, which the solve has just reached.

        The switch makes no difference if the slope beyond it would have given the same change over the window behind.
        """
        recent = present(state.recent_switches)
        window = state.window
        size = self.problem.structure.size
        span = self.timeline.settings.span
        remaining = jnp.abs(jnp.where(jnp.isinf(span), state.t, span - state.t))
        y = state.y[:size]
        length = state.t - window.begin
        change = y - recent.y
        predicted = length * self.problem.own_slope(present(window.beyond), y, self.p)
        allowed = _RIPPLE * jnp.min(f.rtol) * jnp.abs(change) + _ROUNDINGS * jnp.finfo(y.dtype).eps * jnp.abs(y)
        allowed += f.scale(state.y, state.y)[:size] * (jnp.abs(length) / remaining)
        makes_no_difference = jnp.all(jnp.abs(change - predicted) <= allowed)

        count = jnp.where(makes_no_difference, recent.count + 1, 0)
        since = jnp.where(makes_no_difference, recent.since, state.t)
        state = state._replace(recent_switches=recent._replace(y=y, count=count, since=since))
        to_come = remaining * count.astype(y.dtype) / jnp.abs(state.t - since)
        return when(count >= _IN_A_ROW, lambda state: self._ignore(state, to_come), state)

    def _ignore(self, state: State, to_come: Array) -> State:
        """Ignore the operations that switch here, and all that follow from them, if too many switches are to come."""
        forcing = present(self.problem.found.forcing)
        recent = present(state.recent_switches)
        order = self.timeline.order
        moment = self.timeline.at_switch(state.y, state.window)
        switches_here = forcing.changes(self.timeline.operands, moment.near.side, moment.far.side)
        is_mild = forcing.are_mild() & (order < 2)
        is_too_many = to_come > self.affordable
        chosen = switches_here & (is_too_many | is_mild & (to_come > _MOST_MILD_KINKS))
        ignored = recent.ignored | jnp.any(forcing.dependents() & chosen[None], axis=1)
        # A derivative can depend on every jump, however small.
        fails = order > 0 and jnp.any(chosen & ~is_mild)
        return state._replace(recent_switches=recent._replace(ignored=ignored)).ended_by((fails, Status.MAX_STEPS))
