"""Choose the next reaction by its share of the total rate, and apply it.

The rates a_j are laid end to end, and the reaction is the one in whose share a threshold between 0 and their total
lies. With the rates (2, 0, 3) the running sums are (2, 2, 5), so a threshold of 2.5 picks the third reaction.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.core.flow import select, take
from jaxode.methods.base import Method

_FEW_REACTIONS = 20  # Up to so many are simply gone through in turn, which needs no lookups.
# The shape of the tree of sums. Wider levels take more comparisons, and narrower ones more lookups.
_BRANCHES = 4  # Of each node.
_MOST_AT_TOP = 16  # Nodes in the top level.
_ROUNDINGS = 64  # By how many eps an amount may miss a whole number, or a rate fall below zero, relative to its scale.
_MOST_MISSED = 0.01  # However large an amount is, it may miss a whole number by no more than this.


def misses_whole(amounts: Array | np.ndarray, earlier_size: Array | float = 0) -> Array | np.ndarray:
    """Tell which amounts are further from a whole number than rounding explains.

    An amount may well carry rounding, as a concentration times a volume does. `earlier_size` is the size of the numbers
    that it was computed from, whose rounding it inherits.
    """
    xp: ModuleType = np if isinstance(amounts, np.ndarray) else jnp
    gap = xp.abs(amounts - xp.round(amounts))
    rounding = _ROUNDINGS * np.finfo(amounts.dtype).eps * (xp.abs(amounts) + earlier_size)
    return (gap > rounding) | (gap > _MOST_MISSED)


class RateTree(NamedTuple):
    """Rates, summed in a tree. To find a reaction then takes a number of steps that grows as their logarithm.

    Attributes:
        rates: The rate of each reaction.
        levels: The levels below the top, from the rates upwards; none if the rates are few. Each is a matrix of shape
            (branches, nodes above), and the sums of its columns are the level above.
        running: The running sum of the top level.
    """

    rates: Array
    levels: list[Array]
    running: Array

    @staticmethod
    def of(rates: Array) -> "RateTree":
        """Sum some rates."""
        levels = list[Array]()
        top = rates
        while len(top) > (_MOST_AT_TOP if levels else _FEW_REACTIONS):
            padded = jnp.pad(top, (0, -len(top) % _BRANCHES))
            levels.append(padded.reshape(_BRANCHES, -1))
            top = jnp.sum(levels[-1], axis=0)
        return RateTree(rates=rates, levels=levels, running=jnp.cumsum(top))

    @property
    def has_negative(self) -> Array:
        """Whether some rate is further below zero than rounding explains."""
        return jnp.any(self.rates < -_ROUNDINGS * jnp.finfo(self.rates.dtype).eps * self.total)

    @property
    def total(self) -> Array:
        """The sum of all the rates."""
        return self.running[-1]

    def reaction_at(self, threshold: Array) -> Array:
        """Go down the tree to the reaction in whose share a threshold lies. One whose rate is zero is never found."""
        index, threshold = _find_share(jnp.unstack(self.running), threshold)
        for level in reversed(self.levels):
            children = lax.dynamic_index_in_dim(level, index, axis=1, keepdims=False, allow_negative_indices=False)
            running = list(accumulate(jnp.unstack(children)))
            # The subtractions so far have rounded the threshold, perhaps up to the end of its share.
            just_below_total = running[-1] * (1 - jnp.finfo(level.dtype).eps)
            branch, threshold = _find_share(running, jnp.minimum(threshold, just_below_total))
            index += branch * level.shape[1]
        return index


def _find_share(running: Sequence[Array], threshold: Array) -> tuple[Array, Array]:
    """Return the index of the first running sum that exceeds a threshold, and how far into its share that lies."""
    index = jnp.int32(0)
    start_of_share = jnp.zeros_like(threshold)
    for position, total in enumerate(running[:-1], 1):
        index, start_of_share = select(total <= threshold, (jnp.int32(position), total), (index, start_of_share))
    return index, threshold - start_of_share


@dataclass(frozen=True, repr=False)
class Direct(Method):
    """Gillespie's direct method (J. Phys. Chem. 81, 1977), for one network.

    Attributes:
        shape: The numbers of reactions and of components in the state.
        entries: For each change that is not zero, the reaction, the component and the amount.
    """

    shape: tuple[int, int]
    entries: tuple[tuple[int, int, int], ...]

    @staticmethod
    def of(changes: np.ndarray) -> "Direct":
        """Return the method for a matrix of whole numbers, of shape (reactions, components)."""
        entries = tuple((int(j), int(i), int(changes[j, i])) for j, i in np.argwhere(changes))
        reactions, components = changes.shape
        return Direct(shape=(reactions, components), entries=entries)

    @cached_property
    def changes(self) -> np.ndarray:
        """What each reaction adds to each component, as a matrix of shape (reactions, components)."""
        matrix = np.zeros(self.shape)
        for reaction, component, amount in self.entries:
            matrix[reaction, component] = amount
        return matrix

    @property
    def is_small(self) -> bool:
        """Whether the reactions are so few that they are gone through in turn."""
        return self.shape[0] <= _FEW_REACTIONS

    @property
    def is_counted(self) -> np.ndarray:
        """For each component, whether some reaction changes it. Those components must hold whole numbers."""
        return np.count_nonzero(self.changes, axis=0) > 0

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The components that each reaction changes, and by how much, both of shape (reactions + 1, most changed).

        The last row is a reaction that does nothing. A short row is filled with other components, and amounts of zero.
        """
        width = max(np.count_nonzero(self.changes, axis=1).max(), 1)
        changes = np.pad(self.changes, ((0, 1), (0, 0)))
        components = np.argsort(changes == 0, axis=1, kind="stable")[:, :width]
        return components.astype(np.int32), np.take_along_axis(changes, components, axis=1)

    def reacted(self, y: Array, rates: RateTree, threshold: Array, reacts: Array) -> Array:
        """Return y after the reaction in whose share of the total rate a threshold lies; or y, unless it `reacts`."""
        if not rates.levels:
            exceeds = rates.running > jnp.where(reacts, threshold, jnp.inf)
            previous_exceeds = jnp.pad(exceeds[:-1], (1, 0))
            is_chosen = exceeds & ~previous_exceeds
            return y + jnp.matmul(is_chosen.astype(y.dtype), self.changes.astype(y.dtype), precision="highest")
        no_reaction = self.shape[0]
        reaction = jnp.where(reacts, rates.reaction_at(threshold), no_reaction)
        components, amounts = (take(jnp.asarray(table), reaction) for table in self._tables)
        return y.at[components].add(amounts.astype(y.dtype), unique_indices=True, mode="promise_in_bounds")

    def __repr__(self) -> str:
        return f"Direct({self.shape[0]} reactions)"
