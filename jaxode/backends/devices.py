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
        """Return what counts in an operand's favour, with the most important first."""
        aval, is_batched = pair
        has_sharded_batch = is_batched and aval.sharding.spec[0] is not None
        has_mesh = not aval.sharding.mesh.empty
        return is_batched, has_sharded_batch, len(varying_axes(aval)), has_mesh

    return max(zip(avals, batched, strict=True), key=rank)[0]


def lower(
    execute: Callable[..., list[Array]], batched: Sequence[bool], context: Any, operands: Sequence[mlir.ir.Value]
) -> Sequence[mlir.ir.Value]:
    """Lower a function of a batch so that each device runs it on its own members.

    Args:
        execute: Maps the operands to results, each of which has a leading batch axis if any operand has.
        batched: Which operands have a leading batch axis.
        context: JAX's `LoweringRuleContext`, whose abstract values are typed too loosely to use.
        operands: The operands, as MLIR's values.
    """
    template = most_spread(context.avals_in, batched)
    count = device_count(context)
    if count == 1 or not any(batched) or template.shape[0] == 0:
        unsharded = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in context.avals_in]
        return mlir.lower_fun(execute)(context.replace(avals_in=unsharded), *operands)
    mesh = template.sharding.mesh
    size = template.shape[0]
    if mesh.explicit_axes:  # The type says how the batch is spread.
        mesh_axes = template.sharding.spec[0]
        padding = 0
    else:  # Spread it evenly over all the devices, with copies of the last member to fill up.
        mesh = AbstractMesh((count,), ("members",)) if mesh.empty else mesh
        mesh_axes = mesh.axis_names
        padding = -size % math.prod(mesh.axis_sizes)
    specs = tuple(jax.P(mesh_axes) if is_batched else jax.P() for is_batched in batched)

    def pad(x: Array, is_batched: bool) -> Array:
        if not is_batched or not padding:
            return x
        return jnp.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1), "edge")

    def on_each_device(*operands: Array) -> list[Array]:
        """Pad the batch, run `execute` under `shard_map`, and drop the results of the padding."""
        padded = list(map(pad, operands, batched))
        with jax.sharding.use_abstract_mesh(mesh):
            if mesh.explicit_axes:
                padded = list(map(jax.sharding.reshard, padded, specs))
            sharded = jax.shard_map(execute, mesh=mesh, in_specs=specs, out_specs=jax.P(mesh_axes), check_vma=False)
            results = sharded(*padded)
        return [x[:size] if padding else x for x in results]

    return mlir.lower_fun(on_each_device)(context, *operands)
