"""What a model's events must remember between resets. It is stored as numbers at the end of the solver's state.

Those numbers have a rate of zero, so only a reset changes them. The state is a vector of floats, so a flag is stored
as 1 or 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Queue(NamedTuple):
    """The executions of one event that have been triggered and are still to come, in a fixed number of slots.

    Attributes:
        used: Whether each slot holds an execution, shaped (slots,).
        times: When each execution is due, shaped (slots,).
        values: What each execution will assign, shaped (slots, assignments). It has no columns if the event computes
            its values when it is executed, and not when it is triggered.
    """

    used: Array
    times: Array
    values: Array


class EventMemory(NamedTuple):
    """What the events add to the state.

    Attributes:
        comparisons: The truth of each of `Watched.comparisons`.
        floors: The whole number of each of `Watched.floors`.
        propagated_sizes: The `margins.propagated_size` of each of `Watched.sensitive`, at the last reset. They are
            stored since they need the model's rates, which are too expensive to evaluate in the condition.
        triggers: The truth of each event's trigger.
        queues: The queue of each event that has a delay, by the event's index. During a reset, every event has one.
        seed: The state of the generator that orders events of equal priority. It is empty if there can be none.
        soonest: Whether any execution is waiting, and the earliest time at which one is due. It is empty if no event
            has a delay. The condition's least margin reads this in place of the queues, since all that it reads is
            interpolated many times in a step.
    """

    comparisons: Array
    floors: Array
    propagated_sizes: Array
    triggers: Array
    queues: dict[int, Queue]
    seed: Array
    soonest: Array

    def flatten(self) -> Array:
        """Return all the numbers as one vector, in the order of the fields."""
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(self)])


def is_set(flags: Array) -> Array:
    """Return the booleans for flags that are stored as 1 or 0."""
    return flags > 0.5


def is_clear(flags: Array) -> Array:
    """Return where flags that are stored as 1 or 0 are 0. A NaN is neither set nor clear."""
    return flags < 0.5


def soonest_of(queues: Sequence[Queue]) -> Array:
    """Return `EventMemory.soonest`: [1, the earliest time in the queues], or [0, 0] if they are all empty."""
    is_used = is_set(jnp.concatenate([queue.used for queue in queues]))
    times = jnp.concatenate([queue.times for queue in queues])
    earliest = jnp.min(jnp.where(is_used, times, jnp.finfo(times.dtype).max))
    return jnp.where(jnp.any(is_used), jnp.stack([jnp.ones_like(earliest), earliest]), 0)
