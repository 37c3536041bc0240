"""Compile kernels for this machine, and call them through XLA's foreign function interface."""

import ctypes
import hashlib
import os
import sys
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

import jax
import llvmlite.binding as llvm
import numpy as np

from jaxode.backends.kernel.module import write_module
from jaxode.backends.kernel.stages import Stages
from jaxode.scalar.graph import Unsupported, walk

_threads = ctypes.c_int64(0)  # Kernels read this on each call, so a change needs no compilation.
_engines: dict[str, Any] = {}  # Never emptied: XLA cannot forget a handler, so its code must stay.
_compiling = threading.Lock()


def set_num_threads(count: int | None = None) -> None:
    """Cap the number of threads that kernels use, from their next call on.

    Args:
        count: The cap. None restores the default: the environment variable `JAXODE_NUM_THREADS`, or
            else one thread for each core that this process may run on.
    """
    given = os.environ.get("JAXODE_NUM_THREADS") if count is None else count
    if given is None:
        given = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not str(given).isdigit() or int(given) < 1:
        source = "JAXODE_NUM_THREADS" if count is None else "count"
        raise ValueError(f"{source} must be a positive whole number of threads, got {given!r}.")
    _threads.value = int(given)


def check_host() -> None:
    """Raise `Unsupported` where kernels cannot run."""
    if os.name != "posix" or sys.maxsize < 2**32:
        raise Unsupported("it needs a 64-bit system with POSIX threads")


@cache
def _features() -> str:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.add_symbol("jaxode_threads", ctypes.addressof(_threads))
    if not _threads.value:
        set_num_threads()
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some ARM systems do not list their features; the CPU's name implies them.
        return ""


def choose_lanes(stages: Stages, members: int) -> int:
    """Choose how many members run side by side."""
    if members == 1:
        return 1
    features = _features().split(",")
    register = 64 if "+avx512f" in features else 32 if "+avx" in features else 16
    width = max((state.dtype.itemsize for state in stages.states if state.dtype.kind == "f"), default=8)
    return min(register // width * _registers(stages), 32)


def _registers(stages: Stages) -> int:
    """A short step needs several registers of lanes to hide the latency of its operations.

    But each lane adds to the spills, and to the chance that some lane takes a branch or iterates once more.
    """
    operations = [node.op for node in walk(stages.advance) if node in stages.live]
    if "get" in operations:
        return 1
    if "branch" in operations or "loop" in operations:
        resting = [s for s in stages.states if s.args[1].op == "merge" and s.args[1].args[2] is s]
        return 2 if len(stages.states) - len(resting) <= 32 else 1
    return 4 if len(operations) < 1000 else 2 if len(operations) < 4000 else 1


def compile_kernel(stages: Stages, lanes: int) -> str:
    """Compile and register a kernel, and return the name of its FFI target.

    The name is a digest of the code, so an executable from JAX's persistent cache can only ever
    find the kernel that it was built with.
    """
    text = write_module(stages, lanes)
    name = f"jaxode_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    with _compiling:
        if name not in _engines:
            features = _features()
            target = llvm.Target.from_triple(llvm.get_process_triple())
            machine = target.create_target_machine(llvm.get_host_cpu_name(), features, opt=2, jit=True)
            module = llvm.parse_assembly(text, llvm.create_context())
            module.verify()
            engine = llvm.create_mcjit_compiler(module, machine)
            engine.finalize_object()
            handler = ctypes.CFUNCTYPE(None)(engine.get_function_address("handler"))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            _engines[name] = engine
    return name


def call(name: str, operands: Sequence[Any], batched: Sequence[bool], members: int, results: Sequence[Any]) -> Any:
    """Run a kernel over a batch. `results` are the shapes of one member's outputs."""
    if members >= 2**31:
        raise ValueError(f"A batch of {members:,} members is too large for one call; use jaxode.sweep.")
    shapes = [jax.ShapeDtypeStruct((members, *result.shape), result.dtype) for result in results]
    return jax.ffi.ffi_call(name, shapes)(np.array([members, *batched], np.int32), *operands)
