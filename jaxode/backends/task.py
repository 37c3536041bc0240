"""A program for inputs of fixed shapes, with what has been traced and compiled for it."""

import copy
import marshal
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import Effect

from jaxode.backends import approval, cache, cuda, native
from jaxode.backends.keys import Unrepeatable, key_of
from jaxode.backends.platforms import default_platform, target_for, xla_target
from jaxode.compiler.cost import LONGEST
from jaxode.compiler.emit.cpu import write_module
from jaxode.compiler.emit.cuda import check_fits, work_in_step
from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.passes import KernelPlan, make_plan
from jaxode.compiler.plan.lanes import MOST_LANES
from jaxode.compiler.trace.stages import Stages
from jaxode.core.garbage import without_collections
from jaxode.core.program import Program, Target
from jaxode.jaxprs.private import full_precision, untyped_axes

# Runs a kernel, as `launch(layout, operands, results)`. `layout` is an array of int32 that holds the number of members,
# and then whether each operand has a batch axis. `results` are the shapes of one member's results.
Launch = Callable[[np.ndarray, Sequence[Array], Sequence[jax.ShapeDtypeStruct]], Sequence[Array]]


class _Variant(NamedTuple):
    """What tells the kernels of one task apart.

    Attributes:
        target: The CPU or CUDA.
        shared: The positions of the long inputs that have no batch axis.
        members: On a CPU, the size of the batch, rounded up to a power of 2, and at most `MOST_LANES`. For CUDA, 1.
    """

    target: Target
    shared: frozenset[int]
    members: int


