"""The process that uses the GPU. It tells its parent of each stage in a line of JSON."""

import json
import math
import time
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax import Array

from jaxode.backends import approval, card, cuda
from jaxode.backends.platforms import default_platform
from jaxode.compiler.emit.cuda import work_in_step
from jaxode.compiler.graph.builder import Unsupported
from jaxode.core.program import Target
from jaxode.gpu_check.problems import CHECKS, Check, largest_error
from jaxode.problems import SWEEPS
from jaxode.sensitivity.rule import tasks_in

PREFIX = "jaxode: "  # Of its own lines, among whatever the libraries print.
_CHECKED = 5003  # Members in each check. They fill no whole number of warps.
_TIMED = 2**15  # Members in each sweep that is timed.
_SWEEPS = ("lorenz", "robertson", "hires", "pollution")  # From the least work in a step to the most.
_RTOL = 1e-7  # Of those sweeps.
_AGREES = 1e-4  # The most by which the two back ends may differ on them, in the sweep's own measure of error.


def _tell(kind: str, **fields: object) -> None:
    """Send the parent one message, which `command.Report.note` reads."""
    print(PREFIX + json.dumps({"kind": kind, **fields}), flush=True)


def _timed(member: Callable[[Array], Array], parameters: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the results of a batch, and the seconds of the quicker of two runs."""
    run = jax.jit(jax.vmap(member)).lower(parameters).compile()
    seconds = math.inf
    for _ in range(2):
        start = time.perf_counter()
        results = jax.block_until_ready(run(parameters))
        seconds = min(seconds, time.perf_counter() - start)
    return np.asarray(results), seconds


def _compare_back_ends(name: str, members: int) -> None:
    """Time a sweep on both back ends, and compare their results."""
    sweep = SWEEPS[name]
    parameters = sweep.parameters(members)

    def in_kernel(k: Array) -> Array:
        return sweep.solve(k, _RTOL, backend="kernel").y

    try:
        by_kernel, kernel_seconds = _timed(in_kernel, parameters)
    except ValueError as error:  # It does not fit this card, which is no fault.
        _tell("skipped", name=name, reason=str(error))
        return
    by_xla, xla_seconds = _timed(lambda k: sweep.solve(k, _RTOL, backend="xla").y, parameters)
    task = tasks_in(jax.make_jaxpr(in_kernel)(parameters[0]))[0]
    plan = task.plan(Target.CUDA)
    assert not isinstance(plan, Unsupported)
    _tell("checked", name=f"{name}, beside XLA", error=sweep.error(by_kernel, by_xla), tolerance=_AGREES)
    _tell("timed", name=name, members=members, kernel=kernel_seconds, xla=xla_seconds, work=work_in_step(plan))


def main(
    checks: Mapping[str, Check] = CHECKS, sweeps: Sequence[str] = _SWEEPS, checked: int = _CHECKED, timed: int = _TIMED
) -> None:
    """Run each of the `checks` on `checked` members, and time each of the `sweeps` on `timed` members."""
    jax.config.update("jax_enable_x64", True)
    if (gpu := card.current()) is None:
        found = f'JAX sees no NVIDIA GPU, only "{default_platform()}". If there is one, pip install "jax[cuda13]".'
        _tell("refused", reason="NVIDIA's driver did not answer." if default_platform() == "cuda" else found)
        return
    _tell("card", name=gpu.name, driver=gpu.driver, jax=jax.__version__, record=approval.name_for(gpu))
    try:
        cuda.check_host()
    except Unsupported as error:
        _tell("refused", reason=f"The kernel cannot run here: {error}.")
        return
    for name, check in checks.items():
        _tell("begun", name=name)
        _tell("checked", name=name, error=largest_error(check, checked), tolerance=check.tolerance)
    for name in sweeps:
        _tell("begun", name=f"the timing of {name}")
        _compare_back_ends(name, timed)
    _tell("finished")


if __name__ == "__main__":
    main()
