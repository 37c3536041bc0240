"""How each start of a fit begins and ends."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Outcome(IntEnum):
    """How a start ended. `Result.outcomes` has one for each start.

    Attributes:
        CONVERGED: It reached a local minimum, or a plateau.
        STALLED: It could go no further, though on a slope: the objective has a kink, or is rough.
        MAX_ITERATIONS: It used up `max_iterations`.
        BLOCKED: It stopped beside points where the objective or its gradient is not finite.
        NOT_FINITE: It had no finite objective to begin with.
        NO_GRADIENT: It had no finite gradient to begin with.
        INTERRUPTED: It was still running at Ctrl-C.

    Examples:
        >>> from jaxode import fit
        >>> line = fit.Problem(lambda p: p["a"] * np.arange(3), [0, 2.1, 3.9], {"a": fit.Free(0, 10)}, sigma=0.1)
        >>> line.fit(starts=4).outcomes.count(fit.Outcome.CONVERGED)
        4
    """

    CONVERGED = 0
    STALLED = 1
    MAX_ITERATIONS = 2
    BLOCKED = 3
    NOT_FINITE = 4
    NO_GRADIENT = 5
    INTERRUPTED = 6

    @property
    def meaning(self) -> str:
        """The outcome in words, as a printed `Result` gives it.

        Examples:
            >>> Outcome.MAX_ITERATIONS.meaning
            'used up max_iterations'
        """
        return _MEANINGS[self]


_MEANINGS = {
    Outcome.CONVERGED: "converged",
    Outcome.STALLED: "stalled on a slope, where the objective has a kink or is rough (try a smaller rtol)",
    Outcome.MAX_ITERATIONS: "used up max_iterations",
    Outcome.BLOCKED: "stopped beside points where the objective or its gradient is not finite",
    Outcome.NOT_FINITE: "had no finite objective at the start",
    Outcome.NO_GRADIENT: "had no finite gradient at the start",
    Outcome.INTERRUPTED: "interrupted",
}


class Start(NamedTuple):
    """Where one local search sets out from. Its vectors are in the optimiser's variables.

    Attributes:
        number: Its number among the starts.
        variables: Its first point.
        low: The lower bound of each variable.
        high: The upper bound of each variable.
        is_interior: Whether its first steps keep off the bounds.
    """

    number: int
    variables: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_interior: bool = False


class Ending(NamedTuple):
    """Where and how a start ended.

    Attributes:
        start: The start's number.
        variables: Its best point.
        objective: The objective there, or inf.
        outcome: Why it ended.
        status: If it ended because a solve failed, that solve's `Status`; else 0.
        iterations: How many steps it tried.
    """

    start: int
    variables: np.ndarray
    objective: float
    outcome: Outcome
    status: int
    iterations: int