class Task:
    """A program for one member, which either back end can run. It is traced, planned and compiled on first use.

    In its methods, `platform` is a name such as "cpu" or "cuda", and `shared` holds the positions, among the leaves of
    the inputs, of those that are the same for all members.

    Args:
        build: Makes the program for a target. It raises `Unsupported` if it can tell that the kernel will not do.
        inputs: A pytree with the shapes of one member's inputs.
        backend: "auto", "kernel" or "xla".
        title: What a warning calls the task.
        recipe: All that `build` depends on, or None if that is unknown. With it, a kernel in the persistent cache is
            found before anything is traced.
        effects: The side effects of the user's functions, such as callbacks.
        effort: From the pytree of inputs, picks the leaf that predicts how long a member will take. It is given where
            lanes would otherwise wait for one another, and the members are then run in that order.

    Attributes:
        unoptimised_attempts: How many steps eager calls have tried with `unoptimised`.
    """

    def __init__(
        self,
        build: Callable[[Target], Program],
        inputs: Any,
        backend: str,
        title: str = "solve",
        recipe: object = None,
        effects: frozenset[Effect] = frozenset(),
        effort: Callable[[Any], Any] | None = None,
    ) -> None:
        self.build = build
        self.backend = backend
        self.title = title
        self._recipe = recipe
        self.effort = effort
        self.inputs = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), inputs)
        self._stages: dict[Target, Stages | Unsupported] = {}
        self._plans: dict[tuple[Target, frozenset[int]], KernelPlan | Unsupported] = {}
        self._launches: dict[_Variant, Launch] = {}
        self._machine_code: dict[tuple[frozenset[int], int], native.MachineCode] = {}  # By `shared` and lanes.
        self._ptx: dict[frozenset[int], cuda.CompiledPtx] = {}  # By `shared`.
        self._kernel_names: set[str] = set()
        self._is_optimised = True
        self.unoptimised_attempts = 0
        self._has_warned = False
        self.effects = effects
        self._x64 = jax.config.values["jax_enable_x64"]

    @contextmanager
    def tracing(self) -> Iterator[None]:
        """Trace at the precision in which the task was made: JAX lowers it later, outside the caller's contexts."""
        with jax.enable_x64(self._x64), untyped_axes(), full_precision(), without_collections():
            yield

    @cached_property
    def unoptimised(self) -> "Task | None":
        """A copy of this task for one member on a CPU, whose kernel LLVM does not optimise; or None without a kernel.

        Such a kernel takes a fifth of the time to compile, and gives the same results to the last bit.
        """
        task = copy.copy(self)
        task._is_optimised = False
        task._launches = {}
        task._machine_code = {}
        task._kernel_names = set()
        variant = _Variant(target=Target.CPU, shared=self._long_inputs, members=1)
        try:
            with self.tracing():
                task._launches[variant] = task._compile(variant)
        except Unsupported:
            return None
        return task

    @property
    def identity(self) -> tuple[str, ...] | None:
        """The task's digest and the names of its CPU kernels, by which another process would know them; or None."""
        if cache.folder() is None or self._digest is None:
            return None
        return self._digest, *sorted(self._kernel_names)

    def target(self, platform: str) -> Target:
        """Return what compiles the task on a platform, unless it turns out that the kernel will not do."""
        is_approved = platform == "cuda" and approval.most_work() > 0
        return target_for(self.backend, platform, is_approved=is_approved)

    def program(self, platform: str) -> Program:
        """Return the program for XLA."""
        return self.build(xla_target(platform))

    def stages(self, target: Target) -> Stages | Unsupported:
        """Return the program as traced for a kernel, or the reason why it cannot be."""
        if target not in self._stages:
            try:
                backend = native if target is Target.CPU else cuda
                backend.check_host()
                with self.tracing():
                    self._stages[target] = Stages.of(self.build(target), self.inputs)
            except Unsupported as error:
                self._stages[target] = error.with_traceback(None)
        return self._stages[target]

    @cached_property
    def outputs(self) -> Any:
        """A pytree with the shapes of one member's outputs, from the trace that is likely to be needed anyway."""
        if (stored := cache.read(self._key("outputs"))) is not None:
            return pickle.loads(stored)
        target = self.target(default_platform())
        if target.is_kernel and isinstance(stages := self.stages(target), Stages):
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), stages.outputs)
            if (key := self._key("outputs")) is not None:
                cache.write(key, pickle.dumps(shapes))
            return shapes
        program = self.program(default_platform())
        with self.tracing():
            return jax.eval_shape(lambda inputs: program.finish(inputs, program.start(inputs)), self.inputs)

    def plan(self, target: Target, shared: frozenset[int] = frozenset()) -> KernelPlan | Unsupported:
        """Return a kernel's graph, given which inputs have no batch axis; or the reason why there is none."""
        if isinstance(stages := self.stages(target), Unsupported):
            return stages
        if (target, shared) not in self._plans:
            try:
                with self.tracing():
                    plan = make_plan(stages, shared)
                if target is Target.CUDA:
                    check_fits(plan)
                self._plans[target, shared] = plan
            except Unsupported as error:
                self._plans[target, shared] = error.with_traceback(None)
        return self._plans[target, shared]

    def obstacle(self, platform: str) -> str | None:
        """Say why the kernel is not used on a platform, or return None if it is."""
        if self.backend == "xla":
            return 'backend="xla" was asked for'
        if platform == "cuda" and not self.target(platform).is_kernel:
            return f'the CUDA kernel is used once `{approval.COMMAND}` has found it faster, or with backend="kernel"'
        error = self._why_unsupported(platform)
        return None if error is None else f"the kernel cannot apply: {error}"

    def check(self, platform: str) -> None:
        """Raise an error if the kernel was asked for, and cannot apply."""
        if self.backend == "kernel" and (error := self._why_unsupported(platform)) is not None:
            self._fall_back(error)

    def _why_unsupported(self, platform: str) -> Unsupported | None:
        """Return the reason why the kernel cannot run the task on a platform, or None if it can."""
        target = self.target(platform)
        if not target.is_kernel:
            return Unsupported(f"it runs on CPUs and NVIDIA's GPUs only, and the platform is {platform}")
        if target is Target.CUDA:  # A long input that every member shares may fit, where a copy for each would not.
            try:
                self._compile_for_cuda(self._long_inputs)
            except Unsupported as error:
                return error
            return None
        if cache.read(self._key("compiles", target)) is not None:  # A kernel has been compiled before.
            return None
        known = [plan for (planned_for, _), plan in self._plans.items() if planned_for is target]
        plan = known[0] if known else self.plan(target)
        return plan if isinstance(plan, Unsupported) else None

    def kernel(self, platform: str, batched: tuple[bool, ...], members: int) -> Launch | None:
        """Return the function that runs a batch in the kernel, or None if XLA must. If that is a loss, warn of it once.

        `batched` says for each leaf of the inputs whether it has a batch axis, and `members` is the size of the batch.
        """
        target = self.target(platform)
        if not target.is_kernel:
            self.check(platform)
            if platform == "cuda" and self.backend == "auto":
                approval.mention_check(members)
            return None
        shared = frozenset(k for k in self._long_inputs if not batched[k])
        rounded_up = 1 << (members - 1).bit_length()
        size = min(rounded_up, MOST_LANES) if target is Target.CPU else 1  # A larger batch gets the same code.
        variant = _Variant(target=target, shared=shared, members=size)
        if variant not in self._launches:
            try:
                self._launches[variant] = self._compile(variant)
            except Unsupported as error:
                if target is Target.CPU or self.backend == "kernel":  # On a GPU, XLA may well be the better.
                    self._fall_back(error)
                return None
        return self._launches[variant]

    @property
    def _long_inputs(self) -> frozenset[int]:
        """The positions of the inputs that are long enough for it to matter whether the members share them."""
        return frozenset(k for k, leaf in enumerate(jax.tree.leaves(self.inputs)) if leaf.size > LONGEST)

    def _required_plan(self, target: Target, shared: frozenset[int]) -> KernelPlan:
        """Return a kernel's graph, or raise `Unsupported`."""
        if isinstance(plan := self.plan(target, shared), Unsupported):
            raise Unsupported(str(plan), plan.remedy)
        return plan

    def _compile(self, variant: _Variant) -> Launch:
        """Return the function that runs one variant of the kernel, or raise `Unsupported`."""
        if variant.target is Target.CPU:
            return self._compile_for_cpu(variant.shared, variant.members)
        return self._compile_for_cuda(variant.shared)

    def _compile_for_cpu(self, shared: frozenset[int], members: int) -> Launch:
        """Compile the kernel for a batch of some size, unless the persistent cache has it; and load it."""
        key = self._key(Target.CPU, sorted(shared), members, native.processor(), self._is_optimised)
        compiled = native.MachineCode.named_in(key)
        if compiled is None:
            plan = self._required_plan(Target.CPU, shared)
            lanes = native.lanes_for(plan, members)
            if (shared, lanes) not in self._machine_code:
                text, tables = write_module(plan, lanes)
                self._machine_code[shared, lanes] = native.compile_text(text, tables, self._is_optimised)
            compiled = self._machine_code[shared, lanes]
            cache.write(key, compiled.name.encode())
            cache.write(self._key("compiles", Target.CPU), b"")
        self._kernel_names.add(compiled.name)
        return partial(native.call, native.register(compiled))

    def _compile_for_cuda(self, shared: frozenset[int]) -> Launch:
        """Compile the kernel to PTX, unless the persistent cache has it; and check that it suits the GPU in use."""
        cuda.check_host()
        if shared not in self._ptx:
            key = self._key(Target.CUDA, sorted(shared))
            if (stored := cache.read(key)) is not None:
                compiled = cuda.CompiledPtx(*marshal.loads(stored))
                self._check_faster_than_xla(compiled.work)
            else:
                plan = self._required_plan(Target.CUDA, shared)
                self._check_faster_than_xla(work_in_step(plan))
                compiled = cuda.compile_plan(plan)
                cache.write(key, marshal.dumps(tuple(compiled)))
            compiled.check_room()
            self._ptx[shared] = compiled
        return self._ptx[shared].run

    def _check_faster_than_xla(self, work: int) -> None:
        """With "auto", raise `Unsupported` if a step has more operations than the check of this GPU has approved."""
        if self.backend == "auto" and work > (most := approval.most_work()):
            raise Unsupported(f"a step takes {work:,} operations, and on this GPU it is likely to win up to {most:,}")

    def _fall_back(self, error: Unsupported) -> None:
        """Warn once that XLA will run the task; or raise, if the kernel was asked for."""
        if self.backend == "kernel":
            advice = f'{error.remedy} With backend="auto" or "xla", XLA runs it.'.lstrip()
            raise ValueError(f'backend="kernel" cannot apply: {error}. {advice}') from None
        if not self._has_warned:
            self._has_warned = True
            loss = f"jaxode runs this {self.title} on XLA, which is often 10 to 50 times slower"
            advice = f'{error.remedy} To accept that without this warning, pass backend="xla".'.lstrip()
            warnings.warn(f"{loss}, because the kernel cannot apply: {error}. {advice}", RuntimeWarning, stacklevel=2)

    def _key(self, *parts: object) -> str | None:
        """Return the name of one of this task's entries in the persistent cache, or None if it cannot have any."""
        return None if cache.folder() is None or self._digest is None else key_of(self._digest, *parts)

    @cached_property
    def _digest(self) -> str | None:
        """A digest of the recipe, the precision and the inputs; or None if another process could not repeat it."""
        try:
            return None if self._recipe is None else key_of(self._recipe, self._x64, jax.tree.flatten(self.inputs))
        except Unrepeatable:
            return None

    def __repr__(self) -> str:
        return f"Task(backend={self.backend!r})"
