"""Work-precision diagrams of the standard sweeps, beside every peer. Writes build/work_precision.png."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import peers
from benchmarks.harness import CHECKED_MEMBERS, STANDARD, Solver, main, ours, reference, row, seconds
from jaxode import plot
from jaxode.problems import SWEEPS, Sweep

PICTURE = Path(__file__).parent.parent / "build" / "work_precision.png"
PATIENCE = 4  # Seconds. A curve ends once its batch takes longer.


def _solvers(sweep: Sweep) -> dict[str, tuple[Callable[[], Solver], int]]:
    """List each solver, with the batch that it is timed on."""
    methods = ("auto", "rodas5p", "radau5", "bdf") if sweep.stiff else ("auto", "tsit5", "dop853", "taylor")
    solvers = {f"jaxode {method}": (partial(ours, sweep, method=method), 2048) for method in methods}
    name = "Kvaerno5" if sweep.stiff else "Dopri8"
    solvers[f"diffrax {name}"] = partial(peers.diffrax_solver, sweep, name), 128 if sweep.stiff else 2048
    solvers |= {
        "numbalsoda": (partial(peers.numbalsoda_solver, sweep), 128),
        "diffsol": (partial(peers.diffsol_solver, sweep), 64),
    }
    solvers["SciPy"] = partial(peers.scipy_solver, sweep), CHECKED_MEMBERS
    return solvers if sweep.stiff else solvers | {"heyoka": (partial(peers.heyoka_solver, sweep), 2048)}


def _curve(sweep: Sweep, solver: Solver, members: int) -> tuple[list[float], list[float]]:
    """Return errors from about 1e-3 to 1e-10, and the microseconds for each member."""
    parameters, errors, times = sweep.parameters(members), [], []
    for rtol in np.logspace(-2, -13, 12).tolist():
        try:
            error = sweep.error(solver(parameters, rtol)[:CHECKED_MEMBERS], reference(sweep))
        except RuntimeError:  # diffsol and SciPy raise where they fail.
            continue
        if error < 1e-2:
            errors.append(error)
            times.append(1e6 * seconds(solver, parameters, rtol, repeats=2) / members)
        if error < 1e-10 or times and times[-1] * members > 1e6 * PATIENCE:
            break
    return errors, times


def diagrams() -> None:
    """Microseconds for each member at errors 1e-4, 1e-7 and 1e-10. Only jaxode and diffrax use all cores."""
    figure, axes = plt.subplots(2, 2, figsize=(11, 9.5), layout="constrained")
    for name, panel in zip(STANDARD, axes.flat, strict=True):
        curves = {
            label: _curve(SWEEPS[name], make(), members) for label, (make, members) in _solvers(SWEEPS[name]).items()
        }
        plot.work_precision(curves, ax=panel).set(title=name, ylabel="microseconds for each member", xlim=(2e-3, 3e-11))
        panel.legend(ncols=3, fontsize="small", frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.14))
        for label, (errors, times) in curves.items():
            reached = [
                [time for error, time in zip(errors, times, strict=True) if error <= goal]
                for goal in (1e-4, 1e-7, 1e-10)
            ]
            row(name, label, *(min(times) if times else "" for times in reached))
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=80)


if __name__ == "__main__":
    main(__doc__, diagrams)
