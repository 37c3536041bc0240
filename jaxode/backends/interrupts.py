"""Let Ctrl-C stop a running kernel, and a long loop in Python.

A kernel puts a handler of its own in front of Python's, which counts the signal and passes it on. Its threads watch
the count, and when that changes they ask here whether to stop.
"""

import ctypes
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

# Seconds. A thread that waits for JAX looks for signals five times a second, and should see this one before our error.
_HEAD_START = 0.3


def _address(function: object) -> int:
    """Return the address of a ctypes function."""
    return ctypes.cast(function, ctypes.c_void_p).value or 0  # type: ignore[arg-type]


@ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
def _should_stop(_: int | None) -> int:
    """Tell a kernel whether to stop after Ctrl-C. If the program has its own handler, it may want the work finished.

    This runs on a thread of its own, since on the main one it would itself be interrupted.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return False
    time.sleep(_HEAD_START)
    return True


_count = ctypes.c_int64(0)  # How many times the kernels' handler has seen SIGINT.
_pythons_handler = ctypes.c_int64(-1)  # The address of Python's handler in C, or -1 if it has none.


@cache
def symbols() -> dict[str, int]:
    """Return the addresses that `cpu.ll` needs for interrupts. Python's handler is noted before ours hides it."""
    if callable(signal.getsignal(signal.SIGINT)):
        prototype = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_int)
        get_handler = prototype(("PyOS_getsig", ctypes.pythonapi))
        _pythons_handler.value = get_handler(signal.SIGINT)
    return {
        "jaxode_interrupts": ctypes.addressof(_count),
        "jaxode_pythons_handler": ctypes.addressof(_pythons_handler),
        "jaxode_should_stop": _address(_should_stop),
        "PyOS_getsig": _address(ctypes.pythonapi.PyOS_getsig),
        "PyOS_setsig": _address(ctypes.pythonapi.PyOS_setsig),
    }


@contextmanager
def keeping_interrupts() -> Iterator[Callable[[], None]]:
    """Yield a function that raises any `KeyboardInterrupt` that Python has dropped since the block began.

    Python drops an exception that is raised in a finaliser, or in a callback of the garbage collector. JAX has such
    a callback, so a Ctrl-C that comes during a collection would be lost, and a long run would go on.
    """
    is_dropped = False
    earlier_hook = sys.unraisablehook

    def hook(unraisable: "sys.UnraisableHookArgs") -> None:
        nonlocal is_dropped
        if unraisable.exc_type is KeyboardInterrupt:
            is_dropped = True
        else:
            earlier_hook(unraisable)

    def raise_if_dropped() -> None:
        if is_dropped:
            raise KeyboardInterrupt

    if threading.current_thread() is threading.main_thread():  # Only that thread is interrupted.
        sys.unraisablehook = hook
    try:
        yield raise_if_dropped
    finally:
        if sys.unraisablehook is hook:
            sys.unraisablehook = earlier_hook
