"""What NVIDIA's driver says of the GPU in use, and of the memory that a kernel would need on it."""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax

from jaxode import host
from jaxode.backends.platforms import default_platform

# The codes of a device's attributes, from cuda.h.
_MULTIPROCESSORS = 16
_THREADS_EACH = 39
_MAJOR = 75
_MINOR = 76
# The code of a function's attribute: the local memory of each thread.
_LOCAL_BYTES = 3
_CONTEXT_BYTES = 2**29  # For the driver's own state and the code of JAX's libraries, which are outside JAX's pool too.
_LINUX_DRIVER = Path("/proc/driver/nvidia/version")


class DriverError(RuntimeError):
    """A call to the driver failed."""


class Card(NamedTuple):
    """An NVIDIA GPU.

    Attributes:
        name: The model.
        driver: The driver's version.
        capability: The compute capability, such as (8, 6).
        threads: How many threads can be resident at once. The driver sets aside local memory for every one.
        room: The bytes of its memory that JAX's pool leaves for that local memory.
    """

    name: str
    driver: str
    capability: tuple[int, int]
    threads: int
    room: int


@cache
def _driver() -> ctypes.CDLL:
    return ctypes.CDLL(host.CUDA_DRIVER)


def _call(name: str, *arguments: object) -> None:
    """Call one of the driver's functions, and raise `DriverError` if it fails."""
    if code := getattr(_driver(), name)(*arguments):
        raise DriverError(f"{name} returned the error {code}")


def _integer(name: str, *arguments: object) -> int:
    """Call a function whose first argument receives its result."""
    result = ctypes.c_int()
    _call(name, ctypes.byref(result), *arguments)
    return result.value


def _device() -> int:
    """Return the driver's handle for the first GPU that JAX uses."""
    _call("cuInit", 0)
    return _integer("cuDeviceGet", jax.local_devices()[0].local_hardware_id or 0)


@cache
def current() -> Card | None:
    """Describe the first GPU that JAX uses; or return None if it uses none, or the driver does not answer."""
    if default_platform() != "cuda":
        return None
    try:
        device = _device()
        name = ctypes.create_string_buffer(256)
        total = ctypes.c_size_t()
        _call("cuDeviceGetName", name, len(name), device)
        _call("cuDeviceTotalMem_v2", ctypes.byref(total), device)
        multiprocessors = _integer("cuDeviceGetAttribute", _MULTIPROCESSORS, device)
        threads_each = _integer("cuDeviceGetAttribute", _THREADS_EACH, device)
        major = _integer("cuDeviceGetAttribute", _MAJOR, device)
        minor = _integer("cuDeviceGetAttribute", _MINOR, device)
        cuda_version = _integer("cuDriverGetVersion")  # As 1000 * major + 10 * minor.
    except (OSError, DriverError):
        return None
    version = f"CUDA {cuda_version // 1000}.{cuda_version % 1000 // 10}"
    with suppress(OSError, StopIteration):  # Linux also gives the driver's own version.
        version += ", " + next(word for word in _LINUX_DRIVER.read_text().split() if word[0].isdigit() and "." in word)
    pool = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)
    return Card(
        name=name.value.decode(),
        driver=version,
        capability=(major, minor),
        threads=multiprocessors * threads_each,
        room=max(total.value - pool - _CONTEXT_BYTES, 0),
    )


@contextmanager
def _in_context() -> Iterator[ExitStack]:
    """Work in the CUDA context that XLA uses too. Yield a stack to which further cleaning up can be added."""
    device = _device()
    context = ctypes.c_void_p()
    with ExitStack() as undo:
        _call("cuDevicePrimaryCtxRetain", ctypes.byref(context), device)
        undo.callback(_call, "cuDevicePrimaryCtxRelease_v2", device)
        _call("cuCtxPushCurrent_v2", context)
        undo.callback(_call, "cuCtxPopCurrent_v2", ctypes.byref(ctypes.c_void_p()))
        yield undo


def frame_bytes(ptx: str, entry: str) -> int:
    """Return the local memory of each thread, spills included, which only the driver's own compiler knows."""
    module = ctypes.c_void_p()
    function = ctypes.c_void_p()
    with _in_context() as undo:
        _call("cuModuleLoadData", ctypes.byref(module), ptx.encode())
        undo.callback(_call, "cuModuleUnload", module)
        _call("cuModuleGetFunction", ctypes.byref(function), module, entry.encode())
        return _integer("cuFuncGetAttribute", _LOCAL_BYTES, function)
