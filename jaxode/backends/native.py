"""Compile kernels for this machine, and call them through XLA's foreign function interface."""

import ctypes
import hashlib
import marshal
import sys
import threading
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import jax
import llvmlite.binding as llvm
import numpy as np
from jax import Array

from jaxode import host
from jaxode.backends import cache as disk
from jaxode.backends import interrupts, loading, threads
from jaxode.backends.keys import key_of
from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.passes import KernelPlan
from jaxode.compiler.plan.lanes import choose_lanes

# Lines of LLVM's text. So short a kernel is not held up by fetching its code, and runs best in the default code model.
_SHORT = 4_000
# The bytes in a SIMD register, by the feature that gives a processor such registers, widest first; and without either.
_REGISTER_BYTES = {"+avx512f": 64, "+avx": 32}
_NARROWEST_REGISTER_BYTES = 16

_registered: set[str] = set()  # The names of the kernels that XLA has been told of.
_compiled: dict[str, "MachineCode"] = {}  # By name.
_tables: dict[str, bytes] = {}  # The large tables of those kernels, kept alive since their code points at them.
_compiling = threading.Lock()


def check_host() -> None:
    """Raise `Unsupported` where kernels cannot run."""
    if sys.maxsize < 2**32:
        raise Unsupported("it needs a 64-bit system")


@cache
def processor() -> tuple[str, str, str]:
    """Return LLVM's names for this system, its processor and that processor's features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some ARM systems do not list their features; the CPU's name implies them.
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine(is_optimised: bool = True, is_short: bool = True) -> llvm.TargetMachine:
    """Return LLVM's target for this processor. A kernel that is not short gets the code model of `loading`."""
    triple, name, features = processor()
    target = llvm.Target.from_triple(triple)
    model = {} if is_short else loading.code_model()
    return target.create_target_machine(name, features, opt=2 if is_optimised else 0, jit=True, **model)


def lanes_for(plan: KernelPlan, members: int) -> int:
    """Choose how many members run side by side on this processor."""
    features = processor()[2].split(",")
    widths = (width for feature, width in _REGISTER_BYTES.items() if feature in features)
    register_bytes = next(widths, _NARROWEST_REGISTER_BYTES)
    return choose_lanes(plan.kernel, plan.workspace.size, register_bytes, members, plan.registers)


class MachineCode(NamedTuple):
    """A kernel that has been compiled for this processor.

    Attributes:
        name: The name of its FFI target. That is a digest of the code, so an executable from JAX's persistent cache
            can only ever find the kernel that it was built with.
        code: An object file.
        tables: The contents of its large tables, by the symbols that the code knows them by.
    """

    name: str
    code: bytes
    tables: dict[str, bytes]

    @staticmethod
    def read(name: str) -> "MachineCode | None":
        """Return the kernel of this name from the persistent cache, or None."""
        stored = disk.read(key_of(name)) if disk.folder() else None
        return None if stored is None else MachineCode(*marshal.loads(stored))

    @staticmethod
    def named_in(key: str | None) -> "MachineCode | None":
        """Look for the kernel whose name an entry of the persistent cache holds."""
        return None if (name := disk.read(key)) is None else MachineCode.read(name.decode())

    def write(self) -> None:
        """Add the kernel to the persistent cache, if that is on."""
        if disk.folder():
            disk.write(key_of(self.name), marshal.dumps(tuple(self)))


def completed(text: str, triple: str) -> str:
    """Add XLA's entry to a module, and what it needs of the system that a triple names."""
    return "\n".join([text, files(__package__).joinpath("handler.ll").read_text(), host.runtime_for(triple)])


def compile_text(text: str, tables: dict[str, bytes], is_optimised: bool = True) -> MachineCode:
    """Compile a module that defines `execute`, unless that very text has been compiled before."""
    text = completed(text, processor()[0]) + ("" if is_optimised else "; unoptimised")
    digest = hashlib.sha256(f"{processor()}{text}".encode()).hexdigest()
    name = f"jaxode_{digest[:32]}"
    with _compiling:
        stored = MachineCode.read(name)
        if name not in _compiled:
            _compiled[name] = stored or MachineCode(name=name, code=_machine_code(text, is_optimised), tables=tables)
        if stored is None:
            _compiled[name].write()
        return _compiled[name]


def _machine_code(text: str, is_optimised: bool) -> bytes:
    """Compile LLVM's text to an object file for this processor."""
    machine = _machine(is_optimised, is_short=text.count("\n") < _SHORT)
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    return machine.emit_object(module)


def register(compiled: MachineCode) -> str:
    """Load a kernel, and return the name by which XLA knows it."""
    with _compiling:
        if not threads.cap.value:
            threads.set_num_threads()
        if compiled.name not in _registered:
            symbols = interrupts.symbols() | {"jaxode_threads": ctypes.addressof(threads.cap)}
            for name, data in compiled.tables.items():
                kept = _tables.setdefault(name, data)
                symbols[name] = np.frombuffer(kept, np.uint8).ctypes.data
            address = loading.load(compiled.name, compiled.code, symbols, _machine())
            handler = ctypes.CFUNCTYPE(None)(address)
            jax.ffi.register_ffi_target(compiled.name, jax.ffi.pycapsule(handler), platform="cpu")
            _registered.add(compiled.name)
    return compiled.name


def call(
    name: str, layout: np.ndarray, operands: Sequence[Array], results: Sequence[jax.ShapeDtypeStruct]
) -> Sequence[Array]:
    """Run a kernel over a batch. The arguments after its name are described at `task.Launch`."""
    members = int(layout[0])
    shapes = [jax.ShapeDtypeStruct((members, *result.shape), result.dtype) for result in results]
    # A PRNG key cannot be passed, and a kernel that was built does not read it.
    plain = [x if isinstance(x.dtype, np.dtype) else np.int32(0) for x in operands]
    return jax.ffi.ffi_call(name, shapes)(layout, *plain)
