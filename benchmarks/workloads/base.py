"""What every workload offers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxode import Solution


class Peer(NamedTuple):
    """Another solver, compiled and ready.

    Attributes:
        name: What it is.
        run: Solves some members at a relative tolerance. It returns their results, and the seconds that it spent
            solving, less those of calls from and to Python.
        tightest: The tolerance that is tried first for a reference.
    """

    name: str
    run: Callable[[np.ndarray, float], tuple[np.ndarray, float]]
    tightest: float


class Workload(NamedTuple):
    """An ensemble.

    Attributes:
        members: A row of parameters for each member.
        solve: Solves one member, given its row, rtol and further options.
        result: Picks what is compared from a solution.
        floor: The size below which errors count as absolute; atol is `floor * rtol`.
        peer: Builds the peer.
    """

    members: np.ndarray
    solve: Callable[..., Solution]
    result: Callable[[Solution], np.ndarray]
    floor: float
    peer: Callable[[], Peer]
