"""Things that happen during a solve: events, which the state triggers, and doses, which are scheduled."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.core.types import UserFunction


@dataclass(frozen=True)
class Event:
    """A zero of `condition(t, y, args)`, which is located on the interpolant.

    Args:
        condition: Returns a real scalar that changes sign at the event.
        direction: 1 for rising zeros only, -1 for falling ones, 0 for both; as the solve meets them.
        terminal: Whether the solve stops there.
        reset: `reset(t, y, args)` gives the state to go on from, or to end with.
        keep: How many occurrences `sol.events` holds; it counts all. The default is 1 if terminal, else 16.

    Examples:
        >>> import jaxode
        >>> half = jaxode.Event(lambda t, y, k: y - 0.5)
        >>> sol = jaxode.solve(lambda t, y, k: -k * y, (0.0, 10.0), 1.0, 1.0, events=half)
        >>> print(f"{sol.t:.3f}")
        0.693
    """

    condition: UserFunction
    _: KW_ONLY
    direction: int = 0
    terminal: bool = True
    reset: UserFunction | None = None
    keep: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.condition) or not (self.reset is None or callable(self.reset)):
            raise TypeError("An Event's condition and reset must be functions of (t, y, args).")
        if self.direction not in (-1, 0, 1):
            raise ValueError(f"direction must be -1, 0 or 1; got {self.direction!r}.")
        if self.keep is not None and (not isinstance(self.keep, int) or self.keep < 1):
            raise ValueError(f"keep must be a positive whole number; got {self.keep!r}.")


class Level(Event):
    """An event that also fires if its condition is negative from the outset."""


class Standing(Level):
    """A `Level` event whose reset may be applied at any time, and is also applied to the initial state.

    It watches many things at once, as all the triggers of an SBML model are. Its condition returns three arrays: the
    least of their margins; all the margins; and for each thing, the margin below which a reset deals with it.
    """


class SteadyState(Level):
    """A `Level` event at an equilibrium, whose derivative is that of the equilibrium itself."""


def steady_state(f: UserFunction, *, rtol: float = 1e-6, atol: float = 1e-8) -> Event:
    """Return a terminal event for the first time that every |f_i| is below atol + rtol |y_i|.

    Args:
        f: The right-hand side.
        rtol: The relative rate of change that counts as rest, per unit of time.
        atol: The absolute rate of change that counts as rest. Keep both well above
            what the solve's own tolerances can resolve.

    Returns:
        An event to give to `solve`, whose span may then be infinite.

    Examples:
        >>> import jaxode
        >>> def f(t, y, args):
        ...     return 2 - y
        >>> sol = jaxode.solve(f, (0.0, float("inf")), 0.0, events=jaxode.steady_state(f, rtol=1e-4))
        >>> print(f"{sol.y:.2f}")
        2.00
    """

    def excess(t: Array, y: Any, args: Any) -> Array:
        def worst(value: Array, rate: Array) -> Array:
            return jnp.max(jnp.abs(jnp.asarray(rate)) / (atol + rtol * jnp.abs(value)))

        return jnp.max(jnp.stack(jax.tree.leaves(jax.tree.map(worst, y, f(t, y, args))))) - 1

    return SteadyState(excess, direction=-1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Doses:
    """Changes of state at given times, which may differ from member to member.

    A dose at t0 is given and one at t1 is not, so consecutive solves give each dose once. A value saved
    at the time of a dose is the one before it. Times outside the span are skipped, so pad with `inf`.

    Args:
        times: One time for each dose, in any order.
        amounts: What each dose adds: shaped like the state, with a leading axis for the doses. With
            `apply`, any pytree with that leading axis.
        apply: `apply(t, y, amount, args)` gives the new state, in place of `y + amount`.

    Examples:
        >>> import jaxode
        >>> doses = jaxode.Doses(times=[1.0, 2.0], amounts=[10.0, 10.0])
        >>> print(jaxode.solve(lambda t, y, k: -k * y, (0.0, 3.0), 0.0, 0.0, doses=doses).y)
        20.0
    """

    times: Any
    amounts: Any
    apply: Callable[[Array, Any, Any, Any], Any] | None = field(default=None, metadata={"static": True})
