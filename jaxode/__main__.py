"""Sweep a test problem, and report the speed and the error."""

import argparse
import sys
import time

import jax
import numpy as np

import jaxode
from jaxode.problems import SWEEPS
from jaxode.solution import summarise

_CHECKED = 8


def main(arguments: list[str] | None = None) -> int:
    """Run the demonstration. The exit code is 1 if any member failed."""
    parser = argparse.ArgumentParser(prog="python -m jaxode", description=__doc__)
    parser.add_argument("--problem", choices=list(SWEEPS), default="robertson")
    parser.add_argument("--members", "--size", type=int, default=100_000, help="default: 100000")
    parser.add_argument("--method", choices=jaxode.methods.NAMES, default="auto", metavar="NAME", help="default: auto")
    parser.add_argument("--rtol", type=float, help="default: the problem's target error")
    parser.add_argument("--backend", choices=["auto", "kernel", "xla"], default="auto")
    options = parser.parse_args(arguments)
    if options.members < 1:
        parser.error(f"--members must be at least 1; got {options.members}")
    jax.config.update("jax_enable_x64", True)
    sweep, choices = SWEEPS[options.problem], {"method": options.method, "backend": options.backend}
    parameters, rtol = sweep.parameters(options.members), sweep.target if options.rtol is None else options.rtol
    start = time.perf_counter()
    try:
        run = jax.jit(jax.vmap(lambda k: sweep.solve(k, rtol, **choices))).lower(parameters).compile()
    except ValueError as error:
        parser.error(str(error))
    compiled = time.perf_counter()
    solution = jax.block_until_ready(run(parameters))
    seconds, failures = time.perf_counter() - compiled, int(np.sum(~solution.ok))
    worst = sweep.error(solution.y[:_CHECKED], sweep.reference(parameters[:_CHECKED]))
    how = jaxode.explain(sweep.f, sweep.t_span, sweep.y0, parameters[0], rtol=rtol, **choices)
    report = {
        "problem": f"{options.problem}, {options.members:,} members, method {options.method}, rtol {rtol:g}",
        "back end": f"{how.backend}: {how.reason}",
        "compilation": f"{compiled - start:.2f} s",
        "speed": f"{options.members / seconds:,.0f} members per second ({seconds:.3g} s in all)",
        "failures": f"{failures:,} ({summarise(np.bincount(solution.status))})",
        "error": f"{worst:.1e}, the largest in the first {min(_CHECKED, options.members)} members, against SciPy",
    }
    print("\n".join(f"{name:12} {value}" for name, value in report.items()))
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
