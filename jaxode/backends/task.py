"""A program for inputs of fixed shapes, with what has been traced and compiled for it."""

import copy
import marshal
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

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
from jaxode.compiler.trace.stages import Stages
from jaxode.core.garbage import without_collections
from jaxode.core.program import Program, Target
from jaxode.jaxprs.private import full_precision, untyped_axes

_MANY_MEMBERS = 32  # No kernel has more lanes, so a larger batch gets the same code.
# Runs a kernel. It takes the number of members and whether each operand has a batch axis, as one array; the operands;
# and the shapes of one member's results.
Launch = Callable[[np.ndarray, Sequence[Array], Sequence[jax.ShapeDtypeStruct]], Sequence[Array]]


class Task:
    """What runs one member, on either back end.

    Args:
        build: Makes the program. It raises `Unsupported` if it can tell that the kernel will not do.
        inputs: The shapes of one member's inputs.
        backend: "auto", "kernel" or "xla".
        title: What a warning calls it.
        recipe: All that `build` depends on, or None if that is unknown. With it, a kernel in the persistent cache is
            found before anything is traced.
        effects: Those of the user's functions.
        effort: Picks the input that foretells how long a member will take, if its lanes would wait for one another.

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
        self._kernels: dict[tuple[Target, frozenset[int], int], Launch] = {}
        self._by_lanes: dict[tuple[frozenset[int], int], native.MachineCode] = {}
        self._for_gpus: dict[frozenset[int], cuda.CompiledPtx] = {}
        self._names: set[str] = set()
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
        """The same for one member on a CPU, with a kernel that LLVM does not optimise; or None if there is no kernel.

        That takes a fifth of the time to compile, and gives the same results to the last bit.
        """
        task = copy.copy(self)
        task._is_optimised, task._kernels, task._by_lanes, task._names = False, {}, {}, set()
        try:
            with self.tracing():
                task._kernels[Target.CPU, self._long, 1] = task._for_cpu(self._long, 1)
        except Unsupported:
            return None
        return task

    @property
    def identity(self) -> tuple[str, ...] | None:
        """What another process would know it and its compiled kernels by; or None if it could not."""
        if cache.folder() is None or self._digest is None:
            return None
        return self._digest, *sorted(self._names)

    def target(self, platform: str) -> Target:
        """Return what compiles it on a platform, unless it turns out that the kernel will not do."""
        return target_for(self.backend, platform, is_approved=platform == "cuda" and approval.most_work() > 0)

    def program(self, platform: str) -> Program:
        """Return the program for XLA."""
        return self.build(xla_target(platform))

    def stages(self, target: Target) -> Stages | Unsupported:
        """Return the program as traced for a kernel, or the reason why it cannot be."""
        if target not in self._stages:
            try:
                (native if target is Target.CPU else cuda).check_host()
                with self.tracing():
                    self._stages[target] = Stages.of(self.build(target), self.inputs)
            except Unsupported as error:
                self._stages[target] = error.with_traceback(None)
        return self._stages[target]

    @cached_property
    def outputs(self) -> Any:
        """The shapes of one member's outputs, from the trace that is likely to be needed anyway."""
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
        error = self._fault(platform)
        return None if error is None else f"the kernel cannot apply: {error}"

    def check(self, platform: str) -> None:
        """Raise an error if the kernel was asked for, and cannot apply."""
        if self.backend == "kernel" and (error := self._fault(platform)) is not None:
            self._fall_back(error)

    def _fault(self, platform: str) -> Unsupported | None:
        target = self.target(platform)
        if not target.is_kernel:
            return Unsupported(f"it runs on CPUs and NVIDIA's GPUs only, and the platform is {platform}")
        if target is Target.CUDA:  # A long input that every member shares may fit, where a copy for each would not.
            try:
                self._for_cuda(self._long)
            except Unsupported as error:
                return error
            return None
        if cache.read(self._key("compiles", target)) is not None:
            return None
        known = [plan for (own, _), plan in self._plans.items() if own is target]
        plan = known[0] if known else self.plan(target)
        return plan if isinstance(plan, Unsupported) else None

    def kernel(self, platform: str, batched: tuple[bool, ...], members: int) -> Launch | None:
        """Return what runs a batch in the kernel, or None if XLA must. Where that is a loss, warn of it once."""
        target = self.target(platform)
        if not target.is_kernel:
            self.check(platform)
            if platform == "cuda" and self.backend == "auto":
                approval.mention_check(members)
            return None
        shared = frozenset(k for k in self._long if not batched[k])
        members = min(1 << (members - 1).bit_length(), _MANY_MEMBERS) if target is Target.CPU else 1
        if (target, shared, members) not in self._kernels:
            try:
                launch = self._for_cpu(shared, members) if target is Target.CPU else self._for_cuda(shared)
            except Unsupported as error:
                if target is Target.CPU or self.backend == "kernel":  # On a GPU, XLA may well be the better.
                    self._fall_back(error)
                return None
            self._kernels[target, shared, members] = launch
        return self._kernels[target, shared, members]

    @property
    def _long(self) -> frozenset[int]:
        """The positions of the inputs for which it matters whether the members share them."""
        return frozenset(k for k, leaf in enumerate(jax.tree.leaves(self.inputs)) if leaf.size > LONGEST)

    def _required_plan(self, target: Target, shared: frozenset[int]) -> KernelPlan:
        if isinstance(plan := self.plan(target, shared), Unsupported):
            raise Unsupported(str(plan), plan.remedy)
        return plan

    def _for_cpu(self, shared: frozenset[int], members: int) -> Launch:
        key = self._key(Target.CPU, sorted(shared), members, native.processor(), self._is_optimised)
        if (compiled := native.MachineCode.named_in(key)) is None:
            plan = self._required_plan(Target.CPU, shared)
            lanes = native.lanes_for(plan, members)
            if (shared, lanes) not in self._by_lanes:
                self._by_lanes[shared, lanes] = native.compile_text(*write_module(plan, lanes), self._is_optimised)
            compiled = self._by_lanes[shared, lanes]
            cache.write(key, compiled.name.encode())
            cache.write(self._key("compiles", Target.CPU), b"")
        self._names.add(compiled.name)
        return partial(native.call, native.register(compiled))

    def _for_cuda(self, shared: frozenset[int]) -> Launch:
        cuda.check_host()
        if shared not in self._for_gpus:
            key = self._key(Target.CUDA, sorted(shared))
            if (stored := cache.read(key)) is not None:
                compiled = cuda.CompiledPtx(*marshal.loads(stored))
                self._check_pays(compiled.work)
            else:
                plan = self._required_plan(Target.CUDA, shared)
                self._check_pays(work_in_step(plan))
                compiled = cuda.compile_plan(plan)
                cache.write(key, marshal.dumps(tuple(compiled)))
            compiled.check_room()
            self._for_gpus[shared] = compiled
        return self._for_gpus[shared].run

    def _check_pays(self, work: int) -> None:
        if self.backend == "auto" and work > (most := approval.most_work()):
            raise Unsupported(f"a step takes {work:,} operations, and on this GPU it is likely to win up to {most:,}")

    def _fall_back(self, error: Unsupported) -> None:
        """Warn once that XLA will run it; or raise, if the kernel was asked for."""
        if self.backend == "kernel":
            advice = f'{error.remedy} With backend="auto" or "xla", XLA runs it.'.lstrip()
            raise ValueError(f'backend="kernel" cannot apply: {error}. {advice}') from None
        if not self._has_warned:
            self._has_warned = True
            loss = f"jaxode runs this {self.title} on XLA, which is often 10 to 50 times slower"
            advice = f'{error.remedy} To accept that without this warning, pass backend="xla".'.lstrip()
            warnings.warn(f"{loss}, because the kernel cannot apply: {error}. {advice}", RuntimeWarning, stacklevel=2)

    def _key(self, *parts: object) -> str | None:
        return None if cache.folder() is None or self._digest is None else key_of(self._digest, *parts)

    @cached_property
    def _digest(self) -> str | None:
        try:
            return None if self._recipe is None else key_of(self._recipe, self._x64, jax.tree.flatten(self.inputs))
        except Unrepeatable:
            return None

    def __repr__(self) -> str:
        return f"Task(backend={self.backend!r})"
