"""The primitive that runs a program. Its batching rule is how the user's `vmap` reaches a back end.

The primitive's operands are the leaves of a task's inputs. Its parameter `batched` says which of them have a batch
axis, which is always the first. If any has, so has every result.
"""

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

_FEW_MEMBERS = 8  # Up to this many members may all share one vector, so they are not sorted by effort.
_TOO_MANY_MEMBERS = 2**31  # A kernel is given the size of its batch as an int32.


def run(task: Task, inputs: Any) -> Any:
    """Run a task on one member's pytree of inputs, and return its outputs. `jax.vmap` makes that a batch."""
    if task.effects or default_platform() != "cuda":  # With CUDA, only lowering tells which device's limits apply.
        task.check("cpu")
    if any(map(is_threaded, task.effects)):
        return xla.run_one(task.program(default_platform()), inputs)
    leaves = jax.tree.leaves(inputs)
    outputs = run_p.bind(*leaves, task=task, batched=(False,) * len(leaves))
    return jax.tree.unflatten(jax.tree.structure(task.outputs), outputs)


run_p = Primitive("jaxode_run")
run_p.multiple_results = True


def _batch_shape(operands: Sequence[Array | ShapedArray], batched: Sequence[bool]) -> tuple[int, ...]:
    """Return `(members,)`, or `()` if no operand has a batch axis."""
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
    """Return the types of the results, which are spread over devices as the operands are; and the task's effects."""
    batch = _batch_shape(operands, batched)
    template = devices.most_spread(operands, batched)
    batch_sharding = template.sharding.spec[0] if batch else None
    types = [typed_like(template, batch + x.shape, x.dtype, batch_sharding) for x in jax.tree.leaves(task.outputs)]
    return types, task.effects


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, task: Task, batched: tuple[bool, ...]
) -> tuple[list[Array], list[int]]:
    """Give the primitive a batch axis, or merge a further one into the one that it has."""
    mapped = [axis is not None for axis in axes]
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    if not any(batched):
        outputs = run_p.bind(*operands, task=task, batched=tuple(mapped))
        return outputs, [0] * len(outputs)

    # The new axis, of length `outer`, and the existing one, of length `inner`, become one of length outer * inner.
    (outer,) = _batch_shape(operands, mapped)
    first = batched.index(True)
    inner = operands[first].shape[1 if mapped[first] else 0]

    def merge(x: Array, has_outer: bool, has_inner: bool) -> Array:
        """Give an operand the merged axis, unless it has neither of the two."""
        if not has_outer and not has_inner:
            return x
        member_shape = x.shape[has_outer + has_inner :]
        x = x.reshape(outer if has_outer else 1, inner if has_inner else 1, *member_shape)
        return jnp.broadcast_to(x, (outer, inner, *member_shape)).reshape(outer * inner, *member_shape)

    merged = list(map(merge, operands, mapped, batched))
    has_either = tuple(has_outer or has_inner for has_outer, has_inner in zip(mapped, batched, strict=True))
    outputs = run_p.bind(*merged, task=task, batched=has_either)
    return [x.reshape(outer, inner, *x.shape[1:]) for x in outputs], [0] * len(outputs)


def _execute(platform: str, task: Task, batched: tuple[bool, ...], *operands: Array) -> list[Array]:
    """Trace the call that runs a batch: in the kernel if that can apply, and otherwise on XLA."""
    batch = _batch_shape(operands, batched)
    results = jax.tree.leaves(task.outputs)
    members = batch[0] if batch else 1
    if members == 0:
        return [jnp.zeros((0, *x.shape), x.dtype) for x in results]
    launch = None if export.is_symbolic_dim(members) else task.kernel(platform, batched, members)
    if launch is not None:
        if members >= _TOO_MANY_MEMBERS:
            raise ValueError(f"A batch of {members:,} members is too large for one call; use jaxode.sweep.")
        layout = np.array([members, *batched], np.int32)
        return [x if batch else x[0] for x in launch(layout, operands, results)]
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
    efforts = operands[position] if position is not None and batched[position] else None
    if efforts is None or export.is_symbolic_dim(efforts.shape[0]) or efforts.shape[0] <= _FEW_MEMBERS:
        return _execute(platform, task, batched, *operands)
    order = jnp.argsort(efforts, descending=True)
    inverse = jnp.argsort(order)
    ordered = [x[order] if is_batched else x for x, is_batched in zip(operands, batched, strict=True)]
    return [x[inverse] for x in _execute(platform, task, batched, *ordered)]


def _lower(
    platform: str, context: mlir.LoweringRuleContext, *operands: mlir.ir.Value, task: Task, batched: tuple[bool, ...]
) -> Sequence[mlir.ir.Value]:
    """The lowering rule for one platform. Each device runs its own share of the members."""

    def execute(*operands: Array) -> list[Array]:
        with task.tracing():
            return _execute_by_effort(platform, task, batched, *operands)

    return devices.lower(execute, batched, context, operands)


batching.primitive_batchers[run_p] = _batch
mlir.register_lowering(run_p, partial(_lower, "another accelerator"))
mlir.register_lowering(run_p, partial(_lower, "cuda"), platform="cuda")
mlir.register_lowering(run_p, partial(_lower, "cpu"), platform="cpu")
