"""Timing at matched error, and the command line that every benchmark shares."""

import argparse
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxode
from jaxode.problems import Sweep

# Takes the members' parameters and rtol, and returns their final states.
Solver = Callable[[Any, float], Any]
CHECKED_MEMBERS = 8
REPEATS, ROUNDS = 2, 6


class Measurement(NamedTuple):
    """A solver at the loosest tolerance that meets the target error."""

    microseconds: float
    first_result: float
    rtol: float
    error: float
    members: int
    run: Callable[[], Any]


def main(description: str | None, *parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all of them, on the chosen device."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(named)}")
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda", "tpu"])
    options = parser.parse_args()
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


@contextmanager
def one_core() -> Iterator[None]:
    """Keep jaxode's kernel to one thread, to compare it with a peer that has one."""
    jaxode.set_num_threads(1)
    try:
        yield
    finally:
        jaxode.set_num_threads()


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
