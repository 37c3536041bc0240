"""Compile kernels to PTX, and have XLA launch them. The GPU's driver compiles the PTX for its own model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
from jax import Array, lax

from jaxode.backends import card
from jaxode.compiler.emit.cuda import BLOCK, ENTRY, work_in_step, write_module
from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.graph.memory import real_dtype
from jaxode.compiler.passes import KernelPlan

_TRIPLE = "nvptx64-nvidia-cuda"
_OLDEST_CAPABILITY = (7, 5)
_CALL_STACK = 512  # Bytes that the driver adds to each thread's frame.
_MOST_THREADS = 2**18  # More than any GPU runs at once. Those that start late find no member left.
_MOST_SCRATCH = 2**31  # Bytes for the tapes of all the threads.


def check_host() -> None:
    """Raise `Unsupported` if PTX cannot be made here, or the GPU in use is too old for it."""
    if (gpu := card.current()) is not None and gpu.capability < _OLDEST_CAPABILITY:
        needed = "{}.{}".format(*_OLDEST_CAPABILITY)
        own = "{}.{}".format(*gpu.capability)
        raise Unsupported(f"it needs a GPU of compute capability {needed} or later, and the {gpu.name} has {own}")
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        llvm.Target.from_triple(_TRIPLE)
    except RuntimeError:
        raise Unsupported("this llvmlite was built without NVIDIA's target", "Install a later one from PyPI.") from None


def _machine() -> llvm.TargetMachine:
    """Return LLVM's target for the oldest GPU that is supported, whose PTX also runs on later ones."""
    return llvm.Target.from_triple(_TRIPLE).create_target_machine("sm_{}{}".format(*_OLDEST_CAPABILITY), opt=2)


def optimise(text: str) -> llvm.ModuleRef:
    """Inline every function, and move the workspace into registers."""
    machine = _machine()
    # The layout comes first, since it gives each load and store its alignment as they are parsed.
    target = f'target triple = "{_TRIPLE}"\ntarget datalayout = "{machine.target_data}"\n'
    module = llvm.parse_assembly(target + text, llvm.create_context())
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return module


def to_ptx(module: llvm.ModuleRef) -> str:
    """Compile an optimised module to PTX."""
    return _machine().emit_assembly(module)


def launch(ptx: str, blocks: int, shapes: Sequence[jax.ShapeDtypeStruct], *operands: Array) -> Sequence[Array]:
    """Launch `blocks` blocks of threads, and return results of the given `shapes`.

    This calls XLA's own target for PTX, which passes a pointer to each operand and then to each result. The second
    operand, the counter of members that have been taken, shares its memory with the first result.
    """
    sizes = dict(grid_x=blocks, grid_y=1, grid_z=1, block_x=BLOCK, block_y=1, block_z=1, shared_mem_bytes=0)
    call = jax.ffi.ffi_call("__gpu$xla.gpu.ptx", shapes, input_output_aliases={1: 0})
    attributes = {name: np.int32(size) for name, size in sizes.items()}
    return call(*operands, name=ENTRY, kernel_type="ptx", kernel_data=ptx, **attributes)


class CompiledPtx(NamedTuple):
    """A kernel that is ready to be launched.

    Attributes:
        ptx: Its code.
        inputs: The positions of the program's inputs that it reads.
        outputs: The positions of the program's outputs that are not empty.
        scratch: The bytes of scratch that each thread needs.
        work: The operations in its step.
    """

    ptx: str
    inputs: list[int]
    outputs: list[int]
    scratch: int
    work: int

    def check_room(self) -> None:
        """Raise `Unsupported` if the GPU in use could not hold the frames of its threads beside JAX's pool."""
        if (gpu := card.current()) is None:
            return
        try:
            frame = card.frame_bytes(self.ptx, ENTRY)
        except card.DriverError as error:
            raise Unsupported(f"NVIDIA's driver could not compile it: {error}") from None
        needed = (frame + _CALL_STACK) * gpu.threads
        # The driver has set aside a small frame for each thread already.
        if frame > _CALL_STACK and needed > gpu.room:
            raise Unsupported(
                f"each thread needs {frame:,} bytes, for which the {gpu.name} would set aside "
                f"{needed / 2**30:.1f} GiB, and JAX's pool leaves it {gpu.room / 2**30:.1f}",
                "A smaller XLA_PYTHON_CLIENT_MEM_FRACTION leaves more.",
            )

    def run(
        self, layout: np.ndarray, operands: Sequence[Array], results: Sequence[jax.ShapeDtypeStruct]
    ) -> list[Array]:
        """Run the kernel over a batch. The arguments are described at `task.Launch`."""
        members = int(layout[0])
        counter = jnp.zeros(1, jnp.int32)
        most_for_scratch = max(_MOST_SCRATCH // self.scratch, 1)
        threads = min(members, _MOST_THREADS, most_for_scratch)
        blocks = math.ceil(threads / BLOCK)
        scratch_words = self.scratch // np.dtype(np.int32).itemsize
        shapes = [
            jax.ShapeDtypeStruct(counter.shape, counter.dtype),
            jax.ShapeDtypeStruct((scratch_words, blocks * BLOCK), jnp.int32),
            *(_cells(results[k], members) for k in self.outputs),
        ]
        inputs = [operands[k] for k in self.inputs]
        _counter, _scratch, *cells = launch(self.ptx, blocks, shapes, jnp.asarray(layout), counter, *inputs)
        written = dict(zip(self.outputs, cells, strict=True))
        return [
            _by_member(written[k], result) if k in written else jnp.zeros((members, *result.shape), result.dtype)
            for k, result in enumerate(results)
        ]


def _cells(result: jax.ShapeDtypeStruct, members: int) -> jax.ShapeDtypeStruct:
    """Return the shape in which the kernel writes a result: as real numbers, with the members last."""
    parts = 2 if result.dtype.kind == "c" else 1
    return jax.ShapeDtypeStruct((result.size, parts, members), real_dtype(result.dtype))


def _by_member(cells: Array, result: jax.ShapeDtypeStruct) -> Array:
    """Turn what the kernel wrote, in the shape from `_cells`, into an array of shape (members, *result.shape)."""
    elements = lax.complex(cells[:, 0], cells[:, 1]) if result.dtype.kind == "c" else cells[:, 0]
    return elements.T.reshape(-1, *result.shape)


def compile_plan(plan: KernelPlan) -> CompiledPtx:
    """Emit and compile a kernel, or raise `Unsupported`."""
    source = write_module(plan)
    return CompiledPtx(
        ptx=to_ptx(optimise(source.text)),
        inputs=source.inputs,
        outputs=source.outputs,
        scratch=source.scratch,
        work=work_in_step(plan),
    )
