"""On an NVIDIA GPU that has passed `python -m jaxode --check-gpu`: time the kernel, XLA and diffrax at matched error.

It needs `pip install "jax[cuda13]" diffrax sympy`.
"""

import argparse
import sys
from functools import partial

import jax

from benchmarks.harness import STANDARD, matched, ours, row, usual
from jaxode.backends.platforms import default_platform
from jaxode.problems import SWEEPS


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
    print(f"\n{time_all.__doc__}\n")
    time_all(members)


if __name__ == "__main__":
    main()
