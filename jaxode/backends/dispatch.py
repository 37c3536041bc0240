"""The primitive that runs a program. Its batching rule is how the user's `vmap` reaches a back end."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache, partial
from operator import call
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

_SMALLEST_ROLLED, _LARGEST_UNROLLED, _LARGEST_ROLLED = 50, 400, 20_000


def kernel_forms(size: int, is_vectorised: bool) -> list[bool]:
    """List the forms of kernel that are worth trying on so many equations, by whether they are rolled.

    For an f that works on whole arrays, a rolled kernel is as fast and compiles far sooner.
    """
    fits = {False: size <= _LARGEST_UNROLLED, True: _SMALLEST_ROLLED <= size <= _LARGEST_ROLLED}
    return [rolled for rolled in (is_vectorised, not is_vectorised) if fits[rolled]]


class Task:
    """A program for inputs of fixed shapes, with what has been compiled for it.

    Args:
        build: Makes the program.
        inputs: The shapes of one member's inputs.
        backend: "auto", "kernel" or "xla".
        forms: The forms of kernel to try in turn, by whether they are rolled.
    """

    def __init__(
        self, build: Callable[[Target], Program], inputs: Any, backend: str, forms: Sequence[bool] = (False,)
    ) -> None:
        self.build, self.backend, self.forms = build, backend, forms
        self.inputs = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), inputs)
        self.kernel = cache(lambda lanes: native.compile_kernel(self.stages, lanes))  # type: ignore[arg-type]

    @cached_property
    def program(self) -> Program:
        """The program for XLA."""
        return self.build(Target(False, False, call if self.backend == "xla" else run_in_kernel))

    @cached_property
    def outputs(self) -> Any:
        """The shapes of one member's outputs."""
        program = self.program
        with untyped_axes():
            return jax.eval_shape(lambda inputs: program.finish(inputs, program.start(inputs)), self.inputs)

    @cached_property
    def stages(self) -> Stages | str:
        """The program in scalar form, or the reason why it has none."""
        reason = f"the system is too large: it has over {_LARGEST_ROLLED:,} equations"
        for rolled in self.forms:
            try:
                native.check_host()
                with untyped_axes():
                    return scalarise(self.build(Target(True, rolled, call)), self.inputs, rolled)
            except Unsupported as error:
                reason = str(error)
        return reason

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
def _function_task(function: Callable[[Any], Any], shapes: Any) -> Task:
    inputs = shapes[0].unflatten(shapes[1])
    results = jax.eval_shape(function, inputs)
    program = Program(
        start=lambda inputs: (jnp.bool(True), jax.tree.map(jnp.zeros_like, results)),
        running=lambda state: state[0],
        advance=lambda inputs, state: (jnp.bool(False), function(inputs)),
        finish=lambda inputs, state: state[1],
    )
    return Task(lambda _: program, inputs, "auto", forms=(True,))


def run_in_kernel(function: Callable[[Any], Any], inputs: Any) -> Any:
    """Apply a function of long arrays in a kernel of its own, where there can be one."""
    return _function_task(function, shapes_key(inputs))(inputs)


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
    program, inputs = task.program, jax.tree.unflatten(tree, operands)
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
