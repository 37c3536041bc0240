"""Fire the events of a stochastic equation within a piece, in order.

`bridge.py` draws whether and when the path reaches each event's surface. The first event that is terminal or has a
reset cuts the piece short there. Events that only count leave the path alone.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.core.flow import masked, select, when
from jaxode.driver.problem import Inputs
from jaxode.status import RUNNING, Status, first_ending
from jaxode.stochastic.bridge import Bridge, PiecePoint, SurfaceApproach
from jaxode.stochastic.dynamics import Piece, StochasticProblem, moment_at
from jaxode.stochastic.generator import Stream
from jaxode.stochastic.records import PathEventRecords


class PassageState(NamedTuple):
    """The state of the events.

    Attributes:
        records: Their occurrences so far.
        leaving: For each event whose reset has just left the state on its surface, the sign that its condition is
            heading for. For the others, 0.
    """

    records: PathEventRecords
    leaving: Array


class PassageOutcome(NamedTuple):
    """What events have made of a piece.

    Attributes:
        is_cut: Whether an event has ended the piece early, by a reset or by being terminal.
        share: The share of the piece that was taken.
        before: The state at the end of that share.
        after: The same state, after any resets.
        status: RUNNING, or why the events have ended the path.
    """

    is_cut: Array
    share: Array
    before: Array
    after: Array
    status: Array


@dataclass(frozen=True, eq=False)
class Passages:
    """The events of one member. In its methods, k is the index of an event.

    Attributes:
        path: The equation and its events.
        p: Their inputs.
    """

    path: StochasticProblem
    p: Inputs

    def begin(self) -> PassageState:
        """Return the state in which no event has fired."""
        rules = self.path.problem.events
        row = jnp.append(self.p.t0, self.p.y0)
        return PassageState(records=PathEventRecords.empty(rules, row), leaving=jnp.zeros(len(rules), row.dtype))

    def check(
        self, events: PassageState, piece: Piece, y0: Array, y1: Array, stream: Stream, count: Array
    ) -> tuple[PassageState, PassageOutcome]:
        """Look for events in a piece from y0 to y1, and fire them. `count` picks the row of its random numbers."""
        bridge = Bridge(path=self.path, p=self.p, piece=piece, y0=y0, y1=y1, stream=stream, count=count)
        approaches = [bridge.approach(k, events.leaving[k]) for k in self._indices]
        # A state that set out from a surface may be back beyond it within the piece, as a ball is whose bounces have
        # become shorter than the step.
        has_returned = jnp.any(events.leaving * jnp.stack([approach.end for approach in approaches]) < 0)
        status = first_ending(jnp.int32(RUNNING), (has_returned, Status.EVENTS_PILED_UP))
        outcome = PassageOutcome(
            is_cut=jnp.bool(False), share=jnp.ones_like(piece.h), before=y1, after=y1, status=status
        )
        events = events._replace(leaving=jnp.where(piece.h > 0, 0, events.leaving))
        any_crosses = jnp.any(jnp.stack([approach.crosses for approach in approaches]))
        is_finite = jnp.isfinite(jnp.sum(y1))
        return when(any_crosses & is_finite, partial(self._fire, bridge, approaches), (events, outcome), rare=True)

    @property
    def _indices(self) -> range:
        return range(len(self.path.problem.events))

    def _cuts(self, k: int) -> bool:
        """Tell whether an event changes the path, and so ends the piece: it is terminal, or has a reset."""
        return self.path.model.events[k].terminal or self.path.model.has(f"reset {k}")

    def _fire(
        self, bridge: Bridge, approaches: list[SurfaceApproach], state: tuple[PassageState, PassageOutcome]
    ) -> tuple[PassageState, PassageOutcome]:
        """Cut the piece at the first event that changes the path, and fire all that happen up to then, in order."""
        events, outcome = state
        passages = [bridge.locate(k, approaches[k]) for k in self._indices]
        outcome = self._cut_at_first(approaches, passages, outcome)
        t_cut = bridge.time_at(outcome.share)
        fired = []
        for k, (approach, passage) in enumerate(zip(approaches, passages, strict=True)):
            # An event fires at its own passage if that is no later than the cut. Failing that, it fires at the cut if
            # the state there is beyond its surface.
            is_in_time = approach.crosses & (passage.share <= outcome.share)
            is_beyond_at_cut = approach.is_armed & (approach.start * bridge.condition(k, t_cut, outcome.before) <= 0)
            fired.append(is_in_time | (outcome.is_cut & is_beyond_at_cut))
            t, y = select(is_in_time, (bridge.time_at(passage.share), passage.y), (t_cut, outcome.before))
            row = jnp.append(t, self.path.visible(y))
            events = events._replace(records=events.records.with_occurrence(k, fired[k], row))
            if self._cuts(k):
                outcome = masked(fired[k], partial(self._apply, k, t_cut), outcome)
        for k in filter(self._cuts, self._indices):
            events, outcome = masked(fired[k], partial(self._after_reset, bridge, k, approaches[k]), (events, outcome))
        return events, outcome

    def _cut_at_first(
        self, approaches: list[SurfaceApproach], passages: list[PiecePoint], outcome: PassageOutcome
    ) -> PassageOutcome:
        """End the piece at the earliest passage of an event that changes the path, if there is one."""
        for k in filter(self._cuts, self._indices):
            share, y = passages[k]
            is_first = approaches[k].crosses & (~outcome.is_cut | (share < outcome.share))
            cut = outcome._replace(is_cut=jnp.bool(True), share=share, before=y, after=y)
            outcome = select(is_first, cut, outcome)
        return outcome

    def _apply(self, k: int, t: Array, outcome: PassageOutcome) -> PassageOutcome:
        """Apply an event's reset at the true time t. A terminal event also ends the path, if the state is finite."""
        moment = moment_at(t, self.path.visible(outcome.after))
        after = self.path.problem.events[k].instant.jumped(moment, self.p)
        is_terminal = self.path.model.events[k].terminal & jnp.isfinite(jnp.sum(after))
        return outcome._replace(after=after, status=first_ending(outcome.status, (is_terminal, Status.EVENT)))

    def _after_reset(
        self, bridge: Bridge, k: int, approach: SurfaceApproach, state: tuple[PassageState, PassageOutcome]
    ) -> tuple[PassageState, PassageOutcome]:
        """Look whether a reset has left the state on its event's surface, and if so note which way it is leaving.

        If the noise moves the condition, it would cross the surface again at once, without end. That ends the path.
        """
        events, outcome = state
        t = bridge.time_at(outcome.share)
        y = outcome.after
        drift = self.path.equation(bridge.piece, self.p).drift(t, y)
        value, slope = jax.jvp(partial(bridge.condition, k), (t, y), (jnp.ones_like(t), drift))
        # On the surface means within twice what the passage missed it by, and half the digits of the condition.
        rounding = jnp.finfo(y.dtype).eps ** 0.5 * (jnp.abs(approach.start) + jnp.abs(approach.end))
        is_on_surface = jnp.abs(value) <= 2 * jnp.abs(bridge.condition(k, t, outcome.before)) + rounding
        status = first_ending(outcome.status, (is_on_surface & approach.is_noisy, Status.EVENTS_PILED_UP))
        leaving = events.leaving.at[k].set(jnp.where(is_on_surface, jnp.sign(slope), 0))
        return events._replace(leaving=leaving), outcome._replace(status=status)
