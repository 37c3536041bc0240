"""On an NVIDIA GPU: check the CUDA kernel against the CPU's, then time it beside XLA and diffrax.

Please send back all that it prints. It needs `pip install "jax[cuda13]" diffrax sympy`.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

import jaxode
from benchmarks.harness import STANDARD, matched, ours, row, usual
from jaxode.backends.platforms import default_platform
from jaxode.problems import SWEEPS

_CHECKED = 5000


class Check(NamedTuple):
    """Something that both kernels compute.

    Attributes:
        member: Takes one member's parameter and `backend`.
        members: Draws so many parameters.
        tolerance: How far they may differ. Rounding can change a step, and so the result by part of its error.
    """

    member: Callable[..., Any]
    members: Callable[[int], np.ndarray]
    tolerance: float = 1e-7
    is_double: bool = True


def _final(name: str, rtol: float, k: Array, **options: Any) -> Array:
    return SWEEPS[name].solve(k, rtol, **options).y


def _slope(name: str, sensitivity: str, k: Array, **options: Any) -> Array:
    times = np.linspace(*SWEEPS[name].t_span, 4)
    return k * jax.grad(
        lambda k: SWEEPS[name].solve(k, 1e-8, saveat=times, sensitivity=sensitivity, **options).ys[:, 0].sum()
    )(k)


def _bouncing(height: Array, **options: Any) -> tuple[Array, tuple[Array, Array]]:
    def run(height: Array) -> tuple[Array, tuple[Array, Array]]:
        bounce = jaxode.Event(
            lambda t, y, _: y[0], direction=-1, terminal=False, reset=lambda t, y, _: (y[0], -0.8 * y[1]), keep=3
        )
        kicks = jaxode.Doses(np.array([0.2, 1.1]), (np.zeros(2), np.ones(2)))
        sol = jaxode.solve(
            lambda t, y, _: (y[1], -9.81), (0, 1.5), (height, 0.0), events=[bounce], doses=kicks, **options
        )
        return sol.y[0], (sol.y[1], sol.events[0].t)

    return jax.grad(run, has_aux=True)(height)


CHECKS = {
    **{name: Check(partial(_final, name, 1e-8), SWEEPS[name].parameters) for name in STANDARD},
    **{
        f"{name} in float32": Check(partial(_final, name, 1e-5), SWEEPS[name].parameters, 1e-3, False)
        for name in ("lorenz", "robertson", "repressilator")
    },
    **{
        f"robertson, {way}": Check(partial(_slope, "robertson", way), SWEEPS["robertson"].parameters)
        for way in ("forward", "adjoint")
    },
    "events and doses, adjoint": Check(
        partial(_bouncing, method="tsit5", sensitivity="adjoint"), partial(np.linspace, 1, 3)
    ),
}


def _difference(check: Check) -> float:
    """Return the largest |gpu - cpu| / (1 + |cpu|), or NaN if only one of them has NaN somewhere."""
    with jax.enable_x64(check.is_double):
        run, members = jax.jit(jax.vmap(partial(check.member, backend="kernel"))), check.members(_CHECKED)
        results = [run(jax.device_put(members, device)) for device in (jax.devices()[0], jax.devices("cpu")[0])]
    gpu, cpu = (np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result)]) for result in results)
    return float(np.max(np.where(np.isnan(gpu) & np.isnan(cpu), 0, np.abs(gpu - cpu) / (1 + np.abs(cpu)))))


def check_all() -> bool:
    """Print each check, and tell whether all pass."""
    row("check", "difference from the CPU", "allowed", "verdict")
    passed = []
    for name, check in CHECKS.items():
        difference = _difference(check)
        passed.append(difference <= check.tolerance)
        row(name, difference, check.tolerance, "ok" if passed[-1] else "WRONG")
    return all(passed)


def time_all(members: int) -> None:
    """Print microseconds for each member at matched error, and in brackets the seconds to the first result."""
    from benchmarks import peers

    row("sweep", "kernel, auto", "kernel, by hand", "xla, auto", "xla, by hand", "diffrax")
    for name in STANDARD:
        sweep = SWEEPS[name]
        choices = [
            {"backend": backend, "method": method} for backend in ("kernel", "xla") for method in ("auto", usual(sweep))
        ]
        runs = [matched(sweep, partial(ours, sweep, **options), members) for options in choices]
        theirs = [matched(sweep, partial(peers.diffrax_solver, sweep, x), members) for x in peers.DIFFRAX[sweep.stiff]]
        runs.append(min(theirs, key=lambda run: run.microseconds))
        row(name, *(f"{run.microseconds:.3g} ({run.first_result:.1f})" for run in runs))


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=2**17, help="in each batch that is timed")
    members = parser.parse_args().members
    if default_platform() != "cuda":
        sys.exit(f'JAX sees no NVIDIA GPU, only "{default_platform()}". If there is one, pip install "jax[cuda13]".')
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0]
    print(f"JAX {jax.__version__} on {device.device_kind}, {device.client.platform_version}\n")
    if not check_all():
        sys.exit("The CUDA kernel gave a wrong result, so it was not timed. Do not use it on this GPU.")
    print(f"\n{time_all.__doc__}\n")
    time_all(members)


if __name__ == "__main__":
    main()
