"""The state that the driver's loop carries from one attempted step to the next."""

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

# Attempts that a solve gets beyond max_steps for each restart at a switch. The user did not ask for those restarts, so
# they must not use up the user's limit.
SPARE_FOR_A_RESTART = 50
_MOST_SPARE = 10**8  # Keeps the count well within an int32.

Tape = Buffers[Segment]  # Accepted steps, kept for dense output or for the adjoint.


class EventState(NamedTuple):
    """The state of the events. The arrays have an entry for each event.

    Attributes:
        sides: On which side of zero each condition is.
        last: When each event last fired.
        counts: How often each has fired.
        records: The time and the state at the first occurrences of each; or nothing, in the adjoint's replay.
        final: The time and the state that a terminal event has left, once one has fired.
    """

    sides: Sides
    last: Array
    counts: Array
    records: tuple[Buffer, ...]
    final: Vector

    def after(self, crossing: Crossing) -> "EventState":
        """Take over the signs that the conditions have at the end of a step."""
        return self._replace(sides=self.sides._replace(signs=crossing.signs))


class SlideEvidence(NamedTuple):
    """The evidence that the solution slides along a switch in f. See `chatter.py`.

    Attributes:
        checks: How many more of the latest checks found the solution trapped at a switch than did not.
        attempts: The count of attempted steps at the first of those checks, or at the last forecast.
        t: The time at that count.
        y: The state at that count.
    """

    checks: Array
    attempts: Array
    t: Scalar
    y: Vector


class RecentSwitches(NamedTuple):
    """What the latest switches on time have shown. See `frequent_switches.py`.

    Attributes:
        y: The state at the last switch.
        count: How many switches in a row have made no difference to y'.
        since: The time at which that row began.
        ignored: For each of the forcing's repeating operations, whether its switches are no longer looked for.
    """

    y: Vector
    count: Array  # type: ignore[assignment]
    since: Scalar
    ignored: Array


class Front(NamedTuple):
    """The latest steep front or narrow pulse, for a solve that serves a derivative. See `cancellation.py`.

    Attributes:
        attempts: For how many more attempts the solve counts as within the front.
        entry: The size of the largest tangent when the front began.
    """

    attempts: Array
    entry: Scalar


class Transient(NamedTuple):
    """The fast transient after the latest jump, for a solve that serves a second derivative. See `transients.py`.

    Attributes:
        usual_size: How large the state and its first derivatives were before the jump.
        tightening: The factor by which the tolerances are divided for now.
    """

    usual_size: Scalar
    tightening: Scalar


class State(NamedTuple):
    """The state of the driver's loop. Parts that a solve has no use for are None, and cost nothing.

    Attributes:
        t: The time since t0.
        y: The flat state, followed by its tangents if there are any.
        status: RUNNING, or a `Status` once the solve has ended.
        window: The stretch of time, up to the next stop, that the solve is in.
        step_state: The next step size, and the memory of the method and the controller.
        work: The counters of work.
        watch: The state of the events.
        saves: The values saved so far.
        tape: The accepted steps.
        spare: The attempts that are allowed beyond max_steps, for the switches and pulses that were found in f.
        slide: The evidence of a slide along a switch on the state.
        recent_switches: What the latest switches on time have shown.
        since_rejection: The number of attempts since one was last rejected.
        front: The latest steep front or narrow pulse.
        atol: The absolute tolerances, if the state holds tangents, whose tolerances vary.
        is_lost: For each block of such a state, whether it is a tangent that does not exist.
        defects: The defects at the end of the latest window, if a tangent moves that end. See `defects.py`.
        transient: The fast transient after the latest jump.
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
    slide: SlideEvidence | None = None
    recent_switches: RecentSwitches | None = None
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

    @property
    def attempts(self) -> Array:
        """The number of steps attempted so far."""
        return self.work.steps + self.work.rejected

    def with_spare(self, attempts: Array) -> "State":
        """Allow some more attempts beyond max_steps."""
        return self._replace(spare=jnp.minimum(present(self.spare) + attempts, _MOST_SPARE).astype(jnp.int32))

    def ended_by(self, *causes: tuple[Flag, Array | int]) -> "State":
        """End a running solve with the status of the first (condition, status) pair whose condition holds."""
        return self._replace(status=first_ending(self.status, *causes))


def is_running(state: State) -> Array:
    """Tell whether a solve has further to go."""
    return state.status == RUNNING
