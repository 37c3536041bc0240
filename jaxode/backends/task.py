"""A program for inputs of fixed shapes, with what has been traced and compiled for it."""

import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import jax
from jax.extend.core import Effect

from jaxode.backends import cache, native
from jaxode.compiler.cost import LONGEST
from jaxode.compiler.emit.cpu import write_module
from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.passes import Plan, make_plan
from jaxode.compiler.trace.stages import Stages
from jaxode.jax_versions import untyped_axes
from jaxode.program import Program, Target

_MANY_MEMBERS = 32  # No kernel has more lanes, so a larger batch gets the same code.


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
    """

    def __init__(
        self,
        build: Callable[[Target], Program],
        inputs: Any,
        backend: str,
        title: str = "solve",
        recipe: object = None,
        effects: frozenset[Effect] = frozenset(),
    ) -> None:
        self.build, self.backend, self.title, self._recipe = build, backend, title, recipe
        self.inputs = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), inputs)
        self._plans: dict[frozenset[int], Plan | Unsupported] = {}
        self._kernels: dict[tuple[frozenset[int], int], str] = {}
        self._compiled: dict[tuple[frozenset[int], int], native.Compiled] = {}
        self._has_warned, self.effects, self._x64 = False, effects, jax.config.values["jax_enable_x64"]

    @contextmanager
    def tracing(self) -> Iterator[None]:
        """Trace at the precision in which the task was made: JAX lowers it later, outside the caller's contexts."""
        with jax.enable_x64(self._x64), untyped_axes():
            yield

    @cached_property
    def program(self) -> Program:
        """The program for XLA."""
        return self.build(Target.XLA)

    @cached_property
    def stages(self) -> Stages | Unsupported:
        """The program as traced for the kernel, or the reason why it cannot be."""
        try:
            native.check_host()
            with self.tracing():
                return Stages.of(self.build(Target.KERNEL), self.inputs)
        except Unsupported as error:
            return error.with_traceback(None)

    @cached_property
    def outputs(self) -> Any:
        """The shapes of one member's outputs, from the trace that is likely to be needed anyway."""
        if (stored := cache.read(self._key("outputs"))) is not None:
            return pickle.loads(stored)
        if self.backend != "xla" and jax.default_backend() == "cpu" and isinstance(self.stages, Stages):
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.stages.outputs)
            if (key := self._key("outputs")) is not None:
                cache.write(key, pickle.dumps(shapes))
            return shapes
        program = self.program
        with self.tracing():
            return jax.eval_shape(lambda inputs: program.finish(inputs, program.start(inputs)), self.inputs)

    def plan(self, shared: frozenset[int] = frozenset()) -> Plan | Unsupported:
        """Return the kernel's graph, given which inputs have no batch axis; or the reason why there is none."""
        if shared not in self._plans:
            try:
                with self.tracing():
                    self._plans[shared] = (
                        make_plan(self.stages, shared) if isinstance(self.stages, Stages) else self.stages
                    )
            except Unsupported as error:
                self._plans[shared] = error.with_traceback(None)
        return self._plans[shared]

    def obstacle(self, platform: str) -> str | None:
        """Say why the kernel is not used on a platform, or return None if it is."""
        if self.backend == "xla":
            return 'backend="xla" was asked for'
        if platform != "cpu":
            return self._refusal(Unsupported(f"it runs on CPUs only, and the platform is {platform}"))
        if cache.read(self._key("compiles")) is not None:
            return None
        plan = next(iter(self._plans.values()), None) or self.plan()
        return self._refusal(plan) if isinstance(plan, Unsupported) else None

    def kernel(self, platform: str, batched: tuple[bool, ...], members: int) -> str | None:
        """Return the name of the kernel for a batch, or None if XLA must run it. On a CPU, warn of that once."""
        if self.backend == "xla" or platform != "cpu":
            self.obstacle(platform)
            return None
        leaves = zip(jax.tree.leaves(self.inputs), batched, strict=True)
        shared = frozenset(k for k, (leaf, flag) in enumerate(leaves) if not flag and leaf.size > LONGEST)
        members = min(1 << (members - 1).bit_length(), _MANY_MEMBERS)
        if (shared, members) not in self._kernels:
            key = self._key("kernel", sorted(shared), members, native.processor())
            compiled = native.Compiled.read(key) or self._compile(shared, members, key)
            if compiled is None:
                return None
            self._kernels[shared, members] = native.register(compiled)
        return self._kernels[shared, members]

    def _compile(self, shared: frozenset[int], members: int, key: str | None) -> native.Compiled | None:
        if isinstance(plan := self.plan(shared), Unsupported):
            reason = self._refusal(plan)
            if not self._has_warned:
                self._has_warned = True
                advice = f'{plan.remedy} To accept that without this warning, pass backend="xla".'.lstrip()
                message = (
                    f"jaxode runs this {self.title} on XLA, which is often 10 to 50 times slower, because {reason}."
                )
                warnings.warn(f"{message} {advice}", RuntimeWarning, stacklevel=2)
            return None
        lanes = native.lanes_for(plan, members)
        if (shared, lanes) not in self._compiled:
            self._compiled[shared, lanes] = native.compile_text(*write_module(plan, lanes))
        self._compiled[shared, lanes].write(key)
        cache.write(self._key("compiles"), b"")
        return self._compiled[shared, lanes]

    def _refusal(self, error: Unsupported) -> str:
        if self.backend == "kernel":
            raise ValueError(f'backend="kernel" cannot apply: {error}. Use backend="auto" or "xla".')
        return f"the kernel cannot apply: {error}"

    def _key(self, *parts: object) -> str | None:
        return None if cache.folder() is None or self._digest is None else cache.key_of(self._digest, *parts)

    @cached_property
    def _digest(self) -> str | None:
        try:
            return (
                None if self._recipe is None else cache.key_of(self._recipe, self._x64, jax.tree.flatten(self.inputs))
            )
        except cache.Unrepeatable:
            return None

    def __repr__(self) -> str:
        return f"Task(backend={self.backend!r})"
