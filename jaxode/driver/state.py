"""Where a solve stands."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.driver.stepping import Pace
from jaxode.driver.timeline import Window
from jaxode.status import RUNNING
from jaxode.work import Work


class State(NamedTuple):
    """The state of the driver's loop. Parts that a solve has no use for are None.

    Attributes:
        t: The time since t0.
        watch: The `Watch` on the events.
        saves: The `Saves` so far.
        tape: A buffer for each leaf of a `Segment`.
        spare: The attempts that are allowed beyond max_steps, for the switches and pulses that were found in f.
        chatter: How many more of the latest checks found the solution trapped on a switch than did not.
    """

    t: Scalar
    y: Vector
    status: Array
    window: Window
    pace: Pace
    work: Work
    watch: Any = None
    saves: Any = None
    tape: Any = None
    spare: Array | None = None
    chatter: Array | None = None

    def ended_by(self, *causes: tuple[Any, Any]) -> "State":
        """Given pairs of a condition and a status, take that of the first which holds, unless it has ended already."""
        status = self.status
        for condition, code in causes:
            status = jnp.where((status == RUNNING) & condition, code, status).astype(jnp.int32)
        return self._replace(status=status)


def is_running(state: State) -> Array:
    """Tell whether a solve has further to go."""
    return state.status == RUNNING
