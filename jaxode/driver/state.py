"""Where a solve stands."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.core.flow import Buffer, Buffers
from jaxode.core.types import Flag, present
from jaxode.driver.crossings import Crossing, Sides
from jaxode.driver.saving import Saves
from jaxode.driver.stepping import StepState
from jaxode.driver.timeline import Segment, Window
from jaxode.status import RUNNING, first_ending
from jaxode.work import Work

SPARE_FOR_A_RESTART = 50
_MOST_SPARE = 10**8  # Attempts.
Tape = Buffers[Segment]


class EventState(NamedTuple):
    """The state of the events.

    Attributes:
        last: When each last fired.
        records: What each reported, for its first occurrences; or nothing, in a replay.
        final: What the terminal event reported, once one has fired.
    """

    sides: Sides
    last: Array
    counts: Array
    records: tuple[Buffer, ...]
    final: Vector

    def after(self, crossing: Crossing) -> "EventState":
        """Note the signs that a step has left."""
        return self._replace(sides=self.sides._replace(signs=crossing.signs))


class Slide(NamedTuple):
    """The evidence that the solution slides along a switch.

    Attributes:
        checks: How many more of the latest checks found it trapped there than did not.
        attempts: How many had been made at the first of those checks, or at the last forecast.
        t: The time then.
        y: The state then.
    """

    checks: Array
    attempts: Array
    t: Scalar
    y: Vector


class Crowd(NamedTuple):
    """What the latest switches on time have shown.

    Attributes:
        y: The state at the last of them.
        count: How many in a row have made no difference to y'.
        since: The time at which that row began.
        ignored: Which of the forcing's repeating operations are no longer looked at.
    """

    y: Vector
    count: Array  # type: ignore[assignment]
    since: Scalar
    ignored: Array


class Front(NamedTuple):
    """The latest steep front or narrow pulse, for a solve that serves a derivative.

    Attributes:
        attempts: For how many more attempts the solve counts as within it.
        entry: How large the tangents were when it began.
    """

    attempts: Array
    entry: Scalar


class Transient(NamedTuple):
    """What the latest jump has set off, for a solve that serves a second derivative.

    Attributes:
        usual_size: How large the state and its first derivatives were before it.
        tightening: By what factor the tolerances are divided for now.
    """

    usual_size: Scalar
    tightening: Scalar


class State(NamedTuple):
    """The state of the driver's loop. Parts that a solve has no use for are None.

    Attributes:
        t: The time since t0.
        spare: The attempts that are allowed beyond max_steps, for the switches and pulses that were found in f.
        since_rejection: The attempts since one was last rejected.
        atol: The absolute tolerances, if the state holds tangents.
        is_lost: For each block of such a state, whether it is a tangent that does not exist.
        defects: Those at the end of the latest window, if the tangents follow a change in such a time.
    """

    t: Scalar
    y: Vector
    status: Array
    window: Window
    step_state: StepState
    work: Work
    watch: EventState | None = None
    saves: Saves | None = None
    tape: Tape | None = None
    spare: Array | None = None
    slide: Slide | None = None
    crowd: Crowd | None = None
    since_rejection: Array | None = None
    front: Front | None = None
    atol: Vector | None = None
    is_lost: Array | None = None
    defects: Array | None = None
    transient: Transient | None = None

    @property
    def tightening(self) -> Scalar | None:
        """The factor by which the tolerances are divided, if they can be."""
        return None if self.transient is None else self.transient.tightening

    def spared(self, attempts: Array) -> "State":
        """Allow some more attempts beyond max_steps."""
        return self._replace(spare=jnp.minimum(present(self.spare) + attempts, _MOST_SPARE).astype(jnp.int32))

    def ended_by(self, *causes: tuple[Flag, Array | int]) -> "State":
        """Given pairs of a condition and a status, take that of the first which holds, unless it has ended already."""
        return self._replace(status=first_ending(self.status, *causes))


def is_running(state: State) -> Array:
    """Tell whether a solve has further to go."""
    return state.status == RUNNING
