"""Give each device its own share of a batch, and its own loop.

Left to itself, XLA would gather a sharded batch for the kernel, and make the devices agree at every step
of the other back end on whether any member is still running.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.interpreters import mlir
from jax.sharding import AbstractMesh

from jaxode.jaxprs.private import device_count, varying_axes


def vary_together(tree: Any) -> Any:
    """Inside `shard_map`, mark every leaf as differing between the devices if any does."""
    axes = frozenset().union(*(varying_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))

    def mark(leaf: Array) -> Array:
        missing = axes - varying_axes(jax.typeof(leaf))
        return lax.pcast(leaf, tuple(sorted(missing)), to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def most_spread(avals: Sequence[ShapedArray], batched: Sequence[bool]) -> ShapedArray:
    """Pick the operand whose type says most about how the members are spread over devices."""

    def rank(pair: tuple[ShapedArray, bool]) -> tuple[int, ...]:
        aval, flag = pair
        return flag, flag and aval.sharding.spec[0] is not None, len(varying_axes(aval)), not aval.sharding.mesh.empty

    return max(zip(avals, batched, strict=True), key=rank)[0]


def lower(
    execute: Callable[..., list[Array]], batched: Sequence[bool], context: Any, operands: Sequence[mlir.ir.Value]
) -> Sequence[mlir.ir.Value]:
    """Lower a function of a batch so that it runs on each device's members apart."""
    model = most_spread(context.avals_in, batched)
    count = device_count(context)
    if count == 1 or not any(batched) or model.shape[0] == 0:
        plain = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in context.avals_in]
        return mlir.lower_fun(execute)(context.replace(avals_in=plain), *operands)
    mesh = model.sharding.mesh
    size = model.shape[0]
    if mesh.explicit_axes:
        names = model.sharding.spec[0]
        padding = 0
    else:
        mesh = AbstractMesh((count,), ("members",)) if mesh.empty else mesh
        names = mesh.axis_names
        padding = -size % math.prod(mesh.axis_sizes)
    specs = tuple(jax.P(names) if flag else jax.P() for flag in batched)

    def shared_out(*operands: Array) -> list[Array]:
        padded = [
            jnp.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1), "edge") if flag and padding else x
            for x, flag in zip(operands, batched, strict=True)
        ]
        with jax.sharding.use_abstract_mesh(mesh):
            if mesh.explicit_axes:
                padded = list(map(jax.sharding.reshard, padded, specs))
            apart = jax.shard_map(execute, mesh=mesh, in_specs=specs, out_specs=jax.P(names), check_vma=False)
            results = apart(*padded)
        return [x[:size] if padding else x for x in results]

    return mlir.lower_fun(shared_out)(context, *operands)
