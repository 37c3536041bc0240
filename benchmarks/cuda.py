"""What can be measured of the GPU's two back ends without a GPU, for an A100. Run `make nvidia` first."""

import re
import time
from collections.abc import Callable
from functools import partial

import jax
from jax import Array

from benchmarks import nvidia
from benchmarks.harness import STANDARD, chosen, main, row, usual
from jaxode.problems import SWEEPS

_MEMBERS = 2**16


def _final(name: str, k: Array, **options: str) -> Array:
    return SWEEPS[name].solve(k, 1e-5, **options).y


def kernel() -> None:
    """The CUDA kernel. Spills and local memory are in bytes, and instructions are counted in the PTX."""
    row(
        "sweep",
        "method",
        "bits",
        "registers",
        "spills",
        "local",
        "divisions",
        "on float64",
        "on int64",
        "compiling (s)",
    )
    for name in chosen(STANDARD):
        for bits in (64, 32):
            for method in ("auto", usual(SWEEPS[name])):
                with jax.enable_x64(bits == 64):
                    began = time.perf_counter()
                    ptx = nvidia.ptx_of(partial(_final, name, method=method, backend="kernel"))
                    resources, seconds = nvidia.assemble(ptx), time.perf_counter() - began
                kinds = r"(?:div|rcp)\.\S*f\d\d", r"[a-z]\S*\.f64", r"(?:add|sub|mul|mad|shl|shr|setp)\S*\.[sub]64"
                row(
                    name,
                    method,
                    bits,
                    *resources,
                    *(len(re.findall(rf"^\s+{x}", ptx, re.MULTILINE)) for x in kinds),
                    seconds,
                )


def _compile(member: Callable[[Array], Array]) -> tuple[float, int]:
    """Return the seconds in XLA's compiler, and the launches in a step."""
    lowered = jax.jit(jax.vmap(member)).lower(jax.ShapeDtypeStruct((_MEMBERS,), float, sharding=nvidia.a100s()))
    began = time.perf_counter()
    compiled = lowered.compile()
    return time.perf_counter() - began, nvidia.launches_in_a_step(compiled.as_text())


def xla() -> None:
    """The XLA back end, beside diffrax's Tsit5 or Kvaerno5: seconds in XLA's compiler, and launches in a step."""
    from benchmarks.peers import diffrax_solve

    row("sweep", "method", "seconds", "diffrax", "ratio", "launches")
    for name in chosen(STANDARD):
        sweep = SWEEPS[name]
        theirs, _ = _compile(partial(diffrax_solve, sweep, "Kvaerno5" if sweep.stiff else "Tsit5", rtol=1e-5))
        for method in (usual(sweep), "auto"):
            seconds, launches = _compile(partial(_final, name, method=method))
            row(name, method, seconds, theirs, seconds / theirs, launches)


if __name__ == "__main__":
    nvidia.load_compiler()
    main(__doc__, kernel, xla)
