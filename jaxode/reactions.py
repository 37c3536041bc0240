"""`gillespie`, which follows a network one reaction at a time."""

from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxode.calls.run import solve_call
from jaxode.core.types import UserFunction
from jaxode.events import Doses, Event
from jaxode.frontend.call import Numbers
from jaxode.noise import Reactions
from jaxode.solution import Solution
from jaxode.solve import call_of

MOST_REACTIONS = 100_000_000


def gillespie(
    rates: UserFunction,
    changes: Any,
    t_span: Numbers,
    y0: Any,
    args: Any = None,
    *,
    key: Array,
    saveat: Numbers | None = None,
    observe: UserFunction | None = None,
    max_steps: ArrayLike | None = None,
    doses: Doses | None = None,
    events: Event | Sequence[Event] | None = None,
    backend: str = "auto",
) -> Solution:
    """Simulate a network of reactions exactly, by Gillespie's direct method.

    For an ensemble, use `jax.vmap` over keys, or `sweep` with `changes`. A run has no derivative.

    Args:
        rates: `rates(t, y, args)` returns each reaction's propensity: how often it fires in a unit of time. It is
            taken as written, so that of 2 A -> B is `k * A * (A - 1) / 2`. It may depend on the time.
        changes: What each reaction adds to the state: a matrix with a row for each reaction and a column for each
            species, or a pytree like `y0` with a leading axis for the reactions. It must not be traced.
        t_span: The start and the end.
        y0: The initial amounts, as whole numbers: any pytree. The results hold them as floats.
        args: Any pytree, passed on to `rates` and the other functions.
        key: A key from `jax.random.key`, which picks the run.
        saveat: Times for `sol.ts` and `sol.ys`, in order. They do not change the run.
        observe: `observe(t, y, args)` is saved in place of the state.
        max_steps: The most reactions to fire. By default 100 million.
        doses: A `Doses`: changes of state at given times.
        events: A sequence of `Event`. One fires when its condition reaches or passes zero.
        backend: As for `solve`.

    Returns:
        A `Solution`, whose `stats.steps` counts the reactions.

    Examples:
        >>> import jax
        >>> sol = gillespie(lambda t, y, k: k * y, [[-1]], (0.0, 100.0), [5], 1.0, key=jax.random.key(0))
        >>> print(sol.y, sol.stats.steps)
        [0.] 5
    """
    if not callable(rates):
        raise TypeError(f"rates must be a function of (t, y, args); got {rates!r}.")
    call = call_of(
        rates,
        t_span,
        y0,
        args,
        noise=Reactions(changes, key),
        saveat=saveat,
        observe=observe,
        max_steps=MOST_REACTIONS if max_steps is None else max_steps,
        doses=doses,
        events=events,
        backend=backend,
    )
    return solve_call(call)
