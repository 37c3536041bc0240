"""The leaves of a problem's parameters that are being differentiated for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import DTypeLike

from jaxode.algebra.lu import Mass
from jaxode.core.lists import replaced
from jaxode.core.types import Parameters
from jaxode.driver.problem import FlatProblem, Instant
from jaxode.jaxprs.liveness import needs

Point = TypeVar("Point")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Leaves:
    """Some leaves of p, by position. The others never get a tangent, not even a zero one."""

    positions: tuple[int, ...]

    def pick(self, p: Parameters) -> list[Array]:
        """List the active leaves."""
        leaves = jax.tree.leaves(p)
        return [leaves[position] for position in self.positions]

    def put(self, p: Parameters, values: Sequence[Array | bool]) -> Parameters:
        """Replace the active leaves."""
        leaves, structure = jax.tree.flatten(p)
        return jax.tree.unflatten(structure, replaced(leaves, self.positions, values))

    def value_and_jvp(
        self, function: Callable[[Point, Parameters], Value], x: Point, p: Parameters, dx: Point, dp: Sequence[Array]
    ) -> tuple[Value, Value]:
        """Return `function(x, p)` and its tangent."""
        return jax.jvp(lambda x, values: function(x, self.put(p, values)), (x, self.pick(p)), (dx, list(dp)))

    def jvp(
        self, function: Callable[[Point, Parameters], Value], x: Point, p: Parameters, dx: Point, dp: Sequence[Array]
    ) -> Value:
        """Return the tangent alone."""
        return self.value_and_jvp(function, x, p, dx, dp)[1]

    def vjp(self, function: Callable[[Any, Any], Any], x: Any, p: Parameters) -> tuple[Any, Callable[[Any], Any]]:
        """Return `function(x, p)`, and its pullback to x and to the active leaves."""
        return jax.vjp(lambda x, values: function(x, self.put(p, values)), x, self.pick(p))


def perturbed(tangents: Parameters) -> tuple[tuple[int, ...], list[Array]]:
    """Return the positions of the tangents that JAX does not know to be zero, and those tangents."""
    leaves = dict(enumerate(jax.tree.leaves(tangents, is_leaf=lambda x: isinstance(x, SymbolicZero))))
    leaves = {i: x for i, x in leaves.items() if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0}
    return tuple(leaves), list(leaves.values())


@dataclass(frozen=True)
class Active(Leaves):
    """Those of a problem's parameters."""

    problem: FlatProblem

    @property
    def size(self) -> int:
        """How many numbers they hold."""
        return sum(leaf.size for leaf in self.pick(self.problem.parameters))

    def only(self, *names: str) -> "Active":
        """Keep the leaves in some fields of `Inputs`."""
        leaves, structure = jax.tree.flatten(self.problem.parameters)
        numbered = self.problem.inputs(jax.tree.unflatten(structure, range(len(leaves))))
        chosen = jax.tree.leaves([getattr(numbered, name) for name in names])
        return Active(tuple(position for position in self.positions if position in chosen), self.problem)

    def without(self, *names: str) -> "Active":
        """Keep the other leaves."""
        dropped = self.only(*names).positions
        return Active(tuple(position for position in self.positions if position not in dropped), self.problem)

    def includes(self, name: str) -> bool:
        """Tell whether any part of a field of `Inputs` is active."""
        return bool(self.only(name).positions)

    @property
    def in_f(self) -> "Active":
        """The leaves that f or the mass matrix depends on."""
        return Active(tuple(filter(_positions_in_f(self.problem).__contains__, self.positions)), self.problem)

    def moves(self, instant: Instant) -> bool:
        """Tell whether the time of an instant depends on them."""
        return instant.timing is None or self.includes(instant.timing)

    def scales(self, p: Parameters) -> list[Array]:
        """Return a typical change in each number: its own size, or 1 if it is smaller, since it may pass through 0."""
        return [jnp.where(jnp.isfinite(x), jnp.maximum(jnp.abs(x), 1), 1) for x in lax.stop_gradient(self.pick(p))]

    def irregular(self, scales: Sequence[Array]) -> list[Array]:
        """Return a direction that no pattern is likely to cancel. Each number changes by half its scale or more."""
        direction = []
        for position, scale in zip(self.positions, scales, strict=True):
            wave = np.cos(np.arange(scale.size) ** 1.5 + position).reshape(scale.shape)
            direction.append(scale * ((wave + np.copysign(1, wave)) / 2).astype(scale.dtype))
        return direction

    def sizes(self, p: Parameters) -> list[Array]:
        """Return the size of each number, which is a typical change in it if it is small only by its units."""
        return [jnp.where(jnp.isfinite(x), jnp.abs(x), 1) for x in lax.stop_gradient(self.pick(p))]


@lru_cache(maxsize=256)
def _positions_in_f(problem: FlatProblem) -> frozenset[int]:
    def equation(t: Array, y: Array, p: Parameters) -> tuple[Array, Mass]:
        return problem.field(t, y, p), problem.mass(p)

    closed = jax.make_jaxpr(equation)(*problem.point, problem.parameters)
    return frozenset(k for k, is_used in enumerate(needs(closed, differentiated=True).inputs[2:]) if is_used)


def flat(leaves: Sequence[Array], dtype: DTypeLike) -> Array:
    """Join leaves into one vector."""
    return jnp.concatenate([jnp.zeros(0, dtype), *(leaf.ravel().astype(dtype) for leaf in leaves)])


def unflat(vector: Array, like: Sequence[Array | jax.ShapeDtypeStruct]) -> list[Array]:
    """Undo `flat` along the last axis."""
    leaves = []
    start = 0
    for leaf in like:
        leaves.append(vector[..., start : start + leaf.size].reshape(vector.shape[:-1] + leaf.shape).astype(leaf.dtype))
        start += leaf.size
    return leaves
