"""All that differs between operating systems and processors: threads, C libraries, private folders and locks."""

import ctypes
import hashlib
import os
import stat
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

IS_WINDOWS = sys.platform == "win32"
CUDA_DRIVER = "nvcuda.dll" if IS_WINDOWS else "libcuda.so.1"

# @spawn starts a thread with a stack of some size, and returns its handle or null. @join waits for it, and returns the
# low 32 bits of its result.
_POSIX_THREADS = """
declare i32 @pthread_attr_init(ptr)
declare i32 @pthread_attr_setstacksize(ptr, i64)
declare i32 @pthread_attr_destroy(ptr)
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(ptr, ptr)

define internal ptr @spawn(ptr %function, ptr %argument, i64 %stack) {
  %attributes = alloca [256 x i8], align 16
  %thread.at = alloca ptr
  call i32 @pthread_attr_init(ptr %attributes)
  call i32 @pthread_attr_setstacksize(ptr %attributes, i64 %stack)
  %code = call i32 @pthread_create(ptr %thread.at, ptr %attributes, ptr %function, ptr %argument)
  call i32 @pthread_attr_destroy(ptr %attributes)
  %created = icmp eq i32 %code, 0
  %thread = load ptr, ptr %thread.at
  %handle = select i1 %created, ptr %thread, ptr null
  ret ptr %handle
}

define internal i32 @join(ptr %thread) {
  %result.at = alloca i64
  call i32 @pthread_join(ptr %thread, ptr %result.at)
  %result = load i32, ptr %result.at
  ret i32 %result
}

attributes #0 = { noinline nounwind "min-legal-vector-width"="512" "probe-stack"="inline-asm" }
"""
_WINDOWS_THREADS = """
declare ptr @CreateThread(ptr, i64, ptr, ptr, i32, ptr)
declare i32 @WaitForSingleObject(ptr, i32)
declare i32 @GetExitCodeThread(ptr, ptr)
declare i32 @CloseHandle(ptr)

define internal ptr @spawn(ptr %function, ptr %argument, i64 %stack) {
  ; The flag is STACK_SIZE_PARAM_IS_A_RESERVATION.
  %thread = call ptr @CreateThread(ptr null, i64 %stack, ptr %function, ptr %argument, i32 65536, ptr null)
  ret ptr %thread
}

define internal i32 @join(ptr %thread) {
  %result.at = alloca i32
  call i32 @WaitForSingleObject(ptr %thread, i32 -1)
  call i32 @GetExitCodeThread(ptr %thread, ptr %result.at)
  call i32 @CloseHandle(ptr %thread)
  %result = load i32, ptr %result.at
  ret i32 %result
}

; Here a large frame is probed by __chkstk.
attributes #0 = { noinline nounwind "min-legal-vector-width"="512" }
"""
# @flush_subnormals makes this thread take subnormal numbers as zero, and returns its earlier modes for @set_modes.
_X86_MODES = """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)

define internal i64 @flush_subnormals() noinline {
  %modes.at = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %modes.at)
  %earlier.32 = load i32, ptr %modes.at
  %earlier = zext i32 %earlier.32 to i64
  %flushing = or i64 %earlier, 32832  ; FTZ and DAZ.
  call void @set_modes(i64 %flushing)
  ret i64 %earlier
}

define internal void @set_modes(i64 %modes) noinline {
  %modes.at = alloca i64
  store i64 %modes, ptr %modes.at
  call void @llvm.x86.sse.ldmxcsr(ptr %modes.at)
  ret void
}
"""
_ARM_MODES = """
declare i64 @llvm.aarch64.get.fpcr()
declare void @llvm.aarch64.set.fpcr(i64)

define internal i64 @flush_subnormals() noinline {
  %earlier = call i64 @llvm.aarch64.get.fpcr()
  %flushing = or i64 %earlier, 16777216  ; FZ.
  call void @set_modes(i64 %flushing)
  ret i64 %earlier
}

define internal void @set_modes(i64 %modes) noinline {
  call void @llvm.aarch64.set.fpcr(i64 %modes)
  ret void
}
"""
_OTHER_MODES = (
    "define internal i64 @flush_subnormals() { ret i64 0 }\ndefine internal void @set_modes(i64) { ret void }"
)
_MODES_BY_ARCHITECTURE = {"x86_64": _X86_MODES, "aarch64": _ARM_MODES, "arm64": _ARM_MODES}
_WINDOWS_LIBRARIES = ("ucrtbase", "kernel32", "ntdll")  # In order of preference.
_ALREADY_EXISTS = 183  # Windows' code for that error.


def runtime_for(triple: str) -> str:
    """Return LLVM's text for the threads and the modes of floats, on the system that a target triple names."""
    architecture = triple.split("-")[0]
    threads = _WINDOWS_THREADS if "windows" in triple else _POSIX_THREADS
    return threads + _MODES_BY_ARCHITECTURE.get(architecture, _OTHER_MODES)


def library_symbols(names: Collection[str]) -> dict[str, int]:
    """Return the addresses of some of the system's functions on Windows, and nothing elsewhere.

    Windows has several C libraries in a process, so LLVM's loader might not find the functions by itself.
    """
    if not IS_WINDOWS:
        return {}
    found: dict[str, int] = {}
    for library in map(ctypes.CDLL, reversed(_WINDOWS_LIBRARIES)):
        functions = {name: getattr(library, name) for name in names if hasattr(library, name)}
        found |= {name: ctypes.cast(function, ctypes.c_void_p).value or 0 for name, function in functions.items()}
    return found


def cache_home() -> Path | None:
    """Return the folder for the user's own caches, or None if there is none."""
    base = os.environ.get("XDG_CACHE_HOME", "")
    if not os.path.isabs(base) and IS_WINDOWS:
        base = os.environ.get("LOCALAPPDATA", "")
    elif not os.path.isabs(base):
        base = os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    return Path(base) if os.path.isabs(base) else None


def memory_bytes() -> int:
    """Return the size of the machine's memory."""
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # A MEMORYSTATUSEX: its length comes first, and the total second.
        ctypes.WinDLL("kernel32").GlobalMemoryStatusEx(status)
        return status[1]
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def only_user_writes(status: os.stat_result) -> bool:
    """Tell whether nobody else can change a file. On Windows that is left to the access list of the user's profile."""
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return IS_WINDOWS or (status.st_uid == os.geteuid() and not others_may_write)


@contextmanager
def lock_on(folder: Path) -> Iterator[bool]:
    """Try to lock a folder until the end of the block or of the process. Yield False if another holds the lock."""
    if sys.platform == "win32":  # A named mutex, which only this machine sees.
        kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
        kernel32.CreateMutexW.restype = ctypes.c_void_p
        name = hashlib.sha256(os.path.normcase(folder.resolve()).encode()).hexdigest()
        mutex = ctypes.c_void_p(kernel32.CreateMutexW(None, False, f"Global\\jaxode-{name}"))
        try:
            yield ctypes.get_last_error() != _ALREADY_EXISTS
        finally:
            kernel32.CloseHandle(mutex)
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    is_ours = True
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Some network file systems have no locks.
        is_ours = not isinstance(error, BlockingIOError)
    try:
        yield is_ours
    finally:
        os.close(handle)
