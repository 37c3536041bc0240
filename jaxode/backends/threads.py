"""How many threads a kernel may use."""

import ctypes
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

cap = ctypes.c_int64(0)  # Kernels read this on each call, so a change needs no compilation. It is 0 until first set.


def set_num_threads(count: int | None = None) -> None:
    """Cap the number of threads that kernels use, from their next call on.

    Args:
        count: The cap. None restores the default: the environment variable `JAXODE_NUM_THREADS`, or
            else one thread for each core that this process may run on, within its container's CPU quota.

    Examples:
        >>> import jaxode
        >>> jaxode.set_num_threads(1)
        >>> jaxode.set_num_threads()
    """
    given = os.environ.get("JAXODE_NUM_THREADS") if count is None else count
    if given is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        given = min([cores, *quotas()])
    if not str(given).isdigit() or int(given) < 1:
        source = "JAXODE_NUM_THREADS" if count is None else "count"
        raise ValueError(f"{source} must be a positive whole number of threads, got {given!r}.")
    cap.value = int(given)


def quotas(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> Iterator[int]:
    """Yield the cores, rounded up, that each of this process's control groups and their ancestors allow.

    Args:
        root: Where Linux mounts the control groups.
        membership: The file that lists this process's groups, in lines of the form `number:controllers:path`.
    """
    groups = {Path()}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                groups |= {own, *own.parents}
    for group in groups:
        version_2 = [root / group / "cpu.max"]
        version_1 = [root / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for files in (version_2, version_1):
            with suppress(OSError, ValueError):  # No limit is written "max", or -1.
                quota, period = (int(word) for file in files for word in file.read_text().split())
                if quota > 0:
                    yield math.ceil(quota / period)
