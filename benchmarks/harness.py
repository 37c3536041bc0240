"""Timing at matched error, and the command line that every benchmark shares."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxode
from jaxode.problems import Sweep

# Takes the members' parameters and rtol, and returns their final states.
Solver = Callable[[Any, float], Any]
STANDARD = ("lorenz", "robertson", "hires", "pollution")
CHECKED_MEMBERS = 8
REPEATS, ROUNDS = 2, 6
CORES = sorted(os.sched_getaffinity(0))
ONLY: list[str] = []


class Measurement(NamedTuple):
    """A solver at the loosest tolerance that meets the target error."""

    microseconds: float
    first_result: float
    rtol: float
    error: float
    members: int
    run: Callable[[], Any]


def pin(cores: int) -> None:
    """Keep every thread of this process, and of those that it starts, to so many cores. This needs Linux."""
    for thread in os.listdir("/proc/self/task"):
        with suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), CORES[:cores])
    jaxode.set_num_threads(cores)


def chosen(names: Iterable[str]) -> list[str]:
    """Keep the names that the command line asks for."""
    return [name for name in names if not ONLY or name in ONLY]


def main(description: str | None, *parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all of them, on the chosen device and one core."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(named)}")
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda", "tpu"])
    parser.add_argument("--only", nargs="+", metavar="workload", help="run only these rows")
    options = parser.parse_args()
    ONLY.extend(options.only or ())
    pin(1)
    os.environ["JAXODE_CACHE"] = "0"
    if unknown := set(options.parts) - set(named):
        parser.error(f"no part named {', '.join(unknown)}; choose from {', '.join(named)}")
    jax.config.update("jax_platforms", options.device)
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind} ({platform.machine()})")
    for name in options.parts or named:
        print(f"\n{named[name].__doc__}\n", flush=True)
        named[name]()


def row(*cells: Any) -> None:
    """Print one row of a Markdown table, with three significant digits."""
    texts = (f"{cell:,.0f}" if cell >= 1000 else f"{cell:.3g}" for cell in cells if isinstance(cell, float))
    print("| " + " | ".join(next(texts) if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True)


def seconds(function: Callable[..., Any], *args: Any, repeats: int = REPEATS) -> float:
    """Return the shortest of several runs, waiting for each result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(function(*args))
        times.append(time.perf_counter() - start)
    return min(times)


def warm_seconds(function: Callable[..., Any], *args: Any) -> float:
    """Time a function after compiling it."""
    jax.block_until_ready(function(*args))
    return seconds(function, *args)


def in_turn(*functions: Callable[[], Any]) -> list[float]:
    """Return the shortest time of each function. They take turns, so that a machine's drift affects them alike."""
    return np.min([[seconds(function, repeats=1) for function in functions] for _ in range(ROUNDS)], axis=0).tolist()


def peak_memory() -> float:
    """Return the most bytes that this process has held, on Linux. `getrusage` would count its parent's too."""
    return 1024.0 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def usual(sweep: Sweep) -> str:
    """Name the method that one would pick by hand."""
    return "rodas5p" if sweep.stiff else "tsit5"


def ours(sweep: Sweep, **options: Any) -> Solver:
    """Return jaxode as a user would call it."""
    return jax.jit(jax.vmap(lambda k, rtol: sweep.solve(k, rtol, **options).y, (0, None)))


def tolerances(loosest: int = 4, tightest: int = 28) -> list[float]:
    """List 10**(-k/2)."""
    return [10 ** (-k / 2) for k in range(loosest, tightest + 1)]


def matched(sweep: Sweep, make: Callable[[], Solver], members: int, target: float | None = None) -> Measurement:
    """Time a solver at the loosest tolerance that meets the target. `first_result` includes compilation."""
    parameters = sweep.parameters(members)
    few = parameters[:CHECKED_MEMBERS]
    start = time.perf_counter()
    solver = make()
    jax.block_until_ready(solver(few, 1e-5))
    first_result = time.perf_counter() - start
    for rtol in tolerances():
        if (error := sweep.error(solver(few, rtol), reference(sweep))) <= (target or sweep.target):
            run = partial(solver, parameters, rtol)
            return Measurement(1e6 * warm_seconds(run) / members, first_result, rtol, error, members, run)
    raise RuntimeError(f"No tolerance meets the target error; the tightest gives {error:.1e}.")


def race(*entrants: Measurement) -> list[float]:
    """Time solvers again, in turn, and return their microseconds for each member."""
    times = in_turn(*(entrant.run for entrant in entrants))
    return [1e6 * time / entrant.members for time, entrant in zip(times, entrants, strict=True)]


_references: dict[Sweep, np.ndarray] = {}


def reference(sweep: Sweep) -> np.ndarray:
    """Return SciPy's answers for the members whose error is checked."""
    if sweep not in _references:
        _references[sweep] = sweep.reference(sweep.parameters(CHECKED_MEMBERS))
    return _references[sweep]
