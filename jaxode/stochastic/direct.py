"""Choose the next reaction by its share of the total rate, and apply it."""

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

_FEW = 20  # Up to so many reactions are simply gone through in turn, which needs no lookups.
_BRANCHES = 4
_TOP = 16  # Of each node of the tree of sums; and the most nodes at its top.
_ROUNDINGS = 64
_MOST_MISSED = 0.01  # By which an amount may miss a whole number, as a concentration times a volume does.


def misses_whole(amounts: Array | np.ndarray, earlier_size: Array | float = 0) -> Array | np.ndarray:
    """Tell which amounts are further from a whole number than rounding explains, given the sizes they came from."""
    xp: ModuleType = np if isinstance(amounts, np.ndarray) else jnp
    gap = xp.abs(amounts - xp.round(amounts))
    return (gap > _ROUNDINGS * np.finfo(amounts.dtype).eps * (xp.abs(amounts) + earlier_size)) | (gap > _MOST_MISSED)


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
        """Return the method for a matrix of whole numbers, with a row for each reaction."""
        entries = tuple((int(j), int(i), int(changes[j, i])) for j, i in np.argwhere(changes))
        return Direct((changes.shape[0], changes.shape[1]), entries)

    @cached_property
    def changes(self) -> np.ndarray:
        """That matrix."""
        matrix = np.zeros(self.shape)
        for reaction, component, amount in self.entries:
            matrix[reaction, component] = amount
        return matrix

    @property
    def is_small(self) -> bool:
        """Whether its reactions are so few that they are gone through in turn."""
        return self.shape[0] <= _FEW

    @property
    def is_counted(self) -> np.ndarray:
        """Which components some reaction changes. They must hold whole numbers."""
        return np.count_nonzero(self.changes, axis=0) > 0

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """For each reaction, and one more that does nothing: the components that it changes, and by how much."""
        width = max(np.count_nonzero(self.changes, axis=1).max(), 1)
        changes = np.pad(self.changes, ((0, 1), (0, 0)))
        components = np.argsort(changes == 0, axis=1, kind="stable")[:, :width]
        return components.astype(np.int32), np.take_along_axis(changes, components, axis=1)

    def reacted(self, y: Array, sums: "Sums", threshold: Array, reacts: Array) -> Array:
        """Apply the reaction in whose share of the total a threshold lies, if it `reacts` at all."""
        if not sums.levels:
            exceeds = sums.running > jnp.where(reacts, threshold, jnp.inf)
            is_chosen = exceeds & ~jnp.pad(exceeds[:-1], (1, 0))
            return y + jnp.matmul(is_chosen.astype(y.dtype), self.changes.astype(y.dtype), precision="highest")
        reaction = jnp.where(reacts, sums.reaction_at(threshold), self.shape[0])
        components, amounts = (take(jnp.asarray(table), reaction) for table in self._tables)
        return y.at[components].add(amounts.astype(y.dtype), unique_indices=True, mode="promise_in_bounds")

    def __repr__(self) -> str:
        return f"Direct({self.shape[0]} reactions)"


class Sums(NamedTuple):
    """Rates, summed in a tree. To find a reaction then takes a number of steps that grows as their logarithm.

    Attributes:
        levels: From the rates upwards, unless they are few. Each is a matrix, whose columns' sums fill the next.
        running: The running sum of the top level.
    """

    rates: Array
    levels: list[Array]
    running: Array

    @staticmethod
    def of(rates: Array) -> "Sums":
        """Sum some rates."""
        levels = list[Array]()
        top = rates
        while len(top) > (_TOP if levels else _FEW):
            levels.append(jnp.pad(top, (0, -len(top) % _BRANCHES)).reshape(_BRANCHES, -1))
            top = jnp.sum(levels[-1], axis=0)
        return Sums(rates=rates, levels=levels, running=jnp.cumsum(top))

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
        index, threshold = _share_of(jnp.unstack(self.running), threshold)
        for level in reversed(self.levels):
            column = lax.dynamic_index_in_dim(level, index, axis=1, keepdims=False, allow_negative_indices=False)
            running = list(accumulate(jnp.unstack(column)))
            # What was taken off it has rounded the threshold, perhaps up to the end of its share.
            branch, threshold = _share_of(
                running, jnp.minimum(threshold, running[-1] * (1 - jnp.finfo(level.dtype).eps))
            )
            index += branch * level.shape[1]
        return index


def _share_of(running: Sequence[Array], threshold: Array) -> tuple[Array, Array]:
    """Return the index of the first running sum that exceeds a threshold, and how far into its share that lies."""
    index = jnp.int32(0)
    before = jnp.zeros_like(threshold)
    for position, total in enumerate(running[:-1], 1):
        index, before = select(total <= threshold, (jnp.int32(position), total), (index, before))
    return index, threshold - before
