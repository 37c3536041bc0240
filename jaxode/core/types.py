"""Names for the kinds of value that pass through the solver."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import Array

Flag = Array | bool  # A plain bool is known while tracing, so it costs nothing.
AnyArray = Array | np.ndarray  # A value that is known before the solve stays in NumPy, and so keeps its precision.
UserFunction = Callable[[Array, Any, Any], Any]  # Of (t, y, args), where y, args and the result are a user's pytrees.
# A problem's p: its `Inputs`, which hold the user's args. For a derivative in one direction, a pair of p and that.
Parameters = Any
MethodMemory = Any  # The pytree of arrays that a method, which may be a user's, carries from step to step.
Part = TypeVar("Part")


def present(part: Part | None) -> Part:
    """Return a part that only some solves have, in code that runs only for those."""
    assert part is not None
    return part
