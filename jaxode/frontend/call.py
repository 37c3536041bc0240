"""The arguments of a call to `solve`, as the user gave them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.typing import ArrayLike

from jaxode.core.types import UserFunction
from jaxode.events import Doses, Event
from jaxode.methods.base import Method
from jaxode.noise import Noise, Reactions
from jaxode.solution import Solution

Numbers = ArrayLike | Sequence[ArrayLike]


class SolveArguments(NamedTuple):
    """The arguments of `solve`, with the meanings that it gives them. Nothing has been checked yet.

    `Any` stands for a user's pytree.
    """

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
    mass: Numbers | UserFunction | None
    nonnegative: Any
    resume: bool | Solution
    sensitivity: str
    backend: str
    switches: bool
    noise: Noise | Reactions | None

    @property
    def saves_steps(self) -> bool:
        """Whether `saveat` asks for the ends of the steps, and not for given times."""
        return isinstance(self.saveat, str)

    @property
    def keeps_steps(self) -> bool:
        """Whether the driver must keep the interpolant of every step."""
        return bool(self.dense) or self.saves_steps
