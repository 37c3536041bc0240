"""Put a kernel's machine code into this process.

LLVM's older loader may place code and constants far apart, so that each constant must be fetched through an address of
64 bits. That costs a tenth of a step. Its newer linker, JITLink, keeps them together, and serves where it is tested.
"""

from collections.abc import Mapping
from functools import cache

import llvmlite.binding as llvm

from jaxode import host

# All that a kernel may call, beside what it is given: for memory, for threads, and the mathematics that it lacks.
_INVERSES = ["acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh"]
_MATHEMATICS = [*_INVERSES, "cbrt", "cos", "erf", "erfc", "fmod", "pow", "sin", "tan"]
_WITHOUT_AN_INSTRUCTION = [name + width for name in ("ceil", "floor", "fma", "rint", "trunc") for width in ("", "f")]
C_LIBRARY = ["calloc", "free", "memcpy", "memmove", "memset", *_MATHEMATICS, *_WITHOUT_AN_INSTRUCTION]
WINDOWS = ["CreateThread", "WaitForSingleObject", "GetExitCodeThread", "CloseHandle", "__chkstk"]

_loaded: list[object] = []  # Never emptied: XLA cannot forget a handler, so its code must stay.


def _has_jitlink() -> bool:
    """Tell whether this is a system on which JITLink is used."""
    triple = llvm.get_process_triple()
    return triple.startswith("x86_64") and "linux" in triple


def code_model() -> dict[str, str]:
    """Return the options of a target machine whose code `load` can take."""
    return {"reloc": "pic", "codemodel": "small"} if _has_jitlink() else {}


@cache
def _system_symbols() -> dict[str, int]:
    """Return the addresses of the system's functions that the older loader might not find by itself."""
    return host.library_symbols([*C_LIBRARY, *WINDOWS])


@cache
def _linker() -> llvm.LLJIT:
    return llvm.create_lljit_compiler(use_jit_link=True)


def load(name: str, code: bytes, symbols: Mapping[str, int], machine: llvm.TargetMachine) -> int:
    """Link an object file to the C library and to some addresses, and return the address of its `handler`."""
    if _has_jitlink():
        builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process().export_symbol("handler")
        for symbol, address in symbols.items():
            builder.import_symbol(symbol, address)
        library = builder.link(_linker(), name)
        _loaded.append(library)
        return library["handler"]
    for symbol, address in {**_system_symbols(), **symbols}.items():
        llvm.add_symbol(symbol, address)
    empty_module = llvm.parse_assembly("", llvm.create_context())
    engine = llvm.create_mcjit_compiler(empty_module, machine)
    _loaded.append(engine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address("handler")
