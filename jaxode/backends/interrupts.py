"""Let Ctrl-C stop a running kernel.

A kernel puts a handler of its own in front of Python's, which counts the signal and passes it on. Its threads watch
the count, and when that changes they ask here whether to stop.
"""

import ctypes
import signal
import time
from functools import cache

# Seconds. A thread that waits for JAX looks for signals five times a second, and should see this one before our error.
_HEAD_START = 0.3


def _address(function: object) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0  # type: ignore[arg-type]


@ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
def _should_stop(_: int | None) -> int:
    """Not if the program has a handler of its own: it may want the work finished.

    This runs on a thread of its own, since on the main one it would itself be interrupted.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return False
    time.sleep(_HEAD_START)
    return True


_count = ctypes.c_int64(0)
_pythons_handler = ctypes.c_int64(-1)


@cache
def symbols() -> dict[str, int]:
    """Return the address of all that `cpu.ll` needs for this. Python's handler is noted once, before ours hides it."""
    if callable(signal.getsignal(signal.SIGINT)):
        _pythons_handler.value = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))(
            signal.SIGINT
        )
    return {
        "jaxode_interrupts": ctypes.addressof(_count),
        "jaxode_pythons_handler": ctypes.addressof(_pythons_handler),
        "jaxode_should_stop": _address(_should_stop),
        "PyOS_getsig": _address(ctypes.pythonapi.PyOS_getsig),
        "PyOS_setsig": _address(ctypes.pythonapi.PyOS_setsig),
    }
