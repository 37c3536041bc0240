"""The leaves of a problem's parameters that are being differentiated for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxode.core.lists import replaced
from jaxode.core.types import Parameters
from jaxode.driver.problem import Instant, Problem


@dataclass(frozen=True)
class Active:
    """Some leaves of p, by position. The others never get a tangent, not even a zero one."""

    problem: Problem
    positions: tuple[int, ...]

    def pick(self, p: Parameters) -> list[Array]:
        """List the active leaves."""
        leaves = jax.tree.leaves(p)
        return [leaves[position] for position in self.positions]

    def put(self, p: Parameters, values: Sequence[Array | bool]) -> Parameters:
        """Replace the active leaves."""
        leaves, structure = jax.tree.flatten(p)
        return jax.tree.unflatten(structure, replaced(leaves, self.positions, values))

    @property
    def size(self) -> int:
        """How many numbers they hold."""
        return sum(leaf.size for leaf in self.pick(self.problem.parameters))

    def includes(self, name: str) -> bool:
        """Tell whether any part of a field of `Inputs` is active."""
        flags = self.put(jax.tree.map(lambda _: False, self.problem.parameters), [True] * len(self.positions))
        return any(jax.tree.leaves(getattr(self.problem.inputs(flags), name)))

    def moves(self, instant: Instant) -> bool:
        """Tell whether the time of an instant depends on them."""
        return instant.timing is None or self.includes(instant.timing)

    def jvp(self, function: Callable[[Any, Any], Any], x: Any, p: Parameters, dx: Any, dp: Sequence[Array]) -> Any:
        """Return the tangent of `function(x, p)`."""
        return jax.jvp(lambda x, values: function(x, self.put(p, values)), (x, self.pick(p)), (dx, list(dp)))[1]

    def vjp(self, function: Callable[[Any, Any], Any], x: Any, p: Parameters) -> tuple[Any, Callable[[Any], Any]]:
        """Return `function(x, p)`, and its pullback to x and to the active leaves."""
        return jax.vjp(lambda x, values: function(x, self.put(p, values)), x, self.pick(p))

    def scales(self, p: Parameters) -> list[Array]:
        """Return a typical change in each number: its own size, or 1 if it is smaller, since it may pass through 0."""
        return [jnp.where(jnp.isfinite(x), jnp.maximum(jnp.abs(x), 1), 1) for x in lax.stop_gradient(self.pick(p))]

    def sizes(self, p: Parameters) -> list[Array]:
        """Return the size of each number, which is a typical change in it if it is small only by its units."""
        return [jnp.where(jnp.isfinite(x), jnp.abs(x), 1) for x in lax.stop_gradient(self.pick(p))]


def flat(leaves: Sequence[Array], dtype: DTypeLike) -> Array:
    """Join leaves into one vector."""
    return jnp.concatenate([jnp.zeros(0, dtype), *(leaf.ravel().astype(dtype) for leaf in leaves)])


def unflat(vector: Array, like: Sequence[Array]) -> list[Array]:
    """Undo `flat` along the last axis."""
    leaves, start = [], 0
    for leaf in like:
        leaves.append(vector[..., start : start + leaf.size].reshape(vector.shape[:-1] + leaf.shape).astype(leaf.dtype))
        start += leaf.size
    return leaves
