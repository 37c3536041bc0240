"""The primitive that runs a program. Its batching rule is how the user's `vmap` reaches a back end."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxode.backends import devices, xla
from jaxode.backends.kernel import native
from jaxode.backends.kernel.stages import Stages, scalarise
from jaxode.jax_versions import typed_like, untyped_axes
from jaxode.program import Program, Target, shapes_key
from jaxode.scalar.graph import Unsupported


class Task:
    """A program for inputs of fixed shapes, with what has been compiled for it.

    Args:
        build: Makes the program.
        inputs: The shapes of one member's inputs.
        backend: "auto", "kernel" or "xla".
    """

    def __init__(self, build: Callable[[Target], Program], inputs: Any, backend: str) -> None:
        self.program = cache(lambda is_kernel: build(Target(is_kernel, _RUNNERS[backend == "xla"])))
        self.backend = backend
        self.inputs = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), inputs)
        self.kernel = cache(lambda lanes: native.compile_kernel(self.stages, lanes))  # type: ignore[arg-type]

    @cached_property
    def outputs(self) -> Any:
        """The shapes of one member's outputs."""
        program = self.program(False)
        with untyped_axes():
            return jax.eval_shape(lambda inputs: program.finish(inputs, program.start(inputs)), self.inputs)

    @cached_property
    def stages(self) -> Stages | str:
        """The program in scalar form, or the reason why it has none."""
        try:
            native.check_host()
            with untyped_axes():
                return scalarise(self.program(True), self.inputs)
        except Unsupported as reason:
            return str(reason)

    def obstacle(self, platform: str) -> str | None:
        """Say why the kernel is not used on a platform, or return None if it is."""
        if self.backend == "xla":
            return 'backend="xla" was asked for'
        reason = self.stages if platform == "cpu" else f"it runs on CPUs only, and the platform is {platform}"
        if isinstance(reason, str) and self.backend == "kernel":
            raise ValueError(f'backend="kernel" cannot apply: {reason}. Use backend="auto" or "xla".')
        return f"the kernel cannot apply: {reason}" if isinstance(reason, str) else None

    def __call__(self, inputs: Any) -> Any:
        """Run one member."""
        if self.backend == "kernel":
            self.obstacle("cpu")
        leaves = jax.tree.leaves(inputs)
        outputs = run_p.bind(*leaves, task=self, batched=(False,) * len(leaves))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), outputs)

    def __repr__(self) -> str:
        return f"Task(backend={self.backend!r})"


@lru_cache(maxsize=64)
def _inner_task(program: Program, shapes: Any, backend: str) -> Task:
    return Task(lambda _: program, shapes[0].unflatten(shapes[1]), backend)


def run_program(backend: str, program: Program, inputs: Any) -> Any:
    """Run a program that is the same for every target."""
    return _inner_task(program, shapes_key(inputs), backend)(inputs)


_RUNNERS = {False: partial(run_program, "auto"), True: partial(run_program, "xla")}

run_p = Primitive("jaxode_run")
run_p.multiple_results = True


def _batch_shape(operands: Sequence[Any], batched: Sequence[bool]) -> tuple[int, ...]:
    return next((x.shape[:1] for x, flag in zip(operands, batched, strict=True) if flag), ())


@run_p.def_impl
def _run_eagerly(*operands: Any, **params: Any) -> Any:
    with jax.disable_jit(False):
        return _jitted(*operands, **params)


_jitted = jax.jit(run_p.bind, static_argnames=("task", "batched"))


@run_p.def_abstract_eval
def _result_types(*operands: Any, task: Task, batched: tuple[bool, ...]) -> list[Any]:
    batch, model = _batch_shape(operands, batched), devices.most_spread(operands, batched)
    leading = model.sharding.spec[0] if batch else None
    return [typed_like(model, batch + x.shape, x.dtype, leading) for x in jax.tree.leaves(task.outputs)]


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, task: Task, batched: tuple[bool, ...]) -> Any:
    """Give the primitive a batch axis, or merge a further one into the one that it has."""
    mapped = [axis is not None for axis in axes]
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    if not any(batched):
        outputs = run_p.bind(*operands, task=task, batched=tuple(mapped))
        return outputs, [0] * len(outputs)
    (outer,) = _batch_shape(operands, mapped)
    inner = next(x.shape[is_mapped] for x, is_mapped, flag in zip(operands, mapped, batched, strict=True) if flag)

    def merge(x: Any, has_outer: bool, has_inner: bool) -> Any:
        own = x.shape[has_outer + has_inner :]
        x = x.reshape(outer if has_outer else 1, inner if has_inner else 1, *own)
        return jnp.broadcast_to(x, (outer, inner, *own)).reshape(outer * inner, *own)

    operands = [merge(x, a, b) if a or b else x for x, a, b in zip(operands, mapped, batched, strict=True)]
    outputs = run_p.bind(*operands, task=task, batched=tuple(map(max, mapped, batched)))
    return [x.reshape(outer, inner, *x.shape[1:]) for x in outputs], [0] * len(outputs)


def _execute(platform: str, task: Task, batched: tuple[bool, ...], *operands: Any) -> list[Any]:
    batch, results = _batch_shape(operands, batched), jax.tree.leaves(task.outputs)
    members = batch[0] if batch else 1
    if members == 0:
        return [jnp.zeros((0, *x.shape), x.dtype) for x in results]
    if task.obstacle(platform) is None:
        name = task.kernel(native.choose_lanes(task.stages, members))  # type: ignore[arg-type]
        return [x if batch else x[0] for x in native.call(name, operands, batched, members, results)]
    tree = jax.tree.structure(task.inputs)
    program, inputs = task.program(False), jax.tree.unflatten(tree, operands)
    if not batch:
        return jax.tree.leaves(xla.run_one(program, inputs))
    return jax.tree.leaves(xla.run_batch(program, inputs, jax.tree.unflatten(tree, batched), members, platform))


def _lower(platform: str, context: Any, *operands: Any, task: Task, batched: tuple[bool, ...]) -> Any:
    def execute(*operands: Any) -> list[Any]:
        with untyped_axes():
            return _execute(platform, task, batched, *operands)

    return devices.lower(execute, batched, context, operands)


batching.primitive_batchers[run_p] = _batch
mlir.register_lowering(run_p, partial(_lower, "an accelerator"))
mlir.register_lowering(run_p, partial(_lower, "cpu"), platform="cpu")
