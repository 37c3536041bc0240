"""The active inputs: the leaves of a problem's parameters p that a derivative is taken with respect to.

A direction dp, or a gradient, is a list of arrays shaped like the active leaves. An "active number" is one element of
one of those leaves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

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

Argument = TypeVar("Argument")
Returned = TypeVar("Returned")


@dataclass(frozen=True)
class Leaves:
    """The active leaves of a pytree p. The others never get a tangent, not even a zero one.

    Attributes:
        positions: Their indices in `jax.tree.leaves(p)`.
    """

    positions: tuple[int, ...]

    def pick(self, p: Parameters) -> list[Array]:
        """List the active leaves."""
        leaves = jax.tree.leaves(p)
        return [leaves[position] for position in self.positions]

    def put(self, p: Parameters, values: Sequence[Array | bool]) -> Parameters:
        """Return p with the active leaves replaced."""
        leaves, structure = jax.tree.flatten(p)
        return jax.tree.unflatten(structure, replaced(leaves, self.positions, values))

    def value_and_jvp(
        self,
        function: Callable[[Argument, Parameters], Returned],
        x: Argument,
        p: Parameters,
        dx: Argument,
        dp: Sequence[Array],
    ) -> tuple[Returned, Returned]:
        """Return `function(x, p)`, and its change when x changes by dx and the active leaves of p by dp."""
        return jax.jvp(lambda x, values: function(x, self.put(p, values)), (x, self.pick(p)), (dx, list(dp)))

    def jvp(
        self,
        function: Callable[[Argument, Parameters], Returned],
        x: Argument,
        p: Parameters,
        dx: Argument,
        dp: Sequence[Array],
    ) -> Returned:
        """Return the change in `function(x, p)` when x changes by dx and the active leaves of p by dp."""
        return self.value_and_jvp(function, x, p, dx, dp)[1]

    def vjp(
        self, function: Callable[[Argument, Parameters], Returned], x: Argument, p: Parameters
    ) -> tuple[Returned, Callable[[Returned], tuple[Argument, list[Array]]]]:
        """Return `function(x, p)`, and its pullback: from a cotangent to those of x and of the active leaves."""
        return jax.vjp(lambda x, values: function(x, self.put(p, values)), x, self.pick(p))


def perturbed(tangents: Parameters) -> tuple[tuple[int, ...], list[Array]]:
    """Return the positions of the tangents that JAX does not know to be zero, and those tangents."""
    leaves = jax.tree.leaves(tangents, is_leaf=lambda x: isinstance(x, SymbolicZero))
    by_position = {
        position: leaf
        for position, leaf in enumerate(leaves)
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0  # An integer's tangent is float0.
    }
    return tuple(by_position), list(by_position.values())


@dataclass(frozen=True)
class ActiveInputs(Leaves):
    """The active leaves of a problem's parameters.

    Attributes:
        problem: The problem, which tells what each leaf means.
    """

    problem: FlatProblem

    @property
    def size(self) -> int:
        """How many active numbers there are."""
        return sum(leaf.size for leaf in self.pick(self.problem.parameters))

    def _keeping(self, is_kept: Callable[[int], bool]) -> "ActiveInputs":
        return ActiveInputs(positions=tuple(filter(is_kept, self.positions)), problem=self.problem)

    def only(self, *names: str) -> "ActiveInputs":
        """Keep the leaves that lie in the named fields of `Inputs`."""
        leaves, structure = jax.tree.flatten(self.problem.parameters)
        positions_as_inputs = self.problem.inputs(jax.tree.unflatten(structure, range(len(leaves))))
        chosen = jax.tree.leaves([getattr(positions_as_inputs, name) for name in names])
        return self._keeping(lambda position: position in chosen)

    def without(self, *names: str) -> "ActiveInputs":
        """Drop the leaves that lie in the named fields of `Inputs`."""
        dropped = self.only(*names).positions
        return self._keeping(lambda position: position not in dropped)

    def includes(self, name: str) -> bool:
        """Tell whether any part of a field of `Inputs` is active."""
        return bool(self.only(name).positions)

    @property
    def in_f(self) -> "ActiveInputs":
        """The active leaves that f or the mass matrix depends on."""
        read = _positions_in_f(self.problem)
        return self._keeping(lambda position: position in read)

    def moves(self, instant: Instant) -> bool:
        """Tell whether the time of an instant may depend on the active leaves. One that the state sets always may."""
        return instant.timing is None or self.includes(instant.timing)

    def scales(self, p: Parameters) -> list[Array]:
        """Return a typical change in each active number x: max(|x|, 1), since a small x may be passing through 0."""
        return [jnp.where(jnp.isfinite(x), jnp.maximum(jnp.abs(x), 1), 1) for x in lax.stop_gradient(self.pick(p))]

    def sizes(self, p: Parameters) -> list[Array]:
        """Return |x| for each active number x. That is a typical change in a number that is small only by its units."""
        return [jnp.where(jnp.isfinite(x), jnp.abs(x), 1) for x in lax.stop_gradient(self.pick(p))]

    def irregular(self, scales: Sequence[Array]) -> list[Array]:
        """Return a direction that no pattern in a problem is likely to cancel.

        Each number changes, up or down, by between half of its entry in `scales` and the whole.
        """
        direction = []
        for position, scale in zip(self.positions, scales, strict=True):
            phases = np.arange(scale.size) ** 1.5 + position  # Unevenly spaced, so that the wave has no period.
            wave = np.cos(phases).reshape(scale.shape)
            away_from_zero = (wave + np.copysign(1, wave)) / 2
            direction.append(scale * away_from_zero.astype(scale.dtype))
        return direction


@lru_cache(maxsize=256)
def _positions_in_f(problem: FlatProblem) -> frozenset[int]:
    """Return the positions of the leaves of p on which a derivative of f or of the mass matrix can depend."""

    def equation(t: Array, y: Array, p: Parameters) -> tuple[Array, Mass]:
        return problem.field(t, y, p), problem.mass(p)

    closed = jax.make_jaxpr(equation)(*problem.point, problem.parameters)
    _t, _y, *are_used = needs(closed, differentiated=True).inputs
    return frozenset(position for position, is_used in enumerate(are_used) if is_used)


def flat(leaves: Sequence[Array], dtype: DTypeLike) -> Array:
    """Join leaves into one vector."""
    return jnp.concatenate([jnp.zeros(0, dtype), *(leaf.ravel().astype(dtype) for leaf in leaves)])


def unflat(vector: Array, like: Sequence[Array | jax.ShapeDtypeStruct]) -> list[Array]:
    """Split the last axis of an array into leaves with the shapes and dtypes of `like`. Any other axes come first."""
    leaves = []
    start = 0
    for leaf in like:
        part = vector[..., start : start + leaf.size]
        leaves.append(part.reshape(vector.shape[:-1] + leaf.shape).astype(leaf.dtype))
        start += leaf.size
    return leaves
