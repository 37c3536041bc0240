"""How a solve ended."""

from enum import IntEnum
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

Codes = TypeVar("Codes", Array, np.ndarray, int)


class Status(IntEnum):
    """The codes in `Solution.status`. The first two count as `ok`.

    Examples:
        >>> import jaxode
        >>> sol = jaxode.solve(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0, max_steps=1)
        >>> jaxode.Status(int(sol.status)).name
        'MAX_STEPS'
    """

    SUCCESS = 0
    EVENT = 1
    MAX_STEPS = 2
    STIFF = 3
    STEP_TOO_SMALL = 4
    NOT_FINITE = 5
    NEWTON_FAILED = 6
    INVALID_INPUT = 7
    INVALID_SAVEAT = 8
    INVALID_OPTION = 9
    EVENTS_PILED_UP = 10
    INCONSISTENT = 11
    CHATTERING = 12
    NEGATIVE_RATE = 13
    INVALID_AMOUNT = 14

    @property
    def advice(self) -> str:
        """What happened, and what to try."""
        return _ADVICE[self]


def is_ok(status: Codes) -> Codes:
    """Tell success and terminal events from failures."""
    return status <= int(Status.EVENT)


RUNNING = -1  # Never seen outside the driver.


def first_ending(status: Array, *endings: tuple[Array | bool, Array | int]) -> Array:
    """Replace RUNNING by the status of the first (condition, status) pair whose condition holds. Other codes stay."""
    for condition, code in endings:
        status = jnp.where((status == RUNNING) & condition, code, status).astype(jnp.int32)
    return status


_ADVICE = {
    Status.SUCCESS: "It reached the end of the span.",
    Status.EVENT: "A terminal event stopped it.",
    Status.MAX_STEPS: "It used up max_steps. Raise max_steps, loosen the tolerances, or try a method of higher order.",
    Status.STIFF: 'The problem is stiff, and the explicit method used up max_steps. Try method="rodas5p" or "bdf".',
    Status.STEP_TOO_SMALL: (
        "The step fell below min_step or the spacing of the time. The solution may blow up there; "
        "if f jumps there, list the time in breakpoints; in float32, try float64."
    ),
    Status.NOT_FINITE: (
        "f or the state became NaN or infinite. Look for a root, logarithm or division that leaves its "
        "domain; with dt, try a smaller one."
    ),
    Status.NEWTON_FAILED: (
        'The iteration on the implicit equations did not converge. With dt, try a smaller one; or try method="rodas5p".'
    ),
    Status.INVALID_INPUT: (
        "y0, args, t_span, breakpoints or doses hold NaN, or y0 or t0 is infinite; or the span of a random path runs "
        "backwards. Check the inputs."
    ),
    Status.INVALID_SAVEAT: "saveat is out of order, outside t_span, or NaN. Sort it in the direction of the solve.",
    Status.INVALID_OPTION: (
        "A tolerance or step option is negative, NaN, or finer than the dtype can resolve. "
        "For float64, set jax_enable_x64."
    ),
    Status.EVENTS_PILED_UP: (
        "An event fired again before time could advance, as when a ball stops bouncing. "
        "Add a terminal event for that state."
    ),
    Status.CHATTERING: (
        "f switches on the state, and from both sides the solution is driven back to the switch, as when friction "
        "sticks; max_steps is too few for that. Smooth the switch, say with tanh(x / width) for sign(x); or add an "
        "event that changes the model there."
    ),
    Status.NEGATIVE_RATE: (
        "A reaction's rate was negative. Write a reversible reaction as two, and make each rate vanish when its "
        "reactants run out."
    ),
    Status.INVALID_AMOUNT: (
        "An amount that reactions change was not a whole number, in y0 or after a dose or a reset; or it passed "
        "16,777,216 in float32, which cannot count further. For float64, set jax_enable_x64."
    ),
    Status.INCONSISTENT: (
        "The algebraic equations could not be solved for the state. Give a closer y0; "
        "above index 1, mass must be a NumPy array with rows and columns of zeros."
    ),
}
