"""The arguments of a call to `solve`, as the user gave them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax.typing import ArrayLike

from jaxode.core.types import UserFunction
from jaxode.events import Doses, Event
from jaxode.methods.base import Method
from jaxode.noise import Noise, Reactions
from jaxode.solution import Solution

Numbers = ArrayLike | Sequence[ArrayLike]


class SolveArguments(NamedTuple):
    """See `solve` for their meanings. Nothing has been checked yet. `Any` stands for a user's pytree."""

    f: UserFunction
    t_span: Numbers
    y0: Any
    args: Any
    method: str | Method
    rtol: Any
    atol: Any
    saveat: Numbers | str | None
    observe: UserFunction | None
    dense: bool
    dt: ArrayLike | None
    first_step: ArrayLike | None
    min_step: ArrayLike | None
    max_step: ArrayLike | None
    max_steps: ArrayLike | None
    controller: str | None
    breakpoints: Numbers | None
    doses: Doses | None
    events: Event | Sequence[Event] | None
    mass: Numbers | Callable[[Any, Any, Any], ArrayLike] | None
    nonnegative: Any
    resume: bool | Solution
    sensitivity: str
    backend: str
    switches: bool
    noise: Noise | Reactions | None
