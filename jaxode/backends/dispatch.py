"""The primitive that runs a program. Its batching rule is how the user's `vmap` reaches a back end."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export
from jax.core import ShapedArray
from jax.extend.core import Effect, Primitive
from jax.interpreters import batching, mlir

from jaxode.backends import devices, xla
from jaxode.backends.platforms import default_platform
from jaxode.backends.task import Task
from jaxode.jaxprs.private import is_threaded, typed_like

_FEW_MEMBERS = 8  # So many may share one vector in any order.


def run(task: Task, inputs: Any) -> Any:
    """Run one member."""
    if task.effects or default_platform() != "cuda":  # There, only lowering tells which device's limits apply.
        task.check("cpu")
    if any(map(is_threaded, task.effects)):
        return xla.run_one(task.program(default_platform()), inputs)
    leaves = jax.tree.leaves(inputs)
    outputs = run_p.bind(*leaves, task=task, batched=(False,) * len(leaves))
    return jax.tree.unflatten(jax.tree.structure(task.outputs), outputs)


run_p = Primitive("jaxode_run")
run_p.multiple_results = True


def _batch_shape(operands: Sequence[Array | ShapedArray], batched: Sequence[bool]) -> tuple[int, ...]:
    return next((x.shape[:1] for x, flag in zip(operands, batched, strict=True) if flag), ())


@run_p.def_impl
def _run_eagerly(*operands: Array, task: Task, batched: tuple[bool, ...]) -> list[Array]:
    with jax.disable_jit(False), jax.debug_nans(False):  # Results are padded with NaN.
        return _jitted(*operands, task=task, batched=batched)


_jitted = jax.jit(run_p.bind, static_argnames=("task", "batched"))


@run_p.def_effectful_abstract_eval
def _result_types(
    *operands: ShapedArray, task: Task, batched: tuple[bool, ...]
) -> tuple[list[ShapedArray], frozenset[Effect]]:
    batch = _batch_shape(operands, batched)
    model = devices.most_spread(operands, batched)
    leading = model.sharding.spec[0] if batch else None
    return [typed_like(model, batch + x.shape, x.dtype, leading) for x in jax.tree.leaves(task.outputs)], task.effects


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, task: Task, batched: tuple[bool, ...]
) -> tuple[list[Array], list[int]]:
    """Give the primitive a batch axis, or merge a further one into the one that it has."""
    mapped = [axis is not None for axis in axes]
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    if not any(batched):
        outputs = run_p.bind(*operands, task=task, batched=tuple(mapped))
        return outputs, [0] * len(outputs)
    (outer,) = _batch_shape(operands, mapped)
    inner = next(x.shape[is_mapped] for x, is_mapped, flag in zip(operands, mapped, batched, strict=True) if flag)

    def merge(x: Array, has_outer: bool, has_inner: bool) -> Array:
        own = x.shape[has_outer + has_inner :]
        x = x.reshape(outer if has_outer else 1, inner if has_inner else 1, *own)
        return jnp.broadcast_to(x, (outer, inner, *own)).reshape(outer * inner, *own)

    operands = [merge(x, a, b) if a or b else x for x, a, b in zip(operands, mapped, batched, strict=True)]
    outputs = run_p.bind(*operands, task=task, batched=tuple(map(max, mapped, batched)))
    return [x.reshape(outer, inner, *x.shape[1:]) for x in outputs], [0] * len(outputs)


def _execute(platform: str, task: Task, batched: tuple[bool, ...], *operands: Array) -> list[Array]:
    batch = _batch_shape(operands, batched)
    results = jax.tree.leaves(task.outputs)
    members = batch[0] if batch else 1
    if members == 0:
        return [jnp.zeros((0, *x.shape), x.dtype) for x in results]
    if not export.is_symbolic_dim(members) and (launch := task.kernel(platform, batched, members)) is not None:
        if members >= 2**31:
            raise ValueError(f"A batch of {members:,} members is too large for one call; use jaxode.sweep.")
        return [x if batch else x[0] for x in launch(np.array([members, *batched], np.int32), operands, results)]
    tree = jax.tree.structure(task.inputs)
    program = task.program(platform)
    inputs = jax.tree.unflatten(tree, operands)
    if not batch:
        return jax.tree.leaves(xla.run_one(program, inputs))
    return jax.tree.leaves(xla.run_batch(program, inputs, jax.tree.unflatten(tree, batched), members, platform))


def _execute_by_effort(platform: str, task: Task, batched: tuple[bool, ...], *operands: Array) -> list[Array]:
    """Run the members in order of effort, so that those which share a vector take about as long."""
    positions = jax.tree.unflatten(jax.tree.structure(task.inputs), range(len(operands)))
    position = None if task.effort is None else task.effort(positions)
    members = operands[position].shape[0] if position is not None and batched[position] else 0
    if position is None or export.is_symbolic_dim(members) or members <= _FEW_MEMBERS:
        return _execute(platform, task, batched, *operands)
    order = jnp.argsort(operands[position], descending=True)
    ordered = (x[order] if flag else x for x, flag in zip(operands, batched, strict=True))
    places = jnp.argsort(order)
    return [x[places] for x in _execute(platform, task, batched, *ordered)]


def _lower(
    platform: str, context: mlir.LoweringRuleContext, *operands: mlir.ir.Value, task: Task, batched: tuple[bool, ...]
) -> Sequence[mlir.ir.Value]:
    def execute(*operands: Array) -> list[Array]:
        with task.tracing():
            return _execute_by_effort(platform, task, batched, *operands)

    return devices.lower(execute, batched, context, operands)


batching.primitive_batchers[run_p] = _batch
mlir.register_lowering(run_p, partial(_lower, "another accelerator"))
mlir.register_lowering(run_p, partial(_lower, "cuda"), platform="cuda")
mlir.register_lowering(run_p, partial(_lower, "cpu"), platform="cpu")
